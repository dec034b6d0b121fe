"""A wander as slow as the test, where constants are fitted.

Coloured residuals show how fast the noise changes. They hardly show whether it returns, because the constants take up
its slowest part, and that is the part which moves them. So the residuals are averaged in a few bins, and taken as white
noise with a wander of any time, up to a random walk. Each such model is weighed by its restricted likelihood, which
allows for what the fit has taken up. With the scale profiled out, for n bins and k fitted columns J,

    deviance = log det C + log det Jᵀ C⁻¹ J + (n − k) log(the least whitened sum of squares)
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from femihcp.instruments.noise import NoiseModel, Wander
from femihcp.inverse.constants.traces import WeightedTrace
from femihcp.problem.arrays import Array

#: Enough bins to tell a wander's time, and few enough that a filter's colour is gone from their means.
_BINS = 32
#: The times that are tried, over the record's length: from half a bin to a random walk. All are as likely beforehand.
_TIMES = 2.0 ** np.arange(-6, 3)
#: The wander's change in a bin over the white noise of a bin, as variances.
_RATIOS = 4.0 ** np.arange(-2, 4)
#: The odds beforehand that the bins hold any wander, which are a judgement: most colour is a logger's filter.
_WANDER_ODDS = 0.2
#: A variance of the constants that is larger by less than this factor is within the scatter of the identification.
_SIGNIFICANT = 4.0
#: The sizes of wander between which the answer is interpolated, over the standard deviation of the noise's mean.
_SIZES = np.append(0.0, 4.0 ** np.arange(5))
#: Columns of unit length that are independent by less than this count as one.
_RANK = 1e-7


def _orthonormal(columns: Array) -> Array:
    basis, strengths, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0).clip(1e-300), full_matrices=False)
    return basis[:, strengths > _RANK]


def with_lasting_wander(trace: WeightedTrace, residuals: Array, jacobian: Array) -> WeightedTrace:
    """With a wander of the size that gives the constants their posterior mean variance, if they need one."""
    noise = trace.noise
    size = len(residuals) // _BINS
    basis = _orthonormal(jacobian)
    if not (size and 0 < basis.shape[1] < _BINS / 4) or noise.jumps or not (noise.wander or noise.averaged > 1):
        return trace
    offsets = np.ones((len(basis), int(bool(noise.tared or noise.offset))))
    table = np.column_stack([trace.times, offsets, basis, residuals])
    means = table[len(table) % size :].reshape(-1, size, table.shape[1]).mean(axis=1)
    needed = _posterior_variance(means[:, 0], means[:, 1:], basis.shape[1])

    def walking(sd: float) -> WeightedTrace:
        longer: NoiseModel = replace(noise, wander=(*noise.wander, Wander(sd, float(np.ptp(trace.times)))))
        return replace(trace, noise=longer, freedom=math.inf)

    sds = _SIZES * noise.sd_of_mean(trace.times)
    variances = [np.sum(np.linalg.pinv(walking(sd).whiten(basis)) ** 2) for sd in sds]
    if not needed > _SIGNIFICANT * variances[0]:
        return trace
    return replace(trace, noise=walking(math.sqrt(np.interp(needed, variances, sds**2))).noise)


def _posterior_variance(times: Array, columns: Array, count: int) -> float:
    """Summed over the `count` constants. The `columns` (bins, k + 1) end with theirs, and then the residuals."""
    lags = np.abs(times[:, None] - times) / np.ptp(times)
    wanders = np.exp(-lags / _TIMES[:, None, None]) / -np.expm1(-1 / len(times) / _TIMES[:, None, None])
    wanders = np.concatenate([0 * wanders[:1], *(ratio * wanders for ratio in _RATIOS)])
    odds = np.append(1.0, np.full(len(wanders) - 1, _WANDER_ODDS / (len(wanders) - 1)))
    factors = np.linalg.cholesky(wanders + np.eye(len(times)))
    triangles = np.linalg.qr(np.linalg.solve(factors, columns)).R
    pivots = np.abs(np.einsum("mii->mi", triangles)).clip(1e-150)
    freedom = len(times) - columns.shape[1] + 1
    determinants = np.log(np.einsum("mii->mi", factors)).sum(axis=1) + np.log(pivots[:, :-1]).sum(axis=1)
    chances = softmax(np.log(odds) - determinants - freedom * np.log(pivots[:, -1]))
    variances = np.sum(np.linalg.pinv(triangles[:, :-1, :-1])[:, -count:] ** 2, axis=(1, 2))
    return float(chances @ (variances * pivots[:, -1] ** 2 / freedom))
