"""Closed shells of triangles: whether they are closed, and which side is out."""

from collections.abc import Iterator

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.parts import components, enclosed_volumes, twins, winding_number
from femihcp.problem.arrays import Array, Flags, Indices

#: A quadratic triangle's nodes when it is turned over.
_TURNED = [0, 2, 1, 5, 4, 3]
_VOTERS = 15


def edge_uses(facets: Indices) -> tuple[Indices, Indices]:
    """The ends (edges, 2) of every triangle's edges, and how many triangles have each."""
    edges = simplices.faces_of(facets[:, :3])
    labels = simplices.row_labels(edges)
    return edges, np.bincount(labels)[labels]


def turned(facets: Indices, chosen: Flags) -> Indices:
    return np.where(chosen[:, None], facets[:, _TURNED], facets)


def shells_of(points: Array, facets: Indices) -> tuple[Indices, Flags, Array]:
    """The shell of each quadratic triangle, whether its normal points into that shell, and the volume of each shell."""
    count = len(facets)
    edges = np.vstack([facets[:, [start, (start + 1) % 3]] for start in range(3)])
    first, second = twins(simplices.row_labels(edges))
    # Each triangle has two sides. Neighbours that agree run along their edge in opposite directions.
    shift = count * (edges[first, 0] == edges[second, 0])
    one, other = first % count, second % count
    sides = components(2 * count, np.hstack([one, one + count]), np.hstack([other + shift, other + count - shift]))
    shells = np.unique(np.minimum(sides[:count], sides[count:]), return_inverse=True)[1]
    against = sides[:count] > sides[count:]
    volumes = np.bincount(shells, np.where(against, -1, 1) * enclosed_volumes(points, facets))
    return shells, against != (volumes < 0)[shells], np.abs(volumes)


def nesting(points: Array, facets: Indices, shells: Indices, volumes: Array) -> Iterator[tuple[int, list[int]]]:
    """Each shell, the largest first, with those that lie round it. The normals must point out of each shell."""
    larger: list[tuple[int, Indices, Array, Array]] = []
    for shell in map(int, np.argsort(-volumes)):
        pieces = simplices.subdivide(facets[shells == shell])
        low, high = points[pieces].min(axis=(0, 1)), points[pieces].max(axis=(0, 1))
        # Several points vote, as two coarse shells that are close together cut through each other here and there.
        voters = points[pieces[:: 1 + len(pieces) // _VOTERS]].mean(axis=1)
        slack = 0.02 * (high - low)
        yield (
            shell,
            [
                other
                for other, surface, start, end in larger
                if ((start - slack < low) & (high < end + slack)).all()
                and np.mean([winding_number(points, surface, point) for point in voters]) > 0.5
            ],
        )
        larger.append((shell, pieces, low, high))


def cavities(points: Array, facets: Indices, shells: Indices, volumes: Array) -> Flags:
    """Which of one solid's shells are hollows in it."""
    found = np.zeros(len(volumes), dtype=bool)
    for shell, around in nesting(points, facets, shells, volumes):
        found[shell] = len(around) % 2
    return found
