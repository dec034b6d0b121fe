"""The body of a text file or a sheet, as numbers with the cells that are not."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from femihcp.files.readers import limits
from femihcp.files.readers.cells import Decimal, find_decimal, numbers
from femihcp.files.readers.clocks import is_clock
from femihcp.files.readers.data import Options
from femihcp.files.readers.layout import TableLayout, find_layout
from femihcp.files.readers.margins import Margins, empty_lines, picture_layout
from femihcp.files.readers.separators import ONE_COLUMN, find_separator, is_comment, split
from femihcp.files.readers.truncation import without_cut_number
from femihcp.problem.arrays import Array
from femihcp.problem.errors import InputError

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " ", "whitespace": " "}
_SETTING = re.compile(r"[#!%\s\"]*([^=:\t;,\"]{1,60})[=:\t;,](.*)")


@dataclass(frozen=True, eq=False)
class Grid:
    """`values` are (row, column), infinite for an open channel. `settings` are the header's, by lower-case key.

    `text` holds, for each column that is not all numbers, its cells and the rows that are not. `lines` count from 1.
    `margins` are the rows and columns of empty cells, which `values` leaves out.
    """

    values: Array
    lines: Sequence[int]
    layout: TableLayout
    separator: str
    decimal: Decimal
    settings: dict[str, str]
    margins: Margins
    text: dict[int, tuple[list[str], list[int]]] = field(default_factory=dict)


def separator_named(name: str) -> str:
    return _SEPARATOR_NAMES.get(name.lower(), name)


def read_settings(lines: Sequence[str]) -> dict[str, str]:
    found = (_SETTING.match(line[:500]) for line in lines[:500])
    return {match[1].strip().lower(): match[2].strip(' \t;,"') or match[2].strip()[:1] for match in found if match}


def _declared(settings: dict[str, str], key: str) -> str | None:
    code = settings.get(key, "")
    return chr(int(code, 16)) if re.fullmatch(r"0x(09|2[0CEce]|3[Bb])", code) else None


def _separator(lines: list[str], options: Options) -> str:
    if options.separator:
        return separator_named(options.separator)
    if options.decimal and not any(re.search(r"[0-9]\"?[;|\s]+[-+\"]?[0-9]|\"", line) for line in lines[-200:]):
        return ONE_COLUMN if options.decimal == "," else ","
    return find_separator(lines)


def read_grid(lines: list[str], options: Options, picture: bool = False) -> Grid:
    """The rows of a `picture` may be filled anywhere, and not in the same columns as a table's are."""
    if options.skip_rows:
        # Blanked, not dropped, so that messages still count lines as an editor does.
        lines = [""] * min(options.skip_rows, len(lines)) + lines[options.skip_rows :]
    if lines and re.fullmatch(r"sep=.", lines[0].strip('" '), re.IGNORECASE):
        lines = ["", *lines[1:]]
    separator = _separator(lines, options)
    layout = find_layout(lines, separator)
    if picture:
        layout = picture_layout(lines, layout, separator)
    if layout.end == len(lines):
        lines, notes = without_cut_number(lines, separator)
        layout = replace(layout, notes=layout.notes + notes)
    settings = read_settings(lines[: layout.start])
    body, places = _body(lines, layout, separator)
    margins = empty_lines(lines, places, separator, picture)
    declared = _declared(settings, "commavalue") or settings.get("decimal_separator")
    if clean := _clean_numbers(body, separator, options, declared):
        return Grid(clean[0], places, layout, separator, clean[1], settings, margins)
    cells, width = _cells(body, separator)
    if separator == " " and (notes := _uneven(body, places)):
        layout = replace(layout, notes=layout.notes + notes)
    decimal = Decimal(options.decimal, True) if options.decimal else find_decimal(cells, declared)
    values, text = np.empty((len(body), width), order="F"), {}
    for index in range(width):
        column = cells[index::width]
        first = next((row for row, cell in enumerate(column) if cell.strip()), 0)
        values[:, index], strays = (np.nan, [first]) if is_clock(column[first].strip()) else numbers(column, decimal)
        if strays:
            text[index] = (column, strays)
    while width > 1 and width - 1 not in text and not "".join(cells[width - 1 :: values.shape[1]]).strip():
        width -= 1
    return Grid(values[:, :width], places, layout, separator, decimal, settings, margins, text)


def _body(lines: list[str], layout: TableLayout, separator: str) -> tuple[list[str], list[int]]:
    """Without blank lines, comments, and the headings that a logger repeats on each page."""
    blank, headings = f' \t"{separator}', [row for row in (layout.names, layout.units) if row]
    places = [
        place
        for place, line in enumerate(lines[layout.start : layout.end], layout.start + 1)
        if line[:1].isdigit()
        or (
            (rest := line.lstrip(blank))
            and (rest[0] in "+-0123456789" or not (is_comment(line) or split(line, separator) in headings))
        )
    ]
    return [lines[place - 1] for place in places], places


def _clean_numbers(
    body: list[str], separator: str, options: Options, declared: str | None
) -> tuple[Array, Decimal] | None:
    """NumPy's own parser is several times faster, where every cell is a plain number."""
    limits.require_within(len(split(body[0], separator)) * len(body), limits.TABLE_CELLS, "cells")
    rows = [line.rstrip(separator) for line in body] if body[0].endswith(separator) else body
    commas = separator != "," and "," in body[-1] and options.decimal != "."
    if commas:
        if "." in (joined := "\n".join(rows)):
            return None
        rows = joined.replace(",", ".").split("\n")
    elif options.decimal == ",":
        return None
    try:
        values = np.loadtxt(
            rows, delimiter=None if separator == " " else separator, comments=None, ndmin=2, quotechar='"'
        )
    except ValueError:
        return None
    if commas and not options.decimal:
        try:
            find_decimal([cell for line in body[-50:] for cell in split(line, separator)[:50]], declared)
        except InputError:
            # The cells left out of that sample may yet settle it.
            return None
    # An unclosed quote would have joined lines.
    return (values, Decimal("," if commas else ".")) if len(values) == len(body) else None


def _uneven(body: list[str], places: list[int]) -> tuple[str, ...]:
    """Spaces cannot mark an empty cell, so the cells after one move to the left."""
    counts = [len(split(line, " ")) if '"' in line else len(line.split()) for line in body]
    most = max(counts)
    short = next((place for place, count in zip(places, counts, strict=True) if count < most), None)
    return (f"Line {short} has fewer cells than others; they were taken to be its first columns.",) * (
        short is not None
    )


def _cells(body: list[str], separator: str) -> tuple[list[str], int]:
    """All cells, row after row, with short rows padded; one list is far cheaper than one for each row."""
    if separator == " " or any('"' in line for line in body):
        body, separator = [ONE_COLUMN.join(split(line, separator)) for line in body], ONE_COLUMN
    counts = [line.count(separator) for line in body]
    most = max(counts)
    limits.require_within(most + 1, limits.COLUMNS, "columns")
    limits.require_within((most + 1) * len(body), limits.TABLE_CELLS, "cells")
    if min(counts) < most:
        body = [line + separator * (most - count) for line, count in zip(body, counts, strict=True)]
    return separator.join(body).split(separator), most + 1
