"""The fields of one boundary at a station."""

from collections.abc import Mapping
from typing import Any

from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.solution import Solution
from femihcp.problem import boundaries
from femihcp.problem.arrays import Array
from femihcp.problem.boundaries import Boundary
from femihcp.problem.output import FIELDS, Output
from femihcp.problem.quantities import Quantity, evaluate

UNITS = {
    **dict.fromkeys(("flux", "net_flux", "cold_wall_flux"), "W/m2"),
    **dict.fromkeys(("wall_temperature", "fluid_temperature", "temperature", "surroundings"), "K"),
    **dict.fromkeys(("emissivity", "seen", "determined", "stanton", "nusselt", "flux_ratio", "effectiveness"), "1"),
    "h": "W/m2/K",
    **dict.fromkeys(("surface_resistance", "contact_resistance", "resistance"), "m2 K/W"),
    "source": "W/m3",
    "contact_source": "W/m2",
}


def stem(name: str) -> str:
    """The field that a name such as "flux_sd" belongs to."""
    return max((known for known in UNITS if f"{name}_".startswith(f"{known}_")), key=len, default=name)


def estimated_fields(experiment: Experiment, solution: Solution, name: str) -> dict[str, tuple[Quantity, str]]:
    """Each unknown of a boundary with its band, truth and extras, and the unknown's extent."""
    found: dict[str, tuple[Quantity, str]] = {}
    for path, unknown in experiment.unknowns.items():
        boundary, key = boundary_and_key(path)
        if path.startswith("boundaries.") and boundary == name:
            parts = {key: solution.values[path], f"{key}_sd": solution.sd.get(path), f"{key}_true": unknown.true}
            parts |= {extra: quantity for (owner, extra), quantity in solution.extras.items() if owner == path}
            found |= {field: (part, unknown.estimate) for field, part in parts.items() if part is not None}
    return found


def law_fields(law: Boundary, variables: Mapping[str, Any], initial: Array, flux: Array | None) -> dict[str, Array]:
    """What follows from the law and the wall temperature T (times, points); `flux` is given where T is imposed."""
    found = {
        "net_flux": boundaries.net_flux(law, variables) if flux is None else flux,
        "wall_temperature": variables["T"],
    }
    if law.h is not None:
        found["cold_wall_flux"] = evaluate(law.h, variables) * (evaluate(law.fluid_temperature, variables) - initial)
    return found


def is_wanted(name: str, output: Output) -> bool:
    return output.fields is None or stem(name) in output.fields or stem(name) not in FIELDS
