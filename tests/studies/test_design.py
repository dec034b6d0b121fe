"""What `design` promises, against the paper's table, exact formulas and repeated noisy fits."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import femihcp
from femihcp import Block, Boundary, Formula, InputError, Layer, Map, Material, Noise, Problem, Sensor, Unknown
from femihcp.api.sensors import design
from femihcp.cli.main import app
from femihcp.problem.paths import substitute
from femihcp.problem.sensor_studies import Design
from femihcp.problem.shipped import shipped
from femihcp.studies.design.plate import biot_sensitivity, theta
from femihcp.studies.virtual import with_readings

H, FLUID, FLUX = (f"boundaries.front.{key}" for key in ("h", "fluid_temperature", "flux"))


def plate(h: float, end: float, *depths: float, fluid_known: bool = False) -> Problem:
    """The paper's plate, on which Bi = h/20 and Fo = t/25."""
    times = np.linspace(0, end, 101)
    return Problem(
        body=femihcp.Plate(layers=(Layer(5e-3, "m"),), initial_temperature=300.0),
        materials={"m": Material(0.1, 100.0, 1000.0)},
        boundaries={
            "front": Boundary(h=Unknown(true=h), fluid_temperature=400.0 if fluid_known else Unknown(true=400.0))
        },
        sensors=tuple(Sensor(name=f"s{i}", depth=d, times=times, noise=Noise(0.5)) for i, d in enumerate(depths)),
        design=Design(order=2),
    )


def test_the_command_writes_peak_times_figures_and_units(tmp_path: Path) -> None:
    case = shipped("cases") / "design_plate.toml"
    run = CliRunner().invoke(app, ["design", str(case), "--out", str(tmp_path), "--set", f"{H}.true=60"])
    assert run.exit_code == 0, run.output
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["derivatives"] == {H: "analytic", FLUID: "analytic"}
    assert summary["sensitivity"]["face"][H]["peak_time"] / 25 == pytest.approx(0.075, abs=1e-3)
    assert summary["sensitivity"]["back"][H]["peak_time"] / 25 == pytest.approx(0.80, abs=0.01)
    assert summary["sensitivity"]["back"][FLUID]["still_rising"]
    assert {"sensitivity-face.png", "duration.png", "depth-back.png", "frequency-back.png"} <= {
        path.name for path in (tmp_path / "figures").iterdir()
    }
    for node in femihcp.load_result(tmp_path).to_xarray().subtree:
        assert all("units" in variable.attrs for variable in node.variables.values())


@pytest.mark.parametrize("analytic", [True, False])
def test_peak_and_window_on_a_clock_that_starts_late(analytic: bool) -> None:
    problem = plate(20.0, 100.0, 5e-3)
    late = replace(problem.sensors[0], times=problem.sensors[0].times + 1000)
    summary = design(replace(problem, sensors=(late,), mesh=femihcp.Resolution(analytic=analytic))).summary
    peak, fourier = summary["sensitivity"]["s0"][H], np.linspace(0.01, 4, 4000)
    exact = biot_sensitivity(np.ones(1), fourier, 1.0)[:, 0]
    assert (summary["derivatives"][H] == "analytic") == analytic
    assert (peak["peak_time"] - 1000) / 25 == pytest.approx(1.49, abs=0.01)
    assert peak["peak"] == pytest.approx(100 * exact.max(), rel=1e-3)
    window = 1000 + 25 * fourier[exact**2 >= exact.max() ** 2 / 2][[0, -1]]
    assert peak["window"] == pytest.approx(window, abs=0.1)


def test_a_peak_after_the_record_is_told() -> None:
    peak = design(plate(20.0, 20.0, 5e-3)).summary["sensitivity"]["s0"][H]
    assert (peak["peak_time"], peak["still_rising"]) == (pytest.approx(20.0), True)
    assert peak["later_peak_time"] / 25 == pytest.approx(1.49, abs=0.01)


