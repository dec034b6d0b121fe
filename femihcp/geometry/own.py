"""The user's own model, from a mesh file or from CAD: its parts, their names, its mesh, and what to warn of."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from pathlib import Path

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.cad.meshing import cad_mesh
from femihcp.geometry.cad.survey import SUFFIXES, survey_of
from femihcp.geometry.cells import Joined, among, joined
from femihcp.geometry.formats.reading import files_of
from femihcp.geometry.imported import read_cells
from femihcp.geometry.listing import solid_in_words, written
from femihcp.geometry.mesh import Mesh, elevate, from_quadratic, tangled_cells
from femihcp.geometry.naming import BOUNDARY, Names, names_of
from femihcp.geometry.parts import Parts
from femihcp.geometry.sizing import Sizing
from femihcp.geometry.touching import loose_pieces, narrow_gaps, unjoined
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.bodies import Body, CadBody, MeshBody
from femihcp.problem.errors import Fault, InputError, raise_if_any, refuse
from femihcp.problem.verdict import Doubt

#: A gap under this share of the model's size, or under so many metres, is likelier a clearance for a fit or for glue
#: than meant to insulate.
_NARROW, _CLEARANCE = 2e-3, 2e-4
_MOST_WARNINGS = 5


@contextmanager
def _about(path: Path) -> Iterator[None]:
    """Key each fault from the case's top; one with no key is the file's."""
    try:
        yield
    except InputError as error:
        named = (Fault(f.rule, f.remedy, f.key or "file", f.value if f.key else str(path)) for f in error.faults)
        raise InputError(*(fault if fault.key == "mesh" else fault.under("body") for fault in named)) from None


def _version(path: Path) -> object:
    return tuple((file.stat().st_mtime_ns, file.stat().st_size) for file in files_of(path) if file.is_file())


def identity(body: MeshBody) -> object:
    """Equal for two bodies only if they have the same solids, regions and boundaries."""
    path, groups = Path(body.file), repr(dict(body.groups))
    return body.shape, path.resolve(), _version(path), body.length_unit, tuple(body.regions), groups, body.axisymmetric


@lru_cache(maxsize=1)
def _joined(path: Path, version: object, unit: float) -> Joined:
    """`version` only keeps a changed file from being taken for the old one."""
    if path.suffix.lower() in SUFFIXES:
        raise refuse("is a CAD model, not a mesh", 'Write shape = "cad", and it is meshed for you.')
    return joined(read_cells(path), unit)


def parts_in(path: Path, unit: float, is_cad: bool | None = None) -> Parts:
    """The solids and faces of a file whose unit is so many metres. By default its suffix says whether it is CAD."""
    with _about(path):
        if path.suffix.lower() in SUFFIXES if is_cad is None else is_cad:
            return survey_of(path, unit).parts
        return _joined(path.resolve(), _version(path), unit).parts


def parts_of(body: MeshBody) -> Parts:
    return parts_in(Path(body.file), body.length_unit, isinstance(body, CadBody))


def named_parts(body: MeshBody) -> tuple[Parts, Names]:
    parts = parts_of(body)
    with _about(body.file):
        return parts, names_of(parts, body)


def own_mesh(body: MeshBody, sizing: Sizing) -> Mesh:
    """The plain mesh: a file's as it stands, and a CAD body's with the sizes that the test needs."""
    path, (parts, names) = Path(body.file), named_parts(body)
    with _about(path):
        if isinstance(body, CadBody):
            return cad_mesh(survey_of(path, body.length_unit), names, tuple(body.regions), sizing)
        if body.axisymmetric and (parts.dimension != 2 or parts.points[parts.facets, 0].min() < -1e-9 * parts.extent):
            rule = "needs a 2D mesh with the radius as x, zero or positive, and the axis as y"
            raise refuse(rule, "Mesh one half of the section.", key="axisymmetric", value=True)
        return _mesh_of_cells(_joined(path.resolve(), _version(path), body.length_unit), names, body)


def _mesh_of_cells(found: Joined, names: Names, body: MeshBody) -> Mesh:
    parts = found.parts
    if found.axisymmetric and not body.axisymmetric:
        remedy = "Write axisymmetric = true. For a plane body, export plane elements."
        raise refuse("is not set, but the file's elements are axisymmetric", remedy, key="axisymmetric")
    regions = names.regions[found.solids]
    order = np.argsort(regions, kind="stable")
    build = from_quadratic if found.cells.shape[1] > parts.dimension + 1 else elevate
    mesh = build(parts.points, found.cells[order], regions[order], tuple(body.regions), _boundaries(found, names, body))
    if count := tangled_cells(mesh):
        raise refuse(f"{count} cells are flat or fold over", "Refine or optimise the mesh.")
    raise_if_any(
        Fault(
            f"{_pair_in_words(parts, names, body, one, other)} touch or overlap at "
            f"{_in_words(point, body)}, but their faces do not match there, so no heat would pass between them",
            'Give the CAD model itself, with shape = "cad"; or make the solids share their faces, and mesh them again.',
        )
        for one, other, point in islice(unjoined(parts, found.cells, found.solids), _MOST_WARNINGS)
    )
    return mesh


def _boundaries(found: Joined, names: Names, body: MeshBody) -> dict[str, Indices]:
    """The vertices of each boundary's facets. A group of the file keeps those that it has inside the body."""
    corners = simplices.vertices_of(found.parts.facets)
    outer = {name: corners[np.isin(found.parts.patches, patches)] for name, patches in names.boundaries.items()}
    grouped = np.vstack([corners[:0], *(outer[name] for name, group in body.groups.items() if group.faces)])
    own = {name: np.delete(facets, among(facets, grouped), axis=0) for name, facets in found.faces.items()}
    boundaries = own | {name: outer[name] for name in outer if name not in own or name in body.groups}
    return {name: facets for name, facets in boundaries.items() if len(facets)}


