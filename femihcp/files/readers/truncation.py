"""A text file that ends in the middle of a number, as when a logger is stopped or a copy is interrupted."""

import re
from itertools import takewhile

from femihcp.files.readers.cells import CellKind, kind_of
from femihcp.files.readers.separators import split

_NUMBER = re.compile(r"[-+]?([0-9]+)((?:[.,][0-9]*)?(?:[eE][-+]?[0-9]*)?)")
_LEAST_ROWS, _MOST_ROWS = 10, 200


def without_cut_number(lines: list[str], separator: str) -> tuple[list[str], tuple[str, ...]]:
    """The lines with such a number left out, and a note of it. The last line is empty if the file's was ended."""
    cells = split(lines[-1], separator)
    if not cells or not lines[-1].endswith(cells[-1]) or not (last := _NUMBER.fullmatch(cells[-1])):
        return lines, ()
    rows = (split(line, separator) for line in reversed(lines[-1 - _MOST_ROWS : -1]))
    column = (row[len(cells) - 1] for row in rows if len(row) >= len(cells))
    below_heading = takewhile(lambda cell: kind_of(cell) is not CellKind.TEXT, column)
    above = [found for cell in below_heading if (found := _NUMBER.fullmatch(cell))]
    if len(above) < _LEAST_ROWS or not _is_cut(last, above):
        return lines, ()
    note = (
        f'Line {len(lines)} stops at "{cells[-1]}", with fewer digits than the lines above, so the file seems cut '
        "short and that cell is left out. If it is whole, end the line with Enter."
    )
    return [*lines[:-1], lines[-1].removesuffix(cells[-1]).removesuffix('"')], (note,)


def _is_cut(last: re.Match[str], above: list[re.Match[str]]) -> bool:
    """Where numbers are written to varying lengths, only the loss of all the decimals shows."""
    part = 2 if any(found[2] for found in above) else 1
    length, lengths = len(last[part]), {len(found[part]) for found in above}
    return length < min(lengths) and (len(lengths) == 1 or (part == 2 and length <= 1))
