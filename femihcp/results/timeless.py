"""The result of a test with `steady = true`, which has no time and no initial temperature."""

from typing import Any

import xarray as xr

from femihcp.instruments.averaging import StandardError
from femihcp.problem.problem import Problem


def without_time(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """A cold-wall flux goes too, as it belongs to the initial temperature."""
    return {
        name: data.isel(time=-1, missing_dims="ignore").drop_vars(["time", "cold_wall_flux"], errors="ignore")
        for name, data in groups.items()
    }


def timeless_summary(problem: Problem, summary: dict[str, Any], groups: dict[str, xr.Dataset]) -> dict[str, Any]:
    """`steady` has the net flux and the wall temperature of each face of a wall."""
    for figures in summary["readings"].values():
        del figures["initial_temperature"]
    for sensor in problem.sensors:
        if isinstance(sensor.noise, StandardError):
            summary["readings"][f"sensors/{sensor.name}"]["noise_is"] = "estimated"
    faces = {
        name.removeprefix("boundaries/"): {
            key: float(data[key]) for key in ("net_flux", "wall_temperature") if key in data
        }
        for name, data in groups.items()
        if "depths" in groups and name in ("boundaries/front", "boundaries/back")
    }
    return summary | {"start": None, "end": None, "steady": {"faces": faces}}
