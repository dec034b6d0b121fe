"""The conduction model as a Kalman filter sees it: one step at a time, in a few modes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from femihcp.conduction.loads import Loads
from femihcp.conduction.model import StateSpace
from femihcp.conduction.recursion import modal_state_space
from femihcp.conduction.sdirk import GAMMA
from femihcp.conduction.stepping import State, Stepper
from femihcp.inverse.experiment import boundary_and_key
from femihcp.inverse.histories.problem import HistoryProblem
from femihcp.problem import boundaries
from femihcp.problem.arrays import Array
from femihcp.problem.formula import Variables


def reader_of(record: HistoryProblem) -> Array:
    """The readings (sensors, modes) of each mode."""
    return np.vstack([record.model.probe(place).matrix @ record.linearisation.modes.shapes for place in record.places])


def loads_of(record: HistoryProblem, time: float) -> Array:
    """The nodal loads (nodes, unknowns) of a unit of each unknown, on the body at its initial temperature."""
    space = record.model.space
    parts = {part.name: part for part in Loads(space, record.experiment.nominal.boundaries).parts}
    inputs = [(parts[name], key) for name, key in map(boundary_and_key, record.paths)]
    return np.column_stack(
        [part.patch.load(boundaries.gain(part.law, key, part.at(space.initial, time))) for part, key in inputs]
    )


class LinearModel:
    """Exact steps. What the known loads do is worked out beforehand, at the record's times."""

    def __init__(self, record: HistoryProblem) -> None:
        self._record, self._time = record, float(record.times[0])
        self._loads, self._outputs = loads_of(record, self._time), reader_of(record)
        self._unforced = record.linear_model(record.first())[1]

    def step(self, time: float, state: Array, inputs: Array) -> tuple[StateSpace, Array]:
        """The step from the present estimate to `time`, and the readings then that belong to a state of zero."""
        record, times, self._time = self._record, np.array([self._time, time]), time
        system = modal_state_space(record.linearisation.modes, self._loads, self._outputs, times)
        return system, np.array([np.interp(time, record.times, column) for column in self._unforced.T])


@dataclass(eq=False)
class _Held:
    """An unknown at its latest estimate."""

    value: float = 0.0
    variables = frozenset({"t"})

    def __call__(self, variables: Variables) -> Any:
        return self.value


class _Resumable(Stepper):
    def advance(self, state: State, end: float, pieces: int) -> State:
        for time in np.linspace(state.time, end, pieces + 1)[1:]:
            state = self._advance(state, float(time), end, 0)
        return state


class ExtendedModel:
    """The full nonlinear model carries the estimate on; its derivative, in the modes, carries the covariance."""

    def __init__(self, record: HistoryProblem, rise: float) -> None:
        model, self._inputs = record.model, [boundary_and_key(path) for path in record.paths]
        self._space, self._held = model.space, [_Held() for _ in record.paths]
        laws = record.experiment.known(dict(zip(record.paths, self._held, strict=True))).boundaries
        loads, space, shapes = Loads(model.space, laws), model.space, record.linearisation.modes.shapes
        self._stepper = _Resumable(loads, model.start, model.resolution, model.work, rise)
        self._longest = model.resolution.time_step or (record.times[-1] - record.times[0]) / 100
        self._reader = sparse.vstack([model.probe(place).matrix for place in record.places], format="csr")
        self._shapes, self._outputs = shapes, reader_of(record)
        self._constant = shapes.T @ (space.mass @ shapes), shapes.T @ (space.stiffness @ shapes)
        self._regions = [(part, (part.mass @ shapes).T, (part.stiffness @ shapes).T) for part in space.varying]
        self._parts = [(part, part.patch.values @ shapes) for part in loads.parts]
        zero = np.zeros(space.size)
        self._state = State(model.start, space.initial, space.energy(space.initial), zero, zero, zero)
        self._expected = np.zeros(shapes.shape[1])

    def step(self, time: float, state: Array, inputs: Array) -> tuple[StateSpace, Array]:
        """The step from the present estimate to `time`, and the readings then that belong to a state of zero."""
        for held, value in zip(self._held, inputs, strict=True):
            held.value = float(value)
        last, span = self._state, time - self._state.time
        corrected = last.temperature + self._shapes @ (state - self._expected)
        begun = State(last.time, corrected, self._space.energy(corrected), last.rate, last.integral, last.reaction)
        pieces = int(np.ceil(span / self._longest))
        self._state = self._stepper.advance(begun, time, pieces)
        system = self._derivative(corrected, self._state.temperature, time - span / 2, span, pieces)
        self._expected = system.transitions[0] @ state + (system.before[0] + system.after[0]) @ inputs
        return system, self._reader @ self._state.temperature - self._outputs @ self._expected

    def _mass(self, temperature: Array) -> Array:
        varying = ((mass * part.capacity(temperature)) @ self._shapes for part, mass, _ in self._regions)
        return sum(varying, self._constant[0])

    def _derivative(self, first: Array, last: Array, time: float, span: float, pieces: int) -> StateSpace:
        """The forward scheme on (mass x)' + stiffness x = gains u, with the stiffness and gains of mid-step."""
        middle, size, count = (first + last) / 2, self._shapes.shape[1], len(self._inputs)
        varying = ((stiffness * part.conductivity(middle)) @ self._shapes for part, _, stiffness in self._regions)
        stiffness, gains = sum(varying, self._constant[1]), np.zeros((size, count))
        for part, at_points in self._parts:
            variables, weighted = part.at(middle, time), at_points.T * part.patch.weights
            stiffness = stiffness + (weighted * boundaries.conductance(part.law, variables)) @ at_points
            for column, (name, key) in enumerate(self._inputs):
                if name == part.name:
                    gains[:, column] = weighted @ boundaries.gain(part.law, key, variables)
        step, mass = GAMMA * span / pieces, self._mass(last)
        inverse = np.linalg.inv(mass + step * stiffness)

        def stage(stored: Array, share: float) -> Array:
            return inverse @ (stored + step * np.hstack([0 * mass, (1 - share) * gains, share * gains]))

        # Columns: the response to the state, to the input before, and to the input after.
        energy = np.hstack([self._mass(first), np.zeros((size, 2 * count))])
        for piece in range(pieces):
            inner = mass @ stage(energy, (piece + GAMMA) / pieces)
            found = stage(energy + (1 - GAMMA) / GAMMA * (inner - energy), (piece + 1) / pieces)
            energy = mass @ found
        transition, before, after = found[:, :size], found[:, size : size + count], found[:, size + count :]
        return StateSpace(np.zeros(1, dtype=int), transition[None], before[None], after[None], self._outputs)
