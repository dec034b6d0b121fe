"""One record, fitted with a gauge's table by generalised least squares:

    rise(t) = level + flux θ(t, h) + noise

The rise is over a first value of the initial temperature, which `level` corrects. The flux is the net one at the
initial temperature, so where the fluid's temperature is given it is h (excess − level).
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from femihcp.instruments.noise import NoiseModel
from femihcp.inverse.constants.residual_noise import is_long, with_pooled_noise, with_residual_noise
from femihcp.inverse.constants.traces import WeightedTrace, covariance_of, student_factor
from femihcp.problem.arrays import Array

Sought: TypeAlias = Literal["flux", "h"]

#: The positions that are tried first, many to each term of the table's series. They stop just short of h = 0, where
#: the fluid's temperature would be infinite.
_SCANNED = np.linspace(-1 + 1e-9, 1, 200)
#: So many more round the best of them leave a parabola's vertex within 1e-6 of the minimum.
_RESCANNED = 41
#: The table's own error, as a share of the rise. It is that of the finite elements that it came from.
_ACCURACY = 1e-4
#: The baseline disagrees with a given initial temperature at so many standard deviations: one record in 15,000.
_SIGNIFICANT = 4.0


class ResponseSeries(Protocol):
    """θ is a series in a position that runs from −1 at h = 0 to 1 at the largest h."""

    def h_at(self, position: Any) -> Any: ...

    def terms(self, position: Any) -> Array: ...


@dataclass(frozen=True, eq=False)
class Answer:
    position: float
    h: float
    flux: float
    level: float
    residuals: Array


@dataclass(frozen=True, eq=False)
class RecordFit:
    """θ is `basis` (times, terms) @ `curves.terms`. The level is zero unless the fit `finds_level`."""

    curves: ResponseSeries
    elapsed: Array
    rises: Array
    basis: Array
    find: Sought
    excess: float | None
    finds_level: bool

    def solved(self, noise: NoiseModel | None) -> tuple[Answer, WeightedTrace]:
        """With the errors that it was weighted by: this noise, or else that of the residuals."""
        floor = _ACCURACY * float(np.abs(self.rises).max())
        trace = WeightedTrace(self.elapsed, 0.0, self.rises, noise or NoiseModel(1.0), floor)
        answer = self._answer(trace)
        if noise is not None:
            return answer, trace
        if self._has_offset(trace, answer):
            trace = replace(trace, noise=replace(trace.noise, tared=True))
            answer = self._answer(trace)
        found = self._with_noise(trace, answer)
        if found.smeared.any():
            # A rounded corner has pulled at that fit, and so left a pattern in its residuals.
            found = self._with_noise(trace, self._answer(replace(found, noise=replace(found.noise, wander=()))))
        elif not found.noise.wander:
            return answer, found  # All readings have the same weight, as they had in the first fit.
        return self._answer(found), found

    @property
    def _unknowns(self) -> int:
        return 1 + (self.find == "h" and self.excess is None) + self.finds_level

    def _with_noise(self, trace: WeightedTrace, answer: Answer) -> WeightedTrace:
        if is_long(trace, self._unknowns):
            return with_residual_noise(trace, answer.residuals, self._linearised(answer)[0])
        freedom = len(self.elapsed) - self._unknowns - trace.noise.tared
        exact = replace(trace, floor=0.0)
        return replace(with_pooled_noise([exact], [answer.residuals], freedom, False)[0], floor=trace.floor)

    def _has_offset(self, trace: WeightedTrace, answer: Answer) -> bool:
        """Whether the baseline reads something other than the initial temperature that was given."""
        quiet = ~trace.heated
        if self.finds_level or not quiet.any():
            return False
        offset = abs(float(self.rises[quiet].mean()))
        times = self.elapsed[quiet]
        # No colour makes a mean more certain than white noise would, so most records need no closer look.
        scatter = float(np.std(np.diff(answer.residuals))) / np.sqrt(2 * len(times))
        if offset <= max(_SIGNIFICANT * scatter, trace.floor):
            return False
        free = replace(trace, noise=replace(trace.noise, tared=True))
        found = self._with_noise(free, self._answer(free))
        return offset > _SIGNIFICANT * student_factor(found.freedom) * found.noise.sd_of_mean(times)

    def _answer(self, trace: WeightedTrace) -> Answer:
        # With the record projected on the series' few terms, a trial costs the same for any number of readings.
        whitened = trace.whiten(np.column_stack([np.ones(len(self.rises)), self.basis, self.rises]))
        triangle = np.asarray(np.linalg.qr(whitened, mode="r"))
        position = -1.0 if self.find == "flux" else self._best_position(triangle)
        _, flux, level = (float(part[0]) for part in self._linear_fits(triangle, np.array([position])))
        residuals = self.rises - level - flux * (self.basis @ self.curves.terms(position))[:, 0]
        return Answer(position, float(self.curves.h_at(position)), flux, level, residuals)

    def _linear_fits(self, triangle: Array, positions: Any) -> tuple[Array, Array, Array]:
        """At each position: the least sum of squares, and the flux and level that give it."""
        ones, target = triangle[:, :1], triangle[:, -1:]
        shapes = triangle[:, 1:-1] @ self.curves.terms(positions)
        level = np.zeros(shapes.shape[1])
        if self.excess is None:
            # The level has only the first row of the triangle, and can always meet it.
            rows = slice(int(self.finds_level), None)
            flux = (shapes[rows] * target[rows]).sum(0) / (shapes[rows] ** 2).sum(0)
            if self.finds_level:
                level = (target[0] - flux * shapes[0]) / ones[0]
        else:
            h = self.curves.h_at(positions)
            if self.finds_level:
                slopes = ones - h * shapes
                level = (slopes * (target - h * self.excess * shapes)).sum(0) / (slopes**2).sum(0)
            flux = h * (self.excess - level)
        return ((target - level * ones - flux * shapes) ** 2).sum(0), flux, level

    def _best_position(self, triangle: Array) -> float:
        """A scan of the whole range, another round its lowest point, and the vertex of a parabola there."""
        best = int(self._linear_fits(triangle, _SCANNED)[0].argmin())
        near = np.linspace(_SCANNED[max(best - 1, 0)], _SCANNED[min(best + 1, len(_SCANNED) - 1)], _RESCANNED)
        squares = self._linear_fits(triangle, near)[0]
        best = int(squares.argmin())
        if best in (0, len(near) - 1):
            return float(near[best])
        before, lowest, after = squares[best - 1 : best + 2]
        return float(near[best] + (near[1] - near[0]) * (before - after) / (2 * (before - 2 * lowest + after)))

    def covariance(self, answer: Answer, trace: WeightedTrace) -> Array:
        """Of (h, flux, level)."""
        jacobian, directions = self._linearised(answer)
        return directions.T @ covariance_of(trace.whiten(jacobian)) @ directions

    def _linearised(self, answer: Answer) -> tuple[Array, Array]:
        """The Jacobian (times, parameters), and how each fitted parameter moves h, the flux and the level."""
        near = answer.position + (1e-5 if answer.position < 0 else -1e-5)
        shape, shifted = (self.basis @ self.curves.terms(np.array([answer.position, near]))).T
        by_h = answer.flux * (shifted - shape) / (self.curves.h_at(near) - answer.h)
        if self.excess is None:
            moves = [[0.0, 1.0, 0.0]] + [[1.0, 0.0, 0.0]] * (self.find == "h") + [[0.0, 0.0, 1.0]] * self.finds_level
        else:
            moves = [[1.0, self.excess - answer.level, 0.0]] + [[0.0, -answer.h, 1.0]] * self.finds_level
        directions = np.array(moves)
        return np.column_stack([by_h, shape, np.ones(len(shape))]) @ directions.T, directions
