"""Steady maps from a movie: the boundary law fitted to the reduced movie, less the reduction's bias, with a band.

The band has four parts: the noise that differs among the points, the noise that they share, the last step of the
correction for bias, and the conduction model's own error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from femihcp.conduction.loads import SurfaceField
from femihcp.conduction.model import Work
from femihcp.conduction.solvers import factorize
from femihcp.instruments.mode_noise import noise_of_modes
from femihcp.instruments.observations import Observation
from femihcp.inverse.movies.coverage import local_mean, surface_named
from femihcp.inverse.movies.frame_fit import bridged
from femihcp.inverse.movies.law_fit import LawEstimate, LawFit
from femihcp.inverse.movies.problem import MovieProblem, MovieSolution
from femihcp.inverse.solution import PointField, Solution, Tuning
from femihcp.problem.arrays import Array, Flags
from femihcp.problem.verdict import Doubt

#: Two unknowns count as separated where the standard deviation of each is below this share of its size.
_SEPARATED = 0.2
#: The median of a squared standard normal.
_MEDIAN_SQUARE = 0.455
#: A picture of more points than this shows its noise in one repeat. A smaller one gets more, where they are cheap.
_MANY_POINTS, _REPEATS = 5000, 8
#: So many readings give the mean of each frame, and so many samples of its noise give their effect to 5%.
_MEAN_READINGS, _SHARED_SAMPLES = 4_000_000, 200
#: On the way to the nodes, bending is resisted over this share of an element and slope over the second. That only
#: keeps nodes without points from ringing.
_BENDING_LENGTH, _SLOPE_LENGTH = 0.2, 0.02

#: Reduces other records (times, points), one for each observation, with the same tuning.
Again = Callable[[list[Array]], MovieSolution]


@dataclass(frozen=True, eq=False)
class SteadyTuning(Tuning):
    """That of the `movie`, and the points at which the unknowns are `separated`."""

    movie: Tuning
    separated: Flags


class _ToNodes:
    """Least squares from values at the `valid` ones of the results' points to the boundary's nodes."""

    def __init__(self, problem: MovieProblem, valid: Flags) -> None:
        surface = self.surface = surface_named(problem, problem.boundary)
        self.sampler = problem.model.probe(problem.station).matrix[:, problem.model.space.face(problem.boundary).nodes]
        self._valid = np.flatnonzero(valid)
        reader = self.sampler[self._valid]
        smoothing = (_BENDING_LENGTH * surface.element_size) ** 4 * (surface.bending.T @ surface.bending)
        smoothing += (_SLOPE_LENGTH * surface.element_size) ** 2 * surface.laplacian
        self._solve = factorize(reader.T @ reader + len(self._valid) / surface.areas.sum() * smoothing, Work())

    def __call__(self, values: Array) -> Array:
        return self._solve(values[self._valid] @ self.sampler[self._valid])


class _Refit:
    """The whole estimate again, from other records. What goes wrong in a repeat is told in the `solution`."""

    def __init__(self, fit: LawFit, again: Again, solution: Solution) -> None:
        self.fit = fit
        self.problem = fit.problem
        self._again = again
        self._solution = solution

    def __call__(self, records: list[Array]) -> Array:
        movie = self._again(records)
        self._solution.converged &= movie.converged
        told = self._solution.warnings
        told += [warning for warning in movie.warnings if isinstance(warning, Doubt) and warning not in told]
        return self.fit(movie.at_points).values


def _shared_errors(fit: LawFit, random: np.random.Generator) -> Array:
    """Samples (present times, k) of the noise in the mean of a frame, such as flicker, less its offset."""
    problem, lead = fit.problem, fit.problem.lead
    every = slice(None, None, 1 + lead.record.size // _MEAN_READINGS)
    rises = lead.record[:, every] - lead.initial[every]
    pictures = bridged(lead.record_times, rises[:, np.isfinite(rises).any(axis=0)], problem.clock)[0]
    root = math.sqrt(len(lead.initial))
    uniform_mode = np.where(fit.present, root * pictures.mean(axis=1), np.nan)[:, None]
    noise = noise_of_modes(lead, problem.clock, uniform_mode, coherent=True)
    times = problem.clock[fit.present]
    errors = noise.colour(times, random.standard_normal((len(times), _SHARED_SAMPLES))) / root
    if noise.offset:
        errors -= errors[: max(1, np.count_nonzero(times <= lead.start))].mean(axis=0)
    return errors


def _with_fresh_noise(item: Observation, problem: MovieProblem, random: np.random.Generator) -> Array:
    """The lead map's lacks the mean of each frame: one repeat would be a single sample of that."""
    if not item.fit:
        return item.record
    errors = item.noise_sample(random)
    if item is problem.lead:
        errors -= errors.mean(axis=1, keepdims=True)
    return item.record + errors


