"""When each frame of a map was taken: `time` and `frame_rate` in [[maps]]."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from femihcp.files.columns import SECONDS, in_si
from femihcp.files.context import Context
from femihcp.files.quantities import only_keys, read_setting
from femihcp.files.readers import pick
from femihcp.files.readers.data import Frames, Options, Stamp, noted_in
from femihcp.files.signals import read_column_name
from femihcp.files.timing import frame_numbers, own_times
from femihcp.problem.arrays import Array
from femihcp.problem.errors import refuse


@dataclass(frozen=True)
class TimeColumn:
    """A column of the map's own table, which then has a row for each point at each time."""

    name: str | int
    unit: str | None


@dataclass(frozen=True, eq=False)
class TimeFile:
    """Seconds from a file of their own, and from its `stamp` if it has one."""

    name: str
    seconds: Array
    stamp: Stamp | None


@dataclass(frozen=True)
class NamedTimes:
    """Each file's name holds its time: a number of units, each so many `seconds` long, or else a clock time."""

    seconds: float | None


def read_time(raw: Any, context: Context) -> float | TimeColumn | TimeFile | NamedTimes:
    if not isinstance(raw, dict):
        return read_setting(raw, SECONDS, context)
    if "from" in raw:
        only_keys(raw, ("from", "unit"))
        if raw["from"] != "name":
            raise refuse("is not one of the choices", 'Use "name".', key="from", value=raw["from"])
        return NamedTimes(context.convert(raw["unit"], SECONDS, "unit")[0] if "unit" in raw else None)
    only_keys(raw, ("file", "column", "unit", "from"))
    if "file" not in raw:
        return TimeColumn(read_column_name(raw.get("column")), raw.get("unit"))
    table = context.table(raw["file"], Options())
    column = pick(table, read_column_name(raw["column"]) if "column" in raw else table.time, "column")
    return TimeFile(table.files[0].name, in_si(column, raw.get("unit"), SECONDS, context, "unit"), column.stamp)


def frame_times(found: Frames, count: int, time: Any, rate: float | None, has_offset: bool, context: Context) -> Any:
    """Seconds for `count` frames, or the one time of a snapshot. None where nothing says."""
    name = found.files[0].name
    if rate:
        numbers, notes = frame_numbers(found, count, rate)
        context.warnings += (noted_in(name, note) for note in notes if not context.steady)
        return numbers / rate
    if isinstance(time, TimeFile):
        return context.clock.place(time.seconds, time.stamp, time.name, has_offset)
    if time is None and (found.times is not None or own_times(found) is None):
        return found.times
    if not (time is None or isinstance(time, NamedTimes)):
        return time
    if (names := found.names) is None:
        raise refuse("needs a series of files", "Put * in the file's name, where the time stands.", key="time.from")
    if time is not None and time.seconds is not None:
        if names.numbers is None:
            rule = "is for names that differ in one number, and these do not"
            raise refuse(rule, "Remove it if they hold clock times.", key="time.unit")
        return np.round(names.numbers * time.seconds, 12)
    if names.seconds is None:
        remedy = 'Add unit = "s", or whatever the number in each name counts. For frame numbers give frame_rate.'
        raise refuse("is missing, and the names hold no clock times", remedy, key="time.unit")
    context.warnings += (noted_in(name, note) for note in names.notes)
    return context.clock.place(names.seconds, names.stamp, name, has_offset)
