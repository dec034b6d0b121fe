"""The route for any mesh whose heated face is seen, whole or in part.

The readings are fitted to that face's nodes and split into bands of wavenumber. A plane wall smooths each band in time
and finds its flux. The smoothed temperatures are then imposed on the body, whose flux is the residual of the discrete
equations. Temperatures taken as straight between frames miss the flux after any sharp change, in the body and the
plane wall alike, so

    flux = the plane wall's flux + the body's residual − the plane wall's residual

An initial temperature that varies over the face evens out by itself. That part is taken off first, and put back after.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from femihcp.conduction.elements import ElementModel
from femihcp.conduction.model import Work
from femihcp.conduction.sdirk import GAMMA, sdirk_step
from femihcp.conduction.separable import SeparableWall
from femihcp.conduction.solvers import factorize
from femihcp.inverse.movies.balance import replay
from femihcp.inverse.movies.bands import SAME_BAND, Band
from femihcp.inverse.movies.coverage import extrapolation_variance, local_mean, nyquist_wavenumber, surface_named
from femihcp.inverse.movies.frame_fit import SECOND_REACH, FrameFit
from femihcp.inverse.movies.mesh_bands import MeshModes
from femihcp.inverse.movies.mesh_error import add_mesh_error
from femihcp.inverse.movies.problem import MovieProblem, MovieSolution, SurfaceFields, SurfaceMovie, map_of
from femihcp.inverse.movies.surface_modes import SurfaceModes, surface_modes
from femihcp.inverse.solution import Tuning
from femihcp.problem.arrays import Array
from femihcp.problem.quantities import number

#: More modes would cost more than the forward solution. Finer detail is not lost: it is in the last band.
_MODES = 200
#: One sample of the noise gives a variance when it is pooled over all times and over so many elements.
_POOLED_ELEMENTS = 2.0
#: Less unseen surface than this share is a rim of single nodes, which is not worth a further forward solution.
_NEGLIGIBLY_UNSEEN = 0.005


@dataclass(frozen=True, eq=False)
class ImposedTuning(Tuning):
    """The `weight` of the fit to the nodes, and the `bands` of the columns of `MeshModes`."""

    weight: float
    basis: SurfaceModes
    bands: list[Band]

    def bands_for(self, nodes: int) -> list[Band]:
        """The last band has a column for each node, of which a changed body may have more or fewer."""
        count = len(self.basis.bands)
        return [band if band.modes[0] < count else replace(band, modes=count + np.arange(nodes)) for band in self.bands]


def applies(problem: MovieProblem) -> bool:
    direct = all(map_of(item).boundary == problem.boundary and not number(map_of(item).depth) for item in problem.maps)
    one_clock = all(len(problem.times) <= len(item.times) + 1 for item in problem.maps)
    return direct and one_clock and len(problem.experiment.fitted) == len(problem.maps)


def _plate_reactions(wall: SeparableWall, wavenumber: float, rises: Array) -> Array:
    """The flux that the forward scheme would find in the plane wall under these face temperatures (times, k)."""
    mass = wall.mass
    stiffness = wall.stiffness + wavenumber**2 * wall.lateral
    face = wall.outputs[1]
    energy: Array = np.zeros((len(mass), rises.shape[1]))
    found = np.zeros_like(rises)
    inverses: dict[float, Array] = {}

    def stage(index: int, step: float, stored: Array, share: float) -> tuple[Array, Array]:
        if step not in inverses:
            inverses[step] = np.linalg.inv(mass + step * stiffness)
        free = inverses[step] @ stored
        pushed = step * inverses[step] @ wall.load
        imposed = rises[index - 1] + share * (rises[index] - rises[index - 1])
        flux = (imposed - face @ free) / (face @ pushed)
        return flux, mass @ (free + np.outer(pushed, flux))

    for index, step in enumerate(GAMMA * np.diff(wall.times), 1):
        found[index], energy = sdirk_step(energy, partial(stage, index, step))
    return found


class _Unheated(NamedTuple):
    """The face's `rises` (times, nodes) with no flux on it, and the residual that is left when they are imposed."""

    rises: Array
    reactions: Array


#: Repeats on other readings share their model.
_unheated_faces: WeakKeyDictionary[ElementModel, _Unheated] = WeakKeyDictionary()


def _unheated(problem: MovieProblem) -> _Unheated | None:
    """None if the face is uniform at the start."""
    model = problem.model
    initial = model.space.initial[model.space.face(problem.boundary).nodes]
    if np.ptp(initial) and model not in _unheated_faces:
        no_flux = SurfaceMovie(problem.times, np.zeros((len(problem.times), len(initial))))
        walls = replay(problem, problem.laws(no_flux), None, "unheated", one_step=True)[0]
        laws = problem.laws(temperature=SurfaceMovie(problem.times, walls))
        _unheated_faces[model] = _Unheated(walls - initial, replay(problem, laws, None, "imposed", one_step=True)[1])
    return _unheated_faces.get(model)


