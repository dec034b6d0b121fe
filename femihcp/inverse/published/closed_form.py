"""One constant flux on a linear model, without iteration: equation (13) of Shemetov (2024)."""

import numpy as np

from femihcp.inverse.constants.fitting import Minimum, solved
from femihcp.inverse.constants.problem import ConstantProblem, Constants, rms
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.solution import Solution
from femihcp.problem.errors import ComputationError
from femihcp.problem.methods import ClosedForm

_PROBE = 1e5


def closed_form(experiment: Experiment, method: ClosedForm) -> Solution:
    """With θ the response to a unit flux, q = Σ ΔT θ / Σ θ², where both are whitened by the noise model.

    The published q = Σ ΔT² / Σ ΔT θ regresses on the noisy ΔT, and so grows with the noise.
    """
    fit = ConstantProblem(experiment)
    ((path, block),) = fit.blocks.items()
    unheated = fit.predict({path: 0.0})
    response = (fit.predict({path: _PROBE}) - unheated) / _PROBE
    rise = fit.measured - unheated
    if not response.any():
        raise ComputationError(
            "no heat reaches the sensors during the record. Check their places, and the unit of time."
        )

    def search(start: Constants | None) -> Minimum:
        against = fit.whiten(rise * fit.heated if method.published else response)
        best = against @ fit.whiten(rise) / (against @ fit.whiten(response) or 1.0)
        flux = float(np.clip(best, block.low, block.high))
        return Minimum({path: flux}, True, 0, [rms((rise - flux * response)[fit.heated])])

    return solved(fit, search)
