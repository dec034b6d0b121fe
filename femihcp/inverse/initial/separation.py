"""Telling the body's temperature from the camera's pattern, in pictures that were taken before the heating.

    picture = a smooth field u on the surface + the pixels' own offsets + stripes

    minimise  Σ ((picture − u − stripes)/sd)² + ‖stripes‖² + weight × (‖bending u‖² + ‖∇u‖²/extent²)

The weight maximises the evidence. The body's part must also diffuse. So where the baseline is long enough to show
that the field does not, the weight is raised until it does, or until its diffusion would be too slight to see.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femihcp.conduction.model import Work
from femihcp.conduction.solvers import Smoothers, Solve, factorize
from femihcp.geometry.mesh import Mesh
from femihcp.geometry.surface import surface_of
from femihcp.instruments.baseline import Baseline
from femihcp.instruments.spatial import noise_of_snapshot
from femihcp.inverse.evidence import maximise_evidence
from femihcp.inverse.initial.field import SeenSurface
from femihcp.inverse.posterior import Evidence
from femihcp.problem import bodies
from femihcp.problem.arrays import Array, Flags, Sparse
from femihcp.problem.bodies import Body
from femihcp.problem.frames import axes_of, variables_at

#: The smoothing acts over at least this share of an element, and at most so many times the surface's extent.
_LEAST_LENGTH, _MOST_LENGTH = 0.2, 2.0
#: So many random probes give the evidence's trace, and the weight is found to this tolerance in its logarithm.
_PROBES, _TOLERANCE = 6, 0.4
#: Exact pictures are given this share of the rise as their noise.
_LEAST_NOISE = 1e-4
#: K. Two cameras that see one surface may differ by about this much.
_BETWEEN_CAMERAS = 1.0
#: A field is the body's while the baseline may show this share of its diffusion, within so many standard errors. The
#: share allows for a diffusivity that is rounded, and for curvature.
_LEAST_SHARE, _SIGNIFICANT = 0.5, 4.0
#: Each step of that search lengthens the smoothing by half.
_WEIGHT_STEP = 5.0
#: Pure noise explains about 1 of χ² for each parameter that it fixes. A pattern must explain so many, and so many more.
_BY_CHANCE_EACH, _BY_CHANCE = 3.0, 16.0


class Diffusion(NamedTuple):
    """The baseline changes by this `share` of what the slowest conduction would do to a field, with this `error`."""

    share: float
    error: float

    @property
    def is_seen(self) -> bool:
        return self.share > max(_SIGNIFICANT * self.error, _LEAST_SHARE)

    @property
    def is_unlikely(self) -> bool:
        """Whether the baseline speaks more for no diffusion than for any, and is two errors short of the slowest."""
        return self.share < min(_LEAST_SHARE, 1 - 2 * self.error)

    @property
    def is_absent(self) -> bool:
        return self.share + _SIGNIFICANT * self.error < _LEAST_SHARE


def seen_surface(body: Body, mesh: Mesh, boundaries: Sequence[str]) -> SeenSurface:
    """A block's front and back are one surface, since its temperature is taken as uniform in depth."""
    axes = axes_of(body, mesh.dimension)
    if isinstance(body, bodies.Block) and set(boundaries) <= {"front", "back"}:
        return SeenSurface(surface_of(mesh.points[:, :-1], mesh.boundaries["front"], False), axes[:-1])
    facets = np.vstack([mesh.boundaries[name] for name in dict.fromkeys(boundaries)])
    return SeenSurface(surface_of(mesh.points, facets, "r" in axes), axes)


