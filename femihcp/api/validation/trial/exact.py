"""Exact temperatures of a layered wall, by Laplace inversion and Duhamel's sum. Nothing here uses `conduction`."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, signal
from scipy.interpolate import CubicSpline

from femihcp.problem.arrays import Array

#: Nodes on Talbot's contour. In double precision, this many give about ten digits.
_TALBOT_NODES = 20
#: Responses are smooth in the logarithms of time and wavenumber, so splines through so many values hold five digits.
_SPLINE_NODES = 90


@dataclass(frozen=True)
class ExactLayer:
    """One layer in SI; `capacity` is per unit volume."""

    name: str
    thickness: float
    conductivity: float
    capacity: float

    @property
    def diffusivity(self) -> float:
        return self.conductivity / self.capacity


@dataclass(frozen=True)
class ExactWall:
    """Heated at the front. The back loses `back_h` times its rise."""

    slabs: tuple[ExactLayer, ...]
    back_h: float = 0.0

    @property
    def thickness(self) -> float:
        return sum(slab.thickness for slab in self.slabs)

    def diffusion_time(self, depth: float) -> float:
        """(Σ path / √α)² from the front to this depth."""
        total = 0.0
        for slab in self.slabs:
            total += min(max(depth, 0.0), slab.thickness) / math.sqrt(slab.diffusivity)
            depth -= slab.thickness
        return total**2

    def transfer(self, s: Array, wavenumber: Array, depth: float) -> Array:
        """The transform of the rise at `depth` over that of a flux cos(wavenumber x) at the front.

        In a layer, T ∝ exp(−m z) + r exp(−m (2L − z)) with m² = s/α + wavenumber². The reflection r = (km − Y)/(km + Y)
        follows from the admittance Y (flux over rise) of all that lies behind it.
        """
        admittance = self.back_h + 0 * s * wavenumber
        attenuation = np.ones_like(admittance)
        top = self.thickness
        for slab in reversed(self.slabs):
            top -= slab.thickness
            m = np.sqrt(s / slab.diffusivity + wavenumber**2)
            reflection = (slab.conductivity * m - admittance) / (slab.conductivity * m + admittance)
            echo = reflection * np.exp(-2 * m * slab.thickness)
            z = min(max(depth - top, 0.0), slab.thickness)
            attenuation *= (np.exp(-m * z) + reflection * np.exp(-m * (2 * slab.thickness - z))) / (1 + echo)
            admittance = slab.conductivity * m * (1 - echo) / (1 + echo)
        return attenuation / admittance

    def step_response(self, times: Array, wavenumbers: Array, depth: float, lag: float = 0.0) -> Array:
        """(times, wavenumbers): the rise under a unit flux from t = 0, by the fixed Talbot rule. Times are positive.

        It is read through a first-order `lag`.
        """
        angles = np.pi * np.arange(1, _TALBOT_NODES) / _TALBOT_NODES
        cotangents = 1 / np.tan(angles)
        nodes = 0.4 * _TALBOT_NODES * np.append(1, angles * (cotangents + 1j))
        weights = 0.4 * np.exp(nodes) * np.append(0.5, 1 + 1j * (angles * (1 + cotangents**2) - cotangents)) / nodes
        knots = np.geomspace(times.min() / 2, times.max(), _SPLINE_NODES)
        s = nodes / knots[:, None, None]
        at_knots = ((self.transfer(s, wavenumbers[:, None], depth) / (1 + s * lag)) @ weights).real
        return CubicSpline(np.log(knots), at_knots)(np.log(times))


def _duhamel(flux: Array, response: Array) -> Array:
    """The rise at the end of each step of a flux that is constant within it. Both are (steps, modes)."""
    return signal.fftconvolve(flux, np.diff(response, axis=0, prepend=0), axes=0)[: len(flux)]


def record_rise(wall: ExactWall, depth: float, flux: Array, step: float, lag: float = 0.0) -> Array:
    """The rise (steps,) at the end of each `step`, under the flux (steps,)."""
    times = step * np.arange(1, len(flux) + 1)
    return _duhamel(flux[:, None], wall.step_response(times, np.zeros(1), depth, lag))[:, 0]


def movie_rise(wall: ExactWall, depth: float, flux: Array, step: float, cell: float) -> Array:
    """The same for a flux (steps, rows, columns) at the centres of square cells, on a block with insulated sides."""
    times = step * np.arange(1, len(flux) + 1)
    down, across = (np.pi * np.arange(count) / (count * cell) for count in flux.shape[1:])
    wavenumbers = np.hypot(down[:, None], across).ravel()
    lowest = min(down[1], across[1])
    knots = np.append(0, np.geomspace(lowest / 2, wavenumbers.max(), _SPLINE_NODES))
    response = CubicSpline(knots, wall.step_response(times, knots, depth), axis=1)(wavenumbers)
    modes = fft.dctn(flux, axes=(1, 2), norm="ortho").reshape(len(flux), -1)
    return fft.idctn(_duhamel(modes, response).reshape(flux.shape), axes=(1, 2), norm="ortho")
