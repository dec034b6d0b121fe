"""A numbered series of files as one movie."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from femihcp.files.readers import limits
from femihcp.files.readers.data import DataTable, FileNames, Frames, PointMovie, noted_in
from femihcp.files.readers.file_names import in_order
from femihcp.files.readers.flir import changed_settings, even_clock
from femihcp.problem.errors import Fault, InputError, refuse
from femihcp.problem.spill import movie_array


def numbered_files(pattern: Path) -> tuple[list[Path], FileNames, tuple[str, ...]]:
    """The files in order, what their names say, and notes on files left out."""
    wanted = re.compile("(.*)".join(map(re.escape, re.split(r"\*+", pattern.name, maxsplit=3))), re.IGNORECASE)
    matches = {path: found for path in sorted(pattern.parent.iterdir()) if (found := wanted.fullmatch(path.name))}
    matches = {path: found for path, found in matches.items() if path.is_file() and not path.name.startswith(".")}
    parts = {path: " ".join(found.groups()) for path, found in matches.items()}
    numbered = {path: part for path, part in parts.items() if re.search("[0-9]", part)}
    if not numbered:
        raise refuse("matches no numbered files", "Put * where the frame number stands, as in frame_*.csv.")
    limits.require_within(len(numbered), limits.SERIES_FILES, "files")
    notes = [f"{path.name} has no number, and was left out." for path in parts if path not in numbered][:5]
    return *in_order(numbered), tuple(notes)


def read_point_series(pattern: Path, read: Callable[[Path], DataTable]) -> PointMovie:
    """One table of the same points for each time."""
    files, names, notes = numbered_files(pattern)
    tables = [read(files[0])]
    limits.require_within(len(files) * sum(each.values.size for each in tables[0].columns), limits.TABLE_CELLS, "cells")
    for path in files[1:]:
        tables.append(read(path))
        if _columns(tables[-1]) != _columns(tables[0]):
            rule = f"has other columns, or another number of points, than {files[0].name}"
            raise InputError(Fault(rule, "All files of a series must be alike.", file=str(path)))
    columns = tuple(
        replace(
            parts[0],
            values=np.stack([part.values for part in parts]),
            open_cells=sum(part.open_cells for part in parts),
            fault=next((part.fault for part in parts if part.fault), None),
        )
        for parts in zip(*(table.columns for table in tables), strict=True)
    )
    # A program that knows no time writes the same one in every file.
    moments = [table.moment for table in tables]
    times = np.array(moments) if None not in moments and len(set(moments)) > 1 else None
    doubts = {note: noted_in(table.files[0].name, note) for table in reversed(tables) for note in table.notes}
    layout = f"a series of {len(files)} files, each {tables[0].layout}"
    return PointMovie(tuple(files), layout, columns, times, (*notes, *list(doubts.values())[:5]), names)


def _columns(table: DataTable) -> list[tuple[str, str | None, int]]:
    return [(column.name, column.unit, column.values.size) for column in table.columns]


def read_series(pattern: Path, read: Callable[[Path], Frames]) -> Frames:
    files, names, notes = numbered_files(pattern)
    first = read(files[0])
    single = first.values.ndim == 3 and len(first.values) == 1
    if first.values.ndim > 2 and not single:
        raise refuse(f"{files[0].name} holds more than one frame", "A series needs one frame in each file.")
    if not first.flir:
        limits.require_within(len(files) * first.values.nbytes, limits.EXPANDED_BYTES, "bytes once read")
    shape = (len(files), *first.values.shape[single:])
    values = movie_array(shape) if first.flir else np.empty(shape, first.values.dtype)
    stamps, open_cells, doubts, settings = [], 0, {}, []
    for index, path in enumerate(files):
        frame = read(path) if index else first
        if _form(frame) != _form(first):
            rule = f"holds {_form(frame)}, but {files[0].name} holds {_form(first)}"
            raise InputError(Fault(rule, "All files of a series must be alike.", file=str(path)))
        values[index] = frame.values
        if first.flir and frame.flir:
            values[index] = first.flir.counts_from(frame.values, frame.flir)
            settings.append(frame.flir)
        stamps += [frame.times[0]] if frame.times is not None and len(frame.times) == 1 else []
        open_cells += frame.open_cells
        doubts.update({note: noted_in(path.name, note) for note in frame.notes if note not in doubts})
    times = np.round(np.array(stamps) - stamps[0], 7) if len(stamps) == len(files) else None
    if settings:
        times = even_clock(np.array(stamps))
        notes += tuple(changed_settings(settings))
    axes = ("frame", "row", "column") if values.ndim == 3 else None
    layout = f"a series of {len(files)} files, each {first.layout}"
    notes += tuple(doubts.values())[:5]
    return Frames(tuple(files), layout, values, first.unit, times, axes, notes, open_cells, first.flir, names)


def _form(frame: Frames) -> str:
    size = " × ".join(map(str, frame.values.shape))
    size += " FLIR" if frame.flir else ""
    return f"{size} values of type {frame.values.dtype.name}" + (f" in {frame.unit}" if frame.unit else "")
