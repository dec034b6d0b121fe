"""Finding the stretches of a record that leap and return. `excursions` then tells them from heat."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from femihcp.instruments.bridges import Bridge, Trace, usual_square
from femihcp.instruments.excursions import (
    BRIEF,
    SMOOTH,
    VISIBLE,
    WIDEST,
    Cause,
    judge,
    misfit_of_heat,
    tail_of,
    widest_bump,
)
from femihcp.instruments.heat_path import HeatPath
from femihcp.problem.arrays import Flags, Indices

#: The gaps that are tried, in readings. Each is about √2 times the last.
_WIDTHS = (1, 2, 3, 4, 6, 8, 11, 16, 23, 32, 45, WIDEST)
#: Readings handled for one kind of bridge, and suspects judged, at most. The plainest come first.
_MOST_VALUES, _MOST_SUSPECTS = 200_000, 3000
#: A burst can hide a smaller one in its flanks, so the search is repeated without it.
_ROUNDS = 4
#: A fault has smooth flanks and so comes early. After so many suspects in a row that are none, the rest are none.
_PATIENCE = 16
#: So many leaps of heat are just a flux that is switched on and off.
_KINKS = 3
#: The flanks of a plain spike. Short ones fit between other spikes, and long ones show a small tail.
_PLAIN_FLANKS = (5, 16)
#: The widest burst that is looked for at the very end, or next to the first reading.
_OUTERMOST = 6
#: Faulty first readings end in a leap of so many times the rms change in so many readings after them.
_LEAP, _SETTLED = 6.0, 24


@dataclass
class Bursts:
    """The stretches that are `faulty`, and those that are kept but `unsure`."""

    faulty: list[slice] = field(default_factory=list)
    unsure: list[slice] = field(default_factory=list)


def find_bursts(trace: Trace, path: HeatPath, stepped: bool = False) -> Bursts:
    """If `stepped`, a burst may leave a step behind."""
    found: dict[Cause, list[slice]] = {cause: [] for cause in Cause}
    judged = np.zeros(len(trace.values), dtype=bool)
    if count := _leading(trace, path):
        found[Cause.FAULT].append(slice(0, count))
        judged[:count] = True
        trace = replace(trace, values=trace.values[np.arange(len(judged)).clip(count)])
    spikes, trace = _plain_spikes(trace, path, judged)
    found[Cause.FAULT] += spikes
    nearby = np.ones(len(trace.values), dtype=bool)
    for _ in range(_ROUNDS):
        suspects = _suspects(trace, nearby & ~judged, stepped)
        mended = trace.values.copy()
        nearby[:] = False
        # Brief and long suspects are counted apart.
        in_vain = [0, 0]
        for bridge, start in suspects:
            window = slice(start - bridge.left, start + bridge.width + bridge.right)
            # Beside a fault of this round, a suspect waits for the next.
            if in_vain[bridge.width > BRIEF] > _PATIENCE:
                continue
            if judged[start : start + bridge.width].any() or (mended[window] != trace.values[window]).any():
                continue
            cause, stretch, excess = judge(trace, bridge, start, path)
            in_vain[bridge.width > BRIEF] = 0 if cause is Cause.FAULT else in_vain[bridge.width > BRIEF] + 1
            if cause is Cause.NOISE or judged[stretch].any():
                continue
            judged[stretch] = True
            found[cause].append(stretch)
            if cause is Cause.FAULT:
                mended[stretch] -= excess
                nearby[max(stretch.start - 2 * WIDEST, 0) : stretch.stop + 2 * WIDEST] = True
        if not nearby.any():
            break
        trace = replace(trace, values=mended)
    # Where most leaps are plainly heat, so are those that are too small to tell.
    lively = len(found[Cause.HEAT]) > max(len(found[Cause.UNSURE]) + len(found[Cause.FAULT]), _KINKS)
    return Bursts(found[Cause.FAULT], [] if lively else found[Cause.UNSURE])


def _plain_spikes(trace: Trace, path: HeatPath, judged: Flags) -> tuple[list[slice], Trace]:
    """Brief bursts that need no fit of their own, of which a long record may have thousands; and the trace without.

    The misfit of heat to a box is a direction in which no heat of that sign has a positive part (Moreau's
    decomposition). A window that lies far out in that direction is therefore a fault. They are marked as `judged`.
    """
    found: list[slice] = []
    seeds = np.flatnonzero(trace.roughness > trace.far)
    if not len(seeds):
        return found, trace
    mended = trace.values.copy()
    for width, flank in itertools.product(range(1, _OUTERMOST), _PLAIN_FLANKS):
        bridge = Bridge(flank, width, flank)
        seeds = seeds[~judged[seeds]]
        starts = np.unique(seeds[:, None] - np.arange(width))
        starts = starts[(starts >= flank) & (starts + width + flank <= len(mended))]
        if not len(starts):
            continue
        ends = trace.times[[starts - flank, starts + width + flank - 1]]
        starts = starts[ends[1] - ends[0] < bridge.size * trace.interval]
        windows = np.lib.stride_tricks.sliding_window_view(mended, bridge.size)[starts - flank]
        residuals = bridge.residuals(windows)
        gaps = residuals[:, bridge.gap]
        signs = np.sign(gaps[:, 0])
        least = (gaps * signs[:, None]).min(axis=1)
        misfits = bridge.flank_variances(residuals)
        if not (least > trace.far * np.sqrt(misfits)).any():
            continue
        usual = trace.usual(bridge)
        basis = bridge.basis(np.arange(bridge.size, dtype=float))
        direction = misfit_of_heat(bridge, basis, (~bridge.flanks).astype(float), tail_of(trace, path))
        elsewhere = usual_square((trace.windows(bridge, trace.spread_starts(bridge)) @ direction) ** 2)
        scale = np.sqrt(np.maximum(elsewhere, np.maximum(misfits, usual.flanks) * (direction @ direction)))
        far = path.is_too_fast(width * trace.interval) | (signs * (residuals @ direction) > trace.far * scale)
        out = least > trace.far * np.sqrt(np.maximum(max(usual.gap, trace.reading_variance), misfits))
        # The bridge may bend into the edge of a longer burst, so both edges must show in the readings themselves.
        changes = np.diff(windows) * signs[:, None]
        changes -= np.median(changes, axis=1, keepdims=True)
        out &= np.minimum(changes[:, flank - 1], -changes[:, flank + width - 1]) > least / 2
        for index in np.flatnonzero(far & out & (misfits < SMOOTH * usual.flanks)):
            stretch = slice(int(starts[index]), int(starts[index]) + width)
            if not judged[stretch].any():
                judged[stretch] = True
                mended[stretch] -= gaps[index]
                found.append(stretch)
    return found, replace(trace, values=mended) if found else trace


def _leading(trace: Trace, path: HeatPath) -> int:
    """How many of the first readings are far from the initial temperature, to which the record then leaps.

    Heat leads away from that temperature, so a leap from it is left alone, unless no heat can have arrived.
    """
    away = trace.values[: min(WIDEST, len(trace.values) // 2)] - path.initial
    for count in range(1, len(away) // 2):
        least = np.abs(away[:count]).min()
        after = away[count : count + _SETTLED]
        noise = math.sqrt(max(np.mean(np.diff(after) ** 2), 2 * trace.reading_variance))
        unheated = trace.times[count] <= path.start or path.is_too_fast(trace.times[count] - trace.times[0])
        if unheated and count <= _OUTERMOST and np.abs(away[:count] - after[0]).min() > _LEAP * noise:
            return count
        if least > _LEAP * max(noise, abs(after[0]) / 2):
            return count
    return 0


def _suspects(trace: Trace, allowed: Flags, stepped: bool) -> list[tuple[Bridge, int]]:
    """Gaps round the rough places that stand out from their bridges, with their starts; the plainest first."""
    count = len(trace.values)
    seeds = np.flatnonzero((trace.roughness > 0) & allowed)
    seeds = seeds[np.argsort(-trace.roughness[seeds], kind="stable")]
    found = []
    for width in _WIDTHS:
        stride = 1 + width // 10
        # Short flanks follow a curved signal, and long ones average the noise.
        short, long = max(5, width // 2), max(16, 2 * width)
        for flank in (short, long):
            chosen = seeds[: _MOST_VALUES * stride // (width * (width + 2 * flank))]
            starts = np.unique(chosen[:, None] // stride - np.arange(-(-width // stride))) * stride
            fitting = starts[(starts >= flank) & (starts + width + flank <= count)]
            found += _standing_out(trace, Bridge(flank, width, flank), fitting)
            if width <= _OUTERMOST and flank == short:
                # A quintic follows a signal that bends by far more than its noise.
                found += _standing_out(trace, Bridge(flank, width, flank, degree=5), fitting)
            if stepped and flank == short:
                found += _standing_out(trace, Bridge(flank, width, flank, stepped), fitting)
            for bridge, own in _near_ends(starts, width, flank, count) if flank == short else ():
                found += _standing_out(trace, bridge, own)
    return [(bridge, start) for _, bridge, start in sorted(found, key=lambda entry: -entry[0])[:_MOST_SUSPECTS]]


def _near_ends(starts: Indices, width: int, flank: int, count: int) -> Iterator[tuple[Bridge, Indices]]:
    """Bridges with one short flank, and their starts, for a record of `count` readings."""
    room = count - width - starts
    yield Bridge(2, width, flank), starts[(starts >= 2) & (starts < flank) & (room >= flank)]
    yield Bridge(flank, width, 2), starts[(starts >= flank) & (room >= 2) & (room < flank)]
    # The outermost readings hardly enter the roughness, so they are always tried.
    if width <= _OUTERMOST:
        yield Bridge(1, width, flank), np.array([1])
        for right in (0, 1):
            yield Bridge(flank, width, right), np.array([count - width - right])


def _standing_out(trace: Trace, bridge: Bridge, starts: Indices) -> list[tuple[float, Bridge, int]]:
    """A quick first sieve, which gives each gap that passes a score."""
    if not len(starts):
        return []
    residuals = bridge.residuals(trace.windows(bridge, starts))
    squares = np.mean(residuals[:, bridge.gap] ** 2, axis=1)
    misfits = bridge.flank_variances(residuals)
    if not (squares > VISIBLE**2 * np.maximum(misfits, trace.white_variance)).any():
        return []
    usual = trace.usual(bridge)
    scores = squares / np.maximum(usual.gap, misfits)
    if bridge.width > widest_bump(trace):
        span = trace.smoothed_over
        # A long burst has edges of half its size, and a bend has none.
        scores[np.max((residuals[:, span:] - residuals[:, :-span]) ** 2, axis=1) < squares / 4] = 0.0
    # Of gaps that overlap, only the best is worth judging.
    best = np.ones(len(starts), dtype=bool)
    close = np.diff(starts) < bridge.width
    best[:-1] &= ~close | (scores[:-1] >= scores[1:])
    best[1:] &= ~close | (scores[1:] > scores[:-1])
    chosen = np.flatnonzero(best & (scores > VISIBLE**2))
    # The root favours a gap that holds a whole burst over one that holds its peak, but not a gap that is half empty.
    return [(bridge.width**0.5 * scores[index], bridge, int(starts[index])) for index in chosen]
