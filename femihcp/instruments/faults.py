"""Which readings of a sensor or a map are left out as faulty, and what the user is told of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from femihcp.instruments import screening
from femihcp.instruments.heat_path import HeatPath
from femihcp.instruments.layout import Layout
from femihcp.instruments.noise import Jump
from femihcp.instruments.scatter import robust_sd
from femihcp.problem.arrays import Array, Flags, Indices
from femihcp.problem.measurements import Map, Noise, Sensor

_ENDING = "are treated as missing; screen = false keeps them."
#: So many pixels stand for a whole frame.
_SAMPLED_PIXELS = 256


@dataclass(eq=False)
class Faults:
    """Whole `times` and `points`, the `lone` points of single frames, and readings from the `ceiling` up."""

    times: Flags
    points: Flags
    lone: dict[int, Indices] = field(default_factory=dict)
    ceiling: float = np.inf
    jumps: list[Jump] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.times.any() or self.points.any() or self.lone or self.ceiling < np.inf)

    def cleaned(self, record: Array, batch: slice) -> Array:
        """These rows of the record, with NaN for the faulty readings."""
        dropped = self.times[batch, None] | self.points | (record[batch] >= self.ceiling)
        for index in self.lone.keys() & range(batch.start, batch.stop):
            dropped[index - batch.start, self.lone[index]] = True
        return np.where(dropped, np.nan, record[batch])

    def count(self, number: int | np.integer, what: str) -> None:
        if number:
            self.notes.append(f"{number} {what} {_ENDING}")


def find_faults(times: Array, record: Array, source: Sensor | Map, layout: Layout, heat_path: HeatPath) -> Faults:
    """The record is (time, point)."""
    unusable = np.zeros(record.shape[1], dtype=bool) if layout.usable is None else ~layout.usable
    faults = Faults(np.zeros(len(record), dtype=bool), unusable)
    if not source.screen or source.noise == Noise() or source.readings is None:
        return faults
    if isinstance(source, Sensor):
        stuck = screening.stuck(record[:, 0])
        spikes = screening.outliers(np.where(stuck, np.nan, record[:, 0]))
        faults.times = stuck | spikes
        faults.count(stuck.sum(), "readings that stick at one value, as of an open or saturated channel,")
        faults.count(spikes.sum(), "lone spikes")
    elif source.points is None:
        _add_pixels(faults, record, layout)
        if len(record) >= screening.LEAST_READINGS:
            _add_frames(faults, record, layout)
    return faults


def _odd_pixels(frame: Array, faults: Faults, layout: Layout) -> Flags:
    return screening.outliers(layout.unpack(np.where(faults.points, np.nan, frame))).ravel()[layout.on_body]


def _add_pixels(faults: Faults, record: Array, layout: Layout) -> None:
    # A hot or dead pixel is so in every frame, so a few frames find it.
    chosen = np.unique(np.linspace(0, len(record) - 1, 3).astype(int))
    odd = np.sum([_odd_pixels(record[index], faults, layout) for index in chosen], axis=0) > len(chosen) / 2
    faults.points = faults.points | odd
    faults.count(odd.sum(), "hot or dead pixels")
    faults.ceiling = screening.saturation(np.where(faults.points, np.nan, record[:: -1 - record.size // 4_000_000]))
    if faults.ceiling < np.inf:
        faults.notes.append(f"readings that are saturated at {faults.ceiling:.6g} K {_ENDING}")


def _add_frames(faults: Faults, record: Array, layout: Layout) -> None:
    usable = np.flatnonzero(~faults.points & np.isfinite(record[[0, len(record) // 2, -1]]).any(axis=0))
    chosen = np.random.default_rng(0).choice(usable, min(len(usable), _SAMPLED_PIXELS), replace=False)
    sample = np.array(record[:, np.sort(chosen)], dtype=float)
    if not np.isfinite(sample).any():
        return
    # A frame that only stands far out is kept: a burst of real heat can be that short.
    blank = _blank(record, sample)
    frozen = _frozen(record, sample) & ~blank
    faults.times = blank | frozen
    faults.count(blank.sum(), "frames that are blank")
    faults.count(frozen.sum(), "frames that only repeat the one before, as while a camera corrects itself,")
    sample[faults.times] = np.nan
    least = max(7 * robust_sd(np.diff(sample, 2, axis=0)) / np.sqrt(6), 0.02 * np.ptp(sample[np.isfinite(sample)]))
    faults.lone = dict(_blinks(record, faults, layout, least))
    faults.count(sum(map(len, faults.lone.values())), "readings of pixels that blink for one frame")


def _blank(record: Array, sample: Array) -> Flags:
    """Frames of one value, after a frame that shows detail, in a movie whose frames mostly do."""
    spreads, found = np.fmax.reduce(sample, axis=1) - np.fmin.reduce(sample, axis=1), np.zeros(len(record), dtype=bool)
    if sample.shape[1] >= screening.LEAST_READINGS and np.mean(spreads > 0) > 0.5:
        for index in np.flatnonzero((spreads == 0) & np.logical_or.accumulate(spreads > 0)):
            found[index] = np.nanmax(record[index]) == np.nanmin(record[index])
    return found


def _frozen(record: Array, sample: Array) -> Flags:
    """Frames equal to the one before, in a movie whose noise makes its pixels waver from frame to frame."""
    steps, found = np.diff(sample, axis=0), np.zeros(len(record), dtype=bool)
    repeated = np.isfinite(steps).any(axis=1) & ~(np.abs(steps) > 0).any(axis=1)
    bends = np.diff(steps[~repeated], axis=0)
    turns = bends[1:] * bends[:-1]
    if not np.count_nonzero(turns < 0) > 0.5 * np.isfinite(turns).sum():
        return found
    # Equal frames at the start are a baseline that was filled in.
    for index in np.flatnonzero(repeated & ~np.logical_and.accumulate(repeated)) + 1:
        found[index] = np.array_equal(record[index], record[index - 1], equal_nan=True)
    return found


def _blinks(record: Array, faults: Faults, layout: Layout, least: float) -> Iterator[tuple[int, Indices]]:
    """A fast spot also leaps for one frame, but unlike a faulty pixel it takes its neighbours along, or stays warm."""
    kept = np.flatnonzero(~faults.times)
    for before, index, after in zip(kept, kept[1:], [*kept[2:], kept[-2]], strict=False):
        frame = record[index]
        leaping = np.flatnonzero(np.abs(frame - record[before]) > least)
        rise, fall = (frame[leaping] - record[other][leaping] for other in (before, after))
        leaping = leaping[
            (np.abs(fall) > least) & (np.abs(rise - fall) < 0.15 * np.abs(rise)) & ~faults.points[leaping]
        ]
        if len(leaping) and len(odd := leaping[_odd_pixels(frame, faults, layout)[leaping]]):
            yield int(index), odd
