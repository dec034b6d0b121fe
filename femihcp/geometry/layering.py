"""Where a mesh needs thin layers or smaller cells to carry the heating, and how thin."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from femihcp.geometry import simplices
from femihcp.geometry.creases import creases_of
from femihcp.geometry.cutting import LAST_CUT, Ladder, cut_layers
from femihcp.geometry.inner_faces import InnerFaces, joints_of, steps_of, still_in
from femihcp.geometry.locate import locate
from femihcp.geometry.mesh import Mesh, heights_under, owners
from femihcp.geometry.rays import Rays
from femihcp.geometry.sizing import Sizing
from femihcp.geometry.splitting import edges_of, split_at_centres
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.limits import require_nodes

#: Layers pass so many heating depths √(αt). What the next cell gets wrong there has to come as far back to be seen.
_DEPTHS = 2.8
#: No layer is thicker than this share of the last heating depth. The tetrahedra of a thick layer each err in their own
#: way, which shows as a ripple on the surface: about 0.1% rms with this share, and 0.3% with no limit.
_THICKEST = 0.65
#: Each layer is thicker than the last by this many times the mesh's growth.
_STEEPER = 1.7
#: No layers are cut for less than this share of the heated area.
_LEAST_SHARE = 0.01
#: An inner face within that depth gets layers if a cell beside it is so many times as thick as the first would be.
_WORTH_CUTTING = 3.0
#: Layers that cross the heated face add to its nodes, and carry little heat. They start and grow this much coarser.
_ACROSS_THE_FACE = 2.0
#: A strip of the heated face is at least the first share of an element wide, as maps have values on it. One along an
#: edge is not worth its nodes beyond the second.
_NARROWEST_STRIP, _WIDEST_STRIP = 0.04, 0.6
#: A mesher that is asked for a size makes edges up to this many times as long.
_LONGEST_EDGE = 1.4


def with_layers(mesh: Mesh, sizing: Sizing) -> Mesh:
    """With layers under the heated boundaries. As far as the heat reaches there are also layers beside the joints of
    unlike regions, and behind thin layers of the mesh's own that end too soon.
    """
    if not len(_facets(mesh, sizing.heated)):
        return mesh
    mesh = _with_layers_inside(mesh, sizing)
    facets = _facets(mesh, sizing.heated)
    corners = simplices.vertices_of(facets)
    firsts = _first_layers(mesh, sizing, np.sqrt(diffusivities_behind(mesh, facets, sizing)))
    coarse = LAST_CUT * heights_under(mesh, facets) > firsts
    if np.average(coarse, weights=simplices.measures(mesh.points, corners)) < _LEAST_SHARE and sizing.layering <= 1:
        return mesh
    return cut_layers(mesh, corners, partial(_ladder_under_face, sizing))


def thickness_under_heat(mesh: Mesh, sizing: Sizing) -> float:
    """The usual thickness of the first cells under the heated boundaries: their geometric mean, by area."""
    facets = _facets(mesh, sizing.heated)
    areas = simplices.measures(mesh.points, simplices.vertices_of(facets))
    return float(np.exp(np.average(np.log(heights_under(mesh, facets)), weights=areas))) if len(facets) else mesh.extent


def diffusivities_behind(mesh: Mesh, facets: Indices, sizing: Sizing) -> Array:
    """The diffusivity of the cell behind each facet, along the facet's normal."""
    corners = simplices.vertices_of(facets)
    edges = (mesh.points[corners[:, 1:]] - mesh.points[corners[:, :1]]).transpose(0, 2, 1)
    normals = simplices.unit(simplices.normal_of(edges)) if mesh.dimension > 1 else np.ones((len(corners), 1))
    return _diffusivities(mesh, sizing, mesh.cell_regions[owners(simplices.vertices_of(mesh.cells), corners)], normals)


def _diffusivities(mesh: Mesh, sizing: Sizing, regions: Indices, directions: Array) -> Array:
    found = np.empty(len(regions))
    for region in np.unique(regions):
        found[regions == region] = sizing.diffusivity_along(mesh.regions[region], directions[regions == region])
    return found


def _facets(mesh: Mesh, names: Iterable[str]) -> Indices:
    """A name that the mesh lacks is refused later, with the names that it has."""
    none = np.zeros((0, mesh.cells.shape[1] - mesh.dimension - 1), dtype=int)
    return np.vstack([none, *(mesh.boundaries.get(name, none) for name in dict.fromkeys(names))])


