"""[maps.radiometry] in a case file, laid over the settings that a FLIR file holds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from femihcp.files.columns import KELVIN
from femihcp.files.context import Context
from femihcp.files.quantities import (
    at_key,
    only_keys,
    quantity_schema,
    read_number,
    read_pairs,
    read_quantity,
    read_setting,
)
from femihcp.files.readers.flir_settings import FlirSettings
from femihcp.files.schema import Read
from femihcp.files.signals import SignalCalibration, Stored
from femihcp.files.units import temperature_conversion
from femihcp.problem.arrays import Array
from femihcp.problem.errors import Fault, raise_if_any, refuse
from femihcp.problem.kinds import Kind
from femihcp.problem.paths import kinds_of
from femihcp.problem.quantities import Quantity, Uncertain, first_value
from femihcp.problem.radiometry import (
    EMISSIVITY,
    WAVELENGTH,
    Dielectric,
    EmissivityTable,
    Planck,
    Radiometry,
    SceneTemperature,
    Transmission,
    Window,
    radiometry_faults,
)

_ANGLE = Kind("rad", extents=())
_DISTANCE = Kind("m", 0.0, 1e4, extents=())
_SHARE = Kind("", 0.0, 1.0, extents=())
_PLANCK_KEYS = ("r1", "r2", "b", "f", "o")
#: Where a scale or offset is in doubt, the calibration is kept as a curve between these apparent temperatures, and as
#: a straight line beyond them. A wider span would leave too few of the curve's points near room temperature.
_CURVE_ENDS = (150.0, 700.0)


def _undisplayed(kind: Kind) -> Callable[[Any, Context], Quantity]:
    """The unit of a wavelength, or of the camera's distance, must not become the one in which results are shown."""
    return lambda raw, context: read_quantity(raw, kind, replace(context, units={}))


def _read_band(raw: Any, context: Context) -> tuple[Quantity, ...]:
    if not isinstance(raw, list) or len(raw) != 2:
        raise refuse("must be the shortest and the longest wavelength", 'Write it like ["8 um", "14 um"].')
    ends = {"0": raw[0], "1": raw[1]}
    return tuple(at_key(ends, key, lambda written: _undisplayed(WAVELENGTH)(written, context)) for key in ends)


def _read_planck(raw: Any, context: Context) -> dict[str, Quantity]:
    if not isinstance(raw, dict):
        raise refuse("must be a table", "Write it like { r1 = 21000, r2 = 0.0125, b = 1500, f = 1, o = -7300 }.")
    only_keys(raw, _PLANCK_KEYS)
    return {key: _read_part(raw, key, Planck, context) for key in raw}


def _read_part(raw: dict[str, Any], key: str, owner: type, context: Context) -> Quantity:
    kind = kinds_of(owner)[key]
    assert kind is not None
    return at_key(raw, key, lambda written: read_quantity(written, kind, context))


def _read_emissivity(raw: Any, context: Context) -> Quantity | Dielectric:
    raw = {"table": raw} if isinstance(raw, list) else raw
    if isinstance(raw, dict) and "refractive_index" in raw:
        only_keys(raw, ("refractive_index",))
        return Dielectric(_read_part(raw, "refractive_index", Dielectric, context))
    if not (isinstance(raw, dict) and "table" in raw):
        return read_quantity(raw, replace(EMISSIVITY, varies=frozenset()), context)
    only_keys(raw, ("table", "angle_unit", "column", "sd"))
    angles, values = at_key(raw, "table", lambda written: _read_rows(written, raw, context))
    # The emissivity of most surfaces falls to zero at 90°, where nothing is seen.
    values = np.where((values >= 0) & (np.arange(len(values)) > 0), np.maximum(values, EMISSIVITY.low), values)
    if "sd" in raw and not str(raw["sd"]).strip().endswith("%"):
        raise refuse("of a table is a percentage of it", 'Write it like "2%".', key="sd", value=raw["sd"])
    table = EmissivityTable(angles, values, at_key(raw, "sd", lambda sd: read_setting(sd, _SHARE, context)) or 0.0)
    raise_if_any(EMISSIVITY.faults(table))
    return table


