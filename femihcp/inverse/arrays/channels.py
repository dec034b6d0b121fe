"""The readings as a few channels on one clock. A channel is a sensor, a point of a table, or a patch of a picture."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

from femihcp.instruments.misfit import with_misfit
from femihcp.instruments.noise import NoiseModel, Wander
from femihcp.instruments.observations import Observation
from femihcp.inverse.array_choice import is_sparse
from femihcp.problem.arrays import Array, Flags, Indices, Sparse
from femihcp.problem.measurements import Map, time_constant_of

#: A baseline is averaged in so many bins, which show an offset and a drift.
_BASELINE_BINS = 8
#: So many made-up frames of noise show how far a patch averages it.
_NOISE_FRAMES = 16
#: A reading within this share of a step from a knot is on it.
_ON_KNOT = 1e-3
#: The scatter within a step may pass its expected χ² by so many standard deviations, and by this factor for the error
#: of the noise itself.
_SIGNIFICANT, _NOISE_KNOWN_WITHIN = 4.0, 1.3
#: In log t. Heat reaches a sensor over about a decade of time, which is two of these.
_MISFIT_WIDTH = 1.2


def spread_out(points: Array, most: int, scales: Array | float = 1.0, enough: float = 0.0) -> Indices:
    """Points that are each as far as can be from those before, in units of their `scales`, until that is `enough`."""
    chosen = [int(np.argmin(scales + np.zeros(len(points))))]
    distances = np.full(len(points), np.inf)
    while len(chosen) < most:
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1) / scales)
        if distances.max() <= enough:
            break
        chosen.append(int(distances.argmax()))
    return np.array(chosen)


@dataclass(frozen=True, eq=False)
class ChannelGroup:
    """The channels of one observation. `members` (channels, points) is 1 where a point belongs to a channel.

    The noise of a channel is that of the mean of independent points, times the factor `shared`.
    """

    item: Observation
    members: Sparse
    shared: float = 1.0

    @property
    def means(self) -> Sparse:
        return sparse.csr_array(sparse.diags_array(1 / self.members.sum(axis=1)) @ self.members)


def group_of(item: Observation, patches: int) -> ChannelGroup:
    """A picture is cut into so many patches. A point with no reading is in no channel."""
    points = item.layout.points
    read = np.arange(len(points)) if item.source.readings is None else np.flatnonzero(item.valid.any(axis=0))
    if not isinstance(item.source, Map) or is_sparse(item.source) or len(read) <= patches:
        return ChannelGroup(item, sparse.eye_array(len(points), format="csr")[read])
    centres = points[read][spread_out(points[read], patches)]
    labels = KDTree(centres).query(points[read])[1]
    group = ChannelGroup(item, sparse.csr_array((np.ones(len(read)), (labels, read)), (len(centres), len(points))))
    sums = group.members @ item.noise.spatial.sample(item.layout, _NOISE_FRAMES, np.random.default_rng(0)).T
    return replace(group, shared=max(float(np.sqrt(np.mean(sums**2 / np.bincount(labels)[:, None]))), 1.0))


class BinnedChannels:
    """Each channel's mean over each step of the `clock`, which is some knots of the baseline and then the `times`.

    Arrays are (clock, channels). `variances` are those of the white noise, and infinite where there is no reading.
    `shares` say where in its step a mean lies, with 1 at the knot. `noises` hold each channel's wander and offsets.
    """

    def __init__(self, groups: Sequence[ChannelGroup], times: Array, floor: float, is_movie: bool) -> None:
        self._is_movie = is_movie
        self.groups = groups
        self.times = times
        baseline = np.unique(np.concatenate([group.item.record_times[: group.item.first] for group in groups]))
        baseline = baseline[:: -(-len(baseline) // _BASELINE_BINS) or 1]
        self.first = len(baseline)
        self.clock = np.concatenate([baseline, times])
        self.noises: list[NoiseModel] = []
        self._bins: list[Sparse] = []
        self._counts: list[Array] = []
        shares, variances = zip(*(self._add(group, floor) for group in groups), strict=True)
        self.shares = np.hstack(shares)
        self.variances = np.hstack(variances)
        self.time_constants = np.concatenate(
            [np.full(group.members.shape[0], time_constant_of(group.item.source)) for group in groups]
        )

    def _add(self, group: ChannelGroup, floor: float) -> tuple[Array, Array]:
        item = group.item
        place = np.interp(item.record_times, self.clock, np.arange(len(self.clock)))
        knots = np.ceil(place - _ON_KNOT).astype(int)
        self._bins.append(
            sparse.csr_array((np.ones(len(knots)), (knots, np.arange(len(knots)))), (len(self.clock), len(knots)))
        )
        counts = self._sums(-1, group, np.ones(item.record.shape))
        self._counts.append(np.where(counts > 0, counts, np.nan))
        late = np.where((knots > self.first) & (knots - place > _ON_KNOT), knots - place, 0.0)
        shares = 1 - np.nan_to_num(self._sums(-1, group, late[:, None]) / self._counts[-1])
        # The fit finds its own misfit.
        noise = replace(item.noise, wander=tuple(term for term in item.noise.wander if term.cause != "misfit"))
        size = int(np.median(np.unique(knots, return_counts=True)[1]))
        white = np.vstack([np.full((item.first, len(item.initial)), noise.white), item.sd(None, 0.0)]) ** 2
        if size > 1:
            binned = noise.binned(size, float(np.median(np.diff(item.record_times))))
            white += size * binned.white**2 - noise.white**2
            noise = replace(noise, wander=binned.wander)
        variances = group.shared**2 * self._sums(-1, group, white) / self._counts[-1] ** 2 + floor**2
        self.noises += [noise.scaled(min(group.shared / np.sqrt(count), 1.0)) for count in group.members.sum(axis=1)]
        return shares, np.nan_to_num(variances, nan=np.inf)

    def _sums(self, index: int, group: ChannelGroup, values: Array) -> Array:
        item = group.item
        read = np.ones(item.record.shape, dtype=bool) if item.source.readings is None else np.isfinite(item.record)
        return np.asarray(self._bins[index] @ (group.members @ np.where(read, values, 0.0).T).T)

    @property
    def read(self) -> Flags:
        return np.isfinite(self.variances)

    def only(self, chosen: Flags) -> "BinnedChannels":
        """As if the other channels had no readings."""
        other = object.__new__(BinnedChannels)
        vars(other).update(vars(self), variances=np.where(chosen, self.variances, np.inf))
        return other

    def means(self, records: Sequence[Array]) -> Array:
        """Of something (times, points) like each group's record; NaN where there is no reading."""
        parts = enumerate(zip(self.groups, records, self._counts, strict=True))
        return np.hstack([self._sums(index, group, record) / counts for index, (group, record, counts) in parts])

    def whitened(self, columns: Array, misfit: Wander | None) -> tuple[Array, float]:
        """(clock, channels, k) → (readings, k), in which the noise is independent and of unit variance.

        Under a map it also gives the logarithm of the determinant of the noise's covariance.
        """
        found: list[Array] = [np.zeros((0, columns.shape[2]))]
        determinant = 0.0
        for channel in np.flatnonzero(self.read.any(axis=0)).tolist():
            rows = np.isfinite(self.variances[:, channel])
            noise = replace(self.noises[channel], white=0.0, relative=1.0)
            times, own, sds = self.clock[rows], columns[rows, channel], np.sqrt(self.variances[rows, channel])
            if self._is_movie:
                found.append(with_misfit(noise, misfit).whiten(times, own, sds))
                continue
            slow = misfit.sd**2 * self._misfit_correlation[np.ix_(rows, rows)] if misfit else 0.0
            factor = linalg.cholesky(noise.covariance(times, sds) + slow, lower=True, check_finite=False)
            found.append(linalg.solve_triangular(factor, own, lower=True, check_finite=False))
            determinant += 2 * float(np.log(factor.diagonal()).sum())
        return np.vstack(found), determinant

    @cached_property
    def _misfit_correlation(self) -> Array:
        """Under a steady load, what a wrong depth, lag or property does to a reading is smooth in log t."""
        elapsed = self.clock - self.times[0]
        if len(self.times) == 1:
            return np.ones((len(elapsed),) * 2)
        logarithms = np.log(elapsed, out=np.zeros(len(elapsed)), where=elapsed > 0) / _MISFIT_WIDTH
        return np.asarray(np.exp(-((logarithms[:, None] - logarithms) ** 2) / 2) * np.outer(elapsed > 0, elapsed > 0))

    def hide_something(self, residuals: Sequence[Array], floor: float) -> Flags:
        """The steps (steps,) in which some channel's residuals vary by more than its noise."""
        found = np.zeros(len(self.clock), dtype=bool)
        for group, bins, residual in zip(self.groups, self._bins, residuals, strict=True):
            item = group.item
            level = np.maximum(item.sd(None, floor), item.noise.absolute)
            scaled = np.vstack([np.full((item.first, level.shape[1]), np.nan), residual[item.first :] / level])
            sizes = (group.members @ np.isfinite(scaled).T.astype(float)).T
            scaled = (group.members @ np.nan_to_num(scaled).T).T / np.sqrt(sizes.clip(1)) / group.shared
            counts = bins @ (sizes > 0).astype(float)
            squares = bins @ scaled**2 - (bins @ scaled) ** 2 / counts.clip(1)
            freedom = (counts - 1).clip(0)
            allowed = _NOISE_KNOWN_WITHIN * (freedom + _SIGNIFICANT * np.sqrt(2 * freedom)) + _SIGNIFICANT**2
            found |= (squares > allowed).any(axis=1)
        return found[self.first + 1 :]
