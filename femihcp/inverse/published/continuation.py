"""What the methods that continue a record to the surface share: the record, and the way from a flux to the unknown."""

import math
from dataclasses import dataclass, replace

import numpy as np

from femihcp.conduction.elements import ElementModel
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.gauss_newton import require_possible
from femihcp.inverse.history_choice import LEAST_READINGS
from femihcp.inverse.published.bands import with_unread_share
from femihcp.problem import boundaries
from femihcp.problem.arrays import Array, Flags
from femihcp.problem.boundaries import Boundary
from femihcp.problem.errors import ComputationError, refuse
from femihcp.problem.frames import variables_at
from femihcp.problem.measurements import time_constant_of
from femihcp.problem.paths import substitute
from femihcp.problem.problem import Problem
from femihcp.problem.verdict import Failure

#: h is determined where the fluid and the wall differ by this many standard deviations of the wall temperature, and by
#: this share of the most that they do, which is about the accuracy of the continuation itself.
_CLEAR, _LEAST_DIFFERENCE = 5, 1e-3
#: Any other unknown is determined unless its effect is below this share of its largest, which is as good as none.
_LEAST_GAIN = 1e-6
#: The change of the wall temperature, in kelvin, over which a law's slope is taken.
_NUDGE = 0.01


class SensorRecord:
    """The one fitted sensor's valid readings after the start, as `rises` over its `initial` temperature.

    Its `noise` includes the conduction model's own error. Results are given at the times of the `clock`.
    """

    def __init__(self, experiment: Experiment) -> None:
        (item,) = experiment.fitted
        self.noise = item.noise.with_floor(max(ElementModel.accuracy * experiment.largest_rise, 1e-9))
        self._observation = item.with_noise(self.noise)
        self.initial = float(item.initial[0])
        self.time_constant = time_constant_of(item.source)
        self.clock = experiment.grid(experiment.fitted)
        rises = item.record[:, 0] - self.initial
        heated = item.record_times > experiment.start
        self._used = np.isfinite(rises) & heated
        self.times = item.record_times[self._used]
        self.rises = rises[self._used]
        # Readings up to the start matter only where they tell of the noise after it.
        telling = np.isfinite(rises) & ~heated & (not self.noise.is_independent)
        self._baseline_times = item.record_times[telling]
        self._baseline_rises = rises[telling]
        if len(self.times) < LEAST_READINGS - 1:
            rule = f"{item.label} has {len(self.times)} valid readings after the start, too few to smooth"
            raise refuse(rule, 'Use name = "tikhonov" in [method].', key=item.path)

    def white_sd(self, fitted: Array) -> Array:
        """Of each reading's white noise, given the fitted rises."""
        return np.sqrt(self.noise.white_variances(fitted))

    def wander_density(self, period: float) -> float:
        """The variance of the white noise that is as strong as the wander at this period.

        With a = exp(−Δt/time), an AR(1) process has the spectrum  sd² (1 − a²)/(1 + a² − 2 a cos ωΔt).
        """
        step = float(np.median(np.diff(self.times)))
        cosine = math.cos(2 * math.pi * min(step / period, 0.5))
        kept = np.exp([-step / term.time for term in self.noise.wander])
        variances = np.array([term.sd**2 for term in self.noise.wander])
        return float(variances @ ((1 - kept**2) / (1 + kept**2 - 2 * kept * cosine)))

    def whitened(self, design: Array, white_sd: Array) -> tuple[Array, Array]:
        """A design (times, k) and the rises, after the baseline, as rows with independent noise of unit size."""
        count = len(self._baseline_times)
        rises = np.append(self._baseline_rises, self.rises)
        columns = np.column_stack([np.pad(design, ((count, 0), (0, 0))), rises])
        sd = np.append(np.full(count, self.noise.white), white_sd)
        # Noise that is all relative, to "rises" of `sd`, has just that white part.
        noise = replace(self.noise, white=0.0, relative=1.0)
        found = noise.whiten(np.append(self._baseline_times, self.times), columns, sd)
        return found[:, :-1], found[:, -1]

    def noise_sample(self, random: np.random.Generator, fitted: Array) -> Array:
        """One draw of the errors in the `rises`."""
        item = self._observation
        whole = np.full(item.record.shape, self.initial)
        whole[self._used, 0] += fitted
        return item.noise_sample(random, whole[item.first :])[self._used, 0]


@dataclass(frozen=True, eq=False)
class SurfaceHistory:
    """The net flux, and the wall temperature with its standard deviation: each (times,)."""

    times: Array
    flux: Array
    wall: Array
    wall_sd: Array

    def failures(self, remedy: str) -> list[str]:
        try:
            require_possible(self.wall)
        except ComputationError as error:
            return [Failure(f"The continuation to the surface is unstable: {error}", remedy)]
        return []


@dataclass(frozen=True, eq=False)
class LawTerm:
    """A term of the front's law, and its derivatives by the net flux and by the wall temperature: each (times,)."""

    values: Array
    by_flux: Array
    by_wall: Array
    determined: Flags

    def sd(self, flux_errors: Array, wall_errors: Array) -> Array:
        """From independent errors (errors, times) of one standard deviation each."""
        return self.widened(np.linalg.norm(self.by_flux * flux_errors + self.by_wall * wall_errors, axis=0))

    def widened(self, sd: Array) -> Array:
        return with_unread_share(sd, self.values, 1.0 - self.determined)

    def warnings(self, name: str) -> list[str]:
        if self.determined.all():
            return []
        return [
            f"{name} is undetermined at {100 * np.mean(~self.determined):.2g}% of the times, where the flux hardly "
            "depends on it, as when the wall is at the fluid temperature. It is interpolated there, with a wide band."
        ]


def reduce_to(key: str, law: Boundary, known: Problem, surface: SurfaceHistory) -> LawTerm:
    """The term u, named `key`, for which the front's law gives  net flux = rest(wall) + u gain(wall)."""
    variables = {**variables_at(known.body, np.zeros((1, 1))), "t": surface.times, "T": surface.wall}
    rest = substitute(law, {key: 0.0})
    gain = boundaries.gain(law, key, variables)
    largest = np.abs(gain).max()
    least = _CLEAR * surface.wall_sd + _LEAST_DIFFERENCE * largest if key == "h" else _LEAST_GAIN * largest
    determined = np.abs(gain) > least
    if not determined.any():
        raise ComputationError(f"the flux never depends on {key}. Check the fluid temperature and h.")
    exact = (surface.flux - boundaries.net_flux(rest, variables))[determined] / gain[determined]
    values = np.interp(surface.times, surface.times[determined], exact)

    def net_flux(wall: Array) -> Array:
        shifted = {**variables, "T": wall}
        return boundaries.net_flux(rest, shifted) + values * boundaries.gain(law, key, shifted)

    slope = (net_flux(surface.wall + _NUDGE) - net_flux(surface.wall - _NUDGE)) / (2 * _NUDGE)
    by_flux = 1 / np.where(determined, gain, least)
    return LawTerm(values, by_flux, -slope * by_flux, determined)
