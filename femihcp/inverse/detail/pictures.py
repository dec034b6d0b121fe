"""A map's readings beside the mesh: what the elements can carry of them, and whether they hold more than that."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from femihcp.conduction.elements import ElementModel
from femihcp.conduction.model import Places, Work
from femihcp.conduction.solvers import factorize
from femihcp.geometry import simplices
from femihcp.geometry.build import diffusivities_under
from femihcp.geometry.sizing import spacing_of
from femihcp.geometry.surface import surface_of
from femihcp.instruments.layout import data_spacing
from femihcp.instruments.observations import Observation
from femihcp.inverse.detail.shrinkage import NOISE_KNOWN_WITHIN
from femihcp.inverse.detail.windows import cells_of
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.unknowns.map import MapBlock
from femihcp.inverse.walls import Feet, feet_of
from femihcp.problem.arrays import Array, Flags, Indices, Sparse
from femihcp.problem.frames import axes_of
from femihcp.problem.measurements import Map
from femihcp.problem.quantities import number

#: Where there is detail, the mesh carries half of a wave of this wavenumber × element size: four elements to a wave.
#: Quadratic elements err by 2% of such a wave, and so does a plane wall where the radius is 15 elements.
CARRIED = 1.5
#: The finest such wave that the elements can follow at all.
FINEST = 3.5
#: So many solves give the body's response to a uniform load to 0.2%.
UNIFORM_TERMS = 5
#: So many pictures of noise give its level in any window, and the scatter of that level.
NOISE_SAMPLES = 4
#: Fewer readings than this, or than this share of the nodes under them, cannot show what the mesh lacks.
_LEAST_READINGS, _LEAST_FOR_EACH_NODE = 100, 0.5
#: Detail below this share of the rise, rms, is not looked into; nor a lone spot below the second.
_NEGLIGIBLE, _NEGLIGIBLE_SPOT = 5e-4, 4e-3
#: Noise reaches so many standard deviations in one of 500 million cells.
_SIGMAS = 6.0
#: The longest edge of a usual triangle, over that of an equilateral one of the same area.
_LONGEST_EDGE = 1.2
#: Where the nodes on an element's edges differ from those at its corners, the field has this rms share of that step.
_RMS_OF_BEND = 0.3
#: What the mesh cannot follow aliases in earnest once it has this many times the variance of the noise.
_ALIASING = 20.0
#: A ripple of less than the first share of the rise does not lower a reading's weight in a spline. No reading is
#: divided by less than the second share of the largest rise.
_SLIGHT_RIPPLE, _LEAST_RISE = 2e-3, 0.01
#: A spline that halves waves this many times shorter than the finest is as good as bare.
_BARE = 3.0
#: Sizes and densities are averaged in windows that hold so many nodes.
_POOLED_NODES = 30
#: Round the axis of a body of revolution, readings within this share of their spacing are one point of its meridian.
_MERGED = 0.6


def can_show_detail(model: ElementModel, points: Array, heated: str, size: float, source: Map) -> bool:
    """Whether readings at these points are many enough, and so near the heated boundary that a wave of a few elements
    of this size reaches them. From half an element away it has faded to a fifth.
    """
    if len(points) < _LEAST_READINGS:
        return False
    if source.boundary == heated:
        return number(source.depth) < size / 2
    sample = points[:: len(points) // _LEAST_READINGS]
    return bool(np.median(model.probe(Places(sample, heated)).moved) < size / 2)


class Picture:
    """The points of a map that are `valid`, with the standard deviation `sd` (points,) of their noise.

    `coarsest` is the size of the elements as far as the estimator uses them, if that is more than the mesh's own.
    """

    def __init__(self, experiment: Experiment, item: Observation, valid: Flags, sd: Array, coarsest: float = 0.0):
        assert isinstance(item.source, Map)
        self.experiment = experiment
        self.item = item
        self.source = item.source
        self.rows = np.flatnonzero(valid)
        self.sd = sd[self.rows]
        self.coarsest = coarsest
        self.model = experiment.elements(experiment.nominal)
        places = experiment.places(item, experiment.nominal)
        self.places: Places = replace(places, depth=0.0) if places.depth else places
        space = self.model.space
        self._face = space.face(self.source.boundary)
        surface = surface_of(space.points, self._face.facets, "r" in axes_of(space.body))
        self.block = MapBlock("", self.source.boundary, "", surface, slice(0, len(surface.points)))
        self.sampler: Sparse = self.model.probe(self.places).matrix[self.rows][:, self._face.nodes]
        self._touched = np.bincount(self.sampler.indices, minlength=self.block.size) > 0

    @cached_property
    def feet(self) -> Feet:
        """Of all the map's points."""
        return feet_of(self.model.space.mesh, self.places)

    @cached_property
    def merged(self) -> Indices | None:
        """On a body of revolution that is seen from the side: for each valid point, the point of the meridian."""
        if not self.block.surface.axisymmetric or (self.source.camera is None and len(self.source.coordinates) < 3):
            return None
        spacing = data_spacing(self.source, self.experiment.nominal.body) or math.inf
        return cells_of(self.item.layout.points[self.rows], _MERGED * spacing)

    def pooled(self, nodal: Array, seen: Flags | None = None) -> Array:
        """The local mean of values at the nodes; where none is `seen` nearby, their mean."""
        weights = np.ones(len(nodal)) if seen is None else seen.astype(float)
        smooth = self.block.local_mean(max(len(nodal) / _POOLED_NODES, 1.0), np.ones(len(nodal), dtype=bool))
        return (smooth(weights * nodal) + 1e-6 * np.average(nodal, weights=weights)) / (smooth(weights) + 1e-6)

    @cached_property
    def sizes(self) -> Array:
        """Of the elements round each node. It is the longest edge that limits the waves which they can carry."""
        surface = self.block.surface
        longest = self._edges.max(axis=1) / (_LONGEST_EDGE if surface.dimension == 2 else 1.0)
        totals = np.bincount(surface.facets.ravel(), np.repeat(longest, surface.facets.shape[1]))
        return np.maximum(self.pooled(totals / np.bincount(surface.facets.ravel())), self.coarsest)

    @cached_property
    def size(self) -> float:
        """Of the coarser elements under the readings."""
        return float(np.quantile(self.sizes[self._touched], 0.9))

    @cached_property
    def _edges(self) -> Array:
        corners = self.block.surface.points[simplices.vertices_of(self.block.surface.facets)]
        return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)

    @cached_property
    def _shares(self) -> Sparse:
        """As the `sampler`, but with no negative weight."""
        return sparse.csr_array(sparse.diags_array(1 / abs(self.sampler).sum(axis=1)) @ abs(self.sampler))

    def smoothed(self, columns: Array) -> Array:
        """Pictures (valid points, k), averaged over about an element."""
        return self._shares @ (self._shares.T @ columns / np.maximum(self._shares.sum(axis=0), 1e-300)[:, None])

    @cached_property
    def readings_per_node(self) -> Array:
        """Round each valid point."""
        counts = self._shares.sum(axis=0)
        return np.maximum(self._shares @ self.pooled(counts, counts > 0), 1.0)

    def at_points(self, field: Array) -> Array:
        """From the whole body's nodes to the valid points of the surface."""
        return self.sampler @ field[self._face.nodes]

    def densities(self, weights: Array) -> Array:
        """At each node, the valid points' `weights` for each unit of the surface.

        Their mean is geometric, since they may differ by decades across a joint.
        """
        shares = self._shares
        counts = shares.sum(axis=0)
        logarithms = np.log(weights + 1e-12 * weights.mean()) @ shares / np.maximum(counts, 1e-300)
        return self.pooled(counts / self.block.surface.areas, counts > 0) * np.exp(self.pooled(logarithms, counts > 0))

    def remainder(self, weights: Array, wavenumbers: Array | float) -> Callable[[Array], Array]:
        """A function that takes from pictures (valid points, k) their `spline`."""
        spline = self.spline(weights, wavenumbers)
        return lambda columns: columns - self.sampler @ spline(columns)

    def spline(self, weights: Array, wavenumbers: Array | float) -> Callable[[Array], Array]:
        """A function that fits a thin-plate spline (nodes, k) to pictures (valid points, k).

        The spline halves waves of these `wavenumbers` (nodes,). `weights` are those of the points in its fit.
        """
        roughness = self.block.roughness(wavenumbers**4 / self.densities(weights))
        gather = sparse.csr_array(self.sampler.T @ sparse.diags_array(weights))
        normal = gather @ self.sampler + roughness.T @ roughness
        # A part of the boundary that no reading reaches would leave the matrix singular.
        solve = factorize(normal + sparse.diags_array(1e-12 * normal.diagonal() + 1e-300), Work())
        return lambda columns: solve(gather @ columns)

    @cached_property
    def noise(self) -> Array:
        """Pictures (valid points, samples) of the noise alone."""
        random = np.random.default_rng([self.experiment.problem.seed, 2])
        drawn = self.item.noise.spatial.sample(self.item.layout, NOISE_SAMPLES, random)
        return self.sd[:, None] * drawn[:, self.rows].T

    def allow_for_meridians(self, columns: Array) -> None:
        """What differs round the axis in these pictures (valid points, k) is no detail, so it counts as noise."""
        if (merged := self.merged) is not None and (freedom := len(merged) - merged.max() - 1):
            means = (
                np.column_stack([np.bincount(merged, column) for column in columns.T]) / np.bincount(merged)[:, None]
            )
            self.sd = np.maximum(self.sd, math.sqrt(np.sum((columns - means[merged]) ** 2, axis=0).max() / freedom))

    @cached_property
    def _spacing(self) -> float:
        spacing = data_spacing(self.source, self.experiment.nominal.body) if self.merged is not None else None
        return spacing or spacing_of(self.item.layout.points[self.rows]) or self.block.surface.element_size

    def _followed(self, sizes: Array | float) -> Array:
        """The wavenumber at which to smooth a spline, so that it leaves what elements of these sizes cannot follow.

        Any smoothing straightens a field at its rim, which would pass for detail. So there is as little as the
        readings allow: where they are as few as the nodes, a bare spline would pass through them all.
        """
        least = FINEST / sizes
        return np.asarray(least if self.coarsest else np.clip(FINEST / (2 * self._spacing), least, _BARE * least))

    def holds_detail(self, columns: Array, rises: Array, smoothed: bool = False) -> bool:
        """Whether any of the pictures (valid points, k) has more than noise in waves that the mesh would lose.

        `rises` (k,) is the size of each picture. A map that is `smoothed` also loses what its weakest smoothing takes,
        chiefly the field's curvature at the rim. That counts where it is more than the noise over the whole picture.
        """
        if len(self.rows) < _LEAST_FOR_EACH_NODE * self._touched.sum():
            return False
        size = max(self.block.surface.element_size, self.coarsest)
        remainder = self.remainder(self.sd**-2, self._followed(size))
        left = remainder(columns)
        self.allow_for_meridians(left)
        left = np.hstack([left, remainder(self.noise)])
        points = self.item.layout.points[self.rows]
        cell = max(self._spacing, size / 64)
        cells = cell * 2.0 ** np.arange(1 + max(0, math.floor(math.log2(size / cell))))
        if any(_stands_out(left, self.sd, cells_of(points, cell), rises) for cell in cells):
            return True
        if not smoothed:
            return False
        left = self.remainder(self.sd**-2, FINEST / size)(np.hstack([columns, self.noise]))
        return _stands_out(left, self.sd, cells_of(points, max(self._spacing, size / 2)), rises, spots=False)

    def left_by_spline(self, uniform: Array, ripple: Array, wavenumbers: Array) -> Callable[[Array], Array]:
        """As `remainder`, but across joints for the pictures' ratio to the rise under a uniform load.

        `uniform` and `ripple` are as for `ripple`.
        """
        if not np.ptp(self.feet.materials(self.model.space.mesh, self.experiment.nominal)):
            return self.remainder(self.sd**-2, wavenumbers)
        rises = np.abs(self.at_points(uniform))
        rises = np.maximum(rises, _LEAST_RISE * rises.max())[:, None]
        remainder = self.remainder(1 / (ripple**2 + _SLIGHT_RIPPLE**2), wavenumbers)
        return lambda columns: rises * remainder(columns / rises)

    def carried(self, columns: Array, uniform: Array, ripple: Array, is_bare: bool = False) -> Array:
        """The wavenumber (nodes,) that the mesh is to halve, for these pictures (valid points, k).

        Where they hold detail that would alias, it is that of `CARRIED`. Elsewhere the mesh takes all that it can, as
        it knows the edges, holes and joints that a plane wall does not. A fit that `is_bare` can follow more
        than a map.
        """
        left = self.left_by_spline(uniform, ripple, self._followed(self.sizes))(columns)
        expected = self.sd[:, None] ** 2 + (ripple[:, None] * self.smoothed(np.abs(columns))) ** 2
        counts = self._shares.sum(axis=0)
        excess = (left**2 / expected).max(axis=1) @ self._shares / np.maximum(counts, 1e-300)
        shares = np.log(self.pooled(excess, counts > 0).clip(1, _ALIASING)) / math.log(_ALIASING)
        finest = self._followed(self.sizes) if is_bare else FINEST / self.sizes
        return finest ** (1 - shares) * (CARRIED / self.sizes) ** shares

    def ripple(self, uniform: Array) -> Array:
        """The mesh's error along the surface, as a share of the rise at each valid point.

        `uniform` is the rise at the body's nodes under a uniform load. It bends within an element only where the body
        has a joint or an edge. Across such a boundary layer of depth δ, a quadratic element of height h errs by about
        its own quadratic term times  ½ h/(h + 6δ):  that is within 30% of the exact figure for an exponential.
        What bends in most elements alike is the mesh's own doing, and all of that is error.
        """
        surface, experiment = self.block.surface, self.experiment
        rises = uniform[self._face.nodes][surface.facets]
        ends = np.array(simplices.EDGES[surface.dimension])
        bends = np.abs(rises[:, surface.dimension + 1 :] - rises[:, ends].mean(axis=2)).max(axis=1)
        heights = simplices.measures(surface.points, simplices.vertices_of(surface.facets))
        heights = heights if surface.dimension == 1 else 2 * heights / self._edges.max(axis=1)
        diffusivities = diffusivities_under(self.model.space.mesh, self.source.boundary, experiment.sizing)
        depths = np.sqrt(np.array(diffusivities) * (self.item.times[-1] - experiment.start))
        facets = self.feet.found.index[self.rows]
        bends /= np.maximum(np.abs(rises).mean(axis=1), 1e-300)
        shares = (bends * heights / (heights + 6 * depths) / 2)[facets]
        # Weights that changed from one element to the next would alias the detail.
        return np.maximum(self.smoothed(shares[:, None])[:, 0], _RMS_OF_BEND * np.median(bends[facets]))


def _stands_out(left: Array, sd: Array, cells: Indices, rises: Array, spots: bool = True) -> bool:
    """In the means over some cells, of pictures (points, k) whose last columns are noise alone."""
    weights = np.bincount(cells, sd**-2)
    means = np.column_stack([np.bincount(cells, column / sd**2) for column in left.T]) / weights[:, None]
    squares = means[:, : len(rises)] ** 2
    noise = np.mean(weights[:, None] * means[:, len(rises) :] ** 2) / weights[:, None]
    by_chance = _SIGMAS * math.sqrt(2 / len(weights))
    everywhere = np.mean(squares / (noise * (NOISE_KNOWN_WITHIN + by_chance) + (_NEGLIGIBLE * rises) ** 2), axis=0) > 1
    somewhere = squares > NOISE_KNOWN_WITHIN * _SIGMAS**2 * noise + (_NEGLIGIBLE_SPOT * rises) ** 2
    return bool(everywhere.any() or (spots and somewhere.any()))
