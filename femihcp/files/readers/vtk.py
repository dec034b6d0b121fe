"""Surfaces in VTK's formats, legacy and XML, through PyVista."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from femihcp.files.readers.columns import make_column
from femihcp.files.readers.data import Column, Options, SurfaceZone
from femihcp.files.readers.headings import folded
from femihcp.geometry.expansion import require_small_mesh_file
from femihcp.problem.arrays import Indices
from femihcp.problem.errors import refuse, suggest

SUFFIXES = (".vtk", ".vtp", ".vtu", ".vts", ".vtr", ".vtm")
_AGAIN = "It may be damaged or cut short; export the wall again, best as .vtp."


def read_vtk_zones(path: Path, options: Options) -> list[SurfaceZone]:
    """One zone for each block. The points' coordinates are the columns X, Y and Z."""
    import pyvista

    require_small_mesh_file(path)
    # VTK prints its errors and returns what it has read so far.
    catcher = pyvista.VtkErrorCatcher(send_to_logging=False)
    with pyvista.vtk_verbosity("off"), catcher as caught, warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            blocks = list(_blocks(pyvista.read(path), ()))
        except (OSError, ValueError, RuntimeError) as error:
            raise refuse(f"cannot be read as a VTK file ({str(error)[:120]})", _AGAIN) from None
    if caught.events or not blocks or any("Invalid" in warning.category.__name__ for warning in warned):
        raise refuse("cannot be read as a VTK file", _AGAIN)
    if options.dataset is not None:
        titles = list(dict.fromkeys(name for names, _ in blocks for name in names))
        blocks = [(names, block) for names, block in blocks if folded(options.dataset) in map(folded, names)]
        if not blocks:
            remedy = suggest(options.dataset, titles)
            raise refuse("is not a block of the file", remedy, key="dataset", value=options.dataset)
    return [_zone("/".join(names), block) for names, block in blocks]


def _blocks(data: Any, names: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if hasattr(data, "n_blocks"):
        for index, block in enumerate(data):
            yield from _blocks(block, (*names, data.get_block_name(index) or str(index)))
    elif data is not None and data.n_points:
        yield names, data


def _zone(title: str, block: Any) -> SurfaceZone:
    from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

    if block.n_cells and block.get_cell(0).dimension == 3:
        return SurfaceZone(title, (), (), is_volume=True)
    surface = block
    if block.n_cells and not hasattr(block, "faces"):
        import pyvista

        extractor = vtkDataSetSurfaceFilter()
        extractor.SetInputData(block)
        extractor.Update()
        surface = pyvista.wrap(extractor.GetOutput())
    if getattr(surface, "n_strips", 0):
        surface = surface.triangulate()
    nodal = [make_column(name, surface.points[:, axis]) for axis, name in enumerate("XYZ")]
    nodal += (column for column in _columns(surface.point_data) if column.name not in ("X", "Y", "Z"))
    if not surface.n_cells or surface.n_cells == surface.n_verts:
        return SurfaceZone(title, tuple(nodal), ())
    has_faces = bool(surface.GetNumberOfPolys())
    cells = surface.GetPolys() if has_faces else surface.GetLines()
    corners, counts = _integers(cells.GetConnectivityArray()), np.diff(_integers(cells.GetOffsetsArray()))
    # Cell data lists vertices, then lines, then polygons.
    parents = surface.n_verts + has_faces * surface.n_lines + np.arange(len(counts))
    if not has_faces:
        starts = np.delete(np.arange(len(corners)), np.cumsum(counts) - 1)
        corners = np.column_stack([corners[starts], corners[starts + 1]]).ravel()
        parents = np.repeat(parents, counts - 1)
        counts = np.full(len(parents), 2)
    return SurfaceZone(title, tuple(nodal), tuple(_columns(surface.cell_data, parents)), corners, counts)


def _integers(array: Any) -> Indices:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return np.array(vtk_to_numpy(array), dtype=int)


def _columns(arrays: Any, rows: Indices | slice = slice(None)) -> Iterator[Column]:
    """The components of a vector are NAME:0, NAME:1 and so on, as ParaView names them."""
    for name in arrays.keys():  # noqa: SIM118
        values = np.asarray(arrays[name])
        if values.dtype.kind in "fiu" and not name.startswith("vtk"):
            parts = values.reshape(len(values), -1)[rows].T
            yield from (make_column(f"{name}:{k}" if len(parts) > 1 else name, part) for k, part in enumerate(parts))
