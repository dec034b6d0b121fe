"""The page of `femihcp pick`. Its scripts are in pick/, and all its lengths are in the case's own unit."""

import json
import math
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from femihcp.files.columns import METRES
from femihcp.files.draft import Draft, DraftMap, noted
from femihcp.files.units import conversion
from femihcp.geometry.listing import listed_face, listed_solid
from femihcp.geometry.naming import grouped
from femihcp.geometry.own import parts_of
from femihcp.geometry.parts import Parts
from femihcp.geometry.pinhole import pinhole_of
from femihcp.geometry.wireframe import Wireframe, wireframe_of_parts, wireframe_of_shape
from femihcp.problem.arrays import Indices
from femihcp.problem.bodies import MeshBody
from femihcp.problem.errors import refuse
from femihcp.problem.frames import axes_of
from femihcp.report.packing import packed, with_three

_SCRIPTS = ("algebra", "camera", "outline", "picture", "model", "marks", "mask", "names", "page")
#: Marks take the place of these keys of a camera.
_POSE = ("position", "look_at", "up")
#: A point on the model is given to this share of its size, or finer.
_PRECISION = 1e-4


def pick_page(draft: Draft) -> tuple[str, list[str]]:
    """The page, and what it could not show."""
    body, (unit, scale), notes = draft.body, draft.unit, list(draft.notes)
    groups = None
    if isinstance(body, MeshBody):
        parts = parts_of(body)
        notes += parts.notes
        wireframe, axes = wireframe_of_parts(parts, body), axes_of(body, parts.dimension)
        patches = np.unique(wireframe.patch[wireframe.patch >= 0])
        model, groups = _model(wireframe, patches, scale) | _nameable(parts, patches, scale), []
        with noted(notes, "body", "The case's groups are not shown"):
            groups = _groups(parts, body, patches)
    else:
        wireframe, axes = wireframe_of_shape(body), axes_of(body)
        patches = np.unique(wireframe.patch)
        model = _model(wireframe, patches, scale) | {"faces": [{}] * len(patches), "solids": [{}]}
    model["takes_camera"] = len(axes) == 3 or "r" in axes
    # The end of its thinnest axis that the body is first seen from.
    model["front"] = -1 if "depth" in axes else 1
    maps = []
    for item in draft.maps:
        with noted(notes, f"maps.{item.index}.camera.length_unit", "This map is not shown"):
            maps.append(_map(item, draft))
    if not maps and groups is None:
        remedy = "Add [[maps]] with the file of a picture. The faces of a named shape have their names already."
        raise refuse("has no picture to pick on", " ".join([*notes, remedy]))
    data = {"unit": unit, "model": model, "maps": maps, "groups": groups}
    data["first_task"] = _first_task(draft, model["takes_camera"]) if maps else "names"
    scripts = tuple(f"pick/{name}.js" for name in _SCRIPTS)
    return with_three("pick/page.html", scripts, title=draft.title, notes=notes, data=data), notes


def _first_task(draft: Draft, takes_camera: bool) -> str:
    return "marks" if takes_camera and "pixel_size" not in draft.maps[0].written else "mask"


def _model(wireframe: Wireframe, patches: Indices, scale: float) -> dict[str, Any]:
    """`points` are taken from `origin`, as single precision would blur a distant body.

    A triangle's `face` is its place among the `patches`, and one past their end at a joint.
    """
    points = wireframe.points / scale
    origin, size = points.mean(axis=0), float(np.ptp(points, axis=0).max())
    return {
        "points": packed(points - origin),
        "origin": origin.tolist(),
        "size": size,
        "spans": np.ptp(points, axis=0).tolist(),
        "places": max(0, math.ceil(-math.log10(_PRECISION * size))),
        "face": packed(np.where(wireframe.patch < 0, len(patches), np.searchsorted(patches, wireframe.patch))),
        "corners": np.unique(wireframe.corners / scale, axis=0).tolist(),
        **{name: packed(getattr(wireframe, name)) for name in ("triangles", "solid", "edges", "beside", "sharp")},
    }


