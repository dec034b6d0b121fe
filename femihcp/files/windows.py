"""`window` in [[sensors]] and [[maps]]: the stretch of a record that is used."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from femihcp.files.columns import SECONDS
from femihcp.files.context import Context
from femihcp.files.quantities import read_setting
from femihcp.problem.arrays import Indices
from femihcp.problem.errors import refuse
from femihcp.problem.measurements import Map, Sensor, is_snapshot, times_of
from femihcp.problem.paths import unknowns
from femihcp.problem.problem import Problem, measurements_of, start_of, with_measurements
from femihcp.problem.spill import frame_batches, movie_array

Window = tuple[float, float]
#: Seconds by which a reading may miss an end of the window through rounding.
_ROUNDING = 1e-9


def read_window(raw: Any, context: Context) -> Window:
    if not isinstance(raw, list) or len(raw) != 2:
        raise refuse("must be the first and the last time to use", 'Write it like ["2 s", "8 s"].')
    first, last = (read_setting(end, SECONDS, context) for end in raw)
    if first >= last:
        raise refuse("must have its earlier end first", "Swap the two.")
    return first, last


def windowed(problem: Problem, windows: Mapping[str, Window]) -> Problem:
    """Without the heated readings outside each measurement's window. The baseline stays, and so does the start."""
    items, late = measurements_of(problem), []
    start = start_of(problem)
    for path, (first, last) in windows.items():
        key, item = f"{path}.window", items[path]
        if is_snapshot(item):
            raise refuse("applies to a record, and this is one picture", "Remove it.", key=key)
        times = times_of(item)
        inside = (times >= first - _ROUNDING) & (times <= last + _ROUNDING)
        if not (inside & (times > start)).any():
            rule = f"holds no heated reading; the record runs from {times[0]:g} to {times[-1]:g} s"
            raise refuse(rule, "Check it, and the unit of time.", key=key)
        late += [path] * bool(((times > start) & (times < first - _ROUNDING)).any())
        items[path] = _rows(item, np.flatnonzero(inside | (times <= start)))
    extents = {unknown.estimate for unknown in unknowns(problem).values()}
    from_start = [path for path, item in items.items() if path not in late and getattr(item, "fit", True)]
    if late and ("movie" in extents or ("history" in extents and not from_start)):
        rule = "leaves out the first readings, which an unknown that varies in time needs"
        raise refuse(rule, f"Let it begin at the start, {start:g} s.", key=f"{late[0]}.window")
    return with_measurements(problem, items.values())


def _rows(item: Sensor | Map, rows: Indices) -> Sensor | Map:
    if isinstance(item, Sensor):
        return replace(item, times=item.times[rows], readings=None if item.readings is None else item.readings[rows])
    readings = None
    if item.readings is not None:
        readings = movie_array((len(rows), *item.readings.shape[1:]))
        for batch in frame_batches(readings.shape):
            readings[batch] = item.readings[rows[batch]]
    return replace(item, time=np.asarray(item.time)[rows], readings=readings)
