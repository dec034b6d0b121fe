"""[[sensors]] in a case file."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np

from femihcp.files.columns import HERTZ, clock, pick_alike, read_column_names, with_times
from femihcp.files.context import Context, options_of
from femihcp.files.schema import Read
from femihcp.files.signals import (
    Stored,
    ThinFilm,
    corrections,
    finished,
    read_column_name,
    scaled,
    thermocouple_kelvin,
    to_kelvin,
    virtual_corrections,
)
from femihcp.problem.arrays import Array
from femihcp.problem.errors import refuse
from femihcp.problem.kinds import Coordinate, Depth, Duration, Temperature, Time, TimeConstant
from femihcp.problem.limits import MOST_SAMPLES
from femihcp.problem.measurements import Sensor


@dataclass(frozen=True)
class Times:
    """The even times of a virtual record, from `start` (by default the case's) to `end`."""

    step: Duration
    end: Time
    start: Time | None = None


@dataclass(frozen=True, kw_only=True)
class SensorEntry(Stored):
    """One point read at many times."""

    name: str
    column: Annotated[Any, Read(lambda raw, _: read_column_names(raw), {"type": ["string", "integer", "array"]})] = None
    depth: Depth | None = None
    position: tuple[Coordinate, ...] | None = None
    point: str | None = None
    time: Annotated[str | int | None, Read(lambda raw, _: read_column_name(raw), {"type": ["string", "integer"]})] = (
        None
    )
    time_unit: str | None = None
    sample_rate: Annotated[float, HERTZ] | None = None
    times: Times | None = None
    thermocouple: str | None = None
    cold_junction: Temperature | None = None
    thin_film: ThinFilm | None = None
    fit: bool = True
    time_constant: TimeConstant | None = None


def even_times(times: Times, start: float | None) -> Array:
    first = times.start if times.start is not None else start or 0.0
    count = (times.end - first) / times.step
    if not 1 - 1e-6 <= count <= MOST_SAMPLES:
        rule = f"makes {count:.3g} steps, but must make from 1 to {MOST_SAMPLES:,}"
        raise refuse(rule, "Check step and end.", key="times")
    return first + times.step * np.arange(int(count + 1e-6) + 1)


def sensor_of(entry: SensorEntry, start: float | None, context: Context) -> Sensor:
    is_one_reading = context.steady and entry.file is None and entry.times is None
    if (entry.file is None) == (entry.times is None) and not is_one_reading:
        remedy = 'Give file, time, column and unit; or for a virtual sensor, times = { step = "0.01 s", end = "3 s" }.'
        raise refuse("needs either a file or times", remedy)
    keys = ("name", "depth", "position", "point", "noise", "fit", "tare", "screen", "time_constant", "time_offset")
    shared = {key: getattr(entry, key) for key in keys}
    if entry.file is not None:
        return Sensor(**_record(entry, context), **shared)
    refuse_unused(entry, ("column", "time", "sample_rate", "calibration", "thermocouple", "thin_film"), "a file")
    times = even_times(entry.times, start) if entry.times else np.zeros(1)
    return Sensor(times=times, **virtual_corrections(entry, context), **shared)


def refuse_unused(entry: object, keys: tuple[str, ...], needs: str) -> None:
    """A key that would be ignored is more likely a mistake than a wish."""
    for key in keys:
        if getattr(entry, key) is not None:
            raise refuse(f"is used only with {needs}", f"Remove it, or add {needs}.", key=key)


def _record(entry: SensorEntry, context: Context) -> dict[str, Any]:
    table = context.table(entry.file, options_of(entry))
    columns = pick_alike(table, entry.column)
    column, rate = columns[0], entry.sample_rate
    if context.steady and entry.time is None and table.time is None and column.times is None and rate is None:
        times = np.arange(len(column.values), dtype=float)
    else:
        times = clock(table, column, entry.time, entry.time_unit, context, rate, entry.time_offset is not None)
    convert = partial(_converted, entry, column.unit, context)
    signal = scaled(np.array([each.values for each in columns]), entry)
    kelvin, outside = finished(convert(signal), signal, entry)
    valid = signal[np.isfinite(kelvin)]
    # Where one column lacks a reading, the mean of the others would leap.
    times, kelvin = with_times(times, kelvin.mean(axis=0), column.name, context)
    open_cells = sum(each.open_cells for each in columns)
    for count, what in ((open_cells, "mark an open channel"), (outside, "are out of range")):
        if count:
            context.warnings.append(f'sensor "{entry.name}": {count} readings {what}, and are treated as missing.')
    # As far again on each side, for the values that another scale or offset gives.
    margin = (float(np.ptp(valid)) if valid.size else 0.0) or 1.0
    span = (valid.min() - margin, valid.max() + margin) if valid.size else (0.0, margin)
    return {"times": times, "readings": kelvin, **corrections(entry, convert, span)}


def _converted(entry: SensorEntry, file_unit: str | None, context: Context, signal: Array) -> Array:
    """Kelvin from the scaled signal."""
    if sum(way is not None for way in (entry.thermocouple, entry.thin_film, entry.calibration)) > 1:
        raise refuse("may have only one of thermocouple, thin_film and calibration", "Remove the others.")
    if entry.thermocouple is not None:
        return thermocouple_kelvin(signal, file_unit, entry, entry.thermocouple, entry.cold_junction, context)
    refuse_unused(entry, ("cold_junction",), "thermocouple")
    if (film := entry.thin_film) is None:
        return to_kelvin(signal, file_unit, entry, context)
    if not film.reference:
        raise refuse("must not be zero", "Give the whole signal at that temperature.", key="thin_film.reference")
    return film.temperature + (signal / film.reference - 1) / film.coefficient
