"""The sections of a report that show fields: one for each quantity on each boundary, under its name in words."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from femihcp.report import array_charts, charts, findings, histories, map_charts, players, sheets
from femihcp.report.display import Display, label_of
from femihcp.report.naming import CaseNames, sentence
from femihcp.report.page import Section
from femihcp.report.rewetting import rewetting_section
from femihcp.report.sheets import MapSheet

Summary = Mapping[str, Any]
Groups = Mapping[str, xr.Dataset]

ESTIMATED = ("flux", "h", "fluid_temperature", "temperature")
_DERIVED = ("stanton", "nusselt", "effectiveness", "flux_ratio")


def named(groups: Groups, kind: str) -> Iterator[tuple[str, xr.Dataset]]:
    return ((group.partition("/")[2], data) for group, data in groups.items() if group.startswith(f"{kind}/"))


def is_curve(data: xr.Dataset, key: str) -> bool:
    return data[key].dims == ("time",) or (data[key].dims == ("point",) and not sheets.is_surface(data))


def is_movie(data: xr.Dataset, key: str) -> bool:
    return "time" in data[key].dims and data[key].ndim > 1


class FlatViews:
    """The flat views of one dataset, each found once. `surface` has the nodes of its boundary."""

    def __init__(self, data: xr.Dataset, surface: xr.Dataset | None = None) -> None:
        self.data, self.surface = data, surface

    @cached_property
    def direct(self) -> list[MapSheet]:
        return sheets.sheets_of(self.data, self.surface, self._peaked)

    @cached_property
    def unwrapped(self) -> MapSheet | None:
        return sheets.unwrapped(self.data, self.surface, self._peaked)

    @property
    def _peaked(self) -> Any:
        key = next((key for key in (*ESTIMATED, "measured") if key in self.data and self.data[key].dims), None)
        if key is None or self.data[key].dims == ("time",):
            return None
        return self.data[key].isel(time=-1, missing_dims="ignore").values

    def still(self, key: str, frame: int | None, display: Display) -> tuple[xr.Dataset, MapSheet, str]:
        """One picture of a field: its data, its view, and the words for its time. A movie on a line is shown whole."""
        if not sheets.is_surface(self.data):
            along = charts.coordinate_of(self.data)
            times, places = self.data["time"].values, self.data[along].values
            return self.data, sheets.space_and_time(self.data[key].values, times, places, along), ""
        if not is_movie(self.data, key):
            return self.data, self.direct[0], ""
        data = self.data.isel(time=players.strongest_frame(self.data, key) if frame is None else frame)
        return data, self.direct[0], f" at t = {display.text(float(data['time']), 's')}"


def _pooled(parts: list[xr.Dataset], key: str) -> xr.Dataset:
    """The points of several maps as one list."""
    names = [name for name in (key, f"{key}_sd", f"{key}_true", "seen") if all(name in part for part in parts)]
    axes = [name for name in ("x", "y", "z", "r", "azimuth", "depth") if all(name in part.coords for part in parts)]

    def joined(name: str) -> tuple[str, Any, Any]:
        return "point", np.concatenate([part[name].values.ravel() for part in parts]), parts[0][name].attrs

    return xr.Dataset({name: joined(name) for name in names}, {name: joined(name) for name in axes})


class BoundaryFigures:
    """Draws the fields of one boundary."""

    def __init__(self, summary: Summary, groups: Groups, name: str) -> None:
        self.summary, self.groups, self.name = summary, groups, name
        self.display, self.names = Display(summary), CaseNames(summary)
        self.data, self.surface = groups[f"boundaries/{name}"], groups.get(f"surfaces/{name}")
        self.found = {
            key: summary["fields"][path]
            for key in ESTIMATED
            if (path := f"boundaries.{name}.{key}") in summary["fields"]
        }
        is_read = any(data.attrs.get("boundary") == name for _, data in named(groups, "maps"))
        if self.surface is not None and not (self.found or is_read) and self.data.sizes.keys() & {"row", "point"}:
            # It has only the points nearest to another boundary's map, which may all lie on its edge.
            self.data = self.surface
        self.views = FlatViews(self.data, self.surface)
        self.profiles = {
            line["name"]: groups[f"profiles/{line['name']}"]
            for line in summary["case"].get("output", {}).get("profiles", ())
            if line["boundary"] == name and f"profiles/{line['name']}" in groups
        }

    def keys(self) -> list[str]:
        """What was estimated or asked for; then the flux and the wall, if they are single curves or all there is."""
        data = self.data
        keys = [key for key in (*ESTIMATED, *_DERIVED) if key in data and data[key].dims]
        is_all = "flux" in keys and "cold_wall_flux" not in data
        plain = ["wall_temperature"] if is_all else ["net_flux", "wall_temperature"]
        return keys + [
            key for key in plain if key in data and data[key].dims and (not keys or data[key].dims == ("time",))
        ]

    def _reference(self, key: str) -> str:
        sources = [self.found[key]] if key in self.found else self.found.values()
        return min((findings.reference_of(found) for found in sources), default="truth")

    def _frame(self, key: str) -> int:
        """That of the peak. What follows from a map changes with the wall's temperature, and is shown at the end."""
        for found in self.found.values():
            if found["extent"] == "movie":
                return int(np.abs(self.data["time"].values - found["at"]["time"]).argmin())
        return self.data.sizes["time"] - 1 if self.found else players.strongest_frame(self.data, key)

    def section(self, key: str) -> Section:
        words, file = sentence(self.names.on(key, self.name)), f"boundaries-{self.name}-{key}"
        reference = self._reference(key)
        section = Section(words + ", beside CFD" * (reference == "CFD" and f"{key}_true" in self.data), leads=True)
        if reference == "CFD" and key in self.found:
            section.text = f"The CFD is from {self.found[key]['true_file']}."
        frame = self._frame(key) if is_movie(self.data, key) else None
        if key in _DERIVED:
            section.text = self._peak_words(key, frame)
        surface = self.surface
        if "azimuth" in self.data.coords and surface is not None and key in surface and surface[key].dims == ("point",):
            figure = charts.curve(surface, key, self.display, reference)
            section.draw(f"{self.name}-{key}-meridian", f"{words}, along the meridian.", figure)
        if is_curve(self.data, key):
            self._draw_curve(section, key, file, words)
        else:
            self._draw_maps(section, key, frame, file, words)
            if frame is not None and not any(found["extent"] == "map" for found in self.found.values()):
                self._draw_movie(section, key, frame, file, words)
        for name, data in self.profiles.items():
            if key in data and data[key].dims:
                caption = f'{sentence(label_of(key))} along "{name}".'
                section.draw(f"profiles-{name}-{key}", caption, charts.curve(data, key, self.display, reference))
        return section

    def _draw_curve(self, section: Section, key: str, file: str, words: str) -> None:
        band = ", with its 95% band" * (f"{key}_sd" in self.data)
        section.draw(file, f"{words}{band}.", charts.curve(self.data, key, self.display, self._reference(key)))

    def _peak(self, key: str, frame: int | None) -> xr.Dataset:
        """Where the field is largest in that frame, at all times."""
        data = self.data if frame is None else self.data.isel(time=frame)
        values = np.nan_to_num(np.abs(map_charts.seen_values(data, key)))
        if "determined" in data and data["determined"].dims == data[key].dims:
            values *= data["determined"].values > 0
        return self.data.isel(dict(zip(data[key].dims, np.unravel_index(values.argmax(), values.shape), strict=True)))

    def _place(self, point: xr.Dataset, key: str) -> str:
        """Only by what the field varies with."""
        varying = {"time": "time" in self.data[key].dims}
        in_space = self.data[key].dims != ("time",)
        scalars = {str(name): float(value) for name, value in point.coords.items() if not value.dims}
        return self.display.place({name: value for name, value in scalars.items() if varying.get(name, in_space)})

    def _peak_words(self, key: str, frame: int | None) -> str:
        """For a number that follows from the estimate, and so is not at the head of the page."""
        point = self._peak(key, frame) if frame is None else self._peak(key, frame).isel(time=frame)
        sd = float(point[f"{key}_sd"]) if f"{key}_sd" in point else None
        value = self.display.text(float(point[key]), point[key].attrs["units"], sd, digits=3)
        return f"The largest value shown is {value}, at {self._place(point, key)}."

    def _draw_maps(self, section: Section, key: str, frame: int | None, file: str, words: str) -> None:
        data, first, when = self.views.still(key, frame, self.display)
        views = [(data, first, "")]
        if sheets.is_surface(self.data):
            views += [(data, sheet, sheet.name) for sheet in self.views.direct[1:]] + self._further(data, key)
        for shown, sheet, suffix in views:
            panels = map_charts.field_panels(shown, key, self.display, self._reference(key))
            name = "-".join(filter(None, (file, suffix)))
            map_charts.draw_maps(section, name, f"{words}{when}.", sheet, panels, self.display)

    def _further(self, data: xr.Dataset, key: str) -> list[tuple[xr.Dataset, MapSheet, str]]:
        """What the first view leaves out: a round body unwrapped with all its maps together, or else each other map."""
        maps = [part for _, part in named(self.groups, "maps") if part.attrs.get("boundary") == self.name]
        others = [part for part in maps[1:] if key in part and sheets.is_surface(part)]
        if len(maps) > 1 and not others and self.surface is not None and key in self.surface:
            nodes = self.surface.isel(time=-1, missing_dims="ignore")
            others = [nodes] if sheets.is_surface(nodes) and not is_movie(self.data, key) else []
        if not others:
            sheet = None if self.views.direct[-1].name == "unwrapped" else self.views.unwrapped
            return [(data, sheet, sheet.name)] if sheet else []
        pooled = _pooled([data, *others] if "facets" not in others[0] else others, key)
        if sheets.is_surface(pooled) and (sheet := FlatViews(pooled, self.surface).unwrapped):
            return [(pooled, sheet, sheet.name)]
        return [(part, FlatViews(part, self.surface).direct[0], str(place + 1)) for place, part in enumerate(others)]

    def _draw_movie(self, section: Section, key: str, frame: int, file: str, words: str) -> None:
        data, display = self.data, self.display
        if sheets.is_surface(data):
            player, moments, caption = players.surface_player(data, key, frame, self.views.direct[0], display)
            section.draw(f"{file}-frames", f"{words} at other times.", moments, medium="paper")
        else:
            player, caption = players.line_player(data, key, frame, display)
        section.draw("", caption, player, medium="screen")
        self._draw_history(section, key, frame, file, words)

    def _draw_history(self, section: Section, key: str, frame: int, file: str, words: str) -> None:
        point = self._peak(key, frame)
        caption = f"{words} against time, where it peaks: at {self._place(point, key)}."
        section.draw(f"{file}-at-peak", caption, charts.curve(point, key, self.display, self._reference(key)))

    def draw_classical(self, section: Section) -> None:
        for key in (key for key in ESTIMATED if f"{key}_1d" in self.data and key in self.data):
            caption = f"How far it is from the full answer, for the {self.names.on(key, self.name)}"
            if is_curve(self.data, key):
                section.draw(
                    f"{self.name}-{key}-1d", f"{caption}.", charts.comparison_curve(self.data, key, self.display)
                )
                continue
            data, sheet, when = self.views.still(
                key, self._frame(key) if is_movie(self.data, key) else None, self.display
            )
            figure = map_charts.figure_of(sheet, map_charts.classical_panels(data, key, self.display), self.display)
            section.draw(f"{self.name}-{key}-1d", f"{caption}{when}.", figure)


