"""Tecplot ASCII: zones of points, as one table or as one frame for each time."""

import re
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path

import numpy as np

from femihcp.files.readers import limits
from femihcp.files.readers.columns import make_column, make_table
from femihcp.files.readers.data import Column, DataTable, Options, PointMovie, SurfaceZone
from femihcp.files.readers.headings import SECONDS, folded, name_and_unit
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.errors import Fault, refuse, suggest

_QUOTED = r'"[^"\n]*"'
_VARIABLES = re.compile(r"(?:^|[\s,])VARIABLES\s*=", re.IGNORECASE)
_RECORD = re.compile(rf"{_QUOTED}|\b(ZONE|TEXT|GEOMETRY|CUSTOMLABELS|DATASETAUXDATA|VARAUXDATA)\b", re.IGNORECASE)
_SETTING = re.compile(rf"[\s,]*(?:AUXDATA\s+)?([A-Z][\w.]*)\s*=\s*({_QUOTED}|\([^()]*\)|[^\s,]+)", re.IGNORECASE)
_TITLED_TIME = re.compile(r"(t|time)?\s*[=:]?\s*([-+]?\d*\.?\d+(?:e[-+]?\d\d?)?)\s*(s|ms|us)?", re.IGNORECASE)
_AGAIN = "Export it again in Tecplot's ASCII format."


@dataclass(frozen=True, eq=False)
class _Zone:
    """`values` has one array for each variable, or None for one that is given at cell centres and so is in `centred`.

    `connections` are the numbers that follow the values of a finite-element zone.
    """

    title: str
    time: float | None
    values: list[Array | None]
    size: int
    centred: dict[int, Array]
    settings: dict[str, str]
    connections: Array


def is_tecplot(text: str) -> bool:
    head = re.sub(r"(?m)^[ \t]*#.*", "", text[:20_000])
    return bool(re.match(r"\s*(TITLE|FILETYPE|VARIABLES)\s*=", head, re.IGNORECASE) and _VARIABLES.search(head))


def _zones(text: str, options: Options, notes: list[str]) -> tuple[list[str], list[_Zone]]:
    """The names of the variables, and the zones that are asked for."""
    text = re.sub(r"(?m)^[ \t]*#.*", "", text)
    marks = [found for found in _RECORD.finditer(text) if found[1]]
    starts = [*(mark.start() for mark in marks), len(text)]
    names, rest = _names(text[: starts[0]])
    bodies = [text[mark.end() : end] for mark, end in zip(marks, starts[1:], strict=True) if mark[1].upper() == "ZONE"]
    zones: list[_Zone] = []
    for body in bodies or [rest]:
        zones.append(_zone(body, len(names), zones, notes))
        limits.require_within(len(zones) * zones[-1].size * len(names), limits.TABLE_CELLS, "cells")
    if options.dataset is not None:
        titles = [zone.title for zone in zones]
        if not (zones := [zone for zone in zones if folded(zone.title) == folded(options.dataset)]):
            remedy = suggest(options.dataset, titles)
            raise refuse("is not a zone of the file", remedy, key="dataset", value=options.dataset)
    return names, zones


def read_tecplot_zones(text: str, options: Options, notes: list[str]) -> list[SurfaceZone]:
    names, zones = _zones(text, options, notes)
    if (times := _frames(zones)[1]) is not None:
        raise refuse(f"holds solutions at {len(times)} times", "Export one, or set dataset to the title of one zone.")
    found = []
    for zone in zones:
        nodal = tuple(_column(name, index, [[zone]]) for index, name in enumerate(names))
        nodal = tuple(replace(column, values=column.values[0]) for column in nodal)
        centred = tuple(make_column(names[index], values) for index, values in zone.centred.items())
        if _is_volume(zone):
            found.append(SurfaceZone(zone.title, (), (), is_volume=True))
        elif (cells := _cells(zone)) is None:
            found.append(SurfaceZone(zone.title, nodal, ()))
        else:
            found.append(SurfaceZone(zone.title, nodal, centred, cells.ravel(), np.full(len(cells), cells.shape[1])))
    return found


def _element(zone: _Zone) -> str:
    """Such as "TRIANGLE"; empty for an ordered zone."""
    settings = zone.settings
    kind = (settings.get("ET") or settings.get("ZONETYPE") or "").upper().removeprefix("FE").removeprefix("ORDERED")
    return kind or ("QUADRILATERAL" if settings.get("F", "").upper().startswith("FE") else "")


def _is_volume(zone: _Zone) -> bool:
    if element := _element(zone):
        return element in ("TETRAHEDRON", "BRICK", "POLYHEDRON")
    return all((_count(zone.settings, key) or 1) > 1 for key in "IJK")


