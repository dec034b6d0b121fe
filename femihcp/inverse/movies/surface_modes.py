"""The smoothest modes of a surface, the eigenfunctions of its Laplacian, in bands of wavenumber."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh

from femihcp.conduction.assembly import scatter
from femihcp.geometry import simplices
from femihcp.geometry.surface import Surface
from femihcp.problem.arrays import Array, Indices, Sparse

#: So many modes resolve a twelfth of a square face's side. Finding them costs as much as the square of their number.
_MOST_MODES = 500
#: The wavenumbers in a band lie within this ratio, so that one response stands for all to about 15%.
BAND_RATIO = 1.35
#: Up to so many nodes the dense eigenvalue solver is the faster.
_DENSE_UP_TO = 2500
#: Points of equal weight that integrate quadratics exactly on a line and on a triangle.
_QUADRATURE = {1: [[0.5 - 12**-0.5], [0.5 + 12**-0.5]], 2: [[0.5, 0.0], [0.5, 0.5], [0.0, 0.5]]}


@dataclass(frozen=True, eq=False)
class SurfaceModes:
    """`shapes` (nodes, modes) have a mean square of 1. `bands` numbers each mode's band; 0 is the uniform mode."""

    shapes: Array
    wavenumbers: Array
    bands: Indices


def _stiffness(surface: Surface) -> Sparse:
    """∫ ∇u·∇v for the quadratic functions, on facets taken as flat.

    With the linear pieces' Laplacian and lumped areas, the modes would mix in the body's quadratic elements, and
    conjugate gradients would take several times as many steps.
    """
    corners = surface.points[simplices.vertices_of(surface.facets)]
    edges = corners[:, 1:] - corners[:, :1]
    metrics = np.linalg.inv(edges @ edges.transpose(0, 2, 1))
    gradients = simplices.shape_gradients(np.array(_QUADRATURE[surface.dimension]))
    products = np.einsum("pad,pbe->adbe", gradients, gradients) / len(gradients)
    measures = simplices.measures(surface.points, simplices.vertices_of(surface.facets))
    return scatter(np.einsum("f,fde,adbe->fab", measures, metrics, products), surface.facets, len(surface.points))


def surface_modes(surface: Surface, finest: float, bands: Indices | None = None) -> SurfaceModes:
    """Up to the wavenumber `finest`; or, with the `bands` of nearly the same surface, as many as those number."""
    # The upper half of a mesh's modes are artefacts of its elements.
    count = min(_MOST_MODES, len(surface.points) // 2) if bands is None else len(bands)
    stiffness = _stiffness(surface)
    size = float(np.ptp(surface.points, axis=0).max())
    if len(surface.points) <= _DENSE_UP_TO:
        squares, shapes = linalg.eigh(stiffness.toarray(), surface.mass.toarray(), subset_by_index=(0, count - 1))
    else:
        start = np.cos(np.arange(len(surface.points)))
        pencil = sparse.csc_array(stiffness), count, sparse.csc_array(surface.mass)
        squares, shapes = eigsh(*pencil, sigma=-1 / size**2, v0=start, tol=1e-6)
    wavenumbers = np.sqrt(np.maximum(squares, 0))
    if bands is None:
        count = max(2, int(np.searchsorted(wavenumbers, finest)))
        wavenumbers = wavenumbers[:count]
        shapes = shapes[:, :count]
        # Each separate piece of a surface has a uniform mode, whose wavenumber is rounding.
        uniform = wavenumbers * size < 1e-3
        lowest = wavenumbers[~uniform].min(initial=np.inf)
        labels = np.log(np.maximum(wavenumbers / lowest, 1)) // np.log(BAND_RATIO)
        bands = np.unique(np.where(uniform, -1, labels), return_inverse=True)[1]
    return SurfaceModes(shapes * np.sqrt(surface.areas.sum()), wavenumbers, bands)
