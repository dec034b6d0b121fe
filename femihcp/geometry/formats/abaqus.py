"""Abaqus and CalculiX input files: nodes, elements, sets and surfaces, in parts and instances or without them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from femihcp.geometry.formats import abaqus_keywords as syntax
from femihcp.geometry.formats.abaqus_keywords import Keyword, fields_of, reals_of, whole_numbers_of
from femihcp.geometry.formats.contents import EXPORT_AGAIN, SHAPES, MeshFile, Numbering, joined, left_out, name_in
from femihcp.geometry.formats.decks import Line
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.errors import refuse

#: S1, S2 and so on are the sides of each shape in their usual order.
_SIDES = {name: shape.sides for name, shape in SHAPES.items()}
#: These make or move nodes and elements, so the mesh would be wrong without them.
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import", "symmetricmodelgeneration")
_JOINTS = "Only pieces that touch are joined; give the resistance of a joint under contacts."
#: These change how heat flows in the user's own model, so the user is told that they are not read.
_UNREAD = {
    "tie": f"*Tie is not read. {_JOINTS}",
    "equation": f"*Equation is not read. {_JOINTS}",
    "mpc": f"*MPC is not read. {_JOINTS}",
    "gapconductance": f"*Gap Conductance is not read. {_JOINTS}",
    "orientation": "*Orientation is not read. Give the directions of a conductivity as the material's axes.",
    "shellsection": "*Shell Section is not read: a shell has no thickness here, and only names a boundary.",
}


@dataclass(eq=False)
class _Named:
    """A set or a surface. Abaqus ignores the case of names, so the first `spelling` is kept."""

    spelling: str
    internal: bool = False
    members: list[Indices] = field(default_factory=list)
    skins: list[Indices] = field(default_factory=list)
    nodes: list[Indices] = field(default_factory=list)


class _Scope:
    """An instance, or all that stands outside the parts. It adds its nodes and elements to the `mesh`."""

    def __init__(self, mesh: MeshFile, keywords: list[Keyword], instances: Mapping[str, "_Scope"], name: str = ""):
        self.mesh = mesh
        self.name = name
        self.instances = instances
        self.named: dict[str, dict[str, _Named]] = {"nset": {}, "elset": {}, "surface": {}, "material": {}}
        self.types: Counter[tuple[str, str]] = Counter()
        self.numbering = {"nset": self._add_nodes(keywords)}
        self.numbering["elset"] = self._add_elements([one for one in keywords if one.name == "element"])
        for keyword in keywords:
            if keyword.name in ("nset", "elset"):
                self._add_set(keyword)
        for keyword in keywords:
            if keyword.name == "surface":
                self._add_surface(keyword)
            elif keyword.name == "solidsection" and keyword.options.get("material"):
                section = self._find("elset", keyword.needed("elset"), keyword.line)
                self._entry("material", keyword.options["material"], keyword).members += section.members
                section.internal = False

    def _entry(self, kind: str, name: str, keyword: Keyword) -> _Named:
        return self.named[kind].setdefault(name.upper(), _Named(name, "internal" in keyword.options))

    def _add_nodes(self, keywords: list[Keyword]) -> Numbering:
        first = len(self.mesh.points)
        numbers: list[int] = []
        points = [self.mesh.points]
        origin: Array = np.zeros(3)
        axes: Array = np.eye(3)
        for keyword in keywords:
            if keyword.name == "system":
                origin, axes = _system(keyword)
            elif keyword.name == "node":
                if name := keyword.options.get("nset"):
                    self._entry("nset", name, keyword).members.append(
                        first + len(numbers) + np.arange(len(keyword.data))
                    )
                numbers += [whole_numbers_of(line, 1)[0] for line in keyword.data]
                points.append(origin + _positions(keyword) @ axes)
        self.mesh.points = np.vstack(points)
        return Numbering(numbers, first + np.arange(len(numbers)), "node")

    def _add_elements(self, keywords: list[Keyword]) -> Numbering:
        numbers, places = [], []
        for keyword in keywords:
            kind = keyword.needed("type").upper()
            shape, count = syntax.element_type(kind)
            table = _connectivity(keyword, count)
            nodes = self.numbering["nset"].require(
                table[:, 1:], keyword.line.place, SHAPES[shape].corners if count else 0
            )
            numbers.append(table[:, 0])
            places.append(self.mesh.add(shape, nodes))
            self.types[kind, shape] += len(table)
            if name := keyword.options.get("elset"):
                self._entry("elset", name, keyword).members.append(places[-1])
        return Numbering(joined(numbers), joined(places), "element")

    def _owner(self, word: str) -> tuple["_Scope", str]:
        """For a word like "Instance.name", that instance and the rest."""
        for name, scope in self.instances.items():
            if word.upper().startswith(f"{name}."):
                return scope, word[len(name) + 1 :].strip('"')
        return self, word

    def _find(self, kind: str, word: str, line: Line) -> _Named:
        scope, name = (self, word) if word.upper() in self.named[kind] else self._owner(word)
        if name.upper() not in scope.named[kind]:
            raise line.refusal(f'uses the {kind} "{word}", which is not defined before it')
        return scope.named[kind][name.upper()]

    def _members(self, kind: str, words: list[str], line: Line) -> Indices:
        """Words are numbers or names. An undefined number gives −1."""
        found = [self.numbering[kind].find([int(word) for word in words if word.isdecimal()])]
        for word in words:
            if word and not word.isdecimal():
                scope, rest = self._owner(word)
                single = scope is not self and rest.isdecimal()
                found += [scope.numbering[kind].find([int(rest)])] if single else self._find(kind, word, line).members
        return joined(found)

    def _add_set(self, keyword: Keyword) -> None:
        kind = keyword.name
        scope = self
        if instance := keyword.options.get("instance"):
            if instance.upper() not in self.instances:
                raise keyword.line.refusal("names an instance that the file does not define")
            scope = self.instances[instance.upper()]
        if kind == "nset" and (elements := keyword.options.get("elset")):
            members = self.mesh.nodes_of(scope._members("elset", [elements], keyword.line))
        elif "generate" in keyword.options:
            members = joined([scope.numbering[kind].between(*_range(line)) for line in keyword.data])
        else:
            members = scope._members(kind, [word for line in keyword.data for word in fields_of(line)], keyword.line)
        name = keyword.needed(kind)
        if members.size and (members < 0).all():
            self.mesh.notes.append(f'The set "{name}" is left out, as the file defines none of its members.')
        elif (members < 0).any():
            rule = f"has {(members < 0).sum()} members that the file does not define"
            raise keyword.line.refusal(rule, EXPORT_AGAIN)
        self._entry(kind, name, keyword).members.append(members[members >= 0])

    def _add_surface(self, keyword: Keyword) -> None:
        surface = self._entry("surface", keyword.needed("name"), keyword)
        kind = keyword.options.get("type", "element").upper()
        combination = keyword.options.get("combine", "").upper()
        if combination == "UNION":
            for line in keyword.data:
                for part in (self._find("surface", word, line) for word in fields_of(line)):
                    surface.members += part.members
                    surface.skins += part.skins
                    surface.nodes += part.nodes
        elif "combine" in keyword.options or "crop" in keyword.options or kind not in ("ELEMENT", "NODE"):
            self.mesh.notes.append(
                f'The surface "{surface.spelling}" is left out. Only surfaces of elements or nodes, and their unions, '
                "are read."
            )
        else:
            self._add_faces(surface, keyword, "nset" if kind == "NODE" else "elset")

    def _add_faces(self, surface: _Named, keyword: Keyword, kind: str) -> None:
        by_side: dict[str, list[Indices]] = {}
        for line in keyword.data:
            word, side, *_ = [*fields_of(line), ""]
            members = self._members(kind, [word], line)
            if not word or (members < 0).any():
                raise line.refusal("must begin with a set, a node or an element that the file defines")
            side = "nodes" if kind == "nset" else side.upper()
            if side not in ("nodes", "", "SPOS", "SNEG") and not (side[0] in "SE" and side[1:].isdecimal()):
                raise line.refusal("names a side that is not read", "Use S1 to S6, SPOS, SNEG or no side.")
            by_side.setdefault(side, []).append(members)
        for side, parts in by_side.items():
            members = joined(parts)
            if side == "nodes":
                surface.nodes.append(members)
            elif side[1:].isdecimal():
                surface.members.append(self.mesh.add_sides(members, int(side[1:]), _SIDES, keyword.line.place))
            else:
                # With no side given, a shell is itself the surface, and a solid gives its free sides.
                surface.members.append(members)
                surface.skins += [] if side else [members]


def _range(line: Line) -> tuple[int, int, int]:
    numbers = whole_numbers_of(line)
    first, last, step = [*numbers, 1, 1][:3]
    if len(numbers) not in (2, 3) or last < first or step < 1:
        raise line.refusal("must be the first number, the last, and the step")
    return first, last, step


def _positions(keyword: Keyword) -> Array:
    rows = [reals_of(line, 1) for line in keyword.data]
    points = np.array([[*row, 0.0, 0.0, 0.0][:3] for row in rows]).reshape(-1, 3)
    system = keyword.options.get("system", "R").upper()
    if system == "C":
        radii, angles = points[:, 0], np.radians(points[:, 1])
        return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), points[:, 2]])
    if system != "R":
        raise keyword.line.refusal("has coordinates that are not read", "Write the nodes with SYSTEM=R or C.")
    return points


def _system(keyword: Keyword) -> tuple[Array, Array]:
    """The origin and the axes (3, 3) from the origin, a point on the x axis and one in the x-y plane."""
    rows = [reals_of(line) for line in keyword.data] or [[]]
    origin, on_x = np.array([*rows[0], *[0.0] * 6][:6]).reshape(2, 3)
    if len(rows[0]) <= 3:
        return origin, np.eye(3)
    x = on_x - origin
    z = np.cross(x, np.array([*rows[1], 0.0, 0.0][:3]) - origin) if len(rows) > 1 else np.array([0.0, 0.0, 1.0])
    y = np.cross(z, x)
    if not np.linalg.norm(y) > 0:
        raise keyword.line.refusal("has points that do not span a plane")
    axes = np.array([np.cross(y, z), y, z])
    return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _connectivity(keyword: Keyword, count: int | None) -> Indices:
    """(elements, 1 + nodes): each element's number and nodes, which may run over several lines."""
    if count is None:
        return np.array([[whole_numbers_of(line, 1)[0], 0] for line in keyword.data], dtype=np.int64).reshape(-1, 2)
    rows = []
    row: list[int] = []
    for line in keyword.data:
        row += whole_numbers_of(line)
        if len(row) > count + 1 or (line is keyword.data[-1] and len(row) <= count):
            raise line.refusal(f"does not end an element of the type {keyword.options['type']}, with {count} nodes")
        if len(row) > count:
            rows.append(row)
            row = []
    return np.array(rows, dtype=np.int64).reshape(-1, count + 1)


