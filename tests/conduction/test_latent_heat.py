"""Latent heat, against Neumann's solution of the Stefan problem and an explicit enthalpy model."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from steady_bodies import enthalpy_model, neumann
from support import CASE, STEEL, block, plate, predicted, problem, warned, write_case

import femihcp as f
from femihcp.problem.latent import latent_curve

TIMES = np.linspace(0, 8, 81)
PEAK = f.Table([200, 906, 916, 926, 1500], [500, 500, 8500, 500, 500])
KNOWN = f.Boundary(h=f.Formula("1500 * min(t, 1)"), fluid_temperature=300.0)


def melting(low, high, value=8e4):
    return replace(STEEL, latent_heat=f.LatentHeat(value, (low, high)))


MATERIALS = {"sharp": melting(916.0, 916.0), "range": melting(919.0, 913.0), "peak": replace(STEEL, specific_heat=PEAK)}


@cache
def quenched(kind):
    """The temperature at 1.5 mm in a cylinder of 5 mm radius, and the flux. Each kind holds 80 kJ/kg."""
    half = {"sharp": 1e-3, "range": 3, "peak": 10}[kind]
    shares = np.linspace(-1, 1, 81)
    released = (1 + (shares * (2 - np.abs(shares)) if kind == "peak" else shares)) / 2
    temperatures = np.r_[200, 916 + half * shares, 1500]
    enthalpies = 500 * temperatures + 8e4 * np.r_[0, released, 1]
    return enthalpy_model(
        TIMES, lambda t, wall: 1500 * min(t, 1) * (300 - wall), 1.5e-3, 5e-3, 1050.0, temperatures, enthalpies, 1, 100
    )


def quench(kind, front, material=None):
    readings = quenched(kind)[0] + 0.1 * np.random.default_rng(0).standard_normal(len(TIMES))
    sensor = f.Sensor(name="a", depth=1.5e-3, times=TIMES, readings=readings)
    body = f.Cylinder(radius=5e-3, layers=(f.Layer(5e-3, "steel"),), initial_temperature=1050.0)
    return problem(body, sensor, materials={"steel": material or MATERIALS[kind]}, front=front)


@pytest.mark.parametrize(("face", "initial"), [(1000.0, 550.0), (400.0, 700.0)])
def test_melting_and_freezing_follow_neumann(face, initial):
    times, depths = np.linspace(1, 20, 20), (1e-3, 3e-3, 8e-3)
    sensors = (f.Sensor(name=str(depth), depth=depth, times=times) for depth in depths)
    body, materials = plate(f.Layer(np.inf, "steel"), initial=initial), {"steel": melting(600.0, 600.0)}
    known = problem(body, *sensors, materials=materials, settings={"start": 0.0}, front=f.Boundary(temperature=face))
    exact = np.column_stack([neumann(depth, times, face, 600.0, initial, 8e4)[0] for depth in depths])
    errors = (np.hstack(predicted(known)) - exact) / (face - initial)
    assert np.sqrt(np.mean(errors**2)) < 2e-3
    assert np.abs(errors).max() < 0.01


def test_a_front_in_a_block_follows_neumann():
    times = np.linspace(1, 4, 4)
    sensor = f.Sensor(name="a", position=(5e-4, 1e-3), times=times)
    body = replace(block(1e-3, thickness=0.02), initial_temperature=550.0)
    settings = {"start": 0.0}
    materials = {"steel": melting(600.0, 600.0)}
    known = problem(body, sensor, materials=materials, settings=settings, front=f.Boundary(temperature=1000.0))
    found = predicted(known, size=1e-3)[0][:, 0]
    assert found == pytest.approx(neumann(1e-3, times, 1000.0, 600.0, 550.0, 8e4)[0], abs=0.005 * 450)


def test_a_uniform_flux_melts_thin_cells_evenly():
    """The cells are twenty times as long as the heat goes deep, so nothing evens out a wrong share of the heat."""
    materials, front = {"steel": melting(320.0, 320.0, 5e4)}, f.Boundary(flux=1e6)
    known = problem(block(0.04), f.Map(boundary="front", time=0.15), materials=materials, front=front)
    temperatures = np.array([200, 319.99, 320.01, 900])
    enthalpies = 500 * temperatures + [0, 0, 5e4, 5e4]
    exact = enthalpy_model([0, 0.15], lambda t, wall: 1e6, 1e-4, 2e-3, 300.0, temperatures, enthalpies, cells=200)[0, 1]
    found = predicted(replace(known, maps=(replace(known.maps[0], depth=1e-4),)), size=0.06, refinement=3)[0]
    assert np.abs(found - exact).max() < 0.02 * (exact - 300)


@pytest.mark.parametrize(("kind", "kelvins", "rms"), [("sharp", 2.5, 0.3), ("range", 0.5, 0.15), ("peak", 0.1, 0.05)])
def test_a_quench_follows_the_enthalpy_model(kind, kelvins, rms):
    """As a sharp front passes the sensor, each model errs by up to the 2 or 3 K that lie between two of its nodes."""
    errors = predicted(quench(kind, KNOWN))[0][:, 0] - quenched(kind)[0]
    assert np.abs(errors).max() < kelvins
    assert np.sqrt(np.mean(errors**2)) < rms


@pytest.mark.parametrize("width", [0.01, 20.0])
def test_a_peak_of_any_width_keeps_its_heat_and_a_broad_hump_is_none(width):
    peak = f.Table(900.013 + np.array([0, width / 2, width]), [500, 500 + 2 * 8e4 / width, 500])
    curve = latent_curve(replace(STEEL, specific_heat=peak))
    assert curve(1000.0) - curve(800.0) == pytest.approx(7900 * 8e4)
    assert curve.sensible(900.013 + width / 2) == pytest.approx(7900 * 500)
    assert latent_curve(replace(STEEL, specific_heat=f.Table([300, 900, 1500], [450, 900, 600]))) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method", "rms"),
    [
        ("sharp", f.Tikhonov(), 0.01),
        ("peak", f.Tikhonov(), 0.01),
        ("range", f.Sequential(), 0.04),
        ("range", f.Kalman(), 0.03),
    ],
)
def test_a_flux_history_through_the_change(kind, method, rms):
    result, true = f.estimate(quench(kind, f.Boundary(flux=f.Unknown("history"))), method), quenched(kind)[1]
    data, peak = result.boundaries["front"], np.abs(true).max()
    error, sd = (data["flux"].values - true)[:-4], data["flux_sd"].values[:-4]
    assert result.verdict == "sound", result.warnings
    assert np.sqrt(np.mean(error**2)) < rms * peak
    assert np.mean(np.abs(error) < 1.96 * sd) > 0.9
    assert np.median(sd) < rms * peak


@pytest.mark.slow
def test_the_direct_method_marches_on_the_surface_and_doubts_a_buried_sensor():
    buried = quench("peak", f.Boundary(flux=f.Unknown("history")))
    assert warned(f.estimate(buried, f.Direct()), "so few cells cannot follow it")
    wall = 300 - quenched("peak")[1][10:] / 1500
    first = predicted(replace(quench("peak", KNOWN), sensors=(f.Sensor(name="a", depth=0.0, times=TIMES[:10]),)))
    on_surface = f.Sensor(name="a", depth=0.0, times=TIMES, readings=np.append(first[0], wall), noise=f.Noise(0.1))
    flux = f.estimate(replace(buried, sensors=(on_surface,)), f.Direct()).boundaries["front"]["flux"].values
    assert np.sqrt(np.mean((flux - quenched("peak")[1]) ** 2)) < 0.03 * np.abs(flux).max()


@pytest.mark.slow
def test_the_latent_heat_itself_is_estimated():
    result = f.estimate(quench("sharp", KNOWN, melting(916.0, 916.0, f.Unknown(guess=5e4))))
    found = result.summary["parameters"]["materials.steel.latent_heat.value"]
    assert result.verdict == "sound", result.warnings
    assert abs(found["value"] - 8e4) < 3 * found["sd"] < 0.02 * 8e4


def with_latent_heat(folder, text):
    return f.load_case(
        write_case(folder, CASE.replace("specific_heat = 500", f"specific_heat = 500\nlatent_heat = {text}"))
    )


def test_the_case_file_takes_units_and_an_sd(tmp_path):
    case = with_latent_heat(tmp_path, '{ value = "80 kJ/kg", sd = "5%", between = ["640 degC", "646 degC"] }')
    assert case.materials["steel"].latent_heat.value == f.Uncertain(8e4, 4e3)
    assert case.materials["steel"].latent_heat.between == pytest.approx((913.15, 919.15))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("80000", "latent_heat = 80000: must be a table"),
        ("{ value = 8e4 }", "latent_heat.between: is missing"),
        ('{ value = 8e4, between = "640 degC" }', "latent_heat.between: needs two temperatures"),
        ("{ value = 8e4, between = [640, 646] }", "between.0 = 640: a temperature always needs its unit"),
        ('{ value = -1, between = ["1 K", "2 K"] }', "latent_heat.value = -1"),
        ('{ value = 8e4, between = ["20 degC", "20 degC"] }', "its phase is not known"),
    ],
)
def test_bad_latent_heat_is_refused_by_name(tmp_path, text, words):
    with pytest.raises(f.InputError, match=words):
        with_latent_heat(tmp_path, text)
