"""Beck's sequential function specification, with the number of future steps that gives the least expected error.

The error has two parts. Noise is passed through the same sweep as the readings. Bias is what the sweep does to a
history that it is handed exactly, and the estimate itself stands in for that history.
"""

import math
from dataclasses import dataclass

import numpy as np

from femihcp.conduction.model import StateSpace
from femihcp.conduction.recursion import respond
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.histories.problem import HistoryProblem
from femihcp.inverse.published.bands import gap_allowance, local_mean
from femihcp.inverse.published.beck import BeckSweep
from femihcp.inverse.published.relinearising import Estimate, relinearised
from femihcp.inverse.solution import Solution
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError, refuse
from femihcp.problem.history_methods import Sequential

#: Sets of noise for choosing and for the band; long records take fewer, and average along time instead.
_CHOOSING, _BANDING, _MOST_NOISE = 8, 64, 2_000_000
#: The window is chosen anew in the first so many linearisations.
_RETUNED = 4
#: A window may leave a mean squared residual of this many times the least of any window, or the noise's.
_MISFIT = 3.0
#: A window is compared with so many shorter ones.
_COMPARED = 7
#: h can be found where the fluid and the wall differ by this many standard deviations of a reading.
_CLEAR = 10


def sequential(experiment: Experiment, method: Sequential) -> Solution:
    record = HistoryProblem(experiment)
    estimator = _Estimator(record, method)
    solution = relinearised(record, record.first(), estimator, method.max_iterations)
    future = estimator.future
    solution.tuning = {"future": future, "variances": estimator.variances, "sd": estimator.sd}
    solution.details["regularisation"] = {
        "rule": "given" if method.future_steps else "least expected error",
        "future_steps": future,
        "future_time": future * float(np.median(np.diff(record.times))),
    }
    return solution


@dataclass(frozen=True, eq=False)
class _Trial:
    """One window's answer (times, unknowns) with those to pure noise (times, unknowns, sets).

    `bias` is the square of what a second sweep changes, and `noise_in_bias` the same for pure noise. `misfit` is the
    mean squared residual over that of the noise. The last window starts at the time numbered `last`.
    """

    future: int
    values: Array
    noise: Array
    bias: Array
    noise_in_bias: Array
    misfit: float
    last: int

    def squared_error(self, shorter: list["_Trial"]) -> Array:
        """For each unknown. A feature that the window has wiped out escapes the second sweep, but not shorter ones."""
        # The estimate is smoother than the truth, so a second sweep shows only about half of the squared bias.
        biases = [2 * np.mean(self.bias - self.noise_in_bias, axis=0), np.zeros(self.values.shape[1])]
        for other in shorter:
            margin = 1 + 8 * math.sqrt(other.future / len(self.values))
            noise = np.mean((self.noise - other.noise) ** 2, axis=(0, 2))
            biases.append(np.mean((self.values - other.values) ** 2, axis=0) - margin * noise)
        return np.mean(self.noise**2, axis=(0, 2)) + np.max(biases, axis=0)


