"""The pinhole camera, and fitting one to marks."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from femihcp.geometry.simplices import unit
from femihcp.problem.arrays import Array
from femihcp.problem.camera import Camera, is_planar, mark_faults

#: Marks that are missed by less than this many pixels rms are as good as clicks get, and none of them is wrong.
_WELL_CLICKED = 0.4
#: A wrong mark is missed by more than this many pixels, and by so much that chance gives it in this share of tests.
_WRONG, _CHANCE = 2.0, 0.005
#: Another mark is as likely to be the wrong one, unless it is less likely by this factor.
_RIVAL = 0.05
#: The marks that are left must have so many degrees of freedom, and at most this share of all may be left out.
_LEAST_FREEDOM, _MOST_WRONG = 3, 0.25
#: So many of the marks that are missed most are tried. A fit that misses by more pixels than this is no start for it.
_SUSPECTS, _GROSS = 12, 5.0
#: The step of a forward difference in parameters of order one, which balances its error against rounding.
_STEP = 1.5e-8


@dataclass(frozen=True, eq=False)
class Pinhole:
    """The rows of `axes` point down the picture, across it, and away from the lens.

    `error` is rms, in pixels, over the marks that are not `left_out`. Those are numbered from 0.
    """

    position: Array
    axes: Array
    focal_length: float
    principal_point: Array
    distortion: float = 0.0
    error: float | None = None
    left_out: tuple[int, ...] = ()

    @property
    def mirrored(self) -> bool:
        return bool(np.linalg.det(self.axes) > 0)

    def project(self, points: Array) -> tuple[Array, Array]:
        """(row, column) of each point, and its distance along the line of sight."""
        local = (points - self.position) @ self.axes.T
        return _through_lens(local, self.focal_length, self.principal_point, self.distortion), local[..., 2]

    def misses(self, marks: Array) -> Array:
        """How far each of the marks (n, 5) is from where its point appears, in pixels."""
        return np.linalg.norm(self.project(marks[:, :3])[0] - marks[:, 3:], axis=1)


def _through_lens(local: Array, focal_length: Array | float, centre: Array, distortion: Array | float) -> Array:
    """From points (..., 3) in the camera's axes to (row, column)."""
    ideal = local[..., :2] / np.where(local[..., 2:] == 0, 1e-300, local[..., 2:])
    stretch = 1 + distortion * np.sum(ideal**2, axis=-1, keepdims=True) if np.any(distortion) else 1.0
    return centre + focal_length * ideal * stretch


def pinhole_of(
    camera: Camera, shape: tuple[int, ...], facing: Callable[[Array], float] | None = None, screened: bool = True
) -> Pinhole:
    """`facing` says how well the marks face a camera at some position, for when their picture alone cannot tell.

    If the marks are `screened`, those that disagree with the others are left out.
    """
    centre = np.array(camera.principal_point or (np.array(shape[-2:]) - 1) / 2, dtype=float)
    if camera.marks is not None:
        lens = camera.focal_length, camera.principal_point and tuple(centre), camera.distortion, camera.mirrored
        left_out = _wrong_marks(camera.marks.tobytes(), lens, tuple(centre)) if screened else ()
        return replace(_fitted(camera, np.delete(camera.marks, left_out, axis=0), centre, facing), left_out=left_out)
    position, target, up = np.array([camera.position, camera.look_at, camera.up], dtype=float)
    away = unit(target - position)
    across = unit(np.cross(away, up))
    axes = np.array([np.cross(away, across), -across if camera.mirrored else across, away])
    return Pinhole(position, axes, camera.focal_length or 0.0, centre, camera.distortion or 0.0)


