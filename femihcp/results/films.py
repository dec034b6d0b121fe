"""Whether a `surface_resistance` can stand for a layer at the times of a test, and sensors under a coating."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from femihcp.conduction.kernels.laplace import invert
from femihcp.geometry.locate import locate
from femihcp.instruments.layout import sensor_point
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.planning import reference_temperature
from femihcp.problem import bodies
from femihcp.problem.boundaries import coating_region, terms
from femihcp.problem.coatings import thicknesses_of
from femihcp.problem.materials import capacity_at, conductivity_at
from femihcp.problem.measurements import Map, Sensor, is_snapshot
from femihcp.problem.paths import unknowns
from femihcp.problem.problem import Problem, materials_of, measurements_of
from femihcp.problem.quantities import Unknown, number
from femihcp.problem.verdict import Doubt

#: √(k ρc) of paint, glue and plastics, in J/m²/K/√s. A layer of resistance R takes (R × this)² to warm through.
_PAINT_EFFUSIVITY = 600.0
#: Errors in the rise that are worth a word, and that put a result in doubt although the layer's kind is only guessed.
_NOTICEABLE, _SERIOUS = 0.01, 0.05
#: A steady load is judged at this share of its record, and one that changes at the second.
_STEADY, _CHANGING = 0.5, 0.1
#: A sensor within this share of a coating's thickness from the bare surface is on it.
_ON_SURFACE = 0.05


def film_warnings(experiment: Experiment, known: Problem, unknown: bool) -> Iterator[str]:
    """For the boundaries whose heating is sought or, where none is, those that are heated and are not the back.

    Only for the resistances that are `unknown`, or only for those that are given.
    """
    laws = experiment.problem.boundaries
    sought = [name for name, law in laws.items() if unknowns(law)]
    for name in sought or [name for name, law in laws.items() if terms(law) and name != "back"]:
        resistance = number(known.boundaries[name].surface_resistance)
        if not resistance > 0 or unknown != isinstance(laws[name].surface_resistance, Unknown):
            continue
        time = _time_of(experiment, name)
        if (error := _error_of_film(known, name, resistance, time)) > _NOTICEABLE:
            reason = (
                f"boundaries.{name}.surface_resistance holds no heat. Paint of that resistance takes about "
                f"{(resistance * _PAINT_EFFUSIVITY) ** 2:.2g} s to warm through, and at {time:.2g} s the rise that is "
                f"read would differ by about {error:.0%}."
            )
            remedy = "If it stands for a solid layer, give that as `coating`, with its thickness and material."
            yield Doubt(reason, remedy) if error > _SERIOUS else f"{reason} {remedy}"


def under_coating_warnings(experiment: Experiment) -> Iterator[str]:
    """A position on the bare surface might have been meant for the outer side."""
    known = experiment.nominal
    for name, thickness in thicknesses_of(known.boundaries).items():
        for sensor in known.sensors:
            if sensor.position and name in (mesh := experiment.mesh).boundaries:
                found = locate(mesh.points, mesh.boundaries[name], sensor_point(sensor, known.body))
                if found.distance[0] < _ON_SURFACE * thickness:
                    yield (
                        f'Sensor "{sensor.name}" is on the bare surface of "{name}", so it is read beneath the '
                        f"coating. To read the outer side, move it out by {thickness:.3g} m."
                    )


def _time_of(experiment: Experiment, name: str) -> float:
    """The time since the start that the answer mostly rests on."""
    items = measurements_of(experiment.problem).values()
    if items and all(map(is_snapshot, items)):
        return experiment.sizing.shortest if len(items) > 1 else experiment.end - experiment.start
    extents = {unknown.estimate for unknown in unknowns(experiment.problem.boundaries[name]).values()}
    return (_CHANGING if extents & {"history", "movie"} else _STEADY) * (experiment.end - experiment.start)


def _is_on_film(item: Sensor | Map, name: str) -> bool:
    if isinstance(item, Map):
        return item.boundary == name and not number(item.depth)
    return name == "front" and item.point is None and not number(item.position[-1] if item.position else item.depth)


def _error_of_film(known: Problem, name: str, resistance: float, time: float) -> float:
    """In the rise under a steady flux, on the outer side if that is read and else beneath, on a plane wall."""
    temperature, body, law = reference_temperature(known), known.body, known.boundaries[name]
    end = -1 if name == "back" else 0
    materials = materials_of(known)
    under = list(bodies.region_materials(body))[end]
    beneath = coating_region(name, 0) if law.coating else under
    conductivity = float(conductivity_at(materials[beneath], temperature))
    capacity = float(capacity_at(materials[beneath], temperature))
    alone = isinstance(body, bodies.Layered) and len(body.layers) == 1 and not law.coating
    thickness = bodies.total_thickness(body) if alone else number(getattr(body, "wall", None)) or np.inf  # type: ignore[arg-type]
    on_film = any(_is_on_film(item, name) for item in measurements_of(known).values())

    def images(s: Any) -> Any:
        """Of the rise with the film, and with the layer."""
        wall = np.sqrt(conductivity * capacity * s)
        if np.isfinite(thickness):
            wall = wall * np.tanh(thickness * np.sqrt(s * capacity / conductivity))
        layer = _PAINT_EFFUSIVITY * np.sqrt(s)
        decay, echo = np.exp(-resistance * layer), (layer - wall) / (layer + wall)
        shape = 1 + echo * decay**2 if on_film else (1 + echo) * decay
        return np.column_stack([1 / wall + on_film * resistance, shape / (1 - echo * decay**2) / layer]) / s[:, None]

    with_film, with_layer = invert(images, np.array([time]))[0]
    return float(abs(with_film - with_layer) / max(with_film, with_layer))
