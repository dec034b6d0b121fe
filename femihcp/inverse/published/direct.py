"""Selikhov's direct method: the smoothed record goes straight into the difference equations, with no fitting.

1. The readings z are smoothed by piecewise polynomials (`splines`). A sensor that lags by τ is in a body at
   T = z + τ dz/dt.
2. With that T as a boundary value, the explicit scheme solves the body behind the sensor (`marching`):

       T[i] ← T[i] + Fo (T[i−1] − 2 T[i] + T[i+1]),          Fo = α Δt/Δx² ≤ 1/2

3. The same balance, solved for the outer neighbour, leads from the sensor to the surface:

       T[i−1] = 2 T[i] − T[i+1] + Δx²/α dT[i]/dt

4. The flux is the balance of the surface's half cell, and as a check −k ∂T/∂x of a Lagrange polynomial:

       q = k (T[0] − T[1])/Δx + ρc Δx/2 dT[0]/dt,            h = q/(fluid temperature − T[0])

These are the paper's (8) and (11) to (14), for even cells and constant properties. The band is that of `bands`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from femihcp.inverse.experiment import Experiment, boundary_and_key, nearest_times
from femihcp.inverse.histories.fronts import approached
from femihcp.inverse.histories.problem import HistoryProblem
from femihcp.inverse.published.bands import history_posterior
from femihcp.inverse.published.chain import Spacing, chain_of, delay_of
from femihcp.inverse.published.continuation import LawTerm, SensorRecord, SurfaceHistory, reduce_to
from femihcp.inverse.published.marching import March, Marched
from femihcp.inverse.published.relinearising import within_bounds
from femihcp.inverse.published.splines import LEAST_PER_PIECE, MOST_PIECES, SplineFit, SplineSmoother
from femihcp.inverse.solution import Solution, Tuning
from femihcp.problem import bodies, boundaries
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.errors import refuse
from femihcp.problem.frames import variables_at
from femihcp.problem.history_methods import Direct
from femihcp.problem.latent import latent_curve
from femihcp.problem.materials import conductivity_at
from femihcp.problem.problem import Problem, materials_of
from femihcp.problem.quantities import Series, number
from femihcp.problem.verdict import Doubt

#: The paper expects the two flux formulas to agree within this share, here of the peak and rms.
_AGREEMENT = 0.02
#: Below this the temperature varies over a rod's section by under 0.05% of its excess over the surroundings.
_SIDE_BIOT = 1e-3
#: Detail faster than this share of the sensor's delay cannot have come from the surface, so no piece is shorter.
_SHORTEST = 0.3
#: Cells behind the sensor grow by this share, which keeps their error near 0.1% of the flux.
_GROWTH = 0.07
#: The scheme's times: so many to the shortest piece, within these limits on their number.
_TIMES_PER_PIECE, _LEAST_TIMES, _MOST_TIMES = 4, 500, 30_000
#: Where the noise depends on the fit, the two are found in turn, at most so many times, until the noise moves by less
#: than this share.
_ROUNDS, _SETTLED = 4, 0.15


@dataclass(frozen=True, eq=False)
class DirectTuning(Tuning):
    """The times at which the pieces meet."""

    joins: Array


def direct(experiment: Experiment, method: Direct) -> Solution:
    record = SensorRecord(experiment)
    known = experiment.nominal
    ((path, unknown),) = experiment.unknowns.items()
    fit = _smoothed(experiment, record, method)
    times = _even_times(fit, len(record.times))
    sensor = record.initial + fit.spline(times) + record.time_constant * fit.spline(times, 1)
    chain = chain_of(known, Spacing(method.cells, 1, (times[1] - times[0]) / 2, times[-1] - times[0], _GROWTH))
    found = March(chain, times, sensor, method.fourier).to_surface()
    flux, wall = (np.interp(record.clock, times, values) for values in (found.flux, found.wall))
    # Smoothing lowers the noise and marching raises it, so the wall is known about as well as one reading.
    surface = SurfaceHistory(record.clock, flux, wall, np.full(len(wall), record.noise.absolute))
    term = reduce_to(boundary_and_key(path)[1], known.boundaries["front"], known, surface)
    values, warnings = within_bounds(path, unknown, term.values)
    check = _cross_check(found)
    biot = _side_biot(known, times, sensor)
    knots = np.unique(fit.spline.t)
    details: dict[str, Any] = {
        "regularisation": _regularisation(method, np.diff(knots)),
        "explicit_scheme": {"nodes": len(chain.depths), "steps": found.steps, "fourier": method.fourier},
        "flux_cross_check": check,
    }
    failures = surface.failures("Set a longer method.piece, or use tikhonov.")
    solution = Solution(
        {path: Series(record.clock, values)},
        {},
        converged=not failures,
        tuning=DirectTuning(knots[1:-1]),
        details=details | ({} if biot is None else {"side_biot": biot}),
        warnings=[
            *failures,
            *warnings,
            *term.warnings(path),
            *_warnings(check, biot),
            *_front_doubts(known, found, sensor),
        ],
    )
    if experiment.reuse.band:
        _add_band(solution, experiment, values[:, None], term)
    return solution


def _add_band(solution: Solution, experiment: Experiment, values: Array, term: LawTerm) -> None:
    """A nonlinear model is linearised about the estimate (times, 1), which is near enough for one step to do."""
    problem = HistoryProblem(experiment)
    if problem.linearisation.is_linear or problem.model.space.fronts:
        about = approached(problem, problem.first())
    else:
        about = problem.under(values)
        # The model remembers the laws that it has just solved, so the result's own forward run is spared.
        solution.values = problem.series(values)
    posterior = history_posterior(problem, *problem.linear_model(about))
    solution.sd = {problem.paths[0]: Series(problem.times, term.widened(posterior.rms_error(values)[:, 0]))}
    posterior.report(solution, experiment)


def _front_doubts(known: Problem, found: Marched, sensor: Array) -> list[str]:
    """Where the sensor is on the surface, nothing is marched."""
    reached = np.append(found.wall, sensor)
    curve = latent_curve(next(iter(materials_of(known).values())))
    if curve is None or not np.ptp(curve(reached)) or np.array_equal(found.wall, sensor):
        return []
    reason = "A front of latent heat passes between the surface and the sensor, and so few cells cannot follow it."
    return [Doubt(reason, "Use tikhonov.")]


def _regularisation(method: Direct, pieces: Array) -> dict[str, Any]:
    return {
        "rule": "BIC" if method.piece is None else "given",
        "degree": method.degree,
        "pieces": len(pieces),
        "shortest_piece": float(pieces.min()),
        "longest_piece": float(pieces.max()),
    }


def _smoothed(experiment: Experiment, record: SensorRecord, method: Direct) -> SplineFit:
    """A break is worth its price if it stands out of the noise at the period of two pieces.

    So noise that wanders counts as the white noise of the same strength there. The search starts from the longest
    period, where that is strongest. Relative noise follows the fit.
    """
    kept = experiment.reuse.tuning_as(DirectTuning)
    shortest = 0.0 if kept or method.piece else _SHORTEST * delay_of(experiment.nominal)
    # A reading that lags starts level, since the body is then still at the sensor's own temperature.
    pinned = 2 if record.time_constant else 1
    sd = np.sqrt(record.white_sd(record.rises) ** 2 + record.wander_density(float(np.ptp(record.clock)) / 2))
    for turn in range(_ROUNDS):
        smoother = SplineSmoother(experiment.start, record.times, record.rises, sd, method.degree, shortest, pinned)
        if kept:
            breaks = _breaks_near(smoother, kept.joins)
        else:
            breaks = smoother.best_breaks() if method.piece is None else _even_breaks(smoother, method.piece)
        fit = smoother.fit(breaks)
        period = 2 * float(np.median(np.diff(np.unique(fit.spline.t))))
        sd = np.sqrt(record.white_sd(fit.spline(record.times)) ** 2 + record.wander_density(period))
        # Weights that follow the readings bias the fit, however near they are to these.
        follows_readings = record.noise.relative and not turn
        if not follows_readings and np.median(np.abs(sd / smoother.sd - 1)) < _SETTLED:
            break
    return fit


def _breaks_near(smoother: SplineSmoother, joins: Array) -> Indices:
    return smoother.admissible(nearest_times(smoother.times, joins))


def _even_breaks(smoother: SplineSmoother, piece: float) -> Indices:
    times = smoother.times
    span = times[-1] - smoother.start
    least = max(LEAST_PER_PIECE * float(np.median(np.diff(times))), span / MOST_PIECES)
    if piece < least * (1 - 1e-6):
        rule = (
            f"must be at least {least:.3g} s, for {LEAST_PER_PIECE} readings a piece and {MOST_PIECES} pieces at most"
        )
        raise refuse(rule, "Lengthen it, or leave it out.", key="method.piece", value=piece)
    ends = np.linspace(smoother.start, times[-1], max(1, round(span / piece)) + 1)[1:-1]
    return _breaks_near(smoother, ends)


def _even_times(fit: SplineFit, readings: int) -> Array:
    """Fine enough for the shortest piece. Differences on uneven times would jump wherever the step does."""
    knots = np.unique(fit.spline.t)
    count = math.ceil(_TIMES_PER_PIECE * (knots[-1] - knots[0]) / np.diff(knots).min())
    return np.linspace(knots[0], knots[-1], max(_LEAST_TIMES, min(count, 3 * readings, _MOST_TIMES)) + 1)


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
    materials = materials_of(known).values()
    lowest = min(np.min(conductivity_at(material, temperatures, axis)) for material in materials for axis in np.eye(3))
    return float(np.max(boundaries.conductance(side, variables)) * number(body.diameter) / 2 / lowest)


def _warnings(check: dict[str, float], biot: float | None) -> Iterator[str]:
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
