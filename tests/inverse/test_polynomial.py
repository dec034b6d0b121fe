import pickle
from dataclasses import replace

import numpy as np
import pytest
from inverse.history_records import (
    FLUX,
    START,
    STEEL,
    TIMES,
    H,
    half_space,
    half_space_rise,
    mean_score,
    quenched_rod,
    ragged,
    repeated,
    score,
    solve,
    swell,
)

from femihcp import (
    Boundary,
    Cylinder,
    Formula,
    InputError,
    Layer,
    Material,
    Noise,
    Plate,
    Problem,
    Rod,
    Sensor,
    Unknown,
)
from femihcp.inverse.published.nozzle import nozzle_h
from femihcp.problem.history_methods import CauchyPolynomial, Nozzle

SWELL = Formula("2e5 * sin(pi * t / 26)**2")
NOZZLE = Nozzle(
    distance=0.5, mach=2.0, pressure=1e5, gas_constant=287.0, heat_capacity_ratio=1.4, viscosity=3e-5, prandtl=0.729
)


def test_recovers_an_analytic_history_within_its_band():
    found = mean_score(CauchyPolynomial(), swell, seeds=20)
    assert found.rms < 0.003
    assert found.coverage > 0.88
    assert found.sd < 2 * found.rms


def test_takes_uneven_steps_and_missing_readings():
    assert score(solve(ragged(swell), CauchyPolynomial()), swell).rms < 0.004


def wall(body, depth, front=None, **others):
    return Problem(
        body=body,
        materials={"steel": STEEL, "slow": Material(8.0, volumetric_heat_capacity=2e6)},
        boundaries={"front": front or Boundary(flux=Unknown("history", true=SWELL)), **others},
        sensors=(Sensor(name="probe", depth=depth, times=TIMES[::2], noise=Noise(0.002)),),
    )


def layered(**joint):
    layers = (Layer(1e-3, "steel", **joint), Layer(2e-3, "slow", **joint), Layer(3e-3, "steel"))
    return Plate(layers=layers, initial_temperature=START)


GROWING = Formula("300 + 0.2 * t**2")
WALLS = {
    "resistances": wall(layered(contact_resistance=3e-4), 2e-3),
    "sensor at a resistance": wall(layered(contact_resistance=3e-4), 1e-3),
    "capacities": wall(layered(contact_resistance=3e-4, contact_capacity=4e3), 2e-3),
    "joint sources": wall(layered(contact_resistance=3e-4, contact_source=Formula("200 * t**2")), 2e-3),
    "layer sources": wall(layered(source=Formula("1e5 * t**2 * exp(-depth / 0.002)")), 2e-3),
    "sensor on the back": wall(layered(), 6e-3, back=Boundary(h=2e3, fluid_temperature=GROWING)),
    "imposed back": wall(layered(), 2e-3, back=Boundary(temperature=GROWING)),
    "film": wall(layered(), 0.0, Boundary(flux=Unknown("history", true=SWELL), surface_resistance=2e-4)),
    "cylinder": wall(Cylinder(radius=8e-3, layers=layered().layers, initial_temperature=START), 2e-3),
    "rod": wall(
        Rod(diameter=0.01, layers=layered().layers, initial_temperature=START),
        2e-3,
        side=Boundary(h=500.0, fluid_temperature=START),
    ),
}


@pytest.mark.parametrize("name", WALLS)
def test_agrees_with_finite_elements_through_imperfect_walls(name):
    assert score(solve(WALLS[name], CauchyPolynomial()), SWELL).rms < 0.003


def test_finds_h_as_the_unknown():
    true = Formula("400 * sin(pi * t / 26)**2")
    problem = wall(layered(), 2e-3, Boundary(h=Unknown("history", true=true), fluid_temperature=900.0))
    assert score(solve(problem, CauchyPolynomial()), true, H).rms < 0.003


