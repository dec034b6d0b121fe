"""The inputs of a linear model that are no term of a boundary's flux: an imposed temperature, a source, a resistance.

An input is (owner, key), as the two parts of its path: ("front", "temperature"), or ("body.layers.0", "source").
"""

from dataclasses import replace

import numpy as np

from femihcp.conduction.assembly import Patch, patch
from femihcp.conduction.discretisation import Discretisation
from femihcp.problem import bodies
from femihcp.problem.arrays import Array, Sparse

#: A temperature is imposed through an h that is this many times the conductance of the cells beneath it. The wall then
#: lags by a ten-thousandth of the fall across one cell, and rounding loses four digits.
_FIRMLY = 1e4


def joint_of(space: Discretisation, owner: str) -> int:
    """The number that the joint of a layer, or a contact, has among the mesh's."""
    body, index = space.body, int(owner.rpartition(".")[2])
    if isinstance(body, bodies.Layered) and owner.startswith("body.contacts."):
        return min(map(list(bodies.region_materials(body)).index, body.contacts[index].between))
    return index


def across_joint(space: Discretisation, joint: int) -> Patch:
    """It reads the temperature of the front side less that of the back."""
    front, back = (patch(space.points, facets, space.weight) for facets in space.mesh.joints[joint])
    return replace(front, values=front.values - back.values)


def inner_load(space: Discretisation, owner: str, key: str) -> Array:
    """The nodal load of a unit source; for a resistance, that of a unit flux taken from one side to the other."""
    mesh, index = space.mesh, joint_of(space, owner)
    if key == "source":
        return patch(space.points, mesh.cells[mesh.cell_regions == index], space.weight).load(1.0)
    if key == "contact_source":
        return np.asarray(
            np.mean([patch(space.points, side, space.weight).load(1.0) for side in mesh.joints[index]], 0)
        )
    return across_joint(space, index).load(1.0)


def imposing_matrix(space: Discretisation, name: str, stiffness: Sparse) -> Sparse:
    """K such that the load K (u − T) holds a boundary at the temperature u."""
    face = space.face(name)
    mass = face.patch.mass()
    return _FIRMLY * float(np.max(stiffness.diagonal()[face.nodes] / mass.diagonal()[face.nodes])) * mass
