"""Plots of a field that was found from a few sensors, with the sensors in them."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from femihcp.problem.arrays import Array
from femihcp.report import charts
from femihcp.report.display import Display
from femihcp.report.probes import Chart
from femihcp.report.sheets import MapSheet

#: So many histories are drawn at most, in so many columns.
MOST_HISTORIES = 24
_COLUMNS = 4
_AXES = ("x", "y", "z", "r", "depth")


def _points(data: xr.Dataset) -> Array:
    return np.column_stack([data[name].values for name in _AXES if name in data.coords])


def with_sensors(sheet: MapSheet, surface: xr.Dataset, sensors: xr.Dataset) -> MapSheet:
    """A view of the `surface`, with a mark for each of the `sensors` that lies in it."""
    (across, _), (up, _) = sheet.axes
    (left, right), (bottom, top) = sheet.limits
    if across == "time":
        marks = [(left, place) for place in sensors[up].values]
    elif across in sensors.coords and up in sensors.coords and sheet.axes[1][1] == "m":
        marks = list(zip(sensors[across].values, sensors[up].values, strict=True))
    else:
        nodes = KDTree(_points(surface)).query(_points(sensors))[1]
        cells = (np.argwhere(sheet.index == node) for node in nodes)
        middles = ((np.median(own, axis=0) + 0.5) / sheet.index.shape for own in cells if len(own))
        marks = [(left + column * (right - left), top + row * (bottom - top)) for row, column in middles]
    return replace(sheet, marks=tuple(marks), remark=f"{sheet.remark} Circles mark the sensors.".strip())


def profile(surface: xr.Dataset, sensors: xr.Dataset, key: str, display: Display, reference: str) -> Chart:
    """Along a line at one time, with a dot above each sensor."""
    figure = charts.curve(surface, key, display, reference)
    axis, name = figure.axes[0], charts.coordinate_of(surface)
    nodes = np.sort(surface[name].values)
    along = display.unit("m", nodes)(sensors[name].values)
    drawn = np.asarray(axis.lines[0].get_xydata(), dtype=float).T
    # As a collection, they are not a curve for the pointer to read.
    axis.scatter(along, np.interp(along, *drawn), 28, "white", edgecolors="k", zorder=5, label="above a sensor")
    axis.legend()
    return figure


def histories(sensors: xr.Dataset, key: str, display: Display, reference: str) -> Chart:
    """One small plot for each sensor, all on one scale."""
    names = sensors.attrs["sensors"].splitlines()
    shown = np.unique(np.linspace(0, sensors.sizes["point"] - 1, MOST_HISTORIES).round().astype(int))
    columns = min(len(shown), _COLUMNS)
    rows = math.ceil(len(shown) / columns)
    figure, axes = charts.new_figure(rows, columns, height=0.7 + 1.7 * rows, sharex=True, sharey=True)
    field = sensors[key].where(sensors["determined"] > 0) if "determined" in sensors else sensors[key]
    unit, clock = display.unit(field.attrs["units"], field.values), display.unit("s", sensors["time"].values)
    lines = []
    for axis, index in zip(axes, shown.tolist(), strict=False):
        own = sensors.isel(point=index)
        times, _, order = charts.abscissa(own, own[key], display)
        lines += axis.plot(times, unit(field.values[order, index]), color=charts.BLUE, linewidth=1.2, zorder=3)
        if f"{key}_true" in own:
            axis.plot(times, unit(own[f"{key}_true"].values[order]), "k--", linewidth=0.9, label=reference, zorder=4)
        place = display.place({name: float(own[name]) for name in _AXES[:-1] if name in own.coords})
        title = f"{charts.literal(names[index])}\n{place}" if index < len(names) else place
        axis.set_title(title, fontsize=8.5)
    # A band that opens at the end must not flatten all the rest.
    axes[0].set_ylim(axes[0].get_ylim())
    for axis, line, index in zip(axes, lines, shown.tolist(), strict=False):
        own = sensors.isel(point=index)
        order = charts.abscissa(own, own[key], display)[2]
        charts.draw_band(figure, axis, line, own[f"{key}_sd"].values[order] / unit.scale)
    for axis in axes[len(shown) :]:
        axis.set_visible(False)
    figure.supxlabel(clock.axis("time"), fontsize=10)
    figure.supylabel(unit.axis(key), fontsize=10)
    return figure
