"""initial_temperature = "steady", on readings from an independent model that begins in its own steady state."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from steady_bodies import SINK, cooled_wall
from support import block, plate, problem

import femihcp as f

TIMES = np.linspace(-1, 5, 241)
BACK = f.Boundary(h=3000.0, fluid_temperature=SINK)


def course(times):
    return 1 + 1.5 * np.exp(-(((times - 2.5) / 0.6) ** 2))


WALL = SINK + 6e4 * cooled_wall(TIMES, course, 0.01, 3000, cells=100)


def on_wall(front, readings, back=BACK, **more):
    sensor = f.Sensor(name="a", depth=1e-3, times=TIMES, readings=readings, **more)
    body = plate(f.Layer(0.01, "steel"), initial="steady")
    return problem(body, sensor, settings={"start": 0.0}, front=front, back=back)


def noisy(exact, sd=0.05, seed=0):
    return exact + sd * np.random.default_rng(seed).standard_normal(exact.shape)


def check(result, key, true, rms, width, rows=slice(None)):
    data, peak = result.boundaries["front"], np.abs(true).max()
    error, sd = (data[key].values - true)[rows], data[f"{key}_sd"].values[rows]
    assert result.verdict == "sound", result.warnings
    assert np.sqrt(np.mean(error**2)) < rms * peak
    assert np.mean(np.abs(error) < 1.96 * sd) > 0.8
    assert np.median(sd) < width * peak


@pytest.mark.parametrize("lag", [None, 0.1])
def test_a_flux_history_and_its_first_value(lag):
    exact = WALL[:, 10]
    if lag:
        exact = exact[0] + signal.lsim(([1.0], [lag, 1.0]), exact - exact[0], TIMES - TIMES[0])[1]
    result = f.estimate(on_wall(f.Boundary(flux=f.Unknown("history")), noisy(exact), time_constant=lag))
    check(result, "flux", 6e4 * course(TIMES), 0.01, 0.015, slice(-12))
    # The baseline fixes the first value: 41 readings, through 0.9 K for each kW/m².
    first = result.boundaries["front"].isel(time=0)
    assert 5 < first["flux_sd"] < 15
    assert abs(first["flux"] - 6e4) < 3 * first["flux_sd"]


def test_an_h_history():
    result = f.estimate(on_wall(f.Boundary(h=f.Unknown("history"), fluid_temperature=900.0), noisy(WALL[:, 10])))
    check(result, "h", 6e4 * course(TIMES) / (900 - WALL[:, 0]), 0.01, 0.015, slice(-12))


def test_constants_of_which_one_shows_only_in_the_steady_state():
    """In five seconds the sensor does not feel the back."""
    front = f.Boundary(flux=f.Unknown(time_factor=f.Series(TIMES, course(TIMES))))
    result = f.estimate(on_wall(front, noisy(WALL[:, 10]), replace(BACK, h=f.Unknown())))
    for found, true in zip(result.summary["parameters"].values(), (6e4, 3000), strict=True):
        assert abs(found["value"] - true) < 3 * found["sd"] < 0.015 * true


@pytest.mark.slow
def test_a_history_beside_the_h_of_the_back():
    """Two sensors give the steady flux, and their level then gives h."""
    known = on_wall(f.Boundary(flux=f.Unknown("history")), noisy(WALL[:, 10]), replace(BACK, h=f.Unknown(guess=1500.0)))
    deep = replace(known.sensors[0], name="b", depth=8e-3, readings=noisy(WALL[:, 80], seed=1))
    result = f.estimate(replace(known, sensors=(*known.sensors, deep)))
    check(result, "flux", 6e4 * course(TIMES), 0.01, 0.015, slice(-12))
    found = result.summary["parameters"]["boundaries.back.h"]
    assert abs(found["value"] - 3000) < 3 * found["sd"] < 30


def test_a_state_that_no_unknown_changes_is_known_and_may_be_tared():
    pulse = f.Unknown(time_factor=f.Formula("exp(-((t - 2.5) / 0.6)**2) * step(t - 0.1)"))
    front = f.Boundary(flux=pulse, h=1e-3, fluid_temperature=6e7 + WALL[0, 0])
    found = f.estimate(on_wall(front, noisy(WALL[:, 10]) + 3, tare=True)).summary["parameters"]
    assert found["boundaries.front.flux"]["value"] == pytest.approx(9e4, rel=5e-3)


def test_simulate_begins_in_the_steady_state():
    front = f.Boundary(flux=f.Formula("6e4 * (1 + 1.5 * exp(-((t - 2.5) / 0.6)**2))"))
    assert f.simulate(on_wall(front, None)).sensors["a"]["fitted"].values == pytest.approx(WALL[:, 10], abs=0.03)


@pytest.mark.parametrize(
    ("more", "method", "words"),
    [({"tare": True}, None, "tare: takes off the level"), ({}, f.Sequential(), "starts from a known temperature")],
)
def test_refusals(more, method, words):
    with pytest.raises(f.InputError, match=words):
        f.estimate(on_wall(f.Boundary(flux=f.Unknown("history")), WALL[:, 10], **more), method)


FRAMES = TIMES[20::4]
WAVE = np.cos(2 * np.pi * (np.arange(32) + 0.5) / 32)
PATTERN = 5e4 + 2e4 * WAVE


def filmed(face, h=1000.0):
    """The temperatures (frames, pixels) of a plate under the flux PATTERN × course."""
    mean, wave = (cooled_wall(FRAMES, course, 2e-3, h, kappa, 40)[:, [face]] for kappa in (0, 2 * np.pi / 0.03))
    return SINK + 5e4 * mean + 2e4 * wave * WAVE


def on_block(front, side="front", rows=slice(None), **settings):
    readings = noisy(filmed(0 if side == "front" else -1), 0.03)[rows]
    movie = f.Map(boundary=side, pixel_size=0.03 / 32, time=FRAMES[rows], readings=readings)
    body = replace(block(0.03), initial_temperature="steady")
    return problem(body, movie, settings={"start": 0.0, **settings}, front=front, back=replace(BACK, h=1000.0))


@pytest.mark.parametrize("rows", [30, pytest.param(slice(None), marks=pytest.mark.slow)])
def test_a_map_from_a_snapshot_and_from_a_movie(rows):
    front = f.Boundary(flux=f.Unknown("map", time_factor=f.Series(TIMES, course(TIMES))))
    check(f.estimate(on_block(front, rows=rows)), "flux", PATTERN, 0.005, 0.005)


@pytest.mark.parametrize(
    ("side", "analytic", "route"),
    [
        ("back", True, "separable"),
        ("front", False, "imposed temperature"),
        pytest.param("back", False, "adjoint", marks=pytest.mark.slow),
    ],
)
def test_a_movie_on_each_route(side, analytic, route):
    result = f.estimate(on_block(f.Boundary(flux=f.Unknown("movie")), side, mesh=f.Resolution(analytic=analytic)))
    assert result.summary["route"] == route
    check(result, "flux", np.outer(course(FRAMES), PATTERN), 0.008, 0.01, slice(-4))
    assert result.summary["energy"]["value"] == pytest.approx(5e4 * 0.03 * (5 + 0.9 * np.sqrt(np.pi)), rel=2e-3)
    assert result.summary["energy"]["imbalance"] < 1e-3


@pytest.mark.slow
def test_a_movie_of_h_on_a_foil_that_has_no_other_sink():
    body = f.Block(size=(0.03,), layers=(f.Layer(1e-4, "steel", source=4e7),), initial_temperature="steady")
    true = f.Formula("(150 + 50 * cos(x * 209.44)) * (1 + 0.5 * exp(-((t - 2.5) / 0.6)**2))")
    movie = f.Map(boundary="back", pixel_size=0.03 / 32, time=FRAMES, noise=f.Noise(0.02))
    front = f.Boundary(h=f.Unknown("movie", true=true), fluid_temperature=SINK)
    result = f.estimate(problem(body, movie, settings={"start": 0.0}, front=front))
    h = true({"x": (np.arange(32) + 0.5) * 0.03 / 32, "t": FRAMES[:, None]})
    check(result, "h", h, 0.01, 0.015, slice(-4))