def test_expected_deviations_are_those_of_repeated_tests() -> None:
    from scipy.optimize import curve_fit

    summary, times = design(plate(20.0, 50.0, 0.0)).summary, np.linspace(0, 50, 101)

    def rise(times: np.ndarray, h: float, excess: float) -> np.ndarray:
        return excess * theta(np.zeros(1), times / 25, h / 20)[:, 0]

    records = rise(times, 20, 100) + 0.5 * np.random.default_rng(1).standard_normal((300, 101))
    found = np.array([curve_fit(rise, times, record, (20, 100))[0] for record in records])
    # Three hundred trials know a standard deviation to 4%.
    assert [summary["expected"][path]["sd"] for path in (H, FLUID)] == pytest.approx(found.std(axis=0), rel=0.12)
    assert summary["correlation"]["matrix"][0][1] == pytest.approx(np.corrcoef(found.T)[0, 1], abs=0.01)
    assert not any("told apart" in text for text in summary["warnings"])


def test_design_and_run_both_warn_of_a_short_record() -> None:
    problem = plate(20.0, 0.05, 0.0)
    for result in (design(problem), femihcp.estimate(problem)):
        assert any("can hardly be told apart" in text for text in result.warnings)


def test_the_best_depth_and_duration_give_what_they_promise() -> None:
    problem = plate(20.0, 50.0, 4e-3, fluid_known=True)
    summary = design(problem).summary
    depth, duration = summary["depth"]["s0"], summary["duration"]

    def error(end: float, at: float) -> float:
        return design(plate(20.0, end, at, fluid_known=True)).summary["expected"][H]["relative"]

    assert depth["best"] == 0
    assert depth["best_error"] == pytest.approx(error(50.0, 0.0), rel=0.01)
    assert depth["present_error"] == pytest.approx(summary["expected"][H]["relative"], rel=0.01)
    assert not duration["longer_is_better"]
    assert duration["best_error"] == pytest.approx(error(duration["best"], 4e-3), rel=0.01)
    assert min(error(factor * duration["best"], 4e-3) for factor in (0.7, 1.4)) > duration["best_error"]
    enough = design(replace(problem, end=duration["shortest_for_target"])).summary["expected"][H]["relative"]
    assert 0.008 < enough <= 0.01


def test_real_readings_give_the_values_and_the_noise() -> None:
    measured = with_readings(plate(20.0, 50.0, 0.0))
    measured = replace(measured, sensors=(replace(measured.sensors[0], noise=None),))
    summary = design(substitute(measured, {H: Unknown(), FLUID: Unknown()})).summary
    assert summary["values_from"] == "the readings"
    assert summary["expected"][H]["value"] == pytest.approx(20, abs=4 * summary["expected"][H]["sd"])
    stated = design(plate(20.0, 50.0, 0.0)).summary["expected"][H]["sd"]
    assert summary["expected"][H]["sd"] == pytest.approx(stated, rel=0.25)
    assert not any("assumed" in text for text in summary["warnings"])


def test_expected_deviations_allow_for_a_tare_and_a_lag() -> None:
    """The curves over duration come from their own solutions, and must meet the fit's at the record's length."""
    plain = plate(20.0, 50.0, 0.0)
    sensor = replace(plain.sensors[0], times=np.arange(-3, 101) / 2, tare=True, time_constant=2.0)
    problem = replace(plain, sensors=(sensor,), start=0.0)
    result = design(problem)
    expected = result.summary["expected"][H]
    assert expected["sd"] == pytest.approx(femihcp.estimate(problem).parameters[H].sd, rel=0.05)
    assert expected["sd"] > 1.3 * design(plain).summary["expected"][H]["sd"]
    curve = result.to_xarray()["duration"]["same_rate"].sel(duration=50.0, unknown=H)
    assert float(curve) == pytest.approx(expected["relative"], rel=0.02)


def test_the_colour_of_real_readings_enters_the_expected_deviations() -> None:
    virtual = plate(20.0, 50.0, 0.0)
    sensor = replace(virtual.sensors[0], times=np.arange(-200, 1001) / 20)
    exact = with_readings(replace(virtual, sensors=(replace(sensor, noise=None),), start=0.0))
    errors = np.convolve(np.random.default_rng(0).normal(0, 0.5, 1209), np.ones(9) / 9, "valid")
    filtered = replace(exact.sensors[0], readings=exact.sensors[0].readings + errors)
    found, white = (design(replace(exact, sensors=(part,))).summary["expected"][H]["sd"] for part in (filtered, sensor))
    assert 0.8 * white < found < 1.6 * white


