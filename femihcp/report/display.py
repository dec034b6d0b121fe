"""Numbers as people read them: in the case's own units, and rounded to what their uncertainty supports."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_SCALED = {
    "W/m2": (("W/m2", 1.0), ("kW/m2", 1e3), ("MW/m2", 1e6)),
    "m": (("um", 1e-6), ("mm", 1e-3), ("m", 1.0)),
    "s": (("us", 1e-6), ("ms", 1e-3), ("s", 1.0)),
    "rad": (("deg", math.pi / 180),),
    **{unit: ((unit, 1.0), (f"k{unit}", 1e3), (f"M{unit}", 1e6)) for unit in ("W", "J", "W/m", "J/m")},
}
_PRETTY = {
    "degC": "°C",
    "degF": "°F",
    "um": "µm",
    "us": "µs",
    "1": "",
    "W/m2/K": "W/(m² K)",
    "W/m/K": "W/(m K)",
    "J/kg/K": "J/(kg K)",
    "J/m2/K": "J/(m² K)",
    "J/m3/K": "J/(m³ K)",
}
_LABELS = {
    "flux": "heat flux",
    "net_flux": "net heat flux",
    "cold_wall_flux": "cold-wall heat flux",
    "flux_ratio": "ratio to the reference flux",
    "h": "heat-transfer coefficient",
    "effectiveness": "film-cooling effectiveness",
    "half_angle": "half-angle",
    "stanton": "Stanton number",
    "nusselt": "Nusselt number",
    "s": "arc length s",
}
#: A standard deviation is itself known to a tenth or so. It keeps a second digit only while its first two are below
#: this, where one digit alone would change it by more than that.
_SECOND_DIGIT_BELOW = 35
#: No thermal measurement is good to more digits, or to a finer temperature, however small its noise.
_MOST_DIGITS = 4
_TEMPERATURE_PLACES = 2
#: Numbers outside these limits get an exponent.
_MOST_PLACES = 6
_LARGEST_PLAIN = 1e7
#: A place on the body is given to about this share of the body's size.
_PLACE_SHARE = 1 / 300
_BODY_SIZES = ("size", "length", "radius", "host_radius", "host_width")


def label_of(name: str) -> str:
    return _LABELS.get(name, name.replace("_", " "))


def _decade(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _fixed(value: float, places: int) -> str:
    """`places` below zero round to tens, hundreds and so on."""
    value = round(float(value), places) + 0.0
    return f"{value:{',' * (abs(value) >= 1e4)}.{max(places, 0)}f}"


def with_spread(value: float, sd: float, is_temperature: bool = False) -> str:
    """Such as "43.8 ± 0.8". A spread below the last digit is rounded up to it. pointing.js has the same rule."""
    places = -_decade(sd)
    if round(sd * 10.0 ** (places + 1)) < _SECOND_DIGIT_BELOW:
        places += 1
    finest = _TEMPERATURE_PLACES if is_temperature else _MOST_DIGITS - 1 - _decade(max(abs(value), sd))
    if places > finest:
        places = finest
        sd = math.ceil(sd * 10.0**places) / 10.0**places
    if places <= _MOST_PLACES and max(abs(value), sd) < _LARGEST_PLAIN:
        return f"{_fixed(value, places)} ± {_fixed(sd, places)}"
    power = _decade(max(abs(value), sd))
    return f"({_fixed(value / 10.0**power, places + power)} ± {_fixed(sd / 10.0**power, places + power)})e{power}"


def two_digits(value: float) -> str:
    """With no exponent for a few hundred."""
    return f"{float(f'{value:.2g}'):g}"


def share(fraction: float | None) -> str:
    """A percentage to two digits."""
    if fraction is None or not math.isfinite(fraction):
        return "an unknown share"
    return f"{two_digits(max(100 * abs(fraction), 0.01))}%"


@dataclass(frozen=True)
class Unit:
    name: str
    scale: float = 1.0
    offset: float = 0.0
    is_temperature: bool = False

    def __call__(self, values: Any) -> Any:
        return (values - self.offset) / self.scale

    @property
    def difference(self) -> "Unit":
        """The unit of a difference, or of a standard deviation."""
        return Unit("K" if self.offset and self.scale == 1 else self.name, self.scale)

    def axis(self, name: str) -> str:
        return f"{label_of(name)} [{self.name}]" if self.name else label_of(name)


class Display:
    def __init__(self, summary: Mapping[str, Any]) -> None:
        self._own = summary.get("display_units", {})
        self._body = (summary.get("case") or {}).get("body", {})

    def unit(self, si: str, values: Any = 1.0) -> Unit:
        """The case's unit for this SI one, unless it would make these values awkward."""
        sample = np.ravel(values)[:: 1 + np.size(values) // 100_000]
        size = float(np.abs(sample[np.isfinite(sample)]).max(initial=0))
        own = self._own.get(si)
        if own and (si not in ("m", "s") or not size or 0.05 <= size / own["scale"] < 5000):
            name, scale, offset = own["unit"], own["scale"], own["offset"]
        else:
            choices = _SCALED.get(si, ((si, 1.0),))
            fitting = [choice for choice in choices if (size or 1) >= (0.3 if si in ("m", "s") else 2) * choice[1]]
            (name, scale), offset = fitting[-1] if fitting else choices[0], 0.0
        return Unit(_PRETTY.get(name, name.replace("m2", "m²").replace("m3", "m³")), scale, offset, si == "K")

    def text(self, value: float | None, si: str, sd: float | None = None, digits: int = 4) -> str:
        """Such as "601.2 ± 1.5 W/(m² K)". `digits` are those of a value that has no standard deviation."""
        if value is None or not math.isfinite(value):
            return "undetermined"
        unit = self.unit(si, value)
        if sd and 0 < sd < math.inf:
            return f"{with_spread(unit(value), sd / unit.scale, unit.is_temperature)} {unit.name}".strip()
        shown = float(f"{unit(value):.{digits}g}")
        number = _fixed(shown, 0) if 10**digits <= abs(shown) < _LARGEST_PLAIN else f"{shown:.{digits}g}"
        return f"{number} {unit.name}".strip()

    def to_nearest(self, value: float, si: str, step: float, unit: Unit | None = None) -> str:
        """With its last digit no coarser than `step`."""
        unit = unit or self.unit(si, max(abs(value), step))
        return f"{_fixed(unit(value), -_decade(step / unit.scale))} {unit.name}".strip()

    def place(self, coordinates: Mapping[str, float]) -> str:
        """Such as "x = 15.3 mm, y = 9.7 mm (row 15, column 24), t = 1.04 s"."""
        lengths = {name: coordinates[name] for name in ("x", "y", "r", "z") if coordinates.get(name) is not None}
        if coordinates.get("s") is not None and "x" not in lengths:
            lengths = {"s": coordinates["s"]}
        stated = [part for key in _BODY_SIZES for part in np.ravel(self._body.get(key, ())) if isinstance(part, float)]
        size = max(map(abs, [*stated, *lengths.values()]), default=0.0) or 1.0
        unit = self.unit("m", size)
        parts = {name: self.to_nearest(value, "m", _PLACE_SHARE * size, unit) for name, value in lengths.items()}
        words = ", ".join(f"{name} = {part}" for name, part in parts.items())
        if "s" in parts and self._body.get("shape") == "blunted_cone":
            at_tip = lengths["s"] < _PLACE_SHARE * size
            words = "the tip" if at_tip else f"{parts['s']} from the tip, along the surface"
        if "row" in coordinates:
            words += f" (row {coordinates['row']:.0f}, column {coordinates['column']:.0f})"
        when = f"t = {self.text(round(coordinates['time'], 12), 's')}" if "time" in coordinates else ""
        return ", ".join(filter(None, (words.strip(), when)))
