"""How well a camera's marks place the rest of the surface."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from femihcp.geometry.pinhole import Pinhole, pinhole_of
from femihcp.problem.arrays import Array
from femihcp.problem.camera import Camera

_STEP = 1e-5
#: Marks are never better than this many pixels, however well they fit.
_BEST_MARKS = 0.02
#: The focal length is tried at these multiples of the best one. That may itself be absurd, so it is also tried for a
#: camera at these multiples of the marks' extent.
_ZOOMS, _DISTANCES = (2 / 3, 3 / 2), (2.0, 5.0, 30.0)


def placement_sds(pinhole: Pinhole, camera: Camera, points: Array) -> Array:
    """For `points` (n, 3), the standard deviation in pixels of where the camera that was fitted to marks puts them."""
    return np.sqrt(np.einsum("pii->p", placement_covariances(pinhole, camera, points)))


def placement_covariances(pinhole: Pinhole, camera: Camera, points: Array) -> Array:
    """(n, 2, 2), of the row and the column at which `points` (n, 3) appear. The marks' misses give their own error.

    The pose's share is propagated linearly. The focal length's is not: marks on a plane that is seen nearly square on
    fit almost any, which leaves that plane in its place but not the surface before and behind it. So the camera is
    fitted again with others. One that raises χ² by k² and moves a point by d gives it the standard deviation d/k.
    """
    marks = np.delete(np.asarray(camera.marks), pinhole.left_out, axis=0)
    squares = (pinhole.error or 0.0) ** 2 * len(marks)
    variance = max(squares / (2 * len(marks) - 6 - (camera.focal_length is None)), _BEST_MARKS**2)
    by_zoom = np.zeros((len(points), 2))
    pixels = pinhole.project(points)[0]
    lens = replace(
        camera,
        marks=marks,
        mirrored=pinhole.mirrored,
        principal_point=tuple(pinhole.principal_point),
        distortion=pinhole.distortion,
    )
    extent = np.linalg.norm(np.ptp(marks[:, :3], axis=0)) / pinhole.project(marks[:, :3].mean(axis=0))[1]
    for zoom in () if camera.focal_length else (*_ZOOMS, *(extent * np.array(_DISTANCES))):
        other = pinhole_of(replace(lens, focal_length=zoom * pinhole.focal_length), (1, 1), screened=False)
        sigmas = math.sqrt(max(((other.error or 0.0) ** 2 * len(marks) - squares) / variance, 1.0))
        moves = (other.project(points)[0] - pixels) / sigmas
        is_larger = np.linalg.norm(moves, axis=1) > np.linalg.norm(by_zoom, axis=1)
        by_zoom[is_larger] = moves[is_larger]
    return variance * _pose_gains(pinhole, marks[:, :3], points) + by_zoom[:, :, None] * by_zoom[:, None]


def _pose_gains(pinhole: Pinhole, marks: Array, points: Array) -> Array:
    """The covariance (n, 2, 2) of each point's place in the picture, over the variance of one coordinate of a mark."""
    middle = marks.mean(axis=0)
    distance = float(pinhole.project(middle)[1])
    both = np.vstack([marks, points]) - middle

    def pixels(change: Array) -> Array:
        return pinhole.project(middle + Rotation.from_rotvec(change[:3]).apply(both) + distance * change[3:])[0]

    jacobian = np.stack([pixels(step) - pixels(-step) for step in _STEP * np.eye(6)], axis=2) / (2 * _STEP)
    inverse = np.linalg.pinv(jacobian[: len(marks)].reshape(-1, 6))
    own = jacobian[len(marks) :]
    return np.einsum("pik,pjk->pij", own @ (inverse @ inverse.T), own)
