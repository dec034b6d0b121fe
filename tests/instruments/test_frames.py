"""Faulty frames, recalibrations and outliers in movies and tables, against exact solutions."""

import numpy as np
import pytest
from faulty_movies import COLUMNS, NOISE, PATTERNS, ROWS, SHAPE, asked_of, filmed, movie_of, rises_of, screen_movie
from faulty_records import FINER, INTERVAL, WALLS, step_response
from support import warned

import femihcp as f
from femihcp.instruments.faults import find_faults
from femihcp.instruments.heat_path import HeatPath
from femihcp.instruments.layout import listed
from femihcp.instruments.neighbours import Neighbours
from femihcp.instruments.screening import odd_pixels, odd_points
from femihcp.problem.verdict import Doubt


def spot_movie(wall, camera="flickering", pattern="spot"):
    random = np.random.default_rng(1)
    return filmed(camera, movie_of("smooth", pattern, wall, 150, random), random)


def doubts(faults):
    return [note for note in faults.notes if isinstance(note, Doubt)]


@pytest.mark.parametrize(("wall", "camera", "table"), [("surface", "sluggish", False), ("back", "flickering", True)])
def test_shutter_frozen_and_leaping_frames_are_counted(wall, camera, table):
    readings = spot_movie(wall, camera)
    readings[20] += 25
    readings[35:37, 4:10] -= 40
    readings[50:54] = np.random.default_rng(0).normal(60, 1, (4, *SHAPE))
    readings[70:73] = readings[69]
    faults = screen_movie(readings, wall, table)
    assert list(np.flatnonzero(faults.times)) == [20, 35, 36, 50, 51, 52, 53, 70, 71, 72]
    assert sum(int(note.split()[0]) for note in faults.notes if " frames that " in note) == 10
    assert not doubts(faults) and not faults.jumps


@pytest.mark.parametrize("rows", [slice(0, 3), slice(60, 78), slice(92, None)])
def test_a_shutter_may_stay_closed_or_be_at_an_end(rows):
    readings = spot_movie("surface")
    readings[rows] = np.random.default_rng(0).normal(-200, 1, readings[rows].shape)
    assert np.array_equal(np.flatnonzero(screen_movie(readings, "surface").times), np.arange(100)[rows])


def test_a_small_block_that_leaps_costs_only_its_pixels():
    readings = spot_movie("surface")
    readings[40:43, 2:5, 3:7] += 80
    faults = screen_movie(readings, "surface")
    assert not faults.times.any()
    assert {row: len(points) for row, points in faults.lone.items()} == {40: 12, 41: 12, 42: 12}


def test_frames_that_are_held_are_no_reason_for_doubt():
    faults = screen_movie(np.repeat(spot_movie("surface")[::2], 2, axis=0), "surface")
    # Equal frames at the very start pass for a baseline that was filled in.
    assert list(np.flatnonzero(faults.times)) == list(range(3, 100, 2))
    assert not doubts(faults) and not faults.jumps


SHIFTS = {
    "uniform": np.full(SHAPE, -20.0),
    "pixel by pixel": np.random.default_rng(5).normal(0, 2, SHAPE),
    "sloping": 3.0 * (ROWS - 10) + COLUMNS,
}


@pytest.mark.parametrize(
    ("shift", "wall", "frozen"),
    [
        ("uniform", "surface", False),
        ("uniform", "back", False),
        ("uniform", "thin", True),
        ("pixel by pixel", "surface", False),
        ("pixel by pixel", "back", True),
        ("sloping", "surface", True),
    ],
)
def test_a_recalibration_becomes_a_jump(shift, wall, frozen):
    readings = spot_movie(wall)
    if frozen:
        readings[57:60] = readings[56]
    readings[60:] += SHIFTS[shift]
    faults = screen_movie(readings, wall)
    (jump,) = faults.jumps
    assert jump.time == 60 * INTERVAL and faults.times.sum() == 3 * frozen and not doubts(faults)
    size = NOISE * np.sqrt(np.mean(SHIFTS[shift] ** 2))
    left = NOISE * SHIFTS[shift].ravel() - faults.shifts.get(60, 0.0)
    assert 0.8 * np.sqrt(np.mean(left**2)) < jump.sd < 1.3 * size


