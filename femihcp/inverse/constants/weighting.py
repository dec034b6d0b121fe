"""The weights of all readings in a fit of constants, and how they are found again from its residuals.

Vectors hold the valid readings of each fitted observation in turn, the baseline included.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from femihcp.instruments.misfit import with_misfit
from femihcp.instruments.noise import NoiseModel, Wander
from femihcp.instruments.observations import Observation
from femihcp.inverse.constants.pictures import noises_of_patterns, patterns_of, with_lasting_errors
from femihcp.inverse.constants.residual_noise import (
    is_long,
    with_pooled_noise,
    with_residual_noise,
    with_trace_misfit,
    without_misfit,
)
from femihcp.inverse.constants.traces import WeightedTrace, covariance_of
from femihcp.problem.arrays import Array, Flags

#: Until the residuals show it, noise that could not be measured is taken as this share of the rise.
_UNMEASURED = 0.01
#: Less freedom than this is none, but for rounding.
_SOME_FREEDOM = 0.5


@dataclass(frozen=True, eq=False)
class ObservationWeights:
    """Of one observation: a trace for a sensor, or for each of the `patterns` (points, traces) of a picture.

    A picture has no traces until a Jacobian has given it patterns. `noise` is that of one point.
    """

    noise: NoiseModel
    traces: tuple[WeightedTrace, ...] = ()
    patterns: Array | None = None

    @property
    def misfit(self) -> Wander | None:
        """The largest, at one point."""
        root = 1.0 if self.patterns is None else math.sqrt(len(self.patterns))
        terms = (replace(trace.misfit, sd=trace.misfit.sd / root) for trace in self.traces if trace.misfit)
        return max(terms, key=lambda term: term.sd, default=None)


class WeightedObservation:
    """The readings of one observation that are `valid` (times, points), and the model's own error `floor`."""

    def __init__(self, item: Observation, floor: float) -> None:
        self.item = item
        self.floor = floor
        self.valid: Flags = np.isfinite(item.record)
        if item.noise.relative and not item.noise.white:
            # Such noise would make the baseline exact.
            self.valid[: item.first] = False
        self.rows: Flags = np.asarray(self.valid.any(axis=1))
        self.times = item.record_times[self.rows]
        self.is_picture = self.valid.shape[1] > 1
        self.is_measured = bool(item.source.noise or item.noise.absolute or item.noise.relative)

    @cached_property
    def stated(self) -> NoiseModel | None:
        """The least noise of a reading: what the user stated, or what the rounding makes."""
        item = self.item
        if item.source.noise is None and not item.step:
            return None
        stated = NoiseModel(item.source.noise.absolute, item.source.noise.relative) if item.source.noise else None
        if item.step and (stated is None or stated.white < item.step):
            return NoiseModel(item.noise.white / math.sqrt(item.noise.averaged), item.noise.relative)
        return stated

    def unpacked(self, vector: Array, missing: float) -> Array:
        """(times, points)."""
        table = np.full(self.valid.shape, missing)
        table[self.valid] = vector
        return table

    def projected(self, columns: Array, patterns: Array | None) -> list[Array]:
        """The columns (readings, k) as each trace has them: (its times, k)."""
        if patterns is None:
            return [columns]
        return list(np.stack([(self.unpacked(column, 0.0) @ patterns)[self.rows].T for column in columns.T], axis=2))

    def whiten(self, weights: ObservationWeights, columns: Array) -> Array:
        if not weights.traces:
            noise = weights.noise.with_floor(self.floor)
            return columns / math.sqrt(noise.white_variances(self.item.largest_rise / 2))
        parts = zip(weights.traces, self.projected(columns, weights.patterns), strict=True)
        return np.vstack([trace.whiten(part) for trace, part in parts])

    def weights(self, predicted: Array, patterns: Array | None, noise: NoiseModel | None = None) -> ObservationWeights:
        """Under the noise that the readings showed, or another. Relative noise follows the `predicted` readings."""
        item = self.item
        noise = noise or item.noise
        if not (self.is_measured or noise.white):
            noise = replace(noise, white=_UNMEASURED * item.largest_rise)
        if not self.times.size or (self.is_picture and patterns is None):
            return ObservationWeights(noise)
        rises = self.unpacked(predicted, np.nan)[self.rows] - item.initial
        if patterns is None:
            return ObservationWeights(noise, (WeightedTrace(self.times, item.start, rises[:, 0], noise, self.floor),))
        # Relative noise follows the rms rise under a pattern.
        under = np.sqrt(np.nan_to_num(rises) ** 2 @ patterns**2).T
        pairs = zip(under, noises_of_patterns(item, noise, patterns), strict=True)
        return ObservationWeights(
            noise, tuple(WeightedTrace(self.times, item.start, *pair, self.floor) for pair in pairs), patterns
        )


