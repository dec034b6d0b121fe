"""The Leidenfrost point: the floor of the film stage, which lies between immersion and the critical flux.

The film stage is judged against the wall's temperature, where it is a long level stretch. Ringing takes hardly any of
the wall's fall, however many samples it lasts. The carry through air is told by its flux, which air alone can remove.
"""

import numpy as np
from scipy import ndimage

from femihcp.problem.arrays import Array
from femihcp.problem.boundaries import STEFAN_BOLTZMANN

#: A probe that is carried by hand loses at most black radiation and this h, in W/m²/K, to a room at this temperature.
_AIR_H, _ROOM = 40.0, 293.0
#: Ringing lasts about as long as the edge that causes it, so a carry must last so many times as long.
_EDGES = 2.0
#: A film stage takes at least this share of the wall's whole fall, and so many samples.
_LEAST_FALL, _LEAST_SAMPLES = 0.04, 4
#: Over that fall its flux rises by at most this share. On the way to the critical flux it rises ten times as fast.
_LEVEL = 0.03
#: A level stretch above this share of the critical flux is the top of the curve.
_BELOW_CRITICAL = 0.7
#: Fluxes within this share of the floor are on it, if the scatter does not allow more.
_ON_THE_FLOOR = 0.01
#: Steps of temperature in the least fall.
_STEPS = 16
_SD_PER_MAD = 1.4826


def _in_air(wall: Array) -> Array:
    """The most flux that air removes."""
    return np.asarray((STEFAN_BOLTZMANN * (wall**4 - _ROOM**4) + _AIR_H * (wall - _ROOM)).clip(0))


def _immersion(times: Array, wall: Array, removed: Array) -> int:
    """The first sample after the last stretch in air. The arrays end at the critical flux."""
    quarter, most = (np.flatnonzero(removed < share * removed[-1]).max(initial=0) for share in (0.25, 0.75))
    edge = times[min(most + 1, len(times) - 1)] - times[quarter]
    steady = ndimage.median_filter(removed, 3, mode="nearest")
    stretches = ndimage.find_objects(ndimage.label(steady <= _in_air(wall))[0])
    lasting = [rows.stop for (rows,) in stretches if times[rows.stop - 1] - times[rows.start] > _EDGES * edge]
    return int(max(lasting, default=0))


def leidenfrost_time(times: Array, wall: Array, removed: Array) -> float | None:
    """From the wall's temperature and the flux that is removed, both (times,). None if there is no film stage.

    Where the floor is flat, this is its cold end.
    """
    span, critical = _LEAST_FALL * float(np.ptp(wall)), int(removed.argmax()) + 1
    first = _immersion(times[:critical], wall[:critical], removed[:critical])
    times, wall, removed = times[first:critical], wall[first:critical], removed[first:critical]
    if len(times) < _LEAST_SAMPLES or wall[0] - wall.min() <= span:
        return None
    # A wall may warm again for a moment, so each temperature is taken when it is first reached.
    lowest, reached = np.unique(np.minimum.accumulate(wall), return_index=True)
    temperatures = np.arange(wall[0], lowest[0], -span / _STEPS)
    when, flux = (np.interp(temperatures, lowest, part[reached]) for part in (times, removed))
    smooth = ndimage.median_filter(flux, _STEPS + 1, mode="nearest")
    hotter, colder = smooth[:-_STEPS], smooth[_STEPS:]
    samples = np.searchsorted(times, when[_STEPS:]) - np.searchsorted(times, when[:-_STEPS]) + 1
    is_film = (colder <= (1 + _LEVEL) * hotter) & (samples >= _LEAST_SAMPLES)
    is_film &= (colder > _in_air(temperatures[_STEPS:])) & (colder < _BELOW_CRITICAL * removed[-1])
    if not is_film.any():
        return None
    film = _STEPS + np.flatnonzero(is_film)
    floor = film[smooth[film].argmin()]
    scatter = _SD_PER_MAD * np.median(np.abs(flux - smooth)[film])
    on_floor = np.maximum(smooth, flux) <= smooth[floor] + max(_ON_THE_FLOOR * smooth[floor], 2 * scatter)
    return float(when[max(floor, np.flatnonzero(on_floor).max(initial=0))])
