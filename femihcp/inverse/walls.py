"""The plane wall that lies under a boundary, and when it can stand for the body."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from femihcp.geometry.mesh import owners
from femihcp.geometry.simplices import vertices_of
from femihcp.inverse.experiment import Experiment
from femihcp.problem import bodies
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.formula import SPACE
from femihcp.problem.measurements import Sensor
from femihcp.problem.paths import walk
from femihcp.problem.problem import Problem
from femihcp.problem.quantities import Unknown, number, variables_of


def obstacle(problem: Problem) -> str | None:
    """Why the classical reduction does not apply, if it does not."""
    estimated = [
        name for name, law in problem.boundaries.items() if any(isinstance(v, Unknown) for v in vars(law).values())
    ]
    seen = {item.boundary for item in problem.maps}
    if any(item.blur for item in problem.maps):
        return "it takes each pixel alone, and so cannot allow for blur"
    if any(variables_of(quantity) & SPACE for _, _, quantity in walk((problem.body, problem.boundaries))):
        return "a known quantity varies over the body"
    if isinstance(problem.body, bodies.Block):
        return (
            None
            if len(estimated) == 1 and seen | set(estimated) <= {"front", "back"}
            else "it has only one heated face"
        )
    return None if set(estimated) <= seen else "it needs readings on the heated surface"


def wall_under(
    problem: Problem, boundary: str, region: str, depth: float, times: Array, opposite: bool = False
) -> Problem:
    """The plane wall behind a boundary, with a virtual sensor at a depth below it, or below the opposite face.

    It is a block's own layers, a hollow body's wall, or else a half-space of the region's material.
    """
    body, laws = problem.body, problem.boundaries
    if isinstance(body, bodies.Block):
        layers, faces = body.layers, {name: laws[name] for name in ("front", "back") if name in laws}
        depth = bodies.total_thickness(body) - depth if (boundary == "back") != opposite else depth
    else:
        other = {
            "outer": "inner",
            "surface": "inner",
            "inner": "outer" if body.shape == "thick_cylinder" else "surface",
        }
        wall = number(getattr(body, "wall", None)) if boundary in other else 0.0
        layers, faces = (
            (bodies.Layer(wall or math.inf, bodies.region_materials(body)[region]),),
            {"front": laws[boundary]},
        )
        faces |= {"back": laws[other[boundary]]} if wall and other[boundary] in laws else {}
    return Problem(
        body=bodies.Plate(layers=layers, initial_temperature=body.initial_temperature),
        materials=problem.materials,
        boundaries=faces,
        sensors=(Sensor(name="point", times=times, depth=depth),),
        start=problem.start,
    )


def regions_under(experiment: Experiment, boundary: str, points: Array) -> Iterator[tuple[str, Indices]]:
    """The points that each region lies behind."""
    mesh, facets = experiment.mesh, experiment.mesh.boundaries[boundary]
    regions = mesh.cell_regions[owners(vertices_of(mesh.cells), vertices_of(facets))]
    behind = (
        regions[KDTree(mesh.points[facets].mean(axis=1)).query(points)[1]]
        if np.ptp(regions)
        else regions[:1].repeat(len(points))
    )
    return ((mesh.regions[region], np.flatnonzero(behind == region)) for region in np.unique(behind))
