"""What the estimators of histories share: the sensors on one clock, and the model linearised along a history."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from femihcp.conduction.factory import is_linear
from femihcp.conduction.linearisation import Linearisation
from femihcp.conduction.model import StateSpace
from femihcp.conduction.recursion import respond
from femihcp.inverse.experiment import Experiment, boundary_and_key, nearest_times
from femihcp.inverse.solution import Solution
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError
from femihcp.problem.limits import require_memory
from femihcp.problem.quantities import Quantity, Series, evaluate

_SKETCHED_EVERY = 5


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Inputs (times, unknowns), the readings (times, sensors) that they give, and the nodal fields if needed."""

    inputs: Array
    predicted: Array
    fields: Array | None
    exact: bool = True


class HistoryProblem:
    """`readings` are (times, sensors) on the `times` of all the sensors together, NaN where a sensor has none."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.paths = experiment, list(experiment.unknowns)
        self.times, nominal = experiment.grid(experiment.fitted), experiment.nominal
        self.model = experiment.elements(nominal)
        self.floor = experiment.floor(self.model)
        self.places = [experiment.places(observation, nominal) for observation in experiment.fitted]
        self._latest: tuple[Array, dict[str, Quantity]] | None = None
        self._rows = [nearest_times(self.times, observation.times) for observation in experiment.fitted]
        self.readings = self._on_clock([observation.values for observation in experiment.fitted])
        # Each time keeps the filter's gains, and on a nonlinear model also its matrices and its field.
        each = (
            900.0 * len(self.places)
            if is_linear(nominal) and all(path.endswith(".flux") for path in self.paths)
            else 6e4 + 24.0 * self.model.space.size
        )
        require_memory(
            each * len(self.times),
            f"{len(self.times):,} samples",
            "Narrow start and end, or thin the record.",
            "sensors",
        )
        inputs = [boundary_and_key(path) for path in self.paths]
        self.linearisation = Linearisation(self.model, nominal.boundaries, inputs, self.times, self.places)

    def _on_clock(self, records: list[Array]) -> Array:
        table = np.full((len(self.times), len(records)), np.nan)
        for column, (rows, record) in enumerate(zip(self._rows, records, strict=True)):
            table[rows, column] = record[:, 0]
        return table

    def series(self, inputs: Array) -> dict[str, Quantity]:
        # The model knows laws that it has just solved by their identity.
        if self._latest is None or self._latest[0] is not inputs:
            self._latest = (
                inputs,
                {path: Series(self.times, part) for path, part in zip(self.paths, inputs.T, strict=True)},
            )
        return dict(self._latest[1])

    def first(self) -> Trajectory:
        """Under the earlier solution; where there is none, or the model is linear, under the guesses."""
        near = None if self.linearisation.is_linear else self.experiment.earlier
        values: Mapping[str, Quantity] = near.values if near else self.experiment.stand_ins
        inputs = np.column_stack([evaluate(values[path], {"t": self.times}) + 0 * self.times for path in self.paths])
        return self.under(inputs) if near else self._solve(inputs, dict(values))

    def sketched(self, near: Solution) -> Trajectory:
        """Under a smooth solution, solved at some of the times and interpolated: good for a first step only."""
        times = np.append(self.times[:-1:_SKETCHED_EVERY], self.times[-1])
        inputs = np.column_stack([evaluate(near.values[path], {"t": times}) for path in self.paths])
        values: dict[str, Quantity] = {
            path: Series(times, part) for path, part in zip(self.paths, inputs.T, strict=True)
        }
        response = self.model.solve(self.experiment.known(values).boundaries, times, self.places, keep_fields=True)
        inputs, predicted, fields = (
            make_interp_spline(times, part, k=1)(self.times)
            for part in (inputs, np.hstack(response.temperatures), response.fields)
        )
        return Trajectory(inputs, predicted, fields, exact=False)

    def under(self, inputs: Array) -> Trajectory:
        return self._solve(inputs, self.series(inputs))

    def _solve(self, inputs: Array, values: dict[str, Quantity]) -> Trajectory:
        laws, varying = self.experiment.known(values).boundaries, not self.linearisation.is_linear
        response = self.model.solve(laws, self.times, self.places, keep_fields=varying)
        return Trajectory(inputs, np.hstack(response.temperatures), response.fields if varying else None)

    def linear_model(self, about: Trajectory) -> tuple[StateSpace, Array]:
        """The system, and the readings that it would give from no input at all."""
        system = self.linearisation.about(self.experiment.known(self.series(about.inputs)).boundaries, about.fields)
        return system, about.predicted - (respond(system, about.inputs)[0] if about.inputs.any() else 0)

    def variances(self, predicted: Array | None) -> Array:
        sds = [
            observation.sd(None if predicted is None else predicted[rows, column, None], self.floor)
            for column, (rows, observation) in enumerate(zip(self._rows, self.experiment.fitted, strict=True))
        ]
        return self._on_clock(sds) ** 2

    def scales(self, system: StateSpace) -> Array:
        """For each unknown, the steady value that would make the largest rise."""
        units = np.eye(len(self.paths))
        responses = np.array([np.abs(respond(system, unit + 0 * self.times[:, None])[0]).max() for unit in units])
        if not (responses > 1e-200).all():
            unseen = self.paths[int(responses.argmin())]
            raise ComputationError(
                f"the readings do not depend on {unseen}. Check the sensors and the fluid temperature."
            )
        return max(self.experiment.largest_rise, 1e-6) / responses

    def bounds(self) -> tuple[Array, Array]:
        unknowns = self.experiment.unknowns.values()
        low = [-np.inf if unknown.min is None else unknown.min for unknown in unknowns]
        return np.array(low), np.array([np.inf if unknown.max is None else unknown.max for unknown in unknowns])

    def residual(self, predicted: Array) -> float:
        return float(np.sqrt(np.nanmean((self.readings - predicted) ** 2)))
