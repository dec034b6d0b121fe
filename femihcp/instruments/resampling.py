"""Reading a picture between its pixels. Cubic convolution is local, so a missing pixel spoils only its own patch."""

import numpy as np
from scipy import ndimage

from femihcp.instruments import screening
from femihcp.problem.arrays import Array, Flags

#: A value takes from the pixels up to this far away.
SUPPORT = 2
#: A missing pixel with so many of its eight neighbours is bridged for the sake of the values near it.
_ENOUGH_NEIGHBOURS = 7


class Resampler:
    """For the frames (k, rows, columns) of one camera. Faulty pixels are `screened` out before they can be smeared."""

    def __init__(self, frames: Array, screened: bool) -> None:
        self.faulty: Flags = np.zeros(frames.shape[1:], dtype=bool)
        self.ceiling = np.inf
        if screened:
            chosen = frames[np.unique(np.linspace(0, len(frames) - 1, 3).astype(int))]
            self.faulty = np.sum([screening.odd_pixels(frame) for frame in chosen], axis=0) > len(chosen) / 2
            self.ceiling = screening.saturation(np.where(self.faulty, np.nan, chosen))

    def missing(self, frame: Array) -> Flags:
        return self.faulty | ~(frame < self.ceiling)

    def at(self, frame: Array, places: Array) -> Array:
        """The values at (row, column) places (n, 2). NaN where the nearest pixel is missing, or many near it are."""
        missing = self.missing(frame)
        known = np.where(missing, 0.0, frame)
        if missing.any():
            counts = np.round(9 * ndimage.uniform_filter((~missing).astype(float), 3, mode="constant"))
            means = 9 * ndimage.uniform_filter(known.astype(float), 3, mode="constant") / np.maximum(counts, 1)
            known = np.where(missing, np.where(counts >= _ENOUGH_NEIGHBOURS, means, np.nan), known)
        margin = 2 * SUPPORT
        padded = np.pad(known, margin, constant_values=np.nan)
        places = np.clip(places, -SUPPORT, np.array(frame.shape) - 1 + SUPPORT) + margin
        corners = places.astype(int)
        down, across = (_weights(share) for share in (places - corners).T)
        first = (corners[:, 0] - 1) * padded.shape[1] + corners[:, 1] - 1
        found = np.zeros(len(places))
        for row in range(4):
            taps = (padded.ravel()[first + row * padded.shape[1] + column] * across[column] for column in range(4))
            found += down[row] * sum(taps)
        return np.where(np.pad(missing, margin)[tuple(np.round(places).astype(int).T)], np.nan, found)


def _weights(share: Array) -> Array:
    """(4, n), of the pixels at −1, 0, 1 and 2 for a place this `share` beyond 0. They are exact for a quadratic."""
    coefficients = np.array([[0, -1, 2, -1], [2, 0, -5, 3], [0, 1, 4, -3], [0, 0, -1, 1]]) / 2
    return coefficients @ np.array([np.ones_like(share), share, share**2, share**3])
