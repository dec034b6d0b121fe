"""The one Kalman filter and smoother, compiled.

The state is z = [x, n, u, s]: the conduction model's modes x, the noise's states n, the inputs u, and under a prior of
the second order their slopes s. In a step of length Δ

    x ← transition x + level u + late Δu,      u ← u + Δu,      n ← decay n + a random amount

where Δu is a random kick for the first order, and Δ (s + kick) for the second, plus a random jump where one is allowed.
Call that z ← F z. Readings are taken one channel at a time, as  channel · z + white noise.

The smoother is Durbin and Koopman's, which inverts no covariance: that of a conduction model is singular for all
practical purposes. Going back, it carries r and N, from which the posterior is  mean + P r  and  P − P N P.

Several `columns` of means share one covariance. The first belongs to the readings. Any others have no readings, and
carry the effect of one free starting value each.
"""

from typing import NamedTuple

import numba
import numpy as np

from femihcp.problem.arrays import Array, Indices

_compiled = numba.njit(cache=True, fastmath={"contract", "reassoc", "nsz", "arcp"}, nogil=True, error_model="numpy")
#: Means that die away are set to zero every so many steps, as subnormal numbers are a hundred times slower than zeros.
_FLUSH_EVERY, _TINY = 16, 1e-100


class Dynamics(NamedTuple):
    """`states` counts x and n, and `size` all of z. The matrices leave n as it is.

    kinds (steps,)                          which matrices a step takes; −1 before the start, when only n moves
    transitions (kinds, states, states)     or (kinds, states, 1), where they are diagonal
    levels, lates (kinds, inputs, states)
    steps (steps,)                          Δ
    channels (channels, size)
    noise_decays, noise_variances (steps, noise states)
    """

    kinds: Indices
    transitions: Array
    levels: Array
    lates: Array
    steps: Array
    channels: Array
    noise_decays: Array
    noise_variances: Array


class Track(NamedTuple):
    """What the filter leaves for the smoother. Where a channel has no reading, its entries are zero.

    gains (times, channels, size)
    innovations (times, channels, columns)
    precisions (times, channels)            1/variance of each innovation
    predictions (times, inputs, columns)    the means of u before that time's readings
    covariances (times, inputs, size)       those of u with z, likewise
    """

    gains: Array
    innovations: Array
    precisions: Array
    predictions: Array
    covariances: Array


@_compiled  # type: ignore[untyped-decorator]
def _apply_transition(rows: Array, transition: Array, level: Array, late: Array, step: float) -> None:
    """Each row z ← F z."""
    count, states = level.shape
    sloped = rows.shape[1] > states + count
    if transition.shape[1] > 1:
        rows[:, :states] = np.ascontiguousarray(rows[:, :states]) @ transition.T
    decays = transition.ravel()
    for row in range(len(rows)):
        if transition.shape[1] == 1:
            for index in range(states):
                rows[row, index] *= decays[index]
        for which in range(count):
            value = rows[row, states + which]
            change = step * rows[row, states + count + which] if sloped else 0.0
            for index in range(states):
                rows[row, index] += level[which, index] * value + late[which, index] * change
            rows[row, states + which] = value + change


@_compiled  # type: ignore[untyped-decorator]
def _apply_transpose(rows: Array, transition: Array, level: Array, late: Array, step: float) -> None:
    """Each row r ← Fᵀ r."""
    count, states = level.shape
    for row in range(len(rows)):
        for which in range(count):
            by_level = rows[row, states + which]
            by_late = by_level
            for index in range(states):
                by_level += level[which, index] * rows[row, index]
                by_late += late[which, index] * rows[row, index]
            rows[row, states + which] = by_level
            if rows.shape[1] > states + count:
                rows[row, states + count + which] += step * by_late
    if transition.shape[1] > 1:
        rows[:, :states] = np.ascontiguousarray(rows[:, :states]) @ transition
    else:
        decays = transition.ravel()
        for row in range(len(rows)):
            for index in range(states):
                rows[row, index] *= decays[index]


