"""Steady maps from a movie: at each point, the boundary law fitted to the net flux and wall
temperature of every frame.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from femihcp.conduction.loads import SurfaceField
from femihcp.conduction.model import Work
from femihcp.conduction.solvers import factorize
from femihcp.inverse.experiment import boundary_and_key
from femihcp.inverse.movies.coverage import surface_named
from femihcp.inverse.movies.plate_filter import PlateFilter
from femihcp.inverse.movies.problem import MovieProblem, MovieSolution, SurfaceFields
from femihcp.inverse.solution import PointField, Solution
from femihcp.problem import boundaries
from femihcp.problem.arrays import Array, Flags
from femihcp.problem.frames import variables_at

_POINTS_AT_ONCE = 4000
#: Two unknowns count as separated where the standard deviation of each is below this share of its size.
_SEPARATED = 0.2
#: The share of a bias that is taken to remain after it is subtracted.
_BIAS_LEFT = 0.2


class LawFit:
    """The fit is made on the temperatures that the fluxes would give a plane wall, since their noise is about white."""

    def __init__(self, problem: MovieProblem) -> None:
        self.problem, self.keys = problem, [boundary_and_key(path)[1] for path in problem.experiment.unknowns]
        self.law = problem.experiment.nominal.boundaries[problem.boundary]
        self.filter = PlateFilter(
            problem.plate().wall.system(0.0), problem.times, np.ones(len(problem.times), dtype=bool), 1.0
        )
        self.both = set(self.keys) == {"h", "fluid_temperature"}

    def __call__(self, footage: SurfaceFields) -> tuple[Array, Array]:
        """The unknowns (keys, points), and their variances for a unit of white noise."""
        count = footage.flux.shape[1]
        parts = [
            self._part(footage, slice(first, first + _POINTS_AT_ONCE)) for first in range(0, count, _POINTS_AT_ONCE)
        ]
        return np.hstack([part[0] for part in parts]), np.hstack([part[1] for part in parts])

    def _part(self, footage: SurfaceFields, columns: slice) -> tuple[Array, Array]:
        assert footage.wall is not None
        wall, flux = (np.array(part[:, columns], dtype=float) for part in (footage.wall, footage.flux))
        dead = np.isnan(flux + wall).any(axis=0)
        wall[:, dead], flux[:, dead] = 300.0, 0.0
        body = self.problem.experiment.nominal.body
        variables = {
            **variables_at(body, self.problem.station.points[columns]),
            "t": self.problem.times[:, None],
            "T": wall,
        }
        zeros: dict[str, Any] = dict.fromkeys(self.keys, 0.0)
        # h (Te − Tw) is linear in h and in h (Te − T0).
        gains = (
            [wall[0] - wall, 1 + 0 * wall]
            if self.both
            else [boundaries.gain(self.law, key, variables) for key in self.keys]
        )
        design = np.stack([self.filter.respond(gain) for gain in gains], axis=2).transpose(1, 0, 2)
        target = self.filter.respond(flux - boundaries.net_flux(replace(self.law, **zeros), variables)).T
        sizes = np.maximum(np.linalg.norm(design, axis=1, keepdims=True), 1e-150)
        normal = (design / sizes).transpose(0, 2, 1) @ (design / sizes) + 1e-13 * np.eye(len(gains))
        covariance = np.linalg.inv(normal) / (sizes * sizes.transpose(0, 2, 1))
        found = np.einsum("pij,ptj,pt->ip", covariance, design, target, optimize=True)
        variances = np.einsum("pii->ip", covariance).copy()
        if self.both:
            h = np.where(found[0] == 0, np.nan, found[0])
            slopes = np.array([-found[1] / h**2, 1 / h])
            found[1], variances[1] = wall[0] + found[1] / h, np.einsum("ip,pij,jp->p", slopes, covariance, slopes)
            order = [("h", "fluid_temperature").index(key) for key in self.keys]
            found, variances = found[order], variances[order]
        return np.where(dead, np.nan, found), np.where(dead, np.nan, variances)


#: Reduces other readings (times, points), one array for each observation, with the same tuning.
Again = Callable[[list[Array]], SurfaceFields]


class _ToNodes:
    """Least squares from values at the results' points to the boundary's nodes."""

    def __init__(self, problem: MovieProblem, valid: Flags) -> None:
        surface, self._valid = surface_named(problem, problem.boundary), np.flatnonzero(valid)
        self.sampler = problem.model.probe(problem.station).matrix[:, problem.model.space.face(problem.boundary).nodes]
        reader, length = self.sampler[self._valid], 0.2 * surface.element_size
        smoothing = length**4 * (surface.bending.T @ surface.bending) + 1e-2 * length**2 * surface.laplacian
        self._solve = factorize(reader.T @ reader + len(self._valid) / surface.areas.sum() * smoothing, Work())

    def __call__(self, values: Array) -> Array:
        return self._solve(values[self._valid] @ self.sampler[self._valid])


def _noise_sd(problem: MovieProblem, fit: LawFit, values: Array, shape: Array, again: Again, repeats: int) -> Array:
    """The fit's own variances give the shape of the band, and repeats with fresh noise its scale."""
    random, squares = np.random.default_rng([problem.experiment.problem.seed, 1]), []
    for _ in range(repeats):
        observations = problem.experiment.observations
        noisy = [
            item.values + problem.noise(item) * random.standard_normal(item.values.shape, dtype=np.float32)
            for item in observations
        ]
        squares.append((fit(again(noisy))[0] - values) ** 2 / shape)
    # The median is not upset by points where the unknowns cannot be separated; 0.455 is that of a squared normal.
    return np.sqrt(shape * np.nanmedian(squares, axis=(0, 2))[:, None] / 0.455)


