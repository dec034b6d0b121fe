"""Checks on the numbers of a finished result, whatever method gave them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from femihcp.inverse.experiment import boundary_and_key
from femihcp.problem.arrays import Array
from femihcp.problem.verdict import Doubt, Failure

#: No solid is left at this temperature, in kelvin: twice that at which graphite sublimes.
_HOTTEST_WALL = 8000.0
#: A field is lost in its band when its rms standard deviation passes this share of its peak. The 95% band is then
#: nearly half as wide as the peak is high.
_WIDEST_BAND = 0.1
#: The widest tenth of a band does not count: it always opens at the end of a record, which no reading can know.
_BAND_COUNTED = 0.9
#: So many values of a movie stand for all.
_SAMPLED_VALUES = 1_000_000
#: Zero is an ordinary value of these constants, so their size says nothing of how well they are known.
_MAY_BE_ZERO = ("offset", "time_constant", "blur", "start", "resistance", "depth", "source")
_CHECK_INPUTS = "Check the units, the properties, the places of the sensors and the start time."
_MORE_SIGNAL = "Read nearer to the heated surface or with less noise, record a baseline, or leave less unknown."


def sampled(data: xr.Dataset, key: str) -> Array:
    """A variable where the readings fix it, and NaN elsewhere. Of a large movie, some frames with the last."""
    step = 1 + data[key].size // _SAMPLED_VALUES
    part = data.isel(time=slice(None, None, -step)) if "time" in data[key].dims else data
    values = part[key].reset_coords(drop=True)
    for flag in ("seen", "determined"):
        if flag in part and set(part[flag].dims) <= set(values.dims) and (part[flag] > 0).any():
            values = values.where(part[flag].reset_coords(drop=True) > 0)
    return np.asarray(values.values, dtype=float)


def impossible_values(summary: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> Iterator[Failure]:
    for group, data in groups.items():
        if group.startswith("boundaries/"):
            yield from _impossible_temperatures(group.partition("/")[2], data)
    for path, found in summary["parameters"].items():
        if not math.isfinite(found["value"]):
            yield Failure(f"The estimate of {path} is not a number.", _CHECK_INPUTS)
        elif found["sd"] is not None and not 0 <= found["sd"] < math.inf:
            yield _no_band(path)
    for path in summary["fields"]:
        name, key = boundary_and_key(path)
        data = groups[f"boundaries/{name}"]
        values = sampled(data, key)
        if np.isinf(values).any() or np.isnan(values).all():
            yield Failure(f"The estimate of {path} is not a number.", _CHECK_INPUTS)
        elif f"{key}_sd" in data:
            sd = sampled(data, f"{key}_sd")[np.isfinite(values)]
            if not (np.isfinite(sd) & (sd >= 0)).all():
                yield _no_band(path)


def _no_band(path: str) -> Failure:
    return Failure(f"The standard deviation of {path} is negative or not finite, so it has no band.", _MORE_SIGNAL)


def _impossible_temperatures(name: str, data: xr.Dataset) -> Iterator[Failure]:
    for key, what, hottest in (("wall_temperature", "wall", _HOTTEST_WALL), ("fluid_temperature", "fluid", math.inf)):
        if key in data and not np.isnan(values := sampled(data, key)).all():
            lowest = np.nanmin(values)
            highest = np.nanmax(values)
            if lowest <= 0 or highest > hottest:
                reached = lowest if lowest <= 0 else highest
                yield Failure(f'The {what} at "{name}" reaches {reached:,.0f} K, which is impossible.', _CHECK_INPUTS)


def wide_bands(summary: Mapping[str, Any], groups: Mapping[str, xr.Dataset], initial: float) -> Iterator[Doubt]:
    """The signal of a temperature is its difference from the `initial` one."""
    for path, found in summary["parameters"].items():
        if found["sd"] is None or path.endswith(_MAY_BE_ZERO) or ".position." in path:
            continue
        signal = abs(found["value"] - (initial if path.endswith("fluid_temperature") else 0.0))
        if signal < 1.96 * found["sd"] < math.inf:
            yield Doubt(f"The 95% band of {path} is as large as the signal: the readings hardly fix it.", _MORE_SIGNAL)
    for path, found in summary["fields"].items():
        name, key = boundary_and_key(path)
        data = groups[f"boundaries/{name}"]
        if f"{key}_sd" not in data:
            continue
        sd = sampled(data, f"{key}_sd")
        sd = sd[np.isfinite(sd) & (sd > 0)]
        peak = abs(found["peak"])
        if key == "fluid_temperature" and sd.size:
            peak = float(np.nanmax(np.abs(sampled(data, key) - initial)))
        if sd.size and peak:
            share = np.sqrt(np.mean(sd[sd <= np.quantile(sd, _BAND_COUNTED)] ** 2)) / peak
            if share > _WIDEST_BAND or 1.96 * found["sd"] > peak:
                yield Doubt(
                    f"The 95% band of {path} is ±{1.96 * max(share, found['sd'] / peak):.0%} of its peak: "
                    "the readings hardly fix it.",
                    _MORE_SIGNAL,
                )
