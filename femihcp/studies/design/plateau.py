"""The level at which a gauge's indicated step is read: a plateau, and never an overshoot that passes."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from femihcp.problem.arrays import Array

#: On a plateau the step changes by under this share while time grows by this factor. The overshoot of a buried sensor
#: that is read as a slug, t^(−1/2) exp(−x²/4αt), stays that flat only for a factor of 2.5.
_FLAT, _LASTS = 0.05, 4.0


def plateau_of(times: Array, step: Array) -> float | None:
    """The level of the first plateau, or None. The `times` are even in their logarithm."""
    if len(times) < 2:
        return None
    width = 1 + int(np.ceil(np.log(_LASTS) / np.log(times[1] / times[0])))
    if width > len(times):
        return None
    windows = sliding_window_view(step, width)
    changes = np.ptp(windows, axis=1) / windows.max(axis=1).clip(1e-300)
    flat = (changes < _FLAT) & (windows.min(axis=1) > _FLAT * step.max())
    if not flat.any():
        return None
    first = int(flat.argmax())
    count = int(np.append(flat[first:], False).argmin())
    if first + count == len(flat) and step[-1] > (1 - _FLAT / 100) * step[first:].max():
        return float(step[first:].max())  # It creeps up to the end of the record.
    flattest = windows[first + int(changes[first : first + count].argmin())]
    return float(flattest[-1] if flattest.argmax() == 0 else flattest.max())
