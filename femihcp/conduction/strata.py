"""A plane wall of given properties under a wave along its face, in quadratic elements through its depth.

It is built in a millisecond, so that every thickness and material of a body can have a wall of its own.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femihcp.conduction.elements import time_scales
from femihcp.conduction.separable import SeparableWall
from femihcp.problem.arrays import Array

#: The first element's share of the shortest depth of decay, and the ratio of each element to the one before.
_FIRST, _GROWTH = 0.4, 1.6
#: A half-space ends at so many heating depths.
_DEEP = 6.0
_MASS = np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) / 30
_STIFFNESS = np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]) / 3


class Stratum(NamedTuple):
    """A layer with its conductivities `through` the wall and `along` it; or, with no thickness, a `resistance`."""

    thickness: float = 0.0
    through: float = 0.0
    along: float = 0.0
    capacity: float = 0.0
    resistance: float = 0.0


def stratified_wall(
    strata: Sequence[Stratum], cooling: float, depth: float | None, times: Array, finest: float
) -> SeparableWall:
    """`strata` run from the heated face to the back, which has the heat transfer coefficient `cooling`.

    The reading is at a `depth` below the heated face, or with None on the back. `finest` is the largest wavenumber.
    """
    shortest, longest = time_scales(times, changing=True)
    elements = [(stratum, size) for stratum in strata for size in _sizes(stratum, shortest, longest, finest)]
    count = 1 + sum(2 if size else 1 for _, size in elements)
    mass, stiffness, lateral = np.zeros((3, count, count))
    outputs = np.zeros((2, count))
    outputs[1, 0] = 1
    node, top = 0, 0.0
    for stratum, size in elements:
        own = slice(node, node + (3 if size else 2))
        if size:
            mass[own, own] += stratum.capacity * size * _MASS
            lateral[own, own] += stratum.along * size * _MASS
            stiffness[own, own] += stratum.through / size * _STIFFNESS
        else:
            stiffness[own, own] += np.array([[1, -1], [-1, 1]]) / stratum.resistance
        if depth and top < depth <= top + size:
            share = (depth - top) / size
            outputs[0, own] = (1 - share) * (1 - 2 * share), 4 * share * (1 - share), share * (2 * share - 1)
        node, top = own.stop - 1, top + size
    if not outputs[0].any():
        outputs[0, 0 if depth == 0 else -1] = 1
    stiffness[-1, -1] += cooling
    return SeparableWall(mass, stiffness, lateral, outputs[1], outputs, times)


def _sizes(stratum: Stratum, shortest: float, longest: float, finest: float) -> list[float]:
    if not stratum.thickness:
        return [0.0] if stratum.resistance else []
    diffusivity = stratum.through / stratum.capacity
    thickness = min(stratum.thickness, _DEEP * math.sqrt(diffusivity * longest))
    first = _FIRST * min(math.sqrt(diffusivity * shortest), math.sqrt(stratum.through / stratum.along) / finest)
    sizes = _GROWTH ** np.arange(math.ceil(math.log1p((_GROWTH - 1) * thickness / first) / math.log(_GROWTH)))
    return list(thickness * sizes / sizes.sum())
