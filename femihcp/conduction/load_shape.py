"""A snapshot under a load that follows a known function f of time, by the same series as for a steady one.

A mode of rate λ answers the loads f(τ) and f(τ) τ/t with  ∫ f(τ) (τ/t)ⁿ exp(−λ (t − τ)) dτ,  for n = 0 and 1.
"""

import numpy as np
from numpy.polynomial import chebyshev

from femihcp.conduction.resolvent import SHIFT, ramp_factors
from femihcp.problem.arrays import Array

#: Where f is sampled, as shares of the time to the snapshot. It is taken as linear between them.
SHARES = np.linspace(0, 1, 257)


class LoadShape:
    """`values` are f at the `SHARES`, with a largest size of 1."""

    def __init__(self, values: Array) -> None:
        self._abscissae = chebyshev.chebpts1(200)
        z = (self._abscissae + 1) / 2
        rates = (1 - z[:, None]) / (SHIFT * z[:, None])
        step = SHARES[1]
        whole, late = (step * factor * np.exp(-rates * (1 - SHARES[1:])) for factor in ramp_factors(rates * step))
        loads = np.column_stack([values, values * SHARES])
        self._responses = ((whole - late) @ loads[:-1] + late @ loads[1:]) / z[:, None]
        self._weights = z / ramp_factors(rates[:, 0])[0]

    def coefficients(self, terms: int) -> Array:
        """As `series_coefficients`. The error is weighed against a steady load's response, as f's own may vanish."""
        return np.asarray(chebyshev.chebfit(self._abscissae, self._responses, terms - 1, w=self._weights)).T
