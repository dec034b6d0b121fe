"""Named arrays, from whatever container, as a table or as frames."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from femihcp.files.readers import limits
from femihcp.files.readers.cells import without_open
from femihcp.files.readers.clocks import stamp_of
from femihcp.files.readers.columns import make_column, make_table
from femihcp.files.readers.data import Column, DataTable, Frames, Stamp
from femihcp.files.readers.headings import SECONDS, folded, means_time, name_and_unit, unit_named
from femihcp.problem.arrays import Array
from femihcp.problem.errors import refuse, suggest

#: A matrix with no more columns than this is first taken for a table.
_WIDEST_TABLE = 9
_MOST_CHANNELS = 1000
#: What NetCDF leaves where nothing was written.
NETCDF_FILL = 9.969209968386869e36


@dataclass(frozen=True)
class Variable:
    """An array not yet read. `name` is its path in the file; `dimensions` name its axes where the format does."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], Array]
    unit: str | None = None
    dimensions: tuple[str, ...] = ()
    stamp: Stamp | None = None

    @property
    def rank(self) -> int:
        return sum(length > 1 for length in self.shape)

    @property
    def leaf(self) -> str:
        return self.name.rpartition("/")[2]

    @property
    def group(self) -> str:
        return self.name.rpartition("/")[0]

    @property
    def is_time(self) -> bool:
        name, unit = name_and_unit(self.leaf)
        return self.rank == 1 and means_time(name, self.unit or unit)


@dataclass(frozen=True)
class Container:
    """`frames_last` where the format's custom is (row, column, frame)."""

    path: Path
    layout: str
    variables: list[Variable]
    notes: tuple[str, ...] = ()
    frames_last: bool = False


def variables_of(name: str, array: Any) -> list[Variable]:
    """One for an array of real numbers, one for each field of a record array, and none for anything else."""
    if array.dtype.names:
        return [
            each for field in array.dtype.names for each in variables_of(f"{name}/{field}".lstrip("/"), array[field])
        ]
    if array.dtype.kind in "mM" and array.size:
        seconds = (array - array.flat[0] if array.dtype.kind == "M" else array) / np.timedelta64(1, "s")
        stamp = stamp_of(array.flat[0]) if array.dtype.kind == "M" else None
        return [Variable(name, array.shape, lambda: seconds, "s", stamp=stamp)]
    return [Variable(name, array.shape, lambda: array)] if array.dtype.kind in "fiub" and array.size else []


def unpacked(values: Array, attributes: Any) -> Array:
    """With the fill value and packing of the NetCDF conventions undone, as every NetCDF reader shows them."""
    fills = [fill for key in ("_FillValue", "missing_value") for fill in np.ravel(attributes.get(key, []))]
    if values.dtype.kind in "iu" and (meant := _meant_integers(values.dtype, attributes)) != values.dtype:
        wholes = [int(fill) for fill in fills if abs(fill) < 2**63]
        fills = list(np.array(wholes, dtype=np.int64).astype(meant))
        values = values.view(meant)
    if values.dtype.kind == "f" and values.dtype.itemsize >= 4 and "_Netcdf4Coordinates" in attributes:
        fills.append(values.dtype.type(NETCDF_FILL))
    fills = [fill for fill in fills if not np.isnan(fill)]
    missing = np.isin(values, fills) if fills else None
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale, offset = np.ravel(attributes.get("scale_factor", 1))[0], np.ravel(attributes.get("add_offset", 0))[0]
        values = values * float(scale) + float(offset)
    return np.where(missing, np.nan, values) if missing is not None and missing.any() else values


def _meant_integers(stored: np.dtype[Any], attributes: Any) -> np.dtype[Any]:
    """Classic NetCDF has no unsigned types, so they are stored as signed ones and marked `_Unsigned`."""
    mark = np.ravel(attributes.get("_Unsigned", ""))[0]
    word = (mark.decode(errors="replace") if isinstance(mark, bytes) else str(mark)).strip().lower()
    kind = {"true": "u", "false": "i"}.get(word, stored.kind)
    return np.dtype(stored.str.replace(stored.kind, kind))


def unit_in(attributes: Any) -> str | None:
    written = next((attributes[key] for key in ("units", "unit", "Units", "Unit") if key in attributes), None)
    unit = unit_named(np.ravel(written)[0] if isinstance(written, np.ndarray) and written.size else written)
    return unit_named(unit.partition(" since ")[0]) if unit else None


def _chosen(container: Container, dataset: str | None) -> list[Variable]:
    variables = container.variables
    if not variables:
        raise refuse(
            "holds no arrays of real numbers", " ".join(["Save the readings as plain arrays.", *container.notes])
        )
    if dataset is None or [each.name for each in variables] == [""]:
        return variables
    for form in (str, folded):
        wanted = form(dataset.strip("/"))
        for part in ("name", "group", "leaf"):
            if found := [
                each
                for each in variables
                if wanted in (form(path := getattr(each, part)), form(path.replace("/", ".")))
            ]:
                return found
    remedy = " ".join([suggest(dataset, [each.name for each in variables]), *container.notes])
    raise refuse("is not an array or group of the file", remedy, key="dataset", value=dataset)


def _length(vectors: list[Variable]) -> int:
    timed = [each for each in vectors if each.is_time]
    return Counter(prod(each.shape) for each in timed or vectors).most_common(1)[0][0]


