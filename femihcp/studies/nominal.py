"""What design and calibration must settle first: the values, the heated face and the noise to work with."""

from dataclasses import replace

import numpy as np

from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.problem.arrays import Array
from femihcp.problem.boundaries import terms
from femihcp.problem.errors import Fault, raise_if_any, refuse, suggest
from femihcp.problem.frames import boundary_names
from femihcp.problem.limits import MOST_SAMPLES
from femihcp.problem.measurements import Noise
from femihcp.problem.paths import unknowns
from femihcp.problem.problem import Problem, measurements_of, with_measurements
from femihcp.problem.quantities import Quantity

_ASSUMED = Noise(0.1)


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
    estimated = [boundary_and_key(path)[0] for path in unknowns(problem) if path.startswith("boundaries.")]
    driven = [name for name, law in problem.boundaries.items() if terms(law)]
    usual = [name for name in (names or ())[:1] if name in (estimated or driven or [name])]
    if not (found := usual or estimated or driven):
        raise refuse("no boundary is heated", "Add [boundaries.NAME] with a flux or h.", key="boundaries")
    return found[0]


def with_noise(problem: Problem) -> tuple[Problem, list[str]]:
    """Every sensor and map with a noise: its own, that of its readings, or an assumed one with a warning."""
    filled, warnings = measurements_of(problem), []
    for item in Experiment(problem).observations:
        if item.source.noise is None:
            measured = Noise(item.noise.absolute) if item.source.readings is not None and item.noise.absolute else None
            filled[item.path] = replace(filled[item.path], noise=measured or _ASSUMED)
            if measured is None:
                warnings.append(f"No noise is stated for {item.label}, so {_ASSUMED.absolute} K is assumed. Add noise.")
    return with_measurements(problem, filled.values()), warnings


def continued(elapsed: Array, duration: float, key: str) -> Array:
    """The times of a record since the start, cut at `duration` or carried on to it at the usual step."""
    step = float(np.median(np.diff(elapsed, prepend=0.0)))
    count = int(max(duration - elapsed[-1], 0) / step + 1e-6)
    if count > MOST_SAMPLES / 10:
        raise refuse(f"would take {count:.3g} readings at the sensor's rate", "Shorten it.", key=key, value=duration)
    return np.concatenate([elapsed[elapsed <= duration * (1 + 1e-9)], elapsed[-1] + step * np.arange(1, count + 1)])
