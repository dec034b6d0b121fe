"""Biliaieva's method: the record as one polynomial, continued to the surface. The degree is the regularisation."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg

from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.published.bands import within_bounds
from femihcp.inverse.published.cauchy import Continuation, sample_times
from femihcp.inverse.published.chain import Spacing, chain_of
from femihcp.inverse.published.continuation import Readings, SurfaceHistory, reduce_to
from femihcp.inverse.published.nozzle import nozzle_h
from femihcp.inverse.solution import Solution
from femihcp.problem import bodies
from femihcp.problem.arrays import Array
from femihcp.problem.boundaries import Boundary
from femihcp.problem.errors import ComputationError, refuse
from femihcp.problem.frames import variables_at
from femihcp.problem.history_methods import CauchyPolynomial
from femihcp.problem.problem import Problem
from femihcp.problem.quantities import Series, evaluate

#: The truncation error is judged from the answers of so many degrees more.
_FURTHER = 4
#: The series is exact across a plane slab without loads. Any other is cut into this many.
_SLICES = 24
#: No reading counts as more precise than this share of the record's rms noise.
_LEAST_NOISE = 0.07


class Expansion:
    """The rise in polynomials that vanish at the start and are orthonormal over the readings, weighted by 1/scale².

    Column j of `polynomials` holds the Chebyshev coefficients of the one of degree j + 1.
    """

    def __init__(self, readings: Readings, scales: Array, highest: int) -> None:
        start, end = readings.clock[[0, -1]]
        pinned = np.vstack([-((-1.0) ** np.arange(1, highest + 1)), np.eye(highest)])
        design = chebyshev.chebvander(2 * (readings.times - start) / (end - start) - 1, highest) @ pinned
        self.scales, weighted = scales, readings.rises / scales
        self.values, triangle = np.linalg.qr(design / scales[:, None])
        self.polynomials = pinned @ linalg.solve_triangular(triangle, np.eye(highest))
        self.amplitudes = self.values.T @ weighted
        left = np.sum((weighted - self.values @ self.amplitudes) ** 2)
        #: The weighted sum of squared residuals for each degree from 1.
        self.residuals = left + np.append(np.cumsum(self.amplitudes[:0:-1] ** 2)[::-1], 0.0)

    def rise(self, degree: int) -> Array:
        return self.polynomials[: degree + 1, :degree] @ self.amplitudes[:degree]

    def fitted(self, degree: int) -> Array:
        return self.scales * (self.values[:, :degree] @ self.amplitudes[:degree])

    def errors(self, degree: int, sd: Array) -> Array:
        """Polynomials (coefficients, errors) that are the independent errors of the rise."""
        spread = linalg.qr(self.values[:, :degree] * (sd / self.scales)[:, None], mode="r")[0][:degree]
        return self.polynomials[: degree + 1, :degree] @ spread.T


def polynomial(experiment: Experiment, method: CauchyPolynomial) -> Solution:
    readings, known, earlier = Readings(experiment), experiment.nominal, experiment.earlier
    ((path, unknown),) = experiment.unknowns.items()
    _check(known, method, len(readings.times))
    tuning = earlier.tuning if earlier else _tuned(readings, method)
    degree, sd, clock = tuning["degree"], tuning["sd"], readings.clock
    highest = degree if earlier else min(degree + _FURTHER, len(readings.times) - 1)
    expansion = Expansion(readings, tuning["scales"], highest)
    misfit = float(np.sum(((readings.rises - expansion.fitted(degree)) / sd) ** 2) / (len(sd) - degree))
    continuation = Continuation(chain_of(known, _spacing(known, clock)), sample_times(clock[0], clock[-1], degree))
    surface = _surface(continuation, expansion, degree, sd * math.sqrt(max(misfit, 1)), clock)
    reduced = reduce_to(boundary_and_key(path)[1], known.boundaries["front"], known, surface)
    values, warnings = within_bounds(path, unknown, reduced.values)
    rule = "given" if method.degree else {"bic": "BIC", "published": "least residual variance"}[method.rule]
    solution = Solution(
        {path: Series(clock, values)},
        earlier.sd if earlier else {path: Series(clock, reduced.sd)},
        tuning=tuning,
        details={"regularisation": {"rule": rule, "degree": degree, "reduced_chi_square": misfit}},
        warnings=[*warnings, *reduced.warnings(path), *_doubts(method, degree, misfit, len(sd))],
    )
    _add_convection(solution, path, known, method, surface)
    return solution


def _check(known: Problem, method: CauchyPolynomial, count: int) -> None:
    fluid = known.boundaries["front"].fluid_temperature
    if method.degree and method.degree > count // 2:
        rule = f"must be at most half the {count} valid readings"
        raise refuse(rule, "Lower it, or leave it out.", key="method.degree", value=method.degree)
    if method.gas_temperature is not None and fluid is not None:
        rule, remedy = "the front already has a fluid_temperature", "Remove one of the two."
        raise refuse(rule, remedy, key="method.gas_temperature", value=method.gas_temperature)
    if method.nozzle and method.gas_temperature is None and fluid is None:
        raise refuse("is needed with method.nozzle", "Give the recovery temperature.", key="method.gas_temperature")


def _tuned(readings: Readings, method: CauchyPolynomial) -> dict[str, Any]:
    count = len(readings.times)
    degrees = np.arange(1, (method.degree or min(method.max_degree, count // 2)) + 1)
    sd = _evened(readings.sd(readings.rises))
    # Relative noise follows the fit, so the weights and the fit are found in turn.
    for _ in range(3):
        expansion = Expansion(readings, sd if method.rule == "bic" else np.ones(count), degrees[-1])
        if method.rule == "bic":
            scores = expansion.residuals + degrees * math.log(count)
        else:
            scores = expansion.residuals / (count - degrees)
        degree = method.degree or int(degrees[scores.argmin()])
        sd = _evened(readings.sd(expansion.fitted(degree)))
    return {"degree": degree, "sd": sd, "scales": expansion.scales}


def _evened(sd: Array) -> Array:
    """No polynomial is flat before the heat arrives. Very precise first readings would drive the degree up for that."""
    return np.hypot(sd, _LEAST_NOISE * np.sqrt(np.mean(sd**2)))


def _spacing(known: Problem, clock: Array) -> Spacing:
    body = known.body
    plain = isinstance(body, bodies.Plate | bodies.Rod) and all(layer.source is None for layer in body.layers)
    slices, span = 1 if plain and "side" not in known.boundaries else _SLICES, clock[-1] - clock[0]
    return Spacing(slices, slices, 2e-5 * span, span, 0.06)


def _surface(continuation: Continuation, expansion: Expansion, degree: int, sd: Array, clock: Array) -> SurfaceHistory:
    """With the errors of the noise, and of the truncation as far as the expansion's higher degrees show it."""

    def continued(rises: Array) -> Array:
        return np.array(continuation(rises)).transpose(0, 2, 1) @ continuation.basis(clock, len(rises) - 1).T

    found = continued(np.column_stack([expansion.rise(degree), expansion.errors(degree, sd)]))
    further = range(degree + 1, len(expansion.amplitudes) + 1)
    changes = [(continued(expansion.rise(more)[:, None]) - found[:, :1]) / math.sqrt(len(further)) for more in further]
    errors = np.concatenate([found[:, 1:], *changes], axis=1)
    return SurfaceHistory(clock, found[0, 0], found[1, 0], errors[0], errors[1])


def _add_convection(
    solution: Solution, path: str, known: Problem, method: CauchyPolynomial, surface: SurfaceHistory
) -> None:
    """h beside an estimated flux, and the nozzle correlation beside h."""
    law, times = known.boundaries["front"], surface.times
    if method.gas_temperature is not None:
        # h stands for the estimated flux alone, so any radiation stays in the law.
        law = replace(law, flux=None, h=0.0, fluid_temperature=method.gas_temperature)
        h = reduce_to("h", law, known, surface)
        solution.extras |= {(path, "h"): Series(times, h.values), (path, "h_sd"): Series(times, h.sd)}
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


def _doubts(method: CauchyPolynomial, degree: int, misfit: float, count: int) -> Iterator[str]:
    if misfit > 1.2 + 4 * math.sqrt(2 / count):
        yield (
            f"One polynomial of degree {degree} does not follow the record: it misses by {math.sqrt(misfit):.3g} times "
            "the noise, so fast changes are lost and the band is unsure. Use direct or tikhonov for such a history."
        )
    elif method.degree is None and degree == method.max_degree:
        yield f"The degree chosen, {degree}, is the highest allowed, so detail may be lost. Raise method.max_degree."
