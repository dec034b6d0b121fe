import math
from dataclasses import replace

import numpy as np
import pytest
from support import DIFFUSIVITY, T0, errors, plate, problem, sensor, shipped_case, unknown, warned

import femihcp as f
from femihcp.studies.virtual import with_readings

PULSE = "1e5 * exp(-((t - 2) / 0.5)**2)"
PULSED = f.Boundary(unknown("history", PULSE))


def width(data, key):
    """The rms standard deviation over the true peak."""
    return float(np.sqrt((data[f"{key}_sd"] ** 2).mean()) / abs(data[f"{key}_true"]).max())


def test_a_ramp_is_found_from_the_exact_half_space_with_its_noise():
    times = np.cumsum(np.r_[0, np.random.default_rng(0).uniform(0.005, 0.02, 400)])
    exact = T0 + 2e4 * 4 / 3 * np.sqrt(DIFFUSIVITY / np.pi) / 16 * times**1.5
    measured = f.Sensor(
        name="a", depth=0.0, times=times, readings=exact + np.random.default_rng(1).normal(0, 0.03, 401)
    )
    result = f.estimate(problem(plate(f.Layer(math.inf, "steel")), measured, front=f.Boundary(f.Unknown("history"))))
    assert result.boundaries["front"]["flux"].values == pytest.approx(2e4 * times, abs=200)
    assert result.summary["noise"] == pytest.approx(0.03, rel=0.15)
    assert not result.warnings


def test_the_band_widens_in_a_gap_and_where_the_record_ends():
    filled = with_readings(problem(plate(), sensor(1e-3, count=251, noise=0.03), front=PULSED))
    filled.sensors[0].readings[150:200] = np.nan
    data = f.estimate(filled).boundaries["front"]
    assert errors(data.isel(time=slice(150)), "flux")[0] < 0.01
    assert errors(data, "flux")[2] > 0.9
    assert width(data.isel(time=slice(150)), "flux") < 0.02
    assert width(data, "flux") < 0.1
    assert min(data["flux_sd"][168], data["flux_sd"][-1]) > 2 * data["flux_sd"][75]


def test_both_faces_from_sensors_on_their_own_clocks():
    sensors = sensor(5e-4, count=201, noise=0.02), sensor(4.5e-3, count=143, noise=0.02)
    result = f.estimate(
        problem(plate(), *sensors, front=PULSED, back=f.Boundary(unknown("history", "-3e4 * sin(t)**2")))
    )
    for name in ("front", "back"):
        rms, _, covered = errors(result.boundaries[name], "flux")
        assert rms < 0.025
        assert covered > 0.85
        assert width(result.boundaries[name], "flux") < 0.05


def test_a_bound_is_kept_and_helps():
    free, bounded = (
        f.estimate(
            problem(plate(), sensor(1e-3, noise=0.1), front=f.Boundary(unknown("history", PULSE, min=low)))
        ).boundaries["front"]
        for low in (None, 0.0)
    )
    assert free["flux"].min() < 0 <= bounded["flux"].min()
    assert errors(bounded, "flux")[0] < errors(free, "flux")[0]


def test_h_with_radiation_and_varying_properties():
    steel = f.Material(f.Polynomial((16.0, 0.015), T0), 7900.0, f.Polynomial((500.0, 0.2), T0))
    law = f.Boundary(
        h=unknown("history", "2000 + 1500 * sin(2 * t)"), fluid_temperature=1500.0, emissivity=0.8, surroundings=T0
    )
    result = f.estimate(problem(plate(), sensor(5e-4, count=201, noise=0.1), materials={"steel": steel}, front=law))
    rms, _, covered = errors(result.boundaries["front"], "h")
    assert result.converged
    assert rms < 0.005
    assert covered > 0.85
    assert width(result.boundaries["front"], "h") < 0.01


def test_h_is_undetermined_once_the_wall_reaches_the_fluid():
    law = f.Boundary(h=f.Unknown("history", true=5e3), fluid_temperature=400.0)
    result = f.estimate(problem(plate(f.Layer(5e-4, "steel")), sensor(5e-4, count=201, noise=0.05), front=law))
    data = result.boundaries["front"]
    assert data["h"].where(data["determined"] > 0, drop=True).values == pytest.approx(5e3, rel=0.05)
    assert (data["determined"][:40].all(), data["determined"][-40:].any()) == (True, False)
    assert abs(data["h"]).max() < 2e4
    assert warned(result, "undetermined")


def test_a_measured_back_temperature_and_a_baseline():
    given = problem(
        plate(),
        f.Sensor(name="a", depth=1e-3, times=np.arange(-40, 101) * 0.05, noise=f.Noise(0.02)),
        front=PULSED,
        back=f.Boundary(temperature=f.Series([0, 5], [T0, 320])),
        settings={"start": 0.0},
    )
    filled = with_readings(given)
    result = f.estimate(replace(filled, sensors=(replace(filled.sensors[0], noise=None),)))
    data = result.boundaries["front"]
    assert errors(data, "flux")[0] < 0.01
    assert (data["time"][0], data["flux"][0], data["wall_temperature"][0]) == (-2, 0, T0)
    assert result.summary["noise"] == pytest.approx(0.02, rel=0.3)


def test_a_calorimeters_history_is_reduced_through_its_geometry():
    law = {"flux": {"estimate": "history", "true": {"formula": "1e5 * exp(-((t - 1.2) / 0.4)**2)"}}}
    result = f.estimate(
        shipped_case(
            "calorimeter", **{"boundaries.front": law, "uncertainty.method": "none", "sensors.0.times.step": "0.03 s"}
        )
    )
    assert result.boundaries["front"]["flux"].dims == ("time",)
    assert errors(result.boundaries["front"], "flux")[0] < 0.01


def test_lone_spikes_are_counted_and_a_real_front_is_kept():
    filled = with_readings(
        problem(
            plate(),
            sensor(0.0, count=301, noise=0.02),
            front=f.Boundary(unknown("history", "1e5 * (t > 1) * (t < 1.3)")),
        )
    )
    assert not warned(f.estimate(filled), "spikes")
    filled.sensors[0].readings[[30, 200, -1]] += [5, -3, 4]
    result = f.estimate(filled)
    assert warned(result, "3 lone spikes")
    assert abs(result.boundaries["front"]["flux"][[30, 200, -1]]).max() < 1e4
