"""Bands of wavenumber on any surface, without its modes.

Band b passes the share ψ_b(κ) of a wave, where ψ_b is a cubic B-spline in log κ. The shares add up to one. With the
surface's mass M and stiffness K, each is a Chebyshev series in the one resolvent

    z = (M + K/κₘ²)⁻¹ M = 1/(1 + κ²/κₘ²)

so all the bands of a picture cost one factorisation and a few dozen solves.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from femihcp.conduction.model import Work
from femihcp.conduction.solvers import factorize
from femihcp.problem.arrays import Array, Sparse

#: From one band's wavenumber to the next. A wall's response is then followed to a few parts in a thousand.
RATIO = 1.5
#: A B-spline's spectrum is spent at this many radians for each of its knots, which sets the length of the series.
_RADIANS = 4.5


def ladder(lowest: float, highest: float) -> Array:
    """The wavenumbers of the bands, from the `highest` down to about the `lowest`, in rising order."""
    count = max(3, 1 + round(math.log(highest / lowest) / math.log(RATIO)))
    return highest / RATIO ** np.arange(count)[::-1]


def shares(knots: Array, wavenumbers: Array) -> Array:
    """ψ (bands, wavenumbers). The last band takes all that is finer too; far longer waves are in no band."""
    places = np.log(np.minimum(wavenumbers / knots[-1], RATIO**2)) / math.log(RATIO)
    distances = np.abs(places - np.arange(1 - len(knots), 4)[:, None])
    splines = ((2 - distances).clip(0) ** 3 - 4 * (1 - distances).clip(0) ** 3) / 6
    return np.vstack([splines[: len(knots) - 1], splines[len(knots) - 1 :].sum(axis=0)])


def collocation(values: Array) -> Array:
    """Factors c (bands, ...) such that Σ c_b f_b ψ_b passes through positive `values` f that go as a power of κ."""
    ends = values[0] ** 2 / values[1], values[-1] ** 2 / values[-2]
    padded = np.concatenate([ends[0][None], values, ends[1][None]])
    return 6 * values / (padded[:-2] + 4 * values + padded[2:])


class WaveBands:
    def __init__(self, mass: Sparse, stiffness: Sparse, knots: Array) -> None:
        self.knots = knots
        self._mass = mass
        middle = math.sqrt(knots[0] * knots[-1])
        self._solve = factorize(mass + stiffness / middle**2, Work())
        # With 2z − 1 = cos θ, the knots lie closest in θ at the two ends.
        reach = knots[-1] / middle
        degree = math.ceil(_RADIANS / (math.log(RATIO) * 2 * reach / (1 + reach**2)))
        abscissae = chebyshev.chebpts1(4 * degree)
        passed = (1 - abscissae) / 2
        self._series = np.zeros((len(knots), degree + 1), dtype=np.float32)
        for band, values in enumerate(shares(knots, middle * np.sqrt(passed / (1 - passed)))):
            # Fine bands are amplified the most, so their series hold the factor (1 − z)², which stops long waves.
            power = 2 * int(knots[band] > middle)
            series = chebyshev.chebfit(abscissae, values / passed**power, degree - power)
            series = chebyshev.chebmul(series, chebyshev.chebpow([0.5, -0.5], power))
            self._series[band, : len(series)] = series

    def split(self, columns: Array) -> Array:
        """(points, k) → (k, bands, points), in single precision."""
        terms = np.empty((columns.shape[1], self._series.shape[1], len(columns)), dtype=np.float32)
        previous, current = None, np.array(columns, dtype=float)
        terms[:, 0] = current.T
        for index in range(1, terms.shape[1]):
            mapped = 2 * self._solve(self._mass @ current).reshape(current.shape) - current
            previous, current = current, mapped if previous is None else 2 * mapped - previous
            terms[:, index] = current.T
        return self._series @ terms
