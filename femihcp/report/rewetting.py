"""The maps of a quench that was filmed: the critical flux, and the time of rewetting."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from femihcp.report import charts, map_charts, sheets
from femihcp.report.display import Display
from femihcp.report.naming import CaseNames
from femihcp.report.page import Section

_TEXT = (
    "The critical flux is the largest that is removed at each point. Rewetting is when the flux rises through the "
    "middle between its earlier level and that peak. A point that has not passed its peak by the end has no value."
)
_CAPTIONS = {"critical_flux": "Critical heat flux.", "rewetting_time": "Time of rewetting."}


def rewetting_section(summary: Mapping[str, Any], name: str, data: xr.Dataset, surface: xr.Dataset | None) -> Section:
    """`surface` has the nodes of the boundary."""
    display = Display(summary)
    section = Section(f"Rewetting of {CaseNames(summary).boundary(name)}", _TEXT, leads=True)
    for key, caption in _CAPTIONS.items():
        if sheets.is_surface(data):
            sheet, panels = sheets.sheets_of(data, surface)[0], map_charts.field_panels(data, key, display, "truth")
            map_charts.draw_maps(section, f"{name}-{key}", caption, sheet, panels, display)
        else:
            section.draw(f"{name}-{key}", caption, charts.curve(data, key, display))
    return section
