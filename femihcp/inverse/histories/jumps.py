"""Jumps in a history, as when a shutter opens or a heater is switched.

One smoothness for a whole history rounds a jump off, and rings on both sides of it. So the history may be a smooth part
plus a few jumps, where the evidence asks for them. A jump of the size a that lies in step j with the probability pⱼ has
the same mean and variance as independent changes of variance a² pⱼ whose sum is known. With those the prior stays
Gaussian, and the band opens wherever the jump may lie.

The smoother gives the evidence for a jump in every step at once (`KalmanSolver.jump_scores`).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from femihcp.inverse.evidence import maximise_evidence
from femihcp.inverse.histories.linearised import LinearisedHistories, Tuned
from femihcp.inverse.unknowns.blocks import Smoothing
from femihcp.inverse.unknowns.history import Jump, jump_variances
from femihcp.problem.arrays import Array

#: An edge is tried if it changes the history by this share of its peak within a resolution. A smaller jump that is
#: rounded off adds little to the error.
_LEAST_SHARE = 0.15
#: The steepest so many edges are tried. A history with more is rough all over, which the band's rivals allow for.
_MOST_JUMPS = 8
#: The widths that are tried, in resolutions. A true jump is as likely beforehand as all the others together.
_WIDTHS = np.array([0, 1 / 16, 1 / 8, 1 / 4, 1 / 2])
_WIDTH_ODDS = np.array([1 / 2, 1 / 8, 1 / 8, 1 / 8, 1 / 8])
#: An edge wider than this is resolved, and the smooth part follows it better.
_SHARP = 0.25
#: Jumps must lower the deviance by this much: "very strong" evidence, at odds of 150 to 1.
_DECISIVE = 10.0
#: Once it has its jumps the smooth part is far smoother. A first look tries these multiples of its weight.
_SMOOTHER = (10.0, 1000.0)
#: Between jumps a history is often so flat that the evidence asks for a straight line. The estimate keeps half of the
#: resolution that the readings have, and that goes as the fourth root of the weight.
_MOST_SMOOTHER = 2.0**4


class _Search:
    """Jumps beside an evenly smoothed history. `tuned` is that without jumps, and `peaks` are (unknowns,)."""

    def __init__(self, linear: LinearisedHistories, tuned: Tuned, peaks: Array) -> None:
        self.blocks = linear.blocks
        self.times = linear.problem.times
        self.solver = linear.solver(tuned.misfit)
        self.resolution = float(np.ptp(self.times)) / max(tuned.determined, 3.0)
        self.peaks = peaks
        self.smoothing = tuned.smoothing
        self.even = tuned.evenly().smoothing.weights

    def allow(self, jumps: Sequence[Jump]) -> None:
        self.solver.blocks = [replace(block, jumps=jump_variances(block, jumps)) for block in self.blocks]

    def deviance(self, jumps: Sequence[Jump], smoothing: Smoothing | None = None) -> float:
        self.allow(jumps)
        return self.solver.deviance(smoothing or self.smoothing).total

    def tune(self, jumps: Sequence[Jump], highest: Array) -> None:
        self.allow(jumps)
        found = maximise_evidence(
            lambda weights: self.solver.posterior(Smoothing.even(weights)).evidence(),
            self.smoothing.weights,
            self.even,
            highest,
            tolerance=0.3,
            negligible=0.3,
        )
        self.smoothing = Smoothing.even(found.values)

    def located(self, jump: Jump, others: Sequence[Jump]) -> Jump:
        """With its posterior time and size. Beforehand it is within a resolution, and as large as the peak."""
        self.allow(others)
        column = [block.path for block in self.blocks].index(jump.path)
        steps = np.diff(self.times)
        middles = self.times[:-1] + steps / 2
        near = np.abs(middles - jump.time) <= self.resolution + steps
        scores, precisions = (part[near, column] for part in self.solver.jump_scores(self.smoothing))
        precisions = precisions + self.peaks[column] ** -2.0
        chances = softmax(scores**2 / precisions / 2 - np.log(precisions) / 2 + np.log(steps[near]))
        time = float(chances @ middles[near])
        spread = float(np.sqrt(chances @ ((middles[near] - time) ** 2 + steps[near] ** 2 / 12)))
        return replace(jump, time=time, spread=spread, size=float(chances @ (scores / precisions)))

    def widened(self, jump: Jump, others: Sequence[Jump]) -> tuple[Jump, float]:
        """With the posterior mean of its width, and the log of the prior chance that a jump lies just there."""
        widths = _WIDTHS * self.resolution
        deviances = np.array([self.deviance([*others, replace(jump, width=width)]) for width in widths])
        chances = np.minimum(np.sqrt(2 * np.pi) * np.hypot(widths, jump.spread) / np.ptp(self.times), 1) * _WIDTH_ODDS
        logarithms = np.log(chances) - (deviances - deviances.min()) / 2
        return replace(jump, width=float(softmax(logarithms) @ widths)), float(logsumexp(logarithms))


def _edges(path: str, times: Array, values: Array, resolution: float) -> Iterator[Jump]:
    """The steepest places of a smooth estimate, each at least a resolution from a steeper one."""
    middles = (times[1:] + times[:-1]) / 2
    slopes = np.abs(np.diff(values) / np.diff(times))
    is_crest = np.pad((slopes[1:-1] >= slopes[:-2]) & (slopes[1:-1] > slopes[2:]), 1)
    left = np.where(is_crest & (slopes * resolution > _LEAST_SHARE * np.abs(values).max()), slopes, 0.0)
    for _ in range(_MOST_JUMPS):
        if not left.any():
            return
        time = float(middles[left.argmax()])
        before, after = np.interp([time - resolution, time + resolution], times, values)
        if abs(after - before) > left.max() * resolution / 2:
            yield Jump(path, time, float(after - before), 0.0, resolution / 4)
        left[np.abs(middles - time) <= resolution] = 0.0


def with_jumps(linear: LinearisedHistories, tuned: Tuned) -> Tuned:
    """`tuned` itself, unless jumps explain the readings decisively better."""
    values = linear.table(linear.solver(tuned.misfit).posterior(tuned.smoothing).mean())
    search = _Search(linear, tuned, np.abs(values).max(axis=0))
    jumps = [
        jump
        for block, column in zip(linear.blocks, values.T, strict=True)
        for jump in _edges(block.path, search.times, column, search.resolution)
    ]
    if not jumps:
        return tuned
    needed = search.deviance(()) - _DECISIVE
    tried = [Smoothing.even(factor * search.even) for factor in _SMOOTHER]
    deviances = [search.deviance(jumps, smoothing) for smoothing in tried]
    if min(deviances) > needed:
        return tuned
    search.smoothing = tried[int(np.argmin(deviances))]
    highest = linear.weight_limits()[1]
    for _ in range(2):
        search.tune(jumps, highest)
        jumps, cost = _refined(search, jumps)
        if not any(jump.width < _SHARP * search.resolution for jump in jumps):
            return tuned
    sharp = tuple(jump for jump in jumps if jump.width < _SHARP * search.resolution)
    search.tune(sharp, highest)
    if search.deviance(sharp) + cost > needed:
        return tuned
    smoothing = Smoothing.even(np.minimum(search.smoothing.weights, _MOST_SMOOTHER * search.even))
    found = linear.allowing(sharp).relieved_under(replace(tuned, smoothing=smoothing, even_weights=None))
    return replace(found, jumps=sharp, even_weights=search.even)


def _refined(search: _Search, jumps: Sequence[Jump]) -> tuple[list[Jump], float]:
    """Those that the evidence keeps, each in turn beside the others; and the deviance that choosing them costs."""
    kept: list[Jump] = []
    cost = 0.0
    for index, jump in enumerate(jumps):
        others = [*kept, *jumps[index + 1 :]]
        refined, logarithm = search.widened(search.located(jump, others), others)
        if search.deviance([*others, refined]) - 2 * logarithm < search.deviance(others):
            kept.append(refined)
            cost -= 2 * logarithm
    return kept, cost


def relocated(linear: LinearisedHistories, tuned: Tuned) -> Tuned:
    """The same jumps, at the times and sizes that other readings or another model give them."""
    paths = [block.path for block in linear.blocks]
    peaks = [max((abs(jump.size) for jump in tuned.jumps if jump.path == path), default=1.0) for path in paths]
    search = _Search(linear, tuned, np.array(peaks))
    jumps = list(tuned.jumps)
    # While one is sought, the others are loosely held, since they may all have moved.
    for loose in (search.resolution / 4, 0.0) if len(jumps) > 1 else (0.0,):
        for index, jump in enumerate(jumps):
            others = [replace(other, width=max(other.width, loose)) for other in jumps if other is not jump]
            jumps[index] = search.located(jump, others)
    return replace(tuned, jumps=tuple(jumps))
