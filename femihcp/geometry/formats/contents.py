"""What a mesh file holds, whatever its format: nodes, blocks of elements, and names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from femihcp.problem.arrays import Array, Indices
from femihcp.problem.errors import InputError, refuse

#: Tuples of an element's corners, counted from 0: its edges, or its sides.
Corners = tuple[tuple[int, ...], ...]
EXPORT_AGAIN = "It may be damaged or cut short: export it again."
USUAL_ELEMENTS = "Export tetrahedra, hexahedra, wedges, pyramids, triangles or quadrilaterals of first or second order."


def corner_lists(text: str) -> Corners:
    """From "12 23 31", which counts from 1 as the programs' manuals do."""
    return tuple(tuple(int(digit) - 1 for digit in word) for word in text.split())


class ElementShape(NamedTuple):
    """`edges` are in the order in which VTK, Abaqus and MED list the nodes on them."""

    dimension: int
    corners: int
    edges: Corners
    sides: Corners


SHAPES = {
    name: ElementShape(dimension, corners, corner_lists(edges), corner_lists(sides))
    for name, dimension, corners, edges, sides in (
        ("vertex", 0, 1, "", ""),
        ("line", 1, 2, "12", ""),
        ("triangle", 2, 3, "12 23 31", "12 23 31"),
        ("quad", 2, 4, "12 23 34 41", "12 23 34 41"),
        ("tetra", 3, 4, "12 23 31 14 24 34", "123 142 243 341"),
        ("pyramid", 3, 5, "12 23 34 41 15 25 35 45", "1234 152 253 354 451"),
        ("wedge", 3, 6, "12 23 31 45 56 64 14 25 36", "123 465 1452 2563 3641"),
        ("hexahedron", 3, 8, "12 23 34 41 56 67 78 85 15 26 37 48", "1234 5876 1562 2673 3784 4851"),
    )
}
#: Nastran and Exodus list the upright edges before those of the top.
UPRIGHT_FIRST = {
    "wedge": corner_lists("12 23 31 14 25 36 45 56 64"),
    "hexahedron": corner_lists("12 23 34 41 15 26 37 48 56 67 78 85"),
}
_SIDE_SHAPES = {2: "line", 3: "triangle", 4: "quad"}


@dataclass(frozen=True, eq=False)
class Elements:
    """`corners` (elements, corners), and the `middles` (elements, edges) of the shape's edges, or −1 for none."""

    shape: str
    corners: Indices
    middles: Indices | None = None

    @property
    def dimension(self) -> int:
        return SHAPES[self.shape].dimension


