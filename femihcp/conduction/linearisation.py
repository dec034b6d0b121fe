"""How readings change with histories, as a small state-space model about a forward solution."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from femihcp.conduction.discretisation import Discretisation
from femihcp.conduction.elements import ElementModel, time_scales
from femihcp.conduction.inputs import across_joint, imposing_matrix, inner_load, joint_of
from femihcp.conduction.loads import Load, Loads
from femihcp.conduction.model import Laws, Places, StateSpace
from femihcp.conduction.recursion import modal_state_space
from femihcp.conduction.resolvent import Modes, Pencil, ramp_factors
from femihcp.conduction.sdirk import GAMMA, sdirk_step
from femihcp.conduction.solvers import factorize
from femihcp.problem import boundaries
from femihcp.problem.arrays import Array, Sparse
from femihcp.problem.interior import conductance_of, is_interior
from femihcp.problem.quantities import evaluate

_ENTRIES_AT_ONCE = 4_000_000
#: So many steps' matrices stay in the processor's cache.
_STEPS_AT_ONCE = 64


class Linearisation:
    """`inputs` are (owner, key); `times` open at the start. The modes are found once, under the first laws.

    A temperature that is an input acts through a very large h, so its nodes are not fixed.
    """

    def __init__(
        self, model: ElementModel, laws: Laws, inputs: Sequence[tuple[str, str]], times: Array, places: Sequence[Places]
    ) -> None:
        self.space, self.inputs, self.times = model.space, inputs, times
        self._from_steady = model.from_steady
        loads = model.loads(laws)
        initial = loads.initial
        #: Whether the readings are linear in the inputs, so that no forward solution is needed.
        self.is_linear = loads.constant_matrices and not any(
            key == "h" or key.endswith("resistance") for _, key in inputs
        )
        self._reader = sparse.vstack([model.probe(place).matrix for place in places], format="csr")
        mass, stiffness = self.space.matrices(initial)
        stiffness = stiffness + loads.matrix(initial, times[0])
        held = {name: imposing_matrix(self.space, name, stiffness) for name, key in inputs if key == "temperature"}
        self._imposing = sum(held.values(), sparse.csr_array(stiffness.shape))
        self._loads = np.column_stack(
            [held[name].sum(axis=1) if name in held else self._load(loads, name, key) for name, key in inputs]
        )
        fixed = [self.space.face(name).nodes for name in loads.imposed if name not in held]
        free = np.setdiff1d(np.arange(self.space.size), np.concatenate([[], *fixed]))
        stiffness = (stiffness + self._imposing)[free][:, free]
        pencil = Pencil(mass[free][:, free], stiffness, model.work)
        steady = None
        if model.from_steady:
            tangent = None if held else model.equilibrium.tangent(loads, initial)
            steady = (
                tangent.response(self._loads)[free] if tangent else factorize(stiffness, model.work)(self._loads[free])
            )
        modes = pencil.modes(self._loads[free], *time_scales(times, changing=True), steady)
        shapes = np.zeros((self.space.size, len(modes.rates)))
        shapes[free] = modes.shapes
        self.modes = Modes(modes.rates, shapes, modes.masses)

    def _load(self, loads: Loads, name: str, key: str) -> Array:
        """Of a unit of an input, where the model is linear; else only its shape."""
        if is_interior(name):
            return inner_load(self.space, name, key)
        part = next(part for part in loads.parts if part.name == name)
        gain = boundaries.gain(part.law, key, part.at(loads.initial, self.times[0])) if self.is_linear else 1.0
        return part.patch.load(gain)

    def step_responses(self, elapsed: Array) -> Array:
        """The readings (inputs, times, points) so long after each input's load is switched on, under the first laws."""
        states = ramp_factors(elapsed[:, None] * self.modes.rates)[0] * elapsed[:, None]
        return np.asarray((self.modes.gains(self._loads).T[:, None] * states) @ (self._reader @ self.modes.shapes).T)

    def about(self, laws: Laws, fields: Array | None, space: Discretisation | None = None) -> StateSpace:
        """The model about the nodal temperatures (times, nodes) that these laws give.

        The `space` is needed where a resistance is an input, which is a part of it.
        """
        outputs = self._reader @ self.modes.shapes
        if self.is_linear or fields is None:
            system = modal_state_space(self.modes, self._loads, outputs, self.times)
            start = self.modes.gains(self._loads) / self.modes.rates[:, None] if self._from_steady else None
            return replace(system, start=start)
        shapes, space = self.modes.shapes, space or self.space
        mass = shapes.T @ (space.mass @ shapes) + np.zeros((len(fields), 1, 1))
        stiffness = shapes.T @ ((space.stiffness + self._imposing) @ shapes) + np.zeros_like(mass)
        for region in space.varying:
            mass += _projected(region.mass @ shapes, region.capacity(fields), shapes)
            for matrix, conductivity in region.conductors:
                stiffness += _projected(matrix @ shapes, conductivity(fields), shapes)
        for front in space.fronts:
            capacities = np.array([front.volumes * front.spread_capacity(field) for field in fields])
            mass += _projected(shapes[front.nodes], capacities, shapes[front.nodes])
        gains = np.zeros((len(fields), shapes.shape[1], len(self.inputs)))
        for column, (name, key) in enumerate(self.inputs):
            if key.endswith("resistance"):
                gains[:, :, column] = self._gains_of_joint(space, joint_of(space, name), fields)
            elif is_interior(name) or key == "temperature":
                gains[:, :, column] = self._loads[:, column] @ shapes
        for part in Loads(space, laws).parts:
            variables, at_points = self._along(part, fields), part.patch.values @ shapes
            weighted = part.patch.weights[:, None] * at_points
            stiffness += _projected(weighted, boundaries.conductance(part.law, variables), at_points)
            for column, (name, key) in enumerate(self.inputs):
                if name == part.name:
                    gains[:, :, column] = boundaries.gain(part.law, key, variables) @ weighted
        system = stepped(mass, stiffness, gains, np.diff(self.times), outputs)
        return replace(system, start=np.linalg.solve(stiffness[0], gains[0]) if self._from_steady else None)

    def _gains_of_joint(self, space: Discretisation, joint: int, fields: Array) -> Array:
        """(times, modes). The flux across it is ΔT/R, so a unit more of R holds back ΔT/R²."""
        across = across_joint(space, joint)
        conductances = evaluate(conductance_of(space.contacts[joint]), {"t": self.times[:, None]})
        held_back = conductances**2 * (fields @ across.values.T) * across.weights
        return np.asarray(held_back @ (across.values @ self.modes.shapes))

    def _along(self, part: Load, fields: Array) -> dict[str, Array | Sparse]:
        return {**part.variables, "T": fields @ part.patch.values.T, "t": self.times[:, None]}


