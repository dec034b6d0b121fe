"""Laying even triangles over the surface of an STL file, whose own are as long and thin as the shape allows.

Long edges are split, short ones collapsed and others flipped; then the vertices are evened out and put back on the
file's surface. Gmsh can do this only by mapping faces onto discs, which leaves slivers along its cuts.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from femihcp.geometry import simplices
from femihcp.geometry.cad.process import WorkerError
from femihcp.geometry.cad.sizes import repeated, samples
from femihcp.geometry.cad.triangulation import Triangulation
from femihcp.geometry.parts import FACETED_CREASE, Parts, curved_facets, neighbours, twins
from femihcp.problem.arrays import Array, Indices

SizeField = Callable[[Array], Array]

#: Edges are kept between these multiples of the size. Half of the longest is little under the shortest.
_SHORTEST, _LONGEST = 0.7, 1.4
#: No vertex is moved or removed while a bent edge is so many times too long.
_REACHING = 3.0
#: Rounds after the last in which many edges were split, and in all.
_SETTLING, _MOST_ROUNDS = 4, 25
#: The nearest place to a point is looked for on the simplices of so many samples.
_CANDIDATES = 10
#: The new surface may be this share of an element, or else of the model's size, from so many samples of the old.
_ASTRAY, _NEGLIGIBLE, _CHECKED = 0.15, 2e-3, 20_000


@dataclass(frozen=True, eq=False)
class Remeshed:
    """Quadratic `facets` over `points`, in metres, and the patch of each."""

    points: Array
    facets: Indices
    patches: Indices


class _Projector:
    """Finds the nearest place on those triangles or segments (simplices, corners, 3) that have a given label."""

    def __init__(self, corners: Array, labels: Indices, owners: Indices, places: Array, extent: float) -> None:
        self._corners, self._owners, self._apart = corners, owners, 10 * extent
        self._tree = KDTree(np.column_stack([places, self._apart * labels[owners]]))

    def __call__(self, points: Array, labels: Indices) -> Array:
        if not len(points):
            return points
        queries = np.column_stack([points, self._apart * labels])
        distances, near = self._tree.query(queries, k=_CANDIDATES, distance_upper_bound=self._apart / 2)
        corners = self._corners[self._owners[np.where(np.isfinite(distances), near, near[:, :1])]]
        feet = _nearest(corners, points[:, None])
        return feet[np.arange(len(points)), np.linalg.norm(feet - points[:, None], axis=2).argmin(axis=1)]


def _nearest(corners: Array, points: Array) -> Array:
    """The nearest place on each segment or triangle (..., corners, 3) to each point (..., 3)."""
    edges, offsets = np.roll(corners, -1, axis=-2) - corners, points[..., None, :] - corners
    shares = np.clip((offsets * edges).sum(axis=-1) / np.maximum(np.square(edges).sum(axis=-1), 1e-300), 0, 1)
    feet = corners + shares[..., None] * edges
    best = np.square(feet - points[..., None, :]).sum(axis=-1).argmin(axis=-1)
    foot = np.take_along_axis(feet, best[..., None, None], axis=-2)[..., 0, :]
    if corners.shape[-2] == 2:
        return foot
    normals = simplices.unit(np.cross(edges[..., 0, :], edges[..., 1, :]))
    inside = ((np.cross(edges, offsets) * normals[..., None, :]).sum(axis=-1) > 0).all(axis=-1)
    return np.where(inside[..., None], points - normals * (offsets[..., 0, :] * normals).sum(-1, keepdims=True), foot)


def remeshed(parts: Parts, size_at: SizeField) -> Remeshed:
    borders, labels = _borders(parts)
    triangles = parts.facets[:, :3]
    points = parts.points[: triangles.max() + 1]
    surface = Triangulation(
        points, triangles, parts.patches, borders, labels, _corners(points, triangles, borders, labels)
    )
    onto_faces, onto_borders = _projectors(parts, borders, labels, size_at)
    _cut_up(surface, size_at)
    calm = 0
    for _ in range(_MOST_ROUNDS):
        edges, ratios, _ = _edges(surface, size_at)
        for one, other in edges[ratios > _LONGEST][::-1].tolist():
            surface.split(one, other)
        calm += bool((ratios > _LONGEST).mean() < 0.03 and (ratios < _SHORTEST / 2).mean() < 0.03)
        edges, ratios, sizes = _edges(surface, size_at)
        for (one, other), size in zip(edges[ratios < _SHORTEST].tolist(), sizes.tolist(), strict=False):
            if not surface.collapse(one, other, _LONGEST * size):
                surface.collapse(other, one, _LONGEST * size)
        for _ in range(3):
            for one, other in _obtuse(surface).tolist():
                surface.flip(one, other)
        _even_out(surface, size_at, onto_faces, onto_borders)
        if calm >= _SETTLING:
            break
    found = _curved(surface, onto_faces, onto_borders)
    _require_near(found, parts, size_at)
    return found


def _cut_up(surface: Triangulation, size_at: SizeField) -> None:
    """Shorten the triangles that reach from fine places to coarse ones, and keep the shape exactly.

    Only edges at which the surface bends are split. The others are flipped, which adds no vertices.
    """
    for _ in range(_MOST_ROUNDS):
        edges, ratios, _ = _edges(surface, size_at)
        bent = [edge for edge in edges[ratios > _REACHING][::-1].tolist() if not surface.is_flat(*edge)]
        if not bent:
            return
        for one, other in bent:
            surface.split(one, other)
        for _ in range(2):
            for one, other in _obtuse(surface).tolist():
                if surface.is_flat(one, other):
                    surface.flip(one, other)


def _require_near(found: Remeshed, parts: Parts, size_at: SizeField) -> None:
    """Nothing of the file's surface may be lost."""
    pieces, labels = found.points[simplices.subdivide(found.facets)], np.tile(found.patches, 4)
    onto = _Projector(pieces, labels, np.arange(len(pieces)), pieces.mean(axis=1), parts.extent)
    facets, places, _ = samples(parts, np.full(len(parts.facets), parts.extent / 50))
    step = 1 + len(places) // _CHECKED
    gaps = np.linalg.norm(onto(places[::step], parts.patches[facets[::step]]) - places[::step], axis=1)
    if (gaps > np.maximum(_ASTRAY * size_at(places[::step]), _NEGLIGIBLE * parts.extent)).any():
        raise WorkerError(f"the new surface is {gaps.max() * 1e3:.2g} mm from the file's in one place")


