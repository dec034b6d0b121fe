"""The methods, as small values that hold their options."""

from dataclasses import dataclass
from typing import ClassVar, Literal, TypeAlias, get_args

from femihcp.problem.history_methods import CauchyPolynomial, Direct, Kalman, Sequential
from femihcp.problem.kinds import Count, Factor


@dataclass(frozen=True)
class Accelerated:
    """A map from snapshots by regularised corrections that know of conduction along the surface."""

    name: ClassVar[str] = "accelerated"
    max_iterations: Count = 20
    weight: Factor | None = None


@dataclass(frozen=True)
class Simple:
    """A map from snapshots by Shemetov's pointwise updates of q or h."""

    name: ClassVar[str] = "simple"
    max_iterations: Count = 500


@dataclass(frozen=True)
class OneDimensional:
    """The classical reduction of each point by itself, with no conduction along the surface."""

    name: ClassVar[str] = "one_dimensional"


@dataclass(frozen=True)
class ClosedForm:
    """One constant flux on a linear model. `published` takes the printed regression, which noise biases."""

    name: ClassVar[str] = "closed_form"
    published: bool = False


@dataclass(frozen=True)
class Secant:
    """Constant h, with or without the fluid temperature, by the secant search in Biot number."""

    name: ClassVar[str] = "secant"
    max_iterations: Count = 30
    published: bool = False


@dataclass(frozen=True)
class LeastSquares:
    """Any constants, by generalised nonlinear least squares."""

    name: ClassVar[str] = "least_squares"
    max_iterations: Count = 60


@dataclass(frozen=True)
class Tikhonov:
    """Histories from the whole record, with a penalty on the derivative of this `order`."""

    name: ClassVar[str] = "tikhonov"
    max_iterations: Count = 30
    weight: Factor | None = None
    order: Literal[1, 2] = 2


@dataclass(frozen=True)
class Conduction:
    """A movie, or steady maps from one, with conduction in every direction.

    The route is the fastest that applies; "adjoint" asks for the most general.
    """

    name: ClassVar[str] = "conduction"
    route: Literal["auto", "adjoint"] = "auto"
    max_iterations: Count = 20


@dataclass(frozen=True)
class Kriging:
    """A map or a movie from a few sensors, as a Gaussian process that is fitted through the conduction model."""

    name: ClassVar[str] = "kriging"
    max_iterations: Count = 30


Method: TypeAlias = (
    Accelerated
    | Simple
    | OneDimensional
    | ClosedForm
    | Secant
    | LeastSquares
    | Tikhonov
    | Kalman
    | Sequential
    | Direct
    | CauchyPolynomial
    | Conduction
    | Kriging
)
METHODS: dict[str, type[Method]] = {method.name: method for method in get_args(Method)}
