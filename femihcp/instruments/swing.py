"""How far the flux would have to swing to make a given ripple in the readings. It tells what cannot be heat."""

import math

import numpy as np

from femihcp.problem.arrays import Array

#: No wave in a flux of one sign is larger than twice its mean. A load that lasts a part of the test doubles that.
LARGEST_SWING = 4.0


def swing_per_kelvin(pulsations: Array | float, duration: float, rise: float, delay: float, lag: float = 0.0) -> Array:
    """The amplitude of the flux for a ripple of 1 K, over the steady flux that gives the same `rise` in the `duration`.

    On a thick wall of effusivity e the two are  e √ω exp(√(ω delay/2)) √(1 + (ω lag)²)  and about  e rise/√duration.
    """
    damping = np.exp(np.minimum(np.sqrt(np.multiply(pulsations, delay / 2)), 50)) * np.hypot(1, pulsations * lag)
    return np.asarray(np.sqrt(pulsations * duration) * damping / max(rise, math.ulp(1.0)))
