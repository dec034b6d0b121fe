"""The route for a heated face that is hidden, or read with buried sensors: regularised least squares by adjoint
gradients.

The flux is a sum of the surface's smoothest modes, each with its own history. Conjugate gradients run on the true
model and its adjoint. They are preconditioned by a surrogate in which the modes do not mix, whose response for each
band of wavenumber is measured on the true model. The surrogate also counts the parameters that the readings fix, from
which each band's prior follows, and gives the band of error. A long record is taken in overlapping windows.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg, eigsh

from femihcp.conduction.stepping import State
from femihcp.conduction.transient import TransientSensitivity
from femihcp.geometry.surface import Surface
from femihcp.inverse.movies.balance import replay, states
from femihcp.inverse.movies.coverage import RIVAL_REACH, FrameFit, rivalry, seen_nodes, surface_named
from femihcp.inverse.movies.problem import MovieProblem, MovieSolution, SurfaceFields, SurfaceMovie, map_of
from femihcp.problem import checkpoints
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.progress import task

WINDOW, _OVERLAP = 200, 50
_MOST_MODES, _BAND_RATIO = 500, 1.35
_SIGNIFICANT = 6.0
_STEPS_OF_CG, _SETTLED = 25, 0.3


def surface_modes(surface: Surface) -> tuple[Array, Array]:
    """The smoothest modes (nodes, modes), of unit mean square, and their wavenumbers."""
    count, scales = min(_MOST_MODES, len(surface.points) // 2), np.sqrt(surface.areas / surface.areas.sum())
    matrix = sparse.diags_array(surface.areas**-0.5) @ surface.laplacian @ sparse.diags_array(surface.areas**-0.5)
    if len(scales) <= 2500:
        squares, shapes = linalg.eigh(matrix.toarray(), subset_by_index=(0, count - 1))
    else:
        squares, shapes = eigsh(
            sparse.csc_array(matrix),
            count,
            sigma=-1 / np.ptp(surface.points) ** 2,
            v0=np.cos(np.arange(len(scales))),
            tol=1e-6,
        )
    return shapes / scales[:, None], np.sqrt(np.maximum(squares, 0))


class _Readings:
    """Every fitted observation on the problem's clock: `values` and `weights` are (times, points).

    Where a filmed face is out of the picture its temperature is continued smoothly; `rival` is another such
    guess, less that one.
    """

    def __init__(self, problem: MovieProblem) -> None:
        experiment, values, weights = problem.experiment, [], []
        for item in experiment.fitted:
            table, counts = np.zeros((2, len(problem.times), item.values.shape[1]))
            if item in problem.maps:
                table[problem.rows(item)], counts[problem.rows(item)] = np.nan_to_num(item.values), item.valid
            else:
                # A sensor is read at each frame that it spans, as precisely as its own readings there allow.
                times, readings = item.times[item.valid[:, 0]], item.values[item.valid]
                table[:, 0] = np.interp(problem.times, times, readings)
                counts[:, 0] = np.diff(
                    np.searchsorted(times, [-np.inf, *((problem.times[1:] + problem.times[:-1]) / 2), np.inf])
                ).clip(0, 1)
            values.append(table)
            weights.append(counts / problem.noise(item) ** 2)
        readers = [
            problem.model.probe(experiment.places(item, experiment.nominal)).matrix for item in experiment.fitted
        ]
        rivals, space = [np.zeros_like(table) for table in values], problem.model.space
        for name in dict.fromkeys(map_of(item).boundary for item in problem.maps):
            fit = FrameFit(problem, [item for item in problem.maps if map_of(item).boundary == name])
            if len(unseen := np.flatnonzero(~fit.seen)):
                # Without stand-ins the gradients would take hundreds of steps to carry the flux beyond the picture.
                values.append(fit.rises()[:, unseen] + space.initial[fit.nodes[unseen]])
                rivals.append(fit.rises(RIVAL_REACH)[:, unseen] + space.initial[fit.nodes[unseen]] - values[-1])
                weights.append(np.outer(fit.present, fit.density * fit.surface.areas[unseen]))
                readers.append(sparse.eye_array(space.size, format="csr")[fit.nodes[unseen]])
        self.values, self.weights, self.rival = np.hstack(values), np.hstack(weights), np.hstack(rivals)
        self.reader = sparse.vstack(readers, format="csr")


@dataclass(eq=False)
class _Band:
    """`variances` are those of the first value and slope, and of the later bends."""

    modes: Indices
    normal: Array
    variances: Array


@dataclass(frozen=True, eq=False)
class _Found:
    """`handover` is the body's state where the next window opens."""

    unknowns: Array
    bands: list[_Band]
    handover: State
    iterations: int
    converged: bool


