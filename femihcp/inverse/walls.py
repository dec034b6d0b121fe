"""The plane wall that lies under each point of a boundary, and when it can stand for the body."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from femihcp.conduction.model import Places
from femihcp.geometry.locate import Located, locate
from femihcp.geometry.mesh import Mesh, owners
from femihcp.geometry.simplices import unit, vertices_of
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.planning import reference_temperature
from femihcp.problem import bodies
from femihcp.problem.anisotropy import in_three_axes
from femihcp.problem.arrays import Array, Indices, Sparse
from femihcp.problem.coatings import coated_thickness
from femihcp.problem.formula import SPACE
from femihcp.problem.materials import conductivity_at, is_isotropic, seen_from
from femihcp.problem.measurements import Sensor
from femihcp.problem.paths import walk
from femihcp.problem.problem import Problem, materials_of
from femihcp.problem.quantities import Unknown, number, variables_of

#: What lies deeper than so many heating depths √(α t) changes the surface's temperature by less than 10⁻⁴.
_REACH = 3.0
#: Walls are tabulated at thicknesses and conductivities this ratio apart, between which an answer is straight to 0.3%.
#: The ratio grows where that would take more than so many walls of one kind.
_RUNG, _MOST_WALLS = 1.25, 32
#: Values within this ratio count as one.
_SAME = 1.002
#: So small a share of the points, which lie at knife edges, may be thinner than the thinnest wall of the table.
_SLIVERS = 0.005


@dataclass(frozen=True)
class LocalWall:
    """Its `layers`, from the boundary `front` to the boundary `back`. A material that conducts differently in each
    direction is crossed along the `normal`, which is in the material's three axes.
    """

    layers: tuple[bodies.Layer, ...]
    front: str
    back: str | None = None
    normal: tuple[float, ...] | None = None

    def side(self, boundary: str) -> str:
        """The name that a boundary has on the wall's plate."""
        return "back" if self.front != boundary == self.back else "front"


@dataclass(frozen=True, eq=False)
class LocalWalls:
    """The wall under each point is a mean of the `walls`, with the `weights` (walls, points)."""

    walls: list[LocalWall]
    weights: Sparse

    def __iter__(self) -> Iterator[tuple[LocalWall, Indices, Array]]:
        """Each wall with its points, and its weight at them."""
        for index, wall in enumerate(self.walls):
            own = slice(*self.weights.indptr[index : index + 2])
            if own.stop > own.start:
                yield wall, self.weights.indices[own], self.weights.data[own]

    @property
    def commonest(self) -> LocalWall:
        return self.walls[int(self.weights.sum(axis=1).argmax())]

    def at(self, points: Indices) -> "LocalWalls":
        return LocalWalls(self.walls, sparse.csr_array(self.weights[:, points]))


@dataclass(frozen=True, eq=False)
class Feet:
    """Points on a `boundary`: where they are `found` on its facets, the outward `normals`, and the `regions` below."""

    boundary: str
    found: Located
    points: Array
    normals: Array
    regions: Indices

    def materials(self, mesh: Mesh, known: Problem) -> Indices:
        """A number for the material under each point."""
        names = bodies.region_materials(known.body)
        return np.asarray(np.unique([names[region] for region in mesh.regions], return_inverse=True)[1][self.regions])

    def from_joints(self, mesh: Mesh, known: Problem) -> Array:
        """How far each point is from the nearest one on another material; infinite if there is none."""
        materials = self.materials(mesh, known)
        distances = np.full(len(materials), np.inf)
        for own in (materials == material for material in np.unique(materials)):
            if not own.all():
                distances[own] = KDTree(self.points[~own]).query(self.points[own])[0]
        return distances

    def heating_depths(self, experiment: Experiment, time: float) -> Array:
        """√(α t) under each point, with the mean α of all directions."""
        diffusivities = np.array([experiment.sizing.tensor(name, 3).trace() / 3 for name in experiment.mesh.regions])
        return np.sqrt(diffusivities[self.regions] * (time - experiment.start))


_feet: WeakKeyDictionary[Places, tuple[Mesh, Feet]] = WeakKeyDictionary()


