"""A steady test: each record becomes one reading, its mean, with the standard error of that mean as its noise."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from femihcp.instruments import scatter
from femihcp.problem.arrays import Array, Flags
from femihcp.problem.errors import refuse
from femihcp.problem.measurements import Map, Noise, Sensor, is_snapshot, temperatures_of, times_of
from femihcp.problem.problem import Problem, measurements_of, with_measurements
from femihcp.problem.spill import frame_batches
from femihcp.problem.steady import in_window, sink_temperatures
from femihcp.problem.verdict import Doubt

#: The means of so many stretches of a record show its error, whatever the colour of its noise (batch means).
_BATCHES = 10
#: Fewer readings than this do not show which of them are wild.
_LEAST_SCREENED = 12
#: A reading is wild, and a trend is real, beyond so many standard deviations.
_WILD, _SIGNIFICANT = 6.0, 5.0
#: A record that moves by this share of its distance from the sinks is not steady.
_UNSTEADY = 0.01
#: So many points give the mean of a frame.
_SAMPLED_POINTS = 5000


class StandardError(Noise):
    """That of a record's mean, as its own scatter shows it."""


def averaged(problem: Problem) -> Problem:
    """With every sensor and map read once, at 0 s. A problem that is not steady is left as it is."""
    if not problem.steady:
        return problem
    items, notes = [], list(problem.source.warnings)
    for path, item in measurements_of(problem).items():
        if len(times_of(item)) > 1:
            item, said = _mean_of(problem, path, item)
            notes += said
        elif isinstance(item, Map) and not is_snapshot(item) and item.readings is not None:
            item = replace(item, readings=item.readings[0])
        items.append(replace(item, times=np.zeros(1)) if isinstance(item, Sensor) else replace(item, time=0.0))
    source = replace(problem.source, warnings=tuple(notes))
    return replace(with_measurements(problem, items), start=None, end=None, source=source)


def _mean_of(problem: Problem, path: str, item: Sensor | Map) -> tuple[Sensor | Map, list[str]]:
    used = in_window(problem, times_of(item))
    if item.readings is None:
        return replace(item, noise=_divided(item.noise, int(used.sum()))), []
    label = f'sensor "{item.name}"' if isinstance(item, Sensor) else path
    trace = _trace(item.readings.reshape(len(used), -1))
    if not (used := used & np.isfinite(trace)).any():
        raise refuse("has no valid reading from start to end", "Check both, and the file.", key=path)
    wild = _wild(trace[used]) if item.screen else np.zeros(used.sum(), dtype=bool)
    used[np.flatnonzero(used)[wild]] = False
    mean = _mean_picture(item.readings, used)
    notes: list[str] = []
    if wild.any():
        notes.append(f"{label}: {wild.sum()} readings far from the rest are left out of its mean.")
    level = temperatures_of(item, np.array([np.nanmean(mean)]))[0]
    rise = max(abs(level - sink) for sink in sink_temperatures(problem))
    notes += _drift_doubts(label, times_of(item)[used], trace[used], rise)
    if isinstance(item, Map):
        # The mean picture shows its own noise, with any fixed pattern.
        return replace(item, time=0.0, readings=mean, noise=_divided(item.noise, int(used.sum()))), notes
    return replace(item, readings=mean[None], noise=_noise_of_mean(trace[used], item.noise)), notes


def _trace(record: Array) -> Array:
    """(times,): how far the mean of each row lies from that of all rows. Points that are missing do not move it."""
    sample = np.array(record[:, :: 1 + record.shape[1] // _SAMPLED_POINTS], dtype=float)
    sample -= _mean_picture(sample, np.ones(len(sample), dtype=bool))
    return _mean_picture(sample.T, np.ones(sample.shape[1], dtype=bool))


def _mean_picture(record: Array, used: Flags) -> Array:
    sums, counts = np.zeros((2, *record.shape[1:]))
    for batch in frame_batches(record.shape):
        rows = record[batch][used[batch]]
        sums = sums + np.nansum(rows, axis=0, dtype=float)
        counts = counts + np.isfinite(rows).sum(axis=0)
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))


def _wild(trace: Array) -> Flags:
    """Lone readings far from the rest. Many such readings are a change, which is not to be hidden."""
    sizes = np.abs(trace - np.median(trace))
    wild = sizes > _WILD * max(scatter.robust_sd(trace - np.median(trace)), float(np.quantile(sizes, 0.9)) / 2)
    runs = np.convolve(wild, np.ones(_BATCHES), "same").max() if len(trace) >= _LEAST_SCREENED else math.inf
    return np.asarray(wild & (runs < _BATCHES))


def _divided(noise: Noise | None, count: int) -> Noise | None:
    return noise and Noise(noise.absolute / math.sqrt(count), noise.relative / math.sqrt(count))


def _noise_of_mean(trace: Array, stated: Noise | None) -> Noise | None:
    if not np.ptp(trace):
        return stated
    means = np.array([batch.mean() for batch in np.array_split(trace, min(_BATCHES, len(trace)))])
    error = float(means.std(ddof=1)) / math.sqrt(len(means))
    least = _divided(stated, len(trace)) or Noise()
    if stated is None or (len(means) == _BATCHES and error > least.absolute):
        # So few means give only a rough error, which must be this much larger if 1.96 of it is to hold 95%.
        error *= float(special.stdtrit(len(means) - 1, 0.975) / special.ndtri(0.975))
    # Readings that stay on two rungs of their rounding do not average it away.
    rungs = np.unique(trace.round(9))
    rounding = float(np.ptp(rungs)) / math.sqrt(12) if len(rungs) == 2 < len(trace) else 0.0
    return StandardError(max(error, rounding), least.relative) if max(error, rounding) > least.absolute else least


def _drift_doubts(label: str, times: Array, trace: Array, rise: float) -> Iterator[Doubt]:
    if len(trace) < _BATCHES:
        return
    shares = (times - times.mean()) / np.ptp(times)
    change = float(shares @ trace / (shares @ shares))
    error = float(np.sqrt(np.mean(np.diff(trace) ** 2) / 2 / (shares @ shares)))
    if abs(change) > max(_SIGNIFICANT * error, _UNSTEADY * rise):
        reason = f"{label} is not steady: it {'rises' if change > 0 else 'falls'} by {abs(change):.2g} K in its record."
        yield Doubt(reason, "Choose the steady part with start and end, or leave out steady = true.")
