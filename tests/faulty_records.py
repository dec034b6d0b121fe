"""Seeded records from the exact solution for a plate, under the noise that loggers have."""

import numpy as np
from scipy import signal
from scipy.special import erfc
from support import DIFFUSIVITY, T0, plate, problem

import femihcp as f
from femihcp.instruments.faults import find_faults
from femihcp.instruments.heat_path import heat_path
from femihcp.instruments.layout import listed
from femihcp.problem.paths import substitute

INTERVAL = 0.01
NOISES = ("white", "averaged", "lagged", "butterworth", "wandering", "held", "resampled", "hum", "rounded", "relative")
LOADS = ("smooth", "steps", "pulses", "train", "oscillation", "packet")
#: thickness, depth, surface resistance
WALLS = {
    "surface": (0.02, 0.0, 0.0),
    "shallow": (0.02, 4e-4, 0.0),
    "buried": (0.01, 2e-3, 0.0),
    "thin": (1e-4, 0.0, 0.0),
    "back": (1e-3, 1e-3, 0.0),
    "film": (0.02, 0.0, 3e-4),
}
#: The flux is this much finer than the readings, so that its edges fall between them.
FINER = 4


def step_response(times, thickness, depth, resistance):
    """Of an insulated steel plate to a unit flux, by images while that is short and by the first mode after it."""
    early = np.minimum(times, 2 * thickness**2 / DIFFUSIVITY)
    length = 2 * np.sqrt(DIFFUSIVITY * early)[:, None]
    x = np.abs(depth + 2 * thickness * np.arange(-8, 9)) / length
    images = (length * (np.exp(-(x**2)) / np.sqrt(np.pi) - x * erfc(x))).sum(axis=1)
    return (images + DIFFUSIVITY * (times - early) / thickness) / 16 + resistance


def flux_of(load, count, random):
    at = np.arange(count * FINER) / FINER
    places = random.uniform(0.1, 0.95, 4) * count
    if load == "smooth":
        return sum(random.uniform(0.3, 1) * np.exp(-(((at - place) / (0.12 * count)) ** 2)) for place in places)
    if load == "steps":
        return sum(random.uniform(-1, 1) * (at > place) for place in places)
    if load == "pulses":
        lengths = 30 ** random.uniform(0, 1, 4)
        return random.choice([-1, 1, 1]) * sum(abs(at - p) < n / 2 for p, n in zip(places, lengths, strict=True))
    period = random.uniform(8, 60)
    if load == "train":
        return (at > places[0] / 2) * (at % period < random.uniform(1, period / 2)) * 1.0
    if load == "oscillation":
        return (at > places[0] / 2) * (random.uniform(0, 1) + np.sin(2 * np.pi * at / period))
    return np.exp(-(((at - places[0]) / period) ** 2)) * np.sin(2 * np.pi * at / period)


def rise_of(load, wall, count, random):
    """With a largest size of 1."""
    response = np.diff(step_response(INTERVAL / FINER * np.arange(1, count * FINER + 1), *WALLS[wall]), prepend=0)
    rise = signal.fftconvolve(flux_of(load, count, random), response)[: count * FINER : FINER]
    return rise / np.abs(rise).max()


def logged(kind, rise, random, fault=0.0):
    """The rise with noise of 1 in each reading. The `fault` enters before the logger's filter."""
    count = len(rise)
    white = random.standard_normal(count)
    span = int(random.integers(3, 9))
    filters = {
        "averaged": (np.ones(span) / span, [1]),
        "lagged": ([2 / (span + 1)], [1, 2 / (span + 1) - 1]),
        "butterworth": signal.butter(4, 1 / span),
    }
    if kind in filters:
        gain = np.linalg.norm(signal.lfilter(*filters[kind], np.arange(200) == 0))
        white[:1] = 0
        return signal.lfilter(*filters[kind], rise + fault + white / gain)
    if kind == "wandering":
        kept = np.exp(-1 / (5 * span))
        return rise + fault + 0.45 * white + 0.9 * signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], white[::-1])
    readings = rise + fault + white
    if kind == "held":
        hold = random.choice([1.3, 2, 2.5, 4, 8, 15])
        return readings[np.ceil(np.arange(count) // hold * hold).astype(int)]
    if kind == "resampled":
        return np.interp(np.arange(count), np.arange(0, count, span), readings[::span])
    if kind == "hum":
        return rise + fault + 0.45 * white + 1.26 * np.sin(random.uniform(0.2, 2.5) * np.arange(count))
    if kind == "rounded":
        return 3 * np.round((rise + fault + random.uniform(0, 1) * white) / 3)
    return readings + 3 * white * np.abs(rise) / np.abs(rise).max() if kind == "relative" else readings


def screen(readings, wall, times=None, **law):
    """The faults of a record whose noise is 0.05 K for each unit."""
    thickness, depth, resistance = WALLS[wall]
    times = INTERVAL * np.arange(len(readings)) if times is None else times
    source = f.Sensor(name="a", depth=depth, times=times, readings=T0 + 0.05 * readings)
    front = f.Boundary(f.Unknown("history"), surface_resistance=resistance or None, **law)
    asked = problem(plate(f.Layer(thickness, "steel")), source, front=front)
    points = np.array([[depth]])
    path = heat_path(asked, substitute(asked, {"boundaries.front.flux": 0.0}), None, source, points, T0)
    return find_faults(times, source.readings[:, None], source, listed(points, ()), path)
