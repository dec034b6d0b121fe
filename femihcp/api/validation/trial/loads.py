"""Random heat loads of about unit size. Time, and each side of a picture, run from 0 to 1."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from femihcp.problem.arrays import Array

History = Callable[[Array], Array]
#: A function of time, row and column, whose arrays broadcast.
Pattern = Callable[[Array, Array, Array], Array]


def _pulse(random: Generator) -> History:
    centre = random.uniform(0.25, 0.6)
    width = random.uniform(0.03, 0.15)
    return lambda t: np.exp(-0.5 * ((t - centre) / width) ** 2)


def _pulses(random: Generator) -> History:
    count = random.integers(2, 5)
    centres = random.uniform(0.12, 0.8, count)
    widths = random.uniform(0.015, 0.06, count)
    heights = random.uniform(0.3, 1, count)
    return lambda t: np.exp(-0.5 * ((t[..., None] - centres) / widths) ** 2) @ heights


def _step(random: Generator) -> History:
    """Half of them begin with the test."""
    onset = random.uniform(0.1, 0.4) * random.integers(2)
    return lambda t: 1.0 * (t >= onset)


def _square_pulse(random: Generator) -> History:
    onset = random.uniform(0.05, 0.3)
    end = onset + random.uniform(0.25, 0.5)
    return lambda t: 1.0 * ((t >= onset) & (t < end))


def _ramp(random: Generator) -> History:
    corners = np.cumsum([random.uniform(0, 0.2), random.uniform(0.2, 0.6), random.uniform(0.1, 0.5)])
    return lambda t: np.interp(t, corners, [0, 1, 0])


def _plateau(random: Generator) -> History:
    onset = random.uniform(0.1, 0.3)
    end = random.uniform(0.55, 0.85)
    edge = random.uniform(0.005, 0.03)
    return lambda t: expit((t - onset) / edge) * expit((end - t) / edge)


def _decay(random: Generator) -> History:
    """A sharp front and a slow fall, as behind a shock or in a quench."""
    onset = random.uniform(0.05, 0.3)
    rise = random.uniform(0.005, 0.04)
    fall = random.uniform(0.1, 0.5)
    return lambda t: -np.expm1(-np.maximum(t - onset, 0) / rise) * np.exp(-(t - onset) / fall)


def _oscillation(random: Generator) -> History:
    cycles = random.uniform(2, 7)
    swing = random.uniform(0.2, 1)
    return lambda t: -np.expm1(-t / 0.05) * (1 + swing * np.sin(2 * np.pi * cycles * t))


def _rough(random: Generator) -> History:
    """A broad pulse with waves of a power-law spectrum, which go on below any resolution."""
    orders = np.arange(2, 200)
    amplitudes = random.uniform(0.2, 0.5) * orders ** -random.uniform(1, 1.8)
    phases = random.uniform(0, 2 * np.pi, len(orders))
    return lambda t: np.sin(np.pi * t) * (1 + np.sin(2 * np.pi * orders * t[..., None] + phases) @ amplitudes)


HISTORIES: dict[str, Callable[[Generator], History]] = {
    "pulse": _pulse,
    "pulses": _pulses,
    "step": _step,
    "square pulse": _square_pulse,
    "ramp": _ramp,
    "plateau": _plateau,
    "decay": _decay,
    "oscillation": _oscillation,
    "rough load": _rough,
}


def _spot(random: Generator, moves: bool = False) -> Pattern:
    begin = random.uniform(0.2, 0.8, 2)
    travel = random.uniform(0.2, 0.8, 2) - begin if moves else np.zeros(2)
    widths = random.uniform(0.06, 0.2, 2)

    def spot(t: Array, row: Array, column: Array) -> Array:
        down = np.exp(-0.5 * ((row - begin[0] - travel[0] * t) / widths[0]) ** 2)
        return down * np.exp(-0.5 * ((column - begin[1] - travel[1] * t) / widths[1]) ** 2)

    return spot


def _spots(random: Generator) -> Pattern:
    """Two spots on an even heating."""
    first = _spot(random)
    second = _spot(random)
    level = random.uniform(0.1, 0.5)
    return lambda t, row, column: level + first(t, row, column) + 0.6 * second(t, row, column)


def _front(random: Generator) -> Pattern:
    """A slanted edge from low to high heating, as at transition. It may be sharper than a pixel."""
    place = random.uniform(0.3, 0.7)
    slant = random.uniform(-0.4, 0.4)
    width = random.uniform(0.01, 0.06)
    return lambda t, row, column: 0.3 + 0.7 * expit((column - place - slant * (row - 0.5)) / width)


PATTERNS: dict[str, Callable[[Generator], Pattern]] = {
    "steady spot": _spot,
    "moving spot": lambda random: _spot(random, moves=True),
    "two spots": _spots,
    "edge": _front,
}
