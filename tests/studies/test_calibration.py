"""Virtual calibration, against ideal gauges, direct refits and the published finding."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import femihcp
from femihcp import Boundary, InputError, Layer, Material, Noise, Plate, Problem, Resolution, Sensor, Unknown
from femihcp.api.sensors import calibrate
from femihcp.cli.main import app
from femihcp.files.gauge import load_gauge
from femihcp.problem.paths import substitute
from femihcp.problem.sensor_studies import Calibration, Sweep
from femihcp.problem.shipped import shipped
from femihcp.studies.calibration.traditional import cook_felderman
from femihcp.studies.parallel import workers
from femihcp.studies.virtual import truth_of, with_readings

H = "boundaries.front.h"
GLUE, CONVECTION = "body.layers.1.thickness", Boundary(h=Unknown(true=500.0), fluid_temperature=Unknown(true=400.0))
MATERIALS = {
    "copper": Material(400.0, volumetric_heat_capacity=3.4e6),
    "glue": Material(0.17, volumetric_heat_capacity=2.3e6),
    "host": Material(0.45, volumetric_heat_capacity=1.8e6),
}
FOIL = (Layer(1e-4, "copper"), Layer(5e-5, "glue"), Layer(math.inf, "host"))


@pytest.fixture(autouse=True)
def one_process():
    with workers(1):
        yield


def gauge(layers: tuple[Layer, ...] = FOIL, depth: float = 1e-4, law: Boundary = CONVECTION, **settings) -> Problem:
    return Problem(
        body=Plate(layers=layers, initial_temperature=300.0),
        materials=MATERIALS,
        boundaries={"front": law},
        sensors=(Sensor(name="t", depth=depth, times=np.linspace(0, 2, 401), noise=Noise(0.1)),),
        calibration=Calibration(**settings) if settings else None,
    )


@pytest.mark.parametrize("case", ["design_calorimeter", "design_ribbon"])
def test_secant_holds_over_biot_where_the_slug_formula_does_not(case: str) -> None:
    """The records come from a finer mesh than the one that reduces them."""
    changes = {"calibration": {"property_error": 0, "glue_error": 0}, "mesh.refinement": 0.5}
    result = calibrate(femihcp.load_case(shipped("cases") / f"{case}.toml", changes))
    summary, methods = result.summary, result.to_xarray()["methods"]
    assert methods.sizes["biot"] == 6
    assert result.converged
    assert 1e-6 < summary["largest_error"]["secant"] < 0.01
    assert summary["iterations_range"][1] <= 12
    assert summary["largest_error"]["slug"] > 0.2
    assert abs(summary["steady_flux_error"]) < 1e-3
    assert summary["saved_gauge_difference"] < 0.002
    at_reference = methods.to_dataset().sel(biot=summary["biot"]["reference"])
    for method in ("slug", "slug_with_loss", "half_space"):
        assert at_reference[f"{method}_error"].item() == pytest.approx(0, abs=1e-12)


def test_each_traditional_method_is_right_on_its_own_ideal_gauge() -> None:
    lossy = gauge((Layer(1e-4, "copper"),))
    lossy = replace(lossy, boundaries={**lossy.boundaries, "back": Boundary(h=30.0, fluid_temperature=300.0)})
    methods = calibrate(lossy).to_xarray()["methods"]
    assert methods["lossy_capacity"].values == pytest.approx(340, rel=2e-3)
    assert methods["loss_conductance"].values == pytest.approx(30, rel=0.01)
    methods = calibrate(gauge((Layer(1e-4, "copper"),), biot=(1e-7, 1e-6))).to_xarray()["methods"]
    assert methods["slug_capacity"].values == pytest.approx(340, rel=1e-3)
    methods = calibrate(gauge((Layer(math.inf, "host"),), 0.0)).to_xarray()["methods"]
    assert methods["effusivity"].values == pytest.approx(900, rel=2e-3)


def test_cook_felderman_is_exact_for_a_ramp() -> None:
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 30))
    assert cook_felderman(times, 3 * times, times) == pytest.approx(6 * np.sqrt(times / np.pi))


def test_fluid_temperatures_durations_and_noise_are_swept() -> None:
    result = calibrate(gauge(biot=(1e-4, 3e-4), fluid_temperatures=(350.0, 200.0), durations=(1.0, 4.0), noisy=True))
    errors = result.to_xarray()["methods"]["secant_error"]
    assert dict(errors.sizes) == {"biot": 2, "fluid_temperature": 2, "duration": 2}
    assert 1e-4 < float(abs(errors).max()) < 0.05
    assert result.gauge.times[-1] == pytest.approx(4.0)


@pytest.mark.parametrize("law", [CONVECTION, replace(CONVECTION, fluid_temperature=400.0), Boundary(Unknown(true=5e4))])
def test_the_budget_foretells_a_refit_with_wrong_inputs(law: Boundary) -> None:
    problem = gauge(law=law, property_error=0.02, glue_error=0.05)
    errors = calibrate(problem).summary["error_budget"]["errors"]
    answer, path, true = ("h", H, 500) if law.h else ("flux", "boundaries.front.flux", 5e4)
    exact = replace(problem, sensors=(replace(problem.sensors[0], noise=Noise()),), mesh=Resolution(analytic=False))
    for source, value in ((GLUE, 5.25e-5), ("materials.host.conductivity", 0.459)):
        readings = with_readings(substitute(exact, {source: value})).sensors[0].readings
        found = femihcp.estimate(replace(problem, sensors=(replace(problem.sensors[0], readings=readings),)))
        assert errors[answer][source] == pytest.approx(found.parameters[path].value / true - 1, rel=0.05)
    assert errors[answer]["noise"] == pytest.approx(femihcp.estimate(problem).parameters[path].sd / true, rel=0.03)


def test_the_best_size_beats_its_neighbours() -> None:
    def at(thickness: float, **settings) -> dict:
        layers = (Layer(thickness, "copper"), *FOIL[1:])
        problem = gauge(layers, thickness, minimise="cold_wall_flux", **settings)
        known = {"materials.copper.volumetric_heat_capacity": femihcp.Uncertain(3.4e6, 1e4)}
        return calibrate(
            substitute(problem, known | {"materials.copper.conductivity": femihcp.Uncertain(400, 4)})
        ).summary

    found = at(1e-4, sweeps=(Sweep("body.layers.0.thickness", 1e-4, 2e-2, 7),))["sweeps"]["body.layers.0.thickness"]
    assert not found["at_bound"]
    sizes = [found["best"] * factor for factor in (0.7, 1, 1.4)]
    totals = [at(size)["error_budget"]["errors"]["cold_wall_flux"]["total"] for size in sizes]
    assert totals[1] == pytest.approx(found["best_error"], rel=1e-3)
    assert totals[1] == min(totals)
    bounded = at(1e-4, sweeps=(Sweep("body.layers.0.thickness", 2e-5, 1e-4, 3),))
    assert "at a bound" in bounded["warnings"][0]


@pytest.mark.parametrize(("path", "true"), [(GLUE, 8e-5), ("body.layers.0.contact_resistance", 2e-4)])
def test_a_real_record_calibrates_the_saved_gauge(path: str, true: float, tmp_path: Path) -> None:
    built = replace(substitute(gauge(law=Boundary(flux=5e4)), {path: true}), mesh=Resolution(analytic=False))
    result = calibrate(substitute(replace(with_readings(built), mesh=Resolution()), {path: Unknown(guess=5e-5)}))
    result.save(tmp_path, report=path == GLUE)
    fitted, saved = result.parameters[path], load_gauge(tmp_path)
    assert fitted.value == pytest.approx(true, rel=0.01)
    assert saved.about["fitted"][path]["value"] == fitted.value
    assert result.summary["error_budget"]["inputs"][path]["error"] == fitted.sd
    later = with_readings(replace(built, boundaries={"front": Boundary(h=800.0, fluid_temperature=420.0)})).sensors[0]
    assert saved.reduce(later.times, later.readings, initial_temperature=300).values["h"] == pytest.approx(
        800, rel=0.01
    )


def test_what_a_linear_gauge_leaves_out_is_told_and_measured() -> None:
    radiating = gauge(
        law=replace(CONVECTION, emissivity=0.9, surroundings=300.0), biot=(5e-5,), fluid_temperatures=(1500.0,)
    )
    sensor = replace(radiating.sensors[0], times=np.linspace(0, 2, 41))
    result = calibrate(replace(radiating, sensors=(sensor,)))
    assert "boundaries.front.emissivity" in result.warnings[0]
    assert result.summary["largest_error"]["secant"] > 0.01
    assert "what the gauge leaves out" in result.warnings[1]


def test_the_loads_of_one_test_are_no_part_of_the_gauge() -> None:
    result = calibrate(gauge((replace(FOIL[0], source=1e8), *FOIL[1:]), biot=(1e-4,)))
    assert "without the case's body.layers.0.source" in result.warnings[0]
    assert result.gauge.response == pytest.approx(calibrate(gauge(biot=(1e-4,))).gauge.response)


def test_the_users_own_mesh(tmp_path: Path) -> None:
    from femihcp.api.meshing import export_mesh

    block = femihcp.Block(size=(1e-3,), layers=(FOIL[0], Layer(3e-3, "host")), initial_temperature=300.0)
    sensor = replace(gauge().sensors[0], depth=None, position=(5e-4, 1e-4))
    problem = replace(gauge(biot=(1e-3,), property_error=0), body=block, sensors=(sensor,))
    export_mesh(truth_of(problem), tmp_path)
    regions = {"layer 0": "copper", "layer 1": "host"}
    own = femihcp.MeshBody(file=tmp_path / "mesh.msh", length_unit=1.0, regions=regions, initial_temperature=300.0)
    saved = calibrate(replace(problem, body=own)).gauge
    exact = with_readings(replace(gauge(block.layers), sensors=(replace(gauge().sensors[0], noise=None),))).sensors[0]
    assert saved.reduce(exact.times, exact.readings).values["h"] == pytest.approx(500, rel=2e-3)


def test_the_command_writes_the_report_and_the_gauge(tmp_path: Path) -> None:
    case = shipped("cases") / "design_plate.toml"
    run = CliRunner().invoke(app, ["calibrate", str(case), "--out", str(tmp_path), "--workers", "1"])
    assert run.exit_code == 0, run.output
    assert json.loads((tmp_path / "summary.json").read_text())["kind"] == "calibration"
    assert load_gauge(tmp_path).about["sensor"] == "back"
    assert len(list((tmp_path / "figures").iterdir())) == 5
    for node in femihcp.load_result(tmp_path).to_xarray().subtree:
        assert all("units" in variable.attrs for variable in node.variables.values())


def test_a_foreign_gauge_file_is_kept(tmp_path: Path) -> None:
    (tmp_path / "gauge.json").write_text("mine")
    with pytest.raises(InputError, match="did not write"):
        calibrate(gauge(biot=(1e-4,))).save(tmp_path, report=False)
    assert (tmp_path / "gauge.json").read_text() == "mine"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sensor": "u"}, "calibration.sensor"),
        ({"biot": (1e4,)}, "calibration.biot"),
        ({"biot": (-1.0,)}, "calibration.biot"),
        ({"durations": (0.01,)}, "calibration.durations"),
        ({"fluid_temperatures": (300.0,)}, "must differ from the initial"),
        ({"sweeps": (Sweep("body.layers.1.thicknes", 1e-5, 1e-4),)}, 'Did you mean "body.layers.1.thickness"'),
        ({"sweeps": (Sweep(GLUE, 1e-4, 1e-5),)}, "sweeps.0.min"),
        ({"sweeps": (Sweep(GLUE, 0.0, 1e-5),)}, "makes no gauge"),
    ],
)
def test_wrong_settings_are_named(settings: dict, words: str) -> None:
    with pytest.raises(InputError, match=words):
        calibrate(gauge(**settings))


def test_the_sd_of_a_property_table_is_kept() -> None:
    path = "materials.host.conductivity"
    table = femihcp.Table([250.0, 450.0], [0.45, 0.45], sd=0.01)
    budget = calibrate(substitute(gauge(biot=(1e-4,)), {path: table})).summary["error_budget"]
    assert budget["inputs"][path]["error"] == pytest.approx(0.0045)


def test_the_budgets_noise_is_that_of_a_tared_fit() -> None:
    problem = gauge(property_error=0.0, glue_error=0.0)
    sensor = replace(problem.sensors[0], times=np.arange(-5, 401) / 200, tare=True)
    plain, tared = problem, replace(problem, sensors=(sensor,), start=0.0)
    noises = [calibrate(case).summary["error_budget"]["errors"]["h"]["noise"] for case in (plain, tared)]
    assert noises[1] == pytest.approx(femihcp.estimate(tared).parameters[H].sd / 500, rel=0.03)
    assert noises[1] > 1.5 * noises[0]


def test_an_instruments_errors_enter_the_budget_and_its_lag_the_gauge() -> None:
    problem = gauge(law=Boundary(Unknown(true=5e4)), biot=(1e-4,), property_error=0.0, glue_error=0.0)
    keys = {"scale": femihcp.Uncertain(1.0, 1e-3), "time_offset": 0.5, "time_constant": 0.2}
    problem = replace(problem, sensors=(replace(problem.sensors[0], noise=Noise(), **keys),), start=0.5)
    result = calibrate(problem)
    readings = with_readings(problem).sensors[0].readings
    found = result.gauge.reduce(problem.sensors[0].times, readings, find="flux")
    assert found.values["flux"] == pytest.approx(5e4, rel=2e-3)
    # The scale acts on the reading in kelvin, of which the initial 300 K are the larger part.
    rise = readings[1:] - 300
    expected = -1e-3 * (rise @ readings[1:]) / (rise @ rise)
    assert result.summary["error_budget"]["errors"]["flux"]["sensors.0.scale"] == pytest.approx(expected, rel=0.01)
