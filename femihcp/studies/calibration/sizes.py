"""The size of a gauge that makes the expected error least."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from femihcp.problem.arrays import Array
from femihcp.problem.errors import Fault, suggest
from femihcp.problem.paths import walk
from femihcp.problem.problem import Problem
from femihcp.problem.quantities import number
from femihcp.problem.sensor_studies import Calibration, Sweep
from femihcp.problem.validation import problem_faults
from femihcp.results.tables import table
from femihcp.studies.calibration.bench import Bench, resized
from femihcp.studies.calibration.budget import Heating, budget_of
from femihcp.studies.parallel import each

_MOST_POINTS = 200


def _lengths(problem: Problem) -> dict[str, float]:
    found = {path: number(part) for path, kind, part in walk(problem) if kind.unit == "m" and kind.extents}
    return {path: value for path, value in found.items() if math.isfinite(value)}


def on_bench_path(path: str, sensor: int) -> str:
    """The bench keeps one sensor, which is its first whatever its number in the case."""
    own = f"sensors.{sensor}."
    return "sensors.0." + path.removeprefix(own) if path.startswith(own) else path.replace("sensors.", "unused.", 1)


def sweep_faults(bench: Bench, sweep: Sweep, sensor: int) -> Iterator[Fault]:
    path, lengths = on_bench_path(sweep.path, sensor), _lengths(bench.ideal)
    if path not in lengths:
        valid = [name.replace("sensors.0.", f"sensors.{sensor}.") for name in lengths]
        yield Fault("is not a length of this gauge", suggest(sweep.path, valid), "path", sweep.path)
    elif sweep.min >= sweep.max:
        yield Fault("must be below max", "Widen the bounds.", "min", sweep.min)
    elif not 3 <= sweep.points <= _MOST_POINTS:
        yield Fault(f"must lie between 3 and {_MOST_POINTS}", "Five is usually enough.", "points", sweep.points)
    else:
        for key, value in (("min", sweep.min), ("max", sweep.max)):
            for fault in problem_faults(resized(bench.ideal, path, value)):
                yield Fault(f"makes no gauge ({fault.key}: {fault.rule})", "Narrow the bounds.", key, value)


def optimum(
    bench: Bench, settings: Calibration, heating: Heating, answer: str, sweep: Sweep, sensor: int
) -> tuple[dict[str, Any], xr.Dataset]:
    """An even scan, and then trials at the lowest point of a parabola through the best three.

    A finer search would only follow the small jumps of the error from one mesh to the next.
    """
    path = on_bench_path(sweep.path, sensor)
    errors_at, present = partial(_errors, bench, settings, heating, answer, path), _lengths(bench.ideal)[path]
    scan = (np.geomspace if sweep.min else np.linspace)(sweep.min, sweep.max, sweep.points).tolist()
    found = dict(zip(scan, each(errors_at, scan, f"sweep of {sweep.path}"), strict=True))
    for _ in range(2):
        values = np.array(sorted(found))
        if (following := _vertex(values, np.array([math.hypot(*found[value]) for value in values]))) is None:
            break
        found[following] = errors_at(following)
    noise, inputs = np.array([found[value] for value in sorted(found)]).T
    values, total = np.array(sorted(found)), np.hypot(noise, inputs)
    best = int(total.argmin())
    facts = {"answer": answer, "present": present, "best": values[best], "best_error": total[best]}
    facts["at_bound"] = best in (0, len(values) - 1)
    variables = {"total": total, "noise": noise, "inputs": inputs}
    return facts, table({"size": (values, "m")}, {name: ("size", part, "1") for name, part in variables.items()})


def _errors(
    bench: Bench, settings: Calibration, heating: Heating, answer: str, path: str, value: float
) -> tuple[float, float]:
    """The relative error from noise, and that from all the inputs together."""
    budget = budget_of(bench, resized(bench.ideal, path, value), settings, heating)
    index = budget.answers.index(answer)
    return float(budget.noise[index]), float(np.linalg.norm(budget.biases[:, index]))


def _vertex(values: Array, errors: Array) -> float | None:
    """None where the lowest error is at a bound, or the parabola adds nothing to it."""
    best = int(errors.argmin())
    if best in (0, len(values) - 1):
        return None
    near, logarithmic = slice(best - 1, best + 2), values[0] > 0
    offsets = np.log(values[near] / values[best]) if logarithmic else values[near] / values[best] - 1
    curvature, slope, _ = np.polyfit(offsets, errors[near], 2)
    if curvature <= 0 or abs(shift := -slope / (2 * curvature)) < 0.02:
        return None
    return float(values[best] * (math.exp(shift) if logarithmic else 1 + shift))
