"""Casting a picture's pixels onto a mesh, with occlusion, by a depth buffer."""

from dataclasses import dataclass

import numba
import numpy as np
from scipy import ndimage

from femihcp.geometry import simplices
from femihcp.geometry.locate import Located
from femihcp.geometry.mesh import Mesh
from femihcp.geometry.pinhole import Pinhole
from femihcp.problem.arrays import Array, Flags, Indices

_SECTORS = 240


@dataclass(frozen=True, eq=False)
class Cast:
    """The flat `pixels` that show the boundary, and for each: where on its facets, its `angle` from the normal,
    whether it is `at_edge` of what is seen, on a body of revolution its `azimuth`, and its normal in space."""

    pixels: Indices
    located: Located
    angle: Array
    at_edge: Flags
    azimuth: Array | None
    normals: Array


@dataclass(frozen=True, eq=False)
class _Triangles:
    """Flat pieces of the facets: `corners` in space, and the same corners within the facet `owners`."""

    corners: Array
    local: Array
    owners: Indices


def cast(mesh: Mesh, boundary: str, pinhole: Pinhole, shape: tuple[int, ...]) -> Cast:
    """A 2D mesh is taken as revolved about its second axis."""
    facets = mesh.boundaries[boundary]
    pieces = _flat_pieces(mesh.points, np.vstack([facets, _other_outer_faces(mesh, facets)]))
    projected, distances = pinhole.project(pieces.corners)
    ahead = (distances > 0).all(axis=1) & (np.abs(projected) < 4 * max(shape)).all(axis=(1, 2))
    nearest, weights, depth = rasterise(projected, distances, ahead, shape[0], shape[1])
    shown = (nearest >= 0) & (pieces.owners[nearest] < len(facets))
    pixels = np.flatnonzero(shown)
    hit, weights = nearest.ravel()[pixels], weights.reshape(-1, 3)[pixels]
    spots = np.einsum("pc,pcx->px", weights, pieces.corners[hit])
    located = Located(pieces.owners[hit], np.einsum("pc,pcd->pd", weights, pieces.local[hit]), np.zeros(len(hit)))
    azimuth = np.arctan2(spots[:, 1], spots[:, 0]) if mesh.dimension == 2 else None
    # Of the curved facets: the flat pieces' own normals would put steps of a degree or so into the emissivity.
    normals = revolved(located.normals(mesh.points, facets), azimuth)
    cosines = np.abs(np.einsum("px,px->p", normals, simplices.unit(pinhole.position - spots)))
    # A pixel beside the background, or beside a part far nearer or farther, mixes two temperatures.
    jump = ndimage.maximum_filter(depth, 3) - ndimage.minimum_filter(np.where(shown, depth, 0), 3)
    at_edge = ~(jump.ravel()[pixels] < 30 * depth.ravel()[pixels] / pinhole.focal_length)
    return Cast(pixels, located, np.arccos(cosines.clip(0, 1)), at_edge, azimuth, normals)


def revolved(vectors: Array, azimuth: Array | None) -> Array:
    """Points or vectors (n, 2) of a meridian, turned to their azimuths (n, 3). With no azimuth they are in space."""
    if azimuth is None:
        return vectors
    return np.column_stack([vectors[:, 0] * np.cos(azimuth), vectors[:, 0] * np.sin(azimuth), vectors[:, 1]])


def _other_outer_faces(mesh: Mesh, facets: Indices) -> Indices:
    """The rest of the body's surface, named or not: it can hide the boundary."""
    pattern: dict[int, list[tuple[int, ...]]] = {
        2: [(0, 1, 3), (1, 2, 4), (0, 2, 5)],
        3: [(0, 1, 2, 4, 5, 6), (0, 1, 3, 4, 8, 7), (1, 2, 3, 5, 9, 8), (0, 2, 3, 6, 9, 7)],
    }
    faces = np.vstack([mesh.cells[:, face] for face in pattern[mesh.dimension]])
    labels = simplices.row_labels(simplices.vertices_of(np.vstack([faces, facets])))
    outer = faces[np.bincount(labels)[labels[: len(faces)]] == 1]
    return outer if mesh.dimension == 3 else outer[mesh.points[outer, 0].max(axis=1) > 1e-9 * mesh.extent]


def _flat_pieces(points: Array, facets: Indices) -> _Triangles:
    dimension = simplices.dimension_of(facets)
    nodes = simplices.reference_nodes(dimension)
    local = nodes[np.array(simplices.PIECES[dimension])]
    if dimension == 2:
        local = (simplices.barycentric(local)[None] @ local[:, None]).reshape(-1, 3, 2)
    corners = simplices.shape_values(local.reshape(-1, dimension)) @ points[facets]
    corners = corners.reshape(-1, dimension + 1, points.shape[1])
    owners, local = np.repeat(np.arange(len(facets)), len(local)), np.tile(local, (len(facets), 1, 1))
    if dimension == 2:
        return _Triangles(corners, local, owners)
    ends, turns = np.array([[0, 1, 1], [0, 1, 0]]), np.array([[0, 0, 1], [0, 1, 1]])
    angles = 2 * np.pi / _SECTORS * (np.arange(_SECTORS)[:, None, None, None] + turns)
    radius, height = corners[:, ends, 0], corners[:, ends, 1]
    swept = np.stack(np.broadcast_arrays(radius * np.cos(angles), radius * np.sin(angles), height), axis=-1)
    repeated = np.tile(local[:, ends].reshape(-1, 3, 1), (_SECTORS, 1, 1))
    return _Triangles(swept.reshape(-1, 3, 3), repeated, np.tile(np.repeat(owners, 2), _SECTORS))


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def rasterise(
    projected: Array, distances: Array, ahead: Flags, rows: int, columns: int
) -> tuple[Indices, Array, Array]:
    """For each pixel: the nearest triangle, the weights of its corners, and the distance."""
    nearest, weights = np.full((rows, columns), -1), np.zeros((rows, columns, 3))
    depth = np.full((rows, columns), 1e30)
    for index in np.flatnonzero(ahead):
        (top, left), one, two = projected[index, 0], projected[index, 1], projected[index, 2]
        area = (one[0] - top) * (two[1] - left) - (one[1] - left) * (two[0] - top)
        if abs(area) < 1e-12:
            continue
        first_row, last_row = int(np.ceil(min(top, one[0], two[0]))), int(np.floor(max(top, one[0], two[0])))
        first_column, last_column = int(np.ceil(min(left, one[1], two[1]))), int(np.floor(max(left, one[1], two[1])))
        for row in range(max(first_row, 0), min(last_row + 1, rows)):
            for column in range(max(first_column, 0), min(last_column + 1, columns)):
                second = ((row - top) * (two[1] - left) - (column - left) * (two[0] - top)) / area
                third = ((one[0] - top) * (column - left) - (one[1] - left) * (row - top)) / area
                if min(second, third, 1 - second - third) < -1e-9:
                    continue
                # Under perspective it is the reciprocal of distance that is linear in the picture.
                shares = (
                    (1 - second - third) / distances[index, 0],
                    second / distances[index, 1],
                    third / distances[index, 2],
                )
                distance = 1 / (shares[0] + shares[1] + shares[2])
                if distance < depth[row, column]:
                    nearest[row, column], depth[row, column] = index, distance
                    for corner in range(3):
                        weights[row, column, corner] = shares[corner] * distance
    return nearest, weights, depth
