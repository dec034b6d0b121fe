"""Run as a script: the cells or the surfaces of a VTK file, written to a NumPy archive.

It imports nothing of femihcp. VTK goes on after a fault in a file, and may then crash, so this has a process of its
own. It stops at the first complaint, which it prints.
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np


def _read(path: Path) -> Any:
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader, vtkXMLUnstructuredGridReader

    window: Any = vtkStringOutputWindow()

    def stop(*_: object) -> None:
        sys.stdout.buffer.write(str(window.GetOutput()).encode(errors="replace"))
        sys.stdout.flush()
        os._exit(1)

    vtkOutputWindow.SetInstance(window)
    for event in ("ErrorEvent", "WarningEvent"):
        window.AddObserver(event, stop)
    with path.open("rb") as file:
        legacy = path.suffix.lower() == ".vtk" or file.read(5) == b"# vtk"
    in_xml = vtkXMLUnstructuredGridReader if path.suffix.lower() == ".vtu" else vtkXMLGenericDataObjectReader
    reader: Any = vtkDataSetReader() if legacy else in_xml()
    if legacy:
        reader.ReadAllScalarsOn()
        reader.ReadAllVectorsOn()
        reader.ReadAllFieldsOn()
    reader.SetFileName(str(path))
    reader.Update()
    if window.GetOutput():
        stop()
    return reader.GetOutputDataObject(0)


def _as_grid(grid: Any) -> Any:
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    if grid.IsA("vtkUnstructuredGrid"):
        return grid
    merged: Any = vtkAppendFilter()
    merged.AddInputData(grid)
    merged.Update()
    return merged.GetOutput()


def _values(array: Any) -> Any:
    from vtkmodules.util import numpy_support

    if array.IsA("vtkDataArray") and not array.IsA("vtkBitArray"):
        return np.array(numpy_support.vtk_to_numpy(array))  # type: ignore[no-untyped-call]
    return np.array([str(array.GetValue(index)) for index in range(array.GetNumberOfValues())])


def _cells(grid: Any) -> dict[str, Any]:
    found: dict[str, Any] = {"types": np.array(list(map(grid.GetCellType, range(grid.GetNumberOfCells()))))}
    if grid.GetNumberOfCells():
        found["points"] = _values(grid.GetPoints().GetData())
        found["offsets"] = _values(grid.GetCells().GetOffsetsArray())
        found["nodes"] = _values(grid.GetCells().GetConnectivityArray())
    return found | _arrays(cell=grid.GetCellData(), field=grid.GetFieldData())


def _arrays(**kinds: Any) -> dict[str, Any]:
    found = {}
    for kind, data in kinds.items():
        arrays = [data.GetAbstractArray(index) for index in range(data.GetNumberOfArrays())]
        found[f"{kind} names"] = np.array([str(array.GetName()) for array in arrays], dtype=str)
        found |= {f"{kind} {index}": _values(array) for index, array in enumerate(arrays)}
    return found


def _blocks(data: Any, title: str = "") -> Iterator[tuple[str, Any]]:
    if data is not None and data.IsA("vtkMultiBlockDataSet"):
        for index in range(data.GetNumberOfBlocks()):
            name = data.GetMetaData(index).Get(data.NAME()) or index
            yield from _blocks(data.GetBlock(index), f"{title}/{name}".lstrip("/"))
    elif data is not None and data.IsA("vtkMultiPieceDataSet"):
        for index in range(data.GetNumberOfPieces()):
            yield from _blocks(data.GetPiece(index), title)
    elif data is not None and data.GetNumberOfPoints():
        yield title, data


def _surface(block: Any) -> dict[str, Any]:
    """Its polygons, lines and values; nothing for a volume."""
    from vtkmodules.vtkFiltersCore import vtkTriangleFilter
    from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

    def filtered(method: Any, data: Any) -> Any:
        method.SetInputData(data)
        method.Update()
        return method.GetOutput()

    count = block.GetNumberOfCells()
    if any(block.GetCell(index).GetCellDimension() == 3 for index in range(0, count, 1 + count // 100)):
        return {}
    surface = filtered(vtkDataSetSurfaceFilter(), block) if count and not block.IsA("vtkPolyData") else block
    found = {"points": _values(surface.GetPoints().GetData()), "vertices": 0}
    found |= {f"{kind} {part}": np.zeros(0, int) for kind in ("line", "polygon") for part in ("offsets", "nodes")}
    if count:
        surface = filtered(vtkTriangleFilter(), surface) if surface.GetNumberOfStrips() else surface
        found["vertices"] = surface.GetNumberOfVerts()
        for kind, cells in (("line", surface.GetLines()), ("polygon", surface.GetPolys())):
            found[f"{kind} offsets"] = _values(cells.GetOffsetsArray())
            found[f"{kind} nodes"] = _values(cells.GetConnectivityArray())
    return found | _arrays(point=surface.GetPointData(), cell=surface.GetCellData())


def main(source: str, target: str, what: str) -> None:
    data = _read(Path(source))
    if what == "cells":
        found = _cells(_as_grid(data))
    else:
        blocks = list(_blocks(data))
        found = {"titles": np.array([title for title, _ in blocks], dtype=str)}
        for index, (_, block) in enumerate(blocks):
            found |= {f"{index}:{key}": values for key, values in _surface(block).items()}
    np.savez(target, **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
