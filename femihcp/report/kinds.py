"""How each kind of result is shown: by `page` and `headline` in the module named here, imported when it is needed."""

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

from femihcp.report import findings

if TYPE_CHECKING:
    import xarray as xr

    from femihcp.report.page import Page

_MODULES = {
    "estimate": "estimates",
    "simulation": "estimates",
    "comparison": "comparisons",
    "design": "designs",
    "calibration": "calibrations",
}


def page_of(summary: Mapping[str, Any], groups: "Mapping[str, xr.Dataset]") -> "Page":
    return import_module(f"femihcp.report.{_MODULES[summary['kind']]}").page(summary, groups)


def headline(summary: Mapping[str, Any]) -> findings.Rows:
    """What the terminal shows. An estimate's is made without importing the plots."""
    if _MODULES[summary["kind"]] == "estimates":
        note = [("±", findings.band_note(summary))] if summary["kind"] == "estimate" else []
        return [*findings.answers(summary), *note, *findings.fit(summary), *findings.work(summary)]
    return import_module(f"femihcp.report.{_MODULES[summary['kind']]}").headline(summary)
