"""One gauge, set up to be heated in any steady way."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from femihcp.geometry.sizing import Sizing
from femihcp.instruments.noise import NoiseModel
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.planning import reference_temperature
from femihcp.problem import bodies
from femihcp.problem.arrays import Array
from femihcp.problem.boundaries import Boundary
from femihcp.problem.coatings import depth_origin
from femihcp.problem.errors import ComputationError
from femihcp.problem.formula import SPACE
from femihcp.problem.paths import substitute, walk
from femihcp.problem.problem import Problem, material_names, materials_of
from femihcp.problem.quantities import Quantity, Uncertain, evaluate, number, variables_of
from femihcp.studies.calibration.gauge import Gauge

_TABULATED_H = 15
_PER_DECADE = 20


@dataclass(frozen=True, eq=False)
class Bench:
    """`real` has one sensor and nothing unknown, and rests until its face is heated. `ideal` is its linear part.

    `noise` is that of the heated readings, with the offset that a baseline leaves.
    """

    real: Problem
    ideal: Problem
    boundary: str
    start: float
    initial: float
    noise: NoiseModel
    sizing: Sizing

    def law(self, h: Quantity, flux: Quantity, fluid: Quantity | None = None) -> dict[str, Quantity]:
        """The heated face by path. With the fluid at the initial temperature, `flux` is the cold-wall flux."""
        values = {"h": h, "flux": flux, "fluid_temperature": self.initial if fluid is None else fluid}
        return {f"boundaries.{self.boundary}.{key}": value for key, value in values.items()}

    def experiment(self, elapsed: Array, problem: Problem | None = None, finer: float = 1.0) -> Experiment:
        """The ideal gauge, or another, read at these times since the start."""
        problem = problem or self.ideal
        problem = replace(problem, sensors=(replace(problem.sensors[0], times=self.start + elapsed),))
        resolution = replace(self.sizing.resolution, refinement=finer * self.sizing.resolution.refinement)
        return Experiment(problem, replace(self.sizing, resolution=resolution))

    def rise(self, experiment: Experiment, values: Mapping[str, Quantity]) -> Array:
        return experiment.predict(values)[0][:, 0] - self.initial


def on_bench(known: Problem, boundary: str) -> Problem:
    """With the face's law ready to be filled in, and its materials listed, so that each property has a path."""
    law = known.boundaries.get(boundary, Boundary())
    law = replace(law, temperature=None, flux=0.0, h=0.0, fluid_temperature=reference_temperature(known))
    used = {material_names(known)[region]: material for region, material in materials_of(known).items()}
    return replace(known, materials=used, boundaries={**known.boundaries, boundary: law})


def at_rest(problem: Problem) -> tuple[Problem, list[str]]:
    """Without the loads that belong to one test and not to the gauge, and the paths that had to change."""
    initial, changes = reference_temperature(problem), dict[str, Quantity | None]()
    for path, kind, quantity in walk(problem):
        if path.rpartition(".")[2] in ("source", "contact_source", "flux"):
            if variables_of(quantity) or number(quantity):
                changes[path] = None
        elif kind.absolute_temperature and (variables_of(quantity) or abs(number(quantity) - initial) > 1e-9):
            changes[path] = initial
    return substitute(problem, changes), list(changes)


def linearised(real: Problem) -> tuple[Problem, list[str]]:
    """With no radiation and all else as it is at the start, and the paths that had to change.

    The `sd` of a table or a polynomial, which is a share, stays with the value that takes its place.
    """
    at_start = {**dict.fromkeys(SPACE, 0.0), "t": number(real.start), "T": reference_temperature(real)}
    changes: dict[str, Quantity | None] = {}
    for path, _, quantity in walk(real):
        if path.endswith((".emissivity", ".surroundings")):
            changes[path] = None
        elif variables_of(quantity) & {"T", "t"}:
            value = float(evaluate(quantity, at_start))
            share = getattr(quantity, "sd", 0.0)
            changes[path] = Uncertain(value, share * abs(value)) if share else value
    return substitute(real, changes), [path for path in changes if not path.endswith(".surroundings")]


def resized(problem: Problem, path: str, value: float) -> Problem:
    """With one quantity changed, and its sd kept. A sensor keeps its place in the layers when one of them grows."""
    old = next(quantity for found, _, quantity in walk(problem) if found == path)
    changes: dict[str, Quantity] = {path: Uncertain(value, old.sd) if isinstance(old, Uncertain) else value}
    if isinstance(problem.body, bodies.Layered) and path.startswith("body.layers.") and path.endswith(".thickness"):
        sensor = problem.sensors[0]
        key = "depth" if sensor.position is None else f"position.{len(sensor.position) - 1}"
        place = sensor.depth if sensor.position is None else sensor.position[-1]
        top = depth_origin(problem, sensor) + sum(
            number(layer.thickness) for layer in problem.body.layers[: int(path.split(".")[2])]
        )
        depth = number(place) + float(np.clip((number(place) - top) / number(old), 0, 1)) * (value - number(old))
        changes[f"sensors.0.{key}"] = Uncertain(depth, place.sd) if isinstance(place, Uncertain) else depth
    return substitute(problem, changes)


def natural_h(bench: Bench, elapsed: Array) -> float:
    """The h at which the sensor would go about half as far within the record as under an infinite one."""
    experiment = bench.experiment(elapsed)
    slope, limit = (bench.rise(experiment, bench.law(h, flux))[-1] for h, flux in ((0.0, 1e5), (1e8, 1e10)))
    if not (slope > 0 and limit > 1e-2):
        raise ComputationError("no heat reaches the sensor during the record. Check its place, and the unit of time.")
    return float(limit / 100 / (slope / 1e5))


def tabulated(bench: Bench, elapsed: Array, natural: float, largest: float) -> Gauge:
    """The gauge for records like this one, and for h up to `largest`."""
    first, scale = float(elapsed[0]) / 4, natural / 3
    times = np.geomspace(first, elapsed[-1], 4 + int(_PER_DECADE * math.log10(elapsed[-1] / first)))
    # Chebyshev's points keep the one polynomial through all the values of h from swinging between them.
    h = scale * np.expm1((1 - np.cos(np.linspace(0, np.pi, _TABULATED_H))) / 2 * math.log1p(largest / scale))
    experiment, fluxes = bench.experiment(times), 100 * (natural + h)
    columns = [bench.rise(experiment, bench.law(float(one), flux)) / flux for one, flux in zip(h, fluxes, strict=True)]
    return Gauge(times, h, scale, np.column_stack(columns))
