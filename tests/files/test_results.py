import csv
import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
import xarray as xr
from support import block, plate, problem, ring, sensor, unknown, write_case

import femihcp as f
from femihcp.files import results
from femihcp.files.folder import is_intact
from femihcp.files.readers import pick, read_table

SAMPLES = Path(__file__).parent.parent / "samples"


@pytest.fixture(scope="module")
def small():
    return f.estimate(
        problem(plate(), sensor(0.0, name="=SUM(A1) <b>..\\x", noise=0.1), front=f.Boundary(f.Unknown(true=1e4)))
    )


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_map_is_written_in_every_form_and_comes_back_whole(tmp_path):
    law = f.Boundary(h=unknown("map", "300 + 2e4 * x"), fluid_temperature=500.0)
    result = f.estimate(problem(ring(), f.Map(boundary="outer", time=1.0, spacing=5e-4), outer=law))
    result.save(tmp_path, report=False)
    again, expected = f.load_result(tmp_path), result.boundaries["outer"]["h"].values
    assert again.summary == result.summary
    xr.testing.assert_equal(again.to_xarray(), result.to_xarray())
    assert all(
        "units" in array.attrs for node in again.to_xarray().subtree for array in node.to_dataset().variables.values()
    )
    with xr.open_dataset(tmp_path / "result.nc", group="boundaries/outer") as data:
        assert set(data.dims) == {"point"}
        assert {"h", "h_sd", "net_flux", "wall_temperature", "cold_wall_flux"} <= set(data)
    assert pick(read_table(tmp_path / "boundaries-outer.csv"), "h", "").values == pytest.approx(expected)
    nodal = result.to_pyvista("outer")["h"]
    assert meshio.read(tmp_path / "surfaces-outer.vtu").point_data["h"] == pytest.approx(nodal)
    assert pick(read_table(tmp_path / "surfaces-outer.dat"), "h", "").values == pytest.approx(nodal)
    assert result.to_pyvista().area == pytest.approx(np.pi * (25 - 3.5**2) * 1e-6, rel=1e-3)


@pytest.mark.parametrize("body", [block(0.008, 0.006), block(0.008), ring()], ids=["3D block", "2D block", "ring"])
def test_paraview_gets_a_movie_as_a_time_series(body, tmp_path):
    import pyvista

    name, where = ("outer", {"spacing": 5e-4}) if body.shape == "thick_cylinder" else ("front", {"pixel_size": 1e-3})
    seen = f.Map(boundary=name, time=np.linspace(0, 1, 9), **where)
    result = f.estimate(
        problem(
            body,
            seen,
            settings={"mesh": f.Resolution(size=2e-3)},
            **{name: f.Boundary(unknown("movie", "1e4 * t * (1 + 90 * x)"))},
        )
    )
    result.save(tmp_path, report=False)
    (path,) = tmp_path.glob("*.xdmf")
    reader = pyvista.get_reader(path)
    reader.set_active_time_value(0.5)
    frame, stored = reader.read(), result.to_xarray()[path.stem.replace("-", "/")]
    assert reader.time_values == pytest.approx(np.linspace(0, 1, 9))
    assert frame["flux"] == pytest.approx(stored["flux"].values[4].ravel())
    assert frame.points[:, 0] == pytest.approx(stored["x"].values.ravel())


def test_users_names_stay_text_and_stay_inside_the_folder(small, tmp_path):
    small.save(tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert "<b>..\\x" not in (tmp_path / "out" / "report.html").read_text()
    assert list(f.load_result(tmp_path / "out").sensors) == list(small.sensors)
    results.write_rows(tmp_path / "a.csv", [["=1+1", "@a", -2.0, "plain"]])
    assert next(csv.reader((tmp_path / "a.csv").read_text().splitlines())) == ["'=1+1", "'@a", "-2.0", "plain"]


def test_only_its_own_files_are_replaced_or_removed(small, tmp_path):
    small.save(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "report.html").unlink()
    edited = next((tmp_path / "figures").iterdir())
    edited.write_text("annotated")
    small.save(tmp_path, report=False)
    assert ((tmp_path / "notes.txt").read_text(), list((tmp_path / "figures").iterdir())) == ("mine", [edited])
    (tmp_path / "parameters.csv").write_text("edited")
    with pytest.raises(f.InputError, match="the new results are in"):
        small.save(tmp_path, report=False)
    assert (tmp_path / "parameters.csv").read_text() == "edited"
    assert f.load_result(next(tmp_path.glob("results-*"))).parameters == small.parameters


@pytest.mark.parametrize(
    ("trouble", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), f.ComputationError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_full_disk_or_ctrl_c_leaves_earlier_results_whole(small, tmp_path, monkeypatch, trouble, raised):
    small.save(tmp_path / "old", report=False)
    before = contents(tmp_path)

    def fail(*arguments):
        raise trouble

    monkeypatch.setattr(results, "_write_csv", fail)
    for name in ("old", "new"):
        with pytest.raises(raised):
            small.save(tmp_path / name)
    assert contents(tmp_path) == before
    assert not (tmp_path / "new").exists()


KILLED = """
import os, pathlib, signal, sys, femihcp
from femihcp.files import results
result = femihcp.load_result(sys.argv[1])
result.summary["title"] = "new"
def die(*arguments): os.kill(os.getpid(), signal.SIGKILL)
if sys.argv[2] == "writing":
    results._write_csv = die
else:
    move = pathlib.Path.replace
    pathlib.Path.replace = lambda self, target: (move(self, target), die())
result.save(sys.argv[1], report=False)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize(("moment", "title"), [("writing", ""), ("moving", "new")])
def test_a_kill_leaves_one_whole_result_and_nothing_half_done_looks_finished(small, tmp_path, moment, title):
    small.save(tmp_path, report=False)
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path, moment]).returncode == -signal.SIGKILL
    assert (tmp_path / "summary.json").exists() == is_intact(tmp_path) == (moment == "writing")
    assert f.load_result(tmp_path).summary["title"] == title
    assert is_intact(tmp_path)
    small.save(tmp_path, report=False)
    assert not list(tmp_path.glob(".femihcp-partial*"))


def test_the_sample_of_format_1_always_opens():
    stored = f.load_result(SAMPLES / "result-1")
    assert stored.parameters["boundaries.front.flux"].value == pytest.approx(2e4, rel=1e-5)
    assert stored.sensors["buried"]["measured"].shape == (51,)
    assert stored.verdict is None
    assert all(
        "Heat flux on the front face" in shown and "Verdict" not in shown
        for shown in (repr(stored), stored._repr_html_())
    )
    again = f.estimate(f.load_case(SAMPLES / "case-1" / "case.toml"))
    assert again.parameters["boundaries.front.flux"].value == pytest.approx(2e4, rel=1e-5)
    assert stored.summary.keys() <= again.summary.keys()


def test_a_later_format_is_refused_clearly(tmp_path):
    f.estimate(f.load_case(write_case(tmp_path))).save(tmp_path / "out", report=False)
    path = tmp_path / "out" / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 99}))
    with pytest.raises(f.InputError, match="later femihcp"):
        f.load_result(tmp_path / "out")
