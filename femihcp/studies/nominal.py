"""What design and calibration must settle first: the values, the heated face and the noise to work with."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from femihcp.instruments.characterisation import WIDE_OFFSET
from femihcp.instruments.noise import NoiseModel
from femihcp.instruments.observations import Observation
from femihcp.inverse.experiment import Experiment
from femihcp.problem.arrays import Array
from femihcp.problem.boundaries import terms
from femihcp.problem.errors import Fault, raise_if_any, refuse, suggest
from femihcp.problem.frames import boundary_names
from femihcp.problem.limits import MOST_SAMPLES
from femihcp.problem.paths import unknowns
from femihcp.problem.problem import Problem
from femihcp.problem.quantities import Quantity, Uncertain, Unknown

#: In kelvin: about the noise of a thermocouple on an ordinary logger.
_ASSUMED = 0.1


def with_known_start(problem: Problem) -> Problem:
    """With an initial temperature that was to be measured, since the records that are simulated cannot measure it."""
    if isinstance(problem.start, Uncertain | Unknown):
        remedy = "Give a plain time, and give the sd, or the unknown, to a sensor's time_offset."
        raise refuse("must be known exactly for a design or a calibration", remedy, key="start")
    return Experiment(problem).problem if problem.body.initial_temperature == "measured" else problem


def stated_values(problem: Problem, paths: list[str]) -> dict[str, Quantity]:
    """The true value of each of these unknowns, or else its guess."""
    found = unknowns(problem)
    values = {path: found[path].guess if found[path].true is None else found[path].true for path in paths}
    remedy = "Add true = ... or guess = ... beside estimate."
    raise_if_any(Fault("needs a value to study the test at", remedy, path) for path in paths if values[path] is None)
    return {path: value for path, value in values.items() if value is not None}


def heated_boundary(problem: Problem, chosen: str | None, key: str) -> str:
    """The boundary asked for; else the one with an unknown; else the body's usual one, or the first with a law."""
    names = boundary_names(problem.body)
    if chosen is not None:
        if chosen not in (valid := names or tuple(problem.boundaries)):
            raise refuse("is not a boundary of this case", suggest(chosen, valid), key=key, value=chosen)
        return chosen
    estimated = [name for name, law in problem.boundaries.items() if unknowns(law)]
    driven = [name for name, law in problem.boundaries.items() if terms(law)]
    usual = [name for name in (names or ())[:1] if name in (estimated or driven or [name])]
    if not (found := usual or estimated or driven):
        raise refuse("no boundary is heated", "Add [boundaries.NAME] with a flux or h.", key="boundaries")
    return found[0]


def noises_of(observations: Sequence[Observation]) -> tuple[dict[str, NoiseModel], list[str]]:
    """By path, the noise of every sensor and map: as its readings show it, as stated, or assumed with a warning."""
    noises, warnings = {}, []
    for item in observations:
        noise = item.noise
        if item.source.noise is None and not noise.absolute:
            noise = replace(noise, white=_ASSUMED)
            warnings.append(f"No noise is stated for {item.label}, so {_ASSUMED} K is assumed. Add noise.")
        if item.source.tare and not noise.tared:
            noise = replace(noise, offset=WIDE_OFFSET * noise.absolute, tared=True)
        # A shift of the offsets was an event in one record, and is no property of the instrument.
        noises[item.path] = replace(noise, jumps=())
    return noises, warnings


def after_baseline(item: Observation, noise: NoiseModel) -> NoiseModel:
    """The noise of the heated readings by themselves: the baseline leaves an unknown offset this uncertain."""
    if not (noise.tared or noise.offset):
        return noise
    left = noise.sd_of_mean(item.record_times[: max(item.quiet, 1)])
    return replace(noise, offset=left if noise.tared else min(left, noise.offset), tared=False)


def continued(elapsed: Array, duration: float, key: str) -> Array:
    """The times of a record since the start, cut at `duration` or carried on to it at the usual step."""
    step = float(np.median(np.diff(elapsed, prepend=0.0)))
    count = int(max(duration - elapsed[-1], 0) / step + 1e-6)
    if count > MOST_SAMPLES / 10:
        raise refuse(f"would take {count:.3g} readings at the sensor's rate", "Shorten it.", key=key, value=duration)
    return np.concatenate([elapsed[elapsed <= duration * (1 + 1e-9)], elapsed[-1] + step * np.arange(1, count + 1)])
