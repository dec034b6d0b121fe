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

#: The odds of a hidden wander beforehand, which are a judgement. Those of the two orders are even.
_WANDER_ODDS = 0.2
#: The orders are compared on the features that stand less than this factor above the noise.
_LOUDER = 10.0
#: Below these log odds at its first weight, the first order is not tuned.
_HOPELESS = -12.0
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


def _deviance(linear: LinearisedHistories, tuned: Tuned, louder: float = 1.0) -> float:
    return linear.solver(tuned.misfit, louder=louder).deviance(tuned.evenly().smoothing).total


def weigh_rivals(linear: LinearisedHistories, tuned: Tuned, values: Array) -> list[Rival]:
    """`tuned` and `values` (times, unknowns) are of the second order. Unlikely rivals are left out."""
    own = _deviance(linear, tuned)
    found = [*_rough(linear, tuned, values, own), *_wandering(linear, tuned, own)]
    probabilities = softmax([0.0, *(odds for *_, odds in found)])[1:].tolist()
    weighed = zip(found, probabilities, strict=True)
    return [Rival(order, rival, probability) for (order, rival, _), probability in weighed if probability > _UNLIKELY]


def _rough(linear: LinearisedHistories, tuned: Tuned, values: Array, own: float) -> Iterator[tuple[int, Tuned, float]]:
    """The first order, with its tuning and its log odds. `own` is the deviance of the second.

    The band depends on how the history goes on below the resolution, of which its largest features say little. So the
    orders are compared by a fractional Bayes factor: each one's evidence over its evidence under far more noise.
    That also cancels the flat priors of the first value and slope.
    """
    rough = _of_order(linear, 1)
    own -= _deviance(linear, tuned, _LOUDER)

    def log_odds(rival: Tuned) -> float:
        return (own - _deviance(rough, rival) + _deviance(rough, rival, _LOUDER)) / 2

    # MacKay's condition, on the estimate that is at hand. The first order determines more, by about half.
    parts = zip(linear.blocks, rough.blocks, values.T, tuned.smoothing.weights, tuned.smoothing.reliefs, strict=True)
    penalties = [
        first.penalties(block.split(column, weight, relief)[0], None).sum()
        for block, first, column, weight, relief in parts
    ]
    start = 1.5 * max(tuned.determined, 1.0) / np.maximum(penalties, 1e-100)
    if log_odds(Tuned(Smoothing.even(start), tuned.misfit)) > _HOPELESS:
        rival = rough.tuned_under(tuned.misfit, start)
        yield 1, rival, log_odds(rival)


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
        yield 2, rival, (own - _deviance(linear, rival)) / 2 + np.log(_WANDER_ODDS)


def sd_with_rivals(linear: LinearisedHistories, rivals: Sequence[Rival], values: Array, sd: Array) -> Array:
    variance = max(1 - sum(rival.probability for rival in rivals), 0.0) * sd**2
    for rival in rivals:
        posterior = _of_order(linear, rival.order).solver(rival.tuned.misfit).posterior(rival.tuned.smoothing)
        variance += rival.probability * (
            linear.table(posterior.sd()) ** 2 + (linear.table(posterior.mean()) - values) ** 2
        )
    return np.sqrt(variance)
