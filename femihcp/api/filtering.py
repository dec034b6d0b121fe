"""A problem's state-space model, and a Kalman filter that is fed readings as they arrive."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from femihcp.inverse import choice
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.histories.problem import HistoryProblem
from femihcp.inverse.published.kalman import run_filter, settings_of
from femihcp.inverse.published.kalman_filter import Filter
from femihcp.inverse.published.kalman_models import loads_of, reader_of
from femihcp.inverse.published.kalman_steps import smoothed
from femihcp.problem.arrays import Array
from femihcp.problem.errors import refuse, suggest
from femihcp.problem.history_methods import Kalman
from femihcp.problem.paths import unknowns
from femihcp.problem.problem import Problem
from femihcp.studies.jobs import checked, prepared

Value = TypeVar("Value", float, Array)


@dataclass(frozen=True, eq=False)
class StateSpaceModel:
    """dx/dt = F x + G u,  y = H x, in SI: u are changes of the `inputs`, and y the rises of the `sensors`.

    The state holds the amplitudes of a few modes: `shapes @ x` is the rise at the mesh's `points`.
    """

    F: Array
    G: Array
    H: Array
    inputs: tuple[str, ...]
    sensors: tuple[str, ...]
    points: Array
    shapes: Array


@dataclass(frozen=True, eq=False)
class FilterEstimate(Generic[Value]):
    """Each unknown and its standard deviation, by its path: numbers at one time, or arrays at many."""

    time: Value
    values: Mapping[str, Value]
    sd: Mapping[str, Value]


def state_space(problem: Problem) -> StateSpaceModel:
    """The model from a problem's unknown histories to its fitted sensors, which need times but no readings.

    It is good from the sensors' time step to the length of their record. A nonlinear model is linearised about the
    initial temperature and the unknowns' guesses.
    """
    with checked(problem):
        choice.choose(problem, Kalman())
        record = HistoryProblem(_without_readings(problem))
    modes, sensors = record.linearisation.modes, tuple(sensor.name for sensor in problem.sensors if sensor.fit)
    gains = modes.gains(loads_of(record, float(record.times[0])))
    points = record.model.space.points
    return StateSpaceModel(
        np.diag(-modes.rates), gains, reader_of(record), tuple(record.paths), sensors, points, modes.shapes
    )


class KalmanFilter:
    """Estimates a problem's unknown histories from each reading as it arrives; extended if the model is nonlinear.

    The sensors' `times` say how fast and how long the test will be. Without `Kalman(drift=...)`, the filter is tuned
    on the problem's own readings, from an earlier shot or a virtual one. `remember = False` keeps the memory
    constant, and gives up `smooth`.
    """

    def __init__(self, problem: Problem, method: Kalman | None = None, *, remember: bool = True) -> None:
        method = method or (problem.method if isinstance(problem.method, Kalman) else Kalman())
        with checked(problem := replace(problem, method=method)):
            choice.choose(problem)
            fitted = [sensor for sensor in problem.sensors if sensor.fit]
            simulated = all(unknown.true is not None for unknown in unknowns(problem).values())
            rehearsed = simulated or all(sensor.readings is not None for sensor in problem.sensors)
            record = HistoryProblem(prepared(problem) if rehearsed else _without_readings(problem))
            _check_tuning(record, method)
            if method.drift is None:
                settings = run_filter(record, method, record.linear_model(record.first()))[0]
            else:
                settings = settings_of(record, method)
        self._filter, self._remember = Filter(record, settings, remember), remember
        self._start, self._end = float(record.times[0]), float(record.times[-1])
        #: The names of the sensors, in the order in which `update` takes their readings.
        self.sensors = tuple(sensor.name for sensor in fitted)
        #: The drift of each unknown's random walk, per √s.
        self.drift = dict(zip(record.paths, settings.drift.tolist(), strict=True))

    def update(self, time: float, readings: float | Sequence[float] | Mapping[str, float]) -> FilterEstimate[float]:
        """The estimate at `time`, given readings in kelvin: in the order of `sensors`, or by name. NaN is missing.

        Readings up to the start tell nothing of the unknowns, and leave the estimate at the guess.
        """
        values, state = self._ordered(readings), self._filter
        if not math.isfinite(time) or (state.time > self._start and time <= state.time):
            raise refuse(f"must be after {state.time:g} s", "Feed the readings in order.", key="time", value=time)
        if time > self._end + 1e-6 * (self._end - self._start):
            rule = f"is after {self._end:g} s, the end of the test that the model was built for"
            raise refuse(rule, "Give the sensors times that cover the whole test.", key="time", value=time)
        if time > self._start:
            state.update(float(time), values)
        found, sd = (
            dict(zip(self.drift, part[0].tolist(), strict=True)) for part in (state.latest.values, state.latest.sd)
        )
        return FilterEstimate(float(time), found, sd)

    def smooth(self) -> FilterEstimate[Array]:
        """The histories from the start to the last update, each value in the light of all readings so far."""
        state = self._filter
        if not self._remember:
            raise refuse("the steps were not kept for smoothing", "Leave it True.", key="remember", value=False)
        if len(state.times) < 2:
            raise refuse("there is nothing to smooth", "Call update with readings after the start.", key="readings")
        found, sd = (
            dict(zip(self.drift, part.T, strict=True)) for part in smoothed(state.linear_model()[0], state.track)
        )
        return FilterEstimate(np.array(state.times), found, sd)

    def _ordered(self, readings: float | Sequence[float] | Mapping[str, float]) -> Array:
        if isinstance(readings, Mapping):
            for name in readings.keys() - set(self.sensors):
                raise refuse("is not a fitted sensor", suggest(str(name), self.sensors), key="readings", value=name)
            readings = [readings.get(name, math.nan) for name in self.sensors]
        try:
            values = np.asarray(readings, dtype=float).reshape(len(self.sensors))
        except (TypeError, ValueError):
            rule = f"needs one number for each of {', '.join(self.sensors)}"
            raise refuse(rule, "Give NaN for a missing one.", key="readings", value=readings) from None
        if np.isinf(values).any() or (values <= 0).any():
            raise refuse("must be finite and above absolute zero", "Give kelvin.", key="readings", value=readings)
        return values


def _without_readings(problem: Problem) -> Experiment:
    experiment = Experiment(problem)
    experiment.check()
    return experiment


def _check_tuning(record: HistoryProblem, method: Kalman) -> None:
    for observation in record.experiment.fitted:
        if observation.source.noise is None and not observation.valid.any():
            rule = f"is needed, as {observation.label} has no readings to measure it from"
            raise refuse(rule, "Give the standard deviation of a reading.", key=f"{observation.path}.noise")
    if method.drift is None and not record.experiment.largest_rise:
        remedy = "Give Kalman(drift=...), or readings of an earlier test, or a true value for each unknown."
        raise refuse("cannot be tuned without readings", remedy, key="method.drift")
