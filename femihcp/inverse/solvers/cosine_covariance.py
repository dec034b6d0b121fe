"""Products with the posterior covariance in time, for many records that share a Kalman filter.

A force λ on the flux at one time is a reading of it with the variance V and the value V λ, as V grows without limit. It
changes no gain, and moves the means by C λ. So one pass of the smoother over forces alone gives that product.
"""

import numba
import numpy as np

from femihcp.inverse.solvers.cosine import PlateSolver, smoothing_of
from femihcp.inverse.solvers.cosine_recursions import Gains, Steps
from femihcp.inverse.solvers.kalman_recursions import backward_smoother
from femihcp.inverse.unknowns.movie import ModePrior
from femihcp.problem.arrays import Array

#: So many lanes of every state stay in the processor's first cache.
_LANES = 128


class PlateCovariance:
    """Called with forces (times since the start, k), it gives C forces."""

    def __init__(self, solver: PlateSolver, prior: ModePrior) -> None:
        kalman, smoothing = solver.kalman(prior.order), smoothing_of(prior)
        filtered = kalman.filtered(smoothing, keep=True)
        self._solver = solver
        self._gains = solver.gains(prior.order, smoothing)[0]
        self._rows = np.ascontiguousarray(filtered.track.covariances[:, 0])
        # The first value and slope are fitted apart from the filter, and add a part of their own.
        effects = backward_smoother(kalman.model, filtered.track, False, np.zeros((0, 0, 0)))[0]
        self._effects = effects[solver.baseline :, 0, 1:]
        self._start = np.linalg.inv(filtered.products[1:, 1:] + np.diag(prior.start_precisions(solver.span)))

    def __call__(self, forces: Array) -> Array:
        found = self._effects @ (self._start @ (self._effects.T @ forces))
        baseline = self._solver.baseline
        for first in range(0, forces.shape[1], _LANES):
            lanes = forces[:, first : first + _LANES]
            table, moved, innovations = np.zeros((3, baseline + len(lanes), lanes.shape[1]))
            table[baseline:] = lanes
            _forward(self._solver.steps, self._gains, self._rows, table, moved, innovations)
            _backward(self._solver.steps, self._gains, self._rows, table, moved, innovations)
            found[:, first : first + _LANES] += moved[baseline:]
        return np.asarray(found)


@numba.njit(cache=True, fastmath=True, nogil=True)  # type: ignore[untyped-decorator]
def _forward(steps: Steps, kalman: Gains, rows: Array, forces: Array, moved: Array, innovations: Array) -> None:
    """Fills the flux's predicted means `moved`, and the `innovations` of readings that are all zero.

    Those and the `forces` are (times, lanes). `rows` (times, size) are the flux's covariances with the state before
    each time's reading. The state is the modes, the flux and its slope; the slope stays zero for the first order.
    """
    decays, levels, lates, lengths = steps
    modes, size, lanes = len(kalman.reader), rows.shape[1], forces.shape[1]
    states = np.zeros((modes + 2, lanes))
    value, slope = states[modes], states[modes + 1]
    for time in range(len(forces)):
        force, innovation = forces[time], innovations[time]
        if time:
            length = lengths[time - 1]
            for mode in range(modes):
                decay, level, late = decays[time - 1, mode], levels[time - 1, mode], length * lates[time - 1, mode]
                state = states[mode]
                for lane in range(lanes):
                    state[lane] = decay * state[lane] + level * value[lane] + late * slope[lane]
            for lane in range(lanes):
                value[lane] += length * slope[lane]
        for lane in range(lanes):
            moved[time, lane] = value[lane]
        for mode in range(modes):
            weight, row, state = kalman.reader[mode], rows[time, mode], states[mode]
            for lane in range(lanes):
                innovation[lane] -= weight * (state[lane] + row * force[lane])
        for index in range(size):
            gain, row, state = kalman.gains[time, index], rows[time, index], states[index]
            for lane in range(lanes):
                state[lane] += row * force[lane] + gain * innovation[lane]


@numba.njit(cache=True, fastmath=True, nogil=True)  # type: ignore[untyped-decorator]
def _backward(steps: Steps, kalman: Gains, rows: Array, forces: Array, moved: Array, innovations: Array) -> None:
    """Adds P r to `moved`, for the smoother's r, which is carried in `adjoints`. It overwrites the `innovations`."""
    decays, levels, lates, lengths = steps
    modes, size, lanes = len(kalman.reader), rows.shape[1], forces.shape[1]
    adjoints = np.zeros((modes + 2, lanes))
    by_value, by_slope = adjoints[modes], adjoints[modes + 1]
    for time in range(len(forces) - 1, -1, -1):
        surprise, found = innovations[time], moved[time]
        for lane in range(lanes):
            surprise[lane] *= kalman.precisions[time]
        for index in range(size):
            gain, adjoint = kalman.gains[time, index], adjoints[index]
            for lane in range(lanes):
                surprise[lane] -= gain * adjoint[lane]
        for lane in range(lanes):
            by_value[lane] += forces[time, lane]
        for index in range(size):
            weight, row, adjoint = kalman.reader[index] if index < modes else 0.0, rows[time, index], adjoints[index]
            for lane in range(lanes):
                adjoint[lane] += weight * surprise[lane]
                found[lane] += row * adjoint[lane]
        if time:
            length = lengths[time - 1]
            for lane in range(lanes):
                by_slope[lane] += length * by_value[lane]
            for mode in range(modes):
                decay, level, late = decays[time - 1, mode], levels[time - 1, mode], length * lates[time - 1, mode]
                adjoint = adjoints[mode]
                for lane in range(lanes):
                    by_value[lane] += level * adjoint[lane]
                    by_slope[lane] += late * adjoint[lane]
                    adjoint[lane] *= decay
