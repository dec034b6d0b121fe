"""How much of each band is signal, place by place.

Within a window, a band of the picture is taken as Gaussian, with the variance n of the noise or with n + s. For a mean
square e·n with ν degrees of freedom, the evidence is greatest at s = (e − 1) n, and exceeds that of noise alone by

    log B = ν (e − 1 − log e)/2

The posterior mean is then the band times the gain  W = p s/(s + n),  with p the probability that there is a signal.
Its error has the variance  W² n + (1 − W)² s.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from femihcp.inverse.detail.wavebands import RATIO
from femihcp.inverse.detail.windows import Window
from femihcp.problem.arrays import Array, Indices

#: By the surface's dimension, a window's size in radians of its band. It then holds about 20 or 10 degrees of freedom.
_WINDOW = {1: 25.0, 2: 7.0}
#: A faint signal that is spread widely is looked for in the window of the band so many steps coarser.
_WIDER = 3
#: The logarithm of the prior odds against a signal. A picture has some ten thousand windows that could show one.
_ODDS = 10.0
#: The noise is itself known only roughly, so this factor on its variance is no evidence.
NOISE_KNOWN_WITHIN = 1.3
#: Beyond the last signal, the flux in a band falls as κ to this power at least, as that of a field with corners does.
_FALL = 2
#: In the wide window no place counts for more than this many times the noise, so one spot does not speak for all.
_MOST_IN_WIDE = 4.0


class Shrunk(NamedTuple):
    """Each is (bands, points): the gain W, and the variances of the signal and of the estimate's error."""

    gains: Array
    signals: Array
    errors: Array


class Shrinkage:
    """From `noise` (samples, bands, points): pictures of the noise alone, split as the readings will be."""

    def __init__(self, points: Array, pieces: Indices, knots: Array, noise: Array) -> None:
        dimension = points.shape[1] - 1
        wavenumbers = np.append(knots[0] / RATIO ** np.arange(_WIDER, 0, -1), knots)
        windows = [Window(points, _WINDOW[dimension] / wavenumber, pieces) for wavenumber in wavenumbers]
        self.windows = windows[_WIDER:]
        self._wide = windows[: len(knots)]
        self._levels = np.empty(noise.shape[1:], dtype=np.float32)
        self._freedoms = np.empty(noise.shape[1:], dtype=np.float32)
        for band, window in enumerate(self.windows):
            squares = np.array([window.mean(sample**2) for sample in noise[:, band]])
            self._levels[band] = squares.mean(axis=0) + 1e-6 * squares.mean() + 1e-30
            # The samples' scatter shows the degrees of freedom, whatever the noise's colour. It is 2/ν of each, and
            # 2/(ν × samples) more for the level that a picture is compared with.
            scatter = np.mean(np.var(squares / self._levels[band], axis=0, ddof=1)) * (1 + 1 / len(noise))
            self._freedoms[band] = 2 / scatter * np.minimum(window.counts / np.median(window.counts), 1)
        # Bands overlap, so each adds its covariance with their sum to the variance of that sum.
        whole = noise.sum(axis=1)
        self._overlaps = np.einsum("sbp,sp->b", noise, whole) / np.einsum("sbp,sbp->b", noise, noise)

    def of(self, bands: Array, responses: Array, scale: float, floors: Array) -> Shrunk:
        """For the `bands` (bands, points) of a picture whose noise has `scale` times the samples' variance.

        `responses` (bands, points) is how strongly each answers a flux; zero where it cannot be inverted. `floors`
        is the variance that the model's own error adds to each.
        """
        found = Shrunk(*np.zeros((3, *bands.shape), dtype=np.float32))
        carried: Array | float = np.inf
        for band, (near, wide) in enumerate(zip(self.windows, self._wide, strict=True)):
            level = scale * self._levels[band] + floors[band] / self._overlaps[band]
            freedom = self._freedoms[band]
            excess = near.mean(bands[band] ** 2) / level
            widely = wide.mean(np.minimum(excess, _MOST_IN_WIDE))
            # Stripes gain freedom only in proportion to the window's width, so no more than that is counted.
            more = (wide.counts / near.counts).clip(1) ** 0.5
            is_live = responses[band] > 0
            chance = is_live * np.maximum(_probability(excess, freedom), _probability(widely, freedom * more))
            seen = (excess - 1).clip(0)
            found.gains[band] = gain = chance * seen / (seen + 1)
            # What the noise may hide is no more than it could, and no more than the coarser bands suggest.
            squared = np.where(is_live, responses[band], 1.0).astype(float) ** 2
            hidden = np.minimum(carried * squared, level * (seen + np.sqrt(2 / freedom)))
            found.signals[band] = signal = self._overlaps[band] * (chance * seen * level + (1 - chance) * hidden)
            found.errors[band] = self._overlaps[band] * gain**2 * level + (1 - gain) ** 2 * signal
            carried = signal / self._overlaps[band] / squared / RATIO**_FALL
        return found


def _probability(excess: Array, freedom: Array) -> Array:
    ratio = np.maximum(excess / NOISE_KNOWN_WITHIN, 1)
    return np.asarray(special.expit(freedom / 2 * (ratio - 1 - np.log(ratio)) - _ODDS))
