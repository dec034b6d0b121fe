"""On a mesh that is too coarse through its depth, every kind of band holds the mesh's error, and is not far wider."""

from dataclasses import replace

import numpy as np
import pytest

import femihcp as f
from femihcp.api.validation.depths import heating_depths
from femihcp.api.validation.exact_walls import layered_rise

MM, T0, FLUX, NOISE = 1e-3, 300.0, 1e4, 1e-3
WALL = [(4 * MM, 0.2, 1.8e6)]
TIMES = np.linspace(0.025, 1.0, 40)
BLOCK = f.Block(layers=(f.Layer(4 * MM, "glue"),), size=(8 * MM,), initial_temperature=T0)
#: Heat goes 0.33 mm deep by the end.
COARSE = f.Resolution(first_layer=0.5 * MM, size=MM, analytic=False)


def true_flux(unknown, times):
    return FLUX * (np.sin(np.pi * times) ** 2 if unknown in ("movie", "history") else np.ones(len(times)))


def solved(unknown, times=TIMES, boundary="front", layers=WALL, mesh=COARSE, sensor=False):
    starts = np.arange(1000) / 1000
    steps = np.diff(true_flux(unknown, starts + 0.0005), prepend=0.0)
    delays = np.arange(1001) / 1000
    response = layered_rise(layers, delays, 0.0 if boundary == "front" else layers[0][0])
    rise = np.interp(times[:, None] - starts, delays, response) @ steps
    readings = np.random.default_rng(0).normal(T0 + rise[:, None], NOISE, (len(times), 32))
    time, frames = (times, readings) if len(times) > 1 else (times[0], readings[0])
    picture = f.Map(boundary=boundary, time=time, readings=frames, pixel_size=(0.25 * MM,), noise=f.Noise(NOISE))
    point = f.Sensor(name="s", times=times, readings=readings[:, 0], position=(3 * MM, 0.0), noise=f.Noise(NOISE))
    problem = f.Problem(
        body=replace(BLOCK, layers=(f.Layer(layers[0][0], "glue"),)),
        materials={"glue": f.Material(0.2, volumetric_heat_capacity=1.8e6)},
        boundaries={"front": f.Boundary(f.Unknown(unknown))},
        sensors=(point,) if sensor else (),
        maps=() if sensor else (picture,),
        mesh=mesh,
        start=0.0,
    )
    return f.estimate(problem)


@pytest.mark.parametrize(
    ("unknown", "options"),
    [
        ("map", {"times": TIMES[-1:]}),
        pytest.param("map", {}, marks=pytest.mark.slow),
        ("movie", {}),
        pytest.param("movie", {"boundary": "back", "layers": [(0.3 * MM, 0.2, 1.8e6)]}, marks=pytest.mark.slow),
        pytest.param("history", {"sensor": True}, marks=pytest.mark.slow),
        ("constant", {"sensor": True}),
    ],
    ids=["map", "map from a movie", "movie", "movie from behind", "history", "constant"],
)
def test_the_band_holds_the_error_of_coarse_layers(unknown, options):
    result = solved(unknown, **options)
    data = result.boundaries["front"]
    errors, sd = data["flux"].values - FLUX, data["flux_sd"].values
    if unknown in ("movie", "history"):
        errors, sd = (data["flux"].values.T - true_flux(unknown, data["time"].values)).T[3:-8], sd[3:-8]
    measured = result.summary["mesh_error"]["boundaries.front.flux"]
    rms = np.sqrt(np.mean(errors**2))
    assert np.mean(np.abs(errors) < 1.96 * sd) > 0.85
    assert measured > 0.25 * rms and np.sqrt(np.mean(sd**2)) < 6 * rms


def test_a_large_error_of_the_mesh_is_a_doubt():
    result = solved("map", TIMES[3:4], mesh=replace(COARSE, first_layer=MM))
    assert result.verdict == "doubtful" and any("On a second mesh" in text for text in result.summary["warnings"])
    assert solved("map", TIMES[3:4], mesh=f.Resolution(size=MM)).verdict == "sound"


@pytest.mark.slow
def test_on_an_ordinary_mesh_3d_is_never_worse_than_1d_and_its_band_covers():
    assert [row.name for row in heating_depths(full=False) if not row.holds] == []
