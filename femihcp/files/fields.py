"""A field on a surface, from a CFD file or a table, as a quantity of a case."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femihcp.files.columns import METRES, in_si
from femihcp.files.context import Context
from femihcp.files.readers import pick
from femihcp.files.readers.data import DataTable, Options, SurfaceZone
from femihcp.files.readers.formats import read_zones
from femihcp.geometry.sampled import SampledField
from femihcp.geometry.scattered import centres_to_corners, fanned
from femihcp.problem import bodies
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.bodies import Body
from femihcp.problem.errors import InputError, refuse
from femihcp.problem.frames import axes_of
from femihcp.problem.kinds import Kind
from femihcp.problem.verdict import Doubt

#: A field that varies round the axis by more than this share of its size is no field of a body of revolution.
_ROUND_THE_AXIS = 0.02
#: So many cells show whether it does.
_SAMPLED_CELLS = 1000
#: Points whose coordinates agree to this share of the field's extent are one point, which two zones share.
_SAME_POINT = 1e-7


def read_field(raw: Mapping[str, Any], options: Options, kind: Kind, context: Context) -> SampledField:
    names = raw["coordinates"]
    is_named = isinstance(names, list) and all(type(name) in (str, int) for name in names)
    if not is_named or not 1 <= len(set(names)) == len(names) <= 3:
        rule = "must name one to three different columns"
        raise refuse(rule, 'Write it like ["X", "Y", "Z"].', key="coordinates", value=names)
    for key in raw.keys() & {"time", "time_unit", "coordinate", "position"}:
        raise refuse("does not apply to a field on a surface", "Remove it; a time_factor scales a field.", key=key)
    path = context.path(raw["file"])
    zones, notes = read_zones(path, options)
    context.record(path)
    context.warnings += (f"{path.name}: {note}" for note in notes)
    parts = [_read_zone(path, zone, raw, kind, context) for zone in zones]
    points, values, cells = _joined(parts)
    coordinates = _body_coordinates([str(name).strip().casefold() for name in names], context.body)
    try:
        if len(coordinates) == len(names):
            return SampledField(points, values, coordinates, cells, raw["file"])
        if "r" not in coordinates:
            return SampledField(points[:, :2], values, coordinates, cells, raw["file"])
        return _about_axis(SampledField(points, values, ("x", "y", "z"), cells, raw["file"]), kind, context)
    except InputError as error:
        raise error.in_file(str(path)) from None


def _body_coordinates(names: list[str], body: Body | None) -> tuple[str, ...]:
    """Columns that are named as the body's own coordinates are those. Any others are its axes, in order."""
    if isinstance(body, bodies.Wall):
        rule = f"a {body.shape} is one-dimensional and has no field on its surface"
        raise refuse(rule, 'Give a number, or coordinate = "depth" for a profile.', key="coordinates")
    axes = ("x", "y", "z") if body is None else axes_of(body)
    along = () if isinstance(body, bodies.MeshBody) else ("s",)
    return tuple(names) if {*axes, *along} >= set(names) else axes[: len(names)]


class _ZoneValues(NamedTuple):
    """One column of a zone in SI, at its `points` or, if it `is_centred`, at its cells."""

    points: Array
    values: Array
    corners: Indices | None
    counts: Indices | None
    is_centred: bool


def _read_zone(path: Path, zone: SurfaceZone, raw: Mapping[str, Any], kind: Kind, context: Context) -> _ZoneValues:
    places = DataTable((path,), "", zone.nodal)
    columns = (pick(places, name, "coordinates") for name in raw["coordinates"])
    points = [in_si(column, raw.get("length_unit"), METRES, context, "length_unit") for column in columns]
    nodal = {column.name for column in zone.nodal if column.fault is None}
    centred = tuple(column for column in zone.centred if column.name not in nodal)
    # A column keeps its number in the file, whichever way it is given.
    by_name = {column.name: column for column in (*zone.nodal, *centred)} if centred else {}
    column = pick(replace(places, columns=tuple(by_name.values()) or zone.nodal), raw.get("column"), "column")
    values = in_si(column, raw.get("unit"), kind, context, "unit")
    return _ZoneValues(np.column_stack(points), values, zone.corners, zone.counts, column in centred)


def _joined(parts: list[_ZoneValues]) -> tuple[Array, Array, Indices | None]:
    """Zones as one set of points, values and cells. Where one has no cells, all are taken as scattered points."""
    parts = _with_values_at_corners(parts)
    points, values = np.vstack([part.points for part in parts]), np.concatenate([part.values for part in parts])
    pieces = []
    first = 0
    for own, _, corners, counts, _ in parts:
        if corners is None or counts is None:
            return points, values, None
        pieces.append(first + fanned(corners, counts))
        first += len(own)
    widest = max(piece.shape[1] for piece in pieces)
    return points, values, np.vstack([piece for piece in pieces if piece.shape[1] == widest])


def _with_values_at_corners(parts: list[_ZoneValues]) -> list[_ZoneValues]:
    """Zones of cell-centred values become one, so that the field is smooth across their seams."""
    centred = [part for part in parts if part.is_centred]
    if not centred:
        return parts
    firsts = np.cumsum([0, *(len(part.points) for part in centred)])
    points = np.nan_to_num(np.vstack([part.points for part in centred]))
    rounded = np.round(points / (_SAME_POINT * np.ptp(points, axis=0).max() or 1.0))
    _, kept, numbers = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    corners = numbers.ravel()[
        np.concatenate([first + part.corners for first, part in zip(firsts, centred, strict=False)])
    ]
    counts = np.concatenate([np.asarray(part.counts) for part in centred])
    values = centres_to_corners(points[kept], corners, counts, np.concatenate([part.values for part in centred]))
    return [*(part for part in parts if not part.is_centred), _ZoneValues(points[kept], values, corners, counts, False)]


def _about_axis(field: SampledField, kind: Kind, context: Context) -> SampledField:
    """A field in x, y and z as one in r and z. Any sector of the body will do."""
    assert field.cells is not None
    points = np.column_stack([np.hypot(field.points[:, 0], field.points[:, 1]), field.points[:, 2]])
    found = SampledField(points, field.values, ("r", "z"), field.cells, field.source)
    sampled = field.cells[:: 1 + len(field.cells) // _SAMPLED_CELLS]
    r, z = points[sampled].mean(axis=1).T
    swing = float(np.sqrt(np.mean((found({"r": r, "z": z}) - field.values[sampled].mean(axis=1)) ** 2)))
    if swing > _ROUND_THE_AXIS * np.abs(field.values).max():
        reason = f"{field.source}: the field varies round the axis by {swing:.3g} {kind.unit}, but the body does not."
        context.warnings.append(Doubt(reason, "Set axisymmetric = false, or export one meridian."))
    return found
