"""The route for any mesh whose heated face is seen, whole or in part.

The readings, smoothed in space and in time, are imposed on that face, and the flux is the residual of the discrete
equations there. Temperatures taken as straight between frames miss the flux after any sharp change; a plane wall
under each node misses it alike and knows its own answer, so the difference is added back.
"""

from functools import partial

import numpy as np

from femihcp.conduction.model import Work
from femihcp.conduction.sdirk import GAMMA, sdirk_step
from femihcp.conduction.separable import SeparableWall
from femihcp.conduction.solvers import factorize
from femihcp.inverse.movies.balance import replay
from femihcp.inverse.movies.coverage import RIVAL_REACH, FrameFit, pooled, rivalry
from femihcp.inverse.movies.plate_filter import PlateFilter
from femihcp.inverse.movies.pointwise import prior_of_points, sample_of_hottest
from femihcp.inverse.movies.problem import MovieProblem, MovieSolution, SurfaceFields, SurfaceMovie, map_of
from femihcp.inverse.unknowns.movie import ModePrior
from femihcp.problem.arrays import Array
from femihcp.problem.quantities import number


def applies(problem: MovieProblem) -> bool:
    direct = all(map_of(item).boundary == problem.boundary and not number(map_of(item).depth) for item in problem.maps)
    one_clock = all(len(problem.times) <= len(item.times) + 1 for item in problem.maps)
    return direct and one_clock and len(problem.experiment.fitted) == len(problem.maps)


def _plate_reactions(wall: SeparableWall, rises: Array) -> Array:
    """The flux that the forward scheme would find in the plane wall under these face temperatures (times, nodes)."""
    mass, face = wall.mass, wall.outputs[1]
    energy: Array = np.zeros((len(mass), rises.shape[1]))
    found, inverses = np.zeros_like(rises), dict[float, Array]()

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


def seen(problem: MovieProblem, tuning: tuple[float, ModePrior] | None = None) -> MovieSolution:
    space, plate, fit = (
        problem.model.space,
        problem.plate(),
        FrameFit(problem, problem.maps, tuning[0] if tuning else None),
    )
    face, nodal = space.face(problem.boundary), fit.rises()
    errors = fit.errors(np.random.default_rng(problem.experiment.problem.seed))
    plain = PlateFilter(
        plate.wall.system(0.0), problem.times, fit.present, float(np.median(errors.std(axis=0)[fit.seen]))
    )
    tuned = plain.posterior(
        prior := tuning[1] if tuning else prior_of_points(plain, sample_of_hottest(nodal[:, fit.seen]))
    )
    to_flux = factorize(face.patch.mass()[face.nodes][:, face.nodes], Work())

    def imposed(name: str, rises: Array, into: MovieSolution | None = None) -> tuple[Array, Array]:
        flux, fitted, wall = np.empty((3, *rises.shape))
        tuned.write_means(np.ascontiguousarray(rises), np.arange(rises.shape[1]), flux, (fitted, wall))
        laws = problem.laws(temperature=SurfaceMovie(problem.times, wall + space.initial[face.nodes]))
        reactions = replay(problem, laws, into, name, one_step=True)[1]
        correction = to_flux(reactions.T).T - _plate_reactions(plate.wall, wall)
        correction[0] = 0
        return flux + correction, wall + space.initial[face.nodes]

    reduction = MovieSolution(
        "imposed temperature", SurfaceFields(nodal, None, None), tuning={"fit": (fit.weight, prior)}
    )
    flux, wall = imposed("readings", nodal, reduction)
    reduction.at_nodes, reduction.power = SurfaceFields(flux, None, wall), flux @ face.patch.load(1.0)[face.nodes]
    reduction.seen = None if fit.seen.all() else fit.seen.astype(float)
    if tuning is None:
        variance = np.maximum(
            pooled(imposed("noise", nodal + errors)[0] - flux, fit.surface, 2.0), tuned.sd()[:, None] ** 2
        )
        if fit.surface.areas @ ~fit.seen > 0.005 * fit.surface.areas.sum():
            variance += rivalry(imposed("rival", fit.rises(RIVAL_REACH))[0] - flux, fit.surface, fit.seen, flux)
        reduction.at_nodes.sd = np.sqrt(variance)
    weights = {"weight_in_space": fit.weight, "weight_in_time": 1 / prior.intensity}
    reduction.details["regularisation"] = {"rule": "marginal likelihood", "order": prior.order, **weights}
    return reduction
