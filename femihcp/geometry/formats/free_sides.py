"""Boundaries that a file gives only by their nodes, or by the cells behind them."""

import math

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.formats.contents import SHAPES, MeshFile, joined
from femihcp.problem.arrays import Array, Flags, Indices

#: Sides whose normals differ by more than this meet at an edge.
_CREASE = math.radians(35)


class FreeSides:
    """The sides of the cells that no other cell shares, before any is split.

    `corners` (sides, 4 or 2) repeat the last corner of a triangle, and `middles` has −1 where an edge has no node.
    """

    def __init__(self, mesh: MeshFile, dimension: int) -> None:
        self.points = mesh.points
        width = 2 * (dimension - 1)
        corners, middles, owners, vertices = [], [], [], []
        for start, block in zip(mesh.starts, mesh.blocks, strict=False):
            shape = SHAPES[block.shape]
            vertices += [block.corners.ravel()] if shape.dimension == dimension else []
            for side in shape.sides if shape.dimension == dimension else ():
                corners.append(block.corners[:, np.resize([*side, side[-1]], width)])
                edges = np.resize([index for index, edge in enumerate(shape.edges) if set(edge) <= set(side)], width)
                middles.append(np.full_like(corners[-1], -1) if block.middles is None else block.middles[:, edges])
                owners.append(start + np.arange(len(block.corners)))
        ordered = np.sort(np.vstack(corners), axis=1)
        ordered[:, 1:][np.diff(ordered, axis=1) == 0] = -1
        labels = simplices.row_labels(ordered + 1)
        free = (np.bincount(labels)[labels] == 1) & ((ordered >= 0).sum(axis=1) >= dimension)
        self.corners: Indices = np.vstack(corners)[free]
        self.middles: Indices = np.vstack(middles)[free]
        self.owners = joined(owners)[free]
        self._vertices = np.unique(joined(vertices))
        self._buried = np.setdiff1d(self._vertices, self.corners)

    def of_cells(self, elements: Indices) -> Indices:
        return self.corners[np.isin(self.owners, elements)]

    def of_nodes(self, nodes: Indices) -> Indices:
        """The sides whose nodes are all among these; none if the nodes fill a volume and not a surface."""
        if np.isin(self._buried, nodes).any() or np.isin(self._vertices, nodes).all():
            return self.corners[:0]
        chosen = np.asarray(np.isin(self.corners, nodes).all(axis=1))
        if np.isin(self.middles, nodes).any():
            chosen &= (np.isin(self.middles, nodes) | (self.middles < 0)).all(axis=1)
        if chosen.any() and self.corners.shape[1] == 4:
            chosen &= ~self._corners_of_other_faces(chosen)
        return self.corners[chosen]

    def _corners_of_other_faces(self, chosen: Flags) -> Flags:
        """Where two faces of the set meet a third, the triangle in the third's corner has all its nodes in the set.

        It is known by this: it meets the set only at edges of the body, and goes on smoothly into what is not in it.
        """
        near = np.flatnonzero(np.isin(self.corners, self.corners[chosen]).any(axis=1))
        corners = self.corners[near]
        edges = np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2)
        real = np.flatnonzero(edges[:, 0] != edges[:, 1])
        labels = simplices.row_labels(edges[real])
        order = np.argsort(labels, kind="stable")
        pairs = np.flatnonzero(np.diff(labels[order]) == 0)
        first, second = (real[order[pairs + step]] // 4 for step in (0, 1))
        first, second = np.concatenate([first, second]), np.concatenate([second, first])
        normals = _normals(self.points[corners])
        smooth = np.abs((normals[first] * normals[second]).sum(axis=1)) > math.cos(_CREASE)
        inside = chosen[near[second]]
        smooth_in, sharp_in, smooth_out = (
            np.bincount(first[kind], minlength=len(near))
            for kind in (smooth & inside, ~smooth & inside, smooth & ~inside)
        )
        found = np.zeros(len(chosen), dtype=bool)
        found[near] = (smooth_in == 0) & (sharp_in >= 2) & (smooth_out > 0)
        return found


def _normals(corners: Array) -> Array:
    return simplices.unit(np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]))
