"""From scattered points, or from values at the centres of cells, to values at the corners of triangles or segments."""

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree, QhullError

from femihcp.problem.arrays import Array, Flags, Indices
from femihcp.problem.errors import refuse

#: Points are flat in a direction in which they spread by less than this share of their extent, as by rounding.
_FLAT = 1e-5
#: Along a curve each point has two neighbours, and on a surface about four. So many points stand for all.
_CURVE_DEGREE, _SAMPLED = 2.6, 400
#: A point's neighbours on a stretched grid are among so many of the nearest.
_NEIGHBOURS = 200
#: A cell that is this many times longer than those at all its corners spans a hole or a bay of the points.
_HOLE = 4.0
#: On a straight line, a hole is also so much longer than this share of the steps. Half may be those of close pairs.
_USUAL = 0.75
#: Four corners of a rectangle lie on one circle. A sphere counts as empty up to this share of its radius.
_EMPTY = 0.98
#: A cell's gradient is not found in a direction in which its neighbours spread by less than this, in the square.
_UNSPREAD = 1e-2


def connect(points: Array) -> Indices:
    """Segments (cells, 2) or triangles (cells, 3) between distinct points that lie along a curve or on a surface.

    They are the Delaunay simplices whose own smallest sphere is empty (Gabriel's condition), which lie in the surface.
    """
    centred = points - points.mean(axis=0)
    _, sizes, directions = np.linalg.svd(centred, full_matrices=False)
    spread = centred @ directions[sizes > _FLAT * sizes[0]].T / np.abs(centred).max()
    if spread.shape[1] == 1:
        order = np.argsort(spread[:, 0])
        cells: Indices = np.column_stack([order[:-1], order[1:]])
        steps = np.diff(spread[order, 0])
        # A table of a few rows may have pairs of close points, to make steps. What lies between them is no hole.
        return cells[_is_unbroken(spread, cells) | (steps <= _HOLE * np.quantile(steps, _USUAL))]
    tree = KDTree(spread)
    is_curve = _is_curve(spread, tree)
    try:
        # Joggling keeps Qhull fast where many points lie on one sphere, as those of a grid do.
        whole = Delaunay(spread, qhull_options="QJ Qbb").simplices
    except QhullError:
        raise refuse("has too few points to span a surface", "Export the whole surface.") from None
    cells = _faces(whole, 2 if is_curve else 3)
    if cells.shape[1] <= spread.shape[1]:
        centres, radii = _spheres(spread[cells])
        cells = cells[tree.query(centres)[0] >= _EMPTY * radii]
    return cells[_is_unbroken(spread, cells)]


def _is_unbroken(points: Array, cells: Indices) -> Flags:
    """Which cells span no hole."""
    lengths = np.linalg.norm(points[cells] - points[np.roll(cells, 1, axis=1)], axis=2).max(axis=1)
    shortest = np.full(len(points), np.inf)
    np.minimum.at(shortest, cells, lengths[:, None])
    return np.asarray(lengths <= _HOLE * shortest[cells].max(axis=1))


def _is_curve(points: Array, tree: KDTree) -> bool:
    """By how many neighbours a point has with no third point in the sphere between them."""
    sample = points[np.random.default_rng(0).permutation(len(points))[:_SAMPLED]]
    lengths, near = tree.query(sample, k=list(range(2, min(_NEIGHBOURS, len(points)) + 1)))
    third = tree.query((sample[:, None] + points[near]) / 2, k=3)[0][..., 2]
    return bool(np.mean(np.sum(third > lengths / 2 * (1 + 1e-9), axis=1)) < _CURVE_DEGREE and len(points) > 4)


def _faces(cells: Indices, corners: int) -> Indices:
    while cells.shape[1] > corners:
        faces = np.vstack([np.delete(cells, corner, axis=1) for corner in range(cells.shape[1])])
        cells = np.unique(np.sort(faces, axis=1), axis=0)
    return cells


def _spheres(corners: Array) -> tuple[Array, Array]:
    """The centres and radii of the smallest spheres through the corners (cells, corners, space). Flat ones are vast."""
    edges = corners[:, 1:] - corners[:, :1]
    metrics = edges @ edges.transpose(0, 2, 1)
    halves = np.einsum("cii->ci", metrics) / 2
    metrics += 1e-14 * halves.sum(axis=1)[:, None, None] * np.eye(edges.shape[1])
    offsets = np.einsum("ci,cix->cx", np.linalg.solve(metrics, halves[..., None])[..., 0], edges)
    return corners[:, 0] + offsets, np.linalg.norm(offsets, axis=1)


def fanned(corners: Indices, counts: Indices) -> Indices:
    """Polygons as triangles, or segments as they are. Each takes the next of the `corners`, as many as its count."""
    if counts.max() == 2:
        return corners.reshape(-1, 2)
    pieces = np.maximum(counts - 2, 0)
    firsts = np.repeat(np.cumsum(counts) - counts, pieces)
    steps = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    return np.column_stack([corners[firsts], corners[firsts + steps + 1], corners[firsts + steps + 2]])


def centres_to_corners(points: Array, corners: Indices, counts: Indices, values: Array) -> Array:
    """Values at the points, from those at the centres of polygons as for `fanned`. A linear field stays exact.

    Each cell's value is carried to its corners along its gradient, which is fitted to the cells that touch it. A
    point that has no cell with a value gets NaN.
    """
    owners = np.repeat(np.arange(len(counts)), counts)
    touching = sparse.csr_array((np.ones(len(corners)), (owners, corners)), shape=(len(counts), len(points)))
    # A triangle may be written as a quadrilateral that repeats a corner.
    touching = sparse.csr_array(touching > 0).astype(float)
    centres = touching @ points / touching.sum(axis=1)[:, None]
    touching = sparse.csr_array(sparse.diags_array(np.isfinite(values).astype(float)) @ touching)
    touching.eliminate_zeros()
    pairs = (touching @ touching.T).tocoo()
    steps = centres[pairs.col] - centres[pairs.row]
    weighted = steps / np.maximum(np.sum(steps**2, axis=1, keepdims=True), 1e-300)
    normal = np.zeros((len(counts), points.shape[1], points.shape[1]))
    right = np.zeros(centres.shape)
    np.add.at(normal, pairs.row, weighted[:, :, None] * steps[:, None])
    np.add.at(right, pairs.row, weighted * (values[pairs.col] - values[pairs.row])[:, None])
    gradients = np.einsum("cij,cj->ci", np.linalg.pinv(normal, rcond=_UNSPREAD, hermitian=True), right)
    links = touching.tocoo()
    reach = points[links.col] - centres[links.row]
    weights = 1 / np.maximum(np.linalg.norm(reach, axis=1), 1e-150)
    carried = values[links.row] + np.sum(gradients[links.row] * reach, axis=1)
    totals = np.bincount(links.col, weights, len(points))
    found = np.bincount(links.col, weights * carried, len(points)) / np.where(totals > 0, totals, np.nan)
    # A gradient must not carry a quantity that is never negative, such as h, below zero.
    return np.maximum(found, 0) if np.nanmin(values) >= 0 else found
