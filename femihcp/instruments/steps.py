"""Steps in a record, as when a logger changes its range or a camera recalibrates, and how unlike heat they are."""

from dataclasses import dataclass, replace

import numpy as np

from femihcp.instruments.bridges import FULL_FLANK, Bridge, Trace, usual_square
from femihcp.instruments.heat_path import HeatPath
from femihcp.problem.arrays import Array

#: A step counts from so many times what the same fit finds elsewhere. Noise does not reach it in a million readings.
_FAR = 6.5
#: The χ² by which a step must beat the likest heat: 4 standard deviations.
DECISIVE_STEP = 16.0
#: The readings beside a step are smooth if their variance is within this factor of the usual.
_SMOOTH = 3.0
#: Readings on each side, and the degree of the bridge. Short flanks follow a bend, and long ones average the noise.
_FLANKS = ((4, 3), (6, 5), (8, 3), (16, 3), (32, 3))
#: So many of the roughest places are tried.
_MOST_PLACES = 400
#: Heat may set in at so many moments between two readings, and up to so many readings before the step shows.
_ONSETS, _EARLIEST = 4, 3
#: The response to heat is worked out for so many readings at most, which a gap may exceed.
_LONGEST_RESPONSE = 256


@dataclass(frozen=True)
class RecordStep:
    """The record is higher by `size` after the readings `during`, over which a filter has smeared the step.

    `evidence` is the χ² of the likest heat less that of the step. So many readings on each side are `smooth`.
    """

    during: slice
    size: float
    evidence: float
    smooth: int


def step_weights(bridge: Bridge, times: Array) -> Array:
    """The weights (size,) that give the step of a stepped bridge from its flanks."""
    return np.linalg.pinv(bridge.basis(times) * bridge.flanks[:, None])[-1]


def _bridges(width: int) -> list[Bridge]:
    return [Bridge(flank, width, flank, stepped=True, degree=degree) for flank, degree in _FLANKS]


def find_steps(trace: Trace, path: HeatPath) -> list[RecordStep]:
    """Steps between smooth flanks, at the roughest places."""
    seeds = np.flatnonzero(trace.roughness)
    seeds = seeds[np.argsort(-trace.roughness[seeds])[:_MOST_PLACES]]
    candidates = []
    for width in {0, 2 * trace.smoothed_over if trace.smoothed_over > 1 else 0}:
        for bridge in _bridges(width):
            flank = bridge.left
            starts = np.unique(seeds[:, None] + np.arange(-width - 2, 4))
            starts = starts[(starts >= flank) & (starts + width + flank <= len(trace.values))]
            if not len(starts):
                continue
            weights = step_weights(bridge, np.arange(bridge.size, dtype=float))
            elsewhere = usual_square((trace.windows(bridge, trace.spread_starts(bridge)) @ weights) ** 2)
            usual = max(elsewhere, trace.white_variance * float(weights @ weights))
            windows = trace.windows(bridge, starts)
            misfits = bridge.flank_variances(bridge.residuals(windows))
            scores = np.abs(windows @ weights) / np.sqrt(np.maximum(usual, misfits * float(weights @ weights)))
            candidates += [(scores[index], bridge, int(starts[index])) for index in np.flatnonzero(scores > _FAR)]
    found: list[RecordStep] = []
    tried = np.zeros(len(trace.values), dtype=bool)
    for _, bridge, start in sorted(candidates, key=lambda candidate: -candidate[0])[:_MOST_PLACES]:
        if not tried[start]:
            tried[start] = True
            if step := step_at(trace, slice(start, start + bridge.width), path):
                tried[max(start - bridge.width - FULL_FLANK, 0) : step.during.stop + FULL_FLANK] = True
                found.append(step)
    return sorted(found, key=lambda step: step.during.start)


def step_at(trace: Trace, during: slice, path: HeatPath, far: float = _FAR) -> RecordStep | None:
    """The step across these readings, if it is `far` standard deviations, from the smooth flanks that tell most."""
    room = min(during.start, len(trace.values) - during.stop)
    bridges = [bridge for bridge in _bridges(during.stop - during.start) if bridge.left <= room]
    views = [step for bridge in bridges if (step := _fitted(trace, bridge, during.start, path, far))]
    return replace(max(views, key=lambda step: abs(step.evidence)), smooth=views[-1].smooth) if views else None


def _fitted(trace: Trace, bridge: Bridge, start: int, path: HeatPath, far: float) -> RecordStep | None:
    """Nothing, if the flanks are not smooth or the step is no larger than those nearby."""
    window = slice(start - bridge.left, start + bridge.width + bridge.right)
    times = trace.times[window]
    values = trace.values[window] - trace.values[window.start]
    weights = step_weights(bridge, times)
    size = float(weights @ values)
    references = trace.references(bridge, start)
    noise = max(usual_square(bridge.flank_variances(references)), trace.white_variance)
    basis = bridge.basis(times)[bridge.flanks]
    misfit = float(np.sum(_less_fit(values[bridge.flanks], basis) ** 2))
    if misfit > _SMOOTH * noise * (len(basis) - bridge.terms + 2):
        return None
    even = step_weights(bridge, np.arange(bridge.size, dtype=float))
    nearby = usual_square((trace.nearby_windows(bridge, start) @ even) ** 2) / float(even @ even)
    if size**2 < far**2 * max(nearby, trace.white_variance) * float(weights @ weights):
        return None
    left = _less_fit(values[bridge.flanks], basis[:, :-1])
    shapes = _less_fit(_heat_shapes(trace, bridge, times, path)[bridge.flanks], basis[:, :-1])
    of_heat = float(left @ left - np.max((left @ shapes) ** 2 / np.sum(shapes**2, axis=0).clip(1e-300)))
    return RecordStep(slice(start, start + bridge.width), size, (of_heat - misfit) / noise, bridge.left)


def _less_fit(values: Array, basis: Array) -> Array:
    return values - basis @ np.linalg.lstsq(basis, values)[0]


def _heat_shapes(trace: Trace, bridge: Bridge, times: Array, path: HeatPath) -> Array:
    """The readings (size, shapes) from short pulses of heat, and from steps of flux."""
    interval = trace.interval / _ONSETS
    ages = interval * np.arange(_ONSETS * _LONGEST_RESPONSE + 1)
    # What arrives at a depth has set out well before.
    lead = min(_EARLIEST * trace.interval + path.delay / 4, ages[-1] / 2)
    last = times[bridge.gap.stop]
    earliest = times[bridge.left - 1] - lead
    onsets = np.linspace(earliest, last, min(round((last - earliest) / interval), 16 * _ONSETS), endpoint=False)
    shapes = []
    for response in path.pulse_responses(interval, len(ages) - 1):
        steps = np.interp(times[:, None] - onsets, ages, np.append(0.0, np.cumsum(response)))
        shapes += [steps, *(steps[:, :-length] - steps[:, length:] for length in (1, _ONSETS, 2 * _ONSETS))]
    return np.hstack(shapes)
