"""The keys of a tunnel run, as a case file has them."""

import numpy as np
import pytest

import femihcp as f

CASE = """
format = 1
start = { value = "-0.1 s", sd = "5 ms" }
[body]
shape = "block"
size = ["8 mm", "6 mm"]
layers = [{ thickness = "3 mm", material = "macor" }]
initial_temperature = "measured"
[boundaries.front]
h = { estimate = "map", time_factor = { formula = "1 - t / 10" } }
fluid_temperature = { value = "500 K", sd = "2 K", time_factor = { formula = "1 - t / 100" } }
[[maps]]
boundary = "front"
file = "on.npy"
pixel_size = "1 mm"
unit = "degC"
scale = 0.5
time = "2 s"
before = "off.npy"
[output]
stanton = { density = { formula = "1 - t / 10" }, velocity = { value = 800, sd = "1%" }, specific_heat = 1005 }
film_cooling = { mainstream_temperature = "510 K", coolant_temperature = "290 K" }
"""
OFF = 40.0 + np.arange(48).reshape(6, 8)


def load(folder, before, **changes):
    np.save(folder / "on.npy", OFF + 10)
    np.save(folder / "off.npy", before)
    (folder / "case.toml").write_text(CASE)
    return f.load_case(folder / "case.toml", changes)


@pytest.mark.parametrize("before", [OFF, np.array([OFF - 1, OFF + 1, np.nan * OFF])], ids=["one", "several"])
def test_a_wind_off_picture_is_converted_like_the_readings(tmp_path, before):
    case = load(tmp_path, before)
    assert np.allclose(case.maps[0].before, 273.15 + OFF / 2)
    assert case.start == f.Uncertain(-0.1, 0.005) and case.body.initial_temperature == "measured"
    assert case.boundaries["front"].fluid_temperature({"t": 2.0}) == pytest.approx(490)


@pytest.mark.parametrize(
    ("before", "changes", "words"),
    [
        (OFF.T, {}, r'maps.0.before = "off.npy": has shape \(8, 6\)'),
        (OFF, {"maps.0.before": "none.npy"}, 'maps.0.before = "none.npy": there is no such file'),
        (OFF, {"body.initial_temperature": "measure"}, 'Did you mean "measured"'),
        (OFF, {"materials.a.conductivity": {"value": 1, "time_factor": 2}}, "cannot vary in time"),
        (OFF, {"output.stanton.velocity": 0}, "output.stanton.velocity: must be finite and positive"),
        (OFF, {"output.film_cooling.coolant_temperature": "510 K"}, "must differ"),
    ],
)
def test_a_wrong_key_is_refused(tmp_path, before, changes, words):
    with pytest.raises(f.InputError, match=words):
        load(tmp_path, before, **changes)
