"""From a problem with unknowns to one that can be meshed: stand-in values, and the resolution that it needs."""

import math

import numpy as np

from femihcp.conduction.elements import time_scales
from femihcp.geometry.sizing import Sizing
from femihcp.instruments.layout import data_spacing
from femihcp.inverse.array_choice import array_spacing, is_array
from femihcp.problem import bodies
from femihcp.problem.anisotropy import in_coordinates
from femihcp.problem.boundaries import terms
from femihcp.problem.errors import Fault, raise_if_any
from femihcp.problem.formula import SPACE
from femihcp.problem.interior import LEAST_RESISTANCE
from femihcp.problem.kinds import Kind
from femihcp.problem.latent import latent_curve, sensible_capacity
from femihcp.problem.materials import (
    conductivity_at,
    is_isotropic,
    principal_conductivities,
    principal_parts,
)
from femihcp.problem.measurements import temperatures_of, times_of
from femihcp.problem.paths import unknowns, walk_values
from femihcp.problem.problem import Problem, end_of, material_names, materials_of, measurements_of, start_of
from femihcp.problem.quantities import Formula, Quantity, Unknown, first_value, number, variables_of
from femihcp.problem.steady import sink_temperatures

_ROOM = 293.15
#: An unknown lag is first taken as this share of the record: short, but long enough to show.
_FIRST_LAG = 0.02
#: A steady wall is meshed as if it were so many heating depths thick, which resolves a long fin too.
_STEADY_DEPTHS = 50


def reference_temperature(problem: Problem) -> float:
    """About where the body starts. In a steady test, and before any reading of a steady state, the coldest sink."""
    initial = problem.body.initial_temperature
    is_unread = all(item.readings is None for item in measurements_of(problem).values())
    if initial is None or (initial == "steady" and (problem.steady or is_unread)):
        return min(sink_temperatures(problem))
    if isinstance(initial, Unknown | str):
        firsts = (
            temperatures_of(item, item.readings[np.isfinite(item.readings)][:1])
            for item in measurements_of(problem).values()
            if item.readings is not None
        )
        return getattr(initial, "guess", None) or next((float(values[0]) for values in firsts), _ROOM)
    if isinstance(initial, Formula):
        found = float(initial(dict.fromkeys(SPACE, 0.0)))
        return found if 0 < found < math.inf else _ROOM
    return float(np.mean(initial.values)) if hasattr(initial, "values") else number(initial)


def stand_ins(problem: Problem) -> dict[str, float]:
    """A first value for every unknown: its guess, or something plausible within its bounds."""
    return {
        path: _stand_in(problem, path, kind, quantity)
        for path, kind, quantity in walk_values(problem)
        if isinstance(quantity, Unknown)
    }


def _stand_in(problem: Problem, path: str, kind: Kind, unknown: Unknown) -> float:
    # A joint with no resistance would have no nodes of its own.
    usual = kind.typical if unknown.estimate == "constant" or path.endswith("resistance") else 0.0
    if kind.absolute_temperature:
        usual = reference_temperature(problem)
    elif path.endswith(".depth") and isinstance(problem.body, bodies.Layered):
        first = problem.body.layers[0].thickness
        usual = min(usual, math.inf if isinstance(first, Unknown) else number(first) / 2)
    elif path == "start":
        usual = start_of(problem)
    elif path.endswith(".time_constant"):
        usual = _FIRST_LAG * (end_of(problem) - start_of(problem))
    first = float(first_value(unknown, usual))
    return max(first, LEAST_RESISTANCE) if unknown.estimate == "history" and path.endswith("resistance") else first


def _varies(quantity: Quantity, variables: frozenset[str], extents: tuple[str, ...]) -> bool:
    if isinstance(quantity, Unknown):
        return quantity.estimate in extents or bool(variables_of(quantity.time_factor) & variables)
    return bool(variables_of(quantity) & variables)


