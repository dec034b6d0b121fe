"""The error of a history from a method that has no model of its own errors.

Under the noise model and a smoothness prior whose weight maximises the evidence, the true history u has a Gaussian
posterior with the mean m and the standard deviation s. Any estimate û, however it was made, is fixed by the readings y.
So its expected squared error at each time is

    E[(û − u)² | y] = (û − m)² + s²

That holds the noise that the method lets through, the detail that it smooths away and its discretisation, and it grows
in gaps and at the record's end. Its root is the standard deviation that is reported.
"""

from dataclasses import dataclass

import numpy as np

from femihcp.conduction.model import StateSpace
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.histories.binning import binned
from femihcp.inverse.histories.linearised import LinearisedHistories, Tuned
from femihcp.inverse.histories.problem import HistoryProblem
from femihcp.inverse.published.weighting import record_variances, report_tuning, rounding_doubts
from femihcp.inverse.solution import Solution
from femihcp.inverse.unknowns.history import HistoryBlock
from femihcp.problem.arrays import Array
from femihcp.problem.methods import Tikhonov


@dataclass(frozen=True, eq=False)
class HistoryPosterior:
    """m and s, both (times, unknowns), and the smoothing that gives them."""

    mean: Array
    sd: Array
    tuned: Tuned
    is_precise: bool

    def rms_error(self, values: Array) -> Array:
        """Of an estimate (times, unknowns), at each time."""
        return np.hypot(values - self.mean, self.sd)

    def report(self, solution: Solution, experiment: Experiment) -> None:
        report_tuning(solution, experiment, self.tuned)
        solution.warnings += rounding_doubts(self.is_precise)


def history_posterior(
    problem: HistoryProblem, system: StateSpace, unforced: Array, tuned: Tuned | None = None, retune: bool = True
) -> HistoryPosterior:
    """For a linear model, under the default method's prior. An earlier `tuned` starts the search, or else is kept."""
    linear = _linearised(problem, system, unforced)
    if tuned is None or retune:
        tuned = linear.tuned(_binned_weights(problem) if tuned is None else tuned.smoothing.weights)
    posterior = linear.solver(tuned.misfit).posterior(tuned.smoothing)
    sd = linear.table(posterior.sd())
    return HistoryPosterior(linear.table(posterior.mean()), sd, tuned, posterior.is_precise)


def _binned_weights(problem: HistoryProblem) -> Array | None:
    """A close start for the search on a long linear record, which spares most of its passes."""
    coarse = binned(problem.experiment) if problem.linearisation.is_linear else None
    if coarse is None:
        return None
    short = HistoryProblem(coarse)
    return _linearised(short, *short.linear_model(short.first())).tuned(None).smoothing.weights


def _linearised(problem: HistoryProblem, system: StateSpace, unforced: Array) -> LinearisedHistories:
    blocks = [HistoryBlock(path, problem.times, Tikhonov().order) for path in problem.paths]
    return LinearisedHistories(problem, blocks, system, unforced, record_variances(problem))


def with_unread_share(sd: Array, values: Array, unread: Array) -> Array:
    """Where the share `unread` of a value comes from its neighbours, since the readings there do not depend on it.

    Smoothness seen elsewhere is then the only evidence, and it is not relied on. That share gets the vague prior whose
    standard deviation is the history's largest value.
    """
    return np.hypot(sd, unread * np.abs(values).max(axis=0))
