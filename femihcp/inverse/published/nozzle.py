"""The correlation for turbulent heat transfer in the supersonic part of a nozzle."""

from femihcp.problem.arrays import Array
from femihcp.problem.history_methods import Nozzle
from femihcp.problem.quantities import evaluate


def nozzle_h(nozzle: Nozzle, recovery: Array, wall: Array) -> Array:
    """h in W/m2/K from  Nu = 0.029 Re^0.8 Pr^0.4 (Tw/Tr)^0.39 (1 + r (γ − 1)/2 M²)^0.11.

    Nu and Re are on the distance along the wall, with the properties of a perfect gas at the wall temperature.
    """
    ratio = nozzle.heat_capacity_ratio
    gas = nozzle.gas_constant
    factor = nozzle.prandtl ** (1 / 3) if nozzle.recovery_factor is None else nozzle.recovery_factor
    heating = 1 + factor * (ratio - 1) / 2 * nozzle.mach**2
    velocity = nozzle.mach * (ratio * gas * recovery / heating) ** 0.5
    viscosity = evaluate(nozzle.viscosity, {"T": wall})
    reynolds = nozzle.pressure / (gas * wall) * velocity * nozzle.distance / viscosity
    nusselt = 0.029 * reynolds**0.8 * nozzle.prandtl**0.4 * (wall / recovery) ** 0.39 * heating**0.11
    return nusselt * viscosity * ratio * gas / (ratio - 1) / nozzle.prandtl / nozzle.distance
