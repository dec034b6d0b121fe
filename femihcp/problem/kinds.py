"""What each field of a problem may hold: its unit, its range, and what it may vary with.

The one description serves the case file, the checks of problems built in Python, and the estimators.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Annotated

import numpy as np

from femihcp.problem.errors import Fault, suggest
from femihcp.problem.formula import SPACE, VARIABLES
from femihcp.problem.quantities import Extent, Modulated, Quantity, Uncertain, Unknown, number, variables_of
from femihcp.problem.unknown_tables import table_faults

_TEMPERATURE = frozenset({"T"})
#: Noise takes a measured time factor a little below zero before the wind comes on: up to this share of its peak.
_FACTOR_NOISE = 0.05


@dataclass(frozen=True)
class Kind:
    """`typical` centres the search for an unknown that has no guess. `closed` admits the limits themselves.

    `words` may stand in place of a value.
    """

    unit: str
    low: float = -math.inf
    high: float = math.inf
    closed: bool = True
    varies: frozenset[str] = frozenset()
    extents: tuple[Extent, ...] = ("constant",)
    typical: float = 0.0
    absolute_temperature: bool = False
    may_be_infinite: bool = False
    words: tuple[str, ...] = ()

    def holds(self, values: object) -> bool:
        found = np.asarray(values, dtype=float)
        if self.may_be_infinite and np.all(found == math.inf):
            return True
        inside = (found >= self.low) & (found <= self.high) if self.closed else (found > self.low) & (found < self.high)
        return bool(np.all(inside & np.isfinite(found)))

    @property
    def rule(self) -> str:
        if self.absolute_temperature:
            return "must not be below absolute zero"
        if self.unit == "rad":
            ends = "" if self.closed else ", ends excluded"
            return f"must lie between {math.degrees(self.low):g} and {math.degrees(self.high):g} deg{ends}"
        if math.isfinite(self.high):
            return f"must lie between {self.low:g} and {self.high:g}"
        if math.isfinite(self.low):
            return "must be finite and " + ("zero or positive" if self.closed else "positive")
        return "must be a finite number"

    def faults(self, quantity: object) -> Iterator[Fault]:
        """Everything wrong with a quantity in this place."""
        if isinstance(quantity, Unknown):
            yield from self._unknown_faults(quantity)
        elif isinstance(quantity, Modulated):
            if isinstance(quantity.quantity, Unknown | Modulated):
                yield Fault("must be a plain known quantity", "Give an unknown its own time_factor.")
            else:
                yield from self.faults(quantity.quantity)
            yield from (fault.under("time_factor") for fault in self._factor_faults(quantity.time_factor))
        elif isinstance(quantity, Uncertain):
            yield from self.faults(quantity.value)
            if not (isinstance(quantity.sd, Real) and 0 <= quantity.sd < math.inf):
                yield Fault("must be zero or positive", "Give the standard deviation.", "sd", quantity.sd)
        elif callable(quantity) and hasattr(quantity, "variables"):
            if extra := sorted(variables_of(quantity) - self.varies):
                allowed = f"It may vary with: {', '.join(sorted(self.varies))}." if self.varies else "Give a constant."
                yield Fault(f"cannot vary with {', '.join(extra)}", allowed)
            elif not self.holds(getattr(quantity, "values", []) if variables_of(quantity) else number(quantity)):
                yield Fault(f"every value {self.rule}", "Check the values and their unit.")
        elif isinstance(quantity, str) and self.words:
            if quantity not in self.words:
                yield Fault("is not a quantity", f"Give a number. {suggest(quantity, self.words)}", value=quantity)
        elif not isinstance(quantity, Real) or isinstance(quantity, bool):
            yield Fault("is not a quantity", f"Give a number in {self.unit or 'SI'}.", value=quantity)
        elif not self.holds(quantity):
            remedy = (
                'A bare number is in radians: for degrees write "deg" after it.'
                if self.unit == "rad"
                else "Check its sign and unit."
            )
            yield Fault(self.rule, remedy, value=quantity)

    def _factor_faults(self, factor: object) -> Iterator[Fault]:
        if "t" not in self.varies:
            yield Fault("does not apply, as this quantity cannot vary in time", "Remove it.")
        elif isinstance(factor, Unknown | Uncertain | Modulated):
            yield Fault("must be known exactly", "Give a number, a formula in t, or a column of a file.")
        elif faults := list(TIME_FACTOR.faults(factor)):
            yield from faults
        elif isinstance(factor, Real) or hasattr(factor, "values"):
            yield from self.factor_range_faults(getattr(factor, "values", factor))

    def factor_range_faults(self, factors: object) -> Iterator[Fault]:
        """What is wrong with the values of a time factor on this quantity."""
        values = np.asarray(factors, dtype=float)
        if not (np.isfinite(values).all() and values.any()):
            yield Fault("must be finite throughout the test, and not always zero", "Check it, and its clock.")
        elif self.low >= 0 and values.min() < -_FACTOR_NOISE * values.max():
            yield Fault(f"falls to {values.min():.3g}, but this quantity cannot be negative", "Check its sign.")

    def _unknown_faults(self, unknown: Unknown) -> Iterator[Fault]:
        if unknown.time_factor is not None and unknown.estimate in ("history", "movie"):
            rule = f"does not apply to a {unknown.estimate}, which varies in time by itself"
            yield Fault(rule, 'Remove it, or use estimate = "constant" or "map".', "time_factor")
        elif unknown.estimate == "history" and "movie" not in self.extents and variables_of(unknown.true) - {"t"}:
            yield Fault("can vary only with t, as the history does", "Give a function of time.", "true")
        elif unknown.time_factor is not None:
            yield from (fault.under("time_factor") for fault in self._factor_faults(unknown.time_factor))
        extents = (*self.extents, "table") if "T" in self.varies and not self.absolute_temperature else self.extents
        if not extents:
            yield Fault("cannot be estimated", "Give its value.")
        elif unknown.estimate not in extents:
            remedy = suggest(str(unknown.estimate), extents)
            yield Fault("is not a way to estimate this quantity", remedy, "estimate", unknown.estimate)
        else:
            yield from table_faults(unknown)
        faults = [
            fault.under(name)
            for name in ("guess", "min", "max", "true")
            if (value := getattr(unknown, name)) is not None and not (name == "min" and value == self.low)
            for fault in replace(self, words=()).faults(value)
        ]
        yield from faults
        if not faults:
            low = -math.inf if unknown.min is None else unknown.min
            high = math.inf if unknown.max is None else unknown.max
            if low >= high:
                yield Fault("must be below max", "Widen the bounds.", "min", low)
            elif unknown.guess is not None and not low <= unknown.guess <= high:
                yield Fault("must lie between min and max", "Move the guess or the bounds.", "guess", unknown.guess)


def _positive(unit: str, typical: float, varies: frozenset[str] = frozenset()) -> Kind:
    return Kind(unit, 0.0, closed=False, typical=typical, varies=varies)


_FIELD: tuple[Extent, ...] = ("constant", "history", "map", "movie")
_IN_TIME: tuple[Extent, ...] = ("constant", "history")
TIME_FACTOR = Kind("", varies=frozenset({"t"}), extents=())

Length = Annotated[Quantity, _positive("m", 1e-3)]
Thickness = Annotated[Quantity, Kind("m", 0.0, closed=False, typical=1e-3, may_be_infinite=True)]
Depth = Annotated[Quantity, Kind("m", 0.0, typical=1e-3)]
Coordinate = Annotated[Quantity, Kind("m")]
HalfAngle = Annotated[Quantity, Kind("rad", 0.0, math.pi / 2, closed=False, typical=0.3)]
SlipAngle = Annotated[Quantity, Kind("rad", -math.pi / 3, math.pi / 3)]

Conductivity = Annotated[Quantity, _positive("W/m/K", 10.0, _TEMPERATURE)]
Density = Annotated[Quantity, _positive("kg/m3", 3e3, _TEMPERATURE)]
SpecificHeat = Annotated[Quantity, _positive("J/kg/K", 7e2, _TEMPERATURE)]
HeatCapacity = Annotated[Quantity, _positive("J/m3/K", 2e6, _TEMPERATURE)]
HeatOfChange = Annotated[Quantity, Kind("J/kg", 0.0, typical=1e5)]
ChangeTemperature = Annotated[Quantity, Kind("K", 0.0, absolute_temperature=True)]

Resistance = Annotated[Quantity, Kind("m2 K/W", 0.0, varies=frozenset({"t"}), extents=_IN_TIME, typical=1e-4)]
FilmResistance = Annotated[Quantity, Kind("m2 K/W", 0.0, typical=1e-4)]
ContactSource = Annotated[Quantity, Kind("W/m2", varies=SPACE | {"t"}, extents=_IN_TIME)]
ContactCapacity = Annotated[Quantity, Kind("J/m2/K", 0.0, typical=1e2)]
VolumeSource = Annotated[Quantity, Kind("W/m3", varies=SPACE | {"t"}, extents=_IN_TIME)]

Flux = Annotated[Quantity, Kind("W/m2", varies=VARIABLES, extents=_FIELD)]
TransferCoefficient = Annotated[Quantity, Kind("W/m2/K", 0.0, varies=VARIABLES, extents=_FIELD, typical=1e2)]
Emissivity = Annotated[Quantity, Kind("", 0.0, 1.0, varies=VARIABLES, typical=0.5)]
FluidTemperature = Annotated[Quantity, Kind("K", 0.0, varies=VARIABLES, extents=_FIELD, absolute_temperature=True)]
OuterTemperature = Annotated[Quantity, Kind("K", 0.0, varies=SPACE | {"t"}, absolute_temperature=True)]
ImposedTemperature = Annotated[
    Quantity, Kind("K", 0.0, varies=SPACE | {"t"}, extents=_IN_TIME, absolute_temperature=True)
]
InitialTemperature = Annotated[
    Quantity, Kind("K", 0.0, varies=SPACE, absolute_temperature=True, words=("measured", "steady"))
]
StartTime = Annotated[Quantity, Kind("s")]

TimeConstant = Annotated[Quantity, Kind("s", 0.0, typical=0.1)]
TimeOffset = Annotated[Quantity, Kind("s")]
BlurWidth = Annotated[Quantity, Kind("", 0.0, typical=1.0)]
Scale = Annotated[Quantity, Kind("", typical=1.0)]
ReadingOffset = Annotated[Quantity, Kind("K")]

# Settings: plain numbers that carry a unit.
Time = Annotated[float, Kind("s", extents=())]
Duration = Annotated[float, Kind("s", 0.0, closed=False, extents=())]
Size = Annotated[float, Kind("m", 0.0, closed=False, extents=())]
Offset = Annotated[float, Kind("m", extents=())]
Kelvins = Annotated[float, Kind("K", 0.0, extents=())]
Temperature = Annotated[float, Kind("K", 0.0, extents=(), absolute_temperature=True)]
Number = Annotated[float, Kind("", extents=())]
Ratio = Annotated[float, Kind("", 0.0, extents=())]
Factor = Annotated[float, Kind("", 0.0, closed=False, extents=())]
Count = Annotated[int, Kind("", 0.0, closed=False, extents=())]
