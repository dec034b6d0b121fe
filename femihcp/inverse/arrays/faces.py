"""An unknown field on its boundary, and its prior along that surface.

    covariance(x, x') = level² + spread² (1 + a + a²/3) exp(−a),        a = √5 |x − x'| / length

This is a uniform part and a Matérn field of order 5/2, which has slopes and curvatures. On a body of revolution the
mirror image in the axis is added, so that the slope is zero there.

The sensors feel only a few weighted means of the field, its `Patterns`' amplitudes. The field is kriged from those.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from femihcp.conduction.elements import ElementModel
from femihcp.conduction.model import Places
from femihcp.geometry.sizing import gap_between
from femihcp.inverse.arrays.channels import spread_out
from femihcp.inverse.experiment import boundary_and_key
from femihcp.problem.arrays import Array, Flags, Sparse
from femihcp.problem.errors import refuse
from femihcp.problem.frames import axes_of

#: Feet that are nearer than this share of the boundary's size are one place.
_SAME_PLACE = 2e-3
#: Among the sensors, anchors are this share of their spacing apart, as far as there may be so many.
_ANCHOR_SPACING, _MOST_ANCHORS, _ANCHORS_PER_PLACE = 0.15, 400, 10
#: Added to the anchors' unit variance, so that their covariance can be factorised.
_NUGGET = 1e-9
#: A combination of the amplitudes with less than this share of the largest variance is rounding.
_NO_VARIANCE = 1e-12


class SpatialPrior(NamedTuple):
    """`level` and `spread` are in the unknown's unit, and `length` in metres."""

    level: float
    spread: float
    length: float


@dataclass(frozen=True, eq=False)
class Patterns:
    """A field u has the amplitudes  u[anchors] @ `weights`,  and the sensors feel it as  `shapes` @ amplitudes."""

    shapes: Array
    weights: Array


class ArrayFace:
    """`feet` are the boundary's points nearest to the channels, and `places` the distinct ones that are its own."""

    def __init__(self, model: ElementModel, path: str, points: Array, own: Flags) -> None:
        space = model.space
        self.path = path
        self.name, self.key = boundary_and_key(path)
        self.face = space.face(self.name)
        self.points = space.points[self.face.nodes]
        self.size = float(np.linalg.norm(np.ptp(self.points, axis=0)))
        probe = model.probe(Places(points, self.name))
        self.feet = probe.points
        self.to_feet: Sparse = probe.matrix[:, self.face.nodes]
        self._is_round = axes_of(space.body, space.mesh.dimension)[0] == "r"
        self.places = self._distinct(self.feet[own] if own.any() else self.feet)
        if len(self.places) < 2:
            self.places = self._distinct(self.feet)
        if len(self.places) < 2:
            rule = f'all the readings lie under one point of "{self.name}", so they cannot show how it varies along it'
            raise refuse(rule, 'Add a sensor elsewhere, or use estimate = "history" or "constant".', key=path)
        self.spacing = gap_between(self.places) or self.size
        self.extent = float(cdist(self.places, self.places).max())
        self._distances = KDTree(self.places).query(self.points)[0]
        most = max(_MOST_ANCHORS, _ANCHORS_PER_PLACE * len(self.places))
        self.anchors = spread_out(self.points, most, np.maximum(self._distances, self.spacing), _ANCHOR_SPACING / 2)

    def _distinct(self, feet: Array) -> Array:
        return feet[spread_out(feet, len(feet), enough=_SAME_PLACE * self.size)]

    @property
    def seen(self) -> Flags:
        """The nodes that have a sensor within one spacing."""
        return np.asarray(self._distances <= self.spacing)

    @cached_property
    def areas(self) -> Array:
        """The part of the boundary that belongs to each node."""
        diagonal = self.face.patch.mass().diagonal()[self.face.nodes]
        return np.asarray(diagonal * self.face.patch.weights.sum() / diagonal.sum())

    def correlation(self, points: Array, length: float) -> Array:
        """(points, anchors)."""
        anchors = self.points[self.anchors]
        images = (anchors, anchors * [-1, 1]) if self._is_round else (anchors,)
        return np.asarray(sum(_matern(cdist(points, image) / length) for image in images))

    def covariance(self, points: Array, prior: SpatialPrior) -> Array:
        return prior.level**2 + prior.spread**2 * self.correlation(points, prior.length)

    def variance(self, points: Array, prior: SpatialPrior) -> Array:
        mirrored = _matern(2 * np.abs(points[:, 0]) / prior.length) if self._is_round else np.zeros(len(points))
        return prior.level**2 + prior.spread**2 * (1 + mirrored)

    @cached_property
    def _reference(self) -> tuple[Array, Array]:
        """For a prior with detail of every size: its factor at the anchors, and the same continued to the nodes."""
        whole = 1 + self.correlation(self.points, self.spacing) + self.correlation(self.points, self.size)
        factor = linalg.cholesky(whole[self.anchors] + _NUGGET * np.eye(len(self.anchors)), lower=True)
        return factor, linalg.solve_triangular(factor, whole.T, lower=True).T

    def patterns(self, footprints: Array, tolerance: float, most: int) -> Patterns:
        """`footprints` (k, nodes) are the weights with which the readings average the field.

        A pattern is kept if it moves them by more than `tolerance` of what the field moves one of them by.
        """
        factor, continued = self._reference
        felt = footprints @ continued
        _, sizes, directions = np.linalg.svd(felt, full_matrices=False)
        kept = directions[: max(min(most, np.sum(sizes > tolerance * np.linalg.norm(felt, axis=1).max())), 1)].T
        return Patterns(continued @ kept, linalg.solve_triangular(factor, kept, lower=True, trans="T"))

    def mixing(self, patterns: Patterns, prior: SpatialPrior) -> Array:
        """L (patterns, k) such that the amplitudes are L z, where z are independent standard normals."""
        correlation = self.correlation(self.points[self.anchors], prior.length)
        uniform = prior.level * patterns.weights.sum(axis=0)
        covariance = np.outer(uniform, uniform) + prior.spread**2 * patterns.weights.T @ correlation @ patterns.weights
        variances, directions = np.linalg.eigh(covariance)
        kept = variances > _NO_VARIANCE * variances[-1]
        return np.asarray(directions[:, kept] * np.sqrt(variances[kept]))

    def kriged(self, points: Array, patterns: Patterns, prior: SpatialPrior, mixing: Array) -> tuple[Array, Array]:
        """The field (points, k) for a unit of each z, and the variance (points,) that no z accounts for."""
        shapes = self.covariance(points, prior) @ (patterns.weights @ (mixing / np.sum(mixing**2, axis=0)))
        return shapes, np.maximum(self.variance(points, prior) - np.sum(shapes**2, axis=1), 0.0)


def _matern(distances: Array) -> Array:
    scaled = math.sqrt(5) * distances
    return np.asarray((1 + scaled * (1 + scaled / 3)) * np.exp(-scaled))
