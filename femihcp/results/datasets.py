"""Arrays at stations as xarray datasets, in the user's own layout."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from femihcp.geometry.mesh import Mesh
from femihcp.instruments.layout import Layout
from femihcp.problem.arrays import Array
from femihcp.problem.bodies import Body
from femihcp.problem.frames import axes_of, variables_at
from femihcp.results.fields import UNITS, stem


def unit_of(name: str) -> str:
    return UNITS.get(stem(name), "K")


def coordinates_of(body: Body, layout: Layout) -> dict[str, Any]:
    axes, variables = axes_of(body, layout.points.shape[1]), variables_at(body, layout.points)
    along = ("s",) if body.shape in ("thick_cylinder", "blunted_cone", "slipping_cylinder") else ()
    found: dict[str, Any] = {
        name: (layout.axes, layout.unpack(variables[name]), {"units": "m"}) for name in axes + along
    }
    if layout.azimuth is not None:
        found["azimuth"] = (layout.axes, layout.unpack(layout.azimuth), {"units": "rad"})
    return found | {
        axis: (axis, np.arange(size), {"units": "1"}) for axis, size in zip(layout.axes, layout.shape, strict=True)
    }


def dataset(body: Body, layout: Layout, times: Array | float, fields: Mapping[str, Array]) -> xr.Dataset:
    """Each field is (times, points), (points,), (times, 1) for one that is uniform, or a scalar.

    A single time becomes a scalar coordinate.
    """
    variables = {}
    for name, values in fields.items():
        timed = np.ndim(values) == 2
        uniform = not np.ndim(values) or (values.shape[-1] == 1 and len(layout.points) > 1)
        data = (values[:, 0] if timed else values) if uniform else layout.unpack(values)
        axes = () if uniform else layout.axes
        if timed:
            axes, data = (("time", *axes), data) if np.ndim(times) else (axes, data[0])
        variables[name] = (axes, data, {"units": unit_of(name)})
    clock = ("time" if np.ndim(times) else (), times, {"units": "s"})
    return xr.Dataset(variables, {**coordinates_of(body, layout), "time": clock})


def mesh_dataset(body: Body, mesh: Mesh, temperature: Array, time: float) -> xr.Dataset:
    """The whole body at one time."""
    variables = {
        "points": (("node", "axis"), mesh.points, {"units": "m"}),
        "cells": (("cell", "corner"), mesh.cells.astype(np.int32), {"units": "1"}),
        "region": ("cell", mesh.cell_regions.astype(np.int32), {"units": "1", "names": "\n".join(mesh.regions)}),
        "temperature": ("node", temperature[: len(mesh.points)], {"units": "K"}),
    }
    return xr.Dataset(
        variables, {"time": ((), time, {"units": "s"})}, {"axes": " ".join(axes_of(body, mesh.dimension))}
    )
