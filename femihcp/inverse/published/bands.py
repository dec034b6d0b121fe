"""Allowances for what a history's noise alone does not show, and bounds for the methods that do not fit under them."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from femihcp.problem.arrays import Array
from femihcp.problem.quantities import Unknown

_LONGEST_GAPS = 50


def local_mean(values: Array, width: int) -> Array:
    """Of values that are not negative, along the first axis."""
    return uniform_filter1d(values, 2 * (width // 2) + 1, axis=0, mode="reflect").clip(0)


def gap_allowance(times: Array, read: Array, history: Array) -> Array:
    """A standard deviation for each gap in the times `read`: what the history elsewhere does in half as long.

    Past the last reading it is what the history does in the time since.
    """
    edges, allowance = np.union1d(read, times[[0, -1]]), np.zeros(len(times))
    lengths = np.diff(edges)
    for gap in np.argsort(lengths)[-_LONGEST_GAPS:]:
        if lengths[gap] > 4 * np.median(lengths):
            open_ended = edges[gap] >= read[-1]
            change = np.interp(times + lengths[gap] / (1 if open_ended else 2), times, history) - history
            phase = ((times - edges[gap]) / lengths[gap]).clip(0, 1)
            allowance += np.sqrt(np.mean(change**2) * (phase if open_ended else 4 * phase * (1 - phase)))
    return allowance


def within_bounds(path: str, unknown: Unknown, values: Array) -> tuple[Array, list[str]]:
    """The values cut off at the unknown's bounds, and a warning if any were."""
    low, high = (-np.inf if unknown.min is None else unknown.min), (np.inf if unknown.max is None else unknown.max)
    if not (passed := (values < low) | (values > high)).any():
        return values, []
    return values.clip(low, high), [
        f"{path} passed its bounds at {passed.sum()} of {passed.size} times and is cut off there, which can spoil the "
        "fit. Only the method tikhonov fits under bounds."
    ]
