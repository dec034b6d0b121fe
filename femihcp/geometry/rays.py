"""The edges that leave a face of a mesh, and how the simplices along that face are swept from their feet to their tips.

A simplex with m vertices on the face and n off it has m × n such rays. Its sections are products of two simplices, and
each monotone path through the m × n grid of rays is one simplex of a section (the staircase triangulation). Moving a
path's corners along their rays, one after the other, sweeps out simplices. Both orders follow the vertices' global
numbers, so neighbours agree.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from femihcp.geometry import simplices
from femihcp.geometry.mesh import Mesh, midpoints_of
from femihcp.geometry.splitting import find_rows
from femihcp.problem.arrays import Array, Flags, Indices


@dataclass(frozen=True, eq=False)
class Sweep:
    """The pieces of any one slab. Each corner lies on one of `rays` (pieces, corners), at the slab's near side or,
    where `far` is 1, at its far side. `origins` are the simplices that they fill, and `whole` those that have no ray.
    """

    rays: Indices
    far: Indices
    origins: Indices
    whole: Indices

    def prisms(self, stops: Indices, first_cut: int) -> Indices:
        """Of tetrahedra: which of the `pieces` (n, 3) fill a prism whose far corners are cuts, from this vertex on."""
        slabs = np.array([stops[self.rays, level + self.far] for level in range(stops.shape[1] - 1)])
        kept = is_proper(slabs.reshape(-1, 4)).reshape(len(slabs), -1, 3)
        is_whole = kept.all(axis=2) & (slabs[:, 2::3, :3] >= first_cut).all(axis=2)
        return (np.cumsum(kept) - 1).reshape(kept.shape)[is_whole]

    def pieces(self, stops: Indices) -> tuple[Indices, Indices]:
        """The simplices between the vertices `stops` (rays, levels), and the simplex that each came from."""
        slabs = np.vstack([stops[self.rays, level + self.far] for level in range(stops.shape[1] - 1)])
        kept = is_proper(slabs)
        return slabs[kept], np.tile(self.origins, stops.shape[1] - 1)[kept]


def is_proper(corners: Indices) -> Flags:
    """Which simplices have no vertex twice."""
    pairs = combinations(range(corners.shape[1]), 2)
    return np.logical_and.reduce([corners[:, first] != corners[:, second] for first, second in pairs])


class Rays:
    """From `feet` on the face to `tips` off it. Only the face's own edges, faces and cells may lie wholly on it.

    The face may also be a set of edges, or in 2D of vertices.
    """

    def __init__(self, mesh: Mesh, face: Indices) -> None:
        self.mesh = mesh
        self.face = face
        self._on_face = np.isin(np.arange(len(mesh.points)), face)
        cells = simplices.vertices_of(mesh.cells)
        self._near = np.flatnonzero(self._on_face[cells].any(axis=1))
        keys, owners = self._keys_in(cells[self._near])
        self._keys, rays = np.unique(keys, return_inverse=True)
        self.feet, self.tips = np.divmod(self._keys, len(mesh.points))
        #: (pairs, 2): a ray, and the region of a cell round it.
        self.regions = np.column_stack([rays, mesh.cell_regions[self._near[owners]]])
        self.lengths = np.linalg.norm(mesh.points[self.tips] - mesh.points[self.feet], axis=1)
        slopes = self._slopes() if face.shape[1] == mesh.dimension else self._slopes_from_edges()
        self.heights, self.steepness, self.normals = slopes

    def _keys_in(self, corners: Indices) -> tuple[Indices, Indices]:
        """The key of each ray in some simplices, and the simplex that it is in."""
        on = self._on_face[corners]
        owners, feet, tips = np.nonzero(on[:, :, None] & ~on[:, None, :])
        return corners[owners, feet].astype(np.int64) * len(self._on_face) + corners[owners, tips], owners

    def _slopes(self) -> tuple[Array, Array, Array]:
        """How far each ray gets from the face if it goes on as it starts; and of the facets at its foot, its least sine
        to any, and the normal of one.
        """
        points, count = self.mesh.points, self.face.shape[1]
        middle = midpoints_of(points, self.mesh.cells[self._near])

        def tangent(start: Indices, end: Indices) -> Array:
            return 4 * middle(start, end) - 3 * points[start] - points[end]

        feet = self.face.ravel()
        others = [np.roll(self.face, -shift, axis=1).ravel() for shift in range(1, count)]
        spokes = np.stack([simplices.unit(tangent(feet, other)) for other in others], axis=-1)
        rays, wedges = _pairs_at(self.feet, feet, len(points))
        directions = tangent(self.feet, self.tips)
        leaving, spokes = directions[rays], spokes[wedges]
        normals = simplices.unit(simplices.normal_of(spokes))
        above = np.abs(np.einsum("px,px->p", leaving, normals))
        along = np.einsum("px,pxs->ps", leaving, spokes)
        beside = np.sqrt(np.maximum((leaving**2).sum(axis=1) - np.maximum(along.max(axis=1), 0) ** 2, 0))
        # A ray is over a facet if its shadow is a positive mixture of the facet's two edges.
        cosines = np.einsum("px,px->p", spokes[..., 0], spokes[..., -1])
        is_over = (along >= cosines[:, None] * along[:, ::-1]).all(axis=1) & (count == 3)
        heights, lowest = np.full((2, len(self.feet)), np.inf)
        np.minimum.at(heights, rays, np.where(is_over, above, beside))
        np.minimum.at(lowest, rays, above)
        steepness = lowest / np.linalg.norm(directions, axis=1)
        return np.maximum(heights, 1e-6 * self.lengths), steepness, normals[np.unique(rays, return_index=True)[1]]

    def _slopes_from_edges(self) -> tuple[Array, Array, Array]:
        """An edge has no normal, so no ray is steep, and each one's own direction stands for it."""
        points = self.mesh.points
        leaving = points[self.tips] - points[self.feet]
        along = np.zeros(len(leaving))
        if self.face.shape[1] == 2:
            ends = np.vstack([self.face, self.face[:, ::-1]])
            rays, edges = _pairs_at(self.feet, ends[:, 0], len(points))
            spokes = simplices.unit(points[ends[edges, 1]] - points[ends[edges, 0]])
            np.maximum.at(along, rays, np.einsum("px,px->p", leaving[rays], spokes))
        heights = np.sqrt(np.maximum(self.lengths**2 - along**2, (1e-6 * self.lengths) ** 2))
        return heights, np.zeros(len(leaving)), simplices.unit(leaving)

    @cached_property
    def are_fixed(self) -> Flags:
        """Which rays lie on the outside, between two regions or on a named boundary, and so give the body its shape."""
        cells = simplices.vertices_of(self.mesh.cells)[self._near]
        faces = simplices.faces_of(cells)
        regions = np.tile(self.mesh.cell_regions[self._near], cells.shape[1])
        labels = simplices.row_labels(faces)
        uses = np.bincount(labels)[labels]
        shaping = faces[(uses == 1) | (np.bincount(labels, regions)[labels] != uses * regions)]
        named = [simplices.vertices_of(facets) for facets in self.mesh.boundaries.values()]
        return np.isin(self._keys, self._keys_in(np.vstack([shaping, *named]))[0])

    def sweep(self, corners: Indices) -> Sweep:
        """Of linear cells or facets."""
        width = corners.shape[1]
        on = self._on_face[corners]
        counts = on.sum(axis=1)
        ordered = np.take_along_axis(corners, np.argsort(corners + ~on * len(self._on_face), axis=1), axis=1)
        rays, far, origins = [], [], []
        for count in range(1, width):
            chosen = np.flatnonzero(counts == count)
            for feet, tips in _staircases(count, width):
                keys = ordered[chosen][:, feet].astype(np.int64) * len(self._on_face) + ordered[chosen][:, tips]
                path = np.searchsorted(self._keys, keys)
                is_far = np.arange(width) <= np.arange(width - 1)[:, None]
                rays.append(path[:, np.arange(width) - ~is_far].reshape(-1, width))
                far.append(np.tile(is_far, (len(chosen), 1)).astype(int))
                origins.append(np.repeat(chosen, width - 1))
        return Sweep(np.vstack(rays), np.vstack(far), np.concatenate(origins), np.flatnonzero(counts % width == 0))


