"""Maps within their bounds.

Conjugate gradients have only an approximate covariance Ĉ that is cheap. So each Gauss-Newton step solves the true
problem under the multipliers λ of the step before, and finds only their change with Ĉ. Once they stand still, the map
is the true constrained minimum.
"""

from dataclasses import dataclass, replace

import numpy as np

from femihcp.conduction.loads import SurfaceField
from femihcp.conduction.model import Places
from femihcp.inverse.bounds import (
    CovarianceProduct,
    fit_within,
    has_bounds,
    rough_sd,
    unsettled_doubts,
    with_fine_errors,
)
from femihcp.inverse.detail.fields import DetailAt, DetailedField
from femihcp.inverse.maps.problem import MapProblem
from femihcp.inverse.posterior import Posterior
from femihcp.inverse.solution import Solution
from femihcp.inverse.solvers.conjugate_gradients import ConjugateGradientPosterior
from femihcp.inverse.solvers.dense import DensePosterior
from femihcp.inverse.unknowns.blocks import bounds_of
from femihcp.inverse.unknowns.map import MapBlock
from femihcp.problem.arrays import Array
from femihcp.problem.formula import Variables


@dataclass(frozen=True, eq=False)
class BoundedField(SurfaceField):
    """Between nodes that are on a bound, a quadratic element may pass it a little. That is taken off."""

    limits: tuple[float, float]

    def __call__(self, variables: Variables) -> Array:
        return np.clip(super().__call__(variables), *self.limits)


def _covariance_of(
    posterior: Posterior, factor: float = 1.0, part: slice = slice(None), size: int = 0
) -> CovarianceProduct:
    """Of all values; or of a `part` of so many."""

    def product(forces: Array) -> Array:
        whole = np.zeros(size or len(forces))
        whole[part] = factor * forces
        if isinstance(posterior, ConjugateGradientPosterior):
            return posterior.approximate_covariance(whole)[part]
        assert isinstance(posterior, DensePosterior)
        return posterior.covariance[part] @ whole

    return product


class MapBounds:
    """`free` is about where the latest step would have gone without bounds, and `forces` are its multipliers.

    With `has_detail`, the bounds are those of the nodal map and its detail together. Until that is known, the nodal
    map is held only where nothing is seen.
    """

    def __init__(self, problem: MapProblem, has_detail: bool) -> None:
        self.problem = problem
        self.free: Array = np.zeros(problem.size)
        self.forces: Array = np.zeros(problem.size)
        self._limits = np.tile([[-np.inf], [np.inf]], problem.size)
        self._bounded = [field for field in problem.fields if has_bounds(problem.experiment.unknowns[field.path])]
        for field in self._bounded:
            nodes = np.arange(problem.size)[field.part][problem.seen(field) == 0 if has_detail else slice(None)]
            self._limits[:, nodes] = np.array(bounds_of(problem.experiment.unknowns[field.path]))[:, None]
        self._settled = True
        self._damping, self._last_move = 1.0, np.inf

    def target(self, posterior: Posterior, quick: Array | None) -> Array:
        """The minimiser of the linearised problem; or about it, from a `quick` mean."""
        if not (isinstance(posterior, ConjugateGradientPosterior) and self.forces.any()):
            self.free = posterior.mean() if quick is None else quick
            return self._within(self.free, posterior)
        before = self.forces
        pushed = posterior.approximate_covariance(before)
        self.free = posterior.mean(before) - pushed
        found = self._within(self.free - (self._damping - 1) * pushed, posterior)
        move = float((self.forces - before) @ posterior.approximate_covariance(self.forces - before))
        # Where Ĉ is too small the multipliers overshoot, and their moves do not shrink.
        self._damping *= 2.0 if move > self._last_move else 1.0
        self._last_move = move
        return found

    def _within(self, free: Array, posterior: Posterior) -> Array:
        if np.array_equal(free, self.clip(free)):
            self.forces, self._settled = np.zeros(len(free)), True
            return free
        covariance = _covariance_of(posterior, self._damping)
        limits = self._limits[0], self._limits[1]
        values, self.forces, self._settled = fit_within(
            free, limits, covariance, rough_sd(covariance, len(free)), self.forces
        )
        return values

    def clip(self, values: Array) -> Array:
        return values.clip(*self._limits)

    def finish(self, solution: Solution) -> None:
        for field in self._bounded:
            solution.warnings += unsettled_doubts(field.path, self._settled)
            found = solution.values[field.path]
            if isinstance(found, SurfaceField) and not isinstance(found, DetailedField):
                limits = bounds_of(self.problem.experiment.unknowns[field.path])
                solution.values = solution.values | {field.path: BoundedField(found.values, limits)}

    def hold_detail(self, solution: Solution, posterior: Posterior) -> None:
        """Once the `solution` has its detail. A map that has none beside one that has some is held here too."""
        for field in self._bounded:
            found = solution.values[field.path]
            assert isinstance(found, SurfaceField)
            own = _covariance_of(posterior, 1.0, field.part, self.problem.size)
            limits, sd = bounds_of(self.problem.experiment.unknowns[field.path]), rough_sd(own, field.size)
            if isinstance(found, DetailedField):
                probe = self.problem.model.probe(self._feet(field, found))
                sampler = probe.matrix[:, self.problem.model.space.face(field.boundary).nodes]
                detail = DetailAt(found.patches, probe.points)
                sd = np.sqrt((abs(sampler) @ sd) ** 2 + detail.variance)
                longest = solution.details["detail"][field.path]["longest_wavelength"]
                covariance = with_fine_errors(own, sampler, detail.variance, probe.points, longest)
                fit = fit_within(sampler @ found.values + detail.values, limits, covariance, sd)
                found = replace(found, values=found.values + own(fit.forces @ sampler), at_points=fit.values)
            else:
                fit = fit_within(found.values, limits, own, sd)
                found = SurfaceField(fit.values)
            solution.values[field.path] = found
            solution.warnings += unsettled_doubts(field.path, fit.settled)

    def _feet(self, field: MapBlock, found: DetailedField) -> Places:
        view = next(view for view in self.problem.views if view.observation.layout.points is found.points)
        located = view.observation.layout.found if view.boundary == field.boundary else None
        return Places(found.points, field.boundary, 0.0, located)
