"""Undoing the shake of a camera, to a fraction of a pixel."""

import numpy as np
from scipy import fft, ndimage

from femihcp.problem.arrays import Array

_MARGIN = 4


def filled(image: Array) -> Array:
    """Missing pixels take their nearest neighbour's value."""
    missing = np.isnan(image)
    if not missing.any() or missing.all():
        return np.nan_to_num(image)
    return image[tuple(ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))]


def _detail(image: Array) -> Array:
    """Edges and marks, without the smooth heating pattern, which changes and may really move."""
    whole = filled(image)
    return ndimage.gaussian_filter(whole, 1.0) - ndimage.gaussian_filter(whole, 2.5)


def displacement(image: Array, reference: Array) -> tuple[Array, float]:
    """How far (rows, columns) the image's features are from the reference's, and how well they then agree, from 0 to 1.

    Cross-correlation finds the whole pixels, and Gauss-Newton steps on the brightness the rest.
    """
    moved, still = _detail(image), _detail(reference)
    window = np.outer(*(np.hanning(size) for size in still.shape))
    products = fft.irfft2(fft.rfft2(moved * window) * fft.rfft2(still * window).conj(), still.shape)
    sizes = np.array(still.shape)
    shift = ((np.array(np.unravel_index(products.argmax(), still.shape)) + sizes // 2) % sizes - sizes // 2).astype(
        float
    )
    margin = _MARGIN + int(np.abs(shift).max())
    inner = (slice(margin, -margin),) * 2
    if not (still[inner].size > 25 and still[inner].any()):
        return np.zeros(2), 0.0
    design = np.column_stack([part[inner].ravel() for part in (still, *np.gradient(still))])
    solve = np.linalg.pinv(design)
    for _ in range(10):
        back = ndimage.shift(moved, -shift, mode="nearest")[inner].ravel()
        gain, *slopes = solve @ back
        step = np.clip(-np.array(slopes) / (gain or 1.0), -1, 1)
        shift += step
        if np.abs(step).max() < 2e-3:
            break
    return shift, float(back @ design[:, 0] / max(np.linalg.norm(back) * np.linalg.norm(design[:, 0]), 1e-300))


def shifted_back(image: Array, shift: Array) -> Array:
    """Pixels that come from outside the picture, or mostly from missing ones, are missing."""
    lost = ndimage.shift(np.isnan(image).astype(float), -shift, order=1, mode="grid-constant", cval=1.0) > 0.3
    return np.where(lost, np.nan, ndimage.shift(filled(image), -shift, mode="nearest"))
