"""The error budget: an estimate's band, widened by what each input with a standard deviation does to it.

    sd² = readings² + Σ effect²

Monte Carlo draws show the noise, but not what the smoothing or the mesh hides. The method's own band has both, so the
readings' part is the larger of the two.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from femihcp.conduction.loads import SurfaceField
from femihcp.conduction.model import Places
from femihcp.inverse import choice
from femihcp.inverse.detail.fields import DetailedField
from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.solution import PointField, Reuse, Solution
from femihcp.problem.arrays import Array, Flags
from femihcp.problem.boundaries import net_flux
from femihcp.problem.frames import variables_at
from femihcp.problem.interior import is_interior
from femihcp.problem.methods import Method
from femihcp.problem.quantities import Quantity, Series, number
from femihcp.results.stations import boundary_station
from femihcp.studies.propagation import Arrays, Linear, MonteCarlo, Sample, succeeded
from femihcp.studies.repeats import Repeat
from femihcp.studies.repeats import uncertain_inputs as uncertain_inputs

READINGS = "readings"


def needs_budget(experiment: Experiment) -> bool:
    """Constants that were found beside the fields are always in it."""
    method = experiment.problem.uncertainty.method
    has_inputs = experiment.found or (method == "linear" and uncertain_inputs(experiment.problem))
    return method == "monte_carlo" or bool(has_inputs)


def ranked(sds: Mapping[str, float]) -> list[dict[str, Any]]:
    """The summary's rows, from the rms standard deviation that each input causes."""
    whole = sum(sd**2 for sd in sds.values()) or 1.0
    order = sorted(sds, key=lambda name: -sds[name])
    return [{"input": name, "sd": sds[name], "share": sds[name] ** 2 / whole} for name in order]


def boundary_nodes(experiment: Experiment, name: str) -> Array:
    space = experiment.elements(experiment.nominal).space
    return space.points[space.face(name).nodes]


def at_anchors(experiment: Experiment, name: str, nodal: Array, anchors: Array) -> Array:
    """Values (..., nodes) of a boundary, at the nodes that it had before a size was changed."""
    if np.array_equal(boundary_nodes(experiment, name), anchors):
        return nodal
    model = experiment.elements(experiment.nominal)
    return np.asarray(nodal @ model.probe(Places(anchors, name)).matrix[:, model.space.face(name).nodes].T)


@dataclass(frozen=True)
class _SolutionSampler:
    """Each unknown as a vector; `with_walls`, a history's wall temperature and net flux too."""

    method: Method
    anchors: dict[str, Array]
    with_walls: bool

    def __call__(self, experiment: Experiment) -> Sample:
        solution = choice.run(experiment, self.method)
        found = self.vectors(experiment, solution.values)
        for path, value in solution.values.items():
            if self.with_walls and isinstance(value, Series) and not is_interior(path):
                found |= _wall_histories(experiment, solution, path, value.times)
        return Sample(found, succeeded(solution.converged, solution.warnings))

    def vectors(self, experiment: Experiment, values: Mapping[str, Quantity]) -> Arrays:
        found = {}
        for path, value in values.items():
            if isinstance(value, SurfaceField):
                nodal = at_anchors(experiment, boundary_and_key(path)[0], value.values, self.anchors[path])
                found[path] = np.append(nodal, getattr(value, "at_points", ()))
            else:
                found[path] = value.values if isinstance(value, Series) else np.array([number(value)])
        return found


def _wall_histories(experiment: Experiment, solution: Solution, path: str, times: Array) -> Arrays:
    name = boundary_and_key(path)[0]
    known = experiment.known(solution.values)
    model = experiment.elements(known)
    places = boundary_station(experiment, known, model, name).places
    response = model.solve(known.boundaries, times, [places])
    wall = response.temperatures[0]
    variables = {**variables_at(known.body, places.points), "t": times[:, None], "T": wall}
    return {
        f"{path}/wall_temperature": wall[:, 0],
        f"{path}/net_flux": response.fluxes.get(0, net_flux(known.boundaries[name], variables))[:, 0],
    }


def _like(template: Quantity, vector: Array) -> Quantity:
    if isinstance(template, PointField):
        nodes = len(template.values)
        return PointField(vector[:nodes], vector[nodes:], template.points)
    if isinstance(template, SurfaceField):
        return SurfaceField(vector)
    return Series(template.times, vector) if isinstance(template, Series) else float(vector[0])


def _counted(solution: Solution, path: str, size: int) -> Flags:
    """The values that the summary's figures are taken over: those that are seen and determined."""
    counted = np.ones(size, dtype=bool)
    for name in ("seen", "determined"):
        if isinstance(field := solution.extras.get((path, name)), SurfaceField):
            flags = np.append(field.values, getattr(field, "at_points", ()))[:size] > 0
            counted[: len(flags)] &= flags
    return counted if counted.any() else ~counted


def add_budget(experiment: Experiment, method: Method, solution: Solution) -> None:
    """Widen the standard deviations of constants, histories or maps to cover all inputs, and record the shares."""
    if not needs_budget(experiment):
        return
    drawn = experiment.problem.uncertainty.method == "monte_carlo"
    maps = [path for path, value in solution.values.items() if isinstance(value, SurfaceField)]
    anchors = {path: boundary_nodes(experiment, boundary_and_key(path)[0]) for path in maps}
    sampler = _SolutionSampler(method, anchors, with_walls=drawn)
    repeat = Repeat.of(experiment, Reuse(solution.values, solution.tuning, solution.noise))
    propagation = MonteCarlo(repeat, sampler) if drawn else Linear(repeat, sampler)
    effects = dict(propagation.effects())
    spreads = propagation.spreads
    of_draws = {
        name: np.sqrt(spread**2 + sum(effect[name] ** 2 for effect in effects.values()))
        for name, spread in spreads.items()
    }
    for path, own in sampler.vectors(experiment, solution.sd).items():
        parts = {READINGS: np.fmax(own, spreads.get(path, 0.0))}
        parts |= {name: np.abs(effect[path]) for name, effect in effects.items()}
        _record(solution, path, parts, of_draws.pop(path, None))
    for name, sd in of_draws.items():
        path, _, field = name.rpartition("/")
        solution.extras[path, f"{field}_sd"] = _like(solution.values[path], sd)
    solution.warnings += propagation.warnings


def _record(solution: Solution, path: str, parts: Arrays, of_draws: Array | None) -> None:
    value = solution.values[path]
    counted = _counted(solution, path, len(parts[READINGS]))

    def rms(sd: Array) -> float:
        return float(np.sqrt(np.nanmean(sd[counted] ** 2)))

    own, whole = solution.sd[path], _like(value, np.sqrt(sum(part**2 for part in parts.values())))
    # A band with detail finer than the mesh keeps it.
    solution.sd[path] = replace(own, **vars(whole)) if isinstance(own, DetailedField) else whole
    solution.shares[path] = {name: _like(value, part) for name, part in parts.items()}
    solution.details.setdefault("budget", {})[path] = ranked({name: rms(part) for name, part in parts.items()})
    if of_draws is not None:
        solution.details.setdefault("monte_carlo_sd", {})[path] = rms(of_draws)
