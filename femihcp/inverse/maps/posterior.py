"""The linear problem inside a map's correction. With J the weighted sensitivity and L the bending operator,

    H = JᵀJ + Lᵀ weights L

is the curvature of the objective, and its inverse the covariance of the map. A boundary of few nodes, as on any 2D
body, takes H whole. A large one keeps it implicit, and solves by conjugate gradients.
"""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
from scipy import linalg, sparse

from femihcp.conduction.sensitivity import SnapshotSensitivity
from femihcp.inverse.maps.problem import MapProblem
from femihcp.problem.arrays import Array, Sparse
from femihcp.problem.progress import task

#: The most nodal values for which H is formed whole.
DENSE_UP_TO = 2500
_COLUMNS_AT_ONCE = 64


class Jacobian:
    """The change of every reading with every nodal value, by a series of `terms` solves."""

    def __init__(self, survey: MapProblem, sensitivities: Mapping[float, SnapshotSensitivity], terms: int) -> None:
        self.survey, self.sensitivities, self.terms = survey, sensitivities, terms
        self.gains = sensitivities[survey.times[-1]].gains

    def apply(self, changes: Array, terms: int | None = None) -> Array:
        """(values, k) → (readings, k)."""
        fields = {time: part.apply(changes, terms or self.terms) for time, part in self.sensitivities.items()}
        return np.vstack([view.reader @ fields[view.time] for view in self.survey.views])

    def transpose(self, residuals: Array) -> Array:
        """(readings, k) → (values, k)."""
        total = np.zeros((self.survey.size, residuals.shape[1]))
        for time, part in self.sensitivities.items():
            loads = sum(view.reader.T @ residuals[view.part] for view in self.survey.views if view.time == time)
            total += part.transpose(np.asarray(loads), self.terms)
        return total

    def gathered(self, precisions: Array) -> dict[float, Sparse]:
        """Σ readerᵀ precision reader on the mesh's nodes, after which a million pixels cost no more than a few."""
        views, gathered = self.survey.views, {}
        for time in self.sensitivities:
            parts = (v.reader.T @ (sparse.diags_array(precisions[v.part]) @ v.reader) for v in views if v.time == time)
            gathered[time] = sparse.csr_array(sum(parts))
        return gathered

    def normal(self, gathered: Mapping[float, Sparse], changes: Array) -> Array:
        """JᵀJ changes."""
        parts = self.sensitivities.items()
        return np.sum(
            [part.transpose(gathered[time] @ part.apply(changes, self.terms), self.terms) for time, part in parts],
            axis=0,
        )


class Posterior(Protocol):
    """`weights` has one entry for each field."""

    def weigh(self, precisions: Array) -> None:
        """Take 1/sd² of each reading."""

    def trial(self, weights: Array, values: Array, residuals: Array) -> tuple[Array, Array]:
        """Cheaply: the corrected values, and for each field how many of its parameters the readings determine."""

    def correction(self, weights: Array, values: Array, residuals: Array) -> Array: ...

    def sd(self, weights: Array) -> Array: ...


def penalty_of(survey: MapProblem, weights: Array) -> Sparse:
    return sparse.csr_array(sparse.diags_array(survey.by_node(weights)) @ (survey.bending.T @ survey.bending))


class DensePosterior:
    def __init__(self, jacobian: Jacobian) -> None:
        self.survey = survey = jacobian.survey
        self._read = np.unique(np.concatenate([view.reader.indices for view in survey.views]))
        self._jacobian, identity = jacobian, np.eye(survey.size)
        batches = np.array_split(identity, 1 + survey.size // _COLUMNS_AT_ONCE, axis=1)
        #: For each time, the change at the nodes that are read.
        self._responses = {}
        with task("sensitivities", len(batches) * len(survey.times)) as advance:
            for time, part in jacobian.sensitivities.items():
                columns = []
                for batch in batches:
                    columns.append(part.apply(batch, jacobian.terms)[self._read])
                    advance()
                self._responses[time] = np.hstack(columns)

    def weigh(self, precisions: Array) -> None:
        gathered, read = self._jacobian.gathered(precisions), self._read
        self._precisions = precisions
        self._normal = np.sum(
            [part.T @ (gathered[time][read][:, read] @ part) for time, part in self._responses.items()], axis=0
        )

    def _pull(self, residuals: Array) -> Array:
        weighted = self._precisions * residuals
        return np.sum(
            [
                (weighted[view.part] @ view.reader)[self._read] @ self._responses[view.time]
                for view in self.survey.views
            ],
            axis=0,
        )

    def _inverse(self, weights: Array) -> Array:
        curvature = self._normal + penalty_of(self.survey, weights).toarray()
        scales = 1 / np.sqrt(np.diag(curvature))
        # The tiny ridge gives a direction that nothing fixes a huge variance, where it would stop the factorisation.
        factor = linalg.cholesky(curvature * np.outer(scales, scales) + 1e-14 * np.eye(len(scales)), check_finite=False)
        upper = linalg.lapack.dpotri(factor)[0]
        return (upper + np.triu(upper, 1).T) * np.outer(scales, scales)

    def trial(self, weights: Array, values: Array, residuals: Array) -> tuple[Array, Array]:
        inverse = self._inverse(weights)
        corrected = values + inverse @ (self._pull(residuals) - penalty_of(self.survey, weights) @ values)
        influence = np.einsum("ij,ij->i", inverse, self._normal)
        return corrected, np.array([influence[field.part].sum() for field in self.survey.fields])

    def correction(self, weights: Array, values: Array, residuals: Array) -> Array:
        return self.trial(weights, values, residuals)[0] - values

    def sd(self, weights: Array) -> Array:
        return np.sqrt(np.diag(self._inverse(weights)))
