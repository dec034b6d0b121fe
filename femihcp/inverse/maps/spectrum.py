"""How strongly the readings answer ripples of each wavenumber in a map, measured on the model itself."""

from dataclasses import dataclass

import numpy as np

from femihcp.conduction.solvers import Smoothers
from femihcp.geometry.surface import Surface
from femihcp.inverse.maps.jacobian import Jacobian
from femihcp.problem.arrays import Array

#: So many wavenumbers, about an octave apart, describe a response that is smooth in their logarithm.
_SCALES = 7
#: The finest ripple that quadratic elements carry well, as wavenumber × element size: 3.6 nodes to a wave.
FINEST = 3.5
#: So many passes of a band-pass filter leave a ripple about an octave wide.
_PASSES = 12


@dataclass(frozen=True)
class Spectrum:
    """`responses` are kelvin per W/m2 at the `wavenumbers`, which begin with zero and end at the mesh's finest."""

    wavenumbers: Array
    responses: Array

    def at(self, wavenumbers: Array | float) -> Array:
        least = self.wavenumbers[1]
        abscissae, wanted = np.log(np.hypot(self.wavenumbers, least / 2)), np.log(np.hypot(wavenumbers, least / 2))
        return np.exp(np.interp(wanted, abscissae, np.log(self.responses)))

    def weight(self, wavenumbers: Array | float, information: float) -> Array:
        """The weight that halves ripples of this wavenumber, for `information` = Σ (gain/sd)² per unit of surface."""
        return information * self.at(wavenumbers) ** 2 / np.asarray(wavenumbers) ** 4

    def cutoff(self, weight: float, information: float) -> float:
        """The inverse of `weight`."""
        tried = np.geomspace(self.wavenumbers[1] / 100, self.wavenumbers[-1] * 100, 300)
        return float(np.exp(np.interp(-np.log(weight), -np.log(self.weight(tried, information)), np.log(tried))))


def ripples(surface: Surface) -> tuple[Array, Array]:
    """Random fields (nodes, k) of narrow bandwidth, after a uniform one, and their wavenumbers."""
    extent = max(float(np.linalg.norm(np.ptp(surface.points, axis=0))), 4 * surface.element_size)
    random, fields = np.random.default_rng(0), [np.ones(len(surface.points))]
    smoothers = Smoothers(surface.areas, surface.laplacian)
    for wavenumber in np.geomspace(4 / extent, FINEST / surface.element_size, _SCALES):
        smooth = smoothers.over(1 / wavenumber)
        field = random.standard_normal(len(surface.points))
        for _ in range(_PASSES):
            coarse = smooth(field)
            field = coarse - smooth(coarse)
        fields.append(field / np.abs(field).max())
    stacked = np.column_stack(fields)
    squares = np.einsum("nk,nk->k", stacked, surface.laplacian @ stacked) / (surface.areas @ stacked**2)
    return stacked, np.maximum.accumulate(np.sqrt(np.maximum(squares, 0))) * (1 + 1e-6 * np.arange(_SCALES + 1))


def measure_spectra(jacobian: Jacobian) -> list[Spectrum]:
    problem = jacobian.problem
    found = []
    for field in problem.fields:
        shapes, wavenumbers = ripples(field.surface)
        changes = np.zeros((problem.size, shapes.shape[1]))
        changes[field.part] = shapes
        own = (problem.nearest_nodes >= field.part.start) & (problem.nearest_nodes < field.part.stop)
        answers = (jacobian.apply(changes) / jacobian.wall_factors[:, None])[own if own.any() else slice(None)]
        fluxes = (changes * jacobian.gains[:, None])[problem.nearest_nodes[own] if own.any() else field.part]
        responses = np.sqrt(np.mean(answers**2, axis=0) / np.mean(fluxes**2, axis=0))
        found.append(Spectrum(wavenumbers, np.minimum.accumulate(np.maximum(responses, 1e-150))))
    return found


def information_of(jacobian: Jacobian, precisions: Array) -> Array:
    """For each field, Σ (gain/sd)² per unit of the surface that is seen."""
    problem = jacobian.problem
    density = jacobian.gains**2 * np.bincount(
        problem.nearest_nodes, precisions * jacobian.wall_factors**2, problem.size
    )
    found = []
    for field in problem.fields:
        own = density[field.part].sum() or precisions.sum() * np.mean(jacobian.gains[field.part] ** 2)
        found.append(own / field.surface.areas[problem.informed(field)].sum())
    return np.array(found)
