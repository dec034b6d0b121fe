"""Bridging a stretch of a record by a polynomial through the readings on both sides of it.

What the bridge leaves is measured against what the same bridge leaves elsewhere in the record. That yardstick holds
for noise of any colour, for hum, and for the curvature of the signal, without a model of any of them.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from femihcp.problem.arrays import Array, Flags, Indices

#: So many windows nearby show what is usual. Their mean square is then good to about 15%.
_REFERENCES = 96
#: So many values of a long record show its scatter.
_SAMPLED = 20_000
#: Lengths of the means whose fourth differences find rough places. A flat burst of 64 shows its edges to the last.
_SCALES = (1, 2, 4, 8, 16)
#: Noise is mistaken for a fault in one record of so many, with ten kinds of gap tried at each reading.
_RECORDS, _KINDS = 1000, 10
#: Differences show a burst less well than its own bridge does, so a place is looked into from so many standard
#: deviations below the limit. From the second number below it, it is no sample of the noise.
_ROUGH, _VERY_ROUGH = 2.2, 1.2
#: Nothing below this share of a record's range is looked for. It would be lost in the conduction model's own error.
_NEGLIGIBLE = 1e-4
#: A flank is full from so many readings.
FULL_FLANK = 4
#: A mean of three readings lowers the finest noise 16 times. Wander on top of white noise gives under half of that.
_FILTERED = 7.0
#: A mean of 16 readings hides 28 times their variance. A level above that may be an oscillating signal's.
_MOST_HIDDEN = 30.0
#: The noise has levelled off when it changes by less than this factor between scales, in the calmest of so many parts.
_PLATEAU, _PARTS = 3.0, 3
#: The median of χ² with one degree of freedom, and the square beyond which a value is an outlier (3.5 sd).
MEDIAN_SQUARE, _OUTLYING_SQUARE = 0.455, 12.25


def usual_square(squares: Array) -> float:
    """The mean of some squares without their outliers, which may be a third of them."""
    if not squares.size:
        return 0.0
    mean = float(np.median(squares)) / MEDIAN_SQUARE
    for _ in range(3):
        mean = float(squares[squares <= _OUTLYING_SQUARE * mean].mean())
    return mean


@dataclass(frozen=True)
class Bridge:
    """A window of `left` readings, then a gap of `width`, then `right` readings. Those outside are the flanks.

    A `stepped` bridge lets the second flank lie higher or lower than the first, as after a recalibration. Between
    full flanks the polynomial has this `degree`.
    """

    left: int
    width: int
    right: int
    stepped: bool = False
    degree: int = 3

    @property
    def size(self) -> int:
        return self.left + self.width + self.right

    @property
    def gap(self) -> slice:
        return slice(self.left, self.left + self.width)

    @property
    def terms(self) -> int:
        """Beside a short flank it is at most a parabola, and where there is none a line."""
        shorter = min(self.left, self.right)
        return 1 + min(self.degree, 1 if shorter == 0 else 2 if shorter < FULL_FLANK else self.degree) + self.stepped

    @cached_property
    def flanks(self) -> Flags:
        return np.repeat([True, False, True], [self.left, self.width, self.right])

    def basis(self, times: Array) -> Array:
        """The polynomials (size, terms), with the step last."""
        powers = np.vander(2 * (times - times[0]) / (times[-1] - times[0]) - 1, self.terms - self.stepped)
        if not self.stepped:
            return powers
        return np.column_stack([powers, np.interp(np.arange(self.size), [self.left - 1, self.gap.stop], [0, 1])])

    def residuals(self, windows: Array) -> Array:
        """Evenly spaced windows (..., size) less their bridges."""
        basis, fit = _fit(self)
        return windows - (windows @ fit.T) @ basis.T

    def flank_variances(self, residuals: Array) -> Array:
        return np.sum(residuals[..., self.flanks] ** 2, axis=-1) / (self.left + self.right - self.terms)


@lru_cache(maxsize=512)
def _fit(bridge: Bridge) -> tuple[Array, Array]:
    basis = bridge.basis(np.arange(bridge.size, dtype=float))
    return basis, np.linalg.pinv(basis * bridge.flanks[:, None])


class Usual(NamedTuple):
    """What a bridge leaves of sound readings: the mean square in its gap, the square of the gap's mean, and the
    variance of its flanks.
    """

    gap: float
    mean: float
    flanks: float


@dataclass(frozen=True, eq=False)
class Trace:
    """One record (n,) without missing readings. Its `values` were rounded to `step`, if that is not zero."""

    times: Array
    values: Array
    step: float = 0.0
    _usual: dict[Bridge, Usual] = field(default_factory=dict, init=False)

    @cached_property
    def interval(self) -> float:
        return float(np.median(np.diff(self.times[:_SAMPLED])))

    @cached_property
    def far(self) -> float:
        """The standard deviations that Gaussian noise does not reach: 5.7 in 1,000 readings, and 6.8 in a million."""
        return math.sqrt(2 * math.log(_RECORDS * _KINDS * len(self.values)))

    @cached_property
    def least_variance(self) -> float:
        """A quiet record that is rounded hides its noise, and then flickers by a whole step."""
        return max(self.step / 2, _NEGLIGIBLE * float(np.ptp(self.values)), 1e-9) ** 2

    @cached_property
    def _differences(self) -> list[tuple[int, Array, float]]:
        """For each scale: the fourth differences of running means, squared and scaled to white noise; their mean."""
        found = []
        sums = self.values - self.values[0]
        for scale in _SCALES:
            if len(self.values) < 10 * scale:
                break
            differences = sums
            for _ in range(4):
                differences = differences[scale:] - differences[:-scale]
            squares = differences**2 / (math.comb(8, 4) * scale)
            found.append((scale, squares, usual_square(squares[:: 1 + len(squares) // _SAMPLED])))
            sums = sums[scale:] + sums[:-scale]
        return found

    @cached_property
    def white_variance(self) -> float:
        """Of the noise between neighbouring readings, which no bridge can undercut."""
        return max(self._differences[0][2], self.least_variance)

    @cached_property
    def smoothed_over(self) -> int:
        """About how many readings a logger's filter spans: the scale from which the noise's level stops rising."""
        # The calmest part of the record shows the noise best.
        levels = [
            min(usual_square(part[:: 1 + len(part) // _SAMPLED]) for part in np.array_split(squares, _PARTS))
            for _, squares, _ in self._differences
        ]
        for scale, level, coarser in zip(_SCALES, levels, levels[1:], strict=False):
            if level > _FILTERED * levels[0] and level / _PLATEAU < coarser < _PLATEAU * level:
                return scale
        return 1

    @cached_property
    def reading_variance(self) -> float:
        """Of one reading's noise, of which a logger's filter hides most from its neighbours."""
        level = self._differences[_SCALES.index(self.smoothed_over)][2]
        return float(np.clip(level / self.smoothed_over, self.white_variance, _MOST_HIDDEN * self.white_variance))

    @cached_property
    def roughness(self) -> Array:
        """How many standard deviations each reading (n,) is out at the scale where it is most; zero if few."""
        found = np.zeros(len(self.values))
        for scale, squares, level in self._differences:
            level = max(level, self.least_variance / scale)
            rough = np.flatnonzero(squares > (self.far - _ROUGH) ** 2 * level)
            centres = rough + (5 * scale - 1) // 2
            found[centres] = np.maximum(found[centres], np.sqrt(squares[rough] / level))
        return found

    def windows(self, bridge: Bridge, starts: Indices) -> Array:
        """(starts, size), for gaps that begin at these readings."""
        return np.lib.stride_tricks.sliding_window_view(self.values, bridge.size)[starts - bridge.left]

    def references(self, bridge: Bridge, start: int) -> Array:
        return bridge.residuals(self.nearby_windows(bridge, start))

    def nearby_windows(self, bridge: Bridge, start: int) -> Array:
        """Windows (k, size) near the gap at `start`, which do not reach into it."""
        spacing = max(1, min(bridge.size // 3, len(self.values) // _REFERENCES))
        steps = spacing * np.arange(_REFERENCES)
        starts = np.concatenate(
            [start - bridge.width - bridge.right - steps, start + bridge.width + bridge.left + steps]
        )
        starts = starts[(starts >= bridge.left) & (starts + bridge.width + bridge.right <= len(self.values))]
        nearest = starts[np.argsort(np.abs(starts - start))[:_REFERENCES]]
        return self.windows(bridge, nearest)

    def spread_starts(self, bridge: Bridge) -> Indices:
        """Starts of gaps all over the record."""
        last = len(self.values) - bridge.width - bridge.right
        return np.arange(bridge.left, last + 1, 1 + last // (4 * _REFERENCES))

    def usual_among(self, bridge: Bridge, residuals: Array) -> Usual:
        """From the residuals (k, size) of some windows. It is never less than white noise makes it."""
        gaps = residuals[:, bridge.gap]
        basis, fit = _fit(bridge)
        carried = basis[bridge.gap] @ fit
        white = self.white_variance
        return Usual(
            max(usual_square(np.mean(gaps**2, axis=1)), white * (1 + float(np.sum(carried**2)) / bridge.width)),
            max(
                usual_square(gaps.mean(axis=1) ** 2),
                white * (1 / bridge.width + float(np.sum(carried.mean(axis=0) ** 2))),
            ),
            max(usual_square(bridge.flank_variances(residuals)), white),
        )

    @cached_property
    def _roughest(self) -> Indices:
        return np.flatnonzero(self.roughness > self.far - _VERY_ROUGH)

    def usual(self, bridge: Bridge) -> Usual:
        """All over the record, away from its roughest places."""
        if bridge not in self._usual:
            starts = self.spread_starts(bridge)
            reached = np.searchsorted(self._roughest, [starts - bridge.left, starts + bridge.width + bridge.right])
            calm = bridge.residuals(self.windows(bridge, starts[reached[0] == reached[1]]))
            self._usual[bridge] = self.usual_among(bridge, calm)
        return self._usual[bridge]
