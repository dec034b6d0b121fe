"""The whole question: a body, its boundaries, its readings and what is unknown."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from femihcp.problem.bodies import Body, region_materials
from femihcp.problem.boundaries import Boundary, coating_region
from femihcp.problem.kinds import Count, Duration, Factor, Size, StartTime, Time
from femihcp.problem.library import BUILT_IN
from femihcp.problem.materials import Material
from femihcp.problem.measurements import CLOCK_SDS, Map, Sensor, is_snapshot, times_of
from femihcp.problem.methods import Method
from femihcp.problem.output import Output
from femihcp.problem.quantities import Uncertain, Unknown, first_value
from femihcp.problem.sensor_studies import Calibration, Design

#: A steady test is read at 0 s, and counts as having begun so many seconds before, which is longer than any test.
_AGES = 2.0**20


@dataclass(frozen=True)
class Resolution:
    """Overrides of the automatic mesh and time step.

    `size` is the element size along the heated surface and `first_layer` the thickness of the elements under it.
    `refinement` divides every automatic size and step. `analytic = False` forgoes the exact kernels.
    """

    size: Size | None = None
    first_layer: Size | None = None
    time_step: Duration | None = None
    refinement: Factor = 1.0
    analytic: bool = True


@dataclass(frozen=True)
class Uncertainty:
    """How inputs with a standard deviation enter the band; "none" leaves the readings' own."""

    method: Literal["linear", "monte_carlo", "none"] = "linear"
    draws: Count = 300


@dataclass(frozen=True)
class Source:
    """Where a problem came from, for the record kept with its results.

    `units` maps an SI unit to the case's own as (name, scale, offset), with SI = value × scale + offset.
    """

    file: str = ""
    document: Mapping[str, Any] | None = None
    hashes: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, tuple[str, float, float]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """Everything is SI. `start` is when heating begins, on the record's clock; `seed` fixes all random numbers.

    `start` may be `Uncertain` or `Unknown`. A `steady` test has no time and no initial temperature: each record is
    averaged, from `start` to `end` if they are given.
    """

    body: Body
    materials: Mapping[str, Material] = field(default_factory=dict)
    boundaries: Mapping[str, Boundary] = field(default_factory=dict)
    sensors: tuple[Sensor, ...] = ()
    maps: tuple[Map, ...] = ()
    method: Method | None = None
    mesh: Resolution = Resolution()
    output: Output = field(default_factory=Output)
    uncertainty: Uncertainty = Uncertainty()
    design: Design | None = None
    calibration: Calibration | None = None
    start: StartTime | None = None
    end: Time | None = None
    title: str = ""
    seed: int = 0
    source: Source = Source()
    steady: bool = False


def measurements_of(problem: Problem) -> dict[str, Sensor | Map]:
    """Sensors, then maps, by their path in the case."""
    return {
        **{f"sensors.{index}": sensor for index, sensor in enumerate(problem.sensors)},
        **{f"maps.{index}": item for index, item in enumerate(problem.maps)},
    }


def with_measurements(problem: Problem, items: Iterable[Sensor | Map]) -> Problem:
    items = list(items)
    sensors = tuple(item for item in items if isinstance(item, Sensor))
    return replace(problem, sensors=sensors, maps=tuple(item for item in items if isinstance(item, Map)))


def with_fixed_start(problem: Problem) -> Problem:
    """A start that is left out follows from the first value of each time offset, and must not move with another."""
    shifted = any(item.time_offset is not None for item in measurements_of(problem).values())
    return replace(problem, start=start_of(problem)) if shifted and problem.start is None else problem


def start_of(problem: Problem) -> float:
    """The stated start, or its guess; else the first reading of any record, with its time offset; else 0 s."""
    if problem.steady:
        return -_AGES
    if problem.start is not None and not isinstance(problem.start, Unknown):
        return first_value(problem.start, 0.0)
    records = [item for item in measurements_of(problem).values() if not is_snapshot(item)]
    return first_value(problem.start, min((float(times_of(item)[0]) for item in records), default=0.0))


def start_doubt_of(problem: Problem) -> float:
    """How much earlier than `start_of` the heating may truly have begun."""
    start = problem.start
    if isinstance(start, Unknown):
        return np.inf if start.min is None else start_of(problem) - start.min
    return CLOCK_SDS * start.sd if isinstance(start, Uncertain) else 0.0


def end_of(problem: Problem) -> float:
    """The time of the last reading that is used; with no readings, the stated end."""
    if problem.steady:
        return 0.0
    limit = np.inf if problem.end is None else problem.end
    times = np.concatenate([[], *(times_of(item) for item in measurements_of(problem).values())])
    return float(times[times <= limit].max()) if (times <= limit).any() else float(limit)


def material_names(problem: Problem) -> dict[str, str]:
    """By each of the body's regions, and then by each layer of a coating."""
    coatings = {
        coating_region(name, index): part.material
        for name, law in problem.boundaries.items()
        for index, part in enumerate(law.coating)
    }
    return region_materials(problem.body) | coatings


def materials_of(problem: Problem) -> dict[str, Material]:
    """The material of each of the body's regions, and then of each layer of a coating, by its name."""
    defined = {**{name: entry.material for name, entry in BUILT_IN.items()}, **problem.materials}
    return {region: defined[name] for region, name in material_names(problem).items()}
