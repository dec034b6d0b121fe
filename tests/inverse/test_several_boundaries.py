"""Movies with an unknown on more than one boundary, from readings on a finer mesh."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import block, errors, problem, ring, unknown, warned

import femihcp as f
from femihcp.inverse import choice
from femihcp.studies.virtual import with_readings

SWEEP = "2e5 * sin(pi * t / 2)**2 * exp(-((s - 0.007 - 0.004 * t) / 0.003)**2)"
TIMES = np.linspace(0, 2, 41)


def movie(boundary, times=TIMES, noise=0.03, **more):
    return f.Map(boundary=boundary, time=times, noise=f.Noise(noise), **more)


def assert_recovered(data, key, within):
    rms, _, covered = errors(data, key)
    assert rms < within
    assert covered > 0.85
    assert np.sqrt((data[f"{key}_sd"] ** 2).mean()) < 2 * within * abs(data[f"{key}_true"]).max()


@cache
def both_faces():
    """Each camera has its own flicker and fixed pattern."""
    cooled = f.Boundary(h=unknown("movie", "500 * (1 + 0.5 * cos(130 * s) * sin(2 * t))"), fluid_temperature=200.0)
    maps = (movie(name, noise=0.05, pixel_size=5e-4) for name in ("front", "back"))
    posed = with_readings(problem(block(0.024), *maps, front=f.Boundary(unknown("movie", SWEEP)), back=cooled))
    random = np.random.default_rng(0)
    flaws = 0.1 * random.standard_normal((2, 1, 48)) + 0.01 * random.standard_normal((2, 41, 1))
    return replace(
        posed,
        maps=tuple(replace(item, readings=item.readings + own) for item, own in zip(posed.maps, flaws, strict=True)),
    )


def test_a_flux_on_the_front_and_an_h_on_the_back():
    result = f.estimate(both_faces())
    assert result.verdict == "sound"
    assert_recovered(result.boundaries["front"], "flux", 0.006)
    assert_recovered(result.boundaries["back"], "h", 0.015)
    assert set(result.summary["power"]) == {"front", "back"}
    assert result.summary["energy"]["imbalance"] < 0.005


@pytest.mark.slow
def test_each_boundary_has_its_own_budget_and_bounds(tmp_path):
    laws = both_faces().boundaries
    front = f.Boundary(unknown("movie", SWEEP, min=0.0))
    back = replace(laws["back"], fluid_temperature=f.Uncertain(200.0, 5.0))
    result = f.estimate(replace(both_faces(), boundaries={"front": front, "back": back}))
    assert result.boundaries["front"]["flux"].min() == 0
    first = {path: rows[0] for path, rows in result.summary["budget"].items()}
    assert first["boundaries.front.flux"]["input"] == "readings"
    assert first["boundaries.back.h"]["sd"] == pytest.approx(500 * 5 / 100, rel=0.1)
    result.save(tmp_path / "out", report=False)
    assert set(f.load_result(tmp_path / "out").boundaries) == {"front", "back"}


@pytest.mark.slow
def test_steady_maps_from_two_cameras_of_different_rates():
    outer = f.Boundary(h=unknown("map", "500 * (1 + 100 * x)"), fluid_temperature=500.0)
    inner = f.Boundary(unknown("map", "-3e4 * (1 + 100 * y)"))
    maps = movie("outer", spacing=4e-4), movie("inner", TIMES[::2], spacing=4e-4)
    result = f.estimate(problem(ring(), *maps, outer=outer, inner=inner))
    assert_recovered(result.boundaries["outer"], "h", 0.001)
    assert_recovered(result.boundaries["inner"], "flux", 0.002)


@pytest.mark.slow
def test_the_flux_may_change_its_sign_across_an_edge():
    points = np.array([(x, depth) for x in (0, 0.008) for depth in np.linspace(0, 0.004, 25)])
    maps = movie("front", pixel_size=2e-4), movie("sides", points=points, coordinates=("x", "depth"))
    front = f.Boundary(unknown("movie", "1e5 * sin(pi * t / 2)**2 * (1 + 50 * x)"))
    sides = f.Boundary(unknown("movie", "-3e4 * t * (1 + 100 * depth)"))
    result = f.estimate(problem(block(0.008, thickness=0.004), *maps, front=front, sides=sides))
    assert_recovered(result.boundaries["front"], "flux", 0.015)
    assert_recovered(result.boundaries["sides"], "flux", 0.04)


def test_a_boundary_that_is_not_filmed_is_kriged():
    probes = tuple(f.Sensor(name=f"at {x}", position=(x, 2e-3), times=TIMES) for x in (4e-3, 12e-3, 20e-3))
    posed = replace(both_faces(), maps=both_faces().maps[:1], sensors=probes)
    assert choice.applicable(posed) == ["kriging"]
    with pytest.raises(f.InputError, match='filmed on its own surface, and "back" is not'):
        f.estimate(posed, f.Conduction())


def test_a_sensor_only_checks_and_other_routes_are_refused():
    flat = f.Sensor(name="wrong", position=(0.01, 1e-3), times=TIMES, readings=np.full(41, 300.0), screen=False)
    result = f.estimate(replace(both_faces(), sensors=(flat,)))
    assert warned(result, 'sensor "wrong" only checks them') and result.verdict == "doubtful"
    with pytest.raises(f.InputError, match="takes only one unknown boundary"):
        f.estimate(both_faces(), f.Conduction(route="adjoint"))
