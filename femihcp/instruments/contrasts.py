"""Differences between the neighbouring points of a movie. They hold all of a point's noise and little of its signal.

In time alone, a slow change of the readings cannot be told from heat. In space it can: the spectrum of a flux falls
with the wavenumber, and that of a camera's noise is nearly flat.
"""

import math
from dataclasses import replace
from functools import reduce

import numpy as np

from femihcp.instruments.identification import levels_of
from femihcp.instruments.layout import Layout
from femihcp.instruments.noise import NoiseModel, Wander
from femihcp.instruments.scatter import noise_in_time
from femihcp.problem.arrays import Array

#: A fourth difference of unit norm. It is taken along each axis of a picture.
_STENCIL = np.array([1.0, -4.0, 6.0, -4.0, 1.0]) / math.sqrt(70)
#: So many readings, at so many points at most, stand for all. Fewer points than the least show nothing.
_SAMPLED_VALUES, _MOST_POINTS, _LEAST_POINTS = 100_000, 256, 8
#: Slow noise is fitted to the means of so many stretches of the record.
_STRETCHES = 12
#: A point whose slow variance is this many times the median is taken to see signal, such as an edge. Under a random
#: walk that variance has about two degrees of freedom, so noise gets there at one point in sixty.
_OUTLYING = 6.0
#: At twice the spacing, an edge has 8 times the slow variance and a smooth field far more. Noise stays below this.
_FLAT = 4.0
#: Slow noise must lower the deviance of all the points by this much, which chance does in one movie of 600.
_SIGNIFICANT = 9.0
#: What is this many times the noise of a reading is a signal, however flat. What is under the second is taken as noise
#: though it is not flat: it may lie under a small spot, and little is lost if it is signal.
_LARGEST, _HARMLESS = 20.0, 3.0
#: The ratios of slow to fast variance that are tried.
_RATIOS = np.geomspace(0.01, 400, 32)


def contrasts(layout: Layout, record: Array, spacing: int = 1) -> Array:
    """(times, k) at a few places of a `record` (times, points); none if the picture is too small."""
    columns = np.full(math.prod(layout.shape), -1)
    columns[layout.on_body] = np.arange(len(layout.on_body))
    stencils = [_STENCIL if side > 4 * spacing else np.ones(1) for side in layout.shape]
    weights = reduce(np.multiply.outer, stencils).ravel()
    window = [(len(stencil) - 1) * spacing + 1 for stencil in stencils]
    places = np.lib.stride_tricks.sliding_window_view(columns.reshape(layout.shape), window)
    grid = places.shape[: len(window)]
    tried = np.random.default_rng(0).choice(math.prod(grid), min(math.prod(grid), 20 * _MOST_POINTS), replace=False)
    around = places[np.unravel_index(tried, grid)][(slice(None), *[slice(None, None, spacing)] * len(window))]
    around = around.reshape(len(tried), -1)
    read = np.append(np.isfinite(record[np.linspace(0, len(record) - 1, 5).astype(int)]).any(axis=0), False)
    count = int(np.clip(_SAMPLED_VALUES // len(record), _LEAST_POINTS, _MOST_POINTS))
    around = around[read[around].all(axis=1)][:count]
    if len(around) < _LEAST_POINTS or len(weights) == 1:
        return np.zeros((len(record), 0))
    return np.array(record[:, around.ravel()], dtype=float).reshape(len(record), len(around), -1) @ weights


def slow_wander(times: Array, fine: Array, coarse: Array, noise: NoiseModel) -> Wander | None:
    """Wander as long as the record, beside the `noise`, from the contrasts at one and at two points' spacing."""
    ratios = [_slow_ratio(times, part, noise) for part in (fine, coarse)]
    is_flat = 0 < ratios[1] < _FLAT * ratios[0]
    finest = levels_of(noise, np.ones(1, int), float(np.median(np.diff(times))))[0]
    sd = math.sqrt(finest * (math.sqrt(ratios[0] * ratios[1]) if is_flat else ratios[0]))
    largest = _LARGEST if is_flat else _HARMLESS
    return Wander(sd, float(np.ptp(times)), "drift") if 0 < sd < largest * noise.absolute else None


def _slow_ratio(times: Array, records: Array, noise: NoiseModel) -> float:
    """The likeliest variance of the slow wander over the level between successive frames; zero if not significant."""
    read = np.isfinite(records).mean(axis=1) > 0.5 if records.size else np.zeros(len(times), bool)
    size = int(read.sum()) // _STRETCHES
    records = records[read][: size * _STRETCHES]
    records = records[:, np.isfinite(records).all(axis=0)]
    if not size or records.shape[1] < _LEAST_POINTS or not noise.absolute:
        return 0.0
    centres = times[read][: size * _STRETCHES].reshape(_STRETCHES, size).mean(axis=1)
    finest = noise_in_time(times[read][: len(records)], records) ** 2
    means = records.reshape(_STRETCHES, size, -1).mean(axis=1)
    variances = means.var(axis=0)
    means = means[:, variances <= _OUTLYING * np.median(variances)]
    fast = replace(noise.binned(size, float(np.median(np.diff(times)))), relative=0.0, offset=0.0)
    # Differences leave out each point's offset.
    differences = np.diff(np.eye(_STRETCHES), axis=0)
    products = differences @ means @ means.T @ differences.T / means.shape[1]
    slow = NoiseModel(wander=(Wander(noise.absolute, float(np.ptp(times))),)).covariance(centres)
    ratios = np.append(0.0, _RATIOS)
    covariances = differences @ (fast.covariance(centres) + ratios[:, None, None] * slow) @ differences.T
    # The common level is free, since blur makes it differ from a single point's.
    levels = np.einsum("rii->r", np.linalg.solve(covariances, products[None]))
    deviances = (_STRETCHES - 1) * np.log(np.maximum(levels, 1e-300)) + np.linalg.slogdet(covariances)[1]
    best = int(deviances.argmin())
    if (deviances[0] - deviances[best]) * means.shape[1] < _SIGNIFICANT or not finest:
        return 0.0
    return float(ratios[best] * levels[best] / (_STRETCHES - 1)) * noise.absolute**2 / finest
