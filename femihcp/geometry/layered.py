"""Layered walls and blocks. They are products of graded lines, which keeps thin layers cheap and needs no Gmsh."""

import math
from collections.abc import Sequence

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.mesh import Mesh, elevate
from femihcp.geometry.sizing import Sizing
from femihcp.problem import bodies
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.frames import boundary_names
from femihcp.problem.interior import resists
from femihcp.problem.limits import require_nodes
from femihcp.problem.quantities import number, variables_of

#: An infinite layer is cut off at this many heating depths, where erfc is below 1e-8.
_DEPTHS_KEPT = 8
_LEAST_PER_LAYER = {1: 6, 2: 2, 3: 1}
#: A layer has so many times more elements to carry a given profile, or a front of latent heat at any depth.
_FOR_PROFILES, _FOR_FRONTS = 6, 8


def layered_mesh(body: bodies.Layered, sizing: Sizing, reach: float = 0.0) -> Mesh:
    """`reach` is the deepest reading, which an infinite layer must include."""
    sizes = [number(size) for size in body.size] if isinstance(body, bodies.Block) else []
    lateral = sizing.surface_size(len(sizes) + 1, math.prod(sizes), bool(sizing.detailed)) if sizes else math.inf
    require_nodes(math.prod(2 * size / lateral for size in sizes) * 3, len(sizes) + 1)
    lines = [_across(size, lateral, sizing.with_layering(1.0), body) for size in sizes]
    layers = depth_nodes(body, sizing, lateral, reach)

    depths, slabs, regions, contacts = list(layers[0][:1]), list[int](), list[int](), {}
    for index, (layer, nodes) in enumerate(zip(body.layers, layers, strict=True)):
        slabs += range(len(depths) - 1, len(depths) + len(nodes) - 2)
        regions += [index] * (len(nodes) - 1)
        depths += list(nodes[1:])
        if resists(layer.contact_resistance):
            contacts[index] = (len(depths) - 1, len(depths))
            depths.append(depths[-1])
        elif layer.contact_source is not None or layer.contact_capacity is not None:
            contacts[index] = (len(depths) - 1, len(depths) - 1)

    require_nodes(2 * len(depths) * math.prod(2 * len(line) for line in lines), len(sizes) + 1)
    grid = np.stack(np.meshgrid(*lines, np.array(depths), indexing="ij"), axis=-1)
    numbers = np.arange(grid[..., 0].size).reshape(grid.shape[:-1])
    cells, slab_of = _simplices(numbers, np.array(slabs))
    faces = {"front": _simplices(numbers[..., 0])[0], "back": _simplices(numbers[..., -1])[0]}
    if sizes:
        walls = [np.asarray(numbers.take(end, axis)) for axis in range(len(sizes)) for end in (0, -1)]
        faces["sides"] = np.vstack([_simplices(wall, np.array(slabs))[0] for wall in walls])
    named = boundary_names(body) or ()  # type: ignore[arg-type]
    return elevate(
        grid.reshape(-1, grid.shape[-1]),
        cells,
        np.array(regions)[slab_of],
        tuple(f"layer {index}" for index in range(len(body.layers))),
        {name: facets for name, facets in faces.items() if name in named},
        joints={
            index: (_simplices(numbers[..., front])[0], _simplices(numbers[..., back])[0])
            for index, (front, back) in contacts.items()
        },
    )


def _simplices(numbers: Indices, slabs: Indices | None = None) -> tuple[Indices, Indices]:
    """The simplices that fill a grid of node numbers, and where each is among the `slabs` of the last axis."""
    if numbers.ndim == 0:
        return numbers.reshape(1, 1), np.zeros(1, dtype=int)
    slabs = np.arange(numbers.shape[-1] - 1) if slabs is None else slabs
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    offsets: dict[int, Sequence[tuple[int, ...]]] = {
        1: [(0,), (1,)],
        2: square,
        3: [(*corner, level) for level in (0, 1) for corner in square],
    }
    starts = np.meshgrid(*(np.arange(count - 1) for count in numbers.shape[:-1]), slabs, indexing="ij")
    corners = [numbers[tuple(map(np.add, starts, offset))].ravel() for offset in offsets[numbers.ndim]]
    pieces, parents = simplices.split(("line", "quad", "hexahedron")[numbers.ndim - 1], np.column_stack(corners))
    return pieces, parents % len(slabs)


