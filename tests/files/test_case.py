import codecs
import json
import math
import tomllib

import jsonschema
import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import CASE, CASE_FLUX, wall_rise, warned, write_case

import femihcp as f
from femihcp.files.document import changed, parse_change
from femihcp.files.json_schema import case_schema
from femihcp.files.units import conversion
from femihcp.problem.shipped import shipped

SHIPPED = sorted(shipped("cases").glob("*.toml"))
PICTURE = CASE.replace('shape = "plate"', 'shape = "block"\nsize = ["4 mm", "3 mm"]').partition("[[sensors]]")[0] + (
    '[[maps]]\nboundary = "front"\nfile = "a.tif"\npixel_size = "1 mm"\ntime = "1 s"\n'
)


@pytest.fixture
def load(tmp_path):
    write_case(tmp_path)

    def load(*changes, text=CASE):
        (tmp_path / "case.toml").write_text(text, encoding="utf-8")
        return f.load_case(tmp_path / "case.toml", dict(map(parse_change, changes)))

    return load


@pytest.mark.parametrize(
    ("unit", "target", "scale"),
    [
        ("µm", "m", 1e-6),
        ("in", "m", 0.0254),
        ("W/m2K", "W/m2/K", 1),
        ("kW/(m² °C)", "W/m2/K", 1e3),
        ("W/mK", "W/m/K", 1),
        ("W m^-1 K^-1", "W/m/K", 1),
        ("kJ/kgK", "J/kg/K", 1e3),
        ("W/cm2", "W/m2", 1e4),
        ("g/cm3", "kg/m3", 1e3),
        ("cm2 K/W", "m2 K/W", 1e-4),
        ("°", "rad", math.pi / 180),
        ("mK", "K", 1e-3),
        ("degF", "K", 5 / 9),
        ("μs", "s", 1e-6),
    ],
)
def test_units_as_people_type_them(unit, target, scale):
    assert conversion(unit, target) == (pytest.approx(scale), 0)


def test_every_form_of_quantity(load, tmp_path):
    (tmp_path / "start.csv").write_text("depth [mm],T [degC]\n5,30\n0,20\n")
    found = load(
        'materials.steel.conductivity={ polynomial = [10, 0.01], temperature_unit = "degF", sd = "5%" }',
        'materials.steel.specific_heat={ table = [[0, 0.4], [100, 0.5]], temperature_unit = "degC", unit = "kJ/kg/K" }',
        "materials.steel.density.sd=2%",
        'body.initial_temperature={ file = "start.csv", coordinate = "depth", column = "T" }',
        'boundaries.back.fluid_temperature={ file = "record.csv", time = "time", column = "T", unit = "degC" }',
        "boundaries.back.h=5",
        "boundaries.back.emissivity=0.5",
        'boundaries.back.surroundings={ formula = "20 + t", unit = "degC" }',
        'boundaries.front.flux={ estimate = "constant", guess = "2 kW/m2", min = 0 }',
        'sensors.0.noise={ relative = "1%", absolute = "0.05 degC" }',
    )
    steel, back = found.materials["steel"], found.boundaries["back"]
    assert (steel.conductivity({"T": 373.15}), steel.conductivity.sd) == pytest.approx((12.12, 0.05))
    assert steel.specific_heat({"T": np.array([323.15, 900])}) == pytest.approx([450, 500])
    assert steel.density == f.Uncertain(7900, 158)
    assert found.body.initial_temperature({"depth": 1e-3}) == pytest.approx(295.15)
    assert (back.fluid_temperature({"t": 0}), back.surroundings({"t": 2})) == pytest.approx((293.15, 295.15))
    assert found.boundaries["front"].flux == f.Unknown("constant", 2000, 0)
    assert found.sensors[0].noise == f.Noise(0.05, 0.01)
    assert set(found.source.hashes) == {"case.toml", "record.csv", "start.csv"}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("materials.steel.densty=1", ["materials.steel.densty", 'Did you mean "density"']),
        ("body.layers.0.thicknes=1", ["body.layers.0.thicknes", 'Did you mean "thickness"']),
        ("sensor.0.name=a", ['Did you mean "sensors"']),
        ("body.shape=plat", ['Did you mean "plate"']),
        ("body.initial_temperature=20", ["= 20", "needs its unit"]),
        ('body.initial_temperature={ value = "20 degC", sd = "1%" }', ["sd", "absolute temperature"]),
        ("sensors.0.depth=1,5 mm", ["buried", "decimal point"]),
        ("sensors.0.depth=4 kg", ['"4 kg"', "cannot be converted"]),
        ("sensors.0.noise=0.1", ["noise", "needs its unit"]),
        ("sensors.0.column=Temp", ["record.csv", "Temp", "time, T"]),
        ("sensors.0.unit=mV", ["not a temperature", "thermocouple"]),
        ("sensors.0.fit=maybe", ["sensors.0.fit", "boolean"]),
        ("sensors.3.depth=1", ["numbered from 0"]),
        ("boundaries.front.flux.estimate=histroy", ['Did you mean "history"']),
        ("boundaries.front.flux.gues=1", ['Did you mean "guess"']),
        ('boundaries.back.flux={ formula = "open(1)" }', ["boundaries.back.flux.formula", "unknown function"]),
        ('materials.steel.density={ formula = "x" }', ["cannot vary with x"]),
        ("method.name=secnt", ['Did you mean "secant"']),
        ("format=2", ["format 1"]),
    ],
)
def test_errors_name_file_key_value_rule_and_remedy(load, change, words):
    with pytest.raises(f.InputError) as caught:
        load(change)
    assert all(word in str(caught.value) for word in words), caught.value
    assert all(fault.file and fault.key and fault.remedy for fault in caught.value.faults)


