"""An array's problem on one clock: its channels, its faces, and the forward solution under any fields."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from femihcp.conduction.factory import is_linear
from femihcp.conduction.loads import SurfaceField
from femihcp.conduction.model import Places
from femihcp.instruments.layout import Layout, listed
from femihcp.instruments.response import Blur
from femihcp.inverse.array_choice import MOST_POINTS, is_sparse
from femihcp.inverse.arrays.channels import BinnedChannels, group_of
from femihcp.inverse.arrays.clock import along_lines, between_knots, finest_clock
from femihcp.inverse.arrays.faces import ArrayFace
from femihcp.inverse.experiment import Experiment, Values, boundary_and_key
from femihcp.inverse.gauss_newton import require_possible
from femihcp.problem.arrays import Array
from femihcp.problem.formula import Variables
from femihcp.problem.limits import require_memory
from femihcp.problem.measurements import Map, blur_of
from femihcp.problem.quantities import Quantity, evaluate

#: Pictures are cut into so many patches in all, for a movie. A map can afford as many as a table may have points.
_MOVIE_PATCHES = 36
#: The reduced model has about so many states for each channel, and this many matrices of that size for each knot.
_STATES_PER_CHANNEL, _MATRICES = 14, {True: 1.0, False: 3.0}


@dataclass(frozen=True, eq=False)
class ArrayMovie:
    """Nodal `values` (times, nodes) on one boundary, linear between the `times`; and exact ones at some `points`."""

    times: Array
    values: Array
    at_points: Array | None = None
    points: Array | None = None
    variables = frozenset({"surface", "t"})

    def __call__(self, variables: Variables) -> Any:
        wanted = np.asarray(variables["t"])
        wanted = wanted.ravel() if wanted.ndim else wanted
        if self.at_points is not None and variables.get("map_points") is self.points:
            return along_lines(self.times, self.at_points, wanted)
        return (variables["surface"] @ along_lines(self.times, self.values, wanted).T).T


@dataclass(frozen=True, eq=False)
class ArrayState:
    """The faces' nodal `values` side by side (times or 1, nodes), the same as `quantities` by path, the temperatures
    `fields` (times, nodes) under them, and each fitted observation's predicted record and `residuals`.
    """

    values: Array
    quantities: dict[str, Quantity]
    fields: Array
    records: list[Array]
    residuals: list[Array]
    residual: float


def station_layout(experiment: Experiment) -> Layout:
    """The points whose nearest ones on a boundary are given as its results: a picture's, or else those of all the
    sensors and then of the tables.
    """
    items = experiment.observations
    pictures = [item for item in items if isinstance(item.source, Map) and not is_sparse(item.source)]
    if pictures or len(items) == 1:
        return (pictures or items)[0].layout
    ordered = sorted(items, key=lambda item: isinstance(item.source, Map))
    return listed(np.vstack([item.layout.points for item in ordered]))


class SensorArray:
    """What does not depend on the clock. `reader` (channels, nodes) gives the temperature that each channel feels."""

    def __init__(self, experiment: Experiment, is_movie: bool | None = None) -> None:
        self.experiment = experiment
        fitted, nominal = experiment.fitted, experiment.nominal
        fields = {path: it.estimate for path, it in experiment.unknowns.items() if it.estimate in ("map", "movie")}
        self.is_movie = "movie" in fields.values() if is_movie is None else is_movie
        self.is_linear = is_linear(nominal) and not any(path.endswith(".h") for path in fields)
        self.model = experiment.elements(nominal)
        self.floor = experiment.floor(self.model)
        pictures = sum(isinstance(item.source, Map) and not is_sparse(item.source) for item in fitted)
        patches = (_MOVIE_PATCHES if self.is_movie else MOST_POINTS) // max(pictures, 1)
        self.groups = [group_of(item, patches) for item in fitted]
        rows = []
        for group in self.groups:
            item, means = group.item, group.means
            if blur := blur_of(item.source):
                means = sparse.csr_array(Blur(item.layout, blur).transpose(means.toarray()))
            rows.append(means @ self.model.probe(experiment.places(item, nominal)).matrix)
        self.reader = sparse.vstack(rows, format="csr")
        points = self.reader @ self.model.space.points
        depths = np.array([self.model.probe(Places(points, boundary_and_key(path)[0])).moved for path in fields])
        nearest = depths.argmin(axis=0)
        self.faces = [ArrayFace(self.model, path, points, nearest == index) for index, path in enumerate(fields)]
        ends = np.cumsum([len(face.points) for face in self.faces]).tolist()
        #: Where each face is among the nodal values.
        self.parts = [slice(end - len(face.points), end) for face, end in zip(self.faces, ends, strict=True)]

    @cached_property
    def finest(self) -> Array:
        return finest_clock(self.experiment.fitted, self.experiment.start)


class ArrayProblem:
    def __init__(self, array: SensorArray, times: Array) -> None:
        self.array = array
        self.times = times
        count = array.reader.shape[0]
        each = _MATRICES[array.is_linear] * (_STATES_PER_CHANNEL * count) ** 2 + 2 * array.model.space.size
        what = f"{count} sensors at {len(times):,} times"
        require_memory(8.0 * each * len(times), what, "Narrow start and end, or use fewer sensors.", "sensors")
        self.channels = BinnedChannels(array.groups, times, array.floor, array.is_movie)

    def nodal(self, values: Values) -> Array:
        """Any known quantities by path, as the `values` of a state."""
        times = self.times[:, None] if self.array.is_movie else self.times[-1:, None]
        found = []
        for face in self.array.faces:
            variables = {"surface": sparse.eye_array(len(face.points)), "t": times}
            found.append(evaluate(values[face.path], variables) + np.zeros((len(times), len(face.points))))
        return np.hstack(found)

    def quantity(self, nodal: Array) -> Quantity:
        return ArrayMovie(self.times, nodal) if self.array.is_movie else SurfaceField(nodal[0])

    def quantities(self, values: Array) -> dict[str, Quantity]:
        pairs = zip(self.array.faces, self.array.parts, strict=True)
        return {face.path: self.quantity(values[:, part]) for face, part in pairs}

    def at_rest(self) -> ArrayState:
        """Under the guesses."""
        guesses = {face.path: self.array.experiment.stand_ins[face.path] for face in self.array.faces}
        return self._state(self.nodal(guesses), dict(guesses))

    def under(self, values: Array) -> ArrayState:
        """Raises `ComputationError` if these values take a nonlinear model to an impossible temperature."""
        return self._state(values, self.quantities(values))

    def _state(self, values: Array, quantities: dict[str, Quantity]) -> ArrayState:
        experiment = self.array.experiment
        records, fields = predicted_records(experiment, quantities, self.times, keep_fields=True)
        if not self.array.is_linear:
            require_possible(fields)
        residuals: list[Array] = [item.record - record for item, record in zip(experiment.fitted, records, strict=True)]
        squares = sum(np.nansum(part**2) for part in residuals)
        count = sum(np.isfinite(part).sum() for part in residuals)
        return ArrayState(values, quantities, fields, records, residuals, float(np.sqrt(squares / max(count, 1))))


def predicted_records(
    experiment: Experiment, values: Mapping[str, Quantity], times: Array, keep_fields: bool = False
) -> tuple[list[Array], Array]:
    """The fitted observations' records from a solution at the knots alone, and its nodal temperatures."""
    known = experiment.known(values)
    places = [experiment.places(item, known) for item in experiment.fitted]
    response = experiment.elements(known).solve(known.boundaries, times, places, keep_fields)
    instruments = [experiment.instrument(item, known) for item in experiment.fitted]
    pairs = zip(instruments, response.temperatures, strict=True)
    assert response.fields is not None
    return [one.record(between_knots(times, found, one.times)) for one, found in pairs], response.fields
