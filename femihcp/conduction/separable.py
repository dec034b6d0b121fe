"""A layered block with constant properties, one wavenumber at a time.

A flux that goes as a cosine over the face leaves a plate problem with an extra sink, conductivity × κ². With
anisotropy that is  kx κx² + ky κy² = κ² ((kx + ky)/2 + cos 2θ (kx − ky)/2),  for a wave at the angle θ to x.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from femihcp.conduction.discretisation import Discretisation
from femihcp.conduction.elements import ElementModel, time_scales
from femihcp.conduction.loads import Loads
from femihcp.conduction.model import Laws, Places, StateSpace
from femihcp.conduction.recursion import modal_state_space
from femihcp.conduction.resolvent import Modes, Pencil
from femihcp.problem import bodies
from femihcp.problem.arrays import Array, Sparse
from femihcp.problem.materials import Material, is_isotropic, lateral_conductivity
from femihcp.problem.problem import Problem, materials_of

#: Modes this much faster than the shortest step only follow the flux, and are merged into one.
_INSTANT = 40.0
#: A shape adds to a basis if more than this share of it is new.
_INDEPENDENT = 1e-10


@dataclass(frozen=True, eq=False)
class SeparableWall:
    """A plate's matrices in a small basis. The outputs are the reading and the heated face's temperature.

    `lateral` is the sink of a unit wavenumber, as a mean over its directions, and `directional` its part in cos 2θ.
    `from_uniform` is the same wall with the load that raises it by 1 K throughout, at once.
    """

    mass: Array
    stiffness: Array
    lateral: Array
    load: Array
    outputs: Array
    times: Array
    directional: Array | float = 0.0
    from_uniform: "SeparableWall | None" = None

    @cached_property
    def _scales(self) -> tuple[float, float]:
        return time_scales(self.times, changing=True)

    def _modes(self, wavenumber: float, alignment: float) -> tuple[Array, Array]:
        """The rates (modes,), and the gains (outputs, modes) from the load."""
        stiffness = self.stiffness + wavenumber**2 * (self.lateral + alignment * self.directional)
        middle = np.sqrt(self._scales[0] * self._scales[1])
        masses, vectors = linalg.eigh(self.mass, self.mass + middle * stiffness, check_finite=False)
        masses = np.maximum(masses, 1e-14)
        rates = np.maximum(np.einsum("im,im->m", vectors, stiffness @ vectors), 0) / masses
        return rates, self.outputs @ vectors * (self.load @ vectors / masses)

    def impulse(self, wavenumber: float, alignment: float = 0.0) -> Array:
        """The outputs (outputs, times) after an impulse of the load at the first time."""
        rates, gains = self._modes(wavenumber, alignment)
        return np.asarray(gains @ np.exp(-np.outer(rates, self.times - self.times[0])))

    def system(self, wavenumber: float, alignment: float = 0.0) -> StateSpace:
        """`alignment` is cos 2θ: 1 for a wave along x, and −1 along y."""
        rates, gains = self._modes(wavenumber, alignment)
        fast = rates * self._scales[0] > _INSTANT
        if fast.sum() > 1:
            steady = (gains[:, fast] / rates[fast]).sum(axis=1)
            rate = steady[1] / (gains[1, fast] / rates[fast] ** 2).sum()
            rates, gains = np.append(rates[~fast], rate), np.column_stack([gains[:, ~fast], steady * rate])
        modes = Modes(rates, np.eye(len(rates)), np.ones(len(rates)))
        return modal_state_space(modes, np.ones((len(rates), 1)), gains, self.times)


def separable_wall(
    wall: Problem, model: ElementModel, laws: Laws, heated: str, reading: Places, times: Array, only_x: bool = False
) -> SeparableWall:
    """From the plate `wall` and its model. Properties that vary are taken at the initial temperature.

    On a 2D body, waves run `only_x`.
    """
    space = model.space
    loads = Loads(space, laws)
    free = np.setdiff1d(np.arange(space.size), loads.fixed)
    mass, stiffness = space.matrices(space.initial)
    stiffness = stiffness + loads.matrix(space.initial, times[0])
    along_x = _sink(wall, space, 0)
    along_y = along_x if only_x or all(map(is_isotropic, materials_of(wall).values())) else _sink(wall, space, 1)
    load = space.face(heated).patch.load(1.0)
    mass, stiffness, along_x, along_y = (matrix[free][:, free] for matrix in (mass, stiffness, along_x, along_y))
    shortest, longest = time_scales(times, changing=True)
    basis = Pencil(mass, stiffness, model.work).modes(load[free, None], shortest / 30, longest).shapes
    outputs = np.vstack([model.probe(reading).matrix.toarray()[0], load])[:, free]

    def projected(shapes: Array, source: Array) -> SeparableWall:
        small = [shapes.T @ (matrix @ shapes) for matrix in (mass, stiffness, along_x, along_y)]
        lateral = (small[2] + small[3]) / 2
        return SeparableWall(small[0], small[1], lateral, source @ shapes, outputs @ shapes, times, small[2] - lateral)

    uniform = np.ones(len(free))
    wider = np.column_stack([uniform, basis])
    from_uniform = projected(linalg.orth(wider / np.linalg.norm(wider, axis=0), _INDEPENDENT), mass @ uniform)
    return replace(projected(basis, load[free]), from_uniform=from_uniform)


def _sink(wall: Problem, space: Discretisation, axis: int) -> Sparse:
    """It is the mass matrix of a wall whose heat capacity is its conductivity along the axis."""
    body = wall.body
    assert isinstance(body, bodies.Plate)
    conducting = {
        region: Material(
            1.0, volumetric_heat_capacity=float(lateral_conductivity(material, space.reference)[axis, axis])
        )
        for region, material in materials_of(wall).items()
    }
    bare = replace(body, layers=tuple(replace(layer, contact_capacity=None) for layer in body.layers))
    coatings = {name: shell.stack for name, shell in space.shells.items()}
    return Discretisation(space.mesh, bare, conducting, dict.fromkeys(space.films, 1.0), coatings).mass