@_compiled  # type: ignore[untyped-decorator]
def _transpose(matrix: Array) -> None:
    for row in range(len(matrix)):
        for column in range(row):
            matrix[row, column], matrix[column, row] = matrix[column, row], matrix[row, column]


@_compiled  # type: ignore[untyped-decorator]
def _split_transition(decays: Array, level: Array, late: Array, step: float, work: Array) -> None:
    """For one input with a slope and diagonal modes, F = diag(d) + a e_uᵀ + b e_sᵀ. Fills work[:3] with d, a and b."""
    states = len(level)
    for index in range(states):
        work[0, index] = decays[index, 0]
        work[1, index] = level[index]
        work[2, index] = step * late[index]
    work[1, states] = 1.0
    work[2, states] = step
    work[2, states + 1] = 1.0


@_compiled  # type: ignore[untyped-decorator]
def _predict_split(covariance: Array, kick: float, work: Array) -> None:
    """P ← F (P + kick e_s e_sᵀ) Fᵀ in a single pass: it is D P D plus a few outer products."""
    size = len(covariance)
    at = size - 2
    d, a, b, by_value, by_slope = work[0], work[1], work[2], work[3], work[4]
    values = covariance[at, at]
    mixed = covariance[at, at + 1]
    slopes = covariance[at + 1, at + 1] + kick
    for index in range(size):
        by_value[index] = d[index] * covariance[at, index] + (values * a[index] + mixed * b[index]) / 2
        by_slope[index] = d[index] * covariance[at + 1, index] + (mixed * a[index] + slopes * b[index]) / 2
    for row in range(size):
        d_row, a_row, b_row, value_row, slope_row = d[row], a[row], b[row], by_value[row], by_slope[row]
        line = covariance[row]
        for index in range(size):
            outer = a_row * by_value[index] + value_row * a[index] + b_row * by_slope[index] + slope_row * b[index]
            line[index] = d_row * d[index] * line[index] + outer


@_compiled  # type: ignore[untyped-decorator]
def _backward_information_split(information: Array, work: Array) -> None:
    """N ← Fᵀ N F in a single pass."""
    size = len(information)
    at = size - 2
    d, a, b, by_value, by_slope = work[0], work[1], work[2], work[3], work[4]
    values = mixed = slopes = 0.0
    for row in range(size):
        with_a = with_b = 0.0
        d_row = d[row]
        line = information[row]
        for index in range(size):
            with_a += line[index] * a[index]
            with_b += line[index] * b[index]
            line[index] *= d_row * d[index]
        by_value[row] = d_row * with_a
        by_slope[row] = d_row * with_b
        values += a[row] * with_a
        mixed += a[row] * with_b
        slopes += b[row] * with_b
    by_value[at] = values
    by_value[at + 1] = by_slope[at] = mixed
    by_slope[at + 1] = slopes
    for index in range(size):
        information[at, index] = information[index, at] = by_value[index]
        information[at + 1, index] = information[index, at + 1] = by_slope[index]


@_compiled  # type: ignore[untyped-decorator]
def _predict(covariance: Array, transition: Array, level: Array, late: Array, step: float, kicks: Array) -> None:
    """P ← F P Fᵀ + the kicks' covariance, for any model."""
    count, states = level.shape
    size = len(covariance)
    _apply_transition(covariance, transition, level, late, step)
    _transpose(covariance)
    _apply_transition(covariance, transition, level, late, step)
    reach = step if size > states + count else 1.0
    for which in range(count):
        effect = np.zeros(size)
        for index in range(states):
            effect[index] = reach * late[which, index]
        effect[states + which] = reach
        effect[size - count + which] = 1.0
        _add_outer(covariance, kicks[which], effect, effect)


@_compiled  # type: ignore[untyped-decorator]
def _jump_effect(late: Array, which: int, into: Array) -> None:
    """The change of z by a unit jump of one input within a step."""
    states = late.shape[1]
    into[:] = 0.0
    into[:states] = late[which]
    into[states + which] = 1.0


