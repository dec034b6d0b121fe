"""Maps from snapshots in a handful of solves. Each correction δ comes from the sensitivity G:

    minimise  ‖(G δ − (T − Tn))/sd‖²  +  weight ‖L (q + δ)‖²

so that it knows of conduction along the surface, which the pointwise update does not.
"""

from typing import Any

import numpy as np

from femihcp.conduction.loads import SurfaceField
from femihcp.inverse.constants.problem import rms
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.maps.correction import Corrector
from femihcp.inverse.maps.problem import MapProblem
from femihcp.inverse.solution import Solution
from femihcp.problem import checkpoints
from femihcp.problem.arrays import Array
from femihcp.problem.methods import Accelerated
from femihcp.problem.progress import task

#: Iteration ends when the error still to come is judged to be below this share of the map's peak.
_TOLERANCE = 1e-3
#: A change above this share of the peak calls for a new sensitivity, and a new choice of weight.
_LARGE = 0.03
#: On a linear model only a step's own effect need be solved; these series find it to about 1e-4 of the peak.
_TERMS_LARGE_STEP, _TERMS_SMALL_STEP = 10, 5


def accelerated(experiment: Experiment, method: Accelerated) -> Solution:
    survey = MapProblem(experiment)
    values = survey.first_values()
    predicted = survey.predict(values)
    corrector = Corrector(survey, values)
    earlier = experiment.earlier.tuning if experiment.earlier else {}
    weights: Any = earlier.get("weights", None if method.weight is None else np.full(len(survey.fields), method.weight))
    if earlier:
        if len(earlier["relief"]) == survey.size:
            survey.relieve(earlier["relief"])
        corrector.use_precisions(earlier["precisions"], earlier["floor"])
    linear = survey.model.snapshot(survey.laws(values), survey.times[0]).loads.constant_matrices
    linear = linear and all(field.key != "h" for field in survey.fields)
    superposing = linear and survey.on_heated_face and not (corrector.dense or survey.model.resolution.time_step)
    history, changes, converged = list[float](), [np.inf], False
    unbounded: Array = values
    with task("map") as advance:
        while not converged and len(history) < method.max_iterations:
            residuals = survey.measured - predicted
            if history and not linear and changes[-1] > _LARGE:
                corrector.relinearise(values)
            if not earlier and changes[-1] > _LARGE:
                corrector.weigh(values, predicted if history else None)
                if method.weight is None:
                    survey.relieve(np.ones(survey.size))
                    weights = corrector.likeliest_weights(values, residuals, weights)
                    corrector.relieve_peaks(weights, values, residuals)
            if history or earlier:
                unbounded = values + corrector.posterior.correction(weights, values, residuals)
            else:
                # The first step only has to come near, which the trial of the weights does without a solve.
                unbounded = corrector.posterior.trial(weights, values, residuals)[0]
            following = survey.clip(unbounded)
            changes.append(_change(survey, following - values, following))
            rate = min(1.0, 2 * changes[-1] / changes[-2]) if len(history) > 1 else 1.0
            converged = changes[-1] * rate < _TOLERANCE and changes[-1] < _LARGE
            if superposing and not converged and len(history) + 1 < method.max_iterations:
                terms = _TERMS_LARGE_STEP if changes[-1] > 2 * _LARGE else _TERMS_SMALL_STEP
                predicted = predicted + corrector.jacobian.apply((following - values)[:, None], terms)[:, 0]
            else:
                predicted = survey.predict(following)
            values = following
            history.append(rms(survey.measured - predicted))
            checkpoints.keep("map", values=values)
            advance()
    solution = Solution(survey.quantities(values), {}, converged, len(history), details={"residual_history": history})
    solution.tuning = {
        "weights": weights,
        "precisions": corrector.precisions,
        "floor": corrector.floor,
        "relief": survey.relief,
    }
    if not earlier:
        describe(solution, corrector, weights, sd := corrector.sd(weights, values))
        solution.warnings += survey.bound_warnings(unbounded, sd)
        solution.details["regularisation"]["rule"] = "marginal likelihood" if method.weight is None else "given"
        solution.warnings += _range_warnings(corrector, weights) if method.weight is None else []
    return solution


def _change(survey: MapProblem, step: Array, values: Array) -> float:
    """The largest step as a share of the peak, where the surface is seen."""
    shares = []
    for field in survey.fields:
        seen = survey.seen(field) > 0 if survey.seen(field).any() else slice(None)
        shares.append(np.abs(step[field.part][seen]).max() / max(np.abs(values[field.part][seen]).max(), 1e-300))
    return float(max(shares))


def unseen_warning(share: float, boundary: str, key: str) -> str:
    return (
        f'{share:.0%} of the boundary "{boundary}" has no reading near it. There {key} is only continued smoothly, not '
        "measured (see the field `seen`), and the total power includes that guess."
    )


def describe(solution: Solution, corrector: Corrector, weights: Array, sd: Array) -> None:
    """Add a map's band, what is unseen, and the regularisation."""
    survey = corrector.survey
    paths = [field.path for field in survey.fields]
    solution.details["regularisation"] = {
        "order": 2,
        "weights": dict(zip(paths, weights.tolist(), strict=True)),
        "smoothing_length": dict(zip(paths, corrector.smoothing_lengths(weights).tolist(), strict=True)),
        "floor": corrector.floor,
    }
    for field in survey.fields:
        seen, areas = survey.seen(field), field.surface.areas
        solution.sd[field.path] = SurfaceField(sd[field.part])
        solution.extras[field.path, "seen"] = SurfaceField(seen)
        if (unseen := 1 - areas @ seen / areas.sum()) > 0.01:
            solution.warnings.append(unseen_warning(unseen, field.boundary, field.key))
    if not getattr(corrector.posterior, "exact", True):
        solution.warnings.append("The linear solver stopped early, so the band may be too narrow.")


def _range_warnings(corrector: Corrector, weights: Array) -> list[str]:
    found = []
    noisy = any(view.observation.noise.absolute > corrector.floor for view in corrector.survey.views)
    for field, weight, low, high in zip(corrector.survey.fields, weights, *corrector.limits(), strict=True):
        if weight < 1.05 * low:
            cause = "or the noise is larger than was stated or measured" if noisy else "as exact readings often do"
            found.append(
                f"The smoothing of {field.path} is at the weak end of its range: the readings hold finer detail than "
                f"the mesh, {cause}. Sharp peaks may be too low; repeat with [mesh] refinement = 2 to see."
            )
        elif weight > high / 1.05:
            found.append(
                f"The smoothing of {field.path} is at the strong end of its range: no detail stands above the noise, "
                'so the map is nearly flat. Consider estimate = "constant".'
            )
    return found
