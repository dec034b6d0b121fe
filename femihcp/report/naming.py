"""Quantities in an engineer's words: "heat flux on the cone" for the path boundaries.surface.flux."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from femihcp.report.display import Display, label_of

_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth", "tenth")
_FACES = {
    "front": "the front face",
    "back": "the back face",
    "side": "the side",
    "sides": "the sides",
    "outer": "the outer surface",
    "inner": "the inner surface",
    "outside": "the model",
}
_ROUND_FACES = {"front": "the outer surface", "back": "the inner surface"}
_FACES_BY_SHAPE = {
    "cylinder": _ROUND_FACES,
    "sphere": _ROUND_FACES,
    "blunted_cone": {"surface": "the cone", "base": "the base of the cone", "inner": "the inside of the cone"},
}
#: A boundary with such a name needs a noun after it.
_ADJECTIVE = re.compile(r"\w{3,}ed|\w+ward|hot|cold|warm|upper|lower|left|right|rear|external|internal|\w+stream")
#: Keys whose own words would not be understood alone, by the section of the case that holds them.
_OWN_WORDS = {
    "boundaries": {"surroundings": "temperature of the surroundings", "temperature": "imposed temperature"},
    "body": {"wall": "wall thickness", "source": "heat source", "resistance": "contact resistance"},
    "materials": {"conductivity": "thermal conductivity"},
    "sensors": {"scale": "scale factor"},
    "maps": {"scale": "scale factor", "band": "spectral band", "planck": "Planck constant"},
    "": {"start": "start of heating", "readings": "noise of the readings", "mesh": "error of the mesh"},
}
#: Tables that only group keys, and add nothing to their names.
_SILENT = ("radiometry", "camera", "value")
_BODIES = {"blunted_cone": "the cone", "thick_cylinder": "the cylinder", "slipping_cylinder": "the cylinder"}


def sentence(words: str) -> str:
    """With a capital first, and the other letters as they are."""
    return words[:1].upper() + words[1:]


def _counted(index: int, noun: str, count: int) -> str:
    """Such as "the second layer". Ordinals, since the case counts from 0 and people from 1."""
    if count == 1:
        return f"the {noun}"
    if index < len(_ORDINALS):
        return f"the {_ORDINALS[index]} {noun}"
    place = index + 1
    ending = "th" if place % 100 in (11, 12, 13) else {1: "st", 2: "nd", 3: "rd"}.get(place % 10, "th")
    return f"the {place}{ending} {noun}"


def _entry(part: Any, key: str) -> Any:
    """None where the resolved case does not have it."""
    if isinstance(part, Mapping):
        return part.get(key)
    return part[int(key)] if isinstance(part, list) and key.isdigit() and int(key) < len(part) else None


def _split(path: str, names: Sequence[str]) -> tuple[str, list[str]]:
    """A user's name, which may hold dots, and the keys after it."""
    name = max((name for name in names if f"{path}.".startswith(f"{name}.")), key=len, default=path.split(".")[0])
    return name, [key for key in path[len(name) :].split(".") if key]


