"""What `inspect` says of a FLIR file: its temperatures under its own settings, and those settings."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from femihcp.files.readers.flir_settings import FlirSettings
from femihcp.instruments.radiometer import Radiometer
from femihcp.problem.arrays import Array
from femihcp.problem.spill import frame_batches

_CELSIUS = 273.15
_COUNTS = 1 << 16


def celsius_blocks(counts: Array, settings: FlirSettings) -> Iterator[Array]:
    """The surface's temperatures, a few frames at a time. A table of every count serves a long sequence of integers."""
    radiometer = Radiometer(settings.radiometry, np.zeros(1))

    def celsius(values: Array) -> Array:
        return radiometer.surface(settings.planck.temperature(settings.unclipped(values.ravel()))) - _CELSIUS

    table = celsius(np.arange(float(_COUNTS))) if counts.dtype.kind == "u" and counts.itemsize == 2 else None
    for batch in frame_batches(counts.shape):
        yield celsius(counts[batch]) if table is None else table[counts[batch].astype(np.uint16, copy=False)]


def settings_facts(settings: FlirSettings) -> dict[str, Any]:
    """By the keys of [maps.radiometry], in SI."""
    return {
        "camera": settings.camera,
        "planck": dict(zip(("r1", "r2", "b", "f", "o"), settings.planck.as_read, strict=True)),
        "emissivity": settings.emissivity,
        "reflected_temperature": settings.reflected_temperature,
        "window": {"transmission": settings.window_transmission, "temperature": settings.window_temperature},
        "atmosphere": {
            "transmission": settings.air_transmission,
            "temperature": settings.air_temperature,
            "distance": settings.distance,
            "humidity": settings.humidity,
        },
    }


def settings_summary(settings: FlirSettings) -> list[str]:
    constants = ", ".join(f"{key} = {value:g}" for key, value in settings_facts(settings)["planck"].items())
    return [
        f"From the counts of {settings.camera or 'the camera'} ({constants}), under the file's own settings",
        f"Air: {settings.distance:g} m at {_celsius(settings.air_temperature)} and {settings.humidity:.0%} humidity, "
        f"which passes {settings.air_transmission:.2%}",
    ]


def radiometry_block(settings: FlirSettings) -> list[str]:
    window = f'transmission = {settings.window_transmission:g}, temperature = "{_celsius(settings.window_temperature)}"'
    return [
        "",
        "[maps.radiometry]  # as the camera was set: correct what differs from the test",
        f"emissivity = {settings.emissivity:g}",
        f'reflected_temperature = "{_celsius(settings.reflected_temperature)}"',
        f"window = {{ {window} }}",
    ]


def _celsius(kelvin: float) -> str:
    return f"{round(kelvin - _CELSIUS, 2):g} degC"
