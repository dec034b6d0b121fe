"""Histories from the whole record at once:

    minimise  Σ ((T − Tn)/sd)²  +  weight ∫ (dⁿu/dtⁿ)² dt

by Gauss-Newton steps, with the weight that makes the readings most likely.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from femihcp.conduction.model import StateSpace
from femihcp.conduction.recursion import respond
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.histories.problem import HistoryProblem, Trajectory
from femihcp.inverse.solution import Solution
from femihcp.inverse.solvers.kalman import Smoothed, Smoother
from femihcp.problem import checkpoints
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError
from femihcp.problem.measurements import Noise
from femihcp.problem.methods import Tikhonov
from femihcp.problem.progress import task

#: Iteration ends when a step is this share of the standard deviation, rms.
_SMALL_STEP = 0.1
#: The weight is chosen again until it moves by less than this many decades, in at most so many iterations.
_SETTLED, _RETUNED = 0.1, 8
#: A history is peaked where its roughness is this many times the mean, which chance alone does not reach.
_PEAKED = 4.0
_BINNED_ABOVE, _LEAST_BINS = 3000, 500


@dataclass
class _Penalty:
    """`relief` divides the weights in each step. The `variances` of the readings set what the
    weights are measured by.
    """

    order: int
    weights: Any
    relief: Array
    variances: Array

    def roughness(self, inputs: Array, times: Array) -> Array:
        """The penalty in each step (steps, unknowns)."""
        steps = np.diff(times)[:, None]
        slopes = np.diff(inputs, axis=0) / steps
        bends = np.vstack([0 * slopes[:1], np.diff(slopes, axis=0) ** 2 * 2 / (steps[1:] + steps[:-1])])
        return (slopes**2 * steps if self.order == 1 else bends) * self.weights / self.relief[:, None]

    def smoother(self, record: HistoryProblem, system: StateSpace, unforced: Array) -> Smoother:
        return Smoother(system, record.times, self.order, record.readings - unforced, self.variances, self.relief)


def _opening(record: HistoryProblem, method: Tikhonov) -> tuple[Trajectory, _Penalty, bool]:
    """Where the iteration starts, and whether its relief is already settled."""
    experiment = record.experiment
    if experiment.earlier:
        return record.first(), experiment.earlier.tuning["penalty"], True
    weights = None if method.weight is None else np.full(len(record.paths), method.weight)
    penalty = _Penalty(method.order, weights, np.ones(len(record.times) - 1), record.variances(None))
    if not record.linearisation.is_linear and (kept := checkpoints.restore("history")):
        return record.under(kept["inputs"]), penalty, method.weight is not None
    if binned := _from_bins(experiment, method):
        penalty.weights = binned.tuning["penalty"].weights
        penalty.relief = np.interp(record.times[1:], binned.tuning["times"][1:], binned.tuning["penalty"].relief)
    opening = record.sketched(binned) if binned and not record.linearisation.is_linear else record.first()
    return opening, penalty, bool(binned or method.weight)


def tikhonov(experiment: Experiment, method: Tikhonov) -> Solution:
    record = HistoryProblem(experiment)
    (current, penalty, relieved), linear = _opening(record, method), record.linearisation.is_linear
    relative = not experiment.earlier and any(observation.noise.relative for observation in experiment.fitted)
    tuning, history, converged, warnings = not (experiment.earlier or method.weight), list[float](), False, list[str]()
    with task("history") as advance:
        while not converged and len(history) < method.max_iterations:
            if not (linear and history):
                system, unforced = record.linear_model(current)
            if tuning:
                before = penalty.weights
                warnings = _tune(record, system, unforced, penalty, relieved)
                tuning = len(history) < _RETUNED and (
                    before is None or np.abs(np.log10(penalty.weights / before)).max() > _SETTLED
                )
            found = penalty.smoother(record, system, unforced).smooth(
                penalty.weights, not (experiment.earlier and linear)
            )
            inputs = _within_bounds(record, system, unforced, penalty, found)
            step = np.sqrt(np.mean(((inputs - current.inputs) / found.sd.clip(1e-30)) ** 2))
            small = current.exact and step < _SMALL_STEP
            if linear:
                current = Trajectory(inputs, unforced + respond(system, inputs)[0], None)
            elif not small:
                current = _damped(record, current, inputs, penalty)
            history.append(record.residual(current.predicted))
            converged = bool(small) or (linear and not relative)
            if relative and len(history) <= _RETUNED:
                penalty.variances = record.variances(current.predicted)
            checkpoints.keep("history", inputs=current.inputs)
            advance()
    details = {"residual_history": history, "regularisation": _described(record, method, penalty.weights)}
    solution = Solution(
        record.series(current.inputs), record.series(found.sd), converged, len(history), details=details
    )
    solution.tuning, solution.warnings = {"penalty": penalty, "times": record.times}, warnings
    return solution


def _tune(record: HistoryProblem, system: StateSpace, unforced: Array, penalty: _Penalty, relieved: bool) -> list[str]:
    """Find the weights; then weaken them wherever the history is far rougher than on average.

    One weight for a lone pulse in a quiet record would lower the pulse, under a band that is too narrow there.
    """
    if not relieved:
        penalty.relief = np.ones_like(penalty.relief)
    smoother, steps = penalty.smoother(record, system, unforced), np.diff(record.times)
    penalty.weights, warnings = likeliest_weights(
        smoother.deviance, _limits(record, system, penalty.order), penalty.weights
    )
    if not relieved:
        roughness = penalty.roughness(smoother.smooth(penalty.weights, False).values, record.times).sum(axis=1)
        # At the likeliest weight the whole penalty is the number of parameters that the readings fix.
        width = max(1.5 * len(steps) / max(roughness.sum(), 3.0), 1.0)
        ratios = (
            gaussian_filter1d(roughness, width)
            / gaussian_filter1d(steps, width)
            * steps.sum()
            / max(roughness.sum(), 1e-300)
        )
        if ratios.max() > _PEAKED:
            penalty.relief = np.maximum(ratios, 1.0)
    return warnings


def _described(record: HistoryProblem, method: Tikhonov, weights: Array) -> dict[str, object]:
    rule = "marginal likelihood" if method.weight is None else "given"
    return {"order": method.order, "rule": rule, "weights": dict(zip(record.paths, weights.tolist(), strict=True))}


def _limits(record: HistoryProblem, system: StateSpace, order: int) -> Array:
    """(unknowns, 2) log10 weights: from a history free to jump by a hundred times its scale in a
    step, to a rigid one.
    """
    power, span = 2 * order - 1, record.times[-1] - record.times[0]
    step = float(np.median(np.diff(record.times)))
    return np.log10(np.array([step**power / 1e4, span**power * 1e10]) / record.scales(system)[:, None] ** 2)


def likeliest_weights(
    deviance: Callable[[Array], float], limits: Array, start: Array | None
) -> tuple[Array, list[str]]:
    """The weights, one unknown at a time, and warnings about any that found no minimum within its limits."""
    logarithms = limits.mean(axis=1) if start is None else np.log10(start).clip(*limits.T)
    for sweep in range(1 if len(limits) == 1 else 3):
        for index, (low, high) in enumerate(limits):

            @cache
            def along(value: float, index: int = index) -> float:
                return deviance(10 ** np.where(np.arange(len(limits)) == index, value, logarithms))

            if start is None and not sweep:
                logarithms[index] = min(np.linspace(low, high, math.ceil((high - low) / 2) + 1).tolist(), key=along)
            logarithms[index] = _downhill(along, float(logarithms[index]), low, high)
    loose = "The smoothing is at the weak end of its range: the noise is probably larger than was stated or measured."
    return 10**logarithms, [loose] if (logarithms < limits[:, 0] + 0.2).any() else []


def _downhill(function: Callable[[float], float], start: float, low: float, high: float) -> float:
    """Steps of half a decade to the lowest value, then the vertex of a parabola: three passes from a good start."""
    for direction in (0.5, -0.5):
        while low <= start + direction <= high and function(start + direction) < function(start) - 1e-3:
            start += direction
    if not low <= start - 0.5 < start + 0.5 <= high:
        return low if start - 0.5 < low else start
    left, middle, right = (function(start + shift) for shift in (-0.5, 0.0, 0.5))
    bend = left - 2 * middle + right
    return start + float(np.clip((left - right) / (4 * bend), -0.25, 0.25)) if 0 < bend < math.inf else start


def _from_bins(experiment: Experiment, method: Tikhonov) -> Solution | None:
    """The solution for a long record averaged in bins, which is a close start and costs a small part of it."""
    longest, sensors = max(len(item.times) for item in experiment.fitted), []
    if longest < _BINNED_ABOVE or experiment.earlier:
        return None
    for item in experiment.fitted:
        times, values = item.times[item.valid[:, 0]], item.values[item.valid]
        size = max(1, len(times) // max(_LEAST_BINS, len(times) // 30))
        times, values = (part[len(part) % size :].reshape(-1, size).mean(axis=1) for part in (times, values))
        noise = Noise(item.noise.absolute / math.sqrt(size), item.noise.relative / math.sqrt(size))
        sensors.append(replace(item.source, times=times, readings=values, noise=noise, screen=False))
    coarse = Experiment(replace(experiment.problem, sensors=tuple(sensors), start=experiment.start), experiment.sizing)  # type: ignore[arg-type]
    coarse.work = experiment.work
    with checkpoints.using(checkpoints.Store()):
        return tikhonov(coarse, method)


def _within_bounds(
    record: HistoryProblem, system: StateSpace, unforced: Array, penalty: _Penalty, free: Smoothed
) -> Array:
    """The minimiser under the unknowns' bounds: wherever one is passed, it becomes a very precise reading."""
    (low, high), values = record.bounds(), free.values
    held = np.zeros(values.shape, dtype=bool)
    for _ in range(60):
        if np.array_equal(held, passed := (values < low) | (values > high)):
            break
        held = passed
        readings = np.hstack([record.readings - unforced, np.where(held, values.clip(low, high), np.nan)])
        variances = np.hstack([penalty.variances, (0.02 * free.sd) ** 2])
        smoother = Smoother(system, record.times, penalty.order, readings, variances, penalty.relief)
        values = smoother.smooth(penalty.weights, with_sd=False).values
    return values.clip(low, high)


def _damped(record: HistoryProblem, current: Trajectory, wanted: Array, penalty: _Penalty) -> Trajectory:
    """The step, shortened until it does no harm. The derivative is approximate, so a slight rise is allowed."""

    def objective(trajectory: Trajectory) -> float:
        misfit = np.nansum((record.readings - trajectory.predicted) ** 2 / penalty.variances)
        return float(misfit + penalty.roughness(trajectory.inputs, record.times).sum())

    for share in (1, 0.5, 0.25, 0.1, 0.03):
        try:
            trial = record.under(current.inputs + share * (wanted - current.inputs))
        except ComputationError:
            if share == 0.03:
                raise
            continue
        if objective(trial) <= 1.05 * objective(current):
            break
    return trial