def _borders(parts: Parts) -> tuple[Indices, Indices]:
    """The edges that are sharp or part two patches, and a label for each pair of patches."""
    edges = simplices.faces_of(parts.facets[:, :3])
    first, second, angles = neighbours(parts.points, parts.facets)
    sides = parts.patches[np.column_stack([first, second])]
    # A triangle of no area has no normal, and makes no edge.
    sharp = (angles > FACETED_CREASE) & (np.minimum(parts.areas[first], parts.areas[second]) > 1e-12 * parts.extent**2)
    kept = sharp | (sides[:, 0] != sides[:, 1])
    return edges[twins(simplices.row_labels(edges))[0][kept]], simplices.row_labels(sides[kept])


def _corners(points: Array, triangles: Indices, borders: Indices, labels: Indices) -> Indices:
    """Where borders end, meet or turn sharply, and the tips of cones."""
    ends = borders.ravel()
    first, second = twins(ends)
    one, other = (simplices.unit(points[ends[side ^ 1]] - points[ends[side]]) for side in (first, second))
    runs_on = ((one * other).sum(axis=1) < -np.cos(FACETED_CREASE)) & (labels[first // 2] == labels[second // 2])
    sums = np.bincount(triangles.ravel(), np.arccos(_corner_cosines(points, triangles)).ravel())
    return np.union1d(np.setdiff1d(ends, ends[first[runs_on]]), np.flatnonzero(np.abs(sums - 2 * np.pi) > 1))


def _corner_cosines(points: Array, triangles: Indices) -> Array:
    edges = simplices.unit(points[np.roll(triangles, -1, axis=1)] - points[triangles])
    return np.clip(-(edges * np.roll(edges, 1, axis=1)).sum(axis=2), -1, 1)


def _projectors(parts: Parts, borders: Indices, labels: Indices, size_at: SizeField) -> tuple[_Projector, _Projector]:
    at_nodes = size_at(parts.points)
    owners, places, _ = samples(parts, at_nodes[parts.facets].mean(axis=1) / 4)
    onto_faces = _Projector(parts.points[parts.facets[:, :3]], parts.patches, owners, places, parts.extent)
    ends = parts.points[borders]
    counts = np.ceil(2 * np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / at_nodes[borders].min(axis=1)).astype(int)
    owners, rank = repeated(counts)
    shares = (rank + 0.5) / counts[owners]
    places = ends[owners, 0] + shares[:, None] * (ends[owners, 1] - ends[owners, 0])
    return onto_faces, _Projector(ends, labels, owners, places, parts.extent)


def _edges(surface: Triangulation, size_at: SizeField) -> tuple[Indices, Array, Array]:
    """Each edge, its length over the size that it should have, and that size; the smallest ratio first."""
    points, triangles, _ = surface.arrays()
    edges = np.column_stack([triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()])
    edges = edges[edges[:, 0] < edges[:, 1]]
    sizes = size_at(points[edges].mean(axis=1))
    ratios = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1) / sizes
    order = np.argsort(ratios, kind="stable")
    return edges[order], ratios[order], sizes[order]


def _obtuse(surface: Triangulation) -> Indices:
    """The edges that lie opposite an obtuse angle, which are the only ones that may need to be flipped."""
    points, triangles, _ = surface.arrays()
    triangle, corner = np.nonzero(_corner_cosines(points, triangles) < 0)
    return np.column_stack([triangles[triangle, (corner + step) % 3] for step in (1, 2)])


def _normals(points: Array, triangles: Indices) -> Array:
    return np.cross(
        points[triangles[:, 1]] - points[triangles[:, 0]], points[triangles[:, 2]] - points[triangles[:, 0]]
    )


def _even_out(surface: Triangulation, size_at: SizeField, onto_faces: _Projector, onto_borders: _Projector) -> None:
    """Move each vertex to the middle of its triangles, or along its border, unless that turns a triangle over."""
    points, triangles, patches = surface.arrays()
    centres, normals = points[triangles].mean(axis=1), _normals(points, triangles)
    weights = np.linalg.norm(normals, axis=1) / size_at(centres) ** 2 + 1e-12
    totals, labels = np.zeros((len(points), 4)), np.zeros(len(points), dtype=int)
    np.add.at(totals, triangles, np.column_stack([weights[:, None] * centres, weights])[:, None])
    labels[triangles] = patches[:, None]
    free = [vertex for vertex in np.unique(triangles).tolist() if vertex not in surface.fixed]
    inner, sliding = ([vertex for vertex in free if bool(surface.borders[vertex]) == on] for on in (False, True))
    moved = points.copy()
    moved[inner] = onto_faces(totals[inner, :3] / totals[inner, 3:], labels[inner])
    beside = np.array([[*surface.borders[vertex].items()] for vertex in sliding], dtype=int).reshape(-1, 2, 2)
    moved[sliding] = onto_borders((points[sliding] + points[beside[..., 0]].mean(axis=1)) / 2, beside[:, 0, 1])
    while True:
        turned = triangles[(_normals(moved, triangles) * normals).sum(axis=1) <= 0]
        if np.array_equal(moved[turned], points[turned]):
            break
        moved[turned] = points[turned]
    surface.points = [(x, y, z) for x, y, z in moved.tolist()]


def _curved(surface: Triangulation, onto_faces: _Projector, onto_borders: _Projector) -> Remeshed:
    """With the middle of each edge on the file's surface too."""
    vertices, triangles, patches = surface.arrays()
    points, facets = curved_facets(vertices, triangles)
    middles, where = np.unique(facets[:, 3:], return_index=True)
    ends = triangles[:, np.array(simplices.EDGES[2])].reshape(-1, 2)[where]
    labels = np.array([surface.borders[one].get(other, -1) for one, other in ends.tolist()])
    inner = labels < 0
    shifts = -points[middles]
    shifts[inner] += onto_faces(points[middles[inner]], patches[where[inner] // 3])
    shifts[~inner] += onto_borders(points[middles[~inner]], labels[~inner])
    # A node that is not midway along its edge would spoil the element's accuracy.
    along = simplices.unit(vertices[ends[:, 1]] - vertices[ends[:, 0]])
    points[middles] += shifts - along * (shifts * along).sum(axis=1, keepdims=True)
    return Remeshed(points, facets, patches)
