"""Nastran and OptiStruct bulk data."""

from collections import Counter
from pathlib import Path

import numpy as np

from femihcp.geometry.formats import contents
from femihcp.geometry.formats.contents import SHAPES, MeshFile, Numbering, corner_lists, joined, name_in
from femihcp.geometry.formats.nastran_cards import Card, read_bulk
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.errors import refuse

#: For each card: its shape, and the most nodes that are read.
_ELEMENTS = {
    "CTETRA": ("tetra", 10),
    "CPYRAM": ("pyramid", 13),
    "CPYRA": ("pyramid", 13),
    "CPENTA": ("wedge", 15),
    "CHEXA": ("hexahedron", 20),
    "CTRIA6": ("triangle", 6),
    **dict.fromkeys(("CTRIA3", "CTRIAR"), ("triangle", 3)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR"), ("quad", 4)),
    **dict.fromkeys(("CQUAD8", "CQUAD9", "CQUAD"), ("quad", 8)),
    **dict.fromkeys(("CBAR", "CBEAM", "CROD", "CTUBE"), ("line", 2)),
}
_AREAS = {"AREA3": "triangle", "AREA6": "triangle", "AREA4": "quad", "AREA8": "quad"}
#: The sides of CHBDYE.
_SIDES = {
    "tetra": corner_lists("132 124 234 314"),
    "wedge": corner_lists("321 1254 2365 3146 456"),
    "hexahedron": corner_lists("4321 1265 2376 3487 4158 5678"),
}
#: Other solids and plane elements begin so. The body would have holes without them.
_UNREAD_CELLS = ("CTRIA", "CTRAX", "CQUAD", "CQAXI", "CTAXI", "CPLST", "CHEX", "CIHEX", "CPENT", "CTET", "CWEDGE")
#: Springs, masses, rigid links, contacts and the like begin so.
_LINKS: tuple[str, ...] = ("CELAS", "CBUSH", "CDAMP", "CGAP", "CONM", "CMASS", "CONROD", "CWELD", "CFAST", "CHBDYP")
_LINKS += ("RBE", "RBAR", "MPC", "BGSET", "BCTSET", "TIE", "CONTACT")
#: The field at which each load's list of surface elements begins.
_LOADS = {"QBDY1": 2, "QBDY3": 3}


class _Systems:
    """Coordinate systems, each given by its origin, a point on its z axis and one in its x-z plane."""

    def __init__(self, cards: list[Card]) -> None:
        self._cards = {card.whole(0): card for card in cards if card.name in ("CORD2R", "CORD2C", "CORD2S")}

    def to_basic(self, system: int, points: Array, seen: tuple[int, ...] = ()) -> Array:
        if not system:
            return points
        if system not in self._cards or system in seen:
            rule = f"has nodes in the coordinate system {system}, which no CORD2R, CORD2C or CORD2S defines"
            raise refuse(rule, "Export the nodes in the basic system.")
        card = self._cards[system]
        given = np.array([card.real(index) for index in range(2, 11)]).reshape(3, 3)
        origin, on_z, in_plane = self.to_basic(card.whole(1), given, (*seen, system))
        z = on_z - origin
        y = np.cross(z, in_plane - origin)
        if not np.linalg.norm(y) > 0:
            raise card.line.refusal("has points that do not span a plane")
        axes = np.array([np.cross(y, z), y, z])
        return origin + _rectangular(card.name[-1], points) @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _rectangular(kind: str, points: Array) -> Array:
    """Cylindrical coordinates are r, θ, z. Spherical ones are r, the angle from z, and that round z. All in degrees."""
    if kind == "R":
        return points
    radii, angles, heights = points[:, 0], np.radians(points[:, 1]), points[:, 2]
    if kind == "S":
        radii, angles, heights = radii * np.sin(angles), np.radians(heights), radii * np.cos(angles)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def _nodes(cards: list[Card]) -> tuple[Array, Numbering]:
    grids = [card for card in cards if card.name == "GRID"]
    if not grids:
        raise refuse("cannot be read as a Nastran mesh, as it has no GRID card", "Export the bulk data.")
    usual = next((card.whole(1) for card in cards if card.name == "GRDSET"), 0)
    systems = np.array([card.whole(1) if card.text(1) else usual for card in grids])
    points = np.array([[card.real(2), card.real(3), card.real(4)] for card in grids])
    known = _Systems(cards)
    for system in np.unique(systems):
        points[systems == system] = known.to_basic(int(system), points[systems == system])
    return points, Numbering([card.whole(0) for card in grids], np.arange(len(grids)), "GRID")


def _add_block(mesh: MeshFile, nodes: Numbering, cards: list[Card], shape: str, fields: range) -> Indices:
    corners = SHAPES[shape].corners
    table = np.array([[card.whole(index) for index in fields] for card in cards])
    table = table if table[:, corners:].any() else table[:, :corners]
    return mesh.add(shape, nodes.require(table, f"a {cards[0].name}", corners), contents.UPRIGHT_FIRST)


def _add_elements(mesh: MeshFile, nodes: Numbering, by_name: dict[str, list[Card]]) -> Numbering:
    """Each property's number names its elements."""
    numbers, places = [], []
    for name, cards in by_name.items():
        if name in _ELEMENTS:
            shape, count = _ELEMENTS[name]
            numbers.append([card.whole(0) for card in cards])
            places.append(_add_block(mesh, nodes, cards, shape, range(2, 2 + count)))
            properties = np.array([card.whole(1) for card in cards])
            for number in np.unique(properties[properties > 0]):
                name_in(mesh.groups, str(number), places[-1][properties == number])
        elif name.startswith(_UNREAD_CELLS):
            raise contents.unusual(name)
    return Numbering(joined(numbers), joined(places), "element")


def _add_surface_elements(
    mesh: MeshFile, nodes: Numbering, cells: Numbering, by_name: dict[str, list[Card]]
) -> Numbering:
    numbers, places = [], []
    alike: dict[tuple[str, str], list[Card]] = {}
    for card in by_name.get("CHBDYG", []) + by_name.get("CHBDYE", []):
        alike.setdefault((card.name, card.text(2)), []).append(card)
    for (name, kind), cards in alike.items():
        own = np.array([card.whole(0) for card in cards])
        if name == "CHBDYG":
            if kind not in _AREAS:
                raise contents.unusual(f"CHBDYG {kind}")
            numbers.append(own)
            places.append(_add_block(mesh, nodes, cards, _AREAS[kind], range(8, 8 + SHAPES[_AREAS[kind]].corners)))
            continue
        behind = cells.require([card.whole(1) for card in cards], "a CHBDYE")
        for index, rows in mesh.by_block(behind):
            if mesh.blocks[index].shape not in _SIDES:
                raise cards[rows[0]].line.refusal("is not on a CTETRA, CPENTA or CHEXA", "Use CHBDYG there.")
            numbers.append(own[rows])
            places.append(mesh.add_sides(behind[rows], cards[0].whole(2), _SIDES, "a CHBDYE"))
    if places:
        name_in(mesh.surfaces, "CHBDY", joined(places))
    return Numbering(joined(numbers), joined(places), "surface element")


def _listed(card: Card, first: int, numbering: Numbering) -> Indices:
    """Numbers, and ranges written as A THRU B or A THRU B BY C."""
    words = Card(card.line, card.name, [word for word in card.fields[first:] if word])
    found, singles = [], []
    index = 0
    while index < len(words.fields):
        if words.text(index + 1) == "THRU":
            stepped = words.text(index + 3) == "BY"
            step = abs(words.whole(index + 4)) if stepped else 1
            found.append(numbering.between(words.whole(index), words.whole(index + 2), step or 1))
            index += 5 if stepped else 3
        else:
            singles.append(words.whole(index))
            index += 1
    return joined([*found, numbering.require(singles, card.line.place)])


def _add_sets(mesh: MeshFile, cards: list[Card], nodes: Numbering, cells: Numbering, surface: Numbering) -> None:
    """A link is an element too, but of no set here."""
    links = np.unique([card.whole(0) for card in cards if card.name.startswith(_LINKS) and card.text(0).isdecimal()])
    links = np.setdiff1d(links, joined([cells.numbers, surface.numbers]))
    unused = mesh.add("vertex", np.zeros((len(links), 1)))
    faces = Numbering(joined([surface.numbers, links]), joined([surface.places, unused]), "surface element")
    elements = Numbering(joined([cells.numbers, faces.numbers]), joined([cells.places, faces.places]), "element")
    convecting: dict[str, list[int]] = {}
    for card in cards:
        if card.name in _LOADS:
            name_in(mesh.surfaces, f"{card.name} {card.text(0)}", _listed(card, _LOADS[card.name], faces))
        elif card.name == "CONV":
            convecting.setdefault(f"CONV {card.text(1)}", []).append(card.whole(0))
        elif card.name in ("SET3", "SET"):
            name = f"SET {card.text(0)}"
            first = 2 if card.name == "SET3" else 8
            if card.text(1) not in ("GRID", "ELEM") or (card.name == "SET" and card.text(2) not in ("", "LIST")):
                mesh.notes.append(f"{name} is left out, as it is not a list of GRID or ELEM.")
            elif card.text(1) == "GRID":
                name_in(mesh.node_sets, name, _listed(card, first, nodes))
            else:
                name_in(mesh.groups, name, _listed(card, first, elements))
    for name, numbers in convecting.items():
        name_in(mesh.surfaces, name, faces.require(numbers, "a CONV"))


def read_nastran(path: Path) -> MeshFile:
    bulk = read_bulk(path)
    by_name: dict[str, list[Card]] = {}
    for card in bulk.cards:
        by_name.setdefault(card.name, []).append(card)
    points, nodes = _nodes(bulk.cards)
    mesh = MeshFile(points)
    cells = _add_elements(mesh, nodes, by_name)
    solid = any(block.dimension == 3 for block in mesh.blocks)
    for number, name in dict.fromkeys(bulk.names):
        if str(number) in mesh.groups and not name.isdecimal():
            name_in(mesh.groups, name, joined(mesh.groups[str(number)]))
    _add_sets(mesh, bulk.cards, nodes, cells, _add_surface_elements(mesh, nodes, cells, by_name))
    lines = tuple(name for name, (shape, _) in _ELEMENTS.items() if solid and shape == "line")
    mesh.notes += contents.left_out(Counter(card.name for card in bulk.cards if card.name.startswith(_LINKS + lines)))
    return mesh
