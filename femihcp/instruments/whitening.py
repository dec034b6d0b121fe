"""The Cholesky factor L of a noise model's covariance, applied by a Kalman filter without being formed.

With the noise's states s, of covariance P, each reading is Σ s + white. One step of the filter is

    s ← decays s,      P ← decays P decays + variances,      F = Σ P + white,      gain = P 1/F

and the innovation  reading − Σ s,  over √F, is that reading's row of L⁻¹.

`decays` and `variances` are (times, states), `white` is the variance (times,), and the columns are (times, k).
"""

import numba
import numpy as np

from femihcp.problem.arrays import Array


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def _gains(decays: Array, variances: Array, white: Array) -> tuple[Array, Array]:
    """The gains (times, states), and √F (times,)."""
    count, states = decays.shape
    covariance = np.zeros((states, states))
    gains = np.zeros((count, states))
    deviations = np.zeros(count)
    for time in range(count):
        spread = white[time]
        for row in range(states):
            for column in range(states):
                covariance[row, column] *= decays[time, row] * decays[time, column]
            covariance[row, row] += variances[time, row]
            for column in range(states):
                gains[time, row] += covariance[row, column]
            spread += gains[time, row]
        if spread > 0:
            for row in range(states):
                gains[time, row] /= spread
            for row in range(states):
                for column in range(states):
                    covariance[row, column] -= gains[time, row] * gains[time, column] * spread
            deviations[time] = np.sqrt(spread)
    return gains, deviations


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def _run(decays: Array, gains: Array, deviations: Array, columns: Array, inverse: bool) -> Array:
    found = np.empty_like(columns)
    states = np.zeros((columns.shape[1], decays.shape[1]))
    for time in range(len(columns)):
        for column in range(columns.shape[1]):
            expected = 0.0
            for state in range(decays.shape[1]):
                states[column, state] *= decays[time, state]
                expected += states[column, state]
            if inverse:
                innovation = columns[time, column] - expected
                found[time, column] = innovation / deviations[time]
            else:
                innovation = columns[time, column] * deviations[time]
                found[time, column] = expected + innovation
            for state in range(decays.shape[1]):
                states[column, state] += gains[time, state] * innovation
    return found


def standardised_innovations(decays: Array, variances: Array, white: Array, columns: Array) -> Array:
    """L⁻¹ columns."""
    return _run(decays, *_gains(decays, variances, white), columns, True)


def coloured(decays: Array, variances: Array, white: Array, normals: Array) -> Array:
    """L normals."""
    return _run(decays, *_gains(decays, variances, white), normals, False)
