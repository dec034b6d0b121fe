import re
import shutil

import pytest
from support import block, problem, shipped_case, unknown

import femihcp as f
from femihcp.report import scene
from femihcp.report.display import Display


@pytest.fixture(scope="module")
def cone():
    return f.estimate(shipped_case("blunted_cone", title="<script>alert(1)</script> cone"))


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if path is None:
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        quiet = [
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-quic",
            "--enable-unsafe-swiftshader",
        ]
        yield driver.chromium.launch(executable_path=path, args=quiet)


def opened(browser, result, folder):
    result.save(folder)
    page, troubles = browser.new_context(offline=True).new_page(), []
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
    page.on(
        "request",
        lambda request: (
            None if request.url.startswith("data:") or request.is_navigation_request() else troubles.append(request.url)
        ),
    )
    page.goto((folder / "report.html").as_uri())
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert not troubles
    return page


def test_a_map_report_opens_offline_leads_with_the_verdict_and_turns(browser, cone, tmp_path):
    page = opened(browser, cone, tmp_path)
    assert page.inner_text("h1") == "<script>alert(1)</script> cone"
    assert page.inner_text("h1 + .verdict").startswith("Verdict: sound.")
    assert re.search(r"5\d\d\.\d ± \d\.\d W/\(m² K\)", page.inner_text(".verdict + table"))
    assert page.locator("h2").all_inner_texts() == [
        "Estimate",
        "On the body",
        "The one-dimensional reduction",
        "Fit and residuals",
        "Convergence and work",
        "Inputs",
    ]
    canvas = page.locator("canvas")
    canvas.hover()
    before = canvas.evaluate("canvas => canvas.toDataURL()")
    page.mouse.down()
    page.mouse.move(canvas.bounding_box()["x"] + 600, canvas.bounding_box()["y"] + 300, steps=3)
    assert canvas.evaluate("canvas => canvas.toDataURL()") != before


def test_a_movie_report_has_a_frame_slider(browser, tmp_path):
    seen = f.Map(boundary="front", time=[0, 0.2, 0.4, 0.6, 0.8], pixel_size=1e-3)
    given = problem(
        block(0.008, 0.006),
        seen,
        front=f.Boundary(unknown("movie", "1e6 * t * x")),
        settings={"mesh": f.Resolution(size=4e-3)},
    )
    page = opened(browser, f.estimate(given), tmp_path)
    assert page.locator(".movie img:visible").get_attribute("alt") == "0.4 s"
    page.locator("input[type=range]").fill("3")
    assert page.locator(".movie img:visible").get_attribute("alt") == "0.6 s"


def test_pyvista_draws_the_surface_and_a_missing_opengl_costs_only_that_picture(cone, tmp_path, monkeypatch):
    cone.save(tmp_path / "drawn")
    if not (tmp_path / "drawn" / "figures" / "surface.png").exists():
        pytest.skip("there is no OpenGL here")
    monkeypatch.setattr(scene.sys, "executable", shutil.which("false"))
    cone.save(tmp_path / "plain")
    assert "PyVista could not draw" in (tmp_path / "plain" / "report.html").read_text()
    assert (
        len(list((tmp_path / "plain" / "figures").iterdir()))
        == len(list((tmp_path / "drawn" / "figures").iterdir())) - 1
    )


def test_a_result_shows_itself_in_a_notebook(cone):
    shown = cone._repr_html_()
    assert ("data:image/png" in shown, "boundaries.surface.h" in shown, "<script" in shown) == (True, True, False)


@pytest.mark.parametrize(
    ("value", "unit", "sd", "text"),
    [
        (601.234, "W/m2/K", 1.54, "601.2 ± 1.5 W/(m² K)"),
        (393.15, "K", 0.25, "120.00 ± 0.25 °C"),
        (43792.0, "W/m2", 812.0, "43.79 ± 0.81 kW/m²"),
        (1.85e-5, "m", 7e-8, "18.500 ± 0.070 µm"),
    ],
)
def test_numbers_are_rounded_to_their_uncertainty(value, unit, sd, text):
    assert (
        Display({"display_units": {"K": {"unit": "degC", "scale": 1, "offset": 273.15}}}).text(value, unit, sd) == text
    )
