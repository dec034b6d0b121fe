"""Elements of any shape as simplices. Those of second order keep their curved edges and faces."""

from itertools import combinations

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.formats.contents import SHAPES, Elements
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.errors import refuse

#: An edge's node lies at most this share of its length from the middle of the chord. A half circle has 0.5.
_LARGEST_BULGE = 0.6
#: So many elements of a block show the order of their nodes.
_SAMPLED = 200


def pieces_of(block: Elements) -> tuple[Indices, Indices]:
    """The linear simplices of a block, and the element that each came from.

    Some programs write a wedge, say, as a hexahedron with repeated nodes. Its pieces without volume are dropped.
    """
    pieces, parents = simplices.split(block.shape, block.corners)
    whole = (np.diff(np.sort(pieces, axis=1), axis=1) != 0).all(axis=1)
    return pieces[whole], parents[whole]


def _keys(first: Indices, second: Indices, count: int) -> Indices:
    return np.minimum(first, second).astype(np.int64) * count + np.maximum(first, second)


def _bulges(points: Array, block: Elements) -> tuple[Array, int]:
    """How far (elements, edges, space) each edge's node is from the middle of its chord, and in how many
    elements one is too far.
    """
    assert block.middles is not None
    ends = points[block.corners[:, np.array(SHAPES[block.shape].edges)]]
    lengths = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2)
    present = (block.middles >= 0) & (lengths > 0)
    bulges = np.where(present[..., None], points[block.middles] - ends.mean(axis=2), 0.0)
    return bulges, int((np.linalg.norm(bulges, axis=2) > _LARGEST_BULGE * lengths).any(axis=1).sum())


def in_order(points: Array, block: Elements) -> Elements:
    """With each node of second order on its own edge.

    Some programs write their own order of nodes into another's format. It is found from where the nodes lie.
    """
    if block.middles is None or not (count := _bulges(points, block)[1]):
        return block
    chords = points[block.corners[:_SAMPLED, np.array(SHAPES[block.shape].edges)]].mean(axis=2)
    misses = np.linalg.norm(points[block.middles[:_SAMPLED]][:, None] - chords[:, :, None], axis=3).sum(axis=0)
    columns = misses.argmin(axis=1)
    ordered = Elements(block.shape, block.corners, block.middles[:, columns])
    if len(set(columns)) < len(columns) or _bulges(points, ordered)[1]:
        rule = f"in {count} elements of the shape {block.shape}, a node of second order is far from its edge"
        raise refuse(rule, "Export the mesh again, in another format or with elements of first order.")
    return ordered


def _diagonals(points: Array, block: Elements, bulges: Array, corners: tuple[int, ...]) -> list[tuple[Indices, Array]]:
    """The ends of each line between opposite `corners` of a quadrilateral or a hexahedron, and its midpoint.

    All pass through the centre, which the serendipity functions put at  mean(corners) + Σ bulges/(corners/2).
    """
    edges = SHAPES[block.shape].edges
    own = [index for index, edge in enumerate(edges) if set(edge) <= set(corners)]
    centres = points[block.corners[:, list(corners)]].mean(axis=1) + bulges[:, own].sum(axis=1) / (len(corners) / 2)
    nearer = edges + (SHAPES[block.shape].sides if len(corners) == 8 else ())
    opposite = [pair for pair in combinations(corners, 2) if not any(set(pair) <= set(part) for part in nearer)]
    return [(block.corners[:, list(pair)], centres) for pair in opposite]


def quadratic(points: Array, cells: Indices, blocks: list[Elements]) -> tuple[Array, Indices]:
    """The linear `cells` of some blocks as quadratic ones, and the points with their edges' nodes added."""
    on_edges: list[tuple[Indices, Array]] = []
    on_faces: list[tuple[Indices, Array]] = []
    inside: list[tuple[Indices, Array]] = []
    for block in (block for block in blocks if block.middles is not None):
        shape, bulges = SHAPES[block.shape], _bulges(points, block)[0]
        ends = block.corners[:, np.array(shape.edges)].reshape(-1, 2)
        on_edges.append((ends, points[ends].mean(axis=1) + bulges.reshape(len(ends), points.shape[1])))
        for face in ((0, 1, 2, 3),) if block.shape == "quad" else shape.sides:
            on_faces += _diagonals(points, block, bulges, face) if len(face) == 4 else []
        inside += _diagonals(points, block, bulges, tuple(range(8))) if block.shape == "hexahedron" else []
    # In a collapsed element a diagonal may also be an edge. The first that is listed counts.
    ends, middles = (np.vstack(parts) for parts in zip(*on_edges, *on_faces, *inside, strict=True))
    known, firsts = np.unique(_keys(ends[:, 0], ends[:, 1], len(points)), return_index=True)
    pairs = cells[:, np.array(simplices.EDGES[cells.shape[1] - 1])]
    keys, numbers = np.unique(_keys(pairs[..., 0], pairs[..., 1], len(points)), return_inverse=True)
    places = np.searchsorted(known, keys).clip(max=len(known) - 1)
    straight = points[np.array(np.divmod(keys, len(points)))].mean(axis=0)
    added = np.where((known[places] == keys)[:, None], middles[firsts[places]], straight)
    return np.vstack([points, added]), np.hstack([cells, len(points) + numbers.reshape(len(cells), -1)])
