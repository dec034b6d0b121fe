"""The page in Chromium: what the pointer reads is what the result holds."""

import re

import numpy as np
import pytest
from support import T0, block, plate, problem, wall_rise

import femihcp as f
from femihcp.report.display import with_spread

pytestmark = pytest.mark.slow

TIMES = np.linspace(0, 1, 11)
FLUX = "boundaries.front.flux"


@pytest.fixture(scope="module")
def movie():
    """A flux that differs along x and y, beside a CFD that is 10% higher."""
    x, y = np.meshgrid(np.arange(12) + 0.5, np.arange(8) + 0.5)
    readings = T0 + wall_rise(TIMES, 0.0)[:, None, None] * (1 + x / 12 + y / 24)
    readings += np.random.default_rng(0).normal(0, 0.02, readings.shape)
    film = f.Map(boundary="front", time=TIMES, pixel_size=(1e-3,), readings=readings, noise=f.Noise(0.02))
    result = f.estimate(problem(block(0.012, 0.008, thickness=5e-3), film, front=f.Boundary(f.Unknown("movie"))))
    data = result.boundaries["front"]
    data["flux_true"] = 1.1 * data["flux"]
    result.summary["fields"][FLUX]["true_file"] = "cfd.dat"
    return result


@pytest.fixture(scope="module")
def page(browser, movie, tmp_path_factory):
    movie.save(folder := tmp_path_factory.mktemp("movie"))
    return opened(browser, folder)


def opened(browser, folder):
    page = browser.new_context(offline=True).new_page()
    page.goto((folder / "report.html").as_uri())
    return page


def pointed(figure, x, y=None, panel=0):
    """The label with the pointer at (x, y) on the figure's axes."""
    area = figure.locator("script").evaluate("script => JSON.parse(script.textContent).areas")[panel]
    (left, top, width, height), plot = area["box"], figure.locator(".plot")
    across, up = (
        0.5 if value is None else (value - area[axis]["limits"][0]) / np.diff(area[axis]["limits"])[0]
        for axis, value in (("x", x), ("y", y))
    )
    size = plot.bounding_box()
    plot.scroll_into_view_if_needed()
    figure.page.mouse.move(0, 0)
    plot.hover(position={"x": size["width"] * (left + width * across), "y": size["height"] * (top + height * (1 - up))})
    figure.page.wait_for_selector("#tip:not([hidden])")
    return figure.page.inner_text("#tip")


def words_for(point):
    return with_spread(float(point["flux"]) / 1e3, float(point["flux_sd"]) / 1e3) + " kW/m²"


def test_pointing_at_a_map_reads_the_measurement_its_band_and_the_cfd(page, movie):
    assert page.inner_text("h2") == "Heat flux on the front face, beside CFD"
    frame = movie.boundaries["front"].sel(time=movie.summary["fields"][FLUX]["at"]["time"])
    for panel, row, column in ((0, 1, 9), (2, 6, 2)):
        label = pointed(page.locator("figure").first, column + 0.5, row + 0.5, panel)
        point = frame.isel(row=row, column=column)
        flux, sd = float(point["flux"]) / 1e3, float(point["flux_sd"]) / 1e3
        assert label.startswith(f"Measurement: {words_for(point)}")
        band = map(float, re.search(r"95% band: (\S+) to (\S+)", label).groups())
        assert list(band) == pytest.approx([flux - 1.96 * sd, flux + 1.96 * sd], abs=sd / 5)
        assert float(re.search(r"\nCFD: (\S+)", label)[1]) == pytest.approx(1.1 * flux, rel=0.005)
        assert float(re.search(r"− CFD: (\S+)", label)[1]) == pytest.approx(-0.1 * flux, abs=sd / 5)
        assert list(map(float, re.findall(r"[xy] = (\S+) mm", label))) == pytest.approx(
            [column + 0.5, row + 0.5], abs=0.1
        )
    page.mouse.move(0, 0)
    assert page.locator("#tip").is_hidden()


def test_a_movie_plays_pauses_and_is_read_at_the_frame_that_is_shown(page, movie):
    player = page.locator(".movie")
    player.locator("input").fill("2")
    assert player.locator("output").inner_text() == "t = 0.2 s"
    assert words_for(movie.boundaries["front"].isel(time=2, row=5, column=3)) in pointed(player, 3.5, 5.5)
    before = player.locator("canvas").evaluate("canvas => canvas.toDataURL()")
    player.get_by_role("button", name="Play").click()
    page.wait_for_function("before => document.querySelector('.movie canvas').toDataURL() != before", arg=before)
    player.get_by_role("button", name="Pause").click()
    stopped = player.locator("output").inner_text()
    page.wait_for_timeout(400)
    assert player.locator("output").inner_text() == stopped


def test_on_paper_frames_stand_for_the_movie(page):
    assert (page.locator(".movie").is_visible(), page.locator(".paper").is_visible()) == (True, False)
    page.emulate_media(media="print")
    shown = page.locator(".movie").is_visible(), page.locator(".paper").is_visible()
    page.emulate_media(media="screen")
    assert shown == (False, True)


def test_the_page_rounds_as_the_terminal_does(page):
    random = np.random.default_rng(1)
    values = random.normal(size=300) * 10.0 ** random.integers(-8, 9, 300)
    cases = [
        [value, abs(value) * 10 ** random.uniform(-6, 1), bool(index % 5 == 0)] for index, value in enumerate(values)
    ]
    shown = page.evaluate("cases => cases.map(([value, sd, warm]) => femihcp.reading(value, sd, '', warm)[0])", cases)
    assert shown == [with_spread(*case) for case in cases]


def test_pointing_at_a_curve_reads_its_nearest_sample_on_a_clock_far_from_zero(browser, tmp_path):
    times = np.linspace(0, 5, 51)
    readings = T0 + wall_rise(times, 1e-3) + np.random.default_rng(0).normal(0, 0.02, 51)
    sensor = f.Sensor(name="<!--<script>", depth=1e-3, times=3e6 + times, readings=readings)
    result = f.estimate(problem(plate(), sensor, front=f.Boundary(f.Unknown("history"))))
    result.save(tmp_path)
    label = pointed(opened(browser, tmp_path).locator("figure").first, 3e6 + 4.72)
    assert words_for(result.boundaries["front"].isel(time=47)) in label
    assert label.endswith("time = 3000004.7 s")
