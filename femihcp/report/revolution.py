"""Whether a surface is one of revolution, about which axis, and along which meridian.

It is found from the surface alone, so that a drawn, an imported and a CAD body are all treated alike. Every normal of
such a surface meets the axis or is parallel to it. For an axis through a with direction d, a point p and its normal n,

    n · (d × (p − a)) = d · (p × n) + (a × d) · n = 0,

which is linear in d and in the moment a × d. Parts that do not obey it, such as fins, are weighted out of the fit.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.spatial import KDTree, distance_matrix

from femihcp.geometry import simplices
from femihcp.problem.arrays import Array, Flags, Indices

#: On this share of the surface, the normal must lean round the axis by less than this share of its usual slope from
#: it. The flat facets of a coarse mesh pass. So does a body that is only nearly round, which unwraps just as well.
_MOST_OF_THE_SURFACE = 0.7
_LARGEST_LEAN = 0.1
#: An axis of the coordinates is preferred while its lean is within this of the best, as on a sphere, where any fits.
_AS_GOOD = 0.01
_REWEIGHTINGS = 6
#: The axis is fitted to so many places, and the meridian to so many.
_FITTED = 3000
_SAMPLED = 30_000
#: A part that reaches less than this share as far round the axis as the rest does, such as a fin's edge, is not round.
_LEAST_REACH = 0.15
#: A normal is fitted to this many points where there are no facets.
_NEIGHBOURS = 12
#: The meridian has corners about this share of its extent apart: finer ones would follow the facets' zigzag.
_MERIDIAN_STEP = 1 / 100
_MERIDIAN_POINTS = 2000
#: Its two ends are compared over the first and the last of so many parts.
_END_PARTS = 8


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


def normals_of(points: Array, facets: Indices | None) -> tuple[Array, Array, Array]:
    """Places all over the surface (n, 3), their unit normals of either sign, and the areas that they stand for."""
    if facets is not None:
        # Each facet is sampled alike, at points that fill a triangle evenly.
        count = max(1, _SAMPLED // len(facets))
        local = np.column_stack([np.arange(count) + 0.5, np.arange(count) * (np.sqrt(5) - 1) / 2 % 1 + 0.25 / count])
        local[:, 0] /= count
        local = np.where(local.sum(axis=1, keepdims=True) > 1, 1 - local, local)
        normals = simplices.normal_of(simplices.tangents(points[facets], local)).reshape(-1, 3)
        places = (simplices.shape_values(local) @ points[facets]).reshape(-1, 3)
        return places, simplices.unit(normals), np.linalg.norm(normals, axis=1)
    some = points[:: 1 + len(points) // _SAMPLED]
    distances, nearest = KDTree(points).query(some, min(len(points), _NEIGHBOURS))
    near = points[nearest] - points[nearest].mean(axis=1, keepdims=True)
    return some, np.linalg.eigh(near.transpose(0, 2, 1) @ near)[1][:, :, 0], distances[:, -1] ** 2


def _leans(places: Array, normals: Array, areas: Array, through: Array, direction: Array) -> Array:
    """Each normal's part round the axis, over the rms part that is not along it: a wavy plate is not a flat cone."""
    slope = np.sqrt(np.average(1 - np.minimum((normals @ direction) ** 2, 1), weights=areas))
    around = simplices.unit(np.cross(direction, places - through))
    return np.abs(np.sum(normals * around, axis=1)) / max(slope, 1e-9)


def _fitted_axis(places: Array, normals: Array, areas: Array, given: Array | None) -> tuple[float, Array, Array]:
    """The lean that most of the surface is within, a point on the axis, and its direction, which may be `given`."""
    centre, trust = np.average(places, axis=0, weights=areas), np.ones(len(places))
    moments = np.cross(places - centre, normals)
    for _ in range(_REWEIGHTINGS):
        weights = np.sqrt(areas * trust)[:, None]
        unexplained = weights * (moments - normals @ np.linalg.lstsq(weights * normals, weights * moments)[0])
        direction = np.linalg.eigh(unexplained.T @ unexplained)[1][:, 0] if given is None else given
        across = np.linalg.svd(direction[None])[2][1:]
        moment = np.linalg.lstsq(weights * normals @ across.T, -weights[:, 0] * (moments @ direction))[0] @ across
        through = centre + np.cross(direction, moment)
        leans = _leans(places, normals, areas, through, direction)
        trust = 1 / (1 + (leans / _LARGEST_LEAN) ** 2) ** 2
    # A face across the axis fits any axis through it, and so has no vote.
    votes = areas * np.maximum(1 - (normals @ direction) ** 2, 1e-9)
    return float(np.quantile(leans, _MOST_OF_THE_SURFACE, weights=votes, method="inverted_cdf")), through, direction


