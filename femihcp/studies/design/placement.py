"""Where to put the sensors of an array, so that the field between them is known best.

The criterion is the posterior standard deviation of a steady field, rms over the boundary (A-optimal design). Sensors
are added one at a time where they lower it most. Then each in turn is moved to the best free place, until none moves.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from femihcp.geometry.locate import locate
from femihcp.instruments.layout import sensor_point
from femihcp.instruments.noise import NoiseModel
from femihcp.inverse.arrays.expected import ArrayVariance
from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.planning import reference_temperature
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.errors import refuse
from femihcp.problem.frames import axes_of, variables_at
from femihcp.problem.problem import Problem
from femihcp.problem.progress import task
from femihcp.problem.quantities import evaluate
from femihcp.problem.sensor_studies import Design
from femihcp.results.outcome import Outcome
from femihcp.results.plausibility import signal_of
from femihcp.results.tables import table

#: So many places are tried for each sensor, within these counts. The cost grows as the cube of the count.
_PLACES_EACH, _LEAST_PLACES, _MOST_PLACES = 5, 33, 64
_MOST_PASSES = 3
#: A layout must be better than the present one by this factor to be advised.
_AS_GOOD = 1.01
#: By default the field varies over so many gaps of an even layout. No layout can follow one that is much shorter.
_GAPS = 1.5
#: No hole can be drilled at an edge, so the places stay this share of a gap from it.
_FROM_THE_RIM = 0.25
_TIMES_SAMPLED = 21


def placement(problem: Problem, noises: Mapping[str, NoiseModel], boundary: str, settings: Design) -> Outcome:
    """The fitted sensors are moved along the boundary. All the places tried are at their median depth."""
    fitted = {f"sensors.{index}": sensor for index, sensor in enumerate(problem.sensors) if sensor.fit}
    sensors = tuple(replace(sensor, readings=None) for sensor in fitted.values())
    present = Experiment(replace(problem, sensors=sensors, maps=()))
    present.check()
    path = next((path for path in present.unknowns if boundary_and_key(path)[0] == boundary), None)
    if path is None:
        raise refuse("has no unknown to place sensors for", "Name one that has.", key="design.boundary", value=boundary)
    if len(present.unknowns) > 1 or len(sensors) > _MOST_PLACES // 2:
        warning = f"Sensors are placed only for one unknown field, and only up to {_MOST_PLACES // 2} of them."
        return Outcome({"warnings": [warning]}, {})
    if not (size := _size(present, path)):
        return Outcome({"warnings": [f"To have the sensors placed, give {path} a true value or a guess."]}, {})
    own = np.vstack([sensor_point(sensor, present.nominal.body) for sensor in sensors])
    depth, places, gap = _places(present, boundary, own)
    tried = tuple(replace(sensors[0], position=tuple(place), point=None) for place in places.tolist())
    every = Experiment(replace(present.problem, sensors=sensors + tried), present.sizing)
    given = [noises[path] for path in fitted]
    pairs = zip(every.observations, given + given[:1] * len(tried), strict=True)
    every = every.with_observations([item.with_noise(noise) for item, noise in pairs])
    length = settings.correlation_length or _GAPS * gap
    with task("placing the sensors"):
        variance = ArrayVariance(every, settings.contrast * size, length)
        now = list(range(len(sensors)))
        best = best_layout(variance.rms, range(len(sensors), len(sensors) + len(tried)), len(sensors))
    best = best if _AS_GOOD * variance.rms(best) < variance.rms(now) else now
    axes = axes_of(problem.body, own.shape[1])
    found = {"boundary": boundary, "axes": axes, "depth": depth, "size": size, "contrast": settings.contrast}
    found |= {"correlation_length": length, "present": own.tolist()}
    found |= {"best": sorted(np.vstack([own, places])[best].tolist()), "is_best": best == now}
    found |= {"present_error": variance.rms(now) / size, "best_error": variance.rms(best) / size}
    layouts = {"present": now, "best": best}
    data = table({}, {f"{name}_sd": ("point", variance.sd(chosen) / size, "1") for name, chosen in layouts.items()})
    data = data.assign_coords(
        {axis: ("point", along, {"units": "m"}) for axis, along in zip(axes, variance.points.T, strict=True)}
    )
    return Outcome({"placement": {path: found}, "warnings": []}, {f"placement/{boundary}": data})


def best_layout(error: Callable[[Sequence[int]], float], places: Sequence[int], count: int) -> list[int]:
    """`count` of the `places`, for the least `error`: forward selection, then exchange."""
    known = cache(lambda chosen: error(sorted(chosen)))

    def best_beside(kept: list[int]) -> int:
        return min((place for place in places if place not in kept), key=lambda new: known(frozenset([*kept, new])))

    chosen: list[int] = []
    while len(chosen) < count:
        chosen.append(best_beside(chosen))
    for _ in range(_MOST_PASSES):
        before = list(chosen)
        for index in range(count):
            chosen[index] = best_beside(chosen[:index] + chosen[index + 1 :])
        if chosen == before:
            break
    return sorted(chosen)


def _size(experiment: Experiment, path: str) -> float:
    """The peak of the true field, or else of the guess; zero if there is neither."""
    unknown, known, mesh = experiment.unknowns[path], experiment.nominal, experiment.mesh
    if (stated := unknown.guess if unknown.true is None else unknown.true) is None:
        return 0.0
    points, initial = mesh.points[np.unique(mesh.boundaries[boundary_and_key(path)[0]])], reference_temperature(known)
    times = np.linspace(experiment.start, experiment.end, _TIMES_SAMPLED)[:, None]
    values = evaluate(stated, {**variables_at(known.body, points), "places": points, "t": times, "T": initial})
    return float(np.nanmax(np.abs(signal_of(path, values, initial))))


def _places(experiment: Experiment, boundary: str, own: Array) -> tuple[float, Array, float]:
    """The sensors' median depth, points (places, dimension) at that depth all over the boundary, and the gap that an
    even layout of the sensors would have.
    """
    mesh, facets = experiment.mesh, experiment.mesh.boundaries[boundary]
    depth = float(np.median(locate(mesh.points, facets, own).distance))
    nodes = mesh.points[np.unique(facets)]
    corners = mesh.points[facets[:, : mesh.dimension]]
    sides = corners[:, 1:] - corners[:, :1]
    measure = np.sqrt(np.linalg.det(sides @ sides.transpose(0, 2, 1))).sum() / math.factorial(mesh.dimension - 1)
    gap = float((measure / len(own)) ** (1 / (mesh.dimension - 1)))
    if len(rim := _rim(experiment, facets[:, : mesh.dimension])):
        inside = KDTree(rim).query(nodes)[0]
        nodes = nodes[inside >= min(_FROM_THE_RIM * gap, inside.max() / 2)]
    points = nodes - depth * locate(mesh.points, facets, nodes).normals(mesh.points, facets)
    points = points[locate(mesh.points, mesh.cells, points).distance <= 1e-4 * mesh.extent]
    count = int(np.clip(_PLACES_EACH * len(own), _LEAST_PLACES, _MOST_PLACES))
    if len(points) < len(own):
        raise refuse("have too few places at their depth", "Set a smaller size in [mesh].", key="sensors")
    # Each next place is the one that is farthest from all before it.
    chosen = [int(np.linalg.norm(points - points.mean(axis=0), axis=1).argmax())]
    distances = np.full(len(points), np.inf)
    for _ in range(min(count, len(points)) - 1):
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return depth, points[chosen], gap


def _rim(experiment: Experiment, corners: Indices) -> Array:
    """The points where a boundary ends, from its facets' corners. An axis of revolution is no end."""
    mesh = experiment.mesh
    ends = np.vstack([np.delete(corners, corner, axis=1) for corner in range(corners.shape[1])])
    distinct, counts = np.unique(np.sort(ends, axis=1), axis=0, return_counts=True)
    rim = mesh.points[np.unique(distinct[counts == 1])]
    is_round = axes_of(experiment.nominal.body, mesh.dimension)[0] == "r"
    return rim[rim[:, 0] > 1e-9 * mesh.extent] if is_round else rim
