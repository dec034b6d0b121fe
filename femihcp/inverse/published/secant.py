"""Constant h, with or without the fluid temperature: the secant search (16) to (19) of Shemetov (2024).

The Biot number is h but for the constant L/k. The printed search draws its line in Bi. Ours draws it in
Bi/(1 + Bi/Bi₀), in which the response is nearly straight even as the wall saturates, and has the same fixed point.
"""

from dataclasses import dataclass

import numpy as np

from femihcp.inverse.constants.problem import ConstantProblem, finish, rms
from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.solution import Solution
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError
from femihcp.problem.methods import Secant
from femihcp.problem.progress import task

_TOLERANCE = 2e-5
#: The most by which one step may multiply or divide h.
_REACH = 8.0
_PROBE = 100.0


@dataclass(frozen=True)
class _Trial:
    """At this h the readings are base + amplitude × shape, where the amplitude is h (Te − T0)."""

    h: float
    base: Array
    shape: Array


class _Search:
    def __init__(self, fit: ConstantProblem, published: bool) -> None:
        self.fit, self.published = fit, published
        keys = {boundary_and_key(path)[1]: path for path in fit.paths}
        self.h_path, self.fluid_path = keys["h"], keys.get("fluid_temperature")
        self.reference = float(np.mean(fit.experiment.fitted[0].initial))
        self._at_rest: Array | None = None
        self.natural = self._natural_h()
        self._bend = 0.0 if published else 1 / self.natural

    def values(self, h: float, amplitude: float) -> dict[str, float]:
        return {self.h_path: h} | ({self.fluid_path: self.reference + amplitude / h} if self.fluid_path else {})

    def trial(self, h: float) -> _Trial:
        if self.fluid_path is None:
            base = self.fit.predict({self.h_path: h})
            return _Trial(h, base, np.zeros_like(base))
        base = self.fit.predict(self.values(h, 0.0)) if self._at_rest is None else self._at_rest
        # With no other load the body stays at T0, whatever h is, and one solution for each h is enough.
        if np.abs(base - self.reference).max() < 1e-9:
            self._at_rest = base
        return _Trial(h, base, (self.fit.predict(self.values(h, _PROBE * h)) - base) / (_PROBE * h))

    def amplitude(self, trial: _Trial) -> float:
        rise = self.fit.measured - trial.base
        against = self.fit.weights**2 * (rise if self.published else trial.shape)
        return float(against @ rise / (against @ trial.shape)) if against @ trial.shape else 0.0

    def residuals(self, trial: _Trial) -> Array:
        return self.fit.measured - trial.base - self.amplitude(trial) * trial.shape

    def misfit(self, trial: _Trial) -> float:
        scale = abs(self.amplitude(trial)) if self.published and self.fluid_path else 1.0
        return rms(self.residuals(trial) * self.fit.weights) / (scale or 1.0)

    def following(self, best: _Trial, other: _Trial) -> float:
        """The h that the line through two solutions asks for."""
        here, there = (trial.h / (1 + self._bend * trial.h) for trial in (best, other))
        wanted = here + (there - here) * self._share(best, other)
        return wanted / max(1 - self._bend * wanted, 1e-12)

    def _share(self, best: _Trial, other: _Trial) -> float:
        rise, amplitude = self.fit.measured - best.base, self.amplitude(best)
        slope = other.base - best.base + amplitude * (other.shape - best.shape)
        if self.fluid_path is None:
            return float(self._regress(rise, slope)[0])
        if self.published:
            return float(self._regress(-amplitude * best.shape, slope, -rise)[0])
        scaled, fitted = self._regress(rise, slope, best.shape)
        # The amplitude cannot change sign on the way, however far the line is followed.
        return float(scaled / max(fitted / (amplitude or 1.0), 0.1))

    def _regress(self, target: Array, *columns: Array) -> Array:
        design = np.column_stack(columns) * self.fit.weights[:, None]
        sizes = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        return np.linalg.lstsq(design / sizes, target * self.fit.weights)[0] / sizes

    def _natural_h(self) -> float:
        """The h at which the wall would go about halfway to the fluid's temperature within the record."""
        fluid = {self.fluid_path: self.reference + _PROBE} if self.fluid_path else {}
        at = [self.fit.predict({self.h_path: h, **fluid}) for h in (0.0, 1.0, 1e7)]
        slope, limit = (float(np.abs(found - at[0]).max()) for found in at[1:])
        if not slope:
            raise ComputationError(
                "the readings do not depend on h. Check the sensors' places and the fluid temperature."
            )
        return limit / slope


def secant(experiment: Experiment, method: Secant) -> Solution:
    fit = ConstantProblem(experiment)
    search = _Search(fit, method.published)
    natural, bounds = search.natural, fit.ranges[search.h_path]
    low, high = max(bounds.low, 1e-4 * natural), min(bounds.high, 1e4 * natural)
    earlier = experiment.earlier.values[search.h_path] if experiment.earlier else None
    first = float(np.clip(earlier or experiment.unknowns[search.h_path].guess or natural / 2, low, high))  # type: ignore[arg-type]
    second = first / 2 if first / 2 >= low else min(2 * first, high)
    best, other = sorted((search.trial(first), search.trial(second)), key=search.misfit)
    history, converged = list[float](), False
    with task("secant search") as advance:
        while not converged and len(history) < method.max_iterations:
            if fit.relative:
                fit.reweigh(search.values(best.h, search.amplitude(best)))
            h = float(np.clip(np.clip(search.following(best, other), best.h / _REACH, best.h * _REACH), low, high))
            # Two far-apart solutions give a poor slope, whose answer must be confirmed by a near one.
            if converged := abs(h / best.h - 1) < _TOLERANCE and abs(other.h / best.h - 1) < 0.05:
                break
            if abs(h / best.h - 1) < _TOLERANCE or abs(h / other.h - 1) < _TOLERANCE:
                h = best.h + 0.01 * (other.h - best.h)
            best, other = sorted((best, search.trial(h)), key=search.misfit)
            history.append(rms(search.residuals(best)))
            advance()
    runaway = best.h in (1e-4 * natural, 1e4 * natural)
    values = search.values(best.h, search.amplitude(best))
    solution = finish(fit, values, len(history), converged and not runaway, history)
    if runaway:
        solution.warnings.append(
            f"The search for h ran to {best.h:.3g} W/m2/K without a minimum: this record cannot fix h."
        )
    return solution
