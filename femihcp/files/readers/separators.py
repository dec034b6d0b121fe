"""How a line divides into cells."""

import csv
import re
from collections.abc import Sequence

from femihcp.files.readers.cells import CellKind, kind_of, number_and_unit
from femihcp.files.readers.headings import known_unit
from femihcp.problem.errors import refuse

#: In order of preference. A space stands for any run of white space.
SEPARATORS = ("\t", ";", "|", ",", " ")
#: A character that no text holds, so that it divides nothing.
ONE_COLUMN = "\x1f"
COMMENT_MARKS = ("#", "!", "%", "//")
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+)')
_SAMPLED_LINES = 40


def split(line: str, separator: str) -> list[str]:
    """The cells of one line, without quotes or trailing empty cells."""
    if separator == " ":
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    cells = line.split(separator)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_comment(line: str) -> bool:
    # A spreadsheet's error values, such as #N/A, are cells.
    return line.lstrip(' \t"').startswith(COMMENT_MARKS) and not re.match(r"#(N/A|NV|[A-Z/0]+[!?])", line)


def sample(lines: Sequence[str]) -> list[str]:
    """Lines with digits from the later part of the file, where the data are, however long its preamble."""
    spread = lines[:: max(1, len(lines) // 400) | 1]
    found = [line for line in spread if re.search("[0-9]", line) and not is_comment(line)]
    found = found[len(found) // 3 :]
    count = _SAMPLED_LINES if sum(map(len, found)) < 200_000 else 7
    return found[:: max(1, len(found) // count)]


def find_separator(lines: Sequence[str]) -> str:
    """The one that leaves the most digits inside cells that are numbers."""
    rows = [line[:1000] for line in sample(lines)]
    scores = {separator: sum(_score(line, separator) for line in rows) for separator in SEPARATORS}
    # Titles hold spaces by chance, so white space must win clearly.
    scores[" "] *= 0.75
    present = [separator for separator in SEPARATORS if any(separator in line for line in rows)]
    best = max(present, key=lambda separator: scores[separator], default=";")
    whole = sum(_score(line, ONE_COLUMN) for line in rows)
    if whole > scores[best]:
        return ONE_COLUMN
    if best == "," and all(kind_of(line) is CellKind.VALUE for line in rows):
        return _comma_or_none(lines, rows[0])
    return best


def _score(line: str, separator: str) -> float:
    cells = [number_and_unit(cell)[0] for cell in split(line, separator)]
    kinds = [kind_of(cell) for cell in cells]
    if not cells or (kinds[0] is CellKind.TEXT and kinds.count(CellKind.TEXT) > kinds.count(CellKind.VALUE) + 1):
        return 0.0
    inside = "".join(cell for cell, kind in zip(cells, kinds, strict=True) if kind is CellKind.VALUE)
    return sum(map(str.isdigit, inside)) / max(1, sum(map(str.isdigit, line)))


def _comma_or_none(lines: Sequence[str], example: str) -> str:
    """Lines such as 1,5 are two whole numbers or one decimal; other lines, or the heading, may tell which."""
    heading = ""
    for line in lines[:1000]:
        if kind_of(line) is CellKind.VALUE or (re.match(r"[-+]?[0-9]", line) and _score(line, ",") == 1):
            break
        heading = line if line.strip() else heading
    names = split(heading, ",")
    if len(names) > 1 and (not known_unit(names[-1]) or ", " not in heading):
        return ","
    if len(names) == 1:
        return ONE_COLUMN
    if any("." in line and "," in line and _score(line, ",") == 1 for line in lines[:1000]):
        return ","
    raise refuse(
        f'"{example.strip()}" could be two columns, or one number with a decimal comma',
        'Set separator = "," for two columns, or decimal = "," for one.',
    )
