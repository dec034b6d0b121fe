"""The tunnel tutorial as it is printed, with its clicks made in Chromium."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from clicking import Clicker
from test_manual import CLICKED, ROOT, blocks

import femihcp as f

PAGE = ROOT / "docs" / f"{CLICKED}.md"


def follow(steps, folder):
    # The command `true` stands in for the browser that `pick` opens.
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for kind, text in steps:
        if kind == "toml":
            (folder / "tunnel.toml").write_text(text, encoding="utf-8")
            continue
        words = ["sh", "-ec", text] if kind == "sh" else [sys.executable, "-c", text]
        done = subprocess.run(words, cwd=folder, env=environment | {"BROWSER": "true"}, capture_output=True, text=True)
        assert done.returncode == 0, f"{text}\n{done.stderr}"


def click_through(user, folder):
    """Steps 3 to 5. Gives the groups block, and the lines for the map."""
    rows = re.findall(r"^\| [a-z, ]+ \|((?: -?[\d.]+ \|){5})$", PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    user.page.get_by_label("Strong contrast").check()
    for mark in np.array([row.split("|")[:5] for row in rows], dtype=float):
        user.mark(mark[:3], mark[3:], aside=2)
    assert len(user.misses()) == 8 and max(map(float, user.misses())) < 0.5
    user.save("marks.csv", folder)

    user.press("Name faces and solids")
    user.name("top", (25, 0, 0), (70, 0, 6))
    user.page.get_by_label("solids", exact=True).check()
    user.name("plate", (45, -25, -9))

    user.press("Draw a mask")
    for corner in [(67.5, 57.5), (67.5, 67.5), (77.5, 67.5), (77.5, 57.5), (67.5, 57.5)]:
        user.click("picture", corner)
    user.save("mask.tif", folder)
    return [user.page.text_content(f"#{name}") for name in ("groups-block", "camera-line", "mask-line")]


@pytest.mark.slow
def test_the_tutorial_finds_the_streaks_that_the_cfd_misses(browser, tmp_path):
    *before, (_, case), run = blocks(PAGE)
    follow(before, tmp_path)
    with Clicker(browser, written=tmp_path / "results" / "tunnel-pick" / "pick.html") as user:
        groups, *lines = click_through(user, tmp_path)
    assert all(line in case for line in lines)
    case, count = re.subn(r"\[body.groups\]\n.*?(?=\n\n)", lambda _: groups, case, flags=re.DOTALL)
    assert count == 1
    follow([("toml", case), run], tmp_path)

    result = f.load_result(tmp_path / "tunnel")
    top = result.boundaries["top"]
    top = top.where(top["seen"] > 0)
    ramp, stream = 50 * np.exp(-(((top["x"] - 0.072) / 0.014) ** 2)), 0.04 * 1000 * 1005
    computed = (20 + 30 * np.exp(-top["x"] / 0.015) + ramp) / stream
    real = computed + 0.25 * ramp * np.cos(top["y"] / 0.002) / stream
    error = abs(top["stanton"] - real) / real.max()
    assert result.verdict == "sound"
    assert top["stanton"].count() > 11_000 and top["stanton"][70:76, 60:66].count() == 0
    assert np.sqrt((error**2).mean()) < 0.005 and error.max() < 0.04
    assert abs(top["stanton_true"] - computed).max() < 0.01 * computed.max()
    assert "Stanton number on the top, beside CFD" in (tmp_path / "tunnel" / "report.html").read_text(encoding="utf-8")
