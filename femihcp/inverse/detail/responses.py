"""How the walls under the points of a picture answer a wave of flux along their face."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from femihcp.conduction.model import StateSpace
from femihcp.conduction.separable import SeparableWall
from femihcp.conduction.strata import Stratum, stratified_wall
from femihcp.inverse.planning import reference_temperature
from femihcp.inverse.walls import LocalWall, LocalWalls
from femihcp.problem import boundaries
from femihcp.problem.anisotropy import in_coordinates
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.boundaries import Boundary
from femihcp.problem.frames import variables_at
from femihcp.problem.library import BUILT_IN
from femihcp.problem.materials import (
    THROUGH,
    Material,
    capacity_at,
    conductivity_at,
    conductivity_tensor,
    is_constant,
    is_isotropic,
)
from femihcp.problem.problem import Problem
from femihcp.problem.quantities import number

#: Properties that vary are tabulated at so many temperatures of the surface.
_LEVELS = 4
#: The heat that a change of flux brings lies, on average over depth and time, where the rise is this share of the
#: surface's. The diffusivity is taken there; the conductivity at the surface, by Kirchhoff's transform.
_HEATED_SHARE = 0.6
#: W/m²/K: so strong a cooling holds a face at its temperature.
_IMPOSED = 1e9


@dataclass(frozen=True, eq=False)
class WallResponses:
    """The `walls` under some `points`, which are read at a `depth` below the boundary `read` and heated on `heated`."""

    known: Problem
    walls: LocalWalls
    points: Array
    read: str
    depth: float
    heated: str

    def _material(self, name: str) -> Material:
        return self.known.materials.get(name) or BUILT_IN[name].material

    def _law(self, name: str | None) -> Boundary:
        return self.known.boundaries.get(name or "", Boundary())

    def levels(self, temperatures: Array) -> Array:
        """The surface temperatures at which to tabulate the walls, to span these."""
        names = {layer.material for wall in self.walls.walls for layer in wall.layers}
        names |= {layer.material for name in (self.read, self.heated) for layer in self._law(name).coating}
        low, high = float(np.nanmin(temperatures)), float(np.nanmax(temperatures))
        if all(is_constant(self._material(name)) for name in names) or low == high:
            return np.array([(low + high) / 2])
        return np.linspace(low, high, _LEVELS)

    def tabulated(self, times: Array, finest: float, level: float) -> Iterator[tuple[SeparableWall, Indices, Array]]:
        """Each wall that reaches the heated boundary, with its points and weights, at this surface temperature."""
        for wall, rows, weights in self.walls:
            if self.heated in (wall.front, wall.back):
                yield self._separable(wall, self.points[rows[len(rows) // 2]], times, finest, level), rows, weights

    def _separable(self, wall: LocalWall, point: Array, times: Array, finest: float, level: float) -> SeparableWall:
        strata = self._strata(wall, level)
        is_front = self.heated == wall.front
        far = self._law(wall.back if is_front else wall.front)
        cooling = _IMPOSED if far.temperature is not None else 0.0
        if far.temperature is None and wall.front != wall.back:
            variables = {**variables_at(self.known.body, point[None]), "t": times[-1], "T": np.array([level])}
            cooling = max(float(np.nan_to_num(boundaries.conductance(far, variables))[0]), 0.0)
        depth: float | None = self.depth
        if self.read != self.heated:
            depth = sum(stratum.thickness for stratum in strata) - self.depth if self.depth else None
        return stratified_wall(strata if is_front else strata[::-1], cooling, depth, times, finest)

    def _strata(self, wall: LocalWall, level: float) -> list[Stratum]:
        """From the front to the back, with the films and coatings of both."""
        normal = wall.normal or THROUGH

        def cover(name: str | None) -> list[Stratum]:
            law = self._law(name)
            coats = [self._stratum(number(coat.thickness), coat.material, normal, level) for coat in law.coating]
            return [Stratum(resistance=number(law.surface_resistance)), *coats]

        found = cover(wall.front)
        for layer in wall.layers:
            found.append(self._stratum(number(layer.thickness), layer.material, normal, level))
            found.append(Stratum(resistance=number(layer.contact_resistance)))
        return found + cover(wall.back)[::-1]

    def _stratum(self, thickness: float, name: str, normal: tuple[float, ...], level: float) -> Stratum:
        material = self._material(name)
        initial = reference_temperature(self.known)
        heated = initial + _HEATED_SHARE * (level - initial)
        through, within = (float(conductivity_at(material, temperature, normal)) for temperature in (level, heated))
        dimension = self.points.shape[1]
        tensor = in_coordinates(self.known.body, conductivity_tensor(material, level), dimension)
        # The geometric mean of what is left along the face, which is the Schur complement of the part through it.
        along = (np.linalg.det(tensor) / through) ** (1 / (dimension - 1))
        return Stratum(thickness, through, along, float(capacity_at(material, heated)) * through / within)

    def tensors(self, reach: float) -> Array | None:
        """The conductivity (points, 3, 3) that carries most heat along the face, within this depth; None if all alike
        in every direction.
        """
        temperature = reference_temperature(self.known)
        carriers = [(self._carrier(wall, reach, temperature), rows) for wall, rows, _ in self.walls]
        if self.points.shape[1] < 3 or all(is_isotropic(material) for material, _ in carriers):
            return None
        found = np.empty((len(self.points), 3, 3))
        for material, rows in carriers:
            found[rows] = conductivity_tensor(material, temperature)
        return found

    def _carrier(self, wall: LocalWall, reach: float, temperature: float) -> Material:
        layers = wall.layers if self.read == wall.front else wall.layers[::-1]
        materials = [self._material(layer.material) for layer in layers]
        thicknesses = np.diff(np.minimum(np.cumsum([number(layer.thickness) for layer in layers]), reach), prepend=0.0)
        conductivities = [np.trace(conductivity_tensor(material, temperature)) for material in materials]
        return materials[int(np.argmax(thicknesses * conductivities))]


def level_weights(levels: Array, index: int, temperatures: Array) -> Array:
    """The share of one of the `levels` in a linear interpolation at these temperatures."""
    return np.interp(temperatures, levels, np.eye(len(levels))[index])


def influences(system: StateSpace) -> Array:
    """(outputs, times, times): the rise at each time for a unit of flux at each time, which is linear between them."""
    count = len(system.kinds) + 1
    states = np.zeros((system.outputs.shape[1], count))
    found = np.zeros((len(system.outputs), count, count))
    for step, kind in enumerate(system.kinds):
        states *= system.transitions[kind]
        states[:, step] += system.before[kind, :, 0]
        states[:, step + 1] += system.after[kind, :, 0]
        found[:, step + 1] = system.outputs @ states
    return found


def march(influence: Array, drives: Array, coolings: Array) -> tuple[Array, Array]:
    """The last reading (k,) and the face's rise T (times, k) under the flux  drive − cooling × T,  both (times, k)."""
    reading, face = influence
    if not coolings.any():
        return reading[-1] @ drives, face @ drives
    flux, rises = np.zeros((2, *np.broadcast_shapes(drives.shape, coolings.shape)))
    for step, row in enumerate(face):
        rises[step] = (row[:step] @ flux[:step] + row[step] * drives[step]) / (1 + row[step] * coolings[step])
        flux[step] = drives[step] - coolings[step] * rises[step]
    return reading[-1] @ flux, rises


def graded_times(start: float, end: float, count: int) -> Array:
    """Even steps in √t, in which the temperature of a surface is smooth."""
    return start + np.linspace(0, math.sqrt(end - start), count + 1) ** 2
