"""The index page of a campaign."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from femihcp.report.charts import BLUE, literal, new_figure
from femihcp.report.display import Display
from femihcp.report.page import Link, Page, Section, TextTable

#: A run's name, folder, status, summary and error message.
Entry = tuple[str, str, str, Mapping[str, Any], str]


def answers_of(summary: Mapping[str, Any]) -> dict[str, tuple[float, float | None, str]]:
    """Each constant, and the peak of each field, as (value, sd, unit)."""
    constants = {
        path: (part["value"], part["sd"], part["unit"]) for path, part in summary.get("parameters", {}).items()
    }
    return constants | {
        f"{path}, peak": (part["peak"], part["sd"], part["unit"]) for path, part in summary.get("fields", {}).items()
    }


def in_words(summary: Mapping[str, Any]) -> str:
    return "; ".join(
        f"{path} = {Display(summary).text(value, unit, sd)}" for path, (value, sd, unit) in answers_of(summary).items()
    )


def campaign_page(entries: Sequence[Entry], reports: bool) -> Page:
    rows: list[list[str | Link]] = []
    for name, folder, status, summary, message in entries:
        link = Link(name, f"{folder}/{'report.html' if reports else 'summary.json'}") if summary else name
        rows.append([link, status, in_words(summary), message or "\n".join(summary["warnings"])])
    section = Section("Runs", tables=[TextTable(rows, ("run", "status", "answer", "warnings and errors"))])
    answers = [(name, answers_of(summary)) for name, _, _, summary, _ in entries]
    for path, count in Counter(path for _, found in answers for path in found).most_common(6):
        if count > 1:
            names, (values, sds, units) = (
                [name for name, found in answers if path in found],
                zip(*(found[path] for _, found in answers if path in found), strict=True),
            )
            unit = Display(next(entry[3] for entry in entries if entry[3])).unit(units[0], values)
            figure, (axis,) = new_figure(height=3.2)
            axis.errorbar(
                range(count),
                [unit(value) for value in values],
                [1.96 * (sd or 0) / unit.scale for sd in sds],
                fmt="o",
                color=BLUE,
            )
            axis.set_xticks(
                range(0, count, 1 + count // 30),
                [literal(name) for name in names[:: 1 + count // 30]],
                rotation=60,
                ha="right",
            )
            axis.set_ylabel(unit.axis(literal(path).removeprefix("boundaries.")))
            section.draw(path, f"{path} in each run, with its 95% band.", figure)
    counts = Counter(status for _, _, status, _, _ in entries)
    return Page(
        "Campaign", [(status, f"{count} of {len(entries)} runs") for status, count in counts.items()], [], [section]
    )
