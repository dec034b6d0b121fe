"""The linear response of a record to loads that vary in time, and its adjoint, by the forward model's own scheme."""

from collections.abc import Iterator

import numpy as np

from femihcp.conduction.elements import ElementModel
from femihcp.conduction.loads import Loads
from femihcp.conduction.model import Laws
from femihcp.conduction.resolvent import Pencil
from femihcp.conduction.sdirk import GAMMA
from femihcp.problem.arrays import Array, Sparse

_CARRIED = (1 - GAMMA) / GAMMA


def rounded_steps(times: Array) -> Array:
    """Steps within a few percent of the usual one, or of each other, share a factorisation."""
    steps = np.diff(times)
    classes = np.round(np.log(steps / np.median(steps)) / 0.05).astype(int)
    classes -= classes.min()
    return (np.bincount(classes, steps) / np.maximum(np.bincount(classes), 1))[classes]


class TransientSensitivity:
    """Readings = reader × u, where M u' + K u = spread × inputs(t), with inputs linear between the times.

    The matrices are frozen at one temperature field. Inputs are (times, inputs), with any further axis of cases.
    """

    def __init__(
        self, model: ElementModel, laws: Laws, about: Array, times: Array, spread: Sparse, reader: Sparse
    ) -> None:
        loads = Loads(model.space, laws)
        free = np.setdiff1d(np.arange(model.space.size), loads.fixed)
        mass, stiffness = model.space.matrices(about)
        stiffness = stiffness + loads.matrix(about, times[0])
        self._pencil = Pencil(mass[free][:, free], stiffness[free][:, free], model.work)
        self._spread, self._reader, self._steps = spread[free], reader[:, free], GAMMA * rounded_steps(times)

    def march(self, inputs: Array) -> Iterator[Array]:
        """The readings at each time."""
        mass, before = self._pencil.mass, self._spread @ inputs[0]
        energy = np.zeros_like(before)
        yield self._reader @ energy
        for step, given in zip(self._steps, inputs[1:], strict=True):
            solve, after = self._pencil.solver(step), self._spread @ given
            inner = mass @ solve(energy + step * (before + GAMMA * (after - before)))
            state = solve(energy + _CARRIED * (inner - energy) + step * after)
            energy, before = mass @ state, after
            yield self._reader @ state

    def apply(self, inputs: Array) -> Array:
        return np.array(list(self.march(inputs)))

    def transpose(self, weights: Array) -> Array:
        """(times, readings) → (times, inputs)."""
        mass, found = self._pencil.mass, np.zeros((len(weights), self._spread.shape[1]))
        by_energy = np.zeros(mass.shape[0])
        for index in range(len(self._steps), 0, -1):
            step = self._steps[index - 1]
            solve = self._pencil.solver(step)
            late = solve(mass @ by_energy + weights[index] @ self._reader)
            early = solve(_CARRIED * (mass @ late))
            by_energy = (1 - _CARRIED) * late + early
            found[index] += step * ((late + GAMMA * early) @ self._spread)
            found[index - 1] += step * (1 - GAMMA) * (early @ self._spread)
        return found