class _Estimator:
    def __init__(self, record: HistoryProblem, method: Sequential) -> None:
        self.record, earlier = record, record.experiment.earlier
        self.valid = np.isfinite(record.readings)
        self.read = record.times[1:][self.valid[1:].any(axis=1)]
        if not len(self.read) or (method.future_steps or 0) > len(self.read):
            rule = f"must be at most the {len(self.read)} valid readings after the start"
            raise refuse(rule, "Lower it, or leave it out.", key="method.future_steps", value=method.future_steps)
        self.future: int = earlier.tuning["future"] if earlier else method.future_steps or 0
        self.variances: Array = earlier.tuning["variances"] if earlier else record.variances(None)
        self.sd: Array | None = earlier.tuning["sd"] if earlier else None
        self._given, self._calls = bool(self.future), 0
        self._damping = np.zeros((len(record.times), len(record.paths)))

    def __call__(self, system: StateSpace, unforced: Array) -> Estimate:
        record, self._calls = self.record, self._calls + 1
        rises, scales = np.nan_to_num(record.readings - unforced), record.scales(system)
        self._damp(system)
        if record.experiment.earlier and self.sd is not None:
            return Estimate(self._sweep(system, scales, self.future)(rises[..., None])[0][..., 0], self.sd)
        relative = any(observation.noise.relative for observation in record.experiment.fitted)
        if self._calls <= _RETUNED:
            for again in (True, False) if relative else (False,):
                self.future = self.future if self._given else self._chosen(system, rises, scales)
                if again:
                    values = self._trial(system, rises, scales, self.future, 1).values
                    self.variances = record.variances(unforced + respond(system, values)[0])
        trial = self._trial(system, rises, scales, self.future, _BANDING)
        if self._given and ((trial.noise.std(axis=(0, 2)) > 1e3 * scales).any()):
            raise ComputationError(f"the sweep is unstable with {self.future} future steps. Raise method.future_steps.")
        self.sd = self._band(trial)
        return Estimate(trial.values, self.sd)

    def _damp(self, system: StateSpace) -> None:
        """Hold h where the wall is within the noise of the fluid temperature: the readings would drive it at random."""
        record = self.record
        faint = min(_CLEAR * math.sqrt(np.nanmin(self.variances)) / record.experiment.largest_rise, 0.05)
        for column, path in enumerate(record.paths):
            if path.endswith(".h"):
                drives = (system.before + system.after)[system.kinds, :, column]
                effect = np.linalg.norm(drives, axis=1) / np.diff(record.times)
                damping = (faint * effect.max() / np.maximum(effect, 1e-9 * effect.max())) ** 4
                self._damping[:, column] = np.append(damping, damping[-1])

    def _sweep(self, system: StateSpace, scales: Array, future: int) -> BeckSweep:
        weights = np.where(self.valid, 1 / self.variances, 0.0)
        return BeckSweep(system, self.record.times, weights, 1 / (30 * scales) ** 2, self._damping, future)

    def _trial(self, system: StateSpace, rises: Array, scales: Array, future: int, wanted: int) -> _Trial:
        sweep, draws = self._sweep(system, scales, future), int(np.clip(_MOST_NOISE // rises.size, 1, wanted))
        normals = np.random.default_rng(self.record.experiment.problem.seed).standard_normal((*rises.shape, draws))
        noise = np.sqrt(np.where(self.valid, self.variances, 0.0))[..., None] * normals
        found, fitted = sweep(np.concatenate([rises[..., None], noise], axis=2))
        changes = (sweep(fitted)[0] - found) ** 2
        misfit = float(np.sum((rises - fitted[..., 0])[self.valid] ** 2) / np.sum(self.variances[self.valid]))
        biases = changes[..., 0], changes[..., 1:].mean(axis=2)
        return _Trial(future, found[..., 0], found[..., 1:], *biases, misfit, sweep.starts[-1])

    def _chosen(self, system: StateSpace, rises: Array, scales: Array) -> int:
        """Windows are tried from short to long, until bias has plainly overtaken noise."""
        longest = max(1, len(self.read) // 3)
        recent, tried = list[_Trial](), list[tuple[float, float, int]]()
        for future in np.unique(np.geomspace(1, longest, 2 + int(math.log(longest, 1.25))).round().astype(int)):
            trial = self._trial(system, rises, scales, int(future), _CHOOSING)
            error = float(np.sum(trial.squared_error(recent) / scales**2))
            recent = [other for other in recent[-_COMPARED:] if other.misfit < _MISFIT * max(trial.misfit, 1)]
            recent.append(trial)
            tried.append((error, trial.misfit, trial.future))
            # A window too short for the heat to arrive finds nothing, with no noise; only its misfit betrays it.
            allowed = _MISFIT * max(1, min(misfit for _, misfit, _ in tried))
            least, misfit, best = min(entry for entry in tried if entry[1] <= allowed)
            if misfit < _MISFIT and least < 1 and error > 3 * least:
                break
        return best

    def _band(self, trial: _Trial) -> Array:
        times, values = self.record.times, trial.values
        width = self.future * _BANDING // trial.noise.shape[2] // 2
        variance = local_mean(np.mean(trial.noise**2, axis=2), width) + local_mean(trial.bias, 2 * self.future)
        # The last window is held constant, and may miss as much as the history changed in as long before it.
        tail = np.arange(trial.last, len(times))
        changes = np.abs(values[np.maximum(2 * trial.last - tail, 0)] - values[trial.last])
        variance[tail] += np.maximum.accumulate(changes, axis=0) ** 2
        gaps = np.column_stack([gap_allowance(times, self.read, column) for column in values.T])
        held = np.abs(values).max(axis=0) * self._damping / (1 + self._damping)
        return np.sqrt(variance + gaps**2 + held**2)
