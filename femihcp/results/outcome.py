"""From a solution to what the user gets: a summary, and datasets by their group in result.nc."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from femihcp.conduction.elements import ElementModel
from femihcp.conduction.model import Places, Response
from femihcp.instruments.observations import Observation
from femihcp.instruments.offsets import with_offsets
from femihcp.inverse.detail.fields import DetailAt, DetailedField
from femihcp.inverse.experiment import Experiment, Values, boundary_and_key
from femihcp.inverse.solution import Solution
from femihcp.problem import bodies
from femihcp.problem.arrays import Array
from femihcp.problem.boundaries import Boundary
from femihcp.problem.frames import axes_of, variables_at
from femihcp.problem.interior import is_interior
from femihcp.problem.measurements import Map, conversion_of, is_snapshot
from femihcp.problem.paths import walk_values
from femihcp.problem.problem import measurements_of
from femihcp.problem.quantities import evaluate, number
from femihcp.results import doubts
from femihcp.results.datasets import dataset, mesh_dataset
from femihcp.results.fields import estimated_fields, is_wanted, law_fields
from femihcp.results.films import film_warnings
from femihcp.results.interior import interior_groups
from femihcp.results.normalised import normalised_fields
from femihcp.results.readings import Fits, group_of
from femihcp.results.stations import (
    Reading,
    Station,
    boundary_station,
    depth_station,
    line_station,
    node_station,
    read_stations,
)


@dataclass
class Outcome:
    """`ranges` are the lowest and highest temperatures of each region, where the model has followed them."""

    summary: dict[str, Any]
    groups: dict[str, xr.Dataset]
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)


def parameter_rows(experiment: Experiment, values: Values, sds: Values) -> dict[str, Any]:
    """The summary's entry for each unknown constant."""
    units = {path: kind.unit or "1" for path, kind, _ in walk_values(experiment.problem)}
    for path, source in measurements_of(experiment.nominal).items():
        if conversion_of(source).offset_is_signal:
            units[f"{path}.offset"] = "1"
    return {
        path: {"value": number(values[path]), "sd": sds.get(path), "unit": units[path]}
        | ({} if unknown.true is None or callable(unknown.true) else {"true": number(unknown.true)})
        for path, unknown in experiment.unknowns.items()
        if unknown.estimate == "constant"
    }


