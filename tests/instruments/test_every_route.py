"""Every method either allows for a sensor's lag and a lens's blur, or refuses them. The truths are exact series."""

from dataclasses import replace

import numpy as np
import pytest
from support import DIFFUSIVITY, T0, block, plate, problem

import femihcp as f
from femihcp.problem.methods import METHODS

FLUX = 1e5
THICKNESS = 1e-3
ORDERS = np.arange(3000)
PIXEL = 2e-3
CENTRES = (np.arange(32) + 0.5) * PIXEL
#: Sixteen pixels to a wave, of which a blur of 2.5 pixels leaves 62%.
WAVENUMBER = 2 * np.pi / (16 * PIXEL)
BLUR = 2.5
LAG = 0.25


def modes(depth, wavenumber=0.0):
    """The rates and gains of an insulated steel plate:  dT/dt = Σ (gain × flux − rate × T)."""
    rates = DIFFUSIVITY * (wavenumber**2 + (np.pi * ORDERS / THICKNESS) ** 2)
    gains = np.where(ORDERS, 2, 1) * np.cos(np.pi * ORDERS * depth / THICKNESS) * DIFFUSIVITY / (16 * THICKNESS)
    return rates.clip(1e-7), gains


def step_rise(times, rates):
    return -np.expm1(-rates * times[:, None]) / rates


def lagged_pulse(times, depth, frequency):
    """The reading under FLUX (1 − cos ωt)/2, by partial fractions of 1/((s + rate)(1 + LAG s))."""
    rates, gains = modes(depth)

    def rise(rates):
        wave = (np.exp(1j * frequency * times[:, None]) - np.exp(-rates * times[:, None])) / (rates + 1j * frequency)
        return (step_rise(times, rates) - wave.real) / 2

    return FLUX * ((rise(rates) - rise(np.array([1 / LAG]))) / (1 - LAG * rates)) @ gains


def noisy(rise):
    return T0 + rise + 0.002 * np.random.default_rng(0).standard_normal(rise.shape)


@pytest.mark.parametrize("method", ["tikhonov", "kalman", "sequential", "direct", "polynomial"])
def test_a_history_from_a_slow_sensor(method):
    times = np.linspace(0, 3, 151)
    readings = noisy(lagged_pulse(times, 5e-4, 2.0))
    probe = f.Sensor(name="a", depth=5e-4, times=times, readings=readings, time_constant=LAG)
    given = problem(plate(f.Layer(THICKNESS, "steel")), probe, front=f.Boundary(f.Unknown("history")))
    flux = f.estimate(given, METHODS[method]()).boundaries["front"]["flux"].values
    # Without the lag it is a fifth of the peak off.
    assert flux[10:130] == pytest.approx(FLUX * np.sin(times[10:130]) ** 2, abs=0.02 * FLUX)


def blurred_wave(times):
    """The front's pictures (times, pixels) under FLUX (1 + cos(WAVENUMBER x)/2)."""
    even, wavy = (step_rise(times, rates) @ gains for rates, gains in (modes(0.0), modes(0.0, WAVENUMBER)))
    lens = np.exp(-0.5 * (BLUR * PIXEL * WAVENUMBER) ** 2)
    return noisy(FLUX * (even[:, None] + lens * wavy[:, None] * np.cos(WAVENUMBER * CENTRES) / 2))


def through_a_lens(extent, frames):
    times = np.linspace(0.3, 0, frames)[::-1]
    pictures = blurred_wave(times)
    when = {"time": times, "readings": pictures} if frames > 1 else {"time": 0.3, "readings": pictures[0]}
    film = f.Map(boundary="front", pixel_size=PIXEL, blur=BLUR, noise=f.Noise(0.002), **when)
    return problem(block(32 * PIXEL, thickness=THICKNESS), film, front=f.Boundary(f.Unknown(extent)))


ROUTES = {
    "accelerated": ("map", 1, {}),
    "simple": ("map", 1, {"method": METHODS["simple"]()}),
    "steady": ("map", 21, {}),
    "cosine modes": ("movie", 21, {}),
    "imposed": ("movie", 21, {"mesh": f.Resolution(analytic=False)}),
    "adjoint": ("movie", 21, {"method": f.Conduction(route="adjoint")}),
}


@pytest.mark.parametrize(("extent", "frames", "settings"), ROUTES.values(), ids=ROUTES)
def test_a_wave_of_flux_through_a_lens(extent, frames, settings):
    flux = f.estimate(replace(through_a_lens(extent, frames), **settings)).boundaries["front"]["flux"].values
    amplitude = 2 * np.mean((flux[10:18] if extent == "movie" else flux) * np.cos(WAVENUMBER * CENTRES))
    assert amplitude == pytest.approx(FLUX / 2, rel=0.02)


@pytest.mark.parametrize(("extent", "frames"), [("map", 1), ("map", 21), ("movie", 21)])
def test_the_classical_reduction_refuses_a_lens(extent, frames):
    with pytest.raises(f.InputError, match="cannot allow for blur"):
        f.estimate(through_a_lens(extent, frames), f.OneDimensional())
