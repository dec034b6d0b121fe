"""The record of what was asked, and with what."""

import math
import platform
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from femihcp.problem.problem import Problem

RESULT_FORMAT = 1
_LISTED_UP_TO = 50
_LIBRARIES = ("femihcp", "numpy", "scipy", "scikit-fem", "gmsh", "meshio", "numba", "pypardiso")


def plain(value: Any) -> Any:
    """What JSON can hold. Long arrays are named by their shape, and numbers that are not finite become null."""
    if is_dataclass(value) and not isinstance(value, type):
        given = {field.name: getattr(value, field.name) for field in fields(value)}
        tags = {tag: getattr(value, tag) for tag in ("shape", "name") if isinstance(getattr(value, tag, None), str)}
        return plain(tags | {name: part for name, part in given.items() if part is not None})
    if isinstance(value, Mapping):
        return {str(key): plain(part) for key, part in value.items()}
    if isinstance(value, np.ndarray):
        return plain(value.tolist()) if value.size <= _LISTED_UP_TO else {"array": list(value.shape)}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)


def versions() -> dict[str, str]:
    return dict(_installed_versions())


@cache
def _installed_versions() -> dict[str, str]:
    """Reading the packages' metadata takes as long as a short estimate."""
    found = {"python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found


def heading(problem: Problem, kind: str) -> dict[str, Any]:
    """What every summary opens with."""
    return {"format": RESULT_FORMAT, "kind": kind, "title": problem.title}


def provenance(problem: Problem) -> dict[str, Any]:
    source = problem.source
    return {
        "case": {key: part for key, part in plain(problem).items() if key != "source"},
        "case_file": source.file,
        "case_as_written": source.document,
        "display_units": {
            si: dict(zip(("unit", "scale", "offset"), own, strict=True)) for si, own in source.units.items()
        },
        "inputs": source.hashes,
        "versions": versions(),
    }
