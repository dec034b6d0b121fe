"""The readings that the adjoint route fits: a sensor's record, or a map's frames projected on the flux's modes.

In such modes a camera's noise is nearly diagonal (see `instruments.mode_noise`), so each class of modes has its own
noise in time, and the classes are independent. What the projection leaves out is finer than any mode of the flux.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg, sparse

from femihcp.conduction.model import Places
from femihcp.instruments.characterisation import LEAST_TIMES
from femihcp.instruments.mode_noise import noise_of_modes
from femihcp.instruments.noise import NoiseModel
from femihcp.instruments.observations import Observation
from femihcp.instruments.response import lag
from femihcp.instruments.scatter import robust_sd, scatter_in_time
from femihcp.inverse.experiment import nearest_times
from femihcp.inverse.movies.frame_fit import SECOND_REACH, FrameFit, MapReadout, bridged
from femihcp.inverse.movies.problem import MovieProblem
from femihcp.inverse.movies.surface_modes import SurfaceModes
from femihcp.problem.arrays import Array, Flags, Indices
from femihcp.problem.measurements import time_constant_of

#: A mode is left out if less than this share of its mean square is new in the picture: it repeats smoother ones.
_LEAST_NEW = 0.05
#: A mode is striped if its noise is this many times the lower quartile of its band. In a record of 60 frames that is
#: four standard errors above the band's mean.
_STRIPED = 1.8


@dataclass(frozen=True, eq=False)
class ChannelNoise:
    """For each of a channel's `modes`, its class; and for each class, its noise."""

    classes: Indices
    models: tuple[NoiseModel, ...]


class Channel(Protocol):
    """`values` (clock, columns) are rises in kelvin, in the rows that are `present`.

    The `clock` is the problem's times after the channel's own baseline. `modes` numbers the columns in its noise.
    Their squares add up to those of so many `points`. A reading needs the body's rise at `nodes`.
    """

    item: Observation
    clock: Array
    present: Flags
    values: Array
    second_guess: Array
    modes: Indices
    points: float
    nodes: Indices

    def sense(self, rises: Array) -> Array:
        """(k, nodes) → (k, columns), as if no reading were missing and none lagged."""

    def in_time(self, sensed: Array, rows: slice) -> Array:
        """The lag of (times, columns) in some rows of the problem's times."""

    def read(self, rises: Array, rows: slice) -> Array:
        """(times, nodes) → (times, columns)."""

    def transpose(self, weights: Array, rows: slice) -> Array: ...

    def identified_noise(self) -> ChannelNoise: ...


def nodes_read(problem: MovieProblem, item: Observation) -> Indices:
    experiment = problem.experiment
    return np.unique(problem.model.probe(experiment.places(item, experiment.nominal)).matrix.indices)


class SensorChannel:
    """A sensor is read at each frame that has one of its readings nearest, with the noise of one reading."""

    def __init__(self, problem: MovieProblem, item: Observation) -> None:
        experiment = problem.experiment
        self.item = item
        self.clock = np.concatenate([item.record_times[: item.first], problem.times])
        self.values, self.present = bridged(item.record_times, item.record - item.initial, self.clock)
        self.second_guess = np.zeros_like(self.values)
        self.modes = np.zeros(1, dtype=int)
        self.points = 1.0
        self.nodes = nodes_read(problem, item)
        self._probe = problem.model.probe(experiment.places(item, experiment.nominal)).matrix[:, self.nodes]
        self._problem = problem

    def sense(self, rises: Array) -> Array:
        return rises @ self._probe.T

    def in_time(self, sensed: Array, rows: slice) -> Array:
        return lag(self._problem.times[rows], sensed, time_constant_of(self.item.source))

    def read(self, rises: Array, rows: slice) -> Array:
        return self.in_time(self.sense(rises), rows)

    def transpose(self, weights: Array, rows: slice) -> Array:
        return self.in_time(np.eye(len(weights)), rows).T @ weights @ self._probe

    def identified_noise(self) -> ChannelNoise:
        return ChannelNoise(np.zeros(1, dtype=int), (self._problem.noise_of(self.item),))


def _orthonormalised(gram: Array, least: float) -> tuple[Indices, Array]:
    """Gram-Schmidt in order, by Cholesky: which vectors add a square of `least`, and L⁻ᵀ of their Gram matrix."""
    factor = np.zeros_like(gram)
    for index in range(len(gram)):
        column = gram[index:, index] - factor[index:, :index] @ factor[index, :index]
        # The ridge keeps L⁻¹ within what rounding allows, where a picture covers only part of the face.
        column[0] += 1e-8 * least
        if column[0] > least:
            factor[index:, index] = column / np.sqrt(column[0])
    kept = np.flatnonzero(np.diag(factor))
    return kept, linalg.solve_triangular(factor[np.ix_(kept, kept)], np.eye(len(kept)), lower=True).T


