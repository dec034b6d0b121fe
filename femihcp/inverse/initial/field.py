"""The temperature that a camera has measured on a surface, carried into the body."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from femihcp.geometry import simplices
from femihcp.geometry.sampled import Footing
from femihcp.geometry.surface import Surface
from femihcp.problem.arrays import Array, Sparse
from femihcp.problem.formula import Variables


class SeenSurface:
    """A surface whose points have these `coordinates`. Any point of the body belongs to the nearest place on it."""

    def __init__(self, surface: Surface, coordinates: tuple[str, ...]) -> None:
        self.surface = surface
        self.coordinates = coordinates
        self._footing = Footing(coordinates, surface.points, simplices.vertices_of(surface.facets))

    def sampler(self, variables: Variables) -> tuple[Sparse, tuple[int, ...]]:
        """The matrix (points, nodes) that interpolates to the points, and the shape that they have."""
        feet, shape = self._footing(variables)
        values, columns = simplices.shape_values(feet.weights[:, 1:]), self.surface.facets[feet.cells]
        starts = np.arange(len(columns) + 1) * columns.shape[1]
        size = len(columns), len(self.surface.points)
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=size), shape

    def __repr__(self) -> str:
        return f"{len(self.surface.points)} nodes in {', '.join(self.coordinates)}"


@dataclass(frozen=True, eq=False)
class MeasuredField:
    """`values` (nodes,) on a surface, uniform in depth under it.

    `errors` are fields (nodes,) whose squares add up to the variance that the band of the readings does not hold.
    """

    seen: SeenSurface
    values: Array
    errors: tuple[Array, ...] = ()

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(self.seen.coordinates)

    def __call__(self, variables: Variables) -> Any:
        sampler, shape = self.seen.sampler(variables)
        return (sampler @ self.values).reshape(shape)

    def moved(self, change: Array) -> "MeasuredField":
        return replace(self, values=self.values + change, errors=())