class _Imposer:
    """From the records (times of the clock, columns) of the live bands to the flux (times, nodes)."""

    def __init__(self, modes: MeshModes, bands: list[Band]) -> None:
        self.problem = modes.problem
        self.modes = modes
        self.bands = bands
        self.face = self.problem.model.space.face(self.problem.boundary)
        self._live = [(band, modes.solver(band.modes, band.noise).posterior(band.prior)) for band in bands if band.live]
        self._to_flux = factorize(self.face.patch.mass()[self.face.nodes][:, self.face.nodes], Work())

    def in_plane_wall(self, records: Array) -> tuple[Array, Array]:
        """The flux and the smoothed rise (times, columns)."""
        tables = np.zeros((3, *records.shape))
        for band, posterior in self._live:
            posterior.write_means(np.ascontiguousarray(records), band.modes, tables[0], tuple(tables[1:]))
        flux, _, smoothed = tables[:, -len(self.problem.times) :]
        return flux, smoothed

    def fields(
        self, records: Array, name: str, into: MovieSolution | None = None, on: MovieProblem | None = None
    ) -> SurfaceFields:
        """One forward solution. The `name` and `into` are those of `replay`; it may be `on` another mesh."""
        modes = self.modes
        flux, smoothed = self.in_plane_wall(records)
        for band, _ in self._live:
            flux[:, band.modes] -= _plate_reactions(modes.wall, modes.wavenumber(band.modes), smoothed[:, band.modes])
        temperatures = modes.fields_of(smoothed) + self.problem.model.space.initial[self.face.nodes]
        if unheated := _unheated(self.problem):
            temperatures += unheated.rises
        laws = self.problem.laws(temperature=SurfaceMovie(self.problem.times, temperatures))
        reactions = replay(on or self.problem, laws, into, name, one_step=True)[1]
        if unheated:
            reactions -= unheated.reactions
        reactions[0] = 0
        return SurfaceFields(modes.fields_of(flux) + self._to_flux(reactions.T).T, None, temperatures)


def _amplification(imposer: _Imposer, records: Array, flux: Array) -> Array:
    """By what factor (times, nodes) an error's variance is larger in the body than in the plane wall.

    One sample of the noise goes through both. The factor is pooled as one for the time and one for the place.
    """
    modes, fit = imposer.modes, imposer.modes.fit
    errors = modes.columns_of(
        fit.white_noise(len(fit.clock), np.random.default_rng(imposer.problem.experiment.problem.seed))
    )
    for band in imposer.bands:
        errors[:, band.modes] = band.noise.colour(fit.clock, errors[:, band.modes] / fit.sds[0])
    in_body = (imposer.fields(records + errors, "noise").flux - flux) ** 2
    in_wall = modes.fields_of(imposer.in_plane_wall(errors)[0]) ** 2
    by_place = np.divide(
        *local_mean(np.array([in_body.sum(axis=0), in_wall.sum(axis=0)]), fit.surface, _POOLED_ELEMENTS)
    )
    # Properties change slowly, so a straight line in time is enough.
    ratios = (in_body / by_place)[:, fit.seen].sum(axis=1), in_wall[:, fit.seen].sum(axis=1)
    shares = np.linspace(0, 1, len(flux))
    ends = [weights @ ratios[0] / (weights @ ratios[1]) for weights in ((1 - shares) ** 2, shares**2)]
    return np.outer(np.interp(shares, [0.25, 0.75], ends), by_place)


def _variance(imposer: _Imposer, records: Array, flux: Array) -> Array:
    """The plane wall's posterior variance as the body amplifies it; the detail that the fit to the nodes loses; and
    the guess at the unseen surface.
    """
    modes, fit = imposer.modes, imposer.modes.fit
    variance = modes.variance(imposer.bands) * _amplification(imposer, records, flux)
    variance += local_mean((fit.seen * fit.smoothed_away(flux)) ** 2, fit.surface, 1.0)
    if fit.surface.areas @ ~fit.seen > _NEGLIGIBLY_UNSEEN * fit.surface.areas.sum():
        difference = imposer.fields(modes.columns_of(fit.rises(SECOND_REACH)), "second guess").flux - flux
        variance += extrapolation_variance(flux, difference, fit.surface, fit.seen)
    return variance


def imposed(problem: MovieProblem, tuning: ImposedTuning | None = None) -> MovieSolution:
    surface = surface_named(problem, problem.boundary)
    basis = (
        tuning.basis.on(surface) if tuning else surface_modes(surface, nyquist_wavenumber(problem), SAME_BAND, _MODES)
    )
    # Where the modes hold all that the mesh and the pixels resolve, their bands do all the smoothing.
    less = unheated.rises if (unheated := _unheated(problem)) else None
    fit = FrameFit(problem, problem.maps, tuning.weight if tuning else None, len(basis.bands) < _MODES, less)
    modes = MeshModes(problem, fit, basis)
    records = modes.columns_of(fit.rises())
    bands = tuning.bands_for(len(fit.nodes)) if tuning else modes.tuned(records)
    imposer = _Imposer(modes, bands)
    solution = MovieSolution("imposed temperature", SurfaceFields(records, None, None))
    solution.tuning = ImposedTuning(fit.weight, basis, bands)
    fields = solution.at_nodes = imposer.fields(records, "readings", solution)
    solution.power = fields.flux @ imposer.face.patch.load(1.0)[imposer.face.nodes]
    solution.seen = None if fit.seen.all() else fit.seen.astype(float)
    if problem.experiment.reuse.band:
        fields.sd = np.sqrt(_variance(imposer, records, fields.flux))
        add_mesh_error(problem, solution, lambda other: imposer.fields(records, "readings", on=other).flux)
    solution.warnings += fit.warnings
    solution.details["regularisation"] = {
        "rule": "marginal likelihood in each band of wavenumber",
        "order": bands[0].prior.order,
        "weight_in_space": fit.weight,
        "weight_in_time": 1 / bands[0].prior.intensity,
    }
    return solution
