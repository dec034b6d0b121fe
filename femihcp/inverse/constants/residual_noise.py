"""The noise of a trace, checked again on the residuals of a fit.

The readings alone show their noise only where it is unlike a signal. A fit of a few constants leaves residuals with no
signal in them, which also show the slow noise that a constant depends on most. What no noise explains is a misfit.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import fft, special

from femihcp.instruments.characterisation import LEAST_TIMES
from femihcp.instruments.identification import identify_noise
from femihcp.instruments.misfit import NEGLIGIBLE, misfit_of, with_misfit
from femihcp.instruments.noise import NoiseModel, Wander
from femihcp.inverse.constants.lasting_wander import with_lasting_wander
from femihcp.inverse.constants.traces import WeightedTrace
from femihcp.problem.arrays import Array, Indices

#: The chance that a stated noise which is right is taken as too low, or that a drift is found where there is none.
_CHANCE = 1e-3
#: Residuals are plainly white if no band of low cosines, and no one reading, has more power than white noise has
#: with this chance. No weaker colour than that could be identified.
_PLAIN = 2e-3
#: A misfit is also looked for in so many bins, three to a stretch, where a slower and smaller one stands out.
_COARSER = (24, 12)
#: Up to this many times the random noise, slow residuals are taken as a wander if one can explain them.
_DOMINANT = 4.0
#: Residuals that look filtered over more than this share of the record show no pass band, and so no filter. They are
#: the smooth misfit of a record with next to no noise.
_LONGEST_FILTER = 0.125
#: Few instruments have noise above this share of the rise.
_SUSPECT = 0.01
#: Columns of unit length that are independent by less than this differ only by the error of their differences.
_RANK = 1e-7
#: No instrument drifts by this share of the rise; that is reported as a misfit.
_LARGEST_DRIFT = 0.03
#: Only a baseline tells a drift from a wrong model. It must be at least this share of the record.
_LEAST_BASELINE = 0.05
#: So many cosines give the power of the slowest noise to 40%. More would reach beyond what the constants feel.
_SLOW_COSINES = 12


def is_long(trace: WeightedTrace, unknowns: int) -> bool:
    """Whether its residuals can show their noise by themselves."""
    return len(trace.times) - unknowns >= LEAST_TIMES


def with_residual_noise(
    trace: WeightedTrace, residuals: Array, jacobian: Array, stated: NoiseModel | None = None
) -> WeightedTrace:
    """From the residuals (times,) of a fit with this `jacobian` (times, k). It is at least the `stated` noise."""
    before = trace.noise
    # Relative noise is divided out. The baseline then says nothing of its size.
    rows = trace.heated if before.relative else slice(None)
    variances = before.with_floor(trace.floor).white_variances(trace.rises)[rows]
    scales = np.sqrt(variances / variances.mean())
    times, random = trace.times[rows], _without_offsets(trace, residuals)[rows]
    fitted = jacobian.shape[1] + bool(before.offset or before.tared) + len(before.jumps)
    freedom = max(len(times) - fitted, 1)
    white = NoiseModel(math.sqrt(float(np.sum((random / scales) ** 2)) / freedom))
    if white.white <= trace.floor:
        return _merged(trace, white, freedom, stated)
    if is_plain := _is_plainly_white(random / scales, fitted):
        found = _merged(trace, white, freedom, stated)
        if _with_drift(found, residuals, jacobian, is_plain) is found:
            return found
    else:
        found = _merged(trace, _identified(trace, times, random, scales, white.white), freedom, stated)
        found = with_lasting_wander(found, residuals, jacobian)
    drifting = _with_drift(found, residuals, jacobian, is_plain)
    misfit = _misfit(found, residuals)
    if misfit and _misfit(drifting, residuals):
        return with_trace_misfit(found, misfit)
    if misfit and drifting is not found and drifting.noise.wander[-1].sd > _LARGEST_DRIFT * np.abs(trace.rises).max():
        return with_trace_misfit(drifting, misfit)
    return _with_excess(drifting, residuals, jacobian)


def _identified(trace: WeightedTrace, times: Array, residuals: Array, scales: Array, size: float) -> NoiseModel:
    """Of residuals whose rms is `size`. A large misfit would pass for colour, so they are then given room for one."""
    rise = float(np.abs(trace.rises).max())

    def identify(baseline: int) -> NoiseModel:
        found = identify_noise(times, residuals[:, None], rise=rise, scales=scales, baseline=baseline)
        return NoiseModel(found.absolute) if found.averaged > _LONGEST_FILTER * len(times) else found

    noise = identify(baseline=len(times))
    if size > _SUSPECT * rise or (noise.wander and size > _DOMINANT * noise.white):
        cautious = identify(baseline=int(np.sum(times <= trace.start)))
        if size > _DOMINANT * cautious.absolute:
            return cautious
    return noise


def _lasting(size: float, trace: WeightedTrace) -> Wander:
    return Wander(size, float(trace.times[-1] - trace.start), "misfit")


def _left_by_fit(trace: WeightedTrace, columns: Array, jacobian: Array) -> tuple[Array, Array]:
    """The columns (times, k), whitened, less what the constants take up of them; and an orthonormal basis of that."""
    whitened, taken = np.split(trace.whiten(np.column_stack([columns, jacobian])), [columns.shape[1]], axis=1)
    basis, strengths, _ = np.linalg.svd(taken / np.linalg.norm(taken, axis=0).clip(1e-300), full_matrices=False)
    basis = basis[:, strengths > _RANK]
    return whitened - basis @ (basis.T @ whitened), basis


def _with_drift(trace: WeightedTrace, residuals: Array, jacobian: Array, is_plain: bool) -> WeightedTrace:
    """With a drift, if a straight line through the baseline and the test significantly improves the fit.

    The constants take up nearly all of a drift, so it does harm long before it shows in any other way.
    """
    duration = float(trace.times[-1] - trace.times[0])
    if trace.start - trace.times[0] < _LEAST_BASELINE * duration:
        return trace
    columns = np.column_stack([(trace.times - trace.start) / duration, residuals])
    # Other slow noise must not pass for a drift.
    beside = trace if is_plain else _with_excess(trace, residuals, np.column_stack([jacobian, columns[:, 0]]))
    line, left = _left_by_fit(beside, columns, jacobian)[0].T
    if (line @ left) ** 2 <= special.chdtri(1, _CHANCE) * (line @ line):
        return trace
    size = abs(float(line @ left / (line @ line)))
    return replace(trace, noise=replace(trace.noise, wander=(*trace.noise.wander, Wander(size, duration, "drift"))))


def _with_excess(trace: WeightedTrace, residuals: Array, jacobian: Array) -> WeightedTrace:
    """Noise is identified from the whole record, but the constants feel only a part of it. Its level is checked there.

    They feel its lowest cosines, and the readings of high leverage (White's estimate, in the worst direction).
    """
    left, basis = _left_by_fit(replace(trace, freedom=math.inf), residuals[:, None], jacobian)
    fitted = basis.shape[1] + trace.noise.tared
    count = min(_SLOW_COSINES, len(left) - fitted)
    slow = float(np.sum(fft.dct(left[:, 0], norm="ortho")[: count + fitted] ** 2)) / count
    leveraged = float(np.linalg.eigvalsh((left * basis).T @ (left * basis)).max(initial=0.0))
    return replace(trace, excess=max(slow, leveraged, 1.0), freedom=count)


def with_pooled_noise(
    traces: Sequence[WeightedTrace], residuals: Sequence[Array], freedom: float, are_known: bool
) -> list[WeightedTrace]:
    """Traces too short to show a colour share one level: that of all their residuals, with so much `freedom`.

    Where their noises `are_known`, whatever is significantly more is a misfit.
    """
    pairs = zip(traces, residuals, strict=True)
    squares = sum(float(np.sum(trace.whiten(own[:, None]) ** 2)) for trace, own in pairs)
    if not are_known:
        factor = math.sqrt(squares / freedom)
        return [replace(trace, noise=trace.noise.scaled(factor), freedom=freedom) for trace in traces]
    if squares <= special.chdtri(freedom, _CHANCE):
        return list(traces)
    found = []
    for trace in traces:
        size = _typical(trace.noise.with_floor(trace.floor), trace) * math.sqrt(squares / freedom - 1)
        found.append(with_trace_misfit(trace, _lasting(size, trace)))
    return found


def with_trace_misfit(trace: WeightedTrace, misfit: Wander | None) -> WeightedTrace:
    """With the larger of this misfit and its own."""
    if misfit is None or (trace.misfit and trace.misfit.sd >= misfit.sd):
        return trace
    return replace(trace, noise=with_misfit(without_misfit(trace.noise), misfit))


def alarming_misfit(noise: NoiseModel, rise: float) -> Wander | None:
    """A misfit that is small beside both the noise and the rise may be slow noise. It only widens the band."""
    least = max(NEGLIGIBLE * rise, min(math.hypot(noise.absolute, noise.relative * rise / 2), _SUSPECT * rise))
    return next((term for term in noise.wander if term.cause == "misfit" and term.sd > least), None)


def without_misfit(noise: NoiseModel) -> NoiseModel:
    return replace(noise, wander=tuple(term for term in noise.wander if term.cause != "misfit"))


def _typical(noise: NoiseModel, trace: WeightedTrace) -> float:
    """The rms standard deviation of one heated reading."""
    rises = trace.rises[trace.heated]
    return math.sqrt(noise.absolute**2 + noise.relative**2 * float(rises @ rises) / max(len(rises), 1))


def _without_offsets(trace: WeightedTrace, residuals: Array) -> Array:
    """Less their mean between each jump and the next, wherever that is an unknown offset."""
    noise = trace.noise
    if not (noise.offset or noise.tared or noise.jumps):
        return residuals
    parts = np.split(residuals, np.searchsorted(trace.times, sorted(jump.time for jump in noise.jumps)))
    known = 0 if noise.offset or noise.tared else 1
    return np.concatenate([*parts[:known], *(part - part.mean() for part in parts[known:] if part.size)])


@lru_cache(maxsize=32)
def _white_limits(freedom: int) -> tuple[Indices, Array]:
    """The share of white noise's power that 1, 2, 4, ... of its cosines hold at most, but for chance."""
    bands = 2 ** np.arange(int(math.log2(freedom)))
    return bands, special.betaincinv(bands / 2, (freedom - bands) / 2, 1 - _PLAIN)


def _is_plainly_white(residuals: Array, fitted: int) -> bool:
    """A fit empties about as many of the lowest cosines as it has terms. This test spares most identifications."""
    if len(residuals) <= fitted:
        return True
    powers = np.cumsum(fft.dct(residuals, norm="ortho") ** 2)
    bands, limits = _white_limits(len(residuals) - fitted)
    if np.max(residuals**2) > special.ndtri(_PLAIN / 2 / len(residuals)) ** 2 * powers[-1] / (len(residuals) - fitted):
        return False
    return bool(np.all(powers[fitted + bands - 1] <= limits * powers[-1]))


def _merged(trace: WeightedTrace, found: NoiseModel, freedom: float, stated: NoiseModel | None) -> WeightedTrace:
    """The random noise that was `found`, with the trace's own drift and offsets, and its share of relative noise."""
    before = trace.noise
    least = _typical(stated, trace) if stated else 0.0
    is_white = found.averaged == 1 and not found.wander
    if is_white and found.white**2 <= least**2 * special.chdtri(freedom, _CHANCE) / freedom:
        found, freedom = NoiseModel(least), math.inf
    elif (lacking := least**2 - found.absolute**2) > 0:
        white = found.white**2 + lacking
        found = replace(found, white=math.sqrt(white), averaged=white / (found.white**2 / found.averaged + lacking))
    parts = NoiseModel(before.white, before.relative) if before.relative else NoiseModel(1.0)
    parts = parts.scaled(found.white / (_typical(parts, trace) or 1.0))
    drift = tuple(term for term in before.wander if term.cause == "drift")
    noise = replace(
        before,
        white=parts.white,
        relative=parts.relative,
        averaged=found.averaged,
        passed=found.passed,
        wander=found.wander + drift,
    )
    return replace(trace, noise=noise, freedom=freedom)


def _misfit(trace: WeightedTrace, residuals: Array) -> Wander | None:
    """Of the heated readings. An unknown offset is taken from the baseline, where the model cannot be wrong."""
    noise = trace.noise.with_floor(trace.floor)
    heated = trace.heated & ~trace.smeared
    quiet = ~trace.heated & ~trace.smeared
    if not heated.any():
        return None
    if noise.offset or noise.tared:
        rows = quiet if quiet.any() else heated
        residuals = residuals - residuals[rows].mean()
        noise = replace(noise, offset=noise.sd_of_mean(trace.times[rows]))
    times, residuals, rises = trace.times[heated], residuals[heated], trace.rises[heated]
    found = _slow_misfit(times, residuals, noise, rises)
    if found is None and np.mean(noise.whiten(times, residuals[:, None], rises) ** 2) > _DOMINANT:
        # A misfit may also be brief, as it is when the start is wrong.
        return _lasting(float(np.sqrt(np.mean(residuals**2))), trace)
    return found


def _slow_misfit(times: Array, residuals: Array, noise: NoiseModel, rises: Array) -> Wander | None:
    """`misfit_of` the residuals, or else of their means in bins. All arrays are (times,)."""
    found = misfit_of(times, residuals, noise, rises)
    for bins in _COARSER:
        if found is None and (size := len(times) // bins):
            means = [part[-bins * size :].reshape(bins, size).mean(axis=1) for part in (times, residuals, rises**2)]
            step = float(np.ptp(times)) / (len(times) - 1)
            found = misfit_of(means[0], means[1], noise.binned(size, step), np.sqrt(means[2]))
    return found