def test_an_unknown_property_of_a_two_dimensional_body() -> None:
    """Under a uniform flux the block is a half-space, whose face rises as 1/√k."""
    path, times = "materials.m.conductivity", np.linspace(0, 1, 51)
    problem = Problem(
        body=Block(size=(0.01,), layers=(Layer(5e-3, "m"),), initial_temperature=300.0),
        materials={"m": Material(Unknown(guess=0.5), volumetric_heat_capacity=2e6)},
        boundaries={"front": Boundary(flux=1e4)},
        sensors=(Sensor(name="s", position=(0.005, 0.0), times=times),),
        design=Design(order=2, band=(0.1, 10.0)),
    )
    summary, rise = design(problem).summary, 2e4 * np.sqrt(times / np.pi / 1e6)
    assert summary["sensitivity"]["s"][path]["peak"] == pytest.approx(-rise[-1] / 2, rel=5e-3)
    assert summary["expected"][path]["relative"] == pytest.approx(0.1 / np.linalg.norm(rise / 2), rel=0.01)
    assert summary["depth"]["s"]["best"] == pytest.approx(0, abs=1e-9)
    assert "0.1 K is assumed" in summary["warnings"][0]


def picture(conductivity: float, noise: float) -> dict[str, object]:
    problem = Problem(
        body=Block(size=(0.04,), layers=(Layer(0.02, "m"),), initial_temperature=300.0),
        materials={"m": Material(conductivity, volumetric_heat_capacity=2e6)},
        boundaries={"front": Boundary(flux=Unknown("map", true=Formula("1e4 * exp(-((x - 0.02) / 0.004)**2)")))},
        maps=(Map(boundary="front", time=2.0, pixel_size=(1e-4,), noise=Noise(noise)),),
    )
    return design(problem).summary["resolution"][FLUX]


def test_the_finest_feature_is_where_the_exact_ripple_meets_the_noise() -> None:
    found = picture(10.0, 0.02)
    assert found["limited_by"] == "noise"
    width = found["finest_feature"]
    wavenumber = math.pi / width
    response = math.erf(wavenumber * math.sqrt(5e-6 * 2)) / (10 * wavenumber)
    signal = 0.1 * found["flux"] * response / math.sqrt(2)
    assert signal == pytest.approx(3 * 0.02 / math.sqrt(width / 1e-4), rel=0.15)
    assert picture(10.0, 0.1)["finest_feature"] > 2 * width
    assert picture(10.0, 50.0)["finest_feature"] is None


def test_one_dimension_does_for_an_insulator_but_not_for_a_metal() -> None:
    insulator, metal = picture(0.2, 0.02), picture(10.0, 0.02)
    assert (insulator["one_dimensional"][:3], metal["one_dimensional"][:2]) == ("yes", "no")
    # A Gaussian of variance σ² loses αt/(3σ²) of its peak.
    assert insulator["one_dimensional_error"] == pytest.approx(1e-7 * 2 / (3 * 0.004**2 / 2), abs=2e-3)


def test_a_movie_of_two_fields_is_judged_by_its_last_frame() -> None:
    law = Boundary(h=Unknown("map", true=200.0), fluid_temperature=Unknown("map", true=400.0))
    problem = Problem(
        body=Block(size=(0.04,), layers=(Layer(0.02, "macor"),), initial_temperature=300.0),
        boundaries={"front": law},
        maps=(Map(boundary="front", time=np.linspace(0, 2, 5), pixel_size=(1e-3,), noise=Noise(0.02)),),
    )
    result = design(problem)
    assert result.summary["resolution"][H]["finest_feature"] == pytest.approx(1e-3)
    assert result.summary["resolution"][H]["limited_by"] == "spacing of the readings"
    assert "last frame" in result.warnings[0]


def test_wrong_input_is_named() -> None:
    problem = plate(20.0, 50.0, 0.0)
    with pytest.raises(InputError, match=r"front\.h: needs a value"):
        design(substitute(problem, {H: Unknown()}))
    with pytest.raises(InputError, match=r"design\.longest = 10"):
        design(replace(problem, design=Design(longest=10.0)))
    with pytest.raises(InputError, match="nothing to study"):
        design(replace(problem, sensors=(), end=5.0))
