"""A boundary law with steady terms θ, fitted at each point to the net flux q and wall temperature of every frame.

    minimise  ‖L⁻¹ R (q − known terms − Σ θ gain)‖²

The errors of a reduced flux are far from independent. R, the response of a plane wall, turns them back into errors of
the readings, whose covariance is L Lᵀ. So an offset is fitted together with θ, from the baseline and every frame.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from femihcp.instruments.noise import NoiseModel
from femihcp.inverse.drift import DRIFT
from femihcp.inverse.experiment import boundary_and_key
from femihcp.inverse.movies.problem import MovieProblem, SurfaceFields
from femihcp.inverse.solvers.cosine import PlateSolver
from femihcp.problem import boundaries
from femihcp.problem.arrays import Array, Flags
from femihcp.problem.frames import variables_at
from femihcp.problem.quantities import factor_of

#: So many values (times × points) are fitted at once.
_VALUES_AT_ONCE = 1_000_000
#: Added to a normal matrix whose diagonal is 1, so that terms with the same effect do not stop its solution.
_RIDGE = 1e-13
#: Any possible temperature serves at a point that has none, as its result is thrown away.
_STAND_IN = 300.0


class LawEstimate(NamedTuple):
    """Each part is (keys, points), and NaN at a point that has no flux.

    `variances` are those under the noise of a single point. `by_rise` is the change under a relative change of the
    readings' rise. `by_errors` is the mean square change under the errors that were given. `by_drift` is the
    change if the stream drifts, where h and the fluid temperature are found together. `covariances` are those of the
    first term with the last.
    """

    values: Array
    variances: Array
    by_rise: Array
    by_errors: Array
    by_drift: Array
    covariances: Array


def frames_present(problem: MovieProblem) -> Flags:
    """Which times of the problem's clock have a frame of the lead map."""
    lead = problem.lead
    rows = np.concatenate([np.arange(lead.first), lead.first + np.arange(len(problem.times))[problem.rows(lead)]])
    present = np.zeros(len(problem.clock), dtype=bool)
    present[rows] = [np.isfinite(frame).any() for frame in lead.record]
    return present


class LawFit:
    """`keys` name the steady terms. Only the times of the clock that are `present` count."""

    def __init__(self, problem: MovieProblem) -> None:
        self.problem = problem
        self.keys = [boundary_and_key(path)[1] for path in problem.paths]
        self.present = frames_present(problem)
        self._law = problem.experiment.nominal.boundaries[problem.boundary]
        self._noise: NoiseModel = problem.noise_of(problem.lead)
        self._plate = PlateSolver(problem.plate().wall.system(0.0), problem.clock, self.present, self._noise)
        self._convective = set(self.keys) == {"h", "fluid_temperature"}

    def __call__(self, fields: SurfaceFields, errors: Array | None = None) -> LawEstimate:
        """`errors` (present times, samples) are samples of an error in the readings."""
        whitened = np.zeros((self.present.sum(), 1)) if errors is None else self._whitened(errors)
        width = 1 + _VALUES_AT_ONCE // len(self.present)
        starts = range(0, fields.flux.shape[1], width)
        parts = [self._part(fields, slice(first, first + width), whitened) for first in starts]
        return LawEstimate(*map(np.hstack, zip(*parts, strict=True)))

    def _whitened(self, readings: Array) -> Array:
        return self._noise.whiten(self.problem.clock[self.present], readings)

    def rises_under(self, flux: Array) -> Array:
        """R flux, both (times, points) since the start."""
        return self._plate.respond(np.pad(flux, ((self._plate.baseline, 0), (0, 0))))[self._plate.baseline :]

    def _as_readings(self, flux: Array) -> Array:
        """L⁻¹ R flux: (times, points) → (points, present times)."""
        on_clock = np.pad(flux, ((self._plate.baseline, 0), (0, 0)))
        return self._whitened(self._plate.respond(on_clock)[self.present]).T

    def _part(self, fields: SurfaceFields, columns: slice, errors: Array) -> LawEstimate:
        assert fields.wall is not None
        wall, flux = (np.array(part[:, columns], dtype=float) for part in (fields.wall, fields.flux))
        dead = np.isnan(flux + wall).any(axis=0)
        wall[:, dead] = _STAND_IN
        flux[:, dead] = 0.0
        places = variables_at(self.problem.experiment.nominal.body, self.problem.station.points[columns])
        variables = {**places, "t": self.problem.times[:, None], "T": wall}
        if self._convective:
            # With their time factors f and g, h f (Te g − Tw) is linear in h and in h (Te − T0).
            of_h, of_fluid = (factor_of(term, variables) for term in (self._law.h, self._law.fluid_temperature))
            gains = [of_h * (of_fluid * wall[0] - wall), of_h * of_fluid * np.ones(wall.shape)]
        else:
            gains = [boundaries.gain(self._law, key, variables) + np.zeros(wall.shape) for key in self.keys]
        weights = _pseudoinverses(np.stack([self._as_readings(gain) for gain in gains], axis=1))
        zeros: dict[str, Any] = dict.fromkeys(self.keys, 0.0)
        known = boundaries.net_flux(replace(self._law, **zeros), variables)
        values = np.einsum("pkt,pt->kp", weights, self._as_readings(flux - known))
        by_drift = np.zeros(values.shape)
        if self._convective:
            times = self.problem.times[:, None]
            fall = -DRIFT * (times - times[0]) / np.ptp(times) * gains[1] * values[1]
            values, weights = self._as_fluid_temperature(values, weights, wall[0])
            by_drift = np.einsum("pkt,pt->kp", weights, self._as_readings(fall))
        by_rise = np.einsum("pkt,pt->kp", weights, self._as_readings(flux))
        found = values, np.sum(weights**2, axis=2).T, by_rise, np.mean((weights @ errors) ** 2, axis=2).T, by_drift
        covariances = np.sum(weights[:, 0] * weights[:, -1], axis=1) + np.zeros(values.shape)
        return LawEstimate(*(np.where(dead, np.nan, part) for part in (*found, covariances)))

    def _as_fluid_temperature(self, values: Array, weights: Array, initial: Array) -> tuple[Array, Array]:
        """From h and h (Te − T0) to h and Te in the order of the keys, with the weights of small changes."""
        h = np.where(values[0] == 0, np.nan, values[0])
        drive = values[1] / h
        of_fluid = (weights[:, 1] - drive[:, None] * weights[:, 0]) / h[:, None]
        order = [("h", "fluid_temperature").index(key) for key in self.keys]
        return np.array([values[0], initial + drive])[order], np.stack([weights[:, 0], of_fluid], axis=1)[:, order]


def _pseudoinverses(designs: Array) -> Array:
    """(A Aᵀ)⁻¹ A for each point's A (keys, times): the weights of the whitened readings."""
    sizes = np.maximum(np.linalg.norm(designs, axis=2, keepdims=True), 1e-150)
    scaled = designs / sizes
    normal = scaled @ scaled.transpose(0, 2, 1) + _RIDGE * np.eye(designs.shape[1])
    return np.linalg.solve(normal, scaled) / sizes
