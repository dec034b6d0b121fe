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


def _is_stopwatch(stamp: Stamp, times: Array) -> bool:
    """A clock with no date that starts within a step of zero."""
    return not stamp.days and bool(stamp.seconds <= np.ptp(times[:2]))


@dataclass
class SharedClock:
    """Time zero is that of the first stamped file: `source`, which lasts for `duration`."""

    zero: Stamp | None = None
    source: str = ""
    duration: float = 0.0
    warnings: list[str] = field(default_factory=list)
    _is_inferred: bool = False

    @property
    def has_seen_stamps(self) -> bool:
        return self.zero is not None

    def place(self, times: Array, stamp: Stamp | None, name: str, has_offset: bool) -> Array:
        """From seconds after a file's own `stamp`."""
        known = times[np.isfinite(times)]
        if stamp is None or not known.size or _is_stopwatch(stamp, known):
            return times
        if self.zero is None:
            self.zero, self.source, self.duration = stamp, name, float(known.max())
            return times
        shift = seconds_between(self.zero, stamp)
        if self._is_inferred and abs(shift) < 1 and stamp.seconds % 1 == 0:
            # Whole seconds cannot show that the two began at different moments.
            shift = 0.0
        overlaps = -known.max() <= shift <= self.duration
        is_dated = bool(stamp.days and self.zero.days)
        if not (overlaps or has_offset):
            taken = "" if is_dated else " Its own first row is taken as 0 s."
            reason = f"{name} begins {shift:+.6g} s from {self.source} by their clocks, and shares no time with it."
            self.warnings.append(Doubt(reason + taken, _MOVE))
        return np.round(times + shift, 9) if overlaps or is_dated else times

    def compare(self, stamp: Stamp, shown: Array, times: Array, name: str, has_offset: bool, is_chosen: bool) -> None:
        """Of a file whose rows are `shown` so long after a `stamp`, but are used at other `times`.

        `is_chosen` says that the case asks for those times.
        """
        both = np.isfinite(shown) & np.isfinite(times)
        shown, times = shown[both], times[both]
        if not shown.size or _is_stopwatch(stamp, shown):
            return
        # A coarse clock is most exact where it has just ticked.
        tick = int(np.argmax(shown != shown[0]))
        own = replace(stamp, seconds=stamp.seconds + float(shown[tick] - times[tick]))
        if self.zero is None:
            self.zero, self.source, self.duration, self._is_inferred = own, name, float(times.max()), True
        elif (
            self.source != name and not has_offset and abs(shift := seconds_between(self.zero, own)) > _COARSEST_STAMPS
        ):
            reason = (
                f"By their clocks, 0 s in {name} is {shift:+.6g} s from 0 s in {self.source}, but both are taken as "
                "the same moment."
            )
            remedy = "Name a column as time: the clock times to go by them, or the seconds if they began together."
            self.warnings.append(f"{reason} {remedy}" if is_chosen else Doubt(reason, remedy))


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
    numbers = names.counter if names.numbers is None else names.numbers
    # 103059 and 103100 are successive as clock times.
    is_even_clock = names.seconds is not None and np.ptp(np.diff(names.seconds)) == 0
    if numbers is None or (is_even_clock and np.ptp(np.diff(numbers)) > 0):
        if names.seconds is None or np.abs(names.seconds - even / rate).max() <= _COARSEST_STAMPS:
            return even, []
        reason = f"The names span {names.seconds[-1]:.6g} s, and do not fit {count} files at this frame_rate."
        return even, [Doubt(reason, "Files may be missing. Remove frame_rate to use the times in the names.")]
    steps = np.diff(numbers)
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
