"""A wall as a chain of nodes with one at the sensor, for the methods that continue a record to the surface."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from femihcp.instruments.layout import sensor_point
from femihcp.inverse.planning import reference_temperature
from femihcp.problem import bodies
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.boundaries import STEFAN_BOLTZMANN, Boundary
from femihcp.problem.coatings import as_layers
from femihcp.problem.errors import refuse
from femihcp.problem.frames import variables_at
from femihcp.problem.materials import Material, diffusivity_at
from femihcp.problem.problem import Problem, materials_of
from femihcp.problem.quantities import evaluate, number

#: A resistance R is a link of this material with the shape factor 1/R.
_JOINT = Material(conductivity=1.0, volumetric_heat_capacity=0.0)
#: An infinite layer is cut off at this many heating depths.
_DEPTHS_KEPT = 8


@dataclass(frozen=True, eq=False)
class Chain:
    """Link i joins nodes i and i + 1. Everything is per unit area of the front.

    A link conducts k × `shapes`, and lends `volumes` (links, 2) to its two nodes; `kinds` number its material, and
    the last material stands for resistances. `capacities` are the joints' own. Each of the `laws` acts on the nodes
    with the areas or volumes beside it.
    """

    depths: Array
    shapes: Array
    volumes: Array
    kinds: Indices
    materials: list[Material]
    capacities: Array
    laws: list[tuple[Boundary, Array]]
    sensor: int
    known: Problem

    @property
    def initial(self) -> Array:
        body = self.known.body
        return evaluate(body.initial_temperature, variables_at(body, self.depths[:, None])) + 0.0 * self.depths

    def loads(self, times: Array) -> Array:
        """a, b and e (3, times, nodes), where a node gains a − b T − e T⁴ from all but the front's own law."""
        variables = {**variables_at(self.known.body, self.depths[:, None]), "t": times[:, None]}
        found = np.zeros((3, len(times), len(self.depths)))
        for law, weights in self.laws:
            h = evaluate(law.h, variables)
            radiance = STEFAN_BOLTZMANN * evaluate(law.emissivity, variables)
            gained = evaluate(law.flux, variables) + h * evaluate(law.fluid_temperature, variables)
            gained = gained + radiance * evaluate(law.surroundings, variables) ** 4
            for part, term in zip(found, (gained, h, radiance), strict=True):
                part += np.where(weights > 0, term, 0.0) * weights
        return found

    def imposed(self, times: Array) -> Array | None:
        """The temperature of the last node, if the back has one imposed."""
        law = self.known.boundaries.get("back")
        if law is None or law.temperature is None:
            return None
        return (
            evaluate(law.temperature, {**variables_at(self.known.body, self.depths[-1:, None]), "t": times}) + 0 * times
        )


@dataclass(frozen=True)
class Spacing:
    """Cells before the sensor: `first` in the first layer and `others` in each further one.

    Behind it they start at the heating depth of the time `shortest`, and each is `growth` longer than the last.
    """

    first: int
    others: int
    shortest: float
    longest: float
    growth: float


def chain_of(known: Problem, spacing: Spacing) -> Chain:
    """For a wall with one fitted sensor."""
    known = as_layers(known)
    body = known.body
    assert isinstance(body, bodies.Wall)
    (sensor,) = (sensor for sensor in known.sensors if sensor.fit)
    depth = float(sensor_point(sensor, body)[0, 0])
    materials = list(materials_of(known).values())
    depths = [0.0]
    kinds = list[int]()
    resistances = dict[int, float]()
    ends = list[tuple[int, int]]()

    def add_resistance(resistance: float) -> None:
        if resistance > 0:
            resistances[len(kinds)] = resistance
            depths.append(depths[-1])
            kinds.append(len(materials))

    add_resistance(number(known.boundaries["front"].surface_resistance))
    for index, nodes in enumerate(_layer_nodes(known, body, depth, spacing)):
        depths += list(nodes[1:])
        kinds += [index] * (len(nodes) - 1)
        front_side = len(kinds)
        add_resistance(number(body.layers[index].contact_resistance))
        ends.append((front_side, len(kinds)))
    places = np.array(depths)
    links = np.array(kinds)
    widths = np.diff(places)
    middles = (places[1:] + places[:-1]) / 2
    shapes = _area(body, middles) / np.array([resistances.get(link, width) for link, width in enumerate(widths)])
    volumes = np.column_stack([_volume(body, places[:-1], middles), _volume(body, middles, places[1:])])
    joints: list[Array] = [np.bincount(sides, minlength=len(places)) / 2 * _area(body, places) for sides in ends]
    capacities = sum(number(layer.contact_capacity) * joint for layer, joint in zip(body.layers, joints, strict=True))
    laws = list(_laws(known, body, places, links, volumes, joints))
    # At a resistance the first of the two nodes is the front side, where sensors are read.
    node = int(np.abs(places - depth).argmin())
    chain = Chain(places, shapes, volumes, links, [*materials, _JOINT], np.asarray(capacities), laws, node, known)
    if node == len(places) - 1 and chain.imposed(np.zeros(1)) is not None:
        rule = f'sensor "{sensor.name}" is on the back, whose temperature is imposed, so it says nothing of the front'
        raise refuse(rule, "Fit a sensor nearer the front.", key="sensors", value=depth)
    return chain


