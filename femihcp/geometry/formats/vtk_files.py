"""VTK's legacy and XML files, through VTK itself: meshio drops cells and tags from some of them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from femihcp.geometry.formats import contents
from femihcp.geometry.formats.contents import EXPORT_AGAIN, MeshFile
from femihcp.geometry.formats.msh import GMSH_EDGES
from femihcp.geometry.formats.tags import add_tags
from femihcp.problem.errors import refuse

#: For each shape, VTK's types with their numbers of nodes. They include polygons and Lagrange cells where they fit.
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
#: Gmsh writes a pyramid of second order as this plain type, with its nodes in Gmsh's own order.
_PYRAMID = 14
#: Pixels and voxels list their corners row by row.
_ROUND = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}


@contextmanager
def _complaints_refused(path: Path) -> Iterator[None]:
    """VTK prints what is wrong with a file, and goes on with what it has."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    window: Any = vtkStringOutputWindow()
    before, verbosity = vtkOutputWindow.GetInstance(), vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(before)
        vtkLogger.SetStderrVerbosity(verbosity)
    if said := window.GetOutput():
        said = said.decode(errors="replace") if isinstance(said, bytes) else said
        # The first line of a complaint is its place in VTK's source.
        reason = re.sub(r"^vtk\w+ \(\w+\): ", "", said.strip().split("\n", 2)[:2][-1])[:200]
        raise refuse(f"cannot be read as a {path.suffix} mesh ({reason})", EXPORT_AGAIN)


def _grid(path: Path) -> Any:
    from vtkmodules.vtkFiltersCore import vtkAppendFilter
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    legacy = path.suffix.lower() == ".vtk"
    with _complaints_refused(path):
        reader: Any = vtkDataSetReader() if legacy else vtkXMLUnstructuredGridReader()
        if legacy:
            reader.ReadAllScalarsOn()
            reader.ReadAllFieldsOn()
        reader.SetFileName(str(path))
        reader.Update()
    if (grid := reader.GetOutput()) is None or not grid.GetNumberOfCells():
        raise refuse("holds no cells", EXPORT_AGAIN)
    if grid.IsA("vtkUnstructuredGrid"):
        return grid
    merged: Any = vtkAppendFilter()
    merged.AddInputData(grid)
    merged.Update()
    return merged.GetOutput()


def _arrays(data: Any) -> dict[str, Any]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    found = {}
    for array in map(data.GetAbstractArray, range(data.GetNumberOfArrays())):
        if array.IsA("vtkStringArray"):
            found[array.GetName() or ""] = np.array([str(array.GetValue(n)) for n in range(array.GetNumberOfValues())])
        elif array.IsA("vtkDataArray") and not array.IsA("vtkBitArray"):
            found[array.GetName() or ""] = vtk_to_numpy(array)  # type: ignore[no-untyped-call]
    return found


def read_vtk(path: Path) -> MeshFile:
    from vtkmodules.util import numpy_support

    grid = _grid(path)
    in_numpy: Any = numpy_support.vtk_to_numpy
    mesh = MeshFile(np.array(in_numpy(grid.GetPoints().GetData()), dtype=float))
    offsets, nodes = in_numpy(grid.GetCells().GetOffsetsArray()), in_numpy(grid.GetCells().GetConnectivityArray())
    kinds = np.column_stack([list(map(grid.GetCellType, range(len(offsets) - 1))), np.diff(offsets)])
    order = []
    for kind, count in np.unique(kinds, axis=0).tolist():
        if (kind, count) not in _SHAPES:
            raise contents.unusual(f"number {kind} of VTK with {count} nodes")
        order.append(np.flatnonzero((kinds == (kind, count)).all(axis=1)))
        table = nodes[offsets[order[-1], None] + np.array(_ROUND.get(kind, range(count)))]
        mesh.add(_SHAPES[kind, count], table, GMSH_EDGES if kind == _PYRAMID else None)
    arrays = {key: values[contents.joined(order)] for key, values in _arrays(grid.GetCellData()).items()}
    add_tags(mesh, arrays, _arrays(grid.GetFieldData()))
    return mesh
