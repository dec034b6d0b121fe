"""A coating against exact solutions, and against the same wall with the coating given as a layer."""

import math
from dataclasses import replace

import numpy as np
import pytest
from support import CASE, GLUE, MATERIALS, STEEL, T0, write_case

import femihcp as f
from femihcp.api.validation.exact_walls import layered_rise
from femihcp.inverse.experiment import Experiment
from femihcp.problem.verdict import Doubt
from femihcp.studies.overview import overview

MM, FLUX = 1e-3, 1e5
PAINT = (f.Coating(0.05 * MM, "glue"),)
TIMES = np.array([0.002, 0.01, 0.05, 0.5])
#: Thickness, conductivity and heat capacity.
PAINTED = [(0.05 * MM, 0.2, 1.8e6), (2 * MM, 16.0, 3.95e6)]
WALL = (f.Layer(2 * MM, "steel"),)


def problem_of(body, laws, sensors=(), maps=(), **more):
    return f.Problem(body=body, materials=MATERIALS, boundaries=laws, sensors=sensors, maps=maps, start=0.0, **more)


def at_depths(*depths, times=TIMES):
    return tuple(f.Sensor(name=f"s{index}", times=times, depth=depth) for index, depth in enumerate(depths))


def rises(problem):
    experiment = Experiment(problem)
    experiment.check()
    return np.hstack(experiment.predict({})) - T0


@pytest.mark.parametrize("analytic", [True, False])
def test_depths_are_counted_from_the_outer_side_of_a_painted_plate(analytic):
    depths = 0.0, 0.02 * MM, 0.05 * MM, 1 * MM, 2.05 * MM
    laws = {"front": f.Boundary(FLUX, coating=PAINT)}
    body = f.Plate(layers=WALL, initial_temperature=T0)
    found = rises(problem_of(body, laws, at_depths(*depths), mesh=f.Resolution(analytic=analytic)))
    exact = np.column_stack([FLUX * layered_rise(PAINTED, TIMES, depth) for depth in depths])
    assert found == pytest.approx(exact, abs=1e-4 * exact.max())


@pytest.mark.parametrize("shape", [f.Plate, f.Cylinder, f.Sphere])
def test_coatings_under_films_on_both_sides_are_the_same_as_layers(shape):
    varying = f.Material(f.Table([300.0, 700.0], [0.2, 0.4]), 1200.0, 1500.0)
    front = f.Boundary(h=500.0, fluid_temperature=900.0, surface_resistance=1e-4)
    back = f.Boundary(h=900.0, fluid_temperature=280.0)
    outer, inner = (f.Coating(0.2 * MM, "glue"), f.Coating(0.3 * MM, "steel")), (f.Coating(0.4 * MM, "glue"),)
    layers = tuple(f.Layer(part.thickness, part.material) for part in (*outer, *WALL, *inner))
    sensors = at_depths(0.0, 0.1 * MM, 0.4 * MM, 1 * MM, 2.7 * MM, 2.9 * MM, times=np.array([0.1, 3.0]))
    found = []
    for own, radius, coatings in ((WALL, 4 * MM, (outer, inner)), (layers, 4.5 * MM, ((), ()))):
        body = shape(layers=own, initial_temperature=T0, **({} if shape is f.Plate else {"radius": radius}))
        laws = {"front": replace(front, coating=coatings[0]), "back": replace(back, coating=coatings[1])}
        found.append(rises(replace(problem_of(body, laws, sensors), materials={"steel": STEEL, "glue": varying})))
    assert found[0] == pytest.approx(found[1], abs=3e-4 * found[1].max())


def test_a_sleeve_on_a_rod_is_a_resistance_of_a_cylinder():
    """The steady fin, with the sleeve's resistance ln(b/a)/(2πk) in series with that of its outer side."""
    body = f.Rod(layers=(f.Layer(math.inf, "steel"),), diameter=2 * MM, initial_temperature=T0)
    side = f.Boundary(h=300.0, fluid_temperature=T0, coating=(f.Coating(0.3 * MM, "glue"),))
    found = rises(
        problem_of(body, {"front": f.Boundary(FLUX), "side": side}, at_depths(0.0, times=np.array([1.0, 300.0])))
    )
    resistance = math.log(1.3) / (2 * math.pi * 0.2) + 1 / (300 * 2 * math.pi * 1.3 * MM)
    assert found[1, 0] == pytest.approx(FLUX * math.sqrt(resistance * math.pi * MM**2 / 16), rel=5e-3)


def test_a_thick_coating_on_a_ring_has_the_ring_s_curvature():
    law = f.Boundary(FLUX, coating=(f.Coating(0.5 * MM, "glue"),))
    ring = f.ThickCylinder(radius=5 * MM, wall=2 * MM, material="steel", initial_temperature=T0)
    points, depths = np.array([[3.0, 4.0]]) * MM, (0.0, 0.2 * MM, 1 * MM)
    maps = tuple(
        f.Map(boundary="outer", time=5.0, points=points, coordinates=("x", "y"), depth=depth) for depth in depths
    )
    sensors = tuple(f.Sensor(name=f"r{r}", times=np.array([5.0]), position=(0.0, r * MM)) for r in (5.0, 5.4))
    layers = (f.Layer(0.5 * MM, "glue"), *WALL)
    cylinder = f.Cylinder(layers=layers, radius=5.5 * MM, initial_temperature=T0)
    exact = rises(
        problem_of(cylinder, {"front": f.Boundary(FLUX)}, at_depths(0.5 * MM, 0.1 * MM, *depths, times=np.array([5.0])))
    )
    assert rises(problem_of(ring, {"outer": law}, sensors, maps)) == pytest.approx(exact, rel=1e-3)


