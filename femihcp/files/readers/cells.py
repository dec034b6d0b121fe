"""What one cell of text holds, and the numbers of a column of them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache

import numpy as np

from femihcp.files.readers.clocks import is_clock
from femihcp.files.readers.headings import known_unit
from femihcp.problem.arrays import Array
from femihcp.problem.errors import refuse

#: Instruments write ±9.9E+37 for an open or overloaded channel, and no reading comes near it.
OPEN_LEVEL = 9e37

_MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "#nv", "#н/д", "null", "none", "-", "--", "–", "—", "<na>"}
_OPEN = re.compile(
    r"[+-]? ?(burn ?out|open|open ?tc|otc|over|under|overload|overflow|overrange|ovld|ovl|ol|o\.l\.?|inf|infinity)"
    r"|\+{3,}|-{3,}|\*{3,}"
)
_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_FULL_WIDTH = {chr(ord(letter) + 0xFEE0): letter for letter in "0123456789+-.,e"}
_TIDY = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "d": "e", **_FULL_WIDTH})
_LONGEST_NUMBER = 80
_BLOCK_CELLS = 5000
_WITH_UNIT = re.compile(r"\s*([-+]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?) ?([^\s0-9.,;|:]{1,8})\s*")


class CellKind(Enum):
    EMPTY = "empty"
    MARKER = "marker"
    VALUE = "value"
    TEXT = "text"


@dataclass(frozen=True)
class Decimal:
    """The decimal mark. Only when the user has `stated` it is 1,234 or 1.234 taken for a thousand and more."""

    mark: str = "."
    stated: bool = False


def _tidy(cell: str) -> str:
    text = cell.strip().lower().translate(_TIDY).lstrip("'")
    return text[0] + text[1:].lstrip() if text[:1] in ("+", "-") else text


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> CellKind:
    if not (text := cell.strip().lower()):
        return CellKind.EMPTY
    if len(text) > _LONGEST_NUMBER:
        return CellKind.TEXT
    if _PLAIN.fullmatch(tidy := _tidy(text)) or _GROUPED.fullmatch(tidy) or is_clock(text):
        return CellKind.VALUE
    return CellKind.MARKER if text in _MISSING or _OPEN.fullmatch(text) else CellKind.TEXT


def number_and_unit(cell: str) -> tuple[str, str | None]:
    """ "20.5 °C" → ("20.5", "degC"); any other cell stays whole."""
    found = _WITH_UNIT.fullmatch(cell) if len(cell) <= _LONGEST_NUMBER else None
    return (found[1], unit) if found and (unit := known_unit(found[2])) else (cell, None)


def number(cell: str, decimal: Decimal) -> float | None:
    """NaN for a missing reading, infinity for an open channel, None for anything that is not surely a number."""
    if (text := cell.strip().lower()) in _MISSING:
        return np.nan
    if len(text) > _LONGEST_NUMBER:
        return None
    if _OPEN.fullmatch(text):
        return np.inf
    text = _tidy(text)
    if _EITHER_WAY.fullmatch(text) and decimal.mark not in text:
        return float(re.sub("[.,]", "", text)) if decimal.stated else None
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", "."))
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    return None


def find_decimal(cells: Sequence[str], declared: str | None) -> Decimal:
    """From the cells themselves; what a header declares only breaks a tie, since headers and data can differ."""
    votes, doubtful = {".": 0, ",": 0}, {}
    if "," not in "".join(cells):
        return Decimal()
    for cell in cells:
        if len(cell) > _LONGEST_NUMBER or not ("," in cell or "." in cell):
            continue
        if _EITHER_WAY.fullmatch(text := _tidy(cell)):
            doubtful[text[-4]] = text
        elif grouped := _GROUPED.fullmatch(text):
            if mark := grouped[2] or {".": ",", ",": "."}.get(grouped[1]):
                votes[mark] += 1
        elif _PLAIN.fullmatch(text) and ("," in text or "." in text):
            votes["," if "," in text else "."] += 1
        if max(votes.values()) >= 200:
            break
    if any(votes.values()):
        return Decimal(max(votes, key=lambda mark: votes[mark]))
    if "," in doubtful and declared != ",":
        raise refuse(
            f'the comma in "{doubtful[","]}" could be a decimal mark or a thousands mark',
            'Set decimal = "," if it is the decimal mark, or decimal = "." if it marks thousands.',
        )
    return Decimal("," if "," in doubtful else ".")


def numbers(cells: Sequence[str], decimal: Decimal) -> tuple[Array, list[int]]:
    """The values, with infinity for an open channel, and the rows that hold something other than a number."""
    values, strays = np.empty(len(cells)), []
    # In blocks, so that a few odd cells leave most of a long column on the quick path.
    for start in range(0, len(cells), _BLOCK_CELLS):
        values[start : start + _BLOCK_CELLS], rows = _block_numbers(cells[start : start + _BLOCK_CELLS], decimal)
        strays += [start + row for row in rows]
    return values, strays


def _block_numbers(cells: Sequence[str], decimal: Decimal) -> tuple[list[float], list[int]]:
    joined = "\n".join(cells)
    plain = "_" not in joined and ("," if decimal.mark == "." else ".") not in joined
    quick = joined.replace(",", ".").split("\n") if plain and decimal.mark == "," else cells
    if plain:
        with suppress(ValueError):
            return list(map(float, quick)), []
    values: list[float] = []
    strays: list[int] = []
    known: dict[str, float | None] = {}
    for row, cell in enumerate(cells):
        if plain and cell not in known:
            try:
                values.append(float(quick[row]))
                continue
            except ValueError:
                pass
        if cell not in known:
            known[cell] = number(cell, decimal)
        if (value := known[cell]) is None:
            strays.append(row)
        values.append(np.nan if value is None else value)
    return values, strays


def without_open(values: Array) -> tuple[Array, int]:
    """The values with NaN for each open-channel reading, and how many there were."""
    if values.dtype.kind != "f" or values.dtype.itemsize < 4:
        return values, 0
    is_open = (values >= OPEN_LEVEL) | (values <= -OPEN_LEVEL)
    count = int(is_open.sum())
    return (np.where(is_open, np.nan, values) if count else values), count