def _first_layers(mesh: Mesh, sizing: Sizing, roots: Array) -> Array:
    """For these values of √α."""
    unit = sizing.first_layer(mesh.dimension, 1.0)
    return np.full(roots.shape, unit) if sizing.resolution.first_layer else unit * roots


def _roots_round(rays: Rays, sizing: Sizing) -> tuple[Array, Array]:
    """For each ray, the least and the greatest √α across the face of the regions that it touches."""
    members, regions = rays.regions.T
    roots = np.sqrt(_diffusivities(rays.mesh, sizing, regions, rays.normals[members]))
    least, greatest = np.full(len(rays.feet), np.inf), np.zeros(len(rays.feet))
    np.minimum.at(least, members, roots)
    np.maximum.at(greatest, members, roots)
    return least, greatest


def _ladder_under_face(sizing: Sizing, rays: Rays) -> Ladder:
    slowest, fastest = _roots_round(rays, sizing)
    first = _first_layers(rays.mesh, sizing, slowest)
    if sizing.layering > 1:
        # Finer layers are asked for to measure an error, so they must differ even where the cells were thin enough.
        first = np.minimum(first, rays.heights / 2)
    ratio = 1 + _STEEPER * sizing.layer_growth(rays.mesh.dimension)
    depths = fastest * math.sqrt(sizing.longest)
    return Ladder(first, ratio, _THICKEST * depths / (sizing.resolution.refinement * sizing.layering), _DEPTHS * depths)


def _with_strips_at_edges(mesh: Mesh, sizing: Sizing) -> Mesh:
    """A sharp edge is hotter, and a rim cooler, over about three heating depths. One strip of that width keeps the
    difference from spreading over a whole element. It is cut only where a boundary is read or sought point by point.
    """
    detailed = _facets(mesh, sizing.detailed)
    if not len(detailed):
        return mesh
    creases = creases_of(mesh, _facets(mesh, sizing.heated))
    creases = creases[np.isin(creases, detailed).all(axis=1)]
    if not len(creases):
        return mesh

    def ladder(rays: Rays) -> Ladder:
        widths = _DEPTHS * _roots_round(rays, sizing)[0] * math.sqrt(sizing.longest)
        return Ladder(np.maximum(widths, _NARROWEST_STRIP * rays.heights), 1.0, math.inf, widths / 2)

    rays = Rays(mesh, creases)
    narrow = ladder(rays).first < _WIDEST_STRIP * rays.heights
    wanted = np.bincount(rays.feet, narrow, len(mesh.points)) > np.bincount(rays.feet, ~narrow, len(mesh.points))
    creases = creases[wanted[creases].any(axis=1)]
    return cut_layers(mesh, creases, ladder) if len(creases) else mesh


def _with_inner_layers(mesh: Mesh, sizing: Sizing, inner: InnerFaces, coarseness: float) -> Mesh:
    """Along those of the `inner` faces that the heat reaches and that have a thick cell beside them."""
    if not len(inner.corners):
        return mesh
    heated = _facets(mesh, sizing.heated)
    distances = _distances(mesh, heated)
    fastest = math.sqrt(sizing.diffusivity_range(mesh.dimension)[1])

    def first_at(distance: Array, root: Array, sizing: Sizing) -> Array:
        """Heat that has come some way, even through the best conductor, arrives more slowly."""
        delayed = sizing.layer_growth(mesh.dimension) * distance * root / fastest
        return coarseness * (_first_layers(mesh, sizing, root) + delayed)

    def ladder(rays: Rays) -> Ladder:
        slowest, quickest = _roots_round(rays, sizing)
        first = first_at(distances(rays.mesh.points[rays.feet]), slowest, sizing)
        strips = np.isin(rays.feet, simplices.vertices_of(heated)) * _NARROWEST_STRIP * rays.heights
        deepest = _DEPTHS * quickest / math.sqrt(coarseness) * math.sqrt(sizing.longest)
        ratio = 1 + coarseness * _STEEPER * sizing.layer_growth(mesh.dimension)
        return Ladder(np.maximum(first, strips), ratio, math.inf, deepest)

    nearest = distances(mesh.points[inner.corners.ravel()]).reshape(inner.corners.shape).min(axis=1)
    roots = _least_roots(mesh, sizing)[mesh.cell_regions[inner.sides]]
    needed = _WORTH_CUTTING * first_at(nearest[:, None], roots, sizing.with_layering(1.0)) / coarseness
    wanted = (inner.heights(mesh) > needed).any(axis=1) & (nearest < _DEPTHS * fastest * math.sqrt(sizing.longest))
    return cut_layers(mesh, inner.corners[wanted], ladder) if wanted.any() else mesh


