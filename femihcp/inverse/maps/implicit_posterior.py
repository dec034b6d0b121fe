"""The linear problem of a large map, with nothing dense.

A surrogate lives on the surface alone: its response to a ripple of wavenumber κ is direct + 1/(α + β κ²), fitted to the
model's own. Its saddle-point system is cheap to factorise, and it serves three ends: to try weights, to precondition
conjugate gradients on the true sensitivity, and as the control variate of the samples that give the band.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from femihcp.conduction.solvers import SaddlePoints, Smoothers, Solve
from femihcp.inverse.maps.posterior import Jacobian, penalty_of
from femihcp.inverse.maps.spectrum import Spectrum
from femihcp.problem.arrays import Array, Sparse
from femihcp.problem.progress import task

_TRACE_PROBES, _CHEAP_SAMPLES, _TRUE_SAMPLES = 6, 96, 4
_MOST_STEPS = 200
#: Samples solved this roughly make the band at most about 5% narrow, which is the size of their own scatter.
_SAMPLE_TOLERANCE = 0.2


@dataclass(eq=False)
class _Surrogate:
    """For one set of weights. Its unknowns are the map, the shell's response to it, and the multiplier between them."""

    weights: Array
    penalty: Sparse
    through: Sparse
    scales: Array
    inverse: Solve
    influence: Array | None = None

    def fit(self, pulls: Array, loads: Array | float = 0.0) -> tuple[Array, Array]:
        """H⁻¹ (pulls + Gᵀ loads) with its own G and H, and its response G to that."""
        size = len(pulls)
        right = np.zeros((3 * size, pulls.shape[1]))
        right[size : 2 * size] = loads
        right[:size] = pulls + self.through @ right[size : 2 * size]
        found = self.scales[: 2 * size, None] * self.inverse(self.scales[:, None] * right)[: 2 * size]
        return found[:size], self.through @ found[:size] + found[size:]

    def solve(self, pulls: Array) -> Array:
        return self.fit(pulls)[0]


