"""Choosing a route, and running it."""

from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np
from scipy import sparse

from femihcp.instruments.observations import Observation
from femihcp.inverse.detail.movies import Components
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.movies import adjoint, imposed, separable
from femihcp.inverse.movies.detail import FineMovies
from femihcp.inverse.movies.from_steady import from_steady
from femihcp.inverse.movies.pointwise import pointwise
from femihcp.inverse.movies.problem import MovieProblem, MovieSolution, SurfaceFields
from femihcp.inverse.movies.steady import SteadyTuning, steady_maps
from femihcp.inverse.movies.uneven_noise import allow_for_uneven_noise
from femihcp.inverse.solution import Reuse, Solution, Tuning
from femihcp.inverse.unknowns.history import interpolation_error
from femihcp.problem import checkpoints
from femihcp.problem.arrays import Array
from femihcp.problem.limits import require_memory
from femihcp.problem.methods import Conduction, Method
from femihcp.problem.spill import frame_batches, movie_array

#: A route on a mesh holds about ten copies of the readings, in double precision.
_BYTES_PER_READING = 80.0
#: So many points stand for all. An error of less than this share of the band's variance is not worth adding.
_SAMPLED_POINTS, _NOTICEABLE = 200, 0.05


@dataclass(frozen=True, eq=False)
class MovieTuning(Tuning):
    """The route that a movie took, that route's `own` tuning, and that of each map's `detail`."""

    route: str
    own: Any
    detail: dict[str, Components] = field(default_factory=dict)


def route_of(problem: MovieProblem, method: Method) -> str:
    if not isinstance(method, Conduction):
        return "pointwise"
    if method.route == "auto":
        return "separable" if separable.applies(problem) else "imposed" if imposed.applies(problem) else "adjoint"
    return method.route


def reduce_movie(problem: MovieProblem, method: Method, with_temperatures: bool = True) -> MovieSolution:
    """The solution's `tuning` is a `MovieTuning`. In the experiment's `reuse` it keeps route and smoothing."""
    if problem.experiment.from_steady:
        return from_steady(problem, lambda change: reduce_movie(change, method, with_temperatures))
    kept = problem.experiment.reuse.tuning_as(MovieTuning)
    route, fine = _route_and_detail(problem, method, kept)
    solution = _reduced(fine.rest, method, route, kept.own if kept else None, with_temperatures)
    solution.tuning = MovieTuning(route, solution.tuning, fine.components)
    if fine:
        fine.add_to_movie(solution)
    return solution


def _route_and_detail(problem: MovieProblem, method: Method, kept: MovieTuning | None) -> tuple[str, FineMovies]:
    route = kept.route if kept else route_of(problem, method)
    if route in ("imposed", "adjoint"):
        values = sum(item.record.size for item in problem.maps)
        remedy = "Bin the pixels, or narrow start and end."
        require_memory(_BYTES_PER_READING * values, f"{values:.3g} readings on a mesh", remedy, "maps")
    return route, FineMovies(problem, route, kept.detail if kept else None)


def _reduced(problem: MovieProblem, method: Method, route: str, own: Any, with_temperatures: bool) -> MovieSolution:
    """By the route alone. `own` and the solution's tuning are the route's."""
    if route == "pointwise":
        solution = pointwise(problem, with_temperatures, own)
    elif route == "separable":
        solution = separable.separable(problem, with_temperatures, own)
    else:
        assert isinstance(method, Conduction)
        if route == "imposed":
            solution = imposed.imposed(problem, own)
        else:
            solution = adjoint.adjoint(problem, method.max_iterations, own)
        _to_points(problem, solution)
    allow_for_uneven_noise(problem, solution)
    for fields in filter(None, (solution.at_points, solution.at_nodes)):
        _allow_for_interpolation(problem.times, fields)
    return solution


def _allow_for_interpolation(times: Array, fields: SurfaceFields) -> None:
    """A few points show whether the frames are far enough apart for it to be worth a pass through the movie."""
    flux, sd = fields.flux, fields.sd
    if sd is None:
        return
    sampled = np.linspace(0, flux.shape[1] - 1, _SAMPLED_POINTS).astype(int)
    if not np.nansum(interpolation_error(times, flux[:, sampled]) ** 2) > _NOTICEABLE * np.nansum(sd[:, sampled] ** 2):
        return
    fields.sd = movie_array(flux.shape)
    for batch in frame_batches(flux.shape):
        low = max(batch.start - 1, 0)
        around = slice(low, batch.stop + 1)
        error = interpolation_error(times[around], flux[around])[batch.start - low :][: len(flux[batch])]
        fields.sd[batch] = np.hypot(sd[batch], np.nan_to_num(error))


def _to_points(problem: MovieProblem, solution: MovieSolution) -> None:
    nodal = solution.at_nodes
    assert nodal is not None and nodal.wall is not None
    sampler = problem.model.probe(problem.station).matrix[:, problem.model.space.face(problem.boundary).nodes]
    # Quadratic shape functions are negative in places, so a standard deviation is averaged without those.
    positive = sampler.maximum(0)
    positive = sparse.diags_array(1 / positive.sum(axis=1)) @ positive
    sd = None if nodal.sd is None else nodal.sd @ positive.T
    solution.at_points = SurfaceFields(nodal.flux @ sampler.T, sd, nodal.wall @ sampler.T)
    if solution.seen is not None:
        solution.seen_nodes = solution.seen
        solution.seen = (sampler @ solution.seen > 0.5).astype(float)


def maps_from_movie(experiment: Experiment, method: Method) -> Solution:
    kept = experiment.reuse.tuning_as(SteadyTuning)
    if experiment.from_steady:
        return _maps_from_steady(experiment, method, kept)
    earlier = kept.movie if kept and isinstance(kept.movie, MovieTuning) else None
    route, fine = _route_and_detail(MovieProblem(experiment), method, earlier)
    experiment = fine.rest.experiment
    # The maps' band comes from repeats, so the movie needs none of its own.
    movie = _reduced(_repeat(experiment, experiment.observations), method, route, earlier and earlier.own, True)
    tuning = movie.tuning = MovieTuning(route, movie.tuning, fine.components)
    repeats = count()

    def again(records: list[Array], on: Experiment) -> MovieSolution:
        observations = [replace(item, record=own) for item, own in zip(experiment.observations, records, strict=True)]
        with checkpoints.scope(f"repeat-{next(repeats)}"):
            return _reduced(_repeat(on, observations), method, route, tuning.own, True)

    solution = steady_maps(fine.rest, movie, again, kept)
    if fine:
        fine.add_to_maps(solution, movie)
    return solution


def _maps_from_steady(experiment: Experiment, method: Method, kept: SteadyTuning | None) -> Solution:
    """Each repeat finds the state at the start again, so that its error is in the band."""
    movie = reduce_movie(_repeat(experiment, experiment.observations, kept.movie if kept else None), method)
    repeats = count()

    def again(records: list[Array], on: Experiment) -> MovieSolution:
        observations = [replace(item, record=own) for item, own in zip(experiment.observations, records, strict=True)]
        with checkpoints.scope(f"repeat-{next(repeats)}"):
            return reduce_movie(_repeat(on, observations, movie.tuning), method)

    return steady_maps(MovieProblem(experiment), movie, again, kept)


def _repeat(experiment: Experiment, observations: list[Observation], tuning: Tuning | None = None) -> MovieProblem:
    other = experiment.with_observations(observations)
    other.reuse = Reuse(tuning=tuning, band=False)
    return MovieProblem(other)