def _read_rows(written: Any, raw: dict[str, Any], context: Context) -> tuple[Array, Array]:
    """Radians and emissivities. Bare angles that go beyond π/2 can only be degrees."""
    context = replace(context, units={})
    pairs = isinstance(written, list) and all(isinstance(row, list) and len(row) == 2 for row in written)
    unit = raw.get("angle_unit")
    if pairs and unit is None and any(isinstance(row[0], str) for row in written):
        written = [[read_number(angle, _ANGLE, context), value] for angle, value in written]
        unit = "rad"
    angles, values = read_pairs(written, context, raw.get("column", 2)).T
    unit = unit or ("deg" if np.nanmax(angles, initial=0.0) > math.pi / 2 + 1e-3 else "rad")
    return angles * context.convert(unit, _ANGLE)[0], values


_EMISSIVITY_SCHEMA = {
    "anyOf": [
        *(form for form in quantity_schema()["anyOf"] if form.get("required") in (None, ["value"], ["estimate"])),
        {"type": "array"},
        *(
            {"type": "object", "required": keys[:1], "properties": dict.fromkeys(keys, True)}
            | {"additionalProperties": False}
            for keys in (["refractive_index"], ["table", "angle_unit", "column", "sd"])
        ),
    ]
}
_PLANCK_SCHEMA = {
    "type": "object",
    "properties": dict.fromkeys(_PLANCK_KEYS, quantity_schema()),
    "additionalProperties": False,
}


@dataclass(frozen=True, kw_only=True)
class WindowEntry:
    """It passes the share `transmission`, and emits the rest at its `temperature`."""

    transmission: Transmission | None = None
    temperature: SceneTemperature | None = None


@dataclass(frozen=True, kw_only=True)
class AtmosphereEntry(WindowEntry):
    """The air. With a FLIR file, its transmission can follow from the `distance` and the relative `humidity`."""

    distance: Annotated[Any, Read(_undisplayed(_DISTANCE), {"type": ["number", "string"]})] = None
    humidity: Annotated[float, _SHARE] | None = None


@dataclass(frozen=True, kw_only=True)
class RadiometryEntry:
    """From an infrared camera's counts (`planck`) or apparent temperatures (`band`) to those of the surface."""

    planck: Annotated[Any, Read(_read_planck, _PLANCK_SCHEMA)] = None
    band: Annotated[Any, Read(_read_band, {"type": "array", "minItems": 2, "maxItems": 2})] = None
    emissivity: Annotated[Any, Read(_read_emissivity, _EMISSIVITY_SCHEMA)] = None
    reflected_temperature: SceneTemperature | None = None
    window: WindowEntry | None = None
    atmosphere: AtmosphereEntry | None = None


class SettingNote(str):
    """Says which setting stands in for a key that the case leaves out."""


def radiometry_of(entry: RadiometryEntry, flir: FlirSettings | None, name: str, context: Context) -> Radiometry:
    """The case's keys, and for those that it leaves out the settings of a FLIR file. `name` is the map's file."""
    stored = flir.radiometry if flir else Radiometry()
    if entry.emissivity is None:
        origin = f"that the file holds, {stored.emissivity:g}," if flir else "of 1"
        note = f"{name}: the emissivity {origin} is used at every angle. Give radiometry.emissivity."
        context.warnings.append(SettingNote(note))
    if flir and entry.reflected_temperature is None and entry.emissivity != 1:
        note = f"{name}: the reflected temperature that the file holds, {flir.reflected_temperature:.5g} K, is used."
        context.warnings.append(SettingNote(note))
    found = Radiometry(
        planck=_planck(entry.planck or {}, stored.planck) if entry.planck is not None or not entry.band else None,
        band=entry.band,
        emissivity=_either(entry.emissivity, stored.emissivity),
        reflected_temperature=_either(entry.reflected_temperature, stored.reflected_temperature),
        window=_window(entry.window, stored.window, "window"),
        atmosphere=_window(_with_transmission(entry.atmosphere, flir), stored.atmosphere, "atmosphere"),
    )
    raise_if_any(fault.under("radiometry") for fault in radiometry_faults(found))
    return found


