"""The saved gauge. The sample is a half-space of effusivity 900, whose response is known in closed form."""

import csv
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter
from scipy.special import erfcx
from typer.testing import CliRunner

from femihcp import InputError
from femihcp.cli.main import app
from femihcp.files.gauge import load_gauge, write_gauge

SAMPLE = Path(__file__).parents[1] / "samples" / "gauge-format-1.json"
TIMES = np.linspace(0, 2, 101)


def heated(h: float, times: Any = TIMES) -> Any:
    """From 300 K, by a fluid at 400 K."""
    return 400 - 100 * erfcx(h * np.sqrt(times.clip(0)) / 900)


@pytest.mark.parametrize("h", [20.0, 333.0, 9000.0])
def test_the_first_format_always_opens_and_gives_the_same_answers(h: float) -> None:
    gauge = load_gauge(SAMPLE)
    both = gauge.reduce(TIMES, heated(h))
    assert both.values == pytest.approx({"h": h, "fluid_temperature": 400, "cold_wall_flux": 100 * h}, rel=1e-4)
    assert not both.warnings
    alone = gauge.reduce(TIMES, heated(h), fluid_temperature=400)
    assert alone.values == pytest.approx({"h": h, "cold_wall_flux": 100 * h}, rel=1e-4)


def test_a_steady_flux_with_gaps_in_its_record() -> None:
    record = 300 + 2 * -3e4 * np.sqrt(TIMES / np.pi) / 900
    record[5:40] = np.nan
    assert load_gauge(SAMPLE).reduce(TIMES, record, find="flux").values == pytest.approx({"flux": -3e4}, rel=1e-5)


def test_writing_and_reading_again_changes_nothing(tmp_path: Path) -> None:
    write_gauge(tmp_path / "gauge.json", load_gauge(SAMPLE))
    assert json.loads((tmp_path / "gauge.json").read_text()) == json.loads(SAMPLE.read_text())


@pytest.mark.parametrize("options", [{}, {"fluid_temperature": 400.0}, {"initial_temperature": 300.0}])
def test_standard_deviations_match_the_scatter(options: dict[str, float]) -> None:
    gauge, times = load_gauge(SAMPLE), np.linspace(-0.04, 2, 103).round(9)
    records = heated(800, times) + 0.2 * np.random.default_rng(0).standard_normal((300, len(times)))
    found = [gauge.reduce(times, record, **options) for record in records]
    for name in found[0].values:
        scatter = np.std([item.values[name] for item in found])
        # Three hundred trials know a standard deviation to 4%.
        assert np.mean([item.sd[name] for item in found]) == pytest.approx(scatter, rel=0.12)
    assert not any(item.warnings for item in found)


@pytest.mark.parametrize("kind", ["averaged", "wandering"])
def test_the_band_covers_in_coloured_noise(kind: str) -> None:
    """Of 30 honest bands, more than four miss in one trial of 60. A logger averages the signal too."""
    gauge, times = load_gauge(SAMPLE), np.arange(-30, 301) / 150
    white, other = 0.2 * np.random.default_rng(0).standard_normal((2, 30, len(times)))
    records = uniform_filter1d(heated(800, times) + white, 5)
    if kind == "wandering":
        records = heated(800, times) + white + lfilter([0.6], [1, -0.9], other)
    found = [gauge.reduce(times, record) for record in records]
    errors, sds = np.array([(item.values["h"] - 800, item.sd["h"]) for item in found]).T
    assert np.sum(np.abs(errors) < 1.96 * sds) >= 26
    assert np.median(sds) < 1.7 * np.sqrt(np.mean(errors**2))
    assert sum(item.verdict != "sound" for item in found) <= 1
    assert not any(item.noise.endswith("white") for item in found)


def test_a_baseline_that_is_not_at_the_given_temperature_is_an_offset() -> None:
    gauge, times = load_gauge(SAMPLE), np.arange(-10, 101) / 50
    record = heated(800, times) + 0.05 * np.random.default_rng(0).standard_normal(len(times))
    found = gauge.reduce(times, record + 1.0, initial_temperature=300.0, fluid_temperature=400.0)
    assert abs(found.values["h"] - 800) < 3 * found.sd["h"] < 4
    assert (found.verdict, "offset" in found.warnings[0]) == ("sound", True)
    assert gauge.reduce(times, record + 10.0, initial_temperature=300.0).verdict == "doubtful"


def test_a_record_of_five_readings_has_a_band() -> None:
    times = np.linspace(0, 2, 6)
    records = heated(800, times) + 0.1 * np.random.default_rng(0).standard_normal((100, 6))
    found = [load_gauge(SAMPLE).reduce(times, record, fluid_temperature=400.0) for record in records]
    errors, sds = np.array([(item.values["h"] - 800, item.sd["h"]) for item in found]).T
    assert np.mean(np.abs(errors) < 1.96 * sds) > 0.9
    assert np.median(sds) < 1.7 * np.std(errors)


