"""What noise, and errors in the gauge's properties and sizes, do to the answer."""

from dataclasses import dataclass

import numpy as np

from femihcp.inverse.constants.traces import WeightedTrace, covariance_of
from femihcp.problem import bodies
from femihcp.problem.arrays import Array
from femihcp.problem.paths import walk
from femihcp.problem.problem import Problem
from femihcp.problem.quantities import Uncertain, number, variables_of
from femihcp.problem.sensor_studies import Calibration
from femihcp.studies.calibration.bench import Bench, resized

_PROPERTIES = ("conductivity", "specific_heat", "volumetric_heat_capacity")
_CORRECTIONS = (".scale", ".offset", ".time_offset")
_STEP = 0.01
#: This share of the rise keeps the weights finite where the noise is stated as zero.
_FLOOR = 1e-6


@dataclass(frozen=True, eq=False)
class Heating:
    """A test at the times `elapsed`, with `flux` as the cold-wall flux. Where h is zero, only the flux is sought."""

    elapsed: Array
    h: float
    flux: float
    fluid_known: bool


@dataclass(frozen=True, eq=False)
class Budget:
    """Relative errors of the `answers`: `noise` is their sd, and `biases` (inputs, answers) follow from each input."""

    answers: tuple[str, ...]
    noise: Array
    biases: Array

    @property
    def total(self) -> Array:
        return np.sqrt(self.noise**2 + np.sum(self.biases**2, axis=0))


def doubtful_inputs(problem: Problem, settings: Calibration) -> dict[str, tuple[float, float, str]]:
    """By path, (value, error, unit): a stated sd; else a share of each property, and of each joint's size."""
    body, found = problem.body, {}
    inner = range(1, len(body.layers) - 1) if isinstance(body, bodies.Layered) else ()
    glue = ("body.glue_thickness", *(f"body.layers.{index}.thickness" for index in inner))
    for path, kind, quantity in walk(problem):
        key = path.rstrip(".0123456789").rpartition(".")[2]
        if not path.startswith(("body.", "materials.", "sensors.", "boundaries.")) or variables_of(quantity):
            continue
        share = settings.glue_error if path in glue or key == "contact_resistance" else 0.0
        share = settings.property_error if key in _PROPERTIES else share
        if error := quantity.sd if isinstance(quantity, Uncertain) else share and share * number(quantity):
            found[path] = number(quantity), error, kind.unit
    return found


def budget_of(bench: Bench, problem: Problem, settings: Calibration, heating: Heating) -> Budget:
    """The record of a gauge with one input too high by its error is fitted, to first order, by the nominal gauge."""
    experiment, (h, flux) = bench.experiment(heating.elapsed, problem), (heating.h, heating.flux)
    rise = bench.rise(experiment, law := bench.law(h, flux))
    # The columns are derivatives by the logarithms of what is fitted; `gradients` turn those into the answers.
    answers: tuple[str, ...] = ("flux",)
    columns, gradients = [rise], [[1]]
    if h:
        by_h = (bench.rise(experiment, bench.law(h * (1 + _STEP), flux)) - rise) / _STEP
        answers, columns, gradients = ("h", "cold_wall_flux"), [by_h + rise], [[1], [1]]
        if not heating.fluid_known:
            answers, columns, gradients = (*answers, "fluid_temperature"), [by_h, rise], [[1, 0], [0, 1], [-1, 1]]
    trace = WeightedTrace(heating.elapsed, 0.0, rise, bench.noise, _FLOOR * float(np.abs(rise).max()))
    weighted = trace.whiten(np.column_stack(columns))
    gains = np.array(gradients) @ covariance_of(weighted) @ weighted.T
    biases = []
    for path, (value, error, _) in doubtful_inputs(problem, settings).items():
        if path.startswith("sensors.") and path.endswith(_CORRECTIONS):
            # The record is still corrected with the nominal value.
            other = bench.rise(experiment, law | {path: value + error})
        else:
            other = bench.rise(bench.experiment(heating.elapsed, resized(problem, path, value + error)), law)
        biases.append(gains @ trace.whiten((other - rise)[:, None])[:, 0])
    return Budget(answers, np.linalg.norm(gains, axis=1), np.reshape(biases, (-1, len(answers))))