class CaseNames:
    """The words for the parts of one result's case. A key that is unknown here is named by its own words."""

    def __init__(self, summary: Mapping[str, Any]) -> None:
        self._summary = summary
        self._case = summary.get("case") or {}
        self._shape: str = self._case.get("body", {}).get("shape") or summary.get("shape", "")

    def boundary(self, name: str) -> str:
        if known := (_FACES | _FACES_BY_SHAPE.get(self._shape, {})).get(name):
            return known
        if not re.fullmatch(r"[a-z]{3,}([ _][a-z]{2,})*", name):
            return f'"{name}"'
        return f"the {name.replace('_', ' ')}" + " surface" * bool(_ADJECTIVE.fullmatch(name))

    def on(self, key: str, boundary: str) -> str:
        return f"{label_of(key)} on {self.boundary(boundary)}"

    def readings(self, group: str) -> str:
        """For a group of the result, "sensors/NAME" or "maps/N"."""
        kind, _, name = group.partition("/")
        return f'sensor "{name}"' if kind == "sensors" else self._map(int(name))

    def _map(self, index: int) -> str:
        maps = self._case.get("maps") or []
        is_movie = isinstance(_entry(_entry(maps, str(index)), "time"), list | Mapping)
        return _counted(index, "temperature movie" if is_movie else "temperature map", len(maps))

    def _sensor(self, index: str) -> str:
        name = _entry(_entry(self._case.get("sensors"), index), "name")
        return _counted(int(index), "sensor", 0) if name is None else f'sensor "{name}"'

    def of(self, path: str) -> str:
        """The quantity at a path of the case, or an input of an error budget."""
        section, _, rest = path.partition(".")
        if not rest:
            return _OWN_WORDS[""].get(path, label_of(path))
        if section in ("boundaries", "materials"):
            name, keys = _split(rest, list(self._case.get(section, ())))
            part = _entry(self._case.get(section), name)
            owner = f"on {self.boundary(name)}" if section == "boundaries" else f"of {name.replace('_', ' ')}"
        elif section in ("sensors", "maps") and rest[0].isdigit():
            index, *keys = rest.split(".")
            part = _entry(self._case.get(section), index)
            owner = f"of {self._sensor(index) if section == 'sensors' else self._map(int(index))}"
            if keys == ["camera"]:
                return f"placing of the camera {owner}"
        else:
            keys, part, owner = rest.split("."), self._case.get(section), ""
            if section == "output":
                keys, owner = keys[1:], f"in the {label_of(keys[0])}"
            elif len(keys) == 1 and keys[0] in ("radius", "length", "wall", "diameter", "half_angle", "slip_angle"):
                owner = f"of {_BODIES.get(self._shape, 'the body')}"
        return " ".join(filter(None, self._words(section, keys, part, owner))) or owner.partition(" ")[2]

    def _words(self, section: str, keys: list[str], part: Any, owner: str) -> list[str]:
        """The quantity, the entries of lists that it is in, its owner, and which of its values is meant."""
        words: list[str] = []
        within: list[str] = []
        which = ""
        for place, key in enumerate(keys):
            if not key.isdigit():
                words += [] if key in _SILENT else [_OWN_WORDS.get(section, {}).get(key, label_of(key))]
            elif place < len(keys) - 1 and words:
                within.insert(0, f"of {_member(words.pop(), int(key), part)}")
            elif words == ["spectral band"]:
                words.insert(0, f"{'upper' if int(key) else 'lower'} end of the")
            else:
                which = self._which(int(key), part)
            part = _entry(part, key)
        return [" ".join(words), *within, owner, which] if words else []

    def _which(self, index: int, part: Any) -> str:
        """One value of a table against temperature, or one component."""
        if isinstance(temperature := _entry(_entry(part, "at"), str(index)), int | float):
            return f"at {Display(self._summary).text(temperature, 'K')}"
        return f"along {_counted(index, 'axis', 0)}" if isinstance(part, list) else f"({_counted(index, 'value', 0)})"

    def reworded(self, text: str) -> str:
        """A warning with its unknowns and maps in words. Keys that it tells the user to set stay as they are."""
        summary = self._summary
        results = (summary, *summary.get("methods", {}).values())
        unknowns = {path for found in results for key in ("parameters", "fields") for path in found.get(key) or ()}
        words = {path: f"the {self.of(path)}" for path in unknowns if "." in path}
        words |= {f"maps.{index}": self._map(index) for index in range(len(self._case.get("maps") or ()))}
        if not words:
            return text
        paths = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
        pattern = rf"(?<![\w.`])(?<![Ss]et )(?<![Gg]ive )({paths})(?!\.?\w| =|`)"

        def replacement(found: re.Match[str]) -> str:
            opens = not found.start() or text[: found.start()].endswith(". ")
            return sentence(words[found[1]]) if opens else words[found[1]]

        return re.sub(pattern, replacement, text)


def _member(noun: str, index: int, members: Any) -> str:
    """One layer, coat or contact."""
    member = _entry(members, str(index))
    if between := _entry(member, "between"):
        return f"the joint between {' and '.join(map(str, between))}"
    material = _entry(member, "material")
    count = len(members) if isinstance(members, list) else 0
    return _counted(index, noun.removesuffix("s"), count) + (f" ({material})" if material else "")
