"""The values of unknown tables that no reading reaches."""

from collections.abc import Mapping, Sequence

import numpy as np

from femihcp.problem.arrays import Array, Flags
from femihcp.problem.paths import table_entries
from femihcp.problem.problem import Problem

#: A value is not reached if its standard deviation would be this share of the table's usual value even with all the
#: other unknowns known. Its 95% band then runs from half of that value to half as much again.
_UNFELT = 0.25
#: Beyond this share a search leaves the value alone. It would run wild, and could make the model too stiff to solve.
_LEFT_ALONE = 0.5


def unreached_values(
    problem: Problem, values: Mapping[str, float], whitened: Array, share: float = _UNFELT
) -> list[str]:
    """By their paths. `whitened` is the Jacobian (readings, values).

    A table of which no value is felt is not among them: that is a fault of the test, which other checks name.
    """
    felt = dict(zip(values, np.linalg.norm(whitened, axis=0), strict=True))
    found = []
    for entries in table_entries(problem).values():
        paths = [path for path in entries if path in values]
        weights = np.array([felt[path] for path in paths])
        if weights.any():
            usual = np.average([abs(values[path]) for path in paths], weights=weights)
            unfelt = [path for path in paths if share * usual * felt[path] < 1]
            found += unfelt if len(unfelt) < len(paths) else []
    return found


def are_sought(problem: Problem, values: Mapping[str, float], whitened: Array) -> Flags:
    """Which values a step may move."""
    unfelt = unreached_values(problem, values, whitened, _LEFT_ALONE)
    return np.array([path not in unfelt for path in values])


def unreached_warnings(unreached: Sequence[str]) -> list[str]:
    return [f"No value is given for {path}: no reading reaches it, or too few do." for path in unreached]
