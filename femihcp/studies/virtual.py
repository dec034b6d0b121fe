"""Virtual experiments: readings simulated from the true values."""

from dataclasses import replace

import numpy as np

from femihcp.instruments.averaging import averaged
from femihcp.instruments.observations import Observation
from femihcp.instruments.radiometer import as_read, reread
from femihcp.inverse.experiment import Experiment
from femihcp.problem.arrays import Array
from femihcp.problem.errors import Fault, raise_if_any
from femihcp.problem.frames import axes_of
from femihcp.problem.measurements import Map, Sensor, conversion_of, correction_of, is_snapshot
from femihcp.problem.paths import substitute, walk
from femihcp.problem.problem import Problem, measurements_of, with_fixed_start, with_measurements
from femihcp.problem.progress import task
from femihcp.problem.quantities import Unknown

#: Readings made on the estimate's own mesh would hide that mesh's error.
FINER = 1.5


def is_virtual(problem: Problem) -> bool:
    return any(item.readings is None for item in measurements_of(problem).values())


def truth_of(problem: Problem) -> Problem:
    """The problem with the true value in place of each unknown."""
    found = {path: quantity for path, _, quantity in walk(problem) if isinstance(quantity, Unknown)}
    remedy = "Add true = ... beside estimate; or, for real readings, give every sensor and map its file."
    raise_if_any(
        Fault("needs a true value to be simulated", remedy, path) for path in found if found[path].true is None
    )
    return substitute(problem, {path: unknown.true for path, unknown in found.items()})


def with_readings(problem: Problem) -> Problem:
    """Virtual sensors and maps get their readings, from an exact kernel or a finer mesh and step, with seeded noise."""
    if not is_virtual(problem):
        return problem
    problem = with_fixed_start(averaged(problem))
    truth = truth_of(problem)
    experiment = Experiment(replace(truth, mesh=replace(truth.mesh, refinement=FINER * truth.mesh.refinement)))
    experiment.check()
    virtual = [item for item in experiment.observations if item.source.readings is None]
    with task("virtual readings"):
        exact = experiment.predict_records({}, virtual)
    filled = measurements_of(problem)
    for index, (observation, values) in enumerate(zip(virtual, exact, strict=True)):
        record = noisy_record(observation, values, np.random.default_rng([problem.seed, index]))
        source = filled[observation.path]
        true = measurements_of(truth)[observation.path]
        record = reread(record, observation.layout, true, replace(true, scale=source.scale, offset=source.offset))
        filled[observation.path] = with_record(source, observation, record, problem)
    return with_measurements(problem, filled.values())


def noisy_record(observation: Observation, exact: Array, random: np.random.Generator) -> Array:
    """The record (times, points) of a virtual sensor or map, from its `exact` one, baseline and all."""
    if observation.source.noise is None:
        return exact
    return exact + observation.noise_sample(random, exact[observation.first :])


def with_record(source: Sensor | Map, observation: Observation, record: Array, problem: Problem) -> Sensor | Map:
    """The sensor or map with these readings (times, points), to which its scale and offset are already applied.

    They are surface temperatures, which the observation's radiometry turns back into apparent ones.
    """
    readings = observation.layout.unpack(as_read(observation.source, observation.layout, record))
    if (correction := correction_of(source)) != conversion_of(source).applied:
        source = replace(source, conversion=replace(conversion_of(source), applied=correction))
    if isinstance(source, Sensor):
        return replace(source, times=source.times[: len(record)], readings=readings)
    if source.points is None and source.pixel_size is None and source.camera is None:
        points = observation.layout.points
        source = replace(source, points=points, coordinates=axes_of(problem.body, points.shape[1]), spacing=None)
    if is_snapshot(source):
        return replace(source, readings=readings[0])
    return replace(source, time=np.asarray(source.time)[: len(record)], readings=readings)
