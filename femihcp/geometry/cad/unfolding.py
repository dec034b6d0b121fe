"""Mending the tetrahedra that the curvature of their outer faces all but folds over."""

import numpy as np
from scipy.optimize import minimize

from femihcp.geometry import simplices
from femihcp.geometry.mesh import jacobians
from femihcp.problem.arrays import Array, Indices

#: A cell is mended if its Jacobian is anywhere under this share of the straight cell's, and the aim is the second.
_LEAST, _AIM = 0.15, 0.4
#: The cost of moving a node by its cell's height, beside a Jacobian that is one straight cell's too small.
_STIFFNESS = 0.05
_ENDS = np.array(simplices.EDGES[3])


def unfolded(points: Array, cells: Indices, surface: Indices) -> Array:
    """The points after mending. Inner edges are bent first; the `surface` nodes move only if that is not enough."""
    points = points.copy()
    if len(folded := _folded(points, cells)):
        free = np.setdiff1d(folded[:, 4:], surface)
        points[free] = _bent(points, cells[np.isin(cells, free).any(axis=1)], free)
        folded = _folded(points, cells[np.isin(cells, folded[:, 4:]).any(axis=1)])
    for kept in (*[0.7] * 10, *[0.0] * 10):
        if not len(folded):
            break
        middles = points[folded[:, _ENDS]].mean(axis=2)
        points[folded[:, 4:]] = middles + kept * (points[folded[:, 4:]] - middles)
        folded = _folded(points, cells[np.isin(cells, folded[:, 4:]).any(axis=1)])
    return points


def _straight(points: Array, cells: Indices) -> Array:
    return np.linalg.det(points[cells[:, 1:4]] - points[cells[:, :1]])[:, None]


def _folded(points: Array, cells: Indices) -> Indices:
    straight = _straight(points, cells)
    return cells[(jacobians(points, cells) * straight < _LEAST * straight**2).any(axis=1)]


def _bent(points: Array, cells: Indices, free: Indices) -> Array:
    """Places for the `free` edge nodes that minimise Σ max(0, aim − J/J_straight)² at the nodes of their cells.

    With F = Σ x_n ∇N_n, the derivative of J = det F by a node's place x_n is cof(F) ∇N_n.
    """
    straight = _straight(points, cells)
    if not (len(free) and straight.all()):
        return points[free]
    gradients = simplices.shape_gradients(simplices.reference_nodes(3))
    moving = np.isin(cells, free)
    rows = np.searchsorted(free, cells[moving])
    # Each node moves in units of its thinnest cell's height.
    lengths = np.linalg.norm(points[cells[:, _ENDS[:, 0]]] - points[cells[:, _ENDS[:, 1]]], axis=2).max(axis=1)
    units = np.full((len(free), 1), np.inf)
    np.minimum.at(units, rows, (np.abs(straight) / lengths[:, None] ** 2)[np.nonzero(moving)[0]])

    def cost(steps: Array) -> tuple[float, Array]:
        nodes = points[cells]
        nodes[moving] += (units * steps.reshape(-1, 3))[rows]
        frames = np.einsum("cnx,pnd->cpdx", nodes, gradients, optimize=True)
        cofactors = np.cross(np.roll(frames, -1, axis=2), np.roll(frames, -2, axis=2))
        lacking = np.maximum(_AIM - (frames[:, :, 0] * cofactors[:, :, 0]).sum(axis=2) / straight, 0)
        pulls = np.einsum("cpdx,pnd->cnx", cofactors * (lacking / straight)[..., None, None], gradients, optimize=True)
        slope = np.zeros((len(free), 3))
        np.add.at(slope, rows, pulls[moving])
        total = np.square(lacking).sum() + _STIFFNESS * np.square(steps).sum()
        return float(total), 2 * (_STIFFNESS * steps - (units * slope).ravel())

    found = minimize(cost, np.zeros(3 * len(free)), jac=True, method="L-BFGS-B", options={"maxiter": 40})
    return points[free] + units * found.x.reshape(-1, 3)
