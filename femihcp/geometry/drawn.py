"""The named shapes, meshed by Gmsh from the scripts in `meshes/`."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from femihcp.geometry.mesh import Mesh, from_quadratic, tangled_cells
from femihcp.geometry.sizing import Sizing
from femihcp.problem import bodies
from femihcp.problem.arrays import Indices
from femihcp.problem.errors import ComputationError
from femihcp.problem.frames import axes_of
from femihcp.problem.limits import require_nodes
from femihcp.problem.paths import walk
from femihcp.problem.quantities import number
from femihcp.problem.shipped import shipped

#: Gmsh's state is global.
_LOCK = threading.Lock()
#: OpenCASCADE's tolerance is absolute, so the largest dimension is always drawn this long.
_DRAWN_LENGTH = 100.0
_PER_CIRCLE = {2: 48, 3: 14}


def gmsh_missing(reason: str) -> ComputationError:
    return ComputationError(
        f"Gmsh cannot be loaded ({reason}). On Debian or Ubuntu, run: sudo apt-get install libglu1-mesa libgl1 "
        "libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1. Walls, blocks and imported meshes do not need it."
    )


@contextmanager
def _session() -> Iterator[Any]:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise gmsh_missing(str(error)) from error
    with _LOCK:
        if gmsh.isInitialized():
            raise ComputationError("Gmsh is in use by this program. Call gmsh.finalize() before femihcp meshes a body.")
        gmsh.initialize(interruptible=False, readConfigFiles=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            yield gmsh
        except Exception as error:
            if type(error) is not Exception:  # Gmsh raises only the bare class.
                raise
            raise ComputationError(f"Gmsh could not mesh this body: {error}. Check its dimensions.") from error
        finally:
            gmsh.parser.clear()
            gmsh.finalize()


def drawn_mesh(body: bodies.Drawn, sizing: Sizing) -> Mesh:
    dimension = len(axes_of(body))
    lengths = {key: number(value) for key, kind, value in walk(body) if kind.unit == "m"}
    settings = {key: math.degrees(number(value)) for key, kind, value in walk(body) if kind.unit == "rad"}
    if isinstance(body, bodies.SlippingCylinder):
        lengths["holder_radius"], _, lengths["holder_length"] = bodies.holder_of(body)
    scale = _DRAWN_LENGTH / max(lengths.values())
    settings |= {key: value * scale for key, value in lengths.items()}
    settings |= {"revolved": float(dimension == 3), "refinement": sizing.resolution.refinement}
    with _session() as gmsh:
        for key, value in settings.items():
            gmsh.parser.setNumber(key, [value])
        gmsh.merge(str(shipped("meshes") / f"{body.shape}.geo"))
        _set_sizes(gmsh, sizing, dimension, scale)
        gmsh.model.mesh.generate(dimension)
        gmsh.model.mesh.setOrder(2)
        mesh = _extract(gmsh, dimension, scale)
        if tangled_cells(mesh):
            gmsh.model.mesh.optimize("HighOrder")
            mesh = _extract(gmsh, dimension, scale)
    if count := tangled_cells(mesh):
        raise ComputationError(f"{count} curved elements fold over. Set a smaller size, or more refinement, in [mesh].")
    return mesh


def _groups(gmsh: Any, dimension: int) -> dict[str, list[int]]:
    return {
        gmsh.model.getPhysicalName(*group): list(gmsh.model.getEntitiesForPhysicalGroup(*group))
        for group in gmsh.model.getPhysicalGroups(dimension)
    }


def _set_sizes(gmsh: Any, sizing: Sizing, dimension: int, scale: float) -> None:
    """Sizes grow with distance from each boundary in use, beside the script's own field for thin parts."""
    fields, refinement = gmsh.model.mesh.field, sizing.resolution.refinement
    limits = [int(tag) for tag in gmsh.parser.getNumber("thin_parts")] if gmsh.parser.getNames("thin_parts") else []
    entities = "CurvesList" if dimension == 2 else "SurfacesList"
    for name, tags in _groups(gmsh, dimension - 1).items():
        if name not in sizing.heated + sizing.detailed:
            continue
        measure = sum(gmsh.model.occ.getMass(dimension - 1, tag) for tag in tags) / scale ** (dimension - 1)
        size = scale * sizing.surface_size(dimension, measure, name in sizing.detailed)
        # Graded away from the surface, the whole mesh has several times as many nodes as lie on it.
        require_nodes(measure * (2 * scale / size) ** (dimension - 1) * 2.5 / sizing.growth(dimension), dimension)
        distance, grown, on_it = fields.add("Distance"), fields.add("Threshold"), fields.add("Constant")
        fields.setNumbers(distance, entities, tags)
        fields.setNumber(distance, "Sampling", 2000 if dimension == 2 else 100)
        far = 10 * _DRAWN_LENGTH
        ramp = {"InField": distance, "SizeMin": size, "SizeMax": size + sizing.growth(dimension) * far}
        for key, value in (ramp | {"DistMin": 0, "DistMax": far}).items():
            fields.setNumber(grown, key, value)
        fields.setNumbers(on_it, entities, tags)
        fields.setNumber(on_it, "VIn", size)
        limits += [grown, on_it]
    require_nodes((10 * refinement) ** dimension, dimension)
    if limits:
        smallest = fields.add("Min")
        fields.setNumbers(smallest, "FieldsList", limits)
        fields.setAsBackgroundMesh(smallest)
    options = {
        "MeshSizeFromCurvature": round(_PER_CIRCLE[dimension] * refinement),
        "MeshSizeMax": _DRAWN_LENGTH / 10 / refinement,
        "MeshSizeExtendFromBoundary": 0,
        "MeshSizeFromPoints": 0,
    }
    for key, value in options.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)


def _extract(gmsh: Any, dimension: int, scale: float) -> Mesh:
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    points = np.zeros((int(tags.max()) + 1, dimension))
    points[tags] = coordinates.reshape(-1, 3)[:, :dimension] / scale

    def elements(level: int, entities: list[int]) -> Indices:
        kind, order = {1: (8, [0, 1, 2]), 2: (9, range(6)), 3: (11, [*range(8), 9, 8])}[level]
        nodes = np.concatenate([gmsh.model.mesh.getElementsByType(kind, entity)[1] for entity in entities])
        return nodes.astype(int).reshape(-1, len(order))[:, order]

    regions = {name: elements(dimension, tags) for name, tags in _groups(gmsh, dimension).items()}
    if not all(len(cells) for cells in regions.values()):
        raise ComputationError("Gmsh left a region of this body empty. Check its dimensions, or refine in [mesh].")
    boundaries = {name: elements(dimension - 1, tags) for name, tags in _groups(gmsh, dimension - 1).items()}
    labels = np.repeat(np.arange(len(regions)), [len(cells) for cells in regions.values()])
    return from_quadratic(points, np.vstack(list(regions.values())), labels, tuple(regions), boundaries)
