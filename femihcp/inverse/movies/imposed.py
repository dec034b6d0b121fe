"""The route for any mesh whose heated face is seen, whole or in part.

The readings, smoothed in space and in time, are imposed on that face, and the flux is the residual of the discrete
equations there. Temperatures taken as straight between frames miss the flux after any sharp change; a plane wall
under each node misses it alike and knows its own answer, so the difference is added back.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from femihcp.conduction.model import Work
from femihcp.conduction.sdirk import GAMMA, sdirk_step
from femihcp.conduction.separable import SeparableWall
from femihcp.conduction.solvers import factorize
from femihcp.instruments.mode_noise import noise_of_modes
from femihcp.instruments.noise import NoiseModel
from femihcp.inverse.movies.balance import replay
from femihcp.inverse.movies.coverage import extrapolation_variance, local_mean
from femihcp.inverse.movies.frame_fit import SECOND_REACH, FrameFit
from femihcp.inverse.movies.pointwise import prior_of_points, sample_of_hottest
from femihcp.inverse.movies.problem import MovieProblem, MovieSolution, SurfaceFields, SurfaceMovie, map_of
from femihcp.inverse.solution import Tuning
from femihcp.inverse.solvers.cosine import PlateSolver
from femihcp.inverse.unknowns.movie import ModePrior
from femihcp.problem.arrays import Array
from femihcp.problem.quantities import number

#: One sample of the noise gives a variance when it is pooled over all times and over so many elements.
_POOLED_ELEMENTS = 2.0
#: Less unseen surface than this share is a rim of single nodes, which is not worth a further forward solution.
_NEGLIGIBLY_UNSEEN = 0.005
#: So many pictures of white noise show how far the fit in space lowers it.
_WHITE_PICTURES = 16


@dataclass(frozen=True, eq=False)
class ImposedTuning(Tuning):
    """The `weight` of the smoothing in space, the `noise` that it leaves at a node, and the `prior` in time."""

    weight: float
    noise: NoiseModel
    prior: ModePrior


def applies(problem: MovieProblem) -> bool:
    direct = all(map_of(item).boundary == problem.boundary and not number(map_of(item).depth) for item in problem.maps)
    one_clock = all(len(problem.times) <= len(item.times) + 1 for item in problem.maps)
    return direct and one_clock and len(problem.experiment.fitted) == len(problem.maps)


def _plate_reactions(wall: SeparableWall, rises: Array) -> Array:
    """The flux that the forward scheme would find in the plane wall under these face temperatures (times, nodes)."""
    mass = wall.mass
    face = wall.outputs[1]
    energy: Array = np.zeros((len(mass), rises.shape[1]))
    found = np.zeros_like(rises)
    inverses: dict[float, Array] = {}

    def stage(index: int, step: float, stored: Array, share: float) -> tuple[Array, Array]:
        if step not in inverses:
            inverses[step] = np.linalg.inv(mass + step * wall.stiffness)
        free = inverses[step] @ stored
        pushed = step * inverses[step] @ wall.load
        imposed = rises[index - 1] + share * (rises[index] - rises[index - 1])
        flux = (imposed - face @ free) / (face @ pushed)
        return flux, mass @ (free + np.outer(pushed, flux))

    for index, step in enumerate(GAMMA * np.diff(wall.times), 1):
        found[index], energy = sdirk_step(energy, partial(stage, index, step))
    return found


def _typical_sd(fit: FrameFit, errors: Array) -> float:
    return float(np.sqrt(np.median(np.mean(errors[:, fit.seen] ** 2, axis=0))))


def _nodal_noise(problem: MovieProblem, fit: FrameFit, rises: Array) -> NoiseModel:
    """Found from the nodes' own records, since the fit averages white noise away but not flicker or stripes.

    A node's value is a weighted sum of readings. Over the norm of those weights it is a mode of unit norm.
    """
    random = np.random.default_rng(0)
    pairs = list(zip(fit.cameras, fit.sds, strict=True))
    white = [sd * random.standard_normal((_WHITE_PICTURES, len(camera.alive))) for camera, sd in pairs]
    camera, sd = max(pairs, key=lambda pair: pair[0].item.noise.offset)
    norm = _typical_sd(fit, fit.fields_of(white)) / sd
    records = np.where(fit.present[:, None], rises[:, fit.seen] / norm, np.nan)
    noise = noise_of_modes(camera.item, fit.clock, records).with_floor(problem.floor).scaled(norm)
    # A recalibration may shift all pixels alike, which no averaging lowers.
    return replace(noise, jumps=tuple(jump for item in problem.maps for jump in item.noise.jumps))


def _noise_sample(problem: MovieProblem, fit: FrameFit, noise: NoiseModel) -> Array:
    """(times of the clock, nodes): shared among the nodes as the cameras' noise is, with the nodes' noise in time."""
    random = np.random.default_rng(problem.experiment.problem.seed)
    pictures = [
        sd * camera.item.noise.spatial.sample(camera.item.layout, len(fit.clock), random)[:, camera.alive]
        for camera, sd in zip(fit.cameras, fit.sds, strict=True)
    ]
    errors = fit.fields_of(pictures)
    return noise.colour(fit.clock, errors / _typical_sd(fit, errors))


class _Imposer:
    """From the nodes' rises (times of the clock, nodes) to their flux (times, nodes)."""

    def __init__(self, problem: MovieProblem, wall: SeparableWall, solver: PlateSolver, prior: ModePrior) -> None:
        self.problem = problem
        self.wall = wall
        self.baseline = solver.baseline
        self.posterior = solver.posterior(prior)
        self.face = problem.model.space.face(problem.boundary)
        self._to_flux = factorize(self.face.patch.mass()[self.face.nodes][:, self.face.nodes], Work())

    def fields(self, rises: Array, name: str, into: MovieSolution | None = None) -> SurfaceFields:
        """One forward solution. The `name` and `into` are those of `replay`."""
        tables = np.empty((3, *rises.shape))
        self.posterior.write_means(np.ascontiguousarray(rises), np.arange(rises.shape[1]), tables[0], tuple(tables[1:]))
        flux, _, smoothed = tables[:, self.baseline :]
        temperatures = smoothed + self.problem.model.space.initial[self.face.nodes]
        laws = self.problem.laws(temperature=SurfaceMovie(self.problem.times, temperatures))
        reactions = replay(self.problem, laws, into, name, one_step=True)[1]
        correction = self._to_flux(reactions.T).T - _plate_reactions(self.wall, smoothed)
        correction[0] = 0
        return SurfaceFields(flux + correction, None, temperatures)


