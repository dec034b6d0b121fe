"""The design study: whichever of precision, resolution and dynamic response the case calls for."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from femihcp.instruments.noise import NoiseModel
from femihcp.inverse import choice
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.planning import stand_ins
from femihcp.problem.errors import refuse
from femihcp.problem.paths import substitute, unknowns, walk
from femihcp.problem.problem import Problem, end_of, start_of
from femihcp.problem.progress import task
from femihcp.problem.quantities import Quantity, Series, number, parts_of_quantity, variables_of
from femihcp.problem.sensor_studies import Design
from femihcp.problem.verdict import Doubt
from femihcp.results.outcome import Outcome
from femihcp.results.summary import heading, plain, provenance
from femihcp.results.verdict import prefixed
from femihcp.studies import jobs
from femihcp.studies.design.dynamics import dynamics
from femihcp.studies.design.history import history_errors
from femihcp.studies.design.placement import placement
from femihcp.studies.design.precision import precision
from femihcp.studies.design.resolution import resolution
from femihcp.studies.nominal import heated_boundary, noises_of, stated_values, with_known_start
from femihcp.studies.virtual import is_virtual

#: Unless the case says otherwise, tests up to this many times its own length are considered.
_LONGER = 4.0


def design(problem: Problem) -> Outcome:
    began, settings = time.perf_counter(), problem.design or Design()
    with jobs.checked(problem):
        if not problem.sensors and not (problem.maps and unknowns(problem)):
            raise refuse("there is nothing to study", "Add [[sensors]], or [[maps]] and an unknown.", key="sensors")
        parts = _parts(replace(with_known_start(problem), start=start_of(problem)), settings)
    summary: dict[str, Any] = {**heading(problem, "design"), "converged": True, "sensitivity": {}}
    for part in parts:
        summary |= part.summary
    summary["warnings"] = [*problem.source.warnings, *(text for part in parts for text in part.summary["warnings"])]
    summary |= {"start": start_of(problem), "end": end_of(problem), "seconds": time.perf_counter() - began}
    groups = {name: data for part in parts for name, data in part.groups.items()}
    return Outcome(plain(summary | provenance(problem)), groups)


def _parts(problem: Problem, settings: Design) -> list[Outcome]:
    boundary = heated_boundary(problem, settings.boundary, "design.boundary")
    extent = choice.extent_of(problem) if unknowns(problem) else None
    if settings.correlation_length and (extent not in ("map", "movie") or problem.maps):
        rule = "is used only to place sensors for a map or a movie"
        raise refuse(rule, "Remove it.", key="design.correlation_length", value=settings.correlation_length)
    values: dict[str, Quantity] = {}
    parts = []
    if extent == "constant":
        choice.applicable(problem)
        constants, origin = _constants(problem)
        noises, warnings = noises_of(Experiment(problem).observations)
        values, horizon = dict(constants), _horizon(problem, settings)
        parts += [origin, Outcome({"warnings": warnings}, {})]
        parts.append(precision(problem, noises, constants, boundary, settings, horizon))
    elif extent:
        noises, warnings = noises_of(Experiment(problem).observations)
        parts += [Outcome({"warnings": warnings}, {}), *_of_fields(problem, extent, noises, boundary, settings)]
    if problem.sensors:
        # The response is that about the state at rest, in which a field or history still to be found is at its guess.
        values = {**stand_ins(problem), **values}
        with task("dynamic response"):
            parts.append(dynamics(substitute(problem, values), boundary, settings))
    return parts


def _of_fields(
    problem: Problem, extent: str, noises: Mapping[str, NoiseModel], boundary: str, settings: Design
) -> list[Outcome]:
    """Constants beside a field are taken as known."""
    constants = [path for path, unknown in unknowns(problem).items() if unknown.estimate == "constant"]
    notes = [f"The design takes {', '.join(constants)} as known, so its errors leave that out."] * bool(constants)
    problem = substitute(problem, stated_values(problem, constants))
    if extent == "history":
        found = _of_histories(problem, noises, boundary, settings)
    elif problem.maps:
        found = [resolution(problem, noises, settings.contrast)]
    else:
        choice.applicable(problem)
        found = [placement(problem, noises, boundary, settings)]
    return [Outcome({"warnings": notes}, {}), *found]


def _of_histories(problem: Problem, noises: Mapping[str, NoiseModel], boundary: str, settings: Design) -> list[Outcome]:
    """They are studied at their true values; else at those that real readings give."""
    found = unknowns(problem)
    truth: dict[str, Quantity] = {path: unknown.true for path, unknown in found.items() if unknown.true is not None}
    missing = [path for path in found if path not in truth]
    origin: dict[str, Any] = {"values_from": "the case", "warnings": []}
    if problem.maps:
        return [Outcome({"warnings": ["The errors of a history are studied only where sensors alone read it."]}, {})]
    if missing and is_virtual(problem):
        warning = f"For the errors to expect, give {missing[0]} the history that you expect, as true = ..."
        return [Outcome({"warnings": [warning]}, {})]
    method = choice.choose(problem)
    if missing:
        fitted = choice.run(jobs.prepared(problem), method)
        truth = {path: truth.get(path, fitted.values[path]) for path in found}
        warning = "The history that the readings give stands for the truth, so detail that they hide is not counted."
        origin = {"values_from": "the readings", "converged": fitted.converged, "warnings": [warning]}
    return [Outcome(origin, {}), history_errors(problem, noises, truth, boundary, settings.contrast)]


def _constants(problem: Problem) -> tuple[dict[str, float], Outcome]:
    """The values at which the test is studied: the true ones; else those that real readings give; else the guesses."""
    found = unknowns(problem)
    if not is_virtual(problem) and any(unknown.true is None for unknown in found.values()):
        fitted = jobs.estimate(problem).summary
        opening = "In the fit that gave the values studied here: "
        doubts = [prefixed(opening, warning) for warning in fitted["warnings"] if isinstance(warning, Doubt)]
        origin = {"values_from": "the readings", "converged": fitted["converged"], "warnings": doubts}
        # A table's value that no reading reaches has none, and stays at its guess.
        reached = {path: part["value"] for path, part in fitted["parameters"].items() if part["value"] is not None}
        return {path: reached.get(path, guess) for path, guess in stand_ins(problem).items()}, Outcome(origin, {})
    values = stated_values(problem, list(found))
    for path, value in values.items():
        if variables_of(value):
            raise refuse("must be a constant in a design study", "Give one number.", key=f"{path}.true")
    origin = {"values_from": "the case", "warnings": []}
    return {path: number(value) for path, value in values.items()}, Outcome(origin, {})


def _horizon(problem: Problem, settings: Design) -> float:
    """The longest test to consider. Nothing is known of a measured load beyond its record."""
    start, duration = start_of(problem), end_of(problem) - start_of(problem)
    parts = (part for _, _, quantity in walk(problem) for _, part in parts_of_quantity(quantity))
    covered = [float(part.times[-1]) - start for part in parts if isinstance(part, Series)]
    known_for = max(min(covered, default=1e3 * duration), duration)
    if settings.longest is None:
        return min(_LONGER * duration, known_for)
    if not duration * (1 - 1e-9) <= settings.longest <= known_for * (1 + 1e-9):
        rule = f"must lie between the record's length, {duration:g} s, and {known_for:g} s"
        raise refuse(rule, "Change it, the record or the measured loads.", key="design.longest", value=settings.longest)
    return max(settings.longest, duration)
