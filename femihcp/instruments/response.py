"""What an instrument does to the temperature that it reads: a sensor lags, and a lens blurs. Both are linear.

A sensor's reading z follows the body's temperature y by  τ dz/dt = y − z,  from z = y at the start.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from femihcp.conduction.model import StateSpace
from femihcp.conduction.resolvent import ramp_factors
from femihcp.instruments.layout import Layout
from femihcp.problem.arrays import Array
from femihcp.problem.spill import frame_batches

#: A lag's rate is kept this far, relatively, from every mode's, since their partial fractions would cancel.
_LEAST_DETUNING = 1e-3


def _lag_steps(steps: Array, rates: Array) -> tuple[Array, Array, Array]:
    """z[k+1] = decay z[k] + before y[k] + after y[k+1], each (steps, rates): exact where y is linear in a step."""
    exponents = steps[:, None] * rates
    whole, late = (exponents * factor for factor in ramp_factors(exponents))
    return np.exp(-exponents), whole - late, late


def lag(times: Array, temperatures: Array, time_constant: float) -> Array:
    """The readings of temperatures (times,) or (times, points), linear between `times`, which open at the start."""
    if not time_constant or len(times) < 2:
        return temperatures
    from femihcp.conduction.recursion import respond

    matrices = (part[..., None] for part in _lag_steps(np.diff(times), np.array([1 / time_constant])))
    system = StateSpace(np.arange(len(times) - 1), *matrices, np.ones((1, 1)))  # type: ignore[call-arg]
    rises = np.asarray(temperatures - temperatures[0], dtype=float).reshape(len(times), -1)
    found = np.hstack([respond(system, rise[:, None])[0] for rise in rises.T])
    return temperatures[0] + found.reshape(temperatures.shape)


def lagged(system: StateSpace, times: Array, time_constants: Sequence[float] | Array) -> StateSpace:
    """The system whose outputs have passed through their lags, one time constant for each; zero is no lag.

    Each lag adds a state after the system's own. A diagonal system is one of modes: it stays diagonal, and is exact
    however long the steps are. Of any other, the outputs are taken as linear in each step, as `lag` takes them.
    """
    constants = np.asarray(time_constants, dtype=float)
    if constants.shape != (len(system.outputs),):
        raise ValueError(f"{len(system.outputs)} outputs need as many time constants, not {constants.size}")
    if not constants.any():
        return system
    steps = np.ones(len(system.transitions))
    steps[system.kinds] = np.diff(times)
    found = (_lagged_modes if system.transitions.shape[2] == 1 else _lagged_states)(system, steps, constants)
    if system.start is None:
        return found
    # In a steady state a sensor reads the body's temperature, whatever its lag.
    slow, size = np.flatnonzero(constants), len(system.start)
    return replace(
        found, start=np.vstack([system.start, (system.outputs - found.outputs[:, :size])[slow] @ system.start])
    )


def _lagged_states(system: StateSpace, steps: Array, constants: Array) -> StateSpace:
    slow = np.flatnonzero(constants)
    size = system.outputs.shape[1]
    decay, early, late = _lag_steps(steps, 1 / constants[slow])
    from_next = late[..., None] * system.outputs[slow]
    transitions = np.zeros((len(steps), size + len(slow), size + len(slow)))
    transitions[:, :size, :size] = system.transitions
    transitions[:, size:, :size] = early[..., None] * system.outputs[slow] + from_next @ system.transitions
    transitions[:, size:, size:] = decay[..., None] * np.eye(len(slow))
    before, after = (np.concatenate([part, from_next @ part], axis=1) for part in (system.before, system.after))
    outputs = np.hstack([system.outputs * (constants == 0)[:, None], np.eye(len(constants))[:, slow]])
    return StateSpace(system.kinds, transitions, before, after, outputs)


def _lagged_modes(system: StateSpace, steps: Array, constants: Array) -> StateSpace:
    """By partial fractions:  r/(s + r) × g/(s + λ) = r/(r − λ) × (g/(s + λ) − g/(s + r)),  with r = 1/τ."""
    slow = np.flatnonzero(constants)
    rates, gains = _modes_of(system, steps)
    own = np.array([_detuned(1 / constant, rates) for constant in constants[slow]])
    outputs = np.hstack([system.outputs, np.eye(len(constants))[:, slow]])
    outputs[slow, : len(rates)] *= own[:, None] / (own[:, None] - rates)
    driven = -(outputs[slow, : len(rates)] @ gains) / own[:, None]
    decay, early, late = (part[..., None] for part in _lag_steps(steps, own))
    return StateSpace(
        system.kinds,
        np.concatenate([system.transitions, decay], axis=1),
        np.concatenate([system.before, early * driven], axis=1),
        np.concatenate([system.after, late * driven], axis=1),
        outputs,
    )


def _modes_of(system: StateSpace, steps: Array) -> tuple[Array, Array]:
    """λ (modes,) and g (modes, inputs) of  dx/dt = −λ x + g u,  from the exact matrices of the shortest step Δ."""
    kind = system.kinds[np.argmin(steps[system.kinds])]
    decay = system.transitions[kind, :, 0]
    whole = system.before[kind] + system.after[kind]
    early = np.abs(system.before[kind]).sum(axis=1)
    # A mode that dies within the step has before/(before + after) = 1/(λΔ).
    exponents = np.divide(np.abs(whole).sum(axis=1), early, out=np.ones(len(decay)), where=early > 0)
    exponents[decay > 0] = -np.log(decay[decay > 0])
    return exponents / steps[kind], whole / (steps[kind] * ramp_factors(exponents)[0][:, None])


def _detuned(rate: float, others: Array) -> float:
    nearest = others[np.argmin(np.abs(others - rate))]
    if abs(nearest - rate) >= _LEAST_DETUNING * rate:
        return rate
    return float(nearest + math.copysign(_LEAST_DETUNING * rate, rate - nearest))


def blur_factors(shape: Sequence[int], blur: float) -> Array:
    """The gain of the lens on each DCT-II mode of a picture:  exp(−½ (blur π k/n)²)  along each axis.

    The lens spreads the continuous picture, before the pixels sample it. A Gaussian sampled at the pixels would be
    too narrow below a blur of about 0.7.
    """
    gains = [np.exp(-0.5 * (blur * np.pi * np.arange(count) / count) ** 2) for count in shape]
    return np.asarray(reduce(np.multiply.outer, gains))


class Blur:
    """A lens's Gaussian spread of `blur` pixels, on values (..., points) at the points of a layout of pixels.

    The picture is mirrored at its edges. Pixels off the body give nothing, and the weights of the rest are scaled to
    add up to one, so a uniform temperature is read as it is. With no blur, values are returned unchanged.
    """

    def __init__(self, layout: Layout, blur: float) -> None:
        self.layout = layout
        self.blur = blur
        self._factors = blur_factors(layout.shape, blur) if blur else np.ones(())
        self._totals = self._spread(np.ones(len(layout.on_body)))

    def apply(self, values: Array) -> Array:
        if not self.blur:
            return values
        found = self._spread(values)
        found /= self._totals
        return found

    def transpose(self, values: Array) -> Array:
        return self._spread(values / self._totals) if self.blur else values

    def _spread(self, values: Array) -> Array:
        """The symmetric part: into the picture, through the cosine modes, and back to the points."""
        if not self.blur:
            return values
        from scipy import fft

        shape, on_body = self.layout.shape, self.layout.on_body
        rows = values.reshape(-1, len(on_body))
        found = np.empty(rows.shape, dtype=np.result_type(values.dtype, np.float32))
        axes = tuple(range(1, 1 + len(shape)))
        for batch in frame_batches((len(rows), *shape)):
            pictures = np.zeros((batch.stop - batch.start, math.prod(shape)))
            pictures[:, on_body] = rows[batch]
            modes = fft.dctn(pictures.reshape(-1, *shape), axes=axes, norm="ortho") * self._factors
            found[batch] = fft.idctn(modes, axes=axes, norm="ortho").reshape(pictures.shape)[:, on_body]
        return found.reshape(values.shape)