def test_faults_of_reading_and_of_meaning_come_together(load):
    with pytest.raises(f.InputError) as caught:
        load(
            "materials.steel.conductivity=-1",
            "materials.steel.densty=1",
            "boundaries.frnt.flux=1",
            "sensors.0.depth=1 m",
        )
    assert len(caught.value.faults) == 4


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_saved_by_notepad(tmp_path, encoding):
    text = (
        CASE.replace("20 degC", "20 °C")
        .replace("1 mm", "1000 µm")
        .replace("conductivity = 16", 'conductivity = "16 W/mK"')
    )
    write_case(tmp_path).write_bytes(codecs.encode(text.replace("\n", "\r\n"), encoding))
    assert f.estimate(f.load_case(tmp_path / "case.toml")).parameters["boundaries.front.flux"].value == pytest.approx(
        CASE_FLUX, rel=1e-5
    )


def test_a_guessed_code_page_is_warned_of_only_where_a_value_rests_on_it(tmp_path):
    path = write_case(tmp_path)
    path.write_bytes(CASE.replace("A wall", "Стенка сопла").encode("cp1251"))
    found = f.load_case(path)
    assert found.title == "Стенка сопла"
    assert "read in code page cp1251" in found.source.warnings[0]
    path.write_bytes(f"# Стенка сопла{CASE}".replace("20 degC", "20 °C").encode("cp1251"))
    assert not f.load_case(path).source.warnings


@pytest.mark.parametrize("written", ['"1"', "true"])
def test_a_format_that_is_no_number_is_named_as_such(written, tmp_path):
    with pytest.raises(f.InputError, match="without quotes"):
        f.load_case(write_case(tmp_path, CASE.replace("format = 1", f"format = {written}")))