class _Window:
    """The unknowns are, for each mode, its first value, its first slope and then the changes of slope."""

    def __init__(
        self,
        problem: MovieProblem,
        readings: _Readings,
        shapes: Array,
        rows: slice,
        opening: State | None,
        carried: Array,
    ) -> None:
        self.problem, self.readings, self.shapes, self.opening, self.carried = (
            problem,
            readings,
            shapes,
            opening,
            carried,
        )
        self.times, self.values, self.weights = (
            problem.times[rows],
            readings.values[rows],
            readings.weights[rows].copy(),
        )
        self.weights[0] = 0
        span = self.times[-1] - self.times[0]
        ramps = np.maximum(self.times[:, None] - self.times[:-1], 0) / span
        spans = np.concatenate([[span], (self.times[2:] - self.times[:-2]) / 2]) / span
        #: From unknowns to values at the times. A later window goes on from the value and slope that it was left.
        self.synthesis = np.column_stack([np.ones(len(self.times)), ramps * np.sqrt(spans)])
        self.groups = (np.arange(len(self.times)) >= 2).astype(int)
        if opening is not None:
            self.synthesis[:, 0] = 0

    def linearise(self, about: Array) -> None:
        model, face = self.problem.model, self.problem.model.space.face(self.problem.boundary)
        spread = face.patch.mass()[:, face.nodes]
        self.sensitivity = TransientSensitivity(
            model, self.problem.laws(0.0), about, self.times, spread, self.readings.reader
        )

    def flux(self, unknowns: Array) -> Array:
        return (self.carried + self.synthesis @ unknowns) @ self.shapes.T

    def forward(self, unknowns: Array) -> tuple[Array, list[State]]:
        """The residuals, and the states at the window's middle and where the next one opens."""
        laws, kept, residuals = self.problem.laws(SurfaceMovie(self.times, self.flux(unknowns))), [], self.values.copy()
        for index, (state, _) in enumerate(states(self.problem.model, laws, self.times, True, self.opening)):
            residuals[index] -= self.readings.reader @ state.temperature
            kept += [state] * (len(self.times) // 2, max(len(self.times) - 1 - _OVERLAP, len(self.times) // 2)).count(
                index
            )
        return residuals, kept

    def pull(self, residuals: Array) -> Array:
        return self.synthesis.T @ self.sensitivity.transpose(self.weights * residuals) @ self.shapes

    def bands(self, wavenumbers: Array, variances: Array | None) -> list[_Band]:
        labels = np.floor(np.log(np.maximum(wavenumbers / wavenumbers[1], 0.5)) / np.log(_BAND_RATIO)).astype(int)
        members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(wavenumbers))
        mixtures = np.column_stack([self.shapes[:, modes] @ signs[modes] / np.sqrt(len(modes)) for modes in members])
        elapsed, usual = self.times - self.times[0], self.weights.max(axis=0)
        marched = self.sensitivity.march(np.broadcast_to(mixtures, (len(elapsed), *mixtures.shape)))
        steps = np.array([np.sqrt(usual @ answer**2) for answer in marched])
        presence, bands = self.weights.sum(axis=1) / usual.sum(), []
        for index, (modes, step) in enumerate(zip(members, steps.T, strict=True)):
            ramp = np.concatenate([[0], np.cumsum(np.diff(elapsed) * (step[1:] + step[:-1]) / 2)])
            slopes = np.diff(np.diff(self.synthesis, axis=0) / np.diff(elapsed)[:, None], axis=0, prepend=0)
            response = (
                np.outer(step, self.synthesis[0])
                + np.interp(elapsed[:, None] - elapsed[:-1], elapsed, ramp, left=0) @ slopes
            )
            # At first a band may hold as much flux as would make the whole rise, less as its response is weaker.
            whole = self.problem.experiment.largest_rise * np.sqrt(usual.sum()) / steps[-1, 0] * step[-1] / steps[-1, 0]
            first = whole**2 / len(modes) * np.array([1e-2, 1.0]) + 1e-30
            bands.append(
                _Band(
                    modes, response.T @ (presence[:, None] * response), first if variances is None else variances[index]
                )
            )
        return bands

    def _posterior(self, band: _Band) -> tuple[Array, float]:
        """The covariance of each mode's unknowns, and the logarithm of how far the readings shrink its volume."""
        scales = np.outer(*[np.sqrt(band.variances[self.groups])] * 2)
        whitened = band.normal * scales
        factor = linalg.cho_factor(whitened + np.diag(1 + 1e-13 * np.diag(whitened)), check_finite=False)
        return linalg.cho_solve(factor, np.eye(len(scales)), check_finite=False) * scales, 2 * np.log(
            np.diag(factor[0])
        ).sum()

    def covariances(self, bands: list[_Band]) -> list[Array]:
        return [self._posterior(band)[0] for band in bands]

    def correct(self, unknowns: Array, residuals: Array, bands: list[_Band]) -> Array:
        precisions, covariances = np.empty_like(unknowns), self.covariances(bands)
        for band in bands:
            precisions[:, band.modes] = 1 / band.variances[self.groups, None]

        def curvature(vector: Array) -> Array:
            change = vector.reshape(unknowns.shape)
            return (
                self.pull(self.sensitivity.apply(self.synthesis @ change @ self.shapes.T)) + precisions * change
            ).ravel()

        def precondition(vector: Array) -> Array:
            given, found = vector.reshape(unknowns.shape), np.empty_like(unknowns)
            for band, covariance in zip(bands, covariances, strict=True):
                found[:, band.modes] = covariance @ given[:, band.modes]
            return found.ravel()

        operator, inverse = (
            LinearOperator((unknowns.size,) * 2, function, dtype=float) for function in (curvature, precondition)
        )
        right = (self.pull(residuals) - precisions * unknowns).ravel()
        return unknowns + cg(operator, right, rtol=1e-4, maxiter=_STEPS_OF_CG, M=inverse)[0].reshape(unknowns.shape)

    def retune(self, unknowns: Array, bands: list[_Band]) -> None:
        """MacKay's rule, iterated on the surrogate: a variance is the sum of squares over the parameters that
        are fixed.
        """
        for index, band in enumerate(bands):
            own, count, before = unknowns[:, band.modes], len(band.modes), band.variances
            pulls = band.normal @ own + own / before[self.groups, None]
            for _ in range(6):
                covariance, shrinkage = self._posterior(band)
                fixed = count * np.bincount(self.groups, np.einsum("ij,ji->i", covariance, band.normal), 2)
                squares = np.bincount(self.groups, np.sum((covariance @ pulls) ** 2, axis=1), 2)
                band.variances = np.clip(squares / np.maximum(fixed, 1e-12), before / 1e3, before * 1e3)
            if index and np.sum(pulls * (covariance @ pulls)) - count * shrinkage < _SIGNIFICANT:
                # Beyond the last signal the spectrum is taken to go on falling, by a power of κ from 4 to 8.
                band.variances = band.variances.clip(
                    *(bands[index - 1].variances / _BAND_RATIO**power for power in (8, 4))
                )

    def variances(self, bands: list[_Band]) -> Array:
        """Of the flux (times, nodes), given the readings."""
        covariances = self.covariances(bands)
        by_time = np.array([np.einsum("ti,ti->t", self.synthesis @ part, self.synthesis) for part in covariances])
        return by_time.T @ np.array([np.sum(self.shapes[:, band.modes] ** 2, axis=1) for band in bands])


