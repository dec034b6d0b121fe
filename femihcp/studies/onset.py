"""A start that has a standard deviation, or is unknown, in the form that each kind of unknown needs.

Constants are fitted together with the start. For maps alone, from a movie, it is found first, from the mean of the
first frames, and then enters the budget. A history or a movie finds its own onset, and only has to begin early enough.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from femihcp.instruments.scatter import noise_in_time
from femihcp.inverse import choice
from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.mixtures import joined_constants
from femihcp.problem import bodies
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError, refuse
from femihcp.problem.measurements import Map, Sensor, corrected, is_snapshot
from femihcp.problem.methods import LeastSquares
from femihcp.problem.paths import unknowns
from femihcp.problem.problem import Problem, end_of, measurements_of, start_doubt_of, start_of
from femihcp.problem.quantities import Uncertain, Unknown, number

#: Heat has arrived once the readings have moved by so many times their noise, and this share of their whole change.
_NOISES, _SHARE = 5.0, 0.02
#: So many points give the mean of a frame.
_SAMPLED_POINTS = 20_000
#: The onset is fitted to at least so many heated frames, or this share of them; and again to half as many.
_LEAST_FRAMES, _SHARE_OF_FRAMES = 16, 0.2
#: W/m²/K: a first value for the rate at which the mean flux falls as the wall warms.
_FIRST_H = 50.0
#: A start within this share of a step from a frame is moved onto it, since so short a step tells nothing.
_ON_FRAME = 1e-3


def with_start(problem: Problem) -> Problem:
    """The problem must have its readings."""
    extent, start = choice.extent_of(problem), problem.start
    if isinstance(start, Uncertain) and start.sd and extent in ("history", "movie"):
        earliest = start.value - start_doubt_of(problem)
        note = f"As start has an sd, the {extent} begins at {earliest:.6g} s, and shows when the heating came on."
        return replace(
            problem, start=earliest, source=replace(problem.source, warnings=(*problem.source.warnings, note))
        )
    if not isinstance(start, Unknown):
        return problem
    if start.guess is None:
        records = [item for item in measurements_of(problem).values() if not is_snapshot(item)]
        arrivals = (_arrival(*_trace(item, end_of(problem))) for item in records if getattr(item, "fit", True))
        guess = min(arrivals, default=start_of(problem))
        start = replace(start, guess=float(np.clip(guess, start.min, start.max if start.max is not None else math.inf)))
    problem = replace(problem, start=start)
    is_fitted = extent == "constant" or joined_constants(problem)
    return problem if is_fitted else replace(problem, start=_from_first_frames(problem, start))


def _trace(item: Sensor | Map, end: float) -> tuple[Array, Array]:
    """The times that have readings, and the mean of the points that are read at nearly all of them."""
    item = corrected(item)
    assert item.readings is not None
    times = item.times if isinstance(item, Sensor) else np.asarray(item.time)
    record = item.readings.reshape(len(times), -1)[: np.searchsorted(times, end, side="right")]
    record = np.array(record[:, :: 1 + record.shape[1] // _SAMPLED_POINTS], dtype=float)
    counts = np.isfinite(record).sum(axis=0)
    means = record[:, counts == counts.max()].mean(axis=1)
    return times[: len(means)][np.isfinite(means)], means[np.isfinite(means)]


def _arrival(times: Array, trace: Array) -> float:
    """Halfway between the last reading that shows no heat and the next."""
    moved = ndimage.median_filter(trace, 3, mode="mirror")
    moved = np.abs(moved - trace[0])
    heated = moved > max(_NOISES * noise_in_time(times, trace[:, None]), _SHARE * moved.max())
    quiet = np.flatnonzero(~heated[: np.argmax(moved > moved.max() / 2) + 1]).max(initial=0)
    return float(times[quiet : quiet + 2].mean())


def _from_first_frames(problem: Problem, start: Unknown) -> Uncertain:
    """The mean of a face hardly feels conduction along it, so it rises as a plane wall's does.

    What that wall gets wrong grows with time. So the change under half as many frames is part of the sd.
    """
    path, unknown = next((path, part) for path, part in unknowns(problem).items() if path != "start")
    name = boundary_and_key(path)[0]
    item = next((item for item in problem.maps if item.boundary == name), problem.maps[0])
    times, trace = _trace(item, end_of(problem))
    body, heated, depth = _wall(problem, name, item, Unknown(guess=float(trace[0])))
    law = problem.boundaries[name]
    factor = unknown.time_factor or getattr(law.h, "time_factor", None)
    terms: dict[str, Any] = {"flux": Unknown(time_factor=factor), "h": Unknown(guess=_FIRST_H, time_factor=factor)}
    law = replace(law, fluid_temperature=float(trace[0]), emissivity=None, surroundings=None, **terms)
    first = int(np.searchsorted(times, start_of(problem)))
    count = max(_LEAST_FRAMES, int(_SHARE_OF_FRAMES * (len(times) - first)))
    found = []
    for last in (first + count, first + count // 2):
        sensor = Sensor(name="mean", times=times[:last], readings=trace[:last], depth=depth)
        wall = Problem(body=body, materials=problem.materials, boundaries={heated: law}, sensors=(sensor,), start=start)
        found.append(choice.run(Experiment(wall), LeastSquares()))
    if not all(each.converged and math.isfinite(number(each.sd["start"])) for each in found):
        raise ComputationError(
            "the start could not be found from the first frames. Give it a guess, or a value and an sd."
        )
    longer, value = (number(each.values["start"]) for each in found)
    nearest = times[np.argmin(np.abs(times - value))]
    sd = math.hypot(number(found[1].sd["start"]), value - longer)
    return Uncertain(float(nearest) if abs(nearest - value) < _ON_FRAME * np.diff(times).min() else value, sd)


def _wall(problem: Problem, name: str, item: Map, initial: Unknown) -> tuple[bodies.Plate, str, float]:
    """The plane wall under a boundary, its heated face, and the depth at which the map reads it."""
    body, depth = problem.body, number(item.depth)
    if isinstance(body, bodies.Block) and {name, item.boundary} <= {"front", "back"}:
        plate = bodies.Plate(layers=body.layers, initial_temperature=initial, contacts=body.contacts)
        return plate, name, bodies.total_thickness(body) - depth if item.boundary == "back" else depth
    if item.boundary != name:
        remedy = 'Give it a value and an sd, as start = { value = "1.2 s", sd = "20 ms" }.'
        raise refuse("can be estimated with a map only if the heated face is filmed", remedy, key="start")
    layer = bodies.Layer(
        number(getattr(body, "wall", None)) or math.inf, next(iter(bodies.region_materials(body).values()))
    )
    return bodies.Plate(layers=(layer,), initial_temperature=initial), "front", depth
