"""How an instrument's stored numbers became kelvin, kept so that they can be converted with another scale or offset."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from femihcp.problem.arrays import Array

#: The curve is carried on in straight lines for this many kelvin, which is beyond any reading.
_REACH = 1e5


class Correction(NamedTuple):
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True, eq=False)
class SignalConversion:
    """kelvin = curve(scale × stored + signal offset) + kelvin offset.

    The curve goes through (`signals`, `kelvins`), both rising or falling throughout. The readings were made with the
    correction `applied`. Its offset is the signal's if `offset_is_signal`, and else the one in kelvin; the other of the
    two is `fixed_offset`. By default the stored numbers are the readings themselves, in kelvin.
    """

    signals: Array = field(default_factory=lambda: np.array([0.0, 1.0]))
    kelvins: Array = field(default_factory=lambda: np.array([0.0, 1.0]))
    applied: Correction = Correction()  # noqa: RUF009
    offset_is_signal: bool = False
    fixed_offset: float = 0.0

    @property
    def kelvin_per_offset(self) -> float:
        """The mean effect on a reading of one unit of the offset."""
        return float(np.ptp(self.kelvins) / np.ptp(self.signals)) if self.offset_is_signal else 1.0

    def reconverted(self, kelvin: Array, old: Correction, new: Correction) -> Array:
        """What readings that were converted with the `old` correction become with the `new` one."""
        if old == new:
            return kelvin
        on_signal, in_kelvin = self._offsets(old)
        stored = (_along(kelvin - in_kelvin, self.kelvins, self.signals, _REACH) - on_signal) / old.scale
        on_signal, in_kelvin = self._offsets(new)
        reach = _REACH * float(np.ptp(self.signals) / np.ptp(self.kelvins))
        return _along(new.scale * stored + on_signal, self.signals, self.kelvins, reach) + in_kelvin

    def _offsets(self, correction: Correction) -> tuple[float, float]:
        if self.offset_is_signal:
            return correction.offset, self.fixed_offset
        return self.fixed_offset, correction.offset


def _along(values: Array, xs: Array, ys: Array, reach: float) -> Array:
    """Linear interpolation in a monotonic table, extrapolated for `reach` beyond each end."""
    if xs[0] > xs[-1]:
        xs, ys = xs[::-1], ys[::-1]
    slopes = np.diff(ys) / np.diff(xs)
    wider = np.concatenate([[xs[0] - reach], xs, [xs[-1] + reach]])
    return np.interp(values, wider, np.concatenate([[ys[0] - reach * slopes[0]], ys, [ys[-1] + reach * slopes[-1]]]))
