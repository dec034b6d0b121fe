"""Histories from maps. Each map becomes a few channels, which the estimator takes as sensors.

A history is uniform on its boundary, so the body's response to it has only a few patterns in a picture. Their
amplitudes hold all that the picture says of the history. The first pattern is uniform, and so has all of the flicker.
The noise of each amplitude is found from its own record, whatever the pixels share. A few points are channels as they
are.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from femihcp.conduction.linearisation import Linearisation
from femihcp.conduction.model import MixedPlaces, Places
from femihcp.instruments.characterisation import characterised
from femihcp.instruments.instrument import Instrument
from femihcp.instruments.layout import listed
from femihcp.instruments.mode_noise import noise_of_modes
from femihcp.instruments.noise import NoiseModel, Wander
from femihcp.instruments.observations import Observation
from femihcp.instruments.response import Blur
from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.solution import Solution, Tuning
from femihcp.problem.arrays import Array, Flags
from femihcp.problem.errors import refuse
from femihcp.problem.measurements import Map, Sensor, blur_of
from femihcp.problem.problem import Problem
from femihcp.problem.verdict import Doubt

#: Up to so many points are channels themselves. The filter's cost grows as the cube of that number.
_MOST_POINTS = 8
#: The responses are looked at so many times after a step. A pattern below this share of one is left out.
_RESPONSE_TIMES, _LEAST_PATTERN = 8, 0.02
#: The most patterns for each unknown.
_PATTERNS_EACH = 3
#: An amplitude is missing in a frame whose missing points raise its variance by more than this factor.
_LOST = 2.0
#: So many made-up frames of noise show how far a pattern averages it.
_NOISE_FRAMES = 16


@dataclass(frozen=True, eq=False)
class _MapChannels:
    """`patterns` (points, channels) are orthonormal. A channel is its amplitude times `scale`, and has its `noises`."""

    patterns: Array
    scale: float
    noises: list[NoiseModel]
    doubts: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class ChannelTuning(Tuning):
    """The estimator's `own` tuning, and the channels of each map by its path."""

    own: Tuning | None
    maps: dict[str, _MapChannels]


class _OnChannels(Experiment):
    """The same experiment, with channels in place of its maps. `mixed` has their places, by path."""

    def __init__(self, experiment: Experiment, observations: list[Observation], mixed: dict[str, Places]) -> None:
        vars(self).update(vars(experiment.with_observations(observations)), largest_rise=experiment.largest_rise)
        self._mixed = mixed

    def places(self, observation: Observation, known: Problem) -> Places:
        return self._mixed.get(observation.path) or super().places(observation, known)

    def instrument(self, observation: Observation, known: Problem) -> Instrument:
        if observation.path not in self._mixed:
            return super().instrument(observation, known)
        return Instrument(observation, observation.source, observation.source, None, self.start_is_sought)


def has_maps(experiment: Experiment) -> bool:
    return any(isinstance(item.source, Map) for item in experiment.fitted)


def from_maps(experiment: Experiment, estimator: Callable[[Experiment], Solution]) -> Solution:
    kept = experiment.reuse.tuning_as(ChannelTuning)
    observations = [item for item in experiment.fitted if not isinstance(item.source, Map)]
    maps = [item for item in experiment.fitted if isinstance(item.source, Map)]
    found: dict[str, _MapChannels] = {}
    mixed: dict[str, Places] = {}
    for item in maps:
        known = kept.maps[item.path] if kept else None
        found[item.path], rises = _channels_of(experiment, item, known)
        for channel, places in _as_sensors(experiment, item, found[item.path], rises):
            observations.append(channel)
            mixed[channel.path] = places
    if len(observations) < len(experiment.unknowns):
        rule = f"{len(experiment.unknowns)} histories need as many records, and the readings give {len(observations)}"
        raise refuse(rule, "Add a sensor or a map at another depth.", key="maps")
    projected = _OnChannels(experiment, observations, mixed)
    projected.reuse = replace(experiment.reuse, tuning=kept.own if kept else None)
    solution = estimator(projected)
    solution.tuning = ChannelTuning(solution.tuning, found)
    solution.warnings += [doubt for channels in found.values() for doubt in channels.doubts]
    # All channels have the same misfit.
    misfits = [_misfits(solution.noise.pop(path)) for path in mixed if path in solution.noise]
    for item in maps if misfits else ():
        own = tuple(term for term in item.noise.wander if term.cause != "misfit")
        solution.noise[item.path] = replace(item.noise, wander=own + misfits[0])
    return solution


def _misfits(noise: NoiseModel) -> tuple[Wander, ...]:
    return tuple(term for term in noise.wander if term.cause == "misfit")