class Separation:
    """Of the `pictures` (points,) of some baselines. `diffusivities` are the body's least and greatest."""

    def __init__(
        self,
        body: Body,
        mesh: Mesh,
        baselines: Sequence[Baseline],
        pictures: Sequence[Array],
        diffusivities: tuple[float, float],
    ) -> None:
        self.baselines = baselines
        self.diffusivities = diffusivities
        self.seen = seen_surface(body, mesh, [getattr(each.item.source, "boundary", "") for each in baselines])
        surface = self.seen.surface
        self.samplers = [self.seen.sampler(variables_at(body, each.item.layout.points))[0] for each in baselines]
        self.level = float(np.nanmean(np.concatenate(pictures)))
        self._size = len(surface.points)
        self._smoothers = Smoothers(surface.areas, surface.laplacian)
        self._extent = float(np.linalg.norm(np.ptp(surface.points, axis=0)))
        self._weigh(pictures)
        # The last term only settles a separate piece of surface that has no reading.
        self._penalty = surface.bending.T @ surface.bending + surface.laplacian / self._extent**2
        self._penalty += sparse.diags_array(surface.areas) / self._extent**4
        self._latest: tuple[float, Solve] | None = None
        self._choose_weight()

    def _weigh(self, pictures: Sequence[Array]) -> None:
        """The whitened design (readings, nodes + patterns) and readings; and the `scatters` of the pictures' pixels."""
        readers: list[Sparse] = []
        patterns: list[Sparse] = []
        readings = []
        self.scatters = []
        for index, (each, picture) in enumerate(zip(self.baselines, pictures, strict=True)):
            valid = np.flatnonzero(np.isfinite(picture))
            sd, spatial = noise_of_snapshot(each.item.layout, picture, each.rise)
            white = max(sd * spatial.white_factor, _LEAST_NOISE * each.rise, each.item.step / math.sqrt(12), 1e-9)
            own_offset = sparse.csr_array(np.full((len(picture), min(index, 1)), _BETWEEN_CAMERAS))
            common = sparse.hstack([sd * spatial.common_patterns(each.item.layout), own_offset], format="csr")
            readers.append(self.samplers[index][valid] / white)
            patterns.append(common[valid] / white)
            readings.append((picture[valid] - self.level) / white)
            self.scatters.append(sd)
        self._reader = sparse.vstack(readers, format="csr")
        self._design = sparse.hstack([self._reader, sparse.block_diag(patterns)], format="csr")
        self._normal = self._design.T @ self._design
        self._readings = np.concatenate(readings)
        #: The nodes that have readings in their own facets.
        self.is_read: Flags = (self._reader**2).sum(axis=0) > 0

    def _solve(self, right: Array, weight: float) -> Array:
        """The field's part (nodes, k) of the solution."""
        if self._latest is None or self._latest[0] != weight:
            prior = sparse.block_diag([weight * self._penalty, sparse.eye_array(len(right) - self._size)])
            self._latest = weight, factorize(self._normal + prior, Work())
        return self._latest[1](right)[: self._size]

    def _choose_weight(self) -> None:
        surface = self.seen.surface
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(self._readings), _PROBES))
        # The uniform part is as good as free, and is not counted.
        uniform = self._reader.sum(axis=1)
        probes -= np.outer(uniform, uniform @ probes) / (uniform @ uniform)
        right = self._design.T @ np.column_stack([self._readings, probes])

        def evidence_at(weights: Array) -> Evidence:
            found = self._solve(right, float(weights[0]))
            self._deviations = found[:, 0]
            self._determined = float(np.sum(found[:, 1:] * right[: self._size, 1:])) / _PROBES
            return Evidence(np.array([self._determined]), weights * (found[:, 0] @ (self._penalty @ found[:, 0])))

        density = np.array([uniform @ uniform / (surface.areas @ self.is_read)])
        lengths = surface.element_size, _LEAST_LENGTH * surface.element_size, _MOST_LENGTH * self._extent
        first, lowest, highest = (density * length**4 for length in lengths)
        weights = maximise_evidence(evidence_at, first, lowest, highest, _TOLERANCE).values
        while weights[0] < highest[0] and self.diffusion().is_absent:
            weights = _WEIGHT_STEP * weights
            evidence_at(weights)
        self._weight = float(weights[0])

    @property
    def field(self) -> Array:
        """(nodes,). Where nothing was read, it stays within the range of what was."""
        return self.level + self._within_range(self._deviations)

    def _within_range(self, values: Array) -> Array:
        return np.clip(values, values[self.is_read].min(), values[self.is_read].max())

    @cached_property
    def is_uniform(self) -> bool:
        """Whether the field has no more pattern than noise would give it."""
        deviations = self._deviations - self._deviations[self.is_read].mean()
        explained = float(np.sum((self._reader @ deviations) ** 2))
        return explained < _BY_CHANCE_EACH * self._determined + _BY_CHANCE

    def diffused(self, values: Array, squared_length: float) -> Array:
        """How nodal values change by conduction along the surface, over diffusivity × time: one implicit step."""
        centred = values - values.mean()
        return self._smoothers.over(math.sqrt(squared_length))(centred) - centred

    def predicted_change(self, index: int) -> Array | None:
        """Of one baseline's points between its halves, under the slowest conduction."""
        if (change := self.baselines[index].change) is None:
            return None
        return np.asarray(self.samplers[index] @ self.diffused(self.field, self.diffusivities[0] * change[1]))

    def diffusion(self) -> Diffusion:
        """By regression of the baselines' changes on those predicted.

        A camera's pattern wanders in patches, so the error is the larger of what the pixels and the tiles show.
        """
        tiles: list[tuple[Array, Array]] = []
        for index, each in enumerate(self.baselines):
            if each.change is not None and (predicted := self.predicted_change(index)) is not None:
                valid = np.isfinite(each.change[0])
                observed = each.change[0] - each.change[0][valid].mean() if valid.any() else each.change[0]
                tiles += [(predicted[tile[valid[tile]]], observed[tile[valid[tile]]]) for tile in each.tiles]
        if not (power := sum(float(own @ own) for own, _ in tiles)):
            return Diffusion(0.0, math.inf)
        share = sum(float(own @ seen) for own, seen in tiles) / power
        terms = [own * (seen - share * own) for own, seen in tiles]
        variance = max(sum(float(term @ term) for term in terms), sum(float(term.sum()) ** 2 for term in terms))
        return Diffusion(share, math.sqrt(variance) / power)

    def error_samples(self, count: int, random: np.random.Generator) -> list[Array]:
        """Draws (nodes,) of the field's error, from its posterior."""
        bending = self.seen.surface.bending
        right = self._design.T @ random.standard_normal((len(self._readings), count))
        right[: self._size] += math.sqrt(self._weight) * (bending.T @ random.standard_normal((bending.shape[0], count)))
        right[self._size :] += random.standard_normal((len(right) - self._size, count))
        return [self._within_range(sample) for sample in self._solve(right, self._weight).T]