@pytest.mark.parametrize("mark", [-999, -9999.9, 9999])
def test_a_row_of_nines_that_is_no_temperature_is_a_missing_reading(load, tmp_path, mark):
    times = np.linspace(0, 5, 51)
    readings = 20 + wall_rise(times, 1e-3)
    readings[[9, 10, 30]] = mark
    np.savetxt(tmp_path / "record.csv", np.column_stack([times, readings]), "%.6f", ",", header="time,T [degC]")
    result = f.estimate(load())
    assert result.parameters["boundaries.front.flux"].value == pytest.approx(CASE_FLUX, rel=1e-5)
    assert warned(result, "3 readings are out of range")


def test_a_messy_record_gives_the_clean_answer_and_its_markers_are_counted(load, tmp_path):
    times = np.linspace(0, 5, 51)
    cells = [f"{20 + rise:.6f}".replace(".", ",") for rise in wall_rise(times, 1e-3)]
    cells[9] = "9,9E+37"
    rows = "".join(f"{time * 1e3:g};{cell};\n" for time, cell in zip(times, cells, strict=True))
    (tmp_path / "record.csv").write_text(f"Опыт 3\n\n TIME ; t ;\nms;°C;\n{rows}\nEnd\n", encoding="cp1251")
    result = f.estimate(load())
    assert result.parameters["boundaries.front.flux"].value == pytest.approx(CASE_FLUX, rel=1e-5)
    assert warned(result, "1 readings mark an open channel")
    with pytest.raises(f.InputError, match="the file says"):
        load("sensors.0.unit=K")


@pytest.mark.parametrize(
    ("signal", "changes"),
    [
        ("3.298", ["sensors.0.unit=mV", "sensors.0.thermocouple=K", "sensors.0.cold_junction=20 degC"]),
        ("1.2", ['sensors.0.thin_film={ coefficient = "0.0025 1/K", reference = 1.0, temperature = "20 degC" }']),
        ("5", ['sensors.0.calibration={ table = [[0, 0], [10, 200]], temperature_unit = "degC" }']),
        ("990", ["sensors.0.scale=0.1", "sensors.0.offset=1 K"]),
    ],
)
def test_signals_become_temperatures(load, tmp_path, signal, changes):
    (tmp_path / "record.csv").write_text(f"time,T\n0,{signal}\n1,{signal}\n")
    assert load(*changes).sensors[0].readings == pytest.approx(373.15, abs=0.05)


def test_a_16_bit_picture_with_a_mask_and_a_valid_range(load, tmp_path):
    counts = np.full((3, 4), 30000, dtype=np.uint16)
    counts[0, :3] = 0, 65535, 45000
    tifffile.imwrite(tmp_path / "a.tif", counts)
    np.savetxt(tmp_path / "mask.csv", np.arange(12).reshape(3, 4) != 11, "%d", ",")
    found = load(
        "maps.0.scale=0.01",
        "maps.0.unit=K",
        "maps.0.mask=mask.csv",
        'maps.0.valid_range=["0 degC", "100 degC"]',
        text=PICTURE,
    )
    assert np.flatnonzero(np.isnan(found.maps[0].readings)).tolist() == [0, 1, 2, 11]
    assert np.nanmax(found.maps[0].readings) == np.nanmin(found.maps[0].readings) == 300
    with pytest.raises(f.InputError, match="unit"):
        load(text=PICTURE)


@pytest.mark.parametrize("curve", ["table = [[1.0, 20], [0.5, 70]]", "polynomial = [120, -100], range = [0.5, 1.0]"])
def test_paint_goes_from_the_ratio_of_intensities(load, tmp_path, curve):
    off, ratios = np.linspace(1000, 2000, 12).reshape(3, 4), np.full((3, 4), 0.8)
    ratios[0, 0] = 0.3
    for name, image in (("a", off * ratios + 50), ("off", off + 50), ("dark", 0 * off + 50)):
        tifffile.imwrite(tmp_path / f"{name}.tif", image.astype(np.float32))
    changes = (
        f'maps.0.calibration={{ {curve}, temperature_unit = "degC" }}',
        "maps.0.reference=off.tif",
        "maps.0.dark=dark.tif",
    )
    readings = load(*changes, text=PICTURE).maps[0].readings.ravel()
    assert np.isnan(readings[0])
    assert readings[1:] == pytest.approx(313.15, abs=1e-3)


