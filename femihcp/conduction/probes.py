"""Reading a nodal field at places."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary, ref

import numpy as np
from scipy import sparse

from femihcp.conduction.discretisation import Discretisation
from femihcp.conduction.model import Places
from femihcp.geometry.locate import Located, locate
from femihcp.geometry.mesh import Mesh
from femihcp.problem.arrays import Array, Flags, Indices, Sparse

#: A point this near a film, as a share of the body's size, is read on the film's outer side.
_ON_FILM = 1e-7
#: Where places were last found, with the nodes of those facets. Meshes that differ only in their layers share it.
_located: WeakKeyDictionary[Places, tuple[Array, Located]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Probe:
    """`matrix` reads at `points`. `moved` is how far each place was from its boundary, or else outside the body."""

    matrix: Sparse
    points: Array
    moved: Array


#: With no film or coating, all models of one mesh read it alike. A fit of a property makes a new one for each trial.
_on_bare_mesh: WeakKeyDictionary[Places, tuple[ref[Mesh], Probe]] = WeakKeyDictionary()


def probe(space: Discretisation, places: Places) -> Probe:
    if space.size > len(space.mesh.points):
        return _probe(space, places)
    if places not in _on_bare_mesh or _on_bare_mesh[places][0]() is not space.mesh:
        _on_bare_mesh[places] = ref(space.mesh), _probe(space, places)
    return _on_bare_mesh[places][1]


def _probe(space: Discretisation, places: Places) -> Probe:
    if places.boundary is None:
        return _inside(space, places.points)
    facets = space.face(places.boundary).facets
    found = _on_facets(space, facets, places)
    matrix = found.sampler(facets, space.size)
    feet = matrix @ space.points
    if not places.depth:
        return Probe(matrix, feet, found.distance)
    shell = space.shells.get(places.boundary)
    if shell is not None and places.depth <= shell.thickness:
        return Probe(shell.sampler(found, shell.thickness - places.depth, space.size), feet, found.distance)
    depth = places.depth - (shell.thickness if shell else 0.0)
    below = _inside(space, feet - depth * found.normals(space.points, facets))
    return Probe(below.matrix, below.points, np.maximum(found.distance, below.moved))


def _on_facets(space: Discretisation, facets: Indices, places: Places) -> Located:
    nodes = space.points[facets]
    if (
        places not in _located
        and places.found
        and (own := places.found[0].boundaries.get(places.boundary or "")) is not None
    ):
        _located[places] = places.found[0].points[own], places.found[1]
    if places not in _located or not np.array_equal(_located[places][0], nodes):
        _located[places] = nodes, locate(space.points, facets, places.points)
    return _located[places][1]


def _inside(space: Discretisation, points: Array) -> Probe:
    mesh = space.mesh
    # At a contact resistance the temperature has two values; the reading is on the side nearer the front.
    nudged = points - 1e-9 * np.ptp(mesh.points[:, -1]) * np.eye(mesh.dimension)[-1] if mesh.joints else points
    found = locate(mesh.points, mesh.cells, nudged)
    matrix = found.sampler(mesh.cells, space.size)
    near = _ON_FILM * mesh.extent
    for name in dict.fromkeys([*space.shells, *space.films]):
        facets = space.face(name).facets
        outer = locate(space.points, facets, points)
        on_top = outer.distance <= found.distance + near
        if (shell := space.shells.get(name)) is not None:
            # A point on the true bare surface may lie outside flat facets, and is still beneath the coating.
            within = on_top & (outer.distance > shell.sags(outer))
            matrix = _rows(~within, matrix) + _rows(within, shell.sampler(outer, outer.distance, space.size))
            on_top = within & (outer.distance >= (1 - _ON_FILM) * shell.thickness)
        matrix = _rows(~on_top, matrix) + _rows(on_top, outer.sampler(facets, space.size))
    return Probe(sparse.csr_array(matrix), matrix @ space.points, found.distance)


def _rows(chosen: Flags, matrix: Sparse) -> Sparse:
    return sparse.diags_array(chosen.astype(float)) @ matrix
