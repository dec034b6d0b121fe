"""From a body to its mesh."""

import math
from collections import OrderedDict
from pathlib import Path

import numpy as np

from femihcp.geometry.drawn import drawn_mesh
from femihcp.geometry.imported import imported_mesh
from femihcp.geometry.inflation import inflate
from femihcp.geometry.layered import layered_mesh
from femihcp.geometry.mesh import Mesh, owners
from femihcp.geometry.refinement import refine
from femihcp.geometry.simplices import normal_of, unit, vertices_of
from femihcp.geometry.sizing import Sizing
from femihcp.problem import bodies
from femihcp.problem.bodies import Body
from femihcp.problem.limits import require_nodes
from femihcp.problem.paths import walk
from femihcp.problem.quantities import number

_KEPT = 3
_recent: OrderedDict[object, Mesh] = OrderedDict()


def build_mesh(body: Body, sizing: Sizing, reach: float = 0.0) -> Mesh:
    """The mesh of a body in which nothing is unknown. The last few are kept, as fits and campaigns ask again."""
    key = _identity(body, sizing, reach)
    if key not in _recent:
        if isinstance(body, bodies.Layered):
            _recent[key] = layered_mesh(body, sizing, reach)
        elif isinstance(body, bodies.MeshBody):
            mesh = imported_mesh(body)
            require_nodes(len(mesh.points) * 2.0 ** min(mesh.dimension * _halvings(sizing), 99), mesh.dimension)
            for _ in range(_halvings(sizing)):
                mesh = refine(mesh)
            _recent[key] = mesh
        else:
            _recent[key] = _layered_under_heat(drawn_mesh(body, sizing), body, sizing)
    _recent.move_to_end(key)
    while len(_recent) > _KEPT:
        _recent.popitem(last=False)
    return _recent[key]


def _halvings(sizing: Sizing) -> int:
    return max(0, math.ceil(math.log2(sizing.resolution.refinement) - 0.2))


def _identity(body: Body, sizing: Sizing, reach: float) -> object:
    if isinstance(body, bodies.MeshBody):
        path = Path(body.file)
        changed = path.stat().st_mtime_ns if path.is_file() else None
        return path.resolve(), changed, body.length_unit, tuple(body.regions), body.axisymmetric, _halvings(sizing)
    if isinstance(body, bodies.Layered):
        return body.shape, tuple((path, value) for path, _, value in walk(body)), sizing, reach
    dimensions = tuple((path, number(value)) for path, kind, value in walk(body) if kind.unit in ("m", "rad"))
    return body.shape, dimensions, getattr(body, "axisymmetric", None), sizing


def diffusivities_under(mesh: Mesh, name: str, sizing: Sizing) -> list[float]:
    """The diffusivity of the cell behind each facet of a boundary, along the facet's normal."""
    behind = owners(vertices_of(mesh.cells), vertices_of(mesh.boundaries[name]))
    corners = mesh.points[vertices_of(mesh.boundaries[name])]
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    normals = unit(normal_of(edges)) if mesh.dimension > 1 else np.ones((len(corners), 1))
    by_region = dict(sizing.diffusivities)
    found = np.array([by_region[region] for region in mesh.regions])[mesh.cell_regions[behind]]
    for region in dict(sizing.tensors).keys() & set(mesh.regions):
        own = mesh.cell_regions[behind] == mesh.regions.index(region)
        found[own] = sizing.diffusivity_along(region, normals[own])
    return list(found.tolist())


def _layered_under_heat(mesh: Mesh, body: Body, sizing: Sizing) -> Mesh:
    under = [value for name in sizing.heated for value in diffusivities_under(mesh, name, sizing)]
    if not under:
        return mesh
    # Cylinder and holder meet in a hollow corner, round which the layers must run on.
    names = tuple(mesh.boundaries) if isinstance(body, bodies.SlippingCylinder) else sizing.heated
    first = sizing.first_layer(mesh.dimension, min(under))
    deepest = max(5 * math.sqrt(max(under) * sizing.longest), first)
    return inflate(mesh, names, first, deepest, 1 + 1.7 * sizing.growth(mesh.dimension))
