"""What the text of a STEP file says and Gmsh does not: whether it is whole, its unit, and the names of its items."""

import re
from contextlib import suppress
from dataclasses import dataclass

from femihcp.problem.errors import refuse

Colour = tuple[int, int, int]

_STRING = r"'(?:[^']|'')*+'"
_STATEMENT = re.compile(rf"#(\d+)\s*=\s*((?:[^';]++|{_STRING})*+);")
_SOLID = "MANIFOLD_SOLID_BREP|BREP_WITH_VOIDS|FACETED_BREP"
_NAMED = re.compile(rf"({_SOLID}|ADVANCED_FACE|FACE_SURFACE)\s*\(\s*({_STRING})")
_PREFIXES = {"$": 1.0, ".KILO.": 1e3, ".DECI.": 0.1, ".CENTI.": 1e-2, ".MILLI.": 1e-3, ".MICRO.": 1e-6, ".NANO.": 1e-9}
#: What programs write where the user gave no name.
_NO_NAME = re.compile(r"|none|unnamed|unknown|solid|compound|shapes|nauo\d+|#\d+|=>.*|open cascade .*", re.IGNORECASE)
#: What they write on every face: its number, or the feature that made it.
_NO_FACE_NAME = re.compile(r"(face)?[ _]?\d+|.*\.\d+|partbody", re.IGNORECASE)
#: The levels of each primary in a name's colour. They are far enough apart to survive rounding.
_LEVELS = range(5, 255, 6)
_EXPORT = "Export it again from the CAD program, as one STEP file of solids."


@dataclass(frozen=True)
class StepText:
    """`content` is the file with a colour on each named solid or face, since Gmsh passes on colours but not such names.

    `unit` is in metres, or None if it is not stated or not one. `solids` counts each once, however often it is placed.
    """

    content: bytes
    unit: float | None
    solids: int
    solid_names: dict[Colour, str]
    face_names: dict[Colour, str]


def read_step(content: bytes) -> StepText:
    text = content.decode("latin-1")
    if "END-ISO-10303-21" not in text or "ENDSEC" not in text:
        raise refuse("the STEP file is cut short", "Copy or export it again.")
    text = re.sub(rf"({_STRING})|/\*.*?\*/", r"\1", text, flags=re.DOTALL) if "/*" in text else text
    items = {int(number): item for number, item in _STATEMENT.findall(text)}
    used = set(map(int, re.findall(r"#(\d{1,18})", re.sub(_STRING, "", text))))
    if missing := used - items.keys():
        raise refuse(f"the STEP file is damaged: it refers to item #{min(missing)}, which is not in it", _EXPORT)
    if any(re.match(r"DOCUMENT_FILE\s*\(\s*'[^']*\.ste?p'", item, re.IGNORECASE) for item in items.values()):
        raise refuse("the parts of this assembly are in other files, which are never opened", _EXPORT)
    named = {number: found for number, item in items.items() if (found := _NAMED.match(item))}
    colours: dict[tuple[bool, str], Colour] = {}
    coloured = {}
    for number, found in named.items():
        name, is_solid = "".join(filter(str.isprintable, _decoded(found[2]))), "BREP" in found[1]
        if is_name(name) and (is_solid or not _NO_FACE_NAME.fullmatch(name)) and len(colours) < len(_LEVELS) ** 3:
            coloured[number] = colours.setdefault((is_solid, name), _colour(len(colours)))
    solid_names, face_names = (
        {colour: name for (is_solid, name), colour in colours.items() if is_solid == wanted} for wanted in (True, False)
    )
    solids = sum("BREP" in found[1] for found in named.values())
    painted = _painted(text, items, coloured) if coloured else text
    return StepText(painted.encode("latin-1"), _unit(items), solids, solid_names, face_names)


def is_name(text: str) -> bool:
    return not _NO_NAME.fullmatch(text)


def _decoded(string: str) -> str:
    """A STEP string, which writes letters beyond ASCII by their codes."""
    raw = string[1:-1].replace("''", "'").replace("\r", "").replace("\n", "")
    with suppress(UnicodeDecodeError):
        raw = raw.encode("latin-1").decode("utf-8")
    raw = re.sub(r"\\X\\([0-9A-F]{2})", lambda found: chr(int(found[1], 16)), raw)
    wide = r"\\X2\\((?:[0-9A-F]{4})+)\\X0\\"
    return re.sub(wide, lambda found: bytes.fromhex(found[1]).decode("utf-16-be", "replace"), raw).strip()


def _colour(index: int) -> Colour:
    count = len(_LEVELS)
    return _LEVELS[index % count], _LEVELS[index // count % count], _LEVELS[index // count**2]


def _painted(text: str, items: dict[int, str], colours: dict[int, Colour]) -> str:
    """The file with these colours on these items, in place of its own."""
    added: list[str] = []
    free = max(items) + 1

    def add(item: str) -> str:
        added.append(f"#{free + len(added)}={item};\n")
        return f"#{free + len(added) - 1}"

    styled = []
    for number, colour in colours.items():
        style = add("COLOUR_RGB(''," + ",".join(f"{level / 255:.6f}" for level in colour) + ")")
        for wrapper in (
            "FILL_AREA_STYLE_COLOUR('',{})",
            "FILL_AREA_STYLE('',({}))",
            "SURFACE_STYLE_FILL_AREA({})",
            "SURFACE_SIDE_STYLE('',({}))",
            "SURFACE_STYLE_USAGE(.BOTH.,{})",
            "PRESENTATION_STYLE_ASSIGNMENT(({}))",
        ):
            style = add(wrapper.format(style))
        styled.append(add(f"STYLED_ITEM('',({style}),#{number})"))
    context = next((number for number, item in items.items() if "GEOMETRIC_REPRESENTATION_CONTEXT" in item), 0)
    add(f"MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION('',({','.join(styled)}),#{context})")

    def without_style(found: re.Match[str]) -> str:
        is_style = re.match(r"\w*STYLED_ITEM|MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION", found[2])
        return f"#{found[1]}=REPRESENTATION_ITEM('');" if is_style else found[0]

    head, _, tail = _STATEMENT.sub(without_style, text).rpartition("ENDSEC")
    return head + "".join(added) + "ENDSEC" + tail


def _unit(items: dict[int, str]) -> float | None:
    assigned = (re.search(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\s*\(([^)]*)", item) for item in items.values())
    numbers = {int(number) for found in assigned if found for number in re.findall(r"#(\d+)", found[1])}
    units = {_metres(items, items[number]) for number in numbers if "LENGTH_UNIT" in items[number]}
    return units.pop() if len(units) == 1 else None


def _metres(items: dict[int, str], unit: str, depth: int = 0) -> float | None:
    """The size of a length unit, which is the metre with a prefix or a multiple of another unit."""
    if found := re.search(r"SI_UNIT\s*\(\s*([^,\s]+)\s*,\s*\.METRE\.", unit):
        return _PREFIXES.get(found[1])
    converted = re.search(rf"CONVERSION_BASED_UNIT\s*\(\s*{_STRING}\s*,\s*#(\d+)", unit)
    measure = converted and re.search(r"(\d+\.\d*(?:E[-+]?\d+)?)[\s)]*,\s*#(\d+)", items[int(converted[1])])
    base = _metres(items, items[int(measure[2])], depth + 1) if measure and depth < 3 else None
    return float(measure[1]) * base if measure and base else None
