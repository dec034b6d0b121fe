"""A movie that begins in a steady state, in two parts:  flux = the steady flux + its change.

The frames up to the start are a steady test, whose map gives the body's state and the flux that holds it. The routes
then find the change of that flux from the change of the readings. The two variances are added. That is on the safe
side, since an error of the baseline moves the two parts in opposite directions.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from femihcp.conduction.elements import ElementModel
from femihcp.conduction.loads import Evaluated
from femihcp.conduction.model import Laws, Places
from femihcp.instruments.characterisation import tared
from femihcp.instruments.observations import Observation
from femihcp.inverse import choice
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.movies import separable
from femihcp.inverse.movies.problem import MovieProblem, MovieSolution, SurfaceFields, map_of
from femihcp.inverse.solution import Reuse, Solution, Tuning
from femihcp.problem import checkpoints
from femihcp.problem.arrays import Array
from femihcp.problem.boundaries import Boundary, net_flux, undriven
from femihcp.problem.errors import refuse
from femihcp.problem.frames import variables_at
from femihcp.problem.materials import principal_conductivities
from femihcp.problem.measurements import Map, Noise
from femihcp.problem.methods import Accelerated
from femihcp.problem.paths import substitute, walk
from femihcp.problem.problem import materials_of
from femihcp.problem.quantities import Unknown, evaluate, variables_of
from femihcp.problem.spill import frame_batches, movie_array
from femihcp.problem.steady import INITIAL, at_start, has_sink
from femihcp.problem.verdict import Doubt

#: A body with no other sink is tied to its level by an h of this share of k × thickness/extent². The longest wave
#: along its surface conducts a hundred times as well, so the flux beside that h has the band of the net flux.
_TIE = 0.1


@dataclass(frozen=True, eq=False)
class FromSteadyTuning(Tuning):
    """What a repeat takes over for the steady map, and for the `change`."""

    steady: Reuse
    change: Tuning | None


@dataclass(frozen=True, eq=False)
class _Opening:
    """The `laws` that hold the body at the start. `found` is the steady map in them, where one had to be sought."""

    laws: Laws
    found: Solution = field(default_factory=lambda: Solution({}, {}))


def from_steady(problem: MovieProblem, reduce: Callable[[MovieProblem], MovieSolution]) -> MovieSolution:
    """`reduce` takes a movie that starts from a known state."""
    experiment = problem.experiment
    kept = experiment.reuse.tuning_as(FromSteadyTuning)
    opening = _Opening(experiment.nominal.boundaries)
    if experiment.start_is_sought:
        with checkpoints.scope("steady-start"):
            opening = _steady_map(problem, kept.steady if kept else Reuse())
    state = problem.model.loads(opening.laws).initial
    starts = [_on_state(problem, item, state) for item in experiment.observations]
    reuse = replace(experiment.reuse, tuning=kept.change if kept else None)
    change = _as_rises(problem, starts, reuse) or _held(problem, opening.laws, starts, reuse)
    solution = reduce(change)
    for item, own in zip(experiment.observations, change.experiment.observations, strict=True):
        if item.path in solution.fitted:
            solution.fitted[item.path] = _plus(solution.fitted[item.path], _taken_off(item, own))
            solution.noise.setdefault(item.path, own.noise)
    _add_opening(problem, change, opening, solution)
    found = opening.found
    solution.tuning = FromSteadyTuning(Reuse(found.values, found.tuning, found.noise), solution.tuning)
    solution.converged &= found.converged
    solution.warnings += [warning for warning in found.warnings if isinstance(warning, Doubt)]
    return solution


def _baseline_map(item: Observation) -> Map:
    if item.record_times[item.taring_rows][-1] > item.start:
        remedy = "Set start to a time that was filmed, or give the picture of that state as before."
        raise refuse(f"needs a frame of {item.path} at or before the start", remedy, key=INITIAL, value="steady")
    picture = item.layout.unpack(item.baseline_offsets() + item.at_rest)
    noise = Noise(item.noise.sd_of_mean(item.record_times[item.taring_rows]))
    return replace(map_of(item), time=0.0, readings=picture, noise=noise, radiometry=None, screen=False)


def _steady_map(problem: MovieProblem, reuse: Reuse) -> _Opening:
    """Of the net flux, which the readings fix even where the wall is at the fluid's temperature and h is not."""
    experiment, name = problem.experiment, problem.boundary
    known = at_start(experiment.nominal)
    law = replace(undriven(known.boundaries[name]), flux=Unknown("map"))
    if not any(has_sink(other) for key, other in known.boundaries.items() if key != name):
        law = replace(law, h=_weak_h(problem), fluid_temperature=problem.model.space.reference)
    steady = replace(
        substitute(known, {INITIAL: None}),
        boundaries={**known.boundaries, name: law},
        sensors=(),
        maps=tuple(map(_baseline_map, problem.maps)),
        steady=True,
        start=None,
        end=None,
    )
    own = Experiment(steady, experiment.sizing, experiment.layouts, replace(reuse, band=experiment.reuse.band))
    own.work = experiment.work
    found = choice.run(own, Accelerated())
    return _Opening(own.known(found.values).boundaries, found)


