"""The one interface to the linear algebra. A solver holds a linearised problem,

    minimise  (y − J u)ᵀ C⁻¹ (y − J u)  +  Σ weight ‖L u‖²

with the Jacobian J, the noise's covariance C and each block's roughness L. For any smoothing it gives the Gaussian
posterior, whose mean is that minimiser and whose covariance is the inverse of the Gauss-Newton Hessian

    H = Jᵀ C⁻¹ J + Σ weight Lᵀ L
"""

from typing import NamedTuple, Protocol

from femihcp.inverse.unknowns.blocks import Smoothing
from femihcp.problem.arrays import Array


class Evidence(NamedTuple):
    """The two sides of MacKay's condition, for each block. The evidence is greatest where they are equal.

    `determined` is the number of parameters that the readings fix, rank L − weight × trace(H⁻¹ Lᵀ L).
    `penalty` is weight × ‖L u‖² at the posterior mean.
    """

    determined: Array
    penalty: Array


class Posterior(Protocol):
    """Each part is worked out only when it is asked for."""

    def mean(self) -> Array:
        """All blocks as one vector."""

    def sd(self) -> Array:
        """The standard deviation of each value."""

    def evidence(self) -> Evidence: ...


class Solver(Protocol):
    def posterior(self, smoothing: Smoothing) -> Posterior: ...
