"""The detail of a steady map, from one snapshot.

Under the boundary's law q(u, T, t), a detail δu of the unknown changes the net flux by

    δq = δu ∂q/∂u (T + δT, t) − H δT,        H = −∂q/∂T

which is exact for convection. Each point's wall is marched in time under that law, for each band. As the gain depends
on the detail's own temperature δT, that is repeated until it settles.
"""

import numpy as np

from femihcp.conduction.loads import Evaluated
from femihcp.inverse.detail.analysis import Analysis, Split, collocated, usable
from femihcp.inverse.detail.fields import Patch
from femihcp.inverse.detail.responses import graded_times, influences, level_weights, march
from femihcp.inverse.experiment import boundary_and_key
from femihcp.problem import boundaries
from femihcp.problem.arrays import Array
from femihcp.problem.frames import variables_at
from femihcp.problem.quantities import evaluate, variables_of

#: So many steps give the response to a steady law to 10⁻³. A law that changes in time gets more, and many more where
#: it is the same at all points, which costs nothing.
_STEPS, _CHANGING_STEPS, _UNIFORM_STEPS = 12, 64, 400
#: Each round divides the error by at least three, unless the detail takes the wall near the fluid's temperature.
_MOST_ROUNDS, _SETTLED = 6, 3e-3


class SnapshotDetail:
    """About the mesh's answer: the `values` of the unknown at `path`, and the `wall` temperature, at the `feet` of the
    analysis's points on the heated boundary.
    """

    def __init__(self, analysis: Analysis, path: str, feet: Array, values: Array, wall: Array) -> None:
        experiment = analysis.picture.experiment
        name, self._key = boundary_and_key(path)
        self.analysis = analysis
        self._feet = feet
        self._law = experiment.known({path: Evaluated(values)}).boundaries[name]
        is_changing = any("t" in variables_of(term) for term in boundaries.terms(self._law).values())
        self._is_linear = self._key != "h" and boundaries.is_linear(self._law)
        steps = _UNIFORM_STEPS if self._is_linear and self._law.h is None else _CHANGING_STEPS
        self._times = graded_times(experiment.start, analysis.picture.item.times[0], steps if is_changing else _STEPS)
        self._variables = {**variables_at(experiment.nominal.body, feet), "t": self._times[:, None]}
        self._levels = analysis.responses.levels(wall)
        self._walls = [
            (own, rows[shares > 0], shares[shares > 0])
            for index, level in enumerate(self._levels)
            for own, rows, weights in analysis.responses.tabulated(self._times, analysis.knots[-1], level)
            if (shares := weights * level_weights(self._levels, index, wall[rows])).any()
        ]
        initial = evaluate(experiment.nominal.body.initial_temperature, self._variables) + np.zeros(len(feet))
        self._history = np.zeros((1, 1)) if self._is_linear else self._wall_history(initial, wall)
        self._influences = [
            [influences(own.system(wavenumber)).astype(np.float32) for own, _, _ in self._walls]
            for wavenumber in analysis.knots
        ]

    def _at(self, temperatures: Array) -> dict[str, Array]:
        return {**self._variables, "T": temperatures}

    def _in_time(self, values: Array) -> Array:
        """(times, points), or (times, 1) if they are the same at all points."""
        values = values + np.zeros((len(self._times), 1))
        return (values if np.ptp(values, axis=1).any() else values[:, :1]).astype(np.float32)

    def _marched(self, matrices: list[Array], drives: Array, coolings: Array) -> tuple[Array, Array]:
        """As `march`, at all points. A point that no wall joins to the heated boundary does not respond."""
        readings = np.zeros(len(self._feet))
        rises = np.zeros((1 if self._is_linear else len(self._times), len(self._feet)), dtype=np.float32)
        for matrix, (_, rows, shares) in zip(matrices, self._walls, strict=True):
            reading, face = march(
                matrix, *(part[:, rows] if part.shape[1] > 1 else part for part in (drives, coolings))
            )
            readings[rows] += shares * reading
            rises[:, rows] += shares * face[-len(rises) :]
        return readings, rises

    def _wall_history(self, initial: Array, final: Array) -> Array:
        """(times, points): that of the plane wall under the mesh's answer, bent to end where the mesh's does."""
        drives = self._in_time(boundaries.net_flux(self._law, self._at(initial[None])))
        coolings = self._in_time(boundaries.conductance(self._law, self._at((initial + final)[None] / 2)))
        matrices = [influences(own.system(0.0)) for own, _, _ in self._walls]
        history = initial + self._marched(matrices, drives, coolings)[1]
        elapsed = self._times - self._times[0]
        return history + np.outer(elapsed / elapsed[-1], final - history[-1])

    def _responses(self, change: Array | float, kept: Array | None = None) -> tuple[Array, Array]:
        """Of the readings (bands, points) to a unit of the unknown, where the detail's temperature is this `change`.

        With the bands that are `kept`, also the change (times, points) that they stand for.
        """
        drives = self._in_time(boundaries.gain(self._law, self._key, self._at(self._history + change)))
        coolings = self._in_time(boundaries.conductance(self._law, self._at(self._history + change / 2)))
        responses = np.empty((len(self._influences), len(self._feet)))
        total = np.zeros((1, 1))
        for band, matrices in enumerate(self._influences):
            responses[band], rises = self._marched(matrices, drives, coolings)
            if kept is not None:
                total = total + _divided(kept[band], responses[band]) * rises
        return responses, total

    def patch(self, left: Array, ripple: Array, gains: Array | None) -> tuple[Patch, Split]:
        """From what the mesh's answer has `left` of the valid readings, in which the mesh errs by about `ripple`."""
        analysis = self.analysis
        responses = self._responses(0.0)[0]
        given = None if gains is None or gains.shape != responses.shape else [gains]
        (split,) = analysis.split(left[:, None], ripple[:, None], usable(responses), np.ones(1), given)
        change: Array = np.zeros((1, 1))
        for _ in range(1 if self._is_linear else _MOST_ROUNDS):
            before = change
            responses, change = self._responses(change, split.kept)
            if np.mean((change - before) ** 2) < _SETTLED**2 * np.mean(change**2):
                break
        factors = _divided(collocated(responses), responses)
        values = (factors * split.kept).sum(axis=0)
        variance, spread = ((factors**2 * part).sum(axis=0) for part in (split.errors, split.signals))
        return Patch(self._feet, analysis.surface.spacings, values, variance, spread, change[-1]), split


def _divided(values: Array, responses: Array) -> Array:
    return np.divide(values, responses, out=np.zeros(responses.shape), where=responses != 0)