def holds_frames(container: Container, dataset: str | None) -> bool:
    return any(
        each.rank > 2 or (each.rank == 2 and sorted(each.shape)[-2] > _WIDEST_TABLE)
        for each in _chosen(container, dataset)
    )


def container_table(container: Container, dataset: str | None) -> DataTable:
    chosen = _chosen(container, dataset)
    if len(chosen) == 1 and chosen[0].name:
        # Readings named on their own still need the times that lie beside them.
        beside = [each for each in container.variables if each.group == chosen[0].group and each is not chosen[0]]
        chosen = [each for each in beside if each.is_time and prod(each.shape) in chosen[0].shape] + chosen
    vectors, matrices = ([each for each in chosen if each.rank == rank] for rank in (1, 2))
    if not vectors and len(matrices) != 1:
        shapes = [f"{each.name} {each.shape}".strip() for each in chosen[:20]]
        raise refuse(f"holds no single table, but {', '.join(shapes)}", "Set dataset to a vector, matrix or group.")
    if len({each.group for each in vectors if each.is_time}) > 1:
        groups = dict.fromkeys(each.group or "/" for each in vectors if each.is_time)
        raise refuse("holds several groups, each with its own times", f"Set dataset to one of: {', '.join(groups)}.")
    rows = _length(vectors) if vectors else _rows(matrices[0])
    kept = [each for each in chosen if each.rank in (1, 2) and rows in each.shape]
    kept = [each for each in kept if len(kept) == 1 or prod(each.shape) <= rows * _MOST_CHANNELS]
    limits.require_within(sum(prod(each.shape) for each in kept), limits.TABLE_CELLS, "cells")
    limits.require_within(sum(prod(each.shape) for each in kept) // rows, limits.COLUMNS, "columns")
    unique = len({each.leaf for each in kept}) == len(kept)
    columns = [
        column
        for each in kept
        for column in _columns(each, (each.leaf if unique else each.name) * (len(kept) > 1 or each.rank == 1), rows)
    ]
    return make_table(container.path, container.layout, columns, container.notes)


def _rows(matrix: Variable) -> int:
    """A record has more samples than channels, so a few long rows are its columns."""
    first, second = (length for length in matrix.shape if length > 1)
    return second if first <= _WIDEST_TABLE and second > 100 else first


def _columns(variable: Variable, name: str, rows: int) -> list[Column]:
    values = np.squeeze(variable.load())
    if values.ndim == 1:
        return [replace(make_column(name or "1", values, variable.unit), stamp=variable.stamp)]
    channels = values.T if len(values) == rows else values
    return [make_column(f"{name} {index}".strip(), each, variable.unit) for index, each in enumerate(channels, 1)]


def container_frames(container: Container, dataset: str | None) -> Frames:
    chosen = _chosen(container, dataset)
    rank = max(each.rank for each in chosen)
    found = [each for each in chosen if each.rank == rank]
    if len(found) > 1:
        names = ", ".join(each.name for each in found[:30])
        raise refuse("holds several arrays that could be the readings", f"Set dataset to one of: {names}.")
    variable = found[0]
    if not 1 <= rank <= 3:
        raise refuse(f"holds an array of shape {variable.shape}", "Frames need one to three axes.")
    limits.require_within(prod(variable.shape), limits.ARRAY_SAMPLES, "samples")
    values, open_cells = variable.load(), 0
    if values.ndim > 3:
        kept = [index for index, length in enumerate(variable.shape) if length > 1]
        values = np.squeeze(values)
        variable = replace(
            variable, shape=values.shape, dimensions=tuple(variable.dimensions[i] for i in kept if variable.dimensions)
        )
    # Searching a mapped movie would read all of it.
    if not isinstance(values, np.memmap) or values.nbytes <= limits.SEARCHED_BYTES:
        values, open_cells = without_open(values)
    times, axes, notes = _timing(container, variable)
    layout = container.layout + (f', array "{variable.name}"' if variable.name else "")
    return Frames((container.path,), layout, values, variable.unit, times, axes, container.notes + notes, open_cells)


def _timing(container: Container, variable: Variable) -> tuple[Array | None, tuple[str, ...] | None, tuple[str, ...]]:
    """The frames' times, the names of the axes, and a note if their order is only the custom."""
    shape = variable.shape
    clocks = [
        each for each in container.variables if each.is_time and each is not variable and prod(each.shape) in shape
    ]
    clocks = [each for each in clocks if each.group == variable.group] or clocks
    places = [index for index, name in enumerate(variable.dimensions) if means_time(name)]
    times, notes = None, []
    if len(clocks) == 1:
        unit = clocks[0].unit or name_and_unit(clocks[0].leaf)[1] or "s"
        times = np.ravel(clocks[0].load()).astype(float) * SECONDS[unit]
        places = places or [index for index, length in enumerate(shape) if length == len(times)]
    if len(shape) == 2 and places == [1]:
        return times, ("point", "frame"), ()
    if len(shape) != 3:
        return times, None, ()
    if len(places) != 1:
        if not container.frames_last:
            return times, None, ()
        places = [2]
        notes.append(
            f"The axes of {shape} were taken as (row, column, frame), as is usual in MATLAB; axes overrides it."
        )
    axes = ["row", "column"]
    axes.insert(places[0], "frame")
    return times, tuple(axes), tuple(notes)
