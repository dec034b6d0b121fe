"""Where and when each boundary's results are given, and the one forward solution that they are read from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from femihcp.conduction.elements import ElementModel
from femihcp.conduction.factory import mesh_of
from femihcp.conduction.model import ForwardModel, Laws, Places, Response
from femihcp.conduction.shells import stack_of
from femihcp.conduction.stepping import merge_times
from femihcp.instruments.layout import Layout, listed
from femihcp.inverse.experiment import Experiment, nearest_times
from femihcp.problem import bodies
from femihcp.problem.arrays import Array
from femihcp.problem.errors import refuse
from femihcp.problem.measurements import Map, is_snapshot
from femihcp.problem.output import Line
from femihcp.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Station:
    """Some places at some `times`. A record also has its `baseline` times; a snapshot has None, and no time axis."""

    places: Places
    layout: Layout
    times: Array
    baseline: Array | None


@dataclass(frozen=True, eq=False)
class Reading:
    """Temperatures (times, points) at a station, and the net flux where its boundary's temperature is imposed."""

    temperatures: Array
    flux: Array | None


def boundary_station(experiment: Experiment, known: Problem, model: ForwardModel, name: str) -> Station:
    """At a map's own points; else at the point nearest the first sensor; with no readings, at the mesh's nodes.

    A history has one point even from a map, near its middle.
    """
    maps = [item for item in experiment.observations if isinstance(item.source, Map)]
    if maps and not any(unknown.estimate == "history" for unknown in experiment.unknowns.values()):
        item = next((item for item in maps if getattr(item.source, "boundary", "") == name), maps[0])
        own, baseline = (
            experiment.places(item, known),
            None if is_snapshot(item.source) else item.record_times[: item.first],
        )
        if own.boundary == name:
            return Station(replace(own, depth=0.0) if own.depth else own, item.layout, item.times, baseline)
        places = _on_boundary(known, model, name, item.layout.points)
        return Station(places, Layout(item.layout.shape, item.layout.on_body, places.points), item.times, baseline)
    sensors = experiment.fitted or experiment.observations
    if not sensors and not isinstance(known.body, bodies.Wall):
        return node_station(experiment.elements(known), name, experiment.end)
    near = experiment.places(sensors[0], known).points if sensors else np.zeros((1, 1))
    near = near[[np.linalg.norm(near - near.mean(axis=0), axis=1).argmin()]]
    places = _on_boundary(known, model, name, near)
    if not sensors:
        return Station(
            places, listed(places.points, ()), np.linspace(experiment.start, experiment.end, 101), np.zeros(0)
        )
    times = reduce(merge_times, (item.record_times for item in sensors))
    return Station(places, listed(places.points, ()), times[times >= experiment.start], times[times < experiment.start])


def _on_boundary(known: Problem, model: ForwardModel, name: str, points: Array) -> Places:
    if isinstance(known.body, bodies.Wall):
        depth = {"front": 0.0, "back": bodies.total_thickness(known.body)}.get(name, points[0, 0])
        return Places(np.array([[depth]]), name)
    assert isinstance(model, ElementModel)
    return Places(model.probe(Places(points, name)).points, name)


def depth_station(experiment: Experiment, known: Problem, times: Array) -> Station:
    """Through a wall and the coatings of its front and back, with depths from the front's outer side."""
    depths = np.unique(mesh_of(known, experiment.sizing).points)
    for name, end, outward in (("front", depths[0], -1), ("back", depths[-1], 1)):
        if name in known.boundaries and known.boundaries[name].coating:
            heights = stack_of(name, known.boundaries[name], experiment.mesh, experiment.sizing).heights
            depths = np.union1d(depths, end + outward * np.append(heights, (heights[1:] + heights[:-1]) / 2))
    return Station(Places(depths[:, None]), listed(depths[:, None] - depths[0]), times, None)


def node_station(model: ElementModel, name: str, time: float) -> Station:
    points = model.space.points[model.space.face(name).nodes]
    return Station(Places(points, name), listed(points), np.array([time]), None)


def line_station(model: ElementModel, line: Line, time: float, path: str) -> Station:
    dimension = model.space.mesh.dimension
    if not len(line.start) == len(line.end) == dimension > 1:
        raise refuse("needs a 2D or 3D body, and one coordinate for each axis", "Check start and end.", key=path)
    points = model.probe(Places(np.linspace(line.start, line.end, line.points), line.boundary)).points
    return Station(Places(points, line.boundary), listed(points), np.array([time]), None)


def read_stations(
    model: ForwardModel, laws: Laws, stations: Mapping[str, Station]
) -> tuple[dict[str, Reading], Response]:
    """The readings, and the response that runs to the last time.

    Records share one solution, and each snapshot has its own. A station of the last time alone reads the last field.
    """
    groups: dict[float | None, list[str]] = {}
    for name, station in stations.items():
        imposed = getattr(laws.get(station.places.boundary or ""), "temperature", None) is not None
        if station.baseline is not None or len(station.times) == 1 or imposed or not isinstance(model, ElementModel):
            groups.setdefault(float(station.times[0]) if len(station.times) == 1 else None, []).append(name)
    readings: dict[str, Reading] = {}
    responses = []
    for members in groups.values():
        grid = reduce(merge_times, (stations[name].times for name in members))
        responses.append((grid[-1], response := model.solve(laws, grid, [stations[name].places for name in members])))
        for place, name in enumerate(members):
            rows, flux = nearest_times(grid, stations[name].times), response.fluxes.get(place)
            readings[name] = Reading(response.temperatures[place][rows], None if flux is None else flux[rows])
    last = max(responses, key=lambda pair: pair[0])[1]
    for name in stations.keys() - readings.keys():
        assert isinstance(model, ElementModel) and last.fields is not None
        readings[name] = Reading((model.probe(stations[name].places).matrix @ last.fields[-1])[None], None)
    return readings, last
