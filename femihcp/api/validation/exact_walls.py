"""Exact temperatures of layered plates under a flux that is a cosine along the face. They use no mesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from femihcp.conduction.kernels.laplace import invert
from femihcp.problem.arrays import Array


def layered_rise(
    layers: Sequence[tuple[float, float, float]], times: Array, depth: float = 0.0, wavenumber: float = 0.0
) -> Array:
    """For a unit flux from the time zero, and an insulated back. A layer is (thickness, conductivity, heat capacity).

    With γ = √(s ρc/k + κ²) and an admittance Y behind a layer, that in front is kγ (Y + kγ tanh γL)/(kγ + Y tanh γL).
    """

    def image(s: Any) -> Any:
        admittance, passed, bottom = 0 * s, 1.0, sum(layer[0] for layer in layers)
        for thickness, conductivity, capacity in reversed(layers):
            rate = np.sqrt(s * capacity / conductivity + wavenumber**2)
            echo = (conductivity * rate - admittance) / (conductivity * rate + admittance)
            bottom -= thickness
            within = min(max(depth - bottom, 0.0), thickness)
            whole = echo * np.exp(-2 * rate * thickness)
            passed = passed * (np.exp(-rate * within) + echo * np.exp(-rate * (2 * thickness - within))) / (1 + whole)
            admittance = conductivity * rate * (1 - whole) / (1 + whole)
        return (passed / (admittance * s))[:, None]

    return invert(image, times)[:, 0]
