"""Groups from arrays that give each cell a tag, as in VTK and XDMF."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from femihcp.geometry.formats.contents import MeshFile, name_in

#: These arrays number the cells, or serve the program that wrote them.
_NOT_TAGS = re.compile(r"gmsh:geometrical|vtk(Ghost|Original).*|(Global|Pedigree)Element.*")
#: An array with more values than this numbers the cells, or is a result.
_MOST_TAGS = 1000


def _is_tags(key: str, values: Any) -> bool:
    if values.dtype.kind not in "iufU" or _NOT_TAGS.fullmatch(key):
        return False
    distinct = np.unique(values)
    whole = values.dtype.kind == "U" or np.all((np.abs(distinct) < 2**31) & (distinct == np.round(distinct)))
    return bool(whole) and len(distinct) <= _MOST_TAGS


def add_tags(mesh: MeshFile, arrays: Mapping[str, Any], fields: Mapping[str, Any]) -> None:
    """`arrays` have a value for each element. One of the `fields` may give its own name to a tag and a dimension.

    A text is a name. The numbers of the first array are names too, and with several each has its array's in front.
    """
    dimensions = np.repeat([block.dimension for block in mesh.blocks], np.diff(mesh.starts))
    names = {tuple(np.ravel(pair).tolist()): name for name, pair in fields.items() if np.size(pair) == 2}
    tags = {key: values for key, values in arrays.items() if values.shape == dimensions.shape and _is_tags(key, values)}
    numbered = [key for key in tags if tags[key].dtype.kind != "U"]
    numbered.sort(key=lambda key: (key != "gmsh:physical", tags[key].dtype.kind == "f"))
    bare = not mesh.groups or "gmsh:physical" in tags
    for index, key in enumerate(numbered):
        for tag, dimension in np.unique(np.column_stack([tags[key].astype(int), dimensions]), axis=0).tolist():
            members = np.flatnonzero((tags[key] == tag) & (dimensions == dimension))
            if bare and not index:
                name_in(mesh.groups, names.get((tag, dimension), str(tag)), members)
            if len(numbered) > 1 or not bare:
                name_in(mesh.groups, f"{key} {tag}", members)
    for values in (tags[key] for key in tags if key not in numbered):
        for name in filter(None, np.unique(values).tolist()):
            name_in(mesh.groups, name, np.flatnonzero(values == name))
