"""Checks of a whole problem, made before any computing. Every fault is reported, not only the first."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from femihcp.problem import bodies
from femihcp.problem.anisotropy import anisotropy_faults
from femihcp.problem.bodies import Body
from femihcp.problem.boundaries import Boundary, boundary_faults
from femihcp.problem.coatings import coating_faults, outside_wall_faults
from femihcp.problem.errors import Fault, suggest
from femihcp.problem.frames import boundary_names
from femihcp.problem.interior import resistance_faults
from femihcp.problem.library import BUILT_IN
from femihcp.problem.materials import Material, material_faults
from femihcp.problem.measurement_rules import map_faults, name_faults, sensor_faults
from femihcp.problem.measurements import Map, Sensor, times_of
from femihcp.problem.output import FIELDS
from femihcp.problem.paths import unknowns, walk
from femihcp.problem.problem import Problem, end_of, measurements_of, start_of
from femihcp.problem.quantities import (
    Series,
    Unknown,
    parts_of_quantity,
)
from femihcp.problem.shape_rules import dimension_faults, naming_faults
from femihcp.problem.steady import initial_faults, steady_faults

#: A time factor is checked at so many times of the test.
_FACTOR_SAMPLES = 2001


def problem_faults(problem: Problem) -> list[Fault]:
    faults = [fault.under(path) for path, kind, quantity in walk(problem) for fault in kind.faults(quantity)]
    # The rules between values assume that each value is sound by itself.
    body = None if any(fault.key.startswith("body") for fault in faults) else problem.body
    faults += part_faults(body, problem.materials, problem.boundaries, measurements_of(problem), problem.steady)
    if not 0 <= problem.seed < 2**63:
        faults.append(Fault("must be zero or positive", "Give a whole number.", "seed", problem.seed))
    faults += _under("output", _output_faults(problem))
    faults += _measured_faults(problem)
    timing = () if problem.steady else _time_faults(problem)
    return faults or [*steady_faults(problem), *timing, *_anisotropy_faults(problem), *_melting_faults(problem)]


def _melting_faults(problem: Problem) -> Iterator[Fault]:
    initial = getattr(problem.body.initial_temperature, "value", problem.body.initial_temperature)
    for name, material in problem.materials.items():
        ends = [getattr(end, "value", end) for end in material.latent_heat.between] if material.latent_heat else []
        if ends and all(isinstance(end, int | float) and end == initial for end in ends):
            rule = "the body starts at the very temperature of the change, so its phase is not known"
            remedy = "Start it 0.01 K to one side, or give a range that begins or ends there."
            yield Fault(rule, remedy, f"materials.{name}.latent_heat.between")


def _anisotropy_faults(problem: Problem) -> Iterator[Fault]:
    for name in bodies.region_materials(problem.body).values():
        if name in problem.materials:
            yield from _under(f"materials.{name}", anisotropy_faults(problem.materials[name], problem.body))


def _measured_faults(problem: Problem) -> Iterator[Fault]:
    if problem.body.initial_temperature != "measured":
        return
    if all(item.readings is None for item in measurements_of(problem).values()):
        remedy = "Give a virtual experiment a value or a formula."
        yield Fault("needs real readings", remedy, "body.initial_temperature", "measured")
    for path, item in measurements_of(problem).items():
        if isinstance(item.offset, Unknown):
            rule = 'cannot be estimated with initial_temperature = "measured", which takes any offset off'
            yield Fault(rule, "Remove it, or state the initial temperature.", f"{path}.offset")


def _output_faults(problem: Problem) -> Iterator[Fault]:
    output = problem.output
    for name in output.fields or ():
        if name not in FIELDS:
            yield Fault("is not a field", suggest(name, FIELDS), "fields", name)
    convects = any(law.h is not None for law in problem.boundaries.values())
    for key, numbers in (("stanton", output.stanton), ("nusselt", output.nusselt)):
        if numbers and numbers.recovery_temperature is None and not convects:
            yield Fault("is needed, as no boundary has h", "Give it.", f"{key}.recovery_temperature")
    for key, quantity in vars(output.stanton).items() if output.stanton else ():
        if key != "recovery_temperature" and _is_never_positive(quantity):
            yield Fault("must be finite and positive", "Check its sign and unit.", f"stanton.{key}")
    if cooling := output.film_cooling:
        if not convects:
            remedy = "Give the cooled boundary h and fluid_temperature, and estimate the latter."
            yield Fault("needs a fluid temperature, and no boundary has one", remedy, "film_cooling")
        if getattr(cooling.coolant_temperature, "value", cooling.coolant_temperature) == getattr(
            cooling.mainstream_temperature, "value", cooling.mainstream_temperature
        ):
            rule = "must differ from mainstream_temperature"
            yield Fault(rule, "Check both.", "film_cooling.coolant_temperature")
    names = [line.name for line in output.profiles]
    for index, line in enumerate(output.profiles):
        yield from name_faults(line.name, f"profiles.{index}.name")
        if line.name in names[:index]:
            yield Fault("two profiles have this name", "Rename one.", f"profiles.{index}.name", line.name)
        if line.boundary not in problem.boundaries:
            remedy = suggest(line.boundary, problem.boundaries)
            yield Fault("is not under [boundaries]", remedy, f"profiles.{index}.boundary", line.boundary)


def _is_never_positive(quantity: object) -> bool:
    values = getattr(quantity, "values", getattr(quantity, "value", quantity))
    return isinstance(values, int | float | np.ndarray) and not np.any(values > 0)


def part_faults(
    body: Body | None,
    materials: Mapping[str, Material | None],
    boundaries: Mapping[str, Boundary | None],
    measurements: Mapping[str, Sensor | Map],
    is_steady: bool = False,
) -> Iterator[Fault]:
    """The faults that can be found even when some parts, given as None, could not be read."""
    for name, material in materials.items():
        yield from _under(f"materials.{name}", material_faults(material, is_steady) if material else ())
    for name, law in boundaries.items():
        yield from name_faults(name, "boundaries")
        yield from _under(f"boundaries.{name}", boundary_faults(law) if law else ())
        yield from _under(f"boundaries.{name}", coating_faults(name, law, body, materials) if law else ())
    if body is not None:
        yield from initial_faults(body, is_steady)
        named = list(naming_faults(body, [*materials, *BUILT_IN]))
        yield from _under("body", named or (() if unknowns(body) else dimension_faults(body)))
        if (names := boundary_names(body)) is not None:
            yield from boundary_name_faults(names, boundaries, measurements)
        if isinstance(body, bodies.Rod) and (side := boundaries.get("side")):
            for key in ("temperature", "surface_resistance"):
                if getattr(side, key) is not None:
                    yield Fault("does not apply to the side of a rod", "Use h or flux.", f"boundaries.side.{key}")
    seen: set[str] = set()
    for path, item in measurements.items():
        if isinstance(item, Map):
            yield from _under(path, map_faults(item, body))
            continue
        own = list(sensor_faults(item, body)) or outside_wall_faults(item, body, boundaries)
        yield from (about_sensor(item.name, fault.under(path)) for fault in own)
        if item.name in seen:
            yield Fault("two sensors have this name", "Rename one.", f"{path}.name", item.name)
        seen.add(item.name)


def about_sensor(name: str, fault: Fault) -> Fault:
    return replace(fault, rule=f'sensor "{name}": {fault.rule}')


def boundary_name_faults(
    names: Collection[str], boundaries: Iterable[str], measurements: Mapping[str, Sensor | Map]
) -> Iterator[Fault]:
    for name in boundaries:
        if name not in names:
            yield Fault("this body has no such boundary", suggest(name, names), f"boundaries.{name}")
    for path, item in measurements.items():
        if isinstance(item, Map) and item.boundary not in names:
            remedy = suggest(item.boundary, names)
            yield Fault("this body has no such boundary", remedy, f"{path}.boundary", item.boundary)


def _under(path: str, faults: Iterable[Fault]) -> Iterator[Fault]:
    return (fault.under(path) for fault in faults)


def _time_faults(problem: Problem) -> Iterator[Fault]:
    start, end = start_of(problem), end_of(problem)
    if not np.isfinite(end):
        yield Fault("nothing says how long the heating lasts", "Add [[sensors]] or [[maps]], or give end.", "end")
        return
    if problem.end is not None and problem.end <= start:
        yield Fault(f"must be after the start, {start:g} s", "Correct start or end.", "end", problem.end)
        return
    for path, item in measurements_of(problem).items():
        times = times_of(item)
        if not ((times > start) & (times <= end)).any():
            rule = f"has no reading after the start, {start:g} s" + ("" if problem.end is None else ", and by the end")
            fault = Fault(rule, "Check start, end and the unit of time.", path)
            yield about_sensor(item.name, fault) if isinstance(item, Sensor) else fault
    yield from _course_faults(problem, start, end)
    yield from resistance_faults(problem, start, end)


def _course_faults(problem: Problem, start: float, end: float) -> Iterator[Fault]:
    """Of the quantities that vary in time."""
    parts = ((kind, *part) for path, kind, whole in walk(problem) for part in parts_of_quantity(whole, path))
    for kind, path, quantity in parts:
        if path.endswith(".time_factor") and callable(quantity):
            factors = quantity({"t": np.linspace(start, end, _FACTOR_SAMPLES)})
            yield from _under(path, kind.factor_range_faults(factors))
        if isinstance(quantity, Series):
            first, last = quantity.times[[0, -1]]
            # Loggers rarely stop together: one sample short at either end is held constant.
            slack = min(float(np.diff(quantity.times).max(initial=0)), 0.02 * (end - start))
            if first > start + slack or last < end - slack:
                rule = f"covers {first:g} to {last:g} s, but the test runs from {start:g} to {end:g} s"
                yield Fault(rule, "Supply the whole record, or narrow start and end.", path)
