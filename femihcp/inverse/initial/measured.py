"""initial_temperature = "measured": from the baselines to a known temperature, or field, and its error.

Each point that was read at the start is also tared. What it read beyond the body's temperature is then an offset of the
instrument, and the noise of the start is in the band as the error of that offset.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from femihcp.geometry.mesh import Mesh
from femihcp.instruments.baseline import Baseline
from femihcp.inverse.initial.field import MeasuredField
from femihcp.inverse.initial.separation import Separation
from femihcp.problem.arrays import Array
from femihcp.problem.bodies import Body
from femihcp.problem.errors import refuse
from femihcp.problem.measurements import Map, Sensor, conversion_of, correction_of, is_snapshot
from femihcp.problem.paths import substitute
from femihcp.problem.problem import Problem, measurements_of, with_measurements
from femihcp.problem.quantities import Known, Uncertain
from femihcp.problem.verdict import Doubt

INITIAL = "body.initial_temperature"
#: Fewer points than this cannot tell a smooth field from the scatter of their offsets.
LEAST_POINTS = 30
#: An error of the level, or a pattern, below this share of the rise changes no answer that is worth a repeat.
_NEGLIGIBLE = 1e-3
#: A difference of over this share of the rise is more likely the body's than an instrument's, as for any offset.
SUSPECT = 0.05
#: It must also be so many times the noise.
_NOISES = 4.0
#: So many samples of the field's error give a band that holds 88% where that error is all of it.
_SAMPLES = 4
#: The error that diffuses needs repeats once it is this many times what the noise alone would make of it.
_BEYOND_NOISE = 1.2


@dataclass(frozen=True, eq=False)
class StartSetting:
    """What the start is measured in. `level_matters` is false where the answer depends only on the rise."""

    body: Body
    mesh: Callable[[], Mesh]
    diffusivities: Callable[[], tuple[float, float]]
    duration: float
    level_matters: bool


@dataclass(frozen=True, eq=False)
class MeasuredStart:
    """The `problem` with its initial temperature known, and what is to be said of each measurement, by its path."""

    problem: Problem
    notes: dict[str, list[str]] = field(default_factory=dict)


def is_picture(baseline: Baseline) -> bool:
    return int(np.isfinite(baseline.item.record[baseline.rows[-1]]).sum()) >= LEAST_POINTS


def measured_start(problem: Problem, baselines: Sequence[Baseline], setting: StartSetting) -> MeasuredStart:
    if not baselines:
        remedy = "Give a snapshot its wind-off picture as before, set start to a time that was read, or give a value."
        raise refuse("needs a reading at or before the start", remedy, key=INITIAL, value="measured")
    used = [each for each in baselines if each.item.fit] or baselines
    temperature: Known
    if pictures := [each for each in used if is_picture(each)]:
        temperature, notes = _from_pictures(problem, pictures, setting)
    else:
        temperature, notes = _from_points(problem, used, setting)
    read = {each.item.path for each in baselines}
    items = (
        replace(item, tare=True) if path in read and not is_snapshot(item) else item
        for path, item in measurements_of(problem).items()
    )
    return MeasuredStart(substitute(with_measurements(problem, items), {INITIAL: temperature}), notes)


def _calibration_variance(source: Sensor | Map, level: float) -> float:
    """Of a reading of this temperature, from the sd of the instrument's scale and offset."""
    variance = 0.0
    for key in ("scale", "offset"):
        if isinstance(quantity := getattr(source, key), Uncertain):
            moved = correction_of(substitute(source, {key: quantity.value + quantity.sd}))
            variance += (
                conversion_of(source).reconverted(np.array([level]), correction_of(source), moved)[0] - level
            ) ** 2
    return variance


def _level_sd(problem: Problem, baselines: Sequence[Baseline], level: float, variance: float, matters: bool) -> float:
    """The error of the level, where it is worth a place in the budget. A tare hides the instruments' own from that."""
    sources = measurements_of(problem)
    stated = np.mean([_calibration_variance(sources[each.item.path], level) for each in baselines]) / len(baselines)
    sd = math.sqrt(variance + stated)
    return sd if matters and sd > _NEGLIGIBLE * max(each.rise for each in baselines) else 0.0


