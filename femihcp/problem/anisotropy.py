"""How the three axes of a material lie in a body, whose model may have fewer."""

from collections.abc import Iterator

import numpy as np

from femihcp.problem import bodies
from femihcp.problem.arrays import Array
from femihcp.problem.bodies import Body
from femihcp.problem.errors import Fault
from femihcp.problem.frames import axes_of
from femihcp.problem.materials import Material, capacity_at, is_isotropic, principal_conductivities, principal_parts
from femihcp.problem.quantities import Quantity, Unknown, evaluate

#: An entry of a projector below this is rounding.
_ZERO = 1e-9
#: Two conductivities are the same if they agree at these temperatures.
_COMPARED = np.geomspace(4.0, 4000.0, 200)


def _order(body: Body) -> list[int]:
    """The material's three axes, with those of the body's own coordinates first."""
    axes = axes_of(body)
    if len(axes) == 1:
        return [2, 0, 1]
    return [0, 1, 2] if axes[1] == "y" else [0, 2, 1]


def in_three_axes(body: Body, vectors: Array) -> Array:
    """Directions (..., dimension) in the body's own coordinates as (..., 3), which `conductivity_at` takes."""
    return vectors @ np.eye(3)[_order(body)[: vectors.shape[-1]]]


def in_coordinates(body: Body, tensor: Array, dimension: int = 3) -> Array:
    """The part (dimension, dimension) of a material's tensor (3, 3) that acts along the body's own coordinates."""
    kept = _order(body)[:dimension]
    return tensor[np.ix_(kept, kept)]


def acting_parts(material: Material, body: Body, dimension: int) -> Iterator[tuple[Quantity, Array]]:
    """The conductivities along which heat flows in the model, with their projectors (dimension, dimension)."""
    for part, projector in principal_parts(material):
        if np.abs(acting := in_coordinates(body, projector, dimension)).max() > _ZERO:
            yield part, acting


def greatest_diffusivity(material: Material, body: Body, temperature: float) -> float:
    """In any direction in which the body's model lets heat flow."""
    if is_isotropic(material):
        return principal_conductivities(material, temperature)[0] / float(capacity_at(material, temperature))
    parts = acting_parts(material, body, len(axes_of(body)))
    tensor = np.sum([evaluate(part, {"T": temperature}) * projector for part, projector in parts], axis=0)
    return float(np.linalg.eigvalsh(tensor)[-1] / capacity_at(material, temperature))


def is_tilted(material: Material) -> bool:
    """Whether the third axis of the body, the depth of a wall, is none of the material's own axes."""
    return any(np.abs(projector[2, :2]).max() > _ZERO for _, projector in principal_parts(material))


def is_aligned(material: Material, body: bodies.Block) -> bool:
    """Whether the tensor is diagonal in a block's coordinates, so that cosines are the modes of its face."""
    projectors = [projector for _, projector in acting_parts(material, body, len(body.size) + 1)]
    return all(np.abs(np.triu(projector, 1)).max() <= _ZERO for projector in projectors)


def anisotropy_faults(material: Material, body: Body, dimension: int = 3) -> Iterator[Fault]:
    """What this body cannot take of a material that is sound by itself. Only a mesh needs its `dimension` said."""
    parts, axes = material.conductivity, axes_of(body, dimension)
    if not isinstance(parts, tuple):
        return
    if material.axes is None and axes == ("x", "y") and len(parts) == 2:
        yield Fault("needs three values in a body that lies in x and y", "Write [kx, ky, kz].", "conductivity")
    if material.axes is None and axes[0] == "r" and len(parts) == 3 and not _same(*parts[:2]):
        rule = "in an axisymmetric body the first two of three values, along x and y, must be equal and exact"
        yield Fault(rule, "Give two values: [along the radius, along the axis].", "conductivity")
    if isinstance(body, bodies.Rod | bodies.Cylinder | bodies.Sphere) and is_tilted(material):
        rule = f"one must lie along the depth, or heat in a {body.shape} does not flow in one dimension"
        yield Fault(rule, "Make one of them [0, 0, 1], or model the body as a mesh.", "axes")
    for index, (part, projector) in enumerate(principal_parts(material)):
        if isinstance(part, Unknown) and np.abs(in_coordinates(body, projector, len(axes))).max() <= _ZERO:
            rule = f"cannot be estimated, as heat in this body flows only along {' and '.join(axes)}"
            yield Fault(rule, "Give it a value.", f"conductivity.{index}")


def _same(first: Quantity, second: Quantity) -> bool:
    if any(isinstance(part, Unknown) or getattr(part, "sd", 0) for part in (first, second)):
        return False
    return bool(np.allclose(evaluate(first, {"T": _COMPARED}), evaluate(second, {"T": _COMPARED}), equal_nan=True))
