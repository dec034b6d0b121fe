"""Painted marks on a plate that moves. The pictures are drawn here, by tracing each pixel's ray to the moved plate."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import erfc
from support import T0, block, problem, warned

import femihcp as f
from femihcp.geometry.pinhole import pinhole_of
from femihcp.inverse.experiment import Experiment
from femihcp.studies.steadying import steadied

SHAPE = (80, 110)
BODY = block(0.1, 0.07)
TRUE = f.Camera(position=(0.12, 0.06, -0.25), look_at=(0.05, 0.035, 0.0), up=(0.0, -1.0, 0.0), focal_length=250.0)
LENS = pinhole_of(TRUE, SHAPE)
POINTS = np.array([(x, y, 0.0) for x in (0.014, 0.038, 0.062, 0.086) for y in (0.015, 0.055)])
MIDDLE = np.array([0.05, 0.035, 0.0])
NOISE = 0.03


def moved(points, amount, bend):
    """At an `amount` of 1 the plate has turned by 1.7° and shifted by 3.6 mm, and its far end has sagged by `bend`."""
    turned = Rotation.from_rotvec(amount * np.array([0.01, 0.02, 0.02])).apply(points - MIDDLE) + MIDDLE
    return turned + amount * (np.array([0.003, -0.002, 0]) + np.outer((points[:, 0] / 0.1) ** 2, [0, bend, 0]))


def rise_at(points):
    return 10 + 5 * np.sin(points[:, 0] / 0.006) * np.cos(points[:, 1] / 0.008)


def picture(amount, heating=1.0, bend=0.0, cold=0.4, room=0.0, seed=0, dots=POINTS):
    """Dots 4 pixels wide show only the share 1 − `cold` of the plate's excess over the `room`."""
    pixels = np.indices(SHAPE).reshape(2, -1).T
    points = np.tile(MIDDLE, (len(pixels), 1))
    slopes = np.array([LENS.project(MIDDLE + step)[0] - LENS.project(MIDDLE)[0] for step in 1e-3 * np.eye(3)[:2]])
    for _ in range(8):
        points[:, :2] += 1e-3 * (pixels - LENS.project(moved(points, amount, bend))[0]) @ np.linalg.inv(slopes)
    paint = sum(erfc((np.linalg.norm(points - dot, axis=1) - 2e-3) / 7e-4) / 2 for dot in dots)
    on_plate = (np.abs(points - MIDDLE) <= MIDDLE).all(axis=1)
    kelvin = T0 + room + on_plate * (1 - cold * paint) * (heating * rise_at(points) - room)
    return kelvin.reshape(SHAPE) + NOISE * np.random.default_rng(seed).standard_normal(SHAPE)


def clicked(amount=0.0, jitter=0.0, points=POINTS, **keys):
    pixels = LENS.project(moved(points, amount, 0.0))[0]
    pixels += jitter * np.random.default_rng(3).standard_normal(pixels.shape)
    return f.Camera(marks=np.hstack([points, pixels]), **keys)


def case_of(readings, camera, extent="map", **keys):
    time = 1.0 if readings.ndim == 2 else np.linspace(0, 1, len(readings))
    seen = f.Map(boundary="front", time=time, readings=readings, camera=camera, **keys)
    return problem(BODY, seen, settings={"mesh": f.Resolution(size=0.025)}, front=f.Boundary(f.Unknown(extent)))


def observed(case, heating=1.0):
    """The errors (times, points) of the readings at the points where they are taken to be, and all warnings."""
    experiment = Experiment(steadied(case))
    (item,) = experiment.observations
    errors = item.record - T0 - np.outer(heating, rise_at(item.layout.points))
    assert np.isfinite(errors).mean() > 0.6
    return errors, experiment.problem.source.warnings


def rms(errors):
    return np.sqrt(np.nanmean(errors**2, axis=-1))


def test_painted_marks_are_masked_without_being_asked():
    errors, notes = observed(case_of(picture(0.0), clicked()))
    assert np.nanmax(np.abs(errors)) < 5 * NOISE
    assert np.isnan(errors).mean() < 0.22
    assert ["8 of its 8 marks show as painted dots" in note for note in notes] == [True]
    assert np.nanmin(observed(case_of(picture(0.0), clicked(mark_radius=0.0)))[0]) < -3


