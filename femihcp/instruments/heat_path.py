"""How quickly a reading can follow the heating, which is what tells heat from faults and noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femihcp.geometry.locate import locate
from femihcp.geometry.mesh import Mesh
from femihcp.problem import bodies
from femihcp.problem.arrays import Array
from femihcp.problem.boundaries import terms
from femihcp.problem.materials import diffusivity_at
from femihcp.problem.measurements import Map, Sensor
from femihcp.problem.paths import unknowns, walk
from femihcp.problem.problem import Problem, materials_of
from femihcp.problem.quantities import number, variables_of

#: So many of a map's points stand for all.
_SAMPLED = 50


@dataclass(frozen=True)
class HeatPath:
    """`delay` is at most distance²/diffusivity from the nearest load that is unknown or varies in time."""

    delay: float = 0.0


def heat_path(
    problem: Problem, nominal: Problem, mesh: Callable[[], Mesh], source: Sensor | Map, points: Array, initial: float
) -> HeatPath:
    """`nominal` is the `problem` with stand-ins for its unknowns, and `initial` its temperature."""
    sources = any(path.endswith("source") and "t" in variables_of(part) for path, _, part in walk(nominal.body))
    if sources or any(not path.startswith("boundaries.") for path in unknowns(problem)):
        return HeatPath()
    changing = [
        name
        for name, law in problem.boundaries.items()
        if unknowns(law) or any("t" in variables_of(term) for term in (*terms(law).values(), law.temperature))
    ]
    distance = min((_distance(nominal, mesh, source, points, name) for name in changing), default=0.0)
    fastest = max(diffusivity_at(material, initial) for material in materials_of(nominal).values())
    return HeatPath(float(distance**2 / fastest))


def _distance(nominal: Problem, mesh: Callable[[], Mesh], source: Sensor | Map, points: Array, name: str) -> float:
    body = nominal.body
    below = number(source.depth) if isinstance(source, Map) else 0.0
    if isinstance(source, Map) and source.boundary == name:
        return below
    if isinstance(body, bodies.Layered):
        depths = {"front": 0.0, "back": bodies.total_thickness(body)}
        distances = np.abs(points[:, -1] - depths[name]) if name in depths else np.zeros(1)
    elif name in mesh().boundaries and points.shape[1] == mesh().dimension:
        distances = locate(mesh().points, mesh().boundaries[name], points[:: 1 + len(points) // _SAMPLED]).distance
    else:
        return 0.0
    return max(float(distances.min()) - below, 0.0)
