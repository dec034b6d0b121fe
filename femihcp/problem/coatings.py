"""Coatings: their rules, the depths that are counted from their outer side, and a wall that has them as layers.

A body keeps its own coordinates, so a coating lies outside it: on the front of a wall, at negative depths.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from femihcp.problem import bodies
from femihcp.problem.bodies import Body, Layer
from femihcp.problem.boundaries import Boundary, coating_thickness
from femihcp.problem.errors import Fault, suggest
from femihcp.problem.library import BUILT_IN
from femihcp.problem.materials import Material, is_isotropic
from femihcp.problem.measurements import Sensor
from femihcp.problem.paths import unknowns
from femihcp.problem.problem import Problem
from femihcp.problem.quantities import Unknown, number


def thicknesses_of(laws: Mapping[str, Boundary]) -> dict[str, float]:
    """Of the whole coating on each boundary that has one."""
    return {name: coating_thickness(law) for name, law in laws.items() if law.coating}


def depth_origin(problem: Problem, sensor: Sensor | None = None) -> float:
    """How far in front of a wall its depths begin. A sensor's `position` is counted from the bare body instead."""
    if not isinstance(problem.body, bodies.Wall) or (sensor is not None and sensor.depth is None):
        return 0.0
    return coating_thickness(problem.boundaries.get("front"))


def coated_thickness(body: bodies.Layered, laws: Mapping[str, Boundary | None]) -> float:
    """From the outer side of the front to that of the back."""
    return bodies.total_thickness(body) + sum(coating_thickness(laws.get(name)) for name in ("front", "back"))


def as_layers(problem: Problem) -> Problem:
    """A layered body whose front and back coatings have become layers. Its depths begin on the front's outer side."""
    body, laws = problem.body, dict(problem.boundaries)
    if not isinstance(body, bodies.Layered) or not any(law.coating for law in laws.values()):
        return problem
    added: dict[str, list[Layer]] = {"front": [], "back": []}
    for name in added.keys() & laws.keys():
        added[name] = [Layer(part.thickness, part.material) for part in laws[name].coating]
        laws[name] = replace(laws[name], coating=())
    top = coating_thickness(problem.boundaries.get("front"))
    body = replace(body, layers=(*added["front"], *body.layers, *added["back"][::-1]))
    if isinstance(body, bodies.Cylinder | bodies.Sphere):
        body = replace(body, radius=number(body.radius) + top)
    sensors = tuple(
        replace(sensor, position=(*sensor.position[:-1], number(sensor.position[-1]) + top))
        if sensor.position
        else sensor
        for sensor in problem.sensors
    )
    return replace(problem, body=body, boundaries=laws, sensors=sensors)


def outside_wall_faults(sensor: Sensor, body: Body | None, laws: Mapping[str, Boundary | None]) -> Iterator[Fault]:
    if not isinstance(body, bodies.Wall) or sensor.depth is None or isinstance(sensor.depth, Unknown):
        return
    if None in laws.values() or unknowns((body, [law.coating for law in laws.values() if law])):
        return
    depth, thickness = number(sensor.depth), coated_thickness(body, laws)
    if depth > thickness * (1 + 1e-9):
        rule = f"is outside the body, which is {thickness:.6g} m thick"
        yield Fault(rule, "Depth is measured from the front; a bare number is in metres.", "depth", depth)


def coating_faults(
    name: str, law: Boundary, body: Body | None, materials: Mapping[str, Material | None]
) -> Iterator[Fault]:
    """Under the boundary's own path. A material or a body that could not be read is None."""
    names = [*materials, *BUILT_IN]
    for index, part in enumerate(law.coating):
        key, material = f"coating.{index}.material", materials.get(part.material)
        if part.material not in names:
            remedy = f"Define [materials.{part.material}]. {suggest(part.material, names)}"
            yield Fault("no material has this name", remedy, key, part.material)
        elif material is not None and not is_isotropic(material):
            remedy = "Give it one conductivity, or make it a layer or a region of the body."
            yield Fault("a coating must conduct alike in every direction", remedy, key, part.material)
    if name == "back" and isinstance(body, bodies.Cylinder | bodies.Sphere) and not unknowns((body, law.coating)):
        bore, thickness = number(body.radius) - bodies.total_thickness(body), coating_thickness(law)
        if 0 < bore <= thickness < math.inf:
            yield Fault(f"fills the bore, whose radius is {bore:.6g} m", "Check its unit.", "coating", thickness)