@_compiled  # type: ignore[untyped-decorator]
def _decay_noise(rows: Array, square: Array, index: int, decay: float) -> None:
    """Scale one state in each of the rows, and its row and column of a square matrix."""
    for row in range(len(rows)):
        rows[row, index] *= decay
    for other in range(len(square)):
        square[index, other] *= decay
        square[other, index] *= decay


@_compiled  # type: ignore[untyped-decorator]
def _add_outer(matrix: Array, factor: float, left: Array, right: Array) -> None:
    for row in range(len(left)):
        scale = factor * left[row]
        for column in range(len(right)):
            matrix[row, column] += scale * right[column]


@_compiled  # type: ignore[untyped-decorator]
def _multiply(matrix: Array, vector: Array, into: Array) -> None:
    for row in range(len(matrix)):
        total = 0.0
        for column in range(len(vector)):
            total += matrix[row, column] * vector[column]
        into[row] = total


@_compiled  # type: ignore[untyped-decorator]
def _flush(matrix: Array) -> None:
    for row in range(len(matrix)):
        for column in range(matrix.shape[1]):
            if abs(matrix[row, column]) < _TINY:
                matrix[row, column] = 0.0


@_compiled  # type: ignore[untyped-decorator]
def _is_split(model: Dynamics) -> bool:
    count, states = model.levels.shape[1:]
    return count == 1 and model.channels.shape[1] == states + 2 and model.transitions.shape[2] == 1


@_compiled  # type: ignore[untyped-decorator]
def forward_filter(
    model: Dynamics, means: Array, covariance: Array, kicks: Array, readings: Array, variances: Array, track: Track
) -> tuple[Array, float]:
    """Take `means` (columns, size) and `covariance` from the first time to the last, in place.

    `kicks` (steps, inputs) are variances; any further columns are those of the inputs' jumps. `readings` and their
    white `variances` are (times, channels), NaN where missing. The `track` is filled, unless it has no times. Returns
    Σ v vᵀ/F (columns, columns) and Σ log F, for the innovations v of variance F.
    """
    kinds, transitions, levels, lates, steps, channels, noise_decays, noise_variances = model
    gains, innovations, precisions, predictions, covariances = track
    count, states = levels.shape[1:]
    columns, size = means.shape
    products, logarithms = np.zeros((columns, columns)), 0.0
    shared, innovation, work = np.zeros(size), np.zeros(columns), np.zeros((5, size))
    split, first_noise = _is_split(model), states - noise_decays.shape[1]
    for time in range(len(readings)):
        if time:
            kind, step = kinds[time - 1], steps[time - 1]
            for index in range(first_noise, states):
                _decay_noise(means, covariance, index, noise_decays[time - 1, index - first_noise])
                covariance[index, index] += noise_variances[time - 1, index - first_noise]
            if kind >= 0:
                _apply_transition(means, transitions[kind], levels[kind], lates[kind], step)
                if split:
                    _split_transition(transitions[kind], levels[kind, 0], lates[kind, 0], step, work)
                    _predict_split(covariance, kicks[time - 1, 0], work)
                else:
                    _predict(covariance, transitions[kind], levels[kind], lates[kind], step, kicks[time - 1])
                for which in range(kicks.shape[1] - count):
                    if kicks[time - 1, count + which] > 0:
                        _jump_effect(lates[kind], which, shared)
                        _add_outer(covariance, kicks[time - 1, count + which], shared, shared)
        for which in range(count if len(gains) else 0):
            for column in range(columns):
                predictions[time, which, column] = means[column, states + which]
            for index in range(size):
                covariances[time, which, index] = covariance[states + which, index]
        for channel in range(len(channels)):
            if np.isnan(readings[time, channel]):
                continue
            _multiply(covariance, channels[channel], shared)
            _multiply(means, channels[channel], innovation)
            spread = variances[time, channel]
            for index in range(size):
                spread += shared[index] * channels[channel, index]
            for column in range(columns):
                innovation[column] = (0.0 if column else readings[time, channel]) - innovation[column]
            _add_outer(means, 1 / spread, innovation, shared)
            _add_outer(covariance, -1 / spread, shared, shared)
            _add_outer(products, 1 / spread, innovation, innovation)
            logarithms += np.log(spread)
            if len(gains):
                precisions[time, channel] = 1 / spread
                for index in range(size):
                    gains[time, channel, index] = shared[index] / spread
                for column in range(columns):
                    innovations[time, channel, column] = innovation[column]
        if time % _FLUSH_EVERY == 0:
            _flush(means)
    return products, logarithms


