"""What the estimators of histories share: the sensors on one clock, and the model linearised along a history."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import make_interp_spline

from femihcp.conduction.elements import ElementModel
from femihcp.conduction.factory import is_linear
from femihcp.conduction.linearisation import Linearisation
from femihcp.conduction.model import StateSpace
from femihcp.conduction.recursion import respond
from femihcp.conduction.stepping import merge_times
from femihcp.instruments.response import lag, lagged
from femihcp.inverse.experiment import Experiment, boundary_and_key, nearest_times
from femihcp.inverse.gauss_newton import require_possible
from femihcp.inverse.unknowns.blocks import bounds_of
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError
from femihcp.problem.interior import LEAST_RESISTANCE, is_interior
from femihcp.problem.limits import require_memory
from femihcp.problem.measurements import time_constant_of
from femihcp.problem.problem import Problem
from femihcp.problem.quantities import Quantity, Series, evaluate
from femihcp.problem.verdict import Doubt

#: A sketch is solved at every so many times. A long record's first estimate is smooth over far more.
_SKETCHED_EVERY = 5
#: A step is a gap if it is longer than both so many usual steps and this share of the test.
_GAP_STEPS, _GAP_SHARE = 5, 0.02
#: A first reading that holds less than this share of the rise has missed too little heat to matter.
_UNSEEN_SHARE = 0.05
#: Bytes for each time: the filter's track for each sensor; on a nonlinear model its matrices, and each node's field.
_TRACK_BYTES, _MATRIX_BYTES, _NODE_BYTES = 900.0, 6e4, 24.0


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The unknowns' `values` (times, unknowns), the readings (times, sensors) that they give, and their rms `residual`.

    The nodal `fields` are kept where the model is nonlinear. A trajectory that is not `exact` is interpolated.
    """

    values: Array
    predicted: Array
    residual: float
    fields: Array | None = None
    exact: bool = True


def longest_step(steps: Array) -> float:
    return max(_GAP_STEPS * float(np.median(steps)), _GAP_SHARE * float(steps.sum()))


def late_start_doubts(experiment: Experiment) -> list[str]:
    """Heat that arrived unseen goes on spreading, and its course cannot be told from the flux of later times."""
    times = experiment.grid(experiment.fitted)
    if len(times) < 3 or times[1] - times[0] <= longest_step(np.diff(times)):
        return []
    earliest = [item for item in experiment.fitted if times[1] in item.times]
    rises = [np.abs(item.values[item.times == times[1]] - item.initial).max() for item in earliest]
    if not any(rise > _UNSEEN_SHARE * experiment.largest_rise for rise in rises):
        return []
    found = (
        f"The first reading comes {times[1] - times[0]:.3g} s after the start, when the body has already changed by "
        f"{np.nanmax(rises):.3g} K. The load before it can only be guessed, and an error there lasts."
    )
    return [Doubt(found, "Record from before the heating begins, or check start.")]


def with_gaps_filled(times: Array) -> Array:
    """A history is linear between its times. In a long gap it must be free to bend, and its band to open."""
    steps = np.diff(times)
    if not len(steps):
        return times
    longest = longest_step(steps)
    gaps = np.flatnonzero(steps > longest)
    added = [np.linspace(times[gap], times[gap + 1], 2 * int(steps[gap] / longest) + 3)[1:-1] for gap in gaps]
    return np.sort(np.concatenate([times, *added]))


