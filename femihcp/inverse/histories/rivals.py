"""The band of a history, where the readings leave its prior or its noise in doubt.

The estimate takes the history as smooth below its resolution, and the noise as it was identified. Two rivals would each
make that band too narrow: a rough history, and a wander that the signal has hidden. They are weighed by their evidence.
With the probability p, the estimate u and the standard deviation sd of each, the estimate u₀ has the mean square error

    Σ p (sd² + (u − u₀)²)
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from femihcp.instruments.noise import Wander
from femihcp.inverse.histories.linearised import LinearisedHistories, Tuned
from femihcp.inverse.unknowns.blocks import Smoothing
from femihcp.problem.arrays import Array

#: The odds of each rival beforehand, which are a judgement. In the seeded trial, lower odds left more rough histories
#: outside their band, and higher ones called more right answers doubtful.
_PRIOR_ODDS = 0.2
#: A probability below this changes the band too little to be worth a pass through the record.
_UNLIKELY = 0.02
#: The wanders that are tried are as large as the white noise, and last so many readings. A larger or a briefer one
#: would have been identified.
_WANDER_LENGTHS = (8, 40)
#: More noise asks for more smoothing, so a wander is first tried at this many times the weight.
_SMOOTHER = 3.0
#: It is tuned only if its deviance is then within this of the estimate's own.
_WORTH_TUNING = 4.0


@dataclass(frozen=True, eq=False)
class Rival:
    """A rival's wander is the `misfit` of its tuning."""

    order: int
    tuned: Tuned
    probability: float


def _of_order(linear: LinearisedHistories, order: int) -> LinearisedHistories:
    return replace(linear, blocks=[replace(block, order=order) for block in linear.blocks])


def _deviance(linear: LinearisedHistories, tuned: Tuned) -> float:
    return linear.solver(tuned.misfit).deviance(tuned.evenly().smoothing).total


def weigh_rivals(linear: LinearisedHistories, tuned: Tuned, values: Array) -> list[Rival]:
    """`tuned` and `values` (times, unknowns) are of the second order. Unlikely rivals are left out."""
    own = _deviance(linear, tuned)
    found = [_rough(linear, tuned, values), *_wandering(linear, tuned, own)]
    odds = [0.0, *((own - deviance) / 2 + np.log(_PRIOR_ODDS) for *_, deviance in found)]
    weighed = zip(found, softmax(odds)[1:].tolist(), strict=True)
    return [Rival(order, rival, probability) for (order, rival, _), probability in weighed if probability > _UNLIKELY]


def _rough(linear: LinearisedHistories, tuned: Tuned, values: Array) -> tuple[int, Tuned, float]:
    """The first order, with its tuning and its deviance."""
    rough = _of_order(linear, 1)
    times = linear.problem.times
    # The two penalties are equal at the frequency where the estimate is cut off.
    cutoff = np.pi * max(tuned.determined, 1.0) / np.ptp(times)
    rival = rough.tuned_under(tuned.misfit, tuned.evenly().smoothing.weights * cutoff**2)
    # The second order leaves one more parameter free, the first slope. To compare them it needs a prior: that of any
    # other slope, or at least that of a ramp through the whole record.
    slopes = np.mean((np.diff(values, axis=0) / np.diff(times)[:, None]) ** 2, axis=0)
    variances = slopes + (np.abs(values).max(axis=0) / np.ptp(times)) ** 2
    return 1, rival, _deviance(rough, rival) - float(np.log(np.maximum(variances, 1e-300)).sum())


def _wandering(linear: LinearisedHistories, tuned: Tuned, own: float) -> Iterator[tuple[int, Tuned, float]]:
    """The likeliest hidden wander, likewise, if there may be one. `own` is the deviance without it."""
    if tuned.misfit is not None:
        return
    problem = linear.problem
    sd = float(np.sqrt(np.nanmedian(linear.variances, axis=0).min()))
    step = float(np.median(np.diff(problem.times)))
    smoothing = Smoothing.even(_SMOOTHER * tuned.evenly().smoothing.weights)
    tried = [Tuned(smoothing, Wander(sd, length * step)) for length in _WANDER_LENGTHS]
    deviance, best = min(((_deviance(linear, one), one) for one in tried), key=lambda pair: pair[0])
    if deviance < own + _WORTH_TUNING:
        rival = linear.tuned_under(best.misfit, smoothing.weights)
        yield 2, rival, _deviance(linear, rival)


def sd_with_rivals(linear: LinearisedHistories, rivals: Sequence[Rival], values: Array, sd: Array) -> Array:
    variance = max(1 - sum(rival.probability for rival in rivals), 0.0) * sd**2
    for rival in rivals:
        posterior = _of_order(linear, rival.order).solver(rival.tuned.misfit).posterior(rival.tuned.smoothing)
        variance += rival.probability * (
            linear.table(posterior.sd()) ** 2 + (linear.table(posterior.mean()) - values) ** 2
        )
    return np.sqrt(variance)
