"""The covariance of the errors in the readings of snapshots:

    C = D + Z Zᵀ            C⁻¹ = D⁻¹ − W M⁻¹ Wᵀ,   W = D⁻¹ Z,   M = I + Zᵀ W            (Woodbury)

D is diagonal: the white noise that has the same density at long waves as the pixels' own. Each column of Z is a pattern
that many readings have in common, such as a stripe, the flicker of a frame, or a patch of the model's misfit.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from femihcp.problem.arrays import Array, Sparse


class Covariance:
    """From the `variances` (readings,) in D and the `patterns` Z (readings, p). Other arrays are (readings, k)."""

    def __init__(self, variances: Array, patterns: Sparse) -> None:
        self.variances = variances
        self.patterns = patterns
        self.precisions = 1 / variances
        self.weighted = sparse.csr_array(sparse.diags_array(self.precisions) @ patterns)
        self.capacitance = np.eye(patterns.shape[1]) + (patterns.T @ self.weighted).toarray()
        self._factor = linalg.cho_factor(self.capacitance) if patterns.shape[1] else None

    def _explained(self, weighted: Sparse, columns: Array) -> Array | float:
        return 0.0 if self._factor is None else weighted @ linalg.cho_solve(self._factor, weighted.T @ columns)

    def solve(self, columns: Array) -> Array:
        """C⁻¹ columns."""
        return self.precisions[:, None] * columns - self._explained(self.weighted, columns)

    def chi_square(self, residuals: Array) -> float:
        return float(residuals @ self.solve(residuals[:, None])[:, 0])

    def without_patterns(self, residuals: Array) -> Array:
        """Residuals (readings,) less the likeliest amount of each pattern."""
        return self.variances * self.solve(residuals[:, None])[:, 0]

    def sample(self, random: np.random.Generator, count: int) -> Array:
        found = np.sqrt(self.variances)[:, None] * random.standard_normal((len(self.variances), count))
        if self._factor is not None:
            found += self.patterns @ random.standard_normal((self.patterns.shape[1], count))
        return found

    def gathered(self, reader: Sparse) -> tuple[Sparse, Sparse]:
        """Rᵀ D⁻¹ R and Rᵀ W, for a matrix R (readings, nodes)."""
        transposed = sparse.csr_array(reader.T)
        return transposed @ (sparse.diags_array(self.precisions) @ reader), transposed @ self.weighted

    def on_nodes(self, reader: Sparse) -> Callable[[Array], Array]:
        """The product with Rᵀ C⁻¹ R, for which a million pixels cost no more than a few."""
        independent, common = self.gathered(reader)
        return lambda columns: independent @ columns - self._explained(common, columns)
