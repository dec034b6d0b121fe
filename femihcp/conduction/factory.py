"""Choosing and building the forward model of a problem in which nothing is unknown."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from femihcp.conduction.discretisation import Discretisation
from femihcp.conduction.elements import ElementModel
from femihcp.conduction.kernels.ring import RingKernel
from femihcp.conduction.kernels.wall import WallKernel
from femihcp.conduction.model import ForwardModel, Work
from femihcp.conduction.shells import stack_of
from femihcp.geometry.build import build_mesh
from femihcp.geometry.mesh import Mesh
from femihcp.geometry.sizing import Sizing
from femihcp.problem import bodies, boundaries
from femihcp.problem.coatings import as_layers, depth_origin
from femihcp.problem.formula import SPACE
from femihcp.problem.materials import is_constant, is_isotropic
from femihcp.problem.paths import walk
from femihcp.problem.problem import Problem, materials_of, start_of
from femihcp.problem.quantities import Quantity, number, variables_of


def is_linear(problem: Problem) -> bool:
    """Whether temperatures are linear in the loads."""
    constant = all(map(is_constant, materials_of(problem).values()))
    return constant and all(map(boundaries.is_linear, problem.boundaries.values()))


def kernel_for(problem: Problem, work: Work) -> ForwardModel | None:
    """The exact solution, where there is one and the case has not asked for finite elements."""
    body, laws = problem.body, problem.boundaries.values()
    if not (problem.mesh.analytic and is_linear(problem)) or problem.mesh.time_step or _varying(body):
        return None
    if any(law.temperature is not None for law in laws):
        return None
    materials = list(materials_of(problem).values())
    coated = any(law.coating for law in laws)
    # As a layer, a coating on a rod's end would lose heat through the side.
    if isinstance(body, bodies.Plate | bodies.Rod) and not (coated and "side" in problem.boundaries):
        wall = as_layers(problem)
        assert isinstance(wall.body, bodies.Plate | bodies.Rod)
        if not _varying(problem.boundaries):
            materials = list(materials_of(wall).values())
            return WallKernel(wall.body, materials, start_of(problem), work, depth_origin(problem))
    uniform = not coated and not any(law.surface_resistance or variables_of(law.h) for law in laws)
    if isinstance(body, bodies.ThickCylinder) and uniform and _varying(problem.boundaries) <= SPACE:
        return RingKernel(body, materials[0], start_of(problem), work) if is_isotropic(materials[0]) else None
    return None


def _varying(part: object) -> frozenset[str]:
    return frozenset().union(*(variables_of(quantity) for _, _, quantity in walk(part)))


def mesh_of(problem: Problem, sizing: Sizing) -> Mesh:
    depths: Iterable[Quantity | None] = (
        *(sensor.position[-1] if sensor.position else sensor.depth for sensor in problem.sensors),
        *(item.depth for item in problem.maps),
    )
    infinite = isinstance(problem.body, bodies.Layered) and np.isinf(bodies.total_thickness(problem.body))
    return build_mesh(problem.body, sizing, max(map(number, depths), default=0.0) if infinite else 0.0)


def element_model(problem: Problem, sizing: Sizing, work: Work, rise: float = 0.0) -> ElementModel:
    films = {name: number(law.surface_resistance) for name, law in problem.boundaries.items()}
    films = {name: resistance for name, resistance in films.items() if resistance > 0}
    mesh = mesh_of(problem, sizing)
    coatings = {name: stack_of(name, law, mesh, sizing) for name, law in problem.boundaries.items() if law.coating}
    space = Discretisation(mesh, problem.body, materials_of(problem), films, coatings)
    # Other layers are for measuring an error, and the time step's is measured with it.
    resolution = replace(sizing.resolution, refinement=sizing.resolution.refinement * sizing.layering)
    return ElementModel(space, start_of(problem), resolution, work, rise)
