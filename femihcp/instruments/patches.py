"""A movie boiled down to a few records, which are cheap to search: its mean, the means of its tiles, and its grain."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from femihcp.instruments.bridges import Bridge, Trace
from femihcp.instruments.neighbours import Neighbours
from femihcp.instruments.scatter import rounding_step
from femihcp.problem.arrays import Array, Flags, Indices

#: So many points, with their neighbours, stand for a frame. A long movie gets fewer, to keep within so many readings.
_MOST_POINTS, _LEAST_POINTS, _MOST_READINGS = 768, 32, 300_000
#: The picture is halved so many times, into 16 tiles.
_HALVINGS = 4
#: What this bridge leaves shows how much a record bends.
_BENDS = Bridge(5, 2, 5)


@dataclass(frozen=True, eq=False)
class Patches:
    """The `values` (frames, k) of some points in the frames `rows`, with their missing readings interpolated.

    `tiles` (k, tiles) takes the means of the tiles. `roughening` (k, j) takes the Laplacian twice at j points and is
    scaled to white noise. That leaves what differs from point to point, and next to nothing of a conducted field.
    """

    rows: Indices
    times: Array
    values: Array
    tiles: Array
    roughening: sparse.csr_array
    step: float

    def without(self, frames: Flags) -> "Patches":
        kept = ~frames[self.rows]
        return (
            self
            if kept.all()
            else replace(self, rows=self.rows[kept], times=self.times[kept], values=self.values[kept])
        )

    @cached_property
    def tile_means(self) -> Array:
        return self.values @ self.tiles

    @cached_property
    def whole(self) -> Trace:
        return self.trace(self.tile_means.mean(axis=1), self.values.shape[1])

    @cached_property
    def parts(self) -> list[Trace]:
        count = self.tiles.shape[1]
        return [self.trace(means, self.values.shape[1] // count) for means in self.tile_means.T] if count > 1 else []

    @cached_property
    def calmest(self) -> Trace | None:
        """The tile that heat disturbs least, if it shows what befalls the whole picture far better than the mean."""
        if not self.parts:
            return None
        bends = np.mean(np.diff(self.tile_means, 3, axis=0) ** 2, axis=0)
        is_calmer = bends.min() < np.mean(np.diff(self.whole.values, 3) ** 2)
        tile = self.parts[int(bends.argmin())]
        return tile if is_calmer and tile.usual(_BENDS).gap < self.whole.usual(_BENDS).gap / 2 else None

    def contrast(self, tile: int) -> Trace:
        """A tile less the whole picture, which rids it of flicker and of uniform heating."""
        return replace(self.parts[tile], values=self.parts[tile].values - self.whole.values)

    @cached_property
    def grain(self) -> Array:
        """(frames, j)."""
        return np.asarray(self.values @ self.roughening)

    def trace(self, means: Array, count: int) -> Trace:
        """Of the means of `count` points. Points of one temperature are rounded alike unless noise sets them apart."""
        return Trace(self.times, means, self.step / math.sqrt(count) if self.is_dithered else self.step)

    @cached_property
    def is_dithered(self) -> bool:
        some = self.values[:, :: 1 + self.values.shape[1] // _LEAST_POINTS]
        return bool(np.mean(np.diff(some, axis=0) != 0, axis=1).min() > 0)


def patches_of(times: Array, record: Array, neighbours: Neighbours) -> Patches:
    """From a movie (frames, points), of whose points only those among the `neighbours` are read."""
    usable = neighbours.usable
    count = min(len(usable), _MOST_POINTS, max(_LEAST_POINTS, _MOST_READINGS // len(record)))
    centres = np.sort(np.random.default_rng(0).choice(usable, count, replace=False))
    once = neighbours.laplacian(centres)
    ring = np.unique(once.indices)
    twice = once[:, ring] @ neighbours.laplacian(ring)
    points = np.union1d(centres, twice.indices)
    twice = twice[:, points]
    norms = np.sqrt((twice * twice).sum(axis=1)).clip(1e-300)
    values = np.array(np.take(record, points, axis=1), dtype=float)
    step = rounding_step(values[:, :: 1 + values.size // 20_000])
    known = np.isfinite(values)
    counts = known.sum(axis=1)
    rows = np.flatnonzero(counts > counts.max() / 2)
    values = values[rows]
    for column in np.flatnonzero(~known[rows].all(axis=0)):
        read = known[rows, column]
        values[:, column] = np.interp(times[rows], times[rows][read], values[read, column]) if read.any() else 0.0
    roughening = sparse.csr_array((sparse.diags_array(1 / norms) @ twice).T)
    return Patches(rows, times[rows], values, _tiles(neighbours.points[points]), roughening, step)


def _tiles(points: Array) -> Array:
    """The weights (points, tiles) of equal parts, each halved across its longest side."""
    parts = [np.arange(len(points))]
    for _ in range(min(_HALVINGS, int(math.log2(len(points))))):
        ordered = [
            part[np.argsort(points[part, np.ptp(points[part], axis=0).argmax()], kind="stable")] for part in parts
        ]
        parts = [half for part in ordered for half in np.array_split(part, 2)]
    weights = np.zeros((len(points), len(parts)))
    for column, part in enumerate(parts):
        weights[part, column] = 1 / len(part)
    return weights
