"""The results of an array: each field at the points nearest the sensors, on the whole surface, and in total."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid

from femihcp.conduction.model import Places, Response
from femihcp.conduction.stepping import merge_times
from femihcp.inverse.array_choice import is_array
from femihcp.inverse.arrays.clock import between_knots
from femihcp.inverse.arrays.kriging import KrigingTuning
from femihcp.inverse.arrays.problem import station_layout
from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.solution import Solution
from femihcp.problem import boundaries
from femihcp.problem.arrays import Array
from femihcp.problem.frames import axes_of, variables_at
from femihcp.problem.measurements import Sensor, is_snapshot
from femihcp.problem.quantities import evaluate
from femihcp.results.outcome import Assembly
from femihcp.results.stations import Reading, Station

#: h is undetermined where the wall is within this share of the rise, and so many times the noise, of the fluid.
_LEAST_DRIVE, _NOISES = 0.01, 3.0


class ArrayAssembly(Assembly):
    """The forward solution is at the estimate's knots, and is read between them."""

    def __init__(self, experiment: Experiment, solution: Solution) -> None:
        assert isinstance(solution.tuning, KrigingTuning)
        self._knots = solution.tuning.prior.times
        self._seen = solution.tuning.seen
        #: By boundary, the path of its unknown field.
        self._paths = {boundary_and_key(path)[0]: path for path in self._seen}
        super().__init__(experiment, solution)

    def _is_movie(self, name: str) -> bool:
        return self.experiment.unknowns[self._paths[name]].estimate == "movie"

    def _stations(self) -> dict[str, Station]:
        stations = super()._stations()
        layout = station_layout(self.experiment)
        records = [item for item in self.experiment.observations if not is_snapshot(item.source)]
        times, baseline = self._knots[-1:], None
        if records:
            clock = records[0].record_times
            for item in records[1:]:
                clock = merge_times(clock, item.record_times)
            times, baseline = clock[clock >= self.experiment.start], clock[clock < self.experiment.start]
        for name, path in self._paths.items():
            points = self.solution.sd[path].points  # type: ignore[union-attr]
            stations[f"boundaries/{name}"] = Station(
                Places(points, name), replace(layout, points=points), times, baseline
            )
            if self._is_movie(name):
                surface = stations[f"surfaces/{name}"]
                stations[f"surfaces/{name}"] = replace(surface, times=self._knots, baseline=np.zeros(0))
        return stations

    def _read(self) -> tuple[dict[str, Reading], Response]:
        places = [station.places for station in self.stations.values()]
        response = self.experiment.elements(self.known).solve(self.known.boundaries, self._knots, places, True)
        #: At the knots, the net flux at the stations whose temperature is imposed.
        self._fluxes = {group: response.fluxes.get(index) for index, group in enumerate(self.stations)}
        readings = {}
        for (group, station), found in zip(self.stations.items(), response.temperatures, strict=True):
            flux = self._fluxes[group]
            flux = None if flux is None else between_knots(self._knots, flux, station.times)
            readings[group] = Reading(between_knots(self._knots, found, station.times), flux)
        return readings, response

    def _variables(self, station: Station, times: Array) -> dict[str, Any]:
        return super()._variables(station, times) | {"map_points": station.places.points}

    def groups(self) -> dict[str, xr.Dataset]:
        groups = super().groups()
        items = self.experiment.observations
        for name, path in self._paths.items():
            groups[f"surfaces/{name}"]["seen"] = ("point", self._seen[path].astype(float), {"units": "1"})
            at_sensors = groups[f"boundaries/{name}"]
            if "point" in at_sensors.dims and is_array(self.experiment.problem):
                at_sensors.attrs["sensors"] = "\n".join(it.source.name for it in items if isinstance(it.source, Sensor))
            if path.endswith(".h") and self._is_movie(name):
                self._mark_determined(f"boundaries/{name}", groups)
                self._mark_determined(f"surfaces/{name}", groups)
            if len(self._knots) > 1:
                groups[f"totals/{name}"] = self._totals(name)
        return groups

    def _mark_determined(self, group: str, groups: dict[str, xr.Dataset]) -> None:
        station, data = self.stations[group], groups[group]
        if "h" not in data:
            return
        wall = self.readings[group].temperatures
        variables = {**variables_at(self.known.body, station.places.points), "t": station.times[:, None], "T": wall}
        drive = evaluate(self.known.boundaries[group.partition("/")[2]].fluid_temperature, variables) - wall
        noise = max(self.fits.noise(item) for item in self.experiment.fitted)
        flags = np.abs(drive) > _LEAST_DRIVE * self.experiment.largest_rise + _NOISES * noise
        flags = np.pad(flags, ((data.sizes["time"] - len(flags), 0), (0, 0)), constant_values=True)
        data["determined"] = (data["h"].dims, station.layout.unpack(flags.astype(float)), {"units": "1"})

    def _totals(self, name: str) -> xr.Dataset:
        model, times, fields = self.experiment.elements(self.known), self._knots, self.last.fields
        assert fields is not None
        space, loads = model.space, model.loads(self.known.boundaries)
        flows = {}
        for index, part in enumerate(loads.parts):
            fluxes = (boundaries.net_flux(part.law, part.at(*moment)) for moment in zip(fields, times, strict=True))
            flows[part.name or index] = np.array([part.patch.weights @ flux for flux in fluxes])
        for other in loads.imposed:
            face = space.face(other)
            flows[other] = self._fluxes[f"surfaces/{other}"] @ (face.patch.weights @ face.variables["surface"])
        power = flows.pop(name)
        stored = np.array([space.energy(field).sum() for field in fields])
        energies = {
            "energy": cumulative_trapezoid(power, times, initial=0),
            "energy_from_elsewhere": cumulative_trapezoid(sum(flows.values(), 0 * times), times, initial=0),
            "stored_energy": stored - stored[0],
        }
        per = "" if space.mesh.dimension == 3 or "r" in axes_of(space.body) else "/m"
        variables = {key: ("time", values, {"units": f"J{per}"}) for key, values in energies.items()}
        return xr.Dataset(
            {"power": ("time", power, {"units": f"W{per}"}), **variables}, {"time": ("time", times, {"units": "s"})}
        )


def energy_summary(groups: dict[str, xr.Dataset]) -> dict[str, Any]:
    """The heat that has entered through the estimated boundaries, and how well it balances."""
    totals = [data for group, data in groups.items() if group.startswith("totals/")]
    if not totals:
        return {}
    first = totals[0]
    imbalance = float(abs(first["energy"] + first["energy_from_elsewhere"] - first["stored_energy"]).max())
    largest = max(float(abs(data["energy"]).max()) for data in totals) or 1.0
    value = sum(float(data["energy"][-1]) for data in totals)
    return {"energy": {"value": value, "unit": first["energy"].attrs["units"], "imbalance": imbalance / largest}}
