"""Run as a script: the cells of a VTK file, written to a NumPy archive. It imports nothing of femihcp.

VTK goes on after a fault in a file, and may then crash, so this has a process of its own. It stops at the first
complaint, which it prints.
"""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np


def _grid(path: Path) -> Any:
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkFiltersCore import vtkAppendFilter
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    window: Any = vtkStringOutputWindow()

    def stop(*_: object) -> None:
        sys.stdout.buffer.write(str(window.GetOutput()).encode(errors="replace"))
        sys.stdout.flush()
        os._exit(1)

    vtkOutputWindow.SetInstance(window)
    for event in ("ErrorEvent", "WarningEvent"):
        window.AddObserver(event, stop)
    legacy = path.suffix.lower() == ".vtk"
    reader: Any = vtkDataSetReader() if legacy else vtkXMLUnstructuredGridReader()
    if legacy:
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    reader.SetFileName(str(path))
    reader.Update()
    if window.GetOutput():
        stop()
    grid = reader.GetOutput()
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


def main(source: str, target: str) -> None:
    grid = _grid(Path(source))
    found: dict[str, Any] = {"types": np.array(list(map(grid.GetCellType, range(grid.GetNumberOfCells()))))}
    if grid.GetNumberOfCells():
        found["points"] = _values(grid.GetPoints().GetData())
        found["offsets"] = _values(grid.GetCells().GetOffsetsArray())
        found["nodes"] = _values(grid.GetCells().GetConnectivityArray())
    for kind, data in (("cell", grid.GetCellData()), ("field", grid.GetFieldData())):
        arrays = [data.GetAbstractArray(index) for index in range(data.GetNumberOfArrays())]
        found[f"{kind} names"] = np.array([str(array.GetName()) for array in arrays], dtype=str)
        found |= {f"{kind} {index}": _values(array) for index, array in enumerate(arrays)}
    np.savez(target, **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
