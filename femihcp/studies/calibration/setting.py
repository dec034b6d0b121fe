"""From a case to a gauge on the bench and the conditions to try it in."""

from dataclasses import replace
from typing import Any

import numpy as np

from femihcp.inverse.experiment import Experiment
from femihcp.inverse.planning import reference_temperature
from femihcp.problem.arrays import Array
from femihcp.problem.boundaries import Boundary
from femihcp.problem.errors import refuse, suggest
from femihcp.problem.materials import conductivity_at
from femihcp.problem.measurements import corrected
from femihcp.problem.output import Output
from femihcp.problem.paths import substitute, unknowns
from femihcp.problem.problem import Problem, end_of, materials_of, start_of
from femihcp.problem.quantities import Quantity, Uncertain, Unknown, number, variables_of
from femihcp.problem.sensor_studies import Calibration
from femihcp.results.outcome import Outcome
from femihcp.studies import jobs
from femihcp.studies.calibration.bench import Bench, at_rest, linearised, on_bench
from femihcp.studies.calibration.methods import Conditions
from femihcp.studies.nominal import after_baseline, continued, noises_of, stated_values
from femihcp.studies.overview import length_scale
from femihcp.studies.virtual import is_virtual

_HEATING = ("flux", "h", "fluid_temperature")
#: By default h runs over these multiples of the one that takes the sensor halfway to the fluid's temperature.
_USUAL_H = np.geomspace(0.05, 2.5, 6)
_USUAL_EXCESS = 100.0
_FEWEST_READINGS, _MOST_RECORDS = 10, 1000


def chosen_sensor(problem: Problem, settings: Calibration) -> int:
    names = [sensor.name for sensor in problem.sensors]
    if not names:
        raise refuse("a gauge needs a sensor", 'Add [[sensors]] with point = "junction" or a depth.', key="sensors")
    if settings.sensor is None:
        return next((index for index, sensor in enumerate(problem.sensors) if sensor.fit), 0)
    if settings.sensor not in names:
        remedy = suggest(settings.sensor, names)
        raise refuse("no sensor has this name", remedy, key="calibration.sensor", value=settings.sensor)
    return names.index(settings.sensor)


def settled(problem: Problem, boundary: str) -> tuple[Problem, Outcome | None]:
    """The problem with values for the gauge's own unknowns, and the fit to real readings that gave them, if any."""
    own = [path for path in unknowns(problem) if path not in (f"boundaries.{boundary}.{key}" for key in _HEATING)]
    if not own or is_virtual(problem):
        return substitute(problem, stated_values(problem, own)), None
    fit = jobs.estimate(problem)
    found = fit.summary["parameters"]
    if missing := [path for path in own if path not in found]:
        raise refuse("must be known, or a constant, to calibrate a gauge", "Give its value.", key=missing[0])
    values: dict[str, Quantity] = {path: Uncertain(found[path]["value"], found[path]["sd"] or 0.0) for path in own}
    heating = {path: part for path, part in unknowns(problem).items() if path not in own and path in found}
    values |= {path: replace(part, true=found[path]["value"]) for path, part in heating.items()}
    return substitute(problem, values), fit


def steady_value(quantity: Quantity | None) -> float | None:
    """The number that the case gives or expects for a term of the heating, if there is one."""
    if isinstance(quantity, Unknown):
        quantity = quantity.guess if quantity.true is None else quantity.true
    return None if quantity is None or variables_of(quantity) else number(quantity)


def records_of(problem: Problem, sensor: int, settings: Calibration) -> tuple[tuple[Array, ...], list[str]]:
    """For each duration, the times since the start at which the sensor is read."""
    times, warnings = corrected(problem.sensors[sensor]).times, []
    elapsed = times[(times > start_of(problem)) & (times <= end_of(problem))] - start_of(problem)
    if len(elapsed) < 2 * _FEWEST_READINGS:
        warnings.append(f"The sensor has only {len(elapsed)} readings, so the simulated records take 100 even ones.")
        elapsed = np.linspace(0, elapsed[-1], 101)[1:]
    durations = dict.fromkeys(settings.durations or (float(elapsed[-1]),))
    records = tuple(continued(elapsed, duration, "calibration.durations") for duration in durations)
    for duration, record in zip(durations, records, strict=True):
        if len(record) < _FEWEST_READINGS or (record >= settings.settling * record[-1]).sum() < _FEWEST_READINGS / 2:
            remedy = "Lengthen it, read the sensor faster, or lower calibration.settling."
            raise refuse("holds too few readings", remedy, key="calibration.durations", value=duration)
    return tuple({float(record[-1]): record for record in records}.values()), warnings


