"""The error budget: what each input with a standard deviation does to an estimate of any kind.

The estimate is repeated on changed inputs, with its mesh sizes and its tuning kept.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from femihcp.conduction.loads import SurfaceField
from femihcp.conduction.model import Places
from femihcp.geometry.sizing import Sizing
from femihcp.instruments.layout import Layout
from femihcp.inverse import choice
from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.solution import PointField, Reuse, Solution
from femihcp.problem import checkpoints
from femihcp.problem.arrays import Array
from femihcp.problem.boundaries import net_flux
from femihcp.problem.errors import ComputationError, InputError
from femihcp.problem.frames import variables_at
from femihcp.problem.measurements import Map, Sensor
from femihcp.problem.methods import Method
from femihcp.problem.paths import substitute, walk
from femihcp.problem.problem import Problem, Source, measurements_of
from femihcp.problem.quantities import Polynomial, Quantity, Series, Table, Uncertain, number
from femihcp.problem.shape_rules import dimension_faults
from femihcp.results.stations import boundary_station
from femihcp.studies.parallel import each
from femihcp.studies.virtual import with_record

READINGS = "readings"
_DRAWS_AT_ONCE = 20
Samples = dict[str, Array]


def uncertain_inputs(problem: Problem) -> dict[str, Any]:
    return {path: quantity for path, _, quantity in walk(problem) if getattr(quantity, "sd", 0)}


def shifted(quantity: Uncertain | Table | Polynomial, deviations: float) -> Quantity:
    if isinstance(quantity, Uncertain):
        return quantity.value + deviations * quantity.sd
    factor = 1 + deviations * quantity.sd
    if isinstance(quantity, Table):
        return Table(quantity.temperatures, factor * quantity.values)
    return Polynomial(tuple(factor * coefficient for coefficient in quantity.coefficients), quantity.origin)


@dataclass(frozen=True)
class _Repeat:
    """All that another process needs to repeat an estimate. `anchors` are the points at which each map is compared."""

    problem: Problem
    method: Method
    sizing: Sizing
    layouts: dict[str, Layout]
    solution: Solution
    anchors: dict[str, Array]
    reuse: Reuse

    def changed(self, deviations: dict[str, float]) -> Problem:
        inputs = uncertain_inputs(self.problem)
        return substitute(self.problem, {path: shifted(inputs[path], step) for path, step in deviations.items()})

    def admits(self, deviations: dict[str, float]) -> bool:
        kinds, inputs = {path: kind for path, kind, _ in walk(self.problem)}, uncertain_inputs(self.problem)
        if any(any(kinds[path].faults(shifted(inputs[path], step))) for path, step in deviations.items()):
            return False
        return not any(dimension_faults(substitute(self.changed(deviations), self.constants()).body))

    def constants(self) -> dict[str, Quantity]:
        return {path: value for path, value in self.solution.values.items() if not callable(value)}

    def experiment(self, problem: Problem) -> Experiment:
        return Experiment(problem, self.sizing, self.layouts, self.solution, self.reuse)

    def sample(self, experiment: Experiment, solution: Solution, walls: bool = False) -> Samples:
        """Each unknown as a vector; with `walls`, a history's wall temperature and net flux too."""
        found = {}
        for path, value in solution.values.items():
            name = boundary_and_key(path)[0]
            if isinstance(value, SurfaceField):
                model = experiment.elements(experiment.nominal)
                nodal = value.values
                if not np.array_equal(model.space.points[model.space.face(name).nodes], self.anchors[path]):
                    nodal = (
                        model.probe(Places(self.anchors[path], name)).matrix[:, model.space.face(name).nodes] @ nodal
                    )
                found[path] = np.append(nodal, getattr(value, "at_points", ()))
            else:
                found[path] = value.values if isinstance(value, Series) else np.array([number(value)])
            if walls and isinstance(value, Series):
                known = experiment.known(solution.values)
                model = experiment.elements(known)
                places = boundary_station(experiment, known, model, name).places
                wall = model.solve(known.boundaries, value.times, [places]).temperatures[0]
                variables = {**variables_at(known.body, places.points), "t": value.times[:, None], "T": wall}
                found[f"{path}/wall_temperature"] = wall[:, 0]
                found[f"{path}/net_flux"] = net_flux(known.boundaries[name], variables)[:, 0]
        return found


