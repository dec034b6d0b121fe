"""Thin prisms as elements of their own, in place of the three tetrahedra that fill each.

Those tetrahedra have the 18 nodes of a quadratic prism, but not its shape functions, which are a triangle's times a
line's. So under a uniform flux each of them errs in its own way, and the surface shows a ripple of 0.1 to 0.3%. The
prism's own functions leave none.

On a side they do not match those of a neighbouring tetrahedron. To stay consistent, each gradient is shifted by a
constant so that its integral is the same as over the three tetrahedra:

    B = ∇N + (∫ ∇N over the tetrahedra − ∫ ∇N over the prism) / volume

A uniform gradient then gives every node the same heat flow as before, so any mixture passes the patch test.
"""

from functools import cache

import numpy as np
from skfem.quadrature import get_quadrature
from skfem.refdom import RefLine, RefTet, RefTri

from femihcp.geometry import simplices
from femihcp.problem.arrays import Array, Flags, Indices

#: Which of the 30 nodes of the three tetrahedra are the near triangle's, the far one's, and the middle one's.
_NODES = np.array([1, 2, 3, 5, 9, 8, 20, 21, 22, 24, 25, 26, 4, 15, 29, 6, 18, 7])
#: And which of those 18 are each tetrahedron's.
_OF_TETRAHEDRA = np.array(
    [[6, 0, 1, 2, 12, 3, 15, 17, 5, 4], [6, 7, 1, 2, 9, 13, 15, 17, 16, 4], [6, 7, 8, 2, 9, 10, 11, 17, 16, 14]]
)
#: A prism whose Jacobian falls anywhere below this share of its mean is too distorted, and stays three tetrahedra.
_LEAST_JACOBIAN = 0.3
#: The mismatch at the sides grows with a prism's thickness over its width, and beyond this share it costs more than the
#: ripple, which conduction along the surface then evens out.
_THIN = 0.07


def nodes_of(cells: Indices) -> Indices:
    """(prisms, 18), from their tetrahedra (prisms, 3, 10)."""
    return cells.reshape(len(cells), 30)[:, _NODES]


@cache
def _reference() -> tuple[Array, Array, Array]:
    """The quadrature's weights, and the values (points, 18) and gradients (points, 18, 3) there."""
    (across, areas), (through, lengths) = get_quadrature(RefTri, 4), get_quadrature(RefLine, 4)
    flat, flat_slopes = simplices.shape_values(across.T), simplices.shape_gradients(across.T)
    line, line_slopes = simplices.shape_values(through.T), simplices.shape_gradients(through.T)
    gradients = [np.einsum("lj,tia->ltjia", line, flat_slopes), np.einsum("lja,ti->ltjia", line_slopes, flat)]
    return np.kron(lengths, areas), np.kron(line, flat), np.concatenate(gradients, axis=-1).reshape(-1, 18, 3)


def _cofactors(nodes: Array, gradients: Array) -> tuple[Array, Array]:
    """The Jacobian's determinant (cells, points), and that times the gradients (cells, points, 3, 3) of the reference
    coordinates.
    """
    tangents = (gradients.transpose(0, 2, 1).reshape(-1, nodes.shape[1]) @ nodes).reshape(len(nodes), -1, 3, 3)
    cofactors = np.cross(tangents[:, :, [1, 2, 0]], tangents[:, :, [2, 0, 1]])
    determinants = np.einsum("cpx,cpx->cp", tangents[:, :, 0], cofactors[:, :, 0])
    signs = np.sign(determinants.sum(axis=1))
    return signs[:, None] * determinants, signs[:, None, None, None] * cofactors


def _over_tetrahedra(nodes: Array) -> tuple[Array, Array]:
    """The volume (prisms,) and ∫ ∇N (prisms, 18, 3). Both integrands are cubic."""
    local, weights = get_quadrature(RefTet, 3)
    gradients = simplices.shape_gradients(local.T)
    weighted = (weights[:, None, None] * gradients).transpose(1, 0, 2).reshape(10, -1)
    volumes, integrals = np.zeros(len(nodes)), np.zeros(nodes.shape)
    for own in _OF_TETRAHEDRA:
        determinants, cofactors = _cofactors(nodes[:, own], gradients)
        volumes += determinants @ weights
        integrals[:, own] += weighted @ cofactors.reshape(len(nodes), -1, 3)
    return volumes, integrals


def prism_matrices(nodes: Array, tensor: Array | None) -> tuple[Flags, Array, Array]:
    """Which prisms of these nodes (prisms, 18, 3) are thin and sound; and for those, ∫ u v and ∫ Bu·K Bv."""
    weights, values, slopes = _reference()
    nodes = nodes - nodes[:, :1]
    determinants, cofactors = _cofactors(nodes, slopes)
    sound = determinants.min(axis=1) > _LEAST_JACOBIAN * determinants.mean(axis=1)
    widths = np.linalg.norm(nodes[:, :3] - nodes[:, [1, 2, 0]], axis=2).max(axis=1)
    sound &= np.linalg.norm(nodes[:, :3] - nodes[:, 6:9], axis=2).max(axis=1) < _THIN * widths
    if not sound.any():
        return sound, *np.zeros((2, 0, 18, 18))
    determinants, cofactors = determinants[sound], cofactors[sound]
    volumes, integrals = _over_tetrahedra(nodes[sound])
    measures = weights * determinants * (volumes / (determinants @ weights))[:, None]
    gradients = slopes @ (cofactors / determinants[..., None, None])
    gradients += ((integrals - np.einsum("cp,cpnx->cnx", measures, gradients)) / volumes[:, None, None])[:, None]
    gradients = gradients.transpose(0, 2, 1, 3)
    flows = (gradients if tensor is None else gradients @ tensor) * measures[:, None, :, None]
    flows, gradients = (part.reshape(len(part), 18, -1) for part in (flows, gradients))
    masses = np.tensordot(measures, values[:, :, None] * values[:, None, :], 1)
    return sound, masses, flows @ gradients.transpose(0, 2, 1)
