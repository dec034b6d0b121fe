"""Hum: a steady line in the spectrum of the readings, wherever sampling has folded it.

A line stands far above the periodogram beside it. It may also be an oscillating flux. It is hum if it is there in the
baseline, or if the wall would damp any likely flux far more. Hum is known from its many cycles, so it is taken off.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import fft, ndimage

from femihcp.instruments.swing import LARGEST_SWING, swing_per_kelvin
from femihcp.problem.arrays import Array

Cause = Literal["hum", "likely hum", "either", "heat"]

#: Fewer cycles than this are a feature of the signal, not a line.
LEAST_CYCLES = 8
#: The background of a line is the median of so many frequencies round it.
_NEIGHBOURS = 41
#: Under a Hann window a line takes up so many frequencies on each side. Its nearest neighbours go on to the second.
_LOBE, _NEAREST = 2, 8
#: Second differences are clipped at this many times their quantile, which leaves noise and hum as they are.
_CLIPPED_AT, _UNCLIPPED = 2.0, 0.8
#: A line has this many times that median. Noise gets there at one frequency in ten million; so does the mean of some
#: records at fewer.
_PROMINENT = 35.0
#: The mains and a few harmonics.
_MOST_LINES = 4
#: The mains keep their phase over about this many cycles.
_COHERENT_CYCLES = 300
#: The mains and the light that they feed, in Hz, and how far they stray. A match says something only if it is within
#: so many cycles per reading.
_MAINS, _MAINS_WITHIN, _SPECIFIC = (50.0, 60.0, 100.0, 120.0), 0.1, 0.01
#: No test is sampled so slowly that its load has fewer readings than this in a period.
_SHORTEST_PERIOD = 6
#: Without a baseline, a line is heat if it is larger than this share of the rise.
_LARGEST_SHARE = 0.3
#: If the readings take this share of the test to reach that share of their rise, the heating has hardly begun.
_LEAST_UNHEATED, _UNHEATED = 0.1, 0.02
#: The largest hum that is met in practice, over the noise of a reading. A larger line that heat can explain is heat.
_LARGEST_OVER_NOISE = 20.0


@dataclass(frozen=True, eq=False)
class SpectralLine:
    """`wave` is (times, k). As heat, it would swing the flux by the share `swing`.

    Where nothing proves what a small and steady line is, it is "likely hum" by its frequency, or else "either".
    """

    frequency: float
    wave: Array
    amplitude: float
    kind: Cause
    swing: float


def find_lines(times: Array, records: Array, quiet: int, delay: float, rise: float) -> list[SpectralLine]:
    """In `records` (times, k), which may hold NaN. `quiet`, `delay` and `rise` are as for `identify_noise`."""
    read = np.flatnonzero(np.isfinite(records).any(axis=1))
    if len(read) < 2 * _NEIGHBOURS:
        return []
    if (stride := int(np.gcd.reduce(np.diff(read)))) > 1:
        # Only every so many rows are read, as after a hold. Bridging the others would make a line of its own.
        rows = slice(read[0] % stride, None, stride)
        lines = _lines(times[rows], records[rows], len(times[:quiet][rows]), delay, rise)
        return [replace(line, wave=_spread(line.wave, rows, len(times))) for line in lines]
    return _lines(times, records, quiet, delay, rise)


def _spread(wave: Array, rows: slice, count: int) -> Array:
    whole = np.zeros((count, wave.shape[1]))
    whole[rows] = wave
    return whole


def _lines(times: Array, records: Array, quiet: int, delay: float, rise: float) -> list[SpectralLine]:
    step = float(np.ptp(times)) / (len(times) - 1)
    if np.abs(times - times[0] - step * np.arange(len(times))).max() > step / 2:
        return []
    left = _bridged(records)
    lines: list[SpectralLine] = []
    for _ in range(_MOST_LINES):
        bends = np.diff(left, 2, axis=0)
        if (found := _strongest_line(bends) or _strongest_line(_clipped(bends))) is None:
            break
        cycles, background = found
        wave = _wave(left, cycles)
        amplitude = math.sqrt(2 * float(np.mean(wave**2)))
        per_kelvin = swing_per_kelvin(2 * math.pi * cycles / step, step * (len(times) - quiet), rise, delay)
        line = SpectralLine(cycles / step, wave, amplitude, "heat", amplitude * float(per_kelvin))
        is_hum = _is_in_baseline(left[:quiet], wave[:quiet], cycles, background)
        if is_hum is not None:
            line = replace(line, kind="hum" if is_hum else "heat")
        elif lines:
            # The strongest line brings its harmonics.
            line = replace(line, kind=lines[0].kind)
        elif amplitude < _LARGEST_SHARE * rise:
            line = replace(line, kind=_without_baseline(line, left, quiet, step, background, rise))
        lines.append(line)
        left = left - wave
    return lines


def _without_baseline(line: SpectralLine, records: Array, quiet: int, step: float, noise: float, rise: float) -> Cause:
    cycles = line.frequency * step
    still = _unheated_rows(records - line.wave, rise)
    is_late = still > quiet + _LEAST_UNHEATED * (len(records) - quiet)
    if is_late and (is_hum := _is_in_baseline(records[:still], line.wave[:still], cycles, noise)) is not None:
        return "hum" if is_hum else "heat"
    if line.swing > LARGEST_SWING:
        return "hum"
    if line.amplitude > _LARGEST_OVER_NOISE * noise or not _is_steady(records, line.wave):
        return "heat"
    folded = np.abs((np.array(_MAINS) * step + 0.5) % 1 - 0.5)
    is_mains = np.abs(folded - cycles).min() < _MAINS_WITHIN * step + 0.5 / len(records) < _SPECIFIC
    return "likely hum" if is_mains or cycles > 1 / _SHORTEST_PERIOD else "either"


def _bridged(records: Array) -> Array:
    filled = np.array(records, dtype=float)
    rows = np.arange(len(filled))
    for column in np.flatnonzero(np.isnan(filled).any(axis=0)):
        read = np.isfinite(filled[:, column])
        filled[:, column] = np.interp(rows, rows[read], filled[read, column]) if read.any() else 0.0
    return filled


def _gain(cycles: Array | float) -> Array:
    """Of the second difference, which flattens the signal's steep spectrum. `cycles` are per reading."""
    return np.asarray(4 * np.sin(np.pi * cycles) ** 2)


