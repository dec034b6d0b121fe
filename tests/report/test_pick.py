"""`femihcp pick`, by real clicks in Chromium."""

import io
import shutil
import tomllib

import numpy as np
import pytest
import tifffile
from clicking import Clicker
from matplotlib.image import imread
from typer.testing import CliRunner

import femihcp as f
from femihcp.cli.main import app
from femihcp.files.draft import read_draft
from femihcp.geometry.own import named_parts
from femihcp.geometry.pinhole import pinhole_of
from femihcp.problem.shipped import shipped

BLOCK = """format = 1
title = "</title><script>alert(1)</script>"
[body]
shape = "block"
size = ["40 mm", "30 mm"]
layers = [{ thickness = "12 mm", material = "plastic" }]
"""
REST = """initial_temperature = "300 K"
[materials.plastic]
conductivity = 0.2
density = 1000
specific_heat = 2000
[boundaries.front]
flux = { estimate = "map" }
[mesh]
size = "8 mm"
"""
MAP = """[[maps]]
boundary = "front"
file = "frame.npy"
unit = "K"
time = "1 s"
"""
SHAPE = (60, 80)
EYE, FOCAL_LENGTH = np.array([75.0, 70.0, -110.0]), 190.0
AWAY = (np.array([20.0, 15.0, 4.0]) - EYE) / np.linalg.norm(np.array([20.0, 15.0, 4.0]) - EYE)
ACROSS = np.cross([0, 1, 0], AWAY) / np.linalg.norm(np.cross([0, 1, 0], AWAY))
AXES = np.array([np.cross(AWAY, ACROSS), ACROSS, AWAY])
CENTRE = (np.array(SHAPE) - 1) / 2
CORNERS = [(0, 0, 0), (40, 0, 0), (40, 30, 0), (0, 30, 0), (40, 0, 12), (40, 30, 12), (0, 30, 12)]


def pixel_of(point):
    local = AXES @ (np.array(point) - EYE)
    return CENTRE + FOCAL_LENGTH * local[:2] / local[2]


def true_flux(x, y):
    """In W/m², at a place in mm. It is linear, so no heat flows along the surface but at the rim."""
    return 2000 + 100 * x + 40 * y


def write_block(folder, text=BLOCK + MAP):
    """The front of a thick block after 1 s, T = T0 + 2 q √(t / π k ρ c), with a warm wire across two columns."""
    rays = np.dstack([(np.moveaxis(np.indices(SHAPE), 0, -1) - CENTRE) / FOCAL_LENGTH, np.ones(SHAPE)]) @ AXES
    x, y, _ = np.moveaxis(EYE - EYE[2] * rays / rays[..., 2:], -1, 0)
    on_front = (np.abs(x - 20) < 20) & (np.abs(y - 15) < 15)
    picture = 300 + on_front * 2 * true_flux(x, y) / np.sqrt(np.pi * 0.2 * 2e6)
    picture[:, 30:32] += 4
    np.save(folder / "frame.npy", picture + np.random.default_rng(1).normal(0, 0.02, SHAPE))
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


@pytest.mark.slow
def test_clicked_marks_and_a_drawn_mask_give_the_true_flux(browser, tmp_path):
    case = write_block(tmp_path, BLOCK + MAP + 'camera = { marks = "marks.csv" }\nmask = "mask.png"\n')
    errors = np.random.default_rng(2).normal(0, 0.1, (len(CORNERS), 2))
    with Clicker(browser, case) as user:
        assert user.page.inner_text("h1") == "</title><script>alert(1)</script>"
        for corner, error in zip(CORNERS, errors, strict=True):
            user.press("+z" if corner[2] else "−z")
            user.mark(corner, pixel_of(corner) + error, aside=3)
        shown = [float(miss) for miss in user.misses()]
        # The outline has the nine edges that face the camera, and not the three behind.
        ends = np.array(user.page.evaluate("pick.picture.lines"))[..., :2].reshape(-1, 2)
        gaps = [np.linalg.norm(ends - pixel_of(point), axis=1).min() for point in [*CORNERS, (0, 0, 12)]]
        assert max(gaps[:-1]) < 0.5 and gaps[-1] > 2
        user.save("marks.csv")
        user.press("Draw a mask")
        for corner in [(-0.4, 29.3), (-0.4, 31.7), (59.4, 31.7), (59.4, 29.3), (-0.4, 29.3)]:
            user.click("picture", corner)
        user.save("mask.tif")
        lines = [user.page.text_content(f"#{name}-line") for name in ("camera", "mask")]
    assert np.array_equal(tifffile.imread(tmp_path / "mask.tif") == 0, np.isin(np.indices(SHAPE)[1], (30, 31)))

    case.write_text(BLOCK + REST + MAP + "\n".join(lines))
    problem = f.load_case(case)
    marks = problem.maps[0].camera.marks
    assert marks[:, :3] == pytest.approx(np.array(CORNERS) / 1e3)
    result = f.estimate(problem)
    camera = result.summary["readings"]["maps/0"]["camera"]
    assert np.sqrt(np.mean(np.square(shown))) == pytest.approx(camera["reprojection_error"], abs=0.01)
    front = result.boundaries["front"]
    inner = (front["seen"] > 0) & (abs(front["x"] - 0.02) < 0.017) & (abs(front["y"] - 0.015) < 0.012)
    error = (front["flux"] / true_flux(1e3 * front["x"], 1e3 * front["y"]) - 1).where(inner)
    assert inner.sum() > 800
    assert abs(error).max() < 0.02