def _least_roots(mesh: Mesh, sizing: Sizing) -> Array:
    """√α of each region."""
    by_region = dict(sizing.diffusivities)
    return np.sqrt([by_region[region] for region in mesh.regions])


def _with_layers_inside(mesh: Mesh, sizing: Sizing) -> Mesh:
    """A poor conductor follows a good one only within its own heating depth of their joint. Without layers there, that
    pull would spread over a whole element.

    The cuts that cross the heated face come first, as its nodes must not depend on `layering`.
    """
    roots = _least_roots(mesh, sizing)
    reach = _DEPTHS * math.sqrt(sizing.diffusivity_range(mesh.dimension)[1] * sizing.longest)
    steps = steps_of(mesh, _facets(mesh, sizing.heated), reach).corners
    mesh = _with_strips_at_edges(mesh, sizing)
    joints = joints_of(mesh, roots)
    crossing = joints.where(np.asarray(np.isin(joints.corners, _facets(mesh, sizing.heated)).any(axis=1)))
    mesh = _with_inner_layers(mesh, sizing.with_layering(1.0), crossing, _ACROSS_THE_FACE)
    faces = joints_of(mesh, roots).corners
    done = np.union1d(crossing.corners, simplices.vertices_of(_facets(mesh, sizing.heated)))
    buried = np.vstack([steps, faces[~np.isin(faces, done).any(axis=1)]])
    return _with_inner_layers(mesh, sizing, still_in(mesh, buried), 1.0)


def _distances(mesh: Mesh, facets: Indices) -> Callable[[Array], Array]:
    """How far points are from some facets at the least: from the nearest node, less half the gap between nodes."""
    ends, middles = edges_of(facets)
    gaps = np.zeros(len(mesh.points))
    lengths = np.linalg.norm(mesh.points[ends[:, 0]] - mesh.points[ends[:, 1]], axis=1)
    np.maximum.at(gaps, np.column_stack([ends, middles]), lengths[:, None] / 2)
    nodes = np.unique(facets)
    tree = KDTree(mesh.points[nodes])

    def distances(points: Array) -> Array:
        found, nearest = tree.query(points)
        return np.asarray(np.maximum(found - gaps[nodes[nearest]] / 2, 0))

    return distances


def with_foci(mesh: Mesh, foci: Array) -> Mesh:
    """With every edge halved in the cells round some points (n, dimension), and in their neighbours."""
    cells = simplices.vertices_of(mesh.cells)
    near = cells[locate(mesh.points, mesh.cells, foci).index]
    ends = edges_of(mesh.cells[np.isin(cells, near).any(axis=1)])[0]
    lengths = np.linalg.norm(mesh.points[ends[:, 0]] - mesh.points[ends[:, 1]], axis=1)
    return split_at_centres(mesh, ends[np.argsort(-lengths, kind="stable")])


def with_size(mesh: Mesh, sizing: Sizing) -> Mesh:
    """With edges halved, the longest first, until those on the boundaries in use have the size that `[mesh]` asks for.

    This is for a mesh that has no geometry to be meshed again. Cells may grow with their distance from there.
    """
    names = sizing.heated + sizing.detailed
    if sizing.resolution.size is None or not len(_facets(mesh, names)):
        return mesh
    size = sizing.resolution.size / sizing.resolution.refinement
    while True:
        facets = _facets(mesh, names)
        measure = simplices.measures(mesh.points, simplices.vertices_of(facets)).sum()
        # Graded away from the surface, the whole mesh has several times as many nodes as lie on it.
        require_nodes(4 * measure * (2 / size) ** (mesh.dimension - 1), mesh.dimension)
        ends, middles = edges_of(mesh.cells)
        lengths = np.linalg.norm(mesh.points[ends[:, 0]] - mesh.points[ends[:, 1]], axis=1)
        allowed = size + sizing.growth(mesh.dimension) * _distances(mesh, facets)(mesh.points[middles])
        long = np.flatnonzero(lengths > _LONGEST_EDGE * allowed)
        if not long.size:
            return mesh
        # Short edges wait for a later round, so that cells keep their shape.
        long = long[lengths[long] > lengths[long].max() / _LONGEST_EDGE]
        mesh = split_at_centres(mesh, ends[long[np.argsort(-lengths[long], kind="stable")]])