def _shifted_sample(repeat: _Repeat, deviations: dict[str, float]) -> Samples:
    experiment = repeat.experiment(repeat.changed(deviations))
    return repeat.sample(experiment, choice.run(experiment, repeat.method))


def _draws(repeat: _Repeat, sds: dict[str, Array], numbers: range) -> list[tuple[list[float], Samples] | None]:
    """Each draw has its own seed, so the result does not depend on who computes it. A failed one is None."""
    found: list[tuple[list[float], Samples] | None] = []
    paths, observations = list(uncertain_inputs(repeat.problem)), repeat.experiment(repeat.problem).fitted
    for index in numbers:
        random = np.random.default_rng([repeat.problem.seed, 2, index])
        tries = (dict(zip(paths, random.standard_normal(len(paths)).tolist(), strict=True)) for _ in range(100))
        if (deviations := next(filter(repeat.admits, tries), None)) is None and paths:
            found.append(None)
            continue
        problem = repeat.changed(deviations or {})
        sources = measurements_of(problem)
        for item in observations:
            record = np.array(item.record, dtype=float)
            record[item.first :] += sds[item.path] * random.standard_normal(item.values.shape)
            sources[item.path] = with_record(sources[item.path], item, record, problem)
        experiment = repeat.experiment(_with_sources(problem, sources))
        try:
            found.append(
                (
                    list((deviations or {}).values()),
                    repeat.sample(experiment, choice.run(experiment, repeat.method), True),
                )
            )
        except (ComputationError, InputError):
            found.append(None)
    return found


def _with_sources(problem: Problem, sources: dict[str, Sensor | Map]) -> Problem:
    sensors = tuple(item for item in sources.values() if isinstance(item, Sensor))
    return replace(problem, sensors=sensors, maps=tuple(item for item in sources.values() if isinstance(item, Map)))


def _repeat_of(experiment: Experiment, method: Method, solution: Solution) -> _Repeat:
    """The readings are taken as they were screened, and their noise as it was measured."""
    sources = measurements_of(experiment.problem)
    for item in experiment.observations:
        cleaned = with_record(sources[item.path], item, item.record, experiment.problem)
        sources[item.path] = replace(cleaned, screen=False)
    anchors = {}
    for path, value in solution.values.items():
        if isinstance(value, SurfaceField):
            space = experiment.elements(experiment.nominal).space
            anchors[path] = space.points[space.face(boundary_and_key(path)[0]).nodes]
    problem = replace(_with_sources(experiment.problem, sources), source=Source())
    noise = {item.path: solution.noise.get(item.path, item.noise) for item in experiment.observations}
    reuse = Reuse(solution.values, solution.tuning, noise, band=False)
    return _Repeat(problem, method, experiment.sizing, experiment.layouts, solution, anchors, reuse)


def _linear(repeat: _Repeat, base: Samples) -> dict[str, Samples]:
    """Each input's effect: half the difference between estimates one sd either side, or one side at a limit."""
    paths = list(uncertain_inputs(repeat.problem))
    steps = [(path, step) for path in paths for step in (1.0, -1.0) if repeat.admits({path: step})]
    samples = list(each(partial(_shifted_sample, repeat), [{path: step} for path, step in steps], "error budget"))
    effects = {}
    for path in paths:
        own = [(step, sample) for (other, step), sample in zip(steps, samples, strict=True) if other == path]
        if not own:
            raise ComputationError(f"{path} is impossible one standard deviation to either side. Check its sd.")
        effects[path] = {
            name: np.mean([step * (sample[name] - base[name]) for step, sample in own], axis=0) for name in base
        }
    return effects


