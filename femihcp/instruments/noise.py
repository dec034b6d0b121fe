"""The one model of an instrument's noise. At each point that is read,

    noise(t) = white(t) + Σ wander(t) + offset

Each wander is an Ornstein-Uhlenbeck process, the continuous form of AR(1) noise. The offset is constant but for its
jumps. Both are Markov, so a Kalman filter carries them as states, and whitening costs one pass through the record.

Noise that a logger has filtered, averaged, held or resampled stands here as the white noise of the same spectral
density at low frequencies. That is where an estimate is cut off, so it is the density that matters.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from femihcp.instruments.spatial import SpatialNoise
from femihcp.problem.arrays import Array


@dataclass(frozen=True)
class Wander:
    """Noise with the covariance  sd² exp(−|Δt|/time).

    A "drift" was seen in the baseline. A "misfit" is what the conduction model cannot explain of the readings.
    """

    sd: float
    time: float
    cause: Literal["wander", "drift", "misfit"] = "wander"


class Jump(NamedTuple):
    """The offset changes by a random amount of this `sd`, between the last reading before `time` and the next."""

    time: float
    sd: float


class NoiseStates(NamedTuple):
    """state[k] = decays[k] state[k − 1] + √variances[k] × a standard normal; both are (times, states)."""

    decays: Array
    variances: Array


@dataclass(frozen=True)
class NoiseModel:
    """All standard deviations are in kelvin, but for `relative`, which is a share of the rise and is white.

    `white` is the equivalent white noise. A filter has lowered its variance in each reading by the factor `averaged`,
    and `passed` is the share of its level that is left in bins of 1, 2, 4, ... readings (see `allan`).
    `offset` is the prior standard deviation of each point's offset, of which the baseline is the best evidence.
    `tared` says that the mean of the baseline has been taken off the readings; the offset is then what that left.
    `remarks` name what else was found, such as a hum that has been taken off.
    """

    white: float = 0.0
    relative: float = 0.0
    averaged: float = 1.0
    wander: tuple[Wander, ...] = ()
    offset: float = 0.0
    jumps: tuple[Jump, ...] = ()
    tared: bool = False
    spatial: SpatialNoise = SpatialNoise()  # noqa: RUF009
    remarks: tuple[str, ...] = ()
    passed: tuple[float, ...] = ()

    @property
    def absolute(self) -> float:
        """The standard deviation of one reading about its own offset and drift, as a user would state it."""
        wandering = sum(term.sd**2 for term in self.wander if term.cause == "wander")
        return math.sqrt(self.white**2 / self.averaged + wandering)

    @property
    def is_independent(self) -> bool:
        """Whether each reading's error is independent of the others in time."""
        return not (self.wander or self.offset or self.jumps)

    def scaled(self, factor: float) -> "NoiseModel":
        return replace(
            self,
            white=factor * self.white,
            relative=factor * self.relative,
            wander=tuple(replace(term, sd=factor * term.sd) for term in self.wander),
            offset=factor * self.offset,
            jumps=tuple(Jump(jump.time, factor * jump.sd) for jump in self.jumps),
        )

    def with_floor(self, floor: float) -> "NoiseModel":
        """With the conduction model's own error, in kelvin, added to the white noise."""
        return replace(self, white=math.hypot(self.white, floor))

    def binned(self, size: int, step: float) -> "NoiseModel":
        """The noise of the means of `size` readings, `step` apart. Wander that a bin outlasts becomes white."""
        brief = [term for term in self.wander if term.time < size * step / 2]
        density = self.white**2 + sum(term.sd**2 / math.tanh(step / term.time / 2) for term in brief)
        slow = tuple(term for term in self.wander if term not in brief)
        relative = self.relative / math.sqrt(size)
        return replace(self, white=math.sqrt(density / size), relative=relative, averaged=1.0, passed=(), wander=slow)

    def sd_of_mean(self, times: Array) -> float:
        """Of the white and wandering noise, averaged over these times."""
        # The wander's share hardly depends on how densely it is sampled, so a few hundred times stand for all.
        wander = NoiseModel(wander=self.wander).covariance(times[:: 1 + len(times) // 300]).mean()
        return math.sqrt(self.white**2 / max(len(times), self.averaged) + wander)

    def white_variances(self, rises: Array | float = 0.0) -> Array:
        return np.asarray(self.white**2 + (self.relative * rises) ** 2)

    def states(self, times: Array) -> NoiseStates:
        """One state for each wander, then one for the offset if there is one."""
        steps = np.diff(times, prepend=-np.inf)
        decays = [np.exp(-steps / term.time) for term in self.wander]
        variances = [-(term.sd**2) * np.expm1(-2 * steps / term.time) for term in self.wander]
        if self.offset or self.jumps:
            gained = np.zeros(len(times) + 1)
            gained[0] = self.offset**2
            for jump in self.jumps:
                gained[np.searchsorted(times, jump.time)] += jump.sd**2
            decays.append(np.isfinite(steps).astype(float))
            variances.append(gained[:-1])
        return NoiseStates(*(np.reshape(part, (-1, len(times))).T.copy() for part in (decays, variances)))

    def covariance(self, times: Array, rises: Array | float = 0.0) -> Array:
        """(times, times), at one point. For short records only."""
        lags = np.abs(times[:, None] - times)
        total = self.offset**2 + np.diag(self.white_variances(rises) + np.zeros(len(times)))
        for term in self.wander:
            total += term.sd**2 * np.exp(-lags / term.time)
        for jump in self.jumps:
            total += jump.sd**2 * np.outer(times >= jump.time, times >= jump.time)
        return total

    def whiten(self, times: Array, columns: Array, rises: Array | float = 0.0) -> Array:
        """L⁻¹ columns (times, k), where L Lᵀ is the covariance: noise becomes independent standard normals."""
        variances = self.white_variances(rises) + np.zeros(len(times))
        if self.is_independent:
            return columns / np.sqrt(variances)[:, None]
        from femihcp.instruments.whitening import standardised_innovations

        return standardised_innovations(*self.states(times), variances, np.ascontiguousarray(columns, dtype=float))

    def colour(self, times: Array, normals: Array, rises: Array | float = 0.0) -> Array:
        """L normals (times, k), the inverse of `whiten`: independent standard normals become samples of the noise.

        `rises` is (times, 1) or (times, k).
        """
        if self.is_independent:
            return np.sqrt(self.white_variances(rises)).astype(normals.dtype) * normals
        from femihcp.instruments.whitening import coloured

        variances = self.white_variances(rises) + np.zeros((len(times), 1))
        return coloured(*self.states(times), variances.mean(axis=1), np.ascontiguousarray(normals))

    def in_words(self) -> str:
        """Such as "0.05 K, smoothed over about 5 readings; a hum of 0.1 K at 7 Hz"."""
        random = f"{self.white / math.sqrt(self.averaged):.2g} K"
        random += f" and {100 * self.relative:.2g}% of the rise" if self.relative else ""
        # Below this a filter is too slight to be worth a word.
        smoothed = self.averaged > 1.5
        parts = [f"{random}, smoothed over about {self.averaged:.0f} readings" if smoothed else f"{random}, white"]
        for term in self.wander:
            parts.append(
                {
                    "wander": f"{term.sd:.2g} K that wanders over about {term.time:.2g} s",
                    "drift": f"a drift of about {term.sd:.2g} K in the test",
                    "misfit": f"a misfit of the model of {term.sd:.2g} K",
                }[term.cause]
            )
        if self.tared:
            parts.append("an offset, found from the first readings")
        elif self.offset:
            parts.append(f"a fixed pattern of {self.offset:.2g} K")
        parts += [f"offsets that shift by {jump.sd:.2g} K at {jump.time:.4g} s" for jump in self.jumps]
        return "; ".join([*parts, *self.spatial.in_words(), *self.remarks])
