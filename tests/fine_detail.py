"""Readings of fine patterns of heating, from series and finite differences that share nothing with the estimators."""

import numpy as np
from scipy import fft, special
from support import T0

import femihcp as f
from femihcp.conduction.kernels.laplace import invert

PLASTIC = f.Material(0.25, volumetric_heat_capacity=1.77e6)
STEEL = f.Material(16.0, volumetric_heat_capacity=3.95e6)
PIXEL, SHAPE = 2.5e-4, (64, 80)
SIZE = (SHAPE[1] * PIXEL, SHAPE[0] * PIXEL)
Y, X = (np.indices(SHAPE) + 0.5) * PIXEL
WAVES = np.pi * np.indices(SHAPE)[::-1] / np.array(SIZE)[:, None, None]
COARSE = f.Resolution(size=2e-3, analytic=False)


def streaks(wavelength=2e-3, angle=0.6, depth=0.3):
    """They fade towards one side, on a slope. The mean is about one."""
    across = X * np.cos(angle) + Y * np.sin(angle)
    fading = np.sin(np.pi / 2 * X / SIZE[0]) ** 2
    return 1 + 0.2 * np.cos(np.pi * Y / SIZE[1]) + depth * fading * np.cos(2 * np.pi * across / wavelength)


def plate_rises(flux, times, layers, behind=False):
    """Under a steady flux (rows, columns), by cosine modes and Laplace's transform. The back is insulated.

    `layers` are (thickness, conductivities along x, y and the depth, heat capacity), from the front.
    """

    def transform(s):
        s = s[:, None]
        admittance, passed = 0.0, 1.0
        for thickness, (along_x, along_y, through), capacity in layers[::-1]:
            rate = np.sqrt((capacity * s + (along_x * WAVES[0] ** 2 + along_y * WAVES[1] ** 2).ravel()) / through)
            own, decay = through * rate, np.exp(-rate * thickness)
            echo = (own - admittance) / (own + admittance)
            passed = passed * decay * (1 + echo) / (1 + echo * decay**2)
            admittance = own * (1 - echo * decay**2) / (1 + echo * decay**2)
        return (passed if behind else 1.0) / (s * admittance)

    responses = invert(transform, np.atleast_1d(times)).reshape(-1, *SHAPE)
    return fft.idctn(responses * fft.dctn(flux), axes=(1, 2))


def layer(thickness, material):
    along = np.broadcast_to(material.conductivity, 3)
    return thickness, tuple(along), material.volumetric_heat_capacity


def marched_rises(net_flux, times, thickness, material, steps=60):
    """Under `net_flux(rise, time)` on a plate of constant properties: its modes, with a flux that is linear in each
    step and is found by iteration. Gives the rises (times, rows, columns) at the nearest steps.
    """
    conductivity, capacity = material.conductivity, material.volumetric_heat_capacity
    orders = np.arange(120)[:, None, None]
    rates = conductivity / capacity * ((WAVES**2).sum(axis=0) + (np.pi * orders / thickness) ** 2)
    gains = np.where(orders, 2, 1) / (capacity * thickness)
    instant = 2 * thickness / (conductivity * np.pi**2) * special.polygamma(1, len(orders))
    clock = np.union1d(np.linspace(0, np.sqrt(np.max(times)), steps) ** 2, times)
    states, rise = np.zeros(rates.shape), np.zeros(SHAPE)
    flux, found = fft.dctn(net_flux(rise, 0.0)), {0.0: rise}
    for time, step in zip(clock[1:], np.diff(clock), strict=True):
        exponents = np.maximum(rates * step, 1e-5)
        whole = -np.expm1(-exponents) / exponents
        late = step * gains * (1 - whole) / exponents
        states = states * np.exp(-rates * step) + (step * gains * whole - late) * flux
        free, pushed = states.sum(axis=0), late.sum(axis=0) + instant
        for _ in range(5):
            flux = fft.dctn(net_flux(rise, time))
            rise = fft.idctn(free + pushed * flux)
        states += late * flux
        found[time] = rise
    return np.array([found[time] for time in np.atleast_1d(times)])


def filmed(rises, times, law, layers, noise=0.02, boundary="front", **more):
    """The problem on a block of these (thickness, material), whose elements are eight pixels wide."""
    readings = T0 + rises + noise * np.random.default_rng(0).standard_normal(rises.shape)
    readings = readings if np.ndim(times) else readings[0]
    return f.Problem(
        body=f.Block(
            size=SIZE,
            layers=tuple(f.Layer(thickness, f"m{index}") for index, (thickness, _) in enumerate(layers)),
            initial_temperature=T0,
        ),
        materials={f"m{index}": material for index, (_, material) in enumerate(layers)},
        boundaries={"front": law},
        maps=(f.Map(boundary=boundary, time=times, readings=readings, pixel_size=(PIXEL,), **more),),
        mesh=COARSE,
    )
