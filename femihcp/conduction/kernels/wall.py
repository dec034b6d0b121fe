"""Plane layered walls and rods, exactly."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from femihcp.conduction.kernels.laplace import invert
from femihcp.conduction.kernels.plate import half_space, insulated_plate
from femihcp.conduction.model import Laws, Places, Response, Work
from femihcp.problem import bodies
from femihcp.problem.arrays import Array
from femihcp.problem.boundaries import Boundary, net_flux
from femihcp.problem.materials import Material, capacity_at, conductivity_at
from femihcp.problem.quantities import number


def drive(law: Boundary, initial: float) -> tuple[float, float]:
    """A steady linear law as (net flux at the initial temperature, h)."""
    return float(net_flux(law, {"T": initial})), number(law.h)


class WallKernel:
    """Closed forms for a half-space and an insulated plate; for all else, Laplace inversion through the layers.

    Coatings are among the `body`'s layers, and the places' depths are counted from `top` below its front.
    """

    name = "analytic wall"
    accuracy = 1e-6

    def __init__(
        self, body: bodies.Plate | bodies.Rod, materials: Sequence[Material], start: float, work: Work, top: float = 0.0
    ):
        self.body, self.start, self.work, self.top = body, start, work, top
        self.initial = number(body.initial_temperature)
        self.conductivities = [float(conductivity_at(material, self.initial)) for material in materials]
        self.capacities = [float(capacity_at(material, self.initial)) for material in materials]
        self.widths = [number(layer.thickness) for layer in body.layers]

    def solve(self, laws: Laws, times: Array, places: Sequence[Places]) -> Response:
        self.work.forward_solves += 1
        faces = {"front": -self.top, "back": sum(self.widths) - self.top}
        depths = np.concatenate(
            [0 * place.points[:, 0] + faces.get(place.boundary or "", place.points[:, 0]) for place in places]
        )
        rises = self._closed_form(laws, times - self.start, depths)
        if rises is None:
            rises = invert(lambda s: self.transform(laws, s, depths), times - self.start)
        return Response(np.split(self.initial + rises, np.cumsum([len(place.points) for place in places])[:-1], axis=1))

    def _closed_form(self, laws: Laws, elapsed: Array, depths: Array) -> Array | None:
        front = laws.get("front", Boundary())
        if len(self.widths) > 1 or laws.keys() - {"front"} or self.body.layers[0].source or front.surface_resistance:
            return None
        (flux, h), conductivity, width = drive(front, self.initial), self.conductivities[0], self.widths[0]
        diffusivity = conductivity / self.capacities[0]
        if math.isinf(width):
            return flux * half_space(depths, elapsed, conductivity, diffusivity, h)
        if h * width / conductivity > 1e-4:  # The series cancels as Bi goes to zero.
            return flux * insulated_plate(depths, elapsed, width, conductivity, diffusivity, h)
        return None

    def transform(self, laws: Laws, s: Any, depths: Array) -> Any:
        """The image (s, depths) of the rise."""
        depths = depths + self.top
        back, front = (laws.get(name, Boundary()) for name in ("back", "front"))
        layers, admittance, offset = self._sweep_to_front(laws, s)
        admittance, offset = _through(admittance, offset, number(front.surface_resistance))
        flux, h = drive(front, self.initial)
        outer = (flux / s - offset) / (admittance + h)
        flow, rise = admittance * outer + offset, outer
        rise = rise - number(front.surface_resistance) * flow

        found, top = np.zeros((len(s), len(depths)), dtype=complex), 0.0
        slack = 1e-9 * sum(width for width in self.widths if math.isfinite(width))
        for layer, width, (rate, impedance, decay, level, echo, shift) in zip(
            self.body.layers, self.widths, layers, strict=True
        ):
            inward = (rise - level - shift * decay) / (1 + echo * decay**2)
            outward = echo * inward * decay + shift
            inside = depths > (top + slack if top else -math.inf)
            along = np.clip(depths[inside] - top, 0, width)
            found[:, inside] = level[:, None] + inward[:, None] * np.exp(-rate[:, None] * along)
            if math.isfinite(width):
                found[:, inside] += outward[:, None] * np.exp(-rate[:, None] * (width - along))
            rise, flow = level + inward * decay + outward, impedance * (inward * decay - outward)
            shunted = flow - number(layer.contact_capacity) / 2 * s * rise + number(layer.contact_source) / 2 / s
            rise, top = rise - number(layer.contact_resistance) * shunted, top + width
        found[:, depths <= slack] = outer[:, None]
        found[:, depths >= top - slack] -= (number(back.surface_resistance) * flow)[:, None]
        return found

    def _sweep_to_front(self, laws: Laws, s: Any) -> tuple[list[tuple[Any, ...]], Any, Any]:
        """Carry "flow inward = admittance × rise + offset" from the back to the front.

        In a layer the rise is level + a e^(−rate x) + b e^(−rate (width − x)), with b = echo a decay + shift. Only
        decaying exponentials appear, so thick layers and short times cannot overflow.
        """
        back = laws.get("back", Boundary())
        flux, h = drive(back, self.initial)
        admittance, offset = _through(h + 0 * s, -flux / s, number(back.surface_resistance))
        perimeter = 4 / number(self.body.diameter) if isinstance(self.body, bodies.Rod) else 0.0
        side_gain, side_loss = (perimeter * term for term in drive(laws.get("side", Boundary()), self.initial))
        layers = []
        for index, layer in reversed(list(enumerate(self.body.layers))):
            stored, made = number(layer.contact_capacity) / 2 * s, number(layer.contact_source) / 2 / s
            admittance, offset = _through(admittance + stored, offset - made, number(layer.contact_resistance))
            admittance, offset = admittance + stored, offset - made
            sink = self.capacities[index] * s + side_loss
            rate, level = np.sqrt(sink / self.conductivities[index]), (number(layer.source) + side_gain) / (s * sink)
            impedance = self.conductivities[index] * rate
            decay = np.exp(-rate * self.widths[index]) if math.isfinite(self.widths[index]) else 0 * s
            echo = (impedance - admittance) / (impedance + admittance)
            shift = -(offset + admittance * level) / (impedance + admittance)
            layers.append((rate, impedance, decay, level, echo, shift))
            admittance = impedance * (1 - echo * decay**2) / (1 + echo * decay**2)
            offset = -(admittance + impedance) * shift * decay - admittance * level
        return layers[::-1], admittance, offset


def _through(admittance: Any, offset: Any, resistance: float) -> tuple[Any, Any]:
    return admittance / (1 + resistance * admittance), offset / (1 + resistance * admittance)
