"""The smoother of a plate, for very many records that share its model and their clock.

The gains are found once. Each record then costs three short recursions, which run across records in step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numba
import numpy as np

from femihcp.conduction.model import StateSpace
from femihcp.inverse.solvers.kalman import Smoother
from femihcp.problem.arrays import Array, Flags, Indices

_compiled = numba.njit(cache=True, fastmath=True, nogil=True)
_LANES = 128


@dataclass(frozen=True)
class Prior:
    """The flux's derivative of this `order` is white noise of this `intensity`; its first value has the
    variance `start`.
    """

    order: int
    intensity: float
    start: float


class PlateFilter:
    """`present` says which of the times have readings. The system's outputs are the reading and the
    wall temperature.
    """

    def __init__(self, system: StateSpace, times: Array, present: Flags, noise: float) -> None:
        self.system, self.times, self.present, self.noise = system, times, present, noise
        self._steps, self._span = np.diff(times), float(times[-1] - times[0])
        parts = (system.transitions, system.before + system.after, system.after)
        self._model = (system.kinds, *(np.ascontiguousarray(part[:, :, 0]) for part in parts), self._steps)
        self._outputs = np.ascontiguousarray(system.outputs)
        self._smoothers: dict[int, Smoother] = {}

    def _smoother(self, order: int) -> Smoother:
        if order not in self._smoothers:
            system, readings = self.system, np.where(self.present, 0.0, np.nan)[:, None]
            read = StateSpace(system.kinds, system.transitions, system.before, system.after, system.outputs[:1])
            self._smoothers[order] = Smoother(read, self.times, order, readings, np.full_like(readings, self.noise**2))
        return self._smoothers[order]

    def _start_precision(self, prior: Prior) -> Array:
        """The first slope may be as steep as both the first value and the later bends suggest."""
        return 1 / np.array([prior.start, prior.start / self._span**2 + prior.intensity * self._span][: prior.order])

    def respond(self, flux: Array) -> Array:
        """The reading's rise (times, records) under a flux (times, records)."""
        found = np.empty(flux.shape)
        _respond(*self._model, self._outputs[0], np.ascontiguousarray(flux, dtype=float), found)
        return found

    def deviances(self, records: Array, order: int, intensity: float, starts: Array) -> Array:
        """−2 log likelihood of all the records together, for each of some start variances."""
        gains = self._smoother(order).gains(np.array([1 / intensity]))
        innovations = np.ascontiguousarray(records, dtype=float).copy()
        _innovate(*self._model, self._outputs[0], gains.gains, innovations)
        weighted = gains.effects.T * gains.precisions
        pulls, plain = weighted @ innovations, float(gains.precisions @ np.einsum("tk,tk->t", innovations, innovations))
        priors = np.array([self._start_precision(Prior(order, intensity, start)) for start in starts])
        curvatures = weighted @ gains.effects + priors[:, :, None] * np.eye(order)
        explained = np.einsum("sij,ij->s", np.linalg.inv(curvatures), pulls @ pulls.T)
        logarithms = gains.logarithms + np.linalg.slogdet(curvatures)[1] - np.log(priors).sum(axis=1)
        return plain - explained + records.shape[1] * logarithms

    def likeliest(self, records: Array, order: int, near: Prior | None = None) -> tuple[Prior, float]:
        """The prior, and how much it lowers the deviance below that of no flux at all."""
        reach = float(np.abs(self.respond(np.ones((len(self.times), 1)))).max()) + 1e-300
        faint, strong = self.noise / reach, (np.abs(records).max() + self.noise) / reach
        faint /= math.sqrt(len(self.times))
        power, starts = 2 * order - 1, np.geomspace(1e-3 * faint**2, 1e4 * strong**2, 40)
        low, high = (
            math.log(1e-2 * faint**2 / self._span**power),
            math.log(1e4 * strong**2 / np.median(self._steps) ** power),
        )
        tried: dict[float, tuple[float, float]] = {}

        def deviance(logarithm: float) -> float:
            if logarithm not in tried:
                found = self.deviances(records, order, math.exp(logarithm), starts)
                tried[logarithm] = float(np.nan_to_num(found, nan=np.inf).min()), float(starts[found.argmin()])
            return tried[logarithm][0]

        best = (
            min(np.linspace(low, high, 9).tolist(), key=deviance)
            if near is None
            else min(max(math.log(near.intensity), low), high)
        )
        for step in (4.0, 2.0, 1.0, 0.5)[0 if near is None else 1 :]:
            while (nearby := min((max(best - step, low), min(best + step, high)), key=deviance)) and deviance(
                nearby
            ) < deviance(best) - 0.01:
                best = nearby
        unexplained = np.sum(records[self.present] ** 2) / self.noise**2 + records.shape[
            1
        ] * self.present.sum() * math.log(self.noise**2)
        return Prior(order, math.exp(best), tried[best][1]), float(unexplained - deviance(best))

    def tuned(self, prior: Prior) -> "TunedFilter":
        return TunedFilter(self, prior)