@dataclass(eq=False)
class MeshFile:
    """Elements are counted from 0, through the blocks in turn.

    `groups` name elements of any dimension. `surfaces` name elements that the file calls a boundary, and `skins` cells
    whose free sides are one. `notes` tell the user what was left out. `axisymmetric` is set if the elements say so.
    """

    points: Array = field(default_factory=lambda: np.zeros((0, 3)))
    blocks: list[Elements] = field(default_factory=list)
    groups: dict[str, list[Indices]] = field(default_factory=dict)
    surfaces: dict[str, list[Indices]] = field(default_factory=dict)
    skins: dict[str, list[Indices]] = field(default_factory=dict)
    node_sets: dict[str, list[Indices]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    axisymmetric: bool = False
    starts: list[int] = field(default_factory=lambda: [0])

    def add(self, shape: str, nodes: ArrayLike, orders: Mapping[str, Corners] | None = None) -> Indices:
        """Add a block and return its elements' numbers.

        `nodes` (elements, nodes) are the corners, then any nodes on edges in the order of `orders` or else the usual
        one. Nodes in the middle of a face or a cell come last, and are not needed.
        """
        table = np.asarray(nodes, dtype=np.int64)
        _, count, edges, _ = SHAPES[shape]
        middles = None
        if edges and table.shape[1] >= count + len(edges):
            listed = [set(edge) for edge in (orders or {}).get(shape, edges)]
            middles = table[:, [count + listed.index(set(edge)) for edge in edges]]
        elif table.shape[1] not in (count, count + 1):
            raise unusual(f"{shape} with {table.shape[1]} nodes")
        self.blocks.append(Elements(shape, table[:, :count], middles))
        self.starts.append(self.starts[-1] + len(table))
        return np.arange(self.starts[-2], self.starts[-1])

    def by_block(self, elements: Indices) -> list[tuple[int, Indices]]:
        """The blocks that these elements are in, each with the places among `elements` of its own."""
        owners = np.searchsorted(self.starts, elements, side="right") - 1
        return [(int(block), np.flatnonzero(owners == block)) for block in np.unique(owners)]

    def add_sides(self, elements: Indices, sides: ArrayLike, tables: Mapping[str, Corners], where: str) -> Indices:
        """Add the `sides` of some elements as elements. They count from 1, in the program's own `tables` by shape."""
        numbers = np.broadcast_to(sides, elements.shape)
        added: list[Indices] = []
        for index, own in self.by_block(elements):
            block = self.blocks[index]
            table = tables.get(block.shape, ())
            for side in np.unique(numbers[own]):
                if not 1 <= side <= len(table):
                    raise refuse(f"{where} names side {side} of a {block.shape}, which has no such side", EXPORT_AGAIN)
                rows = elements[own[numbers[own] == side]] - self.starts[index]
                corners = list(table[side - 1])
                added.append(self.add(_SIDE_SHAPES[len(corners)], block.corners[rows][:, corners]))
        return joined(added)

    def nodes_of(self, elements: Indices) -> Indices:
        found: list[Indices] = []
        for index, own in self.by_block(elements):
            block = self.blocks[index]
            rows = elements[own] - self.starts[index]
            found += [nodes[rows].ravel() for nodes in (block.corners, block.middles) if nodes is not None]
        return np.setdiff1d(joined(found), [-1])


def name_in(names: dict[str, list[Indices]], name: str, members: ArrayLike) -> None:
    """A name that comes again gains members."""
    names.setdefault(name, []).append(np.asarray(members, dtype=np.int64))


def joined(parts: Sequence[ArrayLike]) -> Indices:
    return np.concatenate([np.zeros(0, dtype=np.int64), *(np.asarray(part, dtype=np.int64) for part in parts)])


def in_three_columns(points: ArrayLike) -> Array:
    table = np.asarray(points, dtype=float)
    return np.pad(table, ((0, 0), (0, 3 - table.shape[1])))


def unusual(kind: str) -> InputError:
    return refuse(f"has elements of the type {kind}, which is not read", USUAL_ELEMENTS)


def left_out(counts: Mapping[str, int]) -> list[str]:
    listed = ", ".join(f"{count} {kind}" for kind, count in counts.items())
    return [f"These are left out, and conduct no heat here: {listed}."] if counts else []


class Numbering:
    """From a file's own numbers of its nodes or elements to the `places` that they have here."""

    def __init__(self, numbers: ArrayLike, places: ArrayLike, what: str) -> None:
        given = np.asarray(numbers, dtype=np.int64)
        order = np.argsort(given, kind="stable")
        self.numbers = given[order]
        self.places = np.asarray(places, dtype=np.int64)[order]
        self.what = what
        if (twice := np.flatnonzero(np.diff(self.numbers) == 0)).size:
            raise refuse(f"defines {what} {self.numbers[twice[0]]} twice", f"Give each {what} a number of its own.")

    def find(self, numbers: ArrayLike) -> Indices:
        """The places, and −1 for a number that the file does not define."""
        wanted = np.asarray(numbers, dtype=np.int64)
        if not self.numbers.size:
            return np.full(wanted.shape, -1)
        found = np.searchsorted(self.numbers, wanted).clip(max=len(self.numbers) - 1)
        return np.where(self.numbers[found] == wanted, self.places[found], -1)

    def require(self, numbers: ArrayLike, where: str, corners: int | None = None) -> Indices:
        """The places. In the columns after the `corners`, 0 stands for no node."""
        wanted = np.asarray(numbers, dtype=np.int64)
        found = self.find(wanted)
        missing = found < 0
        if corners is not None:
            missing[:, corners:] &= wanted[:, corners:] != 0
        if missing.any():
            rule = f"{where} uses {self.what} {wanted[missing][0]}, which the file does not define"
            raise refuse(rule, EXPORT_AGAIN)
        return found

    def between(self, first: int, last: int, step: int = 1) -> Indices:
        """A range may pass over numbers that are not used."""
        return self.places[(self.numbers >= first) & (self.numbers <= last) & ((self.numbers - first) % step == 0)]