def _weak_h(problem: MovieProblem) -> float:
    space = problem.model.space
    materials = materials_of(problem.experiment.nominal).values()
    conductivity = min(min(principal_conductivities(material, space.reference)) for material in materials)
    thickness = np.ptp(space.points, axis=0).min()
    return float(_TIE * conductivity * thickness / space.mesh.extent**2)


def _on_state(problem: MovieProblem, item: Observation, state: Array) -> Observation:
    """What the state leaves in a baseline is then an offset, so that the change begins at zero."""
    experiment = problem.experiment
    item = replace(item, initial=problem.model.probe(experiment.places(item, experiment.nominal)).matrix @ state)
    return tared(item) if item.fit and experiment.start_is_sought else item


def _plain(problem: MovieProblem, changes: dict[str, Any], items: list[Observation], reuse: Reuse) -> MovieProblem:
    experiment = problem.experiment
    changes = {INITIAL: problem.model.space.reference, **changes}
    plain = Experiment(substitute(experiment.problem, changes), experiment.sizing, experiment.layouts, reuse)
    plain.observations, plain.work = items, experiment.work
    return MovieProblem(plain)


def _as_rises(problem: MovieProblem, items: list[Observation], reuse: Reuse) -> MovieProblem | None:
    """For the fast route, where it applies. A linear body under steady known laws changes as one at rest would."""
    given = [(path, part) for path, _, part in walk(problem.experiment.nominal) if path.startswith(("body", "bound"))]
    known = {path: part for path, part in given if not path.startswith(f"boundaries.{problem.boundary}.")}
    if len(items) > 1 or items[0].radiometer or any({"t", "T"} & variables_of(part) for part in known.values()):
        return None
    level = problem.model.space.reference
    changes: dict[str, Any] = {path: None for path in known if path.endswith((".flux", "source"))}
    changes |= {path: level for path in known if path.endswith((".fluid_temperature", ".temperature"))}
    (item,) = items
    rises = replace(item.less(item.at_rest - level), initial=np.full(len(item.initial), level))
    change = _plain(problem, changes, [rises], reuse)
    return (
        change
        if getattr(change.experiment.problem.method, "route", "auto") == "auto" and separable.applies(change)
        else None
    )


def _held(problem: MovieProblem, laws: Laws, items: list[Observation], reuse: Reuse) -> MovieProblem:
    """On the mesh, where the steady flux stays on as a source."""
    change = _plain(problem, {}, items, reuse)
    experiment = change.experiment
    experiment.problem = replace(experiment.problem, mesh=problem.experiment.nominal.mesh)
    experiment.nominal = experiment.known({})
    experiment.prepare = partial(_hold, laws, problem.boundary)
    return change


def _hold(laws: Laws, name: str, model: ElementModel) -> None:
    model.start_steady(laws)
    model.from_steady = False
    face = model.space.face(name)
    variables = {**face.variables, "t": model.start, "T": face.patch.values @ model.space.initial}
    model.space.sources.append((face.patch, Evaluated(net_flux(laws[name], variables))))


def _taken_off(item: Observation, changed: Observation) -> Array:
    """From the readings (points,) of each frame."""
    rows = item.taring_rows
    return np.nan_to_num(np.fmax.reduce(item.record[rows] - changed.record[rows], axis=0))


def _plus(movie: Array, picture: Array, add: Callable[..., Array] = np.add) -> Array:
    found = movie_array(movie.shape)
    for batch in frame_batches(movie.shape):
        found[batch] = add(movie[batch], picture)
    return found


def _add_opening(problem: MovieProblem, change: MovieProblem, opening: _Opening, solution: MovieSolution) -> None:
    model, name = problem.model, problem.boundary
    face, law, state = model.space.face(name), opening.laws[name], model.loads(opening.laws).initial
    nodes = Places(model.space.points[face.nodes], name)
    sd = next(iter(opening.found.sd.values()), 0.0)
    for fields, places in ((solution.at_points, problem.station), (solution.at_nodes, nodes)):
        if fields is not None:
            reader = model.probe(places).matrix
            variables = {**variables_at(model.space.body, places.points), "t": model.start, "T": reader @ state}
            variables |= {"surface": reader[:, face.nodes], "places": places.points}
            is_rise = change.experiment.prepare is None
            _add_fields(fields, law, sd, variables, variables["T"] - model.space.reference if is_rise else None)
    if solution.power is not None and solution.elsewhere is not None:
        variables = {**face.variables, "t": model.start, "T": face.patch.values @ state}
        power = face.patch.weights @ net_flux(law, variables)
        solution.power, solution.elsewhere = solution.power + power, solution.elsewhere - power


def _add_fields(fields: SurfaceFields, law: Boundary, sd: Any, variables: dict[str, Any], wall: Array | None) -> None:
    fields.flux = _plus(fields.flux, net_flux(law, variables))
    if fields.sd is not None:
        fields.sd = _plus(fields.sd, evaluate(sd, variables), np.hypot)
    if fields.wall is not None and wall is not None:
        fields.wall = _plus(fields.wall, wall)
