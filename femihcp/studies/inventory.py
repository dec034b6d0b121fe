"""The solids and faces of the user's own model, as `check` and `mesh` list them."""

from contextlib import suppress
from typing import Any

import numpy as np

from femihcp.geometry.listing import Listed, listed_faces, listed_solids
from femihcp.geometry.naming import Names, names_of
from femihcp.geometry.own import parts_of
from femihcp.problem.bodies import MeshBody
from femihcp.problem.errors import InputError

#: Of solids, and of faces, only so many of the largest are listed.
_MOST = 300


def inventory(body: MeshBody) -> dict[str, Any]:
    """Sizes and points are in the body's `length_unit`. The case's names are left out while they have faults."""
    parts, unit = parts_of(body), body.length_unit
    names: Names | None = None
    with suppress(InputError):
        names = names_of(parts, body)

    def described(item: Listed, dimension: int, used: list[str]) -> dict[str, Any]:
        size = item.size / unit**dimension
        return {"size": size, "point": item.coordinates(unit), "in_file": list(item.names), "in_case": used}

    def regions(solid: int) -> list[str]:
        return [list(body.regions)[names.regions[solid]]] if names else []

    def boundaries(face: int) -> list[str]:
        patches = np.unique(parts.patches[parts.faces == face])
        return [name for name, own in names.boundaries.items() if np.isin(patches, own).any()] if names else []

    return {
        "dimension": parts.dimension,
        "length_unit": unit,
        "counts": {"solids": len(parts.volumes), "faces": int(parts.faces.max()) + 1},
        "solids": [described(item, parts.dimension, regions(item.index)) for item in listed_solids(parts, _MOST)],
        "faces": [described(item, parts.dimension - 1, boundaries(item.index)) for item in listed_faces(parts, _MOST)],
    }
