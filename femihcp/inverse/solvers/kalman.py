"""Regularised least squares for histories, at a cost linear in the record's length.

A penalty on the first or second derivative is a prior in which that derivative is white noise. A Kalman filter then
gives the marginal likelihood of the weight, and a backward pass (in the form of Durbin and Koopman, which inverts no
covariance) gives the minimiser and its variance. The history's first value and slope are left free by carrying their
effects as extra columns, which is exact where a large initial variance would cancel.
"""

from dataclasses import dataclass

import numba
import numpy as np

from femihcp.conduction.model import StateSpace
from femihcp.problem.arrays import Array, Indices

_compiled = numba.njit(cache=True, fastmath={"contract", "reassoc", "nsz", "arcp"}, nogil=True, error_model="numpy")


@dataclass(frozen=True)
class Smoothed:
    """Inputs (times, inputs) and their standard deviations."""

    values: Array
    sd: Array


@dataclass(frozen=True)
class Gains:
    """The filter of one channel, which does not depend on the readings. `effects` are those of the free start."""

    gains: Array
    precisions: Array
    effects: Array
    logarithms: float


class Smoother:
    """`readings` and `variances` are (times, channels), NaN where missing.

    The channels are the system's outputs, and then, if there are more, its inputs themselves. `relief` divides
    the weight in each step.
    """

    def __init__(
        self,
        system: StateSpace,
        times: Array,
        order: int,
        readings: Array,
        variances: Array,
        relief: Array | float = 1.0,
    ) -> None:
        self._count, states = system.before.shape[2], system.outputs.shape[1]
        steps = np.diff(times)
        channels = np.zeros((len(system.outputs) + self._count, states + order * self._count))
        channels[: len(system.outputs), :states] = system.outputs
        channels[len(system.outputs) :, states : states + self._count] = np.eye(self._count)
        # A change of slope stands for the half steps on both sides of its node.
        self.spans = relief * (steps if order == 1 else (steps + np.concatenate([[0], steps[:-1]])) / 2)
        loads = (np.ascontiguousarray(part.transpose(0, 2, 1)) for part in (system.before + system.after, system.after))
        self._model = (
            system.kinds,
            system.transitions,
            *loads,
            steps,
            np.ascontiguousarray(channels[: readings.shape[1]]),
        )
        self._data = (self.spans, np.ascontiguousarray(readings), np.ascontiguousarray(variances))

    def deviance(self, weights: Array) -> float:
        """−2 log of the marginal likelihood, but for a constant."""
        products, logarithms = _filter(*self._model, *self._data, 1 / weights, False)[:2]
        start, covariance = _free_start(products)
        value = products[0, 0] - products[0, 1:] @ start + logarithms - np.linalg.slogdet(covariance)[1]
        return float(value) if np.isfinite(value) else np.inf

    def gains(self, weights: Array) -> Gains:
        _, logarithms, gains, innovations, precisions = _filter(*self._model, *self._data, 1 / weights, True)[:5]
        return Gains(gains[:, 0], precisions[:, 0], np.ascontiguousarray(innovations[:, 0, 1:]), logarithms)

    def smooth(self, weights: Array, with_sd: bool = True, start_precision: Array | None = None) -> Smoothed:
        products, _, *kept = _filter(*self._model, *self._data, 1 / weights, True)
        columns, variances = _backward(*self._model, *kept, with_sd)
        if start_precision is not None:
            products[1:, 1:] += np.diag(start_precision)
        start, covariance = _free_start(products)
        effects = columns[:, :, 1:]
        variances += np.einsum("tia,ab,tib->ti", effects, covariance, effects, optimize=True)
        return Smoothed(columns[:, :, 0] - effects @ start, np.sqrt(np.abs(variances)))


def _free_start(products: Array) -> tuple[Array, Array]:
    sizes = np.sqrt(np.maximum(np.diag(products)[1:], 1e-200))
    normal = products[1:, 1:] / np.outer(sizes, sizes)
    covariance = np.linalg.inv(normal + 1e-13 * np.eye(len(sizes))) / np.outer(sizes, sizes)
    return covariance @ products[1:, 0], covariance


@_compiled  # type: ignore[untyped-decorator]
def _forward_rows(rows: Array, transition: Array, level: Array, late: Array, step: float, scratch: Array) -> None:
    """Each row, a state [x, u, slope], moves on by one step."""
    count, states = level.shape
    sloped = rows.shape[1] > states + count
    if transition.shape[1] > 1:
        rows[:, :states] = np.ascontiguousarray(rows[:, :states]) @ transition.T
    else:
        scratch[:states] = transition[:, 0]
    for row in range(len(rows)):
        if transition.shape[1] == 1:
            for index in range(states):
                rows[row, index] *= scratch[index]
        for which in range(count):
            value = rows[row, states + which]
            change = step * rows[row, states + count + which] if sloped else 0.0
            for index in range(states):
                rows[row, index] += level[which, index] * value + late[which, index] * change
            rows[row, states + which] = value + change


