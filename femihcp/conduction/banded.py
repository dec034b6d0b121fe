"""A wall and its laws as the plain arrays that the compiled time steps take."""

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from femihcp.conduction.banded_steps import NO_CURVE, TERMS, BandedBody, Control, Curves, Drive, Marched, march
from femihcp.conduction.discretisation import Discretisation
from femihcp.conduction.loads import Loads
from femihcp.conduction.properties import TEMPERATURES
from femihcp.conduction.sdirk import GAMMA
from femihcp.conduction.stepping import CURVATURE, HALVINGS, HALVINGS_TO_CONVERGE, TOLERANCE, Stepper
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.formula import Variables
from femihcp.problem.quantities import Modulated, Quantity, Series, Table, evaluate, variables_of

#: The most numbers in the fields of a whole record, or in the samples of one formula: 160 MB.
_MOST_VALUES = 20_000_000
#: A coated side of a rod makes the band wide. Beyond this many diagonals to one side, a kept factorisation is cheaper.
_WIDEST = 12
#: The nodes of a quadratic element on a line.
_CORNERS = 3

#: The place of each node in the band, and the body in that order.
_bodies: WeakKeyDictionary[Discretisation, tuple[Indices, BandedBody]] = WeakKeyDictionary()


class _NotTabulatedError(Exception):
    """A term is no product of a function of place, one of temperature, and one of time."""


def _joined(curves: list[tuple[Array, Array]]) -> Curves:
    knots, values = (np.concatenate([np.zeros(0), *(curve[part] for curve in curves)]) for part in (0, 1))
    return Curves(knots, values, np.cumsum([0, *(len(curve[0]) for curve in curves)], dtype=np.int64))


def _banded_body(space: Discretisation) -> tuple[Indices, BandedBody]:
    storing = [(space.mass, None), *((region.mass, region.capacity) for region in space.varying)]
    conducting = [(space.stiffness, None), *(pair for region in space.varying for pair in region.conductors)]
    storing, conducting = ([term for term in terms if term[0].nnz] for terms in (storing, conducting))
    matrices = [sparse.coo_array(matrix) for matrix, _ in storing + conducting]
    rows, columns = (np.concatenate([matrix.coords[axis] for matrix in matrices]) for axis in (0, 1))
    pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(space.size, space.size))
    places = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True)).astype(np.int64)
    width = int(np.abs(places[rows] - places[columns]).max())
    bands = np.zeros((len(matrices), space.size, 2 * width + 1))
    for band, matrix in zip(bands, matrices, strict=True):
        np.add.at(band, (places[matrix.row], width + places[matrix.col] - places[matrix.row]), matrix.data)
    laws = [law for _, law in storing + conducting]
    numbers = np.where([law is not None for law in laws], np.cumsum([law is not None for law in laws]) - 1, NO_CURVE)
    potentials = _joined([law.integral_table() for law in laws if law is not None])
    return places, BandedBody(bands, len(storing), numbers.astype(np.int64), potentials, space.reference, np.zeros(0))


@dataclass
class _Tabulator:
    """Collects the curves of the terms. The `grid` opens at the start."""

    grid: Array
    curves: list[tuple[Array, Array]] = field(default_factory=list)

    def term(self, quantity: Quantity | None, variables: Variables) -> tuple[Array | float, list[int]]:
        """Its amplitude, and the numbers of its curves: in temperature, in time, and of its time factor."""
        if isinstance(quantity, Modulated):
            amplitude, courses = self.term(quantity.quantity, variables)
            level, (_, factor, _) = self.term(quantity.time_factor, variables)
            return amplitude * level, [*courses[:2], factor]
        depends = variables_of(quantity)
        if not depends & {"t", "T"}:
            return evaluate(quantity, variables), [NO_CURVE] * 3
        if len(depends) > 1:
            raise _NotTabulatedError
        (variable,) = depends
        if isinstance(quantity, Series | Table):
            knots = quantity.times if isinstance(quantity, Series) else quantity.temperatures
        else:
            knots = self._stage_times() if variable == "t" else TEMPERATURES
        values = evaluate(quantity, {variable: knots}) + np.zeros(len(knots))
        # One more knot at each end holds the value constant beyond it.
        spacing = float(np.ptp(knots)) / max(len(knots) - 1, 1) or 1.0
        knots = np.concatenate([[knots[0] - spacing], knots, [knots[-1] + spacing]])
        self.curves.append((knots, np.concatenate([values[:1], values, values[-1:]])))
        courses = [NO_CURVE] * 3
        courses[variable == "t"] = len(self.curves) - 1
        return 1.0, courses

    def _stage_times(self) -> Array:
        """Those of every step that halving may lead to, so that a formula is met exactly, even where it jumps."""
        counts = 2 ** np.arange(HALVINGS + 1)
        shares = np.concatenate(
            [*((np.arange(count) + GAMMA) / count for count in counts), np.arange(counts[-1]) / counts[-1]]
        )
        if len(shares) * len(self.grid) > _MOST_VALUES:
            raise _NotTabulatedError
        return np.unique(np.append(self.grid[:-1, None] + np.diff(self.grid)[:, None] * shares, self.grid[-1]))


