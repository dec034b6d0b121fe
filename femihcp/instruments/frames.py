"""Frames of a movie that do not show the wall: blank, frozen and shutter frames, and frames that leap and return."""

from dataclasses import dataclass, field, replace

import numpy as np

from femihcp.instruments.bridges import Trace
from femihcp.instruments.bursts import Bursts, find_bursts
from femihcp.instruments.excursions import TAILLESS, WIDEST, tail_of
from femihcp.instruments.heat_path import HeatPath
from femihcp.instruments.neighbours import Neighbours
from femihcp.instruments.patches import Patches
from femihcp.instruments.screening import LEAST_READINGS
from femihcp.problem.arrays import Array, Flags, Indices

#: Fewer frames than this do not show what is usual between them.
LEAST_FRAMES = 16
#: K. Readings that differ by no more than this were one number before some arithmetic.
_SAME = 1e-9
#: A scene is plain to see from so many times the usual change between frames, and steady if it changes by this share.
_PLAIN, _STEADY = 5.0, 0.3
#: A movie in so many of whose tiles the leaps are heat is a lively one, and only its mean is judged further.
_PATIENCE = 3
#: A tile is searched if it leaps by so many standard deviations, and back.
_SUDDEN = 4.0
#: A leap of less than this share of the points is local, and spoils only those points.
_LOCAL = 0.1
#: A point takes part in a leap from this share of its peak. Conduction leaves more than half of that next to the peak.
_INVOLVED = 0.25
#: The heat of a local leap is sought in so many neighbours of each of its points, of which so many stand for all.
_SURROUNDING, _SAMPLED = 24, 200


@dataclass
class Leaps:
    """Whole `frames` that leap, `lone` points of single frames that do, and the times of leaps that may be heat."""

    frames: Flags
    lone: dict[int, Indices] = field(default_factory=dict)
    unsure: list[float] = field(default_factory=list)


def blank_frames(record: Array, patches: Patches) -> Flags:
    """Frames of one value, after a frame that shows detail, in a movie whose frames mostly do."""
    spreads = np.ptp(patches.values, axis=1)
    found = np.zeros(len(record), dtype=bool)
    if patches.values.shape[1] >= LEAST_READINGS and np.mean(spreads > 0) > 0.5:
        for index in patches.rows[(spreads == 0) & np.logical_or.accumulate(spreads > 0)]:
            found[index] = np.nanmax(record[index]) == np.nanmin(record[index])
    return found


