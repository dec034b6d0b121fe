"""How a model moves and bends before a camera, from the displacements of its marks in the picture.

    displacement(X) = project(middle + R (X − middle) + shift + Σ bend × term(X)) − project(X)

The terms are s², s³, s t and t², with s along the longest spread of the marks and t across it. Each bends the model
across the line of sight. Every parameter is scaled so that one unit moves a point at the model's edge by about a pixel.
"""

from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from femihcp.geometry.pinhole import Pinhole
from femihcp.geometry.simplices import unit
from femihcp.problem.arrays import Array

#: How many of the parameters are free: for a shift in the picture, a whole pose, a beam's bend, and a plate's.
SHIFT, POSE, BEAM, PLATE = 2, 6, 8, 14
#: The parameters' prior standard deviations only settle what the marks leave open, in favour of the simpler motion.
_PRIOR = np.repeat([30.0, 5.0, 1.0], [POSE, BEAM - POSE, PLATE - BEAM])
#: The motion is so nearly linear that this many steps with the first Jacobian leave under a thousandth of a pixel.
_STEPS = 5
#: A further parameter must lower χ² by this much, in each picture on average.
_PENALTY = 4.0
#: A mark has been lost to something else if it misses by more than a pixel, and by this many times the median.
_STRAY = 4.0


class Motion:
    """For `marks` (n, 3) on the model. Parameters are (PLATE,), and displacements are (rows, columns) in pixels."""

    def __init__(self, pinhole: Pinhole, marks: Array) -> None:
        self.pinhole = pinhole
        self.marks = marks
        self._middle = marks.mean(axis=0)
        self._axes = np.linalg.svd(marks - self._middle)[2][:2]
        self._size = float(np.linalg.norm(marks - self._middle, axis=1).max())
        self._distance = float(pinhole.project(self._middle)[1])
        self._pixel = self._distance / pinhole.focal_length

    def _rotation(self, parameters: Array) -> Array:
        return Rotation.from_rotvec(parameters[3:POSE] * self._pixel / self._size).as_matrix()

    def _moved(self, points: Array, parameters: Array) -> Array:
        shift = parameters[:3] * self._pixel * [1, 1, self._distance / self._size] @ self.pinhole.axes
        return self._middle + shift + (points - self._middle) @ self._rotation(parameters).T

    def rigid(self, points: Array, parameters: Array) -> Array:
        """The displacements (points, 2) without the bending."""
        return self.displacements(points, parameters * (np.arange(PLATE) < POSE))

    def displacements(self, points: Array, parameters: Array) -> Array:
        moved = self._moved(points, parameters)
        if parameters[POSE:].any():
            along, across = self._axes @ (points - self._middle).T / self._size
            terms = np.column_stack([along**2, along**3, along * across, across**2])
            moved += self._pixel * terms @ (parameters[POSE:].reshape(-1, 2) @ self.pinhole.axes[:2])
        return self.pinhole.project(moved)[0] - self.pinhole.project(points)[0]

    def angles(self, points: Array, normals: Array, parameters: Array) -> Array:
        """From their normals, at which the points are seen in the new pose."""
        sight = unit(self.pinhole.position - self._moved(points, parameters))
        return np.arccos(np.abs(np.sum(normals @ self._rotation(parameters).T * sight, axis=1)).clip(0, 1))

    @cached_property
    def _jacobian(self) -> Array:
        """(marks, 2, PLATE)."""
        steps = np.eye(PLATE) / 2
        return np.stack([self.displacements(self.marks, s) - self.displacements(self.marks, -s) for s in steps], axis=2)

    def fit(self, measured: Array, sds: Array, free: int) -> tuple[Array, Array] | None:
        """The parameters, and what they miss of the `measured` displacements (marks, 2), which have these `sds`.

        Marks that were not found, or have strayed, are NaN in both. None if too few are left to check the fit.
        """
        found = np.isfinite(sds)
        precisions = _PRIOR[:free] ** -2.0
        while 2 * found.sum() >= free + 2:
            design = (self._jacobian[found, :, :free] / sds[found, None, None]).reshape(-1, free)
            covariance = np.linalg.inv(design.T @ design + np.diag(precisions))
            parameters = np.zeros(PLATE)
            misses = measured
            for _ in range(1 if free == SHIFT else _STEPS):
                gradient = design.T @ (misses[found] / sds[found, None]).ravel() - precisions * parameters[:free]
                parameters[:free] += covariance @ gradient
                misses = measured - self.displacements(self.marks, parameters)
            sizes = np.where(found, np.linalg.norm(misses, axis=1), np.nan)
            if np.nanmax(sizes) <= max(1.0, _STRAY * np.nanmedian(sizes)):
                return parameters, np.where(found[:, None], misses, np.nan)
            found[np.nanargmax(sizes)] = False
        return None

    def freedom_needed(self, measured: Array, sds: Array) -> int:
        """The simplest motion that explains the displacements (pictures, marks, 2), by a penalised χ²."""
        scores = {}
        for free in (SHIFT, POSE, BEAM, PLATE):
            fits = [self.fit(own, sd, free) for own, sd in zip(measured, sds, strict=True)]
            if free > SHIFT and sum(fit is not None for fit in fits) <= len(fits) / 2:
                break
            scores[free] = np.array([_score(fit, sd, free) for fit, sd in zip(fits, sds, strict=True)])
        compared = np.isfinite(list(scores.values())).all(axis=0)
        return min(scores, key=lambda free: scores[free][compared].sum())


def _score(fit: tuple[Array, Array] | None, sds: Array, free: int) -> float:
    """A mark that the fit leaves out counts as a miss of one pixel."""
    if fit is None:
        return np.nan
    return float(np.nansum(np.nan_to_num(np.sum(fit[1] ** 2, axis=1), nan=1.0) / sds**2)) + _PENALTY * free
