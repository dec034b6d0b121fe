"""The briefest feature of a history that stands above the noise.

As for maps, a feature is half a wave. One whole wave is added at the history's peak, so that it brings no net heat,
whose tail would show however brief it was. It is resolved when each half moves the readings by three standard
deviations of their noise. The sensors' lags and the colour of the noise count.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from femihcp.conduction.model import StateSpace
from femihcp.conduction.recursion import respond
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.histories.problem import HistoryProblem
from femihcp.problem.arrays import Array

#: Three standard deviations for each of two halves.
_CLEAR = 3.0 * math.sqrt(2)
#: A half wave takes at least so many steps, and at most this share of the record.
_LEAST_STEPS, _LONGEST = 2, 1 / 3
#: The wave ends before this share of the record, so that there are readings to show it.
_ENDS_BY = 0.8
_BISECTIONS = 14


def time_resolutions(
    exact: Experiment, times: Array, truth: Mapping[str, Array], heights: Array
) -> dict[str, dict[str, Any]]:
    """About the `truth` (times,), for waves of these `heights` (unknowns,). None if even the longest is hidden."""
    problem = HistoryProblem(exact)
    about = problem.under(np.column_stack([np.interp(problem.times, times, truth[path]) for path in problem.paths]))
    system, sds = problem.linear_model(about)[0], np.sqrt(problem.variances(about.predicted))
    found = {}
    for column, path in enumerate(problem.paths):
        peak = float(problem.times[np.abs(about.values[:, column]).argmax()])
        found[path] = _briefest(problem, system, sds, heights[column] * np.eye(len(heights))[column], peak)
    return found


def _briefest(problem: HistoryProblem, system: StateSpace, sds: Array, heights: Array, peak: float) -> dict[str, Any]:
    times = problem.times
    span = times[-1] - times[0]

    def is_resolved(half: float) -> bool:
        begins = max(min(peak - half, times[0] + _ENDS_BY * span - 2 * half), times[0])
        wave = np.sin(np.pi * ((times - begins) / half).clip(0, 2))
        total = 0.0
        for change, sd, noise in zip(respond(system, np.outer(wave, heights))[0].T, sds.T, problem.noises, strict=True):
            read = np.isfinite(sd)
            whitened = replace(noise, white=0.0, relative=1.0).whiten(times[read], change[read, None], sd[read])
            total += float(np.sum(whitened**2))
        return total >= _CLEAR**2

    low, high = _LEAST_STEPS * float(np.median(np.diff(times))), _LONGEST * span
    if is_resolved(low):
        return {"time_resolution": low, "limited_by": "sampling"}
    if not is_resolved(high):
        return {"time_resolution": None, "limited_by": "noise"}
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if is_resolved(middle) else (middle, high)
    return {"time_resolution": high, "limited_by": "noise"}
