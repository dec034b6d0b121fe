"""Selikhov's direct method: the smoothed record goes straight into the difference equations, with no fitting."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.published.bands import gap_allowance, within_bounds
from femihcp.inverse.published.chain import Spacing, chain_of, delay_of
from femihcp.inverse.published.continuation import Readings, SurfaceHistory, reduce_to
from femihcp.inverse.published.marching import March, Marched
from femihcp.inverse.published.splines import LEAST_PER_PIECE, MOST_PIECES, SplineFit, SplineSmoother
from femihcp.inverse.solution import Solution
from femihcp.problem import bodies, boundaries
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.errors import refuse
from femihcp.problem.frames import variables_at
from femihcp.problem.history_methods import Direct
from femihcp.problem.materials import conductivity_at
from femihcp.problem.problem import Problem, materials_of
from femihcp.problem.quantities import Series, number

#: The two flux formulas should agree within this share of the peak, rms.
_AGREEMENT = 0.02
_SIDE_BIOT = 1e-3
#: Detail faster than this share of the sensor's delay cannot have come from the surface, so no piece is shorter.
_SHORTEST = 0.3
_DRAWS, _MOST_TIMES = 48, 30_000


def direct(experiment: Experiment, method: Direct) -> Solution:
    readings, known, earlier = Readings(experiment), experiment.nominal, experiment.earlier
    ((path, unknown),) = experiment.unknowns.items()
    smoothing, breaks = (
        (replace(earlier.tuning["smoothing"], values=readings.rises), earlier.tuning["breaks"])
        if earlier
        else _tuned(experiment, readings, method)
    )
    fit = smoothing.fit(breaks)
    times = _even_times(fit, len(readings.times))
    spacing = Spacing(method.cells, 1, (times[1] - times[0]) / 2, times[-1] - times[0], 0.07)
    sensor = readings.initial + fit.spline(times)
    march = March(chain_of(known, spacing), times, sensor, method.fourier)
    found = march(sensor)
    if earlier:
        errors = earlier.tuning["errors"]
    else:
        coarse = replace(spacing, shortest=4 * spacing.shortest, growth=2 * spacing.growth)
        rough = March(chain_of(known, coarse), times, sensor, method.fourier)(sensor)
        errors = _errors(march, found, rough, smoothing, breaks, readings, experiment.problem.seed)
    flux, wall = (np.interp(readings.clock, times, values) for values in (found.flux, found.wall))
    key = boundary_and_key(path)[1]
    reduced = reduce_to(key, known.boundaries["front"], known, SurfaceHistory(readings.clock, flux, wall, *errors))
    values, warnings = within_bounds(path, unknown, reduced.values)
    check, biot = _cross_check(found), _side_biot(known, times, sensor)
    pieces = np.diff(np.unique(fit.spline.t))
    regularisation = {
        "rule": "BIC" if method.piece is None else "given",
        "degree": method.degree,
        "pieces": len(pieces),
        "shortest_piece": float(pieces.min()),
        "longest_piece": float(pieces.max()),
    }
    scheme = {"nodes": len(march.chain.depths), "steps": found.steps, "fourier": method.fourier}
    details: dict[str, Any] = {"regularisation": regularisation, "explicit_scheme": scheme, "flux_cross_check": check}
    return Solution(
        {path: Series(readings.clock, values)},
        {path: Series(readings.clock, reduced.sd)},
        tuning={
            "smoothing": smoothing,
            "breaks": breaks,
            "errors": tuple(np.linalg.norm(part, axis=0)[None] for part in errors),
        },
        details=details | ({} if biot is None else {"side_biot": biot}),
        warnings=[*warnings, *reduced.warnings(path), *_doubts(check, biot)],
    )


def _tuned(experiment: Experiment, readings: Readings, method: Direct) -> tuple[SplineSmoother, Indices]:
    shortest = _SHORTEST * delay_of(experiment.nominal) if method.piece is None else 0.0
    fitted = readings.rises
    for _ in range(2 if experiment.fitted[0].noise.relative else 1):
        sd = readings.sd(fitted)
        smoothing = SplineSmoother(experiment.start, readings.times, readings.rises, sd, method.degree, shortest)
        breaks = smoothing.best_breaks() if method.piece is None else _even_breaks(smoothing, method.piece)
        fitted = smoothing.fit(breaks).spline(readings.times)
    return smoothing, breaks


def _even_breaks(smoothing: SplineSmoother, piece: float) -> Indices:
    times, span = smoothing.times, smoothing.times[-1] - smoothing.start
    least = max(LEAST_PER_PIECE * float(np.median(np.diff(times))), span / MOST_PIECES)
    if piece < least * (1 - 1e-6):
        rule = (
            f"must be at least {least:.3g} s, for {LEAST_PER_PIECE} readings a piece and {MOST_PIECES} pieces at most"
        )
        raise refuse(rule, "Lengthen it, or leave it out.", key="method.piece", value=piece)
    ends = np.linspace(smoothing.start, times[-1], max(1, round(span / piece)) + 1)[1:-1]
    return smoothing.admissible(np.searchsorted((times[1:] + times[:-1]) / 2, ends))


def _even_times(fit: SplineFit, readings: int) -> Array:
    """Fine enough for the shortest piece. Differences on uneven times would jump wherever the step does."""
    knots = np.unique(fit.spline.t)
    count = math.ceil(4 * (knots[-1] - knots[0]) / np.diff(knots).min())
    return np.linspace(knots[0], knots[-1], max(500, min(count, 3 * readings, _MOST_TIMES)) + 1)


def _errors(
    march: March,
    found: Marched,
    rough: Marched,
    smoothing: SplineSmoother,
    breaks: Indices,
    readings: Readings,
    seed: int,
) -> tuple[Array, Array]:
    """Independent errors of the flux and the wall temperature: of noise, of the breaks, of the cells, and of gaps.

    `rough` was marched with cells of twice the size behind the sensor.
    """
    times, clock, fit = march.times, readings.clock, smoothing.fit(breaks)
    noise = fit.errors(np.random.default_rng(seed).standard_normal((len(fit.spline.c) - 1, _DRAWS)))(times).T
    trials = [(fit.spline(times) + draw, 1 / math.sqrt(_DRAWS)) for draw in noise]
    # What the pieces cannot follow shows when they are halved, or their breaks moved. Moving counts for less, as the
    # breaks were chosen to be good.
    halved = replace(smoothing, shortest=smoothing.shortest / 3).halved(breaks)
    for others, weight in ((halved, 1.0), (smoothing.admissible(smoothing.middles(breaks)), 0.25)):
        trials.append((smoothing.fit(others).spline(times), weight))
    marched = [(march(readings.initial + rises), weight) for rises, weight in trials] + [(rough, 0.5)]
    flux: list[Array] = [weight * np.interp(clock, times, trial.flux - found.flux) for trial, weight in marched]
    wall = [weight * np.interp(clock, times, trial.wall - found.wall) for trial, weight in marched]
    flux.append(np.interp(clock, times, found.lagrange - found.flux))
    flux.append(gap_allowance(clock, readings.times, np.interp(clock, times, found.flux)))
    return np.array(flux), np.array([*wall, 0 * clock, 0 * clock])


def _cross_check(found: Marched) -> dict[str, float]:
    """How far the Lagrange derivative is from the half cell's balance, as shares of the peak flux."""
    differences = (found.lagrange - found.flux) / max(np.abs(found.flux).max(), 1e-300)
    return {"rms": float(np.sqrt(np.mean(differences**2))), "largest": float(np.abs(differences).max())}


