import pickle
from dataclasses import replace

import numpy as np
import pytest
from inverse.history_records import (
    BOILING,
    FLUX,
    START,
    STEEL,
    TIMES,
    H,
    both_faces,
    half_space,
    mean_score,
    pulse,
    quenched_rod,
    ragged,
    repeated,
    score,
    solve,
)

from femihcp import (
    Block,
    Boundary,
    Cylinder,
    Formula,
    InputError,
    Layer,
    Material,
    Noise,
    Plate,
    Problem,
    Sensor,
    Sphere,
    Unknown,
)
from femihcp.problem.history_methods import Direct

PULSE = Formula("2e5 * exp(-((t - 8) / 2.5)**2)")


def test_recovers_an_analytic_pulse_within_its_band():
    found = mean_score(Direct(), pulse, seeds=6)
    assert found.rms < 0.006
    assert found.coverage > 0.88
    assert found.sd < 0.015


def test_takes_uneven_steps_and_missing_readings():
    found = score(solve(ragged(), Direct()), pulse)
    assert found.rms < 0.01
    assert found.coverage > 0.85
    assert found.sd < 0.01


def test_finds_h_through_varying_properties_and_the_formulas_agree():
    solution = solve(quenched_rod(), Direct())
    found = score(solution, BOILING, H)
    assert found.rms < 0.003
    assert found.coverage > 0.85
    assert found.sd < 0.004
    assert 0 < solution.details["flux_cross_check"]["rms"] < 0.005
    assert not solution.warnings


@pytest.mark.parametrize(("h", "warned"), [(10.0, False), (500.0, True)])
def test_counts_side_losses_and_warns_when_they_are_large(h, warned):
    solution = solve(quenched_rod(Boundary(h=h, fluid_temperature=300.0)), Direct())
    assert solution.details["side_biot"] == pytest.approx(h * 0.015 / (420 - 85), rel=1e-3)
    assert any("side Biot number" in warning for warning in solution.warnings) == warned
    assert score(solution, BOILING, H).rms < 0.003


LAYERS = (Layer(5e-4, "steel", 1e-4, 2e4, 500.0, 1e7), Layer(3e-3, "slow", 2e-4), Layer(4e-3, "steel"))
WALLS = {
    "solid cylinder": (Cylinder(radius=6e-3, layers=(Layer(6e-3, "steel"),), initial_temperature=START), None),
    "solid sphere": (Sphere(radius=6e-3, layers=(Layer(6e-3, "steel"),), initial_temperature=START), None),
    "layers": (Plate(layers=LAYERS, initial_temperature=START), Boundary(h=3e3, fluid_temperature=350.0)),
    "imposed back": (
        Plate(layers=(Layer(4e-3, "steel"),), initial_temperature=START),
        Boundary(temperature=Formula("300 + 3 * t")),
    ),
    "radiating back": (
        Plate(layers=(Layer(4e-3, "steel"),), initial_temperature=START),
        Boundary(emissivity=0.9, surroundings=1100.0),
    ),
}


@pytest.mark.parametrize("name", WALLS)
def test_agrees_with_finite_elements_on_other_walls(name):
    body, back = WALLS[name]
    problem = Problem(
        body=body,
        materials={"steel": STEEL, "slow": Material(8.0, volumetric_heat_capacity=2e6)},
        boundaries={"front": Boundary(flux=Unknown("history", true=PULSE))} | ({"back": back} if back else {}),
        sensors=(Sensor(name="probe", depth=8e-4, times=TIMES[::2], noise=Noise(0.01)),),
    )
    assert score(solve(problem, Direct()), PULSE).rms < 0.005


def test_the_scheme_keeps_its_limit_whatever_the_time_step():
    problem = half_space(times=np.linspace(0, 20, 41), noise=0.01)
    loose, tight = (solve(problem, Direct(fourier=fourier)) for fourier in (0.5, 0.05))
    assert tight.details["explicit_scheme"]["steps"] > 5 * loose.details["explicit_scheme"]["steps"]
    assert max(score(loose, pulse).rms, score(tight, pulse).rms) < 0.01


def test_warns_when_the_two_formulas_disagree():
    solution = solve(half_space(depth=5e-3, noise=0.01), Direct(cells=1))
    assert "two flux formulas differ" in solution.warnings[0]


def test_h_stays_finite_where_the_wall_is_at_the_fluid_temperature():
    front = Boundary(h=Unknown("history", true=2e4), fluid_temperature=Formula("300 + 10 * max(0, t - 5)"))
    problem = replace(half_space(), boundaries={"front": front})
    solution = solve(replace(problem, sensors=(replace(problem.sensors[0], readings=None),)), Direct())
    h, sd = solution.values[H].values, solution.sd[H].values
    assert "undetermined" in solution.warnings[0]
    assert (sd[TIMES < 4] > 2e4).all()
    assert np.abs(h).max() < 2e5
    np.testing.assert_allclose(h[(TIMES > 8) & (TIMES < 19)], 2e4, rtol=0.05)


def test_given_pieces_are_used_and_a_repeat_keeps_them():
    earlier = pickle.loads(pickle.dumps(solve(half_space(), Direct(piece=2.0))))
    assert earlier.details["regularisation"]["pieces"] == 10
    again = repeated(half_space(seed=1), Direct(), earlier)
    np.testing.assert_allclose(
        again.values[FLUX].values, solve(half_space(seed=1), Direct(piece=2.0)).values[FLUX].values, atol=1
    )


def _changed(**changes):
    return replace(half_space(), **changes)


def _film_behind():
    layers = (Layer(2e-3, "steel"), Layer(1e-7, "steel"), Layer(0.01, "steel"))
    return _changed(body=Plate(layers=layers, initial_temperature=START))


def _block():
    sensor = replace(half_space().sensors[0], depth=None, position=(0.01, 1e-3))
    return _changed(
        body=Block(size=(0.02,), layers=(Layer(0.05, "steel"),), initial_temperature=START), sensors=(sensor,)
    )


def _two_sensors():
    (sensor,) = half_space().sensors
    return _changed(sensors=(sensor, replace(sensor, name="other")))


def _mostly_missing():
    (sensor,) = half_space().sensors
    return _changed(sensors=(replace(sensor, readings=np.where(np.arange(401) % 80, np.nan, sensor.readings)),))


@pytest.mark.parametrize(
    ("problem", "method", "words"),
    [
        (_block, Direct(), "the body is a block"),
        (both_faces, Direct(), "front alone"),
        (_two_sensors, Direct(), "set fit = false"),
        (_mostly_missing, Direct(), "too few to smooth"),
        (_film_behind, Direct(), "to stay stable in a thin layer"),
        (half_space, Direct(fourier=0.6), r"method\.fourier = 0\.6"),
        (half_space, Direct(piece=0.01), r"method\.piece = 0\.01"),
    ],
)
def test_refuses(problem, method, words):
    with pytest.raises(InputError, match=words):
        solve(problem(), method)
