"""The spectrum of a record's noise, octave by octave, in spite of the signal in it.

The readings are averaged in bins of 1, 2, 4, ... and the fourth differences of the bin means are taken. They remove
any cubic, and so the smooth part of the signal. Their variance is a Hadamard variance, a relative of Allan's. Times
the bin's size it is the `level`: the variance that white noise would need to give the same. White noise has the same
level at every size, filtered noise a level that rises and then stays, and a signal one that keeps rising steeply.

Sharp features of the signal are told from noise by being local, since noise is there all the time.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from femihcp.instruments.scatter import robust_sd, scatter_in_time
from femihcp.problem.arrays import Array, Flags, Indices

_ORDER = 4
#: Neighbouring fourth differences of white noise are correlated, so this many count as one: Σ ρ² = C(16, 8)/70².
_ALIKE = 12870 / 4900
#: No level is measured from fewer bins than this, which leave two differences.
_LEAST_BINS = _ORDER + 2
#: So many differences give a level to 2%, and more would only cost time.
_MOST_DIFFERENCES = 20_000
#: The record is cut into at most this many stretches, to see whether the level is the same in all.
_STRETCHES = 8
#: The chance that noise alone passes the test of one stretch.
_CHANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Levels:
    """For each size of bin: the level in K², and its degrees of freedom.

    Where some stretch of the record is far quieter than the rest, the level is not that of noise. It is then marked as
    `local`, and `limits` says how large the noise can be. A signal that rules one size also rules all larger ones.
    """

    sizes: Indices
    levels: Array
    freedom: Array
    local: Flags
    limits: Array


def upper_limit(freedom: Array | float, chance: float) -> Array:
    """The factor by which a variance may exceed its estimate from so many degrees of freedom, but for this chance."""
    return np.asarray(freedom / special.chdtri(freedom, 1 - chance))


def measure_levels(times: Array, records: Array, scales: Array | None = None) -> Levels:
    """From records (times, k) that share their noise. `scales` (times,) divide it, where it is known to vary."""
    rows = []
    scales = np.ones(len(times)) if scales is None else scales
    # Bins that overlap by half use the readings better: each list holds the two sets of bins.
    binned = [np.column_stack([times, scales, records])]
    size = 1
    while len(binned[0]) >= _LEAST_BINS:
        differences = _differences(binned) * np.sqrt(size)
        if np.isfinite(differences).any():
            rows.append((size, *_level(differences, len(binned))))
        finer = binned[0]
        binned = [_halved(finer), _halved(finer[1:])]
        size *= 2
    sizes, levels, freedom, limits = np.reshape(rows, (-1, 4)).T
    # Noise that itself comes and goes is as uneven in the finest bins as in any others.
    unevenness = levels / np.maximum(limits, 1e-300)
    ruled = np.logical_or.accumulate(unevenness > np.maximum(1, 2 * unevenness[:1]))
    return Levels(sizes.astype(int), levels, freedom, ruled | (unevenness > 1), limits)


def _halved(table: Array) -> Array:
    even = len(table) // 2 * 2
    return (table[:even:2] + table[1:even:2]) / 2


def _differences(binned: list[Array]) -> Array:
    """(differences, k), in the order of time. The columns of each table are the time, the scale and the records."""
    count = min(map(len, binned)) - _ORDER
    starts = np.arange(0, count, max(1, count * (binned[0].shape[1] - 2) // (4 * _MOST_DIFFERENCES)))
    if len(starts) < _STRETCHES * _ORDER:
        starts = np.arange(count)
    parts = [scatter_in_time(table[:, 0], table[:, 2:], _ORDER, starts) / table[starts + 2, 1:2] for table in binned]
    return np.stack(parts, axis=1).reshape(-1, parts[0].shape[1])


def _level(differences: Array, overlap: int) -> tuple[float, float, float]:
    """The level, its degrees of freedom, and the lowest upper limit that any stretch sets to it."""

    def freedom_of(part: Array) -> float:
        return max(np.isfinite(part).sum() / overlap / _ALIKE, np.isfinite(part).any(axis=0).sum(), 1)

    limits = []
    for stretch in np.array_split(differences, np.clip(len(differences) // (2 * overlap), 1, _STRETCHES)):
        # Readings that repeat exactly, as before the heat arrives in rounded or simulated ones, set no limit.
        if np.nan_to_num(stretch).any():
            # Real noise is not quite stationary, so no stretch counts as more precise than 20 degrees of freedom.
            limits.append(np.nanmean(stretch**2) * float(upper_limit(min(freedom_of(stretch), 20), _CHANCE)))
    return robust_sd(differences) ** 2, freedom_of(differences), min(limits, default=0.0)


def expected_levels(sizes: Indices, frequencies: Array, densities: Array) -> Array:
    """The levels (spectra, sizes) of noise with these spectral densities (spectra, frequencies).

    Frequencies are in cycles per reading, up to 1/2, and white noise of unit variance has the density 1.
    """
    phases = np.pi * frequencies
    binning = (np.sin(sizes[:, None] * phases) / np.sin(phases)) ** 2
    weights = binning * np.sin(sizes[:, None] * phases) ** (2 * _ORDER) * np.gradient(frequencies)
    return densities @ (weights / weights.sum(axis=1, keepdims=True)).T
