"""Properties that vary with temperature, and their integrals."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

from femihcp.problem.arrays import Array

#: In kelvin: where a function of temperature is sampled.
TEMPERATURES = np.arange(0.05, 12000, 0.05)


class Property:
    """A positive function of temperature, held constant beyond the range `valid` in which it stays positive."""

    def __init__(self, function: Callable[[Any], Any], reference: float) -> None:
        values = function(TEMPERATURES) + np.zeros_like(TEMPERATURES)
        here = min(int(np.searchsorted(TEMPERATURES, reference)), len(TEMPERATURES) - 1)
        bad = np.flatnonzero(~(np.isfinite(values) & (values > 1e-4 * abs(values[here]))))
        first, last = bad[bad < here].max(initial=-1) + 1, bad[bad > here].min(initial=len(TEMPERATURES)) - 1
        self.valid = (
            -np.inf if first == 0 else TEMPERATURES[first],
            np.inf if last == len(TEMPERATURES) - 1 else TEMPERATURES[last],
        )
        # Where it is constant, as a table is beyond its rows, one piece stands for all.
        changes = first + np.flatnonzero(values[first:last] != values[first + 1 : last + 1])
        first, last = max(changes.min(initial=here) - 1, first), min(changes.max(initial=here) + 2, last)
        # Trial steps may overshoot far, and must still see a sound material.
        self._grid = np.concatenate([[-1e9], TEMPERATURES[first : last + 1], [1e9]])
        self._values = np.pad(values[first : last + 1], 1, mode="edge")
        inner = cumulative_trapezoid(self._values[1:-1], self._grid[1:-1], initial=0)
        inner -= inner[here - first]
        ends = inner[[0, -1]] + self._values[[0, -1]] * (self._grid[[0, -1]] - self._grid[[1, -2]])
        self._integral = np.concatenate([ends[:1], inner, ends[1:]])

    def __call__(self, temperature: Array) -> Array:
        return np.interp(temperature, self._grid, self._values)

    def integral(self, temperature: Array) -> Array:
        """∫ from about the reference temperature: enthalpy for ρc, Kirchhoff's potential for k."""
        return np.interp(temperature, self._grid, self._integral)

    def integral_table(self) -> tuple[Array, Array]:
        """The same at even temperatures. Beyond them it goes on straight."""
        return self._grid[1:-1], self._integral[1:-1]