def _placed(points: Array, instance: Keyword) -> Array:
    """The first line translates. The second then rotates about the axis through two points, in degrees."""
    rows = [reals_of(line) for line in instance.data]
    if [len(row) for row in rows[:1]] == [7]:
        rows.insert(0, [])
    if len(rows) > 2 or any(len(row) > most for row, most in zip(rows, (3, 7), strict=False)):
        raise instance.line.refusal("must be followed by a translation, and then at most a rotation")
    shift, turn = ([*row, *[0.0] * 7] for row in [*rows, [], []][:2])
    points = points + shift[:3]
    if not turn[6]:
        return points
    start = np.array(turn[:3])
    axis = turn[3:6] - start
    if not np.linalg.norm(axis) > 0:
        raise instance.line.refusal("rotates about two points that are the same")
    return start + Rotation.from_rotvec(np.radians(turn[6]) * axis / np.linalg.norm(axis)).apply(points - start)


def _sections(keywords: list[Keyword]) -> tuple[list[Keyword], list[list[Keyword]], list[list[Keyword]]]:
    """What stands outside parts and instances; the parts; and the instances. Each begins with its own keyword."""
    outside: list[Keyword] = []
    sections: dict[str, list[list[Keyword]]] = {"part": [], "instance": []}
    current = outside
    for keyword in keywords:
        if keyword.name in _GENERATORS:
            remedy = "Write the deck with every node and element listed, as Abaqus/CAE does."
            raise keyword.line.refusal("makes or moves nodes or elements, and is not read", remedy)
        if keyword.name in sections:
            current = []
            sections[keyword.name].append(current)
        current.append(keyword)
        if keyword.name in ("endpart", "endinstance"):
            current = outside
    if current is not outside:
        raise current[0].line.refusal("has no end", EXPORT_AGAIN)
    names = [keyword.name for keyword in outside]
    if names.count("assembly") > names.count("endassembly"):
        raise outside[names.index("assembly")].line.refusal("has no end", EXPORT_AGAIN)
    return outside, sections["part"], sections["instance"]


