"""What is wanted beside the estimate itself."""

from dataclasses import dataclass
from typing import Annotated

from femihcp.problem.formula import SPACE
from femihcp.problem.kinds import Count, Kind, Offset, Size, Temperature
from femihcp.problem.quantities import Quantity

FIELDS = ("flux", "h", "fluid_temperature", "net_flux", "wall_temperature", "cold_wall_flux")


def _positive(unit: str) -> Kind:
    return Kind(unit, 0.0, closed=False, extents=())


def _of_stream(unit: str) -> Kind:
    """A measured record may be zero, or a little below, while the wind is off."""
    return Kind(unit, varies=SPACE | {"t"}, extents=())


StreamTemperature = Annotated[Quantity, Kind("K", 0.0, varies=SPACE | {"t"}, extents=(), absolute_temperature=True)]


@dataclass(frozen=True)
class Stanton:
    """St = h/(ρ u c). With a `recovery_temperature`, h is net_flux/(recovery_temperature − Tw).

    Each quantity may vary in time and over the surface. An `sd` of any of them enters the band of St.
    """

    density: Annotated[Quantity, _of_stream("kg/m3")]
    velocity: Annotated[Quantity, _of_stream("m/s")]
    specific_heat: Annotated[Quantity, _of_stream("J/kg/K")]
    recovery_temperature: StreamTemperature | None = None


@dataclass(frozen=True)
class Nusselt:
    """Nu = h length/conductivity, with the fluid's conductivity; h is found as for `Stanton`."""

    length: Size
    conductivity: Annotated[float, _positive("W/m/K")]
    recovery_temperature: StreamTemperature | None = None


@dataclass(frozen=True)
class FilmCooling:
    """effectiveness = (mainstream_temperature − Te)/(mainstream_temperature − coolant_temperature).

    Te is the boundary's fluid temperature, which under a film is the adiabatic wall temperature. The mainstream's is
    its recovery temperature without the film. An `sd` of either enters the band.
    """

    mainstream_temperature: StreamTemperature
    coolant_temperature: StreamTemperature


@dataclass(frozen=True)
class Line:
    """A profile: `points` along the straight line from `start` to `end`, each moved to the nearest of the boundary."""

    name: str
    boundary: str
    start: tuple[Offset, ...]
    end: tuple[Offset, ...]
    points: Count = 200


@dataclass(frozen=True)
class Output:
    """`fields` limits the boundary fields that are written. `reference_flux` adds flux_ratio = net_flux over it.

    `coolant_temperature` gives a boiling curve its h where the unknown is the flux.
    """

    fields: tuple[str, ...] | None = None
    reference_flux: Annotated[float, _positive("W/m2")] | None = None
    stanton: Stanton | None = None
    nusselt: Nusselt | None = None
    coolant_temperature: Temperature | None = None
    profiles: tuple[Line, ...] = ()
    film_cooling: FilmCooling | None = None
