"""The points of a map as the rows and columns of a picture, or in order along a line, where they can be so arranged."""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np

from femihcp.instruments.layout import Layout
from femihcp.problem.arrays import Array, Indices

#: A table's coordinates are rounded, so they may miss the grid by this share of its pitch.
_OFF_GRID = 0.02
#: A table that fills less of a grid than this is a few lines, and no picture.
_LEAST_FILL = 0.3
#: A step this many times the usual one is the return to the start of the next row.
_RETURN = 4.0


@dataclass(frozen=True, eq=False)
class Lattice:
    """Point i is at the flat position `places[i]` of an array of this `shape`, which is (points,) or (rows, columns).

    `along` (shape[0],) is the distance along the first axis, in any unit. On a line its steps may be uneven.
    """

    shape: tuple[int, ...]
    places: Indices
    along: Array

    @property
    def indices(self) -> tuple[Indices, ...]:
        """Of each point along each axis."""
        return np.unravel_index(self.places, self.shape)

    def pictures(self, values: Array) -> Array:
        """(frames, points) → (frames, *shape), with NaN where there is no point."""
        whole = np.full((len(values), math.prod(self.shape)), np.nan)
        whole[:, self.places] = values
        return whole.reshape(len(values), *self.shape)

    def cropped(self, side: int) -> tuple["Lattice", Indices]:
        """At most `side` places along each axis about the middle of the points, and which of the points those are."""
        indices = np.array(self.indices)
        shape = np.minimum(self.shape, side)
        first = np.clip(np.median(indices, axis=1).astype(int) - shape // 2, 0, self.shape - shape)
        inner = indices - first[:, None]
        kept = np.flatnonzero(((inner >= 0) & (inner < shape[:, None])).all(axis=0))
        places = np.ravel_multi_index(tuple(inner[:, kept]), tuple(shape))
        return Lattice(tuple(shape.tolist()), np.asarray(places), self.along[first[0] : first[0] + shape[0]]), kept


@lru_cache(maxsize=4)
def lattice_of(layout: Layout) -> Lattice | None:
    """None for points that are scattered over a surface."""
    points = layout.points
    if len(points) < 2:
        return None
    if len(layout.shape) == 2:
        return _even(layout.shape, layout.on_body)
    if points.shape[1] < 3 or np.count_nonzero(np.ptp(points, axis=0)) == 1:
        return _line(points)
    return _grid(points) or _raster(points)


def _even(shape: tuple[int, ...], places: Indices) -> Lattice:
    return Lattice(shape, places, np.arange(shape[0], dtype=float))


def _line(points: Array) -> Lattice | None:
    """In the order that gives the shortest path: the table's own, that of a coordinate, or that round the middle."""
    centred = points - points.mean(axis=0)
    keys = [np.arange(len(points)), *points.T, np.arctan2(centred[:, 1], centred[:, 0])]
    orders = [np.argsort(key, kind="stable") for key in keys]
    steps = [np.linalg.norm(np.diff(points[order], axis=0), axis=1) for order in orders]
    best = int(np.argmin([part.sum() for part in steps]))
    if not steps[best].all():
        return None
    return Lattice((len(points),), np.argsort(orders[best]), np.append(0.0, np.cumsum(steps[best])))


def _rungs(values: Array) -> Indices | None:
    """The place of each value on a ladder of even steps, if they lie on one."""
    gaps = np.diff(np.unique(values))
    if not gaps.size:
        return None
    above = values - values.min()
    pitch = above.max() / round(above.max() / np.median(gaps[gaps > _OFF_GRID * gaps.max()]))
    rungs = np.rint(above / pitch)
    return rungs.astype(int) if np.abs(above / pitch - rungs).max() < _OFF_GRID else None


def _grid(points: Array) -> Lattice | None:
    """A table, in any order, whose points lie on a grid in two of their coordinates."""
    ladders = [rungs for values in points.T if (rungs := _rungs(values)) is not None]
    for columns, rows in combinations(ladders, 2):
        shape = int(rows.max()) + 1, int(columns.max()) + 1
        places = rows * shape[1] + columns
        if len(points) >= _LEAST_FILL * math.prod(shape) and len(np.unique(places)) == len(points):
            return _even(shape, places)
    return None


def _raster(points: Array) -> Lattice | None:
    """A table that lists a picture row by row, on a surface of any shape."""
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    ends = np.flatnonzero(steps > _RETURN * np.median(steps)) + 1
    lengths = np.diff(ends, prepend=0, append=len(points))
    if len(lengths) < 2 or np.ptp(lengths):
        return None
    return _even((len(lengths), int(lengths[0])), np.arange(len(points)))
