"""Scale, offset, clock, lag and blur: known, with an sd, and unknown."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from support import CASE, CASE_FLUX, T0, block, plate, problem, sensor, wall_rise, warned, write_case

import femihcp as f
from femihcp.files.json_schema import case_schema
from femihcp.instruments.noise import Jump, NoiseModel
from femihcp.instruments.offsets import with_offsets
from femihcp.inverse.experiment import Experiment
from femihcp.problem.measurements import corrected
from femihcp.problem.paths import substitute
from femihcp.problem.problem import start_of

FLUX = "boundaries.front.flux"
TIMES = np.linspace(-1, 5, 121)
NOISE = 0.01


def loaded(folder, keys, signal):
    """A sensor whose file holds signal(x) for x from 0 to 1."""
    path = write_case(folder, CASE.replace('unit = "degC"\n', ""))
    rows = "".join(f"{index},{value}\n" for index, value in enumerate(signal(np.linspace(0, 1, 20))))
    (folder / "record.csv").write_text("time,T\n" + rows)
    return f.load_case(path, {f"sensors.0.{key}": value for key, value in keys.items()}).sensors[0]


CONVERSIONS = {
    "fahrenheit": {"unit": "degF"},
    "thermocouple": {"unit": "mV", "thermocouple": "K", "cold_junction": "22 degC"},
    "falling": {"calibration": {"polynomial": [400, -20, 0.5], "range": [0, 15], "temperature_unit": "K"}},
    "thin film": {"thin_film": {"coefficient": 0.02, "reference": 4.0, "temperature": "20 degC"}},
}


@pytest.mark.parametrize("keys", CONVERSIONS.values(), ids=CONVERSIONS)
@pytest.mark.parametrize(("offset", "moved", "value"), [(0.5, 0.7, 0.7), ("2 K", "3 K", 3.0)])
def test_a_doubtful_scale_and_offset_act_as_plain_ones_do(tmp_path, keys, offset, moved, value):
    def read(scale, offset):
        return loaded(tmp_path, {**keys, "scale": scale, "offset": offset}, lambda x: 2 + 3 * x)

    doubtful = read({"value": 2.0, "sd": "1%"}, {"value": offset, "sd": offset})
    assert corrected(doubtful).readings == pytest.approx(read(2.0, offset).readings, abs=1e-9)
    changed = corrected(substitute(doubtful, {"scale": 2.2, "offset": value}))
    assert changed.readings == pytest.approx(read(2.2, moved).readings, abs=1e-3)


def test_a_bare_offset_may_have_its_sd_in_kelvin(tmp_path):
    found = loaded(tmp_path, {"unit": "degF", "offset": {"value": 9, "sd": "0.5 K"}}, lambda x: 59 + x)
    assert (found.readings[0], found.offset) == (pytest.approx(293.15), f.Uncertain(0.0, 0.5))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"time_constant": "-1 s"}, "zero or positive"),
        ({"time_offset": "1 m"}, "time_offset"),
        ({"scale": {"estimate": "history"}}, "not a way to estimate"),
        ({"scale": {"estimate": "constant", "min": -1, "max": 1}}, "must not be zero"),
        ({"offset": {"estimate": "constant"}, "tare": True}, "with tare"),
        ({"offset": {"value": "1 K", "sd": 0.5}}, "mixes bare numbers"),
        ({"blur": 1.0}, "not a key"),
        ({"scale": 0}, r"case.toml: sensors.0.scale = 0.*must not be zero. Give the factor"),
        ({"scale": {"estimate": "constant", "true": 0}}, "scale.true = 0"),
    ],
)
def test_refusals(tmp_path, keys, words):
    with pytest.raises(f.InputError, match=words):
        loaded(tmp_path, {"unit": "degC", **keys}, lambda x: 20 + x)


def test_a_percentage_of_zero_is_named(tmp_path):
    case = f.load_case(write_case(tmp_path), {"sensors.0.offset": {"value": 0, "sd": "5%"}})
    assert "of a value of zero is zero" in case.source.warnings[0]


def picture_case(folder, blur):
    np.save(folder / "picture.npy", np.full((8, 8), 21.0))
    body = CASE.split("[[sensors]]")[0].replace('"plate"', '"block"\nsize = ["8 mm", "8 mm"]')
    seen = '[[maps]]\nboundary = "front"\nfile = "picture.npy"\nunit = "degC"\ntime = "2 s"\npixel_size = "1 mm"\n'
    return f.load_case(write_case(folder, f"{body}{seen}blur = {blur}\n"))


@pytest.mark.parametrize(
    ("written", "blur"), [("1.5", 1.5), ('"1.5 px"', 1.5), ('{ value = "2 pixels", sd = "10%" }', f.Uncertain(2, 0.2))]
)
def test_blur_is_written_in_pixels(tmp_path, written, blur):
    assert picture_case(tmp_path, written).maps[0].blur == blur


@pytest.mark.parametrize(
    ("written", "words"), [('"1 mm"', "must be in pixels"), ("50", "wider than the picture"), ("-1", "or positive")]
)
def test_an_impossible_blur_is_refused(tmp_path, written, words):
    with pytest.raises(f.InputError, match=f"maps.0.blur = .*{words}"):
        picture_case(tmp_path, written)


def test_editors_are_told_of_the_keys():
    entries = case_schema()["$defs"]
    for entry, own in (("SensorEntry", "time_constant"), ("MapEntry", "blur")):
        for key in (own, "scale", "offset", "time_offset"):
            forms = [form.get("required") for form in entries[entry]["properties"][key]["anyOf"]]
            assert ["value"] in forms and ["estimate"] in forms


def test_blur_needs_pixels():
    with pytest.raises(f.InputError, match="is in pixels"):
        f.simulate(problem(block(0.02), f.Map(boundary="front", time=1.0, blur=1.0), front=f.Boundary(1e4)))


def test_a_start_that_is_left_out_is_the_first_reading_on_the_corrected_clock():
    given = problem(plate(), replace(sensor(1e-3, time_offset=-0.25), times=0.35 + np.arange(5)))
    assert start_of(given) == 0.1
    assert Experiment(replace(given, start=0.1)).observations[0].first == 0


def recorded(delay=0.0, lag=0.0, gain=1.0, shift=0.0, **keys):
    """The textbook series, lagged by a filter on a fine grid, from a logger that errs in these ways."""
    fine = np.linspace(0, 6, 1201)
    rise = wall_rise(fine, 1e-3)
    if lag:
        half = 0.0025 / lag
        rise = lfilter([half, half], [1 + half, half - 1], rise)
    readings = (T0 + np.interp(TIMES + delay, fine, rise) - shift) / gain
    readings += NOISE * np.random.default_rng(3).standard_normal(len(TIMES))
    return f.Sensor(name="a", depth=1e-3, times=TIMES, readings=readings, noise=f.Noise(NOISE), **keys)


def fitted(probe, flux=None):
    return f.estimate(problem(plate(), probe, front=f.Boundary(flux or f.Unknown()), settings={"start": 0.0}))


@pytest.mark.parametrize(
    ("key", "error", "true", "widest"),
    [
        ("time_constant", "lag", 0.3, 0.005),
        ("time_offset", "delay", 0.23, 0.005),
        ("time_offset", "delay", -0.23, 0.005),
        ("offset", "shift", 1.5, 0.005),
        ("scale", "gain", 1.02, 2e-5),
    ],
)
def test_an_instruments_constant_is_found_beside_the_flux(key, error, true, widest):
    result = fitted(recorded(**{error: true, key: f.Unknown()}))
    found, flux = result.parameters[f"sensors.0.{key}"], result.parameters[FLUX]
    assert abs(found.value - true) < 3 * found.sd < 3 * widest
    assert abs(flux.value - CASE_FLUX) < 3 * flux.sd < 0.005 * CASE_FLUX
    data = result.to_xarray()["sensors/a"]
    assert float(np.sqrt(((data["measured"] - data["fitted"]) ** 2).mean())) < 1.2 * NOISE


def test_a_case_file_undoes_all_the_errors_of_a_logger_at_once(tmp_path):
    path = write_case(tmp_path, CASE.replace("format = 1", 'format = 1\nstart = "0 s"').replace('"degC"\n', '"K"\n'))
    readings = recorded(delay=0.23, lag=0.3, gain=1.02, shift=1.5).readings
    np.savetxt(tmp_path / "record.csv", np.column_stack([TIMES, readings]), "%.6f", ",", header="time,T", comments="")
    keys = {"time_offset": "230 ms", "time_constant": "0.3 s", "scale": 1.02, "offset": "1.5 K"}
    changes = {f"sensors.0.{key}": value for key, value in keys.items()} | {"body.initial_temperature": f"{T0} K"}
    result = f.estimate(f.load_case(path, changes))
    flux = result.parameters[FLUX]
    assert abs(flux.value - CASE_FLUX) < 3 * flux.sd < 0.001 * CASE_FLUX
    assert (result.verdict, result.warnings) == ("sound", [])


def test_a_lag_longer_than_the_test_is_doubted():
    result = fitted(recorded(lag=0.3, time_constant=300.0))
    assert result.verdict != "sound" and warned(result, "time_constant of 300 s is longer than the test")


def test_the_blur_of_a_lens_is_found_from_a_known_wave():
    wave = np.pi * 8 / 0.016
    centres = (np.arange(64) + 0.5) * 2.5e-4
    # After a long time a cosine of flux holds a cosine of temperature.
    amplitude = 1e5 / (16 * wave * np.tanh(wave * 2e-3)) * np.exp(-0.5 * (1.5 * 2.5e-4 * wave) ** 2)
    picture = T0 + amplitude * np.cos(wave * centres) + 0.002 * np.random.default_rng(0).standard_normal(64)
    seen = f.Map(boundary="front", time=5.0, pixel_size=2.5e-4, readings=picture, blur=f.Unknown())
    found = f.estimate(problem(block(0.016), seen, front=f.Boundary(f.Formula(f"1e5 * cos({wave} * x)"))))
    assert found.parameters["maps.0.blur"].value == pytest.approx(1.5, rel=0.005)


def test_virtual_readings_pass_through_the_true_instrument():
    keys = {"time_constant": 0.3, "time_offset": f.Unknown(true=0.23), "scale": f.Unknown(true=1.02)}
    virtual = replace(recorded(**keys), readings=None, noise=None)
    result = fitted(virtual, f.Uncertain(CASE_FLUX, 0.0))
    exact = recorded(0.23, 0.3, 1.02).readings - NOISE * np.random.default_rng(3).standard_normal(len(TIMES))
    assert result.to_xarray()["sensors/a"]["measured"].values == pytest.approx(exact, abs=1e-3)


def test_fitted_readings_hold_the_offsets_that_the_noise_model_allows():
    item = Experiment(problem(plate(), recorded(), settings={"start": 0.0})).observations[0]
    noise = NoiseModel(NOISE, offset=0.3, jumps=(Jump(2.0, 0.1),))
    model = item.record - 0.2 + 0.15 * (TIMES[:, None] >= 2) + np.sin(7 * TIMES[:, None]) * NOISE
    whole = noise.covariance(TIMES)
    exact = (whole - NOISE**2 * np.eye(len(TIMES))) @ np.linalg.solve(whole, item.record - model)
    assert with_offsets(item, noise, model) - model == pytest.approx(exact, abs=1e-9)
