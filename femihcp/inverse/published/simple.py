"""Maps by the pointwise updates (6), (7) and (8) of Shemetov (2024).

All three follow from one proportion, his (5): the mean net flux at a point goes as the rise there. So the mean net flux
is multiplied by ΔT/ΔTn, and the boundary law is solved for the unknown at the measured mean wall temperature.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from femihcp.conduction.model import Places, Work
from femihcp.conduction.solvers import Solve, factorize
from femihcp.geometry.sizing import spacing_of
from femihcp.inverse.constants.problem import rms
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.maps.accelerated import describe
from femihcp.inverse.maps.correction import Corrector
from femihcp.inverse.maps.problem import Field, MapProblem, View
from femihcp.inverse.solution import Solution
from femihcp.problem import boundaries, checkpoints
from femihcp.problem.arrays import Array
from femihcp.problem.frames import variables_at
from femihcp.problem.methods import Simple
from femihcp.problem.progress import task

#: Iteration has stalled when this many corrections lower the residual by less than this share.
_PATIENCE, _PROGRESS = 10, 0.02


class _Update:
    """The update of one field from the snapshots of its own boundary."""

    def __init__(self, survey: MapProblem, field: Field, unit_response: Array, sd: Array) -> None:
        self.survey, self.field, space = survey, field, survey.model.space
        self.views: list[View] = [view for view in survey.views if view.boundary == field.boundary]
        self.rows = np.concatenate([np.arange(len(sd))[view.part] for view in self.views])
        self.walls = [survey.model.probe(Places(view.points, field.boundary)).matrix for view in self.views]
        self.sampler = sparse.vstack(self.walls, format="csr")[:, space.face(field.boundary).nodes]
        times = np.concatenate([np.full(len(view.points), view.time) for view in self.views])
        self.variables = {**variables_at(space.body, survey.points[self.rows]), "t": times, "surface": self.sampler}
        self.rise = (survey.measured - survey.initial)[self.rows]
        self.initial, self.unit_response = survey.initial[self.rows], unit_response[self.rows]
        #: Below this a rise is too small to divide by.
        self.small = 1e-3 * np.abs(self.rise).max() + 3 * sd[self.rows] + 1e-12
        self.one_sign = not ((self.rise > 2 * self.small).any() and (self.rise < -2 * self.small).any())
        self.to_nodes = self._fitter()

    def _fitter(self) -> Solve:
        """Least squares from the readings' points to the nodes, smoothed over about a node or a gap in the readings."""
        surface, sampler = self.field.surface, self.sampler
        length = max(0.25 * surface.element_size, 0.2 * (spacing_of(self.survey.points[self.rows]) or 0))
        density = sampler.shape[0] / (surface.areas @ self.survey.seen(self.field))
        # The weak first-derivative term keeps unseen parts level, where a slope would run away.
        smoothing = length**4 * (surface.bending.T @ surface.bending) + 1e-2 * length**2 * surface.laplacian
        solve = factorize(sampler.T @ sampler + density * smoothing, Work())
        return lambda values: solve(values @ sampler)

    def _solved(self, law: boundaries.Boundary, flux: Array, wall: Array) -> Array:
        """The value of the unknown that gives this net flux at this wall temperature."""
        variables, zero = {**self.variables, "T": wall}, dict[str, Any]({self.field.key: 0.0})
        gain = boundaries.gain(law, self.field.key, variables)
        least = 0.01 * np.abs(gain).max() + 1e-12
        return (flux - boundaries.net_flux(replace(law, **zero), variables)) / np.copysign(
            np.maximum(abs(gain), least), gain
        )

    def first(self, law: boundaries.Boundary) -> Array:
        """The one-dimensional estimate; under a steady flux a half-space's mean rise is two thirds of its last."""
        return self.to_nodes(self._solved(law, self.rise / self.unit_response, self.initial + 2 / 3 * self.rise))

    def step(self, values: Array, predicted: Array) -> Array:
        laws, model = self.survey.laws(values), self.survey.model
        law, computed = laws[self.field.boundary], predicted[self.rows] - self.initial
        means = [wall @ model.snapshot(laws, view.time).mean for wall, view in zip(self.walls, self.views, strict=True)]
        mean = np.concatenate(means)
        flux = boundaries.net_flux(law, {**self.variables, "T": mean})
        # flux × ΔT/ΔTn, written as a gain on the residual that turns into the 1D gain where the rise vanishes.
        gain = 1 / self.unit_response
        if self.one_sign:
            gain = (np.abs(flux) + gain * self.small) / (np.abs(computed) + self.small)
        lag = (np.abs(mean - self.initial) + 2 / 3 * self.small) / (np.abs(computed) + self.small)
        miss = self.rise - computed
        return self.to_nodes(self._solved(law, flux + gain * miss, mean + lag * miss) - self._solved(law, flux, mean))


