"""Maps of a model that has painted marks, and may move: the same maps of a still model, with the marks masked.

A movie is brought back to the picture in which its marks were clicked. A snapshot keeps its own pixels, and the camera
is fitted again to the marks where it shows them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from femihcp.geometry.motion import PLATE, POSE, SHIFT, Motion
from femihcp.geometry.pinhole import pinhole_of
from femihcp.instruments.layout import Layout, map_layout
from femihcp.instruments.radiometer import Radiometer
from femihcp.instruments.resampling import SUPPORT, Resampler
from femihcp.instruments.tracking import LEAST_DOTS, Track, Tracker
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.planning import reference_temperature
from femihcp.problem.arrays import Array, Flags
from femihcp.problem.camera import Camera
from femihcp.problem.errors import InputError, refuse
from femihcp.problem.measurements import Map, is_snapshot
from femihcp.problem.paths import substitute
from femihcp.problem.problem import Problem
from femihcp.problem.spill import frame_batches, movie_array
from femihcp.problem.verdict import Doubt

#: A picture that has moved by less than this many pixels is left as it is.
_NEGLIGIBLE = 0.05
#: Marks that a motion misses by more than this many pixels rms show a bend that it cannot follow.
_POOR_FIT = 0.5
#: A motion is not interpolated with confidence through more than this share of the frames.
_MANY_LOST = 0.1
_BETTER_MARKS = "Paint more marks, three or more pixels wide, and list them all; or set end before they are lost."


@dataclass(frozen=True, eq=False)
class _Followed:
    """A map whose camera has been fitted again. `pose` is the motion that this camera holds already."""

    path: str
    item: Map
    track: Track
    motion: Motion
    pose: Array
    masked: Flags
    clicked: Array


def steadied(problem: Problem) -> Problem:
    """The problem itself, if no map has a painted mark."""
    found = {index: _followed(item, f"maps.{index}") for index, item in enumerate(problem.maps)}
    followed = {index: own for index, own in found.items() if own is not None}
    if not followed:
        return problem
    maps = [followed[index].item if index in followed else item for index, item in enumerate(problem.maps)]
    refitted = replace(problem, maps=tuple(maps))
    if problem.body.initial_temperature == "measured":
        # Only the mesh is wanted of it, and the pictures are not yet fit to be measured.
        refitted = substitute(refitted, {"body.initial_temperature": reference_temperature(problem)})
    notes = list(problem.source.warnings)
    for index, own in followed.items():
        item = own.item if own.track.parameters is None else _brought_back(own, Experiment(refitted), index)
        maps[index] = _with_pictures(item, [_without(stack, own.masked) for stack in _stacks(item)])
        notes += _notes(own)
    return replace(problem, maps=tuple(maps), source=replace(problem.source, warnings=tuple(notes)))


def _stacks(item: Map) -> list[Array]:
    """The wind-off picture if there is one, then the readings; each as (frames, rows, columns)."""
    parts = (part for part in (item.before, item.readings) if part is not None)
    return [part.reshape(-1, *part.shape[-2:]) for part in parts]


def _with_pictures(item: Map, stacks: list[Array]) -> Map:
    before = None if item.before is None else stacks[0][0]
    return replace(item, before=before, readings=stacks[-1][0] if is_snapshot(item) else stacks[-1])


def _followed(item: Map, path: str) -> _Followed | None:
    camera = item.camera
    if camera is None or camera.marks is None:
        return None
    if item.readings is None:
        for key in ("track", "mark_radius"):
            if getattr(camera, key):
                raise refuse("is used only with a file", "Remove it, or add a file.", key=f"{path}.camera.{key}")
        return None
    if camera.track is False and camera.mark_radius == 0:
        return None
    shape = item.readings.shape[-2:]
    tracker = Tracker([frame for stack in _stacks(item) for frame in stack], camera)
    pinhole = tracker.pinhole
    if not (pinhole.error or 0.0) < np.inf:
        return None  # The layout refuses such marks.
    track = tracker.track(camera.track is not False)
    if camera.track and len(track.dots) < LEAST_DOTS:
        rule = f"needs {LEAST_DOTS} or more painted marks, and the pictures show {len(track.dots)}"
        raise refuse(rule, "A dot must be 3 to 20 pixels wide, and clear of edges.", key=f"{path}.camera.track")
    if not (track.dots or camera.mark_radius):
        return None
    marks = np.column_stack([camera.marks[:, :3], track.pixels])
    pose = np.zeros(PLATE)
    if is_snapshot(item) and track.parameters is not None:
        pose = track.parameters[-1]
        moves = tracker.motion.rigid(tracker.motion.marks, pose)
        marks[tracker.kept, 3:] += moves
        marks[list(pinhole.left_out), 3:] += moves.mean(axis=0)
    refitted = replace(camera, marks=marks)
    done = replace(item, camera=replace(refitted, track=False, mark_radius=0.0))
    return _Followed(
        path, done, track, tracker.motion, pose, _mask(refitted, track, pinhole.left_out, shape), tracker.clicked
    )


def _mask(camera: Camera, track: Track, left_out: tuple[int, ...], shape: tuple[int, ...]) -> Flags:
    """Where several marks are painted, so probably are those that an edge or a wrong entry hides from the search."""
    assert camera.marks is not None
    # A dot's light reaches a pixel farther, and so does its interpolation.
    margin = 1.0 if track.parameters is None else 2.0
    radii = {index: dot.reach + margin for index, dot in track.dots.items()}
    if camera.mark_radius is not None:
        radii = dict.fromkeys(range(len(camera.marks)), camera.mark_radius)
    elif len(radii) >= LEAST_DOTS:
        radii = dict.fromkeys(range(len(camera.marks)), max(radii.values())) | radii
    discs = [(camera.marks[index, 3:], radius) for index, radius in radii.items()]
    discs += [(pinhole_of(camera, shape).project(camera.marks[k, :3])[0], radii[k]) for k in left_out if k in radii]
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    masked = np.zeros(shape, dtype=bool)
    for (row, column), radius in discs:
        masked |= np.hypot(rows - row, columns - column) < radius
    return masked


def _without(stack: Array, masked: Flags) -> Array:
    if not masked.any():
        return stack
    found = movie_array(stack.shape)
    for batch in frame_batches(stack.shape):
        found[batch] = np.where(masked, np.nan, stack[batch])
    return found


def _brought_back(own: _Followed, experiment: Experiment, index: int) -> Map:
    known = experiment.nominal.maps[index]
    if known.boundary not in experiment.mesh.boundaries:
        return own.item  # The experiment's check names that.
    try:
        layout = map_layout(known, experiment.nominal.body, experiment.mesh)
    except InputError as error:
        raise InputError(*(fault.under(own.path) for fault in error.faults)) from None
    stacks = _stacks(own.item)
    motions = np.split(np.asarray(own.track.parameters), np.cumsum([len(stack) for stack in stacks])[:-1])
    return _with_pictures(
        own.item, [_resampled(own, known, layout, *pair) for pair in zip(stacks, motions, strict=True)]
    )


def _resampled(own: _Followed, known: Map, layout: Layout, stack: Array, motions: Array) -> Array:
    """Each pixel on the body takes what its point of the surface showed, as if seen at the layout's angle."""
    from femihcp.geometry.casting import revolved

    assert layout.normals is not None and layout.angle is not None
    points = revolved(layout.points, layout.azimuth)
    pixels = np.column_stack(np.unravel_index(layout.on_body, layout.shape))
    held = own.motion.rigid(points, own.pose)
    resampler = Resampler(stack, known.screen)
    found = movie_array(stack.shape)
    is_changed = False
    for frame, parameters, target in zip(stack, motions, found, strict=True):
        target[:] = np.where(resampler.missing(frame), np.nan, frame)
        moves = own.motion.displacements(points, parameters) - held
        if np.abs(moves).max() < _NEGLIGIBLE:
            continue
        values = resampler.at(frame, pixels + moves)
        if known.radiometry is not None and known.radiometry.varies_with_angle:
            surface = Radiometer(known.radiometry, own.motion.angles(points, layout.normals, parameters)).surface(
                values
            )
            values = Radiometer(known.radiometry, layout.angle).apparent(surface)
        target.reshape(-1)[layout.on_body] = values
        is_changed = True
    if is_changed:
        # Near the outline, a value between pixels would take from the background.
        body = np.isfinite(layout.unpack(layout.angle))
        found[:, body & ~ndimage.binary_erosion(body, np.ones((3, 3)), SUPPORT, border_value=1)] = np.nan
    return found


