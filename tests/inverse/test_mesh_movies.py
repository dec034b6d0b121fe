"""The routes on a mesh under a real camera's noise. The readings come from exact series, not from finite elements."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage, signal
from support import T0, block, problem, unknown, warned

import femihcp as f
from femihcp.api.validation.trial.exact import ExactLayer, ExactWall, movie_rise
from femihcp.inverse.movies import adjoint
from femihcp.inverse.solvers import adjoint as adjoint_solver
from femihcp.studies.virtual import with_readings

PIXEL, PIXELS, STEP, FRAMES, BASELINE, SUBSTEPS = 5e-4, 40, 0.04, 50, 10, 8
THICKNESS, PEAK, SD = 1e-3, 5e4, 0.02
TIMES = STEP * np.arange(-BASELINE, FRAMES + 1)
ROUTES = {"front": "imposed temperature", "back": "adjoint"}
RMS = {"front": 0.007, "back": 0.011}


def true_flux(times):
    places = PIXEL * (np.arange(PIXELS) + 0.5) - 0.008 - 0.002 * times[:, None]
    return PEAK * np.sin(np.pi * times[:, None] / 2) ** 2 * np.exp(-((places / 3e-3) ** 2))


@cache
def exact_rise(depth):
    """(TIMES, pixels)."""
    step = STEP / SUBSTEPS
    flux = np.repeat(true_flux(step * (np.arange(FRAMES * SUBSTEPS) + 0.5))[:, None], 2, axis=1)
    rise = movie_rise(ExactWall((ExactLayer("steel", THICKNESS, 16.0, 7900.0 * 500.0),)), depth, flux, step, PIXEL)
    return np.pad(rise[SUBSTEPS - 1 :: SUBSTEPS, 0], ((BASELINE + 1, 0), (0, 0)))


def camera_noise(*flaws, shape=(BASELINE + FRAMES + 1, PIXELS), seed=0):
    random = np.random.default_rng(seed)
    noise = random.standard_normal(shape)
    if "flicker" in flaws:
        noise += 0.5 * random.standard_normal((shape[0], 1))
    if "correlated" in flaws:
        noise = signal.lfilter([0.6], [1, -0.8], noise, axis=0, zi=0.4 * noise[:1])[0]
    if "pattern" in flaws:
        noise += 8 * random.standard_normal(shape[1])
    if "lost" in flaws:
        noise[[3, 25, 26, 44]] = noise[:, 11] = np.nan
    return SD * noise


def filmed(face, rise, *sensors, first=0, **settings):
    film = f.Map(boundary=face, time=TIMES[first:], pixel_size=PIXEL, readings=T0 + rise[first:], **settings)
    more = {"start": 0.0, "mesh": f.Resolution(analytic=False, size=1e-3)}
    body = block(PIXEL * PIXELS, thickness=THICKNESS)
    return problem(body, film, *sensors, settings=more, front=f.Boundary(f.Unknown("movie")))


def rise_at(face):
    return exact_rise(THICKNESS if face == "back" else 0.0)


def assert_right(result, rms):
    """The error is under this share of the peak, and the band holds the truth without being much wider."""
    data = result.boundaries["front"].isel(time=slice(-FRAMES - 1, None))
    error = data["flux"].values - true_flux(TIMES[BASELINE:])
    sd = data["flux_sd"].values
    assert np.sqrt(np.mean(error**2)) < rms * PEAK
    assert np.sqrt(np.mean(sd**2)) < 1.5 * rms * PEAK
    assert np.mean(np.abs(error) <= 1.96 * sd) > 0.85
    assert result.summary["verdict"] == "sound"


@pytest.mark.parametrize("face", ROUTES)
@pytest.mark.parametrize(
    ("flaws", "first", "tare"),
    [
        ((), BASELINE, True),
        (("pattern", "flicker", "lost"), 0, False),
        (("pattern", "flicker", "correlated"), 0, True),
    ],
    ids=["tared on one frame", "pattern, flicker and lost frames", "correlated frames"],
)
def test_a_cameras_noise_is_not_taken_for_heat(face, flaws, first, tare):
    result = f.estimate(filmed(face, rise_at(face) + camera_noise(*flaws) + 0.5 * tare, first=first, tare=tare))
    assert result.summary["route"] == ROUTES[face]
    assert_right(result, RMS[face])


@pytest.mark.parametrize("face", ROUTES)
def test_a_recalibration_is_not_taken_for_heat(face):
    noise = camera_noise()
    noise[35:] += 6 * SD * np.random.default_rng(1).normal(1, 1, PIXELS)
    assert_right(f.estimate(filmed(face, rise_at(face) + noise)), RMS[face])


@pytest.mark.parametrize("face", ROUTES)
def test_a_lens_that_blurs_is_undone(face):
    readings = ndimage.gaussian_filter1d(rise_at(face), 2.0, axis=1) + camera_noise()
    assert f.estimate(filmed(face, readings)).boundaries["front"]["flux"].max() < 0.92 * PEAK
    assert_right(f.estimate(filmed(face, readings, blur=2.0)), RMS[face])


def test_windows_join_under_offsets_and_a_sensor_that_lags(monkeypatch):
    monkeypatch.setattr(adjoint, "WINDOW", 32)
    monkeypatch.setattr(adjoint, "OVERLAP", 12)
    lagging = signal.lsim(([1], [0.3, 1]), exact_rise(THICKNESS / 2)[:, 20], TIMES - TIMES[0])[1]
    readings = T0 + lagging + camera_noise(seed=2)[:, 0]
    place = (20.5 * PIXEL, THICKNESS / 2)
    buried = f.Sensor(name="buried", position=place, times=TIMES, readings=readings, time_constant=0.3)
    result = f.estimate(filmed("back", rise_at("back") + camera_noise("pattern"), buried, tare=True))
    assert_right(result, RMS["back"])
    assert result.summary["readings"]["sensors/buried"]["residual"] < 1.5 * SD


def test_a_sensor_that_contradicts_the_movie_is_doubted_and_does_not_spoil_it():
    readings = T0 + 0.8 * exact_rise(THICKNESS / 2)[:, 20] + camera_noise(seed=2)[:, 0]
    buried = f.Sensor(name="buried", position=(20.5 * PIXEL, THICKNESS / 2), times=TIMES, readings=readings)
    result = f.estimate(filmed("back", rise_at("back") + camera_noise(), buried))
    error = result.boundaries["front"]["flux"].values[BASELINE:] - true_flux(TIMES[BASELINE:])
    assert result.summary["verdict"] == "doubtful"
    assert warned(result, "does not fit")
    assert np.sqrt(np.mean(error**2)) < 0.03 * PEAK


def test_conjugate_gradients_that_do_not_converge_are_not_ignored(monkeypatch):
    monkeypatch.setattr(adjoint_solver, "MOST_STEPS", 1)
    result = f.estimate(filmed("back", rise_at("back") + camera_noise()), f.Conduction(max_iterations=2))
    assert result.summary["verdict"] != "sound"
    assert warned(result, "Conjugate gradients did not converge")


def test_properties_that_vary_with_temperature_from_behind():
    steel = f.Material(f.Polynomial((16.0, 0.3), T0), 7900.0, f.Polynomial((500.0, 8.0), T0))
    law = f.Boundary(unknown("movie", "5e4 * sin(pi * t / 2)**2 * exp(-((x - 0.008 - 0.002 * t) / 0.003)**2)"))
    given = replace(filmed("back", rise_at("back")), materials={"steel": steel})
    empty = replace(given.maps[0], readings=None)
    clean = with_readings(replace(given, maps=(empty,), boundaries={"front": law}, mesh=f.Resolution(size=7e-4)))
    film = replace(empty, readings=clean.maps[0].readings + camera_noise("pattern", "flicker"), tare=True)
    assert_right(f.estimate(replace(given, maps=(film,))), RMS["back"])


@pytest.mark.parametrize(("analytic", "tare"), [(True, False), (False, True)])
def test_steady_h_under_a_fixed_pattern_and_flicker(analytic, tare):
    law = f.Boundary(h=unknown("map", "200 + 100 * cos(pi * x / 0.01)"), fluid_temperature=400.0)
    given = filmed("front", rise_at("front"), first=BASELINE, tare=tare)
    empty = replace(given.maps[0], readings=None, tare=False)
    given = replace(given, boundaries={"front": law})
    clean = with_readings(replace(given, maps=(empty,), mesh=f.Resolution(size=7e-4))).maps[0].readings
    given = replace(given, mesh=replace(given.mesh, analytic=analytic))
    errors, sds = [], []
    # A smooth map's errors have only a few degrees of freedom, so one movie says little of the coverage.
    for seed in range(3):
        readings = clean + camera_noise("pattern", "flicker", shape=clean.shape, seed=seed)
        result = f.estimate(replace(given, maps=(replace(given.maps[0], readings=readings),), seed=seed))
        data = result.boundaries["front"]
        errors.append((data["h"] - data["h_true"]).values)
        sds.append(data["h_sd"].values)
        assert result.summary["verdict"] == "sound"
    assert np.sqrt(np.mean(np.square(errors))) < 0.003 * 300
    assert np.sqrt(np.mean(np.square(sds))) < 0.004 * 300
    assert np.mean(np.abs(errors) <= 1.96 * np.array(sds)) > 0.85
