"""A history: values at a record's times, linear between them, with a penalty on a derivative in time.

    order 1:  ∫ u'² dt  ≈ Σ (Δu)²/span            order 2:  ∫ u''² dt ≈ Σ (Δu')²/span

As a prior this says that the derivative of that order is white noise. So in each step u, or its slope, changes by a
random amount of variance span/weight, and a Kalman filter can carry it as a state. A history may also have a few jumps
on top of that smooth part.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.linalg import spsolve
from scipy.special import ndtr

from femihcp.inverse.peaks import relief_at_peaks
from femihcp.problem.arrays import Array, Sparse

#: A Gaussian window with a standard deviation of 1.5 resolutions holds five of them, as the rule for peaks assumes.
_WINDOW = 1.5
#: Steps that hold a smaller share of a jump get none of it.
_NO_SHARE = 1e-9


@dataclass(frozen=True)
class Jump:
    """A change of the unknown at `path` by `size`.

    `spread` is the standard deviation of its `time`, and `width` that of a Gaussian over which the change is made.
    """

    path: str
    time: float
    size: float
    spread: float
    width: float


@dataclass(frozen=True, eq=False)
class HistoryBlock:
    """A relief has one factor for each step. `jumps` are the variances of a jump in each step, if any is allowed.

    `roughness` and `penalties` are those of the smooth part.
    """

    path: str
    times: Array
    order: int
    jumps: Array | None = None

    @property
    def size(self) -> int:
        return len(self.times)

    @property
    def free(self) -> int:
        return self.order

    def spans(self, relief: Array | None) -> Array:
        """For each step, the variance of the change under a unit weight.

        A change of slope stands for the half steps on both sides of its node. That of the first step merges with the
        free first slope.
        """
        steps = np.diff(self.times)
        spans = steps if self.order == 1 else (steps + np.append(0.0, steps[:-1])) / 2
        return spans if relief is None else spans * relief

    def roughness(self, relief: Array | None) -> Sparse:
        return sparse.csr_array(self._roughness_of_changes(relief) @ _differences(self.size))

    def _roughness_of_changes(self, relief: Array | None) -> Sparse:
        changes = sparse.eye_array(self.size - 1)
        if self.order == 2:
            changes = _differences(self.size - 1) @ sparse.diags_array(1 / np.diff(self.times))
        return sparse.csr_array(sparse.diags_array(self.spans(relief)[self.order - 1 :] ** -0.5) @ changes)

    def penalties(self, values: Array, relief: Array | None) -> Array:
        """Each step's part of ‖L u‖², for values (times,) or (times, k)."""
        changes = np.diff(values.T)
        if self.order == 2:
            slopes = changes / np.diff(self.times)
            changes = np.diff(slopes, prepend=slopes[..., :1])
        return (changes**2 / self.spans(relief)).T

    def split(self, values: Array, weight: float, relief: Array | None) -> tuple[Array, float]:
        """The smooth part of the values (times,), and their whole penalty.

        The jumps a are those that minimise  weight ‖L (u − Σ a)‖² + Σ a²/variance.
        """
        if self.jumps is None:
            return values, weight * float(self.penalties(values, relief).sum())
        allowed = np.flatnonzero(self.jumps)
        sds = np.sqrt(self.jumps[allowed])
        on_changes = self._roughness_of_changes(relief)
        effects = sparse.csc_array(on_changes)[:, allowed] @ sparse.diags_array(sds)
        normal = sparse.csc_array(weight * effects.T @ effects + sparse.eye_array(len(allowed)))
        scaled = np.atleast_1d(spsolve(normal, weight * effects.T @ (on_changes @ np.diff(values))))
        changes = np.zeros(self.size)
        changes[allowed + 1] = sds * scaled
        smooth = values - np.cumsum(changes)
        return smooth, weight * float(self.penalties(smooth, relief).sum()) + float(scaled @ scaled)

    def relief(self, penalties: Array, determined: float) -> Array | None:
        """From the penalties of an estimate under an even weight, of which the readings fixed this many parameters."""
        steps = np.diff(self.times)
        width = max(_WINDOW * len(steps) / max(determined, 3.0), 1.0)

        def local_mean(density: Array) -> Array:
            return gaussian_filter1d(density * steps, width) / gaussian_filter1d(steps, width)

        return relief_at_peaks(penalties, steps, local_mean)

    def weight_limits(self, scale: float) -> tuple[float, float]:
        """From a history that is free to jump by a hundred times its `scale` in a step, to a rigid one."""
        power = 2 * self.order - 1
        step = float(np.median(np.diff(self.times)))
        span = float(self.times[-1] - self.times[0])
        return step**power / (1e2 * scale) ** 2, span**power / (1e-5 * scale) ** 2


def jump_variances(block: HistoryBlock, jumps: Sequence[Jump]) -> Array | None:
    """For each step of a block, from those of the `jumps` that are its own."""
    variances = np.zeros(block.size - 1)
    for jump in jumps:
        if jump.path == block.path:
            shares = np.diff(ndtr((block.times - jump.time) / np.hypot(jump.spread, jump.width)))
            variances += jump.size**2 * np.where(shares > _NO_SHARE, shares, 0.0)
    return variances if variances.any() else None


def _differences(size: int) -> Sparse:
    return sparse.csr_array(sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size))


def interpolation_error(times: Array, values: Array) -> Array:
    """What a history (times, k) is off by at its times, for being taken as linear between them.

    The readings fix its mean over each step. On a curve, that differs from the mean of the two ends by Δ² u''/12.
    """
    steps = np.diff(times)[:, None].astype(values.dtype)
    bends = np.diff(np.diff(values, axis=0) / steps, axis=0) * (steps[1:] + steps[:-1]) / 24
    return np.pad(bends, ((1, 1), (0, 0)))