def _channels_of(experiment: Experiment, item: Observation, known: _MapChannels | None) -> tuple[_MapChannels, Array]:
    """With their amplitudes (times of the record, channels), as rises."""
    counts = item.valid.sum(axis=0)
    if np.count_nonzero(counts) <= _MOST_POINTS:
        read = np.flatnonzero(counts)
        patterns = (np.arange(len(counts))[:, None] == read).astype(float)
        noise = replace(item.noise, wander=tuple(term for term in item.noise.wander if term.cause != "misfit"))
        return _MapChannels(patterns, 1.0, [noise] * len(read)), item.record[:, read] - item.at_rest[read]
    alive = counts > counts.max() / 2
    patterns = known.patterns if known else _patterns(experiment, item, alive)
    rises = _amplitudes(experiment, item, patterns)
    if known:
        return known, rises
    scale = float(np.count_nonzero(alive)) ** -0.5
    sample = item.noise.spatial.sample(item.layout, _NOISE_FRAMES, np.random.default_rng(0)) @ patterns
    shared = np.maximum(np.sqrt(np.mean(sample**2, axis=0)), 1.0)
    noises, doubts = [], []
    for index, factor in enumerate(shared if item.noise.spatial.in_words() else np.ones(len(shared))):
        # The pixels show what they share in one frame. Only the channel itself shows how long that lasts.
        alone = characterised(_as_sensor(item, "", scale * patterns[:, index], scale * rises[:, index]), False)
        like = replace(item.noise, white=factor * item.noise.white)
        if alone.noise.sd_of_mean(item.times) > scale * like.sd_of_mean(item.times):
            like = alone.noise.scaled(1 / scale)
            doubts += [
                Doubt(f"{item.label}: {note.reason}", note.remedy) for note in alone.notes if isinstance(note, Doubt)
            ]
        noises.append(
            noise_of_modes(item, item.record_times, rises[:, [index]], like, coherent=index == 0).scaled(scale)
        )
    return _MapChannels(patterns, scale, noises, tuple(doubts[:1])), rises


def _patterns(experiment: Experiment, item: Observation, alive: Flags) -> Array:
    """The uniform one, and the leading singular vectors of what it leaves of the responses to each unknown."""
    nominal, times = experiment.nominal, experiment.grid(experiment.fitted)
    inputs = [boundary_and_key(path) for path in experiment.unknowns]
    places = [experiment.places(item, nominal)]
    linear = Linearisation(experiment.elements(nominal), nominal.boundaries, inputs, times, places)
    lens = Blur(item.layout, blur_of(item.source))
    steps = linear.step_responses(np.geomspace(times[1] - times[0], times[-1] - times[0], _RESPONSE_TIMES))
    # Early responses are small but tell of fast changes, so each counts as the root of its size.
    sizes = np.linalg.norm(steps[..., alive], axis=2, keepdims=True).clip(1e-300)
    responses = lens.apply((steps / np.sqrt(sizes * sizes.max(axis=1, keepdims=True))).reshape(-1, len(alive)))[
        :, alive
    ]
    _, strengths, shapes = np.linalg.svd(responses - responses.mean(axis=1, keepdims=True), full_matrices=False)
    shapes = shapes[strengths > _LEAST_PATTERN][: _PATTERNS_EACH * len(inputs)]
    found = np.zeros((len(alive), 1 + len(shapes)))
    found[alive] = np.column_stack([np.full(shapes.shape[1], shapes.shape[1] ** -0.5), shapes.T])
    return found


def _amplitudes(experiment: Experiment, item: Observation, patterns: Array) -> Array:
    """Where a frame lacks points they are fitted to the rest, less the known loads' effect and the fixed pattern."""
    alive = np.flatnonzero(patterns[:, 0])
    shapes, at_rest = patterns[alive], item.at_rest[alive]
    found = np.array([(frame[alive] - at_rest) @ shapes for frame in item.record])
    partial = [row for row in np.flatnonzero(np.isnan(found[:, 0])) if np.isfinite(item.record[row, alive]).any()]
    if not partial:
        return found
    known = experiment.predict_records({}, [item])[0]
    offsets = np.nan_to_num(item.baseline_offsets()[alive]) * bool(item.noise.offset and item.quiet)
    for row in partial:
        expected = known[row, alive] - at_rest + offsets
        left = item.record[row, alive] - at_rest - expected
        read = shapes[np.isfinite(left)]
        covariance = np.linalg.inv(read.T @ read + 1e-12 * np.eye(shapes.shape[1]))
        fitted = expected @ shapes + covariance @ (left[np.isfinite(left)] @ read)
        found[row] = np.where(np.diag(covariance) <= _LOST, fitted, np.nan)
    return found


def _as_sensors(
    experiment: Experiment, item: Observation, channels: _MapChannels, rises: Array
) -> Iterator[tuple[Observation, Places]]:
    whole, lens = experiment.places(item, experiment.nominal), Blur(item.layout, blur_of(item.source))
    for index, (pattern, noise) in enumerate(zip(channels.patterns.T, channels.noises, strict=True)):
        if not np.isfinite(rises[item.first :, index]).any():
            continue
        weights = channels.scale * pattern
        channel = _as_sensor(item, f"{item.path}, channel {index}", weights, channels.scale * rises[:, index])
        places = MixedPlaces(channel.layout.points, whole=whole, weights=lens.transpose(weights[None]))
        yield channel.with_noise(replace(noise, wander=noise.wander + _misfits(item.noise))), places


def _as_sensor(item: Observation, path: str, weights: Array, rises: Array) -> Observation:
    """For the sum of a map's points with these `weights`, which has these `rises` (times,). It has no noise yet."""
    initial = np.array([weights @ item.at_rest])
    source = Sensor(name=path, times=item.record_times, readings=initial + rises, screen=False)
    layout = listed(item.layout.points[[np.abs(weights).argmax()]], ())
    record = initial + rises[:, None]
    return Observation(
        path, source, layout, item.record_times, record, item.start, initial, item.heat_path, NoiseModel()
    )
