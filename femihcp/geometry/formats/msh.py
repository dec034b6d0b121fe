"""Gmsh's own format, in versions 2 and 4.1, as text or binary. Elements need not be in a physical group."""

import re
from collections.abc import Iterator

import numpy as np

from femihcp.geometry.formats import contents
from femihcp.geometry.formats.contents import EXPORT_AGAIN, SHAPES, MeshFile, Numbering, corner_lists, name_in
from femihcp.geometry.formats.decks import decoded
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.errors import InputError, refuse

#: For each shape, Gmsh's types with their numbers of nodes.
_COUNTS = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3},
    "triangle": {2: 3, 9: 6},
    "quad": {3: 4, 16: 8, 10: 9},
    "tetra": {4: 4, 11: 10},
    "pyramid": {7: 5, 19: 13, 14: 14},
    "wedge": {6: 6, 18: 15, 13: 18},
    "hexahedron": {5: 8, 17: 20, 12: 27},
}
_TYPES = {kind: (shape, count) for shape, counts in _COUNTS.items() for kind, count in counts.items()}
_EDGES = {
    "tetra": corner_lists("12 23 31 14 34 24"),
    "pyramid": corner_lists("12 14 15 23 25 34 35 45"),
    "wedge": corner_lists("12 13 14 23 25 36 45 46 56"),
    "hexahedron": corner_lists("12 14 15 23 26 34 37 48 56 58 67 78"),
}
HEADER = re.compile(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+(\d+)")
#: A block of elements: its type, its nodes (elements, nodes), and the physical groups that all of them are in.
_Block = tuple[int, Indices, list[int]]


def _cut_short(section: str) -> InputError:
    return refuse(f"its section ${section} is missing or not whole", EXPORT_AGAIN)


class _Section:
    """The numbers of one section, in turn. A binary file's `size` is the bytes of a count; a text's is 0."""

    def __init__(self, raw: bytes, name: str, size: int) -> None:
        self.name = name
        self.size = size
        opening = re.search(rb"\$" + name.encode() + rb"[ \t\r]*\n", raw)
        end = raw.find(f"$End{name}".encode(), opening.end()) if opening else -1
        if not opening or end < 0:
            raise _cut_short(name)
        self.raw = raw[opening.end() : end]
        self.place = 0
        try:
            self.numbers = np.zeros(0) if size else np.array(self.raw.split(), dtype=float)
        except ValueError:
            raise refuse(f"its section ${name} holds text that is not a number", EXPORT_AGAIN) from None

    def take(self, count: int, kind: str | np.dtype[np.void]) -> Array:
        step = np.dtype(kind).itemsize if self.size else 1
        start = self.place
        self.place += int(count) * step
        if count < 0 or self.place > len(self.raw if self.size else self.numbers):
            raise _cut_short(self.name)
        return np.frombuffer(self.raw, kind, count, start) if self.size else self.numbers[start : self.place]

    def whole(self, count: int) -> list[int]:
        return [int(value) for value in self.take(count, "<i4")]

    def counts(self, count: int) -> Indices:
        return self.take(count, f"<i{self.size or 8}").astype(np.int64)

    def first_line(self) -> int:
        """Version 2 opens a section with a count, as text even in a binary file."""
        if not self.size:
            return self.whole(1)[0]
        self.place = self.raw.index(b"\n") + 1
        return int(self.raw[: self.place])


def _type(kind: int) -> tuple[str, int]:
    if kind not in _TYPES:
        raise refuse(f"has elements of Gmsh's type {kind}, which is not read", "Set Mesh.ElementOrder to 1 or 2.")
    return _TYPES[kind]


def _physical_groups(section: _Section) -> dict[tuple[int, int], list[int]]:
    """By the dimension and the tag of each entity. A sign only says which way the entity faces."""
    found = {}
    for dimension, count in enumerate(section.counts(4)):
        for _ in range(count):
            (tag,) = section.whole(1)
            section.take(6 if dimension else 3, "<f8")
            found[dimension, tag] = [abs(group) for group in section.whole(section.counts(1)[0])]
            if dimension:
                section.whole(section.counts(1)[0])
    return found


def _nodes_4(section: _Section) -> tuple[Indices, Array]:
    numbers = []
    points: list[Array] = [np.zeros((0, 3))]
    for _ in range(section.counts(4)[0]):
        dimension, _, parametric = section.whole(3)
        count = int(section.counts(1)[0])
        numbers.append(section.counts(count))
        width = 3 + dimension * parametric
        points.append(section.take(count * width, "<f8").reshape(count, width)[:, :3])
    return contents.joined(numbers), np.vstack(points)


def _elements_4(section: _Section, groups: dict[tuple[int, int], list[int]]) -> Iterator[_Block]:
    for _ in range(section.counts(4)[0]):
        dimension, entity, kind = section.whole(3)
        count = int(section.counts(1)[0])
        width = 1 + _type(kind)[1]
        yield kind, section.counts(count * width).reshape(count, width)[:, 1:], groups.get((dimension, entity), [])


def _nodes_2(section: _Section) -> tuple[Indices, Array]:
    count = section.first_line()
    if not section.size:
        table = section.take(4 * count, "<f8").reshape(count, 4)
        return table[:, 0].astype(np.int64), table[:, 1:]
    records = section.take(count, np.dtype([("number", "<i4"), ("point", "<f8", 3)]))
    return records["number"], records["point"]  # type: ignore[call-overload]


def _elements_2(section: _Section) -> Iterator[_Block]:
    """An element is its number, its tags and its nodes. The first tag is its physical group, or 0."""
    rows: dict[tuple[int, int], list[list[int]]] = {}
    left = section.first_line()
    while left > 0:
        # A binary file has one heading for a run of elements. In a text the number comes before the type.
        heading = section.whole(3)
        kind, count, tags = heading if section.size else (heading[1], 1, heading[2])
        first = 1 if section.size else 0
        width = first + tags + _type(kind)[1]
        for row in section.take(count * width, "<i4").astype(np.int64).reshape(count, width).tolist():
            rows.setdefault((kind, abs(row[first]) if tags else 0), []).append(row[first + tags :])
        left -= count
    for (kind, group), nodes in rows.items():
        yield kind, np.array(nodes), [group] if group else []


def _names(raw: bytes) -> dict[tuple[int, int], str]:
    listed = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", raw, re.DOTALL)
    rows = re.findall(r'(\d+)[ \t]+(\d+)[ \t]+"(.+)"', decoded(listed[1])) if listed else []
    return {(int(dimension), int(tag)): name for dimension, tag, name in rows}


def read_msh(raw: bytes, header: re.Match[bytes]) -> MeshFile:
    size = int(header[3]) if header[2] == b"1" else 0
    if size and not raw[header.end() :].lstrip(b" \r\n").startswith(b"\x01\0\0\0"):
        raise refuse("is binary, with its bytes in an order that is not read", "Save it as text.")
    if b"$PartitionedEntities" in raw:
        raise refuse("is a partitioned mesh, which is not read", "Save it without partitions.")
    if header[1].startswith(b"2"):
        numbers, points = _nodes_2(_Section(raw, "Nodes", size))
        blocks = list(_elements_2(_Section(raw, "Elements", size)))
    else:
        groups = _physical_groups(_Section(raw, "Entities", size)) if b"$Entities" in raw else {}
        numbers, points = _nodes_4(_Section(raw, "Nodes", size))
        blocks = list(_elements_4(_Section(raw, "Elements", size), groups))
    names = _names(raw)
    if names and header[1].startswith(b"2") and not any(tags for _, _, tags in blocks):
        rule = "has names but no element in any group, as Gmsh writes version 2 with SaveAll"
        raise refuse(rule, "Save it in version 4, or without SaveAll.")
    mesh = MeshFile(np.array(points))
    nodes = Numbering(numbers, np.arange(len(numbers)), "node")
    for kind, table, tags in blocks:
        shape = _TYPES[kind][0]
        elements = mesh.add(shape, nodes.require(table, "an element"), _EDGES)
        for tag in tags:
            name_in(mesh.groups, names.get((SHAPES[shape].dimension, tag), str(tag)), elements)
    return mesh
