"""What the estimators of maps share: the unknown fields as one vector, and the readings beside the model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from femihcp.conduction.loads import SurfaceField
from femihcp.conduction.model import Laws
from femihcp.conduction.sensitivity import SnapshotSensitivity
from femihcp.geometry.sizing import spacing_of
from femihcp.geometry.surface import Surface, surface_of
from femihcp.instruments.observations import Observation
from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.problem import checkpoints
from femihcp.problem.arrays import Array, Indices, Sparse
from femihcp.problem.frames import axes_of
from femihcp.problem.measurements import Map
from femihcp.problem.quantities import Quantity, number


@dataclass(frozen=True, eq=False)
class Field:
    """One unknown map, and its `part` of the vector of all nodal values."""

    path: str
    boundary: str
    key: str
    surface: Surface
    part: slice


@dataclass(frozen=True, eq=False)
class View:
    """The valid readings of one snapshot, the matrix that reads the model there, and their `part` of all readings."""

    observation: Observation
    boundary: str
    depth: float
    time: float
    reader: Sparse
    points: Array
    part: slice


class MapProblem:
    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.model = experiment, experiment.elements(experiment.nominal)
        self.fields, self.views = list(self._fields()), list(self._views())
        self.size = self.fields[-1].part.stop
        self.measured = np.concatenate([view.observation.values[view.observation.valid] for view in self.views])
        self.points = np.vstack([view.points for view in self.views])
        self.initial = np.concatenate([view.reader @ self.model.space.initial for view in self.views])
        self.times = sorted({view.time for view in self.views})
        self._latest: tuple[Array, dict[str, Quantity]] | None = None
        self.relief: Array = np.ones(self.size)
        self._seen: dict[str, Array] = {}

    def _fields(self) -> Iterator[Field]:
        space, first = self.model.space, 0
        for path in self.experiment.unknowns:
            name, key = boundary_and_key(path)
            surface = surface_of(space.points, space.face(name).facets, "r" in axes_of(space.body))
            yield Field(path, name, key, surface, slice(first, first := first + len(surface.points)))

    def _views(self) -> Iterator[View]:
        first = 0
        for item in self.experiment.fitted:
            if isinstance(item.source, Map):
                probe = self.model.probe(self.experiment.places(item, self.experiment.nominal))
                rows, depth = np.flatnonzero(item.valid[0]), number(item.source.depth)
                part = slice(first, first := first + len(rows))
                yield View(
                    item,
                    item.source.boundary,
                    depth,
                    float(item.times[0]),
                    probe.matrix[rows],
                    probe.points[rows],
                    part,
                )

    def quantities(self, vector: Array) -> dict[str, Quantity]:
        # The model knows laws that it has just solved by their identity.
        if self._latest is None or self._latest[0] is not vector:
            self._latest = vector, {field.path: SurfaceField(vector[field.part]) for field in self.fields}
        return self._latest[1]

    def first_values(self) -> Array:
        """Where an interrupted run had got to; else the earlier solution; else the guesses."""
        if "values" in (kept := checkpoints.restore("map")) and not self.experiment.earlier:
            return kept["values"]
        earlier, vector = self.experiment.earlier, np.empty(self.size)
        for field in self.fields:
            values = getattr(earlier.values[field.path], "values", ()) if earlier else ()
            vector[field.part] = (
                values if len(values) == len(field.surface.points) else self.experiment.stand_ins[field.path]
            )
        return vector

    def laws(self, vector: Array) -> Laws:
        # Plain zeros let the model see that there is nothing to solve, or to factorise again.
        values = self.quantities(vector) if vector.any() else {field.path: 0.0 for field in self.fields}
        return self.experiment.known(values).boundaries

    def predict(self, vector: Array) -> Array:
        laws = self.laws(vector)
        return np.concatenate([view.reader @ self.model.snapshot(laws, view.time).final for view in self.views])

    def sensitivities(self, vector: Array) -> dict[float, SnapshotSensitivity]:
        inputs = [(field.boundary, field.key) for field in self.fields]
        return {time: SnapshotSensitivity(self.model, self.laws(vector), inputs, time) for time in self.times}

    def sd(self, predicted: Array | None, floor: float) -> Array:
        sds = []
        for view in self.views:
            fitted = view.observation.values.copy()
            if predicted is not None:
                fitted[view.observation.valid] = predicted[view.part]
            sds.append(view.observation.sd(fitted, floor)[view.observation.valid])
        return np.concatenate(sds)

    def clip(self, vector: Array) -> Array:
        clipped = vector.copy()
        for field in self.fields:
            unknown = self.experiment.unknowns[field.path]
            if unknown.min is not None or unknown.max is not None:
                clipped[field.part] = np.clip(vector[field.part], unknown.min, unknown.max)
        return clipped

    def bound_warnings(self, unbounded: Array, sd: Array) -> Iterator[str]:
        """Noise passes a bound that the truth only touches, so it takes three standard deviations to be named."""
        excess = np.abs(unbounded - self.clip(unbounded))
        for field in self.fields:
            passed, areas = (excess > 3 * sd)[field.part] & (self.seen(field) > 0), field.surface.areas
            if passed.any():
                wanted = unbounded[field.part][np.argmax(passed * excess[field.part])]
                percent = 100 * areas @ passed / areas.sum()
                yield (
                    f"{field.path} is cut off at its bounds on {percent:.3g}% of the surface, "
                    f"where the readings ask for values as far as {wanted:.4g}. Widen min and max, or check the model."
                )

    @cached_property
    def on_heated_face(self) -> bool:
        """Whether every reading is on, or just under, a boundary that is being estimated."""
        sizes = {field.boundary: field.surface.element_size for field in self.fields}
        return all(view.boundary in sizes and view.depth <= 0.1 * sizes[view.boundary] for view in self.views)

    @cached_property
    def nearest_nodes(self) -> Indices:
        """For each reading, the nearest unknown: on its own boundary if that has any."""
        found = []
        for view in self.views:
            fields = [field for field in self.fields if field.boundary == view.boundary] or self.fields
            numbers = np.concatenate([np.arange(self.size)[field.part] for field in fields])
            found.append(numbers[KDTree(np.vstack([field.surface.points for field in fields])).query(view.points)[1]])
        return np.concatenate(found)

    @cached_property
    def sampler(self) -> Sparse:
        """From the unknowns to the readings' points: exactly for readings on an unknown boundary, else from the
        nearest.
        """
        fields, blocks = {field.boundary: field for field in self.fields}, []
        for view in self.views:
            if (field := fields.get(view.boundary)) is None or view.depth:
                nearest = self.nearest_nodes[view.part]
                blocks.append(sparse.eye_array(self.size, format="csr")[nearest])
            else:
                own = view.reader[:, self.model.space.face(field.boundary).nodes]
                blocks.append(own @ sparse.eye_array(own.shape[1], self.size, k=field.part.start))
        return sparse.vstack(blocks, format="csr")

    def relieve(self, relief: Array) -> None:
        """Divide the penalty by this factor at each node."""
        if not np.array_equal(relief, self.relief):
            self.relief = relief
            self.__dict__.pop("bending", None)

    @cached_property
    def bending(self) -> Sparse:
        plain = sparse.block_diag([field.surface.bending for field in self.fields], format="csr")
        by_row = (plain**2 @ self.relief) / (plain**2).sum(axis=1)
        return sparse.csr_array(sparse.diags_array(by_row**-0.5) @ plain)

    def roughness(self, values: Array) -> Array:
        """The penalty for a unit weight, shared out among the nodes."""
        squares = self.bending**2
        return ((self.bending @ values) ** 2 / squares.sum(axis=1)) @ squares

    def by_node(self, values: Array) -> Array:
        """One value for each field, repeated for its nodes."""
        return np.repeat(values, [len(field.surface.points) for field in self.fields])

    def seen(self, field: Field) -> Array:
        """1 at nodes with a reading near them, or straight behind them; 0 where only the smoothing speaks."""
        if field.path not in self._seen:
            self._seen[field.path] = self._find_seen(field)
        return self._seen[field.path]

    def _find_seen(self, field: Field) -> Array:
        nodes, surface = field.surface.points, field.surface
        seen = np.zeros(len(nodes), dtype=bool)
        for view in self.views:
            reach = max(2.5 * (spacing_of(view.points) or 0), 0.75 * surface.element_size)
            if view.boundary == field.boundary:
                seen |= KDTree(view.points).query(nodes)[0] <= reach + view.depth
            elif all(other.boundary != view.boundary for other in self.fields):
                facing = nodes[KDTree(nodes).query(view.points)[1]]
                seen |= KDTree(facing).query(nodes)[0] <= 1.5 * reach
        return seen.astype(float)