def _clipped(bends: Array) -> Array:
    """A few bursts or sharp corners raise the whole periodogram, and so hide a line."""
    limit = _CLIPPED_AT * np.quantile(np.abs(bends), _UNCLIPPED, axis=0)
    return bends.clip(-limit, limit)


def _strongest_line(bends: Array) -> tuple[float, float] | None:
    """Its cycles per reading, and the standard deviation of white noise that has the background beside it.

    `bends` (times, k) are the second differences of the records.
    """
    window = np.hanning(len(bends))
    tapered = bends * window[:, None]
    size = fft.next_fast_len(len(window), real=True)
    power = np.mean(np.abs(fft.rfft(tapered, size, axis=0)) ** 2, axis=1) / np.sum(window**2)
    first = math.ceil(LEAST_CYCLES * size / len(window))
    tried = first + np.flatnonzero((power[first:] >= power[first - 1 : -1]) & (power[first:] > 0))
    # A coarse running mean picks the few frequencies that are worth a median.
    contrast = power[tried] / ndimage.uniform_filter1d(power, _NEIGHBOURS, mode="mirror")[tried].clip(1e-300)
    tried = tried[np.argsort(contrast)[-20:]]
    beside = np.pad(power, _NEIGHBOURS // 2, mode="reflect")[tried[:, None] + np.arange(_NEIGHBOURS)]
    # The greater of the two sides, so that the edge of a filter's pass band is no line.
    half = _NEIGHBOURS // 2
    # A slow line stands on the flank of the signal, which is far higher further down.
    below = np.minimum(np.median(beside[:, :half], axis=1), beside[:, half - _NEAREST : half - _LOBE].max(axis=1))
    medians = np.maximum(below, np.median(beside[:, half + 1 :], axis=1))
    prominent = power[tried] > _PROMINENT * medians
    if not prominent.any():
        return None
    best = int(np.argmax(np.where(prominent, power[tried] / _gain(tried / size) ** 2, 0)))
    # Between the frequencies of the transform, a Hann window's peak is nearly a parabola in the logarithm.
    around = np.log(np.pad(power, 1, mode="reflect")[tried[best] + np.arange(3)].clip(1e-300))
    shift = 0.5 * (around[0] - around[2]) / min(around[0] - 2 * around[1] + around[2], -1e-9)
    cycles = float(np.clip((tried[best] + np.clip(shift, -1, 1)) / size, 0, 0.5))
    return cycles, math.sqrt(medians[best] / math.log(2)) / float(_gain(cycles))


def _wave(records: Array, cycles: float) -> Array:
    """The line (times, k), fitted to second differences in overlapping stretches, so that its phase may wander."""
    count = len(records)
    phases = 2 * np.pi * cycles * np.arange(count)
    basis = np.column_stack([np.cos(phases), np.sin(phases)])
    bends = np.diff(records, 2, axis=0) / -_gain(cycles)
    stretches = max(1, round(2 * count * cycles / _COHERENT_CYCLES) - 1)
    edges = np.linspace(0, count - 2, stretches + 2).astype(int)
    amplitudes = []
    for low, high in zip(edges[:-2], edges[2:], strict=True):
        root = np.sqrt(np.hanning(high - low))[:, None]
        amplitudes.append(np.linalg.lstsq(root * basis[1 + low : 1 + high], root * bends[low:high], rcond=1e-3)[0])
    places = np.interp(np.arange(count), 1 + edges[1:-1], np.arange(stretches))
    before = places.astype(int)
    table = np.array([*amplitudes, amplitudes[-1]])
    share = (places - before)[:, None, None]
    return np.einsum("tb,tbk->tk", basis, (1 - share) * table[before] + share * table[before + 1])


def _share_of(records: Array, wave: Array) -> float:
    """How much of the wave is in the records, by least squares on second differences."""
    window = np.hanning(len(records))[1:-1, None]
    bends, own = np.diff(records, 2, axis=0), np.diff(wave, 2, axis=0)
    return float(np.sum(window * bends * own) / max(np.sum(window * own**2), 1e-300))


def _is_in_baseline(records: Array, wave: Array, cycles: float, noise: float) -> bool | None:
    """None if the baseline is too short to tell: a half must be three standard errors from both none and all."""
    if len(records) * cycles < 1.5 or len(records) < 8:
        return None
    # The window leaves two thirds of the readings' worth.
    error = noise / math.sqrt(max(2 / 3 * float(np.sum(wave**2)), 1e-300))
    return _share_of(records, wave) > 0.5 if error < 0.5 / 3 else None


def _unheated_rows(records: Array, rise: float) -> int:
    """How many rows pass before the readings leave their first level. They serve as a baseline."""
    means = ndimage.uniform_filter1d(records, 1 + len(records) // 50, axis=0, mode="reflect")
    return int(np.argmax(np.abs(means - means[0]).max(axis=1) > _UNHEATED * rise))


def _is_steady(records: Array, wave: Array) -> bool:
    """Whether each third of the record holds the line alike, where heat would come and go."""
    thirds = zip(np.array_split(records, 3), np.array_split(wave, 3), strict=True)
    return all(abs(_share_of(*third) - 1) < 0.5 for third in thirds)
