"""The histories of sources and contacts. Each layer or contact that has one is listed with the boundaries."""

import numpy as np
import xarray as xr

from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.solution import Solution
from femihcp.problem.interior import is_interior
from femihcp.problem.quantities import evaluate
from femihcp.results.datasets import unit_of


def interior_groups(experiment: Experiment, solution: Solution) -> dict[str, xr.Dataset]:
    """With their error budgets. They begin at the start."""
    groups: dict[str, xr.Dataset] = {}
    for path, unknown in experiment.unknowns.items():
        if unknown.estimate != "history" or not is_interior(path):
            continue
        (name, key), times = boundary_and_key(path), experiment.grid(experiment.fitted)
        clock, unit = {"time": ("time", times, {"units": "s"})}, {"units": unit_of(key)}
        parts = {key: solution.values[path], f"{key}_sd": solution.sd.get(path), f"{key}_true": unknown.true}
        data = groups.setdefault(f"boundaries/{name}", xr.Dataset(coords=clock))
        for field, part in parts.items():
            if part is not None:
                data[field] = "time", evaluate(part, {"t": times}) + np.zeros(len(times)), unit
        if shares := solution.shares.get(path):
            data = groups.setdefault(f"budget/{name}", xr.Dataset(coords={**clock, "input": list(shares)}))
            data[key] = ("input", "time"), np.array([evaluate(sd, {"t": times}) for sd in shares.values()]), unit
    return groups
