"""The tail that a pulse of heat leaves in the temperature of a wall's heated face."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from femihcp.problem.arrays import Array

#: A layer this many diffusion lengths thick is as good as infinite, and tanh is 1 to rounding.
_THICK = 40.0


@dataclass(frozen=True)
class Slab:
    """One layer, with the `resistance` of its joint to the next. `capacity` is ρc."""

    thickness: float = math.inf
    conductivity: float = 1.0
    capacity: float = 1.0
    resistance: float = 0.0


@dataclass(frozen=True)
class HeatedFace:
    """A plane wall as seen from the face that is heated; by default a half-space.

    `film` is a surface resistance on which the reading is taken. `cooling` and `back_cooling` are the heat transfer
    coefficients of the two faces, and `side_loss` (1/s) is the rate at which a rod loses heat from its side.
    """

    slabs: tuple[Slab, ...] = (Slab(),)
    film: float = 0.0
    cooling: float = 0.0
    back_cooling: float = 0.0
    side_loss: float = 0.0

    def impedance(self, s: Any) -> Any:
        """The Laplace transform of the face's temperature over that of the flux, by thermal quadrupoles."""
        admittance = self.back_cooling + 0 * s
        for slab in reversed(self.slabs):
            admittance = admittance / (1 + slab.resistance * admittance)
            wavenumber = np.sqrt((s + self.side_loss) * slab.capacity / slab.conductivity)
            own = slab.conductivity * wavenumber
            damping = np.tanh(wavenumber * np.minimum(slab.thickness, _THICK / wavenumber.real))
            admittance = own * (admittance + own * damping) / (own + admittance * damping)
        return 1 / (1 / (1 / admittance + self.film) + self.cooling)

    def pulse_response(self, interval: float, count: int, lags: tuple[float, ...] = ()) -> Array:
        """The readings (count,) from a unit flux that lasts for the interval before the first, through these lags."""
        from femihcp.conduction.kernels.laplace import invert

        def step_response(s: Any) -> Any:
            return (self.impedance(s) / math.prod((1 + lag * s for lag in lags), start=s))[:, None]

        return np.diff(invert(step_response, interval * np.arange(count + 1.0))[:, 0])
