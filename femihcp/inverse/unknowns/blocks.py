"""The one description of unknowns: a vector cut into blocks, each with its bounds and its prior.

The prior of a block u is Gaussian with the precision  weight × Lᵀ L,  which is Tikhonov's penalty  weight × ‖L u‖².
L is the block's `roughness`: a derivative in time or along a surface, and no rows at all for a constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from femihcp.problem.arrays import Array, Sparse
from femihcp.problem.quantities import Unknown


class UnknownBlock(Protocol):
    @property
    def path(self) -> str:
        """The unknown's path in the case."""

    @property
    def size(self) -> int:
        """How many values it has."""

    @property
    def free(self) -> int:
        """The dimension of L's null space: how many of its parameters have no prior."""

    def roughness(self, relief: Array | None) -> Sparse:
        """L (rows, size). The `relief`, where there is one, divides the weight place by place."""


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The strength of the priors: a weight for each block, and its relief at peaks or None."""

    weights: Array
    reliefs: tuple[Array | None, ...]

    @classmethod
    def even(cls, weights: Array) -> "Smoothing":
        return cls(weights, (None,) * len(weights))


def parts_of(blocks: Sequence[UnknownBlock]) -> list[slice]:
    """Where each block is in the vector."""
    ends = np.cumsum([block.size for block in blocks]).tolist()
    return [slice(end - block.size, end) for block, end in zip(blocks, ends, strict=True)]


def bounds_of(unknown: Unknown) -> tuple[float, float]:
    return -np.inf if unknown.min is None else unknown.min, np.inf if unknown.max is None else unknown.max
