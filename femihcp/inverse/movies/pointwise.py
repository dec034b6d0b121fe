"""The classical reduction of a movie: each point as the face of its own plane wall."""

from dataclasses import astuple

import numpy as np

from femihcp.inverse.movies.passes import Passes
from femihcp.inverse.movies.plate_filter import PlateFilter, Prior
from femihcp.inverse.movies.problem import MovieProblem, MovieSolution, SurfaceFields
from femihcp.inverse.movies.separable import read_rises
from femihcp.problem.arrays import Array, Flags
from femihcp.problem.spill import frame_batches

_TUNING_SAMPLES = 60_000


def likeliest_prior(plate: PlateFilter, records: Array) -> Prior:
    """From the most strongly heated records, so that peaks are not smoothed to suit the quiet ones."""
    strengths = np.abs(records[:: 1 + len(records) // 50]).max(axis=0)
    hottest = np.argsort(strengths)[-max(1, len(strengths) // 10) :]
    sample = np.array(records[:, np.sort(hottest[:: 1 + len(hottest) * len(records) // _TUNING_SAMPLES])], dtype=float)
    return max((plate.likeliest(sample, order) for order in (1, 2)), key=lambda pair: pair[1])[0]


def pointwise(problem: MovieProblem, with_temperatures: bool, tuning: Prior | None = None) -> MovieSolution:
    plate = problem.plate()
    offsets, shape = (
        problem.lead.initial - np.mean(problem.lead.initial),
        (len(problem.times), problem.lead.values.shape[1]),
    )
    name, count = None if tuning else "pointwise", 3 if with_temperatures else 1
    passes = Passes(name, shape, count, present=shape[:1], missing=shape[1:], prior=(3,))
    (table, *temperatures), flux = passes.movies, passes.spare
    present = read_rises(problem, passes, plate.base[:, 0], offsets)
    dead = _bridge_gaps(passes, problem.times, present)
    plain = PlateFilter(plate.wall.system(0.0), problem.times, present, problem.noise(problem.lead))
    passes.once("smoothing", lambda: np.copyto(passes.notes["prior"], astuple(tuning or likeliest_prior(plain, table))))
    order, *sizes = passes.notes["prior"].tolist()
    tuned = plain.tuned(prior := Prior(int(order), *sizes))

    def solve(points: slice) -> None:
        tuned.apply(table, np.arange(points.start, points.stop), flux, temperatures)
        for part, base in zip((flux, *temperatures), (None, *plate.base.T), strict=False):
            part[:, points] += np.where(dead[points], np.nan, 0 if base is None else base[:, None] + offsets[points])

    passes.each("points", solve, list(frame_batches(shape[::-1])))
    flux, *temperatures = map(passes.finished, (flux, *temperatures))
    sd = np.broadcast_to(np.sqrt(tuned.variance()).astype(table.dtype)[:, None], table.shape)
    reduction = MovieSolution(
        "one-dimensional", SurfaceFields(flux, sd, temperatures[1] if temperatures else None), tuning={"prior": prior}
    )
    reduction.details["regularisation"] = {
        "rule": "marginal likelihood",
        "order": prior.order,
        "weight": 1 / prior.intensity,
    }
    if temperatures:
        reduction.fitted[problem.lead.path] = temperatures[0][problem.rows(problem.lead)]
    return reduction


def _bridge_gaps(passes: Passes, times: Array, present: Flags) -> Flags:
    """In place: a point's short gaps are bridged in time. Returns which points have too few readings for that."""
    table, missing = passes.movies[0], passes.notes["missing"]

    def count() -> None:
        missing[:] = sum(np.isnan(table[batch]).sum(axis=0) for batch in frame_batches(table.shape))

    passes.once("gaps", count)
    dead = missing > 0.3 * present.sum()

    def bridge() -> None:
        # Points already put on a straight line stay on it, so this may be done twice.
        for column in np.flatnonzero((missing > 0) & ~dead):
            valid = np.isfinite(table[:, column]) & present
            table[:, column] = np.interp(times, times[valid], table[valid, column])
        table[:, dead] = 0

    passes.once("gaps", bridge)
    return dead
