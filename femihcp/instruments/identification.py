"""Finding the noise model of a record from the record itself, with nothing stated.

Each level of `allan.measure_levels` is the sum of the noise's and the signal's. Conduction damps fast changes, so the
signal's level falls by at least a known factor from each octave to the next finer one. That sets a ceiling on how much
of a level can be signal; a baseline has no signal at all. The noise is the simplest candidate that explains the rest:
white, or white plus one coloured part. Candidates are compared by the likelihood of the levels, each of which is a
χ² variable (Whittle's approximation).
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from femihcp.instruments.allan import Levels, expected_levels, measure_levels, upper_limit
from femihcp.instruments.noise import NoiseModel, Wander
from femihcp.instruments.swing import LARGEST_SWING, swing_per_kelvin
from femihcp.problem.arrays import Array, Indices

#: The roughest flux that is looked for makes steps. The surface's temperature then has a spectrum that falls as f⁻³.
_ROUGHEST = 8.0
#: Fourth differences of bins of n readings respond most at the angular frequency of this over n.
_PULSATION = 2.6
#: A fourth difference lets so much of a slow signal through that no level falls faster than 2⁹, whatever the wall.
#: A quarter of that leaves room for the scatter of a sparse signal.
_STEEPEST = 128.0
#: No candidate describes real noise to better than about 15%, so no level counts for more degrees of freedom.
#: Where the signal is faint, it does no harm to follow the levels more closely, to 6%.
_MOST_FREEDOM, _MOST_FREEDOM_IF_FAINT = 80, 500
#: Colour must lower the deviance by this much. White noise on a signal gets to half of it in one record of 200.
_SIGNIFICANT = 5.0
#: The right noise leaves a deviance of about one for each level. This much says that it is not right.
_UNEXPLAINED = 25.0
#: A shorter baseline may lie within one step of a filter or a resampling, where it shows no noise at all.
_LEAST_BASELINE = 12
#: Where a filter has taken off all but this share of the noise, the rest depends on details that do not matter. Such a
#: level counts for no more than so many degrees of freedom.
_STOPPED, _STOPPED_FREEDOM = 0.05, 5.0
#: A level that rises by less than this in an octave is a floor.
_FLOOR = 2.5
#: A flux may swing a few times in a test, and its level then need not rise from one size of bin to the next. So nothing
#: is concluded from fewer bins than this.
_FEW_BINS = 24
#: Colour is no larger than this share of the rise, or this many times the noise between neighbouring readings.
#: Anything larger is a signal, however much it looks like noise.
_LARGEST_SHARE, _LARGEST_RATIO = 0.05, 10.0
#: The noise of a sensor is ordinarily below this share of the rise.
_ORDINARY_SHARE = 0.01
#: White noise with a far slower band of noise looks just like white noise on a flux that swings. Beyond this width of
#: filter, in readings, it takes a baseline to prove it.
_WIDEST_BESIDE_WHITE = 32
#: Colour that is gone within so many readings is stood for by white noise.
_BRIEF = 2.0
#: Processes whose lengths are this factor apart add up to a spectrum within a third of 1/f.
_PINK_SPACING = 16.0


@dataclass(frozen=True, eq=False)
class _Rows:
    """Levels, with the most of each that a signal can account for."""

    sizes: Indices
    levels: Array
    freedom: Array
    ceilings: Array

    def deviance(self, noise: Array) -> Array:
        """−2 log likelihood of noise levels (..., rows), with the signal that suits them best; zero at a perfect fit.

        Noise and signal can often be traded for each other. A slight charge on the signal settles that for the noise,
        which is the cautious side.
        """
        ratios = self.levels / np.maximum(np.clip(self.levels, noise, noise + self.ceilings), 1e-300)
        unexplained = np.log(np.clip(self.levels / np.maximum(noise, 1e-300), 1, 4))
        charge = 0.02 * np.isfinite(self.ceilings) * unexplained
        return (ratios - 1 - np.log(np.maximum(ratios, 1e-300)) + charge) @ self.freedom


@dataclass(frozen=True, eq=False)
class _Shapes:
    """Spectra of colour, with the density 1 at zero frequency: their `levels` (shapes, octaves) and `variances`.

    A wander is a sum of Ornstein-Uhlenbeck processes of equal variance, whose `lengths` are in readings. Filtered noise
    has none, but the filter has one of the `widths`.
    """

    levels: Array
    variances: Array
    lengths: list[tuple[float, ...]]
    widths: Array


def _wander_density(length: float, frequencies: Array) -> Array:
    """Of AR(1) noise with unit variance."""
    kept = math.exp(-1 / length)
    return (1 - kept**2) / (1 + kept**2 - 2 * kept * np.cos(2 * np.pi * frequencies))


@cache
def _shapes(octaves: int) -> _Shapes:
    """AR(1) and 1/f noise; moving averages and holds; straight lines between slower readings; Butterworth filters."""
    frequencies = np.geomspace(2.0 ** -(octaves + 6), 0.5, 150 * (octaves + 5))
    phases = np.pi * frequencies
    lengths: list[tuple[float, ...]] = [(length,) for length in (2 ** np.arange(-1, octaves + 2.5, 0.5)).tolist()]
    # 1/f noise goes on to the largest bin, over at most three processes, as each costs the solvers a state.
    longest = 2.0 ** (octaves - 1)
    lengths.append(tuple(longest / _PINK_SPACING**power for power in range(3) if longest >= _PINK_SPACING**power / 2))
    sums = (sum(_wander_density(length, frequencies) for length in own) + 0 * frequencies for own in lengths)
    densities = [density / density[0] for density in sums]
    widths = [0.0] * len(lengths)
    # A filter is believed only if its pass band was seen, so it is shorter than the largest bin.
    for length in np.unique(np.round(2 ** np.arange(1, min(octaves - 2, 9) + 0.1, 0.25))):
        average = (np.sin(length * phases) / (length * np.sin(phases))) ** 2
        filters = [average, average**2, *(1 / (1 + (2 * length * frequencies) ** (2 * order)) for order in (2, 4, 8))]
        densities += filters
        lengths += [()] * len(filters)
        widths += [length] * len(filters)
    table = np.array(densities)
    variances = 2 * (np.trapezoid(table, frequencies) + frequencies[0])
    levels = expected_levels(2 ** np.arange(octaves), frequencies, table)
    return _Shapes(levels, variances, lengths, np.array(widths))


def _ceilings(found: Levels, delay: float, lag: float, free: float) -> Array:
    """In bins of the size `free` and above, the signal may be anything. `delay` and `lag` are in readings.

    A wall damps the power at ω by exp(−√(2 ω delay)), and a lag by 1 + (ω lag)².
    """
    ceilings = np.full(len(found.sizes), np.inf)
    limits = found.levels * upper_limit(found.freedom, 0.16)
    # With no floor of white noise the record was filtered. The filter's own fall can look like a rough signal, so the
    # signal is then taken to go on falling as fast as it has begun.
    fall = _ROUGHEST
    is_filtered = len(limits) > 1 and found.levels[1] > _FLOOR * found.levels[0]
    if is_filtered:
        falls = found.levels[1:] / np.maximum(limits[:-1], 1e-300)
        fall = min(falls[found.sizes[:-1] >= free].max(initial=fall), _STEEPEST)
    for index in np.flatnonzero(found.sizes[:-1] < free)[::-1]:
        pulsation = _PULSATION / found.sizes[index]
        damping = math.exp(min(math.sqrt(2 * pulsation * delay) * (1 - math.sqrt(0.5)), 9))
        damping *= (1 + (pulsation * lag) ** 2) / (1 + (pulsation * lag / 2) ** 2)
        ceilings[index] = min(limits[index + 1], ceilings[index + 1]) / min(fall * damping, _STEEPEST)
        if is_filtered:
            fall = max(fall, min(found.levels[index + 1] / max(limits[index], 1e-300), _STEEPEST) / damping)
    return np.where(found.local, np.inf, ceilings)


def _rows_of(found: Levels, ceilings: Array, most_freedom: float) -> _Rows:
    freedom = 1 / (1 / found.freedom + 1 / most_freedom)
    return _Rows(found.sizes, np.minimum(found.levels, found.limits), freedom, ceilings)


def _joined(parts: list[_Rows]) -> _Rows:
    rows = _Rows(*(np.concatenate(columns) for columns in zip(*(vars(part).values() for part in parts), strict=True)))
    # Readings that repeat exactly, as rounded or filled-in ones do, say nothing of the noise.
    return _Rows(*(column[rows.levels > 0] for column in vars(rows).values()))


def identify_noise(
    times: Array,
    records: Array,
    *,
    baseline: int = 0,
    delay: float = 0.0,
    lag: float = 0.0,
    rise: float = math.inf,
    scales: Array | None = None,
    like: NoiseModel | None = None,
    faint: bool = False,
) -> NoiseModel:
    """The random noise that some records (times, k) share. They may hold NaN.

    The first `baseline` rows have no signal; give all rows for residuals. The signal is at most `rise` in size, and
    is damped by the `delay` of heat and a sensor's `lag`. `scales` (times,) divide the noise where it is known
    to vary. `like` is the noise of similar records with less signal. It is then the simplest candidate, in place of
    white, and gives way only to what the baseline or the delay proves. A `faint` signal is not allowed to swing.
    """
    like = like if like and like.absolute else None
    present = np.asarray(np.isfinite(records).any(axis=1))
    baseline = int(present[:baseline].sum())
    times = times[present]
    records = np.asarray(records[present], dtype=float)
    scales = np.ones(len(times)) if scales is None else scales[present]
    step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    used = baseline if baseline >= _LEAST_BASELINE else 0
    quiet = measure_levels(times[:used], records[:used], scales[:used])
    heated = measure_levels(times[baseline:], records[baseline:], scales[baseline:])
    if len(heated.sizes) and not heated.levels[0] and not quiet.levels.any():
        return like or NoiseModel()  # The readings are exact, or their rounding hides their noise.
    most = _MOST_FREEDOM_IF_FAINT if faint else _MOST_FREEDOM
    still = _rows_of(replace(quiet, limits=quiet.levels), np.zeros(len(quiet.sizes)), most)
    free = math.inf if faint else (len(times) - baseline) / _FEW_BINS

    def rows_under(ceilings: Array) -> _Rows:
        return _joined([still, _rows_of(heated, ceilings, most)])

    if not len((rows := rows_under(_ceilings(heated, delay / step, lag / step, free))).sizes):
        return like or NoiseModel()
    simplest = _multiple_of(like, rows, step)
    if like is not None:
        reach = math.sqrt(np.nanmean((np.fmax.reduce(records) - np.fmin.reduce(records)) ** 2))
        swings = _swings(heated.sizes, len(times) - baseline, reach, delay / step, lag / step)
        # Bursts of heat swing further than that, but they come and go.
        ceilings = np.where(heated.local, np.inf, (LARGEST_SWING / swings) ** 2)
        return _likeliest(simplest, rows_under(ceilings), rise, step)[0]
    # Where no noise explains a steep rise from a floor of white noise, it is a peak in the signal's spectrum.
    rises = heated.levels[1:] / np.maximum(heated.levels[:-1], 1e-300)
    steep = heated.sizes[1:][(rises > _ROUGHEST) & np.logical_or.accumulate(rises < _FLOOR) & (heated.sizes[1:] < free)]
    tried = []
    for size in (free, *steep[::-1]):
        tried.append(_likeliest(simplest, rows_under(_ceilings(heated, delay / step, lag / step, size)), rise, step))
        if tried[-1][1] < _UNEXPLAINED:
            return tried[-1][0]
    return min(tried, key=lambda pair: pair[1])[0]


def _swings(sizes: Indices, count: int, rise: float, delay: float, lag: float) -> Array:
    """For each size of bin, the flux's swing that makes a level of 1 K². Times are in readings.

    A wave of amplitude a has a level of about a² × size in the bins that see it best.
    """
    return swing_per_kelvin(_PULSATION / sizes, count, rise, delay, lag) / np.sqrt(sizes)


def swing_as_heat(noise: NoiseModel, times: Array, baseline: int, rise: float, delay: float, lag: float) -> float:
    """The rms swing of the flux, over its mean, that would explain the colour of a `noise` found in one record.

    It is zero where the colour is surely noise: it looks filtered and is of an ordinary size, the baseline shows
    it, or the flux would have to swing too far.
    """
    step = float(np.median(np.diff(times)))
    count = len(times) - baseline
    sizes = 2 ** np.arange(max(int(math.log2(max(count / _FEW_BINS, 1))) + 1, 2))
    levels = levels_of(noise, sizes, step)
    coloured = levels > _FLOOR * levels[0]
    is_filtered = (coloured[1] or not noise.wander) and noise.absolute < _ORDINARY_SHARE * rise
    if not coloured.any() or is_filtered or baseline >= _LEAST_BASELINE * sizes[coloured][0]:
        return 0.0
    swings = (np.sqrt(levels / 2) * _swings(sizes, count, rise, delay / step, lag / step))[coloured]
    return 0.0 if swings.max() > 1 else float(np.linalg.norm(swings))


def _likeliest(simplest: NoiseModel, rows: _Rows, rise: float, step: float) -> tuple[NoiseModel, float]:
    """The simplest noise unless colour does significantly better, with the least deviance of the two."""
    deviance = rows.deviance(np.geomspace(0.25, 2, 25)[:, None] * levels_of(simplest, rows.sizes, step)).min()
    if deviance < _SIGNIFICANT:
        return simplest, float(deviance)
    finest = float(rows.levels[rows.sizes == rows.sizes.min()].min())
    largest = max((_LARGEST_SHARE * rise) ** 2, _LARGEST_RATIO**2 * finest)
    stopped = rows.levels < _STOPPED * np.max(rows.levels - rows.ceilings)
    weighed = replace(rows, freedom=np.where(stopped, np.minimum(rows.freedom, _STOPPED_FREEDOM), rows.freedom))
    coloured, lowered = _likeliest_colour(weighed, largest, step)
    if lowered > deviance - _SIGNIFICANT:
        return simplest, lowered
    # Two colours at once match no candidate. The slow one matters most, so none of what is surely noise is left out.
    sure = rows.levels * rows.freedom / special.chdtri(rows.freedom, 0.1) - rows.ceilings
    short = float(np.max(sure / levels_of(coloured, rows.sizes, step)))
    if short > 1 and sure.max() < largest * rows.sizes.max():
        coloured = _raised(coloured, short, float(sure.max()))
    # A drift is slower than any bin, so the levels have not been able to refute it.
    drifts = (term for term in simplest.wander if term.cause == "drift")
    return replace(coloured, wander=(*coloured.wander, *drifts)), lowered


def _raised(noise: NoiseModel, factor: float, level: float) -> NoiseModel:
    """Wander by a `factor` in variance. Filtered noise to a `level` at low frequencies, with the same finer levels."""
    if noise.wander:
        return replace(noise, wander=noise.scaled(math.sqrt(factor)).wander)
    ratio = max(level / noise.white**2, 1.0)
    passed = tuple(share / ratio for share in noise.passed)
    return replace(noise, white=noise.white * math.sqrt(ratio), averaged=noise.averaged * ratio, passed=passed)


def levels_of(noise: NoiseModel, sizes: Indices, step: float) -> Array:
    """What `allan.measure_levels` would find of this noise, in readings that are `step` apart."""
    passed = np.append(noise.passed, 1.0)
    levels = noise.white**2 * passed[np.minimum(np.log2(sizes).round().astype(int), len(passed) - 1)]
    frequencies = np.geomspace(0.01 / sizes.max(), 0.5, 1000)
    for term in noise.wander:
        density = term.sd**2 * _wander_density(term.time / step, frequencies)
        levels = levels + expected_levels(sizes, frequencies, density[None])[0]
    return levels


def _multiple_of(like: NoiseModel | None, rows: _Rows, step: float) -> NoiseModel:
    """With the level of the finest bins. Where that may all be signal, it can only lower the noise that is `like`."""
    noise = like or NoiseModel(1.0)
    finest = rows.sizes == rows.sizes.min()
    clean = finest & (rows.ceilings <= rows.levels)
    used = clean if clean.any() else finest
    factor = float(np.average((rows.levels / levels_of(noise, rows.sizes, step))[used], weights=rows.freedom[used]))
    return noise.scaled(math.sqrt(min(factor, 1.0) if like and not clean.any() else factor))


def _likeliest_colour(rows: _Rows, largest: float, step: float) -> tuple[NoiseModel, float]:
    """White noise and one coloured part of at most the `largest` variance, by a search of all three on a grid."""
    octaves = np.log2(rows.sizes).round().astype(int)
    shapes = _shapes(int(octaves.max()) + 1)
    levels = shapes.levels[:, octaves]
    finest = float(rows.levels[octaves == octaves.min()].max())
    whites = finest * np.append(0.0, np.geomspace(0.02, 1.2, 14))
    # Each shape is raised until it meets the first level from below, and tried from there down and up a little.
    touching = np.min(rows.levels * upper_limit(rows.freedom, 0.05) / np.maximum(levels, 1e-300), axis=1)
    densities = np.minimum(touching[:, None] * np.geomspace(0.15, 2, 20), (largest / shapes.variances)[:, None])
    deviances = rows.deviance(whites[:, None, None, None] + densities[:, :, None] * levels[:, None, :])
    proved = 2 * rows.sizes[rows.ceilings == 0].max(initial=0)
    deviances[1:, shapes.widths > max(_WIDEST_BESIDE_WHITE, proved)] = np.inf
    which, shape, size = np.unravel_index(deviances.argmin(), deviances.shape)
    white, density = float(whites[which]), float(densities[shape, size])
    variance = density * float(shapes.variances[shape])
    if (lengths := shapes.lengths[shape]) and max(lengths) > _BRIEF:
        wander = tuple(Wander(math.sqrt(variance / len(lengths)), length * step) for length in lengths)
        found = NoiseModel(math.sqrt(white), wander=wander)
    else:
        total = white + density
        passed = tuple(((white + density * shapes.levels[shape]) / total).tolist())
        found = NoiseModel(math.sqrt(total), averaged=total / (white + variance), passed=passed)
    return found, float(deviances.min())