def _cells(zone: _Zone) -> Indices | None:
    """(cells, corners), numbered from 0. Points in one row may be scattered, so they have none unless values do."""
    if element := _element(zone):
        corners = {"LINESEG": 2, "TRIANGLE": 3, "QUADRILATERAL": 4}.get(element)
        size = (corners or 0) * (_count(zone.settings, "ELEMENTS", "E") or 0)
        if not size:
            return None
        numbers = zone.connections[:size]
        if len(numbers) < size or not ((numbers >= 1) & (numbers <= zone.size) & (numbers % 1 == 0)).all():
            raise refuse(f'has wrong or too few connections in the zone "{zone.title}"', _AGAIN)
        return numbers.astype(int).reshape(-1, corners or 1) - 1
    sides = [side for key in "KJI" if (side := _count(zone.settings, key) or 1) > 1]
    grid = np.arange(zone.size)
    if len(sides) < 2:
        return np.column_stack([grid[:-1], grid[1:]]) if zone.centred else None
    grid = grid.reshape(sides)
    return np.column_stack([part.ravel() for part in (grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1])])


def read_tecplot(path: Path, text: str, options: Options) -> DataTable | PointMovie:
    notes: list[str] = []
    names, zones = _zones(text, options, notes)
    frames, times = _frames(zones)
    if len({sum(zone.size for zone in frame) for frame in frames}) > 1:
        raise refuse("has different numbers of points at different times", "Set dataset to the title of one zone.")
    columns = [_column(name, index, frames) for index, name in enumerate(names)]
    if len(frames) > 1:
        return PointMovie((path,), f"Tecplot ASCII, {len(zones)} zones", tuple(columns), times, tuple(notes[:1]))
    columns = [replace(column, values=column.values[0]) for column in columns]
    moment = next((zone.time for zone in zones if zone.time is not None), None)
    return replace(make_table(path, "Tecplot ASCII", columns, notes[:1]), moment=moment)


def _names(header: str) -> tuple[list[str], str]:
    """The variables, and what follows them, which is the data where the file has no ZONE."""
    listed = _VARIABLES.split(header, maxsplit=1)[-1]
    end = re.search(r"\n[ \t]*(?:[-+.0-9]|(?:TITLE|FILETYPE)\s*=)", listed, re.IGNORECASE)
    words = re.findall(rf"{_QUOTED}|'[^'\n]*'|[^\s,]+", listed[: end.start()] if end else listed)
    if not words:
        raise refuse("names no VARIABLES", _AGAIN)
    limits.require_within(len(words), 2000, "variables")
    return [word.strip("\"'").strip() for word in words], listed[end.start() :] if end else ""


def _numbers(text: str) -> Array:
    words = text.replace(",", " ").replace("D", "E").replace("d", "e").split()
    try:
        if "*" not in text:
            return np.array(words, dtype=float)
        # 3*1.5 stands for three of them.
        pairs = [word.rpartition("*") for word in words]
        counts = [int(count or 1) for count, _, _ in pairs]
        limits.require_within(sum(map(abs, counts)), limits.TABLE_CELLS, "cells")
        return np.repeat(np.array([value for _, _, value in pairs], dtype=float), counts)
    except ValueError as error:
        raise refuse(f"has something other than a number in a zone ({str(error)[:90]})", _AGAIN) from None


def _listed(text: str, count: int) -> dict[int, str]:
    """([1-2,4]=1, [3]) → each variable's index from 0, with what is assigned to it."""
    found = {}
    for ranges, assigned in re.findall(r"\[([0-9,\s-]*)\]\s*(?:=\s*(\w{1,12}))?", text):
        for low, high in re.findall(r"([0-9]{1,6})(?:\s*-\s*([0-9]{1,6}))?", ranges):
            found.update(dict.fromkeys(range(max(int(low), 1) - 1, min(int(high or low), count)), assigned.upper()))
    return found


def _count(settings: dict[str, str], *keys: str) -> int | None:
    text = next((settings[key] for key in keys if key in settings), None)
    if text is not None and not re.fullmatch("0*[1-9][0-9]{0,9}", text):
        raise refuse(f'has a zone with {keys[0]} = "{text[:20]}", which is not a count', _AGAIN)
    return None if text is None else int(text)


def _settings(body: str) -> tuple[dict[str, str], str]:
    settings, place = {}, 0
    while found := _SETTING.match(body, place):
        settings[found[1].upper()], place = found[2].strip('"').strip(), found.end()
    return settings, body[place:]


def _is_block(settings: dict[str, str], data: str, stored: int, notes: list[str]) -> bool:
    if packing := settings.get("DATAPACKING") or settings.get("F"):
        return "BLOCK" in packing.upper()
    if "VARLOCATION" in settings:
        return True
    if len(data.lstrip().partition("\n")[0].replace(",", " ").split()) != stored:
        notes.append("A zone does not state its DATAPACKING, and was read point by point.")
    return False


