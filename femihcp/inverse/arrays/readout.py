"""The reduced model as the channels read it: through their lags, and between the knots.

The state is the model's own x, each channel's lagged temperature z, and, if any reading lies between two knots, z at
the knot before. With the part that the present input adds taken out of it, the recursion needs no later input:

    state[k+1] = advance(k, state[k]) + drives[k] u[k],        readings[k] = read(k, state[k]) + feeds[k] u[k]
"""

import numpy as np

from femihcp.conduction.model import StateSpace
from femihcp.conduction.resolvent import ramp_factors
from femihcp.inverse.arrays.channels import BinnedChannels
from femihcp.problem.arrays import Array


class Readout:
    """`drives` are (steps, states, inputs), and `feeds` (times, channels, inputs). The first state is zero."""

    def __init__(self, system: StateSpace, scales: Array, channels: BinnedChannels) -> None:
        self._transitions = system.transitions
        self._outputs = system.outputs
        self._first = channels.first
        self._shares = channels.shares[channels.first :, :, None]
        self._count, self._modes = system.outputs.shape
        self._copies = 1 if (self._shares == 1).all() else 2
        self.size = self._modes + self._copies * self._count
        steps = np.diff(channels.times)[:, None]
        lags = channels.time_constants > 0
        exponents = steps / np.where(lags, channels.time_constants, 1.0)
        whole, late = (exponents * part for part in ramp_factors(exponents))
        self._decays = np.where(lags, np.exp(-exponents), 0.0)[..., None]
        self._early = (np.where(lags, whole - late, 0.0) * scales[:-1])[..., None] if lags.any() else None
        self._late = (np.where(lags, late, 1.0) * scales[1:])[..., None]
        inputs = system.after.shape[2]
        start = np.zeros((self._modes, inputs)) if system.start is None else system.start
        present = np.vstack([start, *[scales[0, :, None] * (system.outputs @ start)] * self._copies])
        self.drives = np.empty((len(steps), self.size, inputs))
        self.feeds = np.empty((len(scales), self._count, inputs))
        self.feeds[0] = self.read(0, present)
        for step in range(len(steps)):
            self.drives[step] = self.advance(step, present) + self._added(step, system.before[step])
            present = self._added(step, system.after[step])
            self.feeds[step + 1] = self.read(step + 1, present)

    def _added(self, step: int, change: Array) -> Array:
        earlier = np.zeros(((self._copies - 1) * self._count, change.shape[1]))
        return np.vstack([change, self._late[step] * (self._outputs @ change), earlier])

    def advance(self, step: int, states: Array, into: Array | None = None) -> Array:
        """States (states, k) one step on, with no input."""
        modes, end = self._modes, self._modes + self._count
        found = np.empty(states.shape) if into is None else into
        transition = self._transitions[step]
        (np.multiply if transition.shape[1] == 1 else np.matmul)(transition, states[:modes], out=found[:modes])
        found[modes:end] = self._late[step] * (self._outputs @ found[:modes])
        if self._early is not None:
            found[modes:end] += self._early[step] * (self._outputs @ states[:modes])
            found[modes:end] += self._decays[step] * states[modes:end]
        if self._copies == 2:
            found[end:] = states[modes:end]
        return found

    def read(self, knot: int, states: Array) -> Array:
        """(states, k) → (channels, k)."""
        now = states[self._modes : self._modes + self._count]
        if self._copies == 1:
            return now
        before = states[self._modes + self._count : self.size]
        return np.asarray(before + self._shares[knot] * (now - before))

    def respond(self, inputs: Array) -> Array:
        """The readings (clock, channels, k) for inputs (times, inputs, k), or (1, inputs, k) for steady ones."""
        state = np.zeros((self.size, inputs.shape[2]))
        found = np.empty((len(self.feeds), self._count, inputs.shape[2]))
        for knot, given in enumerate(np.broadcast_to(inputs, (len(found), *inputs.shape[1:]))):
            found[knot] = self.read(knot, state) + self.feeds[knot] @ given
            if knot < len(self.drives):
                state = self.advance(knot, state) + self.drives[knot] @ given
        return np.concatenate([np.repeat(found[:1], self._first, axis=0), found])
