"""Fields over a surface, as panels of one flat view."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from femihcp.problem.arrays import Array
from femihcp.report import colours
from femihcp.report.charts import WIDTH, literal
from femihcp.report.display import Display, Unit, label_of
from femihcp.report.naming import sentence
from femihcp.report.page import Section
from femihcp.report.probes import Chart, Readout
from femihcp.report.sheets import MOST_CELLS, MapSheet

#: The pointer reads at most so many cells of a map, which is about as many as it can tell apart.
_PROBED_CELLS = 120_000
#: Inches round a panel: for the labels of its axes, its colour bar with its numbers, and its title.
_LEFT, _RIGHT, _BELOW, _ABOVE = 0.75, 0.95, 0.55, 0.35
_BAR_GAP, _BAR_WIDTH = 0.08, 0.14
_TALLEST = 3.3
#: Panels that are wider than this for their height stand one above another, while the figure is no taller than
#: half a printed page.
_WIDE = 2.0
_TALLEST_FIGURE = 6.6
#: The shape of a panel whose axes are not both lengths, alone in its row or in a pair; and the extremes of any other.
_FREE_ASPECTS = (3.0, 1.4)
_ASPECTS = (1 / 4, 8.0)
_NO_VALUE = "#dddddd"


@dataclass(frozen=True, eq=False)
class Panel:
    """`values` and `sd` are in `unit`, shaped as in the dataset. The pointer shows every panel that is `read`."""

    title: str
    values: Array
    unit: Unit
    limits: tuple[float, float]
    colours: str = "viridis"
    sd: Array | None = None
    read: bool = True

    def readout(self, values: Array, sd: Array | None) -> Readout:
        span = self.limits[1] - self.limits[0]
        return Readout(self.title, self.unit.name, values, span, sd, None, self.unit.is_temperature)


def seen_values(data: xr.Dataset, key: str) -> Array:
    """NaN where the surface is not seen."""
    field = data[key].where(data["seen"] > 0) if "seen" in data else data[key]
    return np.asarray(field.values, dtype=float)


def value_panel(title: str, data: xr.Dataset, values: Array, unit: Unit, sd: Array | None = None) -> Panel:
    """From SI. Where time is an axis, bursts are cut: they are too thin to see, and would darken the rest."""
    sd = None if sd is None else np.where(np.isfinite(values), sd / unit.scale, np.nan)
    limits = colours.value_limits(unit(values), sd, keep_peaks="time" not in data.dims)
    return Panel(title, unit(values), unit, limits, "inferno" if unit.is_temperature and sd is None else "viridis", sd)


def difference_panel(title: str, values: Array, unit: Unit, sd: Array | None = None) -> Panel:
    """`values` are SI, and `sd` is in `unit` already."""
    shown = values / unit.scale
    return Panel(title, shown, unit.difference, colours.difference_limits(shown), "RdBu_r", sd)


def estimate_panel(data: xr.Dataset, key: str, display: Display) -> Panel:
    values = seen_values(data, key)
    sd = data[f"{key}_sd"].values if f"{key}_sd" in data else None
    return value_panel(sentence(label_of(key)), data, values, display.unit(data[key].attrs["units"], values), sd)


def on_one_scale(panels: Sequence[Panel]) -> list[Panel]:
    limits = min(panel.limits[0] for panel in panels), max(panel.limits[1] for panel in panels)
    return [replace(panel, limits=limits) for panel in panels]


def field_panels(data: xr.Dataset, key: str, display: Display, reference: str) -> list[Panel]:
    """The field and its standard deviation; with true values, its difference from them; with CFD, that too."""
    panels, spreads = [main := estimate_panel(data, key, display)], []
    if main.sd is not None:
        limits = colours.spread_limits(main.sd)
        spreads.append(Panel("Standard deviation", main.sd, main.unit.difference, limits, "magma", read=False))
    if f"{key}_true" not in data:
        return panels + spreads
    values = seen_values(data, key)
    true = np.where(np.isfinite(values), data[f"{key}_true"].values, np.nan)
    if reference != "CFD":
        return [main, *spreads, difference_panel("Estimate − truth", values - true, main.unit)]
    computed = replace(value_panel("CFD", data, true, main.unit), colours=main.colours)
    panels = on_one_scale([replace(main, title="Measurement"), computed])
    return [*panels, difference_panel("Measurement − CFD", values - true, main.unit, main.sd), *spreads]


def classical_panels(data: xr.Dataset, key: str, display: Display) -> list[Panel]:
    main, values = estimate_panel(data, key, display), seen_values(data, key)
    classical = np.where(np.isfinite(values), data[f"{key}_1d"].values, np.nan)
    peak = float(np.fmax.reduce(np.abs(values), axis=None)) or np.nan
    return [
        replace(main, title="One-dimensional", values=main.unit(classical), sd=None),
        difference_panel("1D − full answer", 100 * (classical - values) / peak, Unit("% of the peak")),
    ]


def fit_panels(data: xr.Dataset, display: Display) -> list[Panel]:
    """The readings and the residuals, and what else is known of each pixel."""
    measured, unit = data["measured"].values, display.unit("K")
    panels = [
        value_panel("Measured", data, measured, unit),
        difference_panel("Measured − model", measured - data["fitted"].values, Unit("K")),
    ]
    for key in ("initial_temperature", "viewing_angle"):
        if key in data and data[key].dims == data["measured"].dims:
            own = display.unit(data[key].attrs["units"])
            panels.append(value_panel(sentence(label_of(key)), data, data[key].values, own))
    return panels


def _aspect(sheet: MapSheet, count: int) -> float:
    if sheet.axes[0][1] != sheet.axes[1][1]:
        return _FREE_ASPECTS[count > 2]
    (left, right), (bottom, top) = sheet.limits
    return float(np.clip(abs((right - left) / (top - bottom)), *_ASPECTS))


def _fits_stacked(count: int, aspect: float) -> bool:
    return count * ((WIDTH - _LEFT - _RIGHT) / aspect + _BELOW + _ABOVE) <= _TALLEST_FIGURE


def _rows(count: int, aspect: float, leads: bool) -> list[tuple[int, int]]:
    """For each row, how many panels it has, and how many it would have room for."""
    if aspect > _WIDE and (count <= 2 or _fits_stacked(count, aspect)):
        return [(1, 1)] * count
    if leads and count == 2 and aspect > 1:
        return [(1, 1), (1, 2)]
    return [(1, 1)] * (count % 2) + [(2, 2)] * (count // 2)


def placed(sheet: MapSheet, count: int, leads: bool = False) -> tuple[Chart, list[tuple[Axes, Axes]]]:
    """A figure with axes for each panel and its colour bar. A first panel that `leads` is larger where that helps.

    They are placed by hand, which halves the drawing time.
    """
    aspect = _aspect(sheet, count)
    rows = _rows(count, aspect, leads)
    tallest = min(_TALLEST, _TALLEST_FIGURE / len(rows) - _BELOW - _ABOVE) if rows[-1][1] == 1 else _TALLEST
    heights = [min(tallest, (WIDTH / room - _LEFT - _RIGHT) / aspect) for _, room in rows]
    whole = sum(heights) + len(rows) * (_BELOW + _ABOVE)
    figure, pairs, level = Chart(figsize=(WIDTH, whole)), [], whole
    for (columns, _), height in zip(rows, heights, strict=True):
        level -= _ABOVE + height
        for column in range(columns):
            start = (column + 0.5) * WIDTH / columns - (aspect * height + _RIGHT - _LEFT) / 2
            axis, bar = (
                figure.add_axes((begin / WIDTH, level / whole, width / WIDTH, height / whole))
                for begin, width in ((start, aspect * height), (start + aspect * height + _BAR_GAP, _BAR_WIDTH))
            )
            pairs.append((axis, bar))
        level -= _BELOW
    return figure, pairs


def draw_panel(axis: Axes, bar: Axes, sheet: MapSheet, panel: Panel, display: Display) -> None:
    across, up = (display.unit(si, limits) for (_, si), limits in zip(sheet.axes, sheet.limits, strict=True))
    up = across if sheet.axes[0][1] == sheet.axes[1][1] else up
    extent = (*across(np.array(sheet.limits[0])), *up(np.array(sheet.limits[1])))
    cells, (low, high) = sheet.thinned(MOST_CELLS, MOST_CELLS, panel.values)(panel.values), panel.limits
    options: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest", "interpolation_stage": "data"}
    image = axis.imshow(cells, panel.colours, vmin=low, vmax=high, extent=extent, **options)
    axis.set(xlabel=across.axis(sheet.axes[0][0]), ylabel=up.axis(sheet.axes[1][0]), facecolor=_NO_VALUE)
    if sheet.marks:
        marks = np.transpose(sheet.marks)
        axis.scatter(across(marks[0]), up(marks[1]), 18, "white", edgecolors="k", linewidths=0.7, clip_on=False)
        axis.set(xlim=extent[:2], ylim=extent[2:])
    axis.set_title(literal(panel.title + f" [{panel.unit.name}]" * bool(panel.unit.name)), fontsize=10.5)
    if sheet.axes[1][1] == "rad":
        axis.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 1.5, 3, 4.5, 9, 10]))
    ends = ("neither", "min", "max", "both")[bool((cells < low).any()) + 2 * bool((cells > high).any())]
    numbers = FuncFormatter(lambda value, _: f"{round(value, 12) + 0.0:g}".replace("-", "−", 1 if value < 0 else 0))
    axis.figure.colorbar(image, cax=bar, extend=ends, format=numbers)


def figure_of(sheet: MapSheet, panels: Sequence[Panel], display: Display, probed: bool = True) -> Chart:
    figure, pairs = placed(sheet, len(panels), leads=not panels[-1].read)
    coarse = sheet.within(_PROBED_CELLS, panels[0].values)
    readouts = [
        panel.readout(coarse(panel.values), None if panel.sd is None else coarse(panel.sd))
        for panel in panels
        if panel.read and probed
    ]
    for (axis, bar), panel in zip(pairs, panels, strict=True):
        draw_panel(axis, bar, sheet, panel, display)
        figure.probes.readouts[axis] = readouts
    return figure


def draw_maps(
    section: Section, name: str, words: str, sheet: MapSheet, panels: Sequence[Panel], display: Display
) -> None:
    """Wide panels go into figures of two, rather than shrink to fit a page."""
    aspect = _aspect(sheet, 1)
    size = 2 if aspect > _WIDE and not _fits_stacked(len(panels), aspect) else len(panels)
    grey = "Grey is not seen, or is off the body." * bool(np.isnan(sheet(panels[0].values)).any())
    caption = " ".join(filter(None, (words, sheet.remark, grey)))
    for first in range(0, len(panels), size):
        figure = figure_of(sheet, panels[first : first + size], display)
        section.draw(f"{name}-{1 + first // size}" if first else name, "The same view." if first else caption, figure)


def outline(data: xr.Dataset, camera: Mapping[str, Any], display: Display) -> Chart:
    """The picture with the body drawn over it, as the fitted camera sees it. Its axes are pixels, as marks are."""
    rows, columns = data["picture"].shape
    limits = (-0.5, columns - 0.5), (rows - 0.5, -0.5)
    sheet = MapSheet(np.arange(rows * columns).reshape(rows, columns), limits, (("column", "pixel"), ("row", "pixel")))
    panel = value_panel("The camera's picture", data[["picture"]], data["picture"].values, display.unit("K"))
    figure = figure_of(sheet, [panel], display)
    axis, frames = figure.axes[0], data["measured"].values.reshape(-1, rows, columns)
    for region, colour, name in (
        (
            np.isfinite(data["z" if "z" in data.coords else "x" if "x" in data.coords else "r"].values),
            "cyan",
            "outline",
        ),
        (np.isfinite(frames[:: 1 + len(frames) // 20]).any(axis=0), "lime", "pixels used"),
    ):
        if region.any() and not region.all():
            axis.contour(region, [0.5], colors=colour, linewidths=0.9)
            axis.plot([], [], color=colour, label=name)
    if isinstance(camera.get("marks"), list):
        marks = np.array(camera["marks"])
        left_out = np.isin(np.arange(len(marks)), camera.get("left_out") or ())
        for chosen, style, colour, name in (
            (~left_out, "+", "deepskyblue", "marks"),
            (left_out, "x", "red", "left out"),
        ):
            if chosen.any():
                axis.plot(marks[chosen, 4], marks[chosen, 3], style, color=colour, markersize=9, label=name)
    axis.set(xlim=limits[0], ylim=limits[1])
    if axis.get_legend_handles_labels()[0]:
        figure.legend(loc="lower right", ncols=4, fontsize="x-small", facecolor="#333333", labelcolor="w")
    return figure