def painted_record(depth, times, law, **more):
    readings = T0 + FLUX * layered_rise(PAINTED, times, depth) + np.random.default_rng(0).normal(0, 0.01, len(times))
    sensors = (f.Sensor(name="s", times=times, depth=depth, readings=readings, noise=f.Noise(0.01)),)
    return problem_of(f.Plate(layers=WALL, initial_temperature=T0), {"front": law}, sensors, **more)


@pytest.mark.slow
def test_the_thickness_may_be_unknown_or_uncertain():
    times = np.linspace(0.001, 0.1, 100)
    law = f.Boundary(f.Unknown("constant"), coating=(f.Coating(f.Unknown("constant", guess=2e-4), "glue"),))
    result = f.estimate(painted_record(0.0, times, law))
    found = result.summary["parameters"]["boundaries.front.coating.0.thickness"]
    assert found["value"] == pytest.approx(0.05 * MM, abs=3 * found["sd"]) and found["sd"] < 1e-7
    law = replace(law, coating=(f.Coating(f.Uncertain(0.05 * MM, 0.001 * MM), "glue"),))
    result = f.estimate(painted_record(0.0, times, law))
    assert 0.01 < result.summary["parameters"]["boundaries.front.flux"]["sd"] / FLUX < 0.02
    wall = result.boundaries["front"]["wall_temperature"].values[-1]
    assert wall - T0 == pytest.approx(FLUX * layered_rise(PAINTED, times[-1:], 0.0)[0], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [f.Tikhonov(), f.Direct(), f.Sequential()], ids=lambda method: method.name)
def test_a_history_is_found_from_within_the_paint(method):
    law = f.Boundary(f.Unknown("history"), coating=PAINT)
    result = f.estimate(painted_record(0.02 * MM, np.linspace(0.001, 0.1, 100), law, method=method))
    assert result.boundaries["front"]["flux"].values[20:85] == pytest.approx(FLUX, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("seen", "analytic"), [("front", True), ("back", True), ("front", False)])
def test_a_movie_of_a_painted_block_has_conduction_along_the_paint(seen, analytic):
    times, wavenumber = np.linspace(0.02, 0.6, 30), 2 * np.pi / (8 * MM)
    layers = [(0.1 * MM, 16.0, 3.95e6), (0.2 * MM, 0.2, 1.8e6), (0.05 * MM, 0.2, 1.8e6)]
    depth, wave = 0.0 if seen == "front" else 0.35 * MM, np.cos(wavenumber * (np.arange(64) + 0.5) * MM / 8)
    mean, ripple = (1e4 * layered_rise(layers, times, depth, own)[:, None] for own in (0.0, wavenumber))
    frames = T0 + mean + 0.5 * ripple * wave + np.random.default_rng(0).normal(0, 1e-3, (30, 64))
    movie = f.Map(boundary=seen, time=times, readings=frames, pixel_size=(MM / 8,), noise=f.Noise(1e-3))
    laws = {
        "front": f.Boundary(f.Unknown("movie"), coating=(f.Coating(0.1 * MM, "steel"),)),
        "back": f.Boundary(coating=PAINT),
    }
    body = f.Block(layers=(f.Layer(0.2 * MM, "glue"),), size=(8 * MM,), initial_temperature=T0)
    result = f.estimate(problem_of(body, laws, maps=(movie,), mesh=f.Resolution(analytic=analytic)))
    assert (result.summary["route"] == "separable") == analytic
    assert result.boundaries["front"]["flux"].values[15, 1:-1] == pytest.approx(1e4 * (1 + 0.5 * wave[1:-1]), abs=200)


@pytest.mark.parametrize(("end", "doubted"), [(0.01, True), (60.0, False)])
def test_a_resistance_that_stands_for_paint_is_doubted_at_short_times(end, doubted):
    law = f.Boundary(f.Unknown("constant"), surface_resistance=0.05 * MM / 0.2)
    warnings = overview(painted_record(0.0, np.linspace(0.02, 1, 50) * end, law))["warnings"]
    assert any(isinstance(text, Doubt) and "holds no heat" in text for text in warnings) == doubted


@pytest.mark.parametrize(
    ("coating", "words"),
    [
        ('[{ thickness = "50 um", material = "pant" }]', r"coating\.0\.material.*no material has this name"),
        ('[{ thickness = "-50 um", material = "steel" }]', r"coating\.0\.thickness.*positive"),
        ('[{ thickness = "50 um" }]', r"coating\.0\.material"),
        ('"50 um"', r"boundaries\.front\.coating"),
    ],
)
def test_a_faulty_coating_is_refused_by_name(coating, words, tmp_path):
    case = write_case(tmp_path, CASE.replace("[boundaries.front]", f"[boundaries.front]\ncoating = {coating}"))
    with pytest.raises(f.InputError, match=words):
        overview(f.load_case(case))


def test_an_anisotropic_coating_is_refused():
    problem = painted_record(0.0, TIMES, f.Boundary(f.Unknown("constant"), coating=PAINT))
    with pytest.raises(f.InputError, match="alike in every direction"):
        overview(replace(problem, materials={"steel": STEEL, "glue": replace(GLUE, conductivity=(1.0, 1.0, 0.2))}))
