"""The one time step: the two-stage SDIRK scheme of order two, for  d energy(x)/dt = f(x, t).

    energy(x₁) = energy(x₀)                                       + γ Δt f(x₁, t + γ Δt)
    energy(x₂) = energy(x₀) + (1 − γ)/γ (energy(x₁) − energy(x₀)) + γ Δt f(x₂, t + Δt)

It is L-stable, so it does not ring after a step in flux as Crank-Nicolson does, and both stages share one matrix.
"""

import math
from collections.abc import Callable
from typing import TypeVar

from femihcp.problem.arrays import Array

#: The root of γ² − 2γ + 1/2 that lies inside the step, which gives the second order.
GAMMA = 1 - math.sqrt(0.5)
#: How much of the first stage's gain in energy the second stage starts from.
CARRIED = (1 - GAMMA) / GAMMA

State = TypeVar("State")


def sdirk_step(energy: Array, stage: Callable[[Array, float], tuple[State, Array]]) -> tuple[State, Array]:
    """The state and its energy one step on.

    `stage(stored, share)` solves  energy(x) = stored + γ Δt f(x, t + share Δt),  and returns x and energy(x).
    """
    _, inner = stage(energy, GAMMA)
    return stage(energy + CARRIED * (inner - energy), 1.0)


def transposed_sdirk_step(by_energy: Array, stage: Callable[[Array, float], Array]) -> Array:
    """The transpose of a linear step: from a derivative by the energy after the step, to that by the energy before.

    `stage(by_energy, share)` is the transpose of that stage, and returns the derivative by its `stored`.
    """
    by_stored = stage(by_energy, 1.0)
    return (1 - CARRIED) * by_stored + stage(CARRIED * by_stored, GAMMA)
