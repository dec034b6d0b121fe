"""Plots of a design study. Each function draws one figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from femihcp.problem.arrays import Array
from femihcp.report.charts import BLUE, GREY, ORANGE, literal, new_figure, plain_logarithm
from femihcp.report.display import Display
from femihcp.report.naming import CaseNames
from femihcp.report.probes import Chart

Facts = Mapping[str, Any]


def sensitivity(data: xr.Dataset, peaks: Mapping[str, Facts], end: float, display: Display, names: CaseNames) -> Chart:
    figure, (axis,) = new_figure()
    unit = display.unit("s", data["time"].values)
    times = unit(data["time"].values)
    axis.plot(times, data["rise"], "k:", linewidth=1.2, zorder=3, label="the rise itself")
    for index, (path, peak) in enumerate(peaks.items()):
        values, colour = data["scaled"].sel(unknown=path).values, f"C{index}"
        axis.plot(times, values, color=colour, linewidth=1.2, label=literal(names.of(path)))
        window = np.linspace(unit(peak["window"][0]), unit(peak["window"][1]), 200)
        axis.plot(window, np.interp(window, times, values), color=colour, linewidth=6, alpha=0.3)
        axis.plot(unit(peak["peak_time"]), peak["peak"], "o", color=colour)
    if times[-1] > unit(end):
        axis.axvspan(unit(end), times[-1], color=GREY, alpha=0.1, linewidth=0, label="after the record")
    axis.set(xlabel=unit.axis("time"), ylabel="size of the unknown × ∂T/∂unknown [K]", xlim=times[[0, -1]])
    axis.legend()
    return figure


def _deviations(
    axis: Axes, along: Array, shares: xr.DataArray, marks: Mapping[str, float | None], names: CaseNames
) -> None:
    for path in shares["unknown"].values:
        axis.plot(along, 100 * shares.sel(unknown=path).values, label=literal(names.of(str(path))))
    for (label, value), style in zip(marks.items(), (":", "--"), strict=False):
        if value is not None:
            axis.axvline(value, color="k", linestyle=style, linewidth=1, label=label)
    # A design that fixes nothing has errors without bound, which must not flatten the useful ones.
    least, most = 100 * float(shares.min()), 100 * float(shares.max())
    axis.set_ylim(least / 1.3, 1.3 * min(most, max(300.0, 300 * float(shares.max("unknown").min()))))
    plain_logarithm(axis, "y")
    axis.set_ylabel("expected error [%]")
    axis.legend(fontsize="small")


def depth(data: xr.Dataset, facts: Facts, display: Display, names: CaseNames) -> Chart:
    figure, (axis,) = new_figure(height=3.4)
    unit = display.unit("m", data["depth"].values)
    marks = {"present": unit(facts["present"]), "best": unit(facts["best"])}
    _deviations(axis, unit(data["depth"].values), data["relative_sd"], marks, names)
    axis.set_xlabel(unit.axis("depth"))
    return figure


def duration(data: xr.Dataset, facts: Facts, display: Display, names: CaseNames) -> Chart:
    figure, axes = new_figure(1, 2)
    unit = display.unit("s", data["duration"].values)
    panels = (
        ("same_count", "the same number of readings", "best", facts["best"]),
        ("same_rate", "the same sampling rate", f"all within {100 * facts['target']:g}%", facts["shortest_for_target"]),
    )
    for axis, (key, title, label, value) in zip(axes, panels, strict=True):
        marks = {"present": unit(facts["present"]), label: value and unit(value)}
        _deviations(axis, unit(data["duration"].values), data[key], marks, names)
        plain_logarithm(axis, "x")
        axis.set(xlabel=unit.axis("duration"), title=title)
    return figure


def resolution(data: xr.Dataset, facts: Facts, display: Display) -> Chart:
    figure, (axis,) = new_figure()
    unit = display.unit("m", data["width"].values)
    widths = unit(data["width"].values)
    axis.plot(widths, data["signal"], color=BLUE, label=f"signal of a {facts['contrast']:.0%} feature")
    if facts["noise"]:
        axis.plot(widths, data["threshold"], color=ORANGE, label="3 × the noise of the mean of its readings")
    if facts["finest_feature"]:
        axis.axvline(unit(facts["finest_feature"]), color="k", linestyle="--", linewidth=1, label="finest resolved")
    plain_logarithm(axis, "x")
    plain_logarithm(axis, "y")
    axis.set(xlabel=unit.axis("width of the feature"), ylabel="temperature [K]")
    axis.legend()
    return figure


def history(data: xr.Dataset, key: str, display: Display) -> Chart:
    figure, (above, below) = new_figure(2, height=4.8, sharex=True)
    clock, unit = display.unit("s", data["time"].values), display.unit(data["true"].attrs["units"], data["true"].values)
    times = clock(data["time"].values)
    above.plot(times, unit(data["estimate"].values), color=BLUE, label="one trial")
    above.plot(times, unit(data["true"].values), "k--", linewidth=1.1, label="truth")
    above.set_ylabel(unit.axis(key))
    curves = (
        ("error", BLUE, "rms error"),
        ("scatter", ORANGE, "its scatter"),
        ("band", GREY, "the sd that run states"),
    )
    for name, colour, label in curves:
        below.plot(times, data[name].values / unit.scale, color=colour, linewidth=1.1, label=label)
    below.set(xlabel=clock.axis("time"), ylabel=unit.difference.axis("error"))
    below.set_ylim(0, 2.5 * float(np.nanquantile(data["error"], 0.9)) / unit.scale or 1)
    above.legend()
    below.legend(ncols=3)
    return figure


def placement(data: xr.Dataset, facts: Facts, display: Display) -> Chart:
    """Against the coordinates that vary most on the boundary: one on a line, and two on a surface."""
    figure, axes = new_figure(1, 2, sharey=True)
    points = np.column_stack([data[name].values for name in facts["axes"]])
    shown = np.sort(np.argsort(-np.ptp(points, axis=0))[: points.shape[1] - 1])
    unit = display.unit("m", points)
    along, label = unit(points[:, shown]), "expected error [% of the peak]"
    highest = 100 * max(float(data["present_sd"].max()), float(data["best_sd"].max()))
    for axis, name in zip(axes, ("present", "best"), strict=True):
        sd, sensors = 100 * data[f"{name}_sd"].values, unit(np.array(facts[name])[:, shown])
        if len(shown) == 1:
            axis.plot(along[:, 0], sd, ".", color=BLUE)
            axis.plot(sensors[:, 0], 0 * sensors[:, 0], "^", color=ORANGE, clip_on=False, label="sensors")
            axis.set_ylim(0, 1.15 * highest)
        else:
            dots = axis.scatter(along[:, 0], along[:, 1], c=sd, vmin=0, vmax=highest, s=24)
            axis.plot(*sensors.T, "^", color=ORANGE, markeredgecolor="k", label="sensors")
        axis.set(title=f"{name} places", xlabel=unit.axis(facts["axes"][shown[0]]))
    axes[0].set_ylabel(label if len(shown) == 1 else unit.axis(facts["axes"][shown[1]]))
    axes[0].legend()
    if len(shown) > 1:
        figure.colorbar(dots, ax=axes, label=label)
    return figure


def step(data: xr.Dataset) -> Chart:
    figure, axes = new_figure(1, 3, height=3.3)
    panels = (
        ("step", 1e3, "step response", "K per kW/m²"),
        ("impulse", 1e3, "impulse response", "K per kJ/m²"),
        ("indicated", 1, "indicated step", "share of its level"),
    )
    for axis, (key, factor, title, label) in zip(axes, panels, strict=True):
        axis.semilogx(data["time"], factor * data[key], color=BLUE)
        axis.set(xlabel="time [s]", ylabel=label, title=title)
    for level in (0.1, 0.9):
        axes[2].axhline(level, color=GREY, linestyle=":", linewidth=1)
    return figure


def frequency(data: xr.Dataset, facts: Facts) -> Chart:
    figure, (gain, indicated, phase, lag) = new_figure(2, 2, height=5.4, sharex=True)
    hertz, order = data["frequency"].values, len(facts["transfer_function"]["poles"])
    for prefix, style, colour, label in (("", "-", BLUE, "model"), ("fitted_", "--", ORANGE, f"order {order}")):
        gain.loglog(hertz, 1e3 * data[f"{prefix}amplitude"], style, color=colour, label=label)
        phase.plot(hertz, np.degrees(data[f"{prefix}phase"]), style, color=colour)
    indicated.plot(hertz, 20 * np.log10(data["indicated_amplitude"]), color=BLUE)
    indicated.axhline(-3, color=GREY, linestyle=":", linewidth=1)
    if facts["bandwidth"] and facts["bandwidth"] <= hertz[-1]:
        indicated.axvline(facts["bandwidth"], color="k", linestyle="--", linewidth=1, label="bandwidth")
        indicated.legend()
    lag.plot(hertz, np.degrees(data["indicated_phase"]), color=BLUE)
    gain.set(title="temperature over flux", ylabel="amplitude [K per kW/m²]")
    indicated.set(title=f"indicated ({facts['reading'].replace('_', '-')})", ylabel="amplitude [dB]")
    for axis in (phase, lag):
        axis.set(xlabel="frequency [Hz]", ylabel="phase [deg]")
    gain.legend()
    return figure