@pytest.mark.parametrize("hot_spot", [0.0, 6.0])
def test_corners_and_a_real_hot_spot_at_a_mark_are_no_paint(hot_spot):
    corners = np.array([(0, 0, 0), (0.1, 0, 0), (0.1, 0.07, 0), (0, 0.07, 0.0), (0.05, 0, 0), (0.05, 0.035, 0)])
    camera = clicked(points=corners)
    distances = np.linalg.norm(np.indices(SHAPE).T - camera.marks[-1, 3:], axis=2).T
    case = case_of(picture(0.0, dots=()) + hot_spot * np.exp(-(distances**2) / 8), camera)
    assert steadied(case) is case
    with pytest.raises(f.InputError, match=r"camera\.track: needs 3 or more painted marks"):
        steadied(case_of(case.maps[0].readings, replace(camera, track=True)))


def test_a_snapshot_is_placed_by_where_it_shows_the_marks():
    errors, notes = observed(case_of(picture(1.0), clicked(jitter=0.4)))
    assert rms(errors) < 2 * NOISE
    assert any("the camera is fitted to the dots" in note for note in notes)
    assert rms(observed(case_of(picture(1.0), clicked(track=False, mark_radius=1.0)))[0]) > 1


@pytest.mark.slow
def test_a_wind_off_picture_shows_the_bend_of_a_snapshot_and_is_moved_to_it():
    before = picture(0.0, heating=0.5, seed=1)
    found = steadied(case_of(picture(1.0, bend=0.003), clicked(jitter=0.4), before=before)).maps[0]
    for values, heating in ((found.readings, 1.0), (found.before, 0.5)):
        assert rms(observed(case_of(values, found.camera), heating)[0]) < 3 * NOISE


@pytest.mark.slow
@pytest.mark.parametrize(("bend", "way"), [(0.0, "moves by"), (0.003, "moves and bends by")])
def test_a_movie_is_followed_through_a_jump_and_a_vibration(bend, way):
    amounts, heating = np.append([0, 0], 1 + 0.25 * np.sin(np.arange(12) * 2.0)), np.linspace(0, 1, 14) ** 0.5
    frames = np.array([picture(*pair, bend, room=-5.0, seed=k) for k, pair in enumerate(zip(amounts, heating))])  # noqa: B905
    frames[:, 40, 50] += 30
    errors, notes = observed(case_of(frames, clicked(jitter=0.4), "movie"), heating)
    assert rms(errors).max() < 2.5 * NOISE
    assert np.nanmax(np.abs(errors)) < 0.5
    assert any(way in note for note in notes)
    assert [note for note in notes if type(note) is not str] == []


def test_a_still_movie_is_not_resampled_though_its_first_frame_shows_no_marks():
    frames = np.array([picture(0.0, heating, seed=k) for k, heating in enumerate(np.linspace(0, 1, 5))])
    found = steadied(case_of(frames, clicked(), "movie"))
    readings = found.maps[0].readings
    assert np.array_equal(readings[np.isfinite(readings)], frames[np.isfinite(readings)])
    assert len(found.source.warnings) == 1


@pytest.mark.slow
def test_marks_that_vanish_from_a_moving_model_are_a_doubt():
    frames = np.array([picture(min(k, 1), cold=0.4 * (k < 4), seed=k) for k in range(6)])
    (doubt,) = (note for note in steadied(case_of(frames, clicked(), "movie")).source.warnings if type(note) is not str)
    assert "2 pictures show too few marks" in doubt


def spoilt(count, errors, seed=0):
    random = np.random.default_rng(seed)
    points = MIDDLE + random.uniform(-0.03, 0.03, (count, 3))
    marks = np.hstack([points, LENS.project(points)[0] + 0.4 * random.standard_normal((count, 2))])
    for (index, column), error in errors.items():
        marks[index, column] += error
    return f.Camera(marks=marks)


@pytest.mark.parametrize("errors", [{(2, 3): 7.0}, {(5, 0): 0.4}, {(1, 4): 30.0, (7, 3): -20.0}])
def test_marks_that_disagree_are_left_out(errors):
    fitted = pinhole_of(spoilt(12, errors), SHAPE)
    assert fitted.left_out == tuple(index for index, _ in errors)
    assert np.abs(fitted.project(MIDDLE)[0] - LENS.project(MIDDLE)[0]).max() < 0.4


def test_no_mark_is_left_out_for_rough_clicks_alone():
    assert [pinhole_of(spoilt(7 + seed, {}, seed), SHAPE).left_out for seed in range(5)] == [()] * 5


@pytest.mark.slow
def test_a_wrong_mark_is_named_and_its_dot_is_still_masked():
    camera = clicked()
    camera.marks[2, 4] += 9
    case = case_of(picture(0.0), camera)
    assert np.nanmax(np.abs(observed(case)[0])) < 5 * NOISE
    result = f.simulate(replace(case, boundaries={"front": f.Boundary(1e4)}))
    assert result.summary["readings"]["maps/0"]["camera"]["misses"][2] == pytest.approx(9, abs=0.1)
    assert warned(result, "Mark 3 of maps.0")
