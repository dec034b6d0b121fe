"""The histories of many modes, written as their increments, which the prior takes as independent.

    order 1:  the first value, then each change of value
    order 2:  the first value and slope, then each change of slope

The modes of a band share two weights: one for how their histories open, and one for the later changes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from femihcp.inverse.unknowns.history import HistoryBlock
from femihcp.problem.arrays import Array, Sparse


@dataclass(frozen=True, eq=False)
class IncrementBlock:
    """Increments (rows, modes) as one vector. A relief has a factor for each step, and the rows are the last steps'."""

    path: str
    rows: int
    modes: int
    free = 0

    @property
    def size(self) -> int:
        return self.rows * self.modes

    def scales(self, relief: Array | None) -> Array:
        """Each row's prior standard deviation under a unit weight."""
        return np.ones(self.rows) if relief is None else np.sqrt(relief[len(relief) - self.rows :])

    def roughness(self, relief: Array | None) -> Sparse:
        return sparse.csr_array(sparse.diags_array(np.repeat(1 / self.scales(relief), self.modes)))


@dataclass(frozen=True, eq=False)
class Increments:
    """Time is counted in lengths of the record, so every increment has the unit of the history itself."""

    times: Array
    order: int

    @cached_property
    def history(self) -> HistoryBlock:
        return HistoryBlock("", (self.times - self.times[0]) / (self.times[-1] - self.times[0]), self.order)

    @cached_property
    def synthesis(self) -> Array:
        """The lower triangle (times, times) that turns increments into values."""
        shares = self.history.times
        spans = self.history.spans(None).copy()
        spans[: self.order - 1] = 1.0
        since = shares[:, None] - shares[:-1]
        shapes = since > 0 if self.order == 1 else np.maximum(since, 0)
        return np.column_stack([np.ones(len(shares)), shapes * np.sqrt(spans)])

    def of(self, values: Array) -> Array:
        """The increments of values (times, k)."""
        return linalg.solve_triangular(self.synthesis, values, lower=True, check_finite=False)

    def blocks(self, modes: int) -> tuple[IncrementBlock, IncrementBlock]:
        """The opening and the changes, of a band of so many modes."""
        return IncrementBlock("opening", self.order, modes), IncrementBlock(
            "changes", len(self.times) - self.order, modes
        )
