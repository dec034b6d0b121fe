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
    """The unknown at the map's points and, if the estimate has it there too, at the nodes that are its `anchors`."""

    method: Method
    anchors: Array | None

    def __call__(self, experiment: Experiment) -> Sample:
        problem = MovieProblem(experiment)
        law = MovieLaw(problem)
        solution = reduce_movie(problem, self.method, not law.is_bare_flux)
        found = {AT_POINTS: law.whole(solution.at_points, problem.station.points)}
        if self.anchors is not None and solution.at_nodes is not None:
            nodal = law.whole(solution.at_nodes, boundary_nodes(experiment, problem.boundary))
            found[AT_NODES] = at_anchors(experiment, problem.boundary, nodal, self.anchors)
        return Sample(found, succeeded(solution.converged, solution.warnings))


def add_movie_budget(movie: MovieResult) -> None:
    """Widen a movie's band to cover all inputs. Call it before the movie's `groups` and `summary`."""
    if needs_budget(movie.experiment) and succeeded(movie.reduction.converged, movie.reduction.warnings):
        size = sum(item.record.size for item in movie.experiment.observations)
        with workers(1) if size > _LARGEST_SHARED else nullcontext():
            _widen(movie)


def _widen(movie: MovieResult) -> None:
    experiment, solution = movie.experiment, movie.reduction
    anchors = None if solution.at_nodes is None else boundary_nodes(experiment, movie.problem.boundary)
    sampler = _MovieSampler(movie.method, anchors)
    repeat = Repeat.of(experiment, Reuse(tuning=solution.tuning, noise=solution.noise))
    drawn = experiment.problem.uncertainty.method == "monte_carlo"
    propagation = MonteCarlo(repeat, sampler, solution.at_points.flux.size) if drawn else Linear(repeat, sampler)
    spreads = propagation.spreads
    bands = {place: _larger(own, spreads.get(place)) for place, own in movie.own_bands().items()}
    determined = np.isfinite(bands[AT_POINTS])
    shares = {READINGS: _rms_in_time(bands[AT_POINTS], determined)}
    for name, effect in propagation.effects():
        shares[name] = _rms_in_time(effect[AT_POINTS], determined)
        for place, band in bands.items():
            np.hypot(band, effect[place], out=band, casting="same_kind")
    weights = determined.sum(axis=0) * (1.0 if solution.seen is None else solution.seen)

    def rms(at_points: Array) -> float:
        return float(np.sqrt(np.nansum(weights * at_points**2) / max(weights.sum(), 1)))

    sds = {name: rms(share) for name, share in shares.items()}
    solution.details["budget"] = {movie.path: ranked(sds)}
    if drawn:
        of_draws = sds | {READINGS: rms(_rms_in_time(spreads[AT_POINTS], determined))}
        solution.details["monte_carlo_sd"] = {movie.path: float(np.linalg.norm(list(of_draws.values())))}
    solution.warnings += propagation.warnings
    movie.bands = bands
    movie.shares = shares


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