@_compiled  # type: ignore[untyped-decorator]
def _backward_rows(rows: Array, transition: Array, level: Array, late: Array, step: float, scratch: Array) -> None:
    """The transpose of `_forward_rows`."""
    count, states = level.shape
    for row in range(len(rows)):
        for which in range(count):
            by_level, by_late = rows[row, states + which], rows[row, states + which]
            for index in range(states):
                by_level += level[which, index] * rows[row, index]
                by_late += late[which, index] * rows[row, index]
            rows[row, states + which] = by_level
            if rows.shape[1] > states + count:
                rows[row, states + count + which] += step * by_late
    if transition.shape[1] > 1:
        rows[:, :states] = np.ascontiguousarray(rows[:, :states]) @ transition
    else:
        scratch[:states] = transition[:, 0]
        for row in range(len(rows)):
            for index in range(states):
                rows[row, index] *= scratch[index]


@_compiled  # type: ignore[untyped-decorator]
def _transpose(matrix: Array) -> None:
    for row in range(len(matrix)):
        for column in range(row):
            matrix[row, column], matrix[column, row] = matrix[column, row], matrix[row, column]


@_compiled  # type: ignore[untyped-decorator]
def _advance_covariance(
    covariance: Array, decays: Array, level: Array, late: Array, step: float, kick: float, work: Array
) -> None:
    """P ← F P Fᵀ + noise for one input, a second-order prior and diagonal modes, in a single pass.

    With F = D + a e_uᵀ + b e_sᵀ that is D P D plus a few outer products.
    """
    states, size = len(level), len(covariance)
    d, a, b, u, s = work[0], work[1], work[2], work[3], work[4]
    for index in range(states):
        d[index], a[index], b[index] = decays[index, 0], level[index], step * late[index]
    d[states], a[states], b[states] = 0.0, 1.0, step
    d[states + 1], a[states + 1], b[states + 1] = 0.0, 0.0, 1.0
    uu, us, ss = covariance[states, states], covariance[states, states + 1], covariance[states + 1, states + 1] + kick
    for index in range(size):
        u[index] = d[index] * covariance[states, index] + (uu * a[index] + us * b[index]) / 2
        s[index] = d[index] * covariance[states + 1, index] + (us * a[index] + ss * b[index]) / 2
    for row in range(size):
        dr, ar, br, ur, sr, line = d[row], a[row], b[row], u[row], s[row], covariance[row]
        for index in range(size):
            line[index] = dr * d[index] * line[index] + ar * u[index] + ur * a[index] + br * s[index] + sr * b[index]


@_compiled  # type: ignore[untyped-decorator]
def _retreat_information(
    information: Array, decays: Array, level: Array, late: Array, step: float, work: Array
) -> None:
    """N ← Fᵀ N F in the same case."""
    states, size = len(level), len(information)
    d, a, b, u, s = work[0], work[1], work[2], work[3], work[4]
    for index in range(states):
        d[index], a[index], b[index] = decays[index, 0], level[index], step * late[index]
    d[states], a[states], b[states] = 0.0, 1.0, step
    d[states + 1], a[states + 1], b[states + 1] = 0.0, 0.0, 1.0
    uu = us = ss = 0.0
    for row in range(size):
        by_a, by_b, dr, line = 0.0, 0.0, d[row], information[row]
        for index in range(size):
            by_a += line[index] * a[index]
            by_b += line[index] * b[index]
            line[index] *= dr * d[index]
        u[row], s[row] = dr * by_a, dr * by_b
        uu, us, ss = uu + a[row] * by_a, us + a[row] * by_b, ss + b[row] * by_b
    u[states], u[states + 1], s[states], s[states + 1] = uu, us, us, ss
    for index in range(size):
        information[states, index] = information[index, states] = u[index]
        information[states + 1, index] = information[index, states + 1] = s[index]


@_compiled  # type: ignore[untyped-decorator]
def _add_outer(matrix: Array, factor: float, left: Array, right: Array) -> None:
    for row in range(len(left)):
        scale = factor * left[row]
        for column in range(len(right)):
            matrix[row, column] += scale * right[column]


@_compiled  # type: ignore[untyped-decorator]
def _flush(matrix: Array) -> None:
    """The free start's effects die away, and subnormal numbers are a hundred times slower than zeros."""
    for row in range(len(matrix)):
        for column in range(matrix.shape[1]):
            if abs(matrix[row, column]) < 1e-100:
                matrix[row, column] = 0.0


@_compiled  # type: ignore[untyped-decorator]
def _multiply(matrix: Array, vector: Array, into: Array) -> None:
    for row in range(len(matrix)):
        total = 0.0
        for column in range(len(vector)):
            total += matrix[row, column] * vector[column]
        into[row] = total


