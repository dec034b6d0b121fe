"""The limits of colour scales, such that a few wild values do not flatten all the rest."""

import numpy as np

from femihcp.problem.arrays import Array

#: So many values stand for all in a quantile.
_SAMPLED = 200_000
#: This share of the values may lie beyond each end of a scale.
_TAIL = 0.005
#: A hot spot may be far smaller than that share. It counts if more points than this stand clear of their own bands.
_LONE_POINTS = 4
#: A scale takes in its extremes if that stretches it by less than this share, so that a peak is seldom cut.
_STRETCH = 0.3
#: Tukey's fence for values that are "far out", in interquartile ranges above the third quartile.
_FENCE = 3.0
#: Standard deviations up to this many times the third quartile are ordinary, as they are at a peak.
_ORDINARY = 4.0
#: A scale of standard deviations spans at least this share of them, or it would show only their rounding.
_LEAST_SPAN = 0.1


def _sample(values: Array) -> Array:
    finite = values[np.isfinite(values)]
    return finite[:: 1 + finite.size // _SAMPLED]


def _upper_limit(values: Array, sd: Array | float, keep_peaks: bool) -> float:
    sure = (values - 2 * sd)[np.isfinite(values - sd)]
    if not sure.size:
        return float(np.quantile(_sample(values), 1 - _TAIL))
    place = sure.size - 1 - min(_LONE_POINTS if keep_peaks else sure.size, int(_TAIL * sure.size))
    # A value that is only large because it is uncertain, as at the rim of the view, has no say.
    tempered = _sample(values - 2 * np.maximum(sd - np.median(_sample(np.asarray(sd))), 0))
    return float(max(np.quantile(tempered, 1 - _TAIL), np.partition(sure, place)[place]))


def value_limits(values: Array, sd: Array | None = None, keep_peaks: bool = True) -> tuple[float, float]:
    """For a field, with its standard deviation in the same unit. With `keep_peaks`, small real peaks are not cut."""
    values = np.asarray(values, dtype=float)
    if not (finite := values[np.isfinite(values)]).size:
        return 0.0, 1.0
    spread = 0.0 if sd is None else np.where(np.isfinite(values), sd, np.nan)
    low, high = sorted((-_upper_limit(-values, spread, keep_peaks), _upper_limit(values, spread, keep_peaks)))
    reach = _STRETCH * (high - low)
    low, high = (
        float(finite[finite >= low - reach].min(initial=low)),
        float(finite[finite <= high + reach].max(initial=high)),
    )
    if high - low > 1e-6 * abs(high):
        return low, high
    margin = 0.01 * abs(high) or 1.0
    return low - margin, high + margin


def spread_limits(sd: Array) -> tuple[float, float]:
    """For standard deviations, which grow without bound towards the edge of what is seen."""
    if not (sample := _sample(sd)).size:
        return 0.0, 1.0
    low, first, third, most = np.quantile(sample, [_TAIL, 0.25, 0.75, 1 - _TAIL])
    fence = max(third + _FENCE * (third - first), (1 + _LEAST_SPAN) * third)
    high = most if most <= max(fence, _ORDINARY * third) else fence
    return float(min(low, (1 - _LEAST_SPAN) * high)), float(high or 1.0)


def difference_limits(differences: Array) -> tuple[float, float]:
    """The same to each side of zero."""
    sample = _sample(differences)
    limit = float(np.quantile(np.abs(sample), 1 - _TAIL)) if sample.size else 0.0
    return (-limit, limit) if limit else (-1.0, 1.0)