class ArrayFigures(BoundaryFigures):
    """For a boundary that was found from a few sensors. It is drawn whole, with the sensors marked."""

    def __init__(self, summary: Summary, groups: Groups, name: str) -> None:
        super().__init__(summary, groups, name)
        self.sensors, self.data = self.data, groups[f"surfaces/{name}"]
        self.views = FlatViews(self.data, self.surface)
        if sheets.is_surface(self.data):
            self.views.direct = [self._marked(sheet) for sheet in self.views.direct]

    def _marked(self, sheet: MapSheet) -> MapSheet:
        return array_charts.with_sensors(sheet, self.data, self.sensors)

    def keys(self) -> list[str]:
        return [key for key in super().keys() if key in self.sensors]  # noqa: SIM118

    def _draw_curve(self, section: Section, key: str, file: str, words: str, frame: int | None = None) -> None:
        if self.data[key].dims == ("time",):
            return super()._draw_curve(section, key, file, words)
        data = self.data if frame is None else self.data.isel(time=frame)
        when = "" if frame is None else f" at t = {self.display.text(float(data['time']), 's')}"
        band = ", with its 95% band, which widens away from the sensors" * (f"{key}_sd" in data)
        figure = array_charts.profile(data, self.sensors, key, self.display, self._reference(key))
        return section.draw(file, f"{words}{when}{band}.", figure)

    def _draw_maps(self, section: Section, key: str, frame: int | None, file: str, words: str) -> None:
        if sheets.is_surface(self.data):
            return super()._draw_maps(section, key, frame, file, words)
        self._draw_curve(section, key, f"{file}-profile", words, frame)
        data, sheet, _ = self.views.still(key, frame, self.display)
        panels = map_charts.field_panels(data, key, self.display, self._reference(key))
        return map_charts.draw_maps(
            section, file, f"{words} in space and time.", self._marked(sheet), panels, self.display
        )

    def _draw_history(self, section: Section, key: str, frame: int, file: str, words: str) -> None:
        if f"{key}_sd" not in self.sensors:
            return super()._draw_history(section, key, frame, file, words)
        which = "each sensor" if self.sensors.sizes["point"] <= array_charts.MOST_HISTORIES else "some of the sensors"
        figure = array_charts.histories(self.sensors, key, self.display, self._reference(key))
        return section.draw(f"{file}-at-sensors", f"{words} above {which}, with its 95% band.", figure)


