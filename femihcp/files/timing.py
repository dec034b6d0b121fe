"""The times of rows and frames: one clock for all files, a series' names, and times that repeat."""

from dataclasses import dataclass, field, replace

import numpy as np

from femihcp.files.readers.data import Frames, PointMovie, Stamp
from femihcp.problem.arrays import Array
from femihcp.problem.spill import frame_batches, movie_array
from femihcp.problem.verdict import Doubt

#: Seconds. Stamps may be whole seconds, so two that mean the same moment can differ by nearly this.
_COARSEST_STAMPS = 2.0
#: Where more than this share of the rows repeat a time with another value, the clock is too coarse for the rate.
_STRAY_REPEATS = 0.05
_MOVE = "Check the loggers' clocks and time zones, and correct one with time_offset."


def seconds_between(zero: Stamp, later: Stamp) -> float:
    """Files of one test lie close together, so a date or a day that is left open is taken as the nearest."""
    seconds = later.seconds - zero.seconds
    if zero.days and later.days:
        return seconds + zero.period * min((day - first for day in later.days for first in zero.days), key=abs)
    period = min(zero.period, later.period)
    return (seconds + period / 2) % period - period / 2


@dataclass
class SharedClock:
    """Time zero is the first row of the first stamped file that is placed: `source`, which lasts for `duration`."""

    zero: Stamp | None = None
    source: str = ""
    duration: float = 0.0
    warnings: list[str] = field(default_factory=list)
    _unused: tuple[Stamp, str] | None = None

    @property
    def has_seen_stamps(self) -> bool:
        return bool(self.zero or self._unused)

    def place(self, times: Array, stamp: Stamp | None, name: str, has_offset: bool) -> Array:
        """From seconds after a file's own `stamp`."""
        known = times[np.isfinite(times)]
        # A clock with no date that starts within a step of zero is a stopwatch.
        if stamp is None or not known.size or (not stamp.days and stamp.seconds <= np.ptp(known[:2])):
            return times
        if self.zero is None:
            self.zero, self.source, self.duration = stamp, name, float(known.max())
            return times
        shift = seconds_between(self.zero, stamp)
        overlaps = -known.max() <= shift <= self.duration
        is_dated = bool(stamp.days and self.zero.days)
        if not (overlaps or has_offset):
            taken = "" if is_dated else " Its own first row is taken as 0 s."
            reason = f"{name} begins {shift:+.6g} s from {self.source} by their clocks, and shares no time with it."
            self.warnings.append(Doubt(reason + taken, _MOVE))
        return np.round(times + shift, 9) if overlaps or is_dated else times

    def compare(self, stamp: Stamp, seconds: float, name: str) -> None:
        """Of a file that has a `stamp` at these `seconds`, but is timed in another way."""
        own = replace(stamp, seconds=stamp.seconds - seconds)
        zero, source = (self.zero, self.source) if self.zero else self._unused or (own, name)
        self._unused = self._unused or (own, name)
        if source != name and abs(shift := seconds_between(zero, own)) > _COARSEST_STAMPS:
            self.warnings.append(
                f"By their clocks, 0 s in {name} is {shift:+.6g} s from 0 s in {source}, but both are taken as the "
                "same moment. To go by the clocks, name those columns as time."
            )


def own_times(found: Frames | PointMovie) -> Array | None:
    """Those in the files, or else the clock times in their names."""
    if found.times is not None or found.names is None or found.names.numbers is not None:
        return found.times
    return found.names.seconds


def frame_numbers(found: Frames, count: int, rate: float) -> tuple[Array, list[str]]:
    """From 0, with a gap wherever a series lacks a file; and any warnings."""
    even, names = np.arange(count, dtype=float), found.names
    if names is None or len(found.files) != count or count < 2:
        return even, []
    if names.numbers is None:
        if names.seconds is None or np.abs(names.seconds - even / rate).max() <= _COARSEST_STAMPS:
            return even, []
        reason = f"The names span {names.seconds[-1]:.6g} s, and do not fit {count} files at this frame_rate."
        return even, [Doubt(reason, "Files may be missing. Remove frame_rate to use the times in the names.")]
    steps = np.diff(names.numbers)
    multiples = steps / steps.min()
    gaps = np.flatnonzero(multiples > 1 + 1e-6)
    if not gaps.size:
        stride = f"The files are numbered in steps of {steps[0]:g}; frame_rate counts files, not numbers."
        return even, [stride] * bool(steps[0] != 1)
    where = f"the first between {found.files[gaps[0]].name} and {found.files[gaps[0] + 1].name}"
    text = f"The numbering has {gaps.size} gap(s), {where}."
    if np.allclose(multiples, np.round(multiples)) and (steps.min() == 1 or 2 * gaps.size <= steps.size):
        return np.append(0.0, np.cumsum(np.round(multiples))), [f"{text} Those frames are taken as missing."]
    remedy = 'If the numbers are times, give time = { from = "name", unit = "ms" } in place of frame_rate.'
    return even, [Doubt(f"{text} The files are taken as evenly spaced.", remedy)]


def without_repeats(times: Array, values: Array, name: str, rate_key: str) -> tuple[Array, Array, list[str]]:
    """Successive rows of `values` that have one time become their mean; and any warning."""
    repeats = np.flatnonzero(np.diff(times) == 0) + 1
    if not repeats.size or repeats.size == len(times) - 1:
        return times, values, []
    firsts = np.setdiff1d(np.arange(len(times)), repeats)
    ends = np.append(firsts[1:], len(times))
    merged = movie_array((len(firsts), *values.shape[1:])) if values.ndim > 1 else np.empty(len(firsts))
    differing = 0
    for batch in frame_batches(merged.shape):
        rows, starts = np.asarray(values[firsts[batch][0] : ends[batch][-1]], dtype=float), firsts[batch]
        starts = starts - starts[0]
        counts = np.add.reduceat(np.isfinite(rows), starts, dtype=int)
        merged[batch] = np.add.reduceat(np.nan_to_num(rows), starts) / np.where(counts > 0, counts, np.nan)
        spread = np.fmax.reduceat(rows, starts) > np.fmin.reduceat(rows, starts)
        differing += int(spread.reshape(len(starts), -1).any(axis=1).sum())
    reason = (
        f"{name}: {repeats.size} row(s) repeat the time before, first at {times[repeats[0]]:.9g} s. "
        "The readings of each time are merged into their mean."
    )
    if differing > max(1, _STRAY_REPEATS * len(firsts)):
        remedy = f"The clock seems too coarse for the readings. Export it with more digits, or give {rate_key}."
        return times[firsts], merged, [Doubt(reason, remedy)]
    return times[firsts], merged, [reason]
