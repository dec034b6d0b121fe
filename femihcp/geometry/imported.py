"""The user's own mesh, through meshio."""

import contextlib
import io
from pathlib import Path
from typing import Any

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.cells import Cells
from femihcp.geometry.expansion import require_small_mesh_file
from femihcp.geometry.touching import twins_together
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.errors import refuse

_FIRST_ORDER = {"line", "triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid"}
_SECOND_ORDER = {"line3", "triangle6", "tetra10"}
#: For each group, the cells that it takes from each of the file's blocks.
Groups = dict[str, list[Indices]]


def _read(path: Path) -> Any:
    import meshio

    if path.suffix.lower() == ".geo":
        raise refuse("a .geo script can run commands, so it is never loaded", "Mesh it in Gmsh and give the .msh file.")
    if not path.is_file():
        raise refuse("there is no such file", "Paths are relative to the case file.")
    require_small_mesh_file(path)
    said = io.StringIO()
    try:
        # meshio prints, and exits, on a file that it cannot read.
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            return meshio.read(path)
    except (Exception, SystemExit) as error:
        reason = " ".join((said.getvalue() or str(error)).split())[:200]
        raise refuse(f"cannot be read as a mesh ({reason})", "Export it again, best as Gmsh .msh.") from None


def _groups(raw: Any, dimension: int) -> Groups:
    """Named sets where the format has them, else the tags of the cells."""
    wanted = [block.dim == dimension for block in raw.cells]
    found: Groups = {
        name: [
            np.asarray(cells if keep and cells is not None else [], int)
            for cells, keep in zip(sets, wanted, strict=True)
        ]
        for name, sets in raw.cell_sets.items()
        if not name.startswith("gmsh:")
    }
    tagged = [key for key, arrays in raw.cell_data.items() if arrays[0].dtype.kind in "iu" and arrays[0].ndim == 1]
    if "gmsh:physical" in tagged or (tagged and not found and "gmsh:geometrical" not in tagged):
        tags = raw.cell_data["gmsh:physical" if "gmsh:physical" in tagged else tagged[0]]
        names = {int(pair[0]): name for name, pair in raw.field_data.items() if len(pair) == 2 and pair[1] == dimension}
        for tag in np.unique(np.concatenate([[], *(block for block, keep in zip(tags, wanted, strict=True) if keep)])):
            members: list[Indices] = [
                np.flatnonzero((block == tag) & keep) for block, keep in zip(tags, wanted, strict=True)
            ]
            found.setdefault(names.get(int(tag), str(int(tag))), members)
    return {name: members for name, members in found.items() if sum(map(len, members))}


def _points(raw: Any, dimension: int) -> Array:
    points = np.asarray(raw.points, dtype=float)
    if not np.isfinite(points).all():
        raise refuse("a node's position is not a number", "Export the mesh again.")
    if np.ptp(points[:, dimension:], axis=0).max(initial=0) > 1e-9 * np.ptp(points, axis=0).max():
        raise refuse("has no volume cells, and does not lie in the x-y plane", "Export the volume mesh too.")
    return points[:, :dimension]


def read_cells(path: Path) -> Cells:
    raw = _read(path)
    dimension = max((block.dim for block in raw.cells), default=0)
    if dimension < 2:
        raise refuse("holds no 2D or 3D cells", 'Put the body in a physical group, or use shape = "plate" for 1D.')
    kinds = {block.type for block in raw.cells if block.dim >= dimension - 1}
    if not (kinds <= _FIRST_ORDER or kinds <= _SECOND_ORDER):
        rule = f"has cells of type {', '.join(sorted(kinds))}"
        raise refuse(rule, "Export first-order cells of any shape, or second-order triangles or tetrahedra alone.")
    points = _points(raw, dimension)
    numbers = twins_together(points)

    def split(members: list[Indices]) -> Indices:
        blocks = zip(raw.cells, members, strict=True)
        return np.vstack([simplices.split(item.type, numbers[item.data[own]])[0] for item, own in blocks if len(own)])

    listed = split([np.arange(len(block.data) if block.dim == dimension else 0) for block in raw.cells])
    groups = {name: split(members) for name, members in _groups(raw, dimension).items()}
    # A file may list a cell once for each group that it is in.
    labels = simplices.row_labels(np.vstack([listed, *groups.values()])[:, : dimension + 1])
    kept = np.sort(np.unique(labels[: len(listed)], return_index=True)[1])
    places = np.argsort(labels[kept])[labels[len(listed) :]]
    solids = dict(zip(groups, np.split(places, np.cumsum([len(cells) for cells in groups.values()])), strict=False))
    faces = {name: split(members) for name, members in _groups(raw, dimension - 1).items()}
    return Cells(points[np.argsort(numbers)], listed[kept], solids, faces)
