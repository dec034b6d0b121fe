"""A camera's recalibration, which shifts the offsets of its pixels from one frame to the next, and for good.

Three things give it away. Heat makes no step that differs from each pixel to the next. A step of flux goes on raising
the temperature and a pulse decays, while a shift stays as it is. And a camera mostly recalibrates while it shows
frozen or shutter frames.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from femihcp.instruments.bridges import MEDIAN_SQUARE, Bridge, Trace
from femihcp.instruments.excursions import TAILLESS, tail_of
from femihcp.instruments.heat_path import HeatPath
from femihcp.instruments.patches import Patches
from femihcp.instruments.scatter import robust_sd
from femihcp.instruments.screening import LEAST_READINGS
from femihcp.instruments.steps import DECISIVE_STEP, RecordStep, find_steps, step_at, step_weights
from femihcp.problem.arrays import Array, Flags

#: So many frames on each side are averaged to show a shift in the grain, and fitted to show its size.
_FLANK = 6
#: Neighbours in the grain correlate, which leaves about this share of them independent.
_INDEPENDENT = 1 / 3
#: The logarithm of the median of n squared normals has this standard deviation, over √n.
_MEDIAN_SCATTER = 2.33
#: A shift in the grain counts from so many standard deviations.
_FAR = 5.0
#: A point whose change is beyond so many standard deviations lies on the edge of a real pattern.
_OUTLYING = 3.0
#: A shift has all of its mean size in the first frame. A step of flux has 0.55 of it, and a pulse 2.4 times.
_AT_ONCE = (0.7, 1.4)
#: Or its change in one frame is so many times the variance of the changes beside it. A step of flux gives 5.8.
_ISOLATED = 10.0
#: A pattern covers the calmer points if they show this share of its variance.
_EVEN = 0.4
#: It recurs in a change that holds this share of it.
_RECURRING = 0.15
#: Emissivity and gain differ between pixels by less than this share, so a fainter grain may be that of real heat.
_FAINTEST = 0.1
#: Where there is already a sign of a recalibration, a step counts from so many standard deviations.
_EXPECTED = 4.0
#: A step is uniform if the tiles differ by less than this share of it.
_UNIFORM = 0.3
#: From this χ² a shift is the likelier by 4 to 1; from its negative, heat is.
_NOTABLE = 3.0


@dataclass(frozen=True)
class Shift:
    """From the frame `row` on, the points read too high by `size` (one for all, or one each), give or take `sd`."""

    row: int
    size: Array | float
    sd: float


@dataclass
class Recalibrations:
    """`unsure` are the times of steps that may as well be heat."""

    shifts: list[Shift] = field(default_factory=list)
    unsure: list[float] = field(default_factory=list)


def find_recalibrations(record: Array, patches: Patches, path: HeatPath, spoilt: Flags) -> Recalibrations:
    """The `patches` lack the faulty frames. Those that are `spoilt` (frames,) may have hidden a recalibration."""
    found = Recalibrations()
    resumed = [int(index) for index in np.flatnonzero(spoilt[patches.rows[1:] - 1]) + 1]
    # On a film the temperature follows a step of flux at once, and with the film's own grain.
    is_tailless = tail_of(patches.whole, path)[1] < TAILLESS
    grains = _grain_shifts(patches)
    steps = {step.during.stop: step for step in find_steps(patches.calmest or patches.whole, path)}
    for index in sorted({*resumed, *grains, *steps}):
        step = steps.get(index) or step_at(patches.calmest or patches.whole, slice(index, index), path, _EXPECTED)
        row = int(patches.rows[index])
        sizes = _step_of(patches.times, patches.tile_means, index)
        # A kink nearby spoils the wide fit, and noise the narrow one.
        narrow = _step_of(patches.times, patches.tile_means, index, flank=2)
        size = math.sqrt(min(np.mean(sizes**2), np.mean(narrow**2)))
        is_uniform = step is not None and _is_uniform(patches, index, step.size)
        grain = grains.get(index, 0.0)
        has_grain = grain > max(_FAINTEST * size, narrow.std() if is_tailless and index not in resumed else 0.0)
        if step and is_uniform and (has_grain or _is_shift(step, patches.whole, index in resumed, path.start)):
            found.shifts.append(Shift(row, step.size, math.hypot(step.size, grain)))
        elif (index in resumed or has_grain) and _tiles_shift(patches, index, path, grain):
            window = patches.rows[max(index - _FLANK, 0) : index + _FLANK]
            picture = _step_of(patches.times[np.isin(patches.rows, window)], record[window], min(index, _FLANK))
            found.shifts.append(Shift(row, np.nan_to_num(picture, nan=sizes.mean()), math.hypot(size, grain)))
        elif has_grain:
            found.shifts.append(Shift(row, 0.0, math.hypot(size, grain)))
        elif step and is_uniform and step.evidence > -_NOTABLE and not _is_onset(step, patches.whole):
            found.unsure.append(float(patches.times[index]))
    return found


def _is_uniform(patches: Patches, index: int, size: float) -> bool:
    """Whether each tile steps by this `size`, as far as the bends of its own record let that be seen."""
    sizes = _step_of(patches.times, patches.tile_means, index)
    others = [row for row in range(index - 2 * _FLANK, index + 2 * _FLANK + 1) if abs(row - index) >= _FLANK]
    others = [row for row in others if _FLANK <= row <= len(patches.rows) - _FLANK]
    errors = [np.abs(_step_of(patches.times, patches.tile_means, row)) for row in others[::2]]
    allowed = _OUTLYING * np.median(errors, axis=0) if errors else 0.0
    return bool(np.sqrt(np.mean((np.abs(sizes - size) - allowed).clip(0) ** 2)) < _UNIFORM * abs(size))


def _is_shift(step: RecordStep, whole: Trace, resumed: bool, start: float) -> bool:
    if whole.times[step.during.stop] <= start:
        return True
    if resumed:
        return step.evidence > -_NOTABLE
    return step.evidence > DECISIVE_STEP and not _is_onset(step, whole)


def _is_onset(step: RecordStep, whole: Trace) -> bool:
    """A first step that makes most of the rise is what a flash, a shock or contact with another body gives."""
    return bool(abs(step.size) > max(np.ptp(whole.values) / 2, 4 * np.ptp(whole.values[: step.during.start])))


def _tiles_shift(patches: Patches, index: int, path: HeatPath, grain: float) -> bool:
    """Whether the tiles step unevenly, by more than their `grain` does, and heat does not explain that better."""
    sizes = _step_of(patches.times, patches.tile_means, index)
    if not patches.parts or sizes.var() <= max(
        grain**2, _OUTLYING**2 * min(part.white_variance for part in patches.parts)
    ):
        return False
    contrasts = map(patches.contrast, range(len(patches.parts)))
    steps = [step for part in contrasts if (step := step_at(part, slice(index, index), path, _EXPECTED))]
    return len(steps) >= len(patches.parts) / 3 and sum(step.evidence for step in steps) > -_NOTABLE * len(steps)


def _step_of(times: Array, values: Array, index: int, flank: int = _FLANK) -> Array:
    """The step before the row `index` in each column of the `values`."""
    bridge = Bridge(min(index, flank), 0, min(len(times) - index, flank), stepped=True)
    window = slice(index - bridge.left, index + bridge.right)
    return np.asarray(step_weights(bridge, times[window]) @ (values[window] - values[index]))


def _grain_shifts(patches: Patches) -> dict[int, float]:
    """The standard deviation of the shifts between points, by the index of the first frame that has them.

    Medians over the points keep the edges of a real pattern out.
    """
    grain = patches.grain
    frames, count = grain.shape
    if count < LEAST_READINGS:
        return {}
    sums = np.vstack([np.zeros(count), np.cumsum(grain - grain[0], axis=0)])
    at = np.arange(1, frames)
    left = np.minimum(at, _FLANK)[:, None]
    right = np.minimum(frames - at, _FLANK)[:, None]
    lasting = (sums[at + right[:, 0]] - sums[at]) / right - (sums[at] - sums[at - left[:, 0]]) / left
    sudden = np.diff(grain, axis=0)
    floor = max(patches.whole.least_variance, patches.step**2 / 12)
    of_lasting = np.median(lasting**2, axis=1) / MEDIAN_SQUARE
    of_sudden = np.median(sudden**2, axis=1) / MEDIAN_SQUARE + 2 * floor
    levels = of_lasting / (1 / left + 1 / right)[:, 0] + floor
    usual = np.median(levels)
    beside = np.maximum(np.append(of_sudden[1:], of_sudden[-2]), np.append(of_sudden[1], of_sudden[:-1]))
    far = math.exp(_FAR * _MEDIAN_SCATTER / math.sqrt(_INDEPENDENT * count))
    isolated = np.flatnonzero(of_sudden > max(_ISOLATED, far) * beside)
    found = {
        int(index) + 1: math.sqrt(of_sudden[index] - beside[index])
        for index in isolated
        if _is_the_cameras(sudden[index], sudden, int(index))
    }
    suspects = np.flatnonzero((levels > far * usual) & (beside < far * np.median(of_sudden) + of_sudden / _ISOLATED))
    bulk = np.where(lasting**2 < _OUTLYING**2 * of_lasting[:, None], lasting, 0.0)
    shared, total = (np.sum(bulk * change, axis=1) for change in (sudden, lasting))
    at_once = (shared[suspects] - np.median(shared)) / (total[suspects] - np.median(total)).clip(1e-300)
    for index in suspects[(at_once > _AT_ONCE[0]) & (at_once < _AT_ONCE[1])]:
        if levels[index] > levels[max(index - 2, 0) : index + 3].max() / 2 and _is_the_cameras(
            lasting[index], sudden, index
        ):
            found[int(index) + 1] = robust_sd(lasting[index]) * math.sqrt(1 - usual / levels[index])
    return found


def _is_the_cameras(pattern: Array, changes: Array, index: int) -> bool:
    """Whether a `pattern` (j,) also covers the calmer half of the points, and is in no other of their `changes`.

    Real heat with a fine pattern stirs the same points whenever the flux changes.
    """
    # The ends of the means share their noise with the pattern.
    others = changes[~np.isin(np.abs(np.arange(len(changes)) - index), [0, _FLANK])]
    stirred = np.mean(others**2, axis=0)
    calmer = stirred <= np.median(stirred)
    if np.median(pattern[calmer] ** 2) < _EVEN * np.median(pattern**2):
        return False
    pattern = pattern[calmer]
    others = others[:, calmer]
    by_chance = np.linalg.norm(others, axis=1) * np.linalg.norm(pattern) / math.sqrt(_INDEPENDENT * len(pattern))
    return not np.any(np.abs(others @ pattern) > np.maximum(_RECURRING * (pattern @ pattern), _EXPECTED * by_chance))