def _drive(loads: Loads, places: Indices, grid: Array) -> Drive:
    tabulator = _Tabulator(grid)
    starts = np.cumsum([0, *(len(part.patch.weights) for part in loads.parts)], dtype=np.int64)
    nodes = np.zeros((starts[-1], _CORNERS), dtype=np.int64)
    shapes, amplitudes = np.zeros(nodes.shape), np.zeros((len(nodes), len(TERMS)))
    courses = np.zeros((len(loads.parts), len(TERMS), 3), dtype=np.int64)
    for index, part in enumerate(loads.parts):
        rows, values = slice(starts[index], starts[index + 1]), part.patch.values
        corners = values.nnz // values.shape[0]
        # A point on an end has one node and a joint two. The last fills its row, with shapes of zero.
        nodes[rows] = places[values.indices.reshape(-1, corners)][:, np.minimum(np.arange(_CORNERS), corners - 1)]
        shapes[rows, :corners] = values.data.reshape(-1, corners)
        for column, key in enumerate(TERMS):
            amplitudes[rows, column], courses[index, column] = tabulator.term(getattr(part.law, key), part.variables)
    imposed, imposed_courses = np.zeros(loads.space.size), np.zeros((loads.space.size, 3), dtype=np.int64)
    for name, quantity in loads.imposed.items():
        own = loads.space.face(name).nodes
        imposed[own], imposed_courses[own] = tabulator.term(quantity, loads.at_nodes[name])
    weights = np.concatenate([np.zeros(0), *(part.patch.weights for part in loads.parts)])
    fixed = places[loads.fixed], imposed[loads.fixed], imposed_courses[loads.fixed]
    return Drive(starts, nodes, shapes, weights, amplitudes, courses, *fixed, _joined(tabulator.curves))


def compiled_march(stepper: Stepper, times: Array) -> tuple[Array, Array] | None:
    """The fields (times, nodes) and the reactions (times, fixed nodes) of `stepper.march`, whose extremes it sets.

    None where that must run instead. It has the same accuracy, and also says why a step does not converge.
    """
    loads, space, resolution = stepper.loads, stepper.space, stepper.resolution
    if space.fronts or len(times) * space.size > _MOST_VALUES:
        return None
    if space not in _bodies:
        _bodies[space] = _banded_body(space)
    places, body = _bodies[space]
    if body.bands.shape[2] > 2 * _WIDEST + 1:
        return None
    grid = stepper.planned(times)
    try:
        drive = _drive(loads, places, np.append(stepper.start, grid))
    except _NotTabulatedError:
        return None
    order = np.argsort(places)
    initial = loads.initial[order]
    state = np.zeros((4, space.size))
    state[0], state[2] = initial, space.energy(loads.initial)[order]
    curvature, halvings = CURVATURE / resolution.refinement**2, 0 if resolution.time_step else HALVINGS
    control = Control(
        float(stepper.start),
        float(stepper.rise),
        curvature,
        halvings,
        HALVINGS_TO_CONVERGE,
        TOLERANCE,
        loads.constant_matrices,
    )
    at_start = (np.tile(part, (len(times), 1)) for part in (initial, loads.reaction[loads.fixed]))
    found = Marched(next(at_start), next(at_start), initial.copy(), initial.copy(), np.zeros(2, dtype=np.int64))
    converged = march(body._replace(initial=initial), drive, control, state, grid, np.array(times, dtype=float), found)
    work = stepper.work
    work.linear_solves += int(found.counts[0])
    work.factorizations += int(found.counts[1])
    work.solver = "banded" if work.solver == "none" else work.solver
    if not converged:
        return None
    stepper.lowest, stepper.highest = found.lowest[places], found.highest[places]
    return found.fields[:, places], found.reactions
