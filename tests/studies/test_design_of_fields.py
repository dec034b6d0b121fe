"""What `design` expects of a history and of an array, against real estimates and exact solutions."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, signal

import femihcp as f
from femihcp.studies.design.placement import best_layout
from tests.support import DIFFUSIVITY, block, plate, problem, sensor, unknown, wall_rise, warned

FLUX = "boundaries.front.flux"
FINE = np.linspace(0, 6, 3001)
TIMES = FINE[::20]


def exact_rise(flux, depth, lag):
    """By Duhamel's sum over the plate's series, on steps twenty times shorter than the readings'."""
    pulse = np.diff(wall_rise(FINE, depth, 1.0))
    rise = np.append(0, signal.fftconvolve(flux((FINE[1:] + FINE[:-1]) / 2), pulse)[: len(pulse)])
    return (signal.lsim(([1], [lag, 1]), rise, FINE)[1] if lag else rise)[::20]


def planned(formula, depth, noise, lag=None):
    probe = sensor(depth, 6.0, len(TIMES), noise, name="a", time_constant=lag)
    return problem(plate(), probe, front=f.Boundary(unknown("history", formula)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "depth", "noise", "lag"),
    [
        ("2e5 * exp(-(t - 3)**2)", 2e-3, 0.05, None),
        ("2e5 * exp(-(t - 3)**2)", 1e-3, 0.3, 0.4),
        ("1e5 * (1 + tanh((t - 2) / 0.2)) + 2e4 * sin(3 * t)", 5e-4, 0.2, 0.1),
    ],
)
def test_expected_errors_are_those_of_real_estimates(formula, depth, noise, lag):
    """The real estimates have exact readings, and are not told their noise."""
    case = planned(formula, depth, noise, lag)
    expected = f.design(case).summary["history"][FLUX]
    true = case.boundaries["front"].flux.true
    exact, errors = 300 + exact_rise(lambda t: true({"t": t}), depth, lag), []
    for seed in range(20):
        readings = exact + noise * np.random.default_rng(100 + seed).standard_normal(len(TIMES))
        real = replace(case, sensors=(replace(case.sensors[0], readings=readings, noise=None),))
        errors.append(f.estimate(real).boundaries["front"]["flux"].values - true({"t": TIMES}))
    found = {"error": np.sqrt(np.mean(np.square(errors))), "scatter": np.sqrt(np.var(errors, axis=0, ddof=1).mean())}
    assert {key: expected[key] for key in found} == pytest.approx(found, rel=0.2)


@pytest.mark.slow
def test_the_time_resolution_and_the_best_depth_of_a_sensor_that_lags():
    found = f.design(planned("2e5 * exp(-(t - 3)**2)", 2e-3, 0.05, 0.3)).summary

    def clearance(half):
        rise = exact_rise(lambda t: 2e4 * np.sin(np.pi * ((t - 3 + half) / half).clip(0, 2)), 2e-3, 0.3)
        return np.linalg.norm(rise) / 0.05 - 3 * np.sqrt(2)

    assert found["history"][FLUX]["time_resolution"] == pytest.approx(optimize.brentq(clearance, 0.1, 1.5), rel=0.03)
    assert found["depth"]["a"]["best"] < 6e-4
    assert found["depth"]["a"]["best_error"] < 0.7 * found["depth"]["a"]["present_error"]


@pytest.mark.slow
def test_a_quench_is_designed_by_its_law_of_temperature_beside_a_constant():
    front = f.Boundary(h=f.Unknown("history", true=f.Table([300, 700], [4000, 1000])), fluid_temperature=300.0)
    probe = replace(sensor(5e-4, 5.0, 61, 0.1), time_constant=f.Unknown("constant", true=0.05))
    result = f.design(problem(plate(initial=700.0), probe, front=front))
    assert 1e-4 < result.summary["history"]["boundaries.front.h"]["relative"] < 0.03
    assert warned(result, "takes sensors.0.time_constant as known")


def test_a_history_needs_a_truth_or_readings():
    case = problem(plate(), sensor(1e-3, noise=0.1), front=f.Boundary(f.Unknown("history")))
    assert warned(f.design(case), "the history that you expect")
    with pytest.raises(f.InputError, match=r"design\.correlation_length"):
        f.design(replace(case, design=f.Design(correlation_length=0.01)))


@pytest.mark.slow
def test_a_real_record_stands_for_the_truth():
    exact = 300 + exact_rise(lambda t: 2e5 * np.exp(-((t - 3) ** 2)), 1e-3, None)
    noisy = exact + 0.1 * np.random.default_rng(0).standard_normal(len(TIMES))
    real = problem(plate(), replace(sensor(1e-3, 6.0, 151), readings=noisy), front=f.Boundary(f.Unknown("history")))
    errors = (f.design(case).summary["history"][FLUX] for case in (real, planned("2e5*exp(-(t-3)**2)", 1e-3, 0.1)))
    assert next(errors)["error"] == pytest.approx(next(errors)["error"], rel=0.25)


@pytest.mark.parametrize(("step", "end"), [(1e-3, 10.0), (1e-3, 0.02)])
def test_the_shortest_test_does_not_depend_on_the_records_length(step, end):
    """On the face of a half-space the rise is 2 q √(t/π)/e, so n readings give (sd/q)⁻² = Σ (rise/noise)²."""
    probe = sensor(0.0, end, round(end / step) + 1, 0.05)
    case = problem(plate(f.Layer(np.inf, "steel")), probe, front=f.Boundary(f.Unknown("constant", true=2e5)))
    times = step * np.arange(1, 100)
    rises = 2 * 2e5 * np.sqrt(DIFFUSIVITY * times / np.pi) / 16
    expected = times[np.argmax(np.cumsum((rises / 0.05) ** 2) >= 1e4)]
    assert f.design(case).summary["duration"]["shortest_for_target"] == pytest.approx(expected)


def test_exchange_mends_the_first_choice():
    def error(chosen):
        return float(np.mean(np.abs(np.arange(21)[:, None] - np.array(chosen)).min(axis=1) ** 2))

    least = min(map(error, itertools.combinations(range(21), 2)))
    assert error(best_layout(error, range(21), 2)) == pytest.approx(least, rel=0.05)


@pytest.mark.slow
def test_bunched_sensors_are_spread_and_the_estimate_gains(tmp_path):
    def row(places):
        probes = [replace(sensor(None, 2.0, 21, 0.05, name=f"s{i}"), position=tuple(p)) for i, p in enumerate(places)]
        return problem(block(0.04, thickness=4e-3), *probes, front=f.Boundary(unknown("map", "1e5 + 1e4*sin(90*x)")))

    bunched = [(x, 1e-3) for x in (0.002, 0.007, 0.012)]
    (result := f.design(row(bunched))).save(tmp_path)
    found = result.summary["placement"][FLUX]
    best = np.array(found["best"])
    assert best[:, 0] == pytest.approx([0.0067, 0.02, 0.0333], abs=0.002)
    assert best[:, 1] == pytest.approx(1e-3)
    assert found["best_error"] < 0.5 * found["present_error"]
    surfaces = (f.estimate(row(places)).to_xarray()["surfaces/front"] for places in (bunched, found["best"]))
    before, after = (float(np.sqrt(np.mean((data["flux"] - data["flux_true"]) ** 2))) for data in surfaces)
    assert after < 0.5 * before
