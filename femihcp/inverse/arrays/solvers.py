"""The posterior of the independent amplitudes z: dense for a map, and by a Kalman smoother for a movie.

In a movie each z is an envelope times a Matérn process of order 3/2, which has a slope and a variance of 1. In a step
of h time scales over √3, that process v and its scaled slope w change by

    (v, w) ← T (v, w) + noise,        T = exp(−h) [[1 + h, h], [−h, 1 − h]],        covariance of the noise = I − T Tᵀ

The smoother is the Bryson-Frazier form, which inverts no covariance of the state.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from femihcp.instruments.misfit import with_misfit
from femihcp.instruments.noise import Wander
from femihcp.inverse.arrays.channels import BinnedChannels
from femihcp.inverse.arrays.readout import Readout
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError


@dataclass(frozen=True, eq=False)
class AmplitudePrior:
    """The inputs are `mixing` (inputs, k) @ z. A movie's z has the standard deviations `envelope` (times, k), and its
    `steps` (steps,) are in time scales.
    """

    mixing: Array
    envelope: Array
    steps: Array


class Held(NamedTuple):
    """Further readings `values` (times, points) of  `shapes` @ z,  NaN where there are none."""

    shapes: Array
    values: Array
    variances: Array


class Amplitudes(NamedTuple):
    """The mean (times, k) of z, and its covariance (times, k, k) if it was asked for. A map has one time."""

    mean: Array
    covariance: Array | None


class MapSolver:
    """For inputs that are steady in time. `readings` are (clock, channels)."""

    def __init__(self, jacobian: Array, channels: BinnedChannels, readings: Array, misfit: Wander | None) -> None:
        whitened, self._of_noise = channels.whitened(np.concatenate([jacobian, readings[..., None]], axis=2), misfit)
        self._rows = np.asarray(np.linalg.qr(whitened, mode="r")) if len(whitened) else whitened

    def _factor(self, prior: AmplitudePrior, held: Held | None = None) -> Array:
        """R of the least-squares problem, with the prior's rows, and with the readings as its last column."""
        size = prior.mixing.shape[1]
        rows = [np.column_stack([self._rows[:, :-1] @ prior.mixing, self._rows[:, -1]]), np.eye(size + 1, size + 1)]
        rows[1][-1] = 0
        if held is not None:
            given = np.isfinite(held.values[0])
            rows.append((np.column_stack([held.shapes, held.values[0]]) / np.sqrt(held.variances[0])[:, None])[given])
        return np.asarray(np.linalg.qr(np.vstack(rows), mode="r"))

    def deviance(self, prior: AmplitudePrior) -> float:
        diagonal = np.abs(np.diag(self._factor(prior)))
        return float(diagonal[-1] ** 2 + 2 * np.log(diagonal[:-1]).sum() + self._of_noise)

    def amplitudes(self, prior: AmplitudePrior, with_covariance: bool = False, held: Held | None = None) -> Amplitudes:
        factor = self._factor(prior, held)
        inverse = linalg.solve_triangular(factor[:-1, :-1], np.eye(len(factor) - 1))
        return Amplitudes((inverse @ factor[:-1, -1])[None], (inverse @ inverse.T)[None] if with_covariance else None)


class _Track(NamedTuple):
    """What the smoother needs of one knot. `rows` and `innovations` are whitened, and `gains` = `rows` P."""

    mean: Array
    covariance: Array
    rows: Array
    gains: Array
    innovations: Array


class MovieSolver:
    """For inputs that are linear between the knots. `readings` are (clock, channels)."""

    def __init__(self, readout: Readout, channels: BinnedChannels, readings: Array, misfit: Wander | None) -> None:
        self.readout = readout
        self.channels = channels
        self.readings = readings
        states = [with_misfit(noise, misfit).states(channels.clock) for noise in channels.noises]
        self.noise_decays, self.noise_variances = (np.hstack(part) for part in zip(*states, strict=True))
        self.noise_rows = np.repeat(np.eye(len(states)), [part[0].shape[1] for part in states], axis=1)

    def deviance(self, prior: AmplitudePrior) -> float:
        return _Filter(self, prior, None).run(None)

    def amplitudes(self, prior: AmplitudePrior, with_covariance: bool = False, held: Held | None = None) -> Amplitudes:
        own = _Filter(self, prior, held)
        tracks: list[_Track] = []
        if not math.isfinite(own.run(tracks)):
            raise ComputationError("rounding has broken the smoother. State the noise of the sensors.")
        first, count = self.channels.first, prior.mixing.shape[1]
        means = np.empty((len(tracks) - first, count))
        covariances = np.empty((len(means), count, count)) if with_covariance else None
        identity = np.eye(own.size)
        gradient, information = np.zeros(own.size), np.zeros((own.size, own.size))
        for index in range(len(tracks) - 1, first - 1, -1):
            track = tracks[index]
            gradient = gradient + track.rows.T @ (track.innovations - track.gains @ gradient)
            means[index - first] = track.mean + track.covariance @ gradient
            transition = own.advance(index, identity)
            gradient = gradient @ transition
            if covariances is not None:
                information -= (information @ track.gains.T) @ track.rows
                information += track.rows.T @ (track.rows - track.gains @ information)
                learnt = track.covariance @ information @ track.covariance.T
                covariances[index - first] = track.covariance[:, own.values] - learnt
                information = transition.T @ information @ transition
        envelope = prior.envelope
        if covariances is not None:
            covariances *= envelope[:, :, None] * envelope[:, None, :]
        return Amplitudes(means * envelope, covariances)


