"""The error of a camera that was fitted to marks, in the bands of the fields that it sees.

A pixel's readings belong to a point a little away from where the camera puts it. That leaves the picture of a field f
as it is, and moves it on the body. For a displacement with the covariance Σ, in pixels,

    variance = ∇fᵀ Σ ∇f

with the gradient taken along rows and columns. So no estimate is repeated.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from femihcp.geometry.pinhole_error import placement_covariances
from femihcp.instruments.layout import Layout
from femihcp.instruments.observations import Observation
from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.frames import axes_of
from femihcp.problem.measurements import Map
from femihcp.problem.spill import frame_batches, movie_array
from femihcp.results.readings import group_of
from femihcp.studies.budget import READINGS, ranked

Groups = dict[str, xr.Dataset]


class _Misplacement:
    """Of the pixels of one map."""

    def __init__(self, item: Observation, data: xr.Dataset) -> None:
        from femihcp.geometry.casting import revolved

        layout = item.layout
        assert isinstance(item.source, Map) and item.source.camera is not None and layout.pinhole is not None
        found = placement_covariances(layout.pinhole, item.source.camera, revolved(layout.points, layout.azimuth))
        self.covariances = layout.unpack(found.transpose(1, 2, 0))
        # Elsewhere a field is only a smooth guess, whose slope says nothing.
        self.counted = np.isfinite(self.covariances[0, 0])
        for flag in (data[name] for name in ("seen", "determined") if name in data):
            self.counted &= flag.values > 0 if flag.dims == layout.axes else True

    def variance(self, frames: Array) -> Array:
        """(frames, rows, columns), of a field of that shape."""
        frames = np.where(self.counted, frames, np.nan)
        down, across = _slope(frames, 1), _slope(frames, 2)
        (rows, both), (_, columns) = np.nan_to_num(self.covariances)
        return np.maximum(rows * down**2 + 2 * both * down * across + columns * across**2, 0)


def _slope(frames: Array, axis: int) -> Array:
    """Central, one-sided beside a NaN, and zero between two."""
    ends = np.full_like(frames.take([0], axis), np.nan)
    steps = np.moveaxis(np.diff(frames, axis=axis, prepend=ends, append=ends), axis, 0)
    known = np.isfinite(steps)
    steps = np.where(known, steps, 0.0)
    return np.moveaxis((steps[1:] + steps[:-1]) / np.where(known[1:] & known[:-1], 2, 1), 0, axis)


def add_placement_band(experiment: Experiment, summary: dict[str, Any], groups: Groups) -> None:
    """Widen every `_sd` of a map or a movie, and give the camera its row in the budget as maps.N.camera."""
    if experiment.problem.uncertainty.method == "none":
        return
    fields = [path for path, unknown in experiment.unknowns.items() if unknown.estimate in ("map", "movie")]
    boundaries = dict.fromkeys(boundary_and_key(path)[0] for path in fields)
    for name, item, is_lead in (each for boundary in boundaries for each in _marked_maps(experiment, boundary)):
        own = [groups[f"boundaries/{name}"]] if is_lead else []
        own += [groups[group_of(item)]] if group_of(item) in groups else []
        for data in (data for data in own if _banded(data, item.layout)):
            misplacement = _Misplacement(item, data)
            is_main = is_lead and data is own[0]
            others = _other_places(experiment, name, item.layout, groups) if is_main else []
            for key in _banded(data, item.layout):
                parts = _widen(data, key, misplacement, others)
                if is_main and (path := f"boundaries.{name}.{key}") in fields:
                    _record(summary, groups, path, f"{item.path}.camera", parts)


def _marked_maps(experiment: Experiment, name: str) -> Iterator[tuple[str, Observation, bool]]:
    """The maps with marks that hold a boundary's fields, and whether each lends its pixels to /boundaries."""
    maps = [(item, item.source) for item in experiment.observations if isinstance(item.source, Map)]
    own = [(item, source) for item, source in maps if source.boundary == name] or maps[:1]
    for index, (item, source) in enumerate(own):
        if source.camera is not None and source.camera.marks is not None:
            yield name, item, index == 0