@pytest.mark.slow
def test_a_zoomed_click_hits_its_pixel_and_saved_work_can_be_taken_up_again(browser, tmp_path):
    case = write_block(tmp_path, BLOCK + MAP + 'axes = ["column", "row", "frame"]\nmask = "mask.tif"\n')
    case.write_text(case.read_text() + 'camera = { marks = "marks.csv", length_unit = "in" }\n')
    movie = np.zeros((20, 12, 5))
    movie[13, 4, -1] = 1
    np.save(tmp_path / "frame.npy", movie)
    with Clicker(browser, case) as user:
        user.zoom("picture", (5, 12), 400)
        # The one white pixel is found on the screen, so the page's own idea of where it is has no part.
        box = user.page.locator("#picture canvas").bounding_box()
        rows, columns = np.nonzero(imread(io.BytesIO(user.page.screenshot(clip=box)))[2:-2, 2:-2, 0] > 0.9)
        assert np.ptp(rows) > 2 * box["height"] / 12
        user.page.mouse.click(box["x"] + 2.5 + columns.mean(), box["y"] + 2.5 + rows.mean())
        user.press("−z")
        user.zoom("model", (25.4, 12.7, 0), 100)
        user.click("model", (25.4, 12.7, 0))
        user.press("Fit")
        user.press("Type a mark")
        for number in "12034":
            user.page.keyboard.type(number)
            user.page.keyboard.press("Tab")
        user.drag("picture", (3, 4), (8, 6))
        user.mark((20, 15, 0), (1, 1))
        user.page.get_by_role("button", name="Delete").last.click()
        user.save("marks.csv")
        user.press("Draw a mask")
        user.page.get_by_label("a brush").check()
        user.page.get_by_label("radius").fill("0.6")
        user.drag("picture", (2, 3), (2, 9))
        user.drag("picture", (9, 3), (9, 9))
        user.press("Undo")
        user.save("mask.tif")
    (again,) = read_draft(case, {}).maps
    expected = np.array([[0.0254, 0.0127, 0, 4, 13], [0.001, 0.002, 0, 8, 6]])
    assert again.camera.marks[:, :3] == pytest.approx(expected[:, :3], abs=1e-4)
    assert again.camera.marks[:, 3:] == pytest.approx(expected[:, 3:], abs=0.05)
    assert np.argwhere(~again.kept).tolist() == [[2, column] for column in range(3, 10)]
    with Clicker(browser, case) as user:
        assert user.page.get_by_label("x of mark 2").input_value() == "1"
        user.press("Draw a mask")
        assert user.page.inner_text("#dropped") == "7 pixels dropped, of 240."


@pytest.mark.slow
def test_the_groups_block_names_what_was_clicked(browser, tmp_path):
    shutil.copy(shipped("cases") / "cone_flare.step", tmp_path)
    case, body = tmp_path / "case.toml", '[body]\nshape = "cad"\nfile = "cone_flare.step"\nlength_unit = "mm"\n'
    case.write_text(body + "groups = { base = { faces = [[0, 25, 200]] } }")
    with Clicker(browser, case) as user:
        user.press("+y")
        user.name("cone", (0, 15, 100))
        user.page.get_by_label("faces as drawn").check()
        user.name("a/b", (0, 31, 170))
        assert "slash" in user.page.inner_text("#name-fault")
        user.name('the "window"')
        user.page.get_by_label("solids", exact=True).check()
        user.name("insert", (0, 31, 170))
        block = user.page.inner_text("#groups-block")
    groups = {name: f.Group(**group) for name, group in tomllib.loads(block)["body"]["groups"].items()}
    regions = {"insert": "peek", "body": "steel"}
    model = f.CadBody(
        file=tmp_path / "cone_flare.step", length_unit=1e-3, regions=regions, groups=groups, initial_temperature=300
    )
    parts, names = named_parts(model)
    spans = {}
    for name, patches in names.boundaries.items():
        heights = 1e3 * parts.points[parts.facets[np.isin(parts.patches, patches)], 2]
        spans[name] = round(heights.min()), round(heights.max())
    # The cone runs smoothly into its nose, and the insert's face into the flare.
    assert spans == {"base": (200, 200), "cone": (0, 140), 'the "window"': (150, 190), "outside": (63, 200)}
    assert 1e9 * parts.volumes[names.regions == 0] == pytest.approx([40 * 5 * 29.1 * np.pi / 3], rel=0.02)