def feet_of(mesh: Mesh, places: Places) -> Feet:
    """The nearest points of their boundary to some places."""
    assert places.boundary is not None
    if places not in _feet or _feet[places][0] is not mesh:
        facets = mesh.boundaries[places.boundary]
        is_known = places.found and places.found[0] is mesh
        found = places.found[1] if places.found and is_known else locate(mesh.points, facets, places.points)
        regions = mesh.cell_regions[owners(vertices_of(mesh.cells), vertices_of(facets))][found.index]
        points = found.sampler(facets, len(mesh.points)) @ mesh.points
        _feet[places] = mesh, Feet(places.boundary, found, points, found.normals(mesh.points, facets), regions)
    return _feet[places][1]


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


def wall_under(problem: Problem, wall: LocalWall, read: str, depth: float, times: Array) -> Problem:
    """The wall as a plate with its boundaries' laws, and a virtual sensor at a depth below the boundary `read`."""
    names = {"front": wall.front, "back": wall.back}
    faces = {side: problem.boundaries[name] for side, name in names.items() if name and name in problem.boundaries}
    body = bodies.Plate(layers=wall.layers, initial_temperature=problem.body.initial_temperature)
    materials = problem.materials
    if wall.normal is not None:
        materials = {name: seen_from(material, wall.normal) for name, material in materials.items()}
    whole = coated_thickness(body, faces)
    depth = max(whole - depth, 0.0) if wall.side(read) == "back" else min(depth, whole)
    sensors = (Sensor(name="point", times=times, depth=depth),)
    return Problem(body=body, materials=materials, boundaries=faces, sensors=sensors, start=problem.start)


def true_walls(experiment: Experiment, places: Places, halved: bool = False) -> LocalWalls:
    """What a ray along the inward normal meets under each place: regions, contacts, and the boundary at the far side.

    A wall with the same boundary on both sides, such as a fin, is `halved` if both are taken to be heated alike.
    """
    from femihcp.geometry.crossings import trace

    body = experiment.nominal.body
    if isinstance(body, bodies.Block) and places.boundary in ("front", "back"):
        return LocalWalls([LocalWall(body.layers, "front", "back")], sparse.csr_array(np.ones((1, len(places.points)))))
    mesh = experiment.mesh
    feet = feet_of(mesh, places)
    regions, lengths, exits = trace(mesh, feet.points, -feet.normals, feet.regions)
    if halved:
        is_own = exits == list(mesh.boundaries).index(feet.boundary)
        ends = np.minimum(lengths[is_own].cumsum(axis=1), lengths[is_own].sum(axis=1, keepdims=True) / 2)
        lengths[is_own] = np.diff(ends, axis=1, prepend=0.0)
        exits[is_own] = -1
    heating_depths = np.ones(lengths.shape)
    for index, region in enumerate(mesh.regions):
        diffusivities = experiment.sizing.diffusivity_along(region, feet.normals) + np.zeros(len(lengths))
        depths = np.sqrt(diffusivities * (experiment.end - experiment.start))
        heating_depths = np.where(regions == index, depths[:, None], heating_depths)
    is_deep = (lengths / heating_depths).cumsum(axis=1) > _REACH
    lengths[is_deep] = np.inf
    regions[(lengths == 0) | (is_deep.cumsum(axis=1) > 1)] = -1
    exits[is_deep.any(axis=1)] = -1
    return _tabulated(experiment, feet, regions, lengths, exits)


def classical_walls(experiment: Experiment, places: Places) -> LocalWalls:
    """Those of the one-dimensional reduction. Under a drawn shape they are the papers': its wall, or a half-space."""
    body = experiment.nominal.body
    if isinstance(body, bodies.Block | bodies.MeshBody):
        return true_walls(experiment, places, halved=True)
    feet = feet_of(experiment.mesh, places)
    other = {"outer": "inner", "surface": "inner", "inner": "outer" if body.shape == "thick_cylinder" else "surface"}
    thickness = number(getattr(body, "wall", None)) if feet.boundary in other else 0.0
    back = list(experiment.mesh.boundaries).index(other[feet.boundary]) if thickness else -1
    lengths = np.full((len(feet.points), 1), thickness or math.inf)
    return _tabulated(experiment, feet, feet.regions[:, None], lengths, np.full(len(lengths), back))


