"""From the movie of a quench: maps of the critical flux, and of the time when the liquid wets the wall again.

At each point the critical flux is the largest that is removed. The time of rewetting is when the flux last rises
through the middle between its earlier level and that peak. A single point's floor is too noisy to date.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from femihcp.problem.arrays import Array
from femihcp.problem.spill import frame_batches
from femihcp.results.boiling import LEAST_FALL

#: In W/m². Even liquid nitrogen removes more at its crisis.
_LEAST_CRITICAL = 5e4
#: A peak stands this share, and so many standard deviations, above the flux before it and after it.
_PLAIN, _SIGNIFICANT = 0.1, 4.0
#: Plain convection peaks within so many frames of the start. In a quench, at least this share of the peaks come later.
_AT_ONCE, _LEAST_LATE = 3, 0.05
#: So many frames show whether any of the wall is quenched.
_SAMPLED_FRAMES = 8
_UNITS = {
    "critical_flux": "W/m2",
    "critical_flux_sd": "W/m2",
    "critical_temperature": "K",
    "rewetting_time": "s",
    "rewetting_time_sd": "s",
}


def add_rewetting(summary: dict[str, Any], groups: dict[str, xr.Dataset]) -> None:
    """The group rewetting/NAME and its summary, for each boundary whose estimated movie is that of a quench."""
    for path, field in summary["fields"].items():
        name, _, key = path.removeprefix("boundaries.").rpartition(".")
        if field["extent"] == "movie" and (maps := rewetting_maps(groups[f"boundaries/{name}"], key, summary["start"])):
            groups[f"rewetting/{name}"] = maps
            summary.setdefault("rewetting", {})[name] = _summary_of(maps)


def rewetting_maps(data: xr.Dataset, key: str, start: float) -> xr.Dataset | None:
    """`key` is the unknown. A point is NaN if it is not seen, or if its flux has not passed a peak by the end."""
    if not {"wall_temperature", "net_flux"} <= set(data) or key not in ("flux", "h"):
        return None
    data = data.isel(time=slice(int(np.searchsorted(data["time"].values, start)), None))
    times, template = data["time"].values, data["net_flux"].isel(time=0, drop=True)
    names = [name for name in ("net_flux", "wall_temperature", key, f"{key}_sd") if name in data]
    movies = {name: data[name].values.reshape(len(times), -1) for name in names}
    sampled = movies["wall_temperature"][np.linspace(0, len(times) - 1, _SAMPLED_FRAMES).astype(int)]
    if not (sampled[0] - sampled >= LEAST_FALL).any():
        return None
    parts = [
        _at_points(times, {name: np.asarray(movie[:, points], dtype=float) for name, movie in movies.items()}, key)
        for points in frame_batches((template.size, len(times)))
    ]
    found = {name: np.concatenate([part[name] for part in parts]).reshape(template.shape) for name in _UNITS}
    if "seen" in data and data["seen"].dims == template.dims:
        found = {name: np.where(data["seen"].values > 0, values, np.nan) for name, values in found.items()}
    wetted = found["rewetting_time"][np.isfinite(found["rewetting_time"])]
    if not len(wetted) or np.mean(wetted > times[:_AT_ONCE][-1]) < _LEAST_LATE:
        return None
    variables = {name: (template.dims, values, {"units": _UNITS[name]}) for name, values in found.items()}
    return xr.Dataset(variables, template.coords)


def _at_points(times: Array, movies: Mapping[str, Array], key: str) -> dict[str, Array]:
    """Each of the `movies` is (times, points)."""
    removed, wall = np.nan_to_num(-movies["net_flux"]), movies["wall_temperature"]
    frames, points = np.arange(len(times))[:, None], np.arange(removed.shape[1])
    peak = removed.argmax(axis=0)
    critical = removed[peak, points]
    sd = movies[f"{key}_sd"][peak, points] if f"{key}_sd" in movies else np.zeros(len(points))
    if key == "h":
        sd = sd * critical / np.maximum(np.abs(movies[key][peak, points]), 1e-300)
    earlier = np.sort(np.where(frames < peak, removed, np.inf), axis=0)
    level = np.where(peak < _AT_ONCE, 0.0, earlier[(peak - 1).clip(0) // 2, points]).clip(0)
    later = np.where(frames >= peak, removed, np.inf).min(axis=0)
    is_peak = critical - np.maximum(level, later) > np.maximum(_PLAIN * critical, _SIGNIFICANT * sd)
    is_peak &= (critical > _LEAST_CRITICAL) & (wall[0] - np.fmin.reduce(wall, axis=0) >= LEAST_FALL)
    middle = (level + critical) / 2
    below = np.where((frames < peak) & (removed < middle), frames, 0).max(axis=0)
    step, rise = times[below + 1] - times[below], removed[below + 1, points] - removed[below, points]
    rise = np.where(rise > 0, rise, np.inf)
    found = {
        "critical_flux": critical,
        "critical_flux_sd": sd,
        "critical_temperature": wall[peak, points],
        "rewetting_time": times[below] + step * ((middle - removed[below, points]) / rise).clip(0, 1),
        # A rise that is over within one step may be anywhere in it.
        "rewetting_time_sd": step * np.hypot(sd / rise, 1 / math.sqrt(12)),
    }
    return {name: np.where(is_peak, values, np.nan) for name, values in found.items()}


def _summary_of(maps: xr.Dataset) -> dict[str, Any]:
    critical, times = maps["critical_flux"].values, maps["rewetting_time"].values
    return {
        "critical_flux": dict(zip(("lowest", "median", "highest"), np.nanquantile(critical, [0, 0.5, 1]), strict=True)),
        "first": np.nanmin(times),
        "last": np.nanmax(times),
        "points": int(np.isfinite(times).sum()),
    }