def bench_of(problem: Problem, sensor: int, boundary: str, elapsed: Array) -> tuple[Bench, list[str], list[str]]:
    """The bench for records up to this one, the paths that its ideal gauge leaves out, and any warnings."""
    alone = replace(problem, sensors=(problem.sensors[sensor],), maps=(), start=start_of(problem))
    alone = on_bench(alone, boundary)
    start = start_of(alone)
    (item,) = Experiment(alone).observations
    noises, warnings = noises_of([item])
    noise = after_baseline(item, noises[item.path])
    virtual = replace(alone.sensors[0], times=start + elapsed, readings=None, fit=True, screen=False, tare=False)
    # Its times are on the true clock, and only the doubt about that clock is left.
    clock = virtual.time_offset
    virtual = replace(virtual, time_offset=Uncertain(0.0, clock.sd) if isinstance(clock, Uncertain) else 0.0)
    real, loads = at_rest(replace(alone, sensors=(virtual,), end=None, output=Output(), calibration=None, design=None))
    if loads:
        warnings.append(
            f"The gauge is calibrated from rest and heated on one face alone, without the case's {', '.join(loads)}. "
            "Where those matter, reduce the records with run."
        )
    ideal, left_out = linearised(real)
    experiment = Experiment(ideal)
    experiment.check()
    return (
        Bench(real, ideal, boundary, start, reference_temperature(real), noise, experiment.sizing),
        left_out,
        warnings,
    )


def biot_scale(bench: Bench, elapsed: Array) -> dict[str, Any]:
    """The L and k of Bi = h L/k: those of the metal in a gauge, and otherwise of the first region."""
    materials = materials_of(bench.ideal)
    region = next((name for name in ("slug", "ribbon", "core", "foil") if name in materials), next(iter(materials)))
    length, meaning = length_scale(bench.experiment(elapsed))
    conductivity = float(conductivity_at(materials[region], bench.initial))
    return {"length": length, "length_is": meaning, "conductivity": conductivity, "region": region}


def conditions_of(
    bench: Bench, law: Boundary, settings: Calibration, records: tuple[Array, ...], per_h: float, natural: float
) -> Conditions:
    """`law` is the case's own on the heated face, and `per_h` is L/k."""
    biot = list(settings.biot or (float(f"{value:.2g}") for value in _USUAL_H * natural * per_h))
    reference = sorted(biot)[(len(biot) - 1) // 2]
    if own_biot := (steady_value(law.h) or 0.0) * per_h:
        nearest = int(np.abs(np.log(np.array(biot) / own_biot)).argmin())
        # The case's own h takes the place of the nearest of the usual values.
        reference = biot[nearest] = biot[nearest] if settings.biot else own_biot
    reference = settings.reference_biot or reference
    numbers = np.unique([*biot, reference])
    if not 1e-5 < numbers[0] / per_h / natural <= numbers[-1] / per_h / natural < 1e3:
        rule = f"must lie between {1e-5 * natural * per_h:.2g} and {1e3 * natural * per_h:.2g} for this gauge"
        remedy = f"Here Bi = h × {per_h:.3g} m2 K/W; leave it out for a range that suits the record."
        raise refuse(rule, remedy, key="calibration.biot", value=numbers.tolist())
    own = steady_value(law.fluid_temperature)
    fluids = settings.fluid_temperatures or (own if own and own != bench.initial else bench.initial + _USUAL_EXCESS,)
    for fluid in fluids:
        if abs(fluid - bench.initial) < 1e-3:
            rule = "must differ from the initial temperature"
            raise refuse(rule, "Give a hotter or colder fluid.", key="calibration.fluid_temperatures", value=fluid)
    if (count := len(numbers) * len(fluids) * len(records)) > _MOST_RECORDS:
        raise refuse(f"asks for {count} records, over {_MOST_RECORDS}", "Shorten its lists.", key="calibration")
    known = law.fluid_temperature is not None and not isinstance(law.fluid_temperature, Unknown)
    index = int(np.searchsorted(numbers, reference))
    return Conditions(numbers, numbers / per_h, index, tuple(dict.fromkeys(fluids)), records, known)