class HistoryProblem:
    """`readings` are (times, sensors) on the `times` of all the sensors together, NaN where a sensor has none.

    The `times` open at the start. The `clock` is the same after the times of any baseline that says something, as it
    does of an offset, of noise that wanders, or of a steady state.
    `noises` include the conduction model's own error.
    """

    def __init__(self, experiment: Experiment, fill_gaps: bool = False) -> None:
        self.experiment = experiment
        self.paths = list(experiment.unknowns)
        fitted, nominal = experiment.fitted, experiment.nominal
        self.times = with_gaps_filled(experiment.grid(fitted)) if fill_gaps else experiment.grid(fitted)
        self.model = experiment.elements(nominal)
        self.floor = experiment.floor(self.model)
        self.noises = [item.noise.with_floor(self.floor) for item in fitted]
        #: The variance (times, sensors) that a front of latent heat adds as it moves through the mesh.
        self.ripple: Array | float = 0.0
        self.places = [experiment.places(item, nominal) for item in fitted]
        self.time_constants = [time_constant_of(item.source) for item in fitted]
        self._latest: tuple[Array, dict[str, Quantity]] | None = None
        self._rows = [nearest_times(self.times, item.times) for item in fitted]
        self.readings = self._on_times([item.values for item in fitted])
        baseline, self._baseline_rises = self._baseline()
        self.clock = np.concatenate([baseline, self.times])
        linear = is_linear(nominal) and not any(path.endswith((".h", "resistance")) for path in self.paths)
        each = _TRACK_BYTES * len(fitted) if linear else _MATRIX_BYTES + _NODE_BYTES * self.model.space.size
        remedy = "Narrow start and end, or thin the record."
        require_memory(each * len(self.times), f"{len(self.times):,} samples", remedy, "sensors")
        inputs = [boundary_and_key(path) for path in self.paths]
        self.linearisation = Linearisation(self.model, nominal.boundaries, inputs, self.times, self.places)

    def _on_times(self, records: list[Array]) -> Array:
        table = np.full((len(self.times), len(records)), np.nan)
        for column, (rows, record) in enumerate(zip(self._rows, records, strict=True)):
            table[rows, column] = record[:, 0]
        return table

    def _baseline(self) -> tuple[Array, Array]:
        """Its times, and its readings (times, sensors) over the initial temperature."""
        fitted = self.experiment.fitted
        is_data = self.experiment.from_steady
        telling = [item for item in fitted if item.first and (is_data or not item.noise.is_independent)]
        times: Array = np.zeros(0)
        for item in telling:
            times = merge_times(times, item.record_times[: item.first])
        rises = np.full((len(times), len(fitted)), np.nan)
        for item in telling:
            rows = nearest_times(times, item.record_times[: item.first])
            rises[rows, fitted.index(item)] = item.record[: item.first, 0] - item.initial
        return times, rises

    def residuals(self, predicted: Array) -> Array:
        """Readings less `predicted` (times, sensors), on the whole clock."""
        baseline = self._baseline_rises
        if self.experiment.from_steady:
            baseline = baseline + np.concatenate([item.initial for item in self.experiment.fitted]) - predicted[0]
        return np.vstack([baseline, self.readings - predicted])

    def variances(self, predicted: Array | None) -> Array:
        """Of the white noise (times, sensors). Relative noise follows the `predicted` readings, where there are any."""
        sds = [
            item.sd(None if predicted is None else predicted[rows, column, None], self.floor)
            for column, (rows, item) in enumerate(zip(self._rows, self.experiment.fitted, strict=True))
        ]
        return self._on_times(sds) ** 2 + self.ripple

    def whole_variances(self, variances: Array) -> Array:
        """The same on the whole clock."""
        return np.vstack(
            [np.tile([noise.white**2 for noise in self.noises], (len(self._baseline_rises), 1)), variances]
        )

    def series(self, inputs: Array) -> dict[str, Quantity]:
        # The model knows laws that it has just solved by their identity.
        if self._latest is None or self._latest[0] is not inputs:
            self._latest = inputs, self._series_on(self.times, inputs)
        return dict(self._latest[1])

    def _series_on(self, times: Array, inputs: Array) -> dict[str, Quantity]:
        return {path: Series(times, part) for path, part in zip(self.paths, inputs.T, strict=True)}

    def _evaluated(self, values: Mapping[str, Quantity], times: Array) -> Array:
        return np.column_stack([evaluate(values[path], {"t": times}) + 0 * times for path in self.paths])

    def first(self) -> Trajectory:
        """Under the values to start from; where there are none, or the model is linear, under the guesses."""
        experiment = self.experiment
        if experiment.reuse.start and not self.linearisation.is_linear:
            return self.under(self._evaluated(experiment.reuse.start, self.times))
        return self._solve(self._evaluated(experiment.stand_ins, self.times), dict(experiment.stand_ins))

    def sketched(self, near: Mapping[str, Quantity]) -> Trajectory:
        """Under smooth values, solved at some of the times and interpolated: good for a first step only."""
        times = np.append(self.times[:-1:_SKETCHED_EVERY], self.times[-1])
        inputs = self._evaluated(near, times)
        known = self.experiment.known(self._series_on(times, inputs))
        response = self._model_of(known).solve(known.boundaries, times, self.places, keep_fields=True)
        inputs, temperatures, fields = (
            make_interp_spline(times, part, k=1)(self.times)
            for part in (inputs, np.hstack(response.temperatures), response.fields)
        )
        return self.trajectory(inputs, self._read(temperatures), fields, exact=False)

    def under(self, inputs: Array) -> Trajectory:
        """Raises `ComputationError` if these inputs take a nonlinear model to an impossible temperature."""
        return self._solve(inputs, self.series(inputs))

    def _solve(self, inputs: Array, values: dict[str, Quantity]) -> Trajectory:
        varying = not self.linearisation.is_linear
        known = self.experiment.known(values)
        response = self._model_of(known).solve(known.boundaries, self.times, self.places, varying)
        fields = response.fields if varying else None
        if fields is not None:
            require_possible(fields)
        return self.trajectory(inputs, self._read(np.hstack(response.temperatures)), fields)

    def _model_of(self, known: Problem) -> ElementModel:
        """A source or a resistance is a part of the model, on the same mesh."""
        return self.experiment.elements(known) if any(map(is_interior, self.paths)) else self.model

    def _read(self, temperatures: Array) -> Array:
        """The body's temperatures (times, sensors), as the sensors' lags pass them on."""
        return np.column_stack(
            [lag(self.times, *pair) for pair in zip(temperatures.T, self.time_constants, strict=True)]
        )

    def trajectory(
        self, inputs: Array, predicted: Array, fields: Array | None = None, exact: bool = True
    ) -> Trajectory:
        residuals = (self.readings - predicted)[np.isfinite(self.readings)]
        return Trajectory(
            inputs, predicted, float(np.sqrt(np.mean(residuals**2))) if residuals.size else 0.0, fields, exact
        )

    def linear_model(self, about: Trajectory) -> tuple[StateSpace, Array]:
        """The system, and the readings that it would give from no input at all."""
        known = self.experiment.known(self.series(about.values))
        space = None if about.fields is None else self._model_of(known).space
        system = self.linearisation.about(known.boundaries, about.fields, space)
        system = lagged(system, self.times, self.time_constants)
        return system, about.predicted - (respond(system, about.values)[0] if about.values.any() else 0)

    def scales(self, system: StateSpace) -> Array:
        """For each unknown, the steady value that would make the largest rise."""
        units, system = np.eye(len(self.paths)), replace(system, start=None)
        responses = np.array([np.abs(respond(system, unit + 0 * self.times[:, None])[0]).max() for unit in units])
        if not (responses > 1e-200).all():
            unseen = self.paths[int(responses.argmin())]
            raise ComputationError(
                f"the readings do not depend on {unseen}. Check the sensors and the fluid temperature."
            )
        return max(self.experiment.largest_rise, 1e-6) / responses

    def bounds(self) -> tuple[Array, Array]:
        low, high = np.transpose([bounds_of(unknown) for unknown in self.experiment.unknowns.values()])
        is_resistance = [path.endswith("resistance") for path in self.paths]
        return np.where(is_resistance, low.clip(LEAST_RESISTANCE), low), high
