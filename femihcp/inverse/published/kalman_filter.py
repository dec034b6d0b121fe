"""The Kalman filter, over a whole linear record at once or fed one reading at a time."""

from dataclasses import dataclass

import numpy as np

from femihcp.conduction.model import StateSpace
from femihcp.inverse.histories.problem import HistoryProblem
from femihcp.inverse.published.kalman_models import ExtendedModel, LinearModel
from femihcp.inverse.published.kalman_steps import Track, filtered
from femihcp.problem.arrays import Array


@dataclass(frozen=True, eq=False)
class Settings:
    """For each unknown: its `guess` and that guess's `spread`, and the `drift` of its random walk per √s.

    For each sensor: its `absolute` and `relative` noise, and its `initial` temperature. `rise` is the test's size.
    """

    guess: Array
    spread: Array
    drift: Array
    absolute: Array
    relative: Array
    initial: Array
    rise: float

    def opening(self, states: int) -> tuple[Array, Array, Track]:
        """The mean, the covariance and the track at the start, when the body's temperature is known."""
        mean, covariance = np.append(np.zeros(states), self.guess), np.diag(np.append(np.zeros(states), self.spread**2))
        unread = np.zeros((1, len(self.absolute)))
        gains = np.zeros((*unread.shape, len(mean)))
        return mean, covariance, Track(self.guess[None], covariance[None, states:].copy(), gains, unread, unread)

    def advance(
        self, mean: Array, covariance: Array, system: StateSpace, steps: Array, readings: Array, unforced: Array
    ) -> Track:
        noise = self.absolute, self.relative, unforced - self.initial
        return filtered(mean, covariance, system, steps[:, None] * self.drift**2, readings - unforced, noise)


def joined(tracks: list[Track]) -> Track:
    return Track(*(np.concatenate(parts) for parts in zip(*tracks, strict=True)))


def whole_track(record: HistoryProblem, settings: Settings, system: StateSpace, unforced: Array) -> Track:
    """The filter through all of a record, on a linear model."""
    mean, covariance, opening = settings.opening(system.outputs.shape[1])
    steps = np.diff(record.times)
    return joined([opening, settings.advance(mean, covariance, system, steps, record.readings[1:], unforced[1:])])


class Filter:
    """Extended if the model is nonlinear. It keeps every step, for smoothing, unless told not to `remember`."""

    def __init__(self, record: HistoryProblem, settings: Settings, remember: bool = True) -> None:
        self.settings, self.time, self._remember = settings, float(record.times[0]), remember
        self._model = LinearModel(record) if record.linearisation.is_linear else ExtendedModel(record, settings.rise)
        self._states = len(record.linearisation.modes.rates)
        self._mean, self._covariance, self.latest = settings.opening(self._states)
        self.times, self._tracks = [self.time], [self.latest]
        self._systems, self._unforced = list[StateSpace](), [settings.initial]

    def update(self, time: float, readings: Array) -> None:
        system, unforced = self._model.step(time, self._mean[: self._states], self._mean[self._states :])
        step, self.time = np.array([time - self.time]), time
        self.latest = self.settings.advance(self._mean, self._covariance, system, step, readings[None], unforced[None])
        if self._remember:
            self.times.append(time)
            self._tracks.append(self.latest)
            self._systems.append(system)
            self._unforced.append(unforced)

    @property
    def track(self) -> Track:
        return joined(self._tracks)

    def linear_model(self) -> tuple[StateSpace, Array]:
        """The system as linearised along the way, and the readings that it gives with no input."""
        systems = self._systems
        matrices = ([getattr(system, name) for system in systems] for name in ("transitions", "before", "after"))
        transitions, before, after = map(np.concatenate, matrices)
        return StateSpace(np.arange(len(systems)), transitions, before, after, systems[0].outputs), np.array(
            self._unforced
        )
