"""The keywords of an Abaqus input file, and its types of element."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from femihcp.geometry.formats.contents import unusual
from femihcp.geometry.formats.decks import ABAQUS_INCLUDE, Deck, Line

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge"}
_SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
_FLAT = {2: "line", 3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
#: The start of a type's name, with its number of nodes, and the shapes by that number.
_COUNTED = (
    (re.compile(r"(?:(?:C|DC|DCC|AC|EC|EMC|Q|QEC|COH|GK)3D|SC|CSS)(\d+)(?![\dV])"), _SOLIDS),
    (re.compile(r"(?:CPS|CPEG?|(?:C|CG|DC|DCC|AC|COH)AX|(?:DC|DCC|AC|EMC|COH)2D|(?:M|SFM|R|F)3D|D?S|STRI)(\d)"), _FLAT),
    (re.compile(r"(?:T[23]D|DCC?1D|R2D|RAX|RB[23]D)(\d)"), {2: "line", 3: "line"}),
)
#: Beams and axisymmetric shells end in their order, where 2 has three nodes.
_ORDERED = re.compile(r"(?:B[23]|PIPE[23]|D?SAX|MAX|SFMAX)([123])")
_POINT_LIKE = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT|ITS")


@dataclass(eq=False)
class Keyword:
    """`name` and the keys of `options` are in lower case, without spaces."""

    line: Line
    name: str
    options: dict[str, str]
    data: list[Line] = field(default_factory=list)

    def needed(self, option: str) -> str:
        if not self.options.get(option):
            raise self.line.refusal(f"needs {option.upper()}=")
        return self.options[option]


def fields_of(line: Line) -> list[str]:
    """Without quotes, and without the empty ones after the last."""
    text = line.text
    parts = (
        next(csv.reader([text.strip().replace("\t", " ")], skipinitialspace=True)) if '"' in text else text.split(",")
    )
    found = [part.strip() for part in parts]
    while found and not found[-1]:
        found.pop()
    return found


def reals_of(line: Line, first: int = 0) -> list[float]:
    """An empty field is zero."""
    try:
        return [float(part.upper().replace("D", "E") or 0) for part in fields_of(line)[first:]]
    except ValueError:
        raise line.refusal("must hold only numbers, with commas between them") from None


def whole_numbers_of(line: Line, count: int | None = None) -> list[int]:
    try:
        found = [int(part) for part in fields_of(line)[:count]]
    except ValueError:
        raise line.refusal("must hold whole numbers, with commas between them") from None
    if not found or max(map(abs, found)) >= 2**62:
        raise line.refusal("must hold the numbers of nodes or elements")
    return found


def keywords_in(path: Path) -> Iterator[Keyword]:
    keyword = None
    lines = (line for line in Deck(path, ABAQUS_INCLUDE).lines() if not line.text.lstrip().startswith("**"))
    for line in lines:
        if not line.text.lstrip().startswith("*"):
            # A keyword's line that ends in a comma may go on.
            if keyword and not keyword.data and keyword.line.text.rstrip().endswith(",") and _goes_on(line):
                keyword = _keyword(keyword.line._replace(text=keyword.line.text + line.text))
            elif keyword and line.text.strip(", \t"):
                keyword.data.append(line)
            continue
        if keyword:
            yield keyword
        keyword = _keyword(line)
    if keyword:
        yield keyword


def _goes_on(line: Line) -> bool:
    return "=" in line.text or line.text.partition(",")[0].strip().lower() in ("generate", "internal", "unsorted")


def _keyword(line: Line) -> Keyword:
    name, *settings = re.findall(r'(?:"[^"]*"|[^,])+', line.text)
    pairs = (setting.partition("=") for setting in settings)
    options = {"".join(key.lower().split()): value.strip().strip('"') for key, _, value in pairs}
    # Abaqus takes any start of an option's name that is not ambiguous.
    if any(len(key) > 2 and "generate".startswith(key) for key in options):
        options["generate"] = ""
    return Keyword(line, "".join(name.lower().split())[1:], options)


def element_type(name: str) -> tuple[str, int | None]:
    """The shape and the number of nodes. Masses, springs and the like count as vertices, with any number."""
    name = name.upper()
    for pattern, shapes in _COUNTED:
        if (found := pattern.match(name)) and (count := int(found[1])) in shapes:
            return shapes[count], count
    if found := _ORDERED.match(name):
        return "line", 3 if found[1] == "2" else 2
    if _POINT_LIKE.match(name):
        return "vertex", None
    raise unusual(name)
