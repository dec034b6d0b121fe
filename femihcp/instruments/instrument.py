"""From the body's temperature to the record of one sensor or map: clock, lag, blur, radiometry, scale and offset."""

import math
from dataclasses import replace

import numpy as np

from femihcp.conduction.stepping import merge_times
from femihcp.instruments.observations import Observation, with_baseline
from femihcp.instruments.radiometer import reread
from femihcp.instruments.response import Blur, lag
from femihcp.problem.arrays import Array
from femihcp.problem.measurements import (
    Map,
    Sensor,
    blur_of,
    clock_doubt_of,
    time_constant_of,
    time_offset_of,
)
from femihcp.problem.problem import Problem, measurements_of, start_doubt_of
from femihcp.problem.quantities import Uncertain
from femihcp.problem.spill import movie_array
from femihcp.problem.verdict import Doubt

#: A lag takes the temperature as linear between times. With at least this many in a record, and each of the record's
#: own steps at least halved, that errs by under 1e-4 of the rise.
_LAG_TIMES = 800
#: More times near the start, in units of that step, where a surface's temperature rises as √t.
_OPENING = np.geomspace(1e-3, 30.0, 50)


class Instrument:
    """The model of an observation's readings, if its sensor or map is truly `actual`.

    The observation's clock and kelvin are those of `assumed`, which differs only in the values of unknowns.
    `times` are those at which `readings` needs the body's temperature. The heating truly begins at `start`, by default
    the observation's. If the baseline `is_computed`, the `times` open at the start, and the body's temperature then
    takes the place of the observation's initial one.
    """

    def __init__(
        self,
        observation: Observation,
        assumed: Sensor | Map,
        actual: Sensor | Map,
        start: float | None = None,
        is_computed: bool = False,
    ) -> None:
        start = observation.start if start is None else start
        self.observation = observation
        self.assumed = assumed
        self.actual = actual
        self._clock = observation.record_times + (time_offset_of(actual) - time_offset_of(assumed))
        self._first = int(np.searchsorted(self._clock, start))
        heated = self._clock[self._first :]
        if not len(heated) or heated[-1] == start:
            self.times = np.array([start, observation.times[-1]])
        else:
            self.times = _refined(start, heated) if time_constant_of(actual) else heated
        self._is_computed = is_computed and bool(self._first)
        if self._is_computed:
            self.times = merge_times(self.times, np.array([start]))

    def readings(self, temperatures: Array) -> Array:
        """Since the observation's start, from the body's temperatures (`times`, points)."""
        if self._first != self.observation.first:
            return self.record(temperatures)[self.observation.first :]
        return self._converted(self._sensed(temperatures))

    def record(self, temperatures: Array) -> Array:
        """With the baseline too. Where the clock is an unknown, heat may have reached its last rows."""
        item = self.observation
        if self._first == item.first and not (blur_of(self.actual) or self._is_computed):
            return self._converted(with_baseline(item, self._sensed(temperatures)))
        rest = Blur(item.layout, blur_of(self.actual)).apply(temperatures[0] if self._is_computed else item.initial)
        return self._converted(np.vstack([np.tile(rest, (self._first, 1)), self._sensed(temperatures)]))

    def _sensed(self, temperatures: Array) -> Array:
        heated = self._clock[self._first :]
        if not np.array_equal(heated, self.times):
            lagging = lag(self.times, temperatures, time_constant_of(self.actual))
            temperatures = lagging[np.searchsorted((self.times[1:] + self.times[:-1]) / 2, heated)]
        return Blur(self.observation.layout, blur_of(self.actual)).apply(temperatures)

    def _converted(self, kelvin: Array) -> Array:
        item = self.observation
        found = reread(kelvin, item.layout, self.actual, self.assumed)
        if found is kelvin or not (item.noise.tared or getattr(item.source, "before", None) is not None):
            return found
        offsets = reread(item.initial, item.layout, self.actual, self.assumed) - item.initial
        return item.radiometer.without_offsets(found, item.initial, offsets) if item.radiometer else found - offsets


def with_clock_doubt(item: Observation, problem: Problem) -> Observation:
    """If the clock may be late, the last rows before the start may hold heat, which would pass as an offset or a drift.

    They are the best evidence of an unknown clock, and stay. With a clock that only has an sd they are left out, but
    for the record's first row, which a tare needs. A start that may be early counts as such a clock.
    """
    up_to_start = item.quiet
    source = measurements_of(problem)[item.path]
    item = replace(item, clock_doubt=clock_doubt_of(source) + start_doubt_of(problem))
    doubted = slice(max(item.quiet, 1), up_to_start)
    clocks = {"time_offset": source.time_offset, "start": problem.start}
    key = next((key for key, clock in clocks.items() if isinstance(clock, Uncertain)), None)
    if key is None or math.isinf(item.clock_doubt) or not np.isfinite(item.record[doubted]).any():
        return item
    record = movie_array(item.record.shape)
    record[:] = item.record
    record[doubted] = np.nan
    note = f"the last {item.clock_doubt:.2g} s of its baseline are left out, as {key} has an sd."
    return replace(item, record=record, notes=(*item.notes, note))


def lag_doubts(source: Sensor | Map, duration: float) -> list[Doubt]:
    """A sensor slower than the whole test reads little but its own lag, so a wrong unit scales the answer."""
    if (time_constant := time_constant_of(source)) <= duration:
        return []
    reason = f"its time_constant of {time_constant:.3g} s is longer than the test, which lasts {duration:.3g} s."
    return [Doubt(reason, "Check its unit: a bare number is in seconds.")]


def _refined(start: float, times: Array) -> Array:
    """The start and the times, with more between. They do not depend on the lag, so readings are smooth in it."""
    ends = merge_times(times, np.array([start]))
    pieces = max(2, math.ceil(_LAG_TIMES / (len(ends) - 1)))
    between = ends[:-1, None] + np.diff(ends)[:, None] * np.arange(1, pieces) / pieces
    opening = start + (ends[-1] - start) / (pieces * (len(ends) - 1)) * _OPENING
    return merge_times(np.union1d(ends, between), opening)
