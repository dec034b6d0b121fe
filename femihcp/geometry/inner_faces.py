"""Faces inside a mesh beside which the temperature may change faster than the cells can follow."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from femihcp.geometry import simplices
from femihcp.geometry.mesh import Mesh
from femihcp.geometry.splitting import find_rows
from femihcp.problem.arrays import Array, Flags, Indices

#: A mesh's own layers end in a step where the next cell reaches so many times as deep as they do. Graded cells, and
#: ordinary tetrahedra, stay well under this.
_STEP = 4.0


@dataclass(frozen=True, eq=False)
class InnerFaces:
    """The `corners` of each face, and the cells (faces, 2) on its two `sides`."""

    corners: Indices
    sides: Indices

    def where(self, chosen: Flags) -> "InnerFaces":
        return InnerFaces(self.corners[chosen], self.sides[chosen])

    def heights(self, mesh: Mesh) -> Array:
        """Of the cells (faces, 2)."""
        volumes = simplices.measures(mesh.points, simplices.vertices_of(mesh.cells)[self.sides.ravel()])
        return mesh.dimension * volumes.reshape(-1, 2) / simplices.measures(mesh.points, self.corners)[:, None]


def _among(mesh: Mesh, marked: Flags) -> InnerFaces:
    """Those whose vertices are all marked."""
    cells = simplices.vertices_of(mesh.cells)
    near = np.flatnonzero(marked[cells].sum(axis=1) >= mesh.dimension)
    faces, behind = simplices.faces_of(cells[near]), np.tile(near, cells.shape[1])
    kept = marked[faces].all(axis=1)
    faces, behind = faces[kept], behind[kept]
    labels = simplices.row_labels(faces)
    order = np.argsort(labels, kind="stable")
    pairs = np.column_stack([order[:-1], order[1:]])[np.diff(labels[order]) == 0]
    return InnerFaces(faces[pairs[:, 0]], behind[pairs])


def still_in(mesh: Mesh, corners: Indices) -> InnerFaces:
    """Those of some faces that later cuts have left whole."""
    faces = _among(mesh, np.isin(np.arange(len(mesh.points)), corners))
    return faces.where(find_rows(faces.corners, corners) < len(corners))


def joints_of(mesh: Mesh, by_region: Array) -> InnerFaces:
    """Between regions that differ in some value."""
    cells, values = simplices.vertices_of(mesh.cells), by_region[mesh.cell_regions]
    some = np.zeros(len(mesh.points))
    some[cells] = values[:, None]
    faces = _among(mesh, np.isin(np.arange(len(some)), cells[some[cells] != values[:, None]]))
    return faces.where(values[faces.sides[:, 0]] != values[faces.sides[:, 1]])


def steps_of(mesh: Mesh, facets: Indices, reach: float) -> InnerFaces:
    """Where thin layers under some facets give way to far thicker cells of the same region, within a reach.

    Such layers are drawn straight in from the facets' nodes, so the distance to the nearest of those is their depth.
    """
    cells = simplices.vertices_of(mesh.cells)
    vertices = np.unique(cells)
    depths = np.full(len(mesh.points), np.inf)
    tree = KDTree(mesh.points[np.unique(facets)])
    depths[vertices] = tree.query(mesh.points[vertices], distance_upper_bound=_STEP * reach)[0]
    faces = _among(mesh, (depths > 0) & (depths < reach))
    deepest = depths[faces.corners].max(axis=1)
    beyond = depths[cells[faces.sides]].max(axis=(1, 2))
    return faces.where((beyond > _STEP * deepest) & (np.ptp(mesh.cell_regions[faces.sides], axis=1) == 0))
