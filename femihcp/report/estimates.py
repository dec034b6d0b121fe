"""The report of an estimate or a simulation."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from femihcp.report import charts, findings, histories, scene
from femihcp.report.display import Display, label_of
from femihcp.report.page import Page, Picture, Section, TextTable
from femihcp.report.verdicts import judgement_of, other_warnings

Summary = Mapping[str, Any]
Groups = Mapping[str, xr.Dataset]

_ESTIMATED = ("flux", "h", "fluid_temperature")
_DERIVED = ("stanton", "nusselt", "flux_ratio")
_RESULTS = ("boundaries/", "surfaces/", "profiles/")
#: So many values of a movie stand for all.
_SAMPLED = 2_000_000


def named(groups: Groups, kind: str) -> Iterator[tuple[str, xr.Dataset]]:
    return ((group.partition("/")[2], data) for group, data in groups.items() if group.startswith(f"{kind}/"))


def framed(summary: Summary, answers: findings.Rows, sections: list[Section], note: str = "") -> Page:
    """A page with the title, the verdict, the warnings, the inputs and the footer that every result has."""
    inputs = Section(
        "Inputs",
        tables=[TextTable([(name, digest[:16]) for name, digest in summary["inputs"].items()], ("file", "SHA-256"))],
    )
    inputs.tables = inputs.tables if 0 < len(summary["inputs"]) <= 50 else []
    inputs.tables.insert(0, TextTable(_stated(summary.get("case_as_written") or summary["case"])))
    inputs.listing = json.dumps(summary["case"], indent=1, ensure_ascii=False)
    footer = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    title = summary["title"] or "femihcp result"
    return Page(title, answers, other_warnings(summary), [*sections, inputs], note, footer, judgement_of(summary))


def _stated(case: Mapping[str, Any]) -> list[tuple[str, str]]:
    def words(value: Any, nested: bool = True) -> str:
        if isinstance(value, dict):
            inner = ", ".join(f"{key} = {words(part)}" for key, part in value.items())
            return f"{{{inner}}}" if nested else inner
        return (
            f"[{', '.join(map(words, value[:12]))}{', ...' * (len(value) > 12)}]"
            if isinstance(value, list)
            else str(value)
        )

    rows = [("body", words(case["body"], False))]
    for section in ("materials", "boundaries", "sensors", "maps"):
        parts = case.get(section, {})
        rows += [
            (f"{section}.{name}", words(part, False))
            for name, part in (parts.items() if isinstance(parts, dict) else enumerate(parts))
        ]
    return rows


def page(summary: Summary, groups: Groups) -> Page:
    display = Display(summary)
    if summary.get("verdict") != "sound":
        groups = {group: _drawable(data) if group.startswith(_RESULTS) else data for group, data in groups.items()}
    sections = [picture_section(summary, groups), _body(summary, groups, display), _classical(groups, display)]
    sections += [_fit(summary, groups, display), _convergence(summary), _budget(summary, groups, display)]
    note = "± is one standard deviation; bands in the figures hold 95%." if summary["kind"] == "estimate" else ""
    answers = findings.answers(summary)
    if summary["kind"] == "estimate":
        answers += findings.noises(summary)
    return framed(summary, answers or findings.work(summary), sections, note)


def _drawable(data: xr.Dataset) -> xr.Dataset:
    """Without the fields that are infinite in places or hold no number, as a computation that broke down leaves."""
    samples = {name: field.values[:: 1 + field.size // _SAMPLED] for name, field in data.items() if field.dims}
    return data.drop_vars([name for name, part in samples.items() if np.isinf(part).any() or np.isnan(part).all()])


def is_curve(data: xr.Dataset, key: str) -> bool:
    return data[key].dims == ("time",) or (data[key].dims == ("point",) and not _is_solid(data))


def _is_solid(data: xr.Dataset) -> bool:
    return {"x", "y"} <= set(data.coords) and bool({"z", "depth"} & set(data.coords))


def strongest_frame(data: xr.Dataset, key: str) -> dict[str, int]:
    """What selects one picture from a field; nothing, if it can be drawn whole."""
    field = data[key]
    if "time" not in field.dims or not (field.ndim == 3 or _is_solid(data)):
        return {}
    step = 1 + data.sizes["time"] // 200
    sizes = np.fmax.reduce(np.abs(field.values[::step]).reshape(-1, field[0].size), axis=1)
    return {"time": step * int(np.nan_to_num(sizes).argmax())}


def _shown(data: xr.Dataset, kind: str) -> list[str]:
    """What was estimated or asked for; then, where they are single curves or all there is, the flux and the wall."""
    keys = [key for key in (*_ESTIMATED, *_DERIVED) if key in data and data[key].dims]
    plain = (
        ["wall_temperature"] if "flux" in keys and "cold_wall_flux" not in data else ["net_flux", "wall_temperature"]
    )
    return keys + [
        key
        for key in plain
        if key in data and data[key].dims and (not keys or (data[key].dims == ("time",) and kind == "boundaries"))
    ]


def picture_section(summary: Summary, groups: Groups) -> Section:
    display, section = Display(summary), Section("Estimate" if summary["kind"] == "estimate" else "Boundaries")
    estimated = {
        path.removeprefix("boundaries.").rpartition(".")[0] for path in (*summary["fields"], *summary["parameters"])
    }
    for kind in ("boundaries", "profiles"):
        for name, data in named(groups, kind):
            if kind == "boundaries" and summary["fields"] and name not in estimated:
                continue
            for key in _shown(data, kind):
                caption = f'{label_of(key).capitalize()} {"on" if kind == "boundaries" else "along"} "{name}".'
                if "azimuth" in data.coords and key in groups.get(f"surfaces/{name}", ()) and data[key].ndim == 2:
                    section.draw(
                        f"{name}-{key}-meridian", caption, charts.curve(groups[f"surfaces/{name}"], key, display)
                    )
                _draw_field(section, f"{kind}-{name}-{key}", caption, data, key, display, kind == "profiles")
    for name, data in named(groups, "boiling"):
        figure = histories.boiling_curve(data, summary["boiling"][name], display)
        section.draw(f"{name}-boiling-curve", f'The cooling of "{name}" against its temperature.', figure)
    for name, data in named(groups, "totals"):
        section.draw(
            f"{name}-totals", f'Power and energy through "{name}", with the balance.', histories.totals(data, display)
        )
    return section


def _draw_field(
    section: Section, name: str, caption: str, data: xr.Dataset, key: str, display: Display, line: bool
) -> None:
    if line or is_curve(data, key):
        section.draw(name, caption, charts.curve(data, key, display))
        return
    if when := strongest_frame(data, key):
        section.frames, data = section.frames or _frames(data, key, display), data.isel(when)
        caption = f"{caption[:-1]}, at its strongest: {display.text(float(data['time']), 's')}."
    section.draw(
        name,
        f"{caption} Grey is unseen or off the body." if "seen" in data else caption,
        charts.map_panels(data, key, display),
    )


def _budget(summary: Summary, groups: Groups, display: Display) -> Section:
    section = Section("Error budget", "The standard deviation that each input causes; for a field, its rms.")
    for path, rows in summary.get("budget", {}).items():
        unit = display.unit((summary["parameters"] | summary["fields"])[path]["unit"], rows[0]["sd"] or 0)
        cells = [
            (
                row["input"],
                f"{(row['sd'] or 0) / unit.scale:.3g} {'K' if unit.offset else unit.name}",
                f"{row['share'] or 0:.1%}",
            )
            for row in rows
        ]
        section.tables.append(TextTable(cells, (f"input to {path}", "standard deviation", "share of the variance")))
        name, _, key = path.removeprefix("boundaries.").rpartition(".")
        if (data := groups.get(f"budget/{name}")) is not None and key in data and is_curve(data.isel(input=0), key):
            figure = histories.budget_curves(data, key, [row["input"] for row in rows], display)
        else:
            figure = histories.budget_bars(rows)
        section.draw(f"budget-{path}", f"The error budget of {path}.", figure)
    return section


def _frames(data: xr.Dataset, key: str, display: Display) -> list[Picture]:
    chosen = data.isel(time=np.unique(np.linspace(0, data.sizes["time"] - 1, 24).round().astype(int)))
    field = chosen[key].where(chosen["seen"] > 0) if "seen" in chosen else chosen[key]
    unit = display.unit(data[key].attrs["units"], field.values)
    values = unit(field.values)
    figure, (axis,) = charts.new_figure(height=4.4)
    colours = {"cmap": "viridis", "vmin": np.nanmin(values), "vmax": np.nanmax(values)}
    frames = []
    for index, (time, frame) in enumerate(zip(chosen["time"].values, values, strict=True)):
        drawn = charts.draw_surface(axis, chosen, field.dims[1:], frame, display, colours)
        if not index:
            figure.colorbar(drawn, ax=axis, label=unit.axis(key), shrink=0.85)
        axis.set_title(title := display.text(float(time), "s"))
        frames.append(Picture("", title, charts.as_png(figure, dpi=80)))
        figure.set_layout_engine("none")
        drawn.set_visible(False)
    return frames


def _body(summary: Summary, groups: Groups, display: Display) -> Section:
    section, when = Section("On the body"), display.text(summary["end"], "s")
    if "depths" in groups and summary["kind"] == "simulation":
        section.draw(
            "depths", f"Temperature through the wall at {when}.", charts.curve(groups["depths"], "temperature", display)
        )
    if "mesh" not in groups:
        return section
    surfaces = [data for _, data in named(groups, "surfaces")]
    keys = [
        key for key in (*_ESTIMATED, "wall_temperature") if any(key in data and data[key].dims for data in surfaces)
    ]
    if keys:
        view = scene.scene_of(groups, keys[0], display)
        section.viewers.append(scene.for_viewer(view))
        if png := scene.picture(view):
            section.pictures.append(Picture("surface", f"{label_of(keys[0]).capitalize()} on the surface.", png))
        else:
            section.text = (
                "PyVista could not draw here, as there is no OpenGL (on Debian or Ubuntu, install libosmesa6)."
            )
    if groups["mesh"].sizes["axis"] == 2:
        section.draw(
            "section", f"Temperature inside the body at {when}, with the mesh.", charts.section(groups["mesh"], display)
        )
    return section


def _classical(groups: Groups, display: Display) -> Section:
    section = Section(
        "The one-dimensional reduction",
        "Each point taken as the face of its own plane wall, with no conduction along the surface.",
    )
    for name, data in named(groups, "boundaries"):
        for key in (key for key in _ESTIMATED if f"{key}_1d" in data and key in data):
            data = data.isel(strongest_frame(data, key))
            drawn = charts.comparison_curve if is_curve(data, key) else charts.comparison_panels
            section.draw(
                f"{name}-{key}-1d", f'Where it is wrong on "{name}", and by how much.', drawn(data, key, display)
            )
    return section


def _fit(summary: Summary, groups: Groups, display: Display) -> Section:
    section = Section(
        "Fit and residuals" if summary["kind"] == "estimate" else "Readings", tables=[TextTable(findings.fit(summary))]
    )
    for kind in ("sensors", "maps"):
        for name, data in named(groups, kind):
            caption = f'Sensor "{name}"' if kind == "sensors" else f"Map {name}"
            if "picture" in data:
                marks = summary["readings"][f"maps/{name}"]["camera"].get("marks")
                figure = charts.outline(data, np.array(marks) if isinstance(marks, list) else None, display)
                section.draw(f"camera-{name}", f"{caption}: the body's outline over the picture.", figure)
            if not {"measured", "fitted"} <= set(data):
                continue
            if kind == "maps" and "time" in data.dims and (data["measured"].ndim == 3 or _is_solid(data)):
                middle = data.isel(time=slice(data.sizes["time"] // 2, None, 1 + data.sizes["time"] // 40))
                data = middle.isel(time=int(middle["measured"].count(middle["measured"].dims[1:]).values.argmax()))
                caption += f" at {display.text(float(data['time']), 's')}"
            drawn = charts.fit_curve if is_curve(data, "measured") else charts.fit_panels
            section.draw(f"fit-{kind}-{name}", f"{caption}: readings and model.", drawn(data, display))
    return section


def _convergence(summary: Summary) -> Section:
    section = Section("Convergence and work", tables=[TextTable(findings.work(summary))])
    if len(history := summary.get("residual_history", [])) > 2:
        section.draw("convergence", "The residual at each iteration.", charts.convergence(history, summary["noise"]))
    return section
