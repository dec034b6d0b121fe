"""The approximation that conjugate gradients need for a map. It lives on the surface alone.

Its response to a ripple of wavenumber κ is  direct + 1/(α + β κ²),  fitted to the model's own. With the surface's mass
matrix M, its Laplacian K, the gains g and the sampler S at the readings, that is the Jacobian

    G u = S (direct g u + t),        (α M + β K) t = M g u

of a thin shell. S also holds each reading's `wall_factors`, so the body may have walls of several kinds. The normal
equations are a sparse saddle-point system in u, t and a multiplier, cheap to factorise.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.spatial import KDTree

from femihcp.conduction.solvers import SaddlePoints, Solve
from femihcp.geometry import simplices
from femihcp.geometry.surface import Surface
from femihcp.inverse.maps.covariance import Covariance
from femihcp.inverse.maps.jacobian import Jacobian
from femihcp.inverse.maps.spectrum import Spectrum, information_of
from femihcp.inverse.solvers.conjugate_gradients import weighted_roughness
from femihcp.inverse.unknowns.blocks import Smoothing
from femihcp.problem.arrays import Array, Sparse

#: Hutchinson's estimate of a trace γ from so many probes errs by √(γ/3), less than the evidence's own scatter.
_TRACE_PROBES = 6
#: A pattern of noise that takes less than this share of any node's information is left to conjugate gradients; and so
#: are the weakest of more than so many, each of which costs a solve. A mesh resolves about that many stripes.
_LEAST_PATTERN, _MOST_PATTERNS = 0.05, 400
#: The three coefficients are fitted at so many wavenumbers, within a factor of e⁸ of their first guesses.
_FITTED_WAVENUMBERS, _FIT_RANGE = 12, 8.0
#: Heat from a hidden side is of no account where it is less than this share of a reading.
_LEAST_THROUGH = 1e-4


class SurfaceSurrogate:
    """For one Jacobian and one noise. `saddle_points` keeps the ordering from one factorisation to the next."""

    def __init__(
        self, jacobian: Jacobian, spectra: Sequence[Spectrum], covariance: Covariance, saddle_points: SaddlePoints
    ) -> None:
        self.problem = jacobian.problem
        self.gains = sparse.csr_array(_through_thin_walls(jacobian) @ sparse.diags_array(jacobian.gains))
        self.covariance = covariance
        self.saddle_points = saddle_points
        self._spectra = spectra
        self._information = information_of(jacobian, covariance.precisions)
        self.sampler = sparse.csr_array(sparse.diags_array(jacobian.wall_factors) @ self.problem.sampler)
        self.density, common = covariance.gathered(self.sampler)
        self.patterns = _leading_patterns(self.density, common, covariance.capacitance)
        self._latest: Shell | None = None

    def under(self, smoothing: Smoothing) -> "Shell":
        """Only the latest one is valid, as they share a factorisation."""
        if self._latest is None or not _is_same(self._latest.smoothing, smoothing):
            self._latest = Shell(self, smoothing)
        return self._latest

    def loads(self, readings: Array) -> Array:
        """Sᵀ C⁻¹ readings."""
        return self.sampler.T @ self.covariance.solve(readings)

    def coefficients(self, index: int, weight: float) -> Array:
        """direct, α and β (3, nodes) of one field: those that best match the true Hessian, wavenumber by wavenumber."""
        spectrum = self._spectra[index]
        information = self._information[index]
        cutoff = min(spectrum.cutoff(weight, information), spectrum.wavenumbers[-1])
        longest = min(spectrum.wavenumbers[1], cutoff / 2)
        wavenumbers = np.append(0.0, np.geomspace(longest, 2 * cutoff, _FITTED_WAVENUMBERS))
        prior = weight * wavenumbers**4 / information
        wanted = spectrum.at(wavenumbers)

        def mismatch(logarithms: Array) -> Array:
            direct, alpha, beta = np.exp(logarithms)
            return np.log(((direct + 1 / (alpha + beta * wavenumbers**2)) ** 2 + prior) / (wanted**2 + prior))

        last = float(spectrum.at(cutoff))
        start = np.log([0.3 * last, 1 / wanted[0], 1 / (last * cutoff**2)])
        found = optimize.least_squares(mismatch, start, bounds=(start - _FIT_RANGE, start + _FIT_RANGE), ftol=1e-3)
        return np.repeat(np.exp(found.x)[:, None], self.problem.fields[index].size, axis=1)


class Shell:
    """The surrogate under one smoothing. Arrays are (values, k), unless they are readings."""

    def __init__(self, surrogate: SurfaceSurrogate, smoothing: Smoothing) -> None:
        self.smoothing = smoothing
        self._surrogate = surrogate
        self._fields = surrogate.problem.fields
        coefficients = [surrogate.coefficients(index, weight) for index, weight in enumerate(smoothing.weights)]
        direct, alpha, beta = np.hstack(coefficients)
        diagonal = sparse.diags_array
        mass = sparse.block_diag([field.surface.mass for field in self._fields], format="csr")
        laplacian = sparse.block_diag([field.surface.laplacian for field in self._fields], format="csr")
        self._shell = sparse.csc_array(diagonal(alpha) @ mass + diagonal(beta) @ laplacian)
        self._load = mass @ surrogate.gains
        self._through = diagonal(direct) @ surrogate.gains
        self._scales, self._inverse = self._factorised()

    def _factorised(self) -> tuple[Array, Solve]:
        surrogate = self._surrogate
        roughness = sparse.block_diag(weighted_roughness(self._fields, self.smoothing), format="csr")
        middle = surrogate.density @ self._through
        top = roughness.T @ roughness + self._through.T @ middle
        saddle = sparse.block_array(
            [[top, middle.T, -self._load.T], [middle, surrogate.density, self._shell], [-self._load, self._shell, None]]
        )
        # Each block is scaled to order one, so that pivots can be compared.
        areas = np.concatenate([field.surface.areas for field in self._fields])
        level = surrogate.covariance.precisions.sum() / areas.sum() * areas
        scales = np.concatenate([top.diagonal() ** -0.5, level**-0.5, np.sqrt(level) / self._shell.diagonal()])
        scaling = sparse.diags_array(scales)
        return scales, surrogate.saddle_points.factorize(scaling @ saddle @ scaling)

    def _fit_if_independent(self, right: Array, loads: Array | float) -> tuple[Array, Array]:
        size = len(right)
        whole = np.zeros((3 * size, right.shape[1]))
        whole[size : 2 * size] = loads
        whole[:size] = right + self._through.T @ whole[size : 2 * size]
        found = self._scales[:, None] * self._inverse(self._scales[:, None] * whole)
        return found[:size], self._through @ found[:size] + found[size : 2 * size]

    @cached_property
    def _fits_of_patterns(self) -> tuple[Array, Array, tuple[Array, Array]]:
        patterns = self._surrogate.patterns
        values, responses = self._fit_if_independent(np.zeros(patterns.shape), patterns)
        return values, responses, linalg.lu_factor(np.eye(patterns.shape[1]) - patterns.T @ responses)

    def _fit(self, right: Array, loads: Array | float = 0.0) -> tuple[Array, Array]:
        """The solution for loads Sᵀ C⁻¹ y, and the nodal temperatures under it. Patterns enter as in `Covariance`."""
        values, responses = self._fit_if_independent(right, loads)
        if not (patterns := self._surrogate.patterns).size:
            return values, responses
        own_values, own_responses, factor = self._fits_of_patterns
        amounts = linalg.lu_solve(factor, patterns.T @ responses)
        return values + own_values @ amounts, responses + own_responses @ amounts

    def solve(self, right: Array, readings: Array | None = None) -> Array:
        return self._fit(right, 0.0 if readings is None else self._surrogate.loads(readings))[0]

    def explained(self, start: Array, residuals: Array) -> Array:
        """G δ (readings,), for the step δ that fits these residuals of the values `start`."""
        roughness = sparse.block_diag(weighted_roughness(self._fields, self.smoothing), format="csr")
        right = -(roughness.T @ (roughness @ start[:, None]))
        return self._surrogate.sampler @ self._fit(right, self._surrogate.loads(residuals[:, None]))[1][:, 0]

    @cached_property
    def _influences(self) -> Array:
        """For each field, its part of the trace of G Ĥ⁻¹ Gᵀ C⁻¹."""
        surrogate = self._surrogate
        random = np.random.default_rng(surrogate.problem.experiment.problem.seed)
        probes = surrogate.loads(surrogate.covariance.sample(random, _TRACE_PROBES))
        shares = (self._fit(np.zeros(probes.shape), probes)[1] * probes).mean(axis=1)
        return np.array([shares[field.part].sum() for field in self._fields])

    def determined(self) -> Array:
        return self._influences - [field.free for field in self._fields]

    def local_mean(self, values: Array, window: float) -> Array:
        means = np.empty(values.shape)
        for field, count in zip(self._fields, self._influences, strict=True):
            smooth = field.local_mean(max(count, field.free) / window, self._surrogate.problem.informed(field))
            means[field.part] = np.column_stack([smooth(column) for column in values[field.part].T])
        return means


def _through_thin_walls(jacobian: Jacobian) -> Sparse:
    """(values, values): the flux that each node feels, which on a fin includes a share of that on its hidden side.

    Without it the surrogate takes that side as unread, and conjugate gradients need several times as many steps.
    """
    problem = jacobian.problem
    felt = sparse.eye_array(problem.size, format="csr")
    shares = abs(problem.sampler).T
    if not problem.on_heated_face or (is_read := shares.sum(axis=1) > 0).all():
        return felt
    points = np.vstack([field.surface.points for field in problem.fields])
    normals = np.vstack([_normals(field.surface) for field in problem.fields])
    read, hidden = np.flatnonzero(is_read), np.flatnonzero(~is_read)
    # With its normal turned round, a node lies nearest to the one straight behind it.
    size = problem.fields[0].surface.element_size
    tree = KDTree(np.hstack([points[hidden], -4 * size * normals[hidden]]))
    behind = hidden[tree.query(np.hstack([points[read], 4 * size * normals[read]]))[1]]
    depths = np.einsum("px,px->p", points[read] - points[behind], normals[read])
    is_across = np.einsum("px,px->p", normals[read], normals[behind]) < -0.5
    is_across &= np.linalg.norm(points[read] - points[behind], axis=1) < depths + size
    if not is_across.any():
        return felt
    read, behind = read[is_across], behind[is_across]
    changes = np.zeros((problem.size, 2))
    gaps, nearest = KDTree(points[behind]).query(points[hidden])
    changes[hidden, 0] = (gaps < size) & (np.einsum("px,px->p", normals[hidden], normals[behind[nearest]]) > 0.5)
    changes[is_read, 1] = 1
    from_behind, own = (shares @ np.abs(jacobian.apply(changes)))[read].T
    through = np.minimum(from_behind / np.maximum(own, 1e-300), 1.0)
    kept = through > _LEAST_THROUGH
    return felt + sparse.csr_array((through[kept], (read[kept], behind[kept])), shape=felt.shape)


def _normals(surface: Surface) -> Array:
    """Outward, at the nodes."""
    corners = surface.points[simplices.vertices_of(surface.facets)]
    of_facets = simplices.normal_of((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))
    sums = np.zeros(surface.points.shape)
    np.add.at(sums, surface.facets, of_facets[:, None])
    return simplices.unit(sums)


def _leading_patterns(density: Sparse, common: Sparse, capacitance: Array) -> Array:
    """U (nodes, few), such that  Sᵀ C⁻¹ S = density − common capacitance⁻¹ commonᵀ ≈ density − U Uᵀ."""
    if not common.shape[1]:
        return np.zeros((common.shape[0], 0))
    own = density.diagonal()
    scaled = sparse.diags_array(np.divide(1, own, out=np.zeros(len(own)), where=own > 0)) @ common
    shares, mixtures = linalg.eigh((common.T @ scaled).toarray(), capacitance)
    return common @ mixtures[:, shares > _LEAST_PATTERN][:, -_MOST_PATTERNS:]


def _is_same(one: Smoothing, other: Smoothing) -> bool:
    reliefs = zip(one.reliefs, other.reliefs, strict=True)
    return np.array_equal(one.weights, other.weights) and all(mine is theirs for mine, theirs in reliefs)
