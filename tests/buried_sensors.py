"""Readings of thermocouples in a steel block, from a cosine series and from finite volumes."""

import numpy as np
from scipy import fft, signal

import femihcp as f

WIDTH, THICKNESS, ROOM = 0.04, 0.01, 293.15
CONDUCTIVITY, CAPACITY = 16.0, 7900 * 500.0
STEEL = f.Material(conductivity=CONDUCTIVITY, density=7900.0, specific_heat=500.0)
UNEVEN = np.array([2, 6, 11.5, 15, 19, 25, 30, 37]) * 1e-3


def jet(x, y=0.02):
    return 3e4 + 2e5 * np.exp(-((x - 0.016) ** 2 + (y - 0.02) ** 2) / 0.009**2)


def series(shape, course, positions, times, fine=2000):
    """The rises (times, sensors) under the flux shape(x[, y]) × course(t), with the other faces insulated."""
    positions = np.array(positions)
    dimension, kept = positions.shape[1] - 1, 48 if positions.shape[1] == 2 else 16
    centres = (np.arange(256) + 0.5) * WIDTH / 256
    modes = fft.dctn(shape(*np.meshgrid(*[centres] * dimension, indexing="ij"))) / 256**dimension
    orders = np.indices((kept,) * dimension).reshape(dimension, -1).T
    modes = modes[tuple(orders.T)] / 2.0 ** (orders == 0).sum(axis=1)
    along = np.cos(np.pi * orders * positions[:, None, :-1] / WIDTH).prod(axis=2) * modes
    down = np.arange(400)
    through = np.cos(np.pi * down * positions[:, -1:] / THICKNESS) * np.where(down, 2, 1) / (CAPACITY * THICKNESS)
    edges = np.linspace(0, times[-1], fine + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    decays = [
        np.exp(-CONDUCTIVITY / CAPACITY * np.pi**2 * squares[:, None] * middles)
        for squares in ((orders**2).sum(axis=1) / WIDTH**2, (down / THICKNESS) ** 2)
    ]
    impulses = (along @ decays[0]) * (through @ decays[1]) * edges[1]
    rises = signal.fftconvolve(impulses, course(middles)[None], axes=1)[:, :fine]
    return np.column_stack([np.interp(times, edges, np.append(0.0, rise)) for rise in rises])


def finite_volumes(h, fluid, initial, conductivity, positions, times, is_round=False):
    """The temperatures (times, sensors) under h(x, t), with conductivity(T), on 0.25 mm cells by explicit steps."""
    from scipy.interpolate import RectBivariateSpline

    size = 2.5e-4
    x, depths = ((np.arange(round(length / size)) + 0.5) * size for length in (WIDTH, THICKNESS))
    rings = ((x[:-1, None] + size / 2), x[:, None]) if is_round else (1.0, 1.0)
    field, found, now = np.full((len(x), len(depths)), initial), [], 0.0
    longest = 0.2 * size**2 * CAPACITY / max(conductivity(initial), conductivity(fluid))
    for time in times:
        count = int(np.ceil((time - now) / longest))
        for middle in now + (np.arange(count) + 0.5) * (time - now) / max(count, 1):
            k = conductivity(field) + 0 * field
            across = rings[0] * (k[1:] + k[:-1]) / 2 * np.diff(field, axis=0)
            down = (k[:, 1:] + k[:, :-1]) / 2 * np.diff(field, axis=1)
            gained = np.diff(across, axis=0, prepend=0, append=0) / rings[1] + np.diff(
                down, axis=1, prepend=0, append=0
            )
            gained[:, 0] += size * (fluid - field[:, 0]) / (1 / h(x, middle) + size / 2 / k[:, 0])
            field = field + gained * (time - now) / count / (CAPACITY * size**2)
        now = time
        found.append(RectBivariateSpline(x, depths, field).ev(*np.transpose(positions)))
    return np.array(found)


def sensors_at(positions, times, temperatures, noise=0.05, seed=0, **keys):
    noisy = temperatures + noise * np.random.default_rng(seed).standard_normal(temperatures.shape)
    return tuple(
        f.Sensor(name=f"T{index}", position=tuple(map(float, place)), times=times, readings=noisy[:, index], **keys)
        for index, place in enumerate(positions)
    )


def block_with(front, sensors=(), maps=(), dimension=1, material=STEEL, initial=ROOM, others=None, **keys):
    body = f.Block(size=(WIDTH,) * dimension, layers=(f.Layer(THICKNESS, "steel"),), initial_temperature=initial)
    laws = {"front": front, **(others or {})}
    return f.Problem(body=body, materials={"steel": material}, boundaries=laws, sensors=sensors, maps=maps, **keys)


def figures(data, key, truth):
    """The rms error and the rms standard deviation, as shares of the peak, and the share that the band covers."""
    error, sd = data[key].values - truth, data[f"{key}_sd"].values
    peak = np.abs(truth).max()
    return np.sqrt(np.mean(error**2)) / peak, np.sqrt(np.mean(sd**2)) / peak, np.mean(np.abs(error) <= 1.96 * sd)
