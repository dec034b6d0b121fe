"""The lines of a text deck, and of the files that it includes."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from femihcp.problem import limits
from femihcp.problem.errors import InputError, refuse

#: Each pattern finds a statement that puts another file's lines in its own place, and that file's name.
ABAQUS_INCLUDE = re.compile(
    r"^[ \t]*(?P<kept>\*(?!\*)[^\n]*?),\s*input[ \t]*=[ \t]*"
    r'(?:"(?P<quoted>[^"\n]*)"|(?P<bare>[^,\n]*))(?P<rest>[^\n]*)',
    re.IGNORECASE | re.MULTILINE,
)
NASTRAN_INCLUDE = re.compile(
    r"""^[ \t]*include[ \t]*(?:['"](?P<quoted>[^'"]*)['"]|[ \t](?P<bare>[^\s$]+))[^\n]*""", re.IGNORECASE | re.MULTILINE
)
#: Of Abaqus's keywords, these bring lines of the mesh. Others may name files of loads or tables, which are not needed.
_BRINGS_MESH = re.compile(r"\*\s*(include|node|element|nset|elset|surface)\s*(,|$)", re.IGNORECASE)
#: Decks include others a few levels deep, and at most some hundreds in all.
_DEEPEST, _MOST_FILES = 20, 10_000
_SHOWN = 60


class Line(NamedTuple):
    text: str
    number: int
    file: str

    @property
    def place(self) -> str:
        return f"line {self.number} of {self.file}"

    def refusal(self, rule: str, remedy: str = "Correct that line, or export the mesh again.") -> InputError:
        return refuse(f'{self.place}, "{self.text.strip()[:_SHOWN]}", {rule}', remedy)


def decoded(raw: bytes) -> str:
    """Names in a mesh are nearly always ASCII. Text that is not Unicode is taken as Western European."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", "replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    if len(raw) > 3 and (raw[:4:2] == b"\0\0") != (raw[1:4:2] == b"\0\0"):
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


class Deck:
    """`files` are all those that `pieces` has opened so far."""

    def __init__(self, path: Path, include: re.Pattern[str]) -> None:
        self.path = path
        self.include = include
        self.files: list[Path] = []
        self._size = 0

    def lines(self) -> Iterator[Line]:
        for piece in self.pieces(self.path):
            for number, text in enumerate(piece.text.split("\n"), piece.number):
                if text.strip():
                    yield Line(text, number, piece.file)

    def pieces(self, path: Path, depth: int = 0) -> Iterator[Line]:
        """The stretches of text between the statements that include files, and those of the files, in order."""
        self.files.append(path)
        self._size += path.stat().st_size
        if self._size > limits.LARGEST_MESH_FILE:
            rule = f"is over the limit of {limits.LARGEST_MESH_FILE:,} bytes with the files that it includes"
            raise refuse(rule, "Export the mesh alone, or make it coarser.")
        text = decoded(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")
        start = 0
        number = 1
        for found in self.include.finditer(text):
            kept = found.groupdict().get("kept")
            if kept and not _BRINGS_MESH.match(kept):
                continue
            yield Line(text[start : found.start()], number, path.name)
            number += text.count("\n", start, found.start())
            statement = Line(found[0], number, path.name)
            if kept and "include" not in kept.partition(",")[0].lower():
                yield statement._replace(text=kept + found["rest"])
            if depth >= _DEEPEST or len(self.files) > _MOST_FILES:
                raise statement.refusal("includes files without end", "A file must not include itself.")
            name = "".join(part.strip() for part in (found["quoted"] or found["bare"] or "").split("\n"))
            yield from self.pieces(self._included(name, path, statement), depth + 1)
            number += found[0].count("\n")
            start = found.end()
        yield Line(text[start:], number, path.name)

    def _included(self, name: str, includer: Path, statement: Line) -> Path:
        """The programs look beside the main file. Some users count from the file that includes."""
        for folder in (self.path.parent, includer.parent):
            if "\0" not in name and (path := folder / name.replace("\\", "/")).is_file():
                return path
        raise statement.refusal("includes a file that is not there", f"Put it beside {self.path.name}.")
