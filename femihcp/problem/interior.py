"""Quantities inside a body that vary in time: its sources, and the resistances of its joints."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from femihcp.problem.errors import Fault
from femihcp.problem.formula import Variables
from femihcp.problem.paths import unknowns, walk
from femihcp.problem.problem import Problem
from femihcp.problem.quantities import Quantity, Series, Unknown, evaluate, number, variables_of

#: In m² K/W, that of 0.4 µm of copper. A resistance that varies is never less, so that its conductance stays finite.
LEAST_RESISTANCE = 1e-9
#: A resistance is checked at so many times of the test.
_SAMPLES = 2001


def is_interior(path: str) -> bool:
    return path.startswith("body.")


def resists(resistance: Quantity | None) -> bool:
    """Whether the two sides of a joint can differ in temperature."""
    return bool(variables_of(resistance)) or number(resistance) > 0


@dataclass(frozen=True, eq=False)
class _Conductance:
    resistance: Quantity
    variables = frozenset({"t"})

    def __call__(self, variables: Variables) -> Any:
        return 1 / np.maximum(evaluate(self.resistance, variables), LEAST_RESISTANCE)


def conductance_of(resistance: Quantity) -> Quantity:
    """Of a resistance that varies in time. That of a record is linear between its samples."""
    if isinstance(resistance, Series):
        return Series(resistance.times, 1 / np.maximum(resistance.values, LEAST_RESISTANCE))
    return _Conductance(resistance)


def varying_resistances(problem: Problem) -> dict[str, Any]:
    """By path, known or unknown."""
    found = {}
    for path, _, quantity in walk(problem.body, "body"):
        varies = variables_of(quantity.time_factor if isinstance(quantity, Unknown) else quantity)
        if path.endswith("resistance") and (varies or getattr(quantity, "estimate", None) == "history"):
            found[path] = quantity
    return found


def resistance_faults(problem: Problem, start: float, end: float) -> Iterator[Fault]:
    fields = {unknown.estimate for unknown in unknowns(problem).values()} & {"map", "movie"}
    for path, quantity in varying_resistances(problem).items():
        known = quantity.true if isinstance(quantity, Unknown) else quantity
        if fields:
            yield Fault(f"cannot vary in time where a {min(fields)} is unknown", "Give a constant.", path)
        elif not np.all(evaluate(known, {"t": np.linspace(start, end, _SAMPLES)}) >= 0):
            yield Fault("must be zero or positive throughout the test", "Correct the formula.", path)
