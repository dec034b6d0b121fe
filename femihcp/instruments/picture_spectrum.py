"""The spectrum of the noise in a picture, in spite of the signal in it.

This is `allan.measure_levels` in two directions. Pixels are averaged in blocks of 1, 2, 4, ... rows by 1, 2, 4, ...
columns, and fourth differences are taken along both axes. They remove what is smooth along either axis: stripes,
streaks, and most of any signal. White noise has the same level for every block. Correlated noise has the level

    white + density × F(rows of the block) × F(columns of the block)

where each F belongs to a `Filter` and rises to 1. A signal only adds to a level. So the noise is the model that lies
under all the levels and explains the most of them. A line of points is the same with one axis.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Final, Literal, NamedTuple

import numpy as np

from femihcp.instruments.allan import Levels, expected_levels, measure_levels, upper_limit
from femihcp.instruments.scatter import rounding_step
from femihcp.problem.arrays import Array, Flags, Indices

_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)
#: Neighbouring fourth differences of white noise are correlated, so this many count as one.
_ALIKE = 2.63
#: Blocks are 1 to 32 pixels long, and the longest filter spans 16. Smoother noise cannot be told from heat.
_OCTAVES, _LONGEST = 6, 16.0
#: So many differences along the rows, each followed down the whole picture, give more freedom than is used.
_MOST_RECORDS = 64
#: No filter describes real noise to better than about 15%, so no level counts for more degrees of freedom.
_MOST_FREEDOM = 80
#: The roughest flux that is looked for has edges. Its level falls by this factor from a block to one of half the size.
ROUGHEST = 8.0
#: The most that a level above the model adds to the deviance. It is little where a signal can be the cause, and no more
#: than a 4 σ event where only a narrow band of signal can, such as a set of streaks.
_COST_OF_SIGNAL, _COST_OF_EXCESS = 4.0, 12.0
#: A level with fewer degrees of freedom than this is easily met by chance, so it costs less to leave it unexplained.
_WELL_MEASURED = 20.0
#: By the number of axes, how far correlation must lower the deviance. In a picture that is more than any one level
#: can. A line has only two or three levels below those of its signal, so there it is more than one that may be signal.
_SIGNIFICANT = {1: 1.5 * _COST_OF_SIGNAL, 2: _COST_OF_EXCESS + 1}
#: The spectrum of a signal that is rough everywhere falls as one of these powers of the wavenumber.
_POWERS = (3.0, 3.5, 4.0, 5.0, 6.0, 8.0)
#: The filters that span a whole number of pixels.
_RESAMPLING: Final = ("average", "linear", "centred", "cubic", "spline")
#: In K²: the rounding of a temperature in double precision, which stands for a level of zero.
_LEAST_LEVEL = 1e-28
#: The white parts that are tried.
_SHARES_OF_FINEST = np.array([0, 0.2, 0.4, 0.6, 0.75, 0.88, 1.0, 1.12, 1.25])
#: Below the first value of F, a level depends on details of the filter that matter to no estimate. Above the second,
#: it shows the density at long waves.
_STOP_BAND, _PASS_BAND = 3e-4, 0.15
#: Smoothing a picture leaves no white noise, and a camera's own correlated noise is about as large as its white. So a
#: pattern with over this many times the variance of the white noise under it is heat. But a white part of less than the
#: second share of it is only what a smoothing kernel leaks.
_LARGEST_RATIO, _LEAK = 4.0, 1e-4
#: Cycles per pixel.
_FREQUENCIES = np.geomspace(1e-4, 0.5, 1500)


class Filter(NamedTuple):
    """How noise is smoothed along one axis. `length` is the number of pixels that count as one, or near it."""

    kind: Literal["none", "blur", "average", "linear", "centred", "cubic", "spline", "sharp", "lag"] = "none"
    length: float = 1.0

    def density(self, frequencies: Array) -> Array:
        """The power that passes at these cycles per pixel, which is 1 at zero.

        A Gaussian blur; a moving average or repeated pixels; interpolation that is linear, cubic (Keys), by splines or
        of a higher order; or the lag of a camera's readout, which is AR(1). Linear interpolation is "centred" where the
        new pixels lie halfway between the places of the old, as image libraries put them.
        """
        average = (np.sinc(self.length * frequencies) / np.sinc(frequencies)) ** 2
        cycles = self.length * frequencies
        kept = (self.length - 1) / (self.length + 1)
        aliases = frequencies + np.arange(-2, 3)[:, None]
        blur = np.exp(-np.pi / 2 * (self.length * aliases) ** 2).sum(axis=0)
        return {
            "none": np.ones(len(frequencies)),
            "blur": (blur / np.exp(-np.pi / 2 * (self.length * np.arange(-2, 3)) ** 2).sum()) ** 2,
            "average": average,
            "linear": average**2,
            "centred": (average * np.cos(np.pi * frequencies)) ** 2,
            "cubic": average**3 * (3 * np.sinc(cycles) - 2 * np.cos(np.pi * cycles)) ** 2,
            "spline": average**4 * (3 / (2 + np.cos(2 * np.pi * cycles))) ** 2,
            "sharp": 1 / (1 + (2 * cycles) ** 8),
            "lag": (1 - kept) ** 2 / (1 + kept**2 - 2 * kept * np.cos(2 * np.pi * frequencies)),
        }[self.kind]

    @property
    def pixels(self) -> float:
        """The density at zero over the variance: how many pixels count as one in a long mean."""
        return _pixels(self)

    def levels(self, sizes: Indices) -> Array:
        """F, for blocks of these lengths."""
        return _levels(self)[np.log2(sizes).round().astype(int)]


@cache
def _pixels(smoothing: Filter) -> float:
    return float(1 / smoothing.density((np.arange(512) + 0.5) / 1024).mean())


@cache
def _levels(smoothing: Filter) -> Array:
    return expected_levels(2 ** np.arange(_OCTAVES), _FREQUENCIES, smoothing.density(_FREQUENCIES)[None])[0]


def _filters(longest: float) -> list[Filter]:
    lengths = 2 ** np.arange(0.25, np.log2(min(longest, _LONGEST)) + 0.01, 0.25)
    whole = np.unique(lengths[lengths > 1.5].round())
    # A Gaussian's stop band is so steep that the finest levels change by decades between those lengths.
    blurs = np.geomspace(lengths[0], lengths[-1], 3 * len(lengths) - 2)
    return [
        Filter(),
        *(Filter("blur", length) for length in blurs.tolist()),
        *(Filter("sharp", length) for length in lengths.tolist()),
        *(Filter(kind, length) for kind in _RESAMPLING for length in whole.tolist()),
        # A longer lag falls off as slowly as a signal does.
        *(Filter("lag", length) for length in lengths[lengths < 6].tolist()),
    ]


class PixelNoise(NamedTuple):
    """In K²: the variance of the `white` part, and the `density` at long waves of what passed the `filters`."""

    white: float
    density: float = 0.0
    filters: tuple[Filter, ...] = ()

    @property
    def correlated(self) -> float:
        """The variance of the filtered part."""
        return self.density / float(np.prod([part.pixels for part in self.filters]))


@dataclass(frozen=True, eq=False)
class _Table:
    """A row for each shape of block: `sizes` is (blocks, axes). `ceilings` is the most that a rough signal gives."""

    sizes: Indices
    levels: Array
    freedom: Array
    local: Flags
    ceilings: Array

    def amplitudes(self, shapes: Array, stop_band: float = 0.0) -> Array:
        """Factors (shapes, trials) for levels (shapes, blocks), round that which meets the first level from below."""
        limits = self.levels * upper_limit(self.freedom, 0.05) / np.maximum(shapes, 1e-300)
        touching = np.min(np.where(shapes < stop_band * shapes.max(axis=1, keepdims=True), np.inf, limits), axis=1)
        return touching[:, None] * np.geomspace(0.15, 1.5, 20)

    def deviance(self, noise: Array, rough: Flags | bool = False) -> Array:
        """−2 log likelihood of noise levels (..., blocks), each level being a χ² variable; zero at a perfect fit.

        Where the model's level is only `rough`, a miss on either side costs little.
        """

        def of(model: Array) -> Array:
            ratios = self.levels / np.maximum(model, 1e-300)
            return self.freedom * (ratios - 1 - np.log(ratios))

        alone = of(noise)
        trust = np.minimum(self.freedom / _WELL_MEASURED, 1.0)
        with_signal = of(np.minimum(self.levels, noise + self.ceilings)) + trust * _COST_OF_SIGNAL
        above = np.where(self.local, 0.0, np.minimum(np.minimum(alone, with_signal), trust * _COST_OF_EXCESS))
        costs = np.where(self.levels > noise, above, alone)
        return np.where(rough, np.minimum(costs, trust * _COST_OF_SIGNAL), costs).sum(axis=-1)


def without_gaps(pictures: Array) -> Array:
    """Single missing pixels of (frames, ...) filled by a cubic, as each would spoil every large block that holds it."""
    pictures = pictures.copy()
    for axis in range(1, pictures.ndim):
        lines = np.moveaxis(pictures, axis, 0)
        if len(lines) > 4 and (missing := np.isnan(lines[2:-2])).any():
            lines[2:-2][missing] = ((4 * (lines[1:-3] + lines[3:-1]) - lines[:-4] - lines[4:]) / 6)[missing]
    return pictures


def _levels_down_columns(along: Array, pictures: Array) -> dict[tuple[int, ...], Levels]:
    """For each width of block, the levels for every height. On a line there is no width."""
    if pictures.ndim == 2:
        return {(): measure_levels(along, pictures.T)}
    found: dict[tuple[int, ...], Levels] = {}
    sums = pictures
    for width in (2 ** np.arange(_OCTAVES)).tolist():
        if (room := sums.shape[2] - 4 * width) < width:
            break
        # An odd stride meets every phase of a picture that was enlarged by a power of two.
        stride = max(width // 2, room * len(pictures) // _MOST_RECORDS) | 1
        starts = np.arange(0, room, stride)
        differences = sum(weight * sums[:, :, starts + tap * width] for tap, weight in enumerate(_FOURTH_DIFFERENCE))
        levels = measure_levels(along, np.hstack(list(differences / np.sqrt(width))))
        found[width,] = replace(levels, freedom=np.maximum(levels.freedom * min(1, stride / width / _ALIKE), 1))
        sums = sums[:, :, :-width] + sums[:, :, width:]
    return found


def _table(along: Array, pictures: Array) -> _Table | None:
    rows = {
        (int(height), *width): (max(min(level, limit), _LEAST_LEVEL), 1 / (1 / freedom + 1 / _MOST_FREEDOM), local)
        for width, found in _levels_down_columns(along, pictures).items()
        for height, level, limit, freedom, local in zip(
            found.sizes, found.levels, found.limits, found.freedom, found.local, strict=True
        )
        if height < 2**_OCTAVES
    }
    ceilings = dict.fromkeys(rows, np.inf)
    for block in sorted(rows, reverse=True):
        if (double := tuple(2 * size for size in block)) in rows:
            level, freedom, _ = rows[double]
            one_sigma_above = level * float(upper_limit(freedom, 0.16))
            ceilings[block] = min(one_sigma_above, ceilings[double]) / ROUGHEST
    if not rows:
        return None
    levels, freedoms, local = np.transpose(list(rows.values()))
    return _Table(np.array(list(rows)), levels, freedoms, local > 0, np.array(list(ceilings.values())))


def identify_pixel_noise(along: Array, pictures: Array, largest: float) -> PixelNoise | None:
    """From pictures (frames, rows, columns) or lines (frames, points), which may hold NaN. None if they are too small.

    `along` is the place of each row or point. Correlated noise has a standard deviation of at most `largest`, which is
    infinite if the pictures hold no signal.
    """
    table = _table(along, pictures)
    if table is None:
        return None
    finest = float(table.levels[0])
    deviance = table.deviance(finest * _SHARES_OF_FINEST[:, None]).min()
    significant = _SIGNIFICANT[pictures.ndim - 1]
    if deviance > significant:
        coloured, lowered = _likeliest_colour(table, largest, np.inf)
        rivals = [deviance - significant, _deviance_if_rough(table)]
        # Rounding has the variance step²/12, and twice that allows for the error of the white part.
        rounding = rounding_step(pictures.reshape(len(pictures), -1)) ** 2 / 6
        if np.isfinite(largest) and _is_heat(coloured.white, coloured.correlated, rounding):
            rivals.append(lowered + _COST_OF_SIGNAL)
            coloured, lowered = _likeliest_colour(table, largest, rounding)
        if lowered < min(rivals):
            return coloured
    return PixelNoise(finest)


def _is_heat(white: Array | float, correlated: Array | float, rounding: float) -> Flags:
    """Whether these variances are those of a pattern that lies on white noise, and not on mere rounding."""
    return np.asarray((white > np.maximum(_LEAK * correlated, rounding)) & (correlated > _LARGEST_RATIO * white))


@cache
def _rough_levels(axes: int) -> Array:
    """The levels (powers, octaves, ...) of signals that are rough everywhere, and alike in every direction."""
    frequencies = np.geomspace(1e-3, 0.5, 300)
    weights = expected_levels(2 ** np.arange(_OCTAVES), frequencies, np.eye(len(frequencies)))
    if axes == 1:
        return np.array([frequencies**-power @ weights for power in _POWERS])
    radii = np.hypot(frequencies[:, None], frequencies)
    return np.array([weights.T @ radii**-power @ weights for power in _POWERS])


def _deviance_if_rough(table: _Table) -> float:
    """The least deviance of white noise and a signal that is rough everywhere."""
    whites = table.levels[0] * _SHARES_OF_FINEST
    shapes = _rough_levels(table.sizes.shape[1])[:, *np.log2(table.sizes.T).round().astype(int)]
    signals = table.amplitudes(shapes)[:, :, None] * shapes[:, None, :]
    return float(table.deviance(whites[:, None, None, None] + signals).min())


def _likeliest_colour(table: _Table, largest: float, rounding: float) -> tuple[PixelNoise, float]:
    """The same filter along every axis; then another along each axis in turn, if that is clearly better."""
    axes = table.sizes.shape[1]
    filters = _filters(2 * table.sizes.max())
    best, least = _likeliest_of(table, [(part,) * axes for part in filters], largest, rounding)
    for axis in (0, 1, 0) if axes == 2 else ():
        trials = [(*best.filters[:axis], part, *best.filters[axis + 1 :]) for part in filters]
        other, deviance = _likeliest_of(table, trials, largest, rounding)
        if deviance < least - _COST_OF_SIGNAL:
            best, least = other, deviance
    return best, least


def _likeliest_of(
    table: _Table, trials: list[tuple[Filter, ...]], largest: float, rounding: float
) -> tuple[PixelNoise, float]:
    """A search of the white part, the filters and the density on a grid, without what `_is_heat`."""
    shapes = np.array(
        [np.prod([part.levels(sizes) for part, sizes in zip(trial, table.sizes.T, strict=True)], 0) for trial in trials]
    )
    pixels = np.array([np.prod([part.pixels for part in trial]) for trial in trials])
    whites = table.levels[0] * _SHARES_OF_FINEST
    densities = np.minimum(table.amplitudes(shapes, _STOP_BAND), largest**2 * pixels[:, None])
    coloured = densities[:, :, None] * shapes[:, None, :]
    white_parts = whites[:, None, None, None]
    stopped = (shapes[:, None, :] < _STOP_BAND) & (coloured > white_parts)
    deviances = table.deviance(white_parts + coloured, stopped)
    # Where the levels leave the length open, the shorter filter is taken.
    deviances += np.log(pixels)[:, None] / 2
    # A filter is believed only if its pass band was seen: it must explain a good part of a level there.
    passing = (shapes[:, None, :] > _PASS_BAND) & (table.freedom > _WELL_MEASURED / 4) & ~table.local
    deviances[:, ~(passing & (coloured > table.levels / 3)).any(axis=2)] = np.inf
    deviances[_is_heat(whites[:, None, None], densities / pixels[:, None], rounding)] = np.inf
    white, trial, density = np.unravel_index(deviances.argmin(), deviances.shape)
    found = PixelNoise(float(whites[white]), float(densities[trial, density]), trials[trial])
    return found, float(deviances.min())


def common_noise(found: Levels, shape: Array, explained: Array) -> float:
    """The density of the noise in a series of means, beyond the levels that are `explained` by the points' own noise.

    The series is the mean of each row, say, or of each frame. Such noise has levels in proportion to `shape`. Real
    streaks or heating do not: they are local, or rise faster than that from the finest bins, or fall below it later.
    All arrays have one entry for each of the first sizes of bin.
    """
    count = len(shape)
    levels = np.minimum(found.levels, found.limits)[:count]
    freedom = 1 / (1 / found.freedom[:count] + 1 / _MOST_FREEDOM)
    if count < 2 or found.local[0] or levels[0] <= explained[0] * (1 + 4 * np.sqrt(2 / freedom[0])):
        return 0.0
    density = (levels[0] - explained[0]) / shape[0]
    ratios = levels / (explained + density * shape)
    # The first bins that are longer than the filter must show no more than the noise.
    level_from = max(1, int(np.argmax(shape > 0.5)))
    rises = ratios[: level_from + 1].max() > ROUGHEST / 2
    falls = (ratios * upper_limit(freedom, 1e-3) * upper_limit(freedom[0], 0.16) < 1).any()
    return 0.0 if rises or falls else float(density)


def sizes_in_range(found: Levels) -> Indices:
    """The sizes of bin for which a `Filter` has levels."""
    return found.sizes[found.sizes < 2**_OCTAVES]
