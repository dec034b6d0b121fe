"""Which of the other methods for histories apply to a problem."""

from collections.abc import Iterator

from femihcp.problem import bodies
from femihcp.problem.boundaries import terms
from femihcp.problem.formula import SPACE
from femihcp.problem.interior import is_interior, varying_resistances
from femihcp.problem.materials import is_constant
from femihcp.problem.paths import unknowns, walk
from femihcp.problem.problem import Problem, materials_of
from femihcp.problem.quantities import number, variables_of

#: Fewer readings than this cannot be smoothed.
LEAST_READINGS = 10


def history_obstacles(problem: Problem) -> dict[str, str | None]:
    """For each method, why it does not apply, or None if it does."""
    if reason := next(_to_published(problem), None):
        return dict.fromkeys(("kalman", "sequential", "direct", "polynomial"), reason)
    continuation = next(_to_continuation(problem), None)
    return {
        "kalman": None,
        "sequential": None,
        "direct": continuation,
        "polynomial": continuation or next(_to_series(problem), None),
    }


def _to_published(problem: Problem) -> Iterator[str]:
    """What only the default method takes."""
    if problem.maps:
        yield "it takes sensors, and no maps"
    for path in unknowns(problem):
        if is_interior(path) or path.endswith(".temperature"):
            yield f"it finds a flux, an h or a fluid_temperature, and {path} is unknown"
    for path in varying_resistances(problem):
        yield f"{path} varies in time"


def _to_continuation(problem: Problem) -> Iterator[str]:
    """What stops one record from being continued to the surface, with all that lies behind the sensor known."""
    if not isinstance(problem.body, bodies.Wall):
        yield f"it needs a plate, rod, cylinder or sphere, and the body is a {problem.body.shape}"
    if others := [path for path in unknowns(problem) if not path.startswith("boundaries.front.")]:
        yield f"it finds a history on the front alone, and {others[0]} is unknown"
    sensors = [sensor for sensor in problem.sensors if sensor.fit]
    if len(sensors) != 1:
        yield f"it continues one sensor's record, and {len(sensors)} are fitted (set fit = false on the others)"
    elif len(sensors[0].times) < LEAST_READINGS:
        yield f"it smooths the record, which takes {LEAST_READINGS} readings, and there are {len(sensors[0].times)}"
    if coated := [name for name, law in problem.boundaries.items() if law.coating]:
        varies = any(variables_of(quantity) & SPACE for _, _, quantity in walk((problem.body, problem.boundaries)))
        if varies or "side" in problem.boundaries:
            yield f"it takes boundaries.{coated[0]}.coating only with no side law and no formula of the depth"
    for name, law in problem.boundaries.items():
        if name != "front" and any("T" in variables_of(term) for term in terms(law).values()):
            yield f"the law of boundaries.{name} is a function of the wall temperature"
        if name != "front" and number(law.surface_resistance):
            yield f"boundaries.{name} has a surface_resistance (fold it into h)"


def _to_series(problem: Problem) -> Iterator[str]:
    """The Cauchy series needs a wall that is linear, with coefficients that are constant in time."""
    if not all(map(is_constant, materials_of(problem).values())):
        yield "its series needs properties that do not vary with temperature"
    for name, law in problem.boundaries.items():
        if name != "front" and law.emissivity is not None:
            yield f"its series needs a linear wall, and boundaries.{name} radiates"
        if name != "front" and "t" in variables_of(law.h):
            yield f"its series needs boundaries.{name}.h to be constant in time"
