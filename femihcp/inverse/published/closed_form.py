"""One constant flux on a linear model, without iteration: equation (13) of Shemetov (2024)."""

import numpy as np

from femihcp.inverse.constants.problem import ConstantProblem, finish, rms
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.solution import Solution
from femihcp.problem.errors import ComputationError
from femihcp.problem.methods import ClosedForm

_PROBE = 1e5


def closed_form(experiment: Experiment, method: ClosedForm) -> Solution:
    """With θ the response to a unit flux, q = Σ ΔT θ / Σ θ².

    The published q = Σ ΔT² / Σ ΔT θ regresses on the noisy ΔT, and so grows with the noise.
    """
    fit = ConstantProblem(experiment)
    (path,) = fit.paths
    unheated = fit.predict({path: 0.0})
    response, rise = (fit.predict({path: _PROBE}) - unheated) / _PROBE, fit.measured - unheated
    if not response.any():
        raise ComputationError(
            "no heat reaches the sensors during the record. Check their places, and the unit of time."
        )
    for _ in range(3 if fit.relative else 1):
        against = fit.weights**2 * (rise if method.published else response)
        flux = float(np.clip(against @ rise / (against @ response or 1.0), fit.ranges[path].low, fit.ranges[path].high))
        if fit.relative:
            fit.reweigh({path: flux})
    return finish(fit, {path: flux}, 0, True, [rms(rise - flux * response)])
