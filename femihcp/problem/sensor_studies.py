"""The settings of a design study and of a virtual calibration."""

from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias

from femihcp.problem.kinds import Count, Duration, Factor, Kind, Ratio, Temperature

Frequency = Annotated[float, Kind("Hz", 0.0, closed=False, extents=())]
Distance = Annotated[float, Kind("m", 0.0, extents=())]
Extent = Annotated[float, Kind("m", 0.0, closed=False, extents=())]
Share = Annotated[float, Kind("", 0.0, 1.0, closed=False, extents=())]

#: How a gauge's temperature is read: as itself, or as a flux by the slug's slope or the half-space formula.
Reading: TypeAlias = Literal["temperature", "slug", "half_space"]


@dataclass(frozen=True, kw_only=True)
class Design:
    """The [design] section.

    Tests up to `longest` are considered, and `target` is the relative standard deviation wanted. `contrast` is the
    height of the feature to be resolved, in a map or a history. Sensors are placed for a field that varies by
    `contrast` over `correlation_length`. `boundary`, `reading`, `band` and `order` concern the dynamic response.
    """

    longest: Duration | None = None
    target: Share = 0.01
    contrast: Factor = 0.1
    boundary: str | None = None
    reading: Reading | None = None
    band: tuple[Frequency, ...] | None = None
    order: Count | None = None
    correlation_length: Extent | None = None


@dataclass(frozen=True)
class Sweep:
    """A length of the case, such as "body.slug_thickness", tried at `points` values from `min` to `max`."""

    path: str
    min: Distance
    max: Distance
    points: Count = 5


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """The [calibration] section.

    Every combination of `biot`, `fluid_temperatures` and `durations` is simulated. The traditional methods are
    calibrated at `reference_biot`, and leave out the first `settling` of a record. `property_error` and `glue_error`
    are the relative errors of inputs that state no standard deviation. `sweeps` minimise the error of `minimise`.
    """

    sensor: str | None = None
    boundary: str | None = None
    biot: tuple[Factor, ...] | None = None
    reference_biot: Factor | None = None
    fluid_temperatures: tuple[Temperature, ...] | None = None
    durations: tuple[Duration, ...] | None = None
    noisy: bool = False
    settling: Share = 0.2
    property_error: Ratio = 0.05
    glue_error: Ratio = 0.2
    sweeps: tuple[Sweep, ...] = ()
    minimise: Literal["h", "cold_wall_flux"] | None = None
