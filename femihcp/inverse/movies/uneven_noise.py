"""The band of a movie whose noise differs from reading to reading, as it does after a radiometric conversion.

The routes filter all readings under one level of noise. Their variance is then b + n, from the smoothing and the noise.
Where the noise is g times that level it is b + g² n, which is at most max(1, g²) (b + n). That bound is the band.
"""

import numpy as np
from scipy.spatial import KDTree

from femihcp.inverse.experiment import nearest_times
from femihcp.inverse.movies.problem import MovieProblem, MovieSolution, SurfaceFields
from femihcp.problem.arrays import Indices
from femihcp.problem.spill import frame_batches, movie_array


def allow_for_uneven_noise(problem: MovieProblem, solution: MovieSolution) -> None:
    if problem.lead.radiometer is None:
        return
    _widen(problem, solution.at_points, slice(None))
    if solution.at_nodes is not None:
        space = problem.model.space
        nodes = space.points[space.face(problem.boundary).nodes]
        _widen(problem, solution.at_nodes, KDTree(problem.station.points).query(nodes)[1])


def _widen(problem: MovieProblem, fields: SurfaceFields, pixels: Indices | slice) -> None:
    """`pixels` are those of the lead map that stand for the fields' points."""
    if fields.sd is None:
        return
    lead = problem.lead
    rows = nearest_times(lead.times, problem.times)
    widened = movie_array(fields.sd.shape)
    for batch in frame_batches((len(rows), len(lead.initial))):
        widened[batch] = fields.sd[batch] * np.maximum(lead.noise_gains(lead.values[rows[batch]])[:, pixels], 1)
    fields.sd = widened