class TunedFilter:
    def __init__(self, plate: PlateFilter, prior: Prior) -> None:
        self._plate, self._prior, self._weights = plate, prior, np.array([1 / prior.intensity])
        self._smoother = plate._smoother(prior.order)
        self._gains = self._smoother.gains(self._weights)
        weighted = self._gains.effects.T * self._gains.precisions
        self._start = np.linalg.solve(weighted @ self._gains.effects + np.diag(plate._start_precision(prior)), weighted)

    def variance(self) -> Array:
        """Of the flux at each time."""
        return (
            self._smoother.smooth(self._weights, start_precision=self._plate._start_precision(self._prior)).sd[:, 0]
            ** 2
        )

    def apply(self, records: Array, columns: Indices, flux: Array, temperatures: Sequence[Array] = ()) -> None:
        """From these columns of `records` (times, n) into the same of `flux`, and of the fitted and wall rises.

        `flux` may be `records` itself.
        """
        plate, gains = self._plate, self._gains
        fitted, wall = temperatures or (flux[:0], flux[:0])
        kicks = self._prior.intensity * self._smoother.spans
        shared = (plate._outputs, gains.gains, gains.precisions, gains.effects, self._start, kicks)
        _smooth(
            *plate._model, *shared, np.asarray(records), columns, *(np.asarray(part) for part in (flux, fitted, wall))
        )


@_compiled  # type: ignore[untyped-decorator]
def _respond(
    kinds: Indices, decays: Array, levels: Array, lates: Array, steps: Array, reader: Array, flux: Array, found: Array
) -> None:
    states = np.zeros((len(reader), flux.shape[1]))
    found[:] = 0.0
    for time in range(1, len(flux)):
        for mode in range(len(reader)):
            kind = kinds[time - 1]
            decay, late, early = decays[kind, mode], lates[kind, mode], levels[kind, mode] - lates[kind, mode]
            for lane in range(flux.shape[1]):
                states[mode, lane] = decay * states[mode, lane] + early * flux[time - 1, lane] + late * flux[time, lane]
                found[time, lane] += reader[mode] * states[mode, lane]


@_compiled  # type: ignore[untyped-decorator]
def _innovate(
    kinds: Indices, decays: Array, levels: Array, lates: Array, steps: Array, reader: Array, gains: Array, table: Array
) -> None:
    """The readings (times, lanes) become the filter's innovations, which mean nothing where the gain is zero."""
    modes, lanes = len(reader), table.shape[1]
    states, value, slope, change = np.zeros((modes, lanes)), np.zeros(lanes), np.zeros(lanes), np.zeros(lanes)
    for time in range(1, len(table)):
        kind, step, last, row = kinds[time - 1], steps[time - 1], table[time - 1], table[time]
        to_value, to_slope = gains[time - 1, modes], gains[time - 1, modes + 1] if gains.shape[1] > modes + 1 else 0.0
        for lane in range(lanes):
            value[lane] += change[lane] + to_value * last[lane]
            slope[lane] += to_slope * last[lane]
            change[lane] = step * slope[lane]
        for mode in range(modes):
            decay, level, late, weight = decays[kind, mode], levels[kind, mode], lates[kind, mode], reader[mode]
            gain, state = gains[time - 1, mode], states[mode]
            for lane in range(lanes):
                state[lane] = decay * (state[lane] + gain * last[lane]) + level * value[lane] + late * change[lane]
                row[lane] -= weight * state[lane]