def _from_points(
    problem: Problem, baselines: Sequence[Baseline], setting: StartSetting
) -> tuple[Known, dict[str, list[str]]]:
    """One temperature: a few points cannot tell their own offsets from a field."""
    readings = [each.picture[np.isfinite(each.picture)] for each in baselines]
    together = np.concatenate(readings)
    level = float(together.mean())
    of_noise = sum(len(own) * each.error**2 for own, each in zip(readings, baselines, strict=True)) / len(together) ** 2
    between = float(together.var(ddof=1)) / len(together) if len(together) > 1 else 0.0
    sd = _level_sd(problem, baselines, level, max(of_noise, between), setting.level_matters)
    notes: dict[str, list[str]] = {}
    spread = float(np.ptp(together))
    if spread > max(
        SUSPECT * max(each.rise for each in baselines), 2 * _NOISES * max(each.error for each in baselines)
    ):
        reason = (
            f"the points that are read differ by {spread:.2g} K at the start. That is taken as their offsets, and the "
            "body as uniform at their mean."
        )
        remedy = "If the body was not uniform, give initial_temperature as a profile or a formula."
        notes[baselines[0].item.path] = [Doubt(reason, remedy)]
    return Uncertain(level, sd) if sd else level, notes


def _from_pictures(
    problem: Problem, baselines: Sequence[Baseline], setting: StartSetting
) -> tuple[Known, dict[str, list[str]]]:
    pictures = [each.picture for each in baselines]
    found = Separation(setting.body, setting.mesh(), baselines, pictures, setting.diffusivities())
    notes = {each.item.path: list(_unexplained(found, index, setting.duration)) for index, each in enumerate(baselines)}
    sd = _level_sd(problem, baselines, found.level, 0.0, setting.level_matters)
    if found.is_uniform or np.ptp(found.field) < _NEGLIGIBLE * max(each.rise for each in baselines):
        return Uncertain(found.level, sd) if sd else found.level, notes
    errors = _diffusing_errors(found, setting.duration, np.random.default_rng([problem.seed, 3]))
    errors += [np.full(len(found.field), sd)] if sd else []
    return MeasuredField(found.seen, found.field, tuple(errors)), notes


def _diffusing_errors(found: Separation, duration: float, random: np.random.Generator) -> list[Array]:
    """Part of the camera's pattern is taken as the body's, and diffuses in the model though it truly stays.

    The band has an error of the size of the baseline's noise. A pattern far above that noise needs its own.
    """
    ratio = max(scatter / max(each.error, 1e-9) for scatter, each in zip(found.scatters, found.baselines, strict=True))
    if ratio < _BEYOND_NOISE:
        return []
    samples = found.error_samples(_SAMPLES, random)
    changes = [found.diffused(sample, found.diffusivities[1] * duration) for sample in samples]
    sizes = [float(np.sqrt(np.mean(np.array(part)[:, found.is_read] ** 2))) for part in (changes, samples)]
    if sizes[0] * ratio < _BEYOND_NOISE * sizes[1] or sizes[0] < _NEGLIGIBLE / 10 * found.baselines[0].rise:
        return []
    return [sample / math.sqrt(_SAMPLES) for sample in samples]


def _unexplained(found: Separation, index: int, duration: float) -> Iterator[str]:
    """A body that is warmer at its surface than under it cools faster than conduction along the surface can explain."""
    each, predicted = found.baselines[index], found.predicted_change(index)
    if each.change is None or predicted is None:
        return
    slowest, fastest = found.diffusivities
    left = each.change[0] - np.clip(found.diffusion().share, 0, 2 * fastest / slowest) * predicted
    largest = max(
        (abs(float(np.nanmean(left[tile]))) for tile in each.tiles if np.isfinite(left[tile]).any()), default=0
    )
    rate = largest / each.change[1]
    if largest > _NOISES * max(each.noise, each.wander) and rate * duration > SUSPECT * each.rise:
        reason = (
            f"its baseline changes by up to {rate:.2g} K/s more than conduction along the surface explains. Either the "
            "camera drifts, or the body is not uniform in depth at the start, as it is taken to be."
        )
        yield Doubt(reason, "Check start; let the model settle for longer, or give initial_temperature as a formula.")
