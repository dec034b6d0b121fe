"""Surfaces in VTK's formats, legacy and XML."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femihcp.files.readers.columns import make_column
from femihcp.files.readers.data import Column, Options, SurfaceZone
from femihcp.files.readers.headings import folded
from femihcp.geometry.expansion import require_small_mesh_file
from femihcp.geometry.formats.vtk_files import load_with_vtk
from femihcp.problem.arrays import Indices
from femihcp.problem.errors import refuse, suggest

SUFFIXES = (".vtk", ".vtp", ".vtu", ".vts", ".vtr", ".vtm")


def read_vtk_zones(path: Path, options: Options) -> list[SurfaceZone]:
    """One zone for each block. The points' coordinates are the columns X, Y and Z."""
    require_small_mesh_file(path)
    found = load_with_vtk(path, "surfaces")
    titles = found["titles"].tolist()
    if not titles:
        raise refuse("holds no points", "Export the wall again, best as .vtp.")
    chosen = list(range(len(titles)))
    if options.dataset is not None:
        wanted = folded(options.dataset)
        chosen = [index for index in chosen if wanted in map(folded, (titles[index], *titles[index].split("/")))]
        if not chosen:
            remedy = suggest(options.dataset, filter(None, titles))
            raise refuse("is not a block of the file", remedy, key="dataset", value=options.dataset)
    blocks = ({key.partition(":")[2]: found[key] for key in found if key.startswith(f"{index}:")} for index in chosen)
    return [_zone(titles[index], block) for index, block in zip(chosen, blocks, strict=True)]


def _zone(title: str, block: Mapping[str, Any]) -> SurfaceZone:
    if not block:
        return SurfaceZone(title, (), (), is_volume=True)
    nodal = [make_column(name, block["points"][:, axis]) for axis, name in enumerate("XYZ")]
    nodal += (column for column in _columns(block, "point") if column.name not in ("X", "Y", "Z"))
    has_faces = len(block["polygon offsets"]) > 1
    kind = "polygon" if has_faces else "line"
    corners, counts = block[f"{kind} nodes"].astype(int), np.diff(block[f"{kind} offsets"]).astype(int)
    if not len(counts):
        return SurfaceZone(title, tuple(nodal), ())
    # The cells' values are listed for the vertices, then the lines, then the polygons.
    rows = int(block["vertices"]) + has_faces * (len(block["line offsets"]) - 1) + np.arange(len(counts))
    if not has_faces:
        starts = np.delete(np.arange(len(corners)), np.cumsum(counts) - 1)
        corners = np.column_stack([corners[starts], corners[starts + 1]]).ravel()
        rows = np.repeat(rows, counts - 1)
        counts = np.full(len(rows), 2)
    return SurfaceZone(title, tuple(nodal), tuple(_columns(block, "cell", rows)), corners, counts)


def _columns(block: Mapping[str, Any], kind: str, rows: Indices | slice = slice(None)) -> Iterator[Column]:
    """The components of a vector are NAME:0, NAME:1 and so on, as ParaView names them."""
    for index, name in enumerate(block[f"{kind} names"].tolist()):
        values = block[f"{kind} {index}"]
        if values.dtype.kind in "fiu" and values.size:
            parts = values.reshape(len(values), -1)[rows].T
            yield from (make_column(f"{name}:{k}" if len(parts) > 1 else name, part) for k, part in enumerate(parts))
