"""How each sensor answers each unknown constant over time, where it is and at the depths where it could be."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from femihcp.conduction.model import Places
from femihcp.conduction.stepping import merge_times
from femihcp.geometry.locate import locate
from femihcp.instruments.layout import sensor_point
from femihcp.instruments.noise import NoiseModel
from femihcp.instruments.observations import Observation
from femihcp.instruments.response import lag
from femihcp.inverse.constants.problem import ConstantProblem, Constants
from femihcp.inverse.constants.traces import WeightedTrace
from femihcp.inverse.experiment import Experiment
from femihcp.problem.arrays import Array
from femihcp.problem.boundaries import coating_thickness
from femihcp.problem.coatings import depth_origin
from femihcp.problem.measurements import Sensor, conversion_of, correction_of, time_constant_of, time_offset_of
from femihcp.problem.paths import substitute
from femihcp.problem.problem import Problem
from femihcp.problem.progress import task
from femihcp.studies.design.plate import plate_sensitivities
from femihcp.studies.nominal import after_baseline
from femihcp.studies.overview import heating_depth

_DEPTHS = 41


@dataclass(frozen=True, eq=False)
class Curves:
    """One sensor at the times `elapsed` since the start. Place 0 is its own, and the others are at `depths`.

    `rise` is (times, places). `scaled` is (times, places, unknowns): the derivative times the unknown's size, in K.
    `readings` are the times of its readings since the start, and `depth` is its own, where it could be moved.
    """

    name: str
    fit: bool
    noise: NoiseModel
    floor: float
    readings: Array
    elapsed: Array
    depth: float
    depths: Array
    rise: Array
    scaled: Array

    def _at(self, times: Array, place: int) -> tuple[Array, Array]:
        """The rise (times,) and the scaled sensitivities (times, unknowns)."""
        # Every response starts smoothly in √t, though not in t.
        both = CubicSpline(np.sqrt(self.elapsed), np.column_stack([self.rise[:, place], self.scaled[:, place]]))
        found = both(np.sqrt(times))
        return found[:, 0], found[:, 1:]

    def weighted(self, times: Array) -> Array:
        """(times, unknowns): the scaled sensitivities over the white noise of a reading."""
        rise, scaled = self._at(times, 0)
        return np.asarray(scaled / np.sqrt(self.noise.with_floor(self.floor).white_variances(rise))[:, None])

    def whitened(self, times: Array, place: int, every: int) -> Array:
        """The same under the whole noise model, at `every` so many of the times, each of which stands for the rest."""
        # A reading at the very start is part of the baseline, which the offset has already drawn on.
        times = times[times > 0] if self.noise.offset else times
        kept = times[every // 2 :: every]
        if not len(kept):
            return np.zeros((0, self.scaled.shape[2]))
        noise = self.noise.with_floor(self.floor)
        if every > 1:
            noise = noise.binned(every, float(np.ptp(times)) / len(times))
        rise, scaled = self._at(kept, place)
        return WeightedTrace(kept, 0.0, rise, noise, 0.0).whiten(scaled)


def curves_of(
    fit: ConstantProblem, values: Constants, boundary: str, horizon: float
) -> tuple[list[Curves], dict[str, str]]:
    """The curves of every sensor up to `horizon`, and how the derivative by each unknown was found."""
    source = fit.experiment
    sensors = [item for item in source.observations if isinstance(item.source, Sensor)]
    if not sensors:
        return [], {}
    elapsed = _grid([item.times - source.start for item in sensors], source.end - source.start, horizon)
    known = substitute(source.problem, values)
    dense = tuple(replace(sensor, times=source.start + elapsed, readings=None) for sensor in known.sensors)
    experiment = Experiment(replace(known, sensors=dense, maps=(), start=source.start, end=None))
    lines = [depth_line(source, experiment, item, boundary) for item in sensors]

    def temperatures(changes: Constants) -> Array:
        changed = experiment.known(changes)
        places = [Places(_points(changed, [points for _, _, points in lines]))]
        found = experiment.model(changed).solve(changed.boundaries, source.start + elapsed, places).temperatures[0]
        triples = zip(known.sensors, changed.sensors, np.split(found, ends, axis=1), strict=True)
        return np.hstack([_as_read(studied, actual, elapsed, part) for studied, actual, part in triples])

    ends = np.cumsum([1 + len(depths) for _, depths, _ in lines])[:-1]
    exact = {}
    if not any(time_constant_of(sensor) for sensor in known.sensors):
        exact = plate_sensitivities(known, _points(known, [points for _, _, points in lines])[:, 0], elapsed)
    rise, columns = temperatures({}), []
    with task("sensitivities", len(values)) as advance:
        for path, value in values.items():
            low, high = fit.neighbours(path, value)
            slope = exact.get(path)
            slope = (temperatures({path: high}) - temperatures({path: low})) / (high - low) if slope is None else slope
            columns.append(slope * fit.blocks[path].scale(value))
            advance()
    rises, scaled = np.split(rise - rise[0], ends, axis=1), np.split(np.stack(columns, axis=2), ends, axis=1)
    found = []
    for index, (item, sensor) in enumerate(zip(sensors, known.sensors, strict=True)):
        readings, (depth, depths, _) = item.times[item.valid[:, 0]] - source.start, lines[index]
        own = sensor.name, sensor.fit, after_baseline(item, item.noise), fit.floor, readings
        found.append(Curves(*own, elapsed, depth, depths, rises[index], scaled[index]))
    return found, {path: "analytic" if path in exact else "central differences" for path in values}


def _as_read(studied: Sensor, actual: Sensor, elapsed: Array, temperatures: Array) -> Array:
    """What the `actual` sensor reads of temperatures (times, places), on the clock and scale of the one `studied`."""
    found = lag(elapsed, temperatures, time_constant_of(actual))
    if shift := time_offset_of(actual) - time_offset_of(studied):
        found = CubicSpline(np.sqrt(elapsed), found)(np.sqrt((elapsed + shift).clip(0)))
    corrections = correction_of(actual), correction_of(studied)
    return found if corrections[0] == corrections[1] else conversion_of(actual).reconverted(found, *corrections)


def _points(known: Problem, lines: list[Array]) -> Array:
    pairs = zip(known.sensors, lines, strict=True)
    return np.vstack(
        [
            part
            for sensor, line in pairs
            for part in (sensor_point(sensor, known.body) - depth_origin(known, sensor), line)
        ]
    )


def _grid(records: list[Array], duration: float, horizon: float) -> Array:
    """Even in the logarithm for the start, even in time for loads that change, and holding the record's end."""
    first = min(duration / 100, *(float(times[times > 0][0]) for times in records))
    first = max(first, 1e-7 * duration)
    count = max(60, int(15 * math.log10(duration / first)))
    grid = merge_times(np.linspace(0, duration, 101), np.geomspace(first, duration, count))
    return merge_times(grid, np.geomspace(duration, horizon, 40)) if horizon > 1.001 * duration else grid


