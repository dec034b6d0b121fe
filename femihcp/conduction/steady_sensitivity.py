"""How a snapshot changes with fields on its boundaries, where the body is steady at the start."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from femihcp.conduction.elements import ElementModel
from femihcp.conduction.model import Laws
from femihcp.conduction.sensitivity import SnapshotSensitivity
from femihcp.problem import boundaries
from femihcp.problem.arrays import Array


class SteadySensitivity:
    """As `SnapshotSensitivity`. The steady state changes by  δT₀ = J⁻¹ G δu,  exactly, with the gains G at the start.

    If the laws then change, the body would keep δT₀ under the load  (G + (H − H₀) J⁻¹ G) δu,  where H is the
    convection during the test and H₀ that at the start. It answers the rest of the true load as if from rest.
    """

    def __init__(self, model: ElementModel, laws: Laws, inputs: Sequence[tuple[str, str]], time: float) -> None:
        loads = model.loads(laws)
        self._tangent = model.equilibrium.tangent(loads, loads.initial, exact=True)
        parts = {part.name: part for part in loads.parts}
        columns, nodal = [], []
        for name, key in inputs:
            part, nodes = parts[name], model.space.face(name).nodes
            gain = boundaries.gain(part.law, key, part.at(loads.initial, model.start))
            columns.append(part.patch.mass(gain)[:, nodes])
            shares = abs(part.patch.values[:, nodes])
            nodal.append(gain @ shares / shares.sum(axis=0))
        self._spread = sparse.hstack(columns, format="csr")
        self._later = SnapshotSensitivity(model, laws, inputs, time) if loads.vary_in_time else None
        self.gains: Array = np.concatenate(nodal)
        if self._later is not None:
            self._cooling = self._later.convection - self._tangent.convection
            self.gains = np.where(np.abs(self._later.gains) > np.abs(self.gains), self._later.gains, self.gains)

    def apply(self, changes: Array, terms: int) -> Array:
        """(values, k) → (nodes, k)."""
        load = self._spread @ changes
        first = self._tangent.response(load)
        if self._later is None:
            return first
        return first + self._later.apply(changes, terms) - self._later.held(load + self._cooling @ first, terms)

    def transpose(self, weights: Array, terms: int) -> Array:
        """(nodes, k) → (values, k)."""
        if self._later is None:
            return self._spread.T @ self._tangent.response(weights, transposed=True)
        held = self._later.held(weights, terms)
        first = self._tangent.response(weights - self._cooling @ held, transposed=True)
        return self._spread.T @ (first - held) + self._later.transpose(weights, terms)


def sensitivity_at(
    model: ElementModel, laws: Laws, inputs: Sequence[tuple[str, str]], time: float
) -> SnapshotSensitivity | SteadySensitivity:
    """The one that suits the model's start."""
    return (SteadySensitivity if model.from_steady else SnapshotSensitivity)(model, laws, inputs, time)
