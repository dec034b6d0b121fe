"""What loggers and cameras do to readings. Nothing here uses the noise model that is on trial.

Sizes are in standard deviations of one raw reading's noise. Those of a picture span what real cameras show. A filter
that also acts on the signal has no lag, because no data could reveal a lag that the case does not state.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal

from femihcp.problem.arrays import Array

#: Nobody would smooth a record over more than this share of it, or use an instrument that drifts by more than this
#: share of the rise.
_WIDEST_FILTER = 1 / 60
_LARGEST_DRIFT = 0.03
#: A drift is almost the same as a steady flux, so only a baseline can show it to any method. One that does not stand
#: out there by so many standard errors is kept below this share of the rise.
_VISIBLE, _LARGEST_HIDDEN_DRIFT = 10.0, 0.007


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


@dataclass
class Recording:
    """Readings as they are being spoilt: `rise` and `errors` are (times,) or (frames, rows, columns), in kelvin.

    Heating begins at the row `first`.
    """

    rise: Array
    errors: Array
    sd: float
    first: int
    random: Generator

    @property
    def readings(self) -> Array:
        return self.rise + self.errors

    def process(self, function: Callable[[Array], Array]) -> None:
        """Pass signal and noise alike through a linear filter."""
        self.rise = function(self.rise)
        self.errors = function(self.errors)

    def filter_width(self) -> float:
        return self.random.uniform(2.5, np.clip(_WIDEST_FILTER * len(self.rise), 3, 12))

    def heated_row(self) -> int:
        return self.first + int(self.random.uniform(0.1, 0.9) * (len(self.rise) - self.first))

    def sign(self) -> int:
        return int(self.random.choice([-1, 1]))


#: A flaw spoils a recording, and says in a few words what it did.
Flaw = Callable[[Recording], str]


def _autoregressive(normals: Array, correlation: float) -> Array:
    """Stationary along the first axis, with the variance of the `normals`."""
    gain = np.sqrt(1 - correlation**2)
    return signal.lfilter([gain], [1, -correlation], normals, axis=0, zi=(1 - gain) * normals[:1])[0]


def moving_average(record: Recording) -> str:
    width = 2 * int(record.filter_width() / 2) + 1
    record.process(lambda values: signal.savgol_filter(values, width, 1))
    return f"averaged over {width}"


def butterworth(record: Recording) -> str:
    cutoff = 1 / record.filter_width()
    sections = signal.butter(record.random.choice([2, 4]), cutoff, output="sos")
    record.process(lambda values: signal.sosfiltfilt(sections, values))
    return f"Butterworth at {cutoff:.2f} of Nyquist"


def amplifier(record: Recording) -> str:
    """The noise alone is narrow in band, and the signal passes as it is."""
    cutoff = 1 / record.filter_width()
    record.errors = signal.sosfilt(signal.butter(2, cutoff, output="sos"), record.errors)
    return f"noise below {cutoff:.2f} of Nyquist"


def resampled(record: Recording) -> str:
    ratio = record.random.uniform(1.5, record.filter_width())
    rows = np.arange(len(record.rise))
    slow = np.linspace(0, rows[-1], int(len(rows) / ratio))
    record.rise = np.interp(rows, slow, np.interp(slow, rows, record.rise))
    record.errors = np.interp(rows, slow, record.errors[np.round(slow).astype(int)])
    return f"resampled by {ratio:.1f}"


def held(record: Recording) -> str:
    count = int(min(record.filter_width(), 5))
    record.process(lambda values: np.repeat(values[::count], count)[: len(values)])
    return f"held for {count}"


def wander(record: Recording) -> str:
    size = record.random.uniform(0.5, 2)
    rows = log_uniform(record.random, 3, len(record.rise) / 20)
    record.errors += size * record.sd * _autoregressive(record.random.normal(size=len(record.rise)), np.exp(-1 / rows))
    return f"wander {size:.1f} over {rows:.0f}"


def pink(record: Recording) -> str:
    size = record.random.uniform(0.5, 1.5)
    spectrum = np.fft.rfft(record.random.normal(size=2 * len(record.rise)))
    values = np.fft.irfft(spectrum / np.sqrt(1 + np.arange(len(spectrum))))[: len(record.rise)]
    record.errors += size * record.sd * (values - values.mean()) / values.std()
    return f"1/f noise {size:.1f}"


def drift(record: Recording) -> str:
    rise = np.abs(record.rise).max() / record.sd
    size = min(log_uniform(record.random, 1, 30), _LARGEST_DRIFT * rise)
    if size * record.first / len(record.rise) * np.sqrt(record.first / 12) < _VISIBLE:
        size = min(size, _LARGEST_HIDDEN_DRIFT * rise)
    record.errors += record.sign() * size * record.sd * np.linspace(0, 1, len(record.rise))
    return f"drift {size:.1f}"


def hum(record: Recording) -> str:
    """The mains and their third harmonic, wherever sampling has folded them."""
    size = log_uniform(record.random, 1, 8)
    frequency = record.random.uniform(0.04, 0.46)
    phase = 2 * np.pi * (frequency * np.arange(len(record.rise)) + record.random.uniform())
    record.errors += size * record.sd * (np.sin(phase) + record.random.choice([0, 0.2]) * np.sin(3 * phase))
    return f"hum {size:.1f} at {frequency:.3f} of the rate"


def bursts(record: Recording) -> str:
    size = log_uniform(record.random, 10, 150)
    lengths = record.random.integers(1, 6, record.random.integers(1, 4))
    for length in lengths:
        row = record.heated_row()
        record.errors[row : row + length] += record.sign() * size * record.sd * record.random.uniform(0.6, 1, length)
    return f"bursts {size:.0f} for {'+'.join(map(str, lengths))}"


def rounding(record: Recording) -> str:
    size = log_uniform(record.random, 0.5, 4)
    step = size * record.sd
    record.errors = step * np.round(record.readings / step) - record.rise
    return f"rounded to {size:.1f}"


def offset(record: Recording) -> str:
    size = log_uniform(record.random, 2, 30)
    record.errors += record.sign() * size * record.sd
    return f"offset {size:.0f}"


def blurred_noise(movie: Recording) -> str:
    """The kernel (w, 1, w) makes neighbours correlate by 2w / (1 + 2w²), which is 0.4 at w = 0.22."""
    side = movie.random.uniform(0.05, 0.22)
    kernel = np.array([side, 1, side]) / np.sqrt(1 + 2 * side**2)
    for axis in (1, 2):
        movie.errors = ndimage.convolve1d(movie.errors, kernel, axis)
    return f"neighbours correlate {2 * side / (1 + 2 * side**2):.2f}"


def flicker(movie: Recording) -> str:
    size = movie.random.uniform(0.07, 0.5)
    movie.errors += movie.random.normal(0, size * movie.sd, (len(movie.rise), 1, 1))
    return f"flicker {size:.2f}"


def stripes(movie: Recording) -> str:
    size = movie.random.uniform(0.1, 0.6)
    frames, rows, columns = movie.rise.shape
    shapes = {"row": (frames, rows, 1), "column": (frames, 1, columns)}
    chosen = movie.random.choice(list(shapes), movie.random.integers(1, 3), replace=False)
    for name in chosen:
        movie.errors += movie.random.normal(0, size * movie.sd, shapes[name])
    return f"{' and '.join(chosen)} stripes {size:.2f}"


def correlated_frames(movie: Recording) -> str:
    correlation = movie.random.uniform(0.2, 0.9)
    movie.errors = _autoregressive(movie.errors, correlation)
    return f"frames correlate {correlation:.2f}"


def fixed_pattern(movie: Recording) -> str:
    size = log_uniform(movie.random, 0.5, 12)
    movie.errors += movie.random.normal(0, size * movie.sd, movie.rise.shape[1:])
    return f"fixed pattern {size:.1f}"


def recalibration(movie: Recording) -> str:
    """Each pixel's offset changes, and so does their mean."""
    size = log_uniform(movie.random, 1, 6)
    frame = movie.heated_row()
    movie.errors[frame:] += size * movie.sd * movie.random.normal(movie.random.normal(), 1, movie.rise.shape[1:])
    return f"recalibration {size:.1f} at frame {frame}"


