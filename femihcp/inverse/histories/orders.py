"""The band of a history whose roughness is not known beforehand.

A penalty on the second derivative says that a history is smooth below its resolution. A rough one is not, and its band
would be too narrow. So the first order is weighed against the second by their evidence. With the probability p of the
first, the mean square error of the estimate u₂ is

    (1 − p) sd₂² + p (sd₁² + (u₁ − u₂)²)
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from femihcp.inverse.histories.linearised import LinearisedHistories, Tuned
from femihcp.problem.arrays import Array

#: The method asks for a smooth history, and most are. About one in six has steps or is rough.
_PRIOR_ODDS = 0.2
#: A probability below this changes the band too little to be worth a pass through the record.
_UNLIKELY = 0.02


@dataclass(frozen=True, eq=False)
class FirstOrder:
    tuned: Tuned
    probability: float


def _of_first_order(linear: LinearisedHistories) -> LinearisedHistories:
    return replace(linear, blocks=[replace(block, order=1) for block in linear.blocks])


def weigh_first_order(linear: LinearisedHistories, tuned: Tuned, values: Array) -> FirstOrder | None:
    """`tuned` and `values` (times, unknowns) are of the second order. None if the first is unlikely."""
    rough = _of_first_order(linear)
    times = linear.problem.times
    even = tuned.evenly().smoothing
    # The two penalties are equal at the frequency where the estimate is cut off.
    cutoff = np.pi * max(tuned.determined, 1.0) / np.ptp(times)
    rival = rough.tuned_under(tuned.misfit, even.weights * cutoff**2)
    first = rough.solver(tuned.misfit).deviance(rival.evenly().smoothing).total
    second = linear.solver(tuned.misfit).deviance(even).total
    # The second order leaves one more parameter free, the first slope. To compare them it needs a prior: that of any
    # other slope, or at least that of a ramp through the whole record.
    slopes = np.mean((np.diff(values, axis=0) / np.diff(times)[:, None]) ** 2, axis=0)
    variances = slopes + (np.abs(values).max(axis=0) / np.ptp(times)) ** 2
    second += float(np.log(np.maximum(variances, 1e-300)).sum())
    probability = float(expit((second - first) / 2 + np.log(_PRIOR_ODDS)))
    return FirstOrder(rival, probability) if probability > _UNLIKELY else None


def sd_under_either_order(linear: LinearisedHistories, rival: FirstOrder, values: Array, sd: Array) -> Array:
    posterior = _of_first_order(linear).solver(rival.tuned.misfit).posterior(rival.tuned.smoothing)
    rough = linear.table(posterior.sd()) ** 2 + (linear.table(posterior.mean()) - values) ** 2
    return np.sqrt((1 - rival.probability) * sd**2 + rival.probability * rough)