class ImplicitPosterior:
    def __init__(self, jacobian: Jacobian, spectra: list[Spectrum], seed: int) -> None:
        self.jacobian, self.survey, self.spectra, self.seed = jacobian, jacobian.survey, spectra, seed
        surfaces = [field.surface for field in self.survey.fields]
        self._areas = np.concatenate([surface.areas for surface in surfaces])
        self._laplacian = sparse.block_diag([surface.laplacian for surface in surfaces], format="csr")
        self._mass = sparse.block_diag([surface.mass for surface in surfaces], format="csr")
        self._gather = sparse.csr_array(self.survey.sampler.T)
        self._saddle_points = SaddlePoints(3)
        self.exact = True

    def weigh(self, precisions: Array) -> None:
        self._precisions, self._density = precisions, self._gather @ sparse.diags_array(precisions) @ self._gather.T
        self._gathered = self.jacobian.gathered(precisions)
        self._information = information_of(self.jacobian, precisions)
        self._latest: _Surrogate | None = None

    def _coefficients(self, index: int, weight: float) -> Array:
        """direct, α and β that best match the true H, wavenumber by wavenumber."""
        field, spectrum = self.survey.fields[index], self.spectra[index]
        information = self._information[index]
        cutoff = min(spectrum.cutoff(weight, information), spectrum.wavenumbers[-1])
        wavenumbers = np.concatenate([[0], np.geomspace(min(spectrum.wavenumbers[1], cutoff / 2), 2 * cutoff, 12)])
        prior, wanted = weight * wavenumbers**4 / information, spectrum.at(wavenumbers)

        def mismatch(logarithms: Array) -> Array:
            direct, alpha, beta = np.exp(logarithms)
            return np.log(((direct + 1 / (alpha + beta * wavenumbers**2)) ** 2 + prior) / (wanted**2 + prior))

        last = float(spectrum.at(cutoff))
        start = np.log([0.3 * last, 1 / wanted[0], 1 / (last * cutoff**2)])
        found = np.exp(optimize.least_squares(mismatch, start, bounds=(start - 8, start + 8), ftol=1e-3).x)
        return np.repeat(found[:, None], len(field.surface.points), axis=1)

    def _surrogate(self, weights: Array) -> _Surrogate:
        local = self.survey.by_node(weights) / self.survey.relief
        if self._latest is not None and np.array_equal(self._latest.weights, local):
            return self._latest
        direct, alpha, beta = np.hstack([self._coefficients(index, weight) for index, weight in enumerate(weights)])
        diagonal, gains = sparse.diags_array, self.jacobian.gains
        shell = sparse.csc_array(diagonal(alpha) @ self._mass + diagonal(beta) @ self._laplacian)
        penalty, through, load = (
            penalty_of(self.survey, weights),
            diagonal(direct * gains),
            self._mass @ diagonal(gains),
        )
        top, middle = penalty + through @ self._density @ through, self._density @ through
        saddle = sparse.block_array([[top, middle.T, -load.T], [middle, self._density, shell], [-load, shell, None]])
        # Each block is scaled to order one, so that pivots can be compared.
        level = self._precisions.sum() / self._areas.sum() * self._areas
        scales = np.concatenate([top.diagonal() ** -0.5, level**-0.5, np.sqrt(level) / shell.diagonal()])
        inverse = self._saddle_points.factorize(diagonal(scales) @ saddle @ diagonal(scales))
        self._latest = _Surrogate(local, penalty, through, scales, inverse)
        return self._latest

    def _noises(self, random: np.random.Generator, count: int) -> Array:
        """Samples of the readings' noise, over its variance."""
        return np.sqrt(self._precisions)[:, None] * random.standard_normal((len(self._precisions), count))

    def trial(self, weights: Array, values: Array, residuals: Array) -> tuple[Array, Array]:
        surrogate = self._surrogate(weights)
        if surrogate.influence is None:
            probes = self._gather @ self._noises(np.random.default_rng(self.seed), _TRACE_PROBES)
            shares = (surrogate.fit(0 * probes, probes)[1] * probes).mean(axis=1)
            surrogate.influence = np.array([shares[field.part].sum() for field in self.survey.fields])
        loads = self._gather @ (self._precisions * residuals)
        return values + surrogate.fit(-surrogate.penalty @ values[:, None], loads[:, None])[0][
            :, 0
        ], surrogate.influence

    def correction(self, weights: Array, values: Array, residuals: Array) -> Array:
        surrogate = self._surrogate(weights)
        pull = self.jacobian.transpose((self._precisions * residuals)[:, None]) - surrogate.penalty @ values[:, None]
        return self._solve(surrogate, pull, 0.03, 2e-4 * np.abs(values).max())[:, 0]

    def _solve(self, surrogate: _Surrogate, right: Array, tolerance: float, negligible: float = 0.0) -> Array:
        """Preconditioned conjugate gradients on all columns together, until the estimated error is that share."""
        found, left = np.zeros_like(right), right.copy()
        direction = estimate = surrogate.solve(left)
        product = first = np.einsum("nk,nk->k", left, estimate)
        with task("conjugate gradients") as advance:
            for _ in range(_MOST_STEPS):
                small = np.linalg.norm(estimate, axis=0) <= tolerance * np.linalg.norm(found, axis=0)
                if (small & (product <= 0.3 * tolerance * first)).all() or np.abs(estimate).max() < negligible:
                    # The estimate of the error is at hand, and removes most of it.
                    return found + estimate
                curved = self.jacobian.normal(self._gathered, direction) + surrogate.penalty @ direction
                length = product / np.maximum(np.einsum("nk,nk->k", direction, curved), 1e-300)
                found, left = found + length * direction, left - length * curved
                estimate = surrogate.solve(left)
                previous, product = product, np.einsum("nk,nk->k", left, estimate)
                direction = estimate + product / np.maximum(previous, 1e-300) * direction
                advance()
        self.exact = False
        return found

    def sd(self, weights: Array) -> Array:
        """From many samples of the surrogate's posterior, rescaled by a few of the true one with the same numbers."""
        surrogate, survey, random = self._surrogate(weights), self.survey, np.random.default_rng(self.seed + 1)
        bending = sparse.diags_array(np.sqrt(survey.by_node(weights))) @ survey.bending.T
        priors = bending @ random.standard_normal((bending.shape[1], _CHEAP_SAMPLES))
        noises = self._noises(random, _TRUE_SAMPLES)
        more = (self._gather @ self._noises(random, _TRUE_SAMPLES) for _ in range(_CHEAP_SAMPLES // _TRUE_SAMPLES - 1))
        loads = np.hstack([self._gather @ noises, *more])
        cheap = surrogate.fit(priors, loads)[0]
        true = self._solve(surrogate, self.jacobian.transpose(noises) + priors[:, :_TRUE_SAMPLES], _SAMPLE_TOLERANCE)
        triples = zip(self.spectra, weights, self._information, strict=True)
        lengths = survey.by_node(np.array([1 / spectrum.cutoff(*pair) for spectrum, *pair in triples]))
        smoothers = Smoothers(self._areas, self._laplacian)
        variance = np.exp(smoothers.over(lengths / 2)(np.log(np.mean(cheap**2, axis=1))))
        smooth = smoothers.over(5 * lengths)
        above, below = (smooth(np.mean(samples**2, axis=1) / variance) for samples in (true, cheap[:, :_TRUE_SAMPLES]))
        return np.sqrt(variance * np.abs(above / below))


def information_of(jacobian: Jacobian, precisions: Array) -> Array:
    """For each field, Σ (gain/sd)² per unit of the surface that is seen."""
    survey = jacobian.survey
    density = np.bincount(survey.nearest_nodes, precisions, survey.size) * jacobian.gains**2
    found = []
    for field in survey.fields:
        own = density[field.part].sum() or precisions.sum() * np.mean(jacobian.gains[field.part] ** 2)
        found.append(own / (field.surface.areas @ survey.seen(field) or field.surface.areas.sum()))
    return np.array(found)
