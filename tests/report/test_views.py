"""Flat views and colour scales, on surfaces whose coordinates are known exactly."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation

from femihcp.report import colours, sheets

RANDOM = np.random.default_rng(0)
#: A flat nose, a cylinder and a flare of 37 degrees, as (arc length, radius, height) in metres.
CORNERS = np.array([[0, 0, 0], [0.01, 0.01, 0], [0.05, 0.01, 0.04], [0.075, 0.025, 0.06]])


def listed(points):
    return xr.Dataset(coords={name: ("point", part) for name, part in zip("xyz", points.T, strict=True)})


def centres(sheet):
    (left, right), (bottom, top) = sheet.limits
    rows, columns = ((np.arange(size) + 0.5) / size for size in sheet.index.shape)
    return np.meshgrid(left + columns * (right - left), top + rows * (bottom - top))


def flared(count=12000, half_turn=np.pi):
    arc, angle = RANDOM.uniform(0, 0.075, count), RANDOM.uniform(-half_turn, half_turn, count)
    radius, height = (np.interp(arc, CORNERS[:, 0], CORNERS[:, part]) for part in (1, 2))
    return arc, angle, np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])


@pytest.mark.parametrize("turn", [(0, 0, 0), (0, np.pi / 2, 0), (0.3, -2.2, 0.5)], ids=["z", "x", "slanted"])
def test_a_body_of_revolution_is_unwrapped_about_its_own_axis_wherever_that_is(turn):
    arc, angle, points = flared()
    (sheet,) = sheets.sheets_of(listed(Rotation.from_rotvec(turn).apply(points) + np.array([0.3, -0.1, 0.2])))
    along, around = centres(sheet)
    assert sheet.name == "unwrapped"
    assert np.mean(sheet.index < 0) < 0.01
    assert np.nanquantile(abs(sheet(arc) - along), 0.99) < 0.002
    # The angle's zero and sense depend on how the body lies.
    agreement = [abs(np.nanmean(np.exp(1j * (sheet(angle) - sense * around))[along > 0.01])) for sense in (1, -1)]
    assert max(agreement) > 0.995


def test_only_the_side_that_is_read_is_unwrapped_also_across_the_seam():
    _, _, points = flared(6000, np.pi / 3)
    sheet = sheets.unwrapped(listed(points * [-1, -1, 1]))
    assert np.degrees(sheet.limits[1]) == pytest.approx([120, 240], abs=4)


def test_a_fin_is_left_out_of_the_unwrapped_view_and_shown_from_the_side():
    arc, _, points = flared()
    fin = RANDOM.uniform([0.01, 0, 0.015], [0.025, 0, 0.035], (1200, 3)) + RANDOM.choice([-1, 1], (1200, 1)) * [
        0,
        1e-3,
        0,
    ]
    *sides, sheet = sheets.sheets_of(listed(np.vstack([points, fin])))
    assert (bool(sides), sheet.name, sheet.partial) == (True, "unwrapped", True)
    assert np.nanquantile(abs(sheet(np.append(arc, np.full(1200, np.nan))) - centres(sheet)[0]), 0.99) < 0.002


def test_a_wavy_plate_is_not_taken_for_a_flat_cone():
    x, y = RANDOM.uniform(-0.05, 0.05, (2, 4000))
    (sheet,) = sheets.sheets_of(listed(np.column_stack([x, y, 1e-3 * np.sin(60 * x)])))
    assert [name for name, _ in sheet.axes] == ["x", "y"]


def test_a_body_that_is_not_round_is_shown_from_both_sides():
    directions = RANDOM.normal(size=(8000, 3))
    points = directions / np.abs(directions).max(axis=1, keepdims=True) * [0.04, 0.005, 0.02]
    front, back = sheets.sheets_of(listed(points))
    assert [name for name, _ in front.axes] == ["x", "z"]
    assert (np.nanmean(front(points[:, 1]) > 0) > 0.9, np.nanmean(back(points[:, 1]) < 0) > 0.9) == (True, True)


def test_a_cameras_picture_has_axes_in_length():
    across, down = np.meshgrid(np.arange(-39.5, 40) * 5e-4, np.arange(-29.5, 30) * 5e-4)
    height = np.sqrt(np.where(np.hypot(across, down) < 0.012, 0.012**2 - across**2 - down**2, np.nan))
    parts = (across + 0 * height, down + 0 * height, height)
    data = xr.Dataset(coords={name: (("row", "column"), part) for name, part in zip("xyz", parts, strict=True)})
    (sheet,) = sheets.sheets_of(data)
    assert np.abs(np.diff(sheet.limits)).ravel() == pytest.approx([0.024, 0.024], rel=0.02)


def test_thinning_keeps_the_peak_and_a_long_movie_keeps_its_burst():
    values = np.zeros((5000, 30))
    values[3333, 7] = 9.0
    sheet = sheets.space_and_time(values, np.arange(5000.0), np.arange(30.0), "x")
    assert sheet(values).max() == sheet.within(2000, values)(values).max() == 9.0
    assert sheet.within(2000, values).index.size <= 2000


def test_colour_scales_keep_a_small_hot_spot_but_no_dead_pixel_or_wild_rim():
    x, y = np.meshgrid(np.arange(300), np.arange(300))
    values = 100 * np.exp(-((x - 150) ** 2 + (y - 150) ** 2) / 16) + RANDOM.normal(0, 0.5, x.shape)
    sd = 0.4 + 0.2 * x / 300
    sd[:, :4], values[:, :4], values[40, 40] = 900.0, RANDOM.normal(0, 400, (300, 4)), 1e5
    low, high = colours.value_limits(values, sd)
    assert (-35 < low < 0, 95 < high < 135) == (True, True)
    assert colours.spread_limits(sd) == pytest.approx((0.4, 0.75), abs=0.12)
