"""How a few readings change with whole fields on the boundaries, as a small model about a forward solution.

    d/dt (M δT) + K δT = Σ gain × δu,        δy = reader δT

Conduction is reciprocal: a sensor feels a load on the surface as the surface would feel a source at the sensor. So the
modes that such sources excite are enough for any load, and their number grows with the sensors alone. In a body of one
material the state is Kirchhoff's potential, k δT, in which K does not change with the temperature.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from femihcp.conduction.elements import ElementModel, time_scales
from femihcp.conduction.fronts import latent_diagonal
from femihcp.conduction.linearisation import stepped
from femihcp.conduction.loads import Load
from femihcp.conduction.model import Laws, StateSpace
from femihcp.conduction.resolvent import Modes, Pencil, ramp_factors
from femihcp.inverse.arrays.clock import along_lines
from femihcp.inverse.arrays.faces import ArrayFace
from femihcp.problem import boundaries
from femihcp.problem.arrays import Array, Indices, Sparse
from femihcp.problem.errors import ComputationError
from femihcp.problem.frames import variables_at

#: The model is only the Jacobian of the fit, so it needs half the modes of a forward model.
_SOLVES_PER_POLE = 3
#: Matrices are projected at so few times that their coefficients are linear between those, within this share.
_MOST_PROJECTIONS, _LINEAR_WITHIN = 24, 0.005
#: So many nodes stand for all in the choice of those times.
_SAMPLED_NODES = 2000
#: Footprints are taken after so many delays, and under the gains of so many times.
_DELAYS, _GAIN_TIMES = 7, 4
#: Until the readings have this share of their last response, what they feel is lost in any noise.
_FAINT = 0.02


class ReducedModel:
    """`fields` (times, nodes) are the temperatures under the `laws`. `reader` is (channels, nodes).

    A channel reads the outputs of the `system`, times its `scales` (times, channels).
    """

    def __init__(
        self, model: ElementModel, laws: Laws, times: Array, fields: Array, reader: Sparse, faces: Sequence[ArrayFace]
    ) -> None:
        self._model = model
        self._times = times
        self._fields = fields
        self._loads = model.loads(laws)
        space = model.space
        self._conductivity = None
        if len(space.varying) == len(space.mesh.regions) == 1 and space.size == len(space.mesh.points):
            self._conductivity = space.varying[0].conductors[0][1]
        self.scales = np.ones((len(times), reader.shape[0]))
        if len(times) == 1:
            shapes = self._steady_footprints(reader)
            self._modes = Modes(np.ones(reader.shape[0]), shapes, np.ones(reader.shape[0]))
            self._outputs = np.eye(reader.shape[0])
        else:
            self._modes = self._modes_of(reader)
            self._outputs = reader @ self._modes.shapes
            self.scales = self._per_potential((reader @ fields.T).T)
        self._spreads = [self._modes.shapes.T @ one.face.patch.mass()[:, one.face.nodes] for one in faces]
        self._gains = [self._gains_on(one, laws) for one in faces]
        self._paths = [one.path for one in faces]

    def _per_potential(self, temperatures: Array) -> Array:
        law = self._conductivity
        reference = np.array([self._model.space.reference])
        return np.ones_like(temperatures) if law is None else law(reference) / law(temperatures)

    def _steady_footprints(self, reader: Sparse) -> Array:
        tangent = self._model.equilibrium.tangent(self._loads, self._loads.initial, exact=True)
        return tangent.response(reader.T.toarray(), transposed=True)

    def _modes_of(self, reader: Sparse) -> Modes:
        space, loads = self._model.space, self._loads
        middle = len(self._times) // 2
        mass, stiffness = space.matrices(self._fields[middle])
        stiffness = stiffness + loads.matrix(self._fields[middle], float(self._times[middle]))
        free = np.setdiff1d(np.arange(space.size), loads.fixed)
        pencil = Pencil(mass[free][:, free], stiffness[free][:, free], self._model.work)
        steady = self._steady_footprints(reader)[free] if self._model.from_steady else None
        sources = reader.T.toarray()[free]
        modes = pencil.modes(sources, *time_scales(self._times, changing=True), steady, _SOLVES_PER_POLE)
        shapes = np.zeros((space.size, len(modes.rates)))
        shapes[free] = modes.shapes
        return Modes(modes.rates, shapes, modes.masses)

    def _gains_on(self, one: ArrayFace, laws: Laws) -> Array:
        """The net flux (times, nodes) from a unit of the unknown."""
        variables = {**variables_at(self._model.space.body, one.points), "surface": sparse.eye_array(len(one.points))}
        variables |= {"T": self._fields[:, one.face.nodes], "t": self._times[:, None]}
        return np.asarray(boundaries.gain(laws[one.name], one.key, variables))

    def footprints(self, index: int) -> Array:
        """(k, nodes): how the readings weigh the field of one face, soon and long after it has changed."""
        rates, times = self._modes.rates, self._times
        responses = [1 / rates] if self._model.from_steady else []
        if len(times) > 1:
            delays = np.geomspace(*time_scales(times, changing=True), _DELAYS)[:, None]
            responses += list(delays * ramp_factors(delays * rates)[0])
        found = np.array([self._outputs * (part / self._modes.masses) for part in responses]) @ self._spreads[index]
        sizes = np.abs(found.sum(axis=2)).max(axis=1)
        gains = self._gains[index]
        if not (sizes.max() > 1e-200 and np.abs(gains).max() > 0):
            raise ComputationError(
                f"the readings do not depend on {self._paths[index]}. Check the sensors and the fluid temperature."
            )
        found = (found / np.maximum(sizes, _FAINT * sizes.max())[:, None, None]).reshape(-1, found.shape[2])
        strengths = np.cumsum(np.abs(gains).mean(axis=1))
        rows = np.unique(np.searchsorted(strengths, strengths[-1] * (np.arange(_GAIN_TIMES) + 0.5) / _GAIN_TIMES))
        gains = gains[rows] / np.abs(gains[rows]).max(axis=1, keepdims=True)
        return np.vstack([found * gain for gain in np.unique(gains.round(6), axis=0)])

    def system(self, shapes: Sequence[Array]) -> StateSpace:
        """Its inputs are the amplitudes of each face's `shapes` (nodes, k), in turn."""
        parts = zip(self._spreads, self._gains, shapes, strict=True)
        loads = np.concatenate([_loads_in_time(*part) for part in parts], axis=2)
        modes, steps, is_steady = self._modes, np.diff(self._times), self._model.from_steady
        if self._loads.constant_matrices or not len(steps):
            loads /= modes.masses[:, None]
            exponents = steps[:, None] * modes.rates
            whole, late = (steps[:, None, None] * part[..., None] for part in ramp_factors(exponents))
            decays = np.where(exponents < 30, np.exp(-exponents), 0.0)[..., None]
            start = loads[0] / modes.rates[:, None] if is_steady else None
            before, after = (whole - late) * loads[:-1], late * loads[1:]
            return StateSpace(np.arange(len(steps)), decays, before, after, self._outputs, start)
        mass, stiffness = self._body_matrices()
        for part in self._loads.parts:
            stiffness += self._convection(part)
        system = stepped(mass, stiffness, loads, steps, self._outputs)
        return replace(system, start=np.linalg.solve(stiffness[0], loads[0]) if is_steady else None)

    def _body_matrices(self) -> tuple[Array, Array]:
        space, shapes = self._model.space, self._modes.shapes

        def project(index: int) -> Array:
            field = self._fields[index]
            mass = space.mass + sparse.diags_array(latent_diagonal(space.fronts, field, spread=True))
            for region in space.varying:
                mass = mass + region.mass @ sparse.diags_array(region.capacity(field))
            trial = shapes * self._per_potential(field)[:, None]
            return np.array([shapes.T @ (matrix @ trial) for matrix in (mass, space.conduction_derivative(field)[0])])

        sampled = self._fields[:, :: 1 + space.size // _SAMPLED_NODES]
        laws = [law for region in space.varying for law in (region.capacity, *(k for _, k in region.conductors))]
        coefficients = [np.log(np.abs(law(sampled))) for law in laws]
        coefficients += [front.curve(sampled) / np.ptp(front.curve.energies) for front in space.fronts]
        both = _projected_in_time(self._times, np.hstack([0 * sampled[:, :1], *coefficients]), project)
        return both[:, 0], both[:, 1]

    def _convection(self, part: Load) -> Array | float:
        """−∂(net flux)/∂T on one boundary (times, modes, modes)."""
        moments = zip(self._fields, self._times, strict=True)
        each = (part.at(field, float(time)) for field, time in moments)
        slopes = np.array([boundaries.conductance(part.law, at) * self._per_potential(at["T"]) for at in each])
        if not slopes.any():
            return 0.0
        at_points = part.patch.values @ self._modes.shapes

        def project(index: int) -> Array:
            return np.asarray(at_points.T @ ((part.patch.weights * slopes[index])[:, None] * at_points))

        sampled = slopes[:, :: 1 + slopes.shape[1] // _SAMPLED_NODES]
        is_cheap = self._model.space.mesh.dimension < 3
        return _projected_in_time(self._times, sampled / np.abs(slopes).max(), project, is_cheap)


def _loads_in_time(spread: Array, gains: Array, shapes: Array) -> Array:
    """(times, modes, k)."""
    if not np.ptp(gains, axis=1).any():
        return gains[:, :1, None] * (spread @ shapes)
    return np.array([spread @ (gain[:, None] * shapes) for gain in gains])


def _projected_in_time(
    times: Array, coefficients: Array, project: Callable[[int], Array], is_cheap: bool = False
) -> Array:
    """`project` at every time, from the few between which the `coefficients` (times, k) are linear."""
    chosen: Indices = np.array([0, len(times) - 1])
    while len(chosen) < _MOST_PROJECTIONS * (4 if is_cheap else 1):
        errors = np.abs(along_lines(times[chosen], coefficients[chosen], times) - coefficients).max(axis=1)
        if errors.max() <= _LINEAR_WITHIN:
            break
        chosen = np.union1d(chosen, errors.argmax())
    found = np.array([project(index) for index in chosen])
    return along_lines(times[chosen], found.reshape(len(chosen), -1), times).reshape(len(times), *found.shape[1:])