class Assembly:
    """Reads one last forward solution at every station."""

    def __init__(self, experiment: Experiment, solution: Solution) -> None:
        self.experiment, self.solution = experiment, solution
        self.known = known = experiment.known(solution.values)
        self.is_wall = isinstance(known.body, bodies.Wall)
        self.model = experiment.model(known) if self.is_wall else experiment.elements(known)
        self.names = list(dict.fromkeys([*known.boundaries, *(item.boundary for item in known.maps)]))
        self.instruments = {item.path: experiment.instrument(item, known) for item in experiment.observations}
        self.stations = self._stations()
        #: The last time, which an estimated time offset may have put after the experiment's end.
        self.end = max([experiment.end, *(float(item.times[-1]) for item in self.instruments.values())])
        self.readings, self.last = self._read()
        records = {item.path: self._fitted_record(item) for item in experiment.observations}
        self.fits = Fits(experiment, records, solution.noise, solution.fitted_until)

    def _read(self) -> tuple[dict[str, Reading], Response]:
        return read_stations(self.model, self.known.boundaries, self.stations)

    def _fitted_record(self, item: Observation) -> Array:
        """What the model says was read, baseline and all: through the instrument, and with its offsets."""
        record = self.instruments[item.path].record(self.readings[group_of(item)].temperatures)
        if item.path in self.solution.fine_rises:
            record = record + self.solution.fine_rises[item.path]
        return with_offsets(item, self.solution.noise.get(item.path, item.noise), record)

    def _stations(self) -> dict[str, Station]:
        experiment, known, model = self.experiment, self.known, self.model
        stations = {f"boundaries/{name}": boundary_station(experiment, known, model, name) for name in self.names}
        for item in experiment.observations:
            baseline = None if is_snapshot(item.source) else item.record_times[: item.first]
            needed = self.instruments[item.path].times
            stations[group_of(item)] = Station(experiment.places(item, known), item.layout, needed, baseline)
        # These are read at the last time, from the same solution as the rest.
        times = max(
            (station.times for station in stations.values()), key=lambda times: times[-1], default=[experiment.end]
        )
        last = np.array(times[-2:])  # Two, where they belong to a record, so as to join its solution.
        if self.is_wall:
            ends = {"depths": depth_station(experiment, known, last)}
        else:
            ends = {f"surfaces/{name}": node_station(experiment.elements(known), name, 0.0) for name in self.names}
        for index, line in enumerate(known.output.profiles):
            ends[f"profiles/{line.name}"] = line_station(
                experiment.elements(known), line, 0.0, f"output.profiles.{index}"
            )
        return stations | {group: Station(end.places, end.layout, last, None) for group, end in ends.items()}

    def groups(self) -> dict[str, xr.Dataset]:
        groups = {
            group: self._boundary_dataset(station, self.readings[group])
            for group, station in self.stations.items()
            if group.startswith(("boundaries/", "surfaces/", "profiles/"))
        }
        groups |= {group_of(item): self._observed_dataset(item) for item in self.experiment.observations}
        groups |= interior_groups(self.experiment, self.solution)
        for line in self.known.output.profiles:
            points = self.stations[f"profiles/{line.name}"].layout.points
            distance = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])
            groups[f"profiles/{line.name}"].coords["distance"] = ("point", distance, {"units": "m"})
        body, end = self.known.body, self.end
        if self.is_wall:
            profile = {"temperature": self.readings["depths"].temperatures[-1]}
            return groups | {"depths": dataset(body, self.stations["depths"].layout, end, profile)}
        assert isinstance(self.model, ElementModel) and self.last.fields is not None
        for name in self.names:
            face = self.model.space.face(name)
            facets = np.searchsorted(face.nodes, face.facets).astype(np.int32)
            groups[f"surfaces/{name}"]["facets"] = (("facet", "corner"), facets, {"units": "1"})
        return groups | {"mesh": mesh_dataset(body, self.model.space.mesh, self.last.fields[-1], end)}

    def _variables(self, station: Station, times: Array) -> dict[str, Any]:
        places = station.places
        variables: dict[str, Any] = {**variables_at(self.known.body, places.points), "t": times[:, None]}
        maps = [item.layout for item in self.experiment.observations if isinstance(item.source, Map)]
        # A boundary that no map sees borrows the first map's layout.
        variables["map_points"] = next((own.points for own in maps if own.on_body is station.layout.on_body), None)
        if isinstance(self.model, ElementModel) and places.boundary is not None and not self.is_wall:
            on_face = Places(places.points, places.boundary, 0.0, places.found) if places.depth else places
            variables["surface"] = self.model.probe(on_face).matrix[:, self.model.space.face(places.boundary).nodes]
            variables["places"] = places.points
        return variables

    def _estimates(self, name: str, variables: dict[str, Any], count: int) -> dict[str, Array]:
        """A map has no time axis and a history only that one."""
        found, times = {}, len(variables["t"])
        for key, (quantity, extent) in estimated_fields(self.experiment, self.solution, name).items():
            values = np.asarray(evaluate(quantity, variables), dtype=float)
            whole = np.broadcast_to(values, (times, count))
            found[key] = {"constant": whole[-1, 0], "history": whole[:, :1], "map": whole[-1]}.get(extent, whole)
            if key in ("seen", "determined"):
                found[key] = (found[key] > 0.5).astype(float)
        return found

    def _boundary_dataset(self, station: Station, reading: Reading) -> xr.Dataset:
        known, name = self.known, station.places.boundary or ""
        rows = slice(-1, None) if station.baseline is None else slice(None)
        wall, law = reading.temperatures[rows], known.boundaries.get(name, Boundary())
        for path, value in self.solution.values.items():
            if isinstance(value, DetailedField) and boundary_and_key(path)[0] == name:
                wall = wall + np.atleast_2d(DetailAt(value.patches, station.places.points).wall)[-len(wall) :]
        variables = {**self._variables(station, station.times[rows]), "T": wall}
        initial = evaluate(known.body.initial_temperature, variables) + np.zeros(wall.shape[1])
        if is_steady := self.experiment.from_steady:
            assert isinstance(self.model, ElementModel)
            initial = self.model.probe(station.places).matrix @ self.model.loads(known.boundaries).initial
        fields = self._estimates(name, variables, wall.shape[1])
        derived = law_fields(law, variables, initial, None if reading.flux is None else reading.flux[rows])
        derived |= normalised_fields(known.output, law, variables, {**fields, **derived})
        fields = {key: np.broadcast_to(values, wall.shape) for key, values in derived.items()} | fields
        fields = {key: values for key, values in fields.items() if is_wanted(key, known.output)}
        if station.baseline is None:
            return dataset(known.body, station.layout, float(station.times[-1]), fields)
        for key, values in fields.items():
            if len(station.baseline) and np.ndim(values) == 2:
                # Before the start nothing heats the body, unless it is in a steady state.
                rest = initial[: values.shape[1]] if key.removesuffix("_true").endswith("temperature") else 0.0
                rest = values[0] if is_steady else rest
                fields[key] = np.vstack(
                    [np.zeros((len(station.baseline), values.shape[1]), values.dtype) + rest, values]
                )
        return dataset(known.body, station.layout, np.concatenate([station.baseline, station.times]), fields)

    def _observed_dataset(self, item: Observation) -> xr.Dataset:
        source, maps = item.source, self.known.maps
        if (
            not (isinstance(source, Map) and is_snapshot(source))
            or sum(other.boundary == source.boundary for other in maps) < 2
        ):
            return self.fits.dataset(item)
        # Only the first map of a boundary lends its pixels to /boundaries.
        variables = {**self._variables(self.stations[group_of(item)], item.times), "T": self.fits.fitted[item.path]}
        return self.fits.dataset(item, self._estimates(source.boundary, variables, len(item.initial)))

    def budget_groups(self) -> dict[str, xr.Dataset]:
        """For each estimated field, the standard deviation that each input causes."""
        groups: dict[str, xr.Dataset] = {}
        for path, shares in self.solution.shares.items():
            (name, key), extent = boundary_and_key(path), self.experiment.unknowns[path].estimate
            if extent != "constant" and not is_interior(path):
                station = self.stations[f"boundaries/{name}"]
                times = station.times if extent == "history" else station.times[-1:]
                variables, clock = self._variables(station, times), times if extent == "history" else float(times[0])
                parts = [
                    dataset(self.known.body, station.layout, clock, {key: evaluate(sd, variables)})
                    for sd in shares.values()
                ]
                joined = xr.concat(parts, "input", data_vars="all").assign_coords(input=list(shares))
                groups[f"budget/{name}"] = groups.get(f"budget/{name}", joined).assign({key: joined[key]})
        return groups

    def parameters(self) -> dict[str, Any]:
        return parameter_rows(self.experiment, self.solution.values, self.solution.sd)

    def powers(self) -> dict[str, Any]:
        """The net heat flow through each boundary at the last time."""
        if self.is_wall or not isinstance(self.model, ElementModel):
            return {}
        space, found = self.model.space, {}
        unit = "W" if space.mesh.dimension == 3 or "r" in axes_of(space.body) else "W/m"
        for name in self.names:
            face, reading = space.face(name), self.readings[f"surfaces/{name}"]
            sampler, law = face.variables["surface"], self.known.boundaries.get(name, Boundary())
            variables = {**face.variables, "t": self.end, "T": sampler @ reading.temperatures[-1]}
            flux = law_fields(
                law, variables, variables["T"], None if reading.flux is None else sampler @ reading.flux[-1]
            )
            found[name] = {"value": float(face.patch.weights @ flux["net_flux"]), "unit": unit}
        return found

    def warnings(self) -> list[str]:
        experiment, found = self.experiment, list(self.fits.warnings())
        walls = {name: self.readings[f"boundaries/{name}"].temperatures for name in self.names}
        found += doubts.range_warnings(self.known, self.last.ranges, walls, experiment.unknowns)
        found += doubts.layer_warnings(self.known)
        found += film_warnings(experiment, self.known, unknown=True)
        if isinstance(self.model, ElementModel):
            found += doubts.mesh_warnings(experiment, self.known, self.model)
        return found

    def model_summary(self) -> dict[str, Any]:
        found: dict[str, Any] = {"name": self.model.name, "solver": self.experiment.work.solver}
        if isinstance(self.model, ElementModel):
            found |= {"nodes": self.model.space.size, "cells": len(self.model.space.mesh.cells)}
        return found
