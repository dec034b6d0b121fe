"""The fast route, for a layered block with constant properties that is filmed whole.

A cosine transform over the face leaves one plate problem for each wavenumber. Each gets the smoothing in time that
its own readings make likeliest, so wavenumbers that hold only noise drop out: that is the smoothing in space.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass

import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits

from femihcp.inverse.movies.balance import plate_balance
from femihcp.inverse.movies.filling import fill, holes_are_small
from femihcp.inverse.movies.passes import Passes
from femihcp.inverse.movies.plate_filter import PlateFilter, Prior
from femihcp.inverse.movies.problem import MovieProblem, MovieSolution, PlaneWall, SurfaceFields, map_of
from femihcp.problem import bodies, boundaries
from femihcp.problem.arrays import Array, Flags, Indices
from femihcp.problem.formula import SPACE
from femihcp.problem.materials import is_constant
from femihcp.problem.paths import walk
from femihcp.problem.problem import materials_of
from femihcp.problem.quantities import number, variables_of
from femihcp.problem.spill import frame_batches, movie_array

#: Wavenumbers within this ratio share a model; within the second, a prior.
_SAME_MODEL, _SAME_PRIOR = 1.012, 1.25
#: A prior is fitted to at most this many samples, and must lower the deviance by this much to count as a signal.
_TUNING_SAMPLES, _SIGNIFICANT = 60_000, 6.0


def applies(problem: MovieProblem) -> bool:
    nominal, source, body = problem.experiment.nominal, map_of(problem.lead), problem.experiment.nominal.body
    if not isinstance(body, bodies.Block) or source.pixel_size is None or len(problem.experiment.fitted) > 1:
        return False
    laws, layout = problem.laws(0.0), problem.lead.layout
    counts, pitch = np.array(layout.shape[::-1]), np.array(source.pixel_size)
    whole = np.all(np.abs(counts * pitch - [number(size) for size in body.size]) < 0.1 * pitch) and not any(
        source.origin or ()
    )
    uniform = not any(variables_of(quantity) & SPACE - {"depth"} for _, _, quantity in walk((body, laws)))
    linear = all(boundaries.is_linear(law) and "t" not in variables_of(law.h) for law in laws.values())
    if not (
        nominal.mesh.analytic and whole and uniform and linear and all(map(is_constant, materials_of(nominal).values()))
    ):
        return False
    frames = (np.isnan(frame).reshape(layout.shape) for frame in problem.lead.values[problem.lead.incomplete])
    return "sides" not in laws and all(missing.all() or holes_are_small(missing) for missing in frames)


def read_rises(problem: MovieProblem, passes: Passes, base: Array, offsets: Array | None = None) -> Flags:
    """Fill the first movie with the lead map's readings less `base`, on the clock. Returns which times have any.

    Each point's `offsets` are taken off too; without them, holes are filled and each frame is transformed.
    """
    lead, rows = problem.lead, np.arange(len(problem.times))[problem.rows(problem.lead)]
    table, present, shape = passes.movies[0], passes.notes["present"], lead.layout.shape

    def convert(batch: slice) -> None:
        frames = lead.values[batch].astype(table.dtype) - base[rows[batch], None].astype(table.dtype)
        present[rows[batch]] = 1
        if lead.incomplete[batch].any():
            present[rows[batch]] = ~np.isnan(frames).all(axis=1)
            if offsets is None:
                fill(frames, shape)
        table[rows[batch]] = _transformed(fft.dctn, frames, shape) if offsets is None else frames - offsets

    def blank() -> None:
        table[present == 0] = 0

    passes.each("frames", convert, list(frame_batches(lead.values.shape)))
    passes.once("frames", blank)
    return present > 0


def _transformed(transform: Callable[..., Array], frames: Array, shape: tuple[int, ...]) -> Array:
    axes = tuple(range(1, len(shape) + 1))
    return transform(frames.reshape(-1, *shape), axes=axes, norm="ortho", overwrite_x=True).reshape(len(frames), -1)


def _back_to_pixels(
    passes: Passes, modes: Array, pixels: Array, shape: tuple[int, ...], live: Flags, base: Array | None
) -> None:
    """Only the `live` modes hold anything."""

    def convert(batch: slice) -> None:
        frames = _transformed(fft.idctn, np.where(live, modes[batch], 0), shape)
        pixels[batch] = frames if base is None else frames + base[batch, None].astype(pixels.dtype)

    passes.each("frames", convert, list(frame_batches(modes.shape)))


def _classes(wavenumbers: Array, ratio: float) -> list[Indices]:
    """The modes in each band of wavenumber, from the uniform one up."""
    labels = np.where(wavenumbers > 0, np.log(np.maximum(wavenumbers, 1e-300)) // math.log(ratio), -(10**9)).astype(int)
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


@dataclass(frozen=True)
class Band:
    """A `live` band has a signal above the noise. The prior of any other says how much the noise could be hiding."""

    prior: Prior
    live: bool


class Spectral:
    def __init__(self, problem: MovieProblem) -> None:
        body, self.problem, self.shape = problem.experiment.nominal.body, problem, problem.lead.layout.shape
        assert isinstance(body, bodies.Block)
        self.sizes = [number(size) for size in body.size][::-1]
        lines = [np.pi * np.arange(count) / size for count, size in zip(self.shape, self.sizes, strict=True)]
        self.wavenumbers = np.sqrt(sum(line**2 for line in np.meshgrid(*lines, indexing="ij"))).ravel()
        self.plate: PlaneWall = problem.plate(float(self.wavenumbers.max()) or None)
        self.bands = _classes(self.wavenumbers, _SAME_PRIOR)

    def filter_of(self, modes: Indices, present: Flags) -> PlateFilter:
        wavenumber = math.sqrt(np.mean(self.wavenumbers[modes] ** 2))
        return PlateFilter(
            self.plate.wall.system(wavenumber), self.problem.times, present, self.problem.noise(self.problem.lead)
        )

    def tune(self, table: Array, present: Flags) -> list[Band]:
        """The order that suits the strongest bands serves all of them."""
        random, most = np.random.default_rng(0), max(8, _TUNING_SAMPLES // len(table))
        samples = [np.sort(random.permutation(modes)[:most]) for modes in self.bands]
        pairs = [(self.filter_of(modes, present), np.array(table[:, modes], dtype=float)) for modes in samples]
        order = max((1, 2), key=lambda order: sum(plate.likeliest(records, order)[1] for plate, records in pairs[:6:2]))
        bands, near = list[Band](), None
        for plate, records in pairs:
            near, gain = plate.likeliest(records, order, near)
            live = gain > _SIGNIFICANT or not bands
            # Beyond the last signal the spectrum is taken to go on falling, at least as fast as κ⁻⁴.
            fallen = bands and Prior(
                order, *(part / _SAME_PRIOR**4 for part in (bands[-1].prior.intensity, bands[-1].prior.start))
            )
            capped = (
                Prior(order, min(near.intensity, fallen.intensity), min(near.start, fallen.start)) if fallen else near
            )
            bands.append(Band(near if live else capped, live))
        return self._for_the_hottest(table, bands)

    def _for_the_hottest(self, table: Array, bands: list[Band]) -> list[Band]:
        """Priors fitted to the whole face would lower a small hot spot, so they are widened to suit it instead."""
        last = max(index for index, band in enumerate(bands) if band.live)
        finest = float(self.wavenumbers[self.bands[last]].max())
        passed = np.exp(-(np.log(np.maximum(self.wavenumbers, 1e-9) / (0.5 * finest + 1e-9)) ** 2) / 0.3)
        frames = table[np.unique(np.linspace(0, len(table) - 1, 9).astype(int))] * passed
        energy = np.max(_transformed(fft.idctn, frames, self.shape) ** 2, axis=0)
        # A field that is alike everywhere has a highest square of some ten times the mean.
        factor = float(energy.max() / max(energy.mean(), 1e-300)) / 10
        if factor <= 1:
            return bands
        more = math.ceil(math.log(factor) / math.log(_SAME_PRIOR) / 8)
        widened, edge = list[Band](), bands[last].prior
        for index, band in enumerate(bands):
            fall = _SAME_PRIOR ** (-8 * (index - last))
            prior = (
                band.prior if band.live else Prior(edge.order, edge.intensity * min(fall, 1), edge.start * min(fall, 1))
            )
            widened.append(
                Band(Prior(prior.order, prior.intensity * factor, prior.start * factor), index <= last + more)
            )
        return widened

    def groups(self, bands: list[Band]) -> Iterator[tuple[Indices, Band]]:
        for modes, band in zip(self.bands, bands, strict=True):
            for members in _classes(self.wavenumbers[modes], _SAME_MODEL) if band.live else [np.arange(len(modes))]:
                yield modes[members], band

    def tuned_once(self, passes: Passes, present: Flags) -> list[Band]:
        """By way of the notes, since the readings are gone by the time that a late checkpoint is resumed."""
        noted = passes.notes["bands"]

        def tune() -> None:
            noted[:] = [(*astuple(band.prior), band.live) for band in self.tune(passes.movies[0], present)]

        passes.once("smoothing", tune)
        return [Band(Prior(int(order), *sizes), bool(live)) for order, *sizes, live in noted.tolist()]

    def solve(self, passes: Passes, present: Flags, bands: list[Band]) -> Flags:
        """From the readings' modes in the first movie, those of the flux in the spare and of the temperatures in the
        rest. Returns which modes are live; the others are not written.
        """
        table, *temperatures = passes.movies
        groups = [group for group in self.groups(bands) if group[1].live]

        def one(group: tuple[Indices, Band]) -> None:
            modes, band = group
            tuned = self.filter_of(modes, present).tuned(band.prior)
            tuned.apply(table, np.sort(modes), passes.spare, temperatures)

        def note_mean() -> None:
            passes.notes["mean"][:] = np.array(passes.spare[:, 0], dtype=float) / math.sqrt(table.shape[1])

        passes.each("wavenumbers", one, groups)
        passes.once("wavenumbers", note_mean)
        return np.isin(np.arange(table.shape[1]), np.concatenate([modes for modes, _ in groups]))

    def sd(self, present: Flags, bands: list[Band]) -> Array:
        """The variance of each mode, summed over the face as a factor for the time and one for the place."""
        by_time, by_mode = np.zeros(len(present)), np.zeros(len(self.wavenumbers))
        for modes, band in zip(self.bands, bands, strict=True):
            variance = self.filter_of(modes, present).tuned(band.prior).variance()
            by_time += len(modes) * variance / len(by_mode)
            by_mode[modes] = np.median(variance)
        by_place = by_mode.reshape(self.shape)
        for axis, count in enumerate(self.shape):
            squares = fft.idct(np.eye(count), axis=0, norm="ortho") ** 2
            by_place = np.moveaxis(np.tensordot(squares, by_place, (1, axis)), 0, axis)
        found = movie_array((len(by_time), len(by_mode)))
        across = np.sqrt(by_place.ravel() / by_place.mean()).astype(found.dtype)
        return np.multiply(np.sqrt(by_time[:, None]).astype(found.dtype), across, out=found)


def separable(problem: MovieProblem, with_temperatures: bool, tuning: list[Band] | None = None) -> MovieSolution:
    with threadpool_limits(1, "blas"):
        spectral = Spectral(problem)
        base, times = spectral.plate.base, problem.times.shape
        passes = Passes(
            None if tuning else "separable",
            (*times, len(spectral.wavenumbers)),
            3 if with_temperatures else 1,
            present=times,
            mean=times,
            bands=(len(spectral.bands), 4),
        )
        present = read_rises(problem, passes, base[:, 0])
        bands = tuning or spectral.tuned_once(passes, present)
        live = spectral.solve(passes, present, bands)
        # A pass that may be resumed writes into the movie that the pass before it has finished reading.
        sources = [passes.spare, *passes.movies[1:]]
        targets = [passes.movies[0], *sources[:-1]] if passes.resumable else sources
        for modes, pixels, level in zip(sources, targets, (None, *base.T), strict=False):
            _back_to_pixels(passes, modes, pixels, spectral.shape, live, level)
        flux, *temperatures = map(passes.finished, targets)
        sd = None if tuning else spectral.sd(present, bands)
    reduction = MovieSolution(
        "separable", SurfaceFields(flux, sd, temperatures[1] if temperatures else None), tuning={"bands": bands}
    )
    if temperatures:
        reduction.fitted[problem.lead.path] = temperatures[0][problem.rows(problem.lead)]
    area = math.prod(spectral.sizes)
    reduction.power, reduction.elsewhere, reduction.stored = (
        area * part for part in plate_balance(spectral.plate, problem.times, np.array(passes.notes["mean"]))
    )
    finest = max(
        spectral.wavenumbers[modes].max() for modes, band in zip(spectral.bands, bands, strict=True) if band.live
    )
    reduction.details["regularisation"] = {
        "rule": "marginal likelihood in each band of wavenumber",
        "order": bands[0].prior.order,
        "shortest_wavelength": 2 * math.pi / finest if finest else None,
    }
    return reduction
