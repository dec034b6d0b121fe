"""A stream that starts slowly and runs down, and the numbers that are scaled by it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import T0, plate, problem, warned
from tunnel_runs import FLUID, THICKNESS, H, convection, noisy, score, strip, surface

import femihcp as f

TIMES = np.linspace(0, 1, 41)
COURSE = f.Series([0, 0.05, 0.2, 1], [0, 0.2, 1, 0.85])
PULSE = f.Series([0, 0.1, 0.101, 0.7, 0.701, 1], [0, 0, 1, 1, 0, 0])


def factor(series):
    return lambda time: series({"t": time})


@cache
def film():
    return surface(TIMES, convection(factor(COURSE)))


def gauge(readings, law, **settings):
    sensor = f.Sensor(name="face", depth=0.0, times=TIMES, readings=readings)
    return problem(plate(f.Layer(THICKNESS, "steel")), sensor, settings=settings, front=law)


@pytest.mark.slow
def test_a_map_from_a_movie_is_the_map_without_its_factor():
    law = f.Boundary(h=f.Unknown("map", true=f.Profile("x", *profile()), time_factor=COURSE), fluid_temperature=FLUID)
    density = f.Modulated(f.Uncertain(0.5, 0.01), COURSE)
    output = f.Output(stanton=f.Stanton(density, 800.0, 1000.0))
    result = f.estimate(strip(TIMES, noisy(film()), law, settings={"output": output}))
    rms, sd, covered = score(result)
    assert result.verdict == "sound" and rms < 0.004 and sd < 0.004 and covered > 0.8
    # h follows the density here, so the Stanton number is steady.
    data = result.boundaries["front"].isel(time=slice(1, None))
    assert np.allclose(data["stanton_true"], H / 4e5) and np.allclose(data["stanton"], H / 4e5, rtol=0.02)
    assert np.allclose(data["stanton_sd"] / data["stanton"], 0.02, rtol=0.1)
    assert "budget" not in result.summary


def profile():
    return (np.arange(len(H)) + 0.5) * 0.032 / len(H), H


@pytest.mark.parametrize(
    "course", [COURSE, pytest.param(PULSE, marks=pytest.mark.slow)], ids=["start-up", "after the wind is off"]
)
def test_a_snapshot_takes_a_factor(course):
    picture = noisy(surface([1.0], convection(factor(course)))[0])
    law = f.Boundary(h=f.Unknown("map", time_factor=course), fluid_temperature=FLUID)
    result = f.estimate(strip(1.0, picture, law, settings={"output": f.Output(fields=("h",))}))
    rms, sd, covered = score(result)
    assert result.verdict == "sound" and rms < 0.012 and sd < 0.02 and covered > 0.8


def test_a_constant_flux_takes_a_factor():
    readings = surface(TIMES, lambda time, wall: 1e5 * factor(COURSE)(time))[:, 0]
    result = f.estimate(gauge(noisy(readings, 0.01), f.Boundary(f.Unknown(time_factor=COURSE))))
    assert result.parameters["boundaries.front.flux"].value == pytest.approx(1e5, rel=0.003)
    assert result.boundaries["front"]["net_flux"][-1] == pytest.approx(0.85e5, rel=0.003)


def drooping(share, h):
    return lambda time, wall: h * (T0 + (FLUID - T0) * (1 - share * time) - wall)


def test_the_stated_shift_of_constants_is_what_a_drift_does():
    law = f.Boundary(h=f.Unknown(), fluid_temperature=f.Unknown())
    steady, drifted = (f.estimate(gauge(noisy(surface(TIMES, drooping(s, 1e3))[:, 0], 0.002), law)) for s in (0, 0.01))
    for path, found in steady.summary["drift"].items():
        assert drifted.parameters[path].value - steady.parameters[path].value == pytest.approx(found["shift"], rel=0.12)
    assert drifted.verdict == "doubtful" and "time_factor" in drifted.summary["remedy"]
    assured = f.estimate(gauge(steady.sensors["face"]["measured"].values, replace(law, h=f.Unknown(time_factor=1.0))))
    assert assured.verdict == "sound" and warned(assured, "drifted by 1%")


@pytest.mark.slow
def test_the_stated_shift_of_maps_is_what_a_drift_does_and_gives_the_effectiveness():
    law = f.Boundary(h=f.Unknown("map"), fluid_temperature=f.Unknown("map"))
    output = f.Output(film_cooling=f.FilmCooling(f.Uncertain(450.0, 2.0), 250.0))
    steady, drifted = (
        f.estimate(strip(TIMES, noisy(surface(TIMES, drooping(share, H)), 0.002), law, settings={"output": output}))
        for share in (0, 0.01)
    )
    data = steady.boundaries["front"]
    moved = drifted.boundaries["front"]["h"] - data["h"]
    assert np.median(moved / data["h_drift"]) == pytest.approx(1, abs=0.12)
    assert drifted.verdict == "doubtful" and warned(drifted, "drifted by 1%")
    last = data.isel(time=-1)
    assert np.allclose(last["effectiveness"], (450 - data["fluid_temperature"]) / 200)
    assert np.median(last["effectiveness"]) == pytest.approx(0.25, abs=0.02)
    of_mainstream = 2 * (1 - last["effectiveness"])
    assert np.allclose(last["effectiveness_sd"], np.hypot(data["fluid_temperature_sd"], of_mainstream) / 200)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (f.Boundary(f.Unknown("history", time_factor=COURSE)), "flux.time_factor: does not apply to a history"),
        (f.Boundary(f.Unknown(time_factor=f.Formula("x"))), "time_factor: cannot vary with x"),
        (f.Boundary(f.Unknown(time_factor=f.Series([0, 0.5], [1, 1]))), "time_factor: covers 0 to 0.5 s"),
        (f.Boundary(f.Unknown(time_factor=f.Formula("step(t - 5)"))), "not always zero"),
        (f.Boundary(h=f.Modulated(5.0, f.Formula("-t")), fluid_temperature=f.Unknown()), "cannot be negative"),
    ],
)
def test_a_wrong_factor_is_refused(law, words):
    with pytest.raises(f.InputError, match=words):
        f.estimate(gauge(T0 + TIMES, law))
