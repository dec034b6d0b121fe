"""A wind-off picture: what each pixel of a map read at the start."""

import math
from dataclasses import replace

import numpy as np

from femihcp.instruments.characterisation import offset_note
from femihcp.instruments.misfit import NEGLIGIBLE
from femihcp.instruments.observations import Observation
from femihcp.problem.measurements import Map, is_snapshot, time_offset_of, times_of
from femihcp.problem.problem import Problem, start_of
from femihcp.problem.spill import movie_array

#: A common offset is named from so many times the noise of a reading, which a frame's flicker does not reach.
_SIGNIFICANT = 2.0


def with_before_as_frames(problem: Problem) -> Problem:
    """A movie's `before` becomes its first frame: at the start, or one step before a movie that begins by then."""
    if all(item.before is None or is_snapshot(item) for item in problem.maps):
        return problem
    if problem.start is None:
        problem = replace(problem, start=start_of(problem))
    return replace(problem, maps=tuple(_with_first_frame(item, start_of(problem)) for item in problem.maps))


def _with_first_frame(item: Map, start: float) -> Map:
    if item.before is None or item.readings is None or is_snapshot(item):
        return item
    times = times_of(item)
    first = start if times[0] > start else times[0] - (times[-1] - times[0]) / max(len(times) - 1, 1)
    readings = movie_array((len(times) + 1, *item.before.shape))
    readings[0] = item.before
    readings[1:] = item.readings
    return replace(item, time=np.append(first - time_offset_of(item), item.time), readings=readings, before=None)


def less_wind_off(item: Observation, before: Observation, noise: float, level_matters: bool) -> Observation:
    """A snapshot less what its pixels read at the start beyond the body's temperature: the camera's own pattern.

    It then has the noise of both pictures. `noise` is that of one.
    """
    offsets = before.record[0] - item.at_rest
    found = item.less(offsets)
    notes = [f"in its wind-off picture, {note}" for note in before.notes if note not in item.notes]
    common = float(np.nanmedian(offsets))
    source = item.source
    if not source.tare and abs(common) > max(_SIGNIFICANT * noise, NEGLIGIBLE * found.largest_rise):
        notes.append(offset_note(common, found.largest_rise, level_matters))
    stated = source.noise and replace(source.noise, absolute=math.sqrt(2) * source.noise.absolute)
    source = replace(source, noise=stated, tare=False)
    return replace(found, source=source, notes=(*item.notes, *notes))