class MapChannel:
    """The columns are the modes of the flux, taken at the points nearest to the pixels and made orthonormal there.

    With a `fit`, the unseen nodes of the filmed face join the picture, with temperatures that continue it smoothly:
    without them, conjugate gradients would take hundreds of steps to carry the flux beyond it. `second_guess` is the
    change in `values` under another such continuation. A missing reading counts as its own offset, and the model's as
    nothing.
    """

    def __init__(self, problem: MovieProblem, item: Observation, basis: SurfaceModes, fit: FrameFit | None) -> None:
        self.item = item
        self.clock = np.concatenate([item.record_times[: item.first], problem.times])
        self._floor = problem.floor
        self._bands = basis.bands
        unseen = fit.nodes[~fit.seen] if fit else np.zeros(0, dtype=int)
        self.nodes = np.union1d(nodes_read(problem, item), unseen)
        self._camera = MapReadout(problem, item, self.nodes)
        face = problem.model.space.face(problem.boundary).nodes
        places = problem.station if item is problem.lead else Places(item.layout.points, problem.boundary)
        self._from_pixels = problem.model.probe(places).matrix[self._camera.alive][:, face]
        #: Each unseen node counts as the pixels that its area would hold.
        counts = fit.density * fit.sds[0] ** 2 * fit.surface.areas[~fit.seen] if fit else np.zeros(0)
        beyond = sparse.csr_array((0, len(face)))
        if len(unseen):
            beyond = problem.model.probe(Places(problem.model.space.points[unseen], problem.boundary)).matrix[:, face]
        from_unseen = sparse.diags_array(counts) @ beyond
        self._from_nodes = (
            sparse.eye_array(len(self.nodes), format="csr")[:, self.nodes.searchsorted(unseen)] @ from_unseen
        )
        self.points = len(self._camera.alive) + float(counts.sum())
        overlaps = self._from_pixels.T @ self._from_pixels + beyond.T @ from_unseen
        self.modes, inverse = _orthonormalised(basis.shapes.T @ (overlaps @ basis.shapes), _LEAST_NEW * self.points)
        self._patterns = basis.shapes[:, self.modes] @ inverse
        self._measure()
        self.second_guess = np.zeros_like(self.values)
        if fit and len(unseen):
            first, second = (part[:, ~fit.seen] @ from_unseen for part in (fit.rises(), fit.rises(SECOND_REACH)))
            self.values += first @ self._patterns
            self._bridged += first @ self._patterns
            self.second_guess = (second - first) @ self._patterns

    def _measure(self) -> None:
        item = self.item
        measured = self._camera.measured()
        pictures, self.present = bridged(item.record_times, measured, self.clock)
        #: For finding the noise, which a missing reading must not look like.
        self._bridged = pictures @ self._from_pixels @ self._patterns
        missing = np.zeros(pictures.shape, dtype=bool)
        missing[nearest_times(self.clock, item.record_times)] = np.isnan(measured)
        np.copyto(pictures, self._camera.offsets(), where=missing)
        self.values = pictures @ self._from_pixels @ self._patterns
        self._missing = missing[item.first :]

    def sense(self, rises: Array) -> Array:
        return self._projected(self._camera.read(rises), rises)

    def _projected(self, pictures: Array, rises: Array) -> Array:
        return (pictures @ self._from_pixels + rises @ self._from_nodes) @ self._patterns

    def in_time(self, sensed: Array, rows: slice) -> Array:
        return sensed

    def read(self, rises: Array, rows: slice) -> Array:
        return self._projected(np.where(self._missing[rows], 0.0, self._camera.read(rises)), rises)

    def transpose(self, weights: Array, rows: slice) -> Array:
        on_face = weights @ self._patterns.T
        pictures = np.where(self._missing[rows], 0.0, on_face @ self._from_pixels.T)
        return self._camera.transpose(pictures) + on_face @ self._from_nodes.T

    def identified_noise(self) -> ChannelNoise:
        records = np.where(self.present[:, None], self._bridged, np.nan)
        noise = noise_in_classes(self.item, self.clock, records, self._bands[self.modes], self._floor)
        # A mode that has no column joins the plain class of its band, or else of the next finer one that has columns.
        classes = np.zeros(len(self._bands), dtype=int)
        for band in np.unique(self._bands[self.modes])[::-1]:
            classes[self._bands <= band] = noise.classes[self._bands[self.modes] == band].min()
        classes[self.modes] = noise.classes
        return ChannelNoise(classes, noise.models)


def noise_in_classes(item: Observation, clock: Array, records: Array, bands: Indices, floor: float) -> ChannelNoise:
    """One class for each band, and the next for its striped modes; from the finest, which has the least signal.

    The `records` (clock, columns) are of modes of unit norm, with NaN in the rows that have no frame.
    """
    present = np.isfinite(records[:, 0])
    levels = np.ones(len(bands))
    if present.sum() >= LEAST_TIMES:
        levels = np.array([robust_sd(column) for column in scatter_in_time(clock[present], records[present]).T])
    classes = np.zeros(len(bands), dtype=int)
    models: list[NoiseModel] = []
    like = None
    for band in np.unique(bands)[::-1]:
        own = bands == band
        striped = own & (levels > _STRIPED * np.quantile(levels[own], 0.25, method="lower"))
        like = noise_of_modes(item, clock, records[:, own & ~striped], like, coherent=band == 0)
        classes[own] = len(models)
        models.append(like)
        if striped.any():
            classes[striped] = len(models)
            models.append(noise_of_modes(item, clock, records[:, striped], like, coherent=True))
    return ChannelNoise(classes, tuple(model.with_floor(floor) for model in models))