def _either(given: Any, stored: Any) -> Any:
    return stored if given is None else given


def _planck(given: dict[str, Quantity], stored: Planck | None) -> Planck | None:
    if stored is None and not given:
        return None
    constants = {key: given.get(key, getattr(stored, key, None)) for key in _PLANCK_KEYS}
    remedy = "Give all of r1, r2, b, f and o."
    raise_if_any(Fault("is missing", remedy, f"radiometry.planck.{key}") for key in constants if constants[key] is None)
    return Planck(**constants)  # type: ignore[arg-type]


def _window(entry: WindowEntry | None, stored: Window | None, key: str) -> Window | None:
    if entry is None:
        return stored
    if (transmission := _either(entry.transmission, stored and stored.transmission)) is None:
        raise refuse("is missing", "Give the share that is passed, as 0.9.", key=f"radiometry.{key}.transmission")
    return Window(transmission, _either(entry.temperature, stored and stored.temperature))


def _with_transmission(air: AtmosphereEntry | None, flir: FlirSettings | None) -> AtmosphereEntry | None:
    if air is None or (air.distance is None and air.humidity is None):
        return air
    if flir is None or air.transmission is not None:
        rule = "takes distance and humidity only with a FLIR file, and in place of transmission"
        raise refuse(rule, "Give transmission and temperature alone.", key="radiometry.atmosphere")
    if isinstance(air.distance, Uncertain):
        raise refuse("takes no sd", "Give transmission with an sd.", key="radiometry.atmosphere.distance")
    distance = first_value(air.distance, flir.distance)
    humidity = _either(air.humidity, flir.humidity)
    temperature = first_value(air.temperature, flir.air_temperature)
    return replace(air, transmission=flir.transmission_of_air(distance, humidity, temperature))


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanckCalibration(SignalCalibration):
    """From counts to apparent temperatures. Those that a `flir` camera clipped are missing."""

    planck: Planck
    flir: FlirSettings | None

    def __call__(self, signal: Array) -> Array:
        return self.planck.temperature(signal if self.flir is None else self.flir.unclipped(signal))


def calibration_of(
    entry: Stored, radiometry: Radiometry, flir: FlirSettings | None, file_unit: str | None, context: Context
) -> SignalCalibration | None:
    """What gives apparent temperatures from the stored numbers."""
    planck = radiometry.planck or (flir.planck if flir else None)
    if planck is None:
        return entry.calibration
    if entry.calibration is not None:
        raise refuse("excludes calibration", "Keep one; with calibration, give band.", key="radiometry.planck")
    unit = next((unit for unit in (entry.unit, file_unit) if unit and temperature_conversion(unit)), None)
    if unit and not flir:
        remedy = "For apparent temperatures give band instead; for counts remove unit."
        raise refuse(f'is for counts, but the readings are in "{unit}"', remedy, key="radiometry.planck")
    # Counts have no unit in which to show the results, and a FLIR camera shows Celsius.
    if flir:
        context.convert(unit or "degC", KELVIN, "unit")
    low, high = planck.signal(np.array(_CURVE_ENDS))
    return PlanckCalibration((low, high), planck=planck, flir=flir)


def range_notes(readings: Array, flir: FlirSettings | None, name: str) -> list[str]:
    """The readings are apparent temperatures."""
    if flir is None or not (hottest := np.fmax.reduce(readings, axis=None)) > flir.highest:
        return []
    return [f"{name}: readings reach {hottest:.0f} K, but the camera is calibrated only up to {flir.highest:.0f} K."]
