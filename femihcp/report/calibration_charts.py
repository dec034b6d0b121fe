"""Plots of a virtual calibration. Each function draws one figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from femihcp.report.charts import BLUE, GREY, ORANGE, literal, new_figure, plain_logarithm
from femihcp.report.display import Display
from femihcp.report.probes import Chart

METHODS = {
    "secant": "secant",
    "closed_form": "closed form",
    "slug": "slug slope",
    "slug_with_loss": "slug with loss",
    "half_space": "Cook–Felderman",
}
CONSTANTS = {
    "slug_capacity": ("slug slope: capacity", "J/(m² K)"),
    "lossy_capacity": ("slug with loss: capacity", "J/(m² K)"),
    "loss_conductance": ("slug with loss: conductance", "W/(m² K)"),
    "effusivity": ("Cook–Felderman: effusivity", "W √s/(m² K)"),
}
ANSWERS = {"h": "h", "flux": "flux", "cold_wall_flux": "cold-wall flux", "fluid_temperature": "Te − T0"}


def _against_biot(axis: Axes, values: xr.DataArray, colour: str, label: str | None = None) -> None:
    """The first fluid temperature and duration in full, and any others faintly."""
    lines = values.values.reshape(values.sizes["biot"], -1)
    axis.plot(values["biot"], lines[:, 0], "o-", color=colour, markersize=4, label=label)
    if lines.shape[1] > 1:
        axis.plot(values["biot"], lines[:, 1:], color=colour, linewidth=0.8, alpha=0.4)
    axis.set(xscale="log", xlabel="Biot number")


def errors(data: xr.Dataset, reference: float) -> Chart:
    figure, (every, close, count) = new_figure(1, 3, width_ratios=(2, 1.2, 1))
    for index, (method, label) in enumerate(METHODS.items()):
        _against_biot(every, 100 * data[f"{method}_error"], f"C{index}", label)
    every.axvline(reference, color="k", linestyle=":", linewidth=1, label="calibrated here")
    every.set(ylabel="error in h [%]", title="all methods")
    every.legend(fontsize="small")
    _against_biot(close, 100 * data["secant_error"], "C0", "h")
    _against_biot(close, 100 * data["secant_flux_error"], GREY, "cold-wall flux")
    close.set(ylabel="error [%]", title="secant")
    close.legend(fontsize="small")
    _against_biot(count, data["iterations"], "C0")
    count.set(ylabel="iterations", title="secant", ylim=(0, float(data["iterations"].max()) + 1))
    count.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def constants(data: xr.Dataset) -> Chart:
    figure, axes = new_figure(2, 2, height=5.0)
    for axis, (key, (title, unit)) in zip(axes, CONSTANTS.items(), strict=True):
        _against_biot(axis, data[key], BLUE)
        axis.set(title=title, ylabel=unit)
    return figure


def budget(errors_by_answer: Mapping[str, Mapping[str, float]], labels: Mapping[str, str]) -> Chart:
    sources = list(next(iter(errors_by_answer.values())))
    figure, axes = new_figure(1, len(errors_by_answer), height=1.2 + 0.32 * len(sources), sharey=True)
    colours = [{"noise": ORANGE, "total": GREY}.get(source, BLUE) for source in sources]
    for axis, (answer, found) in zip(axes, errors_by_answer.items(), strict=True):
        axis.barh(np.arange(len(sources)), [100 * found[source] for source in sources], color=colours)
        axis.axvline(0, color="k", linewidth=0.6)
        axis.set_xlabel(f"error in {ANSWERS[answer]} [%]")
    axes[0].set_yticks(np.arange(len(sources)), [literal(labels.get(source, source)) for source in sources])
    axes[0].invert_yaxis()
    return figure


def budget_against_h(data: xr.Dataset) -> Chart:
    figure, (axis,) = new_figure(height=3.4)
    for index, (key, found) in enumerate(data.items()):
        name = ANSWERS[str(key).removesuffix("_error")]
        for source, style in (("total", "o-"), ("noise", "--")):
            values = 100 * found.sel(source=source)
            axis.plot(data["h"], values, style, color=f"C{index}", markersize=4, label=f"{name}: {source}")
    plain_logarithm(axis, "x")
    plain_logarithm(axis, "y")
    axis.set(xlabel="h [W/(m² K)]", ylabel="expected error [%]")
    figure.legend(loc="outside right upper")
    return figure


def sweep(data: xr.Dataset, size: str, facts: Mapping[str, Any], display: Display) -> Chart:
    figure, (axis,) = new_figure(height=3.4)
    unit = display.unit("m", data["size"].values)
    sizes = unit(data["size"].values)
    for key, style, colour in (("total", "o-", "k"), ("inputs", "--", BLUE), ("noise", "--", ORANGE)):
        axis.plot(sizes, 100 * data[key], style, color=colour, markersize=4, label=key)
    axis.plot(unit(facts["best"]), 100 * facts["best_error"], "*", color="C3", markersize=14, label="best")
    if sizes[0] <= unit(facts["present"]) <= sizes[-1]:
        axis.axvline(unit(facts["present"]), color=GREY, linestyle=":", label="present")
    if sizes[0] > 0:
        plain_logarithm(axis, "x")
    axis.set(
        xlabel=unit.axis(literal(size)), ylabel=f"expected error in {ANSWERS[facts['answer']]} [%]", ylim=(0, None)
    )
    axis.legend()
    return figure
