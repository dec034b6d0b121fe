"""Local means over the points of a picture, at a cost that does not depend on the window's size."""

from itertools import product

import numpy as np
from scipy import sparse

from femihcp.problem.arrays import Array, Indices


def cells_of(points: Array, size: float) -> Indices:
    """Numbers the cubes of this size that hold the points."""
    return np.asarray(np.unique(_keys(points, size, 0)[0], return_inverse=True)[1])


def _keys(points: Array, size: float, pieces: Indices | int) -> tuple[Indices, Indices, Array]:
    """One number for each point's cube and piece, its steps along the axes, and the place in the cube."""
    within, cubes = np.modf((points - points.min(axis=0)) / size)
    strides = np.cumprod(np.append(1, cubes.max(axis=0).astype(np.int64) + 2))
    return cubes.astype(np.int64) @ strides[:-1] + pieces * strides[-1], strides[:-1], within


class Window:
    """Values are spread linearly to the corners of cubes of this `size`, and read back. Pieces do not mix.

    The window is then about 2.1 sizes wide along each axis, and has no negative weight.
    """

    def __init__(self, points: Array, size: float, pieces: Indices) -> None:
        keys, strides, within = _keys(points, size, pieces)
        cubes, own = np.unique(keys, return_inverse=True)
        steps = np.array(list(product((0, 1), repeat=points.shape[1])))
        corners = np.unique(cubes[:, None] + steps @ strides, return_inverse=True)[1].reshape(len(cubes), -1)
        weights = np.ones((len(points), 1), dtype=np.float32)
        for share in within.astype(np.float32).T:
            weights = (weights[:, :, None] * np.column_stack([1 - share, share])[:, None]).reshape(len(points), -1)
        starts = len(steps) * np.arange(len(points) + 1, dtype=np.int32)
        self._spread = sparse.csr_array((weights.ravel(), corners.astype(np.int32)[own].ravel(), starts))
        #: About how many points the window round each point holds, over 2.1 for each axis of the surface.
        self.counts = self._summed(np.ones(len(points), dtype=np.float32))

    def _summed(self, values: Array) -> Array:
        return self._spread @ (self._spread.T @ values)

    def mean(self, values: Array) -> Array:
        """Of (points,)."""
        return self._summed(values.astype(np.float32)) / self.counts
