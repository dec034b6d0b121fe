"""What the readers are told, and what they give back. Values are as the file has them, but times are in seconds."""

from dataclasses import dataclass
from pathlib import Path

from femihcp.files.readers.flir_settings import FlirSettings
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.errors import Fault
from femihcp.problem.verdict import Doubt


def noted_in(name: str, note: str) -> str:
    """A note with its file's name. A doubt stays one."""
    return Doubt(f"{name}: {note.reason}", note.remedy) if isinstance(note, Doubt) else f"{name}: {note}"


@dataclass(frozen=True)
class Options:
    """The case keys that settle what a file leaves open. `dataset` names a sheet, variable or group."""

    dataset: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    date_order: str | None = None
    clock: str | None = None


@dataclass(frozen=True)
class Stamp:
    """What the clock on the wall showed at a file's time zero, in `seconds` after midnight.

    `days` are the ordinals of each date that the file's could mean. Without any, the clock repeats after its `period`.
    """

    seconds: float
    days: tuple[int, ...] = ()
    period: float = 86400.0


@dataclass(frozen=True, eq=False)
class FileNames:
    """What the names in a series say: the number in each, and the clock time in each, as seconds from the first.

    Where they could be either, as 103000 could, there are both. `notes` are doubts about the `seconds`.
    Where several numbers vary, the `counter` is the one that counts the frames.
    """

    numbers: Array | None = None
    seconds: Array | None = None
    stamp: Stamp | None = None
    notes: tuple[str, ...] = ()
    counter: Array | None = None


@dataclass(frozen=True, eq=False)
class Column:
    """`values` are NaN where a cell is empty or marks an open channel. `unit` is None where the file names none.

    `times` are this column's own, in seconds, where the format gives each channel a clock. `heading` is the name as
    written, with any unit in it. `fault` says why the column cannot be used; `pick` raises it.
    A column of clock times or dates has the `stamp` of its first.
    """

    name: str
    unit: str | None
    values: Array
    times: Array | None = None
    open_cells: int = 0
    heading: str = ""
    fault: Fault | None = None
    stamp: Stamp | None = None


@dataclass(frozen=True, eq=False)
class DataTable:
    """All columns, the time among them. Clock times and dates become seconds from the first row, with unit "s".

    `time` names the column that the file marks, or plainly means, as time. `notes` are doubts to pass on as warnings.
    `places` number the rows from 0, with the empty ones counted, where there are such. `moment` is the one time that
    the whole table belongs to, if the file states it.
    """

    files: tuple[Path, ...]
    layout: str
    columns: tuple[Column, ...]
    time: str | None = None
    notes: tuple[str, ...] = ()
    places: Indices | None = None
    moment: float | None = None


@dataclass(frozen=True, eq=False)
class Frames:
    """An array with the file's own axes and number type, possibly mapped from disk; a series adds a leading axis.

    `axes` names them ("frame", "row", "column") where the format fixes their order. The counts of a radiometric file
    come with the settings that its `flir` camera stored.
    """

    files: tuple[Path, ...]
    layout: str
    values: Array
    unit: str | None = None
    times: Array | None = None
    axes: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    open_cells: int = 0
    flir: FlirSettings | None = None
    names: FileNames | None = None


@dataclass(frozen=True, eq=False)
class PointMovie:
    """The same points at several times. Each column holds (frame, point) values; `times` is None if none are given."""

    files: tuple[Path, ...]
    layout: str
    columns: tuple[Column, ...]
    times: Array | None = None
    notes: tuple[str, ...] = ()
    names: FileNames | None = None


@dataclass(frozen=True, eq=False)
class SurfaceZone:
    """A patch of a surface: its columns at the points, and those at the centres of its cells.

    Each cell takes the next of the `corners`, as many as its `counts` says. Scattered points have neither.
    """

    title: str
    nodal: tuple[Column, ...]
    centred: tuple[Column, ...]
    corners: Indices | None = None
    counts: Indices | None = None
    is_volume: bool = False
