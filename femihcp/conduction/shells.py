"""A coating as a stack of copies of its boundary's nodes, with quadratic elements through its thickness.

With z the height over the bare surface, S(z) that surface moved out by z, and N(z) the shape functions through the
thickness, a layer's matrices are sums of Kronecker products:

    mass = ∫ N Nᵀ ⊗ M(z) dz,        stiffness = ∫ N′ N′ᵀ ⊗ M(z) + N Nᵀ ⊗ K(z) dz

M(z) and K(z) are the mass and stiffness matrices of S(z). No cells are made, so a coating follows any edge, and its
thickness may change without a new mesh. Its rim is insulated.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from femihcp.conduction.assembly import Weight, quadrature, scatter
from femihcp.geometry import simplices
from femihcp.geometry.layered import graded
from femihcp.geometry.locate import Located
from femihcp.geometry.mesh import Mesh
from femihcp.geometry.sizing import Sizing
from femihcp.problem.arrays import Array, Indices, Sparse
from femihcp.problem.boundaries import Boundary, coating_region
from femihcp.problem.quantities import number

#: Facets whose normals are within this cosine (20°) of their mean at a node belong to one smooth face.
_SMOOTH = 0.94
#: In a hollow that is tighter than the coating is thick, the moved surface keeps this share of its area.
_LEAST_STRETCH = 0.05
#: By the body's dimension, the fewest elements through a layer.
_LEAST_PER_LAYER = {1: 4, 2: 2, 3: 1}
#: The first element is at most this share of a facet's edge, which is how deep the finest ripple goes.
_RIPPLE_DEPTH = 0.7
#: Gauss's rule of three points on [0, 1], which is exact for these products on a flat face.
_LEVELS, _SHARES = 0.5 + 0.5 * math.sqrt(0.6) * np.array([-1.0, 0.0, 1.0]), np.array([5, 8, 5]) / 18
#: A quadratic line's nodes are its two ends and then its middle; this puts them in order of height.
_UPWARD = [0, 2, 1]


@dataclass(frozen=True, eq=False)
class Stack:
    """The `heights` of the elements' ends from the bare surface outward, and the `regions` of those elements."""

    heights: Array
    regions: tuple[str, ...]


def stack_of(name: str, law: Boundary, mesh: Mesh, sizing: Sizing) -> Stack:
    """Graded from the outer side, and from the bare surface too where heat may come from the body."""
    dimension, growth = mesh.dimension, sizing.layer_growth(mesh.dimension)
    lateral = math.inf
    if dimension > 1 and name in sizing.detailed:
        corners = simplices.vertices_of(mesh.boundaries[name])
        lateral = float(np.median(simplices.measures(mesh.points, corners[:, :2]))) / sizing.layering
    least = _LEAST_PER_LAYER[dimension] * sizing.resolution.refinement * sizing.layering
    depths, regions, delay = [0.0], list[str](), 0.0
    for index, part in enumerate(law.coating):
        region, thickness = coating_region(name, index), number(part.thickness)
        root = math.sqrt(dict(sizing.diffusivities)[region])
        first = sizing.first_layer(dimension, root**2)
        start = min(first + growth * delay * root, _RIPPLE_DEPTH * lateral + growth * depths[-1])
        nodes = graded(thickness, start, math.inf if sizing.heated == (name,) else first, growth, thickness / least)
        depths += list(depths[-1] + nodes[1:])
        regions += [region] * (len(nodes) - 1)
        delay += thickness / root
    return Stack(depths[-1] - np.array(depths[::-1]), tuple(regions[::-1]))


