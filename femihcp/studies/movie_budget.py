"""The error budget of a movie. Each input's effect is added to the band, and only its rms in time is kept."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from femihcp.inverse.experiment import Experiment
from femihcp.inverse.movies.problem import MovieProblem
from femihcp.inverse.movies.routes import reduce_movie
from femihcp.inverse.solution import Reuse
from femihcp.problem.arrays import Array, Flags
from femihcp.problem.methods import Method
from femihcp.problem.spill import frame_batches, movie_array
from femihcp.results.movie_law import MovieLaw
from femihcp.results.movies import AT_NODES, AT_POINTS, MovieResult
from femihcp.studies.budget import READINGS, at_anchors, boundary_nodes, needs_budget, ranked
from femihcp.studies.parallel import workers
from femihcp.studies.propagation import Linear, MonteCarlo, Sample, succeeded
from femihcp.studies.repeats import Repeat

#: A movie of more values is repeated in this process, on the route's own threads: each other one would need a copy.
_LARGEST_SHARED = 1 << 24


@dataclass(frozen=True)
class _MovieSampler:
    """On each unknown boundary: the unknown at the map's points and, if the estimate has it there too, at the nodes
    that are its `anchors`.
    """

    method: Method
    anchors: list[Array | None]

    def __call__(self, experiment: Experiment) -> Sample:
        problem = MovieProblem(experiment)
        laws = [MovieLaw(part) for part in problem.parts]
        solution = reduce_movie(problem, self.method, not laws[0].is_bare_flux)
        found = {}
        for index, (law, part, anchors) in enumerate(zip(laws, solution.parts, self.anchors, strict=True)):
            name = law.problem.boundary
            found[_named(AT_POINTS, index)] = law.whole(part.at_points, law.problem.station.points)
            if anchors is not None and part.at_nodes is not None:
                nodal = law.whole(part.at_nodes, boundary_nodes(experiment, name))
                found[_named(AT_NODES, index)] = at_anchors(experiment, name, nodal, anchors)
        return Sample(found, succeeded(solution.converged, solution.warnings))


def _named(place: str, boundary: int) -> str:
    return f"{place}-{boundary}"


def add_movie_budget(movie: MovieResult) -> None:
    """Widen a movie's band to cover all inputs. Call it before the movie's `groups` and `summary`."""
    if needs_budget(movie.experiment) and succeeded(movie.reduction.converged, movie.reduction.warnings):
        size = sum(item.record.size for item in movie.experiment.observations)
        with workers(1) if size > _LARGEST_SHARED else nullcontext():
            _widen(movie)


def _widen(movie: MovieResult) -> None:
    experiment, solution = movie.experiment, movie.reduction
    parts = [movie, *movie.others]
    anchors = [
        None if solution.at_nodes is None else boundary_nodes(experiment, part.problem.boundary) for part in parts
    ]
    sampler = _MovieSampler(movie.method, anchors)
    repeat = Repeat.of(experiment, Reuse(tuning=solution.tuning, noise=solution.noise))
    drawn = experiment.problem.uncertainty.method == "monte_carlo"
    size = sum(part.at_points.flux.size for part in solution.parts)
    propagation = MonteCarlo(repeat, sampler, size) if drawn else Linear(repeat, sampler)
    spreads = propagation.spreads
    for index, part in enumerate(parts):
        part.bands = {place: _larger(own, spreads.get(_named(place, index))) for place, own in part.own_bands().items()}
    determined = [np.isfinite(part.bands[AT_POINTS]) for part in parts]
    for part, counted in zip(parts, determined, strict=True):
        part.shares = {READINGS: _rms_in_time(part.bands[AT_POINTS], counted)}
    for name, effect in propagation.effects():
        for index, part in enumerate(parts):
            part.shares[name] = _rms_in_time(effect[_named(AT_POINTS, index)], determined[index])
            for place, band in part.bands.items():
                np.hypot(band, effect[_named(place, index)], out=band, casting="same_kind")
    for index, part in enumerate(parts):
        _summarise(part, determined[index], spreads[_named(AT_POINTS, index)] if drawn else None)
    solution.warnings += propagation.warnings


def _summarise(movie: MovieResult, determined: Flags, spread: Array | None) -> None:
    """`spread` is that of the draws, if any were made."""
    solution = movie.reduction
    weights = determined.sum(axis=0) * (1.0 if solution.seen is None else solution.seen)

    def rms(at_points: Array) -> float:
        return float(np.sqrt(np.nansum(weights * at_points**2) / max(weights.sum(), 1)))

    sds = {name: rms(share) for name, share in movie.shares.items()}
    solution.details["budget"] = {movie.path: ranked(sds)}
    if spread is not None:
        of_draws = sds | {READINGS: rms(_rms_in_time(spread, determined))}
        solution.details["monte_carlo_sd"] = {movie.path: float(np.linalg.norm(list(of_draws.values())))}


def _larger(own: Array, spread: Array | None) -> Array:
    """A new movie, which is NaN wherever the estimate is."""
    return np.maximum(own, 0.0 if spread is None else spread, out=movie_array(own.shape), casting="same_kind")


def _rms_in_time(values: Array, counted: Flags) -> Array:
    """(points,), over the values (times, points) that are `counted`."""
    squares = np.zeros(values.shape[1])
    for batch in frame_batches(values.shape):
        squares += np.nansum(np.square(values[batch], dtype=float), axis=0, where=counted[batch])
    counts = counted.sum(axis=0)
    return np.sqrt(squares / np.where(counts > 0, counts, np.nan))
