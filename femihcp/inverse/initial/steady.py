"""A body that is steady at the start: first values that give it a state, and what is read of that state."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from femihcp.conduction.discretisation import Discretisation
from femihcp.conduction.loads import Loads
from femihcp.instruments.observations import Observation
from femihcp.problem.arrays import Array
from femihcp.problem.measurements import is_snapshot, temperatures_of
from femihcp.problem.paths import substitute, unknowns
from femihcp.problem.problem import Problem, measurements_of, start_of
from femihcp.problem.quantities import Unknown, first_value, modulated
from femihcp.problem.steady import sink_temperatures

#: W/m²/K: a first h where the balance of heat gives none. At zero the body might have no steady state.
_USUAL_H = 100.0


def first_temperature(problem: Problem) -> float | None:
    """About what the sensors and maps read first; None if they are all virtual."""
    found = []
    for item in measurements_of(problem).values():
        if item.readings is not None:
            rows = item.readings[None] if is_snapshot(item) else item.readings
            first = next((row for row in rows if np.isfinite(row).any()), None)
            found += [] if first is None else [temperatures_of(item, np.array([np.nanmedian(first)]))[0]]
    return float(np.median(found)) if found else None


def balancing_values(problem: Problem, nominal: Problem, build: Callable[[], Discretisation]) -> dict[str, float]:
    """First values for the loads that have no guess. With them a body at its first readings neither gains nor loses.

    `nominal` is the problem with its plain stand-ins.
    """
    sought = {
        path: unknown
        for path, unknown in unknowns(problem).items()
        if path.startswith("boundaries.") and path.endswith((".h", ".flux")) and unknown.guess is None
    }
    values = {path: _within(unknown, _USUAL_H) for path, unknown in sought.items() if path.endswith(".h")}
    temperature = first_temperature(problem)
    if not sought or temperature is None or any(law.temperature is not None for law in problem.boundaries.values()):
        return values
    space = build()

    def gained(tried: Mapping[str, float]) -> float:
        changes = {path: modulated(value, sought[path].time_factor) for path, value in tried.items()}
        loads = Loads(space, substitute(nominal, changes).boundaries)
        return float(loads.total(np.full(space.size, temperature), start_of(problem)).sum())

    for path in sorted(sought, key=lambda path: path.endswith(".h"))[:1]:
        without, with_usual = (gained({**values, path: value}) for value in (0.0, _USUAL_H))
        value = _USUAL_H * without / (without - with_usual) if without != with_usual else math.nan
        if value > 0 or (value < 0 and path.endswith(".flux")):
            values[path] = _within(sought[path], value)
    return values


def _within(unknown: Unknown, value: float) -> float:
    return first_value(replace(unknown, estimate="map"), value)


def as_first_read(item: Observation, problem: Problem) -> Array:
    """Where rises are counted from (points,) while the state at the start is sought: the mean of the baseline.

    A snapshot has none, and takes the coldest sink.
    """
    level = np.full(len(item.initial), min(sink_temperatures(problem)))
    if item.source.readings is None or problem.steady or is_snapshot(item.source):
        return level
    first = item.baseline_offsets() + item.at_rest
    return np.where(np.isfinite(first), first, np.nanmean(first)) if np.isfinite(first).any() else level


def distance_from_sinks(problem: Problem, observations: list[Observation]) -> float:
    """The largest, in kelvin. The model's error in a steady state is a share of it."""
    sinks = sink_temperatures(problem)
    firsts = np.concatenate([[], *(item.values[0] for item in observations)])
    return float(np.fmax.reduce(np.maximum(firsts - min(sinks), max(sinks) - firsts), initial=0.0))
