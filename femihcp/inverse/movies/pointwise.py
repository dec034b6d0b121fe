"""The classical reduction of a movie: each point as the face of its own plane wall."""

from dataclasses import dataclass, replace

import numpy as np

from femihcp.inverse.movies.passes import Passes
from femihcp.inverse.movies.problem import MovieProblem, MovieSolution, SurfaceFields
from femihcp.inverse.movies.separable import read_rises
from femihcp.inverse.solution import Tuning
from femihcp.inverse.solvers.cosine import PlateSolver
from femihcp.inverse.unknowns.history import HistoryBlock
from femihcp.inverse.unknowns.movie import ModePrior
from femihcp.problem.arrays import Array, Flags
from femihcp.problem.spill import frame_batches

#: The prior is fitted to at most this many readings.
_TUNING_READINGS = 60_000
#: A point that lacks more than this share of its readings is not bridged in time, but left out.
_MOST_MISSING = 0.3


@dataclass(frozen=True, eq=False)
class PointwiseTuning(Tuning):
    prior: ModePrior


def sample_of_hottest(records: Array) -> Array:
    """Priors come from the most strongly heated tenth of the records, or peaks would be smoothed to suit quiet ones."""
    strengths = np.ptp(records[:: 1 + len(records) // 50], axis=0)
    hottest = np.argsort(strengths)[-max(1, len(strengths) // 10) :]
    chosen = hottest[np.linspace(0, len(hottest) - 1, _sample_size(records.shape)).astype(int)]
    return np.array(records[:, np.sort(chosen)], dtype=float)


def _sample_size(shape: tuple[int, ...]) -> int:
    return max(1, min(shape[1] // 10, _TUNING_READINGS // shape[0]))


def prior_of_points(solver: PlateSolver, sample: Array) -> ModePrior:
    """Of the order that the evidence prefers, with its relief at peaks in time."""
    prior = max((solver.best_prior(sample, order) for order in (1, 2)), key=lambda pair: pair[1])[0]
    block = HistoryBlock("", solver.times, prior.order)
    penalties = block.penalties(solver.posterior(prior).mean(sample), None).mean(axis=1) / prior.intensity
    return replace(prior, relief=block.relief(penalties, float(penalties.sum())))


def pointwise(problem: MovieProblem, with_temperatures: bool, tuning: PointwiseTuning | None = None) -> MovieSolution:
    lead, wall = problem.lead, problem.plate()
    offsets = lead.initial - np.mean(lead.initial)
    shape = len(problem.clock), len(offsets)
    notes = {"present": shape[:1], "missing": shape[1:], "sample": (shape[0], _sample_size(shape))}
    passes = Passes(None if tuning else "pointwise", shape, 3 if with_temperatures else 1, **notes)
    table, *temperatures = passes.movies
    present = read_rises(problem, passes, wall.base[:, 0], offsets)
    dead = _bridge_gaps(passes, problem.clock, present)
    solver = PlateSolver(wall.wall.system(0.0), problem.clock, present, problem.noise_of(lead))
    if tuning is None:
        passes.once("smoothing", lambda: np.copyto(passes.notes["sample"], sample_of_hottest(table)))
    prior = tuning.prior if tuning else prior_of_points(solver, np.array(passes.notes["sample"]))
    posterior = solver.posterior(prior)

    def solve(points: slice) -> None:
        posterior.write_means(table, np.arange(points.start, points.stop), passes.spare, temperatures)
        for part, base in zip((passes.spare, *temperatures), (None, *wall.base.T), strict=False):
            level = 0 if base is None else base[:, None] + offsets[points]
            part[lead.first :, points] += np.where(dead[points], np.nan, level)

    passes.each("points", solve, list(frame_batches(shape[::-1])))
    flux, *found = (passes.finished(part)[lead.first :] for part in (passes.spare, *temperatures))
    sd = np.broadcast_to(posterior.sd().astype(table.dtype)[:, None], flux.shape)
    fields = SurfaceFields(flux, sd, found[1] if found else None)
    solution = MovieSolution("one-dimensional", fields, tuning=PointwiseTuning(prior))
    weight = 1 / prior.intensity
    solution.details["regularisation"] = {"rule": "marginal likelihood", "order": prior.order, "weight": weight}
    if found:
        solution.fitted[lead.path] = found[0][problem.rows(lead)]
    return solution


def _bridge_gaps(passes: Passes, times: Array, present: Flags) -> Flags:
    """In place: a point's short gaps are bridged in time. Returns which points have too few readings for that."""
    table, missing = passes.movies[0], passes.notes["missing"]

    def count() -> None:
        missing[:] = sum(np.isnan(table[batch]).sum(axis=0) for batch in frame_batches(table.shape))

    passes.once("gaps", count)
    dead = missing > _MOST_MISSING * present.sum()

    def bridge() -> None:
        # Points already put on a straight line stay on it, so this may be done twice.
        for column in np.flatnonzero((missing > 0) & ~dead):
            valid = np.isfinite(table[:, column]) & present
            table[:, column] = np.interp(times, times[valid], table[valid, column])
        table[:, dead] = 0

    passes.once("gaps", bridge)
    return dead
