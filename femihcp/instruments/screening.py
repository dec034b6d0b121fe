"""Points of a picture that no temperature field could give: hot, dead and saturated pixels, and outliers in tables."""

import itertools

import numpy as np

from femihcp.instruments.neighbours import Neighbours
from femihcp.instruments.scatter import noise_in_space, robust_sd
from femihcp.problem.arrays import Array, Flags

LEAST_READINGS = 30
#: So many values show a picture's noise and range.
_SAMPLED = 100_000
#: An outlier is so many standard deviations of the noise out, and this share of the picture's range.
_FAR, _LEAST_SHARE = 7.0, 0.02
#: By the dimension of the map: how many points on each side surround a point, and how many of them must have a reading.
_REACH, _NEEDED = {1: 3, 2: 2}, {1: 4, 2: 8}
#: This share of them may be outliers too, on each side. An outlier leaves the range of the rest by so many times it.
_TRIMMED, _BEYOND = 1 / 6, 1.5
#: A real spot raises the points next to it by this share of its height, even if its sd is only 0.4 of their spacing.
_SKIRT = 0.04


def odd_pixels(picture: Array) -> Flags:
    """Single pixels of a line (n,) or an image (rows, columns) that stand far out from all round them."""
    found = np.zeros(picture.shape, dtype=bool)
    if np.isfinite(picture).sum() < LEAST_READINGS:
        return found
    reach = _REACH[picture.ndim]
    padded = np.pad(picture.astype(float), reach, constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (2 * reach + 1,) * picture.ndim)
    offsets = np.array(list(itertools.product(range(-reach, reach + 1), repeat=picture.ndim)))
    order = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")
    axes = np.eye(picture.ndim, dtype=int)
    steps = [picture - windows[(..., *(reach + sign * axis))] for axis in axes for sign in (1, -1)]
    noise = robust_sd(_sample(steps[0] + steps[1])) / np.sqrt(6)
    least = least_leap(picture, noise)
    suspects = np.nonzero(np.fmax.reduce(np.abs(steps)) > least)
    around = windows[suspects].reshape(-1, len(offsets))[:, order]
    beyond = _beyond_range(around, least, picture.ndim)
    places = np.transpose(suspects)[beyond]
    found[tuple(places.T)] = True
    spots = places[_has_skirt(around[beyond], offsets[None, order].astype(float), noise)]
    skirts = (spots[:, None] + offsets[order][: 3**picture.ndim]).clip(0, np.array(picture.shape) - 1)
    found[tuple(skirts.T)] = False
    return found


def odd_points(values: Array, neighbours: Neighbours) -> Flags:
    """The same for a table's points (n,), each among its nearest."""
    found = np.zeros(len(values), dtype=bool)
    read = neighbours.usable[np.isfinite(values[neighbours.usable])]
    if len(read) < LEAST_READINGS:
        return found
    dimension = neighbours.dimension
    count = (2 * _REACH[dimension] + 1) ** dimension - 1
    noise = noise_in_space(neighbours.points[read], values[read])
    least = least_leap(values, noise)
    steps = np.abs(values[neighbours.adjacent] - values[neighbours.usable, None])
    near = neighbours.nearest(neighbours.usable[np.fmax.reduce(steps, axis=1) > least], count)
    near = near[_beyond_range(values[near], least, dimension)]
    found[near[:, 0]] = True
    found[near[_has_skirt(values[near], neighbours.offsets(near), noise), : 3**dimension]] = False
    return found


def least_leap(values: Array, noise: float) -> float:
    """By which one of these values must stand out."""
    low, high = np.nanquantile(_sample(values), [0.01, 0.99])
    return max(_FAR * noise, _LEAST_SHARE * float(high - low))


def _sample(values: Array) -> Array:
    return values.ravel()[:: max(1, values.size // _SAMPLED)]


def _beyond_range(values: Array, least: float, dimension: int) -> Flags:
    """Whether the first of each row (n, k) leaves the whole range of the others, and the noise, behind."""
    around = np.sort(values[:, 1:], axis=1)
    counts = np.isfinite(around).sum(axis=1)
    trimmed = (counts * _TRIMMED).astype(int)
    low, high = (around[np.arange(len(around)), rank] for rank in (trimmed, counts - 1 - trimmed))
    beyond = np.maximum(values[:, 0] - high, low - values[:, 0])
    return np.asarray((beyond > least + _BEYOND * (high - low)) & (counts >= _NEEDED[dimension]))


def _has_skirt(values: Array, offsets: Array, noise: float) -> Flags:
    """Whether the first of each row (n, k) takes the next ones along, as conduction and a lens make a real spot do.

    They are measured from a quadratic through the rest. `offsets` (n or 1, k, dimension) are ordered by distance.
    """
    dimension = offsets.shape[2]
    inner = 1 + 2 * dimension
    offsets = offsets / np.abs(offsets).max(axis=(1, 2), keepdims=True).clip(1e-300)
    powers = [power for power in itertools.product(range(3), repeat=dimension) if sum(power) <= 2]
    design = np.stack([np.prod(offsets ** np.array(power), axis=2) for power in powers], axis=2)
    known = np.isfinite(values)
    levels = np.where(known, values - values[:, :1], 0.0)[..., None]
    fit = np.linalg.pinv(design[:, inner:] * known[:, inner:, None]) @ levels[:, inner:]
    excess = (levels - design @ fit)[..., 0]
    raised = excess[:, 1:inner] * np.sign(excess[:, :1]) > np.maximum(_SKIRT * np.abs(excess[:, :1]), 2 * noise)
    # In a square of four faulty pixels, two of the next ones are raised.
    return np.asarray((raised & known[:, 1:inner]).sum(axis=1) > dimension)


def saturation(values: Array) -> float:
    """The highest value, if far more pixels are piled up at it than at the values just below; else infinity."""
    top = np.fmax.reduce(values, axis=None)
    found = values == top
    if not 10 <= found.sum() < 0.5 * np.isfinite(values).sum():
        return np.inf
    rest = values[values < top]
    counts = np.unique(np.partition(rest, -(kept := min(len(rest), 20 * found.sum())))[-kept:], return_counts=True)[1]
    return float(top) if len(counts) > 5 and found.sum() > 6 * counts[-5:].max() else np.inf
