"""The classical reduction of a snapshot: each point as the face of its own plane wall, with no conduction along it."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.spatial import KDTree

from femihcp.conduction.factory import is_linear
from femihcp.conduction.loads import SurfaceField
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.maps.problem import MapProblem, View
from femihcp.inverse.movies.routes import maps_from_movie
from femihcp.inverse.solution import PointField, Solution
from femihcp.inverse.unknowns.map import MapBlock
from femihcp.inverse.walls import classical_walls, wall_under
from femihcp.problem.arrays import Array
from femihcp.problem.errors import refuse
from femihcp.problem.measurements import is_snapshot
from femihcp.problem.methods import OneDimensional
from femihcp.problem.problem import Problem
from femihcp.problem.quantities import Unknown

#: So many forward solutions tabulate h. A flux is so nearly in proportion to its rise that it needs fewer.
_LEVELS, _FLUX_LEVELS = 25, 13


def _inverse(wall: Problem, name: str, field: MapBlock, readings: Array) -> PchipInterpolator:
    """The unknown as a function of the reading, from a table of forward solutions. `name` is the heated face."""
    path, experiment = f"boundaries.{name}.{field.key}", Experiment(wall)

    def reading(value: float) -> float:
        return float(experiment.predict({path: value})[0][0, 0])

    base = experiment.stand_ins[path] if field.key == "fluid_temperature" else 0.0
    rest = reading(base)
    slope = reading(base + 1.0) - rest
    if not abs(slope) > 1e-13:
        raise refuse(
            "the heat has not reached the readings in one dimension", "Use the default method.", key="method.name"
        )
    low, high = np.sort((np.array([readings.min(), readings.max()]) - rest) / slope)
    if field.key != "h" and is_linear(experiment.nominal):
        levels = np.array([low - 1, high + 1])
        return PchipInterpolator(rest + slope * levels[:: int(np.sign(slope))], base + levels[:: int(np.sign(slope))])
    size = max(abs(low), abs(high), 1e-9)
    levels = np.linspace(min(low, 0) * 2 - 0.01 * size, max(high, 0) * 2 + 0.01 * size, _FLUX_LEVELS)
    if field.key == "h":
        # Near the fluid's temperature a small rise takes a very large h.
        levels = np.concatenate([[0], np.geomspace(0.02 * size, 100 * size, _LEVELS)])
    found = np.array([reading(base + level) for level in levels])
    if field.key == "h":
        # Noise takes some readings below the start, and clipping them would bias the mean.
        levels, found = np.append(-size, levels), np.append(rest - slope * size, found)
    order = np.argsort(found)
    order = order[np.diff(found[order], prepend=-np.inf) > 0]
    return PchipInterpolator(found[order], base + levels[order], extrapolate=False)


def _per_point(maps: MapProblem, field: MapBlock, view: View) -> tuple[Array, Array]:
    """The value and its standard deviation at every point of a view, NaN where there is no reading."""
    experiment, observation = maps.experiment, view.observation
    readings, problem = observation.values[0], replace(experiment.problem, start=experiment.start)
    read = np.flatnonzero(np.isfinite(readings))
    values, slopes = np.full((2, len(readings)), np.nan)
    values[read] = slopes[read] = 0.0
    for wall, own, weights in classical_walls(experiment, experiment.places(observation, experiment.nominal)).at(read):
        rows, heated = read[own], wall.side(field.boundary)
        plate = wall_under(problem, wall, view.boundary, view.depth, observation.times)
        inverse = _inverse(_only_unknown(plate, heated), heated, field, readings[rows])
        values[rows] += weights * inverse(readings[rows])
        slopes[rows] += weights * inverse(readings[rows], 1)
    return values, np.abs(slopes) * observation.sd(None, 0.0)[0]


def _only_unknown(wall: Problem, heated: str) -> Problem:
    """The other face of a thin wall counts as insulated where its own law is unknown."""
    known = {
        name: law
        for name, law in wall.boundaries.items()
        if not any(isinstance(v, Unknown) for v in vars(law).values())
    }
    return replace(wall, boundaries={**known, heated: wall.boundaries[heated]})


def classical_fields(maps: MapProblem, field: MapBlock) -> tuple[PointField, PointField]:
    """The estimate and its band, exact at the points of the boundary's first map."""
    views = [view for view in maps.views if view.boundary == field.boundary] or maps.views
    found = [_per_point(maps, field, view) for view in views]
    points = np.vstack([view.observation.layout.points for view in views])
    values, sds = np.hstack(found)
    valid = np.isfinite(values)
    if not valid.any():
        raise refuse("no reading can be reached in one dimension", "Check the fluid temperature.", key="method.name")
    nearest = KDTree(points[valid]).query(field.surface.points)[1]
    first = views[0].observation.layout.points
    return PointField(values[valid][nearest], found[0][0], first), PointField(sds[valid][nearest], found[0][1], first)


def one_dimensional(experiment: Experiment, method: OneDimensional) -> Solution:
    if not all(map(is_snapshot, experiment.problem.maps)):
        return maps_from_movie(experiment, method)
    maps, solution = MapProblem(experiment), Solution({}, {})
    for field in maps.fields:
        solution.values[field.path], solution.sd[field.path] = classical_fields(maps, field)
        solution.extras[field.path, "seen"] = SurfaceField(maps.seen(field))
    solution.warnings.append(
        "The one-dimensional reduction ignores conduction along the surface and its curvature, "
        "and its band covers noise alone. The residuals shown are those of the full body under this map."
    )
    return solution
