"""A body's surface as flat triangles in space, for drawing. A 2D body is revolved, or drawn out a little."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from femihcp.geometry import simplices
from femihcp.problem.arrays import Array, Indices, Sparse

#: The faces of a quadratic cell, by the cell's dimension.
_FACES: dict[int, list[tuple[int, ...]]] = {
    2: [(0, 1, 3), (1, 2, 4), (0, 2, 5)],
    3: [(0, 1, 2, 4, 5, 6), (0, 1, 3, 4, 8, 7), (1, 2, 3, 5, 9, 8), (0, 2, 3, 6, 9, 7)],
}
#: With so many sectors a circle is off by 0.05% of its radius.
_SECTORS = 96
#: A plane section is drawn out by this share of its size.
_DRAWN_OUT = 0.4


@dataclass(frozen=True, eq=False)
class Skin:
    """`triangles` over `points` (n, 3) turn as their facets do, so that normals point out of a boundary.

    `sampler` (n, nodes) takes a field from the mesh's nodes to the points. `facets` holds each triangle's facet.
    """

    points: Array
    triangles: Indices
    sampler: Sparse
    facets: Indices

    @property
    def normals(self) -> Array:
        """Of each triangle, twice as long as its area."""
        corners = self.points[self.triangles]
        return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


@dataclass(frozen=True)
class Sweep:
    """How a section with these `axes` becomes a solid: turned about its axis, or drawn out, by each of `steps`."""

    axes: tuple[str, ...]
    steps: tuple[float, ...]

    @property
    def is_open(self) -> bool:
        """Whether the section shows at both ends."""
        return len(self.axes) == 2 and not (self.axes[0] == "r" and self.steps[-1] > 1.5 * np.pi)

    def placed(self, points: Array, step: float) -> Array:
        if self.axes[0] == "r":
            return np.column_stack([points[:, 0] * np.cos(step), points[:, 0] * np.sin(step), points[:, 1]])
        return np.insert(points, 1 if "depth" in self.axes else 2, step, axis=1)


def sweep_of(axes: Sequence[str], extent: float, halved: bool = False) -> Sweep:
    """`halved` keeps only the half y ≥ 0 of a body of revolution."""
    if axes[0] != "r":
        return Sweep(tuple(axes), (0.0, _DRAWN_OUT * extent))
    turns = np.linspace(0, 2 * np.pi, _SECTORS + 1)
    return Sweep(tuple(axes), tuple(turns[: _SECTORS // 2 + 1] if halved else turns))


def outer_facets(cells: Indices) -> Indices:
    """The faces of quadratic cells that belong to one cell only. They may turn either way."""
    faces = np.vstack([cells[:, face] for face in _FACES[simplices.dimension_of(cells)]])
    labels = simplices.row_labels(simplices.vertices_of(faces))
    return faces[np.bincount(labels)[labels] == 1]


def skin_of(points: Array, facets: Indices, sweep: Sweep, cuts: int = 2) -> Skin:
    """Each edge of the quadratic `facets` is cut into `cuts` straight pieces."""
    local, pieces = _lattice(simplices.dimension_of(facets), cuts)
    weights = np.tile(simplices.shape_values(local), (len(facets), 1))
    rows = np.repeat(np.arange(len(weights)), facets.shape[1])
    columns = np.repeat(facets, len(local), axis=0).ravel()
    sampler = sparse.csr_array((weights.ravel(), (rows, columns)), shape=(len(weights), len(points)))
    sampler.eliminate_zeros()
    # Neighbouring facets share the points on their common edge.
    rounded = np.round(sampler @ points / (1e-9 * np.ptp(points, axis=0).max())).astype(np.int64)
    _, first, shared = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    owners = np.repeat(np.arange(len(facets)), len(pieces))
    pieces = shared.reshape(len(facets), -1)[:, pieces].reshape(len(owners), -1)
    flat = Skin(sampler[first] @ points, pieces, sampler[first], owners)
    return flat if points.shape[1] == 3 else _swept(flat, sweep)


def _lattice(dimension: int, cuts: int) -> tuple[Array, Indices]:
    """Even points in the reference line or triangle, and the pieces between them."""
    if dimension == 1:
        return np.linspace(0, 1, cuts + 1)[:, None], np.arange(cuts)[:, None] + np.arange(2)
    places = [(i, j) for i in range(cuts + 1) for j in range(cuts + 1 - i)]
    upright = [((i, j), (i + 1, j), (i, j + 1)) for i, j in places if i + j < cuts]
    inverted = [((i + 1, j), (i + 1, j + 1), (i, j + 1)) for i, j in places if i + j < cuts - 1]
    pieces = [[places.index(corner) for corner in piece] for piece in upright + inverted]
    return np.array(places) / cuts, np.array(pieces)


def _swept(outline: Skin, sweep: Sweep) -> Skin:
    """From the straight pieces of a section's outline."""
    first, second = outline.triangles.T
    count, strips = len(outline.points), len(sweep.steps) - 1
    strip = np.vstack(
        [np.column_stack([first, second, second + count]), np.column_stack([first, second + count, first + count])]
    )
    if sweep.axes != ("x", "y"):
        # The new axis comes between the section's two, which turns the normal over.
        strip = strip[:, ::-1]
    return Skin(
        np.vstack([sweep.placed(outline.points, step) for step in sweep.steps]),
        np.vstack([strip + count * index for index in range(strips)]),
        sparse.csr_array(sparse.vstack([outline.sampler] * len(sweep.steps))),
        np.tile(outline.facets, 2 * strips),
    )