def _variance(imposer: _Imposer, fit: FrameFit, noise: NoiseModel, rises: Array, flux: Array) -> Array:
    """The plane wall's posterior variance, which holds the noise and the smoothing in time, and three more parts.

    Conduction along the surface amplifies the noise: one sample goes through the body and through the plane wall, and
    the excess is pooled. The smoothing in space loses detail. The unseen surface is guessed.
    """
    surface = fit.surface
    errors = _noise_sample(imposer.problem, fit, noise)
    in_body = (imposer.fields(rises + errors, "noise").flux - flux) ** 2
    in_wall = imposer.posterior.mean(errors[:, fit.seen]) ** 2
    by_time = in_body[:, fit.seen].mean(axis=1, keepdims=True)
    by_place = local_mean(in_body.mean(axis=0), surface, _POOLED_ELEMENTS) / max(by_time.mean(), 1e-300)
    excess = np.maximum(by_time * by_place - in_wall.mean(axis=1, keepdims=True), 0)
    lost = local_mean((fit.seen * fit.smoothed_away(flux)) ** 2, surface, 1.0)
    variance = imposer.posterior.sd()[:, None] ** 2 + excess + lost
    if surface.areas @ ~fit.seen > _NEGLIGIBLY_UNSEEN * surface.areas.sum():
        difference = imposer.fields(fit.rises(SECOND_REACH), "second guess").flux - flux
        variance += extrapolation_variance(flux, difference, surface, fit.seen)
    return variance


def imposed(problem: MovieProblem, tuning: ImposedTuning | None = None) -> MovieSolution:
    wall = problem.plate().wall
    fit = FrameFit(problem, problem.maps, tuning.weight if tuning else None)
    rises = fit.rises()
    noise = tuning.noise if tuning else _nodal_noise(problem, fit, rises)
    solver = PlateSolver(wall.system(0.0), fit.clock, fit.present, noise)
    prior = tuning.prior if tuning else prior_of_points(solver, sample_of_hottest(rises[:, fit.seen]))
    imposer = _Imposer(problem, wall, solver, prior)
    solution = MovieSolution("imposed temperature", SurfaceFields(rises, None, None))
    solution.tuning = ImposedTuning(fit.weight, noise, prior)
    fields = solution.at_nodes = imposer.fields(rises, "readings", solution)
    solution.power = fields.flux @ imposer.face.patch.load(1.0)[imposer.face.nodes]
    solution.seen = None if fit.seen.all() else fit.seen.astype(float)
    if problem.experiment.reuse.band:
        fields.sd = np.sqrt(_variance(imposer, fit, noise, rises, fields.flux))
    solution.warnings += fit.warnings
    weights = {"weight_in_space": fit.weight, "weight_in_time": 1 / prior.intensity}
    solution.details["regularisation"] = {"rule": "marginal likelihood", "order": prior.order, **weights}
    return solution
