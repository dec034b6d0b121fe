"""What the cameras see of a boundary, and each frame as a smooth field on its nodes."""

import math

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from femihcp.conduction.model import Work
from femihcp.conduction.solvers import Solve, factorize
from femihcp.geometry.sizing import spacing_of
from femihcp.geometry.surface import Surface, surface_of
from femihcp.instruments.observations import Observation
from femihcp.inverse.movies.problem import MovieProblem, map_of
from femihcp.problem.arrays import Array, Flags
from femihcp.problem.frames import axes_of

_TUNING_FRAMES = 6
#: Beyond the readings the temperature keeps its slope for this many heating depths; the second is the rival guess.
REACH, RIVAL_REACH = 1.5, 0.3


def surface_named(problem: MovieProblem, name: str) -> Surface:
    space = problem.model.space
    return surface_of(space.points, space.face(name).facets, "r" in axes_of(space.body))


def seen_nodes(problem: MovieProblem, name: str, surface: Surface) -> Flags:
    """Those with a reading near them, or straight behind them, in most frames."""
    seen = np.zeros(len(surface.points), dtype=bool)
    for item in problem.maps:
        counts = item.valid.sum(axis=0)
        points = item.layout.points[counts > 0.5 * counts.max()]
        reach = max(1.5 * (spacing_of(points) or 0), 0.5 * surface.element_size)
        if map_of(item).boundary == name:
            seen |= KDTree(points).query(surface.points)[0] <= reach
        elif name == problem.boundary:
            behind = surface.points[KDTree(surface.points).query(points)[1]]
            seen |= KDTree(behind).query(surface.points)[0] <= 2 * reach
    return seen


class FrameFit:
    """Least squares from the readings of each frame to the nodes, with the penalty on bending that is likeliest.

    Where there are no readings the field is continued smoothly, and levels off.
    """

    def __init__(self, problem: MovieProblem, maps: list[Observation], weight: float | None = None) -> None:
        experiment, name = problem.experiment, map_of(maps[0]).boundary
        self.surface, self.nodes = surface_named(problem, name), problem.model.space.face(name).nodes
        readers, tables = [], []
        for item in maps:
            alive, table = (
                np.flatnonzero(item.valid.any(axis=0)),
                np.full((len(problem.times), len(item.initial)), np.nan),
            )
            table[problem.rows(item)] = item.values - item.initial
            reader = problem.model.probe(experiment.places(item, experiment.nominal)).matrix
            readers.append(reader[alive][:, self.nodes] / problem.noise(item))
            tables.append(table[:, alive] / problem.noise(item))
        self._reader, self._readings = sparse.vstack(readers, format="csr"), np.hstack(tables)
        self._normal, self.present = self._reader.T @ self._reader, np.asarray(~np.isnan(self._readings).all(axis=1))
        self._bridge(problem.times)
        fastest = max(diffusivity for _, diffusivity in experiment.sizing.diffusivities)
        self._depth = max(math.sqrt(fastest * (problem.times[-1] - problem.times[0])), self.surface.element_size)
        self.seen = seen_nodes(problem, name, self.surface)
        #: Σ 1/sd² for each unit of the surface that is seen.
        self.density = float(self._normal.sum() / (self.surface.areas @ self.seen))
        self._solvers: dict[tuple[float, float], Solve] = {}
        self.weight = weight or self._likeliest()

    def _bridge(self, times: Array) -> None:
        self._readings[~self.present] = 0
        for column in np.flatnonzero(np.isnan(self._readings).any(axis=0)):
            valid = np.isfinite(self._readings[:, column]) & self.present
            self._readings[:, column] = np.interp(times, times[valid], self._readings[valid, column])

    def _solver(self, weight: float, reach: float) -> Solve:
        reach = math.inf if self.seen.all() else reach
        if (weight, reach) not in self._solvers:
            penalty = (
                self.surface.bending.T @ self.surface.bending + self.surface.laplacian / (reach * self._depth) ** 2
            )
            self._solvers = {(weight, reach): factorize(self._normal + weight * penalty, Work())}
        return self._solvers[weight, reach]

    def _likeliest(self) -> float:
        frames = self._readings[self.present][::-1][:: max(1, self.present.sum() // _TUNING_FRAMES)].T
        probes = self._reader.T @ np.random.default_rng(0).choice([-1.0, 1.0], (self._reader.shape[0], 4))
        least = self.density * (self.surface.element_size / 5) ** 4
        weight = 30 * least
        for _ in range(6):
            solve = self._solver(used := weight, REACH)
            fixed = np.sum(probes * solve(probes)) / probes.shape[1]
            rough = np.sum((self.surface.bending @ solve(self._reader.T @ frames)) ** 2) / frames.shape[1]
            weight = float(np.clip(max(fixed - 1, 0.1) / max(rough, 1e-300), least, 1e10 * least))
            if abs(np.log(weight / used)) < 0.4:
                break
        return used

    def rises(self, reach: float = REACH) -> Array:
        """(times, nodes)."""
        return self._solver(self.weight, reach)(self._reader.T @ self._readings.T).T

    def errors(self, random: np.random.Generator) -> Array:
        """A sample of what the noise does to them."""
        return self._solver(self.weight, REACH)(self._reader.T @ random.standard_normal(self._readings.T.shape)).T


def pooled(sample: Array, surface: Surface, spread: float) -> Array:
    """Variances (times, nodes) from one sample of an error: a factor for the place, over `spread` elements, and one
    for the time.
    """
    smooth = factorize(
        sparse.diags_array(surface.areas) + (spread * surface.element_size) ** 2 * surface.laplacian, Work()
    )
    by_time = np.mean(sample**2, axis=1) / max(np.mean(sample**2), 1e-300)
    return by_time[:, None] * np.abs(smooth(surface.areas * np.mean(sample**2, axis=0)))


def rivalry(difference: Array, surface: Surface, seen: Flags, flux: Array) -> Array:
    """The variance that guessing the unseen part leaves: from the rival guess, and there from the flux's own size."""
    near = np.maximum(pooled(difference * seen, surface, 0.5), difference**2)
    return near + ~seen * np.mean(flux[:, seen] ** 2, axis=1, keepdims=True) * 4
