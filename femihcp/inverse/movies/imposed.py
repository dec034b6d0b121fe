"""The route for any mesh whose heated face is seen, whole or in part.

The readings are fitted to that face's nodes and split into bands of wavenumber. A plane wall smooths each band in time
and finds its flux. The smoothed temperatures are then imposed on the body, whose flux is the residual of the discrete
equations. Temperatures taken as straight between frames miss the flux after any sharp change, in the body and the
plane wall alike, so

    flux = the plane wall's flux + the body's residual − the plane wall's residual

An initial temperature that varies over the face evens out by itself. That part is taken off first, and put back after.

Each of several unknown boundaries is smoothed by itself, and all are imposed together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from femihcp.conduction.elements import ElementModel
from femihcp.conduction.model import Laws
from femihcp.conduction.sdirk import GAMMA, sdirk_step
from femihcp.conduction.separable import SeparableWall
from femihcp.inverse.bounds import CovarianceProduct
from femihcp.inverse.movies.balance import replay
from femihcp.inverse.movies.bands import SAME_BAND, Band
from femihcp.inverse.movies.coverage import extrapolation_variance, local_mean, nyquist_wavenumber, surface_named
from femihcp.inverse.movies.errors import errors_on_mesh
from femihcp.inverse.movies.frame_fit import SECOND_REACH, FrameFit
from femihcp.inverse.movies.mesh_bands import MeshModes
from femihcp.inverse.movies.mesh_error import add_mesh_error
from femihcp.inverse.movies.problem import MovieProblem, MovieSolution, SurfaceFields, SurfaceMovie, map_of
from femihcp.inverse.movies.reactions import FluxOfReactions, between_meshes
from femihcp.inverse.movies.surface_modes import SurfaceModes, surface_modes
from femihcp.inverse.solution import Tuning
from femihcp.inverse.solvers.cosine_covariance import PlateCovariance
from femihcp.inverse.walls import feet_of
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
    return direct and one_clock and len(problem.experiment.fitted) == len(problem.maps) and is_of_one_material(problem)


def is_of_one_material(problem: MovieProblem) -> bool:
    """The temperature has a step at a joint of two materials, which this route would smooth. The flux has none."""
    mesh = problem.experiment.mesh
    materials = feet_of(mesh, problem.station).materials(mesh, problem.experiment.nominal)
    return not np.ptp(materials)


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
    """The faces' `rises` (times, nodes) with no flux on them, and the residual that is left when they are imposed."""

    rises: Array
    reactions: Array


#: Repeats on other readings share their model.
_unheated_faces: WeakKeyDictionary[ElementModel, _Unheated] = WeakKeyDictionary()


def _imposing(problem: MovieProblem, temperatures: Array) -> Laws:
    """From (times, the nodes of all unknown boundaries)."""
    movies = {name: SurfaceMovie(problem.times, temperatures[:, problem.columns(name)]) for name in problem.boundaries}
    return problem.laws_with("temperature", movies)


def _unheated(problem: MovieProblem) -> _Unheated | None:
    """None if the faces are uniform at the start."""
    model = problem.model
    initial = model.space.initial[problem.nodes]
    if np.ptp(initial) and model not in _unheated_faces:
        no_flux = SurfaceMovie(problem.times, np.zeros((len(problem.times), len(problem.face.nodes))))
        walls = replay(problem, problem.laws(no_flux), None, "unheated", one_step=True)[0]
        reactions = replay(problem, _imposing(problem, walls), None, "imposed", one_step=True)[1]
        _unheated_faces[model] = _Unheated(walls - initial, reactions)
    return _unheated_faces.get(model)