def frozen_frames(record: Array, patches: Patches) -> Flags:
    """Frames equal to the one before, in a movie whose noise makes its pixels waver from frame to frame."""
    steps = np.diff(patches.values, axis=0)
    found = np.zeros(len(record), dtype=bool)
    # An interpolated reading does not repeat, so most points are enough to suspect a frame.
    repeated = np.mean(np.abs(steps) <= _SAME, axis=1) > 0.5
    if not repeated.any():
        return found
    bends = np.diff(steps[~repeated, :: 1 + steps.shape[1] // _SAMPLED], 3, axis=0)
    if not np.count_nonzero(bends[1:] * bends[:-1] < 0) > 0.5 * bends[1:].size or repeated.all():
        return found
    # Equal frames at the start are a baseline that was filled in.
    for index in patches.rows[1:][repeated & ~np.logical_and.accumulate(repeated)]:
        found[index] = not (np.abs(record[index] - record[index - 1]) > _SAME).any()
    return found


def shutter_frames(count: int, patches: Patches, path: HeatPath) -> Flags:
    """Frames in which a steady scene is gone at once, with less than half the tail that heat must leave.

    The scene is how the tiles have come to differ since the first frame. No bridge is needed, so the shutter may stay
    closed for any time.
    """
    found = np.zeros(count, dtype=bool)
    least = tail_of(patches.whole, path)[1]
    if least < TAILLESS or len(patches.parts) < 4:
        return found
    scenes = patches.tile_means - patches.tile_means[0]
    scenes -= scenes.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(scenes, axis=1)
    changes = np.linalg.norm(np.diff(scenes, axis=0), axis=1)
    usual = max(float(np.median(np.linalg.norm(np.diff(scenes, 2, axis=0), axis=1))), patches.whole.least_variance**0.5)
    steady = (sizes[1:-1] > _PLAIN * usual) & (changes[:-1] < _STEADY * sizes[1:-1])
    gone = np.abs(np.sum(scenes[2:] * scenes[1:-1], axis=1)) < least / 2 * sizes[1:-1] ** 2
    for first in np.flatnonzero(steady & gone & (sizes[2:] < sizes[1:-1] / 2)) + 2:
        # A scene that came at once was itself the fault, and this is the wall again.
        earlier = scenes[:first][~found[patches.rows[:first]]]
        if (
            found[patches.rows[first - 1]]
            or np.linalg.norm(np.diff(earlier, axis=0), axis=1).max() > sizes[first - 1] / 2
        ):
            continue
        still = np.linalg.norm(scenes[first:] - scenes[first], axis=1) < _STEADY * sizes[first - 1]
        found[patches.rows[first:][np.logical_and.accumulate(still)]] = True
    return found


def leaping_frames(record: Array, patches: Patches, neighbours: Neighbours, path: HeatPath) -> Leaps:
    """Bursts in the mean of the whole picture, in its calmest tile, and then in the contrast of each tile."""
    leaps = Leaps(np.zeros(len(record), dtype=bool))
    # Heat that spreads along the surface stays in a picture about as long as in a patch of half its radius.
    radius = float(np.linalg.norm(neighbours.points[neighbours.usable].std(axis=0))) / 2

    def search(trace: Trace, way: HeatPath) -> Bursts:
        nonlocal patches
        bursts = find_bursts(trace, way, stepped=True)
        for stretch in bursts.faulty:
            _add_leap(leaps, record, patches, stretch, neighbours, path)
        patches = patches.without(leaps.frames)
        return bursts

    whole = patches.whole
    leaps.unsure += [
        float(whole.times[stretch.start]) for stretch in search(whole, replace(path, radius=radius)).unsure
    ]
    if len(patches.rows) >= LEAST_FRAMES and patches.calmest and _leaps_both_ways(patches.calmest):
        search(patches.calmest, path)
    in_vain = 0
    for tile in range(len(patches.parts)):
        if len(patches.rows) >= LEAST_FRAMES and in_vain < _PATIENCE and _leaps_both_ways(patches.contrast(tile)):
            in_vain += not search(patches.contrast(tile), replace(path, initial=0.0)).faulty
    leaps.unsure = sorted(time for time in set(leaps.unsure) if time in patches.times)
    return leaps


def _leaps_both_ways(trace: Trace) -> bool:
    """A quick sieve: whether a change that stands out from those beside it is soon undone by another."""
    changes = np.diff(trace.values)
    beside = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(changes, 2, "reflect"), 5), axis=1)
    leaps = changes - beside
    far = np.flatnonzero(leaps**2 > _SUDDEN**2 * 2 * trace.white_variance)
    ratios = -leaps[far[1:]] / leaps[far[:-1]]
    return bool(np.any((ratios > 1 / 2) & (ratios < 2) & (np.diff(far) <= WIDEST)))


def _add_leap(leaps: Leaps, record: Array, patches: Patches, stretch: slice, near: Neighbours, path: HeatPath) -> None:
    """A local leap with sharp edges is the camera's. One with soft edges may be a grain or a flake that glows."""
    rows = patches.rows[stretch]
    if stretch.start == 0 or stretch.stop == len(patches.rows):
        leaps.frames[rows] = True
        return
    before, after = (
        np.asarray(record[patches.rows[index]], dtype=float) for index in (stretch.start - 1, stretch.stop)
    )
    middle = len(rows) // 2
    excess = np.zeros(record.shape[1])
    excess[near.usable] = np.abs(record[rows[middle]] - before - (after - before) * (middle + 1) / (len(rows) + 1))[
        near.usable
    ]
    peak = float(np.fmax.reduce(excess))
    involved = np.flatnonzero(excess >= _INVOLVED * peak)
    if not 0 < len(involved) < _LOCAL * len(near.usable):
        leaps.frames[rows] = True
        return
    if all(np.isin(involved, leaps.lone.get(int(row), [])).all() for row in rows):
        return
    around = near.nearest(involved[:: 1 + len(involved) // _SAMPLED], _SURROUNDING)
    values = np.take(record, np.unique(around), axis=1)[patches.rows]
    values = values[:, np.isfinite(values).all(axis=0)]
    if values.size:
        contrast = values.mean(axis=1, dtype=float) - patches.whole.values
        again = find_bursts(patches.trace(contrast, values.shape[1]), replace(path, initial=np.nan), stepped=True)
        if not any(other.start < stretch.stop and stretch.start < other.stop for other in again.faulty):
            return
    core = around[excess[around[:, 0]] > 2 * _INVOLVED * peak, 1 : 1 + 2 * near.dimension]
    if not (excess[core] < _INVOLVED / 2 * peak).any():
        leaps.unsure.append(float(patches.times[stretch.start]))
        return
    for row in rows:
        leaps.lone[int(row)] = np.union1d(leaps.lone.get(int(row), involved), involved)
