"""The shapes, by their dimensions in metres and radians."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar, TypeAlias

from femihcp.problem.kinds import (
    ContactCapacity,
    ContactSource,
    Factor,
    HalfAngle,
    InitialTemperature,
    Length,
    Resistance,
    SlipAngle,
    Thickness,
    VolumeSource,
)
from femihcp.problem.quantities import Quantity, number

_HOLDER_HALF_ANGLE = math.radians(20)


@dataclass(frozen=True)
class Layer:
    """One layer; its contact is the joint to the next. The last layer's thickness may be `math.inf`."""

    thickness: Thickness
    material: str
    contact_resistance: Resistance | None = None
    contact_source: ContactSource | None = None
    contact_capacity: ContactCapacity | None = None
    source: VolumeSource | None = None


@dataclass(frozen=True)
class Contact:
    """A resistance, in m² K/W, on all the faces where the two regions named in `between` touch."""

    between: tuple[str, ...]
    resistance: Resistance


@dataclass(frozen=True, kw_only=True)
class Group:
    """Names the solids, or the smooth faces, at some points. The points are in the body's `length_unit`.

    With `extend = False` a point names only the face as it was drawn, and none that carries on smoothly from it.
    """

    solids: tuple[tuple[float, ...], ...] = ()
    faces: tuple[tuple[float, ...], ...] = ()
    extend: bool = True


@dataclass(frozen=True, kw_only=True)
class _Shape:
    shape: ClassVar[str]
    contacts: tuple[Contact, ...] = ()
    initial_temperature: InitialTemperature | None = None


@dataclass(frozen=True, kw_only=True)
class Layered(_Shape):
    layers: tuple[Layer, ...]


@dataclass(frozen=True, kw_only=True)
class Plate(Layered):
    """A plane wall. Boundaries: front, back."""

    shape = "plate"


@dataclass(frozen=True, kw_only=True)
class Rod(Layered):
    """A thin rod heated at its end. Boundaries: front, back, side."""

    shape = "rod"
    diameter: Length


@dataclass(frozen=True, kw_only=True)
class Cylinder(Layered):
    """A long cylinder with layers from the outside in. Boundaries: front, and back if hollow."""

    shape = "cylinder"
    radius: Length


@dataclass(frozen=True, kw_only=True)
class Sphere(Layered):
    """A sphere with layers from the outside in. Boundaries: front, and back if hollow."""

    shape = "sphere"
    radius: Length


@dataclass(frozen=True, kw_only=True)
class Block(Layered):
    """A layered block, 2D with one size and 3D with two. Boundaries: front, back, sides."""

    shape = "block"
    size: tuple[Length, ...]


@dataclass(frozen=True, kw_only=True)
class ThickCylinder(_Shape):
    """A ring in x and y. Boundaries: outer, inner."""

    shape = "thick_cylinder"
    radius: Length
    wall: Length
    material: str


@dataclass(frozen=True, kw_only=True)
class BluntedCone(_Shape):
    """A cone along +z with a spherical nose at the origin. Boundaries: surface, base, and inner if hollow."""

    shape = "blunted_cone"
    nose_radius: Length
    half_angle: HalfAngle
    length: Length
    material: str
    wall: Length | None = None
    shoulder_radius: Length | None = None
    axisymmetric: bool = True


@dataclass(frozen=True, kw_only=True)
class SlippingCylinder(_Shape):
    """A cylinder along +z, standing at a sideslip angle in a holder with a conical nose.

    The origin is where the two axes cross. Boundaries and regions: cylinder, holder.
    """

    shape = "slipping_cylinder"
    radius: Length
    length: Length
    slip_angle: SlipAngle
    regions: Mapping[str, str]
    holder_radius: Length | None = None
    holder_length: Length | None = None
    holder_half_angle: HalfAngle = _HOLDER_HALF_ANGLE


@dataclass(frozen=True, kw_only=True)
class Calorimeter(_Shape):
    """A slug glued flush into a host. Boundaries: front, back, sides. Regions: slug, glue, host, wire, gap."""

    shape = "calorimeter"
    slug_radius: Length
    slug_thickness: Length
    glue_thickness: Length
    host_radius: Length
    host_depth: Length
    regions: Mapping[str, str]
    wire_radius: Length | None = None
    gap_thickness: Length | None = None
    gap_radius: Length | None = None


@dataclass(frozen=True, kw_only=True)
class RibbonThermocouple(_Shape):
    """The section across a ribbon glued flush into a host. Boundaries: front, back, sides."""

    shape = "ribbon_thermocouple"
    ribbon_width: Length
    ribbon_thickness: Length
    glue_thickness: Length
    host_width: Length
    host_depth: Length
    regions: Mapping[str, str]