@dataclass(frozen=True, eq=False)
class Weighting:
    observations: Sequence[WeightedObservation]
    weights: Sequence[ObservationWeights]

    def _split(self, columns: Array) -> list[Array]:
        return np.split(columns, np.cumsum([np.count_nonzero(part.valid) for part in self.observations])[:-1])

    def whiten(self, columns: Array) -> Array:
        """Columns (readings, k) whose errors are independent standard normals. A picture's become far fewer."""
        return np.vstack(self.whiten_each(columns))

    def whiten_each(self, columns: Array) -> list[Array]:
        triples = zip(self.observations, self.weights, self._split(columns), strict=True)
        return [part.whiten(weights, own) for part, weights, own in triples]

    @classmethod
    def of_readings(cls, observations: Sequence[WeightedObservation]) -> "Weighting":
        return cls(observations, [part.weights(part.item.record[part.valid], None) for part in observations])

    @classmethod
    def kept(cls, observations: Sequence[WeightedObservation], weights: Sequence[ObservationWeights]) -> "Weighting":
        """With the weights of a fit to nearly the same readings."""
        pairs = zip(observations, weights, strict=True)
        moved = [replace(own, traces=tuple(trace.on(part.times) for trace in own.traces)) for part, own in pairs]
        return cls(observations, moved)

    def about(self, predicted: Array, jacobian: Array, residuals: Array | None = None) -> "Weighting":
        """For a fit with these readings and this Jacobian. With `residuals`, a picture's lasting errors are in it."""
        found = []
        for index, part in enumerate(self.observations):
            patterns, noise = None, None
            if part.is_picture and part.times.size:
                patterns = patterns_of(part.valid, self._split(jacobian)[index])
                if residuals is not None:
                    noise = with_lasting_errors(
                        part.item, part.unpacked(self._split(residuals)[index], np.nan), part.floor
                    )
            found.append(part.weights(self._split(predicted)[index], patterns, noise))
        return Weighting(self.observations, found)

    def without_misfit(self) -> "Weighting":
        def cleared(own: ObservationWeights) -> ObservationWeights:
            traces = tuple(replace(trace, noise=without_misfit(trace.noise)) for trace in own.traces)
            return ObservationWeights(without_misfit(own.noise), traces, own.patterns)

        return Weighting(self.observations, [cleared(own) for own in self.weights])

    def checked(self, predicted: Array, jacobian: Array, residuals: Array) -> "Weighting":
        """With the noise that the residuals show, and the misfit that no noise explains."""
        opening = self.about(predicted, jacobian, residuals)
        unknowns = jacobian.shape[1]
        covariance = covariance_of(opening.whiten(jacobian))
        traces: dict[tuple[int, int], WeightedTrace] = {}
        short: dict[bool, dict[tuple[int, int], Array]] = {False: {}, True: {}}
        systems = self._split(np.column_stack([residuals, jacobian]))
        for index, (part, weights) in enumerate(zip(self.observations, opening.weights, strict=True)):
            projected = part.projected(systems[index], weights.patterns)
            for number, (trace, system) in enumerate(zip(weights.traces, projected, strict=False)):
                if is_long(trace, unknowns):
                    found = with_residual_noise(trace, system[:, 0], system[:, 1:], part.stated)
                    traces[index, number] = with_trace_misfit(found, trace.misfit)
                else:
                    traces[index, number] = trace
                    short[part.is_measured or part.is_picture][index, number] = system
        for are_known, pool in short.items():
            own = [traces[key] for key in pool]
            freedom = sum(_freedom(traces[key], system[:, 1:], covariance) for key, system in pool.items())
            if freedom > _SOME_FREEDOM:
                pooled = with_pooled_noise(own, [system[:, 0] for system in pool.values()], freedom, are_known)
                traces.update(zip(pool, pooled, strict=True))
        found_weights = [
            replace(weights, traces=tuple(traces[index, number] for number in range(len(weights.traces))))
            for index, weights in enumerate(opening.weights)
        ]
        return Weighting(self.observations, _with_common_misfit(found_weights))

    def noises(self) -> dict[str, NoiseModel]:
        """Of one point of each observation, by its path."""
        found = {}
        for part, weights in zip(self.observations, self.weights, strict=True):
            noise = weights.noise if part.is_picture or not weights.traces else weights.traces[0].noise
            found[part.item.path] = with_misfit(without_misfit(noise), weights.misfit)
        return found


def _freedom(trace: WeightedTrace, jacobian: Array, covariance: Array) -> float:
    """Its readings, less its offset and its share of the constants, which is the trace of the influence matrix."""
    whitened = trace.whiten(jacobian)
    return len(jacobian) - trace.noise.tared - float(np.sum((whitened @ covariance) * whitened))


def _with_common_misfit(weights: list[ObservationWeights]) -> list[ObservationWeights]:
    """Which sensor is at fault is not known, so all get the largest misfit of any."""
    misfits = (own.misfit for own in weights if own.patterns is None and own.misfit)
    largest = max(misfits, key=lambda term: term.sd, default=None)
    return [
        own
        if own.patterns is not None
        else replace(own, traces=tuple(with_trace_misfit(t, largest) for t in own.traces))
        for own in weights
    ]
