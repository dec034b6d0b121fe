"""An estimate's problem again, with its uncertain inputs moved or with fresh noise on its readings.

A repeat keeps the estimate's mesh sizes, screening, noise and tuning, so that only the change itself shows.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from femihcp.geometry.sizing import Sizing
from femihcp.instruments.layout import Layout
from femihcp.instruments.noise import NoiseModel
from femihcp.instruments.observations import Observation
from femihcp.instruments.radiometer import reread
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.initial.field import MeasuredField
from femihcp.inverse.solution import FoundConstant, Reuse
from femihcp.problem.arrays import Array
from femihcp.problem.formula import Variables
from femihcp.problem.measurements import Map, Sensor, is_snapshot, times_of
from femihcp.problem.paths import substitute, unknowns, walk
from femihcp.problem.problem import Problem, Source, measurements_of, start_of, with_fixed_start, with_measurements
from femihcp.problem.quantities import (
    Modulated,
    Polynomial,
    Quantity,
    Series,
    Table,
    Uncertain,
    Unknown,
    modulated,
    variables_of,
)
from femihcp.problem.radiometry import EmissivityTable
from femihcp.problem.shape_rules import dimension_faults
from femihcp.problem.spill import frame_batches, movie_array
from femihcp.studies.virtual import with_record

#: How far each input is moved, in its standard deviations, by its path.
Deviations = Mapping[str, float]
_INITIAL = "body.initial_temperature"
#: With a number, the name of one independent part of a measured field's error.
_PART = f"{_INITIAL}.part."


def uncertain_inputs(problem: Problem) -> dict[str, Any]:
    """Those under [output] cannot move the estimate, and enter only the bands of the numbers that they scale."""
    inputs = ((path, quantity) for path, _, quantity in walk(problem) if not path.startswith("output."))
    found = {path: quantity for path, quantity in inputs if getattr(quantity, "sd", 0)}
    if isinstance(initial := problem.body.initial_temperature, MeasuredField):
        found |= {f"{_PART}{index}": error for index, error in enumerate(initial.errors)}
    return found


def whole_effects(effects: Iterable[tuple[str, dict[str, Array]]]) -> Iterator[tuple[str, dict[str, Array]]]:
    """The independent parts of one input's error, added in quadrature."""
    for path, parts in groupby(effects, key=lambda pair: _INITIAL if pair[0].startswith(_PART) else pair[0]):
        total: dict[str, Array] = {}
        for _, part in parts:
            total = {name: np.hypot(total[name], part[name]) for name in total} if total else part
        yield path, total


def shifted(quantity: Any, deviations: float) -> Any:
    """A quantity that has an sd, moved by so many of them."""
    if isinstance(quantity, Modulated):
        return replace(quantity, quantity=shifted(quantity.quantity, deviations))
    if isinstance(quantity, Uncertain):
        return quantity.value + deviations * quantity.sd
    factor = 1 + deviations * quantity.sd
    if isinstance(quantity, Table | EmissivityTable):
        return replace(quantity, values=factor * quantity.values, sd=0.0)
    return Polynomial(tuple(factor * coefficient for coefficient in quantity.coefficients), quantity.origin)


