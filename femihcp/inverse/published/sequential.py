"""Beck's sequential function specification, with the number of future steps that gives the least expected error.

The sweep is in `beck`. Its expected squared error is that of `bands`, under the sensors' noise model. The window is the
one whose sum of it over the record is least, and its root is the band.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from femihcp.conduction.model import StateSpace
from femihcp.instruments.misfit import with_misfit
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.histories.problem import HistoryProblem
from femihcp.inverse.published.bands import HistoryPosterior, history_posterior, with_unread_share
from femihcp.inverse.published.beck import beck_sweep
from femihcp.inverse.published.relinearising import HistoryEstimate, relinearised
from femihcp.inverse.published.weighting import record_variances
from femihcp.inverse.solution import Solution, Tuning
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError, refuse
from femihcp.problem.history_methods import Sequential

#: The window is chosen anew in the first so many linearisations. Then it is kept, so that the iteration can settle.
_RETUNED = 4
#: Each window that is tried is this factor shorter than the last, which finds the least error to a few percent.
_SHORTER = 1.25
#: Once the squared error is this many times the least, noise has taken over and shorter windows are only worse.
_OVERTAKEN = 10
#: A sweep that strays by this many times the size of the history is unstable.
_UNSTABLE = 1e3
#: A change of this many times the history's size in one step costs as much as missing one reading by its noise.
_LARGEST_CHANGE = 30
#: h is held where the fluid and the wall differ by less than this many standard deviations of a reading, but never
#: where they differ by more than this share of the most that they do.
_CLEAR, _FAINT = 10, 0.05


@dataclass(frozen=True, eq=False)
class SequentialTuning(Tuning):
    """The window's readings. The `sd` (times, unknowns) sets the size of a small step."""

    future: int
    times: Array
    sd: Array


def sequential(experiment: Experiment, method: Sequential) -> Solution:
    problem = HistoryProblem(experiment)
    estimator = _BeckEstimator(problem, method)
    solution = relinearised(problem, problem.first(), estimator, method.max_iterations)
    solution.tuning = SequentialTuning(estimator.future, problem.times, estimator.sd)
    solution.details["regularisation"] = {
        "rule": "given" if method.future_steps else "least expected error",
        "future_steps": estimator.future,
        "future_time": estimator.future * float(np.median(np.diff(problem.times))),
    }
    if estimator.posterior is not None:
        estimator.posterior.report(solution, experiment)
    return solution


class _BeckEstimator:
    """The linear estimator for `relinearised`. `future` is 0 until a window has been chosen."""

    def __init__(self, problem: HistoryProblem, method: Sequential) -> None:
        self.problem = problem
        count = int(np.isfinite(problem.readings[1:]).any(axis=1).sum())
        if not count or (method.future_steps or 0) > count:
            rule = f"must be at most the {count} valid readings after the start"
            raise refuse(rule, "Lower it, or leave it out.", key="method.future_steps", value=method.future_steps)
        kept = problem.experiment.reuse.tuning_as(SequentialTuning)
        self.future = kept.future if kept else method.future_steps or 0
        self.posterior: HistoryPosterior | None = None
        self.sd: Array = np.zeros(0)
        if kept:
            self.sd = np.column_stack([np.interp(problem.times, kept.times, column) for column in kept.sd.T])
        self._with_band = kept is None or problem.experiment.reuse.band
        self._is_given = bool(self.future)
        # The last window is held constant, so a longer one would leave little of the record.
        self._longest = max(1, count // 3)
        self._calls = 0

    def __call__(self, system: StateSpace, unforced: Array) -> HistoryEstimate:
        problem = self.problem
        self._calls += 1
        retune = self._calls <= _RETUNED
        if self._with_band:
            tuned = self.posterior.tuned if self.posterior else None
            self.posterior = history_posterior(problem, system, unforced, tuned, retune)
        variances = self._variances()
        scales = problem.scales(system)
        damping = _damping(problem, system, math.sqrt(variances.min()))
        rises = np.nan_to_num(problem.readings - unforced)
        restraint = (_LARGEST_CHANGE * scales) ** -2.0
        sweep = partial(beck_sweep, system, problem.times, rises, 1 / variances, restraint, damping)
        if self.posterior is None:
            return HistoryEstimate(sweep(self.future), self.sd)
        unread = damping / (1 + damping)
        if retune and not self._is_given:
            # A new linearisation moves the best window only a little.
            longest = min(2 * self.future or self._longest, self._longest)
            self.future = _best_window(sweep, self.posterior, (1 - unread) / scales, longest)
        values = sweep(self.future)
        errors = self.posterior.rms_error(values)
        if (np.sqrt(np.mean((values - self.posterior.mean) ** 2, axis=0)) > _UNSTABLE * scales).any():
            raise ComputationError(f"the sweep is unstable with {self.future} future steps. Raise method.future_steps.")
        self.sd = with_unread_share(errors, values, unread)
        return HistoryEstimate(values, self.sd)

    def _variances(self) -> Array:
        """Of each reading (times, sensors), with its wander and the model's misfit; infinite where there is none."""
        problem = self.problem
        misfit = self.posterior.tuned.misfit if self.posterior else None
        slow = [sum(term.sd**2 for term in with_misfit(noise, misfit).wander) for noise in problem.noises]
        return np.where(np.isfinite(problem.readings), record_variances(problem) + slow, np.inf)


def _best_window(sweep: Callable[[int], Array], posterior: HistoryPosterior, weights: Array, longest: int) -> int:
    """From long windows to short. The `weights` (times, unknowns) make the unknowns' errors comparable."""
    futures = np.geomspace(1, longest, 2 + int(math.log(longest, _SHORTER))).round().astype(int)
    best = longest
    least = math.inf
    for future in np.unique(futures)[::-1].tolist():
        # The posterior's own variance is the same for every window, and is left out.
        error = float(np.sum((weights * (sweep(future) - posterior.mean)) ** 2))
        if error > _OVERTAKEN * least:
            break
        if error < least:
            best = future
            least = error
    return best


def _damping(problem: HistoryProblem, system: StateSpace, noise: float) -> Array:
    """Holds h where the wall is within the `noise` of the fluid temperature: the readings would drive it at random.

    It is (times, unknowns), and 1 where h has the least effect that counts. The fourth power makes the change from
    fitted to held a quick one, but smooth, so that the iteration settles.
    """
    damping = np.zeros((len(problem.times), len(problem.paths)))
    faint = min(_CLEAR * noise / problem.experiment.largest_rise, _FAINT)
    for column, path in enumerate(problem.paths):
        if path.endswith(".h"):
            drives = (system.before + system.after)[system.kinds, :, column]
            effect = np.linalg.norm(drives, axis=1) / np.diff(problem.times)
            by_step = (faint / np.maximum(effect / effect.max(), 1e-9)) ** 4
            damping[:, column] = np.append(by_step, by_step[-1])
    return damping
