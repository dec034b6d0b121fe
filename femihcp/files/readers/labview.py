"""LabVIEW measurement files: text (.lvm) and binary (.tdms)."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from femihcp.files.readers import limits
from femihcp.files.readers.cells import Decimal, numbers
from femihcp.files.readers.clocks import clock_seconds, stamp_of
from femihcp.files.readers.columns import make_column, make_table
from femihcp.files.readers.data import Column, DataTable, Options
from femihcp.files.readers.headings import folded, unit_named
from femihcp.files.readers.truncation import without_cut_number
from femihcp.problem.arrays import Array
from femihcp.problem.errors import Fault, refuse, suggest


@dataclass
class _Segment:
    """`header` holds each key's cells, which stand above the channels they describe."""

    header: dict[str, list[str]]
    names: list[str]
    rows: list[tuple[int, list[str]]] = field(default_factory=list)

    def stated(self, key: str, index: int) -> str:
        cells = self.header.get(key, [])
        return cells[index].strip() if index < len(cells) else ""

    def cells(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]


def _timed_table(path: Path, layout: str, columns: list[Column], notes: list[str]) -> DataTable:
    """Channels that share a clock also get it as a column."""
    if not columns:
        raise refuse("holds no channels with numbers", "Check that the recording was not empty.")
    times = columns[0].times
    if times is not None and all(each.times is not None and np.array_equal(each.times, times) for each in columns):
        name = "X_Value" if any(folded(each.name) == "time" for each in columns) else "time"
        return replace(make_table(path, layout, [make_column(name, times, "s"), *columns], notes), time=name)
    return make_table(path, layout, columns, notes)


def _segments(lines: list[str], separator: str) -> list[_Segment]:
    segments: list[_Segment] = []
    header: dict[str, list[str]] = {}
    reading = special = False
    for place, line in enumerate(lines, 1):
        cells = line.split(separator)
        key = cells[0].strip()
        if key in ("***Start_Special***", "***End_Special***"):
            special = "Start" in key
        elif special or not line.strip(separator + " "):
            continue
        elif key == "X_Value":
            segments.append(_Segment(header, [cell.strip() for cell in cells]))
            reading = True
        elif reading and not re.fullmatch(r"Channels|Notes|Test_\w+|UUT_\w+|LabVIEW Measurement", key):
            segments[-1].rows.append((place, cells))
        else:
            header, reading = {**header, key: cells}, False
    return [segment for segment in segments if segment.rows]


def _channel(segment: _Segment, index: int, decimal: Decimal) -> Column:
    """The stated number of samples is often wrong, so the cells are counted instead."""
    cells = segment.cells(index)
    while cells and not cells[-1].strip():
        cells.pop()
    values, strays = numbers(cells, decimal)
    clock = max(place for place, name in enumerate(segment.names[:index]) if name == "X_Value")
    # With a clock for each channel, the header's cells stand above either of the pair.
    beside = clock > 0 and any(segment.stated(key, clock) for key in segment.header)
    above = clock if beside else index
    times = numbers(segment.cells(clock)[: len(cells)], decimal)[0]
    if not np.isfinite(times).any():
        start, step = numbers([segment.stated("X0", above) or "0", segment.stated("Delta_X", above)], decimal)[0]
        times = start + step * np.arange(len(cells)) if abs(start) < 1e30 and 0 < step < 1e30 else times
    name = segment.names[index] or str(index)
    column = make_column(name, values, unit_named(segment.stated("Y_Unit_Label", above)), times)
    if strays:
        rule = f'line {segment.rows[strays[0]][0]} has "{cells[strays[0]][:40]}" in "{name}", which is not a number'
        return replace(column, fault=Fault(rule, "Correct the cell, or empty it if the reading is missing."))
    if not (np.abs(times) < 1e30).all():
        return replace(column, times=None, fault=Fault(f'"{name}" lacks some times', "Check X_Value and Delta_X."))
    return column