def _pairs_at(first: Indices, second: Indices, count: int) -> tuple[Indices, Indices]:
    """All pairs of places at which two lists have the same vertex, of so many."""
    places = sparse.csr_array((np.ones(len(second)), (second, np.arange(len(second)))), shape=(count, len(second)))
    rows, columns = places[first].nonzero()
    return rows, columns


def _staircases(count: int, width: int) -> Iterator[tuple[Indices, Indices]]:
    """The columns of the feet and of the tips along each path, in a simplex whose first `count` vertices are feet."""
    for turns in combinations(range(width - 2), count - 1):
        feet = np.concatenate([[0], np.cumsum(np.isin(np.arange(width - 2), turns))]).astype(int)
        yield feet, count + np.arange(width - 1) - feet


def bridges(mesh: Mesh, face: Indices, count: int) -> Indices:
    """The edges, faces or cells of `count` vertices that have them all on the face, and are yet no part of it."""
    cells = simplices.vertices_of(mesh.cells)
    on_face = np.isin(np.arange(len(mesh.points)), face)

    def parts(corners: Indices) -> Indices:
        columns = np.array(list(combinations(range(corners.shape[1]), count)), dtype=int).reshape(-1, count)
        return corners[:, columns].reshape(-1, count)

    found = parts(cells[on_face[cells].sum(axis=1) >= count])
    found, own = found[on_face[found].all(axis=1)], parts(face)
    return np.unique(np.sort(found[find_rows(found, own) == len(own)], axis=1), axis=0)
