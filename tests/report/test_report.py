import re

import pytest
from support import shipped_case

import femihcp as f


@pytest.fixture(scope="module")
def cone():
    return f.estimate(shipped_case("blunted_cone", title="<script>alert(1)</script> cone"))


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


def test_a_map_report_opens_offline_leads_with_the_verdict(browser, cone, tmp_path):
    page = opened(browser, cone, tmp_path)
    assert page.inner_text("h1") == "<script>alert(1)</script> cone"
    assert page.inner_text("h1 + .verdict").startswith("Verdict: sound.")
    assert re.search(r"on the cone\s+5[23]\d ± \d W/\(m² K\) at the tip", page.inner_text(".verdict + table"))
    assert page.locator("h2").all_inner_texts() == [
        "Heat-transfer coefficient on the cone",
        "On the body",
        "The one-dimensional reduction",
        "How well the model fits the readings",
        "Method and computation",
        "Inputs",
    ]


def test_a_result_shows_itself_in_a_notebook(cone):
    shown = cone._repr_html_()
    assert ("data:image/png" in shown, "coefficient on the cone" in shown, "<script" in shown) == (True, True, False)
