"""What a sensor or a map read before the heating, and for how long the body had been still by then."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from femihcp.instruments import scatter
from femihcp.instruments.characterisation import sampled_points
from femihcp.instruments.observations import Observation
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.spill import frame_batches, movie_array

#: A picture is cut into so many tiles, of at most so many sampled points each.
_TILES, _TILE_POINTS = 24, 200
#: A slope counts at so many standard errors, which chance gives in one of these tiles once in 70,000 baselines.
_SIGNIFICANT = 5.0
#: The mean of a baseline may differ from its end by this share of its own noise, which the band has.
_HARMLESS = 0.5
#: Fewer readings than this do not show whether they change.
_LEAST_ROWS = 3


@dataclass(frozen=True, eq=False)
class Baseline:
    """The `rows` of an observation's record that no heat has touched. `rise` is the largest of its test.

    `noise` is the standard deviation of a reading, in time.
    """

    item: Observation
    rows: Indices
    noise: float
    rise: float

    @cached_property
    def tiles(self) -> list[Indices]:
        """Along the leaves of a k-d tree, a stretch of points is a patch of the picture."""
        points = self.item.layout.points
        alive = np.flatnonzero(np.isfinite(self.item.record[self.rows[-1]]))
        return np.array_split(alive[KDTree(points[alive]).indices], min(_TILES, len(alive)))

    @cached_property
    def _traces(self) -> Array:
        """(rows, 1 + tiles): the mean of the whole picture, and each tile's difference from it."""
        columns = []
        for tile in self.tiles:
            part = np.array(self.item.record[np.ix_(self.rows, tile[:: 1 + len(tile) // _TILE_POINTS])], dtype=float)
            columns.append(_means((part - _means(part)).T, 0.0))
        whole = np.mean(columns, axis=0)
        return np.column_stack([whole, *(column - whole for column in columns)])

    def changes(self, count: int) -> tuple[bool, bool]:
        """Whether, in the last so many rows, the picture changes as a whole; and whether its pattern does."""
        if count < _LEAST_ROWS:
            return False, False
        times = self.item.record_times[self.rows]
        bends = scatter.scatter_in_time(times, self._traces, order=2) ** 2
        noises = np.sqrt([bends[:, 0].mean(), *[bends[:, 1:].mean()] * (bends.shape[1] - 1)])
        elapsed = times[-count:] - times[-count:].mean()
        slopes = np.abs(elapsed @ self._traces[-count:]) / (elapsed @ elapsed)
        is_clear = slopes > _SIGNIFICANT * noises / np.linalg.norm(elapsed)
        if not is_clear.any():
            return False, False
        found = is_clear & (slopes * elapsed[-1] > _HARMLESS * self.error_of_mean(count))
        return bool(found[0]), bool(found[1:].any())

    @cached_property
    def still(self) -> Indices:
        """The last rows, over which the body does not change. The very last always counts."""
        count = len(self.rows)
        if count < _LEAST_ROWS:
            return self.rows
        while count >= _LEAST_ROWS and any(self.changes(count)):
            count //= 2
        return self.rows[-count:] if count >= _LEAST_ROWS else self.rows[-1:]

    @cached_property
    def picture(self) -> Array:
        """The mean (points,) of the `still` rows."""
        return self._mean_of(self.still)

    @property
    def error(self) -> float:
        """The noise of the `picture`, but for any fixed pattern."""
        return self.error_of_mean(len(self.still))

    def error_of_mean(self, count: int) -> float:
        """Of so many rows. What wanders does not average out."""
        return max(self.noise / math.sqrt(count), self.wander / 2)

    @cached_property
    def wander(self) -> float:
        """The scatter of the `change` from point to point, which holds the slow noise too."""
        return 0.0 if self.change is None else scatter.noise_in_space(self.item.layout.points, self.change[0])

    @cached_property
    def change(self) -> tuple[Array, float] | None:
        """The mean (points,) of the later half of all rows less that of the earlier, and the time between the two."""
        if len(self.rows) < 2:
            return None
        early, late = np.array_split(self.rows, 2)
        times = self.item.record_times
        return self._mean_of(late) - self._mean_of(early), float(times[late].mean() - times[early].mean())

    def _mean_of(self, rows: Indices) -> Array:
        record = self.item.record
        sums, counts = np.zeros((2, record.shape[1]))
        for batch in frame_batches((len(rows), record.shape[1])):
            sums += np.nansum(record[rows[batch]], axis=0, dtype=float)
            counts += np.isfinite(record[rows[batch]]).sum(axis=0)
        return sums / np.where(counts > 0, counts, np.nan)

    def when_still(self) -> Observation:
        """The observation without the rows in which the body was still changing, which would pass for offsets."""
        item = self.item
        if len(self.still) == len(self.rows):
            return item
        record = movie_array(item.record.shape)
        record[:] = item.record
        record[: self.still[0]] = np.nan
        note = f"its baseline changes, so only its last {len(self.still)} frame(s) are taken as the state at the start."
        return replace(item, record=record, notes=(*item.notes, note))


def _means(values: Array, empty: float = math.nan) -> Array:
    counts = np.isfinite(values).sum(axis=0)
    return np.where(counts > 0, np.nansum(values, axis=0) / np.maximum(counts, 1), empty)


def baseline_of(item: Observation, before: Observation | None = None) -> Baseline | None:
    """Of a record; or of a snapshot, from the picture that was taken `before` it. None if nothing was read by then."""
    stated = item.source.noise.absolute if item.source.noise else 0.0
    if before is not None:
        if not np.isfinite(before.record - item.record).any():
            return None
        # The difference of the two pictures is free of their fixed pattern.
        noise = scatter.noise_in_space(item.layout.points, item.record[0] - before.record[0]) / math.sqrt(2)
        return Baseline(before, np.zeros(1, dtype=int), max(noise, stated), item.largest_rise)
    # Where the clock is in doubt the first reading must still serve, as it does for a tare.
    count = max(item.quiet, int(item.record_times[0] <= item.start))
    rows = np.array([row for row in range(count) if np.isfinite(item.record[row]).any()], dtype=int)
    if not rows.size:
        return None
    noise = item.noise.absolute or scatter.noise_in_time(item.record_times, sampled_points(item))
    return Baseline(item, rows, max(noise, stated), item.largest_rise)
