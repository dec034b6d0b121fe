"""What the methods that continue a record to the surface share: the record, and the way from a flux to the unknown."""

from dataclasses import dataclass, replace

import numpy as np

from femihcp.conduction.elements import ElementModel
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.history_choice import LEAST_READINGS
from femihcp.problem import boundaries
from femihcp.problem.arrays import Array, Flags
from femihcp.problem.boundaries import Boundary
from femihcp.problem.errors import ComputationError, refuse
from femihcp.problem.frames import variables_at
from femihcp.problem.problem import Problem

#: h is determined where the fluid and the wall differ by this many standard deviations of the wall temperature.
_CLEAR = 5


class Readings:
    """The one fitted sensor's valid readings after the start, as `rises` over its `initial` temperature."""

    def __init__(self, experiment: Experiment) -> None:
        (self._observation,) = experiment.fitted
        observation = self._observation
        self._used = observation.valid[:, 0] & (observation.times > experiment.start)
        self.initial = float(observation.initial[0])
        self.times, self.rises = observation.times[self._used], observation.values[self._used, 0] - self.initial
        self.floor = max(ElementModel.accuracy * experiment.largest_rise, 1e-9)
        #: The times at which results are given.
        self.clock = experiment.grid(experiment.fitted)
        if len(self.times) < LEAST_READINGS - 1:
            rule = f"{observation.label} has {len(self.times)} valid readings after the start, too few to smooth"
            raise refuse(rule, 'Use name = "tikhonov" in [method].', key=observation.path)

    def sd(self, fitted: Array) -> Array:
        """Of each reading, given the fitted rises."""
        whole = np.full(self._observation.values.shape, self.initial)
        whole[self._used, 0] += fitted
        return self._observation.sd(whole, self.floor)[self._used, 0]


@dataclass(frozen=True, eq=False)
class SurfaceHistory:
    """Net flux and wall temperature (times), and their independent errors (errors, times) of one sd each."""

    times: Array
    flux: Array
    wall: Array
    flux_errors: Array
    wall_errors: Array


@dataclass(frozen=True, eq=False)
class Reduced:
    values: Array
    sd: Array
    determined: Flags

    def warnings(self, name: str) -> list[str]:
        if self.determined.all():
            return []
        return [
            f"{name} is undetermined at {100 * np.mean(~self.determined):.2g}% of the times, where the flux hardly "
            "depends on it, as when the wall is at the fluid temperature. It is interpolated there, with a wide band."
        ]


def reduce_to(key: str, law: Boundary, known: Problem, surface: SurfaceHistory) -> Reduced:
    """The term `key` of the front's law that makes it give this net flux at this wall temperature."""
    variables = {**variables_at(known.body, np.zeros((1, 1))), "t": surface.times, "T": surface.wall}
    rest = replace(law, **{key: 0.0})
    gain, wall_sd = boundaries.gain(law, key, variables), np.linalg.norm(surface.wall_errors, axis=0)
    least = _CLEAR * wall_sd + 1e-3 * np.abs(gain).max() if key == "h" else 1e-6 * np.abs(gain).max() + 0 * gain
    determined = np.abs(gain) > least
    if not determined.any():
        raise ComputationError(f"the flux never depends on {key}. Check the fluid temperature and h.")
    exact = (surface.flux - boundaries.net_flux(rest, variables))[determined] / gain[determined]
    values = np.interp(surface.times, surface.times[determined], exact)

    def imbalance(wall: Array) -> Array:
        shifted = {**variables, "T": wall}
        return boundaries.net_flux(rest, shifted) + values * boundaries.gain(law, key, shifted)

    slope = (imbalance(surface.wall + 0.01) - imbalance(surface.wall - 0.01)) / 0.02
    sd = np.linalg.norm(surface.flux_errors - slope * surface.wall_errors, axis=0) / np.maximum(np.abs(gain), least)
    return Reduced(values, np.where(determined, sd, np.hypot(sd, np.abs(exact).max())), determined)