def simple(experiment: Experiment, method: Simple) -> Solution:
    survey = MapProblem(experiment)
    values = np.zeros(survey.size)
    corrector = Corrector(survey, values)
    corrector.weigh(values, None)
    sd = corrector.precisions**-0.5
    unit_response = np.abs(corrector.jacobian.apply(1 / corrector.jacobian.gains[:, None]))[:, 0]
    updates = [_Update(survey, field, unit_response, sd) for field in survey.fields]
    values = survey.clip(
        np.concatenate([update.first(survey.laws(values)[update.field.boundary]) for update in updates])
    )
    limit = experiment.earlier.iterations if experiment.earlier else method.max_iterations
    misfits, history, reason = list[float](), list[float](), "limit"
    if not experiment.earlier and (kept := checkpoints.restore("simple")):
        values, misfits, history = kept["values"], list(kept["misfits"]), list(kept["history"])
    with task("map") as advance:
        while True:
            checkpoints.keep("simple", values=values, misfits=misfits, history=history)
            predicted = survey.predict(values)
            history.append(rms(survey.measured - predicted))
            misfits.append(rms((survey.measured - predicted) / sd))
            if (not experiment.earlier and (reason := _reason_to_stop(misfits)) != "limit") or len(history) > limit:
                break
            values = survey.clip(values + np.concatenate([update.step(values, predicted) for update in updates]))
            advance()
    converged = reason == "noise" or (
        reason == "stalled" and (misfits[-1] < 3 or history[-1] < 1e-3 * experiment.largest_rise)
    )
    details = {"residual_history": history, "stopped_by": reason}
    solution = Solution(survey.quantities(values), {}, converged, len(history) - 1, details=details)
    if not experiment.earlier:
        _add_band(solution, corrector, values, predicted)
    return solution


def _reason_to_stop(misfits: list[float]) -> str:
    """Going on below the noise and the model's own error only draws them into the map."""
    if misfits[-1] <= 1:
        return "noise"
    if len(misfits) > _PATIENCE and misfits[-1] > (1 - _PROGRESS) * misfits[-1 - _PATIENCE]:
        return "stalled"
    return "stalled" if misfits[-1] > 3 * min(misfits) else "limit"


def _add_band(solution: Solution, corrector: Corrector, values: Array, predicted: Array) -> None:
    """The iteration has no band of its own. Its expected error is the posterior's, plus its distance from that mean."""
    survey = corrector.survey
    if any(field.key == "h" for field in survey.fields) or survey.model.space.varying:
        corrector.relinearise(values)
    corrector.weigh(values, predicted)
    residuals = survey.measured - predicted
    weights = corrector.likeliest_weights(values, residuals, None)
    corrector.relieve_peaks(weights, values, residuals)
    distance = corrector.posterior.correction(weights, values, residuals)
    sd = corrector.sd(weights, values + distance)
    describe(solution, corrector, weights, np.hypot(sd, distance))
    solution.warnings += survey.bound_warnings(values + distance, sd)
    solution.details["regularisation"] = {"rule": "early stopping", "floor": corrector.floor}
    for field in survey.fields:
        seen = survey.seen(field) > 0
        if (share := np.abs(distance[field.part][seen]).max() / np.abs(values[field.part][seen]).max()) > 0.05:
            solution.warnings.append(
                f"{field.path} is up to {share:.0%} of its peak from the best regularised fit: the simple iteration "
                'is slow, or noisy, at this Fourier number. Use method "accelerated".'
            )
