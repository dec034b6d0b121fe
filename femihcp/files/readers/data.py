"""What the readers are told, and what they give back. Values are as the file has them, but times are in seconds."""

from dataclasses import dataclass
from pathlib import Path

from femihcp.files.readers.flir_settings import FlirSettings
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.errors import Fault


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


@dataclass(frozen=True, eq=False)
class Column:
    """`values` are NaN where a cell is empty or marks an open channel. `unit` is None where the file names none.

    `times` are this column's own, in seconds, where the format gives each channel a clock. `heading` is the name as
    written, with any unit in it. `fault` says why the column cannot be used; `pick` raises it.
    """

    name: str
    unit: str | None
    values: Array
    times: Array | None = None
    open_cells: int = 0
    heading: str = ""
    fault: Fault | None = None


@dataclass(frozen=True, eq=False)
class DataTable:
    """All columns, the time among them. Clock times and dates become seconds from the first row, with unit "s".

    `time` names the column that the file marks, or plainly means, as time. `notes` are doubts to pass on as warnings.
    """

    files: tuple[Path, ...]
    layout: str
    columns: tuple[Column, ...]
    time: str | None = None
    notes: tuple[str, ...] = ()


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


@dataclass(frozen=True, eq=False)
class PointMovie:
    """The same points at several times. Each column holds (frame, point) values; `times` is None if none are given."""

    files: tuple[Path, ...]
    layout: str
    columns: tuple[Column, ...]
    times: Array | None = None
    notes: tuple[str, ...] = ()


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
