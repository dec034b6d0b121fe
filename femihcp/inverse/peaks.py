"""The one rule for peaks.

A single weight for a lone peak on a quiet field would lower the peak, under a band that is too narrow there. So where
the field is far rougher than on average, the prior's variance is raised to the roughness that is found there.
"""

from collections.abc import Callable

import numpy as np

from femihcp.problem.arrays import Array

#: A local mean holds about five independent squares. Under an even prior it is then χ²₅/5, which passes this ratio
#: with a chance of 1 in 2,500.
PEAKED = 4.5


def relief_at_peaks(roughness: Array, measures: Array, local_mean: Callable[[Array], Array]) -> Array | None:
    """The factor (places,) by which to divide the weight, or None if the field has no peak.

    `roughness` is each place's part of the penalty, and `measures` its length or area. `local_mean` averages a density
    over about the estimate's resolution.
    """
    if not roughness.sum() > 0:
        return None
    ratios = local_mean(roughness / measures) * measures.sum() / roughness.sum()
    return np.maximum(ratios, 1.0) if ratios.max() > PEAKED else None
