"""The report's one view of the body: a part of the page in which it can be turned, and the same as a still picture."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_hex, to_rgb
from matplotlib.ticker import MaxNLocator

from femihcp.report.charts import as_png
from femihcp.report.colours import value_limits
from femihcp.report.display import Display, Unit, label_of
from femihcp.report.field_sections import ESTIMATED
from femihcp.report.naming import CaseNames, sentence
from femihcp.report.packing import packed, with_three
from femihcp.report.painting import Groups, PaintedSurface, Scene, Summary, scene_of
from femihcp.report.probes import Chart
from femihcp.report.still import still_of

#: The first of these that varies over a surface is shown.
_KEYS = (*ESTIMATED, "wall_temperature")
_COLOURS = "viridis"
_GREY = "#cccccc"
#: The share of the light that does not depend on the viewing angle, as in stage.js.
_AMBIENT = 0.45
#: Light adds up before a screen's gamma is applied.
_GAMMA = 2.2


@dataclass(frozen=True)
class BodyView:
    """`html` goes inside a figure, which it hides where there is no WebGL."""

    html: str
    png: bytes
    caption: str


@dataclass(frozen=True)
class ColourBar:
    """In display units. `beyond` says whether any value lies under `low`, and whether any lies over `high`."""

    label: str
    low: float
    high: float
    beyond: tuple[bool, bool]

    @property
    def ticks(self) -> list[tuple[float, str]]:
        found = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(self.low, self.high)
        places = max(0, -math.floor(math.log10(found[1] - found[0]) + 1e-6))
        return [(float(tick), f"{tick:z.{places}f}") for tick in found if self.low <= tick <= self.high]


def body_view(summary: Summary, groups: Groups, display: Display) -> BodyView | None:
    """None if the result has no mesh, or no field that varies over it."""
    surfaces = [data for group, data in groups.items() if group.startswith("surfaces/")]
    fields = [data[name] for name in _KEYS for data in surfaces if name in data]
    field = next((field for field in fields if "point" in field.dims), None)
    if field is None or "mesh" not in groups:
        return None
    key = str(field.name)
    scene = scene_of(summary, groups, key)
    values, sd = scene.shown()
    if not values.size:
        return None
    limits = np.array(value_limits(values, sd if np.isfinite(sd).any() else None))
    unit = display.unit(field.attrs["units"], limits)
    bar = _bar(unit.axis(key), unit(limits), unit(values))
    ramp = colormaps[_COLOURS](np.arange(256), bytes=True)
    data = {**_geometry(scene, unit, display), "low": bar.low, "high": bar.high, "ramp": ramp.ravel().tolist()}
    data["is_temperature"] = field.attrs["units"] == "K"
    stops = [to_hex(colour / 255) for colour in ramp[::15]]
    html = with_three("body_view.html", ("body_view.js",), data=data, bar=bar, stops=stops)
    return BodyView(html, as_png(_still(scene, unit, bar)), _caption(summary, scene, key, display))


def _bar(label: str, limits: Any, values: Any) -> ColourBar:
    low, high = map(float, limits)
    # A field that is uniform but for rounding still needs a scale.
    least = 1e-4 * max(abs(low), abs(high)) or 1.0
    if high - low < least:
        low, high = low - least, high + least
    margin = (high - low) / 256
    return ColourBar(label, low, high, (bool(values.min() < low - margin), bool(values.max() > high + margin)))


def _caption(summary: Summary, scene: Scene, key: str, display: Display) -> str:
    what = CaseNames(summary).on(key, scene.surfaces[0].name) if len(scene.surfaces) == 1 else label_of(key)
    time = summary["end"] if scene.time is None and key == "wall_temperature" else scene.time
    when = "" if time is None else f" at t = {display.text(time, 's')}"
    side = ", from the camera's side" if scene.from_camera else ""
    return f"{sentence(what)}{when}{side}. Grey surface was not seen, or has no such result."


def _geometry(scene: Scene, unit: Unit, display: Display) -> dict[str, Any]:
    """The scene in display units. Points are taken from `origin`, as single precision would blur a distant body."""
    size = float(np.ptp(scene.points, axis=0).max())
    length, origin = display.unit("m", size), scene.points.mean(axis=0)

    def described(surface: PaintedSurface) -> dict[str, Any]:
        overlays = [
            {
                "shape": overlay.values.shape,
                "values": packed(unit(overlay.values)),
                "sd": packed(overlay.sd / unit.scale),
                "pixels": packed(overlay.pixels),
                "covers": packed(overlay.covers),
            }
            for overlay in surface.overlays
        ]
        return {
            "points": packed(length(surface.skin.points - origin)),
            "triangles": packed(surface.skin.triangles),
            "values": packed(unit(surface.values)),
            "sd": packed(surface.sd / unit.scale),
            "seen": packed(surface.seen),
            "overlays": overlays,
        }

    return {
        "surfaces": [described(surface) for surface in scene.surfaces],
        "rest": {"points": packed(length(scene.rest[0] - origin)), "triangles": packed(scene.rest[1])},
        "origin": length(origin).tolist(),
        "view": scene.view.tolist(),
        "axes": scene.axes,
        "unit": unit.name,
        "length_unit": length.name,
        "places": max(0, 3 - math.ceil(math.log10(length(size)))),
        "grey": [*(round(255 * part) for part in to_rgb(_GREY)), 255],
    }


def _still(scene: Scene, unit: Unit, bar: ColourBar) -> Chart:
    values, facing = still_of(scene)
    scale = ScalarMappable(Normalize(bar.low, bar.high), colormaps[_COLOURS].with_extremes(bad=_GREY))
    light = (_AMBIENT + (1 - _AMBIENT) * facing[..., None]) ** (1 / _GAMMA)
    picture = np.nan_to_num(scale.to_rgba(unit(values))[..., :3] * light, nan=1.0)
    figure = Chart(figsize=(9.0, float(np.clip(7.5 * values.shape[0] / values.shape[1], 3.0, 4.8))))
    axis = figure.add_axes((0.01, 0.02, 0.82, 0.96))
    axis.imshow((255 * picture.clip(0, 1)).astype(np.uint8))
    axis.set_axis_off()
    extend = ("neither", "min", "max", "both")[bar.beyond[0] + 2 * bar.beyond[1]]
    drawn = figure.colorbar(scale, figure.add_axes((0.86, 0.08, 0.02, 0.84)), label=bar.label, extend=extend)
    drawn.set_ticks([tick for tick, _ in bar.ticks], labels=[text for _, text in bar.ticks])
    return figure
