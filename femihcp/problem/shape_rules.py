"""Rules that the dimensions of each shape must keep among themselves."""

import math
from collections.abc import Iterable, Iterator

from femihcp.problem import bodies
from femihcp.problem.bodies import Body
from femihcp.problem.errors import Fault, suggest
from femihcp.problem.model_rules import contact_faults, model_faults
from femihcp.problem.quantities import number


def naming_faults(body: Body, materials: Iterable[str]) -> Iterator[Fault]:
    """Faults in a body's layers, regions and material names, which do not depend on any value."""
    names = list(materials)
    used: dict[str, str]
    if isinstance(body, bodies.Layered):
        yield from _layer_faults(body)
        used = {f"layers.{index}.material": layer.material for index, layer in enumerate(body.layers)}
    elif isinstance(body, bodies.OnePiece):
        used = {"material": body.material}
    else:
        yield from _region_faults(body)
        used = {f"regions.{region}": name for region, name in body.regions.items()}
    yield from contact_faults(body)
    if isinstance(body, bodies.MeshBody):
        yield from model_faults(body)
    for key, name in used.items():
        if name not in names:
            yield Fault("no material has this name", f"Define [materials.{name}]. {suggest(name, names)}", key, name)


def _layer_faults(body: bodies.Layered) -> Iterator[Fault]:
    if isinstance(body, bodies.Block) and len(body.size) not in (1, 2):
        yield Fault("needs one length (2D) or two (3D)", 'Write size = ["40 mm", "30 mm"].', "size")
    if not body.layers:
        yield Fault("needs at least one layer", 'Add { thickness = "5 mm", material = "steel" }.', "layers")
    for index, layer in enumerate(body.layers):
        last = index == len(body.layers) - 1
        if layer.thickness == math.inf and (not last or isinstance(body, bodies.Cylinder | bodies.Sphere)):
            rule = "only the last layer of a plate, rod or block may be infinite"
            yield Fault(rule, "Give its thickness.", f"layers.{index}.thickness")
        for key in ("contact_resistance", "contact_source", "contact_capacity"):
            if last and getattr(layer, key) is not None:
                remedy = "Put it on the layer in front of the joint."
                yield Fault("the last layer has no next layer to be in contact with", remedy, f"layers.{index}.{key}")


def _region_faults(body: Body) -> Iterator[Fault]:
    match body:
        case bodies.SlippingCylinder():
            needed = ["cylinder", "holder"]
        case bodies.RibbonThermocouple():
            needed = ["ribbon", "glue", "host"]
        case bodies.Calorimeter():
            optional = {"wire": body.wire_radius, "gap": body.gap_thickness}
            needed = ["slug", "glue", "host", *(name for name, size in optional.items() if size is not None)]
            if body.gap_radius is not None and body.gap_thickness is None:
                yield Fault("is needed with gap_radius", "Add it, or remove gap_radius.", "gap_thickness")
        case bodies.CoaxialThermocouple():
            needed = ["core", "insulation", "tube", "host"]
        case bodies.GardonGauge():
            needed = ["foil"] if body.wire_radius is None and body.wire_length is None else ["foil", "wire"]
            for key, other in (("wire_radius", "wire_length"), ("wire_length", "wire_radius")):
                if getattr(body, key) is None and getattr(body, other) is not None:
                    yield Fault(f"is needed with {other}", f"Add it, or remove {other}.", key)
        case _:
            return
    for name in body.regions.keys() - set(needed):
        yield Fault("this body has no such region", suggest(name, needed), f"regions.{name}")
    for name in needed:
        if name not in body.regions:
            yield Fault("is missing", "Name the material of this region.", f"regions.{name}")


def dimension_faults(body: Body) -> Iterator[Fault]:
    """Faults among the dimensions of a body in which nothing is unknown."""
    for key, value, limit, what in _lower_limits(body):
        if not value > limit:
            yield Fault(f"must exceed {what}, which is {limit:.6g} m", "Check the dimensions and units.", key, value)


def _lower_limits(body: Body) -> Iterator[tuple[str, float, float, str]]:
    """(key, value, what it must exceed, and that limit in words)."""
    match body:
        case bodies.Cylinder() | bodies.Sphere() if not bodies.is_solid(body):
            yield "radius", number(body.radius), bodies.total_thickness(body), "or equal the layers' total thickness"
        case bodies.ThickCylinder():
            yield "radius", number(body.radius), number(body.wall), "the wall"
        case bodies.BluntedCone():
            sine, wall = math.sin(number(body.half_angle)), number(body.wall)
            nose = number(body.nose_radius)
            rounded = nose * (1 - sine) + number(body.shoulder_radius) * sine
            yield "length", number(body.length), rounded, "the length of the rounded nose and shoulder"
            cavity = nose + (wall - nose) / sine if wall >= nose else nose - (nose - wall) * sine
            if wall:
                yield "length", number(body.length), cavity, "the depth at which the cavity's cone begins"
        case bodies.SlippingCylinder():
            radius, angle = number(body.radius), abs(number(body.slip_angle))
            holder, nose, whole = bodies.holder_of(body)
            yield "holder_radius", holder, 1.1 * radius, "1.1 times the cylinder's radius"
            yield "holder_length", whole, nose + bodies.socket_length(body), "the nose and the cylinder's socket"
            buried = holder / math.cos(angle) + radius * math.tan(angle)
            yield "length", number(body.length), buried, "the part of the cylinder inside the holder"
        case bodies.Calorimeter():
            slug, glue = number(body.slug_radius), number(body.glue_thickness)
            behind = max(glue, number(body.gap_thickness))
            yield "host_radius", number(body.host_radius), slug + glue, "the radius of slug and glue"
            yield "host_depth", number(body.host_depth), number(body.slug_thickness) + behind, "the gauge's depth"
            yield "slug_radius", slug, number(body.wire_radius), "the wire's radius"
            yield "slug_radius", slug, number(body.gap_radius) * (1 - 1e-9), "or equal the gap's radius"
            if body.gap_radius is not None:
                yield "gap_radius", number(body.gap_radius), number(body.wire_radius), "the wire's radius"
        case bodies.RibbonThermocouple():
            glue = number(body.glue_thickness)
            yield "host_width", number(body.host_width), number(body.ribbon_width) + 2 * glue, "ribbon and glue"
            yield "host_depth", number(body.host_depth), number(body.ribbon_thickness) + glue, "ribbon and glue"
        case bodies.CoaxialThermocouple():
            inside = number(body.core_radius) + number(body.insulation_thickness)
            yield "tube_radius", number(body.tube_radius), inside, "the radius of core and insulation"
            yield "host_radius", number(body.host_radius), number(body.tube_radius), "the tube's radius"
        case bodies.NullPointCalorimeter():
            yield "radius", number(body.radius), number(body.cavity_radius), "the cavity's radius"
            yield "length", number(body.length), number(body.nose_thickness), "the nose's thickness"
        case bodies.GardonGauge():
            yield "foil_radius", number(body.foil_radius), number(body.wire_radius), "the wire's radius"
