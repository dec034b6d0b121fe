import tomllib
from pathlib import Path

import numpy as np
import pytest
from flir_files import black_body, fff, jpeg

from femihcp.files.inspection import describe, inspect_file
from femihcp.files.readers import limits, read_frames
from femihcp.problem.errors import InputError

KELVIN = 300 + np.add.outer(np.linspace(0, 20, 24), np.linspace(0, 5, 32))
COUNTS = np.round(black_body(KELVIN))
REAL = Path(__file__).parents[4] / "shared" / "acceptance" / "tunnel" / "flir_radiometric"


@pytest.mark.parametrize("form", ["raw", "png", "tiff"])
@pytest.mark.parametrize(("order", "outer"), ["<>", "<<", ">>"])
@pytest.mark.parametrize("wrapped", [bytes, jpeg])
def test_every_payload_and_byte_order_gives_the_counts(write, form, order, outer, wrapped):
    found = read_frames(write(wrapped(fff(COUNTS, form, order, outer, emissivity=0.9))))
    assert np.array_equal(found.values, COUNTS)
    assert (found.flir.emissivity, found.flir.planck.o, found.times) == (0.9, -7300, None)


def test_inspect_applies_the_emissivity_the_air_and_the_window(write):
    air = 0.993943  # What a camera itself stored for 1 m, 20 °C and 50% humidity.
    leaving = 0.8 * black_body(KELVIN) + 0.2 * black_body(290.0)
    counts = 0.7 * (air * leaving + (1 - air) * black_body(293.15)) + 0.3 * black_body(305.0)
    path = write(fff(counts, emissivity=0.8, distance=1.0, window=0.7))
    facts = inspect_file(path)
    assert [facts["min"], facts["max"]] == pytest.approx([26.85, 51.85], abs=0.01)
    assert (facts["unit"], facts["shape"], facts["settings"]["emissivity"]) == ("degC", [1, 24, 32], 0.8)
    block = tomllib.loads(describe(path).partition("comment):")[2])
    assert block["maps"][0]["radiometry"]["emissivity"] == 0.8


@pytest.mark.parametrize("rate", [30.0, 383.0, 1500.0])
def test_times_lose_the_rounding_of_their_stamps_and_keep_dropped_frames(write, rate):
    times = np.delete(np.arange(120), [50, 51] if rate < 1000 else []) / rate
    found = read_frames(write(b"".join(fff(COUNTS[:2, :3], time=time) for time in times)))
    assert found.times == pytest.approx(times, abs=1e-4)


def test_uneven_stamps_are_kept_and_a_stopped_clock_is_not_used(write):
    times = [0.0, 0.031, 0.069, 0.1, 0.15]
    assert read_frames(write(b"".join(fff(COUNTS, time=time) for time in times))).times == pytest.approx(times)
    stopped = read_frames(write(fff(COUNTS) * 3))
    assert stopped.times is None
    assert "do not increase" in stopped.notes[0]


def test_a_long_sequence_stays_on_disk_though_its_pixels_spell_the_mark_of_a_frame(write, monkeypatch):
    monkeypatch.setattr(limits, "SEARCHED_BYTES", 1000)
    counts = COUNTS.copy()
    counts[3, 4:6] = 0x4646, 0x0046
    found = read_frames(write(b"".join(fff(counts + 9 * (index > 2), time=index) + bytes(4) for index in range(5))))
    assert isinstance(found.values.base, np.memmap)
    assert np.array_equal(found.values[[0, 4]], [counts, counts + 9])
    assert not found.notes


@pytest.mark.parametrize("as_series", [False, True])
def test_a_change_of_calibration_between_frames_changes_no_temperature(write, as_series):
    other = {"r2": 0.04, "o": -9000}
    frames = [fff(COUNTS), fff(black_body(KELVIN, **other), time=0.5, emissivity=0.5, **other)]
    paths = [write(jpeg(frame), f"ir_{index}.jpg") for index, frame in enumerate(frames)]
    found = read_frames(paths[0].with_name("ir_*.jpg") if as_series else write(b"".join(frames)))
    assert found.flir.planck.temperature(found.values) == pytest.approx(np.array([KELVIN, KELVIN]), abs=0.02)
    assert found.times == pytest.approx([0, 0.5])
    assert "settings change at frame 2" in found.notes[0]


def test_cut_and_damaged_frames_are_left_out_with_their_cause(write):
    frames = [fff(COUNTS + index, time=index) for index in range(5)]
    frames[1] = bytes(100) + frames[1][100:]
    for kept in (10, 100, 2000):
        found = read_frames(write(b"".join(frames[:4]) + frames[4][:kept]))
        assert found.times == pytest.approx([0, 2, 3])
        assert "cut short" in found.notes[0]
        assert "1 damaged" in found.notes[1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (fff(COUNTS, b"\xff\xd8\xff\xf7" + bytes(300)) * 2, "JPEG-LS, as in a CSQ"),
        (fff(COUNTS, b"other" * 9), "form that is not known"),
        (fff(COUNTS)[:-1], "cut short in its first frame"),
        (jpeg(fff(COUNTS))[:2000], "cut short in its first frame"),
        (jpeg(fff(COUNTS), without=1), "lacks a part"),
        (jpeg(b""), "no FLIR readings"),
        (fff(COUNTS, r1=0.0), "no calibration"),
        (fff(COUNTS) + fff(COUNTS[:5]), "and of .5, 32. pixels"),
        (b"FFF\0" + bytes(200), "no FLIR frame"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused_with_its_cause(write, content, cause):
    with pytest.raises(InputError, match=cause):
        read_frames(write(content))


def test_no_damage_to_the_headers_gives_a_traceback(write):
    whole, random = fff(COUNTS[:4, :4], distance=1.0) * 2, np.random.default_rng(0)
    refused = 0
    for _ in range(150):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[random.integers(4, 330, 8)] = random.integers(0, 256, 8)
        try:
            describe(write(damaged.tobytes()))
        except InputError:
            refused += 1
    assert 0 < refused < 150


@pytest.mark.skipif(not REAL.exists(), reason="the files of a real camera are not part of the project")
def test_files_of_a_real_camera():
    for run in tomllib.loads((REAL / "expect.toml").read_text())["runs"]:
        facts = inspect_file(REAL / run["inspect"])
        assert not read_frames(REAL / run["inspect"]).notes
        for key, expected in run["facts"].items():
            assert facts[key] == (pytest.approx(expected, rel=run["within"]) if key in ("mean", "max") else expected)
