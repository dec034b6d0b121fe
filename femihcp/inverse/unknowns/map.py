"""A map: values at the nodes of a boundary, with a penalty on its second derivatives along the surface.

    ‖L u‖²  ≈  ∫ |∇∇u|² dA

As a prior this says that the map's curvature is white noise, which makes the estimate a thin-plate spline.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from femihcp.conduction.solvers import Smoothers
from femihcp.geometry.surface import Surface
from femihcp.inverse.peaks import relief_at_peaks
from femihcp.problem.arrays import Array, Flags, Sparse

#: The rule for peaks assumes a window that holds so many of the parameters that the readings fix.
_WINDOW = 5.0
#: Relative sizes below this are rounding, so the surface is straight in that direction.
_FLAT = 1e-9


@dataclass(frozen=True, eq=False)
class MapBlock:
    """The map of `key` on a `boundary`, and its `part` of the vector of all unknowns. A relief is given by node."""

    path: str
    boundary: str
    key: str
    surface: Surface
    part: slice

    @property
    def size(self) -> int:
        return len(self.surface.points)

    @cached_property
    def free(self) -> int:
        """A uniform map costs nothing, and nor does a slope along any direction in which the surface is straight."""
        bending = self.surface.bending
        if self.surface.dimension == 1:
            return max(self.size - bending.shape[0], 1)
        centred = self.surface.points - self.surface.points.mean(axis=0)
        coordinates, sizes, _ = np.linalg.svd(centred, full_matrices=False)
        slopes = coordinates[:, sizes > _FLAT * sizes[0]]
        bends = np.linalg.svd(bending @ slopes, compute_uv=False)
        return 1 + int(np.sum(bends < _FLAT * abs(bending).max()))

    @cached_property
    def _shares(self) -> Sparse:
        """(rows, nodes): how each row of L is shared out among its nodes."""
        squares = self.surface.bending**2
        return sparse.csr_array(sparse.diags_array(1 / squares.sum(axis=1)) @ squares)

    def roughness(self, relief: Array | None) -> Sparse:
        if relief is None:
            return self.surface.bending
        return sparse.csr_array(sparse.diags_array((self._shares @ relief) ** -0.5) @ self.surface.bending)

    def penalties(self, values: Array, relief: Array | None) -> Array:
        """Each node's part of ‖L u‖²."""
        return (self.roughness(relief) @ values) ** 2 @ self._shares

    @cached_property
    def _smoothers(self) -> Smoothers:
        """Obtuse triangles give the Laplacian weights of the wrong sign. Without them a mean is never negative."""
        links = sparse.csr_array(-self.surface.laplacian).maximum(0)
        return Smoothers(self.surface.areas, sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links))

    def local_mean(self, count: float, seen: Flags) -> Callable[[Array], Array]:
        """A function that averages nodal values in a window, `count` of which would cover the `seen` nodes.

        The window is the kernel of (1 − ℓ²∇²)⁻¹, which spans 4 ℓ of a line and 4π ℓ² of a surface. Only the function
        of the latest call is valid.
        """
        span = self.surface.areas[seen].sum() / count
        return self._smoothers.over(span / 4 if self.surface.dimension == 1 else math.sqrt(span / (4 * math.pi)))

    def relief(self, values: Array, determined: float, seen: Flags) -> Array | None:
        """From an estimate under an even weight, of which the readings at the `seen` nodes fixed so many parameters."""
        smooth = self.local_mean(max(determined / _WINDOW, 1.0), seen)

        def everywhere(part: Array, elsewhere: float) -> Array:
            whole = np.full(self.size, elsewhere)
            whole[seen] = part
            return whole

        def mean_of_seen(density: Array) -> Array:
            return smooth(everywhere(density, 0.0))[seen] / smooth(seen.astype(float))[seen]

        found = relief_at_peaks(self.penalties(values, None)[seen], self.surface.areas[seen], mean_of_seen)
        return None if found is None else everywhere(found, 1.0)