def _zone(body: str, count: int, earlier: list[_Zone], notes: list[str]) -> _Zone:
    settings, data = _settings(body)
    numbers = _numbers(data)
    shared = _listed(
        settings.get("VARSHARELIST", "") + re.sub(r"\((.*)\)", r"[\1]", settings.get("D", "")).replace("FECONNECT", ""),
        count,
    )
    passive = _listed(settings.get("PASSIVEVARLIST", ""), count)
    centred = {index for index, place in _listed(settings.get("VARLOCATION", ""), count).items() if place != "NODAL"}
    if "[" not in settings.get("VARLOCATION", "["):
        centred = {
            index for index, place in enumerate(re.findall(r"\w+", settings["VARLOCATION"].upper())) if place != "NODAL"
        }
    stored = [index for index in range(count) if index not in shared and index not in passive]
    kind = (settings.get("ZONETYPE") or settings.get("F") or "").upper()
    nodes = _count(settings, "NODES", "N", *(["I"] if kind.startswith("FE") else []))
    sides = [_count(settings, key) or 1 for key in "IJK"]
    size = nodes or (prod(sides) if "I" in settings or "J" in settings else len(numbers) // max(len(stored), 1))
    limits.require_within(size * count, limits.TABLE_CELLS, "cells")
    cells = (_count(settings, "ELEMENTS", "E") or 0) if nodes else prod(max(side - 1, 1) for side in sides)
    lengths = [cells if index in centred else size for index in stored]
    # A finite-element zone goes on with its connections.
    if not size or len(numbers) < sum(lengths) or (len(numbers) > sum(lengths) and not nodes):
        rule = f"has {len(numbers)} numbers in zone {len(earlier) + 1}, where {size} points need {sum(lengths)}"
        raise refuse(rule, "Check the zone's size against its data; the file may have been cut short.")
    if centred or _is_block(settings, data, len(stored), notes):
        parts = np.split(numbers, np.cumsum(lengths, dtype=int))[:-1]
    else:
        parts = list(numbers[: sum(lengths)].reshape(size, len(stored)).T)
    values: list[Array | None] = [np.full(size, np.nan)] * count
    at_centres = {index: part for index, part in zip(stored, parts, strict=True) if index in centred}
    for index, part in zip(stored, parts, strict=True):
        values[index] = None if index in centred else part
    for index, source in shared.items():
        origin = int(source) if source.isascii() and source.isdigit() else len(earlier)
        if not 1 <= origin <= len(earlier) or earlier[origin - 1].size != size:
            raise refuse(f"shares a variable of zone {len(earlier) + 1} with no earlier zone of its size", _AGAIN)
        values[index] = earlier[origin - 1].values[index]
        if index in earlier[origin - 1].centred:
            at_centres[index] = earlier[origin - 1].centred[index]
    connections = numbers[sum(lengths) :]
    if (sharing := _count(settings, "CONNECTIVITYSHAREZONE") or 0) <= len(earlier) and earlier:
        connections = (
            earlier[sharing - 1].connections if sharing or "FECONNECT" in settings.get("D", "") else connections
        )
    title = settings.get("T", f"Zone {len(earlier) + 1}")
    return _Zone(title, _time(settings), values, size, at_centres, settings, connections)


def _time(settings: dict[str, str]) -> float | None:
    if "SOLUTIONTIME" in settings:
        if (stated := _numbers(settings["SOLUTIONTIME"])).size != 1 or not abs(stated[0]) < 1e30:
            raise refuse("has a SOLUTIONTIME that is not a number", _AGAIN)
        return float(stated[0])
    # A bare number in a title may only count the zones.
    if (found := _TITLED_TIME.fullmatch(settings.get("T", "")[:60])) and (found[1] or found[3]):
        return float(found[2]) * SECONDS[(found[3] or "s").lower()]
    return None


def _frames(zones: list[_Zone]) -> tuple[list[list[_Zone]], Array | None]:
    """Zones of one time are patches of a surface. Untimed zones are frames if their first two variables repeat."""
    timed: dict[float, list[_Zone]] = {}
    for zone in zones:
        if zone.time is not None:
            timed.setdefault(zone.time, []).append(zone)
    if len(timed) > 1:
        if any(zone.time is None for zone in zones):
            raise refuse("has zones with a time and zones without", "Set dataset to the title of the zones to read.")
        return [timed[time] for time in sorted(timed)], np.array(sorted(timed))
    places = min(2, len(zones[0].values) - 1) or 1
    first = [_at_nodes(zones[0], index) for index in range(places)]
    same = all(np.array_equal(_at_nodes(zone, index), first[index]) for zone in zones for index in range(places))
    return ([[zone] for zone in zones] if same else [zones]), None


def _at_nodes(zone: _Zone, index: int) -> Array:
    return np.full(zone.size, np.nan) if (values := zone.values[index]) is None else values


def _column(heading: str, index: int, frames: list[list[_Zone]]) -> Column:
    column = make_column(
        heading, np.array([np.concatenate([_at_nodes(zone, index) for zone in frame]) for frame in frames])
    )
    if any(zone.values[index] is None for frame in frames for zone in frame):
        rule = f'"{name_and_unit(heading)[0]}" is given at cell centres, not at the points'
        return replace(column, fault=Fault(rule, "Interpolate it to the nodes, and export it again."))
    return column