def _bias(problem: MovieProblem, fit: LawFit, values: Array, to_nodes: _ToNodes, again: Again) -> Array:
    """What the same reduction gets wrong on a movie simulated from these maps, chiefly in the first frames."""
    experiment, nodal = problem.experiment, [to_nodes(value) for value in values]
    simulated = experiment.predict(
        dict(zip(experiment.unknowns, map(SurfaceField, nodal), strict=True)), experiment.observations
    )
    readings = [
        np.where(item.valid, found, np.nan) for item, found in zip(experiment.observations, simulated, strict=True)
    ]
    return fit(again(readings))[0] - np.array([to_nodes.sampler @ part for part in nodal])


def steady_maps(problem: MovieProblem, reduction: MovieSolution, again: Again) -> Solution:
    fit = LawFit(problem)
    values, shape = fit(reduction.at_points)
    sds = _noise_sd(problem, fit, values, shape, again, 1 if reduction.at_nodes or values.shape[1] > 5000 else 8)
    solution = Solution({}, {}, reduction.converged, reduction.iterations, warnings=reduction.warnings)
    solution.details = {**reduction.details, "route": reduction.route}
    valid = np.asarray(np.isfinite(values).all(axis=0))
    drives = np.abs(values - np.outer([key == "fluid_temperature" for key in fit.keys], problem.lead.initial))
    separated = valid & ((sds < _SEPARATED * drives).all(axis=0) | (len(values) == 1))
    to_nodes = _ToNodes(problem, separated if separated.any() else valid)
    if reduction.route != "one-dimensional" and separated.any():
        bias = np.where(separated, _bias(problem, fit, values, to_nodes, again), 0.0)
        values, sds = (
            values - bias,
            np.sqrt(sds**2 + (_BIAS_LEFT * bias) ** 2 + (3 * problem.model.accuracy * drives) ** 2),
        )

    def field(at_points: Array) -> PointField:
        return PointField(to_nodes(at_points), at_points, problem.lead.layout.points)

    for path, value, sd in zip(problem.experiment.unknowns, values, sds, strict=True):
        solution.values[path], solution.sd[path] = field(value), field(sd)
        if len(values) > 1:
            nearest = KDTree(problem.station.points).query(surface_named(problem, problem.boundary).points)[1]
            flags = separated.astype(float)
            solution.extras[path, "determined"] = PointField(flags[nearest], flags, problem.lead.layout.points)
        if reduction.seen_nodes is not None:
            solution.extras[path, "seen"] = SurfaceField(reduction.seen_nodes)
    if (share := 1 - separated[valid].mean()) > 0:
        solution.warnings.append(
            f"At {share:.1%} of the points {' and '.join(fit.keys)} cannot be told apart, as the wall warms too little "
            "there: see the field `determined`. Lengthen the record, or give one of them."
        )
    return solution
