"""Running a small state-space model through a record."""

import numba
import numpy as np

from femihcp.conduction.model import StateSpace
from femihcp.conduction.resolvent import Modes, ramp_factors
from femihcp.problem.arrays import Array, Indices


def modal_state_space(modes: Modes, loads: Array, outputs: Array, times: Array) -> StateSpace:
    """The exact steps of some modes, whose loads are the columns of `loads` times inputs linear between `times`."""
    steps = np.diff(times)
    # Steps that differ only by rounding share their matrices.
    _, first, kinds = np.unique(np.round(np.log(steps), 7), return_index=True, return_inverse=True)
    exponents = steps[first, None] * modes.rates
    whole, late = (
        factor[..., None] * steps[first, None, None] * modes.gains(loads) for factor in ramp_factors(exponents)
    )
    return StateSpace(
        kinds,
        np.where(exponents < 30, np.exp(-exponents), 0.0)[..., None],
        whole - late,
        late,
        np.ascontiguousarray(outputs),
    )


def respond(system: StateSpace, inputs: Array) -> tuple[Array, Array]:
    """The outputs (times, outputs) for inputs (times, inputs), and the last state."""
    first = np.zeros(system.outputs.shape[1]) if system.start is None else system.start @ inputs[0]
    arrays = (system.transitions, system.before, system.after, system.outputs, inputs, first)
    return _march(system.kinds, *(np.ascontiguousarray(array) for array in arrays))


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def _march(
    kinds: Indices, transitions: Array, before: Array, after: Array, outputs: Array, inputs: Array, first: Array
) -> tuple[Array, Array]:
    size, diagonal = outputs.shape[1], transitions.shape[2] == 1
    state, following = first.copy(), np.zeros(size)
    found = np.zeros((len(inputs), len(outputs)))
    found[0] = (outputs * state).sum(axis=1)
    for step, kind in enumerate(kinds):
        for row in range(size):
            total = 0.0
            for column in range(transitions.shape[2]):
                total += transitions[kind, row, column] * state[row if diagonal else column]
            for column in range(inputs.shape[1]):
                total += before[kind, row, column] * inputs[step, column]
                total += after[kind, row, column] * inputs[step + 1, column]
            following[row] = total
        state, following = following, state
        for row in range(len(outputs)):
            for column in range(size):
                found[step + 1, row] += outputs[row, column] * state[column]
    return found, state
