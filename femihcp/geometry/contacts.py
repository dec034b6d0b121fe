"""Opening a mesh along the joints that have a contact resistance, so that the temperature can jump there."""

from dataclasses import replace

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.mesh import Mesh, owners
from femihcp.geometry.parts import twins
from femihcp.problem.arrays import Flags, Indices
from femihcp.problem.errors import refuse, suggest

Pairs = tuple[tuple[str, ...], ...]


def with_contacts(mesh: Mesh, pairs: Pairs) -> Mesh:
    """The mesh with nodes of their own on each side of the joint between each pair of regions.

    `joints` then holds, by the pair's place, the facets on its two sides, node for node.
    """
    if not pairs:
        return mesh
    count = len(mesh.cells)
    faces = simplices.faces_of(simplices.vertices_of(mesh.cells))
    first, second = twins(simplices.row_labels(faces))
    numbers = [(mesh.regions.index(one), mesh.regions.index(other)) for one, other in pairs]
    table = np.full((len(mesh.regions),) * 2, -1)
    for index, (one, other) in enumerate(numbers):
        table[one, other] = table[other, one] = index
    contact = table[mesh.cell_regions[first % count], mesh.cell_regions[second % count]]

    cells, sources = mesh.cells.copy(), np.arange(len(mesh.points))
    opened_by = np.full(len(mesh.points), -1)
    for index, pair in enumerate(numbers):
        if not (contact == index).any():
            raise _apart(mesh, index, pair, first % count, second % count)
        sides = np.column_stack([first, second])[contact == index]
        front = sides[mesh.cell_regions[sides % count] == pair[0]]
        facets = _facets(mesh, faces[front], front % count)
        moved = _behind(mesh, facets, front % count, pair, table)
        old, fresh = np.unique(cells[moved], return_inverse=True)
        cells[moved] = len(sources) + fresh
        sources = np.concatenate([sources, sources[old]])
        opened_by[facets] = index
    used, cells = np.unique(cells, return_inverse=True)
    cells = cells.reshape(mesh.cells.shape)

    def opened(facets: Indices, behind: Indices) -> Indices:
        return cells[behind[:, None], (mesh.cells[behind][:, None] == facets[..., None]).argmax(axis=2)]

    near = (opened_by[faces[first]] >= 0).any(axis=1)
    facets = _facets(mesh, faces[first[near]], first[near] % count)
    front, back = opened(facets, first[near] % count), opened(facets, second[near] % count)
    # Where a joint ends on a third region it runs on into it for one cell, with the same resistance.
    owner = np.where(contact[near] >= 0, contact[near], np.where(front != back, opened_by[facets], -1).max(axis=1))
    joints = {index: (front[owner == index], back[owner == index]) for index in range(len(pairs))}
    corners = simplices.vertices_of(mesh.cells)
    boundaries = {
        name: opened(facets, owners(corners, simplices.vertices_of(facets))) for name, facets in mesh.boundaries.items()
    }
    return replace(mesh, points=mesh.points[sources[used]], cells=cells, boundaries=boundaries, joints=joints)


def _facets(mesh: Mesh, corners: Indices, behind: Indices) -> Indices:
    """Quadratic facets, from their vertices and a cell of each."""
    nodes = np.zeros((mesh.dimension + 1,) * 2, dtype=int)
    for node, (one, other) in enumerate(simplices.EDGES[mesh.dimension], mesh.dimension + 1):
        nodes[one, other] = nodes[other, one] = node
    local = (mesh.cells[behind][:, None] == corners[..., None]).argmax(axis=2)
    edges = [mesh.cells[behind, nodes[local[:, a], local[:, b]]] for a, b in simplices.EDGES[mesh.dimension - 1]]
    return np.column_stack([corners, *edges])


def _behind(mesh: Mesh, facets: Indices, front: Indices, pair: tuple[int, int], table: Indices) -> Flags:
    """Which nodes (cells, nodes) lie on a joint and belong to its second side. `front` are its first side's cells.

    A third region must take sides too: a node that all three shared would short the joint, however poorly that
    region conducts. It goes with the one of the two that it is bonded to; if with both, by where each cell lies.
    """
    centres = mesh.points[simplices.vertices_of(mesh.cells)].mean(axis=1)
    corners = mesh.points[simplices.vertices_of(facets)]
    normals = simplices.normal_of((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))
    normals *= np.sign((normals * (corners[:, 0] - centres[front])).sum(axis=1))[:, None]
    at_nodes = np.zeros_like(mesh.points)
    np.add.at(at_nodes, facets, normals[:, None])
    cell, local = np.nonzero(np.isin(mesh.cells, facets))
    node, region = mesh.cells[cell, local], mesh.cell_regions[cell]
    beyond = ((centres[cell] - mesh.points[node]) * at_nodes[node]).sum(axis=1) > 0
    parted_from_first, parted_from_second = (table[region, side] >= 0 for side in pair)
    moved = np.zeros(mesh.cells.shape, dtype=bool)
    moved[cell, local] = ~parted_from_second & (parted_from_first | beyond)
    return moved


def _apart(mesh: Mesh, index: int, pair: tuple[int, int], first: Indices, second: Indices) -> Exception:
    regions = mesh.cell_regions[np.column_stack([first, second])]
    touched = [mesh.regions[region] for region in np.unique(regions[(regions == pair[0]).any(axis=1)])]
    one, other = (mesh.regions[region] for region in pair)
    touched = [name for name in touched if name != one]
    remedy = suggest("", touched) if touched else f'"{one}" touches no other region: close the gap in the model.'
    return refuse(f'"{one}" does not touch "{other}"', remedy, key=f"body.contacts.{index}.between")
