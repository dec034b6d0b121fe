"""Exodus II, in classic netCDF or in HDF5: element blocks, element sets, side sets and node sets."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from femihcp.geometry.formats import contents
from femihcp.geometry.formats.contents import EXPORT_AGAIN, SHAPES, MeshFile, corner_lists, joined, name_in
from femihcp.geometry.formats.decks import decoded
from femihcp.problem.arrays import Indices
from femihcp.problem.errors import refuse

#: By the first three letters of a type. A SHELL's shape depends on its number of nodes.
_SHAPES = {"TET": "tetra", "PYR": "pyramid", "WED": "wedge", "HEX": "hexahedron", "TRI": "triangle", "QUA": "quad"}
_SHAPES |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), "line") | dict.fromkeys(("SPH", "CIR"), "vertex")
_SHELLS = {2: "line", 3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_SIDES = {
    "line": corner_lists("12 21"),
    "triangle": corner_lists("12 23 31"),
    "quad": corner_lists("12 23 34 41"),
    "tetra": corner_lists("124 234 143 132"),
    "pyramid": corner_lists("125 235 345 415 1432"),
    "wedge": corner_lists("1254 2365 1463 132 456"),
    "hexahedron": corner_lists("1265 2376 3487 1584 1432 5678"),
}
#: The two faces of a shell come before its edges.
_SHELL_SIDES = _SIDES | {"triangle": corner_lists("123 132 12 23 31"), "quad": corner_lists("1234 1432 12 23 34 41")}


@contextmanager
def _variables(path: Path) -> Iterator[Mapping[str, Any]]:
    import h5py
    from scipy.io import netcdf_file

    with path.open("rb") as stream:
        mark = stream.read(4)
        if mark in (b"CDF\x01", b"CDF\x02"):
            stream.seek(0)
            with netcdf_file(stream, mmap=False) as classic:
                yield classic.variables
        elif mark == b"CDF\x05":
            raise refuse("is netCDF of the kind CDF-5, which is not read", "Convert it with: nccopy -k nc4 OLD NEW")
        elif h5py.is_hdf5(path):
            with h5py.File(path, "r") as modern:
                yield modern
        else:
            raise refuse("cannot be read as an Exodus mesh, as it is not a netCDF file", EXPORT_AGAIN)


def _numbered(variables: Mapping[str, Any], stem: str, prefix: str) -> Iterator[tuple[int, str]]:
    """The count and the name of each block or set. One without a name goes by its number."""
    names = variables[f"{prefix}_names"][:] if f"{prefix}_names" in variables else []
    for count in sorted(int(key[len(stem) :]) for key in variables if re.fullmatch(stem + r"\d+", key)):
        name = decoded(names[count - 1].tobytes().partition(b"\0")[0]).strip() if count <= len(names) else ""
        number = variables[f"{prefix}_prop1"][count - 1] if f"{prefix}_prop1" in variables else count
        yield count, name or str(number)


def _places(variable: Any, count: int, where: str) -> Indices:
    found = np.asarray(variable[:], dtype=np.int64) - 1
    if ((found < 0) | (found >= count)).any():
        raise refuse(f"{where} uses a node or an element that the file does not define", EXPORT_AGAIN)
    return found


def read_exodus(path: Path) -> MeshFile:
    with _variables(path) as variables:
        columns = [variables[key][:] for key in ("coordx", "coordy", "coordz") if key in variables]
        if not columns and "coord" not in variables:
            raise refuse("cannot be read as an Exodus mesh, as it has no coordinates", EXPORT_AGAIN)
        points = np.transpose(columns or variables["coord"][:])
        mesh = MeshFile(contents.in_three_columns(points))
        shells, kinds = _add_blocks(mesh, variables, points.shape[1])
        total = mesh.starts[-1]
        for count, name in _numbered(variables, "elem_els", "els"):
            members = _places(variables[f"elem_els{count}"], total, f'the element set "{name}"')
            name_in(mesh.groups, f"element set {name}" if name in mesh.groups else name, members)
        for count, name in _numbered(variables, "elem_ss", "ss"):
            where = f'the side set "{name}"'
            elements = _places(variables[f"elem_ss{count}"], total, where)
            sides = np.asarray(variables[f"side_ss{count}"][:], dtype=np.int64)
            is_shell = np.isin(elements, shells)
            for own, table in ((is_shell, _SHELL_SIDES), (~is_shell, _SIDES)):
                name_in(mesh.surfaces, name, mesh.add_sides(elements[own], sides[own], table, where))
        for count, name in _numbered(variables, "node_ns", "ns"):
            name_in(mesh.node_sets, name, _places(variables[f"node_ns{count}"], len(points), f'the node set "{name}"'))
    dimension = max((dimension for _, dimension in kinds), default=0)
    mesh.notes += contents.left_out({kind: count for (kind, own), count in kinds.items() if own < dimension - 1})
    return mesh


def _add_blocks(mesh: MeshFile, variables: Mapping[str, Any], space: int) -> tuple[Indices, Counter[tuple[str, int]]]:
    """Returns the elements that are shells, and how many there are of each type and dimension."""
    if any(key.startswith("facconn") for key in variables):
        raise contents.unusual("NFACED")
    shells = []
    kinds: Counter[tuple[str, int]] = Counter()
    for count, name in _numbered(variables, "connect", "eb"):
        variable = variables[f"connect{count}"]
        written = variable.attrs["elem_type"] if hasattr(variable, "attrs") else variable.elem_type
        kind = (written if isinstance(written, str) else decoded(bytes(written))).strip("\0 ").upper()
        shape = _SHELLS.get(variable.shape[-1]) if kind.startswith("SHELL") else _SHAPES.get(kind[:3])
        if shape is None:
            raise contents.unusual(kind)
        nodes = _places(variable, len(mesh.points), f'the block "{name}"')
        elements = mesh.add(shape, nodes, contents.UPRIGHT_FIRST)
        name_in(mesh.groups, name, elements)
        kinds[kind, SHAPES[shape].dimension] += len(elements)
        if space == 3 and (shape == "triangle" or kind.startswith("SHELL")):
            shells.append(elements)
    return joined(shells), kinds
