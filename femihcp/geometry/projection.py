"""The nearest place on a sheet of flat triangles or straight segments, which may be very stretched."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from femihcp.problem.arrays import Array, Indices

#: The cells round so many of the nearest vertices are tried in turn. On an orthogonal grid the first is enough.
_VERTICES_TRIED = (1, 4, 12, 32)
_POINTS_AT_ONCE = 8000
#: A point this near to a cell, as a share of the way to its nearest vertex, cannot lie on a nearer sheet.
_ON_SHEET = 1e-3
#: A triangle has no inside if the squared sine of its angle is below this.
_FLAT = 1e-14


@dataclass(frozen=True, eq=False)
class Feet:
    """For each point: the nearest cell, the barycentric `weights` (points, corners) there, and the `gaps` to it."""

    cells: Indices
    weights: Array
    gaps: Array


class Sheet:
    """`cells` (cells, 2 or 3) number the `points` (points, dimension)."""

    def __init__(self, points: Array, cells: Indices) -> None:
        self.points = points
        self.cells = cells
        owners = np.repeat(np.arange(len(cells)), cells.shape[1])
        used, vertices = np.unique(cells.ravel(), return_inverse=True)
        self._around = sparse.csr_array((np.ones(cells.size), (vertices, owners)))
        self._tree = KDTree(points[used])

    def feet(self, points: Array) -> Feet:
        parts = [self._feet(part) for part in np.array_split(points, 1 + len(points) // _POINTS_AT_ONCE)]
        return Feet(*(np.concatenate([getattr(part, key) for part in parts]) for key in ("cells", "weights", "gaps")))

    def touching(self, cells: Indices) -> tuple[Indices, Indices]:
        """Pairs of a place in `cells` and a cell that shares a corner with the one there, itself included."""
        pairs = (sparse.csr_array(self._around.T)[cells] @ self._around).tocoo()
        return pairs.row, pairs.col

    def _feet(self, points: Array) -> Feet:
        cells = np.zeros(len(points), dtype=int)
        weights = np.zeros((len(points), self.cells.shape[1]))
        gaps = np.zeros(points.shape)
        squares = np.full(len(points), np.inf)
        pending = np.arange(len(points))
        for count in _VERTICES_TRIED:
            if not pending.size:
                break
            reach, nearest = self._tree.query(points[pending], k=list(range(1, min(count, self._tree.n) + 1)))
            starts = np.arange(len(pending) + 1) * nearest.shape[1]
            shape = (len(pending), self._tree.n)
            pairs = (sparse.csr_array((np.ones(nearest.size), nearest.ravel(), starts), shape) @ self._around).tocoo()
            corners = self.points[self.cells[pairs.col]] - points[pending[pairs.row], None]
            found = _nearest_weights(corners)
            misses = np.einsum("pc,pcx->px", found, corners)
            sizes = np.einsum("px,px->p", misses, misses)
            order = np.lexsort((sizes, pairs.row))
            best = order[np.searchsorted(pairs.row[order], np.arange(len(pending)))]
            is_better = sizes[best] < squares[pending]
            rows = pending[is_better]
            cells[rows] = pairs.col[best[is_better]]
            weights[rows] = found[best[is_better]]
            gaps[rows] = misses[best[is_better]]
            squares[rows] = sizes[best[is_better]]
            is_on_sheet = squares[pending] <= (_ON_SHEET * reach[:, 0]) ** 2
            is_over_cell = (weights[pending].min(axis=1) > 0) & (count > 1)
            is_stuck = ~is_better & (count > _VERTICES_TRIED[1])
            pending = pending[~(is_on_sheet | is_over_cell | is_stuck)]
        return Feet(cells, weights, gaps)


def _nearest_weights(corners: Array) -> Array:
    """Barycentric weights (cells, corners) of the place nearest to the origin in each cell (cells, corners, space)."""
    count = corners.shape[1]
    weights = np.zeros(corners.shape[:2])
    least = np.full(len(corners), np.inf)
    for first, second in ((0, 1), (1, 2), (0, 2))[: 1 if count == 2 else 3]:
        start = corners[:, first]
        edge = corners[:, second] - start
        share = np.clip(-_dot(start, edge) / np.maximum(_dot(edge, edge), 1e-300), 0, 1)
        foot = start + share[:, None] * edge
        is_nearer = _dot(foot, foot) < least
        least = np.minimum(least, _dot(foot, foot))
        weights[is_nearer] = 0
        weights[is_nearer, first] = 1 - share[is_nearer]
        weights[is_nearer, second] = share[is_nearer]
    if count == 2:
        return weights
    one, other = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    along, across, both = _dot(one, one), _dot(other, other), _dot(one, other)
    determinant = along * across - both**2
    has_inside = determinant > _FLAT * along * across
    pulls = -_dot(corners[:, 0], one), -_dot(corners[:, 0], other)
    local = np.column_stack([across * pulls[0] - both * pulls[1], along * pulls[1] - both * pulls[0]])
    local /= np.where(has_inside, determinant, 1.0)[:, None]
    inner = np.column_stack([1 - local.sum(axis=1), local])
    return np.where((has_inside & (inner.min(axis=1) >= 0))[:, None], inner, weights)


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("px,px->p", first, second)