def field_sections(summary: Summary, groups: Groups) -> tuple[list[Section], Section]:
    """Those of the answer, and the one that sets the one-dimensional reduction beside it."""
    display, names, sections = Display(summary), CaseNames(summary), []
    classical = Section(
        "The one-dimensional reduction",
        "The usual method takes each point as the face of its own plane wall, with no conduction along the surface.",
    )
    paths = (*summary["fields"], *summary["parameters"])
    for name, data in named(groups, "boundaries"):
        figures = (ArrayFigures if "sensors" in data.attrs else BoundaryFigures)(summary, groups, name)
        if not summary["fields"] or figures.profiles or any(path.startswith(f"boundaries.{name}.") for path in paths):
            sections += [figures.section(key) for key in figures.keys()]  # noqa: SIM118
            figures.draw_classical(classical)
    for path in (path for path in summary["fields"] if path.startswith("body.")):
        (name, _, key), words = path.rpartition("."), sentence(names.of(path))
        sections.insert(0, section := Section(words, leads=True))
        figure = charts.curve(
            groups[f"boundaries/{name}"], key, display, findings.reference_of(summary["fields"][path])
        )
        section.draw(f"{name}-{key}", f"{words}, with its 95% band.", figure)
    for name, data in named(groups, "boiling"):
        sections.append(section := Section(f"Boiling curve of {names.boundary(name)}", leads=True))
        figure = histories.boiling_curve(data, summary["boiling"][name], display)
        section.draw(f"{name}-boiling-curve", "The cooling against the wall temperature.", figure)
    for name, data in named(groups, "rewetting"):
        sections.append(rewetting_section(summary, name, data, groups.get(f"surfaces/{name}")))
    for name, data in named(groups, "totals"):
        sections.append(section := Section(f"Power and energy through {names.boundary(name)}", leads=True))
        section.draw(
            f"{name}-totals", "The totals over the surface, and their balance.", histories.totals(data, display)
        )
    return sections, classical
