"""The band that an array would give, before there are any readings."""

from collections.abc import Sequence

import numpy as np

from femihcp.inverse.arrays.faces import SpatialPrior
from femihcp.inverse.arrays.kriging import first_clock
from femihcp.inverse.arrays.linearised import ArrayPrior, KrigedFields, LinearisedArray
from femihcp.inverse.arrays.problem import ArrayProblem, SensorArray
from femihcp.inverse.experiment import Experiment
from femihcp.problem.arrays import Array

#: The uniform part is taken as so many times the spread, which is as good as unknown.
_LEVEL = 10.0


class ArrayVariance:
    """The posterior of the first unknown map or movie, from any choice among the experiment's fitted sensors.

    The sensors may be virtual. The field is expected to vary by `spread`, in its own unit, over `length`; and, with a
    `time`, to change over that time. Without one it is steady, and each choice then costs only a small factorisation.
    The model is linearised about the unknowns' guesses. `points` and `areas` are those of the boundary's nodes.
    """

    def __init__(self, experiment: Experiment, spread: float, length: float, time: float | None = None) -> None:
        array = SensorArray(experiment, is_movie=time is not None)
        problem = ArrayProblem(array, first_clock(array))
        self._linear = LinearisedArray(problem, problem.at_rest())
        spatial = [SpatialPrior(_LEVEL * spread, spread, length)] * len(array.faces)
        self._kriged = KrigedFields(self._linear, ArrayPrior.stationary(spatial, time or 1.0, problem.times))
        self.points = array.faces[0].points
        self.areas = array.faces[0].areas

    def sd(self, chosen: Sequence[int] | None = None) -> Array:
        """(nodes,), from the sensors with these indices, or from all. Of a movie, it is the median in time."""
        channels = self._linear.problem.channels
        if chosen is not None:
            channels = channels.only(np.isin(np.arange(len(channels.noises)), chosen))
        solver = self._linear.solver(np.zeros(channels.variances.shape), None, channels)
        found = solver.amplitudes(self._kriged.of_amplitudes, with_covariance=True)
        return np.asarray(np.median(self._kriged.sd(found, 0, self.points), axis=0))

    def rms(self, chosen: Sequence[int] | None = None) -> float:
        """Of `sd`, over the boundary."""
        return float(np.sqrt(np.average(self.sd(chosen) ** 2, weights=self.areas)))
