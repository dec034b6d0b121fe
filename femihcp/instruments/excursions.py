"""Whether a stretch that leaps and returns is heat or a fault, by conduction.

A stretch counts if it stands far out from a bridge that fits both its flanks. Two explanations are then compared by
their likelihood: a fault, which leaves the flanks smooth, and heat, which leaves at least the wall's tail in the flank
that follows. The second is a non-negative least-squares fit of pulses to the whole window.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from femihcp.instruments.bridges import FULL_FLANK, Bridge, Trace, Usual, usual_square
from femihcp.instruments.heat_path import HeatPath
from femihcp.problem.arrays import Array

#: The widest gap and the longest flank, in readings.
WIDEST, _LONGEST_FLANK = 64, 128
#: A stretch stands out if its rms is far out, or if its mean is and its rms is so many times the usual.
VISIBLE = 2.5
#: The flanks are smooth if their variance is within this factor of the usual, or their rms this share of the leap.
SMOOTH, _SLIGHT = 3.0, 0.04
#: The χ² by which a fault must beat heat. Whatever the size of a real pulse, it then takes noise of 3 sd to lose it.
_DECISIVE = 9.0
#: From this χ² a fault is the likelier by 4 to 1, which is worth a doubt.
_NOTABLE = 3.0
#: A wall that keeps more than this share of a rise is thin, and one that at once keeps less than that has no tail.
_THIN, TAILLESS = 0.7, 0.15
#: Two cycles of a sine correlate by −0.75 with themselves half a period later. Erratic readings seldom reach this.
_OPPOSED = -0.7
#: Fewer reference windows than this do not show what is usual.
_LEAST_REFERENCES = 20
#: Across more readings than this a cubic may miss a real bend, so a fault must also show its edges, by so many sd.
BRIEF, _EDGE = 10, 4.0
#: The second fall in a tail is smaller than the first by more than this factor: 2 on a half-space. A bend's is not.
_SLOWING = 1.5
#: A leap that takes fewer readings than this is as abrupt as noise lets it look.
_ABRUPT = 1.5
#: The core of a burst is out by this share of its peak.
_CORE = 0.1
#: A leap in the last readings matters from this share of the record's range.
_LAST_LEAP = 0.02


class Cause(Enum):
    NOISE = auto()
    HEAT = auto()
    UNSURE = auto()
    FAULT = auto()


@dataclass(frozen=True, eq=False)
class _Excursion:
    """The gap of a `bridge` that begins at the reading `start`."""

    trace: Trace
    bridge: Bridge
    start: int

    @property
    def window(self) -> slice:
        return slice(self.start - self.bridge.left, self.start + self.bridge.width + self.bridge.right)

    @cached_property
    def basis(self) -> Array:
        return self.bridge.basis(self.trace.times[self.window])

    @cached_property
    def values(self) -> Array:
        return np.asarray(self.trace.values[self.window] - self.trace.values[self.window.start])

    @cached_property
    def coefficients(self) -> Array:
        return np.linalg.lstsq(self.basis[self.bridge.flanks], self.values[self.bridge.flanks])[0]

    @cached_property
    def excess(self) -> Array:
        """The window's readings (size,) less the bridge."""
        return self.values - self.basis @ self.coefficients

    @cached_property
    def peak(self) -> float:
        gap = self.excess[self.bridge.gap]
        return float(gap[np.abs(gap).argmax()])

    @cached_property
    def misfit(self) -> float:
        return float(self.bridge.flank_variances(self.excess))

    @cached_property
    def references(self) -> Array:
        return self.trace.references(self.bridge, self.start)

    @cached_property
    def usual(self) -> Usual:
        """The larger of what is usual nearby and all over the record, as noise may grow and a few windows may err."""
        nearby = self.trace.usual_among(self.bridge, self.references)
        return Usual(*map(max, nearby, self.trace.usual(self.bridge)))

    @property
    def is_smooth_outside(self) -> bool:
        # What does not return at least halfway is a step, and no burst.
        if self.bridge.stepped and abs(self.peak) < 2 * abs(self.coefficients[-1]):
            return False
        return self.misfit <= max(SMOOTH * self.usual.flanks, (_SLIGHT * self.peak) ** 2)

    @property
    def stands_out(self) -> bool:
        gap = self.excess[self.bridge.gap]
        ratio = np.mean(gap**2) / max(self.usual.gap, self.misfit)
        in_mean = len(self.references) >= _LEAST_REFERENCES and gap.mean() ** 2 > self.trace.far**2 * self.usual.mean
        return bool(ratio > self.trace.far**2 or (ratio > VISIBLE**2 and in_mean))

    @property
    def rise(self) -> float:
        """How many readings its steepest slope would take to cross its whole range."""
        near = self.excess[self.bridge.left - 1 : self.bridge.gap.stop + 1]
        return float(np.ptp(near) / np.abs(np.diff(near)).max())

    @property
    def is_one_sided(self) -> bool:
        """Whether it swings back by no more than a filter's overshoot or the noise."""
        swing = -(self.excess[self.bridge.gap] * np.sign(self.peak)).min()
        return bool(swing < max(abs(self.peak) / 4, VISIBLE * math.sqrt(self.usual.gap)))

    @property
    def oscillates(self) -> bool:
        """With a period of at least four readings."""
        gap = self.excess[self.bridge.gap]
        products = np.correlate(gap, gap, "full")[len(gap) - 1 :]
        return len(gap) > 2 and products[1] > 0 and bool(products.min() < _OPPOSED * products[0])

    @property
    def fades(self) -> bool:
        """Whether it goes on falling, ever more slowly, after its steepest fall."""
        falls = -np.sign(self.peak) * np.diff(self.trace.values[self.start : self.window.stop + BRIEF])
        after = falls[falls[: self.bridge.width].argmax() + 1 :][:BRIEF]
        if len(after) < BRIEF:
            return False
        first, second = after[:2] - np.median(after[2:])
        least = max(_EDGE * math.sqrt(2 * self.trace.reading_variance), _SLIGHT**2 * abs(self.peak))
        return bool(first > _SLOWING * second and second > least)

    def has_edges(self, stretch: slice) -> bool:
        """Whether these readings begin and end with a leap that is far out of the noise, and half their own size."""
        span = min(self.trace.smoothed_over, self.bridge.size // 2)
        leaps = np.abs(self.excess[span:] - self.excess[:-span])
        first = stretch.start - self.window.start
        last = stretch.stop - self.window.start
        noise = math.sqrt(max(usual_square(leaps**2), 2 * self.trace.white_variance))
        least = max(_EDGE * noise, float(np.median(np.abs(self.excess[first:last]))) / 2)
        around = [leaps[max(edge - 2 * span - 1, 0) : edge + span + 1] for edge in (first, last)]
        return all((edge > least).any() for edge in around)

    def narrowed(self) -> "_Excursion":
        """With the gap cut down to its core, if the readings that this gives to the flanks fit them."""
        bridge = self.bridge
        core = np.flatnonzero(np.abs(self.excess[bridge.gap]) >= _CORE * abs(self.peak))
        first = int(core[0])
        width = int(core[-1]) + 1 - first
        if width == bridge.width:
            return self
        narrower = replace(
            bridge, left=bridge.left + first, width=width, right=bridge.size - bridge.left - first - width
        )
        other = _Excursion(self.trace, narrower, self.start + first)
        freed = np.abs(other.excess[narrower.flanks & ~bridge.flanks])
        return other if freed.max() ** 2 < VISIBLE**2 * self.usual.flanks else self

    def tightened(self) -> tuple[int, int]:
        """The start and width of what is visibly out, with the skirts into which a filter has smeared it."""
        gap = self.excess[self.bridge.gap]
        sd = math.sqrt(self.usual.flanks)
        visible = np.flatnonzero(np.abs(gap) >= min(3 * sd, abs(self.peak)))
        first = int(visible[0])
        last = int(visible[-1])
        while first > 0 and gap[first - 1] * np.sign(gap[first]) > 2 * sd:
            first -= 1
        while last + 1 < len(gap) and gap[last + 1] * np.sign(gap[last]) > 2 * sd:
            last += 1
        return self.start + first, last + 1 - first

    def evidence_of_fault(self, tail: Array, abrupt: bool) -> float:
        """χ² of the best heat, less χ² of a fault.

        The χ² are scaled by the usual variance of the readings along the heat's misfit, which allows for coloured
        noise. What the bridge misses of a bend is no noise, and counts as two independent readings only.
        """
        misfit = misfit_of_heat(self.bridge, self.basis, self.excess, tail, abrupt)
        of_heat = float(misfit @ misfit)
        of_fault = float(np.sum(self.excess[self.bridge.flanks] ** 2))
        along = usual_square((self.references @ misfit) ** 2) / max(of_heat, 1e-300)
        own = self.misfit if self.misfit <= SMOOTH * self.usual.flanks else of_fault / 2
        return (of_heat - of_fault) / max(along, self.usual.flanks, own)


def misfit_of_heat(bridge: Bridge, basis: Array, excess: Array, tail: Array, abrupt: bool = True) -> Array:
    """What is left (size,) of a window's `excess` by the likest heat on top of the `basis`.

    Heat is pulses in the gap and a steady flux after it, each with this `tail`. They all heat, all cool, or each has
    the sign of its reading: heat is not taken back at once. A bump that is not `abrupt` may be a mere bend of the
    record, so the flux after it may then change twice more.
    """
    from scipy.optimize import nnls

    lags = np.arange(bridge.size)[:, None] - np.arange(bridge.left, bridge.size)
    pulses = np.where(lags >= 0, tail[lags.clip(0)], 0.0)
    spells = [0, bridge.right // 4, bridge.right // 2]
    edges = np.append(np.arange(bridge.width), bridge.width + np.unique([0] if abrupt else spells))
    columns = np.column_stack([excess, np.add.reduceat(pulses, edges, axis=1)])
    orthonormal = np.linalg.qr(basis)[0]
    columns -= orthonormal @ (orthonormal.T @ columns)
    # A reading that has returned gives no sign, and keeps that of the last one that was out.
    gap = np.append(excess[bridge.gap], np.zeros(len(edges) - bridge.width))
    out = np.abs(gap) >= np.abs(gap).max() / 4
    own = np.sign(gap[np.maximum.accumulate(np.where(out, np.arange(len(gap)), out.argmax()))])
    misfits = []
    for signs in sorted({tuple(own), (1.0,) * len(own), (-1.0,) * len(own)}):
        responses = columns[:, 1:] * signs
        misfits.append(columns[:, 0] - responses @ nnls(responses, columns[:, 0], maxiter=50 * bridge.size)[0])
    return np.asarray(min(misfits, key=lambda values: float(values @ values)))


def tail_of(trace: Trace, path: HeatPath) -> Array:
    """The least tail that heat leaves in this trace, for the longest window."""
    count = WIDEST + _LONGEST_FLANK
    return path.least_tail(trace.interval, count) * path.kept_in_patch(trace.interval, count)


def widest_bump(trace: Trace) -> int:
    """A longer stretch is a fault only if it has edges."""
    return BRIEF + 2 * trace.smoothed_over


def judge(trace: Trace, bridge: Bridge, start: int, path: HeatPath) -> tuple[Cause, slice, Array]:
    """The cause of what is in this gap, the readings that stand out, and by how much they do."""
    first = _Excursion(trace, bridge, start).narrowed()
    start, width = first.tightened()
    stretch = slice(start, start + width)
    excess = first.excess[start - first.window.start :][:width]
    if not first.is_smooth_outside or first.peak**2 < _EDGE**2 * trace.reading_variance * (width <= BRIEF):
        return Cause.NOISE, stretch, excess
    if first.bridge.right < 2:
        return _cause_at_end(first, stretch, path) if first.stands_out else Cause.NOISE, stretch, excess
    has_edges = first.has_edges(stretch)
    if width > widest_bump(trace) and not has_edges:
        return Cause.NOISE, stretch, excess
    views = [first, *_longer_flanks(trace, start, width, bridge.stepped)]
    abrupt = first.rise < _ABRUPT and has_edges
    # Where a line fits the flanks as well, it absorbs less of a tail than a cubic does.
    straight = _Excursion(trace, replace(first.bridge, degree=1), first.start)
    if abrupt and straight.misfit <= min(SMOOTH / 2 * first.usual.flanks, SMOOTH * trace.reading_variance):
        views.append(straight)
    views = [view for view in views if has_edges or len(view.references) >= _LEAST_REFERENCES]
    if not any(view.stands_out for view in views):
        return Cause.NOISE, stretch, excess
    if has_edges and trace.times[first.window.stop - 1] <= path.start:
        return Cause.FAULT, stretch, excess
    return _cause(views, path, abrupt), stretch, excess


def _cause_at_end(view: _Excursion, stretch: slice, path: HeatPath) -> Cause:
    """No tail can confirm a leap in the last readings. It is suspect if no other in the record is half as large."""
    trace = view.trace
    largest = np.abs(np.diff(trace.values[: stretch.start])).max(initial=0.0)
    if abs(view.peak) <= max(2 * largest, _LAST_LEAP * np.ptp(trace.values)) or view.rise >= 2:
        return Cause.NOISE
    if stretch.start >= len(trace.values) - 2 or path.is_too_fast(view.rise * trace.interval):
        return Cause.FAULT
    # A flux that has set in goes on raising the temperature, to √3 of the first leap by the third reading.
    return Cause.UNSURE if view.rise < math.sqrt(2) else Cause.HEAT


def _longer_flanks(trace: Trace, start: int, width: int, stepped: bool) -> list[_Excursion]:
    """The stretch between ever longer flanks, while a bridge fits them. A short bridge absorbs most of a tail."""
    views: list[_Excursion] = []
    flank = max(6, width // 2)
    while flank <= min(start, len(trace.values) - start - width, _LONGEST_FLANK, 24 * width):
        view = _Excursion(trace, Bridge(flank, width, flank, stepped), start)
        if not view.is_smooth_outside:
            break
        views.append(view)
        flank *= 3
    return views


def _cause(views: list[_Excursion], path: HeatPath, abrupt: bool) -> Cause:
    shape = views[0]
    trace = shape.trace
    tail = path.least_tail(trace.interval, WIDEST + _LONGEST_FLANK)
    too_fast = path.is_too_fast(shape.rise * trace.interval)
    known = len(shape.references) >= _LEAST_REFERENCES
    known &= min(shape.bridge.left, shape.bridge.right) >= FULL_FLANK
    leaps = shape.rise <= 2 * (trace.smoothed_over if known else 1)
    # A smooth swing both ways takes its own heat back, and needs no tail.
    if shape.oscillates or not (leaps or too_fast or (known and shape.is_one_sided)):
        return Cause.HEAT
    least = tail_of(trace, path)
    evidence = max((view.evidence_of_fault(least, abrupt) for view in views), key=abs)
    if too_fast and evidence > _NOTABLE:
        return Cause.FAULT
    if evidence > _DECISIVE:
        # One cycle of heating and cooling makes a smooth bump in a thin wall, and a long one in any wall.
        width = shape.bridge.width
        is_bump = (tail[width] > _THIN and not leaps) or (width > widest_bump(trace) and shape.rise > 2)
        # A tail that is only too short may be that of a film on the surface, of which the problem says nothing.
        filmed = shape.fades and trace.smoothed_over == 1 and path.delay < trace.interval
        return Cause.UNSURE if filmed or (is_bump and path.delay < width * trace.interval) else Cause.FAULT
    is_tailless = tail[1] < TAILLESS and shape.misfit <= SMOOTH * trace.reading_variance
    if shape.rise <= 2 and evidence > (-_NOTABLE if is_tailless else _NOTABLE):
        return Cause.UNSURE
    return Cause.HEAT