def depth_line(
    studied: Experiment, experiment: Experiment, item: Observation, boundary: str
) -> tuple[float, Array, Array]:
    """The sensor's depth under the heated face, the depths to try on the same normal, and their points.

    There are none for a junction, which the gauge fixes, nor for a sensor whose place is itself unknown. The
    test that is `studied` has the unknowns, and the `experiment` has their values.
    """
    mesh, known = experiment.mesh, experiment.nominal
    sensor = known.sensors[int(item.path.partition(".")[2])]
    point = sensor_point(sensor, known.body) - depth_origin(known, sensor)
    fixed = getattr(item.source, "point", None) or any(path.startswith(f"{item.path}.") for path in studied.unknowns)
    if fixed or not item.fit or boundary not in mesh.boundaries:
        return math.nan, np.zeros(0), point[:0]
    facets = mesh.boundaries[boundary]
    if mesh.dimension == 1:
        foot = mesh.points[facets.ravel()[:1]]
        inward = np.sign(mesh.points.mean() - foot)
    else:
        found = locate(mesh.points, facets, point)
        foot, inward = found.sampler(facets, len(mesh.points)) @ mesh.points, -found.normals(mesh.points, facets)
    coating = coating_thickness(known.boundaries.get(boundary))
    foot = foot - coating * inward
    depth = float(np.linalg.norm(point - foot))
    deepest = min(max(3 * heating_depth(studied), depth), mesh.extent + coating)
    # The second pass spreads the depths over the part of the line that the first found to be inside the body.
    for count in (400, _DEPTHS):
        depths = np.linspace(0, deepest, count)
        outside = locate(mesh.points, mesh.cells, foot + depths[:, None] * inward).distance > 1e-4 * mesh.extent
        outside &= depths > coating
        depths = depths[: int(outside.argmax())] if outside.any() else depths
        deepest = max(float(depths[-1]), depth)
    return depth, depths, foot + depths[:, None] * inward


def peak_of(curves: Curves, unknown: int, duration: float) -> dict[str, Any]:
    """Times since the start: where the sensitivity is largest within the record, and the most informative window.

    In the window a reading gives at least half of the information, (sensitivity/sd)², of the best one.
    """
    spline = CubicSpline(np.sqrt(curves.elapsed), curves.scaled[:, 0, unknown])
    times = np.linspace(0, math.sqrt(duration), 20001) ** 2
    values = spline(np.sqrt(times))
    peak = int(np.abs(values).argmax())
    information = curves.weighted(times)[:, unknown] ** 2
    best = int(information.argmax())
    poor = np.flatnonzero(information < information[best] / 2)
    window = times[[poor[poor < best].max(initial=-1) + 1, poor[poor > best].min(initial=len(times)) - 1]]
    whole = np.linspace(0, math.sqrt(curves.elapsed[-1]), 20001)
    later = np.abs(spline(whole))
    turns = whole[later.argmax()] ** 2 > duration and later[-1] < 0.99 * later.max()
    return {
        "peak_time": times[peak],
        "peak": values[peak],
        "still_rising": peak == len(times) - 1,
        "later_peak_time": whole[later.argmax()] ** 2 if turns else None,
        "window": window,
    }
