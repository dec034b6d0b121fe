"""The solids and smooth faces of the user's own model, from a mesh or from CAD alike."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from femihcp.geometry import simplices
from femihcp.geometry.locate import nearest_places
from femihcp.geometry.mesh import Midpoints
from femihcp.problem.arrays import Array, Flags, Indices

#: Flat facets that meet at a larger angle form an edge. A circle of twelve facets is smooth, and a chamfer is not.
FACETED_CREASE = math.radians(35)
#: By the facet's dimension: its node in the middle of each ridge, in the order of `simplices.faces_of`.
_RIDGE_NODES = {1: [0, 1], 2: [3, 5, 4]}
#: By the facet's dimension: the points and weights of Gauss's rule, and of the four-point rule of degree three.
_RULES = {
    1: (0.5 + np.array([[-1.0], [1.0]]) / math.sqrt(12), np.array([0.5, 0.5])),
    2: (np.array([[1 / 3, 1 / 3], [0.2, 0.2], [0.6, 0.2], [0.2, 0.6]]), np.array([-27, 25, 25, 25]) / 96),
}


@dataclass(frozen=True, eq=False)
class Parts:
    """The closed surface of every solid, as quadratic `facets` over `points` in metres, with normals pointing out.

    For each facet, `solids` has the solid that it bounds, and `beyond` the solid on its other side, or −1 on the
    outside; so a joint appears twice. `patches` has the face as it was drawn, which lies on one solid, and `faces`
    the smooth face that the patch is part of, or −1 at a joint. The file's own names lead to solids and to patches.
    """

    points: Array
    facets: Indices
    solids: Indices
    beyond: Indices
    patches: Indices
    faces: Indices
    solid_names: Mapping[str, Indices] = field(default_factory=dict)
    patch_names: Mapping[str, Indices] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def outer(self) -> Flags:
        return self.beyond < 0

    @cached_property
    def extent(self) -> float:
        return float(np.ptp(self.points[np.unique(self.facets)], axis=0).max())

    @cached_property
    def areas(self) -> Array:
        """Of each facet."""
        local, weights = _RULES[self.dimension - 1]
        normals = simplices.normal_of(simplices.tangents(self.points[self.facets], local))
        return np.linalg.norm(normals, axis=2) @ weights

    @cached_property
    def volumes(self) -> Array:
        """Of each solid."""
        return np.bincount(self.solids, enclosed_volumes(self.points, self.facets)).astype(float)

    @cached_property
    def _middles(self) -> tuple[Array, Array]:
        local = np.full((1, self.dimension - 1), 1 / self.dimension)
        nodes = self.points[self.facets]
        normals = simplices.unit(simplices.normal_of(simplices.tangents(nodes, local)))
        return (simplices.shape_values(local) @ nodes)[:, 0], normals[:, 0]

    @property
    def centres(self) -> Array:
        return self._middles[0]

    @property
    def normals(self) -> Array:
        return self._middles[1]

    def signed_distance(self, solid: int, point: Array) -> float:
        """From a solid's surface; negative inside it."""
        facets = self.facets[self.solids == solid]
        near = nearest_places(self.points, facets, point)
        best = int(near.distance.argmin())
        if simplices.barycentric(near.local[best]).min() > 1e-6:
            foot = simplices.shape_values(near.local[[best]]) @ self.points[facets[near.index[best]]]
            inside = float((point - foot[0]) @ near.normals(self.points, facets)[best]) < 0
        else:
            # At an edge one facet's normal does not tell the side.
            inside = winding_number(self.points, simplices.subdivide(facets), point) > 0.5
        return float(-near.distance[best] if inside else near.distance[best])


def enclosed_volumes(points: Array, facets: Indices) -> Array:
    """Each quadratic facet's part of ∮ x·n / dimension, which is the volume inside a closed surface."""
    local, weights = _RULES[points.shape[1] - 1]
    nodes = points[facets] - points[facets[0, 0]]
    normals = simplices.normal_of(simplices.tangents(nodes, local))
    return ((simplices.shape_values(local) @ nodes) * normals).sum(axis=2) @ weights / points.shape[1]


