"""Estimated functions of temperature in the report."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from femihcp.report.charts import BLUE, GREY, draw_band, new_figure
from femihcp.report.display import Display
from femihcp.report.naming import CaseNames, sentence
from femihcp.report.page import Section
from femihcp.report.probes import Chart


def table_sections(summary: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> list[Section]:
    display, sections = Display(summary), []
    for path, found in summary.get("tables", {}).items():
        words = sentence(CaseNames(summary).of(path))
        rows = [summary["parameters"][entry] for entry in found["parameters"]]
        key = next(key for key in reversed(path.split(".")) if not key.isdigit())
        figure = _law_curve(groups[f"tables/{path}"], key, rows, found["tested"], display)
        caption = f"{words} against temperature. It is straight between the values that were estimated."
        sections.append(Section(words, leads=True))
        sections[-1].draw(f"table-{path}", caption, figure)
    return sections


def _law_curve(
    data: xr.Dataset, key: str, rows: Sequence[Mapping[str, Any]], tested: Sequence[float] | None, display: Display
) -> Chart:
    figure, (axis,) = new_figure()
    degrees, unit = display.unit("K"), display.unit(data["value"].attrs["units"], data["value"].values)
    along = degrees(data["temperature"].values)
    (line,) = axis.plot(along, unit(data["value"].values), color=BLUE, label="estimate", zorder=3)
    draw_band(figure, axis, line, data["value_sd"].values / unit.scale, "95% band")
    if "value_true" in data:
        axis.plot(along, unit(data["value_true"].values), "k--", linewidth=1, label="truth", zorder=4)
    known = [row for row in rows if row["value"] is not None]
    axis.scatter([degrees(row["temperature"]) for row in known], [unit(row["value"]) for row in known], 18, BLUE)
    if unreached := [degrees(row["temperature"]) for row in rows if not row["reached"]]:
        across = axis.get_xaxis_transform()
        axis.vlines(unreached, 0, 1, GREY, "dotted", transform=across, label="no reading reaches this value")
    if tested:
        ends = (along[0], degrees(tested[0])), (degrees(tested[1]), along[-1])
        beyond = [(low, high) for low, high in ends if high - low > 0.01 * (along[-1] - along[0])]
        for index, span in enumerate(beyond):
            axis.axvspan(*span, color=GREY, alpha=0.12, linewidth=0, label=None if index else "beyond the test")
    axis.set(xlabel=degrees.axis("temperature"), ylabel=unit.axis(key))
    axis.legend()
    return figure
