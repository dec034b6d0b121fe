"""How large the elements of a CAD body may be, from its heating, its readings and its shape.

The result is a set of points, each with a size. Away from them the size grows at the mesh's usual rate.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from femihcp.geometry import simplices
from femihcp.geometry.naming import Names
from femihcp.geometry.parts import Parts, neighbours
from femihcp.geometry.sizing import Sizing
from femihcp.problem.arrays import Array, Flags, Indices
from femihcp.problem.limits import require_nodes

#: The largest element, as a share of the model's size.
LARGEST = 1 / 8
#: Elements round a circle, and the fewest round one so small that the budget would not allow so many.
PER_CIRCLE, PER_SMALL_CIRCLE = 16, 8
#: Curvature and thin walls alone may ask for about so many vertices on the whole surface.
_BUDGET = 2000
#: A feature that needs elements this many times finer than the budget's is left to Gmsh, without any grading.
_FINEST = 8
#: The elements of a flat wall are at most so many times as long as it is thick.
_ASPECT = 8
#: The elements round a sensor are so many times smaller than those of the nearest surface.
_AT_SENSORS = 2.5
#: Sizes are rounded to powers of this, as Gmsh needs one field for each.
_STEP = 1.25
#: The steps of the plastic number's sequence, which fills a square evenly with any number of points.
_EVEN = np.array([0.7548776662466927, 0.5698402909980532])


def size_points(parts: Parts, names: Names, sizing: Sizing) -> list[tuple[float, Array]]:
    """Pairs of a size and the points (n, 3) where it holds, in metres."""
    refinement, growth = sizing.resolution.refinement, sizing.growth(3)
    largest = LARGEST * parts.extent / refinement
    wanted = np.full(len(parts.facets), np.inf)
    for name in names.boundaries.keys() & {*sizing.heated, *sizing.detailed}:
        own = np.isin(parts.patches, names.boundaries[name]) & parts.outer
        size = sizing.surface_size(3, float(parts.areas[own].sum()), name in sizing.detailed)
        wanted[own] = np.minimum(wanted[own], size)
    sizes = np.minimum(np.minimum(wanted, _shape_sizes(parts, np.isfinite(wanted)) / refinement), largest)
    # Graded away from the surface, the whole mesh has several times as many nodes as lie on it.
    require_nodes(float((parts.areas / sizes**2)[sizes < largest].sum()) * 4 * 2.5 / growth, 3)
    require_nodes(parts.volumes.sum() * (2 / largest) ** 3, 3)

    facets, points, _ = samples(parts, np.where(sizes < largest, sizes / 2, np.inf))
    found = [(points, sizes[facets])]
    if sizing.sensors:
        places = np.array(sizing.sensors)
        found.append((places, sizes[KDTree(parts.centres).query(places)[1]] / _AT_SENSORS))
    if _is_faceted(parts):
        points, bent = _at_bends(parts)
        found.append((points, bent / refinement))
    points, sizes = (np.concatenate(column) for column in zip(*found, strict=True))
    return _levels(points[sizes < largest], sizes[sizes < largest], float(min(wanted.min(), largest)))


def sizes_at(places: Array, trees: list[tuple[float, KDTree]], growth: float, largest: float) -> Array:
    """The size that `size_points` asks for at some places, as the worker has Gmsh find it."""
    found = np.full(len(places), largest)
    for size, tree in trees:
        distances = tree.query(places, distance_upper_bound=size / 2 + max(largest - size, 0) / growth)[0]
        found = np.minimum(found, size + growth * np.maximum(distances - size / 2, 0))
    return found


def _budget_size(parts: Parts) -> float:
    return math.sqrt(parts.areas[parts.outer].sum() / _BUDGET)


def _is_faceted(parts: Parts) -> bool:
    """Whether flat facets stand for its curved faces."""
    nodes = parts.points[parts.facets]
    return bool(parts.outer.all() and np.ptp(nodes[:, :3].sum(1) - nodes[:, 3:].sum(1)) < 1e-9 * parts.extent)


def _at_bends(parts: Parts) -> tuple[Array, Array]:
    """Points and sizes from how far the normal turns nearby, as one long facet may run up to the tip of a cone."""
    reach = _budget_size(parts)
    facets, points, normals = samples(parts, np.full(len(parts.facets), reach / 2))
    # One sample for each small cube and direction, so that the nearest few reach far enough.
    cubes = np.floor(np.column_stack([2 * points / reach, 2 * normals, parts.patches[facets]]))
    kept = np.unique(cubes, axis=0, return_index=True)[1]
    places, normals = np.column_stack([points, 2 * reach * parts.patches[facets]])[kept], normals[kept]
    distances, near = KDTree(places).query(places, k=16, distance_upper_bound=reach)
    cosines = np.einsum("px,pkx->pk", normals, normals[np.minimum(near, len(kept) - 1)])
    # The other side of a thin wall is no bend.
    turns = np.arccos(np.where(np.isfinite(distances) & (cosines > 0), cosines, 1).min(axis=1).clip(max=1))
    return places[:, :3], reach * (2 * math.pi / PER_CIRCLE) / np.maximum(turns, 1e-9)


def _shape_sizes(parts: Parts, in_use: Flags) -> Array:
    """The size on each facet that its curvature, and the thickness of its wall, allow."""
    budget = _budget_size(parts)
    radii = 1 / np.maximum(_curvatures(parts), 1e-3 / parts.extent)
    circles = 2 * math.pi * radii
    # Heated and read surfaces are as round as the budget allows, the largest radii first.
    for floor in budget * np.array([0.125, 0.25, 0.5, 1.0]):
        round_enough = np.clip(np.where(in_use, floor, budget), circles / PER_CIRCLE, circles / PER_SMALL_CIRCLE)
        if (parts.areas / np.maximum(round_enough, budget / _FINEST) ** 2).sum() < _BUDGET:
            break
    thickness = _thicknesses(parts)
    # A chord of this length sinks by an eighth of the thickness, so the two sides of a curved wall stay apart.
    apart = np.maximum(np.sqrt(thickness * radii), budget / 3)
    sizes = np.minimum(round_enough, np.minimum(apart, np.maximum(_ASPECT * thickness, budget)))
    return np.maximum(sizes, budget / _FINEST)


def _curvatures(parts: Parts) -> Array:
    """The largest of each facet: from the bulge of its edges, or if all are flat, from the angles to its neighbours."""
    nodes = parts.points[parts.facets]
    starts, ends = (nodes[:, [edge[end] for edge in simplices.EDGES[2]]] for end in (0, 1))
    lengths = np.linalg.norm(ends - starts, axis=2)
    bulges = np.abs(((nodes[:, 3:] - (starts + ends) / 2) * parts.normals[:, None]).sum(axis=2))
    found = (8 * bulges / lengths**2).max(axis=1)
    if _is_faceted(parts):
        first, second, angles = neighbours(parts.points, parts.facets)
        shared = (parts.facets[first, 3:, None] == parts.facets[second, None, 3:]).any(axis=2).argmax(axis=1)
        width = (parts.areas[first] + parts.areas[second]) / lengths[first, shared]
        bends = angles / width * (parts.patches[first] == parts.patches[second])
        np.maximum.at(found, first, bends)
        np.maximum.at(found, second, bends)
    return found


def _thicknesses(parts: Parts) -> Array:
    """How far each facet is from a surface that runs beside it, across a wall or a gap; infinite if none is near."""
    spacing = math.sqrt(parts.areas.sum() / (5 * _BUDGET))
    facets, points, normals = samples(parts, np.full(len(parts.facets), spacing))
    # With the normal among the coordinates, the nearest sample to a point turned round is on the opposite face.
    reach = LARGEST * parts.extent
    tree = KDTree(np.hstack([points, reach * normals]))
    distances, near = tree.query(np.hstack([points, -reach * normals]), k=6, distance_upper_bound=reach)
    near = np.minimum(near, len(points) - 1)
    offsets = points[near] - points[:, None]
    across = np.abs((offsets * simplices.unit(normals[:, None] - normals[near])).sum(axis=2))
    beside = np.linalg.norm(offsets, axis=2) < across + 2 * spacing
    # A wall has both its sides on one solid, and a gap has both outside. A joint and its own other side are neither.
    is_wall = parts.solids[facets[near]] == parts.solids[facets, None]
    beside &= np.isfinite(distances) & (is_wall | parts.outer[facets[near]] & parts.outer[facets, None])
    nearest = np.where(beside, np.maximum(across, 1e-9 * parts.extent), np.inf).min(axis=1)
    with np.errstate(divide="ignore"):
        return np.bincount(facets) / np.bincount(facets, 1 / nearest)


def repeated(counts: Indices) -> tuple[Indices, Indices]:
    """Each index as often as its count, and 0, 1, 2 and so on beside it."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def samples(parts: Parts, spacings: Array) -> tuple[Indices, Array, Array]:
    """Points about so far apart on each facet: the facet of each, its position and the normal there."""
    lengths = np.linalg.norm(np.ptp(parts.points[parts.facets], axis=1), axis=1)
    by_area = np.ceil(parts.areas / spacings**2).astype(int)
    facets, rank = repeated(np.maximum(by_area, (lengths / spacings).astype(int)))
    local = (1 / 3 + (np.arange(len(rank)) * (rank > 0))[:, None] * _EVEN) % 1
    # What a long, thin facet needs beyond its area goes along its medians, so that its narrow end has its share.
    corners = simplices.reference_nodes(2)[rank % 3]
    on_medians = corners + (0.01 + 0.98 * local[:, :1]) * 1.5 * (1 / 3 - corners)
    local = np.where(local.sum(axis=1, keepdims=True) > 1, 1 - local, local)
    local = np.where((rank < by_area[facets])[:, None], local, on_medians)
    nodes = parts.points[parts.facets[facets]]
    normals = simplices.normal_of(nodes.transpose(0, 2, 1) @ simplices.shape_gradients(local))
    return facets, np.einsum("pn,pnx->px", simplices.shape_values(local), nodes), simplices.unit(normals)


def _levels(points: Array, sizes: Array, exact: float) -> list[tuple[float, Array]]:
    """The points by their size, which is rounded to a ladder that has `exact` on it, with no more than are needed."""
    steps = np.round(np.log(sizes / exact) / math.log(_STEP))
    found = []
    for step in np.unique(steps):
        size, own = float(exact * _STEP**step), points[steps == step]
        found.append((size, own[np.unique(np.floor(own / (0.6 * size)), axis=0, return_index=True)[1]]))
    return found
