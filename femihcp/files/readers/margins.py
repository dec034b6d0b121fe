"""Rows and columns of empty cells. In a picture they are masked pixels, and in an untimed record missing readings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from femihcp.files.readers import limits
from femihcp.files.readers.cells import CellKind, kind_of
from femihcp.files.readers.layout import TableLayout
from femihcp.files.readers.separators import ONE_COLUMN, split
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.verdict import Doubt


@dataclass(frozen=True)
class Margins:
    """`lines` of empty cells among the data and next to them, from 1; and how many cells wide the rows are written.

    `under_header` says that a spreadsheet has padded the text just above, as it would then pad a blank line too.
    """

    lines: tuple[int, ...] = ()
    width: int = 0
    under_header: bool = False


def _is_empty_row(line: str, separator: str) -> bool:
    """Unlike a blank line, it has its cells."""
    return (separator in line or '""' in line) and not line.strip(f' \t"{separator}')


def picture_layout(lines: Sequence[str], layout: TableLayout, separator: str) -> TableLayout:
    """With the rows at the top and bottom of a mask, whose few pixels make them look like a header or footer."""
    if separator in (" ", ONE_COLUMN):
        return layout
    count = lines[layout.start].count(separator)

    def is_row(index: int) -> bool:
        line = lines[index] if 0 <= index < len(lines) else ""
        if separator not in line or not (line.count(separator) == count or line.startswith(separator)):
            return False
        kinds = [kind_of(cell) for cell in split(line, separator)]
        # Dashes in every cell rule off a header.
        return CellKind.TEXT not in kinds and not re.search("---", line)

    start, end = layout.start, layout.end
    while is_row(start - 1):
        start -= 1
    while is_row(end):
        end += 1
    if start and lines[start - 1].count(separator) == count:
        # Under a header that a spreadsheet has padded, a few numbers at the left are its settings.
        while start < layout.start and not lines[start].startswith(separator):
            start += 1
    if not any(split(line, separator) for line in (*lines[start : layout.start], *lines[layout.end : end])):
        return layout
    notes = tuple(note for note in layout.notes if not start < int(note.split()[1].strip(",")) <= end)
    names = layout.names if CellKind.TEXT in map(kind_of, layout.names) else []
    return replace(layout, start=start, end=end, names=names, notes=notes)


def empty_lines(lines: Sequence[str], places: Sequence[int], separator: str, picture: bool) -> Margins:
    """`places` are the lines that hold data, from 1."""
    first, last = places[0] - 1, places[-1]
    inner = np.setdiff1d(np.arange(first, last) + 1, places).tolist() if last - first > len(places) else []
    if separator == " " or not any(separator in lines[place - 1] for place in (places[0], places[-1])):
        # In a single column a blank line is an empty cell, unless the file is double spaced.
        is_single = len(split(lines[first], separator)) == 1 and len(inner) < len(places) - 1
        return Margins(tuple(place for place in inner if is_single and not lines[place - 1].strip(' \t"')))
    while first and _is_empty_row(lines[first - 1], separator):
        first -= 1
    while last < len(lines) and _is_empty_row(lines[last], separator):
        last += 1
    inner = [place for place in inner if _is_empty_row(lines[place - 1], separator)]
    empty = (*range(first + 1, places[0]), *inner, *range(places[-1] + 1, last + 1))
    # Quoted cells may hold the separator, so the fewest count.
    width = min(lines[place - 1].count(separator) for place in places) + 1 if picture else 0
    return Margins(empty, width, bool(first) and lines[first - 1].endswith(separator * 2))


def row_places(lines: Sequence[int], margins: Margins) -> Indices | None:
    """The number from 0 of each row of data, with the empty rows counted. None if that changes nothing."""
    if not margins.lines or margins.lines[0] > lines[-1]:
        return None
    return np.arange(len(lines)) + np.searchsorted(margins.lines, lines)


def with_margins(values: Array, lines: Sequence[int], margins: Margins, left_out: int) -> tuple[Array, list[str]]:
    """A picture with its masked rows and columns, and any notes. `left_out` columns of labels were at its left."""
    notes: list[str] = []
    above = [line for line in margins.lines if line < lines[0]]
    if above and margins.under_header:
        margins = replace(margins, lines=margins.lines[1:])
        reason = f"Line {above[0]} is empty, and is taken to end the header, not to be a row of masked pixels."
        remedy = "Set skip_rows to the number of lines above the picture."
        notes.append(Doubt(reason, remedy) if len(above) > 1 else f"{reason} {remedy}")
    places = np.arange(len(lines)) + np.searchsorted(margins.lines, lines)
    width = max(values.shape[1], margins.width - left_out)
    gaps = np.isnan(values)
    if width == values.shape[1] + 1 and not (places[-1] >= len(lines) or gaps[:, -1].any() or gaps[:, 0].all()):
        # With no sign of a mask, that is only a separator at the end of each line.
        width -= 1
    shape = (len(lines) + len(margins.lines), width)
    if shape == values.shape:
        return values, notes
    limits.require_within(shape[0] * shape[1], limits.TABLE_CELLS, "cells")
    whole = np.full(shape, np.nan)
    whole[places, : values.shape[1]] = values
    if places[0]:
        notes.append(f"The first {places[0]} row(s) are empty, and are taken as masked pixels of the picture.")
    return whole, notes