def graded(length: float, start: float, end: float, growth: float, largest: float) -> Array:
    """Nodes from 0 to `length`, with elements that grow from the sizes `start` and `end` up to `largest`."""
    half = np.geomspace(min(start, end, largest, length) / 20, length / 2, 400)
    samples = np.concatenate([[0], half, length - half[-2::-1], [length]])
    middles = (samples[1:] + samples[:-1]) / 2
    sizes = np.minimum(np.minimum(start + growth * middles, end + growth * (length - middles)), largest)
    counted = np.concatenate([[0], np.cumsum(np.diff(samples) / sizes)])
    require_nodes(2 * counted[-1], 1)
    return np.interp(np.linspace(0, counted[-1], max(1, math.ceil(counted[-1] - 1e-3)) + 1), counted, samples)


def _across(length: float, size: float, sizing: Sizing, body: bodies.Layered) -> Array:
    dimension = len(getattr(body, "size", ())) + 1
    slowest = sizing.diffusivity_range(dimension)[0]
    edge = sizing.first_layer(dimension, slowest) if "sides" in sizing.heated else math.inf
    return graded(length, edge, edge, sizing.growth(dimension), min(size, length / 2))


def varies_in_depth(body: bodies.Layered) -> bool:
    """Whether the initial temperature does."""
    along_face = {"x", "y", "s"} if isinstance(body, bodies.Block) else set()
    return bool(variables_of(body.initial_temperature) - along_face)


def depth_nodes(body: bodies.Layered, sizing: Sizing, lateral: float = math.inf, reach: float = 0.0) -> list[Array]:
    """The depths of each layer's nodes, graded from every plane at which heat enters."""
    dimension = len(getattr(body, "size", ())) + 1
    growth = sizing.layer_growth(dimension)
    roots = np.sqrt([diffusivity for _, diffusivity in sizing.diffusivities[: len(body.layers)]])
    widths = np.array([number(layer.thickness) for layer in body.layers])
    if math.isinf(widths[-1]):
        heated = _DEPTHS_KEPT * roots[-1] * math.sqrt(sizing.longest)
        widths[-1] = heated + max(0.0, reach - widths[:-1].sum())
    planes = np.concatenate([[0], np.cumsum(widths)])
    # Distance over √diffusivity measures how long heat takes to arrive, whatever it passes through.
    delays = np.concatenate([[0], np.cumsum(widths / roots)])
    entries = {0} | ({len(widths)} if "back" in sizing.heated else set())
    for index, layer in enumerate(body.layers):
        entries |= {index, index + 1} if layer.source is not None else set()
        entries |= {index + 1} if layer.contact_source is not None else set()

    # A ripple of wavenumber κ dies away within the depth √(k through/k along)/κ.
    tensors = [sizing.tensor(region, dimension) for region, _ in sizing.diffusivities]
    flattening = [math.sqrt(tensor[-1, -1] / np.linalg.eigvalsh(tensor)[-1]) for tensor in tensors]

    def size_at(plane: int, layer: int) -> float:
        delay, distance = (min(abs(along[plane] - along[entry]) for entry in entries) for along in (delays, planes))
        in_time = sizing.first_layer(dimension, roots[layer] ** 2) + growth * delay * roots[layer]
        return min(in_time, 0.7 * lateral * flattening[layer] / sizing.layering + growth * distance)

    varied = varies_in_depth(body) or any(variables_of(layer.source) - {"t"} for layer in body.layers)
    least = _LEAST_PER_LAYER[dimension] * sizing.resolution.refinement * sizing.layering
    least *= _FOR_FRONTS if sizing.fronts else _FOR_PROFILES if varied else 1
    # A wall has no elements along its surface, so there `size` limits those through it.
    largest = (sizing.resolution.size or math.inf) / sizing.resolution.refinement if dimension == 1 else math.inf
    return [
        planes[index]
        + graded(width, size_at(index, index), size_at(index + 1, index), growth, min(width / least, largest))
        for index, width in enumerate(widths)
    ]
