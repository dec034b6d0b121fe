"""What a program written against a release may rely on, as plain data.

Run this file at a release to record it in tests/samples/. A record is never rewritten.
"""

import inspect
import json
import sys
from dataclasses import is_dataclass

import numpy as np
import typer
from support import block, plate, problem, ring, sensor, unknown

import femihcp as f
from femihcp.cli.main import app


def _parameters(function):
    return [
        [part.name, part.kind.name, None if part.default is part.empty else repr(part.default)]
        for part in inspect.signature(function).parameters.values()
    ]


def signatures():
    """[name, kind, default] for the parameters of every public function, class and method."""
    found = {}
    for name in f.__all__:
        item = getattr(f, name)
        if not (inspect.isclass(item) and issubclass(item, Exception)):
            found[name] = _parameters(item)
        if inspect.isclass(item):
            for member, part in inspect.getmembers(item):
                if member.startswith("_") or (is_dataclass(item) and member in item.__dataclass_fields__):
                    continue
                found[f"{name}.{member}"] = _parameters(part) if inspect.isfunction(part) else []
    return found


def flags():
    """The options of each command, and its arguments in order."""
    program = typer.main.get_command(app)
    return {
        name: {
            "options": sorted(
                flag for part in command.params for flag in (*part.opts, *part.secondary_opts) if flag.startswith("-")
            ),
            "arguments": [part.name for part in command.params if not part.opts[0].startswith("-")],
        }
        for name, command in {"": program, **program.commands}.items()
    }


def _keys(part, path=""):
    if not isinstance(part, dict):
        return [path]
    return [key for name, inner in part.items() for key in _keys(inner, f"{path}/{name}")] or [path]


def _runs():
    noise, times = f.Noise(0.02), np.linspace(0, 1, 31)
    unsure = {"steel": f.Material(f.Uncertain(16.0, 0.5), 7900.0, 500.0)}
    history = problem(plate(), sensor(5e-4, noise=0.02), front=f.Boundary(unknown("history", "1e5 * sin(t / 2)**2")))
    convection = f.Boundary(h=f.Unknown(true=3e3), fluid_temperature=f.Unknown(true=500.0))
    snapshot = problem(
        ring(),
        f.Map(boundary="outer", time=0.3, spacing=2e-4, noise=noise),
        outer=f.Boundary(unknown("map", "1e5 * exp(-(s / 0.003)**2)")),
    )
    spot = f.Boundary(unknown("movie", "1e5 * t * exp(-(s / 0.004)**2)"))
    film = f.Map(boundary="front", time=times, pixel_size=5e-4, noise=noise)
    steady = f.Boundary(h=unknown("map", "900 + 2e4 * x"), fluid_temperature=500.0)
    yield "constants", problem(plate(), sensor(0.0, noise=0.02), materials=unsure, front=convection), None
    for method in (f.Tikhonov(), f.Kalman(), f.Sequential(), f.Direct(), f.CauchyPolynomial()):
        yield method.name, history, method
    for method in (f.Accelerated(), f.Simple(), f.OneDimensional()):
        yield method.name, snapshot, method
    yield "cosine movie", problem(block(0.012), film, front=spot), None
    yield "adjoint movie", problem(block(0.012), film, front=spot), f.Conduction(route="adjoint")
    yield (
        "mesh movie",
        problem(ring(), f.Map(boundary="outer", time=times, spacing=4e-4, noise=noise), outer=spot),
        None,
    )
    yield "maps from a movie", problem(block(0.012), film, front=steady), None


def result_contents():
    """The summary's keys, and each variable of result.nc with its dimensions and unit, for every kind of result."""
    found = {}
    for name, given, method in _runs():
        result = f.estimate(given, method)
        own = {key: part for key, part in result.summary.items() if key not in ("case", "versions")}
        variables = [
            f"{node.path}/{key} {data.dims} {data.attrs.get('units')}"
            for node in result.to_xarray().subtree
            for key, data in node.to_dataset(inherit=False).variables.items()
        ]
        found[name] = sorted(_keys(own, "summary") + variables)
    return found


if __name__ == "__main__":
    json.dump({"signatures": signatures(), "flags": flags(), "results": result_contents()}, sys.stdout, indent=0)
