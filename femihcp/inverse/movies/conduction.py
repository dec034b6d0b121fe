"""Steady maps from a movie, with conduction in every direction."""

from femihcp.inverse.experiment import Experiment
from femihcp.inverse.movies.routes import maps_from_movie
from femihcp.inverse.solution import Solution
from femihcp.problem.methods import Conduction


def conduction(experiment: Experiment, method: Conduction) -> Solution:
    return maps_from_movie(experiment, method)
