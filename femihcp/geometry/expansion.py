"""How large a mesh file is once expanded, found before meshio asks for the memory."""

import base64
import gzip
import lzma
import re
import struct
import zlib
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from femihcp.problem import limits
from femihcp.problem.errors import InputError, refuse

_BYTES_AT_ONCE = 1 << 24
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    LookupError,
    SyntaxError,
    RuntimeError,
    struct.error,
    zlib.error,
    lzma.LZMAError,
)
_REMEDY = "Export the mesh alone, without results, or make it coarser."


def require_small_mesh_file(path: Path) -> None:
    total, limit = 0, limits.LARGEST_MESH_FILE
    try:
        for size in _sizes(path):
            if (total := total + size) > limit:
                raise refuse(f"is over the limit of {limit:,} bytes once expanded", _REMEDY)
    except InputError:
        raise
    except _DAMAGE as error:
        reason = str(error)[:200] or "its compressed data are damaged"
        remedy = "It may be damaged or cut short: export it again."
        raise refuse(f"cannot be read as a {path.suffix} mesh ({reason})", remedy) from None


def _sizes(path: Path) -> Iterator[int]:
    import h5py

    suffix = path.suffix.lower()
    if path.stat().st_size > limits.LARGEST_MESH_FILE:
        yield path.stat().st_size
    elif suffix == ".gz":
        with gzip.open(path) as stream:
            while piece := stream.read(_BYTES_AT_ONCE):
                yield len(piece)
    elif suffix == ".vtu":
        yield from _in_vtu(path.read_bytes())
    elif suffix in (".xdmf", ".xmf"):
        yield from _in_xdmf(path)
    elif h5py.is_hdf5(path):
        yield from _in_hdf5(path).values()


def _in_hdf5(path: Path) -> dict[str, int]:
    """The bytes of each array, by its name."""
    import h5py

    links: dict[str, Any] = {}
    with h5py.File(path, "r") as file:
        file.visititems_links(links.__setitem__)
        outside = any(isinstance(link, h5py.ExternalLink) for link in links.values())
        arrays = {name: item for name in links if not outside and isinstance(item := file.get(name), h5py.Dataset)}
        if outside or any(item.external or item.is_virtual for item in arrays.values()):
            raise refuse(f"{path.name} keeps arrays in other files, which are never followed", "Export it whole.")
        return {
            name: max(item.size or 0, prod(item.chunks or ())) * item.dtype.itemsize for name, item in arrays.items()
        }


def _in_xdmf(path: Path) -> Iterator[int]:
    """Only the arrays that it names count, as the same HDF5 file may hold a long run of results."""
    files, largest, references = dict[str, dict[str, int]](), 0, 0
    for item in ElementTree.parse(path).iter("DataItem"):
        text, size = (item.text or "").strip(), 0
        if "Reference" in item.attrib:
            references += 1
        elif item.get("Format") == "HDF":
            name, _, inner = text.partition(":")
            if name not in files:
                files[name] = _in_hdf5(path.resolve().parent / name)
            size = files[name].get(inner.lstrip("/"), max(files[name].values(), default=0))
        elif item.get("Format") == "Binary":
            if not Path(text).is_file():
                raise refuse(f"names {text[:200]}, which is not a file", "Export it with its arrays in HDF5.")
            size = Path(text).stat().st_size
        largest = max(largest, size)
        yield size
    yield references * largest


def _attribute(tag: bytes, name: bytes) -> bytes:
    found = re.search(rb"\s" + name + rb"""\s*=\s*["']\s*([^"']*)""", tag)
    return found[1] if found else b""


def _in_vtu(content: bytes) -> Iterator[int]:
    """Each array is a header of block sizes, then the blocks. They are expanded in pieces, as a header may be wrong."""
    opening = re.search(rb"<VTKFile[^<>]*>", content)
    if not opening or not (compressor := _attribute(opening[0], b"compressor")):
        return
    order = ">" if _attribute(opening[0], b"byte_order") == b"BigEndian" else "<"
    word = struct.Struct(order + ("Q" if _attribute(opening[0], b"header_type") == b"UInt64" else "I"))
    appended = re.search(rb"(<AppendedData[^<>]*>)\s*_", content)
    for tag in re.compile(rb"(<DataArray[^<>]*>)\s*").finditer(
        content, 0, appended.start() if appended else len(content)
    ):
        form = _attribute(tag[1], b"format")
        if form == b"binary":
            start, encoded = tag.end(), True
        elif form == b"appended" and appended:
            start, encoded = appended.end() + int(_attribute(tag[1], b"offset")), b"base64" in appended[1]
        else:
            continue
        for block in _blocks(content, start, encoded, word):
            yield from _expanded(block, lzma.LZMADecompressor() if b"LZMA" in compressor else zlib.decompressobj())


def _blocks(content: bytes, start: int, encoded: bool, word: struct.Struct) -> Iterator[bytes]:
    def read(first: int, count: int) -> tuple[bytes, int]:
        end = first + (-(-count // 3) * 4 if encoded else count)
        return (base64.b64decode(content[first:end])[:count] if encoded else content[first:end]), end

    (count,) = word.unpack(read(start, word.size)[0])
    header, after = read(start, (3 + count) * word.size)
    lengths = [length for (length,) in word.iter_unpack(header)][3:]
    packed, first = read(after, sum(lengths))[0], 0
    for length in lengths:
        yield packed[first : (first := first + length)]


def _expanded(block: bytes, expander: Any) -> Iterator[int]:
    while not expander.eof and (piece := expander.decompress(block, _BYTES_AT_ONCE)):
        yield len(piece)
        block = getattr(expander, "unconsumed_tail", b"")