def read_lvm(path: Path, lines: list[str], options: Options) -> DataTable:
    head = "\n".join(lines[:30])
    separator = "," if re.search(r"^Separator.Comma", head, re.MULTILINE) else "\t"
    decimal = Decimal(options.decimal or ("," if re.search(r"^Decimal_Separator\t,", head, re.MULTILINE) else "."))
    lines, notes = without_cut_number(lines, separator)
    pieces: dict[tuple[str, int], list[Column]] = {}
    first: tuple[float, str] | None = None
    for segment in _segments(lines, separator):
        limits.require_within(len(segment.names), 2000, "channels")
        limits.require_within(len(segment.names) * len(segment.rows), limits.TABLE_CELLS, "cells")
        shared = segment.names.count("X_Value") == 1 and bool(segment.rows[0][1][0].strip())
        for index, name in enumerate(segment.names):
            if name in ("X_Value", "Comment") or not (piece := _channel(segment, index, decimal)).values.size:
                continue
            stamp = " ".join(segment.stated(key, 1 if shared else index) for key in ("Date", "Time"))
            if piece.times is not None:
                first = first or (piece.times[0], stamp)
                # Where the times start again from the same value, only the stamps say how much later that was.
                if piece.times[0] == first[0] and stamp != first[1]:
                    delay = clock_seconds([first[1], stamp], replace(options, clock="h:m")).seconds[1]
                    piece = replace(piece, times=piece.times + np.nan_to_num(delay))
            pieces.setdefault((name, segment.names[:index].count(name)), []).append(piece)
    return _timed_table(path, "a LabVIEW measurement file", [_joined(each) for each in pieces.values()], list(notes))


def _joined(pieces: list[Column]) -> Column:
    times = [piece.times for piece in pieces if piece.times is not None]
    return replace(
        pieces[0],
        values=np.concatenate([piece.values for piece in pieces]),
        times=np.concatenate(times) if len(times) == len(pieces) else None,
        open_cells=sum(piece.open_cells for piece in pieces),
        fault=next((piece.fault for piece in pieces if piece.fault), None),
    )


def read_tdms(path: Path, options: Options) -> DataTable:
    from nptdms import TdmsFile

    with path.open("rb") as stream, TdmsFile.open(stream) as file:
        groups = [
            group for group in file.groups() if options.dataset is None or folded(group.name) == folded(options.dataset)
        ]
        if options.dataset is not None and not groups:
            remedy = suggest(options.dataset, [group.name for group in file.groups()])
            raise refuse("is not a group of the file", remedy, key="dataset", value=options.dataset)
        channels = [each for group in groups for each in group.channels() if len(each) and each.dtype.kind in "fiuM"]
        limits.require_within(sum(map(len, channels)), limits.TABLE_CELLS, "samples")
        starts = [start for each in channels if (start := _start(each)) is not None]
        qualified = len({each.name for each in channels}) < len(channels)
        columns = [_tdms_column(each, qualified, min(starts, default=None)) for each in channels]
        notes = ["The recording was cut short."] if file.file_status.incomplete_final_segment else []
    for group in groups:
        places = [index for index, each in enumerate(channels) if each.group_name == group.name]
        own = make_table(
            path,
            "",
            [replace(columns[index], name=channels[index].name, heading=channels[index].name) for index in places],
        )
        # A channel of times outranks the increment, which LabVIEW writes as 1 when it knows none.
        if own.time is not None and len(groups) == 1:
            return make_table(path, "a TDMS file", [replace(each, times=None) for each in columns], notes)
        if own.time is not None:
            names = ", ".join(each.name for each in groups)
            raise refuse("holds several groups, and a channel of times", f"Set dataset to one of: {names}.")
    return _timed_table(path, "a TDMS file", columns, notes)


def _start(channel: Any) -> Any:
    """LabVIEW's zero of time, in 1904, stands for none."""
    start = channel.properties.get("wf_start_time")
    return start if isinstance(start, np.datetime64) and start > np.datetime64("1905") else None


def _tdms_column(channel: Any, qualified: bool, earliest: Any) -> Column:
    name = f"{channel.group_name}/{channel.name}" if qualified else channel.name
    values, properties = channel[:], channel.properties
    if values.dtype.kind == "M":
        seconds = (values - values[0]) / np.timedelta64(1, "s")
        return replace(make_column(name, seconds, "s"), stamp=stamp_of(values[0]))
    times: Array | None = None
    if "wf_increment" in properties:
        delay = 0.0 if (start := _start(channel)) is None else (start - earliest) / np.timedelta64(1, "s")
        times = delay + properties.get("wf_start_offset", 0.0) + properties["wf_increment"] * np.arange(len(values))
    return make_column(name, values, unit_named(properties.get("unit_string")), times)
