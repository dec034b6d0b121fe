"""A smooth first guess of the flux on a face of several materials.

The temperature has a step and a kink at each joint, which no smoothing of the frames may touch. The flux has neither.
So the body is solved under a guess, and only what that leaves of the readings, with far smaller kinks, is smoothed.
"""

import numpy as np

from femihcp.inverse.detail.pictures import Picture
from femihcp.inverse.movies.pointwise import pointwise
from femihcp.inverse.movies.problem import MovieProblem
from femihcp.inverse.walls import feet_of
from femihcp.problem import checkpoints
from femihcp.problem.arrays import Array

#: At a distance d from a joint, the one-dimensional flux errs by about exp(−d/δ) of itself, with δ this share of the
#: heating depth; and far from it by the second share.
_FADING, _FAR = 0.6, 0.03


def first_guess(problem: MovieProblem) -> Array | None:
    """(times, nodes): a spline through the one-dimensional answer, away from the joints. None if there are none."""
    experiment = problem.experiment
    mesh = problem.model.space.mesh
    feet = feet_of(mesh, problem.station)
    distances = feet.from_joints(mesh, experiment.nominal)
    if np.isinf(distances).all():
        return None
    with checkpoints.scope("first-guess"):
        flux = pointwise(problem, False).at_points.flux
    valid = np.isfinite(flux[-1])
    depths = feet.heating_depths(experiment, problem.times[-1])
    picture = Picture(experiment, problem.lead, valid, np.ones(len(valid)))
    weights = 1 / (np.exp(-2 * distances / (_FADING * depths)) + _FAR**2)
    spline = picture.spline(weights[valid], 1 / np.maximum(picture.sizes, 2 * depths.max()))
    return spline(np.array(flux[:, valid].T, dtype=float)).T
