"""The estimators on the shipped virtual experiments, whose readings come from a finer mesh or an exact kernel."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from femihcp.api.jobs import estimate
from femihcp.api.result import Result
from femihcp.files.case import load_case
from femihcp.files.document import read_document
from femihcp.inverse.experiment import Experiment
from femihcp.problem.errors import ComputationError, InputError, refuse
from femihcp.problem.materials import conductivity_at
from femihcp.problem.measurements import Noise
from femihcp.problem.problem import Problem, Uncertainty, materials_of
from femihcp.problem.quantities import number
from femihcp.problem.shipped import shipped
from femihcp.studies import jobs
from femihcp.studies.rows import Row
from femihcp.studies.virtual import with_readings

_MODEL_PROBLEMS = ("blunted_cone", "cone_hot_air", "cone_radiating", "plate_under_jet", "slipping_cylinder")


def shipped_problem(name: str, **changes: Any) -> Problem:
    return replace(load_case(shipped("cases") / f"{name}.toml", changes), uncertainty=Uncertainty("none"))


def _error(result: Result) -> float:
    """The rms error of the one estimated field, as a share of its peak."""
    return next(iter(result.summary["fields"].values()))["against_truth"]["rms"] if result.converged else np.inf


def model_problems(full: bool) -> Iterator[Row]:
    for name in _MODEL_PROBLEMS[: None if full else 2]:
        yield Row(f"{name}: rms error of h over its peak", 0.0, _error(estimate(shipped_problem(name))), 0.01)


def gauges(full: bool) -> Iterator[Row]:
    """The published finding is h within 1% in at most 12 iterations, on exact readings."""
    for name in ("calorimeter", "ribbon_thermocouple"):
        for h in np.geomspace(30, 1e4, 6).tolist()[slice(None) if full else slice(3, 4)]:
            law = {
                "h": {"estimate": "constant", "true": h},
                "fluid_temperature": {"estimate": "constant", "true": "750 K"},
            }
            problem = shipped_problem(name, **{"boundaries.front": law, "sensors.0.noise": "0 K"})
            thickness = number(
                getattr(problem.body, "slug_thickness", None) or getattr(problem.body, "ribbon_thickness", None)
            )
            biot = h * thickness / conductivity_at(next(iter(materials_of(problem).values())), 300.0)
            result = estimate(problem)
            yield Row(
                f"{name}, Bi = {biot:.2g}: h by secant", h, result.parameters["boundaries.front.h"].value, 0.01 * h
            )
            yield Row(f"{name}, Bi = {biot:.2g}: iterations", 0, result.summary["iterations"], 12)


def histories(full: bool) -> Iterator[Row]:
    for name, tolerance in (("foil_gauge", 0.025), ("spray_probe", 0.025)):
        result = estimate(shipped_problem(name))
        yield Row(f"{name} by {result.summary['method']}: rms error over the peak", 0.0, _error(result), tolerance)


def nozzle_wall(full: bool) -> Iterator[Row]:
    """The bounds of Biliaieva, Berlov and Klym (2012) for readings within 5%, as shares of the peak."""
    problem = shipped_problem("nozzle_wall")
    problem = replace(
        problem, sensors=tuple(replace(sensor, noise=Noise(relative=0.05 / np.sqrt(3))) for sensor in problem.sensors)
    )
    found, true = estimate(problem).boundaries["front"], jobs.simulate(problem).groups["boundaries/front"]
    early = found["time"].values <= 55
    for key, label, limits in (("net_flux", "flux", (0.2, 0.1)), ("wall_temperature", "wall temperature", (0.1, 0.05))):
        level = true[key].values[0] if key == "wall_temperature" else 0.0
        errors = np.abs(found[key].values - true[key].values) / np.abs(true[key].values - level).max()
        yield Row(f"{label}: largest error up to 55 s", 0.0, errors[early].max(), limits[0])
        yield Row(f"{label}: largest error after 55 s", 0.0, errors[~early].max(), limits[1])


def measured_cases(folder: Path) -> list[Path]:
    cases = [path for path in sorted(folder.rglob("*.toml")) if "body" in read_document(path)[0]]
    if not cases:
        raise refuse("holds no case file", "Give a folder with .toml cases in or below it.", value=str(folder))
    return cases


def measured(case: Path) -> Iterator[Row]:
    """Residuals are shares of the rise. A sensor with fit = false, or a `true` read from a gauge, is the real test."""
    try:
        problem = load_case(case)
        result, rise = estimate(problem), Experiment(with_readings(problem)).largest_rise
    except (InputError, ComputationError) as error:
        yield Row(f"runs ({error})", 1, 0, 0)
        return
    yield Row(f"converges, by {result.summary['method']}", 1, int(result.converged), 0)
    for group, found in result.summary["readings"].items():
        if found.get("residual") is not None:
            what = "residual" if found["fit"] else "error of the prediction"
            yield Row(f"{group}: rms {what}, K", 0.0, found["residual"], max(0.02 * rise, 2 * found["noise"]))
    for path, found in result.summary["fields"].items():
        if "against_truth" in found:
            yield Row(
                f"{path}: rms difference from the reference, over the peak", 0.0, found["against_truth"]["rms"], 0.1
            )
    for path, found in result.summary["parameters"].items():
        if "true" in found:
            yield Row(path, found["true"], found["value"], 0.1 * abs(found["true"]))