def _instances(mesh: MeshFile, parts: list[list[Keyword]], instances: list[list[Keyword]]) -> Iterator[_Scope]:
    """Without any instance, each part stands where it is."""
    by_name = {part[0].needed("name").upper(): part for part in parts}
    if not instances:
        yield from (_Scope(mesh, part, {}, part[0].options["name"]) for part in parts)
    for head, *own in instances:
        if (part := by_name.get(head.needed("part").upper())) is None:
            raise head.line.refusal("names a part that the file does not define")
        first = len(mesh.points)
        scope = _Scope(mesh, [*part, *own], {}, head.needed("name"))
        mesh.points[first:] = _placed(mesh.points[first:], head)
        yield scope


def _publish(mesh: MeshFile, scope: _Scope, top: _Scope) -> None:
    """An instance's names count with its own in front, and also alone unless the assembly has the same."""
    targets = {"nset": mesh.node_sets, "elset": mesh.groups, "surface": mesh.surfaces}
    for kind, target in targets.items():
        for key, entry in scope.named[kind].items():
            if entry.internal and kind != "surface":
                continue
            names = [entry.spelling] if scope is top or key not in top.named[kind] else []
            for name in names + ([f"{scope.name}.{entry.spelling}"] if scope.name else []):
                for holder, parts in (
                    (target, entry.members),
                    (mesh.skins, entry.skins),
                    (mesh.node_sets, entry.nodes),
                ):
                    if parts:
                        name_in(holder, name, joined(parts))


