"""Thin layers of cells along a face of any mesh, by cutting every edge that leaves the face.

No node moves, so cutting works at sharp edges, in thin walls and between regions. But about four edges leave each
vertex, and one would do. So the cuts round a vertex are merged into those of its steepest edge, which leaves prisms,
wherever that crushes no cell and changes no surface.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.mesh import Mesh
from femihcp.geometry.rays import Rays, Sweep, bridges, is_proper
from femihcp.geometry.splitting import Blends, split_at_centres
from femihcp.problem.arrays import Array, Flags, Indices
from femihcp.problem.limits import require_nodes

#: No edge is cut beyond this share of its length, which would leave a sliver behind the cut.
LAST_CUT = 0.65
#: Cuts are merged into those of an edge on another surface only if its sine to the face is at least this.
_STEEP = 0.25
#: A merged cell is crushed below this share of the volume that it had, or a curved one below this share of its mean.
_CRUSHED = 0.1


@dataclass(frozen=True, eq=False)
class Ladder:
    """By ray, layers grow from a `first` thickness by a `ratio` up to the `thickest`, until they pass the `deepest`."""

    first: Array
    ratio: float
    thickest: Array | float
    deepest: Array

    def depths(self, limits: Array) -> Array:
        """Of the cuts (rays, levels), with infinity for those that are not needed or are beyond the rays' limits."""
        found = [np.zeros(len(limits))]
        while np.isfinite(found[-1]).any():
            grown = self.first * self.ratio ** (len(found) - 1)
            depths = found[-1] + np.maximum(self.first, np.minimum(grown, self.thickest))
            found.append(np.where((depths <= limits) & (found[-1] < self.deepest), depths, np.inf))
        return np.column_stack(found[1:])


def cut_layers(mesh: Mesh, face: Indices, ladder_of: Callable[[Rays], Ladder]) -> Mesh:
    """With layers along a `face`, given as the vertices of its facets. An inner face gets them on both sides."""
    mesh = _without_bridges(mesh, face)
    rays = Rays(mesh, face)
    blends, own, slabs = _cuts(rays, ladder_of(rays))
    cells = simplices.vertices_of(mesh.cells)
    sweep = rays.sweep(cells)
    stops = _merged(rays, blends, sweep, own, slabs)
    require_nodes(len(mesh.points) + 2**mesh.dimension * len(np.unique(stops[:, 1:-1])), mesh.dimension)
    boundaries = {}
    for name, facets in mesh.boundaries.items():
        corners = simplices.vertices_of(facets)
        along = rays.sweep(corners)
        boundaries[name] = np.vstack([corners[along.whole], along.pieces(stops)[0]])
    pieces, origins = sweep.pieces(stops)
    cut = blends.meshed(np.vstack([cells[sweep.whole], pieces]), np.concatenate([sweep.whole, origins]), boundaries)
    if face.shape[1] < 3:
        return cut
    return replace(cut, prisms=len(sweep.whole) + sweep.prisms(stops, len(mesh.points)))


def _without_bridges(mesh: Mesh, face: Indices) -> Mesh:
    """What runs through the body from the face to the face, as across a corner or a thin wall, is split in two."""
    for count in range(2, mesh.dimension + 2):
        mesh = split_at_centres(mesh, bridges(mesh, face, count))
    return mesh


def _cuts(rays: Rays, ladder: Ladder) -> tuple[Blends, Indices, Flags]:
    """The new points; each ray's vertex at every level, from its foot to its tip; and where that is a cut.

    All rays to one tip must reach it at the same level, or some cells would be flat. One with fewer cuts waits at its
    last.
    """
    depths = ladder.depths(LAST_CUT * rays.heights)
    counts = np.isfinite(depths).sum(axis=1)
    at_tips = np.zeros(len(rays.mesh.points), dtype=int)
    np.maximum.at(at_tips, rays.tips, counts)
    levels = at_tips[rays.tips]
    counts = np.maximum(counts, np.minimum(levels, 1))
    steps = np.arange(levels.max())
    made = steps < counts[:, None]
    shares = np.minimum(depths[:, steps] / rays.heights[:, None], LAST_CUT)[made]
    ends = np.repeat(np.column_stack([rays.feet, rays.tips]), counts, axis=0)
    blends = Blends(rays.mesh, ends, np.column_stack([1 - shares, shares]))
    numbers = len(rays.mesh.points) + (np.cumsum(counts) - counts)[:, None] + np.minimum(steps, counts[:, None] - 1)
    stops = np.column_stack([rays.feet, np.where(steps < levels[:, None], numbers, rays.tips[:, None]), rays.tips])
    return blends, stops, stops >= len(rays.mesh.points)