def winding_number(points: Array, corners: Indices, point: Array) -> float:
    """The angle that flat facets subtend at a point, in whole turns: 1 inside a closed surface, and 0 outside."""
    rays = simplices.unit(points[corners] - point)
    cosines = (rays * np.roll(rays, 1, axis=1)).sum(axis=2)
    halves = np.arctan2(np.linalg.det(rays), cosines[:, 0] if points.shape[1] == 2 else 1 + cosines.sum(axis=1))
    return float(halves.sum() / (2 * math.pi))


def components(count: int, first: Indices, second: Indices) -> Indices:
    """A label for each of `count` things, equal for those that the pairs link."""
    links = sparse.coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def twins(labels: Indices) -> tuple[Indices, Indices]:
    """The two places of each label that occurs exactly twice."""
    paired = np.flatnonzero(np.bincount(labels)[labels] == 2)
    paired = paired[np.argsort(labels[paired], kind="stable")]
    return paired[::2], paired[1::2]


def membership(count: int, groups: Mapping[str, Indices]) -> Indices:
    """A label for each of `count` things, equal for those that are in just the same groups."""
    labels = np.zeros(count, dtype=np.int64)
    for index, members in enumerate(groups.values(), 1):
        labels[members] = index * count + np.unique(labels[members], return_inverse=True)[1]
    return labels


def curved_facets(points: Array, corners: Indices, midpoints: Midpoints | None = None) -> tuple[Array, Indices]:
    """Quadratic facets, and the points with their edges' nodes added at the end. By default edges are straight."""
    ends = np.sort(corners[:, np.array(simplices.EDGES[corners.shape[1] - 1])], axis=2).astype(np.int64)
    keys, edges = np.unique(ends[..., 0] * len(points) + ends[..., 1], return_inverse=True)
    first, second = np.divmod(keys, len(points))
    middles = (points[first] + points[second]) / 2 if midpoints is None else midpoints(first, second)
    return np.vstack([points, middles]), np.hstack([corners, len(points) + edges.reshape(len(corners), -1)])


def neighbours(points: Array, facets: Indices) -> tuple[Indices, Indices, Array]:
    """The pairs of facets that share a ridge, and the angle between their normals in its middle."""
    dimension = simplices.dimension_of(facets)
    local = simplices.reference_nodes(dimension)[_RIDGE_NODES[dimension]]
    normals = simplices.unit(simplices.normal_of(simplices.tangents(points[facets], local)))
    normals = normals.transpose(1, 0, 2).reshape(-1, points.shape[1])
    first, second = twins(simplices.row_labels(simplices.faces_of(simplices.vertices_of(facets))))
    angles = np.arccos(np.clip((normals[first] * normals[second]).sum(axis=1), -1, 1))
    return first % len(facets), second % len(facets), angles


def faceted_patches(points: Array, facets: Indices, kinds: Indices) -> Indices:
    """The patch of each facet where none were drawn: facets of one kind that no edge parts."""
    first, second, angles = neighbours(points, facets)
    joined = (angles < FACETED_CREASE) & (kinds[first] == kinds[second])
    return components(len(facets), first[joined], second[joined])


def smooth_faces(
    points: Array, facets: Indices, patches: Indices, outer: Flags, names: Mapping[str, Indices], crease: float
) -> Indices:
    """The face of each facet: outer patches that meet at less than the `crease` angle, and have the same names."""
    count = int(patches.max()) + 1
    first, second, angles = neighbours(points, facets[outer])
    ends = np.sort(patches[outer][np.column_stack([first, second])], axis=1)
    keys, border = np.unique(ends[:, 0] * count + ends[:, 1], return_inverse=True)
    one, other = np.divmod(keys, count)
    kinds = membership(count, names)
    joined = (np.bincount(border, angles) / np.bincount(border) < crease) & (kinds[one] == kinds[other])
    faces = np.full(len(facets), -1)
    faces[outer] = np.unique(components(count, one[joined], other[joined])[patches[outer]], return_inverse=True)[1]
    return faces
