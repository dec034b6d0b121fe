"""Beck's sweep through a record, for many sets of readings at once.

At each step the inputs are taken as constant over a window of future readings and fitted to them by least squares.
They are kept for that step alone, and the window moves on.
"""

import math

import numba
import numpy as np

from femihcp.conduction.model import StateSpace
from femihcp.problem.arrays import Array, Indices

#: A window moves on by one reading, or by this share of its length if that is more: the cost then stays linear.
_STRIDE = 1 / 16

_compiled = numba.njit(cache=True, fastmath={"contract", "reassoc", "nsz", "arcp"})


class BeckSweep:
    """`weights` (times, sensors) are 1/variance, and zero where there is no reading.

    `restraint` weighs each input's change from one step to the next; it matters only where the readings say nothing.
    `damping` (times, inputs) adds to it, as a multiple of the readings' own weight.
    """

    def __init__(
        self, system: StateSpace, times: Array, weights: Array, restraint: Array, damping: Array, future: int
    ) -> None:
        self.times, last = times, len(times) - 1
        read = np.flatnonzero(weights[1:].any(axis=1)) + 1
        stride, marks = math.ceil(_STRIDE * future), np.append(0, read)
        # Steps end on readings, so that a gap is one step, whose value stands at its middle.
        opened = np.arange(0, len(read), stride)
        starts, usual = marks[opened], float(np.median(np.diff(times[marks])))
        whole, half = (marks[np.minimum(opened + count, len(read))] for count in (future, (future + 1) // 2))
        # A window holds its number of readings, or half of them rather than reach across a gap. It also lasts as long
        # as they usually do, which keeps it stable where readings crowd.
        by_count = np.where(times[whole] - times[starts] > 2 * future * usual, half, whole)
        ends = np.maximum(by_count, np.searchsorted(times, times[starts] + (future - 0.5) * usual)).clip(max=read[-1])
        # The first window that reaches the last reading is the last: shorter ones would be unstable.
        count = int(np.argmax(ends == read[-1])) + 1 if read[-1] in ends else len(ends)
        self.starts, ends = starts[:count], ends[:count]
        self._middles = (times[self.starts] + times[marks[np.minimum(opened[:count] + stride, len(read))]]) / 2
        drives = np.ascontiguousarray(system.before + system.after)
        self._model = (
            system.kinds,
            np.ascontiguousarray(system.transitions),
            drives,
            np.ascontiguousarray(system.outputs),
        )
        self._plan = (np.append(self.starts, last), ends, weights, restraint, damping)

    def __call__(self, rises: Array) -> tuple[Array, Array]:
        """For rises (times, sensors, sets): inputs (times, inputs, sets), and the rises that they give."""
        held, fitted = _sweep(*self._model, *self._plan, np.ascontiguousarray(rises))
        position = np.interp(self.times, self._middles, np.arange(len(held)))
        before = position.astype(int)
        share = (position - before)[:, None, None]
        return (1 - share) * held[before] + share * held[np.minimum(before + 1, len(held) - 1)], fitted


@_compiled  # type: ignore[untyped-decorator]
def _stepped(transition: Array, state: Array, following: Array, transposed: bool) -> None:
    """Rows are sets; a transition (states, 1) is a diagonal one."""
    size = state.shape[1]
    if transition.shape[1] > 1:
        if transposed:
            np.dot(state, transition, following)
        else:
            np.dot(state, transition.T, following)
        return
    for row in range(len(state)):
        for column in range(size):
            following[row, column] = transition[column, 0] * state[row, column]


@_compiled  # type: ignore[untyped-decorator]
def _window(kinds: Indices, transitions: Array, drives: Array, outputs: Array, weights: Array) -> tuple[Array, ...]:
    """The normal matrix of a constant input over these steps, and its right side by the readings and by the state."""
    size, count = drives.shape[1:]
    state, spare = np.zeros((count, size)), np.zeros((count, size))
    normal, gains = np.zeros((count, count)), np.zeros((len(kinds), len(outputs), count))
    seen = np.zeros(count)
    for step, kind in enumerate(kinds):
        _stepped(transitions[kind], state, spare, False)
        state, spare = spare, state
        for source in range(count):
            for node in range(size):
                state[source, node] += drives[kind, node, source]
        for sensor in range(len(outputs)):
            for source in range(count):
                seen[source] = 0.0
                for node in range(size):
                    seen[source] += outputs[sensor, node] * state[source, node]
                gains[step, sensor, source] = weights[step, sensor] * seen[source]
            for source in range(count):
                for other in range(count):
                    normal[source, other] += gains[step, sensor, source] * seen[other]
    state = np.zeros((count, size))
    for step in range(len(kinds) - 1, -1, -1):
        for sensor in range(len(outputs)):
            for source in range(count):
                for node in range(size):
                    state[source, node] += gains[step, sensor, source] * outputs[sensor, node]
        _stepped(transitions[kinds[step]], state, spare, True)
        state, spare = spare, state
    return normal, gains.reshape(-1, count), state


@_compiled  # type: ignore[untyped-decorator]
def _solve(matrix: Array, right: Array) -> None:
    """Gauss-Jordan elimination in place. The matrix is positive definite, and too small for LAPACK to pay."""
    for pivot in range(len(matrix)):
        scale = 1 / matrix[pivot, pivot]
        for part in (matrix, right):
            for column in range(part.shape[1]):
                part[pivot, column] *= scale
        for row in range(len(matrix)):
            factor = 0.0 if row == pivot else matrix[row, pivot]
            for part in (matrix, right):
                for column in range(part.shape[1]):
                    part[row, column] -= factor * part[pivot, column]


@_compiled  # type: ignore[untyped-decorator]
def _sweep(
    kinds: Indices,
    transitions: Array,
    drives: Array,
    outputs: Array,
    starts: Indices,
    ends: Indices,
    weights: Array,
    restraint: Array,
    damping: Array,
    rises: Array,
) -> tuple[Array, Array]:
    (size, count), sets = drives.shape[1:], rises.shape[2]
    state, spare, inputs = np.zeros((sets, size)), np.zeros((sets, size)), np.zeros((count, sets))
    held, fitted = np.zeros((len(ends), count, sets)), np.zeros(rises.shape)
    for block, end in enumerate(ends):
        start = starts[block]
        normal, gains, feedback = _window(kinds[start:end], transitions, drives, outputs, weights[start + 1 : end + 1])
        read, foreseen = gains.T @ rises[start + 1 : end + 1].reshape(-1, sets), feedback @ state.T
        for source in range(count):
            holding = restraint[source] + damping[start, source] * normal[source, source]
            normal[source, source] += holding
            for row in range(sets):
                read[source, row] += holding * inputs[source, row] - foreseen[source, row]
        _solve(normal, read)
        for source in range(count):
            for row in range(sets):
                # An unstable sweep must stay finite, so that it can be seen to be bad.
                inputs[source, row] = held[block, source, row] = min(max(read[source, row], -1e60), 1e60)
        for step in range(start, starts[block + 1]):
            _stepped(transitions[kinds[step]], state, spare, False)
            state, spare = spare, state
            for row in range(sets):
                for source in range(count):
                    for node in range(size):
                        state[row, node] += drives[kinds[step], node, source] * inputs[source, row]
            np.dot(outputs, state.T, fitted[step + 1])
    return held, fitted