@dataclass(frozen=True)
class Repeat:
    """All that another process needs to set an estimate up again.

    `seen_levels` holds, by an observation's path and then by an input's, how far one sd of that input would move the
    readings (points,) from the initial temperature, less the share of it that the baseline leaves open.
    The constants that were `found` beside the fields are inputs too, and move with each input that they follow.
    """

    problem: Problem
    sizing: Sizing
    layouts: Mapping[str, Layout]
    reuse: Reuse
    seen_levels: Mapping[str, Mapping[str, Array]]
    found: Mapping[str, FoundConstant]

    @classmethod
    def of(cls, experiment: Experiment, reuse: Reuse) -> "Repeat":
        """`reuse.noise` need hold only the noise that the fit knows better than the readings alone."""
        problem = with_fixed_start(replace(experiment.problem, source=Source()))
        sources = measurements_of(problem)
        noises: dict[str, NoiseModel] = {}
        levels: dict[str, dict[str, Array]] = {}
        for item in experiment.observations:
            sources[item.path] = replace(with_record(sources[item.path], item, item.record, problem), screen=False)
            if isinstance(source := sources[item.path], Map) and source.before is not None:
                # Its pattern is already off the readings.
                sources[item.path] = replace(
                    source, before=with_record(source, item, item.at_rest[None], problem).readings
                )
            noises[item.path] = replace(reuse.noise.get(item.path, item.noise), tared=item.noise.tared)
            if experiment.level_is_known(item.path):
                levels[item.path] = _seen_levels(item, sources[item.path], problem.body.initial_temperature)
        problem = with_measurements(problem, sources.values())
        reuse = replace(reuse, noise=noises, band=False)
        return cls(problem, experiment.sizing, experiment.layouts, reuse, levels, dict(experiment.found))

    @cached_property
    def inputs(self) -> dict[str, Any]:
        stated = {} if self.problem.uncertainty.method == "none" else uncertain_inputs(self.problem)
        factors = {path: part.time_factor for path, _, part in walk(self.problem) if isinstance(part, Modulated)}
        found = self.found.items()
        return stated | {path: modulated(Uncertain(one.value, one.sd), factors.get(path)) for path, one in found}

    def _followed(self, deviations: Deviations) -> Deviations:
        """With the whole move of each constant that was found."""
        moves = {
            path: sum(one.follows.get(name, 0.0) * step for name, step in deviations.items()) / one.sd
            for path, one in self.found.items()
        }
        return {path: step for path, step in {**deviations, **moves}.items() if step or path not in moves}

    @cached_property
    def _fitted(self) -> list[Observation]:
        return self._bound(self.problem).fitted

    @cached_property
    def _resampled_clocks(self) -> set[str]:
        """A field's values and tuning belong to the record's times. So its readings move, and its times stay."""
        if all(unknown.estimate == "constant" for unknown in unknowns(self.problem).values()):
            return set()
        records = (path for path, item in measurements_of(self.problem).items() if not is_snapshot(item))
        clocks = {f"{path}.time_offset" for path in records}
        return (clocks | (set() if any(map(is_snapshot, self.problem.maps)) else {"start"})) & self.inputs.keys()

    def admits(self, deviations: Deviations) -> bool:
        """Whether the inputs are still possible."""
        deviations = self._followed(deviations)
        changed = self._substituted(self.problem, deviations)
        moved = {*deviations, *(path.rpartition(".")[0] for path in deviations)}
        if any(any(kind.faults(quantity)) for path, kind, quantity in walk(changed) if path in moved):
            return False
        if any(times_of(item)[-1] <= start_of(changed) for item in measurements_of(changed).values()):
            return False
        constants = {path: value for path, value in (self.reuse.start or {}).items() if not callable(value)}
        return not any(dimension_faults(substitute(changed, constants).body))

    def experiment(self, deviations: Deviations, random: np.random.Generator | None = None) -> Experiment:
        """With these inputs moved; given a generator, with one more draw of noise on the fitted readings too."""
        deviations = self._followed(deviations)
        sources = measurements_of(self.problem)
        for item in self._fitted:
            record = self._changed_record(item, deviations, random)
            if record is not item.record:
                sources[item.path] = with_record(sources[item.path], item, record, self.problem)
        rest = {path: step for path, step in deviations.items() if path not in self._resampled_clocks}
        problem = self._substituted(with_measurements(self.problem, sources.values()), rest)
        if later := self._later_start(deviations):
            changes = ((path, part, _advanced(part, later)) for path, _, part in walk(problem))
            problem = substitute(problem, {path: new for path, old, new in changes if new is not old})
        return self._bound(problem)

    def delay(self, path: str, deviations: Deviations) -> float:
        """By how much the readings of a sensor or map are moved along its clock."""
        delay = -self._later_start(deviations)
        if (clock := f"{path}.time_offset") in self._resampled_clocks & deviations.keys():
            delay += deviations[clock] * self.inputs[clock].sd
        return delay

    def _later_start(self, deviations: Deviations) -> float:
        """Where the start must stay, all that has a clock is made earlier instead, by so much."""
        return (
            deviations["start"] * self.inputs["start"].sd
            if "start" in self._resampled_clocks & deviations.keys()
            else 0.0
        )

    def _bound(self, problem: Problem) -> Experiment:
        return Experiment(problem, self.sizing, self.layouts, self.reuse)

    def _substituted(self, problem: Problem, deviations: Deviations) -> Problem:
        changes = {
            path: shifted(self.inputs[path], step) for path, step in deviations.items() if not path.startswith(_PART)
        }
        if parts := [step * self.inputs[path] for path, step in deviations.items() if path.startswith(_PART)]:
            initial = problem.body.initial_temperature
            assert isinstance(initial, MeasuredField)
            changes[_INITIAL] = initial.moved(np.sum(parts, axis=0))
        return substitute(problem, changes)

    def _changed_record(self, item: Observation, deviations: Deviations, random: np.random.Generator | None) -> Array:
        record = item.record
        levels = self.seen_levels.get(item.path, {})
        if seen := [step * levels[path] for path, step in deviations.items() if path in levels]:
            record = item.less(np.sum(seen, axis=0)).record
        # The noise is added after the readings are interpolated, which would smooth it.
        if delay := self.delay(item.path, deviations):
            record = delayed(item, record, delay)
        if random is None:
            return record
        return np.add(record, item.noise_sample(random), out=movie_array(record.shape), casting="same_kind")


