"""From a file to the reader of its format."""

import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

from femihcp.geometry.expansion import require_small_mesh_file
from femihcp.geometry.formats import decks, msh
from femihcp.geometry.formats.abaqus import read_abaqus
from femihcp.geometry.formats.contents import EXPORT_AGAIN, MeshFile
from femihcp.geometry.formats.exodus import read_exodus
from femihcp.geometry.formats.med import read_med
from femihcp.geometry.formats.nastran import read_nastran
from femihcp.geometry.formats.others import read_by_meshio
from femihcp.geometry.formats.vtk_files import read_vtk
from femihcp.problem.errors import InputError, refuse

_READERS: dict[str, Callable[[Path], MeshFile]] = {
    ".inp": read_abaqus,
    **dict.fromkeys((".bdf", ".nas", ".fem", ".blk"), read_nastran),
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), read_exodus),
    **dict.fromkeys((".med", ".rmed", ".mmed"), read_med),
    **dict.fromkeys((".vtk", ".vtu"), read_vtk),
}
_INCLUDES: dict[object, re.Pattern[str]] = {read_abaqus: decks.ABAQUS_INCLUDE, read_nastran: decks.NASTRAN_INCLUDE}
_USUAL = "Gmsh (.msh), Abaqus (.inp), Nastran (.bdf), MED (.med), Exodus (.exo) or VTK (.vtu)"
_REFUSED = {
    ".geo": ("a .geo script can run commands, so it is never loaded", "Mesh it in Gmsh and give the .msh file."),
    **dict.fromkeys((".step", ".stp", ".brep"), ("is a CAD file, not a mesh", 'Use shape = "cad".')),
    ".unv": ("is a universal file, which is not read", "From Salome, export MED."),
    **dict.fromkeys((".cae", ".odb"), ("is a database of Abaqus, which is not read", "Write the input file (.inp).")),
    **dict.fromkeys((".pvtu", ".vtm"), ("lists other files, which are not read", "Merge them, and save one .vtu.")),
}
#: The start of a file tells its format within so many bytes.
_HEAD = 1 << 16
#: What a library raises on a file that is not what it should be.
_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError, MemoryError)


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(_HEAD)


def _read_msh(path: Path) -> MeshFile:
    """Fluent's meshes, which open with a bracket, have the same suffix as Gmsh's."""
    raw = path.read_bytes()
    header = msh.HEADER.search(raw, 0, _HEAD)
    if header is None or header[2] == b"0":
        raw = decks.decoded(raw).replace("\r", "\n").encode()
        header = msh.HEADER.search(raw, 0, _HEAD)
    if header is None and not raw.lstrip().startswith(b"("):
        raise refuse("cannot be read as a Gmsh mesh, as it has no $MeshFormat", "Save it from Gmsh in version 4.")
    if header is None or header[1] == b"4.0":
        return read_by_meshio(path)
    if not header[1].startswith((b"2", b"4.")):
        raise refuse(f"is in version {header[1].decode()} of Gmsh's format, which is not read", "Save it as 4.1.")
    return msh.read_msh(raw, header)


def _reader_of(path: Path) -> Callable[[Path], MeshFile]:
    suffix = path.suffix.lower()
    if suffix == ".dat" and re.search(r"(?im)^(GRID[ *,\t]|BEGIN BULK)", decks.decoded(_head(path))):
        return read_nastran
    return _read_msh if suffix == ".msh" else _READERS.get(suffix, read_by_meshio)


def _require_known(path: Path) -> None:
    import meshio

    if not any(path.name.lower().endswith(suffix) for suffix in meshio.extension_to_filetypes):
        raise refuse(f'its suffix "{path.suffix}" is not that of a format which is read', f"Export it as {_USUAL}.")


def read_mesh_file(path: Path) -> MeshFile:
    if path.suffix.lower() in _REFUSED:
        raise refuse(*_REFUSED[path.suffix.lower()])
    if not path.is_file():
        raise refuse("there is no such file", "Paths are relative to the case file.")
    try:
        if not (head := _head(path)).strip():
            raise refuse("is empty", "Export the mesh again.")
        if head.startswith(b"version https://git-lfs"):
            raise refuse("is a pointer of Git LFS, not the mesh itself", "Fetch it with: git lfs pull")
        require_small_mesh_file(path)
        if (reader := _reader_of(path)) is read_by_meshio:
            _require_known(path)
        return reader(path)
    except InputError:
        raise
    except _DAMAGE as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise refuse(f"cannot be read as a {path.suffix} mesh ({reason})", EXPORT_AGAIN) from None


def files_of(path: Path) -> tuple[Path, ...]:
    """The file and those that it includes, as far as they can be found."""
    return _files_of(path, path.stat().st_mtime_ns) if path.is_file() else ()


@lru_cache(maxsize=8)
def _files_of(path: Path, changed: int) -> tuple[Path, ...]:
    try:
        if (include := _INCLUDES.get(_reader_of(path))) is None:
            return (path,)
        deck = decks.Deck(path, include)
        for _ in deck.pieces(path):
            pass
    except (InputError, OSError):
        # The reader says what is wrong.
        return (path,)
    return tuple(dict.fromkeys(deck.files))