@_compiled  # type: ignore[untyped-decorator]
def _disturb(
    kinds: Indices, decays: Array, levels: Array, lates: Array, steps: Array,
    reader: Array, gains: Array, precisions: Array, kicks: Array, table: Array,
) -> None:  # fmt: skip
    """Backward: the innovations become the likeliest change of the flux, or of its slope, on the way to each time."""
    modes, lanes, sloped = len(reader), table.shape[1], gains.shape[1] > len(reader) + 1
    pulls, by_value, by_slope = np.zeros((modes, lanes)), np.zeros(lanes), np.zeros(lanes)
    surprise, carried, by_late = np.zeros(lanes), np.zeros(lanes), np.zeros(lanes)
    for time in range(len(table) - 1, 0, -1):
        kind, step, row = kinds[time - 1], steps[time - 1], table[time]
        to_value, to_slope = gains[time, modes], gains[time, modes + 1] if sloped else 0.0
        for lane in range(lanes):
            surprise[lane] = (
                precisions[time] * row[lane] - carried[lane] - to_value * by_value[lane] - to_slope * by_slope[lane]
            )
            carried[lane], by_late[lane] = 0.0, by_value[lane]
        for mode in range(modes):
            decay, level, late, weight = decays[kind, mode], levels[kind, mode], lates[kind, mode], reader[mode]
            gain, pull = gains[time - 1, mode], pulls[mode]
            for lane in range(lanes):
                here = pull[lane] + weight * surprise[lane]
                by_value[lane] += level * here
                by_late[lane] += late * here
                pull[lane] = decay * here
                carried[lane] += gain * pull[lane]
        for lane in range(lanes):
            by_slope[lane] += step * by_late[lane]
            row[lane] = kicks[time - 1] * (by_slope[lane] if sloped else by_late[lane])


@_compiled  # type: ignore[untyped-decorator]
def _smooth(
    kinds: Indices, decays: Array, levels: Array, lates: Array, steps: Array,
    outputs: Array, gains: Array, precisions: Array, effects: Array, start: Array, kicks: Array,
    records: Array, columns: Indices, flux: Array, fitted: Array, wall: Array,
) -> None:  # fmt: skip
    model, count, order = (kinds, decays, levels, lates, steps), len(records), len(start)
    for first in range(0, len(columns), _LANES):
        chosen = columns[first : first + _LANES]
        lanes = len(chosen)
        table, opening = np.empty((count, lanes)), np.zeros((2, lanes))
        for time in range(count):
            for lane in range(lanes):
                table[time, lane] = records[time, chosen[lane]]
        _innovate(*model, outputs[0], gains, table)
        for which in range(order):
            for time in range(count):
                for lane in range(lanes):
                    opening[which, lane] += start[which, time] * table[time, lane]
        for which in range(order):
            for time in range(count):
                for lane in range(lanes):
                    table[time, lane] -= effects[time, which] * opening[which, lane]
        _disturb(*model, outputs[0], gains, precisions, kicks, table)
        table[0], slope = opening[0], opening[1]
        for time in range(1, count):
            for lane in range(lanes):
                slope[lane] += table[time, lane]
                table[time, lane] = table[time - 1, lane] + (
                    steps[time - 1] * slope[lane] if order == 2 else table[time, lane]
                )
        _scatter(table, chosen, flux)
        if len(fitted):
            found = np.empty((count, lanes))
            for output, target in ((0, fitted), (1, wall)):
                _respond(*model, outputs[output], table, found)
                _scatter(found, chosen, target)


@_compiled  # type: ignore[untyped-decorator]
def _scatter(table: Array, columns: Indices, target: Array) -> None:
    for time in range(len(table)):
        for lane in range(len(columns)):
            target[time, columns[lane]] = table[time, lane]
