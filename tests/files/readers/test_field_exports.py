"""Files as loggers, cameras and spreadsheets write them, of kinds that are easily misread."""

import numpy as np
import openpyxl
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy.io import netcdf_file

from femihcp.files.inspection import describe
from femihcp.files.readers import Options, pick, read_data, read_frames, read_table
from femihcp.files.readers.headings import name_and_unit
from femihcp.files.runs import read_runs
from femihcp.problem.errors import InputError
from femihcp.problem.verdict import Doubt

MOVIE = (np.arange(360).reshape(12, 5, 6) * 100 + 10).astype(np.uint16)


def masked(kind):
    if kind == "disc":
        rows, columns = np.indices((150, 150))
        return np.where(np.hypot(rows - 75, columns - 78) < 65, 20.25 + rows + columns / 2, np.nan)
    picture = 20.25 + np.arange(140).reshape(10, 14)
    picture[[0, 1, 5, 9]] = picture[:, [0, 1, 2, 7, 12, 13]] = np.nan
    return picture


def text_of(picture, separator=","):
    return "".join(separator.join("" if np.isnan(cell) else str(cell) for cell in row) + "\n" for row in picture)


def workbook(path, rows, style=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for (cell,) in book.active.iter_rows(min_row=2, max_col=1) if style else ():
        cell.number_format = style
    book.save(path)
    return path


def times(path):
    table = read_table(path)
    return pick(table, table.time, "time").values


@pytest.mark.parametrize("kind", ["stripes", "disc"])
@pytest.mark.parametrize(("header", "separator"), [("", ","), ("", "\t"), ("Camera 2\n\n", ";")])
def test_a_masked_picture_keeps_its_empty_rows_and_columns(write, kind, header, separator):
    assert_array_equal(read_data(write(header + text_of(masked(kind), separator))).values, masked(kind))


def test_a_masked_sheet_does_not_shift(tmp_path):
    rows = [[None if np.isnan(cell) else cell for cell in row] for row in masked("stripes")]
    assert_array_equal(read_frames(workbook(tmp_path / "a.xlsx", rows)).values[:9, :12], masked("stripes")[:9, :12])
    rows[-1][-1] = "NaN"
    assert_array_equal(read_frames(workbook(tmp_path / "a.xlsx", rows)).values, masked("stripes"))


def test_empty_rows_under_a_padded_header_are_in_doubt_until_it_is_skipped(write):
    path = write("Camera 2" + "," * 13 + "\n" + text_of(masked("stripes")))
    assert any(isinstance(note, Doubt) and "skip_rows" in note for note in read_frames(path).notes)
    assert_array_equal(read_frames(path, Options(skip_rows=1)).values, masked("stripes"))


@pytest.mark.parametrize(
    ("first", "style"),
    [(0.4, "hh:mm:ss.000"), (1 - 1e-6, "hh:mm:ss.0"), (1.5, "[h]:mm:ss"), (45357 - 1e-6, "yyyy-mm-dd hh:mm:ss")],
)
def test_excel_times_keep_their_fractions_and_may_pass_midnight(tmp_path, first, style):
    seconds = np.arange(80) / 400
    rows = [["time", "T"], *([first + time / 86400, 20.5] for time in seconds)]
    assert_allclose(times(workbook(tmp_path / "a.xlsx", rows, style)), seconds, atol=1e-9)


def test_unsigned_netcdf(tmp_path):
    stored = np.array([[30000, 41200], [65535, 32768]], np.uint16)
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        file.createDimension("n", 2)
        variable = file.createVariable("T", "h", ("n", "n"))
        variable[:] = stored.view(np.int16)
        variable._Unsigned, variable._FillValue, variable.scale_factor = "true", np.int16(-1), 0.01
    assert_allclose(read_frames(tmp_path / "a.nc").values, [[300, 412], [np.nan, 327.68]], rtol=1e-6)


@pytest.mark.parametrize(
    ("calibration", "expected", "unit"),
    [
        ({"cf": 0, "c0": -32768, "c1": 1, "vunit": "Gray Value"}, MOVIE - 32768.0, None),
        ({"cf": 1, "c0": 250, "c1": 0.01, "c2": 1e-8, "vunit": "K"}, 250 + MOVIE / 100 + (MOVIE / 1e4) ** 2, "K"),
    ],
)
def test_imagej_calibration(tmp_path, calibration, expected, unit):
    tifffile.imwrite(tmp_path / "a.tif", MOVIE, imagej=True, metadata={"axes": "TYX", **calibration})
    frames = read_frames(tmp_path / "a.tif")
    assert_allclose(frames.values, expected)
    assert frames.unit == unit


@pytest.mark.parametrize("options", [{"imagej": True}, {}, {"metadata": None, "compression": "zlib"}])
def test_a_cut_stack_is_refused(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", MOVIE, **options)
    assert_array_equal(read_frames(tmp_path / "a.tif").values, MOVIE)
    whole = (tmp_path / "a.tif").read_bytes()
    (tmp_path / "a.tif").write_bytes(whole[: len(whole) // 4])
    with pytest.raises(InputError, match="cut short"):
        read_frames(tmp_path / "a.tif")


@pytest.mark.parametrize(
    "options", [{"photometric": "rgb", "planarconfig": "separate"}, {"imagej": True, "metadata": {"axes": "CYX"}}]
)
def test_colour_planes_are_not_frames(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", MOVIE[:3], **options)
    with pytest.raises(InputError, match="colour"):
        read_frames(tmp_path / "a.tif")


def test_lzw(tmp_path):
    Image.fromarray(MOVIE[7]).save(tmp_path / "a.tif", compression="tiff_lzw")
    assert_array_equal(read_frames(tmp_path / "a.tif").values, MOVIE[7])


@pytest.mark.parametrize(
    ("heading", "name", "unit"),
    [
        ("Speed m/s", "Speed", "m/s"),
        ("Rate_K/s", "Rate", "K/s"),
        ("Air flow kg/h", "Air flow", "kg/h"),
        ("q / W/m2", "q", "W/m2"),
        ("Pump rev/min", "Pump", "rev/min"),
        ("Speed M/S", "Speed", "M/S"),
        ("Расход л/мин", "Расход", "л/мин"),
        ("Time t/s", "Time t", "s"),
        ("TC 1/°C", "TC 1", "degC"),
        ("TC K/°C", "TC K", "degC"),
    ],
)
def test_a_slash_within_a_unit(heading, name, unit):
    assert name_and_unit(heading) == (name, unit)


@pytest.mark.parametrize(("heading", "version"), [("tool", "1.2.3"), ("tool", "2.10.15"), ("Firmware", "1.0.10")])
def test_a_version_is_not_the_time(write, heading, version):
    assert_array_equal(times(write(f"{heading},time,T\n{version},0,20.5\n{version},2,21.5\n")), [0, 2])


@pytest.mark.parametrize(
    "text",
    [
        "n,Taken,T\n0,2023:12:31 23:59:59,20.5\n1,2024:01:01 00:00:01,21.5\n",
        "No,Date,Time,us,CH1\nNO.,Date,Time,us,degC\n1,2024/03/05,10:00:00,900000,20.5\n2,2024/03/05,10:00:02,900000,21.5\n",
        "Time,ms,us,T\n10:00:00,999,500,20.5\n10:00:02,999,500,21.5\n",
    ],
)
def test_exif_dates_and_columns_of_fractions(write, text):
    assert_allclose(times(write(text)), [0, 2])
    assert read_table(write(text)).columns[-1].name in ("T", "CH1")


def test_microseconds_are_added_to_the_clock(write):
    assert_allclose(
        times(write("Time,us,T\n10:00:00,999750,20.5\n10:00:01,0,21.5\n10:00:01,250,22\n")), [0, 25e-5, 5e-4]
    )


@pytest.mark.parametrize(("unit", "step"), [("ms", 100), ("us", 100_000)])
def test_fractions_that_the_clock_shows_are_not_added_again(write, unit, step):
    rows = "".join(f"10:00:00.{n},{n * step},20.5\n" for n in range(4))
    assert_allclose(times(write(f"Time,{unit},T\n{rows}")), [0, 0.1, 0.2, 0.3])


@pytest.mark.parametrize("third", [",,Avg", ",Min,Min", ",left,right"])
def test_a_third_row_of_headings(write, third):
    text = f"TOA5,rig\nTIMESTAMP,RECORD,wall\nTS,RN,Deg C\n{third}\n"
    column = pick(read_table(write(text + "2025-03-14 09:30:00,0,20.5\n2025-03-14 09:30:01,1,21\n")), "wall", "")
    assert (column.unit, column.values.tolist()) == ("degC", [20.5, 21])


def test_a_first_row_that_is_passed_over_is_named(write):
    rows = "".join(f"{time},20.5,21.5,22.5\n" for time in range(1, 9))
    assert "starts late" in read_table(write("time,a,b,c\n0,Init,Init,Init\n" + rows)).notes[-1]


def test_inspect_gives_ranges_and_takes_no_thermocouple_for_the_time(write):
    text = describe(write("left,right\n20.5,20.1\n21.5,80.5\n23.5,10.5\n26.5,20.2\n"))
    assert "right: 10.5 to 80.5" in text
    assert "\nsample_rate = " in text and "\ntime = " not in text


def test_inspect_takes_no_channel_for_the_time(write):
    assert "\ntime = " not in describe(write("Ch1,Ch2\n0.01,0.1\n0.21,0.3\n0.62,0.5\n0.83,0.6\n"))


@pytest.mark.parametrize(
    ("text", "names", "left_out"),
    [
        ("name,seed\n#1 base,\n#2,4\n", ["#1 base", "#2"], 0),
        ("Run #,seed,Notes (day 1)\n#1,1,fine\n#2,4,\n", ["#1", "#2"], 0),
        ("Entry 4, March\nname;seed\na;1\nb;2\n", ["a", "b"], 0),
        ("Campaign,\nname,seed\na,1\n", ["a"], 0),
        ("name,seed\na,1\nb,3\nTotal (2 runs),4\nAverage,2\nStd dev,1.41\n", ["a", "b"], 3),
        ("name,seed\na,1\nSubtotal,1\nmin,0\nmax,5\n", ["a", "min", "max"], 1),
    ],
)
def test_the_runs_are_told_from_titles_and_statistics(write, text, names, left_out):
    runs, warnings = read_runs(write(text))
    assert ([name for name, _ in runs], len(warnings)) == (names, left_out)
    assert all(set(changes) <= {"seed"} for _, changes in runs)


def test_a_table_of_runs_with_odd_names_remarks_and_totals(write):
    text = (
        'Entry 4,,\nname,seed,Remarks\n# the first day,,\nlow,1,"fine, but\nlate"\n#2 high,2,\n#spoilt,3,leak\n'
        "mean,6,\nAverage,3,\nTotal,9,\n"
    )
    runs, warnings = read_runs(write(text))
    assert runs == [("low", {"seed": 1}), ("#2 high", {"seed": 2}), ("mean", {"seed": 6})]
    assert [warning.split('"')[1] for warning in warnings] == ["#spoilt", "Total", "Average"]
