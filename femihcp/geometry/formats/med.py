"""MED, as Salome writes it. Each element or node has one family, and each family lists the groups that it is in."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from femihcp.geometry.formats import contents
from femihcp.geometry.formats.contents import EXPORT_AGAIN, MeshFile, name_in
from femihcp.geometry.formats.decks import decoded
from femihcp.problem.arrays import Indices
from femihcp.problem.errors import refuse

_TYPES = {
    "vertex": "PO1 BAL",
    "line": "SE2 SE3",
    "triangle": "TR3 TR6 TR7",
    "quad": "QU4 QU8 QU9",
    "tetra": "TE4 T10",
    "pyramid": "PY5 P13",
    "wedge": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
_SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds.split()}
_OTHER_TYPES = {"POG": "polygon", "PO2": "quadratic polygon", "POE": "polyhedron"}
_NAME_BYTES = 80


def _groups_of_families(families: Any) -> dict[int, list[str]]:
    found = {}
    for family in families.values():
        raw = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
        names = (raw[start : start + _NAME_BYTES].partition(b"\0")[0] for start in range(0, len(raw), _NAME_BYTES))
        found[int(family.attrs["NUM"])] = [name for written in names if (name := decoded(written).strip())]
    return found


def _families(entities: Any) -> Iterator[tuple[int, Indices]]:
    numbers = np.asarray(entities["FAM"]) if "FAM" in entities else np.zeros(0, dtype=int)
    return ((int(number), np.flatnonzero(numbers == number)) for number in np.unique(numbers))


def _table(dataset: Any) -> Any:
    """It is stored column by column."""
    return np.asarray(dataset).reshape(-1, int(dataset.attrs["NBR"])).T


def _the_mesh(file: Any) -> tuple[Any, Any]:
    """The nodes and elements, and the families."""
    names = list(file.get("ENS_MAA", ()))
    if len(names) != 1:
        rule = f"holds {len(names)} meshes" + (f" ({', '.join(names)})" if names else "")
        raise refuse(rule, "Export one mesh alone. Salome joins several with Build Compound.")
    whole = file["ENS_MAA"][names[0]]
    if whole.attrs.get("TYP", 0):
        raise refuse("holds a structured grid, which is not read", "Export it as an unstructured mesh.")
    steps = [whole] if "NOE" in whole else [step for step in whole.values() if "NOE" in step]
    if len(steps) != 1:
        raise refuse(f"holds the mesh at {len(steps)} times", "Export it at one time.")
    return steps[0], whole["FAS"] if "FAS" in whole else file.get(f"FAS/{names[0]}", {})


def read_med(path: Path) -> MeshFile:
    import h5py

    if not h5py.is_hdf5(path):
        raise refuse("cannot be read as a MED mesh, as it is not an HDF5 file", EXPORT_AGAIN)
    with h5py.File(path, "r") as file:
        step, families = _the_mesh(file)
        mesh = MeshFile(contents.in_three_columns(_table(step["NOE/COO"])))
        of_nodes, of_elements = (_groups_of_families(families.get(key, {})) for key in ("NOEUD", "ELEME"))
        for number, members in _families(step["NOE"]):
            for name in of_nodes.get(number, ()):
                name_in(mesh.node_sets, name, members)
        for kind, block in step.get("MAI", {}).items():
            if kind not in _SHAPES:
                raise contents.unusual(_OTHER_TYPES.get(kind, kind))
            if "NOD" not in block:
                raise refuse("gives its cells by their faces, which is not read", "Export it with nodal connectivity.")
            elements = mesh.add(_SHAPES[kind], _table(block["NOD"]) - 1)
            for number, members in _families(block):
                # A family's own number is a name too. Family 0 holds what is in no group.
                for name in [*of_elements.get(number, ()), *([str(number)] if number else [])]:
                    name_in(mesh.groups, name, elements[members])
    return mesh
