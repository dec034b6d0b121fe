"""Smoothing a record by piecewise least-squares polynomials, joined as a spline that starts from zero."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from femihcp.problem.arrays import Array, Indices

#: The search for breaks takes a time that grows as the square of their number, and some seconds at this many.
MOST_PIECES = 1200
#: The search starts from each of these numbers of even pieces, and halves them at most so many times.
_FIRST_PIECES, _ROUNDS = (4, 32, 256), 20
#: Every piece holds this many readings, which keeps the fit determined.
LEAST_PER_PIECE = 2


@dataclass(frozen=True, eq=False)
class SplineFit:
    """`factor` is the upper Cholesky factor, in banded form, of the normal matrix of the free coefficients."""

    spline: BSpline
    factor: Array
    chi_square: float


@dataclass(frozen=True, eq=False)
class SplineSmoother:
    """Fits to one record, in pieces no shorter than `shortest`. Breaks number the readings that end the pieces.

    The first `pinned` coefficients are zero. One makes the spline start from zero, and two make it start level too.
    """

    start: float
    times: Array
    values: Array
    sd: Array
    degree: int
    shortest: float
    pinned: int = 1

    def fit(self, breaks: Indices) -> SplineFit:
        degree = self.degree
        times = self.times
        knots = np.concatenate([[self.start] * (degree + 1), times[breaks], [times[-1]] * (degree + 1)])
        design = sparse.diags_array(1 / self.sd) @ BSpline.design_matrix(times, knots, degree)[:, self.pinned :]
        normal = design.T @ design
        bands = np.array([np.pad(normal.diagonal(offset), (offset, 0)) for offset in range(degree, -1, -1)])
        # Keeps the factorisation from failing by rounding where a gap leaves a coefficient nearly free.
        bands[-1] *= 1 + 1e-13
        factor = linalg.cholesky_banded(bands)
        found = linalg.cho_solve_banded((factor, False), design.T @ (self.values / self.sd))
        misfit = self.values / self.sd - design @ found
        spline = BSpline(knots, np.append(np.zeros(self.pinned), found), degree)
        return SplineFit(spline, factor, float(misfit @ misfit))

    def admissible(self, breaks: Indices) -> Indices:
        """Those of the breaks that leave every piece long enough, with more readings in the two at the ends."""
        kept = list[int]()
        last = self.degree - LEAST_PER_PIECE
        since = self.start
        for index in np.unique(breaks):
            filled = last + LEAST_PER_PIECE <= index < len(self.times) - self.degree - 1
            if filled and since + self.shortest <= self.times[index] <= self.times[-1] - self.shortest:
                kept.append(index)
                last = index
                since = self.times[index]
        return np.array(kept, dtype=int)

    def halved(self, breaks: Indices) -> Indices:
        """With a further break in the middle of every piece that has room for one."""
        edges = np.concatenate([[-1], breaks, [len(self.times) - 1]])
        middles = (edges[1:] + edges[:-1]) // 2
        edges[0] = 0
        room = np.minimum(self.times[middles] - self.times[edges[:-1]], self.times[edges[1:]] - self.times[middles])
        wide = (np.diff(edges) >= 2 * LEAST_PER_PIECE) & (room >= self.shortest)
        return self.admissible(np.concatenate([breaks, middles[wide]]))

    def best_breaks(self) -> Indices:
        """By the Bayesian information criterion. A coarse start can miss fast detail, and a fine one keep noise."""
        count = len(self.times)
        starts = (np.linspace(0, count, min(count // 4, pieces) + 1).astype(int) for pieces in _FIRST_PIECES)
        return min((self._refined(self.admissible(breaks)) for breaks in starts), key=lambda found: found[0])[1]

    def _refined(self, breaks: Indices) -> tuple[float, Indices]:
        """Every piece is halved and the breaks that do not pay are removed, for as long as the criterion falls."""
        # A break brings two parameters: its place, and the jump there.
        penalty = 2 * math.log(len(self.times))
        least = math.inf
        best = breaks
        for _ in range(_ROUNDS):
            breaks, fit = self._pruned(breaks, penalty)
            score = fit.chi_square + penalty * len(breaks)
            if score > least - 1:
                break
            best = breaks
            least = score
            if 2 * len(breaks) > MOST_PIECES:
                break
            breaks = self.halved(breaks)
        return least, best

    def _pruned(self, breaks: Indices, penalty: float) -> tuple[Indices, SplineFit]:
        while True:
            fit = self.fit(breaks)
            costs = _removal_costs(fit)
            # Neighbouring breaks stand in for each other, so only the cheapest among them may go at once.
            removed = np.zeros(len(breaks), dtype=bool)
            blocked = np.zeros(len(breaks), dtype=bool)
            reach = self.degree + 1
            for index in np.argsort(costs)[: np.sum(costs < penalty)]:
                removed[index] = not blocked[index]
                if removed[index] or costs[index] > penalty / 4:
                    blocked[max(0, index - reach) : index + reach + 1] = True
            if not removed.any():
                return breaks, fit
            breaks = breaks[~removed]


def _removal_costs(fit: SplineFit) -> Array:
    """The rise in χ² if the highest derivative had no jump at each break."""
    knots = fit.spline.t
    degree = fit.spline.k
    highest = np.eye(len(fit.spline.c))
    for order in range(1, degree + 1):
        spans = knots[degree + 1 : len(knots) - order] - knots[order : len(knots) - degree - 1]
        highest = np.diff(highest, axis=0) / (spans / (knots[-1] - knots[0]))[:, None]
    free = fit.factor.shape[1]
    jumps = np.diff(highest, axis=0)[:, -free:]
    if not len(jumps):
        return np.zeros(0)
    variances = np.einsum("bc,cb->b", jumps, linalg.cho_solve_banded((fit.factor, False), jumps.T))
    return (jumps @ fit.spline.c[-free:]) ** 2 / variances