def _in_words(point: Array, body: MeshBody) -> str:
    return written([float(f"{value:.4g}") for value in point / body.length_unit])


def _pair_in_words(parts: Parts, names: Names, body: MeshBody, one: int, other: int) -> str:
    first, second = (list(body.regions)[names.regions[solid]] for solid in (one, other))
    return f'two pieces of "{first}"' if first == second else f'"{first}" and "{second}"'


def model_warnings(body: Body, laws: Collection[str] = ()) -> Iterator[str]:
    """What was done to the model, and pieces of it that no heat can reach. `laws` are the case's boundaries."""
    if not isinstance(body, MeshBody):
        return
    path, (parts, names) = Path(body.file), named_parts(body)
    yield from (*parts.notes, *names.notes)
    unused = [f'"{name}"' for name in names.boundaries if name not in laws and name not in body.groups]
    if unused and BOUNDARY in laws and BOUNDARY not in {*parts.patch_names, *body.groups}:
        shown = ", ".join(unused[:_MOST_WARNINGS]) + (" and more" if len(unused) > _MOST_WARNINGS else "")
        yield f'The faces that {path.name} names ({shown}) are not part of "{BOUNDARY}", and are insulated.'
    if not isinstance(body, CadBody):
        welds = _joined(path.resolve(), _version(path), body.length_unit).welds
        stated = [{list(body.regions).index(name) for name in contact.between} for contact in body.contacts]
        pairs = (_pair_in_words(parts, names, body, *weld) for weld in welds if set(names.regions[weld]) not in stated)
        for pair in dict.fromkeys(pairs):
            yield (
                f"In {path.name}, {pair} touch but share no nodes. They are joined, in perfect contact. "
                "For a resistance between two regions, use body.contacts."
            )
    yield from _gap_warnings(parts, body)


def _gap_warnings(parts: Parts, body: MeshBody) -> Iterator[str]:
    name, narrow = Path(body.file).name, max(_NARROW * parts.extent, _CLEARANCE)
    remedy = "If they touch or are glued, close the gap in the model. If not, draw what fills it as a solid."
    for solid, other, gap in islice(loose_pieces(parts), _MOST_WARNINGS):
        one, nearest = (solid_in_words(parts, item, body.length_unit) for item in (solid, other))
        found = f"In {name}, {one} is {gap * 1e3:.2g} mm from {nearest}, and no heat passes between them."
        yield Doubt(found, remedy) if gap < narrow else found
    for solid, other, gap, point in islice(narrow_gaps(parts, narrow), _MOST_WARNINGS):
        one, nearest = (solid_in_words(parts, item, body.length_unit) for item in (solid, other))
        yield Doubt(
            f"In {name}, a gap of {gap * 1e3:.2g} mm at {_in_words(point, body)} parts {one} from {nearest}, "
            "and no heat crosses it.",
            remedy,
        )
