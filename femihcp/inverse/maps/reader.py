"""From the temperatures of the mesh's nodes to the valid readings of all snapshots, through each lens's blur."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from femihcp.instruments.response import Blur
from femihcp.problem.arrays import Array, Flags, Sparse


class Reader:
    """The operator  R = select × blur × probe.  It acts on the `nodes` that each view reads, stacked by their `parts`.

    A pixel without a valid reading still sends its light to its neighbours, so the selection comes last.
    """

    def __init__(self, probes: Sequence[Sparse], blurs: Sequence[Blur], valid: Sequence[Flags]) -> None:
        self.nodes = [np.unique(probe.indices) for probe in probes]
        self.parts = _parts([len(nodes) for nodes in self.nodes])
        self._blurs = [
            (blur, part) for blur, part in zip(blurs, _parts([len(own) for own in valid]), strict=True) if blur.blur
        ]
        self._rows = np.flatnonzero(np.concatenate(valid))
        own = [probe[:, nodes] for probe, nodes in zip(probes, self.nodes, strict=True)]
        whole = sparse.block_diag(own, format="csr")
        self._probe = whole if self._blurs else whole[self._rows]

    @property
    def matrix(self) -> Sparse | None:
        """R itself, where no blur fills it in."""
        return None if self._blurs else self._probe

    def apply(self, temperatures: Array) -> Array:
        """(nodes,) or (nodes, k) → the same of readings."""
        found = self._probe @ temperatures
        for blur, part in self._blurs:
            found[part] = blur.apply(found[part].T).T
        return found[self._rows] if self._blurs else found

    def transpose(self, readings: Array) -> Array:
        if not self._blurs:
            return self._probe.T @ readings
        whole = np.zeros((self._probe.shape[0], *readings.shape[1:]))
        whole[self._rows] = readings
        for blur, part in self._blurs:
            whole[part] = blur.transpose(whole[part].T).T
        return self._probe.T @ whole


def _parts(sizes: list[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