@lru_cache(maxsize=16)
def _wrong_marks(stored: bytes, lens: tuple[Any, ...], middle: tuple[float, ...]) -> tuple[int, ...]:
    """The marks that disagree with the others.

    The worst is left out again and again, as two wrong marks can hide each other. The last removal counts that passes
    an F test: with ν degrees of freedom left, chance lowers the sum of squares to the share s with probability s^(ν/2).
    """
    marks, centre = np.frombuffer(stored).reshape(-1, 5), np.array(middle)
    camera = Camera(focal_length=lens[0], principal_point=lens[1], distortion=lens[2], mirrored=lens[3])
    kept = np.arange(len(marks))
    fit = _fitted(camera, marks, centre, None)
    fewest = len(marks) - max(int(_MOST_WRONG * len(marks)), 1)
    wrong: tuple[int, ...] = ()
    while (error := fit.error or 0.0) > _WELL_CLICKED and len(kept) > fewest:
        suspects = kept[np.argsort(-fit.misses(marks[kept]))[:_SUSPECTS]]
        others = [kept[kept != index] for index in suspects]
        errors = [_error_of(camera, marks[own], centre, fit) for own in others]
        best, second = np.argsort(errors)[:2]
        if errors[best] == math.inf:
            break
        kept = others[best]
        fit = _fitted(camera, marks[kept], centre, None)
        freedom = 2 * len(kept) - 6 - sum(1 + (name == "principal_point") for name in _free_in(fit, camera, centre))
        if freedom < _LEAST_FREEDOM:
            break
        share = (fit.error or 0.0) ** 2 * len(kept) / (error**2 * (len(kept) + 1))
        is_plain = errors[best] < errors[second] * _RIVAL ** (1 / freedom)
        if is_plain and share < (_CHANCE / len(marks)) ** (2 / freedom):
            missed = np.flatnonzero(fit.misses(marks) > _WRONG)
            wrong = tuple(np.setdiff1d(missed, kept).tolist())
    return wrong


def _free_in(fit: Pinhole, camera: Camera, centre: Array) -> tuple[str, ...]:
    """The constants of the lens that were fitted."""
    free = {
        "focal_length": not camera.focal_length,
        "principal_point": not np.array_equal(fit.principal_point, centre),
        "distortion": fit.distortion != (camera.distortion or 0.0),
    }
    return tuple(name for name in free if free[name])


def _error_of(camera: Camera, marks: Array, centre: Array, near: Pinhole) -> float:
    """Of a quick fit to some of the marks, given that to all of them; infinite if they place no camera."""
    if any(mark_faults(marks)):
        return math.inf
    points, pixels = marks[:, :3], marks[:, 3:]
    starts = [near] if (near.error or 0.0) < _GROSS else _starts(camera, points, pixels, centre)
    allowed = (start for start in starts if camera.mirrored in (None, start.mirrored))
    return min(_refined(start, points, pixels, _free_in(start, camera, centre)).error or 0.0 for start in allowed)


def looks_alike(fit: Pinhole, least: float) -> bool:
    """Whether the marks cannot tell a fit from the best one, which has the `least` error."""
    return (fit.error or 0.0) <= 1.5 * least + 0.05


def _fitted(camera: Camera, marks: Array, centre: Array, facing: Callable[[Array], float] | None) -> Pinhole:
    points, pixels = marks[:, :3], marks[:, 3:]
    starts = [start for start in _starts(camera, points, pixels, centre) if camera.mirrored in (None, start.mirrored)]
    fits = [_refined(start, points, pixels, () if camera.focal_length else ("focal_length",)) for start in starts]
    least = min(fit.error or 0.0 for fit in fits)
    # Marks on a plane, or a long lens, look the same from the front as mirrored from behind.
    alike = [fit for fit in fits if looks_alike(fit, least)]
    best = min(alike, key=lambda fit: (facing is not None and facing(fit.position) <= 0, fit.error))

    free = [] if camera.focal_length else ["focal_length"]
    extras = [] if camera.principal_point or is_planar(points) else ["principal_point"]
    extras += ["distortion"] if camera.distortion is None else []
    scores = [(pixels.size * math.log((best.error or 0.0) ** 2 + 1e-4), best)]
    for chosen in (chosen for count in (1, 2) for chosen in itertools.combinations(extras, count)):
        added = sum(2 if name == "principal_point" else 1 for name in chosen)
        if pixels.size >= 6 + len(free) + added + 3:
            fit = _refined(best, points, pixels, (*free, *chosen))
            # A lens term that the marks do not plainly ask for would only bend the picture to their errors.
            scores.append((pixels.size * math.log((fit.error or 0.0) ** 2 + 1e-4) + 12 * added, fit))
    return min(scores, key=lambda pair: pair[0])[1]


