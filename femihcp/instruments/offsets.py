"""The offsets that a fit leaves to the instrument: what a tare missed, a fixed pattern, and their jumps."""

from itertools import pairwise

import numpy as np

from femihcp.instruments.noise import NoiseModel
from femihcp.instruments.observations import Observation
from femihcp.problem.arrays import Array
from femihcp.problem.spill import frame_batches, movie_array


def with_offsets(observation: Observation, noise: NoiseModel, predicted: Array) -> Array:
    """A predicted record (times, points) plus each point's likeliest offset, so that what is left is random.

    The offsets b of the stretches between jumps have the prior covariance K. With n readings in each stretch, whose
    residuals add up to r and have the variance σ², their posterior mean is  b = (K diag(n) + σ² I)⁻¹ K r.
    The baseline counts, so a long one keeps a misfit of the model from passing as an offset.
    """
    if not (noise.offset or noise.jumps) or not observation.fit:
        return predicted
    jumps = sorted(noise.jumps)
    edges = [0, *np.searchsorted(observation.record_times, [jump.time for jump in jumps]), len(predicted)]
    stretches = [slice(first, last) for first, last in pairwise(edges)]
    variances = np.cumsum([noise.offset**2, *(jump.sd**2 for jump in jumps)])
    prior = np.minimum.outer(variances, variances)
    counts = np.zeros((predicted.shape[1], len(stretches)))
    sums = np.zeros_like(counts)
    for index, rows in enumerate(stretches):
        for batch in frame_batches(predicted[rows].shape):
            residuals = observation.record[rows][batch] - predicted[rows][batch]
            counts[:, index] += np.isfinite(residuals).sum(axis=0)
            sums[:, index] += np.nansum(residuals, axis=0, dtype=float)
    # Exact readings would leave a stretch that has no reading undetermined.
    scatter = max(noise.white**2, noise.absolute**2, 1e-12 * variances[-1])
    normal = prior * counts[:, None, :] + scatter * np.eye(len(stretches))
    offsets = np.linalg.solve(normal, (sums @ prior)[..., None])[..., 0]
    found = movie_array(predicted.shape)
    for rows, offset in zip(stretches, offsets.T, strict=True):
        np.add(predicted[rows], offset, out=found[rows], casting="same_kind")
    return found
