"""The cards of a Nastran deck, in small, large and free fields, and the names that preprocessors put in comments."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from femihcp.geometry.formats.contents import EXPORT_AGAIN
from femihcp.geometry.formats.decks import NASTRAN_INCLUDE, Deck, Line
from femihcp.problem.errors import refuse

#: A line holds its name and then its data in these columns.
_FIRST_COLUMN, _LAST_COLUMN = 8, 72
_BEGIN = re.compile(r"\s*BEGIN\b", re.IGNORECASE)
#: An exponent may stand without its letter, as in 1.5-3.
_EXPONENT = re.compile(r"(?<=[\d.])(?:[ED]|(?=[+-]))")
#: HyperMesh, Femap and ANSA give a property's number with its name.
_NUMBERED_NAMES = (
    re.compile(r'\$HMNAME PROP\s+(\d+)\s*"([^"]+)"'),
    re.compile(r"\$ Femap[\w ]* Property (\d+) : (.+)", re.IGNORECASE),
    re.compile(r"\$ANSA_NAME_COMMENT;(\d+);P(?:SOLID|SHELL);([^;]+)"),
)
#: Patran and Simcenter put the name above the property's card.
_NAME_ABOVE = re.compile(r"\$(?: Elements and Element Properties for region |\*\s+Property):(.+)")
_COMPONENT = re.compile(r'\$HMNAME COMP\s+\d+\s*"([^"]+)"\s+(\d+)\s*"')


@dataclass(eq=False)
class Card:
    """`fields` follow the name, eight to a logical line, without the marks of continuation."""

    line: Line
    name: str
    fields: list[str]

    def text(self, index: int) -> str:
        return self.fields[index] if index < len(self.fields) else ""

    def whole(self, index: int) -> int:
        """A blank is zero."""
        text = self.text(index) or "0"
        if not re.fullmatch(r"[+-]?[0-9]{1,18}", text):
            raise self.line.refusal(f'has "{text}" where a whole number must be')
        return int(text)

    def real(self, index: int) -> float:
        try:
            return float(_EXPONENT.sub("E", self.text(index).replace(" ", ""), count=1) or 0)
        except ValueError:
            raise self.line.refusal(f'has "{self.text(index)}" where a number must be') from None


@dataclass(eq=False)
class Bulk:
    """`names` pairs the numbers of properties with their names."""

    cards: list[Card] = field(default_factory=list)
    names: list[tuple[int, str]] = field(default_factory=list)


def _split(text: str) -> tuple[str, list[str], str]:
    """A line's first field, its data, and the mark that names its continuation."""
    free = "," in text
    text = text.upper().expandtabs(_FIRST_COLUMN)
    head = (text.partition(",")[0] if free else text[:_FIRST_COLUMN]).strip()
    count = 4 if head.startswith("*") or head.endswith("*") else 8
    if not free:
        width = (_LAST_COLUMN - _FIRST_COLUMN) // count
        fields = [text[start : start + width].strip() for start in range(_FIRST_COLUMN, _LAST_COLUMN, width)]
        return head, fields, text[_LAST_COLUMN : _LAST_COLUMN + 8].strip()
    fields = [part.strip() for part in text.split(",")[1:]]
    ends_in_mark = len(fields) == count + 1 and not fields[-1].isdecimal()
    mark = fields.pop() if ends_in_mark or re.match(r"[+*]($|[A-Z])", fields[-1]) else ""
    return head, fields + [""] * (-len(fields) % count), mark


def _bulk_lines(path: Path) -> list[Line]:
    """A file of cards alone, as is written to be included, has neither a beginning nor an end."""
    lines = list(Deck(path, NASTRAN_INCLUDE).lines())
    begins = [index for index, line in enumerate(lines) if _BEGIN.match(line.text)]
    for index in begins:
        if lines[index].text.partition("$")[0].upper().split() != ["BEGIN", "BULK"]:
            raise lines[index].refusal("begins a part of its own, which is not read", "Export one flat model.")
    first = begins[0] + 1 if begins else 0
    end = next((index for index, line in enumerate(lines) if line.text.lstrip()[:7].upper() == "ENDDATA"), None)
    if begins and end is None:
        raise refuse("has BEGIN BULK but no ENDDATA", EXPORT_AGAIN)
    if end is None and lines and lines[0].text.startswith("$ Created by Gmsh"):
        raise refuse("has no ENDDATA, with which Gmsh ends every file", EXPORT_AGAIN)
    later = [] if end is None else [line for line in lines[end:] if line.text.startswith("$")]
    return [line for line in lines[first:end] if not _BEGIN.match(line.text)] + later


def read_bulk(path: Path) -> Bulk:
    bulk = Bulk()
    components = []
    above = mark = ""
    for line in _bulk_lines(path):
        if line.text.startswith("$"):
            bulk.names += [(int(one[1]), one[2].strip()) for each in _NUMBERED_NAMES if (one := each.match(line.text))]
            if found := _COMPONENT.match(line.text):
                components.append((int(found[2]), found[1]))
            above = found[1].strip() if (found := _NAME_ABOVE.match(line.text)) else above
        if not (text := line.text.partition("$")[0]).strip() or text.startswith(("#", "//")):
            continue
        head, fields, following = _split(text)
        if head.startswith("="):
            raise line.refusal("repeats a card, which is not read", "Write every card in full.")
        if head and head[0] not in "+*":
            if not re.fullmatch(r"[A-Z][A-Z0-9_]*\s*\*?", head) and re.match(r"GRID|C[A-Z]{3}", head):
                raise line.refusal("has neither fields of 8 or 16 columns, nor commas between its fields")
            bulk.cards.append(Card(line, head.rstrip("* "), fields))
            if above and head.startswith("P"):
                bulk.names.append((bulk.cards[-1].whole(0), above))
            above = ""
        elif not bulk.cards or (head[1:].strip() and mark[1:].strip() and head[1:].strip() != mark[1:].strip()):
            raise line.refusal("does not continue the card above it", "Put each continuation under its own card.")
        else:
            bulk.cards[-1].fields += fields
        mark = following
    # A component is all of its property's elements only if no other has that property.
    uses = Counter(number for number, _ in components)
    bulk.names += [(number, name) for number, name in components if uses[number] == 1]
    return bulk
