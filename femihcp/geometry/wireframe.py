"""A body's surface with its edges and corners, for choosing points and faces on it."""

import math
from dataclasses import dataclass

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.build import build_mesh
from femihcp.geometry.parts import FACETED_CREASE, Parts, twins
from femihcp.geometry.sizing import Sizing
from femihcp.geometry.skin import Skin, skin_of, sweep_of
from femihcp.problem.arrays import Array, Flags, Indices
from femihcp.problem.bodies import Body, region_materials
from femihcp.problem.frames import axes_of

#: Facets are cut, into at most 6 × 6 pieces, until there are about so many.
_PIECES = {2: 100, 3: 20_000}
_MOST_CUTS = 6
#: At a corner three edges meet; or, as at a tip, the triangles' angles miss a whole turn by more than this.
_CORNER = math.radians(25)
#: In m²/s. Any will do: it sets only how deep an infinite layer is drawn, which is then 8 mm.
_DIFFUSIVITY = 1e-6


@dataclass(frozen=True, eq=False)
class Wireframe:
    """Flat `triangles` over `points`, turned outward. Each has its `patch`, which is −1 at a joint, and its `solid`.

    Each of the `edges` joins two points, lies `beside` two triangles of one solid, and may be `sharp`.
    """

    points: Array
    triangles: Indices
    patch: Indices
    solid: Indices
    edges: Indices
    beside: Indices
    sharp: Flags
    corners: Array


def wireframe_of_parts(parts: Parts, body: Body) -> Wireframe:
    patches = np.where(parts.outer, parts.patches, -1)
    return _wireframe(parts.points, parts.facets, patches, parts.solids, axes_of(body, parts.dimension))


def wireframe_of_shape(body: Body) -> Wireframe:
    """A named shape, as one solid whose patches are its boundaries."""
    diffusivities = tuple((region, _DIFFUSIVITY) for region in region_materials(body))
    mesh = build_mesh(body, Sizing((), (), None, 1.0, 1.0, diffusivities))
    facets = list(mesh.boundaries.values())
    patches = np.repeat(np.arange(len(facets)), [len(part) for part in facets])
    return _wireframe(mesh.points, np.vstack(facets), patches, 0 * patches, axes_of(body, mesh.dimension))


def _wireframe(nodes: Array, facets: Indices, patches: Indices, solids: Indices, axes: tuple[str, ...]) -> Wireframe:
    cuts = int(np.clip((_PIECES[len(axes)] / len(facets)) ** (1 / (len(axes) - 1)), 1, _MOST_CUTS))
    extent = float(np.ptp(nodes[np.unique(facets)], axis=0).max())
    skin = skin_of(nodes, facets, sweep_of(axes, extent), cuts)
    points, triangles, owners = _closed(skin, solids, extent)
    patch, solid = patches[owners], solids[owners]
    sides = simplices.faces_of(triangles)
    first, second = twins(simplices.row_labels(sides))
    beside = np.column_stack([first, second]) % len(triangles)
    spokes = simplices.unit(np.roll(points[triangles], -1, axis=1) - points[triangles])
    normals = simplices.unit(np.cross(spokes[:, 0], spokes[:, 1]))
    creased = np.sum(normals[beside[:, 0]] * normals[beside[:, 1]], axis=1) < math.cos(FACETED_CREASE)
    angles = np.arccos(np.clip(-np.sum(spokes * np.roll(spokes, 1, axis=1), axis=2), -1, 1))
    # On the rim of an open surface, as of a block with no back, a straight run has half a turn.
    rim = np.delete(sides, np.concatenate([first, second]), axis=0)
    whole = np.where(np.isin(np.arange(len(points)), rim), math.pi, 2 * math.pi)
    defects = np.abs(whole - np.bincount(triangles.ravel(), angles.ravel()))
    sharp = creased | (patch[beside[:, 0]] != patch[beside[:, 1]])
    is_corner = (defects > _CORNER) | (np.bincount(sides[first][sharp].ravel(), minlength=len(points)) > 2)
    return Wireframe(points, triangles, patch, solid, sides[first], beside, sharp, points[is_corner])


def _closed(skin: Skin, solids: Indices, extent: float) -> tuple[Array, Indices, Indices]:
    """Points, triangles and their facets, with each solid on points of its own, and no seam where a turn ends."""
    places = np.round(skin.points / (1e-9 * extent)).astype(np.int64)
    _, first, place = np.unique(places, axis=0, return_index=True, return_inverse=True)
    corners = place.ravel()[skin.triangles]
    # On the axis of a body of revolution, triangles collapse.
    kept = (corners != np.roll(corners, 1, axis=1)).all(axis=1)
    used, triangles = np.unique(corners[kept] + len(first) * solids[skin.facets[kept], None], return_inverse=True)
    return skin.points[first[used % len(first)]], triangles.reshape(-1, 3), skin.facets[kept]
