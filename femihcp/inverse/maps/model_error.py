"""What the conduction model cannot explain of snapshots, measured on the residuals and then counted as noise.

It has two parts. The `floor` is white: the mesh's own ripple, and detail of the map that is finer than the mesh. The
`misfit` is smooth: a disagreement between several snapshots, which no map can remove.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from femihcp.inverse.maps.covariance import Covariance
from femihcp.inverse.maps.problem import MapProblem, View
from femihcp.problem.arrays import Array, Sparse

#: The series that solves a snapshot errs by 3e-6 of the rise, so no reading is matched better than this share.
_LEAST_FLOOR = 5e-6
#: The noise is itself known only roughly, so a variance counts as changed beyond this factor.
CHANGED = 1.3
#: A mean square counts as larger than expected at this many of its standard deviations.
_SIGMAS = 4.0
#: Residuals with fewer degrees of freedom than this, or this share of their number, do not show the floor.
_LEAST_FREEDOM, _LEAST_SHARE = 8, 0.2
#: A misfit is smooth, so each snapshot is cut into so many patches, of at least so many readings.
_PATCHES, _LEAST_READINGS = 24, 3
#: The patches' mean square may be this many times what the noise gives, as for the stretches of a sensor's record.
_SIGNIFICANT = 6.0
#: Each patch's pattern is a bump that reaches this many times as far as the farthest reading is from a patch's centre.
_BUMP = 3.0
#: A misfit has detail finer than a patch too. If it is correlated as exp(−distance/patch), like a sensor's in time,
#: its density at waves of two patches is 2/(1 + π²) of its variance times a patch. The floor stands for that.
_FINE_MISFIT = 2 / (1 + math.pi**2)


@dataclass(frozen=True)
class ModelError:
    """Standard deviations in kelvin. Which snapshot is at fault is not known, so all get the same."""

    floor: float
    misfit: float = 0.0


class ReadingErrors:
    """The noise of a problem's snapshots together with the model's error."""

    def __init__(self, problem: MapProblem) -> None:
        self.problem = problem
        # Behind the heated face the readings are a small difference of large terms.
        share = _LEAST_FLOOR if problem.on_heated_face else problem.model.accuracy
        self.least = ModelError(max(share * problem.experiment.largest_rise, 1e-9))

    def _white(self, sd: Array) -> Array:
        """The variances of the equivalent white noise, from the standard deviation of each reading."""
        views = self.problem.views
        return np.concatenate([sd[view.part] * view.observation.noise.spatial.white_factor for view in views]) ** 2

    def covariance(self, sd: Array, error: ModelError) -> Covariance:
        patterns = []
        for index, view in enumerate(self.problem.views):
            item = view.observation
            common = item.noise.spatial.common_patterns(item.layout)[np.flatnonzero(view.valid)]
            parts = [sparse.diags_array(sd[view.part]) @ common]
            if error.misfit:
                parts.append(error.misfit * self._misfit_patterns(view, self._centres[index]))
            patterns.append(sparse.hstack(parts, format="csr"))
        return Covariance(
            self._white(sd) + error.floor**2 + self.problem.ripple**2, sparse.block_diag(patterns, format="csr")
        )

    def _misfit_patterns(self, view: View, centres: Array) -> Sparse:
        """Z of unit mean variance. A snapshot may be wrong in its offset, its scale, or from place to place."""
        if not len(view.points):
            return sparse.csr_array((0, 0))
        rises = (self.problem.measured - self.problem.initial)[view.part]
        whole = np.column_stack([np.ones(len(rises)), rises / (math.sqrt(np.mean(rises**2)) or 1.0)])
        return sparse.hstack([sparse.csr_array(whole), _bumps(view.points, centres)], format="csr") / math.sqrt(3)

    @cached_property
    def _centres(self) -> list[Array]:
        return [_spread(view.points) for view in self.problem.views]

    def misfit(self, sd: Array, residuals: Array) -> float:
        """The smooth part of the residuals that the noise does not explain, in the snapshot that has most of it."""
        views = self.problem.views
        if len(views) < 2:
            return 0.0
        noise = self.covariance(sd, self.least)
        found = [0.0]
        for view, centres in zip(views, self._centres, strict=True):
            if len(view.points) >= _LEAST_READINGS:
                patches = KDTree(centres).query(view.points)[1]
                counts = np.bincount(patches)[patches]
                averaging = sparse.csr_array((1 / counts, (patches, np.arange(len(patches)))))
                squares = (averaging @ residuals[view.part]) ** 2
                common = (averaging @ noise.patterns[view.part]) ** 2
                expected = averaging**2 @ noise.variances[view.part] + common.sum(axis=1)
                if np.mean(squares / expected) > _SIGNIFICANT:
                    found.append(math.sqrt(squares[patches].mean()))
        return max(found)

    def excess_of_residuals(self, covariance: Covariance, residuals: Array, parameters: float) -> tuple[float, float]:
        """χ² over its degrees of freedom, and their number, after a fit of so many parameters.

        The mesh's error is the same in all the pixels round a node. So the residuals are first averaged by node, which
        gives the white noise that has the same effect.
        """
        problem = self.problem
        views = enumerate(problem.views)
        labels = np.concatenate([problem.nearest_nodes[view.part] + index * problem.size for index, view in views])
        precisions = np.bincount(labels, covariance.precisions)
        sums = np.bincount(labels, covariance.precisions * covariance.without_patterns(residuals))
        read = precisions > 0
        freedom = read.sum() - parameters
        if freedom < max(_LEAST_FREEDOM, _LEAST_SHARE * read.sum()):
            return 0.0, math.inf
        return float(np.sum(sums[read] ** 2 / precisions[read]) / freedom), float(freedom)

    def variance(self, sd: Array, floor: float) -> float:
        """The white variance that would give all readings the same total weight."""
        return float(1 / np.mean(1 / (self._white(sd) + floor**2)))

    def floor_for(self, sd: Array, variance: float, freedom: float, misfit: float) -> float:
        """The floor that brings the readings to this white `variance`, if that is clearly more than their noise."""
        least = self.least.floor
        if misfit:
            in_patch = len(self.problem.measured) / sum(map(len, self._centres))
            least = math.hypot(least, misfit * math.sqrt(_FINE_MISFIT * in_patch))
        noise = self.variance(sd, least)
        if variance < noise * (CHANGED + _SIGMAS * math.sqrt(2 / freedom)):
            return least
        return math.sqrt(variance - noise + least**2)


def _spread(points: Array) -> Array:
    """The centres of the patches: each is the point farthest from those before it."""
    chosen = [0] if len(points) else []
    distances = np.full(len(points), np.inf)
    while len(chosen) < min(_PATCHES, len(points) // _LEAST_READINGS):
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        if not distances.any():
            break
        chosen.append(int(distances.argmax()))
    return points[chosen]


def _bumps(points: Array, centres: Array) -> Sparse:
    """Z (points, centres) of a smooth random field of unit variance: Wendland's functions about the centres."""
    radius = _BUMP * KDTree(centres).query(points)[0].max() or 1.0
    columns = []
    for centre in centres:
        reach = np.minimum(np.linalg.norm(points - centre, axis=1) / radius, 1.0)
        columns.append(sparse.csc_array(((1 - reach) ** 4 * (4 * reach + 1))[:, None]))
    bumps = sparse.hstack(columns, format="csr")
    return sparse.csr_array(sparse.diags_array((bumps**2).sum(axis=1) ** -0.5) @ bumps)
