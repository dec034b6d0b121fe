"""Beck's sweep through a record by function specification.

At each step the inputs u are taken as constant over a window of future readings. With φ the response to unit inputs
from that step on, T⁰ the response to the steps before, and the readings y of weights w,

    u = (Σ w φ φᵀ)⁻¹ Σ w φ (y − T⁰)

They are kept for that step alone, and the window moves on. A state x carries the steps before, so Σ w φ T⁰ is a matrix
times x, and the cost is linear in the record's length.
"""

import math

import numba
import numpy as np

from femihcp.conduction.model import StateSpace
from femihcp.problem.arrays import Array, Indices

#: A window moves on by one reading, or by this share of its length if that is more: the cost then stays linear.
_STRIDE = 1 / 16
#: An unstable sweep is held at this size, so that it stays finite and can be seen to be bad.
_HUGE = 1e60

_compiled = numba.njit(cache=True, fastmath={"contract", "reassoc", "nsz", "arcp"})


def beck_sweep(
    system: StateSpace, times: Array, rises: Array, weights: Array, restraint: Array, damping: Array, future: int
) -> Array:
    """The inputs (times, inputs) from `rises` and their `weights` (times, sensors), both zero where nothing is read.

    `restraint` (inputs,) weighs each input's change from one step to the next; it matters only where the readings say
    nothing. `damping` (times, inputs) adds to it, as a multiple of the readings' own weight.
    """
    starts, ends, middles = _windows(times, np.flatnonzero(weights[1:].any(axis=1)) + 1, future)
    matrices = (np.ascontiguousarray(part) for part in (system.transitions, system.before + system.after))
    model = system.kinds, *matrices, np.ascontiguousarray(system.outputs)
    held = _sweep(*model, starts, ends, weights, restraint, damping, rises)
    return np.column_stack([np.interp(times, middles, column) for column in held.T])


def _windows(times: Array, read: Indices, future: int) -> tuple[Indices, Indices, Array]:
    """The rows at which the windows start and end, and the times at the middles of their first steps.

    Steps end on the rows that are `read`, so that a gap is one step.
    """
    stride = math.ceil(_STRIDE * future)
    marks = np.append(0, read)
    opened = np.arange(0, len(read), stride)
    starts = marks[opened]
    usual = float(np.median(np.diff(times[marks])))
    whole, half, following = (marks[np.minimum(opened + n, len(read))] for n in (future, (future + 1) // 2, stride))
    # A window holds its number of readings, or half of them rather than reach across a gap. It also lasts as long as
    # they usually do, which keeps it stable where readings crowd.
    by_count = np.where(times[whole] - times[starts] > 2 * future * usual, half, whole)
    ends = np.maximum(by_count, np.searchsorted(times, times[starts] + (future - 0.5) * usual)).clip(max=read[-1])
    # The first window that reaches the last reading is the last: shorter ones would be unstable.
    count = int(np.argmax(ends == read[-1])) + 1 if read[-1] in ends else len(ends)
    return starts[:count], ends[:count], (times[starts] + times[following])[:count] / 2


@_compiled  # type: ignore[untyped-decorator]
def _stepped(transition: Array, state: Array, following: Array, transposed: bool) -> None:
    """Each row of `state` one step on, with no input. A transition (states, 1) is a diagonal one."""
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
    """Over these steps: Σ w φ φᵀ (inputs, inputs), w φ (readings, inputs), and Σ w φ ∂T⁰/∂x (inputs, states)."""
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
        right[pivot] *= scale
        for column in range(len(matrix)):
            matrix[pivot, column] *= scale
        for row in range(len(matrix)):
            factor = 0.0 if row == pivot else matrix[row, pivot]
            right[row] -= factor * right[pivot]
            for column in range(len(matrix)):
                matrix[row, column] -= factor * matrix[pivot, column]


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
) -> Array:
    """The inputs (windows, inputs). A step is  x ← transition x + drive u,  with `drives` (kinds, states, inputs).

    The `kinds`, `transitions` and `outputs` are those of a `StateSpace`; the rest are as in `beck_sweep`.
    """
    size, count = drives.shape[1:]
    state, spare = np.zeros((1, size)), np.zeros((1, size))
    inputs = np.zeros(count)
    held = np.zeros((len(ends), count))
    for block in range(len(ends)):
        start, end = starts[block], ends[block]
        normal, gains, feedback = _window(kinds[start:end], transitions, drives, outputs, weights[start + 1 : end + 1])
        right = rises[start + 1 : end + 1].ravel() @ gains - feedback @ state[0]
        for source in range(count):
            holding = restraint[source] + damping[start, source] * normal[source, source]
            normal[source, source] += holding
            right[source] += holding * inputs[source]
        _solve(normal, right)
        for source in range(count):
            inputs[source] = min(max(right[source], -_HUGE), _HUGE)
            held[block, source] = inputs[source]
        for step in range(start, starts[min(block + 1, len(starts) - 1)]):
            _stepped(transitions[kinds[step]], state, spare, False)
            state, spare = spare, state
            for source in range(count):
                for node in range(size):
                    state[0, node] += drives[kinds[step], node, source] * inputs[source]
    return held