def test_a_uniform_step_on_a_foil_may_be_a_flash():
    readings = spot_movie("thin")
    readings[60:] += 20
    faults = screen_movie(readings, "thin")
    assert not faults.jumps and "steps at 0.6 s" in doubts(faults)[0]


@pytest.mark.parametrize("wall", ["surface", "thin", "back"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_real_steps_and_pulses_of_flux_are_left_alone(pattern, wall):
    at = np.arange(100 * FINER) / FINER
    flux = (at > 20.3) + 4.0 * (abs(at - 45) < 1.2) - 1.5 * (at > 75.6)
    rises = rises_of(flux, pattern, wall)
    faults = screen_movie(filmed("flickering", 400 * rises / rises.max(), np.random.default_rng(0)), wall)
    assert not faults and not faults.jumps and not faults.notes


@pytest.mark.parametrize("dimension", [1, 2])
def test_outliers_among_scattered_points_on_a_sphere(dimension):
    random = np.random.default_rng(0)
    points = random.standard_normal((3000, dimension + 1))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    values = 20 * points[:, 0] ** 2 + 10 * (points[:, 1] > 0.5) + random.normal(0, 0.05, 3000)
    neighbours = Neighbours(points, np.arange(3000))
    assert neighbours.dimension == dimension and not odd_points(values, neighbours).any()
    odd = np.flatnonzero(points[:, 1] < 0)[:4]
    values[odd] += [15, -15, 40, -300]
    assert np.array_equal(np.flatnonzero(odd_points(values, neighbours)), odd)


@pytest.mark.parametrize(("spacing", "is_doubted"), [(5e-4, False), (0.02, True)])
def test_an_outlier_among_remote_points_may_be_a_hot_spot(spacing, is_doubted):
    points = spacing * np.outer(np.arange(60.0), [1, 0])
    values = np.random.default_rng(0).normal(310, 0.05, 60)
    values[30] += 20
    table = f.Map(boundary="front", time=2.0, points=points[:, :1], coordinates=("x",), readings=values)
    faults = find_faults(np.array([2.0]), values[None], table, listed(points), HeatPath(diffusivity=4e-6, start=0.0))
    assert list(np.flatnonzero(faults.points)) == [30] and bool(doubts(faults)) == is_doubted


def test_a_pinpoint_of_heat_stays_and_a_cluster_of_hot_pixels_goes():
    picture = 50 * PATTERNS["pinpoint"] + np.random.default_rng(0).normal(0, 0.05, SHAPE)
    hot = (ROWS // 2 == 2) & (COLUMNS // 2 == 2)
    picture[hot] += 50
    assert np.array_equal(odd_pixels(picture), hot)
    table = Neighbours(np.column_stack([ROWS.ravel(), COLUMNS.ravel()]).astype(float), np.arange(ROWS.size))
    assert np.array_equal(odd_points(picture.ravel(), table), hot.ravel())


def test_a_shutter_and_a_recalibration_do_not_reach_the_flux():
    times = INTERVAL * np.arange(1, 80)
    rises = np.append(0, 2e5 * step_response(times, *WALLS["surface"])) / NOISE
    random = np.random.default_rng(0)
    readings = filmed("white", rises[:, None, None] * PATTERNS["uniform"], random)
    readings[40:43] = random.normal(-100, 1, (3, *SHAPE))
    readings[43:] += random.normal(15, 3, SHAPE)
    result = f.estimate(asked_of(readings, "surface"))
    assert warned(result, "3 frames") and warned(result, "recalibration")
    front = result.boundaries["front"].isel(time=slice(3, None))
    errors = np.abs(front["flux"].values - 2e5)
    assert errors.max() < 0.02 * 2e5
    assert np.mean(errors < 1.96 * front["flux_sd"].values) > 0.85 and front["flux_sd"].mean() < 0.01 * 2e5