class _FilmedFace:
    """One boundary's `records` (times of the clock, columns), and the bands that smooth them."""

    def __init__(self, problem: MovieProblem, tuning: ImposedTuning | None) -> None:
        self.problem = problem
        surface = surface_named(problem, problem.boundary)
        finest = nyquist_wavenumber(problem)
        basis = tuning.basis.on(surface) if tuning else surface_modes(surface, finest, SAME_BAND, _MODES)
        less = unheated.rises[:, problem.columns(problem.boundary)] if (unheated := _unheated(problem)) else None
        # Where the modes hold all that the mesh and the pixels resolve, their bands do all the smoothing.
        self.fit = FrameFit(problem, problem.maps, tuning.weight if tuning else None, len(basis.bands) < _MODES, less)
        modes = self.modes = MeshModes(problem, self.fit, basis)
        self.records = modes.columns_of(self.fit.rises())
        self.bands = tuning.bands_for(len(self.fit.nodes)) if tuning else modes.tuned(self.records)
        self.tuning = ImposedTuning(self.fit.weight, basis, self.bands)
        live = [band for band in self.bands if band.live]
        self._live = [(band, modes.solver(band.modes, band.noise).posterior(band.prior)) for band in live]

    def in_plane_wall(self, records: Array) -> tuple[Array, Array]:
        """The flux and the smoothed rise (times, columns)."""
        tables = np.zeros((3, *records.shape))
        for band, posterior in self._live:
            posterior.write_means(np.ascontiguousarray(records), band.modes, tables[0], tuple(tables[1:]))
        flux, _, smoothed = tables[:, -len(self.problem.times) :]
        return flux, smoothed

    def flux_and_rises(self, records: Array) -> tuple[Array, Array]:
        """The plane wall's flux less its residual, and the smoothed rise; both (times, nodes)."""
        modes = self.modes
        flux, smoothed = self.in_plane_wall(records)
        for band, _ in self._live:
            flux[:, band.modes] -= _plate_reactions(modes.wall, modes.wavenumber(band.modes), smoothed[:, band.modes])
        return modes.fields_of(flux), modes.fields_of(smoothed)

    def noise(self, random: np.random.Generator) -> Array:
        """One sample of the errors in the `records`."""
        fit = self.fit
        errors = self.modes.columns_of(fit.white_noise(len(fit.clock), random))
        for band in self.bands:
            errors[:, band.modes] = band.noise.colour(fit.clock, errors[:, band.modes] / fit.sds[0])
        return errors

    @property
    def is_partly_unseen(self) -> bool:
        areas = self.fit.surface.areas
        return bool(areas @ ~self.fit.seen > _NEGLIGIBLY_UNSEEN * areas.sum())

    def covariance(self) -> CovarianceProduct:
        """Of the plane wall's flux (times, nodes). The last band holds only what the modes leave."""
        modes, shapes = self.modes, self.modes.basis.shapes
        products = [PlateCovariance(modes.solver(band.modes, band.noise), band.prior) for band in self.bands]
        projection = self.fit.surface.mass @ shapes / self.fit.surface.areas.sum()

        def product(forces: Array) -> Array:
            amplitudes: Array = forces @ shapes
            columns = np.hstack([amplitudes, forces - amplitudes @ projection.T]) * modes.norms**2
            for band, own in zip(self.bands, products, strict=True):
                columns[:, band.modes] = own(columns[:, band.modes])
            amplitudes, rest = np.split(columns, [modes.count], axis=1)
            return np.asarray((amplitudes - rest @ projection) @ shapes.T + rest)

        return product


class _Imposer:
    """From each face's records to its flux (times, nodes)."""

    def __init__(self, faces: Sequence[_FilmedFace]) -> None:
        self.faces = faces
        self.problem = faces[0].problem
        self._to_flux = FluxOfReactions(self.problem, [face.fit.surface for face in faces])

    def fields(
        self, records: Sequence[Array], name: str, into: MovieSolution | None = None, on: MovieProblem | None = None
    ) -> list[SurfaceFields]:
        """One forward solution. The `name` and `into` are those of `replay`; it may be `on` another mesh."""
        problem, to_flux = self.problem, self._to_flux
        fluxes, rises = zip(*map(_FilmedFace.flux_and_rises, self.faces, records), strict=True)
        if on is not None and not np.array_equal(
            problem.model.space.points[problem.nodes], on.model.space.points[on.nodes]
        ):
            # The layers under one boundary have moved the nodes of another.
            fluxes, rises = (between_meshes(part, problem, on) for part in (fluxes, rises))
            problem, to_flux = on, FluxOfReactions(on, [surface_named(on, name) for name in on.boundaries])
        columns = [problem.columns(own) for own in problem.boundaries]
        temperatures = np.zeros((len(problem.times), len(problem.nodes)))
        for own, rise in zip(columns, rises, strict=True):
            temperatures[:, own] += rise
        temperatures /= np.bincount(np.concatenate(columns))
        temperatures += problem.model.space.initial[problem.nodes]
        if unheated := _unheated(problem):
            temperatures += unheated.rises
        reactions = replay(on or problem, _imposing(on or problem, temperatures), into, name, one_step=True)[1]
        if unheated:
            reactions -= unheated.reactions
        reactions[0] = 0
        found = to_flux(fluxes, reactions)
        if problem is not self.problem:
            return [SurfaceFields(flux, None, None) for flux in between_meshes(found, problem, self.problem)]
        return [SurfaceFields(flux, None, temperatures[:, own]) for flux, own in zip(found, columns, strict=True)]


