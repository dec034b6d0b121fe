"""Estimated functions of temperature, as curves with their bands.

The curve is straight between its values v, so it is wᵀ v for some weights w, and its variance is wᵀ Σ w.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from femihcp.problem.arrays import Array
from femihcp.problem.paths import table_entries, walk
from femihcp.problem.problem import Problem, material_names
from femihcp.problem.quantities import Unknown, evaluate
from femihcp.problem.verdict import Doubt
from femihcp.results.outcome import Outcome

#: The band narrows between two values, so each piece of the curve gets so many points.
_POINTS_EACH = 20
#: A value is far from the test when it lies beyond the temperatures that were met by so many times their range.
_FAR = 1.0


def add_tables(problem: Problem, outcome: Outcome) -> None:
    """From the summary's parameters. Those that it lists as "unreached" lose their value."""
    summary = outcome.summary
    unreached = summary.pop("unreached", ())
    wholes = {path: quantity for path, _, quantity in walk(problem)}
    for path, entries in table_entries(problem).items():
        table, rows = wholes[path], [summary["parameters"][entry] for entry in entries]
        for entry, row, temperature in zip(entries, rows, table.at, strict=True):
            row |= {"temperature": temperature, "reached": entry not in unreached}
            if not row["reached"]:
                row |= {"value": None, "sd": None}
                summary.get("budget", {}).pop(entry, None)
        found = {"parameters": entries, "unit": rows[0]["unit"], "tested": _tested(problem, path, outcome)}
        summary.setdefault("tables", {})[path] = found
        summary["warnings"] += _extrapolations(path, rows, _met(found["tested"], outcome))
        outcome.groups[f"tables/{path}"] = _curve(table, rows, _covariance(summary, entries))


def _met(tested: tuple[float, float] | None, outcome: Outcome) -> tuple[float, float] | None:
    """With the range of the readings, as a boundary's temperature may be given at one point alone."""
    if tested is None:
        return None
    read = [data["fitted"] for data in outcome.groups.values() if "fitted" in data]
    ends = [*tested, *(float(end) for part in read for end in (part.min(), part.max()))]
    return float(np.nanmin(ends)), float(np.nanmax(ends))


def _extrapolations(path: str, rows: list[dict[str, Any]], tested: tuple[float, float] | None) -> Iterator[Doubt]:
    """Precise readings fix a value far from the test, but only by the table's own shape, which no band covers."""
    if tested is None:
        return
    low, high = tested
    for index, row in enumerate(rows):
        if row["reached"] and max(low - row["temperature"], row["temperature"] - high) > _FAR * (high - low):
            yield Doubt(
                f"{path}.{index} is the value at {row['temperature']:.0f} K, but the test goes only from {low:.0f} to "
                f"{high:.0f} K. It is an extrapolation, whose error is not in the band.",
                "Check temperature_unit, and list temperatures that the test meets.",
            )


def _tested(problem: Problem, path: str, outcome: Outcome) -> tuple[float, float] | None:
    """The lowest and highest temperatures that the law met, where the result shows them."""
    names = material_names(problem)
    ranges = [ends for region, ends in outcome.ranges.items() if path.startswith(f"materials.{names[region]}.")]
    for group, data in outcome.groups.items():
        if path.rpartition(".")[0] == group.replace("/", ".", 1) and "wall_temperature" in data:
            ranges.append((float(data["wall_temperature"].min()), float(data["wall_temperature"].max())))
    return (float(np.min(ranges)), float(np.max(ranges))) if ranges else None


def _covariance(summary: Mapping[str, Any], entries: list[str]) -> Array:
    """The readings' part has the fit's correlations. What other inputs add is taken as common to all the values."""
    wholes = np.array([summary["parameters"][entry]["sd"] or 0.0 for entry in entries])
    budgets = (summary.get("budget", {}).get(entry, ()) for entry in entries)
    others = np.sqrt([sum(row["sd"] ** 2 for row in rows if row["input"] != "readings") for rows in budgets])
    own = np.sqrt(np.maximum(wholes**2 - others**2, 0))
    paths, matrix = summary["correlation"]["paths"], np.array(summary["correlation"]["matrix"])
    rows = [paths.index(entry) for entry in entries]
    return np.outer(own, own) * matrix[np.ix_(rows, rows)] + np.outer(others, others)


def _curve(table: Unknown, rows: list[dict[str, Any]], covariance: Array) -> xr.Dataset:
    knots = np.array(table.at)
    places = np.arange(_POINTS_EACH * (len(knots) - 1) + 1) / _POINTS_EACH
    temperatures = np.interp(places, np.arange(len(knots)), knots)
    weights = np.maximum(1 - np.abs(places[:, None] - np.arange(len(knots))), 0)
    is_reached = weights @ [not row["reached"] for row in rows] == 0
    variances = np.einsum("pi,ij,pj->p", weights, covariance, weights).clip(0)
    fields = {"value": weights @ [row["value"] or 0.0 for row in rows], "value_sd": np.sqrt(variances)}
    fields = {name: np.where(is_reached, values, np.nan) for name, values in fields.items()}
    if table.true is not None:
        fields["value_true"] = evaluate(table.true, {"T": temperatures}) + np.zeros(len(places))
    variables = {name: ("temperature", values, {"units": rows[0]["unit"]}) for name, values in fields.items()}
    variables["reached"] = ("temperature", is_reached.astype(float), {"units": "1"})
    return xr.Dataset(variables, {"temperature": ("temperature", temperatures, {"units": "K"})})
