"""A movie within its bounds. The law turns those of its unknown into bounds on the net flux, which a route finds.

They depend on the wall's temperature, which the constraint itself moves a little. So they are then found again.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from femihcp.inverse.bounds import (
    BoundedFit,
    CovarianceProduct,
    Limits,
    excess_warnings,
    fit_within,
    has_bounds,
    unsettled_doubts,
    with_fine_errors,
)
from femihcp.inverse.experiment import boundary_and_key
from femihcp.inverse.movies.law_fit import LawFit
from femihcp.inverse.movies.problem import FluxErrors, MovieProblem, MovieSolution, SurfaceFields
from femihcp.inverse.solution import PointField, Solution
from femihcp.inverse.unknowns.blocks import bounds_of
from femihcp.problem import boundaries
from femihcp.problem.arrays import Array
from femihcp.problem.frames import variables_at
from femihcp.problem.limits import require_memory

#: The search holds about so many copies of the movie, in double precision.
_COPIES = 16
#: The bounds on the net flux are found again until they move by less than this share of its sd, at most so often.
_SETTLED, _MOST_ROUNDS = 0.2, 5
#: Within this share of the rise from the fluid's temperature, the flux says nothing of h, and so is not held.
_LEAST_DRIVE = 0.01


class _Law:
    """net flux = gain × unknown + rest, at some points (k, dimension) of the boundary."""

    def __init__(self, problem: MovieProblem, points: Array) -> None:
        experiment = problem.experiment
        (self.path,) = problem.paths
        self.unknown = experiment.unknowns[self.path]
        self._key = boundary_and_key(self.path)[1]
        self._law = experiment.nominal.boundaries[problem.boundary]
        self._variables = {**variables_at(experiment.nominal.body, points), "t": problem.times[:, None]}
        self._least = _LEAST_DRIVE * experiment.largest_rise if self._key == "h" else 0.0

    def terms(self, wall: Array | None) -> tuple[Array, Array]:
        """The gain is NaN where it is too small."""
        if wall is None or list(boundaries.terms(self._law)) == ["flux"]:
            return np.ones(()), np.zeros(())
        variables = {**self._variables, "T": np.asarray(wall, dtype=float)}
        zero: dict[str, Any] = {self._key: 0.0}
        gain = boundaries.gain(self._law, self._key, variables)
        rest = boundaries.net_flux(replace(self._law, **zero), variables)
        return np.where(np.abs(gain) > self._least, gain, np.nan), rest

    def limits(self, wall: Array | None) -> Limits:
        gain, rest = self.terms(wall)
        one, other = (rest + gain * end for end in bounds_of(self.unknown))
        unheld = np.isnan(gain)
        return np.where(unheld, -np.inf, np.minimum(one, other)), np.where(unheld, np.inf, np.maximum(one, other))


def hold_movie(problem: MovieProblem, solution: MovieSolution, whole: MovieSolution) -> None:
    """In place, for the boundary of this `problem`. The `whole` solution holds the readings and the body's state."""
    if (errors := solution.errors) is None:
        return
    solution.errors = None
    at_points = solution.at_points
    size = at_points.flux.size
    require_memory(8.0 * _COPIES * size, f"bounds on {size:.3g} values", "Bin the pixels, or remove them.", "maps")
    law = _Law(problem, problem.station.points)
    if at_points.sd is not None:
        gain, rest = law.terms(at_points.wall)
        gain = gain * (1.0 if solution.seen is None else np.where(solution.seen > 0, 1.0, np.nan))
        free = (at_points.flux - rest) / gain
        solution.warnings += excess_warnings(law.path, law.unknown, free, at_points.sd / abs(gain))
    if solution.fine_variance is not None:
        found = _held_with_detail(problem, law, solution, errors)
    else:
        law = law if solution.at_nodes is None else _Law(problem, problem.model.space.points[problem.face.nodes])
        fields = solution.at_nodes or at_points
        found = _held(law, fields, errors.covariance, errors.sd, lambda fit: errors.effect(fit.values - fields.flux))
    if found is not None:
        solution.warnings += unsettled_doubts(law.path, found.converged)
        _add(problem, solution, found, whole)


def _held_with_detail(
    problem: MovieProblem, law: _Law, solution: MovieSolution, errors: FluxErrors
) -> MovieSolution | None:
    """The bounds hold for the sum of the nodal flux and the detail, at the points."""
    sampler, fields, variances = problem.sampler, solution.at_points, solution.fine_variance
    assert variances is not None

    def effect(fit: BoundedFit) -> MovieSolution:
        found = errors.effect(errors.covariance(fit.forces @ sampler))
        assert found.at_points.wall is not None
        at_points = SurfaceFields(fit.values - fields.flux, None, found.at_points.wall @ sampler.T)
        return replace(found, at_nodes=found.at_points, at_points=at_points)

    sd = np.sqrt((errors.sd @ abs(sampler).T) ** 2 + variances)
    longest = solution.details["detail"][law.path]["longest_wavelength"]
    covariance = with_fine_errors(errors.covariance, sampler, variances, problem.station.points, longest)
    return _held(law, fields, covariance, sd, effect)


