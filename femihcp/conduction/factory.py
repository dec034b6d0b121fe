"""Choosing and building the forward model of a problem in which nothing is unknown."""

from collections.abc import Iterable

import numpy as np

from femihcp.conduction.discretisation import Discretisation
from femihcp.conduction.elements import ElementModel
from femihcp.conduction.kernels.ring import RingKernel
from femihcp.conduction.kernels.wall import WallKernel
from femihcp.conduction.model import ForwardModel, Work
from femihcp.geometry.build import build_mesh
from femihcp.geometry.mesh import Mesh
from femihcp.geometry.sizing import Sizing
from femihcp.problem import bodies, boundaries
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
    if isinstance(body, bodies.Plate | bodies.Rod) and not _varying(problem.boundaries):
        return WallKernel(body, materials, start_of(problem), work)
    uniform = not any(law.surface_resistance or variables_of(law.h) for law in laws)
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
    space = Discretisation(mesh_of(problem, sizing), problem.body, materials_of(problem), films)
    return ElementModel(space, start_of(problem), sizing.resolution, work, rise)