def _axis(places: Array, normals: Array, areas: Array) -> tuple[Array, Array] | None:
    """A point on the axis, and its direction."""
    some = slice(None, None, 1 + len(places) // _FITTED)
    fits = [_fitted_axis(places[some], normals[some], areas[some], given) for given in (*np.eye(3)[[2, 0, 1]], None)]
    limit = min(_LARGEST_LEAN, min(lean for lean, _, _ in fits) + _AS_GOOD)
    return next(((through, direction) for lean, through, direction in fits if lean <= limit), None)


def _step(section: Array) -> float:
    return _MERIDIAN_STEP * float(np.linalg.norm(np.ptp(section, axis=0)))


def _cells(section: Array) -> Indices:
    """For points (n, 2), the square that each is in, counted from 0."""
    return np.unique(np.floor(section / _step(section)).astype(int) @ [1, 2**20], return_inverse=True)[1]


def _far_reaching(section: Array, areas: Array) -> Flags:
    """Which points are on rings that go about as far round as most do."""
    cells = _cells(section)
    reach = np.bincount(cells, areas)[cells] / np.maximum(section[:, 0], _step(section))
    usual = np.quantile(reach, 0.5, weights=areas, method="inverted_cdf")
    return (reach >= _LEAST_REACH * usual) | (section[:, 0] < 2 * _step(section))


def _meridian(section: Array) -> Array | None:
    """The line through points (n, 2) that come in any order: the longest path of their minimum spanning tree.

    None if they fill an area instead.
    """
    step, cells = _step(section), _cells(section)
    if not 0 < cells.max() < 10 / _MERIDIAN_STEP:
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
    return line


def revolution_of(points: Array, facets: Indices | None = None) -> Revolution | None:
    """For points (n, 3) on a curved surface, with its quadratic triangles if it has any. None if it is not round.

    The arc length starts at the narrower end. The angle 0 is towards the next axis of the coordinates.
    """
    if len(points) <= 2 * _NEIGHBOURS:
        return None
    places, normals, areas = normals_of(points, facets)
    if not areas.any() or (axis := _axis(places, normals, areas)) is None:
        return None
    through, direction = axis
    leading = int(np.abs(direction).argmax())
    direction = direction * np.sign(direction[leading])
    quarter = simplices.unit(np.cross(direction, np.eye(3)[(leading + 1) % 3]))
    frame = np.array([np.cross(quarter, direction), quarter, direction])
    origin = through - through @ direction * direction
    is_round = _leans(places, normals, areas, through, direction) < 3 * _LARGEST_LEAN
    places, areas = places[is_round], areas[is_round]
    return revolved(places[_far_reaching(_in_section((places - origin) @ frame.T), areas)], origin, frame)


def revolved(points: Array, origin: Array, frame: Array) -> Revolution | None:
    """About an axis that is known."""
    if (line := _meridian(_in_section((points - origin) @ frame.T))) is None:
        return None
    lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1)))
    arc = np.linspace(0, lengths[-1], _MERIDIAN_POINTS)
    meridian = np.column_stack([np.interp(arc, lengths, part) for part in line.T])
    # A nose stays near the axis for longer than a flat base does. Between two ends that are alike, height decides.
    (first_radius, first_height), *_, (last_radius, last_height) = (
        part.mean(axis=0) for part in np.array_split(meridian, _END_PARTS)
    )
    alike = abs(first_radius - last_radius) < _step(line)
    from_first = first_height < last_height if alike else first_radius < last_radius
    return Revolution(origin, frame, meridian if from_first else meridian[::-1], arc)