def _solve_window(window: _Window, wavenumbers: Array, limit: int, tuning: Array | None, name: str) -> _Found:
    kept = checkpoints.restore(name)
    unknowns, done = kept.get("unknowns", np.zeros((len(window.times), len(wavenumbers)))), int(kept.get("done", 0))
    residuals, marks = window.forward(unknowns)
    window.linearise(marks[0].temperature)
    bands, converged = window.bands(wavenumbers, kept.get("variances", tuning)), bool(kept.get("converged", False))
    with task("movie") as advance:
        while not converged and done < limit:
            if done and tuning is None:
                window.retune(unknowns, bands)
            if done == 1 and window.problem.model.space.varying:
                window.linearise(marks[0].temperature)
            following = window.correct(unknowns, residuals, bands)
            moved = np.sqrt(
                np.sum((window.flux(following) - window.flux(unknowns)) ** 2) / window.variances(bands).sum()
            )
            unknowns, done, converged = following, done + 1, bool(moved < _SETTLED and (done or tuning is not None))
            residuals, marks = window.forward(unknowns)
            priors = [band.variances for band in bands]
            checkpoints.keep(name, unknowns=unknowns, done=done, converged=converged, variances=priors)
            advance()
    return _Found(unknowns, bands, marks[-1], done, converged)