def _starts(camera: Camera, points: Array, pixels: Array, centre: Array) -> Iterator[Pinhole]:
    """Distant cameras that match the marks to first order: from either side, and for a plane with either tilt."""
    middle = points.mean(axis=0)
    frame = np.linalg.svd(points - middle)[2]
    rank = 2 if is_planar(points) else 3
    affine = np.linalg.lstsq((points - middle) @ frame[:rank].T, pixels - pixels.mean(axis=0))[0].T
    turn, scales, rest = np.linalg.svd(affine, full_matrices=False)
    options = [turn @ rest]
    if rank == 2:
        tilt = turn[:, 1] * math.sqrt(max(1 - (scales[1] / scales[0]) ** 2, 0.01))
        options = [np.column_stack([affine / scales[0], sign * tilt]) for sign in (1, -1)]
    for option, side in itertools.product(options, (1, -1)):
        left, _, right = np.linalg.svd(option @ frame, full_matrices=False)
        down, across = left @ right
        axes = np.array([down, across, side * np.cross(across, down)])
        focal_length = camera.focal_length or 6 * scales[0] * float(np.linalg.norm(np.ptp(points, axis=0)))
        offset = np.append(pixels.mean(axis=0) - centre, focal_length) / scales[0]
        yield Pinhole(middle - offset @ axes, axes, focal_length, centre, camera.distortion or 0.0)


def _refined(start: Pinhole, points: Array, pixels: Array, free: tuple[str, ...]) -> Pinhole:
    middle, size = points.mean(axis=0), float(np.linalg.norm(np.ptp(points, axis=0)))
    offset = (middle - start.position) @ start.axes.T

    names = ["pose"] * 6 + ["focal_length", "principal_point", "principal_point", "distortion"]
    is_free = np.array([name in ("pose", *free) for name in names])

    def varied(changes: Array) -> tuple[Array, ...]:
        """For k sets of changes (k, 10): where the middle is in the camera's axes, those axes, and the lens."""
        changes = changes * is_free
        # The distance follows the focal length, since the picture's scale fixes their ratio far better than either.
        farther, zoom = np.exp(changes[:, 5:7].clip(-8, 8)).T
        moved = np.column_stack([offset[:2] + size * changes[:, 3:5], offset[2] * zoom * farther])
        axes = Rotation.from_rotvec(changes[:, :3]).as_matrix() @ start.axes
        centres = start.principal_point + 100 * changes[:, 7:9]
        return moved, axes, start.focal_length * zoom, centres, start.distortion + changes[:, 9]

    def misses(changes: Array) -> Array:
        moved, axes, *lens = varied(changes)
        local = moved[:, None] + (points - middle) @ axes.transpose(0, 2, 1)
        found = _through_lens(local, *(part.reshape(len(changes), 1, -1) for part in lens)) - pixels
        # The faint pull to the start settles what the marks leave open, such as the distance to a plane seen square on.
        return np.hstack([found.reshape(len(changes), -1), 0.01 * changes[:, 6:]])

    def jacobian(change: Array) -> Array:
        found = misses(np.vstack([change, change + _STEP * np.eye(len(change))]))
        return (found[1:] - found[0]).T / _STEP

    best = least_squares(lambda change: misses(change[None])[0], np.zeros(10), jacobian, max_nfev=200).x
    moved, axes, focal_length, centre, distortion = (part[0] for part in varied(best[None]))
    found = Pinhole(middle - moved @ axes, axes, float(focal_length), centre, float(distortion))
    projected, distances = found.project(points)
    error = math.sqrt(np.mean(np.sum((projected - pixels) ** 2, axis=1)))
    return replace(found, error=error if (distances > 0).all() else math.inf)
