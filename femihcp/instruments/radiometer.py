"""Between a surface's temperatures and the apparent ones that an infrared camera reads, pixel by pixel.

With all that lies between them, the signal is  passed × S(T) + background,  and both terms depend on the viewing angle.
A camera's noise is the same at every signal. In kelvin it is therefore inversely proportional to  passed × S′(T).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femihcp.instruments.layout import Layout
from femihcp.problem.arrays import Array
from femihcp.problem.measurements import Map, Sensor, conversion_of, correction_of
from femihcp.problem.quantities import number
from femihcp.problem.radiometry import Planck, Radiometry, SpectralBand, emissivity_at
from femihcp.problem.spill import frame_batches, movie_array

#: S′ is a central difference over this many kelvin to either side, which errs by about 1e-5.
_DIFFERENCE = 0.5


@dataclass(frozen=True, eq=False)
class Radiometer:
    """For points seen at these `angles` (points,). Temperatures are (..., points). No value may be unknown."""

    radiometry: Radiometry
    angles: Array

    @cached_property
    def _as_read(self) -> Planck | SpectralBand:
        """The black body's signal by which the apparent temperatures were made."""
        return self.radiometry.planck or SpectralBand(*map(number, self.radiometry.band or ()))

    @cached_property
    def _black_body(self) -> Planck | SpectralBand:
        """Its true signal, which differs where a constant of the calibration is varied."""
        return self._as_read.varied() if isinstance(self._as_read, Planck) else self._as_read

    @cached_property
    def emissivity(self) -> Array:
        return emissivity_at(self.radiometry.emissivity, self.angles)

    @cached_property
    def _path(self) -> tuple[Array, Array]:
        """What is passed of the surface's own signal, and the background; both (points,)."""
        radiometry, signal = self.radiometry, self._black_body.signal
        passed = self.emissivity
        background = (1 - passed) * signal(number(radiometry.reflected_temperature))
        for layer in filter(None, (radiometry.atmosphere, radiometry.window)):
            transmission = number(layer.transmission)
            passed = transmission * passed
            background = transmission * background + (1 - transmission) * signal(number(layer.temperature))
        return passed, background

    def surface(self, apparent: Array) -> Array:
        """NaN where the background alone would give more than was read."""
        passed, background = self._path
        return in_batches(
            lambda part: self._black_body.temperature((self._as_read.signal(part) - background) / passed), apparent
        )

    def apparent(self, surface: Array) -> Array:
        passed, background = self._path
        return in_batches(
            lambda part: self._as_read.temperature(passed * self._black_body.signal(part) + background), surface
        )

    def _slope(self, kelvin: Array) -> Array:
        signal = self._black_body.signal
        return (signal(kelvin + _DIFFERENCE) - signal(kelvin - _DIFFERENCE)) / (2 * _DIFFERENCE)

    def _sensitivity(self, initial: Array) -> float:
        """ε S′ of the surface at its mean initial temperature, seen square on."""
        square_on = emissivity_at(self.radiometry.emissivity, np.zeros(1))
        return float(square_on[0] * self._slope(np.mean(initial, keepdims=True))[0])

    def noise_gains(self, surface: Array, initial: Array) -> Array:
        """The noise of each temperature over that of the unheated surface seen square on."""
        sensitivity = self._sensitivity(initial)
        return in_batches(lambda part: sensitivity / (self.emissivity * self._slope(part)), surface)

    def linear_rises(self, surface: Array, initial: Array) -> Array:
        """The change of the signal, in kelvin of that same surface. Its noise is the same at every reading."""
        signal, factors = self._black_body.signal, self.emissivity / self._sensitivity(initial)
        return in_batches(lambda part: factors * (signal(part) - signal(initial)), surface)

    def without_offsets(self, surface: Array, initial: Array, offsets: Array) -> Array:
        """Where the unheated surface reads too high by `offsets` (points,). They are constant in the signal."""
        curve = self._black_body
        excess = curve.signal(initial + offsets) - curve.signal(initial)
        return in_batches(lambda part: curve.temperature(curve.signal(part) - excess), surface)


def in_batches(convert: Callable[[Array], Array], values: Array) -> Array:
    """Of values (points,) or (times, points), in double precision, and with no second copy of a movie in memory."""
    if values.ndim < 2:
        return convert(values)
    found = movie_array(values.shape)
    for batch in frame_batches(values.shape):
        found[batch] = convert(np.asarray(values[batch], dtype=float))
    return found


def radiometer_of(source: Sensor | Map, layout: Layout) -> Radiometer | None:
    """With no camera, the surface is seen square on."""
    if not isinstance(source, Map) or source.radiometry is None:
        return None
    return Radiometer(source.radiometry, np.zeros(len(layout.points)) if layout.angle is None else layout.angle)


def surface_temperatures(source: Sensor | Map, layout: Layout, readings: Array) -> Array:
    """From readings (..., points) in kelvin, which are apparent temperatures if the source has radiometry."""
    radiometer = radiometer_of(source, layout)
    return readings if radiometer is None else radiometer.surface(readings)


def as_read(source: Sensor | Map, layout: Layout, temperatures: Array) -> Array:
    """The inverse of `surface_temperatures`."""
    radiometer = radiometer_of(source, layout)
    return temperatures if radiometer is None else radiometer.apparent(temperatures)


def reread(temperatures: Array, layout: Layout, actual: Sensor | Map, assumed: Sensor | Map) -> Array:
    """What true temperatures (..., points) are taken to be, with an `assumed` scale, offset and radiometry.

    The same array comes back where those are the `actual` ones.
    """
    corrections = correction_of(actual), correction_of(assumed)
    if corrections[0] == corrections[1] and getattr(actual, "radiometry", None) == getattr(assumed, "radiometry", None):
        return temperatures
    read = conversion_of(actual).reconverted(as_read(actual, layout, temperatures), *corrections)
    return surface_temperatures(assumed, layout, read)
