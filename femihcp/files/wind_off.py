"""`before` in [[maps]]: a wind-off picture, read as the map's own file is."""

from dataclasses import replace

import numpy as np

from femihcp.files.context import Context, options_of
from femihcp.files.maps import MapEntry, Registration, map_of, register_frames
from femihcp.files.radiometry import SettingNote
from femihcp.files.readers import read_frames, read_points
from femihcp.problem.errors import InputError, refuse
from femihcp.problem.measurements import Map, is_snapshot


def with_before(item: Map, entry: MapEntry, line: bool, context: Context) -> Map:
    """A file of several pictures is averaged."""
    if entry.before is None:
        return item
    if item.readings is None:
        raise refuse("is used only with a file", "Remove it, or add a file.", key="before")
    shape = item.readings.shape[0 if is_snapshot(item) else 1 :]
    own = replace(context, warnings=[])
    try:
        found = _read(entry, shape, line, own)
    except InputError as error:
        raise InputError(*(replace(fault, key="before", value=entry.before) for fault in error.faults)) from None
    # A FLIR picture brings its own calibration, but the map's settings apply to it.
    context.warnings += (note for note in own.warnings if not isinstance(note, SettingNote))
    assert found.readings is not None
    pictures = np.array(found.readings if np.ndim(found.time) else found.readings[None], dtype=float)
    if pictures.shape[1:] != shape:
        rule = f"has shape {pictures.shape[1:]}, but the readings have {shape}"
        raise refuse(rule, "Match them.", key="before", value=entry.before)
    if item.points is not None and not np.allclose(np.asarray(found.points), item.points, rtol=1e-5, atol=1e-9):
        rule = "has other points than the map's own file"
        raise refuse(rule, "Give the same points, in the same order.", key="before", value=entry.before)
    if entry.registration is not None and entry.reference is None:
        still = item.readings if is_snapshot(item) else item.readings[entry.registration.frame]
        register_frames(pictures, np.array(still, dtype=float), entry.registration)
    counts = np.isfinite(pictures).sum(axis=0)
    return replace(item, before=np.nansum(pictures, axis=0) / np.where(counts > 0, counts, np.nan))


def _read(entry: MapEntry, shape: tuple[int, ...], line: bool, context: Context) -> Map:
    path = context.path(entry.before)
    if entry.coordinates is None:
        stored = read_frames(path, options_of(entry)).values
    else:
        stored = read_points(path, options_of(entry)).columns[0].values
    is_series = stored.size > np.prod(shape) and stored.size % np.prod(shape) == 0 and stored.ndim > len(shape)
    axes = entry.axes
    if axes and stored.ndim != len(axes):
        axes = ("frame", *axes) if is_series else tuple(axis for axis in axes if axis != "frame")
    registration = entry.registration and entry.reference and Registration(0, entry.registration.region)
    own = replace(entry, file=entry.before, before=None, axes=axes, registration=registration or None)
    # The pictures are averaged, so any times serve.
    count = stored.size // np.prod(shape)
    return map_of(
        replace(own, time=np.arange(float(count)) if is_series else 0.0, frame_rate=None), None, line, context
    )
