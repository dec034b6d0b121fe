"""The error budget of an array. Its figures are taken at the sensors' points, and of a movie as the rms in time."""

from dataclasses import dataclass

import numpy as np

from femihcp.conduction.model import Places
from femihcp.inverse import choice
from femihcp.inverse.arrays.clock import along_lines
from femihcp.inverse.arrays.kriging import with_stations
from femihcp.inverse.arrays.problem import ArrayMovie
from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.solution import PointField, Reuse, Solution
from femihcp.problem.arrays import Array
from femihcp.problem.methods import Method
from femihcp.studies.budget import READINGS, boundary_nodes, needs_budget, ranked
from femihcp.studies.propagation import Linear, MonteCarlo, Sample, succeeded
from femihcp.studies.repeats import Repeat


@dataclass(frozen=True)
class _ArraySampler:
    """Each field at the estimate's own `points` and `times`, however an input has moved the sensors or the mesh."""

    method: Method
    points: dict[str, Array]
    times: Array | None

    def __call__(self, experiment: Experiment) -> Sample:
        solution = choice.run(experiment, self.method)
        model, found = experiment.elements(experiment.nominal), {}
        for path, points in self.points.items():
            name, field = boundary_and_key(path)[0], solution.values[path]
            nodal = np.atleast_2d(field.values)  # type: ignore[union-attr]
            if isinstance(field, ArrayMovie) and self.times is not None:
                nodal = along_lines(field.times, nodal, self.times)
            found[path] = nodal @ model.probe(Places(points, name)).matrix[:, model.space.face(name).nodes].T
        return Sample(found, succeeded(solution.converged, solution.warnings))


def add_array_budget(experiment: Experiment, method: Method, solution: Solution) -> None:
    """Widen the bands to cover all inputs, and record the shares."""
    if not needs_budget(experiment):
        return
    bands = {path: sd for path, sd in solution.sd.items() if isinstance(sd, PointField | ArrayMovie)}
    stations = {path: np.asarray(sd.points) for path, sd in bands.items()}
    points = {
        path: np.vstack([boundary_nodes(experiment, boundary_and_key(path)[0]), stations[path]]) for path in bands
    }
    times = getattr(next(iter(bands.values())), "times", None)
    sampler = _ArraySampler(method, points, times)
    # A moved input leaves a misfit, which a map must find anew, or it would take it as detail between the sensors.
    tuning = None if times is None else solution.tuning
    repeat = Repeat.of(experiment, Reuse(solution.values, tuning, solution.noise))
    drawn = experiment.problem.uncertainty.method == "monte_carlo"
    size = sum(sd.values.size for sd in bands.values())
    propagation = MonteCarlo(repeat, sampler, size) if drawn else Linear(repeat, sampler)
    effects = dict(propagation.effects())
    for path, band in bands.items():
        own = np.atleast_2d(np.hstack([band.values, np.asarray(band.at_points)]))
        spread = propagation.spreads.get(path, 0 * own)
        parts = {READINGS: np.fmax(own, spread)} | {name: effect[path] for name, effect in effects.items()}
        whole = np.sqrt(sum(part**2 for part in parts.values()))
        solution.sd[path] = with_stations(times, whole, stations[path])
        shares = {name: np.sqrt(np.mean(part**2, axis=0, keepdims=True)) for name, part in parts.items()}
        solution.shares[path] = {name: with_stations(None, share, stations[path]) for name, share in shares.items()}
        count = len(stations[path])
        sds = {name: _rms(part[:, -count:]) for name, part in parts.items()}
        solution.details.setdefault("budget", {})[path] = ranked(sds)
        if drawn:
            of_draws = sds | {READINGS: _rms(spread[:, -count:])}
            solution.details.setdefault("monte_carlo_sd", {})[path] = float(np.linalg.norm(list(of_draws.values())))
    solution.warnings += propagation.warnings


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