class Shell:
    """`numbers` (2 × elements + 1, nodes) are those of its nodes, from the bare surface's own up to the outer side's.

    The new ones are counted from `first`. On the side of a rod, the facets are the rod's cells, of this `diameter`.
    """

    def __init__(
        self, points: Array, facets: Indices, stack: Stack, weight: Weight, first: int, diameter: float = 0.0
    ) -> None:
        self.points, self.facets, self.stack, self.weight, self.diameter = points, facets, stack, weight, diameter
        self.nodes, local = np.unique(facets, return_inverse=True)
        self._local = local.reshape(facets.shape)
        added = first + np.arange(2 * len(stack.regions) * len(self.nodes))
        self.numbers = np.vstack([self.nodes, added.reshape(-1, len(self.nodes))])
        self.thickness = float(stack.heights[-1])
        self.outer_facets = self.numbers[-1][self._local]

    @cached_property
    def _own_normals(self) -> Array:
        """Outward (facets, nodes of each, space)."""
        nodes, dimension = self.points[self.facets], simplices.dimension_of(self.facets)
        if self.points.shape[1] == 1:
            return np.sign(nodes - self.points.mean()) * (not self.diameter)
        return simplices.unit(simplices.normal_of(simplices.tangents(nodes, simplices.reference_nodes(dimension))))

    @cached_property
    def _normals(self) -> Array:
        """Their mean at each node, which gives flat facets their face's curvature; at a sharp edge, their own."""
        own, total = self._own_normals, np.zeros((len(self.nodes), self.points.shape[1]))
        np.add.at(total, self._local, own)
        mean, least = simplices.unit(total)[self._local], np.ones(len(self.nodes))
        np.minimum.at(least, self._local, (mean * own).sum(axis=-1))
        return np.where(least[self._local, None] > _SMOOTH, mean, own)

    def sags(self, found: Located) -> Array:
        """How far these facets may lie inside the smooth face that they stand for."""
        turns = np.linalg.norm(self._normals - self._own_normals, axis=-1).max(axis=1)[found.index]
        return np.asarray(turns * np.ptp(self.points[self.facets[found.index]], axis=1).max(axis=1) / 2)

    def weights_at(self, height: float) -> Array:
        """Of the quadrature (facets, points) on S(height)."""
        return self._geometry(height)[0]

    def _geometry(self, height: float) -> tuple[Array, Array]:
        """The weights (facets, points), and the inverse metric (facets, points, dimension, dimension)."""
        local, reference = quadrature(simplices.dimension_of(self.facets))
        bare = self.points[self.facets]
        moved = bare + height * self._normals
        weights = reference * self.weight(moved[..., 0] @ simplices.shape_values(local).T)
        if self.diameter:
            weights = weights * 4 * (self.diameter + 2 * height) / self.diameter**2
        before, after = (simplices.tangents(nodes, local) for nodes in (bare, moved))
        metric = before.swapaxes(2, 3) @ before
        # The stretch is taken in the bare surface's own plane, so that a fold shows as a negative one.
        stretch = np.linalg.det(before.swapaxes(2, 3) @ after) / np.linalg.det(metric)
        stretch = np.maximum(stretch, _LEAST_STRETCH)
        inverse = np.linalg.inv(metric) / stretch[..., None, None] ** (2 / max(local.shape[1], 1))
        return weights * stretch * np.sqrt(np.linalg.det(metric)), inverse

    def _surface_matrices(self, height: float) -> tuple[Sparse, Sparse]:
        local = quadrature(simplices.dimension_of(self.facets))[0]
        values, gradients = simplices.shape_values(local), simplices.shape_gradients(local)
        weights, inverse = self._geometry(height)
        mass = np.tensordot(weights, np.einsum("pi,pj->pij", values, values), 1)
        stiffness = np.tensordot(
            weights[..., None, None] * inverse, np.einsum("pia,pjb->pabij", gradients, gradients), 3
        )
        return scatter(mass, self._local, len(self.nodes)), scatter(stiffness, self._local, len(self.nodes))

    def unit_matrices(self, region: str, size: int) -> tuple[Sparse, Sparse]:
        """Mass and stiffness of one layer, for unit properties. M(z) and K(z) are parabolas through three heights."""
        elements = np.flatnonzero(np.array(self.stack.regions) == region)
        bottoms, widths = self.stack.heights[elements], np.diff(self.stack.heights)[elements]
        shares = (bottoms[:, None] + widths[:, None] * _LEVELS - bottoms[0]) / widths.sum()
        values = simplices.shape_values(_LEVELS[:, None])[:, _UPWARD]
        slopes = simplices.shape_gradients(_LEVELS[:, None])[:, _UPWARD, 0]
        rows = 2 * elements[:, None] + np.arange(3)
        mass = stiffness = sparse.csr_array((self.numbers.size, self.numbers.size))
        for share, factors in zip((0.0, 1.0, 0.5), simplices.shape_values(shares.reshape(-1, 1)).T, strict=True):
            weights = _SHARES * factors.reshape(shares.shape)
            stored = scatter(_products(weights * widths[:, None], values), rows, len(self.numbers))
            through = scatter(_products(weights / widths[:, None], slopes), rows, len(self.numbers))
            area, along = self._surface_matrices(bottoms[0] + share * widths.sum())
            mass = mass + sparse.kron(stored, area, "csr")
            stiffness = stiffness + sparse.kron(through, area, "csr") + sparse.kron(stored, along, "csr")
        return self._renumbered(mass, size), self._renumbered(stiffness, size)

    def _renumbered(self, matrix: Sparse, size: int) -> Sparse:
        entries, numbers = matrix.tocoo(), self.numbers.ravel().astype(np.int32)
        return sparse.csr_array((entries.data, (numbers[entries.row], numbers[entries.col])), shape=(size, size))

    def nodes_of(self, region: str) -> Indices:
        elements = np.flatnonzero(np.array(self.stack.regions) == region)
        return self.numbers[2 * elements[0] : 2 * elements[-1] + 3].ravel()

    def sampler(self, found: Located, heights: Array | float, size: int) -> Sparse:
        """The matrix (points, size) that reads at these heights over places on the facets."""
        ends = self.stack.heights
        heights = np.clip(heights + np.zeros(len(found.index)), 0, self.thickness)
        elements = np.minimum(np.searchsorted(ends, heights, side="right"), len(ends) - 1) - 1
        through = simplices.shape_values(((heights - ends[elements]) / np.diff(ends)[elements])[:, None])[:, _UPWARD]
        values = through[:, :, None] * simplices.shape_values(found.local)[:, None, :]
        columns = self.numbers[(2 * elements[:, None] + np.arange(3))[:, :, None], self._local[found.index][:, None, :]]
        starts = np.arange(len(heights) + 1) * 3 * self.facets.shape[1]
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(heights), size))


def _products(weights: Array, functions: Array) -> Array:
    """Σ weight f fᵀ (elements, 3, 3), from weights (elements, levels) and functions (levels, 3)."""
    return np.einsum("el,li,lj->eij", weights, functions, functions)
