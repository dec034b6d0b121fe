"""Applying a linear estimator of histories to a nonlinear model, linearised anew about each of its answers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femihcp.conduction.model import StateSpace
from femihcp.inverse.histories.problem import HistoryProblem, Trajectory
from femihcp.inverse.published.bands import within_bounds
from femihcp.inverse.solution import Solution
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError
from femihcp.problem.progress import task

#: Iteration ends when a step is this share of the standard deviation, rms.
_SMALL_STEP = 0.1


@dataclass(frozen=True, eq=False)
class Estimate:
    """Histories and their standard deviations, both (times, unknowns)."""

    values: Array
    sd: Array


#: From a linear system and the readings that it gives with no input.
LinearEstimator = Callable[[StateSpace, Array], Estimate]


def relinearised(record: HistoryProblem, current: Trajectory, estimator: LinearEstimator, limit: int) -> Solution:
    with task("history") as advance:
        for iteration in range(1, limit + 1):
            found = estimator(*record.linear_model(current))
            if not np.isfinite(found.values).all():
                raise ComputationError("the estimate grows without bound. Smooth it more, or use tikhonov.")
            advance()
            steps = (found.values - current.values) / np.maximum(found.sd, 1e-30)
            if record.linearisation.is_linear or np.sqrt(np.mean(steps**2)) < _SMALL_STEP:
                return solution_of(record, found, True, iteration)
            current = _towards(record, current, found.values)
    return solution_of(record, found, False, limit)


def _towards(record: HistoryProblem, current: Trajectory, wanted: Array) -> Trajectory:
    """The whole step, or as much of it as does not take the model far from the readings."""
    allowed = 2 * current.residual + 0.01 * record.experiment.largest_rise
    for share in (1, 0.5, 0.2):
        try:
            trial = record.under(current.values + share * (wanted - current.values))
        except ComputationError:
            continue
        if trial.residual <= allowed:
            return trial
    return record.under(current.values + 0.05 * (wanted - current.values))


def solution_of(record: HistoryProblem, found: Estimate, converged: bool, iterations: int) -> Solution:
    bounded = [
        within_bounds(path, unknown, column)
        for (path, unknown), column in zip(record.experiment.unknowns.items(), found.values.T, strict=True)
    ]
    values = record.series(np.column_stack([column for column, _ in bounded]))
    warnings = [warning for _, some in bounded for warning in some]
    return Solution(values, record.series(found.sd), converged, iterations, warnings=warnings)
