"""A model's solids and smooth faces in words: the size of each, and a point that `groups` takes for it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.parts import Parts
from femihcp.problem.arrays import Array, Flags, Indices

_UNITS = {1e-6: "um", 1e-3: "mm", 1e-2: "cm", 0.0254: "in", 0.3048: "ft", 1.0: "m"}


@dataclass(frozen=True)
class Listed:
    """A solid with its volume, or a face with its area; in 2D, an area or a length. All is in metres.

    `index` is its label in the `Parts`, and `names` are those that the file gives it. `point` may be moved by
    `slack` along each axis and still names it.
    """

    index: int
    size: float
    point: Array
    slack: float
    names: tuple[str, ...]

    def coordinates(self, unit: float) -> list[float]:
        """The point in a unit of so many metres, with no more digits than it needs."""
        digits = math.ceil(-math.log10(2 * self.slack / unit))
        return [round(float(value) / unit, max(digits, 0)) + 0.0 for value in self.point]

    def place(self, unit: float) -> str:
        return written(self.coordinates(unit))


def written(point: list[float]) -> str:
    """A point as the case file takes it."""
    return "[" + ", ".join(f"{value:.12g}" for value in point) + "]"


def unit_name(unit: float) -> str:
    """For a unit of so many metres."""
    return next((name for size, name in _UNITS.items() if math.isclose(size, unit)), f"{unit:g} m")


def listed_solids(parts: Parts, most: int | None = None) -> list[Listed]:
    """The largest first."""
    return [listed_solid(parts, int(solid)) for solid in np.argsort(-parts.volumes, kind="stable")[:most]]


def listed_faces(parts: Parts, most: int | None = None) -> list[Listed]:
    """The largest first."""
    areas = np.bincount(parts.faces[parts.outer], parts.areas[parts.outer])
    return [listed_face(parts, int(face)) for face in np.argsort(-areas, kind="stable")[:most]]


def listed_solid(parts: Parts, solid: int) -> Listed:
    own = parts.solids == solid
    facet = _central_facet(parts, own)
    # Volume over area is half the thickness of a plate, and less than half of any stouter body's.
    depth = float(parts.volumes[solid] / parts.areas[own].sum())
    while depth > 1e-9 * parts.extent:
        if parts.signed_distance(solid, parts.centres[facet] - depth * parts.normals[facet]) < -depth / 2:
            break
        depth /= 2
    point = parts.centres[facet] - depth * parts.normals[facet]
    return Listed(solid, float(parts.volumes[solid]), point, depth / 5, _names(parts.solid_names, solid))


def listed_face(parts: Parts, face: int) -> Listed:
    own = parts.faces == face
    # On the solid that has most of the face.
    solid = int(np.bincount(parts.solids[own], parts.areas[own]).argmax())
    facet = _central_facet(parts, own & (parts.solids == solid))
    corners = parts.points[simplices.vertices_of(parts.facets[[facet]])[0]]
    width = parts.areas[facet] / np.linalg.norm(np.ptp(corners, axis=0)) ** (parts.dimension - 2)
    thickness = parts.volumes[solid] / parts.areas[parts.solids == solid].sum()
    slack = float(min(width / 10, thickness / 20, 5e-4 * parts.extent))
    names = _names(parts.patch_names, int(parts.patches[facet]))
    return Listed(face, float(parts.areas[own].sum()), parts.centres[facet], slack, names)


def solid_in_words(parts: Parts, solid: int, unit: float) -> str:
    item = listed_solid(parts, solid)
    return "the solid " + (f'"{item.names[0]}" ' if item.names else "") + f"at {item.place(unit)}"


def _central_facet(parts: Parts, chosen: Flags) -> int:
    """Of the larger facets, the one nearest the centroid of them all."""
    facets = np.flatnonzero(chosen)
    centroid = np.average(parts.centres[facets], axis=0, weights=parts.areas[facets])
    large = facets[parts.areas[facets] >= 0.5 * parts.areas[facets].max()]
    return int(large[np.linalg.norm(parts.centres[large] - centroid, axis=1).argmin()])


def _names(names: Mapping[str, Indices], member: int) -> tuple[str, ...]:
    """The most particular first."""
    return tuple(sorted((name for name in names if member in names[name]), key=lambda name: len(names[name])))
