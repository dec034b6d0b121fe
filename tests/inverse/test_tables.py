"""Functions of temperature as unknowns."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import femihcp as f
from femihcp.problem.paths import substitute, unknowns
from tests.support import CASE, T0, plate, problem, sensor, wall_rise, warned, write_case

H, K = "boundaries.front.h", "materials.steel.conductivity"
AT, BOILING = (350.0, 450.0, 600.0, 800.0), (2500.0, 6000.0, 900.0, 500.0)
BATH, HOT, FOIL = 310.0, 800.0, 2e-3
#: So good a conductor that the wall has one temperature, and an ordinary differential equation gives it.
LUMPED = {"steel": f.Material(3e6, volumetric_heat_capacity=4e6)}
TIMES = np.linspace(0, 16, 161)


def quench(law, seed=0, **more):
    def cooling(_, wall):
        return np.interp(wall, AT, BOILING) * (BATH - wall) / (4e6 * FOIL)

    exact = solve_ivp(cooling, (0, 16), [HOT], t_eval=TIMES, rtol=1e-9).y[0]
    readings = exact + 0.3 * np.random.default_rng(seed).standard_normal(len(TIMES))
    read = f.Sensor(name="probe", depth=0.0, times=TIMES, readings=readings)
    return problem(plate(f.Layer(FOIL, "steel"), initial=HOT), read, materials=LUMPED, front=law, **more)


def misses(result, path, truths):
    found = [result.parameters[f"{path}.{index}"] for index in range(len(truths))]
    return np.array([(one.value - true) / one.sd for one, true in zip(found, truths, strict=True)])


def test_h_is_found_without_a_guess_and_what_is_not_reached_is_marked(tmp_path):
    result = f.estimate(quench(f.Boundary(h=f.Unknown("table", at=(*AT, 1000.0)), fluid_temperature=BATH)))
    assert np.abs(misses(result, H, BOILING)).max() < 3
    assert all(result.parameters[f"{H}.{index}"].sd < 0.02 * true for index, true in enumerate(BOILING))
    assert result.summary["parameters"][f"{H}.4"] == {
        "value": None,
        "sd": None,
        "unit": "W/m2/K",
        "temperature": 1000.0,
        "reached": False,
    }
    assert warned(result, f"No value is given for {H}.4")
    curve = result.tables[H]
    assert np.array_equal(np.isnan(curve["value"]), curve["temperature"] > 800)
    assert float(curve["value_sd"].sel(temperature=450.0)) == pytest.approx(result.parameters[f"{H}.1"].sd)
    result.save(tmp_path / "out", report=False)
    assert f.load_result(tmp_path / "out").tables[H].equals(curve)


def test_a_flux_is_found_against_the_wall_temperature():
    true = f.Formula("4e5 - 500*(T - 300)")
    law = f.Boundary(f.Unknown("table", at=(300.0, 380.0, 460.0), true=true))
    result = f.estimate(problem(plate(), sensor(1e-3, noise=0.1), front=law))
    assert result.verdict == "sound"
    assert np.abs(misses(result, "boundaries.front.flux", (4e5, 3.6e5, 3.2e5))).max() < 3
    curve = result.tables["boundaries.front.flux"]
    assert (abs(curve["value"] - curve["value_true"]) < 3 * curve["value_sd"]).all()
    assert curve["value_sd"].max() < 0.02 * 4e5


@pytest.mark.slow
def test_two_properties_and_a_constant_are_found_together_with_an_uncertain_input():
    at = (T0, 400.0, 520.0)
    conductivity = f.Unknown("table", 15.0, true=f.Polynomial((14.0, 0.02), T0), at=(100.0, *at))
    heat = f.Unknown("table", 450.0, true=f.Polynomial((480.0, 0.3), T0), at=at[::2])
    far = sensor(4e-3, noise=0.05, time_constant=f.Unknown(true=0.2))
    steel = {"steel": f.Material(conductivity, f.Uncertain(7900.0, 79.0), heat)}
    result = f.estimate(problem(plate(), sensor(0.0, noise=0.05), far, materials=steel, front=f.Boundary(6e5)))
    found = result.summary["parameters"]
    assert [path for path, row in found.items() if not row.get("reached", True)] == [f"{K}.0"]
    assert all(abs(row["value"] - row["true"]) < 3.5 * row["sd"] for row in found.values() if row["sd"])
    assert result.verdict == "sound"
    # The density's 1% is common to the values of c, so the band does not narrow between them.
    curve = result.tables["materials.steel.specific_heat"]
    assert np.allclose(curve["value_sd"] / curve["value"], 0.01, rtol=0.1)


def test_the_values_of_a_table_are_constants_with_paths():
    factor = f.Series([0, 8], [1, 2])
    case = quench(f.Boundary(h=f.Unknown("table", at=AT[:2], time_factor=factor), fluid_temperature=BATH))
    half = substitute(case, {f"{H}.0": 10.0})
    assert list(unknowns(half)) == [f"{H}.1"]
    whole = substitute(substitute(half, {f"{H}.1": 30.0}), {f"{H}.0": 20.0})
    assert whole.boundaries["front"].h({"T": 400.0, "t": 8.0}) == 50.0


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ('estimate = "table"', "flux.at: is missing"),
        ('estimate = "table", at = [20, 90]', "flux.temperature_unit: is missing"),
        ('estimate = "table", at = [20], temperature_unit = "degC"', "needs from 2 to 50"),
        ('estimate = "table", at = [90, 20], temperature_unit = "degC"', "must increase"),
        ('estimate = "table", at = [-5, 20], temperature_unit = "K"', "absolute zero"),
        ('estimate = "table", at = "hot", temperature_unit = "K"', "list of bare numbers"),
        ('estimate = "table", at = [5, 9], temperature_unit = "K", true = { formula = "t" }', "cannot vary with t"),
        ('estimate = "constant", at = [20, 90]', "applies only to"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, written, words):
    with pytest.raises(f.InputError, match=words):
        f.load_case(write_case(tmp_path, CASE.replace('estimate = "constant"', written)))


def test_a_smooth_misfit_in_a_record_without_noise_is_no_filter():
    """The band is then that of the misfit, which is a thousandth of the rise."""
    times = np.linspace(0, 5, 51)
    read = f.Sensor(name="a", depth=1e-3, times=times, readings=np.round(T0 + wall_rise(times, 1e-3), 6))
    light = {"steel": f.Material(16.0, 7700.0, 500.0)}
    result = f.estimate(problem(plate(), read, materials=light, front=f.Boundary(f.Unknown())))
    found = result.parameters["boundaries.front.flux"]
    assert 3e-4 < found.sd / found.value < 3e-3


def heated_wall(at):
    """It warms from T0 by about 30 K."""
    steel = {"steel": f.Material(f.Unknown("table", 15.0, true=16.0, at=at), 7900.0, 500.0)}
    return problem(plate(), sensor(1e-3, end=10.0, noise=0.02), materials=steel, front=f.Boundary(8e4))


def test_a_value_far_from_the_test_is_doubted_however_precise():
    result = f.estimate(heated_wall((T0 + 200, T0 + 400)))
    assert result.verdict == "doubtful"
    assert warned(result, f"{K}.0 is the value at")


@pytest.mark.slow
def test_a_design_leaves_out_what_is_not_reached():
    found, plain = (f.design(heated_wall((T0, T0 + 45, *more))) for more in ((700.0, 900.0), ()))
    assert list(found.summary["expected"]) == [f"{K}.0", f"{K}.1"]
    assert warned(found, f"No reading reaches {K}.3")
    for key, part in (("depth", lambda depth: next(iter(depth.values()))), ("duration", dict)):
        assert part(found.summary[key])["best_error"] == pytest.approx(part(plain.summary[key])["best_error"], rel=0.5)
