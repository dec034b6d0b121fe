"""Rules for a body's `contacts`, and for the `groups` of the user's own model."""

from collections.abc import Iterator
from numbers import Real

import numpy as np

from femihcp.problem import bodies
from femihcp.problem.bodies import Body, MeshBody
from femihcp.problem.errors import Fault, suggest
from femihcp.problem.measurement_rules import name_faults


def contact_faults(body: Body) -> Iterator[Fault]:
    regions, seen = list(bodies.region_materials(body)), list[set[str]]()
    for index, contact in enumerate(body.contacts):
        key, pair = f"contacts.{index}.between", set(contact.between)
        if len(contact.between) != 2 or len(pair) != 2:
            yield Fault("needs two different regions", 'Write between = ["a", "b"].', key, list(contact.between))
        elif strangers := sorted(pair - set(regions)):
            yield from (Fault("this body has no such region", suggest(name, regions), key, name) for name in strangers)
        elif pair in seen:
            yield Fault("these regions have a contact already", "Keep one.", key, list(contact.between))
        elif isinstance(body, bodies.Layered):
            front, back = sorted(map(regions.index, pair))
            if back > front + 1:
                yield Fault("these layers do not touch", "Name two that follow one another.", key, sorted(pair))
            elif body.layers[front].contact_resistance not in (None, contact.resistance):
                yield Fault(f"layers.{front}.contact_resistance gives this joint already", "Keep one.", key)
        seen.append(pair)


def model_faults(body: MeshBody) -> Iterator[Fault]:
    if isinstance(body, bodies.CadBody) and body.axisymmetric:
        remedy = 'Remove it, or give a 2D mesh of the section with shape = "mesh".'
        yield Fault("a CAD body is always three-dimensional", remedy, "axisymmetric", True)
    for name, group in body.groups.items():
        if not (len(group.solids) or len(group.faces)):
            yield Fault("names nothing", "Give solids = [[x, y, z]], or faces = [[x, y, z]].", f"groups.{name}")
        if len(group.faces):
            yield from name_faults(name, "groups")
        elif not group.extend:
            yield Fault("applies only to faces", "Remove it.", f"groups.{name}.extend")
        for key in ("solids", "faces"):
            if not all(map(_is_point, getattr(group, key))):
                remedy = f"Write {key} = [[x, y, z]], with two pairs of brackets and numbers in length_unit."
                yield Fault("must be a list of points", remedy, f"groups.{name}.{key}")


def _is_point(point: object) -> bool:
    if not isinstance(point, tuple | list | np.ndarray) or len(point) not in (2, 3):
        return False
    return all(isinstance(value, Real) and abs(float(value)) < 1e100 for value in point)
