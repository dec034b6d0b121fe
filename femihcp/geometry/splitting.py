"""New vertices inside the cells of a mesh. They lie on the old curved cells, so the shape is kept exactly."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.mesh import Mesh, elevate
from femihcp.problem.arrays import Array, Indices

#: An edge whose middle node is off its chord by less than this share of the body is straight, but for rounding.
_STRAIGHT = 1e-13


class Blends:
    """Points that are weighted means of a mesh's vertices: `parents` and `weights` are (points, k).

    The quadratic cells put such a point at  x = Σ λᵢ xᵢ + 4 Σ λᵢ λⱼ bᵢⱼ,  where bᵢⱼ is the bulge of an edge.
    The points are numbered after the mesh's own nodes.
    """

    def __init__(self, mesh: Mesh, parents: Indices, weights: Array) -> None:
        self.mesh = mesh
        own = np.arange(len(mesh.points))
        self._parents = np.vstack([np.repeat(own[:, None], parents.shape[1], axis=1), parents])
        self._weights = np.vstack([np.tile(np.eye(parents.shape[1])[0], (len(own), 1)), weights])
        ends, middles = edges_of(mesh.cells)
        bulges = mesh.points[middles] - mesh.points[ends].mean(axis=1)
        curved = np.abs(bulges).max(axis=1) > _STRAIGHT * mesh.extent
        keys = self._keys(*ends.T)
        self._edges = np.sort(keys)
        self._bulges = (bulges * curved[:, None])[np.argsort(keys)]
        self._is_bent = np.isin(own, ends[curved])
        self.is_curved = bool(curved.any())
        self.points = self._positions(self._parents, self._weights)

    def _keys(self, first: Indices, second: Indices) -> Indices:
        return np.minimum(first, second).astype(np.int64) * len(self.mesh.points) + np.maximum(first, second)

    def _bulge(self, first: Indices, second: Indices, otherwise: Array | float = 0.0) -> Array:
        keys = self._keys(first, second)
        places = np.minimum(np.searchsorted(self._edges, keys), len(self._edges) - 1)
        is_edge = self._edges[places] == keys
        return np.where(is_edge[:, None], self._bulges[places], otherwise * (first != second)[:, None])

    def _positions(self, parents: Indices, weights: Array) -> Array:
        found = np.einsum("pk,pkx->px", weights, self.mesh.points[parents])
        bent = np.flatnonzero(self._is_bent[parents].any(axis=1))
        parents, weights = parents[bent], weights[bent]
        # An edge between merged cuts runs through several cells. It bends as the edge between its two feet does.
        of_feet = self._bulge(parents[:, 0], parents[:, parents.shape[1] // 2])
        for first, second in combinations(range(parents.shape[1]), 2):
            rows = np.flatnonzero(weights[:, first] * weights[:, second])
            bulges = self._bulge(parents[rows, first], parents[rows, second], of_feet[rows])
            found[bent[rows]] += (4 * weights[rows, first] * weights[rows, second])[:, None] * bulges
        return found

    def midpoints(self, first: Indices, second: Indices) -> Array:
        parents = np.hstack([self._parents[first], self._parents[second]])
        return self._positions(parents, np.hstack([self._weights[first], self._weights[second]]) / 2)

    def meshed(self, cells: Indices, origins: Indices, boundaries: Mapping[str, Indices]) -> Mesh:
        """The quadratic mesh of linear cells and facets over these points. Each cell came from one of `origins`."""
        regions = self.mesh.cell_regions[origins]
        return elevate(self.points, cells, regions, self.mesh.regions, boundaries, self.midpoints)


def edges_of(quadratic: Indices) -> tuple[Indices, Indices]:
    """The ends (edges, 2) and the middle node (edges,) of every edge of some cells or facets, once each."""
    corners = simplices.vertices_of(quadratic)
    middles, where = np.unique(quadratic[:, corners.shape[1] :], return_index=True)
    return corners[:, np.array(simplices.EDGES[corners.shape[1] - 1])].reshape(-1, 2)[where], middles


def find_rows(rows: Indices, among: Indices) -> Indices:
    """For each row, one of `among` that holds the same nodes in any order; or len(among) where there is none."""
    labels = simplices.row_labels(np.vstack([rows, among]))
    places = np.full(labels.max(initial=0) + 1, len(among))
    places[labels[len(rows) :]] = np.arange(len(among))
    return places[labels[: len(rows)]]


def split_at_centres(mesh: Mesh, chosen: Indices) -> Mesh:
    """With a new vertex at the centre of each chosen edge, face or cell, given by its vertices (count, k).

    All cells round one are split there. They take the chosen in the same order, so neighbours agree. The old
    vertices keep their numbers.
    """
    if not len(chosen):
        return mesh
    first = len(mesh.points)
    boundaries = {
        name: _split(simplices.vertices_of(facets), chosen, first)[0] for name, facets in mesh.boundaries.items()
    }
    blends = Blends(mesh, chosen, np.full(chosen.shape, 1 / chosen.shape[1]))
    return blends.meshed(*_split(simplices.vertices_of(mesh.cells), chosen, first), boundaries)


def _split(corners: Indices, chosen: Indices, first: int) -> tuple[Indices, Indices]:
    """The pieces of linear simplices and the simplex that each came from. The centres are numbered from `first`."""
    count = chosen.shape[1]
    parts = np.array(list(combinations(range(corners.shape[1]), count)), dtype=int).reshape(-1, count)
    origins = np.arange(len(corners))
    near = np.isin(corners, chosen).sum(axis=1) >= count
    done = [(corners[~near], origins[~near])]
    corners, origins = corners[near], origins[near]
    while len(corners):
        ranks = find_rows(corners[:, parts].reshape(-1, count), chosen).reshape(len(corners), -1)
        whole = ranks.min(axis=1) == len(chosen)
        done.append((corners[whole], origins[whole]))
        ranks = ranks[~whole]
        corners = np.repeat(corners[~whole], count, axis=0)
        origins = np.repeat(origins[~whole], count)
        replaced = parts[ranks.argmin(axis=1)].ravel()
        corners[np.arange(len(corners)), replaced] = first + np.repeat(ranks.min(axis=1), count)
    return np.vstack([pieces for pieces, _ in done]), np.concatenate([sources for _, sources in done])
