"""The smoothest modes of a surface, the eigenfunctions of its Laplacian, in bands of wavenumber."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh

from femihcp.geometry.surface import Surface
from femihcp.problem.arrays import Array, Indices

#: So many modes resolve a twelfth of a square face's side. Finding them costs as much as the square of their number.
_MOST_MODES = 500
#: The wavenumbers in a band lie within this ratio, so that one response stands for all to about 15%.
BAND_RATIO = 1.35
#: Up to so many nodes the dense eigenvalue solver is the faster.
_DENSE_UP_TO = 2500


@dataclass(frozen=True, eq=False)
class SurfaceModes:
    """`shapes` (nodes, modes) have a mean square of 1. `bands` numbers each mode's band; 0 is the uniform mode."""

    shapes: Array
    wavenumbers: Array
    bands: Indices


def surface_modes(surface: Surface, finest: float, bands: Indices | None = None) -> SurfaceModes:
    """Up to the wavenumber `finest`; or, with the `bands` of nearly the same surface, as many as those number."""
    # The upper half of a mesh's modes are artefacts of its elements.
    count = min(_MOST_MODES, len(surface.points) // 2) if bands is None else len(bands)
    roots = sparse.diags_array(surface.areas**-0.5)
    matrix = roots @ surface.laplacian @ roots
    size = float(np.ptp(surface.points, axis=0).max())
    if len(surface.points) <= _DENSE_UP_TO:
        squares, shapes = linalg.eigh(matrix.toarray(), subset_by_index=(0, count - 1))
    else:
        start = np.cos(np.arange(len(surface.points)))
        squares, shapes = eigsh(sparse.csc_array(matrix), count, sigma=-1 / size**2, v0=start, tol=1e-6)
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
    return SurfaceModes(shapes / np.sqrt(surface.areas / surface.areas.sum())[:, None], wavenumbers, bands)