@dataclass(frozen=True, kw_only=True)
class CoaxialThermocouple(_Shape):
    """A wire in an insulated tube, flush in a host. Boundaries: front, back, sides.

    Regions: core, insulation, tube, host. The junction is on the face, at the rim of the core.
    """

    shape = "coaxial_thermocouple"
    core_radius: Length
    insulation_thickness: Length
    tube_radius: Length
    host_radius: Length
    length: Length
    regions: Mapping[str, str]


@dataclass(frozen=True, kw_only=True)
class NullPointCalorimeter(_Shape):
    """A cylinder with a hole from its back to `nose_thickness` under its face. Boundaries: front, back, sides.

    The junction is in the middle of the hole's bottom, and the hole is insulated.
    """

    shape = "null_point_calorimeter"
    radius: Length
    length: Length
    cavity_radius: Length
    nose_thickness: Length
    material: str


@dataclass(frozen=True, kw_only=True)
class GardonGauge(_Shape):
    """A round foil with its rim on a heat sink. Boundaries: front, back, sink. Regions: foil, wire.

    The junction is in the middle of the foil's back. A wire from there has its other end on the sink.
    """

    shape = "gardon_gauge"
    foil_radius: Length
    foil_thickness: Length
    regions: Mapping[str, str]
    wire_radius: Length | None = None
    wire_length: Length | None = None


@dataclass(frozen=True, kw_only=True)
class MeshBody(_Shape):
    """The user's own mesh. `length_unit` is metres per unit of the file; `regions` maps names to materials.

    Names come from the file and from `groups`. What is left is the region "body" and the boundary "outside".
    """

    shape = "mesh"
    file: Path
    length_unit: Factor
    regions: Mapping[str, str]
    axisymmetric: bool = False
    groups: Mapping[str, Group] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class CadBody(MeshBody):
    """A STEP, BREP or closed STL file, which is meshed for the test. Solids that touch are joined."""

    shape = "cad"


Wall: TypeAlias = Plate | Rod | Cylinder | Sphere
RoundGauge: TypeAlias = Calorimeter | CoaxialThermocouple | NullPointCalorimeter | GardonGauge
GaugeBody: TypeAlias = RoundGauge | RibbonThermocouple
OnePiece: TypeAlias = ThickCylinder | BluntedCone | NullPointCalorimeter
Drawn: TypeAlias = ThickCylinder | BluntedCone | SlippingCylinder | GaugeBody
Body: TypeAlias = Wall | Block | Drawn | MeshBody | CadBody


def total_thickness(body: Layered) -> float:
    return sum(number(layer.thickness) for layer in body.layers)


def is_solid(body: Cylinder | Sphere) -> bool:
    """Whether the layers reach the centre."""
    return math.isclose(total_thickness(body), number(body.radius), rel_tol=1e-6)


def holder_of(body: SlippingCylinder) -> tuple[float, float, float]:
    """The holder's radius, the length of its nose and its whole length, with the defaults filled in."""
    radius = number(body.holder_radius) or 2 * number(body.radius)
    nose = radius / math.tan(number(body.holder_half_angle))
    return radius, nose, number(body.holder_length) or nose + socket_length(body) + 2 * number(body.radius)


def socket_length(body: SlippingCylinder) -> float:
    """How much of the holder's length the cylinder takes up, from its foot to where it leaves."""
    radius, angle = number(body.radius), abs(number(body.slip_angle))
    return 2 * radius / math.cos(angle) + (number(body.holder_radius) or 2 * radius) * math.tan(angle)


def region_materials(body: Body) -> dict[str, str]:
    """The material of each region, by the region's name."""
    if isinstance(body, Layered):
        return {f"layer {index}": layer.material for index, layer in enumerate(body.layers)}
    if isinstance(body, OnePiece):
        return {"body": body.material}
    return dict(body.regions)


def resistance_between(body: Body, one: str, other: str) -> Quantity | None:
    """What `contacts` gives for the joint of two regions."""
    return next((contact.resistance for contact in body.contacts if set(contact.between) == {one, other}), None)


def with_layer_contacts(body: Body) -> Body:
    """A layered body with each of its `contacts` also on the layer in front, which is where its models look."""
    if not (isinstance(body, Layered) and body.contacts):
        return body
    layers = []
    for index, layer in enumerate(body.layers):
        resistance = resistance_between(body, f"layer {index}", f"layer {index + 1}")
        layers.append(layer if resistance is None else replace(layer, contact_resistance=resistance))
    return replace(body, layers=tuple(layers))


def junction_of(body: Body) -> tuple[float, float] | None:
    """Where a gauge's thermocouple junction is."""
    if isinstance(body, Calorimeter):
        return 0.0, number(body.slug_thickness)
    if isinstance(body, RibbonThermocouple):
        return 0.0, number(body.ribbon_thickness) / 2
    if isinstance(body, CoaxialThermocouple):
        return number(body.core_radius), 0.0
    if isinstance(body, NullPointCalorimeter):
        return 0.0, number(body.nose_thickness)
    if isinstance(body, GardonGauge):
        return 0.0, number(body.foil_thickness)
    return None
