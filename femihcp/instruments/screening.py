"""Readings that no temperature field could give: spikes, stuck channels, and hot, dead and saturated pixels."""

import numpy as np

from femihcp.instruments.scatter import robust_sd
from femihcp.problem.arrays import Array, Flags

LEAST_READINGS = 30
#: A run of equal readings is judged against so many readings before it.
_CONTEXT = 12


def outliers(values: Array) -> Flags:
    """Single readings of a record (n,) or an image (rows, columns) that stand far out from all round them.

    Conduction spreads any real peak over its neighbours, so a reading must leave their whole range, and the
    noise, behind.
    """
    found = np.zeros(values.shape, dtype=bool)
    if np.isfinite(values).sum() < LEAST_READINGS:
        return found
    reach = 3 if values.ndim == 1 else 2
    padded = np.pad(values.astype(float), reach, constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (2 * reach + 1,) * values.ndim)
    centre = (reach,) * values.ndim
    steps = [
        values - windows[(..., *(centre + sign * axis))] for axis in np.eye(values.ndim, dtype=int) for sign in (1, -1)
    ]
    noise = robust_sd((steps[0] + steps[1]).ravel()[:: max(1, values.size // 100_000)]) / np.sqrt(6)
    low, high = np.nanquantile(values.ravel()[:: max(1, values.size // 100_000)], [0.01, 0.99])
    least = max(7 * noise, 0.02 * (high - low))
    suspects = np.nonzero(np.fmax.reduce(np.abs(steps)) > least)
    around = windows[suspects].reshape(len(suspects[0]), (2 * reach + 1) ** values.ndim)
    around = np.sort(np.delete(around, around.shape[1] // 2, axis=1), axis=1)
    counts = np.isfinite(around).sum(axis=1)
    trimmed = (counts * (0.17 if values.ndim == 1 else 0.14)).astype(int)
    low, high = (around[np.arange(len(around)), rank] for rank in (trimmed, counts - 1 - trimmed))
    beyond = np.maximum(values[suspects] - high, low - values[suspects])
    # A record may well leap as it starts. A leap in its last reading, which nothing confirms, is taken for a spike.
    needed = np.where(suspects[0] == np.flatnonzero(np.isfinite(values))[-1], 3, 4) if values.ndim == 1 else 8
    found[suspects] = (beyond > least + 1.5 * (high - low)) & (counts >= needed)
    return found


def stuck(record: Array) -> Flags:
    """Runs of one value in a record (n,), as from an open, frozen or saturated channel.

    Rounding repeats values too, and so do exact readings. So a run must lie between leaps, or be long in a record whose
    noise exceeds its rounding.
    """
    found, known = np.zeros(len(record), dtype=bool), np.flatnonzero(np.isfinite(record))
    levels = np.unique(values := record[known])
    if len(values) < LEAST_READINGS or len(levels) < _CONTEXT:
        return found
    edges = np.concatenate([[0], np.flatnonzero(np.diff(values)) + 1, [len(values)]])
    runs = (np.diff(edges) >= 3) & (edges[:-1] >= _CONTEXT)
    starts, ends = edges[:-1][runs], edges[1:][runs]
    before = values[starts[:, None] + np.arange(-_CONTEXT, 0)]
    usual = np.maximum(np.abs(np.diff(before)).max(axis=1), np.diff(levels).min())
    least = np.maximum(8 * usual, 0.02 * np.ptp(levels))
    entry, way_out = (np.abs(np.append(values, np.inf)[beside] - values[starts]) for beside in (starts - 1, ends))
    leaping = (entry > least) & (way_out > least)
    faulty = leaping | ((ends - starts >= _CONTEXT) & _is_noisy(before))
    for start, end in zip(starts[faulty], ends[faulty], strict=True):
        found[known[start:end]] = True
    # A value far from all others that has shown itself as a mark is one wherever it stands.
    for mark in np.unique(values[starts[leaping]]):
        if np.count_nonzero(np.abs(levels - mark) < 0.02 * np.ptp(levels)) == 1:
            found |= record == mark
    return found


def _is_noisy(rows: Array) -> Flags:
    """Whether each row of readings wavers, and over more levels than rounding alone would give."""

    def distinct(values: Array) -> Array:
        return 1 + (np.diff(np.sort(values)) > 1e-7 * rows.max(axis=1, keepdims=True)).sum(axis=1)

    bends = np.diff(rows, 2)
    return (distinct(rows) >= 8) & (distinct(bends) >= 8) & (np.mean(bends[:, 1:] * bends[:, :-1] < 0, axis=1) > 0.4)


def saturation(values: Array) -> float:
    """The highest value, if far more pixels are piled up at it than at the values just below; else infinity."""
    top = np.fmax.reduce(values, axis=None)
    found = values == top
    if not 10 <= found.sum() < 0.5 * np.isfinite(values).sum():
        return np.inf
    rest = values[values < top]
    counts = np.unique(np.partition(rest, -(kept := min(len(rest), 20 * found.sum())))[-kept:], return_counts=True)[1]
    return float(top) if len(counts) > 5 and found.sum() > 6 * counts[-5:].max() else np.inf