def _leaders(rays: Rays, stops: Indices, is_cut: Flags) -> Indices:
    """For each ray, the one that it may be merged into: of its foot and region, a fixed one, else a steep and long one.

    A fixed ray keeps its own cuts, so merging into it costs none.
    """
    counts = (is_cut[:, 1:] & (np.diff(stops) != 0)).sum(axis=1)
    eligible = (counts > 0) & ((rays.steepness > _STEEP) | ~rays.are_fixed)
    members, regions = rays.regions.T
    groups = np.unique(rays.feet[members] * len(rays.mesh.regions) + regions, return_inverse=True)[1]
    order = np.lexsort([key[members] for key in (rays.steepness * counts, rays.are_fixed, eligible)] + [groups])
    best = members[order[np.cumsum(np.bincount(groups)) - 1]][groups]
    leaders = np.arange(len(counts))
    follows = eligible[best] & ~rays.are_fixed[members]
    leaders[members[follows]] = best[follows]
    return leaders


def _merged(rays: Rays, blends: Blends, sweep: Sweep, own: Indices, is_cut: Flags) -> Indices:
    """The stops with as many merged as can be. Round a crushed cell they are parted again, from the deepest level up.

    The surfaces stay as they are and every cell keeps its orientation, so the cells still fill the body once.
    """
    leaders = _leaders(rays, own, is_cut)
    shared = np.where(is_cut, np.maximum.accumulate(np.where(is_cut, own, -1), axis=1)[leaders], own)
    shared = np.where(shared < 0, own, shared)
    levels = np.arange(own.shape[1])
    merged_to = np.full(len(rays.mesh.points), len(levels))
    feet = rays.feet[sweep.rays]
    ends = rays.mesh.points[feet], rays.mesh.points[rays.tips[sweep.rays]]
    signs = np.sign(_volumes(ends[0] + (1 + sweep.far[..., None]) / 3 * (ends[1] - ends[0])))
    doubted = np.arange(len(feet))
    while True:
        stops = np.where(levels <= merged_to[rays.feet, None], shared, own)
        before = merged_to.copy()
        for level in levels[:-1]:
            at = level + sweep.far[doubted]
            found, plain = (table[sweep.rays[doubted], at] for table in (stops, own))
            rows = np.flatnonzero(is_proper(found) & (found != plain).any(axis=1))
            rows = rows[_are_crushed(blends, found[rows], plain[rows], signs[doubted[rows]])]
            moved = np.where(found[rows] != plain[rows], at[rows], -1)
            deepest = moved == moved.max(axis=1, keepdims=True)
            np.minimum.at(merged_to, feet[doubted[rows]][deepest], moved[deepest] - 1)
        doubted = np.flatnonzero((merged_to != before)[feet].any(axis=1))
        if not doubted.size:
            return stops


def _are_crushed(blends: Blends, cells: Indices, unmerged: Indices, signs: Array) -> Flags:
    corners = blends.points[cells]
    dimension = corners.shape[2]
    if blends.is_curved and len(cells):
        ends = np.sort(cells[:, np.array(simplices.EDGES[dimension])], axis=2).astype(np.int64)
        keys, edges = np.unique(ends[..., 0] * len(blends.points) + ends[..., 1], return_inverse=True)
        middles = blends.midpoints(*np.divmod(keys, len(blends.points)))[edges.reshape(len(cells), -1)]
        nodes = np.concatenate([corners, middles], axis=1)
        local = simplices.reference_nodes(dimension)[: dimension + 1]
        jacobians = signs[:, None] * _determinants(simplices.tangents(nodes, local))
    else:
        jacobians = (signs * _volumes(corners))[:, None]
    rounding = 1e-12 * np.ptp(corners, axis=1).max(axis=1) ** dimension
    least = np.maximum(_CRUSHED * np.abs(_volumes(blends.points[unmerged])), rounding)
    return (jacobians.mean(axis=1) <= least) | (jacobians.min(axis=1) < _CRUSHED * jacobians.mean(axis=1))


def _volumes(corners: Array) -> Array:
    """Signed, and times the factorial of the dimension, from (simplices, corners, space)."""
    return _determinants(corners[:, 1:] - corners[:, :1])


def _determinants(matrices: Array) -> Array:
    """Written out, which for many small matrices is several times faster than LAPACK."""
    if matrices.shape[-1] == 2:
        return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    return np.einsum("...x,...x->...", matrices[..., 0, :], np.cross(matrices[..., 1, :], matrices[..., 2, :]))