def _held(
    law: _Law,
    fields: SurfaceFields,
    covariance: CovarianceProduct,
    sd: Array,
    effect: Callable[[BoundedFit], MovieSolution],
) -> MovieSolution | None:
    """The change that the bounds make, if any."""
    free, limits = np.asarray(fields.flux, dtype=float), law.limits(fields.wall)
    found, forces = None, None
    for _ in range(_MOST_ROUNDS):
        fit = fit_within(free, limits, covariance, sd, forces)
        if not (forces := fit.forces).any():
            return found
        found = effect(fit)
        found.converged = fit.settled
        limits = law.limits(_plus(fields.wall, found.at_points.wall))
        if np.max(np.abs(fit.values.clip(*limits) - fit.values) / sd) < _SETTLED:
            break
    return found


def _add(problem: MovieProblem, solution: MovieSolution, change: MovieSolution, whole: MovieSolution) -> None:
    at_points, at_nodes = change.at_points, change.at_nodes
    if solution.at_nodes is not None and at_nodes is None:
        at_nodes = at_points
        assert at_nodes.wall is not None
        at_points = SurfaceFields(at_nodes.flux @ problem.sampler.T, None, at_nodes.wall @ problem.sampler.T)
    for fields, own in ((solution.at_points, at_points), (solution.at_nodes, at_nodes)):
        if fields is not None and own is not None:
            fields.flux = fields.flux + own.flux
            fields.wall = _plus(fields.wall, own.wall)
    for path in whole.fitted.keys() & change.fitted.keys():
        whole.fitted[path] = whole.fitted[path] + change.fitted[path]
    for part in whole.parts:
        part.elsewhere = _plus(part.elsewhere, change.elsewhere)
        if part is solution:
            part.power = _plus(part.power, change.power)
        else:
            part.elsewhere = _plus(part.elsewhere, change.power)
        part.stored, part.final = _plus(part.stored, change.stored), _plus(part.final, change.final)


def _plus(values: Array | None, change: Array | None) -> Array | None:
    return values if values is None or change is None else values + change


def hold_maps(problem: MovieProblem, movie: MovieSolution, solution: Solution) -> None:
    """In place, for steady maps. Each point is a fit of its own, so a value that is held moves only its partner."""
    unknowns = [problem.experiment.unknowns[path] for path in problem.paths]
    if not any(map(has_bounds, unknowns)):
        return
    fields = [found for path in problem.paths if isinstance(found := solution.values[path], PointField)]
    free = np.array([found.at_points for found in fields])
    low, high = np.transpose([bounds_of(unknown) for unknown in unknowns])[..., None]
    held = free.clip(low, high)
    if len(fields) == 2:
        law = LawFit(problem)(movie.at_points)
        held = np.where(
            np.isfinite(law.covariances), _best_pairs(free, low, high, law.variances, law.covariances), held
        )
    nearest = KDTree(problem.station.points).query(problem.model.space.points[problem.face.nodes])[1]
    for index, (path, unknown, found) in enumerate(zip(problem.paths, unknowns, fields, strict=True)):
        if isinstance(sd := solution.sd.get(path), PointField):
            seen = 1.0 if movie.seen is None else np.where(movie.seen > 0, 1.0, np.nan)
            solution.warnings += excess_warnings(path, unknown, seen * free[index], sd.at_points)
        moved = np.nan_to_num(held[index] - free[index].clip(low[index], high[index]))
        nodal = (found.values + moved[nearest]).clip(low[index], high[index])
        more: dict[str, Any] = {"bounds": (unknown.min, unknown.max)} if hasattr(found, "bounds") else {}
        solution.values[path] = replace(found, values=nodal, at_points=held[index], **more)


def _best_pairs(free: Array, low: Array, high: Array, variances: Array, covariances: Array) -> Array:
    """Of two values (2, points) at each point. The best lies on a bound that one of them has passed."""
    clipped = free.clip(low, high)
    follows = (free + (covariances / variances * (clipped - free))[::-1]).clip(low, high)
    tried = np.array([[clipped[0], follows[1]], [follows[0], clipped[1]]])
    moves = tried - free
    costs = (moves**2 * variances[::-1]).sum(axis=1) - 2 * covariances[0] * moves.prod(axis=1)
    return np.where(costs[0] <= costs[1], tried[0], tried[1])