@_compiled  # type: ignore[untyped-decorator]
def _filter(
    kinds: Indices, transitions: Array, levels: Array, lates: Array, steps: Array, channels: Array,
    spans: Array, readings: Array, variances: Array, intensities: Array, keep: bool,
) -> tuple[Array, float, Array, Array, Array, Array, Array]:  # fmt: skip
    count, states = levels.shape[1:]
    size, kept = channels.shape[1], len(readings) if keep else 0
    width = 1 + size - states
    means, covariance = np.zeros((width, size)), np.zeros((size, size))
    means[1:, states:] = -np.eye(width - 1)
    products, logarithms = np.zeros((width, width)), 0.0
    gains, innovations = np.zeros((kept, len(channels), size)), np.zeros((kept, len(channels), width))
    precisions, priors, links = (
        np.zeros((kept, len(channels))),
        np.zeros((kept, count, width)),
        np.zeros((kept, count, size)),
    )
    link, innovation, kick, scratch = np.zeros(size), np.zeros(width), np.zeros(size), np.zeros(size)
    fused, work = count == 1 and size == states + 2 and transitions.shape[2] == 1, np.zeros((5, size))
    for time in range(len(readings)):
        if time:
            kind, step = kinds[time - 1], steps[time - 1]
            _forward_rows(means, transitions[kind], levels[kind], lates[kind], step, scratch)
            if fused:
                kicked = intensities[0] * spans[time - 1]
                _advance_covariance(covariance, transitions[kind], levels[kind, 0], lates[kind, 0], step, kicked, work)
            else:
                _forward_rows(covariance, transitions[kind], levels[kind], lates[kind], step, scratch)
                _transpose(covariance)
                _forward_rows(covariance, transitions[kind], levels[kind], lates[kind], step, scratch)
                for which in range(count):
                    reach = step if size > states + count else 1.0
                    kick[states:] = 0.0
                    for index in range(states):
                        kick[index] = reach * lates[kind, which, index]
                    kick[states + which] = reach
                    kick[size - count + which] = 1.0
                    _add_outer(covariance, intensities[which] * spans[time - 1], kick, kick)
        if keep:
            priors[time], links[time] = means[:, states : states + count].T, covariance[states : states + count]
        for channel in range(len(channels)):
            if np.isnan(readings[time, channel]):
                continue
            _multiply(covariance, channels[channel], link)
            _multiply(means, channels[channel], innovation)
            spread = variances[time, channel]
            for index in range(size):
                spread += link[index] * channels[channel, index]
            for column in range(width):
                innovation[column] = -innovation[column]
            innovation[0] += readings[time, channel]
            _add_outer(means, 1 / spread, innovation, link)
            _add_outer(covariance, -1 / spread, link, link)
            if time % 16 == 0:
                _flush(means)
            _add_outer(products, 1 / spread, innovation, innovation)
            logarithms += np.log(spread)
            if keep:
                for index in range(size):
                    gains[time, channel, index] = link[index] / spread
                innovations[time, channel], precisions[time, channel] = innovation, 1 / spread
    return products, logarithms, gains, innovations, precisions, priors, links


@_compiled  # type: ignore[untyped-decorator]
def _backward(
    kinds: Indices, transitions: Array, levels: Array, lates: Array, steps: Array, channels: Array,
    gains: Array, innovations: Array, precisions: Array, priors: Array, links: Array, with_sd: bool,
) -> tuple[Array, Array]:  # fmt: skip
    (count, states), size, width = levels.shape[1:], channels.shape[1], priors.shape[2]
    pulls, information = np.zeros((width, size)), np.zeros((size, size))
    variances, narrow, wide, scratch = np.zeros((len(priors), count)), np.zeros(width), np.zeros(size), np.zeros(size)
    fused, work = count == 1 and size == states + 2 and transitions.shape[2] == 1, np.zeros((5, size))
    for time in range(len(priors) - 1, -1, -1):
        for channel in range(len(channels) - 1, -1, -1):
            precision, gain, reader = precisions[time, channel], gains[time, channel], channels[channel]
            if precision == 0:
                continue
            _multiply(pulls, gain, narrow)
            for column in range(width):
                narrow[column] = precision * innovations[time, channel, column] - narrow[column]
            _add_outer(pulls, 1.0, narrow, reader)
            if with_sd:
                _multiply(information, gain, wide)
                for index in range(size):
                    precision += wide[index] * gain[index]
                for index in range(size):
                    wide[index] -= precision / 2 * reader[index]
                _add_outer(information, -1.0, wide, reader)
                _add_outer(information, -1.0, reader, wide)
        for which in range(count):
            link = links[time, which]
            _multiply(pulls, link, narrow)
            for column in range(width):
                priors[time, which, column] += narrow[column]
            if with_sd:
                _multiply(information, link, wide)
                variances[time, which] = link[states + which]
                for index in range(size):
                    variances[time, which] -= link[index] * wide[index]
        if time % 16 == 0:
            _flush(pulls)
        if time:
            kind, step = kinds[time - 1], steps[time - 1]
            _backward_rows(pulls, transitions[kind], levels[kind], lates[kind], step, scratch)
            if with_sd and fused:
                _retreat_information(information, transitions[kind], levels[kind, 0], lates[kind, 0], step, work)
            elif with_sd:
                _backward_rows(information, transitions[kind], levels[kind], lates[kind], step, scratch)
                _transpose(information)
                _backward_rows(information, transitions[kind], levels[kind], lates[kind], step, scratch)
    return priors, variances
