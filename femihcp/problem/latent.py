"""The heat that a material stores within a narrow range of temperature: its latent heat, and any peak of its capacity.

    enthalpy(T) = ∫ sensible(T) dT + E(T)

E is kept apart, as straight lines between knots, because no quadrature or fixed table can follow it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from femihcp.problem.arrays import Array
from femihcp.problem.materials import Material, capacity_at
from femihcp.problem.paths import walk
from femihcp.problem.quantities import Table, evaluate, number, variables_of

#: A change at one temperature is spread over this many kelvin, which no thermometer in a test resolves.
LEAST_RANGE = 1e-3
#: Peaks are sought at these temperatures, and at the rows of any table.
_STEP = 0.05
_GRID = np.arange(_STEP, 4000, _STEP)
#: A peak is narrower than so many kelvin, and this many times as high as the capacity beside it.
_WIDEST, _LEAST_HEIGHT = 100.0, 1.5
#: The outermost knots lie beyond any temperature that a trial step reaches, but near enough to cost no digits.
_ENDS = np.array([-1e4, 1e5])


@dataclass(frozen=True, eq=False)
class LatentCurve:
    """E is `energies` (J/m³) at the `temperatures`. `sensible` is the rest of the heat capacity, a function of T."""

    temperatures: Array
    energies: Array
    sensible: Callable[[Any], Any]

    def __call__(self, temperature: Any) -> Any:
        return np.interp(temperature, self.temperatures, self.energies)


def latent_curve(material: Material) -> LatentCurve | None:
    """None if the material has neither latent heat nor a peak. Nothing in it may be unknown."""
    curves = [curve for curve in (_of_peaks(material), _of_latent_heat(material)) if curve is not None]
    if not curves:
        return None
    knots = np.unique(np.concatenate([_ENDS, *(curve.temperatures for curve in curves)]))
    return LatentCurve(knots, np.sum([curve(knots) for curve in curves], axis=0), curves[0].sensible)


def sensible_capacity(material: Material) -> Callable[[Any], Any]:
    """ρc without its peaks, as a function of temperature."""
    peaks = _of_peaks(material)
    return partial(capacity_at, material) if peaks is None else peaks.sensible


def _of_latent_heat(material: Material) -> LatentCurve | None:
    if (latent := material.latent_heat) is None:
        return None
    low, high = sorted(map(number, latent.between))
    middle, half = (low + high) / 2, max(high - low, LEAST_RANGE) / 2
    energy = number(latent.value) * float(evaluate(material.density, {"T": middle}))
    return LatentCurve(middle + np.array([-half, half]), np.array([0.0, energy]), partial(capacity_at, material))


def _of_peaks(material: Material) -> LatentCurve | None:
    """What a morphological opening takes off the capacity: all that is too narrow to hold a segment of `_WIDEST`."""
    parts = [part for path, _, part in walk(material) if not path.startswith("conductivity") and variables_of(part)]
    if not parts:
        return None
    from scipy.ndimage import grey_opening

    def capacity(temperature: Any) -> Any:
        return np.nan_to_num(capacity_at(material, temperature), posinf=0.0, neginf=0.0)

    width = round(_WIDEST / _STEP)
    opened = grey_opening(np.pad(capacity(_GRID), width, mode="edge"), width + 1)[width:-width]

    def sensible(temperature: Any) -> Any:
        return np.minimum(capacity_at(material, temperature), np.interp(temperature, _GRID, opened, np.inf, np.inf))

    rows = np.concatenate([[], *(part.temperatures for part in parts if isinstance(part, Table))])
    knots = np.sort(np.concatenate([_GRID, rows]), kind="stable")
    base = np.interp(knots, _GRID, opened)
    excess = np.maximum(capacity(knots) - base, 0.0) * (base > 0)
    if not (excess > (_LEAST_HEIGHT - 1) * np.abs(base)).any():
        return None
    gains = np.diff(knots) * (excess[1:] + excess[:-1]) / 2
    needed = np.append(gains > 0, False) | np.append(False, gains > 0)
    return LatentCurve(knots[needed], np.append(0.0, np.cumsum(gains))[needed], sensible)