def _monte_carlo(repeat: _Repeat, experiment: Experiment, solution: Solution) -> tuple[dict[str, Samples], Samples]:
    """Each input's effect by regression on the draws, and the spread that is left: noise, and what is not linear."""
    count, clean = experiment.problem.uncertainty.draws, repeat.experiment(repeat.problem)
    fitted = (
        experiment.predict(solution.values)
        if any(item.noise.relative for item in clean.fitted)
        else [None] * len(clean.fitted)
    )
    sds = {item.path: np.array(item.sd(guess, 0.0)) for item, guess in zip(clean.fitted, fitted, strict=True)}
    kept = checkpoints.restore("draws")
    done, table = int(kept.pop("done", 0)), {name.replace("|", "/"): list(rows) for name, rows in kept.items()}
    batches = [range(first, min(first + _DRAWS_AT_ONCE, count)) for first in range(done, count, _DRAWS_AT_ONCE)]
    for batch, draws in zip(batches, each(partial(_draws, repeat, sds), batches, "Monte Carlo"), strict=True):
        for deviations, sample in filter(None, draws):
            for name, values in {"deviations": np.array([1.0, *deviations]), **sample}.items():
                table.setdefault(name, []).append(values)
        checkpoints.keep("draws", done=batch.stop, **{name.replace("/", "|"): rows for name, rows in table.items()})
    design, paths = np.array(table.pop("deviations", [])), list(uncertain_inputs(repeat.problem))
    if len(design) < len(paths) + 5:
        raise ComputationError(
            f"only {len(design)} of {count} Monte Carlo draws could be solved. Add draws, or check each sd."
        )
    if len(design) < count:
        solution.warnings.append(
            f"{count - len(design)} of {count} Monte Carlo draws could not be solved, so the band may be too narrow."
        )
    effects, spreads = {path: Samples() for path in paths}, Samples()
    for name, rows in table.items():
        coefficients = np.linalg.pinv(design) @ np.array(rows)
        spreads[name] = np.sqrt(
            np.sum((np.array(rows) - design @ coefficients) ** 2, axis=0) / (len(design) - design.shape[1])
        )
        for path, coefficient in zip(paths, coefficients[1:], strict=True):
            effects[path][name] = coefficient
    return effects, spreads


def _like(template: Quantity, vector: Array) -> Quantity:
    if isinstance(template, PointField):
        return PointField(*np.split(vector, [len(template.values)]), template.points)  # type: ignore[call-arg]
    if isinstance(template, SurfaceField):
        return SurfaceField(vector)
    return Series(template.times, vector) if isinstance(template, Series) else float(vector[0])


def add_budget(experiment: Experiment, method: Method, solution: Solution) -> None:
    """Widen the solution's standard deviations to cover all inputs, and record the share of each."""
    sampled = experiment.problem.uncertainty.method == "monte_carlo"
    if experiment.problem.uncertainty.method == "none" or not (sampled or uncertain_inputs(experiment.problem)):
        return
    repeat = _repeat_of(experiment, method, solution)
    base, own = (repeat.sample(experiment, replace(solution, values=part)) for part in (solution.values, solution.sd))
    effects, spreads = _monte_carlo(repeat, experiment, solution) if sampled else (_linear(repeat, base), Samples())
    budget = {}
    for path, value in solution.values.items():
        # Draws show the noise, but not what the smoothing or the mesh hides; the method's own band has both.
        parts = {READINGS: np.fmax(own[path], spreads.get(path, 0.0))} | {
            name: np.abs(effect[path]) for name, effect in effects.items()
        }
        total = np.sqrt(sum(part**2 for part in parts.values()))
        solution.sd[path] = _like(value, total)
        solution.shares[path] = {name: _like(value, part) for name, part in parts.items()}
        seen = getattr(solution.extras.get((path, "seen")), "values", None)
        counted = slice(None) if seen is None or len(seen) != len(total) else seen > 0
        rows = [{"input": name, "sd": float(np.sqrt(np.nanmean(part[counted] ** 2)))} for name, part in parts.items()]
        whole = float(np.nanmean(total[counted] ** 2)) or 1.0
        budget[path] = sorted(({**row, "share": row["sd"] ** 2 / whole} for row in rows), key=lambda row: -row["share"])  # type: ignore[operator]
        if sampled:
            solution.details.setdefault("monte_carlo_sd", {})[path] = float(
                np.sqrt(np.nanmean(_combined(path, spreads, effects)[counted] ** 2))
            )
    for name in spreads.keys() - solution.values.keys():
        path, _, field = name.rpartition("/")
        solution.extras[path, f"{field}_sd"] = _like(solution.values[path], _combined(name, spreads, effects))
    solution.details["budget"] = budget


def _combined(name: str, spreads: Samples, effects: dict[str, Samples]) -> Array:
    return np.sqrt(spreads[name] ** 2 + sum(effect[name] ** 2 for effect in effects.values()))