def _nameable(parts: Parts, patches: Indices, scale: float) -> dict[str, Any]:
    """Each face as it was drawn and each solid: a point that `groups` takes for it, and its names in the file."""
    drawn = replace(parts, faces=np.where(parts.outer, parts.patches, -1))
    smooth = dict(zip(parts.patches[parts.outer].tolist(), parts.faces[parts.outer].tolist(), strict=True))
    faces = [listed_face(drawn, int(patch)) for patch in patches]
    solids = [listed_solid(parts, solid) for solid in range(len(parts.volumes))]
    return {
        "faces": [
            {"point": face.coordinates(scale), "names": face.names, "smooth": smooth[face.index], "area": face.size}
            for face in faces
        ],
        "solids": [{"point": solid.coordinates(scale), "names": solid.names} for solid in solids],
    }


def _groups(parts: Parts, body: MeshBody, patches: Indices) -> list[dict[str, Any]]:
    solids, faces = grouped(parts, body)
    faces = {name: np.flatnonzero(np.isin(patches, own)) for name, own in faces.items()}
    return [
        {"name": name, "kind": kind, "members": found[name].tolist()}
        for name in body.groups
        for kind, found in (("solids", solids), ("faces", faces))
        if name in found
    ]


def _map(item: DraftMap, draft: Draft) -> dict[str, Any]:
    camera, (unit, scale) = item.camera, draft.unit
    written = item.written.get("camera")
    keys = {key: part for key, part in written.items() if key not in _POSE} if isinstance(written, dict) else {}
    ending = f"-{item.index}" if len(draft.maps) > 1 else ""
    marks_file = _file(keys.get("marks"), f"marks{ending}", (".csv",), draft)
    keys = {"marks": "", "length_unit": unit, **keys} | {"marks": marks_file["name"]}
    marks = np.zeros((0, 5)) if camera.marks is None else camera.marks / [scale, scale, scale, 1, 1]
    stated = None
    if item.is_placed_outright:
        pinhole = pinhole_of(camera, item.kept.shape)
        stated = {key: np.asarray(part).tolist() for key, part in vars(pinhole).items()}
        stated["position"] = (pinhole.position / scale).tolist()
    return {
        "label": str(item.written["file"]),
        "shape": item.kept.shape,
        "frames": [{"label": label, "values": packed(values)} for label, values in item.frames.items()],
        "kept": packed(item.kept),
        "mask_file": _file(item.written.get("mask"), f"mask{ending}", (".tif", ".tiff"), draft),
        "marks": [[float(f"{part:.9g}") if math.isfinite(part) else None for part in mark] for mark in marks],
        "marks_file": marks_file,
        "marks_unit": keys["length_unit"],
        "marks_scale": conversion(str(keys["length_unit"]), METRES.unit, False)[0] / scale,
        "camera_keys": [f"{key} = {_as_toml(part)}" for key, part in keys.items() if key != "mirrored"],
        "lens": {key: getattr(camera, key) for key in ("focal_length", "principal_point", "distortion", "mirrored")},
        "stated": stated,
    }


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_as_toml(part)}" for key, part in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False, default=str)


def _file(written: object, stem: str, suffixes: tuple[str, ...], draft: Draft) -> dict[str, str]:
    """Where a saved file belongs: under the name that the case gives, with the suffix of what the page writes."""
    name = PurePosixPath(written.replace("\\", "/") if isinstance(written, str) else "")
    name = name if name.stem.strip(".") and "*" not in name.name else PurePosixPath(stem)
    name = name if name.suffix.lower() in suffixes else name.with_suffix(suffixes[0])
    return {"name": str(name), "leaf": name.name, "path": str(draft.path.parent.absolute() / name)}
