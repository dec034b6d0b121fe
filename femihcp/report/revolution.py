"""Whether a surface is one of revolution, about which axis, and along which meridian.

It is found from the surface alone, so that a drawn, an imported and a CAD body are all treated alike. Every normal of
such a surface meets the axis or is parallel to it. For an axis through a with direction d, a point p and its normal n,

    n · (d × (p − a)) = d · (p × n) + (a × d) · n = 0,

which is linear in d and in the moment a × d.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.spatial import KDTree, distance_matrix

from femihcp.geometry import simplices
from femihcp.problem.arrays import Array, Indices

#: On this share of the surface, the normal must lean round the axis by less than this sine. The flat facets of a
#: coarse mesh stay below it. A body that is only nearly round passes too, and unwraps just as well.
_MOST_OF_THE_SURFACE = 0.9
_LARGEST_LEAN = 0.12
#: An axis of the coordinates is preferred while its lean is within this of the best, as on a sphere, where any fits.
_AS_GOOD = 0.02
_SAMPLED = 20_000
#: A normal is fitted to this many points where there are no facets.
_NEIGHBOURS = 12
#: The meridian has corners about this share of its extent apart: finer ones would follow the facets' zigzag.
_MERIDIAN_STEP = 1 / 100
_MERIDIAN_POINTS = 2000


@dataclass(frozen=True, eq=False)
class Revolution:
    """The rows of `frame` point to the angle 0, to 90°, and along the axis through `origin`.

    `meridian` is (points, 2): the radius and the height along the axis, at even steps of the arc length `arc`.
    """

    origin: Array
    frame: Array
    meridian: Array
    arc: Array

    def unwrapped(self, points: Array) -> tuple[Array, Array]:
        """The arc length and the angle of points (n, 3)."""
        local = (points - self.origin) @ self.frame.T
        nearest = KDTree(self.meridian).query(_in_section(local))[1]
        return self.arc[nearest], np.arctan2(local[:, 1], local[:, 0])

    def wrapped(self, arc: Array, angle: Array) -> Array:
        """The points (..., 3) at these arc lengths and angles."""
        radius, height = (np.interp(arc, self.arc, part) for part in self.meridian.T)
        return self.origin + np.stack([radius * np.cos(angle), radius * np.sin(angle), height], axis=-1) @ self.frame


def _in_section(local: Array) -> Array:
    return np.column_stack([np.hypot(local[:, 0], local[:, 1]), local[:, 2]])


def _normals(points: Array, facets: Indices | None) -> tuple[Array, Array, Array]:
    """Places on the surface (n, 3), their unit normals of either sign, and the areas that they stand for."""
    if facets is not None:
        nodes, centre = points[facets[:: 1 + len(facets) // _SAMPLED]], np.full((1, 2), 1 / 3)
        normals = simplices.normal_of(simplices.tangents(nodes, centre))[:, 0]
        return simplices.shape_values(centre)[0] @ nodes, simplices.unit(normals), np.linalg.norm(normals, axis=1)
    places = points[:: 1 + len(points) // _SAMPLED]
    near = points[KDTree(points).query(places, _NEIGHBOURS)[1]]
    near -= near.mean(axis=1, keepdims=True)
    return places, np.linalg.eigh(near.transpose(0, 2, 1) @ near)[1][:, :, 0], np.ones(len(places))


def _axis(places: Array, normals: Array, areas: Array) -> tuple[Array, Array] | None:
    """A point on the axis, and its direction."""
    centre = places.mean(axis=0)
    places, weights = places - centre, np.sqrt(areas)[:, None]
    moments = np.cross(places, normals)
    unexplained = weights * (moments - normals @ np.linalg.lstsq(weights * normals, weights * moments)[0])
    candidates = []
    for direction in (*np.eye(3)[[2, 0, 1]], np.linalg.eigh(unexplained.T @ unexplained)[1][:, 0]):
        across = np.linalg.svd(direction[None])[2][1:]
        moment = np.linalg.lstsq(weights * normals @ across.T, -weights[:, 0] * (moments @ direction))[0] @ across
        through = np.cross(direction, moment)
        leans = np.abs(np.sum(normals * simplices.unit(np.cross(direction, places - through)), axis=1))
        lean = np.quantile(leans, _MOST_OF_THE_SURFACE, weights=areas, method="inverted_cdf")
        candidates.append((lean, centre + through, direction))
    limit = min(_LARGEST_LEAN, min(lean for lean, _, _ in candidates) + _AS_GOOD)
    return next(((through, direction) for lean, through, direction in candidates if lean <= limit), None)


def _meridian(section: Array) -> Array | None:
    """The line through points (n, 2) that come in any order: the longest path of their minimum spanning tree.

    None if they are not on one line, as where a boundary has both sides of a wall with a gap between its parts.
    """
    step = _MERIDIAN_STEP * float(np.linalg.norm(np.ptp(section, axis=0)))
    cells = np.unique(np.floor(section / step).astype(int) @ [1, 2**20], return_inverse=True)[1]
    if cells.max() > 10 / _MERIDIAN_STEP:
        return None
    means = np.column_stack([np.bincount(cells, part) for part in section.T]) / np.bincount(cells)[:, None]
    # The tree's routine takes a distance below 1e-8 for no edge at all, so they are given in steps.
    tree = minimum_spanning_tree(distance_matrix(means, means) / step)
    start = int(dijkstra(tree, directed=False, indices=0).argmax())
    distances, before = dijkstra(tree, directed=False, indices=start, return_predecessors=True)
    path = [int(distances.argmax())]
    while path[-1] != start:
        path.append(int(before[path[-1]]))
    corners = [means[path[0]]]
    for corner in means[path[1:-1]]:
        if min(np.linalg.norm(corner - corners[-1]), np.linalg.norm(corner - means[start])) >= step:
            corners.append(corner)
    line = np.array([*corners, means[start]])
    for end, inner in ((0, 1), (-1, -2)):
        # The mean of a cell stops short of the surface's edge.
        outward = simplices.unit(line[end] - line[inner])
        beyond = section[np.linalg.norm(section - line[end], axis=1) <= 2 * step] - line[end]
        line[end] += outward * (beyond @ outward).max(initial=0)
    (first_radius, first_height), (last_radius, last_height) = line[[0, -1]]
    from_first = (
        first_height < last_height if abs(first_radius - last_radius) < 2 * step else first_radius < last_radius
    )
    return line if from_first else line[::-1]


def revolution_of(points: Array, facets: Indices | None = None) -> Revolution | None:
    """For points (n, 3) on a curved surface, with its quadratic triangles if it has any. None if it is not round.

    The arc length starts at the end that is nearer the axis. The angle 0 is towards the next axis of the coordinates.
    """
    if len(points) <= 2 * _NEIGHBOURS or (axis := _axis(*_normals(points, facets))) is None:
        return None
    through, direction = axis
    leading = int(np.abs(direction).argmax())
    direction = direction * np.sign(direction[leading])
    quarter = simplices.unit(np.cross(direction, np.eye(3)[(leading + 1) % 3]))
    frame, origin = (
        np.array([np.cross(quarter, direction), quarter, direction]),
        through - through @ direction * direction,
    )
    return revolved(points, origin, frame)


def revolved(points: Array, origin: Array, frame: Array) -> Revolution | None:
    """About an axis that is known."""
    if (line := _meridian(_in_section((points - origin) @ frame.T))) is None:
        return None
    lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1)))
    arc = np.linspace(0, lengths[-1], _MERIDIAN_POINTS)
    return Revolution(origin, frame, np.column_stack([np.interp(arc, lengths, part) for part in line.T]), arc)