def _noise_variance(refit: _Refit, found: LawEstimate, repeats: int, random: np.random.Generator) -> Array:
    """The fit's own variances give its shape, and repeats show how far the reduction's smoothing lowers it."""
    problem = refit.problem
    squares = []
    for _ in range(repeats):
        values = refit([_with_fresh_noise(item, problem, random) for item in problem.experiment.observations])
        squares.append((values - found.values) ** 2 / found.variances)
    # The median is not upset by points where the unknowns cannot be separated.
    return found.variances * np.nanmedian(squares, axis=(0, 2))[:, None] / _MEDIAN_SQUARE + found.by_errors


def _bias(refit: _Refit, values: Array, to_nodes: _ToNodes) -> Array:
    """What the same estimate gets wrong on a movie simulated from these maps, chiefly through its first frames."""
    experiment = refit.problem.experiment
    nodal = [to_nodes(value) for value in values]
    laws = dict(zip(experiment.unknowns, map(SurfaceField, nodal), strict=True))
    pairs = zip(experiment.observations, experiment.predict_records(laws, experiment.observations), strict=True)
    records = [np.where(np.isfinite(item.record), simulated, np.nan) for item, simulated in pairs]
    return refit(records) - np.array([to_nodes.sampler @ part for part in nodal])


def _corrected(refit: _Refit, values: Array, separated: Flags, to_nodes: _ToNodes) -> tuple[Array, Array]:
    """Two steps of defect correction,  θ ← values − bias(θ),  and the local mean square of the second.

    That step bounds the bias that is left, where each step at least halves it.
    """
    first = np.where(separated, _bias(refit, values, to_nodes), 0.0)
    second = np.where(separated, _bias(refit, values - first, to_nodes), 0.0)
    squares = local_mean(np.array([to_nodes(step) for step in second - first]) ** 2, to_nodes.surface, 1.0)
    nearest = KDTree(to_nodes.surface.points).query(refit.problem.station.points)[1]
    return values - second, squares[:, nearest]


def _separated(fit: LawFit, values: Array, variances: Array) -> Flags:
    sizes = np.abs(values - np.outer([key == "fluid_temperature" for key in fit.keys], fit.problem.lead.initial))
    apart = (np.sqrt(variances) < _SEPARATED * sizes).all(axis=0) | (len(values) == 1)
    return np.asarray(np.isfinite(values).all(axis=0) & apart)


def steady_maps(
    problem: MovieProblem, movie: MovieSolution, again: Again, tuning: SteadyTuning | None = None
) -> Solution:
    experiment = problem.experiment
    solution = Solution({}, {}, movie.converged, movie.iterations, movie.noise, warnings=list(movie.warnings))
    solution.details = {**movie.details, "route": movie.route}
    fit = LawFit(problem)
    refit = _Refit(fit, again, solution)
    random = np.random.default_rng([experiment.problem.seed, 1])
    found = fit(movie.at_points, _shared_errors(fit, random) if experiment.reuse.band else None)
    values, variances = found.values, found.variances
    if experiment.reuse.band:
        repeats = 1 if movie.at_nodes or values.shape[1] > _MANY_POINTS else _REPEATS
        variances = _noise_variance(refit, found, repeats, random)
    valid = np.asarray(np.isfinite(values).all(axis=0))
    separated = _separated(fit, values, variances)
    if tuning and tuning.separated.shape == valid.shape:
        separated = tuning.separated & valid
    assert movie.tuning is not None
    solution.tuning = SteadyTuning(movie.tuning, separated)
    to_nodes = _ToNodes(problem, separated if separated.any() else valid)
    if movie.route != "one-dimensional" and separated.any():
        values, left = _corrected(refit, values, separated, to_nodes)
        variances = variances + left
    sds = np.sqrt(variances + (problem.model.accuracy * found.by_rise) ** 2)
    points = problem.lead.layout.points
    # A fit could go below zero between the points, so each node takes its nearest point's sd and flag.
    nearest = np.flatnonzero(valid)[KDTree(problem.station.points[valid]).query(to_nodes.surface.points)[1]]
    for path, value, sd in zip(experiment.unknowns, values, sds, strict=True):
        solution.values[path] = PointField(to_nodes(value), value, points)
        if experiment.reuse.band:
            solution.sd[path] = PointField(sd[nearest], sd, points)
        if len(values) > 1:
            solution.extras[path, "determined"] = PointField(1.0 * separated[nearest], 1.0 * separated, points)
        if movie.seen_nodes is not None:
            solution.extras[path, "seen"] = SurfaceField(movie.seen_nodes)
    if (share := 1 - separated[valid].mean()) > 0:
        solution.warnings.append(
            f"At {share:.1%} of the points {' and '.join(fit.keys)} cannot be told apart, as the wall warms too little "
            "there: see the field `determined`. Lengthen the record, or give one of them."
        )
    return solution
