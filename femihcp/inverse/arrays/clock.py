"""The knots in time. A movie is linear between them, and the readings between two knots are averaged.

A long record starts with few knots, and gains more where the estimate bends or the averages hide something.
"""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import make_interp_spline

from femihcp.conduction.stepping import merge_times
from femihcp.instruments.observations import Observation
from femihcp.problem.arrays import Array, Flags

#: No step is longer than this share of the test, so that a movie can bend in a gap and a gain is followed.
_LONGEST_STEP = 1 / 40
#: A record lends a time to the clock only if no knot is within this share of its own step.
_CROWDED = 0.75
#: From the start, where the heating may come on at once, the step doubles after so many knots.
_PER_DOUBLING = 4
#: A step that is too long is cut into so many.
_PIECES = 3


def finest_clock(observations: Sequence[Observation], start: float) -> Array:
    """The start, the times of the longest record, and those of the others where it has none."""
    times = np.array([start])
    for item in sorted(observations, key=lambda item: -len(item.times)):
        own = item.times
        if len(own) > 1 and len(times) > 1:
            nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, own)]
            own = own[(np.abs(own - nearest) > _CROWDED * np.median(np.diff(own))) | (own == own[-1])]
        times = merge_times(own, times) if len(times) == 1 and len(own) > 1 else merge_times(times, own)
    times[0] = start
    if len(times) == 1:
        return times
    pieces = np.ceil(np.diff(times) / (_LONGEST_STEP * np.ptp(times)) - 1e-6).clip(1).astype(int)
    ends = np.append(0, np.cumsum(pieces))
    return np.interp(np.arange(ends[-1] + 1), ends, times)


def thinned(finest: Array, most: int) -> Array:
    """About `most` knots, and a few more near the start."""
    stride = -(-len(finest) // most)
    chosen = [0]
    while chosen[-1] < len(finest) - 1:
        opening = 1 << max(chosen[-1] // _PER_DOUBLING, 1).bit_length() - 1
        longest = np.searchsorted(finest, finest[chosen[-1]] + 2 * _LONGEST_STEP * np.ptp(finest)) - chosen[-1]
        chosen.append(min(chosen[-1] + int(min(stride, opening, longest)), len(finest) - 1))
    return finest[chosen]


def refined(finest: Array, times: Array, too_long: Flags) -> Array:
    """With more of the finest knots in the steps (steps,) that are `too_long`, and in their neighbours."""
    cut = np.convolve(too_long, np.ones(3), "same") > 0
    places = np.searchsorted(finest, times)
    added = np.linspace(places[:-1][cut], places[1:][cut], _PIECES + 1).round().astype(int)
    return finest[np.union1d(places, added)]


def between_knots(times: Array, temperatures: Array, wanted: Array) -> Array:
    """Temperatures (times, points) at other times. They are smooth in √t, even on the surface after a sudden start."""
    if len(times) == 1:
        return np.broadcast_to(temperatures, (len(wanted), temperatures.shape[1]))
    if np.array_equal(times, wanted):
        return temperatures
    roots = [np.sqrt(np.maximum(part - times[0], 0)) for part in (times, wanted)]
    return np.asarray(make_interp_spline(roots[0], temperatures, k=min(3, len(times) - 1))(roots[1]))


def along_lines(times: Array, values: Array, wanted: Array) -> Array:
    """Values (times, k) that are linear between their times and constant beyond them, as (*wanted.shape, k)."""
    place = np.asarray(np.interp(wanted, times, np.arange(len(times))))
    before = place.astype(int)
    share = (place - before)[..., None]
    return np.asarray((1 - share) * values[before] + share * values[np.minimum(before + 1, len(times) - 1)])