def test_a_shaken_movie_with_its_frames_on_the_last_axis_is_registered(load, tmp_path):
    rows, columns = np.indices((30, 40))
    frames = [
        300 + 5 * np.exp(-((rows - 15 - shift) ** 2 + (columns - 20 + shift) ** 2) / 8) for shift in (0, 0.6, -1.2, 0.3)
    ]
    np.save(tmp_path / "a.npy", np.stack(frames, axis=2))
    text = PICTURE.replace(
        'time = "1 s"', 'frame_rate = "10 Hz"\nunit = "K"\naxes = ["row", "column", "frame"]'
    ).replace("a.tif", "a.npy")
    found = load("maps.0.pixel_size=0.1 mm", "maps.0.registration={}", text=text).maps[0]
    assert found.time == pytest.approx([0, 0.1, 0.2, 0.3])
    assert np.nanmax(np.abs(found.readings - frames[0])) < 0.05


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
@pytest.mark.slow
def test_shipped_cases_load_and_fit_the_schema(path):
    assert f.load_case(path).title
    jsonschema.validate(tomllib.loads(path.read_text(encoding="utf-8")), case_schema())


def test_the_schema_catches_a_wrong_key_and_is_the_one_shipped():
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(changed(tomllib.loads(CASE), {"materials.steel.densty": 1}), case_schema())
    assert json.loads((shipped("cases") / "case.schema.json").read_text()) == case_schema()


def paths_in(part, prefix=""):
    for key, value in part.items() if isinstance(part, dict) else enumerate(part) if isinstance(part, list) else ():
        yield f"{prefix}{key}"
        yield from paths_in(value, f"{prefix}{key}.")


DOCUMENTS = {path.stem: path.read_text(encoding="utf-8") for path in SHIPPED} | {"wall": CASE}
WORDS = [
    "estimate",
    "value",
    "sd",
    "table",
    "polynomial",
    "formula",
    "file",
    "unit",
    "true",
    "min",
    "temperature_unit",
    "history",
    "infinite",
]
WORDS += [
    "1 mm",
    "20 degC",
    "5%",
    "K",
    "record.csv",
    "x",
    "",
    ".",
    "*",
    "1e999 m",
    "column",
    "time",
    "marks",
    "step",
    "end",
]
VALUES = st.recursive(
    st.one_of(st.sampled_from(WORDS), st.text(max_size=6), st.floats(), st.integers(), st.booleans(), st.dates()),
    lambda inner: st.one_of(st.lists(inner, max_size=3), st.dictionaries(st.sampled_from(WORDS), inner, max_size=3)),
    max_leaves=5,
)


@settings(derandomize=True, max_examples=1000, deadline=5000, suppress_health_check=list(HealthCheck))
@given(st.data())
def test_any_case_gives_a_problem_or_a_clear_error(load, tmp_path, data):
    text = DOCUMENTS[data.draw(st.sampled_from(sorted(DOCUMENTS)))]
    key = data.draw(st.sampled_from(sorted(paths_in(tomllib.loads(text))))) + data.draw(
        st.sampled_from(["", "", ".noise", ".time", ".sd"])
    )
    place = data.draw(st.integers(0, len(text)))
    scribble = data.draw(st.one_of(st.just(""), st.just(""), st.text(max_size=3)))
    (tmp_path / "case.toml").write_text(text[:place] + scribble + text[place:], encoding="utf-8")
    try:
        assert isinstance(f.load_case(tmp_path / "case.toml", {key: data.draw(VALUES)}), f.Problem)
    except f.InputError as error:
        assert all(fault.rule and fault.file for fault in error.faults)
