"""The choice of an array's prior: the sizes, lengths and time scale that maximise the evidence.

A length is no weight on a fixed roughness, so MacKay's condition does not give it. The deviance is minimised directly.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from femihcp.inverse.arrays.faces import ArrayFace, SpatialPrior
from femihcp.inverse.arrays.linearised import ArrayPrior, KrigedFields, LinearisedArray
from femihcp.inverse.unknowns.history import HistoryBlock
from femihcp.problem.arrays import Array

#: Detail that is shorter than this share of the sensors' spacing would look the same to them.
SHORTEST_LENGTH = 0.5
#: A few sensors may agree by chance, as two do on either side of a jet. So the spread is at least this share of the
#: level, to the power of their number. The figure is a judgement.
_CHANCE = 0.5
#: The least and the most spread, over the level, and over the size that the readings suggest.
_RATIOS, _SPREADS = (1e-3, 30.0), (1e-5, 1e4)
#: The time scales of the first scan, and the longest of all, as shares of the test.
_SCANNED, _LONGEST = (1.0, 0.25, 0.06, 0.015), 30.0
#: In the logarithms: the search's first step from a scan and from an earlier prior, and its last.
_FIRST_STEPS, _LAST_STEP = (1.0, 0.5), 0.1
#: The search takes at most so many deviances for each number that it seeks: for a map, and for a movie.
_EVALUATIONS = {False: 60, True: 10}
#: An envelope's variance is at least this share of its mean, as a quiet stretch may still hold a small load.
_QUIETEST = 0.05
#: An envelope is smooth over this share of the test.
_ENVELOPE_WIDTH = 0.02
#: A jump is sharpened in so many rounds at most, each of which must lower the deviance by this much.
_PACE_ROUNDS, _WORTH_PACING = 6, 6.0
#: A fit that chases a misfit hides some of it, so it is measured again until it grows by less than this factor.
_MISFIT_SETTLED, _MISFIT_ROUNDS = 1.25, 3


class PriorSearch:
    """`readings` (clock, channels) are those of the linear model."""

    def __init__(self, linear: LinearisedArray, readings: Array) -> None:
        self._linear = linear
        self._readings = readings
        self._array = linear.array
        self._times = linear.problem.times
        self._sizes = linear.sizes(readings)
        self._solver = linear.solver(readings, None)

    def best(self, earlier: ArrayPrior | None) -> ArrayPrior:
        prior = replace(earlier.on(self._times), misfit=None) if earlier else self._searched(self._scanned(), False)
        if self._array.is_movie:
            prior = self._paced(self._enveloped(prior))
        if earlier or self._array.is_movie:
            prior = self._searched(prior, True)
        channels = self._linear.problem.channels
        for _ in range(_MISFIT_ROUNDS):
            kriged = KrigedFields(self._linear, prior)
            inputs = self._solver.amplitudes(kriged.of_amplitudes).mean @ kriged.of_amplitudes.mixing.T
            misfit = channels.misfit(self._readings - self._linear.readout.respond(inputs[..., None])[..., 0])
            if misfit is None or (prior.misfit and misfit.sd < _MISFIT_SETTLED * prior.misfit.sd):
                break
            self._solver = self._linear.solver(self._readings, misfit)
            prior = self._searched(replace(prior, misfit=misfit), False)
        return prior

    def _deviance(self, prior: ArrayPrior) -> float:
        return self._solver.deviance(KrigedFields(self._linear, prior).of_amplitudes)

    def _scanned(self) -> ArrayPrior:
        pairs = zip(self._array.faces, self._sizes, strict=True)
        spatial = [SpatialPrior(size, size / 2, min(2 * face.spacing, face.extent)) for face, size in pairs]
        span = float(np.ptp(self._times)) or 1.0
        tried = [ArrayPrior.stationary(spatial, share * span, self._times) for share in _SCANNED]
        return min(tried, key=self._deviance) if self._array.is_movie else tried[0]

    def _searched(self, prior: ArrayPrior, is_near: bool) -> ArrayPrior:
        """In the logarithms of each face's spread, its ratio to the level and its length; then of the time scale."""
        faces, is_movie = self._array.faces, self._array.is_movie
        limits = [pair for face, size in zip(faces, self._sizes, strict=True) for pair in _limits(face, size)]
        start = [part for own in prior.spatial for part in (own.spread, own.spread / own.level, own.length)]
        if is_movie:
            limits.append((float(np.diff(prior.paced).min()), _LONGEST * float(np.ptp(prior.paced))))
            start.append(prior.time_scale)
        low, high = np.log(limits).T

        def prior_at(point: Array) -> ArrayPrior:
            values = np.exp(point.clip(low, high))
            rows = values[: 3 * len(faces)].reshape(-1, 3).tolist()
            spatial = tuple(SpatialPrior(spread / ratio, spread, length) for spread, ratio, length in rows)
            return replace(prior, spatial=spatial, time_scale=float(values[-1]) if is_movie else prior.time_scale)

        options = {"initial_tr_radius": _FIRST_STEPS[is_near], "final_tr_radius": _LAST_STEP}
        found = optimize.minimize(
            lambda point: self._deviance(prior_at(point)),
            np.log(start).clip(low, high),
            method="COBYQA",
            bounds=optimize.Bounds(low, high),
            options=options | {"maxfev": _EVALUATIONS[is_movie] * len(start)},
        )
        return prior_at(found.x)

    def _enveloped(self, prior: ArrayPrior) -> ArrayPrior:
        """A field varies from place to place in proportion to its size at that time, where the sensors are."""
        kriged = KrigedFields(self._linear, prior)
        found = self._solver.amplitudes(kriged.of_amplitudes, with_covariance=True)
        width = max(_ENVELOPE_WIDTH * len(self._times), 1.0)
        envelopes = []
        for index, face in enumerate(self._array.faces):
            squares = kriged.change(found, index, face.places) ** 2 + kriged.sd(found, index, face.places) ** 2
            # The widening keeps the foot of a jump from being taken as quiet.
            variances = gaussian_filter1d(maximum_filter1d(squares.mean(axis=1), 1 + 2 * round(width)), width)
            envelopes.append(np.sqrt(variances / variances.mean() + _QUIETEST))
        return replace(prior, envelopes=np.transpose(envelopes))

    def _paced(self, prior: ArrayPrior) -> ArrayPrior:
        """The rule for peaks. The variance of a slope's change goes as the cube of the clock's pace."""
        deviance = self._deviance(prior)
        for _ in range(_PACE_ROUNDS):
            own = KrigedFields(self._linear, prior).of_amplitudes
            block = HistoryBlock("", prior.paced / prior.time_scale, 2)
            penalties = block.penalties(self._solver.amplitudes(own).mean / own.envelope, None)
            # By MacKay's condition the penalty, with the weight of this process, counts the parameters that are fixed.
            determined = penalties.sum(axis=0).max() / (4 * math.sqrt(3) ** 3)
            if (relief := block.relief(penalties.sum(axis=1), determined)) is None:
                break
            trial = replace(prior, paced=np.append(0.0, np.cumsum(np.diff(prior.paced) * np.cbrt(relief))))
            if (lower := self._deviance(trial)) > deviance - _WORTH_PACING:
                break
            prior, deviance = trial, lower
        return prior


def _limits(face: ArrayFace, size: float) -> list[tuple[float, float]]:
    """Readings cannot show that a field stays smooth for longer than their own extent."""
    ratios = max(_CHANCE ** len(face.places), _RATIOS[0]), _RATIOS[1]
    return [(_SPREADS[0] * size, _SPREADS[1] * size), ratios, (SHORTEST_LENGTH * face.spacing, face.extent)]
