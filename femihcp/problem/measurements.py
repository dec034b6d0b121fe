"""Sensors and maps: where and when temperatures were read."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from femihcp.problem.arrays import Array
from femihcp.problem.camera import Camera
from femihcp.problem.conversion import Correction, SignalConversion
from femihcp.problem.kinds import (
    BlurWidth,
    Coordinate,
    Depth,
    Kelvins,
    Offset,
    Ratio,
    ReadingOffset,
    Scale,
    Size,
    TimeConstant,
    TimeOffset,
)
from femihcp.problem.quantities import Uncertain, Unknown, first_value, freeze_arrays, number
from femihcp.problem.radiometry import Radiometry
from femihcp.problem.spill import frame_batches, movie_array


@dataclass(frozen=True)
class Noise:
    """The standard deviation of a reading: `absolute` kelvin and `relative` × the rise, added in quadrature."""

    absolute: Kelvins = 0.0
    relative: Ratio = 0.0


def noise_sd(noise: Noise, rise: Any) -> Array:
    return np.hypot(noise.absolute, noise.relative * rise)


@dataclass(frozen=True, kw_only=True, eq=False)
class Sensor:
    """One point read at many times, placed by `depth`, `position` or `point`.

    `readings` are kelvin, NaN where missing; without them the sensor is virtual. Without `noise`, it is estimated.
    One reading of a steady test needs no `times`.
    `screen` drops lone spikes, and readings that stick at one value.

    The temperature read is `scale` × readings + `offset`, at `times` + `time_offset`. It follows the body's with a
    first-order lag of `time_constant`. Each of these four may be `Uncertain` or `Unknown`. A case file adds the
    `conversion`, by which scale and offset act on the numbers in the data file instead.
    """

    name: str
    times: Array = field(default_factory=lambda: np.zeros(1))
    readings: Array | None = None
    depth: Depth | None = None
    position: tuple[Coordinate, ...] | None = None
    point: str | None = None
    noise: Noise | None = None
    fit: bool = True
    tare: bool = False
    screen: bool = True
    time_constant: TimeConstant | None = None
    time_offset: TimeOffset | None = None
    scale: Scale | None = None
    offset: ReadingOffset | None = None
    conversion: SignalConversion | None = None

    def __post_init__(self) -> None:
        freeze_arrays(self, "times", "readings")
        if self.readings is not None and not self.readings.ndim:
            object.__setattr__(self, "readings", self.readings[None])


@dataclass(frozen=True, kw_only=True, eq=False)
class Map:
    """Many points of one boundary, read at one `time` or at an array of times. A steady test needs none.

    The points are `points` (n, k) with the names of their k `coordinates`; or the pixels of a block's face, or
    of a `camera`; or, for a virtual map, spread over the boundary at `spacing`. `readings` are kelvin, NaN
    where missing,
    shaped (point,) or (row, column), with a leading axis of frames if `time` is an array. `screen` drops bad pixels.

    `blur` is the standard deviation, in pixels, of the lens's Gaussian spread. It may be `Uncertain` or `Unknown`, as
    may `time_offset`, `scale` and `offset`, which are as for a `Sensor`.

    `before` is a wind-off picture, shaped as one frame of the readings: what was read at the start.

    With `radiometry`, the readings are an infrared camera's apparent temperatures, at emissivity 1.
    """

    boundary: str
    time: float | Array = 0.0
    readings: Array | None = None
    points: Array | None = None
    coordinates: tuple[str, ...] = ()
    pixel_size: tuple[Size, ...] | None = None
    origin: tuple[Offset, ...] | None = None
    camera: Camera | None = None
    spacing: Size | None = None
    depth: Depth = 0.0
    noise: Noise | None = None
    tare: bool = False
    screen: bool = True
    blur: BlurWidth | None = None
    before: Array | None = None
    radiometry: Radiometry | None = None
    time_offset: TimeOffset | None = None
    scale: Scale | None = None
    offset: ReadingOffset | None = None
    conversion: SignalConversion | None = None

    def __post_init__(self) -> None:
        # A movie may be single precision, or on disk, and too large to copy.
        in_place = getattr(self.readings, "dtype", None) == np.float32 and np.ndim(self.time) > 0
        freeze_arrays(self, "time", "points", "before", *(() if in_place else ("readings",)))
        if self.points is not None and self.points.ndim == 1:
            object.__setattr__(self, "points", self.points[:, None])
        if isinstance(self.pixel_size, float):
            object.__setattr__(self, "pixel_size", (self.pixel_size,))


Measurement = TypeVar("Measurement", bound=Sensor | Map)
#: Times are rounded to this many decimals after an offset, so that 0.35 − 0.25 meets a start or a reading at 0.1.
_TIME_DECIMALS = 12
#: A clock is late by more than this many of its standard deviations in one test of 700.
CLOCK_SDS = 3.0


def times_of(measurement: Sensor | Map) -> Array:
    """On the test's clock: with the time offset, or with the first value of an unknown one."""
    times = measurement.times if isinstance(measurement, Sensor) else np.atleast_1d(measurement.time)
    offset = time_offset_of(measurement)
    return np.round(times + offset, _TIME_DECIMALS) if offset else times


def time_offset_of(measurement: Sensor | Map) -> float:
    return first_value(measurement.time_offset, 0.0)


def clock_doubt_of(measurement: Sensor | Map) -> float:
    """How much later than `times_of` its readings may truly have been taken."""
    offset = measurement.time_offset
    if isinstance(offset, Unknown):
        return math.inf if offset.max is None else offset.max - time_offset_of(measurement)
    return CLOCK_SDS * offset.sd if isinstance(offset, Uncertain) else 0.0


def time_constant_of(measurement: Sensor | Map) -> float:
    """Zero for a map. An unknown must have been given a value."""
    return number(measurement.time_constant) if isinstance(measurement, Sensor) else 0.0


def blur_of(measurement: Sensor | Map) -> float:
    """Zero for a sensor. An unknown must have been given a value."""
    return number(measurement.blur) if isinstance(measurement, Map) else 0.0


def conversion_of(measurement: Sensor | Map) -> SignalConversion:
    return measurement.conversion or SignalConversion()


def correction_of(measurement: Sensor | Map) -> Correction:
    """The scale and the offset, or the first values of unknown ones."""
    return Correction(first_value(measurement.scale, 1.0), first_value(measurement.offset, 0.0))


def temperatures_of(measurement: Sensor | Map, readings: Array) -> Array:
    """Some of its readings, with its scale and offset applied."""
    conversion = conversion_of(measurement)
    return conversion.reconverted(readings, conversion.applied, correction_of(measurement))


def corrected(measurement: Measurement) -> Measurement:
    """The same measurement with its scale and offsets worked into its readings and times."""
    changes: dict[str, Any] = {"scale": None, "offset": None, "time_offset": None, "conversion": None}
    if all(getattr(measurement, key) is None for key in changes):
        return measurement
    times, readings = times_of(measurement), measurement.readings
    changes["times" if isinstance(measurement, Sensor) else "time"] = times[0] if is_snapshot(measurement) else times
    if readings is not None and correction_of(measurement) != conversion_of(measurement).applied:
        changes["readings"] = movie_array(readings.shape)
        for batch in frame_batches(readings.shape):
            changes["readings"][batch] = temperatures_of(measurement, readings[batch])
    if isinstance(measurement, Map) and measurement.before is not None:
        changes["before"] = temperatures_of(measurement, measurement.before)
    return replace(measurement, **changes)


def is_snapshot(measurement: Sensor | Map) -> bool:
    return isinstance(measurement, Map) and np.ndim(measurement.time) == 0
