"""What a report says of a test that has no time."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from femihcp.report.charts import BLUE, GREY, ORANGE, literal, new_figure
from femihcp.report.display import Display
from femihcp.report.probes import Chart

#: More names than this are written upright.
_LEVEL_NAMES = 8


def moment(summary: Mapping[str, Any]) -> str:
    """When the last temperatures of a result are taken."""
    return "in the steady state" if summary["end"] is None else f"at t = {Display(summary).text(summary['end'], 's')}"


def sensors_chart(sensors: Mapping[str, xr.Dataset], display: Display) -> Chart:
    """The one reading of each sensor beside the model, over the residuals."""
    figure, (above, below) = new_figure(2, height=4.6, sharex=True, height_ratios=(2, 1))
    readings = xr.concat([data[["measured", "fitted"]].reset_coords(drop=True) for data in sensors.values()], "sensor")
    unit, places = display.unit("K"), range(len(sensors))
    above.plot(places, unit(readings["measured"].values), "o", color=ORANGE, label="measured")
    above.plot(places, unit(readings["fitted"].values), "+", color=BLUE, markersize=11, label="model")
    above.set(ylabel=unit.axis("temperature"))
    above.legend()
    below.plot(places, (readings["measured"] - readings["fitted"]).values, "o", color=GREY)
    below.axhline(0, color="k", linewidth=0.6)
    below.set(xlabel="sensor", ylabel="residual [K]", xlim=(-0.5, len(sensors) - 0.5))
    below.set_xticks(places, list(map(literal, sensors)), rotation=90 * (len(sensors) > _LEVEL_NAMES))
    return figure