def _side_biot(known: Problem, times: Array, temperatures: Array) -> float | None:
    """The largest h × radius/k of a rod's side, with radiation counted in h."""
    body, side = known.body, known.boundaries.get("side")
    if not isinstance(body, bodies.Rod) or side is None:
        return None
    depths = np.linspace(0, min(bodies.total_thickness(body), 10 * number(body.diameter)), 21)[:, None]
    variables = {**variables_at(body, depths), "t": times[:, None], "T": temperatures[:, None]}
    lowest = min(np.min(conductivity_at(material, temperatures)) for material in materials_of(known).values())
    return float(np.max(boundaries.conductance(side, variables)) * number(body.diameter) / 2 / lowest)


def _doubts(check: dict[str, float], biot: float | None) -> Iterator[str]:
    if check["rms"] > _AGREEMENT:
        yield (
            f"The two flux formulas differ by {100 * check['rms']:.2g}% of the peak, rms, where they should agree "
            f"within {100 * _AGREEMENT:g}%: the sensor is too deep for so fast a history. Raise method.cells, or use "
            "tikhonov."
        )
    if biot is not None and biot > _SIDE_BIOT:
        yield (
            f"The rod's side Biot number is {biot:.2g}, above {_SIDE_BIOT:g}, so its temperature is not strictly 1D. "
            "The side's mean loss is counted, but the sensor may not read its section's mean. Insulate the side."
        )
