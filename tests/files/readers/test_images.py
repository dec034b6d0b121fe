import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from femihcp.files.readers import Frames, limits, read_data, read_frames
from femihcp.problem.errors import InputError

IMAGE = 20.25 + np.arange(48).reshape(4, 12) / 2
MOVIE = np.arange(60, dtype=np.uint16).reshape(2, 5, 6)


def matrix(values=IMAGE, separator=",", decimal=".", end=""):
    return "".join(separator.join(map(str, row)).replace(".", decimal) + end + "\n" for row in values.tolist())


IRBIS = "[Settings]\nImageWidth=12\nImageHeight=4\nTempUnit=°C\nEmissivity=0.95\nCommaValue=0x2E\n\n[Data]\n"
LAYOUTS = {
    "bare": (matrix(), None),
    "ResearchIR": ("Units = Temperature (C)\nTime = 001:00:08:59.5\nFrameNumber = 7\n\n" + matrix(), "degC"),
    "IRBIS": ((IRBIS + matrix(IMAGE, ";", ",", ";")).encode("cp1252"), "degC"),
    "free header": ("Kamera 2, außen\n12\t4\n0.95\n".encode("latin-1") + matrix(IMAGE, "\t").encode(), None),
    "Optris": (matrix(IMAGE, ";", ",", ";"), None),
    "spaces": (matrix(IMAGE, " "), None),
    "numbered columns": (matrix(np.arange(12)[None]) + matrix(), None),
    "numbered both ways": ("," + matrix(np.arange(12)[None]) + matrix(np.c_[np.arange(4), IMAGE]), None),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_text_images(write, layout):
    content, unit = LAYOUTS[layout]
    frames = read_data(write(content, "image.asc"))
    assert isinstance(frames, Frames)
    assert_array_equal(frames.values, IMAGE)
    assert (frames.unit, frames.times) == (unit, None)


def test_missing_pixels_keep_their_places(write):
    image = IMAGE.copy()
    image[0], image[-1], image[:, -1], image[1, 0] = np.nan, np.nan, np.nan, np.nan
    assert_array_equal(read_frames(write(matrix(image))).values, image)


def test_flir_tools_frames_in_one_file(write):
    blocks = [
        f"Frame {index + 1}" + "".join("," + row for row in matrix(IMAGE + index).splitlines(True))
        for index in range(3)
    ]
    frames = read_data(write(("File:,run.seq\n\nEmissivity:,0.95\n\n" + "\n".join(blocks)).encode("utf-8-sig")))
    assert_array_equal(frames.values, [IMAGE, IMAGE + 1, IMAGE + 2])


def test_a_matrix_with_a_time_column_is_timed_by_it(write):
    frames = read_frames(write("time (ms),a,b\n0,1.5,2\n500,3,4\n"))
    assert (frames.values.tolist(), frames.times.tolist()) == ([[1.5, 2], [3, 4]], [0, 0.5])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (IRBIS + matrix(IMAGE[:3], ";"), "declares 4 rows"),
        (matrix().replace("27.25", "oops"), 'line 2 has "oops"'),
        (matrix().replace("20.25", "about 20.25"), "line 1"),
        ("Frame 1,1.5,2\n,3,4\nFrame 2,5,6\n", "different heights"),
    ],
)
def test_damaged_images_are_refused(write, content, words):
    with pytest.raises(InputError, match=words):
        read_frames(write(content))


def test_a_series_is_in_numeric_order_and_timed_by_its_stamps(write, tmp_path):
    for number, stamp in ((10, "002:00:00:00.5"), (2, "001:23:59:59.5"), (1, "001:23:59:59.25")):
        write(f"Units = Counts\nTime = {stamp}\n\n" + matrix(IMAGE + number), f"run[1]_{number}.csv")
    frames = read_frames(tmp_path / "run[1]_*.csv")
    assert_array_equal(frames.values, [IMAGE + 1, IMAGE + 2, IMAGE + 10])
    assert_allclose(frames.times, [0, 0.25, 1.25])
    assert frames.unit == "counts"
    assert not frames.notes


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({}, "matches no numbered"),
        ({"a1.csv": IMAGE, "a2.csv": IMAGE[:2]}, "a2.csv: holds 2 × 12"),
        ({"a1.csv": IMAGE, "a01.csv": IMAGE}, "not of one series"),
        ({"a1.csv": IMAGE, "a_dark2.csv": IMAGE}, "not of one series"),
    ],
)
def test_a_bad_series_is_refused(write, tmp_path, files, words):
    for name, image in files.items():
        write(matrix(image), name)
    with pytest.raises(InputError, match=words):
        read_frames(tmp_path / "a*.csv")


def test_tiff_as_a_stack_as_pages_and_as_a_series(tmp_path):
    tifffile.imwrite(tmp_path / "stack.tif", MOVIE, compression="zlib")
    for index, frame in enumerate(MOVIE):
        tifffile.imwrite(tmp_path / "pages.tif", frame, append=True)
        tifffile.imwrite(tmp_path / f"f{index}.tif", frame)
    for name in ("stack.tif", "pages.tif", "f*.tif"):
        frames = read_frames(tmp_path / name)
        assert_array_equal(frames.values, MOVIE, strict=True)
        assert frames.axes == ("frame", "row", "column")


def test_tiff_refusals(tmp_path, monkeypatch):
    path = tmp_path / "image.tif"
    tifffile.imwrite(path, np.zeros((5, 6, 3), np.uint8), photometric="rgb")
    with pytest.raises(InputError, match="colour"):
        read_frames(path)
    tifffile.imwrite(path, np.zeros((500, 500)), compression="zlib")
    monkeypatch.setattr(limits, "EXPANDED_BYTES", 1_000_000)
    with pytest.raises(InputError, match="2,000,000 bytes once expanded"):
        read_frames(path)
