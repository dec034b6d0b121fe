"""The cells of a mesh file, and the solids and faces that they form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.mesh import midpoints_of
from femihcp.geometry.parts import (
    FACETED_CREASE,
    Parts,
    components,
    curved_facets,
    faceted_patches,
    membership,
    smooth_faces,
    twins,
)
from femihcp.geometry.touching import welded_nodes
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.errors import refuse


@dataclass(frozen=True, eq=False)
class Cells:
    """Linear or quadratic simplices over `points`, in the file's unit.

    `solids` has the cells of each of the file's groups, which may overlap and need not cover the mesh. `faces` has
    the facets of each of its groups of one dimension less. `notes` say what the reader left out, and `axisymmetric`
    that the file's elements are of that kind.
    """

    points: Array
    cells: Indices
    solids: Mapping[str, Indices]
    faces: Mapping[str, Indices]
    notes: tuple[str, ...] = ()
    axisymmetric: bool = False


@dataclass(frozen=True, eq=False)
class Joined:
    """A file's `cells`, and the vertices of its `faces`, over the points of `parts`, once matching faces are joined.

    `solids` has the solid of each cell, and `welds` (pairs, 2) the solids that were joined here and not in the file.
    """

    parts: Parts
    cells: Indices
    solids: Indices
    faces: Mapping[str, Indices]
    welds: Indices
    axisymmetric: bool = False


def joined(found: Cells, unit: float) -> Joined:
    """A solid is a set of cells that hang together in the file, and are in just the same groups."""
    points, count = found.points * unit, len(found.cells)
    dimension = points.shape[1]
    if flat := int((simplices.measures(points, found.cells[:, : dimension + 1]) == 0).sum()):
        raise refuse(f"{flat} cells are flat or fold over", "Refine or optimise the mesh.")
    faces = simplices.faces_of(found.cells[:, : dimension + 1])
    first, second = twins(simplices.row_labels(faces))
    kinds = membership(count, found.solids)
    same = kinds[first % count] == kinds[second % count]
    solids = components(count, first[same] % count, second[same] % count)
    across = np.full(len(faces), -1)
    across[first], across[second] = second, first

    free = np.flatnonzero(across < 0)
    nodes = welded_nodes(points, faces[free])
    first, second = (free[side] for side in twins(simplices.row_labels(nodes[faces[free]])))
    across[first], across[second] = second, first
    welds = np.unique(np.sort(solids[np.column_stack([first, second]) % count], axis=1), axis=0)

    behind = np.tile(solids, dimension + 1)
    beyond = np.where(across < 0, -1, behind[across])
    kept = np.flatnonzero(behind != beyond)
    cells = nodes[found.cells]
    corners = _outward(points, nodes[faces[kept]], cells[kept % count, : dimension + 1])
    points, facets = curved_facets(points, corners, midpoints_of(points, cells) if is_quadratic(found) else None)
    named = {name: nodes[facets[:, :dimension]] for name, facets in found.faces.items()}
    solid_names = {name: np.unique(solids[members]) for name, members in found.solids.items()}
    parts = _parts(points, facets, behind[kept], beyond[kept], solid_names, named)
    return Joined(replace(parts, notes=found.notes), cells, solids, named, welds, found.axisymmetric)


def is_quadratic(found: Cells) -> bool:
    return found.cells.shape[1] > found.points.shape[1] + 1


def among(facets: Indices, others: Indices) -> Indices:
    """The facets that are among some others. Both are given by their vertices."""
    near = np.flatnonzero(np.isin(facets, others).all(axis=1))
    labels = simplices.row_labels(np.vstack([facets[near], others]))
    return near[np.isin(labels[: len(near)], labels[len(near) :])]


def _outward(points: Array, facets: Indices, cells: Indices) -> Indices:
    corners = points[facets]
    normals = simplices.normal_of((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))
    inward = (normals * (points[cells].mean(axis=1) - corners[:, 0])).sum(axis=1) > 0
    return np.where(inward[:, None], facets[:, ::-1], facets)


def _parts(
    points: Array,
    facets: Indices,
    solids: Indices,
    beyond: Indices,
    solid_names: Mapping[str, Indices],
    faces: Mapping[str, Indices],
) -> Parts:
    outer = beyond < 0
    named = {name: among(simplices.vertices_of(facets[outer]), corners) for name, corners in faces.items()}
    kinds = membership(int(outer.sum()), named) * (solids.max() + 1) + solids[outer]
    drawn = faceted_patches(points, facets[outer], kinds)
    # Each side of a joint between two solids is one patch.
    patches = drawn.max() + 1 + np.unique(solids * (solids.max() + 2) + beyond, return_inverse=True)[1]
    patches[outer] = drawn
    names = {name: np.unique(drawn[members]) for name, members in named.items()}
    smooth = smooth_faces(points, facets, patches, outer, names, FACETED_CREASE)
    return Parts(points, facets, solids, beyond, patches, smooth, solid_names, names)
