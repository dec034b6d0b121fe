"""Plots of what goes with an estimate: its error budget, a boiling curve, and a movie's power and energy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from femihcp.report.charts import BLUE, ORANGE, abscissa, draw_band, literal, new_figure
from femihcp.report.display import Display
from femihcp.report.naming import CaseNames
from femihcp.report.probes import Chart


def budget_bars(rows: Sequence[Mapping[str, Any]], names: CaseNames) -> Chart:
    figure, (axis,) = new_figure(height=0.9 + 0.28 * len(rows))
    axis.barh(range(len(rows)), [100 * (row["share"] or 0) for row in rows], color=BLUE)
    axis.set_yticks(range(len(rows)), [literal(names.of(row["input"])) for row in rows])
    axis.set(xlabel="share of the variance [%]", xlim=(0, 100))
    axis.invert_yaxis()
    return figure


def budget_curves(data: xr.Dataset, key: str, ranked: Sequence[str], display: Display, names: CaseNames) -> Chart:
    """The corridor of all inputs together, and of the largest each alone."""
    figure, (axis,) = new_figure()
    total = np.sqrt((data[key] ** 2).sum("input"))
    along, label, order = abscissa(data, total, display)  # type: ignore[arg-type]
    unit = display.unit(data[key].attrs["units"], total)
    axis.plot(along, np.asarray(total)[order] / unit.scale, "k", label="all together")
    for name in ranked[:6]:
        axis.plot(
            along, data[key].sel(input=name).values[order] / unit.scale, linewidth=1.1, label=literal(names.of(name))
        )
    axis.set(xlabel=label, ylabel=unit.difference.axis("standard deviation"))
    axis.set_ylim(0, 1.6 * float(np.nanquantile(total, 0.97)) / unit.scale or 1)
    axis.legend(fontsize=8)
    return figure


def boiling_curve(data: xr.Dataset, landmarks: Mapping[str, Any], display: Display) -> Chart:
    names = [name for name in ("net_flux", "h", "cooling_rate") if name in data]
    figure, axes = new_figure(len(names), height=2.3 * len(names), sharex=True)
    degrees = display.unit("K")
    wall = degrees(data["wall_temperature"].values)
    for axis, name in zip(axes, names, strict=True):
        unit, sign = display.unit(data[name].attrs["units"], data[name].values), -1 if name == "net_flux" else 1
        (line,) = axis.plot(wall, sign * unit(data[name].values), color=BLUE)
        axis.set_ylabel(unit.axis({"net_flux": "heat flux removed", "h": "heat-transfer\ncoefficient"}.get(name, name)))
        if name == "h":
            # Both are the same flux, over a difference of temperatures whose own error is small beside it.
            relative = (data["net_flux_sd"] / abs(data["net_flux"]).where(data["net_flux"] != 0)).values
            axis.set_ylim(axis.get_ylim())
            draw_band(figure, axis, line, relative * abs(unit(data["h"].values)))
        if name == "net_flux":
            draw_band(figure, axis, line, unit(data["net_flux_sd"].values))
            for key, text, marker in (
                ("critical", "critical heat flux", "o"),
                ("leidenfrost", "Leidenfrost point", "s"),
            ):
                if point := landmarks[key]:
                    axis.plot(degrees(point["wall_temperature"]), unit(point["flux"]), marker, color=ORANGE, label=text)
            if landmarks["critical"]:
                axis.legend()
    axes[-1].set_xlabel(degrees.axis("wall temperature"))
    return figure


def totals(data: xr.Dataset, display: Display) -> Chart:
    figure, (above, below) = new_figure(2, height=4.8, sharex=True)
    clock = display.unit("s", data["time"].values)
    times = clock(data["time"].values)
    power, energy = (display.unit(data[key].attrs["units"], data[key].values) for key in ("power", "energy"))
    above.plot(times, power(data["power"].values), color=BLUE)
    above.set_ylabel(power.axis("power"))
    below.plot(times, energy(data["energy"].values), color=BLUE, label="in through the boundary")
    kept = data["stored_energy"].values - data["energy_from_elsewhere"].values
    below.plot(times, energy(kept), "k--", label="stored, or lost elsewhere")
    below.set(xlabel=clock.axis("time"), ylabel=energy.axis("energy"))
    below.legend()
    return figure
