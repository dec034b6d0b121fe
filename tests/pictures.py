"""Pictures of a steel plate from the exact cosine series, and the noise of cameras, made without the package."""

import numpy as np
from scipy import fft, ndimage
from support import DIFFUSIVITY, T0, block, problem

import femihcp as f

THICKNESS = 2e-3


def rises(flux, pixel, time, behind=False):
    """Of an insulated plate under a steady flux (rows, columns) or (points,), at the centres of its pixels."""
    orders = np.indices(flux.shape)
    squares = sum((np.pi * order / (size * pixel)) ** 2 for order, size in zip(orders, flux.shape, strict=True)) + 1e-3
    waves = np.sqrt(squares)
    # The steady response, less the transients of the modes through the thickness.
    response = 1 / (waves * (np.sinh if behind else np.tanh)(waves * THICKNESS))
    for order in range(40):
        rates = squares + (order * np.pi / THICKNESS) ** 2
        sign = (-1) ** order if behind else 1
        response -= sign * (2 if order else 1) * np.exp(-rates * DIFFUSIVITY * time) / (rates * THICKNESS)
    return fft.idctn(response * fft.dctn(flux)) / 16.0


def picture(flux, pixel, time, behind=False):
    return T0 + rises(flux, pixel, time, behind)


def spot(shape, width):
    """A Gaussian peak of so many pixels on a uniform flux, in W/m2."""
    squares = sum((index - 0.45 * size) ** 2 for index, size in zip(np.indices(shape), shape, strict=True))
    return 2e4 + 8e4 * np.exp(-squares / (2 * width**2))


def _enlarged(white, factor, order):
    return ndimage.zoom(white, factor, order=order, grid_mode=True, mode="reflect")[tuple(map(slice, white.shape))]


#: From white noise of a picture's shape, and a generator.
NOISES = {
    "white": lambda white, _: white,
    "neighbours": lambda white, _: ndimage.gaussian_filter(white, 0.55),
    "blurred": lambda white, _: ndimage.gaussian_filter(white, 1.2),
    "averaged": lambda white, _: ndimage.uniform_filter(white, 3),
    "repeated": lambda white, _: _enlarged(white, 2, 0),
    "interpolated": lambda white, _: _enlarged(white, 2, 1),
    "rows": lambda white, random: white + 0.6 * random.standard_normal((len(white), 1)),
    "columns": lambda white, random: white + 0.6 * random.standard_normal(white.shape[-1]),
}


def noise(kind, shape, seed=0):
    """With a standard deviation of 1."""
    random = np.random.default_rng(seed)
    found = NOISES[kind](random.standard_normal(shape), random)
    return found / found.std()


def pictured(*maps, pixel=2.5e-4, size=None):
    """The problem of the front's flux, from maps that are given as the keys of each."""
    maps = [f.Map(**{"boundary": "front", "time": 1.0, "pixel_size": pixel} | keys) for keys in maps]
    body = block(*(pixel * np.array(maps[0].readings.shape[::-1])), thickness=THICKNESS)
    return problem(body, *maps, front=f.Boundary(f.Unknown("map")), settings={"mesh": f.Resolution(size=size)})


def judged(result, flux):
    """The rms error and the rms standard deviation, as shares of the peak, and the share within the 95% band."""
    data = result.boundaries["front"]
    error, sd = np.abs(data["flux"].values - flux), data["flux_sd"].values
    return np.sqrt(np.mean(error**2)) / flux.max(), np.sqrt(np.mean(sd**2)) / flux.max(), np.mean(error < 1.96 * sd)
