"""A sheet of an Excel workbook, as the lines of text that it would be exported to."""

import io
import math
import re
import shutil
import zipfile
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from femihcp.files.readers import limits
from femihcp.files.readers.clocks import DAY
from femihcp.files.readers.headings import folded
from femihcp.problem.errors import refuse, suggest

_CELL = re.compile(rb'r="([A-Z]{1,3})(\d{1,9})"[^<>/]*>')
_Moment = date | time | timedelta
#: A workbook counts days from 1900 or 1904, so a date up to that year is a time of day that has run past 24:00.
_LAST_YEAR_ZERO = 1904
_DAY_ZERO = datetime(1899, 12, 31)
#: Excel keeps so many digits of a number.
_DIGITS = 15


def sheet_lines(path: Path, dataset: str | None) -> tuple[str, list[str]]:
    """The sheet's name, and its rows with tabs between the cells."""
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        limits.require_small_archive(path, limits.WORKBOOK_BYTES)
        _require_small_sheets(path)
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    if dataset is None:
        names = [name for name in book.sheet_names if book.get_sheet_by_name(name).height > 1] or book.sheet_names[:1]
    else:
        names = [name for name in book.sheet_names if folded(name) == folded(dataset)][:1]
        if not names:
            raise refuse("is not a sheet of the file", suggest(dataset, book.sheet_names), key="dataset", value=dataset)
    if len(names) > 1:
        raise refuse("has several sheets with data", f"Set dataset to one of: {', '.join(names[:30])}.")
    rows = book.get_sheet_by_name(names[0]).to_python(skip_empty_area=False)
    if any(isinstance(cell, _Moment) for row in rows for cell in row):
        _write_moments(rows, _unformatted(path, names[0]) if zipfile.is_zipfile(path) else rows)
    return names[0], ["\t".join(map(_text, row)) for row in rows]


def _require_small_sheets(path: Path) -> None:
    """A sheet is read as a full rectangle, so one stray cell far away would take all memory."""
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if "worksheets/" in name and name.endswith(".xml")):
            rows, letters = 0, b"A"
            with archive.open(name) as sheet:
                while block := sheet.read(1 << 22):
                    if cells := _CELL.findall(block):
                        rows = max(rows, int(cells[-1][1]))
                        letters = max({letters, *(cell[0] for cell in cells)}, key=lambda text: (len(text), text))
            width = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
            limits.require_within(rows * width, limits.SHEET_CELLS, "cells up to its farthest filled one")


def _text(cell: object) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # A fourth decimal shows that the point does not mark thousands, whatever the text cells use.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return " ".join(str(cell).split())


def _unformatted(path: Path, sheet: str) -> list[list[Any]]:
    """The sheet with its times as the days that are stored. calamine rounds a formatted one to a millisecond."""
    from python_calamine import CalamineWorkbook

    copy = io.BytesIO()
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(copy, "w") as plain:
        for name in dict.fromkeys(archive.namelist()):
            with archive.open(name) as source, plain.open(name, "w") as target:
                if name.lower().endswith("styles.xml"):
                    target.write(b"<styleSheet></styleSheet>")
                else:
                    shutil.copyfileobj(source, target)
    copy.seek(0)
    return CalamineWorkbook.from_filelike(copy).get_sheet_by_name(sheet).to_python(skip_empty_area=False)


def _write_moments(rows: list[list[Any]], stored: list[list[Any]]) -> None:
    """Replace each date and time by its text, a column at a time."""
    for column in range(len(rows[0])):
        if not (places := [place for place, row in enumerate(rows) if isinstance(row[column], _Moment)]):
            continue
        cells = [rows[place][column] for place in places]
        days = np.array([_days(rows[place][column], stored[place][column]) for place in places])
        wholes = np.floor(days)
        seconds = _without_dust((days - wholes) * DAY, float(np.abs(days).max()))
        has_times = bool(seconds.any())
        for place, cell, day, whole, second in zip(places, cells, days, wholes, seconds.tolist(), strict=True):
            if isinstance(cell, date) and cell.year > _LAST_YEAR_ZERO:
                # The cell's own date may have been rounded up to the next midnight.
                own = date.fromordinal(round(_days(cell, None) - day + whole) + _DAY_ZERO.toordinal())
                rows[place][column] = f"{own} {_clock(second)}" if has_times else str(own)
            else:
                rows[place][column] = _clock(whole * DAY + second)


def _days(cell: _Moment, stored: object) -> float:
    if isinstance(stored, int | float):
        return stored
    if isinstance(cell, time):
        cell = datetime.combine(_DAY_ZERO, cell, None)
    if isinstance(cell, date):
        moment = cell.replace(tzinfo=None) if isinstance(cell, datetime) else datetime.combine(cell, time())
        cell = moment - _DAY_ZERO
    return cell / timedelta(days=1)


def _without_dust(seconds: Any, largest_days: float) -> Any:
    """Rounded to the fewest decimals that the stored digits allow, so that an even clock stays even."""
    dust = DAY * 10.0 ** (math.floor(math.log10(max(largest_days, 1.0))) + 1 - _DIGITS)
    for decimals in range(9):
        if np.abs(np.round(seconds, decimals) - seconds).max() <= dust:
            return np.round(seconds, decimals)
    return seconds


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds, 9), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:012.9f}"