def _amplification(face: _FilmedFace, errors: Array, change: Array) -> Array:
    """By what factor (times, nodes) an error's variance is larger in the body than in the plane wall.

    One sample of the noise, `errors`, goes through both, and makes the body's flux `change`. The factor is pooled as
    one for the time and one for the place.
    """
    fit = face.fit
    in_body = change**2
    in_wall = face.modes.fields_of(face.in_plane_wall(errors)[0]) ** 2
    by_place = np.divide(
        *local_mean(np.array([in_body.sum(axis=0), in_wall.sum(axis=0)]), fit.surface, _POOLED_ELEMENTS)
    )
    # Properties change slowly, so a straight line in time is enough.
    ratios = (in_body / by_place)[:, fit.seen].sum(axis=1), in_wall[:, fit.seen].sum(axis=1)
    shares = np.linspace(0, 1, len(change))
    ends = [weights @ ratios[0] / (weights @ ratios[1]) for weights in ((1 - shares) ** 2, shares**2)]
    return np.outer(np.interp(shares, [0.25, 0.75], ends), by_place)


def _add_bands(imposer: _Imposer, solutions: Sequence[MovieSolution]) -> None:
    """The plane wall's posterior variance as the body amplifies it; the detail that the fit to the nodes loses; the
    guess at the unseen surface; and the mesh's error.
    """
    faces = imposer.faces
    random = np.random.default_rng(imposer.problem.experiment.problem.seed)
    errors = [face.noise(random) for face in faces]
    noisy = imposer.fields([face.records + own for face, own in zip(faces, errors, strict=True)], "noise")
    guesses = None
    if any(face.is_partly_unseen for face in faces):
        guesses = imposer.fields(
            [face.modes.columns_of(face.fit.rises(SECOND_REACH)) for face in faces], "second guess"
        )
    on_other: list[SurfaceFields] = []

    def flux_on(index: int, other: MovieProblem) -> Array:
        on_other[:] = on_other or imposer.fields([face.records for face in faces], "readings", on=other)
        return on_other[index].flux

    for index, (face, solution) in enumerate(zip(faces, solutions, strict=True)):
        fit, fields = face.fit, solution.at_nodes
        assert fields is not None
        flux = fields.flux
        variance = face.modes.variance(face.bands) * _amplification(face, errors[index], noisy[index].flux - flux)
        variance += local_mean((fit.seen * fit.smoothed_away(flux)) ** 2, fit.surface, 1.0)
        if guesses:
            variance += extrapolation_variance(flux, guesses[index].flux - flux, fit.surface, fit.seen)
        fields.sd = np.sqrt(variance)
        add_mesh_error(face.problem, solution, partial(flux_on, index))


def imposed(problems: Sequence[MovieProblem], tunings: Sequence[ImposedTuning | None]) -> MovieSolution:
    """Both are given for each unknown boundary."""
    faces = list(map(_FilmedFace, problems, tunings))
    imposer = _Imposer(faces)
    body = MovieSolution("imposed temperature", SurfaceFields(faces[0].records, None, None))
    found = imposer.fields([face.records for face in faces], "readings", body)
    fluxes = {own.boundary: fields.flux for own, fields in zip(problems, found, strict=True)}
    powers = [fluxes[own.boundary] @ own.face.patch.load(1.0)[own.face.nodes] for own in problems]
    assert body.elsewhere is not None
    solutions = []
    for face, fields, power in zip(faces, found, powers, strict=True):
        fit, prior = face.fit, face.bands[0].prior
        solution = replace(body, at_nodes=fields, power=power, tuning=face.tuning, details={}, warnings=[])
        solution.elsewhere = sum(powers) - power + body.elsewhere
        solution.seen = None if fit.seen.all() else fit.seen.astype(float)
        solution.details["regularisation"] = {
            "rule": "marginal likelihood in each band of wavenumber",
            "order": prior.order,
            "weight_in_space": fit.weight,
            "weight_in_time": 1 / prior.intensity,
        }
        if face.problem.is_bounded:
            variances = face.modes.variance(face.bands)
            solution.errors = errors_on_mesh(face.problem, fluxes, face.covariance(), variances, fit.seen)
        solutions.append(solution)
    if problems[0].experiment.reuse.band:
        _add_bands(imposer, solutions)
    for face, solution in zip(faces, solutions, strict=True):
        solution.warnings += face.fit.warnings
    solutions[0].others = solutions[1:]
    return solutions[0]