def shutter(movie: Recording) -> str:
    """The camera sees its own shutter, or repeats its last frame."""
    frame = movie.heated_row()
    frames = slice(frame, frame + movie.random.integers(1, 5))
    if movie.random.random() < 1 / 3:
        movie.errors[frames] = movie.readings[frame - 1] - movie.rise[frames]
        return f"frames {frame} to {frames.stop - 1} frozen"
    movie.errors[frames] += movie.random.uniform(-2, 8) - movie.rise[frames]
    return f"shutter in frames {frame} to {frames.stop - 1}"


def leaping_frames(movie: Recording) -> str:
    size = log_uniform(movie.random, 5, 100)
    frames = sorted({movie.heated_row() for _ in range(movie.random.integers(1, 4))})
    for frame in frames:
        movie.errors[frame] += movie.sign() * size * movie.sd
    return f"frames {'+'.join(map(str, frames))} leap {size:.0f}"


#: In the order in which they act: the chance of a stage, and the flaws of which it then has one.
Stages = tuple[tuple[float, tuple[Flaw, ...]], ...]
RECORD_STAGES: Stages = (
    (0.25, (wander, wander, pink)),
    (0.2, (hum,)),
    (0.15, (drift,)),
    (0.5, (moving_average, butterworth, amplifier, resampled, held)),
    (0.25, (bursts,)),
    (0.2, (rounding,)),
)
MOVIE_STAGES: Stages = (
    (0.35, (blurred_noise,)),
    (0.5, (flicker,)),
    (0.45, (stripes,)),
    (0.3, (correlated_frames,)),
    (0.55, (fixed_pattern,)),
    (0.15, (recalibration,)),
    (0.3, (shutter, leaping_frames)),
)


def spoil(recording: Recording, stages: Stages) -> list[str]:
    random = recording.random
    return [flaws[random.integers(len(flaws))](recording) for chance, flaws in stages if random.random() < chance]
