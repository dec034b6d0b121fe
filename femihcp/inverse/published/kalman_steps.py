"""The recursions of the Kalman filter and its smoother. The state is the model's, followed by the inputs.

Between readings each input moves by a random amount, linearly in time. The smoother is Bryson and Frazier's, which
inverts no covariance: that of a conduction model is singular for all practical purposes.
"""

from typing import NamedTuple

import numba
import numpy as np

from femihcp.conduction.model import StateSpace
from femihcp.problem.arrays import Array, Indices

_compiled = numba.njit(cache=True, fastmath={"contract", "reassoc", "nsz", "arcp"})


class Track(NamedTuple):
    """What a filter leaves for the smoother, for each step.

    `values` (steps, inputs) are its estimates and `rows` (steps, inputs, state) their covariances with the state.
    `gains` (steps, sensors, state), `innovations` and their `precisions` (steps, sensors) are zero for no reading.
    """

    values: Array
    rows: Array
    gains: Array
    innovations: Array
    precisions: Array

    @property
    def sd(self) -> Array:
        return np.sqrt(np.abs(np.einsum("tii->ti", self.rows[:, :, -self.values.shape[1] :])))

    @property
    def deviance(self) -> float:
        """−2 log of the readings' likelihood, but for a constant."""
        read = self.precisions != 0
        if not (self.precisions[read] > 0).all():
            return np.inf
        return float(np.sum(self.innovations[read] ** 2 * self.precisions[read] - np.log(self.precisions[read])))


def filtered(
    mean: Array, covariance: Array, system: StateSpace, walks: Array, rises: Array, noise: tuple[Array, Array, Array]
) -> Track:
    """Take `mean` and `covariance` through some steps, in place. `walks` (steps, inputs) are the variances gained.

    `rises` (steps, sensors) are the readings less those of no input, NaN where missing. `noise` holds each sensor's
    absolute and relative standard deviation, and the rises (steps, sensors) over the start that no input gives.
    """
    data = (np.ascontiguousarray(part, dtype=float) for part in (walks, rises, *noise))
    return Track(*_filter(mean, covariance, *_arrays(system), np.ascontiguousarray(system.after), *data))


def smoothed(system: StateSpace, track: Track) -> tuple[Array, Array]:
    """The inputs and their standard deviations given all readings. The track has a first entry for the start."""
    values, variances = _smooth(*_arrays(system), *track)
    return values, np.sqrt(np.abs(variances))


def _arrays(system: StateSpace) -> tuple[Array | Indices, ...]:
    parts = (system.transitions, system.before + system.after, system.outputs)
    return system.kinds, *(np.ascontiguousarray(part) for part in parts)


@_compiled  # type: ignore[untyped-decorator]
def _carry(transition: Array, drive: Array, given: Array, found: Array) -> None:
    """found = [[transition, drive], [0, 1]] given. A transition (states, 1) is a diagonal one."""
    size, count = drive.shape
    if transition.shape[1] > 1:
        np.dot(transition, given[:size], found[:size])
    for row in range(size):
        if transition.shape[1] == 1:
            for column in range(given.shape[1]):
                found[row, column] = transition[row, 0] * given[row, column]
        for source in range(count):
            for column in range(given.shape[1]):
                found[row, column] += drive[row, source] * given[size + source, column]
    for row in range(size, size + count):
        for column in range(given.shape[1]):
            found[row, column] = given[row, column]


@_compiled  # type: ignore[untyped-decorator]
def _copy(given: Array, found: Array) -> None:
    """Assigning to a slice would take Numba seconds to compile."""
    for index in range(len(given)):
        found[index] = given[index]


@_compiled  # type: ignore[untyped-decorator]
def _add_outer(matrix: Array, factor: float, left: Array, right: Array) -> None:
    for row in range(len(left)):
        for column in range(len(right)):
            matrix[row, column] += factor * left[row] * right[column]


