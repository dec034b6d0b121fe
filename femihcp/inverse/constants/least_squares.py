"""Any constants, by weighted nonlinear least squares."""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from femihcp.inverse.constants.problem import ConstantProblem, Constants, finish, rms
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.planning import plan
from femihcp.inverse.solution import Solution
from femihcp.problem import checkpoints
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError
from femihcp.problem.methods import LeastSquares
from femihcp.problem.progress import task
from femihcp.problem.quantities import number
from femihcp.problem.shape_rules import dimension_faults

#: Unknowns without a guess are first tried at these multiples of their typical value.
_SCAN = (0.001, 0.01, 0.1, 0.3, 1, 3, 10, 100, 1000)


def least_squares(experiment: Experiment, method: LeastSquares) -> Solution:
    fit = ConstantProblem(experiment)
    if experiment.earlier is not None:
        values = {path: number(value) for path, value in experiment.earlier.values.items()}
    elif kept := checkpoints.restore("constants"):
        values = dict(zip(fit.paths, kept["values"].tolist(), strict=True))
    else:
        values = _first_values(fit)
    history: list[float] = []
    for attempt in range(3):
        values, converged = _minimise(fit, values, method.max_iterations, history)
        # The mesh was sized for the guesses, and relative noise was weighed by the readings.
        sizing = experiment.sizing if experiment.earlier else plan(experiment.problem, experiment.known(values))
        sizing = replace(sizing, resolution=experiment.sizing.resolution)
        if attempt == 2 or (sizing == experiment.sizing and not fit.relative):
            break
        experiment.sizing = sizing
        fit.reweigh(values)
    return finish(fit, values, len(history), converged, history)


def _residuals(fit: ConstantProblem, values: Constants) -> Array:
    """Infinite where the values make no body, or no solution."""
    try:
        if not any(dimension_faults(fit.experiment.known(values).body)):
            return (fit.predict(values) - fit.measured) * fit.weights
    except ComputationError:
        pass
    return np.full(len(fit.measured), np.inf)


def _with_best_loads(fit: ConstantProblem, values: Constants, loads: list[str]) -> tuple[float, dict[str, float]]:
    """The misfit after one linear step in the unknowns that only drive the body, such as a flux."""
    values, residuals = dict(values), _residuals(fit, values)
    if loads and np.isfinite(residuals).all():
        steps = [fit.scale(path, values[path]) for path in loads]
        columns = [
            _residuals(fit, {**values, path: values[path] + step}) - residuals
            for path, step in zip(loads, steps, strict=True)
        ]
        if np.isfinite(columns).all():
            for path, step, share in zip(
                loads, steps, np.linalg.lstsq(np.column_stack(columns), -residuals)[0], strict=True
            ):
                values[path] = float(np.clip(values[path] + share * step, fit.ranges[path].low, fit.ranges[path].high))
            residuals = _residuals(fit, values)
    return rms(residuals), values


def _first_values(fit: ConstantProblem) -> dict[str, float]:
    """The guesses; for an unknown without one, the best of a scan over six decades."""
    experiment = fit.experiment
    free = [path for path, unknown in experiment.unknowns.items() if unknown.guess is None]
    loads = [
        path for path in free if not fit.ranges[path].kind.typical and fit.ranges[path].kind.unit not in ("m", "rad")
    ]
    best = _with_best_loads(fit, experiment.stand_ins, loads)
    scanned = [path for path in free if fit.ranges[path].kind.typical]
    with task("first guess", len(scanned) * len(_SCAN)) as advance:
        for path in scanned:
            bounds, start = fit.ranges[path], dict(best[1])
            for factor in _SCAN:
                if bounds.low < (value := factor * experiment.stand_ins[path]) < bounds.high and factor != 1:
                    best = min(best, _with_best_loads(fit, {**start, path: value}, loads), key=lambda pair: pair[0])
                advance()
    if not math.isfinite(best[0]):
        fit.predict(best[1])  # Fails again, this time with its reason.
    return best[1]


def _minimise(
    fit: ConstantProblem, start: Constants, limit: int, history: list[float]
) -> tuple[dict[str, float], bool]:
    """Quantities that must be positive are searched in their logarithm."""
    paths, ranges = fit.paths, [fit.ranges[path] for path in fit.paths]
    logarithmic = np.array([bounds.kind.low == 0 and not bounds.kind.closed for bounds in ranges])
    origin = np.array([start[path] for path in paths])
    scales = np.array([fit.scale(path, start[path]) for path in paths])

    def to_values(point: Array) -> dict[str, float]:
        found = np.where(logarithmic, origin * np.exp(np.clip(point - 1, -200, 200)), origin + scales * (point - 1))
        return dict(zip(paths, found.tolist(), strict=True))

    def to_point(values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return 1 + np.where(logarithmic, np.log(values / origin).clip(-25, 25), (values - origin) / scales)

    latest: dict[bytes, Array] = {}

    def residuals(point: Array) -> Array:
        latest.clear()
        return latest.setdefault(point.tobytes(), _residuals(fit, to_values(point)))

    def jacobian(point: Array) -> Array:
        values = to_values(point)
        history.append(rms(latest.get(point.tobytes(), np.zeros(1)) / fit.weights))
        checkpoints.keep("constants", values=list(values.values()))
        advance()
        return fit.jacobian(values) * fit.weights[:, None] * np.where(logarithmic, list(values.values()), scales)

    limits = [to_point(np.array([getattr(bounds, end) for bounds in ranges])) for end in ("low", "high")]
    with task("least squares") as advance:
        found = optimize.least_squares(
            residuals, np.ones(len(paths)), jacobian, limits, ftol=1e-9, xtol=1e-6, gtol=None, max_nfev=limit + 1
        )
    return to_values(found.x), bool(found.status > 0)
