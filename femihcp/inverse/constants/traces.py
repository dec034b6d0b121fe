"""Generalised least squares on one record in time: the whitening by its noise model, and the covariance of a fit."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from femihcp.instruments.noise import NoiseModel, Wander
from femihcp.inverse.solvers.dense import DenseSolver
from femihcp.inverse.unknowns.blocks import Smoothing
from femihcp.problem.arrays import Array, Flags

#: Noise that is averaged over fewer readings than this has passed no filter to speak of.
_FILTERED = 1.5


@dataclass(frozen=True, eq=False)
class WeightedTrace:
    """The errors of readings at `times`, the baseline included: of one sensor, or of one pattern in a picture.

    Heating begins at `start`. `rises` (times,) are what relative noise follows, and `floor` is the conduction model's
    own error in kelvin. The noise was measured with so many degrees of `freedom`; a stated one has infinitely many.
    Where the constants feel them, the residuals showed `excess` times the power of the noise model.
    """

    times: Array
    start: float
    rises: Array
    noise: NoiseModel
    floor: float
    freedom: float = math.inf
    excess: float = 1.0

    @cached_property
    def heated(self) -> Flags:
        return self.times > self.start

    @cached_property
    def smeared(self) -> Flags:
        """The readings within a filter's length of the start. What smoothed the noise may have rounded that corner."""
        reach = math.floor(self.noise.averaged + 0.5) if self.noise.averaged > _FILTERED else 0
        return np.abs(np.arange(len(self.times)) + 0.5 - np.count_nonzero(~self.heated)) < reach

    @property
    def misfit(self) -> Wander | None:
        return next((term for term in self.noise.wander if term.cause == "misfit"), None)

    def on(self, times: Array) -> "WeightedTrace":
        """The same errors for readings at nearly the same times."""
        return replace(self, times=times, rises=np.interp(times, self.times, self.rises))

    def whiten(self, columns: Array) -> Array:
        """L⁻¹ columns (times, k), where L Lᵀ is the covariance of the errors.

        A tared offset has a flat prior, so whatever looks like an offset is projected out.

        A fit takes up the part of a misfit that looks like its constants, and that part cannot be seen. It is taken to
        be as large as the part that is left, m in rms. Each of the n heated readings then gets the variance n m², so
        that they all count as one. As a rough wander, a misfit would put all trust in the quickest changes, where a
        model is at its worst.
        """
        noise = self.noise.with_floor(self.floor)
        variances = (noise.relative * self.rises) ** 2
        if (smeared := self.smeared).any():
            # They may all be out by as much as the temperature rises among them.
            variances = variances + smeared * smeared.sum() * np.ptp(self.rises[smeared]) ** 2
        if misfit := self.misfit:
            variances = variances + self.heated * self.heated.sum() * misfit.sd**2
        wander = tuple(term for term in noise.wander if term.cause != "misfit")
        noise = replace(noise, relative=1.0, wander=wander, offset=0.0 if noise.tared else noise.offset)
        if noise.tared:
            both = noise.whiten(self.times, np.column_stack([np.ones(len(columns)), columns]), np.sqrt(variances))
            level = both[:, 0] / np.linalg.norm(both[:, 0])
            whitened = both[:, 1:] - np.outer(level, level @ both[:, 1:])
        else:
            whitened = noise.whiten(self.times, columns, np.sqrt(variances))
        return whitened / (math.sqrt(self.excess) * student_factor(self.freedom))


def student_factor(freedom: float) -> float:
    """By which a standard deviation that has so few degrees of freedom must grow, if 1.96 of it is to hold 95%."""
    return 1.0 if math.isinf(freedom) else float(special.stdtrit(freedom, 0.975) / special.ndtri(0.975))


def covariance_of(whitened: Array) -> Array:
    """(JᵀJ)⁻¹ of a whitened Jacobian. A direction that the readings do not see gets a huge variance."""
    solver = DenseSolver.from_whitened((), whitened, np.zeros(len(whitened)))
    return solver.posterior(Smoothing.even(np.zeros(0))).covariance
