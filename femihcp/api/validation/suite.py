"""Running the groups of checks, and their report."""

import json
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

from femihcp.api.validation import coverage, cylinder, depths, forward, inverse
from femihcp.api.validation.trial.scoring import trial
from femihcp.files.folder import staged
from femihcp.report.page import Page, Section, TextTable, write_page
from femihcp.results.summary import plain, versions
from femihcp.studies import zverev
from femihcp.studies.parallel import each
from femihcp.studies.rows import Row

GROUPS: dict[str, Callable[[bool], Iterable[Row]]] = {
    "Analytic kernels": forward.kernels,
    "Orders of convergence": forward.orders,
    "Zverev's tables": zverev.tables,
    "The thick cylinder": cylinder.iteration_table,
    "The model problems": inverse.model_problems,
    "Gauges over Biot number": inverse.gauges,
    "The foil gauge and the copper probe": inverse.histories,
    "The nozzle wall": inverse.nozzle_wall,
    "Heating depths on an ordinary mesh": depths.heating_depths,
    "Coverage of the bands": coverage.coverage,
}
HEADING = ("run", "reference", "our value", "tolerance", "verdict")


def _rows(group: Callable[[], Iterable[Row]]) -> list[Row]:
    return list(group())


def validate(full: bool, measured: Path | None) -> Iterator[tuple[str, list[Row]]]:
    groups: dict[str, Callable[[], Iterable[Row]]] = {name: partial(group, full) for name, group in GROUPS.items()}
    for case in inverse.measured_cases(measured) if measured else ():
        groups[f"Measured: {case.relative_to(measured or '')}"] = partial(inverse.measured, case.absolute())
    yield from zip(groups, each(_rows, list(groups.values()), "validation", long=True), strict=True)
    # It comes last and by itself, so that its seeds are spread over all the workers.
    yield "The seeded trial", list(trial(full))


def cells(row: Row) -> tuple[str, ...]:
    return (
        row.name,
        f"{row.reference:.6g}",
        f"{row.value:.6g}",
        f"{row.tolerance:.3g}",
        "holds" if row.holds else "MISS",
    )


def write_validation(groups: dict[str, list[Row]], full: bool, folder: Path) -> None:
    misses = [f"{name}: {row.name}" for name, rows in groups.items() for row in rows if not row.holds]
    total = sum(map(len, groups.values()))
    sections = [
        Section(name, tables=[TextTable([cells(row) for row in rows], HEADING)]) for name, rows in groups.items()
    ]
    answers = [("full set" if full else "quick set", f"{total - len(misses)} of {total} runs hold")]
    footer = ", ".join(f"{name} {version}" for name, version in versions().items())
    figures = {name: [{**vars(row), "holds": row.holds} for row in rows] for name, rows in groups.items()}
    with staged(folder) as staging:
        write_page(
            Page("femihcp validation", answers, [f"Missed: {miss}" for miss in misses], sections, footer=footer),
            staging,
        )
        (staging / "validation.json").write_text(json.dumps(plain({"versions": versions(), "runs": figures}), indent=1))
