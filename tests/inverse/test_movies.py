from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import MATERIALS, T0, block, errors, problem, ring, shipped_case, unknown, warned

import femihcp as f
from femihcp.inverse.movies import adjoint
from femihcp.problem import spill
from femihcp.studies.virtual import with_readings

SWEEP = "2e5 * sin(pi * t / 2)**2 * exp(-((s - 0.007 - 0.004 * t) / 0.003)**2)"
TIMES = np.linspace(0, 2, 61)
ADJOINT = f.Conduction(route="adjoint")


def movie(boundary, noise=0.02, times=TIMES, **more):
    return f.Map(boundary=boundary, time=times, noise=f.Noise(noise), **more)


def band_width(data, key):
    """The rms standard deviation where the surface is seen, as a share of the true peak."""
    sd = data[f"{key}_sd"].where(data.get("seen", 1) > 0)
    return float(np.sqrt((sd**2).mean()) / abs(data[f"{key}_true"]).max())


@cache
def sheet(face="front"):
    """Paint on steel, with a film and a cooled back."""
    body = f.Block(size=(0.024,), layers=(f.Layer(1e-5, "glue", 1e-5), f.Layer(1e-3, "steel")), initial_temperature=T0)
    front, back = (
        f.Boundary(unknown("movie", SWEEP), surface_resistance=1e-5),
        f.Boundary(h=200.0, fluid_temperature=290.0),
    )
    return with_readings(problem(body, movie(face, pixel_size=4e-4), front=front, back=back))


@pytest.mark.parametrize("face", ["front", "back"])
def test_the_fast_route_agrees_with_finite_elements_and_the_truth(face):
    fast, general = f.estimate(sheet(face)), f.estimate(sheet(face), ADJOINT)
    assert (fast.summary["route"], general.summary["route"]) == ("separable", "adjoint")
    for result in (fast, general):
        rms, _, covered = errors(result.boundaries["front"], "flux")
        assert rms < (0.003 if face == "front" else 0.01)
        assert covered > 0.85
        assert band_width(result.boundaries["front"], "flux") < (0.0015 if face == "front" else 0.007)
        assert result.summary["energy"]["value"] == pytest.approx(2e5 * 0.003 * np.sqrt(np.pi), rel=0.005)
        assert result.summary["energy"]["imbalance"] < 0.005
    difference = fast.boundaries["front"]["flux"] - general.boundaries["front"]["flux"]
    assert float(np.sqrt((difference**2).mean())) < 0.01 * 2e5


def test_the_classical_movie_stands_beside_it_and_misses_the_peak():
    data, classical = (
        f.estimate(sheet()).boundaries["front"],
        f.estimate(sheet(), f.OneDimensional()).boundaries["front"],
    )
    assert data["flux_1d"].values == pytest.approx(classical["flux"].values)
    assert classical["flux"].max() < 0.95 * 2e5 < 0.99 * 2e5 < data["flux"].max()


def test_lost_frames_uneven_times_and_dead_pixels_do_no_harm():
    whole = sheet().maps[0]
    readings = whole.readings.copy()
    readings[[12, 13, 30]], readings[:, 27], readings[np.random.default_rng(0).random(readings.shape) < 0.01] = (
        np.nan,
        np.nan,
        np.nan,
    )
    kept = np.delete(np.arange(61), [20, 41, 42])
    result = f.estimate(replace(sheet(), maps=(replace(whole, time=TIMES[kept], readings=readings[kept]),)))
    rms, largest, _ = errors(result.boundaries["front"], "flux")
    assert result.summary["route"] == "separable"
    assert rms < 0.003
    assert largest < 0.02


def test_a_movie_on_disk_gives_the_same_and_fields_limits_the_output(monkeypatch):
    expected = f.estimate(sheet()).boundaries["front"]["flux"].values
    monkeypatch.setattr(spill, "IN_MEMORY_UP_TO", 0)
    monkeypatch.setattr(spill, "_VALUES_AT_ONCE", 500)
    assert isinstance(spill.movie_array((61, 60)), np.memmap)
    assert f.estimate(sheet()).boundaries["front"]["flux"].values == pytest.approx(expected, abs=20)
    lean = f.estimate(replace(sheet(), output=f.Output(fields=("flux",)))).boundaries["front"]
    assert set(lean) == {"flux", "flux_sd"}
    assert lean["flux"].values == pytest.approx(expected, abs=20)


