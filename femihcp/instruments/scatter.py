"""Measuring the noise of readings from the readings themselves."""

import numpy as np
from scipy.spatial import KDTree

from femihcp.problem.arrays import Array, Indices

_SAMPLES = 4000


def robust_sd(deviations: Array) -> float:
    """The standard deviation of the bulk: fronts and outliers beyond 3.5 of it are left out."""
    squares = deviations[np.isfinite(deviations)] ** 2
    if not squares.size:
        return 0.0
    # A start from the median would stay at zero on coarsely digitised readings.
    variance = np.quantile(squares, 0.8) / 1.642
    for _ in range(20):
        before = variance
        variance = squares[squares <= 3.5**2 * variance].mean() / 0.9939
        if variance == before:
            break
    return float(np.sqrt(variance))


def scatter_in_time(times: Array, values: Array, order: int = 4, starts: Indices | None = None) -> Array:
    """Divided differences (starts, points) that remove any cubic, scaled to the noise of one reading.

    Each begins at one of the rows `starts`; by default at every row that has enough after it.
    """
    starts = np.arange(max(len(times) - order, 0)) if starts is None else starts
    window = times[starts[:, None] + np.arange(order + 1)]
    window = (window - window[:, :1]) / (window[:, -1:] - window[:, :1])
    weights = np.ones_like(window)
    for shift in range(1, order + 1):
        weights /= window - np.roll(window, shift, axis=1)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    # The weights sum to zero, so taking off the first reading changes nothing but the rounding.
    changes = (weights[:, [shift]] * (values[starts + shift] - values[starts]) for shift in range(1, order + 1))
    return sum(changes, np.zeros(1))


def noise_in_time(times: Array, values: Array) -> float:
    """From a record (times, points)."""
    values = np.asarray(values[:, :: max(1, values.size // 4_000_000)], dtype=float)
    if values.shape[1] == 1:
        times, values = times[np.isfinite(values[:, 0])], values[np.isfinite(values[:, 0])]
    return robust_sd(scatter_in_time(times, values))


def noise_in_space(points: Array, values: Array) -> float:
    """From one snapshot: what is left of each reading after a quadratic is fitted through its neighbours."""
    points, values = points[np.isfinite(values)], values[np.isfinite(values)]
    along = points.shape[1] - 1
    count = 6 if along == 1 else 14
    if len(points) < 2 * count:
        return 0.0
    centres = points[np.linspace(0, len(points) - 1, min(len(points), _SAMPLES)).astype(int)]
    near = KDTree(points).query(centres, k=count)[1]
    offsets = points[near] - points[near].mean(axis=1, keepdims=True)
    local = offsets @ np.linalg.svd(offsets, full_matrices=False)[2][:, :along].transpose(0, 2, 1)
    local /= np.maximum(np.abs(local).max(axis=(1, 2), keepdims=True), 1e-300)
    powers = [(power,) for power in range(4)] if along == 1 else [(a, b) for a in range(3) for b in range(3 - a)]
    design = np.stack([np.prod(local ** np.array(power), axis=2) for power in powers], axis=2)
    left_over = np.linalg.svd(design)[0][:, :, len(powers) :]
    return robust_sd(np.einsum("snk,sn->sk", left_over, values[near] - values[near[:, :1]]))


def rounding_step(values: Array) -> float:
    """The step to which readings were rounded, if they plainly lie on a ladder; else zero."""
    sample = np.asarray(
        values[:: 1 + len(values) // 200_000, :: 1 + values.size // 400_000 * (values.shape[1] > 1)], float
    )
    sample = sample[np.isfinite(sample)]
    gaps = np.diff(np.unique(sample.round(9)))
    if len(sample) < 20 or not 2 <= len(gaps) < 0.9 * len(sample):
        return 0.0
    rungs = gaps[gaps < 8.5 * gaps.min()] / gaps.min()
    return (
        float(gaps.min())
        if len(rungs) >= min(4, len(gaps)) and np.mean(np.abs(rungs - rungs.round()) < 0.2) > 0.9
        else 0.0
    )


def noise_of_rounding(values: Array, step: float) -> float:
    """step/√12; more where a slow record stays on each step, as the error is then a sawtooth that could pass
    for signal.
    """
    changes = np.flatnonzero(np.abs(np.diff(values[:, :: 1 + values.shape[1] // 50].T.ravel())) > step / 2)
    stay = float(np.median(np.diff(changes))) if len(changes) > 2 and len(values) > 1 else 1.0
    return step * max(12**-0.5, 0.2 * stay**0.5)


def neighbour_correlation(residuals: Array, points: Array) -> float:
    """How much each residual (times, points) is like the next in time, or for a snapshot like the nearest in space."""
    if len(residuals) > 1:
        first, second = residuals[:-1], residuals[1:]
    elif len(points) > 1:
        chosen = np.arange(0, len(points), max(1, len(points) // (5 * _SAMPLES)))
        first, second = residuals[:, chosen], residuals[:, KDTree(points).query(points[chosen], k=2)[1][:, 1]]
    else:
        return 0.0
    both = np.isfinite(first) & np.isfinite(second)
    size = np.sqrt(np.sum(first[both] ** 2) * np.sum(second[both] ** 2))
    return float(np.sum(first[both] * second[both]) / size) if size else 0.0
