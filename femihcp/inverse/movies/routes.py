"""Choosing a route, and running it."""

from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from femihcp.inverse.experiment import Experiment
from femihcp.inverse.movies import adjoint, imposed, separable
from femihcp.inverse.movies.pointwise import pointwise
from femihcp.inverse.movies.problem import MovieProblem, MovieSolution, SurfaceFields
from femihcp.inverse.movies.steady import steady_maps
from femihcp.inverse.solution import Reuse, Solution, Tuning
from femihcp.problem import checkpoints
from femihcp.problem.arrays import Array
from femihcp.problem.limits import require_memory
from femihcp.problem.methods import Conduction, Method


@dataclass(frozen=True, eq=False)
class MovieTuning(Tuning):
    """The route that a movie took, and that route's `own` tuning."""

    route: str
    own: Any


def route_of(problem: MovieProblem, method: Method) -> str:
    if not isinstance(method, Conduction):
        return "pointwise"
    if method.route == "auto":
        return "separable" if separable.applies(problem) else "seen" if imposed.applies(problem) else "adjoint"
    return method.route


def reduce_movie(problem: MovieProblem, method: Method, with_temperatures: bool = True) -> MovieSolution:
    """The solution's `tuning` is a `MovieTuning`. In the experiment's `reuse` it keeps route and smoothing."""
    kept = problem.experiment.reuse.tuning_as(MovieTuning)
    route = kept.route if kept else route_of(problem, method)
    own = kept.own if kept else None
    if route == "pointwise":
        solution = pointwise(problem, with_temperatures, own)
    elif route == "separable":
        solution = separable.separable(problem, with_temperatures, own)
    else:
        values = sum(item.values.size for item in problem.maps)
        require_memory(
            80.0 * values, f"{values:.3g} readings on a mesh", "Bin the pixels, or narrow start and end.", "maps"
        )
        limit = method.max_iterations if isinstance(method, Conduction) else 0
        solution = imposed.seen(problem, own) if route == "seen" else adjoint.hidden(problem, limit, own)
        _to_points(problem, solution)
    found: Any = solution.tuning
    if isinstance(found, dict):
        (found,) = found.values()
    solution.tuning = MovieTuning(route, found)  # type: ignore[assignment]
    return solution


def _to_points(problem: MovieProblem, reduction: MovieSolution) -> None:
    nodal, model = reduction.at_nodes, problem.model
    assert nodal is not None
    sampler = model.probe(problem.station).matrix[:, model.space.face(problem.boundary).nodes]
    sd, wall = (None if part is None else np.abs(part @ sampler.T) for part in (nodal.sd, nodal.wall))
    reduction.at_points = SurfaceFields(nodal.flux @ sampler.T, sd, wall)
    if reduction.seen is not None:
        reduction.seen_nodes, reduction.seen = reduction.seen, (sampler @ reduction.seen > 0.5).astype(float)


def maps_from_movie(experiment: Experiment, method: Method) -> Solution:
    problem = MovieProblem(experiment)
    reduction, repeats = reduce_movie(problem, method), count()

    def again(readings: list[Array]) -> SurfaceFields:
        observations = [
            replace(
                item,
                record=np.vstack([item.record[: item.first], values]),
            )
            for item, values in zip(experiment.observations, readings, strict=True)
        ]
        with checkpoints.scope(f"repeat-{next(repeats)}"):
            repeat = experiment.with_observations(observations)
            repeat.reuse = Reuse(tuning=reduction.tuning, band=False)  # type: ignore[arg-type]
            return reduce_movie(MovieProblem(repeat), method).at_points

    return steady_maps(problem, reduction, again)
