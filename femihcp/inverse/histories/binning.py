"""A long record averaged in bins. Its solution is a close start for the whole record, at a small part of the cost."""

from dataclasses import replace

import numpy as np

from femihcp.instruments.observations import Observation
from femihcp.inverse.experiment import Experiment
from femihcp.problem.arrays import Array

#: A shorter record is solved at once in under a second.
_BINNED_ABOVE = 3000
#: Bins hold up to this many readings, and leave at least so many of themselves.
_LARGEST_BIN, _LEAST_BINS = 30, 500


def binned(experiment: Experiment) -> Experiment | None:
    """None if no record is long."""
    if max(len(item.times) for item in experiment.fitted) < _BINNED_ABOVE:
        return None
    return experiment.with_observations([_binned(item) for item in experiment.fitted])


def _binned(item: Observation) -> Observation:
    table = np.column_stack([item.record_times, item.record[:, 0]])
    baseline, heated = (part[np.isfinite(part[:, 1])] for part in np.split(table, [item.quiet]))
    size = int(np.clip(len(heated) // _LEAST_BINS, 1, _LARGEST_BIN))
    means = np.vstack([_means(baseline, size), _means(heated, size)])
    noise = item.noise.binned(size, float(np.median(np.diff(item.record_times))))
    if len(baseline) < size and noise.tared:
        # Too short a baseline for one bin leaves only its mean, which has been taken off, and that mean's error.
        noise = replace(noise, offset=item.noise.sd_of_mean(baseline[:, 0]) if len(baseline) else noise.offset)
    return replace(item, record_times=means[:, 0].copy(), record=means[:, 1:].copy(), noise=noise)


def _means(rows: Array, size: int) -> Array:
    return rows[len(rows) % size :].reshape(-1, size, 2).mean(axis=1)