def hidden(problem: MovieProblem, limit: int, tuning: list[Array] | None = None) -> MovieSolution:
    surface, readings = surface_named(problem, problem.boundary), _Readings(problem)
    (shapes, wavenumbers), seen = surface_modes(surface), seen_nodes(problem, problem.boundary, surface)
    flux, variance, rival = np.zeros((3, len(problem.times), len(seen)))
    reduction = MovieSolution(
        "adjoint", SurfaceFields(flux, None, None), seen=seen.astype(float), tuning={"variances": []}
    )
    opening, carried = None, np.zeros(len(wavenumbers))
    for index, first in enumerate(range(0, max(1, len(problem.times) - 1 - _OVERLAP), WINDOW - 1 - _OVERLAP)):
        rows = slice(first, first + WINDOW)
        window = _Window(problem, readings, shapes, rows, opening, carried)
        found = _solve_window(window, wavenumbers, limit, tuning[index] if tuning else None, f"movie-{index}")
        own = window.variances(found.bands)
        # A later window takes its opening value as exact, which it is not.
        own[: _OVERLAP // 2] = np.maximum(own[: _OVERLAP // 2], variance[first])
        flux[rows], variance[rows] = window.flux(found.unknowns), own
        if readings.rival.any() and tuning is None:
            moved = window.correct(0 * found.unknowns, readings.rival[rows] - readings.rival[first], found.bands)
            rival[rows] = rival[first] + window.synthesis @ moved @ shapes.T
        reduction.tuning["variances"].append(np.array([band.variances for band in found.bands]))
        reduction.iterations += found.iterations
        reduction.converged &= found.converged
        opening, carried = found.handover, (carried + window.synthesis @ found.unknowns)[-min(1 + _OVERLAP, len(own))]
    variance += rivalry(rival, surface, seen, flux)
    face = problem.model.space.face(problem.boundary)
    wall = replay(problem, problem.laws(SurfaceMovie(problem.times, flux)), reduction, "replay", one_step=True)[0]
    reduction.at_nodes, reduction.power = (
        SurfaceFields(flux, np.sqrt(variance), wall),
        flux @ face.patch.load(1.0)[face.nodes],
    )
    shortest, rule = 2 * np.pi / wavenumbers[-1], "marginal likelihood in each band of wavenumber"
    reduction.details["regularisation"] = {"rule": rule, "order": 2, "shortest_wavelength": shortest}
    finest = flux @ (shapes[:, found.bands[-1].modes] * surface.areas[:, None]) / surface.areas.sum()
    if np.sum(finest**2) > 0.03**2 * np.sum(np.mean(flux**2, axis=1)):
        reduction.warnings.append(
            f"The flux has detail at the finest wavelength used, {shortest * 1e3:.2g} mm, so sharp "
            "peaks may be too low."
        )
    return reduction
