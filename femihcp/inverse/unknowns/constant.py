"""An unknown constant: a block of one value, whose prior is flat within its range.

While it is sought, a step u also has the prior  weight × u²,  which is Marquardt's damping. The band has none.
"""

import math
from dataclasses import dataclass

from scipy import sparse

from femihcp.problem.arrays import Array, Sparse
from femihcp.problem.kinds import Kind

#: At h = 0 the readings no longer depend on the fluid's temperature, and a search that lands there cannot leave. So
#: one step goes at most this share of the way to zero, until the value is negligible.
_TOWARDS_ZERO = 0.9


@dataclass(frozen=True)
class ConstantBlock:
    """It lies from `low` to `high`. Changes are judged by its distance from `origin`, or by `least` if that is more.

    A search moves in the constant's coordinate. That is its logarithm where it must be positive, and else its value
    over its `scale`.
    """

    path: str
    kind: Kind
    low: float
    high: float
    least: float = 0.0
    origin: float = 0.0

    @property
    def size(self) -> int:
        return 1

    @property
    def free(self) -> int:
        return 0

    def roughness(self, relief: Array | None) -> Sparse:
        return sparse.eye_array(1, format="csr")

    @property
    def logarithmic(self) -> bool:
        return self.kind.low == 0 and not self.kind.closed

    def scale(self, value: float) -> float:
        """The size of a change that matters, even where the value itself is near zero."""
        return value if self.logarithmic else max(abs(value - self.origin), self.least)

    def moved(self, value: float, step: float) -> float:
        """The value after a step in the coordinate, as far as the range allows."""
        found = value * math.exp(step) if self.logarithmic else value + step * self.scale(value)
        if self.kind.low == 0 and value > self.least:
            found = max(found, (1 - _TOWARDS_ZERO) * value)
        return min(max(found, self.low), self.high)

    def side(self, value: float) -> int:
        """−1 at the lower bound, 1 at the upper one, and 0 between them."""
        return int(value >= self.high) - int(value <= self.low)
