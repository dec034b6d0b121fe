"""Seeded movies from the exact solution for a steel plate, by cosine modes along it and images across it."""

import numpy as np
from faulty_records import FINER, INTERVAL, WALLS, flux_of, step_response
from scipy import fft, signal
from support import DIFFUSIVITY, T0, problem

import femihcp as f
from femihcp.instruments.faults import find_faults
from femihcp.instruments.heat_path import heat_path
from femihcp.instruments.layout import listed
from femihcp.problem.paths import substitute

SHAPE = (20, 24)
PIXEL = 4e-4
NOISE = 0.05
ROWS, COLUMNS = np.indices(SHAPE)
PATTERNS = {
    "uniform": np.ones(SHAPE),
    "spot": np.exp(-((ROWS - 9) ** 2 + (COLUMNS - 13) ** 2) / 30),
    "patch": 1.0 * ((abs(ROWS - 8) < 5) & (abs(COLUMNS - 10) < 7)),
    "pinpoint": np.exp(-((ROWS - 9) ** 2 + (COLUMNS - 13) ** 2) / 0.5),
    "speckled": np.random.default_rng(0).uniform(0.5, 1.5, SHAPE),
}
CAMERAS = ("white", "flickering", "sluggish")


def rises_of(flux, pattern, wall):
    """(frames, rows, columns), for a flux that has `FINER` values to a frame."""
    ages = INTERVAL / FINER * np.arange(1, len(flux) + 1)
    plane = np.diff(step_response(ages, *WALLS[wall]), prepend=0)
    squares = (np.pi / PIXEL) ** 2 * ((ROWS / SHAPE[0]) ** 2 + (COLUMNS / SHAPE[1]) ** 2)
    responses = plane[:, None, None] * np.exp(-DIFFUSIVITY * (ages - ages[0] / 2)[:, None, None] * squares)
    modes = signal.fftconvolve(flux[:, None, None], responses, axes=0)[: len(flux) : FINER]
    return fft.idctn(modes * fft.dctn(PATTERNS[pattern]), axes=(1, 2))


def movie_of(load, pattern, wall, peak, random, count=100):
    """The rise, whose largest size is `peak` times the noise."""
    rises = rises_of(flux_of(load, count, random), pattern, wall)
    return rises * peak / np.abs(rises).max()


def filmed(kind, rises, random):
    """With noise of about 1 in each reading."""
    noise = random.standard_normal(rises.shape)
    if kind != "white":
        noise += random.normal(0, 0.4, (len(rises), 1, 1)) + random.normal(0, 0.4, (len(rises), 1, SHAPE[1]))
    if kind == "sluggish":
        noise = signal.lfilter([0.6], [1, -0.8], noise, axis=0, zi=0.4 * noise[:1])[0]
    return rises + noise + (kind != "white") * random.normal(0, 4, SHAPE)


def asked_of(readings, wall, table=False):
    """The problem, with the readings as pictures or as a table of points."""
    thickness, depth, resistance = WALLS[wall]
    body = f.Block(
        size=(PIXEL * SHAPE[1], PIXEL * SHAPE[0]), layers=(f.Layer(thickness, "steel"),), initial_temperature=T0
    )
    points = PIXEL * (np.column_stack([COLUMNS.ravel(), ROWS.ravel()]) + 0.5)
    place = {"points": points, "coordinates": ("x", "y")} if table else {"pixel_size": PIXEL}
    kelvin = T0 + NOISE * (readings.reshape(len(readings), -1) if table else readings)
    seen = f.Map(
        boundary="back" if depth else "front", time=INTERVAL * np.arange(len(readings)), readings=kelvin, **place
    )
    return problem(body, seen, front=f.Boundary(f.Unknown("movie"), surface_resistance=resistance or None))


def screen_movie(readings, wall, table=False):
    asked = asked_of(readings, wall, table)
    (seen,) = asked.maps
    points = np.column_stack([PIXEL * COLUMNS.ravel(), PIXEL * ROWS.ravel(), np.full(ROWS.size, WALLS[wall][1])])
    path = heat_path(asked, substitute(asked, {"boundaries.front.flux": 0.0}), None, seen, points, T0)
    record = seen.readings.reshape(len(readings), -1)
    return find_faults(INTERVAL * np.arange(len(record)), record, seen, listed(points, None if table else SHAPE), path)