@_compiled  # type: ignore[untyped-decorator]
def _backward_information_update(information: Array, gain: Array, reader: Array, precision: float, work: Array) -> None:
    """N ← h hᵀ/F + (1 − h kᵀ) N (1 − k hᵀ), for the channel h and its gain k."""
    _multiply(information, gain, work)
    for index in range(len(gain)):
        precision += work[index] * gain[index]
    for index in range(len(gain)):
        work[index] -= precision / 2 * reader[index]
    _add_outer(information, -1.0, work, reader)
    _add_outer(information, -1.0, reader, work)


@_compiled  # type: ignore[untyped-decorator]
def _score_jumps(adjoints: Array, information: Array, late: Array, into: Array, work: Array) -> None:
    """Fills `into` (inputs, columns + 1) with e · r for each column, then e · N e, for the effect e of each jump."""
    for which in range(len(into)):
        _jump_effect(late, which, work[3])
        _multiply(adjoints, work[3], into[which])
        _multiply(information, work[3], work[4])
        into[which, -1] = work[3] @ work[4]


@_compiled  # type: ignore[untyped-decorator]
def backward_smoother(model: Dynamics, track: Track, with_variances: bool, scores: Array) -> tuple[Array, Array]:
    """The inputs' means (times, inputs, columns) and variances (times, inputs), given all readings.

    `scores` (steps, inputs, columns + 1) is filled as by `_score_jumps`, unless it has no steps.
    """
    kinds, transitions, levels, lates, steps, channels, noise_decays, _ = model
    gains, innovations, precisions, predictions, covariances = track
    count, states = levels.shape[1:]
    size, columns = channels.shape[1], predictions.shape[2]
    means, variances = predictions.copy(), np.zeros((len(gains), count))
    adjoints, information = np.zeros((columns, size)), np.zeros((size, size))
    narrow, wide, work = np.zeros(columns), np.zeros(size), np.zeros((5, size))
    split, first_noise = _is_split(model), states - noise_decays.shape[1]
    for time in range(len(gains) - 1, -1, -1):
        for channel in range(len(channels) - 1, -1, -1):
            precision, gain = precisions[time, channel], gains[time, channel]
            if precision == 0:
                continue
            _multiply(adjoints, gain, narrow)
            for column in range(columns):
                narrow[column] = precision * innovations[time, channel, column] - narrow[column]
            _add_outer(adjoints, 1.0, narrow, channels[channel])
            if with_variances:
                _backward_information_update(information, gain, channels[channel], precision, wide)
        for which in range(count):
            row = covariances[time, which]
            _multiply(adjoints, row, narrow)
            for column in range(columns):
                means[time, which, column] += narrow[column]
            if with_variances:
                _multiply(information, row, wide)
                variances[time, which] = row[states + which]
                for index in range(size):
                    variances[time, which] -= row[index] * wide[index]
        if time % _FLUSH_EVERY == 0:
            _flush(adjoints)
        if not time:
            break
        kind, step = kinds[time - 1], steps[time - 1]
        if len(scores) and kind >= 0:
            _score_jumps(adjoints, information, lates[kind], scores[time - 1], work)
        for index in range(first_noise, states):
            _decay_noise(adjoints, information, index, noise_decays[time - 1, index - first_noise])
        if kind >= 0:
            _apply_transpose(adjoints, transitions[kind], levels[kind], lates[kind], step)
            if with_variances and split:
                _split_transition(transitions[kind], levels[kind, 0], lates[kind, 0], step, work)
                _backward_information_split(information, work)
            elif with_variances:
                _apply_transpose(information, transitions[kind], levels[kind], lates[kind], step)
                _transpose(information)
                _apply_transpose(information, transitions[kind], levels[kind], lates[kind], step)
    return means, variances
