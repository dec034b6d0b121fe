"""An array about one forward solution: the posterior of its fields under any prior, and within their bounds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from femihcp.instruments.noise import Wander
from femihcp.inverse.arrays.channels import BinnedChannels
from femihcp.inverse.arrays.clock import along_lines
from femihcp.inverse.arrays.faces import SpatialPrior
from femihcp.inverse.arrays.problem import ArrayProblem, ArrayState
from femihcp.inverse.arrays.readout import Readout
from femihcp.inverse.arrays.reduced import ReducedModel
from femihcp.inverse.arrays.solvers import AmplitudePrior, Amplitudes, Held, MapSolver, MovieSolver
from femihcp.inverse.unknowns.blocks import bounds_of
from femihcp.problem.arrays import Array

#: By whether the field is a movie: the share of a reading below which a pattern is left out, and the most patterns for
#: each channel. A map has no histories that could take up what is left out, and its patterns cost little.
_PATTERNS = {True: (5e-3, 3), False: (1e-4, 6)}
_MORE_PATTERNS = 4
#: A bound is a reading this much more precise than the free estimate.
_FIRMNESS = 30
#: Bounds are held at so many points for each place of a sensor. Between those the field is clipped.
_HELD_PER_PLACE = 4
#: The set of values at their bounds has all but settled after so many rounds.
_BOUND_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class ArrayPrior:
    """Each face's prior in space. In a movie they share a `time_scale`.

    At the `times`, a face's prior is its `envelopes` (times, faces) times as large, and `paced` is a clock that runs
    faster where the movie changes abruptly. The `misfit` is added to every channel's noise.
    """

    spatial: tuple[SpatialPrior, ...]
    time_scale: float
    times: Array
    envelopes: Array
    paced: Array
    misfit: Wander | None = None

    @classmethod
    def stationary(cls, spatial: Sequence[SpatialPrior], time_scale: float, times: Array) -> "ArrayPrior":
        return cls(tuple(spatial), time_scale, times, np.ones((len(times), len(spatial))), times)

    def on(self, times: Array) -> "ArrayPrior":
        envelopes = along_lines(self.times, self.envelopes, times)
        return replace(self, times=times, envelopes=envelopes, paced=np.interp(times, self.times, self.paced))


class LinearisedArray:
    """readings = readout(amplitudes of the fields less their guesses) + noise."""

    def __init__(self, problem: ArrayProblem, about: ArrayState) -> None:
        self.problem = problem
        array = self.array = problem.array
        laws = array.experiment.known(about.quantities).boundaries
        reduced = ReducedModel(array.model, laws, problem.times, about.fields, array.reader, array.faces)
        tolerance, each = _PATTERNS[array.is_movie]
        self.patterns = [
            face.patterns(reduced.footprints(index), tolerance, each * array.reader.shape[0] + _MORE_PATTERNS)
            for index, face in enumerate(array.faces)
        ]
        system = reduced.system([own.shapes for own in self.patterns])
        self.readout = Readout(system, reduced.scales, problem.channels)
        self.guesses = [array.experiment.stand_ins[face.path] for face in array.faces]

    @cached_property
    def jacobian(self) -> Array:
        """(clock, channels, inputs), for inputs that are steady in time."""
        return self.readout.respond(np.eye(self.readout.feeds.shape[2])[None])

    def effect(self, values: Array) -> Array:
        """On the readings (clock, channels), of nodal values (times or 1, nodes) in place of the guesses."""
        parts = zip(self.array.faces, self.array.parts, self.patterns, self.guesses, strict=True)
        inputs = [(values[:, part][:, face.anchors] - guess) @ own.weights for face, part, own, guess in parts]
        return self.readout.respond(np.hstack(inputs)[..., None])[..., 0]

    def readings(self, state: ArrayState) -> Array:
        """What the linear model must give, if it is to leave the same residuals as the full one does at this state."""
        return self.problem.channels.means(state.residuals) + self.effect(state.values)

    def solver(
        self, readings: Array, misfit: Wander | None, channels: BinnedChannels | None = None
    ) -> MapSolver | MovieSolver:
        channels = channels or self.problem.channels
        if self.array.is_movie:
            return MovieSolver(self.readout, channels, readings, misfit)
        return MapSolver(self.jacobian, channels, readings, misfit)

    def sizes(self, readings: Array) -> Array:
        """For each face, about the uniform and steady change that would move the readings as far as they do move."""
        uniform = linalg.block_diag(*(own.weights.sum(axis=0)[:, None] for own in self.patterns))
        responses = np.abs(self.readout.respond(uniform[None])).max(axis=(0, 1))
        noise = np.sqrt(self.problem.channels.variances.min())
        return np.asarray(max(np.nanmax(np.abs(readings)), noise) / responses)


class KrigedFields:
    """The fields of a linearised array under one prior."""

    def __init__(self, linear: LinearisedArray, prior: ArrayPrior) -> None:
        self.linear = linear
        self.prior = prior
        self._faces = linear.array.faces
        parts = zip(self._faces, linear.patterns, prior.spatial, strict=True)
        self._mixings = [face.mixing(patterns, own) for face, patterns, own in parts]
        counts = [mixing.shape[1] for mixing in self._mixings]
        self._columns = [slice(end - count, end) for count, end in zip(counts, np.cumsum(counts), strict=True)]
        self._envelopes = prior.envelopes if linear.array.is_movie else prior.envelopes[:1]
        envelope = np.repeat(self._envelopes, counts, axis=1)
        steps = np.diff(prior.paced) / prior.time_scale
        self.of_amplitudes = AmplitudePrior(linalg.block_diag(*self._mixings), envelope, steps)

    def _kriged(self, index: int, points: Array) -> tuple[Array, Array]:
        own = self.linear.patterns[index], self.prior.spatial[index], self._mixings[index]
        return self._faces[index].kriged(points, *own)

    def change(self, found: Amplitudes, index: int, points: Array) -> Array:
        """(times or 1, points): how far one face's field is from its guess."""
        return np.asarray(found.mean[:, self._columns[index]] @ self._kriged(index, points)[0].T)

    def sd(self, found: Amplitudes, index: int, points: Array) -> Array:
        """(times or 1, points). It holds the part of the field that no sensor feels."""
        assert found.covariance is not None
        shapes, unfelt = self._kriged(index, points)
        own = self._columns[index]
        felt = np.array([np.einsum("pk,pk->p", shapes @ part[own, own], shapes) for part in found.covariance])
        return np.sqrt(np.maximum(felt, 0.0) + self._envelopes[:, index, None] ** 2 * unfelt)

    def nodal(self, found: Amplitudes) -> Array:
        """The `values` of a state, within their bounds."""
        unknowns = self.linear.array.experiment.unknowns
        return np.hstack(
            [
                (guess + self.change(found, index, face.points)).clip(*bounds_of(unknowns[face.path]))
                for index, (face, guess) in enumerate(zip(self._faces, self.linear.guesses, strict=True))
            ]
        )

    def within_bounds(self, solver: MapSolver | MovieSolver, free: Amplitudes) -> Amplitudes:
        """The best fit under the unknowns' bounds: wherever one is passed, it becomes a very precise reading."""
        unknowns = self.linear.array.experiment.unknowns
        shapes, sds, limits = [], [], []
        for index, (face, guess) in enumerate(zip(self._faces, self.linear.guesses, strict=True)):
            bounds = np.array(bounds_of(unknowns[face.path])) - guess
            points = np.vstack([face.places, face.points[face.anchors[: _HELD_PER_PLACE * len(face.places)]]])
            points = points[: len(points) * np.isfinite(bounds).any()]
            shapes.append(self._kriged(index, points)[0])
            sds.append(self.sd(free, index, points))
            limits.append(np.tile(bounds, (len(points), 1)))
        whole, (low, high) = linalg.block_diag(*shapes), np.vstack(limits).T
        variances = (np.hstack(sds) / _FIRMNESS) ** 2
        found, held = free, np.zeros(variances.shape, dtype=bool)
        for _ in range(_BOUND_ROUNDS):
            values = found.mean @ whole.T
            if np.array_equal(held, passed := (values < low) | (values > high)):
                break
            held = passed
            bounds = Held(whole, np.where(held, values.clip(low, high), np.nan), variances)
            found = solver.amplitudes(self.of_amplitudes, held=bounds)
        return Amplitudes(found.mean, free.covariance)
