"""Each body's coordinates and boundary names."""

import math
from collections.abc import Mapping

import numpy as np

from femihcp.problem import bodies
from femihcp.problem.arrays import Array
from femihcp.problem.bodies import Body
from femihcp.problem.errors import refuse
from femihcp.problem.quantities import Unknown, number


def boundary_names(body: Body) -> tuple[str, ...] | None:
    """The boundaries of a named shape, the usually heated one first; None for a mesh, whose file has them."""
    match body:
        case bodies.Layered():
            names = ("front", "back") if _has_back(body) else ("front",)
            return names + {"rod": ("side",), "block": ("sides",)}.get(body.shape, ())
        case bodies.ThickCylinder():
            return "outer", "inner"
        case bodies.BluntedCone():
            return ("surface", "base") if body.wall is None else ("surface", "base", "inner")
        case bodies.SlippingCylinder():
            return "cylinder", "holder"
        case bodies.GardonGauge():
            return "front", "back", "sink"
        case bodies.MeshBody():
            return None
    return "front", "back", "sides"


def _has_back(body: bodies.Layered) -> bool:
    if body.layers and body.layers[-1].thickness == math.inf:
        return False
    if isinstance(body, bodies.Cylinder | bodies.Sphere):
        sizes = (body.radius, *(layer.thickness for layer in body.layers))
        return any(isinstance(size, Unknown) for size in sizes) or not bodies.is_solid(body)
    return True


def axes_of(body: Body, dimension: int = 3) -> tuple[str, ...]:
    """The names of a body's own coordinates. Only a mesh needs its `dimension` said."""
    match body:
        case bodies.Block():
            return (*"xy"[: len(body.size)], "depth")
        case bodies.Layered():
            return ("depth",)
        case _ if isinstance(body, bodies.RoundGauge):
            return "r", "depth"
        case bodies.RibbonThermocouple():
            return "x", "depth"
        case bodies.ThickCylinder():
            return "x", "y"
        case bodies.BluntedCone(axisymmetric=True) | bodies.MeshBody(axisymmetric=True):
            return "r", "z"
    return tuple("xyz"[:dimension])


def variables_at(body: Body, points: Array) -> dict[str, Array]:
    """Every coordinate that a formula may use, at points (n, dimension) in the body's own axes."""
    found = dict(zip(axes_of(body, points.shape[1]), points.T, strict=True))
    if "r" not in found and "y" in found and "depth" not in found:
        found["r"] = np.hypot(found["x"], found["y"])
    match body:
        case bodies.Cylinder() | bodies.Sphere():
            found["r"] = number(body.radius) - found["depth"]
        case bodies.Plate() | bodies.Rod():
            found["x"] = found["depth"]
        case bodies.Block() | bodies.RibbonThermocouple():
            found["s"] = found["x"]
        case _ if isinstance(body, bodies.RoundGauge):
            found["s"] = found["r"]
        case bodies.ThickCylinder():
            found["s"] = number(body.radius) * np.arctan2(found["y"], found["x"])
            found["depth"] = number(body.radius) - found["r"]
        case bodies.SlippingCylinder():
            found["s"] = number(body.radius) * np.arctan2(found["y"], -found["x"])
        case bodies.BluntedCone():
            found["s"], found["depth"] = _along_cone(body, found["r"], found["z"])
    return found


def _along_cone(body: bodies.BluntedCone, r: Array, z: Array) -> tuple[Array, Array]:
    """Arc length from the tip to the foot of each point on the outer surface, and the depth below that foot."""
    nose, angle, shoulder = number(body.nose_radius), number(body.half_angle), number(body.shoulder_radius)
    sine, cosine = math.sin(angle), math.cos(angle)
    cap = nose * (math.pi / 2 - angle)
    flank = (number(body.length) - shoulder * sine - nose * (1 - sine)) / cosine
    along = r * sine + (z - nose) * cosine
    outward = r * cosine - (z - nose) * sine
    arc = np.where(along < 0, nose * np.arctan2(r, nose - z), cap + along)
    depth = nose - np.where(along < 0, np.hypot(r, nose - z), outward)
    if shoulder:
        beyond, above = along - flank, outward - (nose - shoulder)
        arc = np.where(beyond > 0, cap + flank + shoulder * np.arctan2(beyond, above), arc)
        depth = np.where(beyond > 0, shoulder - np.hypot(beyond, above), depth)
    return arc, depth


def to_axes(axes: tuple[str, ...], given: Mapping[str, Array], fixed: Mapping[str, float]) -> Array:
    """Points (n, dimension) from named coordinates; `fixed` supplies those that are constant on a flat face."""
    known = dict(given)
    if "r" in axes and "r" not in known and {"x", "y"} <= known.keys():
        known["r"] = np.hypot(known.pop("x"), known.pop("y"))
    if known.keys() - set(axes) or set(axes) - known.keys() - fixed.keys():
        needed = [axis for axis in axes if axis not in fixed]
        raise refuse("do not place a point on this boundary", f"Give {needed}.", key="coordinates", value=list(given))
    count = len(next(iter(known.values())))
    return np.column_stack([known[axis] if axis in known else np.full(count, fixed[axis]) for axis in axes])