def _projected(left: Array, factors: Array, right: Array) -> Array:
    """leftᵀ diag(factors[k]) right, for every time k."""
    size = left.shape[1]
    total = np.zeros((len(factors), size * size))
    for rows in np.array_split(np.arange(len(left)), 1 + len(left) * size * size // _ENTRIES_AT_ONCE):
        total += factors[:, rows] @ (left[rows, :, None] * right[rows, None, :]).reshape(len(rows), -1)
    return total.reshape(-1, size, size)


def stepped(mass: Array, stiffness: Array, gains: Array, steps: Array, outputs: Array) -> StateSpace:
    """The forward scheme applied to (mass x)' + stiffness x = gains u, with all three linear over each step."""
    size, count = gains.shape[1:]
    pieces = int(np.clip(np.ceil(300 / len(steps)), 1, 8))
    transitions, before, after = (np.empty((len(steps), size, width)) for width in (size, count, count))
    for first in range(0, len(steps), _STEPS_AT_ONCE):
        batch, ends = slice(first, first + _STEPS_AT_ONCE), slice(first, first + _STEPS_AT_ONCE + 1)
        state = _responses(mass[ends], stiffness[ends], gains[ends], steps[batch], pieces)
        transitions[batch], before[batch], after[batch] = np.split(state, [size, size + count], axis=2)
    return StateSpace(np.arange(len(steps)), transitions, before, after, outputs)


def _responses(mass: Array, stiffness: Array, gains: Array, steps: Array, pieces: int) -> Array:
    size, count = gains.shape[1:]
    step = GAMMA * steps[:, None, None] / pieces

    def between(values: Array, share: float) -> Array:
        return values[:-1] + share * (values[1:] - values[:-1])

    def stage(piece: int, stored: Array, share_of_piece: float) -> tuple[Array, Array]:
        share = (piece + share_of_piece) / pieces
        right, driven = stored.copy(), step * between(gains, share)
        right[:, :, size:] += np.concatenate([(1 - share) * driven, share * driven], axis=2)
        held = between(mass, share)
        state = np.linalg.solve(held + step * between(stiffness, share), right)
        return state, held @ state

    # Columns: the response to the state, to the input before, and to the input after.
    energy = np.concatenate([mass[:-1], np.zeros((len(steps), size, 2 * count))], axis=2)
    for piece in range(pieces):
        state, energy = sdirk_step(energy, partial(stage, piece))
    return state