def _notes(own: _Followed) -> Iterator[str]:
    track, path = own.track, own.path
    if own.masked.any():
        cause = f"{len(track.dots)} of its {len(track.pixels)} marks show as painted dots, and " if track.dots else ""
        yield f"{path}: {cause}{own.masked.sum()} pixels at the marks are left out; camera.mark_radius = 0 keeps them."
    if (shift := float(np.median(np.linalg.norm(track.pixels - own.clicked, axis=1)))) > _POOR_FIT:
        yield (
            f"{path}: the painted marks are about {shift:.2g} pixels from where camera.marks has them, so the camera "
            "is fitted to the dots; camera.track = false keeps the marks as given."
        )
    if track.parameters is None:
        if track.lost:
            yield f"{path}: the painted marks do not show in the last picture, so the model is taken not to have moved."
        return
    largest = max(
        np.linalg.norm(own.motion.displacements(own.motion.marks, row), axis=1).max() for row in track.parameters
    )
    way = "shifts" if track.free == SHIFT else "moves" if track.free == POSE else "moves and bends"
    yield f"{path}: the model {way} by up to {largest:.2g} pixels. Its painted marks are followed in every picture."
    if track.miss > _POOR_FIT:
        reason = f"{path}: the marks move in a way that is followed only to {track.miss:.2g} pixels rms."
        yield Doubt(reason, _BETTER_MARKS)
    # Dots of another emissivity often show only once the model is warmer than the room.
    late = [number for place, number in enumerate(track.lost) if number > place]
    if track.lost:
        reason = f"{path}: {len(track.lost)} pictures show too few marks, and take the motion of those next to them."
        yield Doubt(reason, _BETTER_MARKS) if len(late) > _MANY_LOST * len(track.parameters) else reason