def _level_shifts(item: Observation, source: Sensor | Map, initial: Quantity | None) -> dict[str, Array]:
    """By an input's path, how far one sd of it moves the baseline (points,) above the initial temperature."""
    shifts = {}
    if isinstance(initial, Uncertain) and initial.sd:
        shifts[_INITIAL] = np.full(len(item.initial), -initial.sd)
    for key, _, quantity in walk(source):
        if key.partition(".")[0] in ("scale", "offset", "radiometry") and getattr(quantity, "sd", None):
            read = reread(item.initial, item.layout, source, substitute(source, {key: shifted(quantity, 1.0)}))
            # At grazing angles, where no reading is used, a moved background may leave no temperature.
            shifts[f"{item.path}.{key}"] = np.where(item.valid.any(axis=0), np.nan_to_num(read - item.initial), 0.0)
    return shifts


def _seen_levels(item: Observation, source: Sensor | Map, initial: Quantity | None) -> dict[str, Array]:
    """The baseline measures what an instrument reads at the start, whatever the inputs' sds say of it.

    If they give that level the variance σ², and the baseline is off by m with a standard error s, the level's mean
    square error is  σ² s²/(σ² + s²) + (m σ²/(σ² + s²))².  A tare takes the level off altogether, so needs no share.
    """
    shifts = _level_shifts(item, source, initial)
    if not (shifts and item.quiet and item.fit and (item.noise.absolute or source.noise)) or item.noise.tared:
        return {}
    offsets = item.baseline_offsets()
    if not np.isfinite(offsets).any():
        return {}
    error = item.noise.sd_of_mean(item.record_times[: item.quiet])
    stated = math.sqrt(sum(np.mean(shift**2) for shift in shifts.values()))
    total = stated**2 + error**2
    left_open = math.sqrt(error**2 / total + (np.nanmedian(offsets) * stated / total) ** 2) if total else 1.0
    return {path: max(1 - left_open, 0.0) * shift for path, shift in shifts.items()}


def delayed(item: Observation, record: Array, delay: float) -> Array:
    """The record at its own times, had each reading been taken `delay` later.

    Beyond its end it is mirrored through the last reading, which carries its slope on.
    """
    rows = np.flatnonzero(np.isfinite(np.fmax.reduce(record, axis=1)))
    times = item.record_times[rows]
    found = movie_array(record.shape)
    for batch in frame_batches(record.shape):
        wanted = item.record_times[batch] - delay
        place = np.interp(np.minimum(wanted, 2 * times[-1] - wanted), times, np.arange(len(rows)))
        before = np.minimum(place.astype(int), len(rows) - 2)
        share = (place - before)[:, None]
        values = (1 - share) * record[rows[before]] + share * record[rows[before + 1]]
        values[wanted > times[-1]] = 2 * record[rows[-1]] - values[wanted > times[-1]]
        found[batch] = np.where(np.isfinite(record[batch]), values, np.nan)
    return found


@dataclass(frozen=True)
class _Advanced:
    """A function whose course in time comes earlier `by` so much."""

    function: Any
    by: float

    @property
    def variables(self) -> frozenset[str]:
        return variables_of(self.function)

    def __call__(self, variables: Variables) -> Any:
        return self.function({**variables, "t": variables["t"] + self.by})


def _advanced(quantity: Any, by: float) -> Any:
    """The quantity itself, if nothing in it varies in time."""
    if isinstance(quantity, Unknown):
        timed = variables_of(quantity.time_factor)
        return replace(quantity, time_factor=_advanced(quantity.time_factor, by)) if timed else quantity
    if "t" not in variables_of(quantity):
        return quantity
    if isinstance(quantity, Modulated):
        return Modulated(_advanced(quantity.quantity, by), _advanced(quantity.time_factor, by))
    return Series(quantity.times - by, quantity.values) if isinstance(quantity, Series) else _Advanced(quantity, by)
