"""The points of a picture as a surface of their own, with their true distances on the body.

Linear elements between the points give the surface's Laplacian, so foreshortening needs no rule of its own. No element
spans a gap, a silhouette, a sharp edge, or the border between two `pieces`. There the surface has a rim.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree, QhullError

from femihcp.geometry import simplices
from femihcp.problem.arrays import Array, Flags, Indices, Sparse

#: Neighbours whose normals differ by more than this lie across a sharp edge. So do two whose chord rises this steeply.
_CREASE = math.radians(30)
#: Scattered points are joined in tiles of about so many spacings, each with the nearest so many points round it.
_TILE, _NEIGHBOURS = 60, 20
#: A triangle spans a gap if its circle is this many times as wide as the distance to a point's sixth neighbour. Rows
#: of points may then be up to nine times as far apart as the points in them.
_WIDEST_CIRCLE, _SIXTH = 1.5, 6
#: By the surface's dimension, the share of the consistent mass that cancels the leading error in a wave's wavenumber.
#: On a square grid it does so in the mean over directions.
_CONSISTENT = {1: 1 / 2, 2: 3 / 8}


@dataclass(frozen=True, eq=False)
class PointSurface:
    """Linear `elements` between `points`. They may overlap, and then have `shares` that add up to one."""

    points: Array
    normals: Array
    elements: Indices
    shares: Array

    @property
    def dimension(self) -> int:
        return self.points.shape[1] - 1

    def joined(self) -> tuple["PointSurface", Indices]:
        """Without the points that are in no element, and the numbers of those that are kept."""
        kept, elements = np.unique(self.elements, return_inverse=True)
        elements = elements.reshape(self.elements.shape)
        return PointSurface(self.points[kept], self.normals[kept], elements, self.shares), kept

    @cached_property
    def _edges(self) -> Array:
        """(elements, corners, space): from each corner to the next."""
        corners = self.points[self.elements]
        return np.roll(corners, -1, axis=1) - corners

    @cached_property
    def _measures(self) -> Array:
        edges = self._edges
        if self.dimension == 1:
            return np.linalg.norm(edges[:, 0], axis=1)
        return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2

    def _summed(self, at_corners: Array | Flags) -> Array:
        weights = np.broadcast_to(self.shares[:, None] * at_corners, self.elements.shape)
        return np.bincount(self.elements.ravel(), weights.ravel(), len(self.points)).astype(float)

    def _mean(self, at_corners: Array) -> Array:
        return self._summed(at_corners) / self._summed(np.ones(1))

    @cached_property
    def areas(self) -> Array:
        return self._summed(self._measures[:, None]) / (self.dimension + 1)

    @cached_property
    def spacings(self) -> Array:
        """About the distance from each point to its nearest neighbours."""
        return self._mean(np.linalg.norm(self._edges, axis=2).min(axis=1, keepdims=True))

    @cached_property
    def curvatures(self) -> Array:
        """The fastest turn of the normal about each point, in radians per metre."""
        normals = self.normals[self.elements]
        turns = np.linalg.norm(np.roll(normals, -1, axis=1) - normals, axis=2) / np.linalg.norm(self._edges, axis=2)
        return self._mean(turns.max(axis=1, keepdims=True))

    @cached_property
    def _open(self) -> Flags:
        """(elements, corners): which edges of triangles have nothing on their other side; on a curve, which ends."""
        if self.dimension == 1:
            return (self._summed(np.ones(1)) < 2)[self.elements]
        starts, ends = self.elements.ravel(), np.roll(self.elements, -1, axis=1).ravel()
        covered = sparse.csr_array((self.shares.repeat(3), (starts, ends)), shape=(len(self.points),) * 2)
        # Where two tiles disagree, an edge may be one-sided in the lesser share.
        return np.asarray((covered[starts, ends] > 0.5) & (covered[ends, starts] == 0)).reshape(-1, 3)

    @cached_property
    def rim(self) -> Flags:
        return self._summed(self._open) > 0

    def _linked(self, weights: Array) -> Sparse:
        """The Laplacian of the graph with these weights (elements, corners) on the edges."""
        ends = self.elements.ravel(), np.roll(self.elements, -1, axis=1).ravel()
        weights = np.broadcast_to(self.shares[:, None] * weights, self.elements.shape)
        links = sparse.csr_array((weights.ravel(), ends), shape=(len(self.points),) * 2)
        links = links + links.T
        return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)

    def matrices(self, tensors: Array | None = None) -> tuple[Sparse, Sparse]:
        """The mass and the stiffness, whose eigenvalues are the squares of wavenumbers.

        With a conductivity tensor (points, 3, 3) under each point, they are those on a surface that is stretched, at
        the same area, until it conducts alike in all directions. Each point stands for a whole pixel, so the surface
        goes on for half a spacing beyond its rim.
        """
        measures, edges = self._measures[:, None], self._edges
        if self.dimension == 1:
            # A line's element has its one edge twice, there and back.
            lengths = self.areas + self._summed(self._open * measures / 2)
            mass = sparse.diags_array(lengths) - _CONSISTENT[1] * self._linked(measures / 12)
            return sparse.csr_array(mass), self._linked(0.5 / measures)
        cotangents = _cotangents(edges, edges, measures)
        # The cell of the points nearest to each point makes the Laplacian right at it, also among scattered points.
        quarters = cotangents * (edges**2).sum(axis=2) / 4
        cells = np.maximum(self._summed(quarters + np.roll(quarters, 1, axis=1)), self.areas / 2)
        strips = self._open * measures
        cells += self._summed(strips + np.roll(strips, 1, axis=1)) / 2
        mass = sparse.diags_array(cells) - _CONSISTENT[2] * self._linked(measures / 12)
        stretched = edges
        if tensors is not None:
            normals = simplices.unit(np.cross(edges[:, 0], edges[:, 1]))
            own = tensors[self.elements[:, 0]]
            through = np.einsum("ex,exy,ey->e", normals, own, normals)
            # Within the surface, K⁻¹ is the inverse of the Schur complement, whose determinant is det K/(nᵀ K n).
            metrics = np.linalg.inv(own) * np.sqrt(np.linalg.det(own) / through)[:, None, None]
            stretched = edges @ metrics
            cotangents = _cotangents(edges, stretched, measures)
        return sparse.csr_array(mass), self._linked(cotangents + strips / (edges * stretched).sum(axis=2))


def _cotangents(edges: Array, stretched: Array, areas: Array) -> Array:
    """Half the cotangent of the angle opposite each edge of the triangles."""
    return -np.einsum("ecx,ecx->ec", np.roll(edges, 1, axis=1), np.roll(stretched, -1, axis=1)) / (4 * areas)


def _unbroken(points: Array, normals: Array, pieces: Indices, elements: Indices, shares: Array) -> PointSurface:
    """Of the elements that lie within one smooth piece."""
    following = np.roll(elements, -1, axis=1)
    chords = simplices.unit(points[following] - points[elements])
    own = normals[elements]
    is_smooth = np.einsum("ecx,ecx->ec", own, normals[following]) > math.cos(_CREASE)
    is_level = np.abs(np.einsum("ecx,ecx->ec", own, chords)) < math.sin(_CREASE)
    kept = (is_smooth & is_level & (pieces[elements] == pieces[following]) & chords.any(axis=2)).all(axis=1)
    if elements.shape[1] == 3:
        turns = np.einsum("ex,ex->e", np.cross(chords[:, 0], chords[:, 1]), own[:, 0])
        kept &= np.abs(turns) > 1e-6
        # All triangles run the same way round the normal, so neighbours pass along their edge in opposite directions.
        elements = np.where(turns[:, None] > 0, elements, elements[:, ::-1])
    return PointSurface(points, normals, elements[kept], shares[kept])


def of_pixels(points: Array, normals: Array, pieces: Indices, pixels: Indices, shape: tuple[int, ...]) -> PointSurface:
    """`pixels` are the flat places of the points in a picture. Each square is cut both ways, to favour no diagonal."""
    numbers = np.full(shape, -1)
    numbers.ravel()[pixels] = np.arange(len(pixels))
    squares = np.stack([numbers[:-1, :-1], numbers[:-1, 1:], numbers[1:, 1:], numbers[1:, :-1]], axis=-1).reshape(-1, 4)
    present = (squares >= 0).sum(axis=1)
    squares, present = squares[present >= 3], present[present >= 3]
    triangles = np.vstack([np.roll(squares, turn, axis=1)[:, :3] for turn in range(4)])
    whole = (triangles >= 0).all(axis=1)
    return _unbroken(points, normals, pieces, triangles[whole], np.tile(np.where(present == 4, 0.5, 1.0), 4)[whole])


def of_scattered(points: Array, normals: Array, pieces: Indices) -> PointSurface:
    """Points in any order: along a curve, or by Delaunay's triangles in the plane of each tile of a surface."""
    distances, nearest = KDTree(points).query(points, k=min(_NEIGHBOURS, len(points) - 1) + 1)
    reaches = distances[:, min(_SIXTH, len(points) - 1)]
    is_alike = (pieces[nearest] == pieces[:, None]) & (np.einsum("px,pkx->pk", normals, normals[nearest]) > 0.5)
    if points.shape[1] == 2:
        chords = points[nearest] - points[:, None]
        ahead = chords[..., 0] * normals[:, 1:] - chords[..., 1] * normals[:, :1]
        links = [
            _first_of(nearest, is_alike & (way * ahead > 0) & (distances < 2 * reaches[:, None])) for way in (1, -1)
        ]
        elements = np.unique(np.sort(np.vstack(links), axis=1), axis=0)
        return _unbroken(points, normals, pieces, elements, np.ones(len(elements)))
    # Each tile faces one way, to within about 25 degrees.
    keys = np.column_stack([points // (_TILE * np.median(reaches)), np.round(1.5 * normals), pieces])
    tiles = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    found = []
    for own in np.split(np.argsort(tiles, kind="stable"), np.cumsum(np.bincount(tiles))[:-1]):
        around = np.unique(nearest[own][is_alike[own]])
        triangles = around[_flat_triangles(points[around], normals[own].mean(axis=0))]
        found.append(np.column_stack([triangles, (tiles[triangles] == tiles[own[0]]).sum(axis=1)]))
    triangles, owned = np.vstack(found)[:, :3], np.vstack(found)[:, 3]
    sides = np.linalg.norm(points[triangles] - points[np.roll(triangles, 1, axis=1)], axis=2)
    # The radius of the circle round a triangle is the product of its sides over four times its area.
    is_compact = sides.prod(axis=1) < 4 * simplices.measures(points, triangles) * _WIDEST_CIRCLE * reaches[
        triangles
    ].min(axis=1)
    kept = is_compact & (owned > 0)
    return _unbroken(points, normals, pieces, triangles[kept], owned[kept] / 3)


def _first_of(nearest: Indices, allowed: Flags) -> Indices:
    """Pairs of each point and its nearest neighbour that is allowed."""
    rows = np.flatnonzero(allowed.any(axis=1))
    return np.column_stack([rows, nearest[rows, allowed[rows].argmax(axis=1)]])


def _flat_triangles(points: Array, normal: Array) -> Indices:
    plane = np.linalg.svd(normal[None])[2][1:]
    try:
        return np.asarray(Delaunay((points - points.mean(axis=0)) @ plane.T).simplices)
    except QhullError:
        # Too few points, or all on a line.
        return np.zeros((0, 3), dtype=int)
