"""Pieces of a model that touch without sharing nodes. No heat would pass between them."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from femihcp.geometry import simplices
from femihcp.geometry.locate import locate, nearest_places
from femihcp.geometry.parts import Parts, components, twins
from femihcp.problem.arrays import Array, Indices

#: Nodes coincide within this share of the largest coordinate: files in text often keep only six digits.
_COINCIDENT = 1e-5
#: A gap of less than this share of a facet's size is rounding.
_CLOSED = 1e-3
_CELLS_AT_ONCE = 5000
#: For each pair of solids, so many of the points that seem to touch are tried on the curved cells.
_TRIED = 12
#: The two sides of a gap face each other within 11°, which a corner or a wedge does not.
_FACING = 0.98
#: A gap is at least so many times as long as it is wide.
_SLENDER = 10
#: So many facets of all the solids together stand for those that may border a gap.
_SAMPLED = 2000


def first_twins(points: Array, tolerance: float) -> Indices:
    """For each point, the first of those that coincide with it."""
    pairs = KDTree(points).query_pairs(tolerance, output_type="ndarray")
    labels = components(len(points), pairs[:, 0], pairs[:, 1])
    return np.unique(labels, return_index=True)[1][labels]


def twins_together(points: Array) -> Indices:
    """A new number for each node, such that nodes which coincide follow one another.

    Hexahedra and wedges that are numbered so before they are split agree on their diagonals, joined or not.
    """
    first = first_twins(points, min(_COINCIDENT * np.abs(points).max(), 10 * _COINCIDENT * np.ptp(points, 0).max()))
    return np.argsort(np.argsort(first, kind="stable"))


def welded_nodes(points: Array, free: Indices) -> Indices:
    """A number for each node, the same for the vertices of `free` facets that match each other."""
    used, local = np.unique(free, return_inverse=True)
    local = local.reshape(free.shape)
    shortest = np.linalg.norm(points[free] - points[np.roll(free, 1, axis=1)], axis=2).min()
    first = first_twins(points[used], min(_COINCIDENT * np.abs(points[used]).max(), shortest / 10))
    # Pieces that meet only at a corner or along an edge pass no heat, and stay apart.
    matched = np.unique(local[np.concatenate(twins(simplices.row_labels(first[local])))])
    nodes = np.arange(len(points))
    nodes[used[matched]] = used[first[matched]]
    return nodes


def unjoined(parts: Parts, cells: Indices, solids: Indices) -> Iterator[tuple[int, int, Array]]:
    """Each two solids that touch or overlap with faces that do not match, and a point where they do.

    Just outside the middle of a free facet there must be no cell. Two faceted copies of one curved surface cut
    through each other, so they are found too, and a true gap is not. `cells` are over the points of `parts`.
    """
    outer = np.flatnonzero(parts.outer)
    corners = parts.points[simplices.vertices_of(parts.facets[outer])]
    steps = _CLOSED * parts.areas[outer, None] ** (1 / (parts.dimension - 1)) * parts.normals[outer]
    facets, hit = _containing(parts.points, cells[:, : parts.dimension + 1], corners.mean(axis=1) + steps, parts)
    pairs = np.sort(np.column_stack([parts.solids[outer[facets]], solids[hit]]), axis=1)
    for pair in np.unique(pairs, axis=0):
        found = facets[(pairs == pair).all(axis=1)]
        for facet in found[:: 1 + len(found) // _TRIED]:
            point = parts.centres[outer[facet]] + steps[facet]
            if cells.shape[1] == parts.dimension + 1 or _is_inside(parts, cells[np.isin(solids, pair)], point):
                yield int(pair[0]), int(pair[1]), parts.centres[outer[facet]]
                break


def _is_inside(parts: Parts, cells: Indices, point: Array) -> bool:
    return bool(nearest_places(parts.points, cells, point).distance.min() < 1e-9 * parts.extent)


def _containing(points: Array, cells: Indices, places: Array, parts: Parts) -> tuple[Indices, Indices]:
    """The pairs of a place, and a straight cell at the outer surface that holds it."""
    near = np.flatnonzero(np.isin(cells, parts.facets[parts.outer]).any(axis=1))
    tree, found = KDTree(places), [np.zeros((2, 0), dtype=int)]
    for chosen in np.array_split(near, 1 + len(near) // _CELLS_AT_ONCE):
        corners = points[cells[chosen]]
        centres = corners.mean(axis=1)
        within = tree.query_ball_point(centres, np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1))
        cell = np.repeat(np.arange(len(chosen)), [len(item) for item in within])
        place = np.concatenate(within).astype(int)
        inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        local = np.einsum("px,pxd->pd", places[place] - corners[cell, 0], inverses[cell])
        inside = simplices.barycentric(local).min(axis=1) > -1e-9
        found.append(np.array([place[inside], chosen[cell[inside]]]))
    place, cell = np.hstack(found)
    return place, cell


def _pieces(parts: Parts) -> Indices:
    """A label for each solid, equal for those that hang together."""
    inner = ~parts.outer
    return components(len(parts.volumes), parts.solids[inner], parts.beyond[inner])


def loose_pieces(parts: Parts) -> Iterator[tuple[int, int, float]]:
    """For each piece that is not joined to the largest: a solid of it, the nearest other solid, and the gap."""
    pieces = _pieces(parts)
    for piece in np.argsort(-np.bincount(pieces, parts.volumes), kind="stable")[1:]:
        own, others = (np.flatnonzero(parts.outer & ((pieces[parts.solids] == piece) == is_own)) for is_own in (1, 0))
        gaps = []
        for start, end in ((own, others), (others, own)):
            nearest = np.argsort(KDTree(parts.centres[end]).query(parts.centres[start])[0])[: _TRIED // 2]
            for facet in start[nearest]:
                near = nearest_places(parts.points, parts.facets[end], parts.centres[facet])
                ends = parts.solids[[facet, end[near.index[near.distance.argmin()]]]]
                gaps.append((float(near.distance.min()), *(ends if start is own else ends[::-1])))
        gap, solid, other = min(gaps)
        yield int(solid), int(other), gap


def narrow_gaps(parts: Parts, widest: float) -> Iterator[tuple[int, int, float, Array]]:
    """Each two solids that hang together, and yet face each other across a gap: with its width, and a point of it."""
    pieces, outer = _pieces(parts), np.flatnonzero(parts.outer)
    solids, centres, normals = parts.solids[outer], parts.centres[outer], parts.normals[outer]
    radii = np.linalg.norm(parts.points[parts.facets[outer]] - centres[:, None], axis=2).max(axis=1)
    rank = np.argsort(np.argsort(parts.volumes, kind="stable"))
    for solid in np.unique(solids):
        own = np.flatnonzero(solids == solid)
        boxed = centres.clip(centres[own].min(axis=0), centres[own].max(axis=0))
        is_near = np.linalg.norm(centres - boxed, axis=1) < radii + widest
        others = np.flatnonzero(is_near & (rank[solids] > rank[solid]) & (pieces[solids] == pieces[solid]))
        if not others.size:
            continue
        ranks = list(range(1, min(_TRIED, len(others)) + 1))
        distances, nearest = KDTree(centres[others]).query(centres[own], k=ranks)
        opposed = np.einsum("fx,fkx->fk", normals[own], normals[others[nearest]]) < -0.5
        own = own[(opposed & (distances < radii[others[nearest]] + widest)).any(axis=1)]
        stride = 1 + len(own) // max(_SAMPLED // len(pieces), _TRIED)
        if own.size:
            for other, gap, point in _gaps_at(parts, outer[own[::stride]], stride, outer[others], widest):
                yield int(solid), other, gap, point


def _gaps_at(
    parts: Parts, own: Indices, stride: int, others: Indices, widest: float
) -> Iterator[tuple[int, float, Array]]:
    """From the middles of some facets, each of which stands for `stride`, to the solids that `others` bound."""
    facets, normals = parts.facets[others], parts.normals[own]
    found = locate(parts.points, facets, parts.centres[own])
    ahead = ((found.sampler(facets, len(parts.points)) @ parts.points - parts.centres[own]) * normals).sum(axis=1)
    facing = -(found.normals(parts.points, facets) * normals).sum(axis=1)
    is_gap = (facing > _FACING) & (ahead > _FACING * found.distance) & (found.distance < widest)
    across = parts.solids[others[found.index]]
    for other in np.unique(across[is_gap]):
        chosen = is_gap & (across == other)
        gap, areas = float(np.median(found.distance[chosen])), parts.areas[own[chosen]]
        if stride * areas.sum() > (_SLENDER * gap) ** (parts.dimension - 1):
            yield int(other), gap, parts.centres[own[chosen][areas.argmax()]]
