"""The report's view of the body."""

import io
import re

import numpy as np
import pytest
from matplotlib.image import imread
from support import block, cone, problem, unknown

import femihcp as f
from femihcp.geometry.pinhole import pinhole_of
from femihcp.geometry.skin import Skin
from femihcp.report import painting
from femihcp.report.body_view import ColourBar
from femihcp.report.estimates import page as page_of
from femihcp.report.page import Page, html_of
from femihcp.report.still import still_of


@pytest.fixture(scope="module")
def chequered():
    """A result in which 1 mm pixels alternate between 10 and 20 kW/m², on a mesh of 5 mm. One is wild, one unseen."""
    seen = f.Map(boundary="front", time=0.5, pixel_size=1e-3, noise=f.Noise(0.02))
    law, settings = f.Boundary(unknown("map", "1.5e4")), {"mesh": f.Resolution(size=5e-3)}
    result = f.estimate(problem(block(0.02, 0.015), seen, front=law, settings=settings))
    front = result.boundaries["front"]
    front["flux"].values = 1e4 + 1e4 * (np.indices((15, 20)).sum(axis=0) % 2)
    front["flux"].values[0, 0] = 1e6
    front["flux_sd"].values = np.full((15, 20), 200.0)
    front["seen"] = front["flux"].where(False, 1.0)
    front["seen"].values[7, 10] = 0
    return result


def opened(browser, result, script=""):
    whole = page_of(result.summary, result._groups)
    page = browser.new_context(offline=True, viewport={"width": 1100, "height": 800}).new_page()
    section = next(section for section in whole.sections if section.title == "On the body")
    page.set_content(f"<script>{script}</script>" + html_of(Page("", [], [], [section])))
    page.wait_for_selector(".viewer.live, .viewer[hidden]", state="attached")
    return page


@pytest.mark.slow
def test_pointing_reads_the_pixel_that_is_drawn_there_and_paper_gets_the_still(browser, chequered):
    page = opened(browser, chequered)
    canvas, still = page.locator(".viewer canvas"), page.locator(".paper img")
    assert not still.is_visible()
    ticks = [float(text) for text in page.locator(".bar span").all_inner_texts()]
    assert ticks == [10, 12, 14, 16, 18, 20]
    box = canvas.bounding_box()
    assert page.locator(".bar").bounding_box()["x"] > box["x"] + box["width"]
    before = canvas.screenshot()
    greens, checked = imread(io.BytesIO(before))[..., 1], 0
    for step in range(12):
        across, down = 260 + 31 * step, 130 + 19 * step
        page.mouse.move(box["x"] + across, box["y"] + down)
        tip = page.inner_text("#tip")
        x, y = (float(re.search(rf"{axis} = ([\d.]+)", tip)[1]) for axis in "xy")
        if max(abs(x % 1 - 0.5), abs(y % 1 - 0.5)) < 0.4 and (int(y), int(x)) != (7, 10):
            is_high, checked = (int(x) + int(y)) % 2, checked + 1
            expected = ("10.00 ± 0.20 kW/m²\n95% band: 9.61 to 10.39", "20.00 ± 0.20 kW/m²\n95% band: 19.61 to 20.39")
            assert tip.startswith(expected[is_high])
            assert (greens[down, across] > 0.5) == is_high
    assert checked > 4
    page.mouse.down()
    page.mouse.move(box["x"] + 300, box["y"] + 300, steps=2)
    page.mouse.up()
    page.mouse.move(0, 0)
    assert canvas.screenshot() != before
    page.emulate_media(media="print")
    assert still.is_visible() and not canvas.is_visible()
    page.context.close()


@pytest.mark.slow
def test_the_still_stands_in_where_there_is_no_webgl(browser, chequered):
    page = opened(browser, chequered, "HTMLCanvasElement.prototype.getContext = () => null")
    assert page.locator(".paper img").is_visible() and not page.locator(".viewer").is_visible()
    page.context.close()


def test_the_still_has_the_pixels_and_leaves_out_the_unseen_one(chequered):
    values, facing = still_of(painting.scene_of(chequered.summary, chequered._groups, "flux"))
    found, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    assert found.tolist() == [1e4, 2e4, 1e6]
    assert 299 * counts / counts.sum() == pytest.approx([149, 149, 1], abs=0.3)
    # The first pixel is at the top left, as in the picture.
    assert (np.argwhere(values == 1e6).mean(axis=0) < 0.2 * np.array(values.shape)).all()
    assert np.isnan(facing[0, 0])


def test_the_view_opens_from_the_camera():
    camera = f.Camera(
        position=(0.1, 0, 0.015), look_at=(0, 0, 0.015), up=(0, 0, -1), focal_length=150, image_size=(60, 50)
    )
    seen = f.Map(boundary="surface", time=1.0, camera=camera)
    result = f.simulate(problem(cone(), seen, surface=f.Boundary(f.Formula("1e5 * exp(-z / 0.01)"))))
    scene = painting.scene_of(result.summary, result._groups, "wall_temperature")
    assert scene.view == pytest.approx(np.array([[0, -1, 0], [0, 0, -1], [1, 0, 0]]))
    ((overlay,), skin) = scene.surfaces[0].overlays, scene.surfaces[0].skin
    assert overlay.covers.any() and skin.points[skin.triangles[overlay.covers], 0].min() > -1e-3
    values = still_of(scene)[0]
    assert np.nanmean(values[:50]) > np.nanmean(values[-50:]) + 5


def test_a_picture_is_not_painted_on_what_another_part_hides():
    pinhole = pinhole_of(f.Camera(position=(0, 0, 1), look_at=(0, 0, 0), up=(0, 1, 0), focal_length=500), (41, 41))
    corners = 0.01 * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0]])
    points = np.vstack([corners, corners - [0, 0, 0.05], corners[::-1]])
    skin = Skin(points, np.arange(9).reshape(3, 3), None, np.arange(3))
    rows, columns = np.indices((41, 41)) - 20
    spots = np.dstack([columns, -rows, 0 * rows]) / 500
    assert painting._through_lens(skin, spots, pinhole)[1].tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("low", "high", "ticks"),
    [(-3.2, 47.1, "0 10 20 30 40"), (0.00113, 0.00171, "0.0012 0.0013 0.0014 0.0015 0.0016 0.0017")],
)
def test_ticks_are_round(low, high, ticks):
    assert [text for _, text in ColourBar("", low, high, (False, False)).ticks] == ticks.split()
