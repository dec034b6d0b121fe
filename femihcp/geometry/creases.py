"""The edges of a heated face at which the rise is not that of a plane wall.

Where n heated faces meet at an angle θ inside the body, the edge rises  n π/(2θ)  times as far as a plane wall does:
twice as far at a right angle, and half as far at the rim of a heated patch on a flat face.
"""

from itertools import combinations

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.mesh import Mesh
from femihcp.geometry.splitting import find_rows
from femihcp.problem.arrays import Array, Indices

#: An edge counts where its rise differs by this share: from a chamfer of 45°, but not between the facets of a curve.
_DIFFERENT = 0.3
#: An edge with more than this angle round it lies inside the body.
_INSIDE = 1.95 * np.pi


def creases_of(mesh: Mesh, facets: Indices) -> Indices:
    """Their vertices (creases, dimension − 1), for the heated `facets`."""
    sides = np.sort(simplices.faces_of(simplices.vertices_of(facets)), axis=1)
    _, where, counts = np.unique(simplices.row_labels(sides), return_index=True, return_counts=True)
    angles = _angles_round(mesh, sides[where])
    return sides[where][(np.abs(counts * np.pi / (2 * angles) - 1) > _DIFFERENT) & (angles < _INSIDE)]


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