def test_an_h_movie_on_a_curved_body_with_varying_properties():
    steel = f.Material(f.Polynomial((16.0, 0.05), T0), 7900.0, f.Polynomial((500.0, 1.0), T0))
    law = f.Boundary(
        h=unknown("movie", "300 + 900 * sin(pi * t / 2)**2 * exp(-((s - 0.002 * t) / 0.003)**2)"),
        fluid_temperature=800.0,
    )
    result = f.estimate(problem(ring(), movie("outer", spacing=2.5e-4), materials={"steel": steel}, outer=law))
    rms, _, covered = errors(result.boundaries["outer"], "h")
    assert result.summary["route"] == "imposed temperature"
    assert rms < 0.0015
    assert covered > 0.85
    assert band_width(result.boundaries["outer"], "h") < 0.0015


def test_a_face_seen_in_part_over_several_windows_with_a_buried_thermocouple(monkeypatch):
    monkeypatch.setattr(adjoint, "WINDOW", 40)
    monkeypatch.setattr(adjoint, "OVERLAP", 12)
    buried = f.Sensor(name="buried", position=(0.011, 5e-4), times=np.linspace(0, 2, 90), noise=f.Noise(0.02))
    filled = with_readings(
        problem(
            block(0.024, thickness=1e-3),
            movie("front", pixel_size=4e-4),
            buried,
            materials=MATERIALS,
            front=f.Boundary(unknown("movie", SWEEP)),
        )
    )
    checked = f.estimate(replace(filled, sensors=(replace(filled.sensors[0], fit=False),)))
    filled.maps[0].readings[:, 45:] = np.nan
    result = f.estimate(filled)
    assert (checked.summary["route"], result.summary["route"]) == ("separable", "adjoint")
    assert max(part.summary["readings"]["sensors/buried"]["residual"] for part in (checked, result)) < 0.04
    assert errors(result.boundaries["front"], "flux")[0] < 0.01
    assert warned(result, "no reading near")


@pytest.mark.parametrize("keys", [("h", "fluid_temperature"), ("h",), ("flux",)])
def test_steady_maps_from_every_frame(keys):
    truths = {
        "h": "400 + 200 * cos(pi * x / 0.015)",
        "fluid_temperature": "380 + 1000 * x",
        "flux": "2e4 + 1e4 * cos(pi * x / 0.015)",
    }
    known = {"fluid_temperature": 390.0} if keys == ("h",) else {}
    body = f.Block(size=(0.03,), layers=(f.Layer(4e-3, "glue"),), initial_temperature=T0)
    result = f.estimate(
        problem(
            body,
            movie("front", 0.05, pixel_size=5e-4),
            front=f.Boundary(**known, **{key: unknown("map", truths[key]) for key in keys}),
        )
    )
    for key in keys:
        rms, _, covered = errors(result.boundaries["front"], key)
        assert result.boundaries["front"][key].dims == ("point",)
        assert rms < 0.01
        assert covered > 0.8
        assert band_width(result.boundaries["front"], key) < 0.003


def test_h_and_the_fluid_temperature_are_not_separated_on_a_wall_that_barely_warms():
    law = f.Boundary(h=f.Unknown("map", true=20.0), fluid_temperature=f.Unknown("map", true=700.0))
    result = f.estimate(problem(block(0.02), movie("front", 0.05, pixel_size=5e-4), front=law))
    assert warned(result, "cannot be told apart")
    assert result.boundaries["front"]["determined"].mean() < 0.1


@pytest.mark.slow
def test_a_movie_on_the_slipping_cylinder_through_a_camera():
    flux = "2e5 * sin(pi * t / 2)**2 * exp(-(x + 0.005) / 0.003 - ((z - 0.018 - 0.002 * t) / 0.005)**2)"
    camera = {
        "position": [-0.15, 0, 0.03],
        "look_at": [0, 0, 0.018],
        "up": [0, 0, 1],
        "focal_length": 300,
        "image_size": [56, 30],
    }
    changes = {
        "boundaries": {"cylinder": {"flux": {"estimate": "movie", "true": {"formula": flux}}}},
        "maps.0": {"boundary": "cylinder", "times": {"step": 0.1, "end": 2}, "noise": "0.03 K", "camera": camera},
        "body.length": "28 mm",
        "mesh": {"size": "2.5 mm", "time_step": "0.05 s", "first_layer": "0.5 mm"},
        "output": {},
    }
    result = f.estimate(shipped_case("slipping_cylinder", **changes))
    rms, _, covered = errors(result.boundaries["cylinder"], "flux")
    assert result.boundaries["cylinder"]["flux"].dims == ("time", "row", "column")
    assert rms < 0.02
    assert covered > 0.8
    assert band_width(result.boundaries["cylinder"], "flux") < 0.04