def read_abaqus(path: Path) -> MeshFile:
    keywords = list(syntax.keywords_in(path))
    present = {keyword.name for keyword in keywords}
    mesh = MeshFile(notes=[note for name, note in _UNREAD.items() if name in present])
    outside, parts, placed = _sections(keywords)
    if not {"node", "element"} <= present:
        raise refuse("cannot be read as an Abaqus mesh, as it has no *Node or no *Element", "Export the mesh again.")
    instances = list(_instances(mesh, parts, placed))
    top = _Scope(mesh, outside, {scope.name.upper(): scope for scope in instances})
    for scope in (top, *instances):
        _publish(mesh, scope, top)
    taken = set(mesh.groups)
    for scope in (top, *instances):
        whole = [(scope.name, scope.numbering["elset"].places)] if scope.name else []
        for name, members in whole + [(one.spelling, joined(one.members)) for one in scope.named["material"].values()]:
            if name not in taken:
                name_in(mesh.groups, name, members)
    types = sum((scope.types for scope in instances), top.types)
    dimension = max((SHAPES[shape].dimension for _, shape in types), default=0)
    mesh.notes += left_out({kind: n for (kind, shape), n in types.items() if SHAPES[shape].dimension < dimension - 1})
    # meshio writes every quadrilateral as CAX4P.
    mesh.axisymmetric = any("AX" in kind and kind != "CAX4P" for kind, _ in types)
    return mesh
