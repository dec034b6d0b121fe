"""Constants from pictures, by the few patterns in which a picture depends on them.

The readings of each frame are projected on orthonormal patterns, the first of which is uniform. That loses next to
nothing of the constants, and gives one trace in time for each pattern. Flicker, stripes and blur are then simply part
of a trace's noise, and a fixed pattern is its offset.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from femihcp.instruments.layout import Layout
from femihcp.instruments.misfit import misfit_of, with_misfit
from femihcp.instruments.noise import Jump, NoiseModel, Wander
from femihcp.instruments.observations import Observation
from femihcp.instruments.spatial import SpatialNoise, noise_of_snapshot
from femihcp.problem.arrays import Array, Flags, Indices

#: A pattern this much weaker than the strongest holds under a thousandth of the information.
_WEAKEST = 0.03
#: Patterns are taken from so many frames, and no more than so many are kept for each constant.
_FRAMES, _PATTERNS_EACH = 12, 4
#: The noise of a patch of the picture is worked out for this many patches, as many as a misfit is looked for in.
_PATCHES = 24
#: A mean picture holds a fixed pattern if its scatter is this many times what the noise gives. Both are estimates.
_MORE_THAN_NOISE = 1.3
#: A record shows the body heating if it changes by this share of the rise.
_CHANGING = 0.5


def patterns_of(valid: Flags, jacobian: Array) -> Array:
    """(points, patterns), for the `jacobian` (readings, constants) of the readings that are `valid` (times, points)."""
    alive = np.asarray(valid.any(axis=0))
    uniform = alive / math.sqrt(alive.sum())
    ends = np.append(0, np.cumsum(valid.sum(axis=1)))
    chosen = np.unique(np.linspace(len(valid) - 1, 0, _FRAMES).round().astype(int))
    frames = np.zeros((len(chosen), valid.shape[1], jacobian.shape[1]))
    for frame, row in zip(frames, chosen, strict=True):
        frame[valid[row]] = jacobian[ends[row] : ends[row + 1]]
    # With orthonormal columns, what tells two constants apart counts as much as what they share.
    columns = frames.reshape(-1, jacobian.shape[1])
    basis, strengths, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0).clip(1e-300), full_matrices=False)
    # What is weaker than this is the rounding of the differences.
    basis = basis[:, strengths >= 1e-6 * strengths[0]]
    pictures = basis.reshape(*frames.shape[:2], -1).transpose(1, 0, 2).reshape(len(uniform), -1)
    others, strengths, _ = np.linalg.svd(pictures - np.outer(uniform, uniform @ pictures), full_matrices=False)
    return np.column_stack([uniform, others[:, strengths > _WEAKEST][:, : _PATTERNS_EACH * jacobian.shape[1]]])


def pattern_gains(spatial: SpatialNoise, layout: Layout, patterns: Array) -> Array:
    """The noise of each pattern (points, k) of unit norm, over that of one reading."""
    common = spatial.common_patterns(layout).T @ patterns
    return np.asarray(np.sqrt(spatial.white_factor**2 + np.sum(common**2, axis=0)))


def noises_of_patterns(item: Observation, noise: NoiseModel, patterns: Array) -> list[NoiseModel]:
    """From the `noise` of one point. A jump or a misfit may be common to all points, and then adds up."""
    root = math.sqrt(len(patterns))
    found = []
    for index, gain in enumerate(pattern_gains(noise.spatial, item.layout, patterns).tolist()):
        together = gain if index else root
        factors = {"wander": gain, "drift": gain, "misfit": root}
        own = replace(
            noise.scaled(gain),
            wander=tuple(replace(term, sd=factors[term.cause] * term.sd) for term in noise.wander),
            jumps=tuple(Jump(jump.time, together * jump.sd) for jump in noise.jumps),
            tared=_has_free_offsets(item, noise),
        )
        found.append(own)
    return found


def with_lasting_errors(item: Observation, residuals: Array, floor: float) -> NoiseModel:
    """The noise of a point, with what stays in the mean picture of the `residuals` (times, points; NaN if missing).

    What changes from point to point there is a fixed pattern, or in a snapshot the noise. What is smooth is a misfit,
    unless it stays the same while the body heats: then it is a fixed pattern too.
    """
    noise = item.noise
    # A jump of the offsets would pass for a fixed pattern, so only the frames before it are used.
    jump = min((jump.time for jump in noise.jumps), default=math.inf)
    heated = np.flatnonzero((item.record_times > item.start) & (item.record_times < jump))
    picture = _mean_picture(residuals[heated])
    if not np.isfinite(picture).any():
        return noise
    expected = _sd_of_mean(item, heated)
    misfit = 0.0
    if not _has_free_offsets(item, noise):
        level, spatial, misfit = _in_picture(item, picture, expected, floor)
        if len(item.record) == 1 and level > expected:
            noise = replace(noise, white=math.sqrt(noise.white**2 + level**2 - expected**2), spatial=spatial)
        elif _heats_up(item) and (misfit or level > _MORE_THAN_NOISE * max(expected, floor)):
            noise = replace(noise, offset=float(np.sqrt(np.nanmean(picture**2))))
        elif level > _MORE_THAN_NOISE * max(expected, floor):
            noise = replace(noise, offset=math.sqrt(level**2 - expected**2))
    if _has_free_offsets(item, noise):
        has_baseline = np.isfinite(residuals[: item.quiet]).any()
        early, late = (np.arange(item.quiet), heated) if has_baseline else np.split(heated, [len(heated) // 2])
        change = _mean_picture(residuals[late]) - _mean_picture(residuals[early])
        misfit = _in_picture(item, change, math.hypot(_sd_of_mean(item, early), _sd_of_mean(item, late)), floor)[2]
    if not misfit:
        return noise
    return with_misfit(noise, Wander(misfit, float(item.times[-1] - item.start), "misfit"))


def _heats_up(item: Observation) -> bool:
    """Whether the readings change enough in the record to tell heat from an offset without a baseline."""
    change = np.abs(item.record[-1] - item.record[0])
    return bool(np.fmax.reduce(change, initial=0.0) > _CHANGING * item.largest_rise)


def _has_free_offsets(item: Observation, noise: NoiseModel) -> bool:
    """A fixed pattern may have any shape. So wherever the record can fix it, its part in each pattern is left free."""
    return noise.tared or bool(noise.offset and ((item.noise.offset and item.quiet) or _heats_up(item)))


def _sd_of_mean(item: Observation, rows: Indices) -> float:
    """Of one point over these rows of the record."""
    noise = item.noise
    relative = noise.relative * float(np.sqrt(np.mean(np.nan_to_num(item.values[-1] - item.initial) ** 2)))
    return (
        replace(noise, white=math.hypot(noise.white, relative)).sd_of_mean(item.record_times[rows])
        if len(rows)
        else 0.0
    )


def _in_picture(item: Observation, picture: Array, expected: float, floor: float) -> tuple[float, SpatialNoise, float]:
    """The noise of a picture (points,) of residuals, at least the `expected`; its correlation; and the rms misfit."""
    seen = np.flatnonzero(np.isfinite(picture))
    if not seen.size:
        return expected, item.noise.spatial, 0.0
    level, spatial = noise_of_snapshot(item.layout, picture)
    if not (level or expected or item.source.noise):
        level = float(np.sqrt(np.mean(picture[seen] ** 2)))
    # Along the leaves of a k-d tree, a stretch of points is a patch of the picture.
    order = seen[KDTree(item.layout.points[seen]).indices]
    candidates = (level, spatial), (expected, item.noise.spatial)
    scatter = max(size * _patch_gain(correlation, item.layout, order) for size, correlation in candidates)
    places = np.arange(len(order), dtype=float)
    misfit = misfit_of(places, picture[order], NoiseModel(scatter).with_floor(floor))
    return *max(candidates, key=lambda pair: pair[0]), misfit.sd if misfit else 0.0


def _mean_picture(frames: Array) -> Array:
    counts = np.isfinite(frames).sum(axis=0)
    return np.where(counts > 0, np.nansum(frames, axis=0) / np.maximum(counts, 1), np.nan)


def _patch_gain(spatial: SpatialNoise, layout: Layout, order: Indices) -> float:
    patches = np.array_split(order, min(_PATCHES, len(order)))
    patterns = np.zeros((len(layout.points), len(patches)))
    for column, points in enumerate(patches):
        patterns[points, column] = 1 / math.sqrt(len(points))
    return float(np.sqrt(np.mean(pattern_gains(spatial, layout, patterns) ** 2)))
