"""XDMF and the other formats that meshio reads. Their groups are named sets, or arrays of tags on the cells."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from femihcp.geometry.formats import contents
from femihcp.geometry.formats.contents import EXPORT_AGAIN, MeshFile, joined, name_in
from femihcp.geometry.formats.tags import add_tags
from femihcp.problem.arrays import Indices
from femihcp.problem.errors import refuse

#: meshio's names of the types of first and second order.
_TYPE = re.compile(r"(vertex|line)3?|(triangle)[67]?|(quad)[89]?|(tetra)(?:10)?|(pyramid)(?:13)?|(wedge)(?:1[58])?")
_HEXAHEDRA = ("hexahedron", "hexahedron20", "hexahedron24", "hexahedron27")


def _loaded(path: Path) -> Any:
    import meshio
    from meshio._mesh import topological_dimension

    # meshio's readers know these two, but its table of dimensions lacks them.
    topological_dimension.update(wedge15=3, pyramid13=3)
    said = io.StringIO()
    try:
        # meshio prints, and exits, on a file that it cannot read.
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            raw = meshio.read(path)
    except (Exception, SystemExit) as error:
        cause = said.getvalue().partition("Error:")[0] if isinstance(error, SystemExit) else str(error)
        reason = " ".join(cause.split())
        rule = f"cannot be read as a {path.suffix} mesh ({reason[:200] or 'its content is not of that format'})"
        raise refuse(rule, EXPORT_AGAIN) from None
    return raw


def _add_block(mesh: MeshFile, block: Any) -> Indices:
    if block.type == "polygon" and block.data.shape[1] in (3, 4):
        return mesh.add("triangle" if block.data.shape[1] == 3 else "quad", block.data)
    if block.type in _HEXAHEDRA:
        return mesh.add("hexahedron", block.data)
    if found := _TYPE.fullmatch(block.type):
        return mesh.add(next(filter(None, found.groups())), block.data)
    raise contents.unusual(block.type)


def read_by_meshio(path: Path) -> MeshFile:
    raw = _loaded(path)
    mesh = MeshFile(contents.in_three_columns(raw.points) if len(raw.points) else np.zeros((0, 3)))
    places = [_add_block(mesh, block) for block in raw.cells]
    for name, sets in raw.cell_sets.items():
        if not name.startswith("gmsh:"):
            chosen = (
                own[np.asarray(cells, int)] for own, cells in zip(places, sets, strict=False) if cells is not None
            )
            name_in(mesh.groups, name, joined(list(chosen)))
    for name, nodes in raw.point_sets.items():
        name_in(mesh.node_sets, name, nodes)
    arrays = {key: np.concatenate([np.ravel(part) for part in parts]) for key, parts in raw.cell_data.items() if parts}
    add_tags(mesh, arrays, raw.field_data)
    return mesh
