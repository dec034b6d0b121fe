"""Transfer functions as sums of first-order lags, and the fit of a short one to a long one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from femihcp.problem.arrays import Array

MOST_POLES = 12
TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Lags:
    """G(s) = Σ residues/(s + rates)."""

    rates: Array
    residues: Array

    def __call__(self, s: Any) -> Any:
        return (1 / (np.asarray(s)[..., None] + self.rates)) @ self.residues

    def lagged(self, time_constant: float) -> "Lags":
        """G(s)/(1 + s τ), by partial fractions."""
        if not time_constant:
            return self
        residues = self.residues / (1 - time_constant * self.rates)
        return Lags(np.append(self.rates, 1 / time_constant), np.append(residues, -residues.sum()))

    def as_system(self) -> Any:
        """A `scipy.signal.ZerosPolesGain`."""
        from scipy import signal

        others = (np.atleast_1d(np.poly(-np.delete(self.rates, index))) for index in range(len(self.rates)))
        numerator = np.trim_zeros(self.residues @ np.array(list(others)), "f")
        return signal.ZerosPolesGain(np.roots(numerator), -self.rates, numerator[0])


def shortened(frequencies: Array, response: Any, order: int | None) -> tuple[Lags, float]:
    """Lags fitted to a frequency response, and their largest relative error.

    Without an `order` it is the lowest that is within the tolerance, or else the most accurate.
    """
    found = []
    for count in [order] if order else range(1, MOST_POLES + 1):
        found.append(_fitted(2j * np.pi * frequencies, response, count))
        if found[-1][1] <= TOLERANCE:
            break
    return min(found, key=lambda pair: pair[1])


def _fitted(s: Any, response: Any, order: int) -> tuple[Lags, float]:
    """Conduction has only real, stable poles. They are searched for, and the residues follow by linear regression."""

    def lags_at(logarithms: Array) -> Lags:
        rates = np.exp(logarithms)
        design = 1 / (s[:, None] + rates) / response[:, None]
        sizes = np.linalg.norm(design, axis=0)
        target = np.concatenate([np.ones(len(s)), np.zeros(len(s))])
        # The cut-off keeps near poles from cancelling each other with huge residues.
        return Lags(rates, np.linalg.lstsq(np.vstack([design.real, design.imag]) / sizes, target, 1e-8)[0] / sizes)

    def misses(logarithms: Array) -> Array:
        miss = lags_at(logarithms)(s) / response - 1
        return np.concatenate([miss.real, miss.imag])

    low, high = np.log(np.abs(s[[0, -1]]))
    first = np.linspace(low - 1, high + 1, order)
    lags = lags_at(np.sort(optimize.least_squares(misses, first, bounds=(low - 9, high + 6), max_nfev=60).x))
    return lags, float(np.abs(lags(s) / response - 1).max())
