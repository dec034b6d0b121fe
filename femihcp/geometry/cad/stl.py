"""A closed STL file as solids and faces."""

import re
from typing import Any

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.cad.shells import edge_uses, nesting, shells_of, turned
from femihcp.geometry.cad.sizes import samples
from femihcp.geometry.listing import written
from femihcp.geometry.parts import (
    FACETED_CREASE,
    Parts,
    components,
    curved_facets,
    faceted_patches,
    neighbours,
    smooth_faces,
    winding_number,
)
from femihcp.geometry.touching import first_twins
from femihcp.problem.arrays import Array, Flags, Indices
from femihcp.problem.errors import refuse

_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
_HEADER = 84
#: Corners are one vertex within this share of the largest coordinate: STL keeps seven digits.
_SAME = 1e-6
#: A crease gentler than an edge is kept in the mesh if it is over one of these angles, and parts two faces that are
#: smoother than that and each have over this share of the area.
_GENTLE, _LARGE = np.radians([20, 14, 10, 7, 4]), 0.04
#: For each solid, so many points of the others are tried for lying inside it.
_TRIED = 200
_STEP = "Export the model as STEP, whose solids are joined."


def read_stl(content: bytes, unit: float) -> tuple[Parts, dict[str, Any]]:
    """The parts, and what the worker needs to mesh them."""
    corners, blocks, names = _triangles(content)
    if not np.isfinite(corners).all():
        raise refuse("a corner of a triangle is not a number", "Export it again.")
    points, numbers = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    triangles = first_twins(points, _SAME * np.abs(points).max())[numbers.reshape(-1, 3)]
    proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    used, triangles = np.unique(triangles[proper], return_inverse=True)
    points, triangles, blocks = points[used], triangles.reshape(-1, 3), blocks[proper]
    _require_closed(points, triangles)

    nodes, facets = curved_facets(points * unit, triangles)
    shells, inward, volumes = shells_of(nodes, facets)
    if volumes.min() < 1e-15 * np.ptp(nodes, axis=0).max() ** 3:
        raise refuse("a part of the STL surface encloses no volume", "Give every wall its thickness.")
    facets = turned(facets, inward)
    nested = _solids(nodes, facets, shells, volumes, inward)
    solid_of = {shell: solid for solid, members in enumerate(nested) for shell in members}
    solids = np.array([solid_of[shell] for shell in range(len(volumes))])[shells]
    facets = turned(facets, ~np.isin(shells, [members[0] for members in nested]))

    patches = _with_creases(nodes, facets, faceted_patches(nodes, facets, blocks))
    solid_names, patch_names = {}, {}
    for block, name in enumerate(names):
        # A named block of triangles is a solid if it is closed, and otherwise a face.
        if name and (own := blocks == block).any():
            if own[np.isin(shells, shells[own])].all():
                solid_names[name] = np.unique(solids[own])
            else:
                patch_names[name] = np.unique(patches[own])
    outer = np.ones(len(facets), dtype=bool)
    faces = smooth_faces(nodes, facets, patches, outer, patch_names, FACETED_CREASE)
    parts = Parts(nodes, facets, solids, np.full(len(facets), -1), patches, faces, solid_names, patch_names)
    _require_apart(parts, unit)
    shell_of_patch = np.zeros(patches.max() + 1, dtype=int)
    shell_of_patch[patches] = shells
    return parts, {"format": "stl", "shell of patch": shell_of_patch, "nesting": nested}


