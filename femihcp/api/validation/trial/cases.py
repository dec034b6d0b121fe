"""From a seed to a problem and its truth. The ranges are those of tests that a careful engineer would run."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from femihcp.api.validation.trial import flaws, loads
from femihcp.api.validation.trial.exact import ExactLayer, ExactWall, movie_rise, record_rise
from femihcp.api.validation.trial.flaws import Recording, log_uniform
from femihcp.problem.arrays import Array
from femihcp.problem.bodies import Block, Layer, Plate
from femihcp.problem.boundaries import Boundary
from femihcp.problem.materials import Material
from femihcp.problem.measurements import Map, Noise, Sensor
from femihcp.problem.problem import Problem
from femihcp.problem.quantities import Unknown

#: Round figures for the conductivity and the heat capacity per unit volume.
_SOLIDS = {
    "copper": (400.0, 3.4e6),
    "aluminium": (170.0, 2.4e6),
    "graphite": (100.0, 1.3e6),
    "steel": (16.0, 3.9e6),
    "titanium": (7.0, 2.3e6),
    "ceramic": (1.5, 2.0e6),
    "plastic": (0.25, 1.5e6),
}
_INITIAL = 293.15
_SHARE_OF_RECORDS = 0.7
#: The truth is worked out on so many steps for each reading, and so many cells along each side of a pixel.
_RECORD_SUBSTEPS = 8
_MOVIE_SUBSTEPS = 4
_CELLS = 3
#: The share of cases whose instrument has a lag or a blur, and of those whose clock is off. The case states both.
_SHARE_SLUGGISH = 0.15
_SHARE_MISTIMED = 0.1


@dataclass(frozen=True, eq=False)
class TrialCase:
    """`flux` is the truth at the `times` since the start."""

    description: str
    problem: Problem
    times: Array
    flux: Array


def trial_case(seed: int) -> TrialCase:
    random = np.random.default_rng(seed)
    (instrument,) = random.spawn(1)
    return (_record_case if random.random() < _SHARE_OF_RECORDS else _movie_case)(random, instrument)


def _one_of(random: Generator, names: Any) -> str:
    return str(random.choice(list(names)))


def _wall(random: Generator, crossing: float, may_be_cooled: bool) -> ExactWall:
    """One or two layers, which heat crosses in the diffusion time `crossing`."""
    coating = random.uniform(0.1, 0.5)
    shares = [coating, 1 - coating] if random.random() < 0.25 else [1.0]
    slabs = []
    for name, share in zip(random.choice(list(_SOLIDS), len(shares), replace=False), shares, strict=True):
        conductivity, capacity = _SOLIDS[name]
        slabs.append(
            ExactLayer(str(name), share * math.sqrt(crossing * conductivity / capacity), conductivity, capacity)
        )
    resistance = sum(slab.thickness / slab.conductivity for slab in slabs)
    biot = log_uniform(random, 0.05, 2) if may_be_cooled and random.random() < 0.25 else 0.0
    return ExactWall(tuple(slabs), biot / resistance)


def _problem(wall: ExactWall, extent: Any, size: tuple[float, ...] = (), **measurements: Any) -> Problem:
    parts: dict[str, Any] = {
        "layers": tuple(Layer(slab.thickness, slab.name) for slab in wall.slabs),
        "initial_temperature": _INITIAL,
    }
    laws = {"front": Boundary(Unknown(extent))}
    if wall.back_h:
        laws["back"] = Boundary(h=wall.back_h, fluid_temperature=_INITIAL)
    return Problem(
        body=Block(size=size, **parts) if size else Plate(**parts),
        materials={slab.name: Material(slab.conductivity, slab.capacity / 1e3, 1e3) for slab in wall.slabs},
        boundaries=laws,
        start=0.0,
        **measurements,
    )


def _recording(random: Generator, rise: Array, baseline: int, sd: float) -> Recording:
    """`rise` begins one reading after the start."""
    whole = np.concatenate([np.zeros((baseline + 1, *rise.shape[1:])), rise])
    return Recording(whole, random.normal(0, sd, whole.shape), sd, baseline, random)


def _settings(recording: Recording) -> tuple[dict[str, Any], list[str]]:
    """What the user states of the instrument. An offset is tared, or left to be seen in a baseline."""
    random, words = recording.random, []
    tare = bool(random.random() < 0.35)
    if random.random() < (0.7 if tare else 0.15 if recording.first else 0.0):
        words.append(flaws.offset(recording))
    stated = random.choice([0, 1, 1 / log_uniform(random, 2, 10)], p=[0.65, 0.2, 0.15])
    words += ["tare"] if tare else []
    words += [f"stated noise {stated:.2g}"] if stated else []
    return {"tare": tare, "noise": Noise(float(stated * recording.sd)) if stated else None}, words


def _described(wall: ExactWall, duration: float) -> str:
    layers = " on ".join(f"{slab.thickness * 1e3:.3g} mm {slab.name}" for slab in wall.slabs)
    return f"{layers}{', cooled' if wall.back_h else ''}, {duration:.2g} s"


def _record_case(random: Generator, instrument: Generator) -> TrialCase:
    duration = log_uniform(random, 0.5, 100)
    count = int(log_uniform(random, 200, 2000))
    baselines = [0, int(random.integers(2, 10)), int(count * random.uniform(0.1, 0.4))]
    baseline = int(random.choice(baselines, p=[0.3, 0.25, 0.45]))
    wall = _wall(random, duration * log_uniform(random, 0.03, 5), may_be_cooled=True)
    depths = _depths(random, wall, duration)
    name = _one_of(random, loads.HISTORIES)
    load = loads.HISTORIES[name](random)
    steps = count * _RECORD_SUBSTEPS
    flux = load((np.arange(steps) + 0.5) / steps)
    kept = slice(_RECORD_SUBSTEPS - 1, None, _RECORD_SUBSTEPS)
    lag = duration * log_uniform(instrument, 0.002, 0.03) * (instrument.random() < _SHARE_SLUGGISH)
    late = duration * instrument.uniform(-0.5, 0.5) * (instrument.random() < _SHARE_MISTIMED)
    surface = record_rise(wall, 0.0, flux, duration / steps)[kept]
    rises = [record_rise(wall, depth, flux, duration / steps, lag)[kept] for depth in depths]
    scale = log_uniform(random, 5, 200) / surface.max() * random.choice([1, -0.5], p=[0.85, 0.15])
    ratio = log_uniform(random, 100, 3000)
    times = duration * np.arange(-baseline, count + 1) / count
    sensors, words = [], []
    for depth, rise, label in zip(depths, rises, "ab", strict=False):
        recording = _recording(random, scale * rise, baseline, abs(scale) * rises[0].max() / ratio)
        found = flaws.spoil(recording, flaws.RECORD_STAGES)
        settings, stated = _settings(recording)
        settings |= {"time_constant": lag} if lag else {}
        readings = _INITIAL + recording.readings
        sensors.append(
            Sensor(name=label, depth=depth, times=times - late, time_offset=late, readings=readings, **settings)
        )
        delay = wall.diffusion_time(depth) / duration
        words.append(f"sensor at delay {delay:.2g}: {', '.join(found + stated) or 'white'}")
    opening = f"record, {_described(wall, duration)}, {baseline}+{count} readings, {name}, S/N {ratio:.0f}"
    words += [f"time constant {lag / duration:.2g} of the test"] if lag else []
    words += ["time offset"] if late else []
    return TrialCase(
        "; ".join([opening, *words]),
        _problem(wall, "history", sensors=tuple(sensors)),
        times[baseline:],
        scale * load(times[baseline:] / duration),
    )


def _depths(random: Generator, wall: ExactWall, duration: float) -> list[float]:
    """One sensor on the surface, or within a diffusion time of 0.15 of the test. Some tests have a deeper one too."""
    grid = np.linspace(0, wall.thickness, 200)
    roots = np.sqrt([wall.diffusion_time(depth) / duration for depth in grid])
    delay = 0.0 if random.random() < 0.15 else log_uniform(random, 0.003, 0.15)
    depth = float(np.interp(math.sqrt(delay), roots, grid))
    if random.random() < 0.2 and depth < 0.5 * wall.thickness:
        return [depth, min(depth + float(np.interp(random.uniform(0.15, 0.5), roots, grid)), wall.thickness)]
    return [depth]


def _pixel_means(cells: Array) -> Array:
    frames, rows, columns = cells.shape
    return cells.reshape(frames, rows // _CELLS, _CELLS, columns // _CELLS, _CELLS).mean(axis=(2, 4))


def _movie_case(random: Generator, instrument: Generator) -> TrialCase:
    duration = log_uniform(random, 0.5, 20)
    count = int(random.integers(60, 140))
    baselines = [0, int(random.integers(2, 6)), int(random.integers(10, 30))]
    baseline = int(random.choice(baselines, p=[0.2, 0.3, 0.5]))
    shape = (int(random.integers(14, 25)), int(random.integers(18, 33)))
    behind = random.random() < 0.5
    crossing = log_uniform(random, 0.02, 0.2) if behind else log_uniform(random, 0.05, 5)
    wall = _wall(random, duration * crossing, may_be_cooled=False)
    # In the test, heat spreads sideways over 1.5 to 8 pixels.
    pixel = math.sqrt(max(slab.diffusivity for slab in wall.slabs) * duration) / log_uniform(random, 1.5, 8)
    names = _one_of(random, loads.PATTERNS), _one_of(random, loads.HISTORIES)
    pattern = loads.PATTERNS[names[0]](random)
    history = loads.HISTORIES[names[1]](random)
    down, across = ((np.arange(side * _CELLS) + 0.5) / (side * _CELLS) for side in shape)

    def load(shares: Array) -> Array:
        return history(shares)[:, None, None] * pattern(shares[:, None, None], down[:, None], across)

    steps = count * _MOVIE_SUBSTEPS
    depth = wall.thickness if behind else 0.0
    rise = movie_rise(wall, depth, load((np.arange(steps) + 0.5) / steps), duration / steps, pixel / _CELLS)
    blur = instrument.uniform(0.4, 1.2) * (instrument.random() < _SHARE_SLUGGISH)
    rise = ndimage.gaussian_filter(rise[_MOVIE_SUBSTEPS - 1 :: _MOVIE_SUBSTEPS], (0, blur * _CELLS, blur * _CELLS))
    rise = _pixel_means(rise)
    largest = log_uniform(random, 3, 60)
    scale = largest / rise.max()
    ratio = log_uniform(random, 30, 3000)
    recording = _recording(random, scale * rise, baseline, largest / ratio)
    found = flaws.spoil(recording, flaws.MOVIE_STAGES)
    settings, stated = _settings(recording)
    if blur:
        settings["blur"] = blur
        stated.append(f"blur {blur:.2f}")
    times = duration * np.arange(-baseline, count + 1) / count
    film = Map(boundary="back" if behind else "front", time=times, pixel_size=(pixel,), **settings)
    side = f"behind (delay {crossing:.2g})" if behind else "the front"
    opening = f"movie from {side}, {_described(wall, duration)}, {baseline}+{count} frames of {shape[1]}x{shape[0]}"
    maps = (replace(film, readings=_INITIAL + recording.readings),)
    return TrialCase(
        f"{opening}, {', '.join(names)}, S/N {ratio:.0f}; {', '.join(found + stated) or 'white'}",
        _problem(wall, "movie", (pixel * shape[1], pixel * shape[0]), maps=maps),
        times[baseline:],
        scale * _pixel_means(load(times[baseline:] / duration)),
    )
