"""A camera's noise in the modes of its picture, where it is nearly diagonal.

A fixed pattern is a constant offset in each mode. Flicker lives in the uniform mode, stripes in the modes along one
axis, and blurred noise is a level that falls with the wavenumber. So each band of modes gets a noise model of its own.
"""

import math
from dataclasses import replace

import numpy as np

from femihcp.instruments.characterisation import LEAST_TIMES, WIDE_OFFSET, least_noise, offset_sd
from femihcp.instruments.identification import identify_noise
from femihcp.instruments.noise import Jump, NoiseModel
from femihcp.instruments.observations import Observation
from femihcp.problem.arrays import Array

#: So many readings give a band's noise to a percent or two.
_SAMPLED = 12_000


def noise_of_modes(
    item: Observation, times: Array, records: Array, like: NoiseModel | None = None, coherent: bool = False
) -> NoiseModel:
    """For the `records` (times, k) of some modes of unit norm, less the initial temperature; NaN where missing.

    `like` is the noise of the next finer band, from which this one differs only as far as its records show. In
    `coherent` modes, such as the uniform one, the errors of all points may add up.
    """
    root = math.sqrt(len(item.initial))
    quiet = int(np.searchsorted(times, item.start, side="right"))
    found = replace(like or item.noise, offset=0.0, jumps=(), tared=False, remarks=())
    if len(times) >= LEAST_TIMES:
        sample = records[:, :: 1 + records.size // max(_SAMPLED, 4 * len(records))]
        delay = item.heat_path.delay
        found = identify_noise(times, sample, baseline=quiet, delay=delay, rise=item.largest_rise * root, like=found)
    found = replace(found, white=max(found.white, least_noise(item)), relative=0.0)
    jumps = tuple(Jump(jump.time, jump.sd * (root if coherent else 1)) for jump in item.noise.jumps)
    if item.noise.tared:
        return replace(found, offset=max(item.noise.offset, WIDE_OFFSET * found.absolute), jumps=jumps, tared=True)
    read = np.isfinite(records[:quiet]).all(axis=1)
    own = offset_sd(records[:quiet][read].mean(axis=0), found.sd_of_mean(times[:quiet][read])) if read.any() else 0.0
    return replace(found, offset=max(own, item.noise.offset), jumps=jumps)