def delay_of(known: Problem) -> float:
    """The time that heat takes from the front to the fitted sensor, as (Σ thickness/√diffusivity)²."""
    chain = chain_of(known, Spacing(1, 1, 1.0, 1.0, 1.0))
    temperature = reference_temperature(known)
    roots = np.sqrt([diffusivity_at(material, temperature) for material in chain.materials[:-1]] + [math.inf])
    return float(np.sum((np.diff(chain.depths) / roots[chain.kinds])[: chain.sensor]) ** 2)


def on_nodes(halves: Array) -> Array:
    """What the links lend (links, 2), summed at each node."""
    return np.append(halves[:, 0], 0.0) + np.append(0.0, halves[:, 1])


def _layer_nodes(known: Problem, body: bodies.Wall, depth: float, spacing: Spacing) -> Iterator[Array]:
    top = 0.0
    delay = 0.0
    temperature = reference_temperature(known)
    for index, (layer, material) in enumerate(zip(body.layers, materials_of(known).values(), strict=True)):
        root = math.sqrt(diffusivity_at(material, temperature))
        bottom = top + number(layer.thickness)
        if math.isinf(bottom):
            bottom = max(top, depth) + _DEPTHS_KEPT * root * math.sqrt(spacing.longest)
        close = 1e-6 * (bottom - top)
        planes = [top, depth, bottom] if top + close < depth < bottom - close else [top, bottom]
        nodes = [np.array([top])]
        for near, far in pairwise(planes):
            if far <= depth + close:
                nodes.append(np.linspace(near, far, 1 + (spacing.others if index else spacing.first))[1:])
                continue
            # Distance over √diffusivity measures how long heat takes to arrive, whatever it passes through.
            size = root * (math.sqrt(spacing.shortest) + spacing.growth * delay)
            stretch = math.log1p(spacing.growth * (far - near) / size)
            shares = np.linspace(0, 1, 1 + max(2, math.ceil(stretch / spacing.growth)))[1:]
            nodes.append(near + (far - near) * np.expm1(stretch * shares) / math.expm1(stretch))
            delay += (far - near) / root
        yield np.concatenate(nodes)
        top = bottom


def _area(body: bodies.Wall, depths: Array) -> Array:
    if isinstance(body, bodies.Cylinder | bodies.Sphere):
        return (1 - depths / number(body.radius)).clip(0) ** (2 if isinstance(body, bodies.Sphere) else 1)
    return np.ones_like(depths)


def _volume(body: bodies.Wall, near: Array, far: Array) -> Array:
    """Simpson's rule, which is exact for all three shapes."""
    return (far - near) * (_area(body, near) + 4 * _area(body, (near + far) / 2) + _area(body, far)) / 6


def _laws(
    known: Problem, body: bodies.Wall, depths: Array, kinds: Indices, volumes: Array, joints: list[Array]
) -> Iterator[tuple[Boundary, Array]]:
    for index, (layer, joint) in enumerate(zip(body.layers, joints, strict=True)):
        if layer.source is not None:
            yield Boundary(flux=layer.source), on_nodes(volumes * (kinds == index)[:, None])
        if layer.contact_source is not None:
            yield Boundary(flux=layer.contact_source), joint
    if back := known.boundaries.get("back"):
        yield back, _area(body, depths) * (np.arange(len(depths)) == len(depths) - 1)
    if isinstance(body, bodies.Rod) and (side := known.boundaries.get("side")):
        yield side, on_nodes(volumes) * 4 / number(body.diameter)
