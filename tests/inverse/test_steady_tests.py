"""steady = true: constants from sensors, maps from pictures, the case file, and what is refused."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from support import errors, problem, shipped_case, warned

import femihcp as f
from femihcp.instruments.averaging import averaged
from femihcp.report.findings import overview_rows
from femihcp.studies.overview import overview

STEADY = {"steady": True}
WALL = f.Plate(layers=(f.Layer(0.01, "steel"),))
COOLED = f.Boundary(h=500.0, fluid_temperature=300.0)
CASE = """
format = 1
steady = true
[body]
shape = "plate"
layers = [{ thickness = "10 mm", material = "steel" }]
[materials.steel]
conductivity = 16
[boundaries.front]
flux = { estimate = "constant" }
[boundaries.back]
h = { value = 500, sd = "2%" }
fluid_temperature = "300 K"
[[sensors]]
name = "buried"
depth = "2 mm"
file = "record.csv"
column = "T"
unit = "K"
noise = "0.1 K"
"""


def logged(readings, **more):
    return f.Sensor(name="a", depth=2e-3, times=np.arange(len(readings)), readings=readings, **more)


def heated_wall(*sensors, **settings):
    """5e4 W/m² gives 425 K at 2 mm."""
    return problem(WALL, *sensors, settings=STEADY | settings, front=f.Boundary(flux=f.Unknown()), back=COOLED)


@pytest.mark.parametrize("rows", ["T\n425.0\n", "T\n424.9\n425.1\n425.0\n", "t [s],T\n0,425.0\n"])
def test_a_case_file_needs_no_time_and_has_its_budget(tmp_path, rows):
    (tmp_path / "record.csv").write_text(rows)
    (tmp_path / "case.toml").write_text(CASE)
    case = f.load_case(tmp_path / "case.toml")
    result = f.estimate(case)
    found = result.summary["parameters"]["boundaries.front.flux"]
    assert found["value"] == pytest.approx(5e4, rel=1e-6)
    # The fluid's side holds 80% of the resistance.
    assert found["sd"] == pytest.approx(5e4 * 0.02 * 0.8, rel=0.01)
    assert result.verdict == "sound"
    assert result.summary["steady"]["faces"]["front"]["wall_temperature"] == pytest.approx(431.25)
    assert not any("time" in data.coords for data in (*result.boundaries.values(), *result.sensors.values()))
    assert ("heating", "steady") in overview_rows(overview(case))


def test_the_error_of_a_mean_covers_under_coloured_noise():
    noise = signal.lfilter([1.0], [1.0, -0.9], np.random.default_rng(0).standard_normal((200, 1000)))[:, 200:]
    means = [averaged(heated_wall(logged(425 + 0.02 * record))).sensors[0] for record in noise]
    sds = np.array([mean.noise.absolute for mean in means])
    misses = np.abs([mean.readings[0] - 425 for mean in means])
    assert 0.9 < np.mean(misses < 1.96 * sds) < 0.99
    assert sds.mean() < 1.3 * 0.02 / (1 - 0.9) / np.sqrt(800)


def test_a_record_that_still_rises_is_a_doubt_until_its_plateau_is_chosen():
    readings = 425 - 20 * np.exp(-np.arange(400) / 30) + 0.05 * np.random.default_rng(0).standard_normal(400)
    readings[350] = 600
    whole, plateau = (f.estimate(heated_wall(logged(readings), start=start)) for start in (None, 300.0))
    assert whole.verdict == "doubtful"
    assert warned(whole, "is not steady: it rises")
    assert plateau.verdict == "sound"
    assert warned(plateau, "left out of its mean")
    assert plateau.summary["parameters"]["boundaries.front.flux"]["value"] == pytest.approx(5e4, rel=2e-4)


@pytest.mark.slow
def test_flux_and_h_from_three_sensors_in_a_nonlinear_wall(tmp_path):
    depths = np.array([1e-3, 5e-3, 9e-3])
    exact = (np.sqrt(100 + 0.04 * (10 * 400 + 0.01 * 400**2 + 5e4 * (0.01 - depths))) - 10) / 0.02
    sensors = [
        f.Sensor(name=str(x), depth=x, readings=T, noise=f.Noise(0.02)) for x, T in zip(depths, exact, strict=True)
    ]
    laws = {"front": f.Boundary(flux=f.Unknown()), "back": replace(COOLED, h=f.Unknown())}
    known = problem(WALL, *sensors, materials={"steel": f.Material(f.Polynomial((10, 0.02)))}, settings=STEADY, **laws)
    result = f.estimate(known)
    assert [found["value"] for found in result.summary["parameters"].values()] == pytest.approx([5e4, 500], rel=1e-4)
    result.save(tmp_path)
    assert "in the steady state" in (tmp_path / "report.html").read_text(encoding="utf-8")
    wrong = replace(sensors[1], readings=exact[1] + 2)
    assert warned(f.estimate(replace(known, sensors=(sensors[0], wrong, sensors[2]))), "does not fit")


@pytest.mark.parametrize("frames", [1, 16])
def test_h_on_a_foil_with_conduction_along_it(frames):
    """The exact field is a parabola through the foil, plus a wave that meets its insulated back."""
    x, wavenumber = (np.arange(64) + 0.5) * 5e-4, 4 * np.pi / 0.032
    back = 340 + 5 * np.cos(wavenumber * x)
    wave = 5 * np.cos(wavenumber * x) * np.array([[np.cosh(wavenumber * 1e-4)], [np.sinh(wavenumber * 1e-4)]])
    h = (4e7 * 1e-4 - 16 * wavenumber * wave[1]) / (40 - 4e7 * 1e-8 / 32 + wave[0])
    readings = back + 0.03 * np.random.default_rng(0).standard_normal((frames, 64))
    picture = f.Map(boundary="back", pixel_size=5e-4, time=np.arange(frames), readings=readings)
    body = f.Block(size=(0.032,), layers=(f.Layer(1e-4, "steel", source=4e7),))
    result = f.estimate(problem(body, picture, settings=STEADY, front=replace(COOLED, h=f.Unknown("map"))))
    rms, _, covered = errors(result.boundaries["front"].assign(h_true=("point", h)), "h")
    assert result.verdict == "sound"
    assert rms < 0.01 / frames**0.25
    assert covered > 0.85
    assert result.boundaries["front"]["h_sd"].median() < 0.015 * h.max() / frames**0.25


def test_a_flux_map_from_buried_sensors():
    x, wavenumber = np.linspace(0.002, 0.038, 10), np.pi / 0.04
    wave = 1e5 / (16 * wavenumber) * np.sinh(wavenumber * 3e-3) / np.cosh(wavenumber * 4e-3)
    exact = 300 + 2e5 * 3e-3 / 16 + wave * np.cos(wavenumber * x) + 0.05 * np.random.default_rng(0).standard_normal(10)
    pairs = zip(x, exact, strict=True)
    sensors = [f.Sensor(name=str(at), position=(at, 1e-3), readings=T, noise=f.Noise(0.05)) for at, T in pairs]
    body = f.Block(size=(0.04,), layers=(f.Layer(4e-3, "steel"),))
    laws = {"front": f.Boundary(flux=f.Unknown("map")), "back": f.Boundary(temperature=300.0)}
    result = f.estimate(problem(body, *sensors, settings=STEADY, **laws))
    data = result.boundaries["front"]
    rms, _, covered = errors(data.assign(flux_true=("point", 2e5 + 1e5 * np.cos(wavenumber * x))), "flux")
    assert result.verdict == "sound"
    assert rms < 0.005
    assert covered >= 0.8
    assert data["flux_sd"].median() < 2e3


def test_simulate_gives_the_flux_through_imposed_temperatures():
    laws = {"front": f.Boundary(temperature=400.0), "back": f.Boundary(temperature=300.0)}
    faces = f.simulate(problem(WALL, settings=STEADY, **laws)).summary["steady"]["faces"]
    assert [faces[name]["net_flux"] for name in laws] == pytest.approx([1.6e5, -1.6e5])


@pytest.mark.slow
def test_the_shipped_heated_foil():
    result = f.estimate(shipped_case("heated_foil"))
    rms, _, covered = errors(result.boundaries["front"], "h")
    assert result.verdict == "sound"
    assert rms < 0.01
    assert covered > 0.9
    assert result.boundaries["front"]["h_sd"].median() < 3
    assert {row["input"] for row in result.summary["budget"]["boundaries.front.h"]} > {"boundaries.back.h"}


READ = logged(np.array([425.0]))
TIMED = f.Boundary(h=500.0, fluid_temperature=f.Formula("300 + t"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"boundaries": {"front": f.Boundary(flux=f.Unknown())}}, "steady: there is no steady state"),
        ({"boundaries": {"front": f.Boundary(flux=f.Unknown()), "back": TIMED}}, "fluid_temperature: cannot vary in"),
        ({"boundaries": {"front": replace(COOLED, flux=f.Unknown("history"))}}, "flux: cannot vary in time"),
        ({"body": replace(WALL, initial_temperature=300.0)}, "initial_temperature: does not apply"),
        ({"steady": False}, "initial_temperature: is missing"),
        ({"materials": {"steel": f.Material(16.0, f.Unknown(), 500.0)}}, "density: cannot be estimated"),
        ({"sensors": (replace(READ, tare=True),)}, "tare: needs readings of an unheated body"),
        ({"sensors": (replace(READ, time_constant=1.0),)}, "time_constant: does not apply"),
        ({"end": 3.0}, "end: with steady = true it chooses"),
        ({"method": f.Secant()}, "it needs a body that starts from a known temperature"),
        (
            {
                "body": f.Plate(layers=(f.Layer(np.inf, "steel"),)),
                "boundaries": {"front": replace(COOLED, flux=f.Unknown())},
            },
            "an infinite layer never",
        ),
    ],
)
def test_what_a_steady_test_cannot_take_is_refused_by_name(changes, words):
    with pytest.raises(f.InputError, match=words):
        f.estimate(replace(heated_wall(READ), **changes))


@pytest.mark.parametrize("job", ["design", "calibrate"])
def test_the_jobs_that_heat_from_rest_refuse_it(job):
    with pytest.raises(f.InputError, match=f"steady: does not apply to {job}"):
        getattr(f, job)(heated_wall(READ))