@_compiled  # type: ignore[untyped-decorator]
def _filter(
    mean: Array,
    covariance: Array,
    kinds: Indices,
    transitions: Array,
    drives: Array,
    outputs: Array,
    after: Array,
    walks: Array,
    rises: Array,
    absolute: Array,
    relative: Array,
    unforced: Array,
) -> tuple[Array, ...]:
    (size, count), whole, steps, sensors = drives.shape[1:], len(mean), len(kinds), len(outputs)
    values, rows = np.zeros((steps, count)), np.zeros((steps, count, whole))
    gains, innovations, precisions = np.zeros((steps, sensors, whole)), np.zeros(rises.shape), np.zeros(rises.shape)
    half, turned, vector, shared = np.zeros((whole, whole)), np.zeros((whole, whole)), np.zeros(whole), np.zeros(whole)
    source_column, mean_column = vector.reshape(-1, 1), mean.reshape(-1, 1)
    for step, kind in enumerate(kinds):
        _copy(mean, vector)
        _carry(transitions[kind], drives[kind], source_column, mean_column)
        _carry(transitions[kind], drives[kind], covariance, half)
        for row in range(whole):
            for column in range(whole):
                turned[row, column] = half[column, row]
        _carry(transitions[kind], drives[kind], turned, covariance)
        for source in range(count):
            for row in range(whole):
                vector[row] = after[kind, row, source] if row < size else 1.0 * (row == size + source)
            _add_outer(covariance, walks[step, source], vector, vector)
        for sensor in range(sensors):
            if np.isnan(rises[step, sensor]):
                continue
            # Both triangles are read, which keeps rounding from building up an asymmetry.
            for row in range(whole):
                shared[row] = 0.0
                for column in range(size):
                    shared[row] += (covariance[row, column] + covariance[column, row]) / 2 * outputs[sensor, column]
            expected, spread = outputs[sensor] @ mean[:size], abs(outputs[sensor] @ shared[:size])
            # Relative noise follows the rise that is expected, as following the reading itself would bias.
            noise = absolute[sensor] ** 2 + relative[sensor] ** 2 * ((unforced[step, sensor] + expected) ** 2 + spread)
            innovations[step, sensor], precisions[step, sensor] = rises[step, sensor] - expected, 1 / (spread + noise)
            for row in range(whole):
                gains[step, sensor, row] = shared[row] * precisions[step, sensor]
                mean[row] += gains[step, sensor, row] * innovations[step, sensor]
            _add_outer(covariance, -precisions[step, sensor], shared, shared)
        _copy(mean[size:], values[step])
        for source in range(count):
            _copy(covariance[size + source], rows[step, source])
    return values, rows, gains, innovations, precisions


@_compiled  # type: ignore[untyped-decorator]
def _smooth(
    kinds: Indices,
    transitions: Array,
    drives: Array,
    outputs: Array,
    values: Array,
    rows: Array,
    gains: Array,
    innovations: Array,
    precisions: Array,
) -> tuple[Array, Array]:
    (size, count), whole = drives.shape[1:], rows.shape[2]
    found, variances = values.copy(), np.zeros(values.shape)
    adjoint, information, reader = np.zeros(whole), np.zeros((whole, whole)), np.zeros(whole)
    identity, carried = np.eye(whole), np.eye(whole)
    for time in range(len(kinds), -1, -1):
        for source in range(count):
            row = rows[time, source]
            found[time, source] += row @ adjoint
            variances[time, source] = row[size + source] - row @ (information @ row)
        if not time:
            break
        for sensor in range(len(outputs) - 1, -1, -1):
            gain, precision = gains[time, sensor], precisions[time, sensor]
            weighted, surprise = information @ gain, innovations[time, sensor] * precision - gain @ adjoint
            _copy(outputs[sensor], reader)
            for node in range(size):
                adjoint[node] += surprise * reader[node]
            _add_outer(information, -1.0, reader, weighted)
            _add_outer(information, -1.0, weighted, reader)
            _add_outer(information, precision + gain @ weighted, reader, reader)
        _carry(transitions[kinds[time - 1]], drives[kinds[time - 1]], identity, carried)
        adjoint, information = carried.T @ adjoint, carried.T @ information @ carried
    return found, variances