class _Filter:
    """The state is the readout's, then v, then w, then the noise's. Indices count the knots of the whole clock."""

    def __init__(self, solver: MovieSolver, prior: AmplitudePrior, held: Held | None) -> None:
        self._solver = solver
        self._prior = prior
        self._held = held
        self._first = solver.channels.first
        readout, count = solver.readout, prior.mixing.shape[1]
        self._drives = readout.drives @ prior.mixing * prior.envelope[:-1, None, :]
        self._feeds = readout.feeds @ prior.mixing * prior.envelope[:, None, :]
        self._body = slice(0, readout.size)
        self.values = slice(readout.size, readout.size + count)
        self._both = slice(readout.size, readout.size + 2 * count)
        self._noise = slice(self._both.stop, None)
        self.size = self._both.stop + solver.noise_rows.shape[1]
        h = math.sqrt(3) * np.append(np.zeros(self._first + 1), prior.steps)
        self._turns = (np.exp(-h) * np.array([[1 + h, h], [-h, 1 - h]])).transpose(2, 0, 1)
        kicks = np.eye(2) - self._turns @ self._turns.transpose(0, 2, 1)
        kicks[0] = np.eye(2)
        values = np.arange(self.values.start, self.values.stop)
        slopes, noises = values + count, np.arange(self._both.stop, self.size)
        rows, columns = [values, values, slopes, slopes, noises], [values, slopes, values, slopes, noises]
        self._kicked = np.concatenate(rows), np.concatenate(columns)
        self._kicks = np.hstack([np.repeat(kicks.reshape(-1, 4), count, axis=1), solver.noise_variances])

    def advance(self, index: int, states: Array) -> Array:
        """States (states, k) from the knot before to this one."""
        found, step = np.empty(states.shape), index - self._first - 1
        if step < 0:
            found[self._body] = 0
        else:
            self._solver.readout.advance(step, states[self._body], found[self._body])
            found[self._body] += self._drives[step] @ states[self.values]
        np.matmul(self._turns[index], states[self._both].reshape(2, -1), out=found[self._both].reshape(2, -1))
        found[self._noise] = self._solver.noise_decays[index, :, None] * states[self._noise]
        return found

    def _read(self, index: int, states: Array) -> Array:
        solver, knot = self._solver, max(index - self._first, 0)
        found = solver.readout.read(knot, states) + self._feeds[knot] @ states[self.values]
        if solver.noise_rows.size:
            found += solver.noise_rows @ states[self._noise]
        if self._held is None or index < self._first:
            return found
        shapes = self._held.shapes * self._prior.envelope[knot]
        return np.vstack([found, shapes @ states[self.values]])

    def _given(self, index: int) -> tuple[Array, Array]:
        """The readings and their variances, which are infinite where there is none."""
        readings, variances = self._solver.readings[index], self._solver.channels.variances[index]
        if self._held is None or index < self._first:
            return readings, variances
        values, own = self._held.values[index - self._first], self._held.variances[index - self._first]
        return np.append(readings, values), np.append(variances, np.where(np.isfinite(values), own, np.inf))

    def run(self, tracks: list[_Track] | None) -> float:
        """The deviance, which is infinite if rounding breaks the filter. The `tracks` are filled."""
        # The mean is the last column, so that one product moves it with the covariance.
        state = np.zeros((self.size, self.size + 1))
        turned = np.zeros_like(state)
        identity = np.eye(self.size)
        deviance = 0.0
        for index in range(len(self._kicks)):
            state = self.advance(index, state)
            turned[:, :-1] = state[:, :-1].T
            state[:, :-1] = self.advance(index, turned)[:, :-1]
            state[self._kicked] += self._kicks[index]
            readings, variances = self._given(index)
            read = np.flatnonzero(variances < np.inf)
            crossed = self._read(index, state)[read]
            crossed[:, -1] -= readings[read]
            own = self._read(index, crossed[:, :-1].T)[read]
            own.flat[:: len(read) + 1] += variances[read]
            factor, failed = linalg.lapack.dpotrf(own, lower=True)
            if failed:
                return math.inf
            whitener = linalg.lapack.dtrtri(factor, lower=True)[0] if len(read) else factor
            crossed = whitener @ crossed
            deviance += crossed[:, -1] @ crossed[:, -1] + 2 * np.log(factor.diagonal()).sum()
            if tracks is not None:
                rows = whitener @ self._read(index, identity)[read]
                before = state[self.values].copy()
                tracks.append(_Track(before[:, -1], before[:, :-1], rows, crossed[:, :-1], -crossed[:, -1]))
            state -= crossed[:, :-1].T @ crossed
            turned[:, :-1] = state[:, :-1].T
            state[:, :-1] += turned[:, :-1]
            state[:, :-1] /= 2
        return float(deviance)
