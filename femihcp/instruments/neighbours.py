"""Which points of a map lie next to each other, for pixels and for tables alike."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from femihcp.problem.arrays import Array, Indices

#: Neighbours lie along a line if they spread across it by less than this share, which allows for its bend.
_NARROW = 0.2
#: So many points, each with so many neighbours, show that.
_SAMPLED, _AROUND = 50, 9


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Among the `usable` ones of the `points` (n, axes)."""

    points: Array
    usable: Indices

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points[self.usable], leafsize=64, balanced_tree=False, compact_nodes=False)

    def nearest(self, chosen: Indices, count: int) -> Indices:
        """(chosen, count + 1), by distance and so beginning with the point itself. Fewer, if there are not so many."""
        ranks = list(range(1, min(count + 1, len(self.usable)) + 1))
        near = self.usable[self._tree.query(self.points[chosen], k=ranks)[1]]
        # Of two points in one place, either may have come first.
        near = np.where(near == chosen[:, None], near[:, :1], near)
        near[:, 0] = chosen
        return near

    @cached_property
    def dimension(self) -> int:
        """1 for points along a line, and 2 on a surface."""
        spots = self.points[self.nearest(self.usable[:: 1 + len(self.usable) // _SAMPLED], _AROUND)]
        spreads = np.linalg.svd(spots - spots.mean(axis=1, keepdims=True), compute_uv=False)
        return 2 if spreads.shape[1] > 1 and np.median(spreads[:, 1] - _NARROW * spreads[:, 0]) > 0 else 1

    @cached_property
    def adjacent(self) -> Indices:
        """The points next to each usable one: (usable, 2 × dimension)."""
        return self.nearest(self.usable, 2 * self.dimension)[:, 1:]

    def offsets(self, near: Indices) -> Array:
        """Where each row of points (n, k) lies from its first, along the line or surface: (n, k, dimension)."""
        offsets = self.points[near] - self.points[near[:, :1]]
        directions = np.linalg.svd(offsets, full_matrices=False)[2][:, : self.dimension]
        return np.asarray(offsets @ directions.transpose(0, 2, 1))

    def laplacian(self, chosen: Indices) -> sparse.csr_array:
        """(chosen, n): each point less the mean of those next to it."""
        near = self.nearest(chosen, 2 * self.dimension)
        weights = np.full(near.shape, -1 / max(near.shape[1] - 1, 1))
        weights[:, 0] = 1.0
        rows = np.repeat(np.arange(len(chosen)), near.shape[1])
        return sparse.csr_array((weights.ravel(), (rows, near.ravel())), shape=(len(chosen), len(self.points)))
