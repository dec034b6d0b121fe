"""The plate's solver under white noise, for the routes that do not yet pass their noise model."""

from femihcp.conduction.model import StateSpace
from femihcp.instruments.noise import NoiseModel
from femihcp.inverse.solvers.cosine import PlateSolver
from femihcp.problem.arrays import Array, Flags


def PlateFilter(system: StateSpace, times: Array, present: Flags, noise: float) -> PlateSolver:
    return PlateSolver(system, times, present, NoiseModel(noise))