def _tabulated(experiment: Experiment, feet: Feet, regions: Indices, lengths: Array, exits: Indices) -> LocalWalls:
    """From each point's `regions` and `lengths` (points, k), and the number of the boundary behind it."""
    mesh, known = experiment.mesh, experiment.nominal
    digits = np.column_stack([regions + 1, exits + 1, np.isinf(lengths).any(axis=1)])
    kinds = np.zeros(len(digits), dtype=np.int64)
    for column in digits.T[digits.any(axis=0)]:
        kinds = np.unique(kinds * (column.max() + 1) + column, return_inverse=True)[1]
    walls, blocks = [], []
    for kind in range(kinds.max() + 1):
        rows = np.flatnonzero(kinds == kind)
        names = [mesh.regions[region] for region in regions[rows[0]] if region >= 0]
        back = list(mesh.boundaries)[exits[rows[0]]] if exits[rows[0]] >= 0 else None
        conductivities, normals = _through(known, names, in_three_axes(known.body, feet.normals[rows]))
        rungs, weights = _interpolation(np.column_stack([lengths[rows, : len(names)], conductivities]))
        for *thicknesses, conductivity in rungs.tolist():
            normal = None if normals is None else tuple(normals[np.abs(normals[:, 0] - conductivity).argmin(), 1:])
            walls.append(LocalWall(_layers(known.body, names, thicknesses), feet.boundary, back, normal))
        blocks.append(weights @ sparse.eye_array(len(kinds), format="csr")[rows])
    return LocalWalls(walls, sparse.vstack(blocks, format="csr"))


def _layers(body: bodies.Body, regions: list[str], thicknesses: list[float]) -> tuple[bodies.Layer, ...]:
    materials = bodies.region_materials(body)
    return tuple(
        bodies.Layer(thickness, materials[region], bodies.resistance_between(body, region, following))
        for region, following, thickness in zip(regions, [*regions[1:], ""], thicknesses, strict=True)
    )


def _through(known: Problem, regions: list[str], normals: Array) -> tuple[Array, Array | None]:
    """Of the first anisotropic region: the conductivity along each normal, and a table (k, 4) of conductivities with
    their directions, from the least of those to the greatest.
    """
    materials = materials_of(known)
    material = next((materials[region] for region in regions if not is_isotropic(materials[region])), None)
    if material is None:
        return np.ones(len(normals)), None
    temperature = reference_temperature(known)
    found = conductivity_at(material, temperature, normals)
    least, most = normals[found.argmin()], normals[found.argmax()]
    path = unit(np.linspace(least, math.copysign(1, least @ most) * most, 2000))
    return found, np.column_stack([conductivity_at(material, temperature, path), path])


def _interpolation(values: Array) -> tuple[Array, Sparse]:
    """The rungs (walls, k) of a table, and the weights (walls, points) that give the `values` (points, k) from them."""
    lows, highs = np.quantile(values, [_SLIVERS, 1], axis=0, method="lower")
    varying = np.flatnonzero(highs > _SAME * lows)
    ratio = _RUNG
    while True:
        counts = np.ceil(np.log(highs[varying] / lows[varying]) / math.log(ratio)).astype(int) + 1
        ladders = list(map(np.geomspace, lows[varying], highs[varying], counts))
        places = [
            np.interp(column, own, np.arange(len(own))) for column, own in zip(values.T[varying], ladders, strict=True)
        ]
        numbers, weights = np.zeros((1, len(values)), dtype=int), np.ones((1, len(values)))
        for place, count in zip(places, counts, strict=True):
            below = np.minimum(place.astype(int), count - 2)
            numbers = np.vstack([numbers * count + below, numbers * count + below + 1])
            weights = np.vstack([weights * (below + 1 - place), weights * (place - below)])
        weights[weights < _SAME - 1] = 0
        used, rows = np.unique(numbers[weights > 0], return_inverse=True)
        if len(used) <= _MOST_WALLS or counts.max() == 2:
            break
        ratio **= 1.25
    rungs = np.tile(np.median(values, axis=0), (len(used), 1))
    rungs[:, varying] = np.array(list(product(*ladders)))[used]
    weights /= weights.sum(axis=0)
    return rungs, sparse.csr_array((weights[weights > 0], (rows, np.nonzero(weights)[1])))
