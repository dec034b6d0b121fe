"""What is read off a history: where h is determined, and the boiling curve of a wall that is quenched."""

from typing import Any

import numpy as np
import xarray as xr

from femihcp.problem.arrays import Array

#: A wall counts as quenched when it falls by this many kelvin, and never rises by more than a tenth of that fall.
_LEAST_FALL = 30.0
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
    if (fall := wall[0] - lowest[-1]) < _LEAST_FALL or (wall - lowest).max() > 0.1 * fall:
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
    return curve, _landmarks(curve)


def _landmarks(curve: xr.Dataset) -> dict[str, Any]:
    removed, sd, rate = -curve["net_flux"].values, curve["net_flux_sd"].values, curve["cooling_rate"].values

    def point(index: int) -> dict[str, float]:
        return {"flux": removed[index], "sd": sd[index], "cooling_rate": rate[index]} | {
            name: float(curve[name][index]) for name in ("wall_temperature", "time")
        }

    critical, walls = int(removed.argmax()), curve["wall_temperature"].values
    # Plain convection removes most heat at the very start, which is no boiling crisis.
    peaked = walls[-1] - walls[critical] > 0.05 * np.ptp(walls) and removed[critical] > 1.1 * removed[critical:].min()
    # The Leidenfrost point is the floor of a valley: the flux must be plainly higher again in the film boiling above
    # it.
    above = removed[critical:]
    depths = np.maximum.accumulate(above[::-1])[::-1] - above
    valley = critical + int(depths.argmax())
    plain = depths.max() > max(3 * sd[valley], 0.01 * removed[critical]) and removed[valley] > 0
    return {
        "critical": point(critical) if peaked else None,
        "leidenfrost": point(valley) if plain and peaked else None,
        "fastest_cooling": point(int(rate.argmax())),
    }