def plan(problem: Problem, known: Problem) -> Sizing:
    """The resolution for a problem, given the same problem with values in place of its unknowns."""
    laws = {name: terms(law).values() for name, law in problem.boundaries.items() if terms(law)}
    detailed = {name for name, parts in laws.items() if any(_varies(part, SPACE, ("map", "movie")) for part in parts)}
    detailed |= {item.boundary for item in problem.maps}
    changing = any(_varies(part, frozenset("t"), ("history", "movie")) for parts in laws.values() for part in parts)
    changing |= any(unknown.estimate == "history" for unknown in unknowns(problem).values())
    start, end = start_of(problem), end_of(problem)
    records = [times_of(item) for item in measurements_of(problem).values()] or [np.linspace(start, end, 101)]
    shortest = min(
        time_scales(np.concatenate([[start], times[(times > start) & (times <= end)]]), changing)[0]
        for times in records
    )
    shortest = min(shortest, (end - start) / 100) if changing else shortest
    if problem.steady and isinstance(known.body, bodies.Wall):
        shortest = _across(known.body, known) / _STEADY_DEPTHS**2
    spacings = [spacing for item in problem.maps if (spacing := data_spacing(item, known.body))]
    is_kriged = is_array(problem) and getattr(problem.method, "name", "kriging") == "kriging"
    return Sizing(
        heated=tuple(laws),
        detailed=tuple(sorted(detailed)),
        spacing=array_spacing(known) if is_kriged else min(spacings, default=None),
        sparse=is_kriged,
        shortest=_rounded(shortest),
        longest=_rounded(end - start),
        diffusivities=_diffusivities(known),
        resolution=problem.mesh,
        tensors=_tensors(known),
        fronts=not problem.steady and any(map(latent_curve, materials_of(known).values())),
        sensors=_sensor_places(known) if isinstance(known.body, bodies.CadBody) else (),
    )


def _sensor_places(known: Problem) -> tuple[tuple[float, ...], ...]:
    """A position that is no point in space is refused later."""
    return tuple(
        tuple(map(number, item.position)) for item in known.sensors if item.position and len(item.position) == 3
    )


def _across(body: bodies.Layered, known: Problem) -> float:
    """The time that heat takes to cross a wall."""
    pairs = zip(body.layers, _diffusivities(known), strict=False)
    return sum(number(layer.thickness) / math.sqrt(diffusivity) for layer, (_, diffusivity) in pairs) ** 2


def _diffusivities(known: Problem) -> tuple[tuple[str, float], ...]:
    temperature, found, faults = reference_temperature(known), [], []
    for region, material in materials_of(known).items():
        principal = principal_conductivities(material, temperature)
        conductivity = next((value for value in principal if not 0 < value < math.inf), min(principal))
        capacity = float(sensible_capacity(material)(temperature))
        if 0 < conductivity < math.inf and 0 < capacity < math.inf:
            if isinstance(known.body, bodies.Layered):
                conductivity = float(conductivity_at(material, temperature))
            found.append((region, _rounded(conductivity / capacity)))
        else:
            rule = f"at {temperature:.5g} K its conductivity is {conductivity:.4g} and its heat capacity {capacity:.4g}"
            key = f"materials.{material_names(known)[region]}"
            faults.append(Fault(f"{rule}; both must be positive", "Check the coefficients and temperature_unit.", key))
    raise_if_any(faults)
    return tuple(found)


def _tensors(known: Problem) -> tuple[tuple[str, tuple[tuple[float, ...], ...]], ...]:
    temperature = reference_temperature(known)
    found = []
    for region, material in materials_of(known).items():
        if not is_isotropic(material):
            capacity = float(sensible_capacity(material)(temperature))
            parts = zip(principal_conductivities(material, temperature), principal_parts(material), strict=True)
            tensor = np.sum([_rounded(value / capacity) * projector for value, (_, projector) in parts], axis=0)
            found.append((region, tuple(map(tuple, in_coordinates(known.body, tensor).tolist()))))
    return tuple(found)


def _rounded(value: float) -> float:
    """To a power of √2, so that runs which differ a little share a mesh."""
    return float(2 ** (round(2 * math.log2(value)) / 2))
