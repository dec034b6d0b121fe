"""Biliaieva's method: the record as one polynomial, continued to the surface. The degree is the regularisation.

The sensor's rise is  Σ aⱼ Pⱼ(t),  in polynomials Pⱼ that are orthogonal over the readings. The layers behind the sensor
give the flux q there. The Cauchy series (`cauchy`) carries both through each layer, over a distance x to the front:

    T(x) = Σ (x²/α)ⁿ T⁽ⁿ⁾/(2n)!  +  (x/k) Σ (x²/α)ⁿ q⁽ⁿ⁾/(2n + 1)!

The paper's degree m has the least  Σ residual²/(readings − m).  The default is the least  χ² + m log(readings),  with
χ² under the sensor's noise model.

All of this is linear, so the covariance of the aⱼ gives the error from noise. The error of truncation is estimated, as
that of a series is, by what further terms would change.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg

from femihcp.instruments.misfit import misfit_of
from femihcp.instruments.response import lag
from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.published.cauchy import Continuation, sample_times
from femihcp.inverse.published.chain import Spacing, chain_of
from femihcp.inverse.published.continuation import SensorRecord, SurfaceHistory, reduce_to
from femihcp.inverse.published.nozzle import nozzle_h
from femihcp.inverse.published.relinearising import within_bounds
from femihcp.inverse.solution import Solution, Tuning
from femihcp.problem import bodies
from femihcp.problem.arrays import Array
from femihcp.problem.boundaries import Boundary
from femihcp.problem.errors import ComputationError, refuse
from femihcp.problem.frames import variables_at
from femihcp.problem.history_methods import CauchyPolynomial
from femihcp.problem.problem import Problem
from femihcp.problem.quantities import Series, evaluate
from femihcp.problem.verdict import Doubt

#: The truncation error is judged from the answers of so many degrees more. A history with a symmetry has every other
#: term near zero, so this takes two of each kind.
_FURTHER = 4
#: The series is exact across a plane slab without loads. Any other is cut into this many.
_SLICES = 24
#: Behind the sensor, cells start at the heating depth of this share of the record and grow by this share.
_FINEST, _GROWTH = 2e-5, 0.06
#: No reading counts as more precise than this share of the record's rms noise.
_LEAST_NOISE = 0.07
#: Relative noise follows the fit, so the weights and the fit are found in turn, so many times.
_REWEIGHINGS = 3
#: A lag takes a polynomial as straight between this many points a degree, which errs by (π/200)²/8 = 3e-5 of it.
_POINTS_PER_DEGREE = 200
#: So many draws of the noise give a standard deviation to 5%.
_DRAWS = 200
#: The residuals' variance may be this many times the noise's, which is itself estimated.
_LARGEST_MISFIT = 2.0


@dataclass(frozen=True, eq=False)
class PolynomialTuning(Tuning):
    """`white_sd` is that of the readings at the `times`, and sets their weights."""

    degree: int
    times: Array
    white_sd: Array


class Expansion:
    """The body's rise at the sensor, in polynomials that vanish at the start and whose readings are orthonormal.

    They are so under the noise model with this `white_sd`; or without one, as in the paper, under equal weights.
    Column j of `polynomials` holds the Chebyshev coefficients of the one of degree j + 1.
    """

    def __init__(self, record: SensorRecord, white_sd: Array | None, highest: int) -> None:
        self._record = record
        self._is_whitened = white_sd is not None
        pinned = np.vstack([-((-1.0) ** np.arange(1, highest + 1)), np.eye(highest)])
        self._design = _chebyshev_readings(record, highest)
        design = self._design @ pinned
        rises = record.rises
        if white_sd is not None:
            design, rises = record.whitened(design, white_sd)
        self._orthonormal, triangle = np.linalg.qr(design)
        self.polynomials = pinned @ linalg.solve_triangular(triangle, np.eye(highest))
        self.amplitudes = self._orthonormal.T @ rises
        left = np.sum((rises - self._orthonormal @ self.amplitudes) ** 2)
        #: The weighted sum of squared residuals for each degree from 1.
        self.residuals = left + np.append(np.cumsum(self.amplitudes[:0:-1] ** 2)[::-1], 0.0)

    def rise(self, degree: int) -> Array:
        return self.polynomials[: degree + 1, :degree] @ self.amplitudes[:degree]

    def fitted(self, degree: int) -> Array:
        return self._design[:, : degree + 1] @ self.rise(degree)

    def further_degrees(self, degree: int) -> range:
        """Those that stand for the untruncated series: from the last that the readings still support.

        That is the one of the least expected error in the fit, Mallows' χ² + 2 × degree. After a kink the terms fall
        slowly, and it lies far beyond the degree chosen. The paper's rule already goes as far.
        """
        highest = len(self.amplitudes)
        first = degree + 1
        if self._is_whitened:
            supported = 1 + int(np.argmin(self.residuals + 2 * np.arange(highest)))
            first = max(first, min(supported, highest + 1 - _FURTHER))
        return range(first, min(first + _FURTHER, highest + 1))

    def errors(self, degree: int, seed: int) -> Array:
        """Polynomials (coefficients, errors) that are the independent errors which noise gives the rise."""
        polynomials = self.polynomials[: degree + 1, :degree]
        if self._is_whitened:
            return polynomials
        random = np.random.default_rng(seed)
        fitted = self.fitted(degree)
        draws = [self._record.noise_sample(random, fitted) @ self._orthonormal[:, :degree] for _ in range(_DRAWS)]
        return polynomials @ np.linalg.qr(np.array(draws)).R.T / math.sqrt(_DRAWS)


def _chebyshev_readings(record: SensorRecord, highest: int) -> Array:
    """(times, highest + 1): what the sensor reads of each Chebyshev polynomial over the record."""
    start, end = record.clock[[0, -1]]
    times = record.times
    if record.time_constant:
        points = chebyshev.chebpts2(_POINTS_PER_DEGREE * highest)[:-1]
        times = np.union1d(times, start + (end - start) * (1 + points) / 2)
    values = chebyshev.chebvander(2 * (times - start) / (end - start) - 1, highest)
    return lag(times, values, record.time_constant)[np.searchsorted(times, record.times)]


@dataclass(frozen=True, eq=False)
class _Continued:
    """The surface, with the independent errors (errors, times) of its flux and its temperature."""

    surface: SurfaceHistory
    flux_errors: Array
    wall_errors: Array


def polynomial(experiment: Experiment, method: CauchyPolynomial) -> Solution:
    record = SensorRecord(experiment)
    known = experiment.nominal
    ((path, unknown),) = experiment.unknowns.items()
    _check(known, method, len(record.times))
    tuning = experiment.reuse.tuning_as(PolynomialTuning) or _tuned(record, method)
    degree = tuning.degree
    white_sd = np.interp(record.times, tuning.times, tuning.white_sd)
    highest = min(2 * degree + _FURTHER, len(record.times) - 1) if experiment.reuse.band else degree
    expansion = Expansion(record, white_sd if method.rule == "bic" else None, highest)
    residuals = record.rises - expansion.fitted(degree)
    misfit = _reduced_chi_square(record, residuals, white_sd, degree)
    # Residuals that are larger than the noise was thought to be are the better measure of it.
    errors = expansion.errors(degree, experiment.problem.seed) * math.sqrt(max(misfit, 1))
    found = _continued(known, record.clock, expansion, degree, errors)
    term = reduce_to(boundary_and_key(path)[1], known.boundaries["front"], known, found.surface)
    values, warnings = within_bounds(path, unknown, term.values)
    rule = "given" if method.degree else {"bic": "BIC", "published": "least residual variance"}[method.rule]
    failures = found.surface.failures("Lower method.degree, or use tikhonov.")
    solution = Solution(
        {path: Series(record.clock, values)},
        {path: Series(record.clock, term.sd(found.flux_errors, found.wall_errors))},
        converged=not failures,
        tuning=tuning,
        details={"regularisation": {"rule": rule, "degree": degree, "reduced_chi_square": misfit}},
        warnings=[*failures, *warnings, *term.warnings(path)],
    )
    if experiment.reuse.band:
        solution.warnings += _doubts(record, method, degree, residuals, white_sd, misfit)
    _add_convection(solution, path, known, method, found)
    return solution


def _check(known: Problem, method: CauchyPolynomial, count: int) -> None:
    fluid = known.boundaries["front"].fluid_temperature
    if method.degree and method.degree > count // 2:
        rule = f"must be at most half the {count} valid readings"
        raise refuse(rule, "Lower it, or leave it out.", key="method.degree", value=method.degree)
    if method.gas_temperature is not None and fluid is not None:
        rule = "the front already has a fluid_temperature"
        remedy = "Remove one of the two."
        raise refuse(rule, remedy, key="method.gas_temperature", value=method.gas_temperature)
    if method.nozzle and method.gas_temperature is None and fluid is None:
        raise refuse("is needed with method.nozzle", "Give the recovery temperature.", key="method.gas_temperature")


def _tuned(record: SensorRecord, method: CauchyPolynomial) -> PolynomialTuning:
    count = len(record.times)
    degrees = np.arange(1, (method.degree or min(method.max_degree, count // 2)) + 1)
    fitted = record.rises
    for _ in range(_REWEIGHINGS if record.noise.relative else 1):
        if method.rule == "bic":
            expansion = Expansion(record, _evened(record.white_sd(fitted)), degrees[-1])
            scores = expansion.residuals + degrees * math.log(count)
        else:
            expansion = Expansion(record, None, degrees[-1])
            scores = expansion.residuals / (count - degrees)
        degree = method.degree or int(degrees[scores.argmin()])
        fitted = expansion.fitted(degree)
    return PolynomialTuning(degree, record.times, _evened(record.white_sd(fitted)))


def _reduced_chi_square(record: SensorRecord, residuals: Array, white_sd: Array, degree: int) -> float:
    """Near 1 for residuals that are noise. A logger's filter has lowered their variance below the white noise's."""
    fitted, rises = record.whitened((record.rises - residuals)[:, None], white_sd)
    return record.noise.averaged * float(np.sum((rises - fitted[:, 0]) ** 2)) / (len(rises) - degree)


def _evened(sd: Array) -> Array:
    """No polynomial is flat before the heat arrives. Very precise first readings would drive the degree up for that."""
    return np.hypot(sd, _LEAST_NOISE * np.sqrt(np.mean(sd**2)))


def _spacing(known: Problem, clock: Array) -> Spacing:
    body = known.body
    plain = isinstance(body, bodies.Plate | bodies.Rod) and all(layer.source is None for layer in body.layers)
    slices = 1 if plain and "side" not in known.boundaries else _SLICES
    span = clock[-1] - clock[0]
    return Spacing(slices, slices, _FINEST * span, span, _GROWTH)


def _continued(known: Problem, clock: Array, expansion: Expansion, degree: int, noise: Array) -> _Continued:
    """The errors are those of the `noise`, as polynomials, and the mean square change by each of the higher degrees."""
    continuation = Continuation(chain_of(known, _spacing(known, clock)), sample_times(clock[0], clock[-1], degree))

    def continued(rises: Array) -> Array:
        return np.array(continuation(rises)).transpose(0, 2, 1) @ continuation.basis(clock, len(rises) - 1).T

    found = continued(np.column_stack([expansion.rise(degree), noise]))
    further = expansion.further_degrees(degree)
    changes = [(continued(expansion.rise(more)[:, None]) - found[:, :1]) / math.sqrt(len(further)) for more in further]
    flux_errors, wall_errors = np.concatenate([found[:, 1:], *changes], axis=1)
    # Where h is determined must not depend on whether the further degrees were asked for.
    surface = SurfaceHistory(clock, found[0, 0], found[1, 0], np.linalg.norm(found[1, 1:], axis=0))
    return _Continued(surface, flux_errors, wall_errors)


def _add_convection(solution: Solution, path: str, known: Problem, method: CauchyPolynomial, found: _Continued) -> None:
    """h beside an estimated flux, and the nozzle correlation beside h."""
    law = known.boundaries["front"]
    surface = found.surface
    times = surface.times
    if method.gas_temperature is not None:
        # h stands for the estimated flux alone, so any radiation stays in the law.
        law = replace(law, flux=None, h=0.0, fluid_temperature=method.gas_temperature)
        h = reduce_to("h", law, known, surface)
        solution.extras[path, "h"] = Series(times, h.values)
        solution.extras[path, "h_sd"] = Series(times, h.sd(found.flux_errors, found.wall_errors))
        solution.warnings += h.warnings("h")
    if method.nozzle:
        recovery = _recovery(solution, path, law, known, surface)
        if min(surface.wall.min(), recovery.min()) <= 0:
            raise ComputationError("the estimate falls below absolute zero. Lower method.degree, or use tikhonov.")
        correlation = nozzle_h(method.nozzle, recovery, surface.wall)
        solution.extras[path, "h_correlation"] = Series(times, correlation)
        solution.details["nozzle_correlation"] = {"mean_h": float(correlation.mean())}


def _recovery(solution: Solution, path: str, law: Boundary, known: Problem, surface: SurfaceHistory) -> Array:
    fluid = solution.values[path] if path.endswith(".fluid_temperature") else law.fluid_temperature
    variables = {**variables_at(known.body, np.zeros((1, 1))), "t": surface.times, "T": surface.wall}
    return evaluate(fluid, variables) + 0 * surface.wall


def _doubts(
    record: SensorRecord, method: CauchyPolynomial, degree: int, residuals: Array, white_sd: Array, misfit: float
) -> Iterator[str]:
    """What a polynomial misses shows in the residuals: in their slow part, or if it is fast, in their size."""
    slow = misfit_of(record.times, residuals, replace(record.noise, white=0.0, relative=1.0), white_sd)
    # A reduced χ² of n independent readings scatters by √(2/n).
    if slow or misfit > _LARGEST_MISFIT + 4 * math.sqrt(2 * record.noise.averaged / len(residuals)):
        yield Doubt(
            f"One polynomial of degree {degree} does not follow the record: it misses by "
            f"{np.sqrt(np.mean(residuals**2)):.2g} K rms, which the noise does not explain, so fast changes are lost.",
            "Use direct or tikhonov for such a history.",
        )
    elif method.degree is None and degree == method.max_degree:
        yield f"The degree chosen, {degree}, is the highest allowed, so detail may be lost. Raise method.max_degree."
