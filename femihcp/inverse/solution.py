"""What an estimator gives back, and what a repeat may take over from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from femihcp.conduction.loads import SurfaceField
from femihcp.instruments.noise import NoiseModel
from femihcp.problem.arrays import Array
from femihcp.problem.formula import Variables
from femihcp.problem.quantities import Quantity


@dataclass(frozen=True, eq=False)
class Tuning:
    """What a method chose from the readings, such as its smoothing. Each method has a subclass with its own fields."""


Own = TypeVar("Own", bound=Tuning)


@dataclass(frozen=True, eq=False)
class Reuse:
    """What an estimate takes over from one of nearly the same problem. Each part can be given without the others.

    `start` holds values to iterate from, by path. `tuning` and `noise` (by each observation's path) are kept as they
    are, not found again. Without `band`, no standard deviations are worked out.
    """

    start: Mapping[str, Quantity] | None = None
    tuning: Tuning | None = None
    noise: Mapping[str, NoiseModel] = field(default_factory=dict)
    band: bool = True

    def tuning_as(self, kind: type[Own]) -> Own | None:
        if self.tuning is not None and not isinstance(self.tuning, kind):
            raise TypeError(f"{type(self.tuning).__name__} is not the tuning of this method")
        return self.tuning


@dataclass(frozen=True)
class FoundConstant:
    """A constant that was fitted beside the fields, and is an uncertain input of theirs.

    It `follows` some inputs: by their paths, its change for one standard deviation of each. Its own path, and those of
    the other such constants, stand for the independent parts of the fit's error.
    """

    value: float
    sd: float
    follows: Mapping[str, float]


@dataclass
class Solution:
    """What an estimator found, by the path of each unknown.

    `noise` is the noise of each observation, where the fit knows it better than the readings alone. `details` go into
    the summary. `extras` are further fields to store beside an unknown's own, by (its path, their name). `shares` are
    the standard deviations that each input causes. A warning that is a `Doubt` bears on the verdict. `fine_rises`
    (points,) is what detail finer than the mesh adds to a snapshot's fitted readings, by its path. Readings after
    the time `fitted_until` were left out, and the values there are only a guess.
    """

    values: dict[str, Quantity]
    sd: dict[str, Quantity]
    converged: bool = True
    iterations: int = 0
    noise: dict[str, NoiseModel] = field(default_factory=dict)
    tuning: Tuning | None = None
    details: dict[str, Any] = field(default_factory=dict)
    extras: dict[tuple[str, str], Quantity] = field(default_factory=dict)
    shares: dict[str, dict[str, Quantity]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    fine_rises: dict[str, Array] = field(default_factory=dict)
    fitted_until: float = math.inf


@dataclass(frozen=True, eq=False)
class PointField(SurfaceField):
    """Nodal values, with the exact ones at the points of the map that they came from."""

    at_points: Array
    points: Array

    def __call__(self, variables: Variables) -> Array:
        if variables.get("map_points") is self.points:
            return self.at_points
        return variables["surface"] @ self.values
