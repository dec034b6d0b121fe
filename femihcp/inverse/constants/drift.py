"""How the readings of a fit of constants change if the stream drifts."""

import numpy as np

from femihcp.inverse.constants.problem import ConstantProblem, Constants
from femihcp.inverse.drift import DRIFT
from femihcp.inverse.planning import reference_temperature
from femihcp.problem.arrays import Array

#: Before its first reading a response is taken to rise as √t, whose mean is this share of its last value.
_MEAN_OF_ROOT = 2 / 3


def readings_under_drift(fit: ConstantProblem, values: Constants, path: str, jacobian: Array) -> Array:
    """The change (readings,) if the fluid temperature at `path` falls evenly towards the initial one.

    Its column of the `jacobian` is the response to a step, and that to a ramp is its integral in time (Duhamel).
    """
    experiment = fit.experiment
    start = values.get("start", experiment.start)
    rate = -DRIFT * (values[path] - reference_temperature(experiment.known(values))) / (experiment.end - start)
    ends = np.cumsum([np.count_nonzero(part.valid) for part in fit.observations])[:-1]
    records = []
    for part, column in zip(fit.observations, np.split(jacobian[:, fit.paths.index(path)], ends), strict=True):
        rows = np.flatnonzero(part.rows & (part.item.record_times > start))
        steps = part.unpacked(column, 0.0)[rows]
        means = np.vstack([_MEAN_OF_ROOT * steps[:1], (steps[1:] + steps[:-1]) / 2])
        record = np.zeros(part.valid.shape)
        record[rows] = rate * np.cumsum(means * np.diff(part.item.record_times[rows], prepend=start)[:, None], axis=0)
        records.append(record)
    return fit.flatten(records)