def _require_apart(parts: Parts, unit: float) -> None:
    """Gmsh would fill each solid by itself, and no heat would pass between two that touch."""
    if len(parts.volumes) == 1:
        return
    facets, places, normals = samples(parts, np.full(len(parts.facets), parts.extent / 100))
    places = places + 10 * _SAME * parts.extent * normals
    for solid in range(len(parts.volumes)):
        triangles = parts.facets[parts.solids == solid, :3]
        low, high = parts.points[triangles].min(axis=(0, 1)), parts.points[triangles].max(axis=(0, 1))
        near = places[(parts.solids[facets] != solid) & ((low < places) & (places < high)).all(axis=1)]
        for place in near[:: 1 + len(near) // _TRIED]:
            if winding_number(parts.points, triangles, place) > 0.5:
                shown = written([float(f"{value:.4g}") for value in place / unit])
                raise refuse(f"two solids of the STL file touch or overlap at {shown}", _STEP)


def _with_creases(points: Array, facets: Indices, patches: Indices) -> Indices:
    """The patches, parted further along creases such as the corner of a flare, which new triangles must not cross."""
    first, second, angles = neighbours(points, facets)
    areas = simplices.measures(points, facets[:, :3])
    joined = patches[first] == patches[second]
    for least in _GENTLE:
        sides = components(len(facets), first[joined & (angles < least)], second[joined & (angles < least)])
        large = (np.bincount(sides, areas) > _LARGE * areas.sum())[sides]
        joined &= ~(large[first] & large[second] & (sides[first] != sides[second]))
    return components(len(facets), first[joined], second[joined])


def _triangles(content: bytes) -> tuple[Array, Indices, list[str]]:
    """The corners (triangles, 3, 3), the block of each triangle, and the name of each block."""
    count = int.from_bytes(content[_HEADER - 4 : _HEADER], "little")
    if count and 0 <= len(content) - _HEADER - count * _RECORD.itemsize < _RECORD.itemsize:
        corners = np.frombuffer(content, _RECORD, count, _HEADER)["corners"].astype(float)
        return corners, np.zeros(count, dtype=int), [""]
    pieces = re.split(r"(?im)^[ \t]*solid\b(.*)$", content.decode("utf-8", "replace").replace("\r", "\n"))
    names = [name.strip() for name in pieces[1::2]]
    vertex = r"(?i)\bvertex\s+(\S+)\s+(\S+)\s+(\S+)"
    found = [re.findall(vertex, piece) for piece in pieces[2::2]]
    if not any(found) or any(len(rows) % 3 for rows in found) or "endsolid" not in pieces[-1].lower():
        raise refuse("the STL file is cut short, or holds no triangles", "Copy or export it again.")
    try:
        corners = np.array([[value.replace(",", ".") for value in row] for rows in found for row in rows], dtype=float)
    except ValueError:
        raise refuse("a corner of a triangle is not a number", "Export it again.") from None
    distinct = list(dict.fromkeys(names))
    blocks = np.repeat([distinct.index(name) for name in names], [len(rows) // 3 for rows in found])
    return corners.reshape(-1, 3, 3), blocks, distinct


def _require_closed(points: Array, triangles: Indices) -> None:
    if not len(triangles):
        raise refuse("the STL file holds no triangle that has an area", "Export it again.")
    edges, uses = edge_uses(triangles)
    for wrong, rule, remedy in (
        (uses == 1, "the STL surface is not closed: {} edges have only one triangle", "Mend it, or export STEP."),
        (uses > 2, "solids touch in the STL file: {} edges have more than two triangles", _STEP),
    ):
        if wrong.any():
            place = written([float(f"{value:.5g}") for value in points[edges[wrong][0]].mean(axis=0)])
            raise refuse(rule.format(simplices.row_labels(edges[wrong]).max() + 1) + f", as at {place}", remedy)


def _solids(points: Array, facets: Indices, shells: Indices, volumes: Array, inward: Flags) -> list[list[int]]:
    """The shells of each solid: its outside, then its cavities. `inward` is how the file had each triangle."""
    solids: dict[int, list[int]] = {}
    for shell, around in nesting(points, facets, shells, volumes):
        if around and around[-1] in solids:
            if (inward[shells == shell].mean() > 0.5) == (inward[shells == around[-1]].mean() > 0.5):
                raise refuse("one solid of the STL file lies inside another", _STEP)
            solids[around[-1]].append(shell)
        else:
            solids[shell] = [shell]
    return list(solids.values())
