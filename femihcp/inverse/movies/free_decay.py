"""How a block's initial temperature evens out by itself, where it varies over the face but not in depth.

Each cosine mode of it decays in its own plate problem:  M u' + (K + κ² L) u = 0,  from u = 1 at every depth. The block
is linear, so that part is taken off the readings, and added to the temperatures that are found.
"""

import numpy as np
from scipy import fft

from femihcp.inverse.movies.bands import CosineModes, transformed
from femihcp.problem.arrays import Array, Indices

#: Wavenumbers within this ratio share a decay, which is then good to 0.15% of the mode; and so do directions whose
#: cos 2θ lies within the second.
_SAME_DECAY, _SAME_DIRECTION = 1.004, 0.02


class FreeDecay:
    """The initial temperature's modes, less its mean, at each of the problem's times."""

    def __init__(self, modes: CosineModes) -> None:
        initial = modes.problem.lead.initial
        self._amplitudes = transformed(fft.dctn, (initial - initial.mean())[None], modes.shape)[0]
        self._blur = modes.blur
        wall = modes.wall.wall.from_uniform
        assert wall is not None
        alignments = np.round(modes.alignments / _SAME_DIRECTION) * np.any(wall.directional)
        labels = np.round(np.log(np.maximum(modes.plain_wavenumbers, 1e-9)) / np.log(_SAME_DECAY))
        _, firsts, groups = np.unique(
            np.column_stack([labels, alignments]), axis=0, return_index=True, return_inverse=True
        )
        self._groups = groups.ravel()
        decays = [wall.impulse(modes.plain_wavenumbers[first], modes.alignments[first]) for first in firsts]
        #: (reading and face, times, groups).
        self._decays = np.stack(decays, axis=2)
        self._decays[:, 0] = 1.0

    def in_readings(self, rows: Indices | slice) -> Array:
        """(rows, modes), through the lens."""
        return np.asarray(self._decays[0, rows][:, self._groups] * (self._blur * self._amplitudes))

    def on_face(self, rows: Indices | slice) -> Array:
        return np.asarray(self._decays[1, rows][:, self._groups] * self._amplitudes)
