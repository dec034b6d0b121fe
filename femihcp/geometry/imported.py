"""The user's own mesh: from the elements and names of its file to simplices, solids and faces."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.cells import Cells, among
from femihcp.geometry.formats.contents import EXPORT_AGAIN, Elements, MeshFile, joined
from femihcp.geometry.formats.free_sides import FreeSides
from femihcp.geometry.formats.pieces import in_order, pieces_of, quadratic
from femihcp.geometry.formats.reading import read_mesh_file
from femihcp.geometry.touching import twins_together
from femihcp.problem.arrays import Flags, Indices
from femihcp.problem.errors import refuse


def read_cells(path: Path) -> Cells:
    mesh = read_mesh_file(path)
    dimension = max((block.dimension for block in mesh.blocks if len(block.corners)), default=0)
    if dimension < 2:
        raise refuse("holds no 2D or 3D cells", 'Put the body in a physical group, or use shape = "plate" for 1D.')
    mesh = _renumbered(mesh, dimension)
    pieces, parents = _simplices(mesh, dimension)
    # Gmsh's version 2 writes an element once for each group that it is in.
    _, firsts, labels = np.unique(simplices.row_labels(pieces), return_index=True, return_inverse=True)
    cell_of_piece = np.argsort(np.argsort(firsts))[labels]
    solids = {name: np.unique(cell_of_piece[_in(mesh, members)[parents]]) for name, members in mesh.groups.items()}
    solids = {name: members for name, members in solids.items() if len(members)}
    cells = pieces[np.sort(firsts)]
    faces, notes = _faces(mesh, cells, set(solids))
    points = mesh.points[:, :dimension]
    blocks = [block for block in mesh.blocks if block.dimension == dimension]
    if any(block.middles is not None for block in blocks):
        points, cells = quadratic(points, cells, blocks)
    said = tuple(f"{path.name}: {note}" for note in dict.fromkeys([*mesh.notes, *notes]))
    return Cells(points, cells, solids, faces, said, mesh.axisymmetric)


def _renumbered(mesh: MeshFile, dimension: int) -> MeshFile:
    """Checked, and with nodes that coincide numbered in a row, so that pieces which touch agree on their diagonals."""
    for block in mesh.blocks:
        highest = max(nodes.max(initial=0) for nodes in (block.corners, block.middles) if nodes is not None)
        if block.dimension and (block.corners.min(initial=0) < 0 or highest >= len(mesh.points)):
            raise refuse("an element uses a node that the file does not define", EXPORT_AGAIN)
    if not np.isfinite(mesh.points).all():
        raise refuse("a node's position is not a number", "Export the mesh again.")
    # Reference points and the like may lie anywhere.
    used = np.unique(joined([block.corners.ravel() for block in mesh.blocks if block.dimension == dimension]))
    spans = np.ptp(mesh.points[used], axis=0)
    if spans[dimension:].max(initial=0) > 1e-9 * spans.max():
        raise refuse("has no volume cells, and does not lie in the x-y plane", "Export the volume mesh too.")
    numbers = np.arange(len(mesh.points))
    numbers[used] = used[twins_together(mesh.points[used])]
    # The last entry keeps −1, for no node, as it is.
    lookup = np.append(numbers, -1)
    blocks = [
        Elements(block.shape, lookup[block.corners], None if block.middles is None else lookup[block.middles])
        for block in mesh.blocks
    ]
    node_sets = {name: [lookup[joined(parts).clip(-1, len(numbers))]] for name, parts in mesh.node_sets.items()}
    points = mesh.points[np.argsort(numbers)]
    blocks = [in_order(points, block) if block.dimension == dimension else block for block in blocks]
    return replace(mesh, points=points, blocks=blocks, node_sets=node_sets)


def _simplices(mesh: MeshFile, dimension: int) -> tuple[Indices, Indices]:
    """Of all elements of one dimension, with the element that each came from."""
    pieces: list[Indices] = [np.zeros((0, dimension + 1), dtype=np.int64)]
    parents = []
    for start, block in zip(mesh.starts, mesh.blocks, strict=False):
        if block.dimension == dimension:
            own, elements = pieces_of(_with_its_ends(mesh, block))
            pieces.append(own)
            parents.append(start + elements)
    return np.vstack(pieces), joined(parents)


def _with_its_ends(mesh: MeshFile, block: Elements) -> Elements:
    """Abaqus lists the middle node of a line second, and other programs last."""
    if block.shape != "line" or block.middles is None:
        return block
    nodes = np.hstack([block.corners, block.middles])
    distances = np.linalg.norm(mesh.points[nodes] - mesh.points[nodes].mean(axis=1, keepdims=True), axis=2)
    return Elements("line", np.take_along_axis(nodes, np.argsort(distances, axis=1)[:, 1:], axis=1))


def _in(mesh: MeshFile, members: list[Indices]) -> Flags:
    chosen = np.zeros(mesh.starts[-1], dtype=bool)
    chosen[joined(members)] = True
    return chosen


def _faces(mesh: MeshFile, cells: Indices, solids: set[str]) -> tuple[dict[str, Indices], list[str]]:
    """The facets of each name. Of two different things with one name, the second gets its kind in front."""
    dimension = cells.shape[1] - 1
    facets, parents = _simplices(mesh, dimension - 1)
    stray = np.ones(len(facets), dtype=bool)
    stray[among(facets, simplices.faces_of(cells))] = False
    free = FreeSides(mesh, dimension) if mesh.skins or mesh.node_sets else None

    def split(sides: Indices) -> Indices:
        return pieces_of(Elements("quad" if dimension == 3 else "line", sides))[0]

    def candidates() -> Iterator[tuple[str, str, Indices]]:
        for name in mesh.surfaces | mesh.skins:
            skin = split(free.of_cells(joined(mesh.skins.get(name, [])))) if free else facets[:0]
            yield "surface", name, np.vstack([facets[_in(mesh, mesh.surfaces.get(name, []))[parents]], skin])
        for name, members in mesh.groups.items():
            chosen = _in(mesh, members)[parents]
            # A set of everything may hold shells beside the body.
            if not (name in solids and stray[chosen].any()):
                yield "elements", name, facets[chosen]
        for name, (nodes,) in mesh.node_sets.items():
            if free and not (name in solids and np.isin(mesh.nodes_of(joined(mesh.groups[name])), nodes).all()):
                yield "node set", name, split(free.of_nodes(nodes))

    faces: dict[str, Indices] = {}
    for kind, name, own in candidates():
        own = own[np.sort(np.unique(simplices.row_labels(own), return_index=True)[1])]
        if len(own) and not (name in faces and len(faces[name]) == len(own) == len(among(own, faces[name]))):
            faces[f"{kind} {name}" if name in faces else name] = own
    count = len(np.unique(parents[stray]))
    what = "shells" if dimension == 3 else "lines"
    return faces, [f"{count} {what} do not lie on the cells. They are left out, and conduct no heat."] if count else []
