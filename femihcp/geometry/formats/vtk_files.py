"""VTK's legacy and XML files, through VTK itself: meshio drops cells and tags from some of them."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from femihcp.geometry.formats import contents
from femihcp.geometry.formats.contents import EXPORT_AGAIN, MeshFile
from femihcp.geometry.formats.tags import add_tags
from femihcp.problem.errors import refuse

#: For each shape, VTK's types with their numbers of nodes. They include polygons and Lagrange cells where they fit.
#: Gmsh writes a pyramid of second order with the type of the first.
_COUNTS = {
    "vertex": ((1, 1),),
    "line": ((3, 2), (4, 2), (21, 3), (68, 2), (68, 3)),
    "triangle": ((5, 3), (7, 3), (22, 6), (34, 7), (69, 3), (69, 6)),
    "quad": ((7, 4), (8, 4), (9, 4), (23, 8), (28, 9), (70, 4)),
    "tetra": ((10, 4), (24, 10), (71, 4), (71, 10)),
    "pyramid": ((14, 5), (14, 13), (14, 14), (27, 13), (37, 19)),
    "wedge": ((13, 6), (26, 15), (32, 18), (73, 6)),
    "hexahedron": ((11, 8), (12, 8), (25, 20), (33, 24), (29, 27), (72, 8)),
}
_SHAPES = {kind: shape for shape, kinds in _COUNTS.items() for kind in kinds}
#: Pixels and voxels list their corners row by row.
_ROUND = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}


#: VTK reads tens of megabytes a second, so a file that takes longer than this has put it in a loop.
_LEAST_SECONDS, _BYTES_PER_SECOND = 120, 1e6


def load_with_vtk(path: Path, what: str = "cells") -> dict[str, Any]:
    """The worker's arrays: of the file's "cells", or of its "surfaces"."""
    # The worker must find the same VTK, however this process came by it.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(os.path.abspath(place) for place in sys.path if place)}
    seconds = _LEAST_SECONDS + path.stat().st_size / _BYTES_PER_SECOND
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        target = Path(folder, "mesh.npz")
        command = [sys.executable, "-P", str(Path(__file__).with_name("vtk_worker.py")), str(path), str(target), what]
        try:
            done = subprocess.run(command, env=environment, capture_output=True, timeout=seconds)
        except subprocess.TimeoutExpired:
            raise refuse(f"VTK did not finish reading it in {seconds:.0f} s", EXPORT_AGAIN) from None
        if not done.returncode:
            with np.load(target) as archive:
                return dict(archive)
    # The first line of a complaint is its place in VTK's source.
    said = done.stdout.decode(errors="replace").strip().split("\n")[:2][-1]
    last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    reason = re.sub(r"^vtk\w+ \(\w+\): ", "", said) or f"VTK stopped with status {done.returncode}: {last}"
    raise refuse(f"cannot be read as a {path.suffix} mesh ({reason[:200]})", EXPORT_AGAIN)


def read_vtk(path: Path) -> MeshFile:
    found = load_with_vtk(path)
    if not found["types"].size:
        raise refuse("holds no cells", EXPORT_AGAIN)
    mesh = MeshFile(found["points"].astype(float))
    kinds = np.column_stack([found["types"], np.diff(found["offsets"])])
    order = []
    for kind, count in np.unique(kinds, axis=0).tolist():
        if (kind, count) not in _SHAPES:
            raise contents.unusual(f"number {kind} of VTK with {count} nodes")
        order.append(np.flatnonzero((kinds == (kind, count)).all(axis=1)))
        columns = np.array(_ROUND.get(kind, range(count)))
        mesh.add(_SHAPES[kind, count], found["nodes"][found["offsets"][order[-1], None] + columns])
    arrays, fields = (
        {name: found[f"{kind} {index}"] for index, name in enumerate(found[f"{kind} names"].tolist())}
        for kind in ("cell", "field")
    )
    add_tags(mesh, {name: values[contents.joined(order)] for name, values in arrays.items()}, fields)
    return mesh
