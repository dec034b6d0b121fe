"""The edges of a heated face at which the rise is not that of a plane wall.

Where n heated faces meet at an angle θ inside the body, the edge rises  n π/(2θ)  times as far as a plane wall does:
twice as far at a right angle, and half as far at the rim of a heated patch on a flat face.
"""

from itertools import combinations

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.mesh import Mesh, midpoints_of
from femihcp.geometry.splitting import find_rows
from femihcp.problem.arrays import Array, Indices

#: An edge counts where its rise differs by this share: from a chamfer of 45°, but not between the facets of a curve.
#: A rim cannot be such a false edge, and counts from the second share.
_DIFFERENT, _DIFFERENT_AT_RIM = 0.3, 0.15
#: And a rim is square where it differs by less than this, which is within about 3° of a right angle.
_SQUARE = 0.03
#: An edge with more than this angle round it lies inside the body.
_INSIDE = 1.95 * np.pi


def creases_of(mesh: Mesh, facets: Indices) -> Indices:
    """Their vertices (creases, dimension − 1), for the heated `facets`."""
    edges, counts = _sides_of(facets)
    angles = _angles_round(mesh, edges)
    least = np.where(counts == 1, _DIFFERENT_AT_RIM, _DIFFERENT)
    return edges[(np.abs(counts * np.pi / (2 * angles) - 1) > least) & (angles < _INSIDE)]


def mirror_points(mesh: Mesh, facets: Indices, spacing: float) -> Array:
    """Points at most a `spacing` apart along the rim of the heated `facets`, where it is square and insulated.

    The field there is mirrored, as if the heated face went on.
    """
    edges, counts = _sides_of(facets)
    edges = edges[counts == 1]
    edges = edges[np.abs(np.pi / (2 * _angles_round(mesh, edges)) - 1) < _SQUARE] if len(edges) else edges
    if mesh.dimension == 2 or not len(edges):
        return mesh.points[edges[:, 0]]
    nodes = np.stack([*mesh.points[edges.T], midpoints_of(mesh.points, facets)(*edges.T)], axis=1)
    count = 2 + int(np.linalg.norm(nodes[:, 0] - nodes[:, 1], axis=1).max() / spacing)
    return (simplices.shape_values(np.linspace(0, 1, count)[:, None]) @ nodes).reshape(-1, 3)


def _sides_of(facets: Indices) -> tuple[Indices, Indices]:
    """The vertices of the facets' sides, once each, and how many facets have each."""
    sides = simplices.faces_of(simplices.vertices_of(facets))
    _, where, counts = np.unique(simplices.row_labels(sides), return_index=True, return_counts=True)
    return sides[where], counts


def _angles_round(mesh: Mesh, edges: Indices) -> Array:
    """The sum of the curved cells' angles at the middle of each edge; in 2D, at each vertex."""
    dimension = mesh.dimension
    on_edges = np.isin(np.arange(len(mesh.points)), edges)
    cells = mesh.cells[on_edges[simplices.vertices_of(mesh.cells)].sum(axis=1) >= dimension - 1]
    slopes = np.vstack([-np.ones(dimension), np.eye(dimension)])
    total = np.zeros(len(edges) + 1)
    for own in map(list, combinations(range(dimension + 1), dimension - 1)):
        near = cells[on_edges[cells[:, own]].all(axis=1)]
        middle = simplices.reference_nodes(dimension)[own].mean(axis=0, keepdims=True)
        frames = simplices.tangents(mesh.points[near], middle)[:, 0]
        # The two faces at the edge are those opposite its cell's other vertices, whose gradients are their normals.
        normals = simplices.unit(np.delete(slopes, own, axis=0) @ np.linalg.inv(frames))
        cosines = -np.einsum("cx,cx->c", normals[:, 0], normals[:, 1])
        np.add.at(total, find_rows(near[:, own], edges), np.arccos(cosines.clip(-1, 1)))
    return total[:-1]
