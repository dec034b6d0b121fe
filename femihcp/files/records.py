"""Records that are reduced with a saved gauge: read from data files, and written as one table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from femihcp.files import readers
from femihcp.files.columns import KELVIN, clock, in_si, with_times
from femihcp.files.context import Context
from femihcp.files.folder import file_name, staged
from femihcp.files.quantities import read_setting
from femihcp.files.results import write_rows
from femihcp.problem.errors import InputError, refuse
from femihcp.problem.kinds import Kind
from femihcp.studies.calibration.gauge import UNITS, Gauge, Reduction, Wanted

TABLE = "reduced.csv"


@dataclass(frozen=True, kw_only=True)
class Request:
    """How to read the files and what to find, in SI. Heating begins at `start`, by default the first reading."""

    find: Wanted
    time: str | None
    columns: Sequence[str]
    unit: str | None
    start: float | None
    fluid_temperature: float | None
    initial_temperature: float | None
    sample_rate: float | None = None


def setting(written: str | None, kind: Kind, option: str) -> float | None:
    """An option with its unit, such as "20 degC"."""
    try:
        return None if written is None else read_setting(written, kind, Context(Path()))
    except InputError as error:
        raise InputError(*(replace(fault, key=option, value=written) for fault in error.faults)) from None


def reduce_file(gauge: Gauge, path: Path, request: Request) -> Iterator[tuple[str, Reduction]]:
    """Each column asked for, or each but the time, by its name."""
    context = Context(Path(), has_start=request.start is not None)
    try:
        if not path.is_file():
            raise refuse("there is no such file", "Name the files that hold the records.")
        table = context.table(str(path), readers.Options())
        clocks = {table.time, request.time and readers.pick(table, request.time, "time").name}
        for name in request.columns or [column.name for column in table.columns if column.name not in clocks]:
            column = readers.pick(table, name, "column")
            kelvin = in_si(column, request.unit, KELVIN, context, "unit")
            times = clock(table, column, request.time, None, context, request.sample_rate)
            times, kelvin = with_times(times, kelvin, name, context)
            found = gauge.reduce(
                times - (times[:1] if request.start is None else request.start),
                kelvin,
                find=request.find,
                fluid_temperature=request.fluid_temperature,
                initial_temperature=request.initial_temperature,
            )
            yield name, replace(found, warnings=[*context.warnings, *found.warnings])
    except InputError as error:
        raise error.in_file(str(path)) from None


def write_reductions(folder: Path, found: Sequence[tuple[Path, str, Reduction]]) -> None:
    """One row for each record, in SI. A history goes into a file of its own, which its row names."""
    names = list(found[0][2].values)
    heading = [f"{name}{suffix} [{UNITS[name]}]" for name in names for suffix in ("", "_sd")]
    rows: list[list[object]] = [["file", "column", *heading, "residual [K]", "warnings", "verdict", "noise"]]
    for path, column, item in found:
        numbers = [part[name] for name in names for part in (item.values, item.sd)]
        rows.append([str(path), column, *numbers, item.residual, " ".join(item.warnings), item.verdict, item.noise])
    with staged(folder, keep=True) as staging:
        for index, (path, column, item) in enumerate(found, start=1):
            if history := item.history:
                # The number keeps apart records of the same name from different folders.
                rows[index].append(name := f"history-{index}-{file_name(path.stem)}-{file_name(column)}.csv")
                table = zip(history.times.tolist(), history.flux.tolist(), history.sd.tolist(), strict=True)
                write_rows(staging / name, [("time [s]", "flux [W/m2]", "flux_sd [W/m2]"), *table])
        rows[0] += ["history"] * (len(rows[1]) > len(rows[0]))
        write_rows(staging / TABLE, rows)
