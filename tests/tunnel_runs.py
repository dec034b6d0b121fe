"""Tunnel runs on a steel strip, solved by explicit finite volumes that share nothing with the product."""

import numpy as np
from support import DIFFUSIVITY, T0, problem

import femihcp as f

LENGTH, THICKNESS, PIXELS = 0.032, 3e-3, 80
X = (np.arange(PIXELS) + 0.5) * LENGTH / PIXELS
H = 600 + 2400 * np.exp(-(((X - 0.014) / 0.004) ** 2))
WARM = T0 + 100 * X + 8 * np.exp(-(((X - 0.017) / 0.004) ** 2))
FLUID = 400.0


def surface(times, flux, initial=T0):
    """The front's temperatures (times, pixels) under `flux(t, wall)`, from `initial` at 0 s, uniform in depth."""
    nodes, step = 46, 4e-4
    across, down = LENGTH / PIXELS, THICKNESS / (nodes - 1)
    field = np.zeros((nodes, PIXELS)) + initial
    frames = [field[0].copy()]
    for index in range(round(np.max(times) / step) + 1):
        deep = np.vstack([field[1], field, field[-2]])
        wide = np.column_stack([field[:, 0], field, field[:, -1]])
        rate = DIFFUSIVITY * (np.diff(deep, 2, axis=0) / down**2 + np.diff(wide, 2, axis=1) / across**2)
        rate[0] += flux((index + 0.5) * step, field[0]) * DIFFUSIVITY / 16.0 / (down / 2)
        field += step * rate
        frames.append(field[0].copy())
    return np.column_stack([np.interp(times, step * np.arange(len(frames)), own) for own in np.transpose(frames)])


def convection(factor, h=H):
    return lambda time, wall: h * factor(time) * (FLUID - wall)


def from_time(start):
    return lambda time: float(time > start)


def noisy(readings, sd=0.03, seed=0):
    return readings + sd * np.random.default_rng(seed).standard_normal(np.shape(readings))


def strip(times, readings, law, initial=T0, settings=None, **more):
    body = f.Block(size=(LENGTH,), layers=(f.Layer(THICKNESS, "steel"),), initial_temperature=initial)
    picture = f.Map(boundary="front", time=times, readings=readings, pixel_size=(LENGTH / PIXELS,), **more)
    return problem(body, picture, settings=settings, front=law)


def score(result, key="h", truth=H):
    """The rms error and the rms sd, as shares of the true peak, and the share of the truth that is within the band."""
    data = result.boundaries["front"]
    error, sd = np.abs(data[key].values - truth), data[f"{key}_sd"].values
    return *(float(np.sqrt(np.mean(part**2)) / np.max(truth)) for part in (error, sd)), np.mean(error <= 1.96 * sd)