def test_doubtful_records_are_warned_of() -> None:
    gauge, noise = load_gauge(SAMPLE), 0.3 * np.random.default_rng(0).standard_normal(len(TIMES))
    assert "does not fit" in gauge.reduce(TIMES, heated(800, TIMES - 0.3) + noise).warnings[-1]
    assert "left out" in gauge.reduce(2 * TIMES, heated(800, 2 * TIMES)).warnings[0]
    assert "told apart" in gauge.reduce(TIMES, heated(60) + noise, initial_temperature=300).warnings[0]
    assert "end of the gauge's range" in gauge.reduce(TIMES, heated(1e6)).warnings[0]
    verdicts = [gauge.reduce(TIMES, heated(*pair) + noise).verdict for pair in ((800,), (800, TIMES - 0.015))]
    verdicts.append(gauge.reduce(TIMES, heated(1e6)).verdict)
    assert verdicts == ["sound", "doubtful", "failed"]


@pytest.mark.parametrize(
    ("times", "record", "options", "words"),
    [
        (TIMES[1:], heated(800)[1:], {}, "initial_temperature: is needed"),
        (TIMES, heated(800)[1:], {}, "one reading for each time"),
        (TIMES[::-1], heated(800), {}, "increase"),
        (TIMES * 1000, heated(800), {}, "fewer than four"),
        (TIMES, heated(800) - 350, {}, "absolute zero"),
        (TIMES, heated(0), {}, "no heating"),
        (TIMES, heated(800), {"find": "q"}, "find"),
        (TIMES, heated(800), {"find": "flux", "fluid_temperature": 400}, "only to find h"),
    ],
)
def test_wrong_records_are_refused(times: Any, record: Any, options: dict[str, Any], words: str) -> None:
    with pytest.raises(InputError, match=words):
        load_gauge(SAMPLE).reduce(times, record, **options)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": 2}, "format = 2.*later femihcp"),
        ({"kind": "estimate"}, "not a saved gauge"),
        ({"times": [3, 2, 1, 0]}, "times"),
        ({"h": "many"}, "h: is missing or damaged"),
        ({"h_scale": -1}, "h_scale"),
        ({"h_scale": None}, "h_scale"),
        ({"response": [[1.0]]}, "response"),
        ({"about": []}, "about"),
    ],
)
def test_damaged_and_later_files_are_named(change: dict[str, Any], words: str, tmp_path: Path) -> None:
    (tmp_path / "gauge.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(InputError, match=f"gauge.json: .*{words}"):
        load_gauge(tmp_path)


def test_cut_and_missing_files_are_named(tmp_path: Path) -> None:
    with pytest.raises(InputError, match="cannot be read"):
        load_gauge(tmp_path)
    (tmp_path / "gauge.json").write_bytes(SAMPLE.read_bytes()[:2000])
    with pytest.raises(InputError, match="is damaged"):
        load_gauge(tmp_path)


def write_records(path: Path) -> None:
    rows = np.column_stack([TIMES + 5, heated(200) - 273.15, heated(900) - 273.15])
    np.savetxt(path, rows, delimiter=",", header="time [s],a [degC],b [degC]", comments="")


def test_the_command_takes_a_sample_rate_for_a_record_without_times(tmp_path: Path) -> None:
    np.savetxt(tmp_path / "run.csv", heated(200), header="a [K]", comments="")
    options = ["--sample-rate", f"{1 / (TIMES[1] - TIMES[0])} Hz", "--fluid-temperature", "400 K"]
    run = CliRunner().invoke(app, ["reduce", str(SAMPLE), str(tmp_path / "run.csv"), "--out", str(tmp_path), *options])
    assert run.exit_code == 0, run.output
    (row,) = csv.DictReader((tmp_path / "reduced.csv").read_text().splitlines())
    assert float(row["h [W/m2/K]"]) == pytest.approx(200, rel=1e-4)


def test_the_command_needs_no_gmsh(tmp_path: Path) -> None:
    write_records(tmp_path / "run.csv")
    program = "import sys; sys.modules['gmsh'] = None; from femihcp.cli.main import main; main()"
    command = [sys.executable, "-c", program, "reduce", str(SAMPLE), "run.csv", "--fluid-temperature", "126.85 degC"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    rows = csv.DictReader((tmp_path / "results" / "reduced" / "reduced.csv").read_text().splitlines())
    assert {row["column"]: float(row["h [W/m2/K]"]) for row in rows} == pytest.approx({"a": 200, "b": 900}, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [(["--column", "c"], "run.csv: column"), (["--fluid-temperature", "400"], "--fluid-temperature")],
)
def test_the_command_refuses_wrong_options(options: list[str], words: str, tmp_path: Path) -> None:
    write_records(tmp_path / "run.csv")
    arguments = ["reduce", str(SAMPLE), str(tmp_path / "run.csv"), "--out", str(tmp_path / "out"), *options]
    run = CliRunner().invoke(app, arguments)
    assert (run.exit_code, (tmp_path / "out").exists()) == (2, False)
    assert words in run.output
