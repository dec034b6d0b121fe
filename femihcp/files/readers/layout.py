"""Where the data of a text file start and end, and which lines name them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from femihcp.files.readers import limits
from femihcp.files.readers.cells import CellKind, kind_of
from femihcp.files.readers.headings import known_unit, means_time, name_and_unit
from femihcp.files.readers.separators import is_comment, sample, split
from femihcp.problem.errors import InputError, refuse

_LONGEST_PREAMBLE = 20_000
_LONGEST_LOOKALIKE = 70
_SPOILT_NUMBER = re.compile(r"^#[A-Z]|^[-+(]?\d|\d[.,]\d")
_NO_UNIT = re.compile(r"[-–\[\]() ]*|sequence|no\.?|#|a\d{4,}|index|ts|rn", re.IGNORECASE)
#: What a logger did to each channel between two rows.
_PROCESSING = re.compile(r"avg|average|mean|smp|sample|inst|min|max|tmn|tmx|tot|total|std|rms|wvc|", re.IGNORECASE)


@dataclass(frozen=True)
class TableLayout:
    """The data are lines[start:end]. `names` and `units` are empty where the file has no such row."""

    start: int
    end: int
    names: list[str]
    units: list[str]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Pattern:
    """What a typical row of data looks like: its width, and which of its cells are numbers."""

    separator: str
    width: int
    numeric: tuple[int, ...]

    def cells(self, line: str) -> list[str]:
        return split(line, self.separator)

    def fits(self, line: str) -> bool:
        if is_comment(line):
            return False
        cells = self.cells(line)
        kinds = [kind_of(cells[index]) for index in self.numeric[:50] if index < len(cells)]
        if not kinds:
            return False
        if kinds[0] is CellKind.TEXT:
            # A spoilt first cell must be reported, not taken for a heading or a footer.
            whole = len(cells) == self.width and set(kinds[1:]) == {CellKind.VALUE}
            return whole and bool(_SPOILT_NUMBER.search(cells[self.numeric[0]][:100]))
        if CellKind.VALUE in kinds:
            return kinds.count(CellKind.TEXT) <= kinds.count(CellKind.VALUE) + kinds.count(CellKind.MARKER) + 1
        is_rule = not "".join(cells).strip("-*+")
        return CellKind.MARKER in kinds and CellKind.TEXT not in kinds and not is_rule


def _no_numbers() -> InputError:
    return refuse("has no rows of numbers", "Check that this is the right file; set separator if it is an unusual one.")


def _pattern(lines: Sequence[str], separator: str) -> _Pattern:
    rows = []
    for line in sample(lines):
        limits.require_within(
            line.count(separator) if separator != " " else len(line.split()), limits.COLUMNS, "columns"
        )
        rows.append([kind_of(cell) for cell in split(line, separator)])
    weights: Counter[int] = Counter()
    for row in rows:
        weights[len(row)] += row.count(CellKind.VALUE) * (1 if row[:1] == [CellKind.TEXT] else 3)
    if not any(weights.values()):
        raise _no_numbers()
    width = weights.most_common(1)[0][0]
    typical = [row for row in rows if len(row) == width and CellKind.VALUE in row]
    if 3 * sum(row[0] is not CellKind.TEXT for row in typical) >= len(typical):
        typical = [row for row in typical if row[0] is not CellKind.TEXT]
    tallies = [Counter(kinds) for kinds in zip(*typical, strict=True)]
    numeric = [
        index
        for index, tally in enumerate(tallies)
        if tally[CellKind.VALUE] + tally[CellKind.MARKER] >= max(tally[CellKind.TEXT], 1)
    ]
    return _Pattern(separator, width, tuple(numeric))


def find_layout(lines: Sequence[str], separator: str) -> TableLayout:
    pattern = _pattern(lines, separator)
    start, skipped = _start(lines, pattern)
    end = next(index for index in range(len(lines), start, -1) if pattern.fits(lines[index - 1]))
    names, units, passed = _headings(lines, start, pattern)
    footer = [index for index in range(end, min(len(lines), end + 100)) if _has_number(lines[index], pattern)]
    notes = tuple(
        f'Line {rows[0] + 1}, "{lines[rows[0]].strip()[:40]}", holds numbers but was taken for part of the {part}.'
        for rows, part in ((skipped + passed, "header"), (footer, "footer"))
        if rows
    )
    above = next((index for index in range(start - 1, -1, -1) if pattern.cells(lines[index])), None)
    if above is not None and _may_be_first_row(lines[above], lines[start], pattern):
        notes += (
            f'Line {above + 1}, "{lines[above].strip()[:40]}", is not read as data. If it is the first reading, the '
            "record starts late: give start, or correct the line.",
        )
    return TableLayout(start, end, names, units, notes)


def _may_be_first_row(line: str, first_row: str, pattern: _Pattern) -> bool:
    """It begins with a number as the data do, and is no short line of settings."""
    cells, kinds = pattern.cells(line), [kind_of(cell) for cell in pattern.cells(first_row)]
    return kind_of(cells[0]) is CellKind.VALUE and kinds[0] is CellKind.VALUE and 2 * len(cells) >= pattern.width


def _has_number(line: str, pattern: _Pattern) -> bool:
    return not is_comment(line) and any(kind_of(cell) is CellKind.VALUE for cell in pattern.cells(line))


def _start(lines: Sequence[str], pattern: _Pattern) -> tuple[int, list[int]]:
    """The first row of data, and the earlier lines that could be taken for it."""
    run: list[int] = []
    skipped: list[int] = []
    earlier: list[int] = []
    named = False
    for index, line in enumerate(lines[:_LONGEST_PREAMBLE]):
        if not (cells := pattern.cells(line)):
            continue
        if pattern.fits(line):
            if not run and not named and pattern.width > 4 and 2 * len(cells) < pattern.width:
                skipped.append(index)
            else:
                run.append(index)
            if len(run) > _LONGEST_LOOKALIKE:
                break
            continue
        named = _is_words(_heading_cells(line, pattern)) and len(_heading_cells(line, pattern)) >= pattern.width
        if run and not is_comment(line):
            full = [row for row in run if len(pattern.cells(lines[row])) == pattern.width]
            if full and not (
                named and len(run) <= 2 and pattern.width > 1 and not _named_above(lines, run[0], pattern)
            ):
                break
            skipped, earlier, run = skipped + full, run, []
    if not (run or earlier):
        raise _no_numbers()
    start = (run or earlier)[0]
    return start, [index for index in skipped if index < start]


def _named_above(lines: Sequence[str], start: int, pattern: _Pattern) -> bool:
    return bool(_headings(lines, start, pattern)[0])


def _is_words(cells: list[str]) -> bool:
    return all(kind_of(cell) is not CellKind.VALUE for cell in cells)


def _heading_cells(line: str, pattern: _Pattern) -> list[str]:
    # A # with a separator straight after it heads a column of row numbers.
    if is_comment(line) and (pattern.separator == " " or not line.startswith("#" + pattern.separator)):
        line = re.sub(r'^(\s*"?)(?:[#!%]+|//+) *', r"\1", line)
    cells = pattern.cells(line)
    if pattern.separator != " " or len(cells) == pattern.width:
        return cells
    # Names may hold single spaces where the columns are set apart by more, and a unit belongs to the name before it.
    for divider in (r"\t|  +", r"[,;]", r"\s+(?![(\[\s])"):
        if len(parts := [part.strip() for part in re.split(divider, line.strip()[:20_000])]) == pattern.width:
            return parts
    return cells if len(cells) < pattern.width else []


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if not _NO_UNIT.fullmatch(cell)]
    units = sum(bool(known_unit(cell)) or cell[0] + cell[-1] in ("[]", "()") for cell in filled)
    return units > 0 and units >= 0.6 * sum(kind_of(cell) is not CellKind.VALUE for cell in filled)


def _naming_rows(rows: list[tuple[int, list[str]]], width: int) -> list[tuple[int, list[str]]]:
    """Of the rows above the data, nearest first, without a third heading such as Avg, which would pass for names.

    A row of units may repeat the names of the columns that have none. Those cells are emptied.
    """
    kept = []
    for place, (index, cells) in enumerate(rows):
        above, second = ([*(row for _, row in rows[place + 1 :]), [], []])[:2]
        is_timed = any(means_time(*name_and_unit(cell)) for cell in cells[:3])
        under_names = len(above) >= width and _is_words(above)
        is_labelled = bool(above) and above[0].lower().startswith("unit")
        under_units = len(second) >= width and _is_words(second) and _is_units(above) and not is_labelled
        if (under_names or under_units) and all(map(_PROCESSING.fullmatch, cells)):
            if under_units or not _is_units(cells):
                continue
        elif under_units and _is_words(cells) and not (is_timed or _is_units(cells) or _is_units(second)):
            continue
        own = ["" if cell == name else cell for cell, name in zip(cells, [*above, *[""] * len(cells)], strict=False)]
        kept.append((index, own if under_names and _is_units(own) else cells))
    return kept


def _headings(lines: Sequence[str], start: int, pattern: _Pattern) -> tuple[list[str], list[str], list[int]]:
    """The names, the units, and any lines with numbers between them and the data."""
    above = [(index, _heading_cells(lines[index], pattern)) for index in range(start - 1, max(start - 40, -1), -1)]
    rows = [(index, cells) for index, cells in above if any(cell.strip("-=*_ ") for cell in cells)][:6]
    rows = _naming_rows(rows, pattern.width)
    least = max(min(pattern.width, 2), (pattern.width + 1) // 2)
    wide = [
        (index, cells)
        for index, cells in rows
        if len(cells) >= least and not (len(cells) == 1 and re.search(r"=|^\[Data\]$", cells[0]))
    ]
    if not wide:
        return [], [], []

    def merit(row: tuple[int, list[str]]) -> tuple[bool, ...]:
        index, cells = row
        words, full = _is_words(cells), len(cells) >= pattern.width
        timed = any(means_time(*name_and_unit(cell)) for cell in cells[:3]) and (words or index == wide[0][0])
        return not _is_units(cells), full, timed, words

    place, names = max(wide, key=merit)
    if (
        not _is_words(names)
        and not any(merit((place, names))[2:])
        and (place != rows[0][0] or len(names) < pattern.width)
    ):
        return [], [], []
    below = [(index, cells) for index, cells in rows if index > place]
    units = next((cells for _, cells in below if _is_units(cells)), names if _is_units(names) else [])
    passed = [index for index, cells in below if cells is not units and _has_number(lines[index], pattern)]
    if units is names and not all(cell[:1] in "[(" for cell in names):
        units = []
    return names, ["" if _NO_UNIT.fullmatch(cell) else cell for cell in units], passed
