"""What is read off a history: where h is determined, and the boiling curve of a wall that is quenched."""

from typing import Any

import numpy as np
import xarray as xr

from femihcp.problem.arrays import Array
from femihcp.results.leidenfrost import leidenfrost_time

#: A wall counts as quenched when it falls by this many kelvin, and never rises by more than a tenth of that fall.
LEAST_FALL = 30.0
_MOST_ROWS = 400


def determined(data: xr.Dataset, drive: Array, noise: float) -> Array:
    """1 where h means something: the wall is clear of the fluid's temperature, by `drive`, and the band is narrow."""
    h, sd, gap = data["h"].values, data["h_sd"].values, np.abs(drive)
    clear = gap > max(5 * noise, 0.005 * gap.max())
    precise = clear & (sd < 0.1 * np.abs(h))
    scale = np.abs(h[precise]).max() if precise.any() else np.abs(h[clear]).max(initial=0)
    return (clear & (sd < 0.25 * scale)).astype(float)


def boiling_curve(
    data: xr.Dataset, start: float, coolant: Array | float | None
) -> tuple[xr.Dataset, dict[str, Any]] | None:
    """Flux and h against a rising wall temperature, which another case can take as its law; and the
    curve's landmarks.
    """
    if not {"wall_temperature", "net_flux"} <= set(data):
        return None
    during = data["time"].values >= start
    times, wall, flux = (data[name].values[during] for name in ("time", "wall_temperature", "net_flux"))
    lowest = np.minimum.accumulate(wall)
    if (fall := wall[0] - lowest[-1]) < LEAST_FALL or (wall - lowest).max() > 0.1 * fall:
        return None
    columns = {"net_flux": (flux, "W/m2"), "cooling_rate": (-np.gradient(wall, times), "K/s"), "time": (times, "s")}
    sd = data["flux_sd"].values[during] if "flux_sd" in data else 0 * flux
    if coolant is not None:
        excess = wall - np.broadcast_to(coolant, during.shape)[during]
        columns["h"] = (-flux / np.where(excess > 0, excess, np.nan), "W/m2/K")
        sd = data["h_sd"].values[during] * np.abs(excess) if "h_sd" in data else sd
    columns["net_flux_sd"] = (sd, "W/m2")
    usable = np.isfinite([values for values, _ in columns.values()]).all(axis=0)
    if "determined" in data:
        usable &= data["determined"].values[during] > 0
    # Samples at about the same temperature are averaged, so that the table rises steadily.
    bins = np.unique(((wall[usable] - lowest[-1]) / fall * _MOST_ROWS).astype(int), return_inverse=True)[1]
    if bins.max(initial=0) < 5:
        return None

    def binned(values: Array) -> Array:
        return np.bincount(bins, values[usable]) / np.bincount(bins)

    variables = {
        name: ("wall_temperature", binned(values), {"units": unit}) for name, (values, unit) in columns.items()
    }
    curve = xr.Dataset(variables, {"wall_temperature": ("wall_temperature", binned(wall), {"units": "K"})})
    samples = {name: values[usable] for name, (values, _) in columns.items()} | {"wall_temperature": wall[usable]}
    return curve, _landmarks(curve, samples)


def _landmarks(curve: xr.Dataset, samples: dict[str, Array]) -> dict[str, Any]:
    """`samples` are the curve's columns in the order of time, before any averaging."""

    def point(row: dict[str, float]) -> dict[str, float]:
        return {"flux": -row["net_flux"], "sd": row["net_flux_sd"]} | {
            name: row[name] for name in ("cooling_rate", "wall_temperature", "time")
        }

    def on_curve(index: int) -> dict[str, float]:
        return point({name: float(curve[name][index]) for name in samples})

    def at(time: float) -> dict[str, float]:
        return point({name: float(np.interp(time, samples["time"], values)) for name, values in samples.items()})

    removed, walls = -curve["net_flux"].values, curve["wall_temperature"].values
    critical = int(removed.argmax())
    # Plain convection removes most heat at the very start, which is no boiling crisis.
    peaked = walls[-1] - walls[critical] > 0.05 * np.ptp(walls) and removed[critical] > 1.1 * removed[critical:].min()
    floor = leidenfrost_time(samples["time"], samples["wall_temperature"], -samples["net_flux"]) if peaked else None
    return {
        "critical": on_curve(critical) if peaked else None,
        "leidenfrost": None if floor is None else at(floor),
        "fastest_cooling": on_curve(int(curve["cooling_rate"].values.argmax())),
    }
