"""A plate with k(T) and c(T), filmed from behind, against explicit finite volumes on a finer grid."""

import numpy as np
from scipy import signal

import femihcp as f

T0, WIDTH, THICKNESS, PIXELS = 700.0, 0.06, 4e-3, 24
TIMES = np.arange(101) * 0.02


def spray(x, t):
    return -1.5e6 * np.sin(np.pi * t / 2) ** 2 * (0.3 + np.exp(-(((x - 0.015 - 0.015 * t) / 0.008) ** 2)))


def back_face(k_slope, c_slope):
    """(times, pixels). With k = 120 (1 + k_slope θ) and ρc = 2.6e6 (1 + c_slope θ), for the rise θ."""
    dx, dz, steps = WIDTH / PIXELS / 3, THICKNESS / 10, 40
    x, dt = (np.arange(3 * PIXELS) + 0.5) * dx, 0.02 / steps
    enthalpy = np.zeros((10, 3 * PIXELS))
    frames = [np.zeros(PIXELS)]
    for step in range(steps * 100):
        rise = (np.sqrt(1 + 2 * c_slope * enthalpy / 2.6e6) - 1) / c_slope
        potential = np.pad(120 * (rise + k_slope * rise**2 / 2), 1, mode="edge")
        change = np.diff(potential[:, 1:-1], 2, axis=0) / dz**2 + np.diff(potential[1:-1], 2, axis=1) / dx**2
        change[0] += spray(x, (step + 0.5) * dt) / dz
        enthalpy += dt * change
        if (step + 1) % steps == 0:
            rise = (np.sqrt(1 + 2 * c_slope * enthalpy / 2.6e6) - 1) / c_slope
            frames.append(((9 * rise[-1] - rise[-2]) / 8).reshape(PIXELS, 3).mean(axis=1))
    return T0 + np.array(frames)


def test_the_change_of_the_diffusivity_is_taken_out_of_the_readings():
    """The diffusivity changes by 15%."""
    noise = signal.lfilter([0.04], [1, -0.5], np.random.default_rng(0).standard_normal((101, PIXELS)), axis=0)
    conductivity, capacity = f.Polynomial((120.0, -120 * 4e-4), T0), f.Polynomial((2.6e6, 2.6e6 * 8e-4), T0)
    readings = back_face(-4e-4, 8e-4) + noise
    result = f.estimate(
        f.Problem(
            body=f.Block(size=(WIDTH,), layers=(f.Layer(THICKNESS, "alloy"),), initial_temperature=T0),
            materials={"alloy": f.Material(conductivity, volumetric_heat_capacity=capacity)},
            boundaries={"front": f.Boundary(f.Unknown("movie"))},
            maps=(f.Map(boundary="back", time=TIMES, pixel_size=(WIDTH / PIXELS,), readings=readings),),
        )
    )
    data = result.boundaries["front"]
    cells = (np.arange(3 * PIXELS) + 0.5) * WIDTH / PIXELS / 3
    truth = spray(cells, TIMES[:, None]).reshape(-1, PIXELS, 3).mean(axis=2)
    errors, sd = data["flux"].values - truth, data["flux_sd"].values
    error = np.sqrt(np.mean(errors**2))
    assert result.summary["route"] == "separable"
    assert result.verdict == "sound"
    assert error < 0.006 * np.abs(truth).max()
    assert np.mean(np.abs(errors) < 1.96 * sd) > 0.85
    assert np.sqrt(np.mean(sd**2)) < 2.5 * error