def _banded(data: xr.Dataset, layout: Layout) -> list[str]:
    """The fields of these pixels that have a band."""
    keys = (str(key) for key in data if f"{key}_sd" in data)
    return [key for key in keys if data[key].shape[-2:] == layout.shape and data[key].dims == data[f"{key}_sd"].dims]


def _other_places(
    experiment: Experiment, name: str, layout: Layout, groups: Groups
) -> list[tuple[xr.Dataset, Indices]]:
    """The boundary's nodes and profiles, each with the flat place of the pixel that is nearest to its points."""
    lines = (f"profiles/{line.name}" for line in experiment.problem.output.profiles if line.boundary == name)
    axes = axes_of(experiment.nominal.body, layout.points.shape[1])
    tree = KDTree(layout.points)
    return [
        (data, layout.on_body[tree.query(np.column_stack([data[axis].values for axis in axes]))[1]])
        for data in (groups[group] for group in (f"surfaces/{name}", *lines) if group in groups)
    ]


def _widen(
    data: xr.Dataset, key: str, misplacement: _Misplacement, others: list[tuple[xr.Dataset, Indices]]
) -> tuple[xr.DataArray, xr.DataArray]:
    """Gives the former band and what is added to it, at the pixels that count. Each is an rms in time."""
    band, shape = data[f"{key}_sd"], misplacement.counted.shape
    frames, before = data[key].values.reshape(-1, *shape), band.values.reshape(-1, *shape)
    after = movie_array(frames.shape)
    others = [(other, nearest) for other, nearest in others if f"{key}_sd" in other]
    added = [movie_array((len(frames), len(nearest))) for _, nearest in others]
    squares = np.zeros((2, *shape))
    for batch in frame_batches(frames.shape):
        variances = np.square(before[batch], dtype=float), misplacement.variance(frames[batch])
        after[batch] = np.sqrt(variances[0] + variances[1])
        squares += [np.nansum(part, axis=0) for part in variances]
        for part, (_, nearest) in zip(added, others, strict=True):
            part[batch] = np.sqrt(variances[1].reshape(len(variances[1]), -1)[:, nearest])
    data[f"{key}_sd"] = band.copy(deep=False, data=after.reshape(band.shape))
    for part, (other, _) in zip(added, others, strict=True):
        own = other[f"{key}_sd"]
        # Places that have no time axis are given at the last time.
        part = part if own.shape == part.shape else part[-1]
        other[f"{key}_sd"] = own.copy(deep=False, data=np.hypot(own.values, part))
    last = band.isel(time=-1) if "time" in band.dims else band
    former, placed = np.where(misplacement.counted, np.sqrt(squares / len(frames)), np.nan)
    return last.copy(data=former), last.copy(data=placed)


def _record(
    summary: dict[str, Any], groups: Groups, path: str, source: str, parts: tuple[xr.DataArray, xr.DataArray]
) -> None:
    former, placed = (float(np.sqrt((part**2).mean())) for part in parts)
    budget = summary.setdefault("budget", {})
    sds = {row["input"]: row["sd"] for row in budget.get(path, ())} or {READINGS: former}
    budget[path] = ranked(sds | {source: placed})
    name, key = boundary_and_key(path)
    data = groups.get(f"budget/{name}", xr.Dataset(coords={"input": [READINGS]}))
    inputs = list(dict.fromkeys([*data["input"].values.tolist(), source]))
    data = data.reindex(input=inputs)
    pixels = [part.drop_vars("time", errors="ignore") for part in parts]
    shares = data[key] if key in data else pixels[0].where(data["input"] == READINGS)
    shares = shares.where(data["input"] != source, pixels[1]).transpose("input", ...)
    groups[f"budget/{name}"] = data.assign({key: shares.assign_attrs(parts[1].attrs)})
