"""How well the readings fix constants beside a field, and whether they can tell them from it at all."""

import math
from collections.abc import Collection, Mapping

import numpy as np
from scipy import special

from femihcp.inverse.constants.traces import student_factor
from femihcp.inverse.constants.weighting import WeightedObservation, Weighting
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError
from femihcp.studies.joint.search import Blocks, ReducedProblem

#: In a constant's coordinate: the standard deviation of one that the readings do not fix. Its 95% band is then as large
#: as the constant itself.
VAGUE = 0.5
#: Far wider than that, it only keeps the inverse of the Hessian finite.
_PRIOR_SD = 100.0
#: Differences are good to about this share, so a constant whose effect is more like the others' than this has none.
_ALIKE = 1e-3
#: A constant's mark is added to the readings at up to so many times their noise, which no smoothing would pass over.
_MARK = 10.0
#: If the field takes up all but this share of that mark, it was the smoothing that seemed to fix the constant.
_LEAST_RETAINED = 0.5
#: So many cosines measure the noise that a constant feels, where there are three times as many times. More would reach
#: beyond the band of a slow wander, and find too little.
_COSINES = 5
#: The chance that noise which is as its model says is taken as surely more.
_CHANCE = 0.05


def _covariance(whitened: Array) -> Array:
    sizes = np.hypot(np.linalg.norm(whitened, axis=0), 1 / _PRIOR_SD)
    scaled = whitened / sizes
    return np.linalg.inv(scaled.T @ scaled + np.diag((_PRIOR_SD * sizes) ** -2 + 1e-14)) / np.outer(sizes, sizes)


class ConstantsBand:
    """Of the constants that are `free`, among the `blocks` of the `reduced` problem. All is in their coordinates."""

    def __init__(self, reduced: ReducedProblem, blocks: Blocks, free: Collection[str]) -> None:
        self.reduced = reduced
        self.paths = [path for path in blocks if path in free]
        self._jacobian = reduced.without_smoothing(reduced.jacobian[:, [path in free for path in blocks]])
        self._whitened = reduced.weighting.whiten(self._jacobian)
        self._plain = _covariance(self._whitened)
        self._retained = np.ones(len(self.paths))

    def inseparable(self) -> tuple[str, list[str]] | None:
        """The constant that is least told from the fields, if there is one, and the others that go with it."""
        sds = np.sqrt(np.diag(self._plain))
        vagueness = np.maximum(sds / VAGUE, _ALIKE * sds * np.linalg.norm(self._whitened, axis=0))
        for index in np.argsort(-vagueness):
            if vagueness[index] < 1:
                self._retained[index] = self._share_retained(index)
            if vagueness[index] >= 1 or self._retained[index] < _LEAST_RETAINED:
                # One goes with it if it would move by a good part as much.
                goes_along = np.abs(self._plain[index]) > VAGUE**2 * sds[index] ** 2
                return self.paths[index], [
                    path for path in np.array(self.paths)[goes_along].tolist() if path != self.paths[index]
                ]
        return None

    def seems_fixed(self, path: str) -> bool:
        """Under the smoothing that the fields have."""
        index = self.paths.index(path)
        return bool(self._plain[index, index] < (VAGUE / 2) ** 2)

    def _share_retained(self, index: int) -> float:
        """The mark that a change of this constant leaves in the residuals is added to the readings, and the fields are
        estimated afresh. What only their smoothing kept them from following, they now follow.
        """
        elimination = self.reduced.elimination
        noises = [
            np.full(
                np.count_nonzero(part.valid),
                math.hypot(part.item.noise.absolute, part.item.noise.relative * part.item.largest_rise, part.floor),
            )
            for part in elimination.observations
        ]
        mark = self._jacobian @ self._plain[index]
        mark *= _MARK / np.abs(mark / np.concatenate(noises)).max()
        try:
            added, left = self.reduced.whiten(np.column_stack([mark, elimination.left_of(mark, retuned=True)])).T
        except ComputationError:
            # Only a field that chases the mark can fail on it.
            return 0.0
        return min(float(added @ left / (added @ added)), 1.0)

    def shifts(self, changes: Array) -> Array:
        """(constants, k): how they follow changes (readings, k) of the residuals."""
        return -self._plain @ (self._whitened.T @ self.reduced.whiten(changes))

    def covariance(self) -> Array:
        """Under the noise with any misfit, or under what the residuals show if that is more."""
        elimination = self.reduced.elimination
        sds = np.sqrt(np.diag(self._plain))
        residuals = self.reduced.whiten(self.reduced.residuals[:, None])[:, 0]
        times = _times_of(self.reduced.weighting)
        factors = np.array([_excess(self._whitened @ row, residuals, times, len(sds)) for row in self._plain])
        covariance = self._plain * np.outer(factors, factors)
        pairs = list(zip(elimination.observations, elimination.noises, strict=True))
        if any(part.item.noise != noise for part, noise in pairs):
            misfitted = [WeightedObservation(part.item.with_noise(noise), part.floor) for part, noise in pairs]
            wider = _covariance(self.reduced.weighting_of(misfitted).whiten(self._jacobian))
            covariance = max(covariance, wider, key=lambda one: np.sum(np.diag(one) / sds**2))
        return covariance / np.sqrt(np.outer(self._retained, self._retained))


def _times_of(weighting: Weighting) -> Array:
    """Of each whitened reading."""
    return np.concatenate([trace.times for weights in weighting.weights for trace in weights.traces])


def _excess(influence: Array, residuals: Array, times: Array, constants: int) -> float:
    """The noise that a constant feels over that of the noise model, and at least 1. All arrays are whitened readings.

    The constant's error is Σ influence × noise. With cosines in time as further factors, the same sum over the
    residuals gives samples of that error, whatever the noise's colour. The cosines run over equal shares of the
    influence, which makes them orthonormal. A few times have only the residuals themselves.
    """
    distinct, rows = np.unique(times, return_inverse=True)
    if len(distinct) >= 3 * _COSINES:
        shares = np.bincount(rows, influence**2) / (influence @ influence)
        phases = np.pi * np.outer(np.arange(1, _COSINES + 1), np.cumsum(shares) - shares / 2)
        samples = math.sqrt(2) * np.cos(phases) @ np.bincount(rows, influence * residuals) / np.linalg.norm(influence)
        squares, freedom = float(samples @ samples), _COSINES
    else:
        squares, freedom = float(residuals @ residuals), len(residuals) - constants - 1
    if freedom < 1:
        return 1.0
    is_sure = squares > special.chdtri(freedom, _CHANCE)
    return max(math.sqrt(squares / freedom), 1.0) * (student_factor(freedom) if is_sure else 1.0)


def symmetric_root(covariance: Array) -> Array:
    """S with S Sᵀ = covariance, whose column j moves the constant j most. It does not depend on their order."""
    sds = np.sqrt(np.diag(covariance))
    strengths, directions = np.linalg.eigh(covariance / np.outer(sds, sds))
    return sds[:, None] * (directions * np.sqrt(strengths.clip(0))) @ directions.T


def scales_of(blocks: Blocks, values: Mapping[str, float], paths: Collection[str]) -> Array:
    return np.array([blocks[path].scale(values[path]) for path in paths])
