"""When the readings are an array: too few points to be taken as a picture."""

import numpy as np

from femihcp.problem.measurements import Map, is_snapshot
from femihcp.problem.paths import unknowns
from femihcp.problem.problem import Problem
from femihcp.problem.quantities import Unknown, number

#: Buried points are separate instruments up to this number. The cost of kriging grows as its cube.
MOST_POINTS = 100
#: On a surface, more points than this show the slopes and the noise that the methods for pictures need.
_MOST_ON_SURFACE = 40


def point_count(item: Map) -> int | None:
    """None for a camera, and for a virtual map that is yet to be laid out."""
    if item.points is not None:
        return len(item.points)
    if item.readings is None or item.camera is not None:
        return None
    return int(np.prod(item.readings.shape[0 if is_snapshot(item) else 1 :]))


def is_sparse(item: Map) -> bool:
    """Whether a map is a few thermocouples."""
    count = point_count(item)
    if count is None:
        return False
    if isinstance(item.depth, Unknown) or number(item.depth):
        return count <= (_MOST_ON_SURFACE if item.points is None else MOST_POINTS)
    return item.points is not None and count <= _MOST_ON_SURFACE


def is_array(problem: Problem) -> bool:
    """Whether a map or a movie is sought from sensors and sparse maps alone."""
    has_field = any(unknown.estimate in ("map", "movie") for unknown in unknowns(problem).values())
    return has_field and all(map(is_sparse, problem.maps))