def some_marks(kind):
    random = np.random.default_rng(3)
    points = random.uniform(0, 1, (6 if kind == "few" else 12, 3)) * [40, 30, 0 if kind == "plane" else 25]
    pixels = 8 * (np.array([pixel_of(point) for point in points]) - CENTRE)
    if kind == "distorted":
        pixels *= 1 - 3 * np.sum(pixels**2, axis=1, keepdims=True) / (8 * FOCAL_LENGTH) ** 2
    pixels = pixels * [1, -1 if kind == "mirrored" else 1] + [239.5, 319.5] + random.normal(0, 0.3, pixels.shape)
    pixels[4] += 25 * (kind == "one wrong")
    return np.column_stack([points, pixels])


@pytest.mark.slow
def test_the_page_fits_the_same_camera_as_the_run(browser, tmp_path):
    script = """([rows, lens]) => {
        const marks = rows.map((row) => ({ point: row.slice(0, 3), pixel: row.slice(3) }));
        const fit = screenedCamera(marks, lens, [480, 640], (position) => -position[2]);
        const leftOut = fit.left_out.map((mark) => marks.indexOf(mark));
        return [marks.map((mark) => missOf(fit, mark)), isMirrored(fit), leftOut];
    }"""
    with Clicker(browser, write_block(tmp_path)) as user:
        for kind in ("space", "few", "plane", "mirrored", "distorted", "one wrong", "known lens"):
            marks, lens = some_marks(kind), {"focal_length": 1500.0} if kind == "known lens" else {}
            misses, mirrored, left_out = user.page.evaluate(script, [marks.tolist(), lens])
            fit = pinhole_of(f.Camera(marks=marks, **lens), (480, 640), lambda position: -position[2])
            expected = np.linalg.norm(fit.project(marks[:, :3])[0] - marks[:, 3:], axis=1)
            assert misses == pytest.approx(expected, abs=0.01), kind
            assert (mirrored, left_out) == (kind == "mirrored", [4] * (kind == "one wrong")), kind


def pick(case, *words):
    return CliRunner().invoke(app, ["pick", str(case), "--out", str(case.parent / "page"), *words])


def test_the_command_opens_the_page_unless_told_not_to(tmp_path, monkeypatch):
    opened = []
    monkeypatch.setenv("DISPLAY", "any")
    monkeypatch.setattr("webbrowser.open", lambda address: not opened.append(address))
    case = write_block(tmp_path)
    assert pick(case, "--no-open").output.startswith("Wrote") and not opened
    assert pick(case).output.startswith("Opened")
    assert opened == [(tmp_path / "page" / "pick.html").as_uri()]


@pytest.mark.parametrize(
    ("text", "status", "words"),
    [
        (MAP, 2, "body: is missing"),
        (BLOCK, 2, "has no picture"),
        (BLOCK + MAP.replace("frame.npy", "gone.npy"), 2, 'maps.0.file = "gone.npy": there is no such file'),
        (BLOCK.replace('"40 mm"', '"-40 mm"') + MAP, 2, "body.size.0"),
        ('[body]\nshape = "plate"\n', 2, "one-dimensional"),
        ('[body]\nshape = "cad"\nfile = "frame.npy"\nlength_unit = "mm"\n', 2, "is not a STEP"),
        (BLOCK + MAP + 'camera = { marks = "case.toml" }', 0, "warning: The marks start empty"),
        (BLOCK + MAP + "camera = { principal_point = [1] }", 0, "maps.0.camera.principal_point: needs 2"),
        (BLOCK + MAP + 'camera = { length_unit = "kg" }', 2, "maps.0.camera.length_unit"),
        (BLOCK + MAP + MAP.replace("frame.npy", "gone.npy"), 0, "warning: This map is not shown"),
        (BLOCK.replace('"12 mm"', '{ estimate = "constant" }') + MAP, 0, "Wrote"),
        (BLOCK + MAP + "camera = 3\nmask = 4\nbefore = 5", 0, "Wrote"),
    ],
)
def test_only_a_case_with_nothing_to_show_is_refused(tmp_path, text, status, words):
    done = pick(write_block(tmp_path, text), "--no-open")
    assert (done.exit_code, words in done.output) == (status, True), done.output
