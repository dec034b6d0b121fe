"""The error of a camera's marks in the band. The readings are those of a half-space under a steady flux."""

from dataclasses import replace

import numpy as np
import pytest

import femihcp as f
from femihcp.geometry.pinhole import pinhole_of
from femihcp.geometry.pinhole_error import placement_covariances
from femihcp.report.naming import CaseNames

SHAPE = (30, 44)
TRUE = f.Camera(position=(0.12, 0.06, -0.25), look_at=(0.05, 0.035, 0.0), up=(0.0, -1.0, 0.0), focal_length=100.0)
LENS = pinhole_of(TRUE, SHAPE)
MARKS = np.array([(x, y, 0.0) for x in (0.01, 0.04, 0.06, 0.09) for y in (0.01, 0.06)])


def flux_at(x, y):
    return 2e3 * (2 + np.sin(x / 0.025) * np.cos(y / 0.04))


def clicked(seed, **keys):
    pixels = LENS.project(MARKS)[0] + 0.3 * np.random.default_rng(seed).standard_normal((len(MARKS), 2))
    return f.Camera(marks=np.hstack([MARKS, pixels]), mirrored=False, **keys)


def case_of(extent):
    """Heat goes 0.4 mm deep, so conduction along the surface changes the rise by about 0.01%."""
    ideal = (np.moveaxis(np.indices(SHAPE), 0, -1) - LENS.principal_point) / LENS.focal_length
    rays = np.dstack([ideal, np.ones(SHAPE)]) @ LENS.axes
    x, y, _ = np.moveaxis(LENS.position - rays * LENS.position[2] / rays[..., 2:], -1, 0)
    time = 1.0 if extent == "map" else np.linspace(0, 1, 12)
    rise = np.multiply.outer(2 * np.sqrt(time / (np.pi * 0.25 * 1.8e6)), flux_at(x, y))
    readings = np.random.default_rng(0).normal(300 + rise, 0.005)
    return f.Problem(
        body=f.Block(size=(0.1, 0.07), layers=(f.Layer(0.004, "peek"),), initial_temperature=300.0),
        materials={"peek": f.Material(0.25, 1800.0, 1000.0)},
        boundaries={"front": f.Boundary(flux=f.Unknown(extent))},
        maps=(f.Map(boundary="front", time=time, readings=readings, camera=clicked(1, focal_length=100.0)),),
        mesh=f.Resolution(size=0.02),
        output=f.Output(reference_flux=1e3),
    )


@pytest.mark.slow
def test_the_covariance_is_that_of_many_sets_of_clicks():
    points = np.array([(0.0, 0.0, 0.0), (0.05, 0.035, 0.0), (0.1, 0.03, 0.0)])
    cameras = [clicked(seed, focal_length=100.0, distortion=0.0) for seed in range(60)]
    fits = [pinhole_of(camera, SHAPE, screened=False) for camera in cameras]
    errors = np.array([fit.project(points)[0] for fit in fits]) - LENS.project(points)[0]
    told = np.mean([placement_covariances(*pair, points) for pair in zip(fits, cameras, strict=True)], axis=0)
    assert np.sqrt(np.mean(errors**2, axis=0) / np.einsum("pii->pi", told)) == pytest.approx(1, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("extent", ["map", "movie"])
def test_the_band_holds_the_error_of_the_clicks(extent, tmp_path):
    result = f.estimate(case_of(extent))
    front = result.boundaries["front"]
    front = (front.isel(time=6) if extent == "movie" else front).where(front["seen"] > 0)
    error = abs(front["flux"] - flux_at(front["x"], front["y"]))
    # One set of clicks is one draw of six numbers, so it shows the band's size only roughly.
    assert 1 / 2 < np.sqrt((front["flux_sd"] ** 2).mean() / (error**2).mean()) < 3
    assert np.allclose(front["flux_ratio_sd"], front["flux_sd"] / 1e3, equal_nan=True)
    rows = {row["input"]: row["sd"] for row in result.summary["budget"]["boundaries.front.flux"]}
    tree = result.to_xarray()
    shares = tree["budget/front"]["flux"]
    assert np.sqrt((shares.sel(input="maps.0.camera") ** 2).mean()) == pytest.approx(rows["maps.0.camera"])
    assert tree["surfaces/front"]["flux_sd"].median() > rows["maps.0.camera"] / 2
    assert CaseNames(result.summary).of("maps.0.camera").startswith("placing of the camera")
    result.save(tmp_path, report=False)


@pytest.mark.slow
def test_the_band_of_the_readings_alone_leaves_it_out():
    result = f.estimate(replace(case_of("map"), uncertainty=f.Uncertainty(method="none")))
    assert "budget" not in result.summary