def test_gives_h_and_the_correlation_beside_a_flux():
    solution = solve(half_space(swell), CauchyPolynomial(gas_temperature=1000.0, nozzle=NOZZLE))
    surface = START + half_space_rise(swell, TIMES, 0.0)
    true, judged = swell(TIMES) / (1000 - surface), TIMES < 19
    np.testing.assert_allclose(solution.extras[FLUX, "h"].values[judged], true[judged], atol=0.01 * true.max())
    assert (solution.extras[FLUX, "h_sd"].values[judged] < 0.02 * true.max()).all()
    np.testing.assert_allclose(
        solution.extras[FLUX, "h_correlation"].values, nozzle_h(NOZZLE, 1000.0, surface), rtol=2e-3
    )


def test_the_correlation_against_a_worked_example():
    # r = 0.9, so 1 + r (γ − 1) M²/2 = 1.72, the stream is at 1000 K and 1267.8 m/s, and Re = 1.4724e7 at 500 K.
    nusselt = 0.029 * 1.4724e7**0.8 * 0.729**0.4 * (500 / 1720) ** 0.39 * 1.72**0.11
    assert nozzle_h(NOZZLE, 1720.0, 500.0) == pytest.approx(nusselt * (3e-5 * 1004.5 / 0.729) / 0.5, rel=1e-4)


def test_the_published_rule_takes_the_least_residual_variance():
    problem = half_space(swell, noise=0.5, seed=3)
    times, rises = TIMES[1:], problem.sensors[0].readings[1:] - START
    variances = []
    for degree in range(1, 21):
        design = times[:, None] * np.polynomial.legendre.legvander(times / 10 - 1, degree - 1)
        variances.append(np.linalg.lstsq(design, rises)[1][0] / (len(times) - degree))
    published, default = (solve(problem, CauchyPolynomial(rule=rule)).details for rule in ("published", "bic"))
    assert published["regularisation"]["degree"] == 1 + np.argmin(variances)
    assert default["regularisation"]["degree"] <= published["regularisation"]["degree"]


def test_readings_within_five_percent_give_the_published_accuracy():
    problem = half_space(swell, noise=0.0, depth=2e-3)
    (sensor,) = problem.sensors
    for seed in range(25):
        readings = START + (sensor.readings - START) * np.random.default_rng(seed).uniform(0.95, 1.05, len(TIMES))
        noisy = replace(problem, sensors=(replace(sensor, readings=readings, noise=Noise(relative=0.029)),))
        errors = solve(noisy, CauchyPolynomial()).values[FLUX].values - swell(TIMES)
        assert np.abs(errors[TIMES < 18]).max() < 0.1 * 2e5


def test_warns_when_no_polynomial_follows_the_record():
    solution = solve(half_space(lambda times: 2e5 * (np.abs(times - 8) < 0.5)), CauchyPolynomial())
    assert "does not follow the record" in solution.warnings[0]


def test_a_repeat_keeps_the_degree():
    earlier = pickle.loads(pickle.dumps(solve(half_space(swell), CauchyPolynomial(degree=12))))
    other = half_space(swell, seed=1)
    same = solve(other, CauchyPolynomial(degree=12)).values[FLUX].values
    np.testing.assert_allclose(repeated(other, CauchyPolynomial(), earlier).values[FLUX].values, same, atol=1)


CONVECTED = wall(layered(), 2e-3, Boundary(h=Unknown("history", true=100.0), fluid_temperature=900.0))


@pytest.mark.parametrize(
    ("problem", "method", "words"),
    [
        (quenched_rod(), CauchyPolynomial(), "do not vary with temperature"),
        (wall(layered(), 2e-3, back=Boundary(emissivity=0.5, surroundings=START)), CauchyPolynomial(), "radiates"),
        (wall(layered(), 6e-3, back=Boundary(temperature=GROWING)), CauchyPolynomial(), "says nothing of the front"),
        (half_space(times=TIMES[::20]), CauchyPolynomial(degree=15), r"method\.degree = 15"),
        (half_space(), CauchyPolynomial(nozzle=NOZZLE), r"method\.gas_temperature: is needed"),
        (half_space(), CauchyPolynomial(nozzle=replace(NOZZLE, mach=-1.0)), r"method\.nozzle\.mach"),
        (CONVECTED, CauchyPolynomial(gas_temperature=900.0), "already has a fluid_temperature"),
    ],
)
def test_refuses(problem, method, words):
    with pytest.raises(InputError, match=words):
        solve(problem, method)
