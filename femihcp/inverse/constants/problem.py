"""What the estimators of constants share: readings as one vector, derivatives, and standard deviations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from femihcp.conduction.elements import ElementModel
from femihcp.instruments.noise import NoiseModel
from femihcp.instruments.scatter import neighbour_correlation
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.solution import Solution
from femihcp.problem import bodies
from femihcp.problem.arrays import Array
from femihcp.problem.errors import refuse
from femihcp.problem.kinds import Kind
from femihcp.problem.paths import walk

Constants = Mapping[str, float]

#: Beyond this correlation two unknowns are barely told apart.
_TOO_ALIKE = 0.999


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    kind: Kind


class ConstantProblem:
    """The valid readings of all fitted observations as one vector, `measured`, with `weights` 1/sd."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.paths = experiment, list(experiment.unknowns)
        self.measured = self.flatten([observation.values for observation in experiment.fitted])
        if len(self.measured) < len(self.paths):
            raise refuse(
                f"{len(self.measured)} readings cannot fix {len(self.paths)} unknowns", "Add readings.", key="sensors"
            )
        self.floor = experiment.floor(experiment.model(experiment.nominal))
        self.ranges = {
            path: self._range(path, kind) for path, kind, _ in walk(experiment.problem) if path in self.paths
        }
        self.relative = any(observation.noise.relative for observation in experiment.fitted)
        self.reweigh(None)

    def _range(self, path: str, kind: Kind) -> Range:
        unknown, body = self.experiment.unknowns[path], self.experiment.nominal.body
        high = kind.high
        if (
            path.endswith(".depth")
            and isinstance(body, bodies.Layered)
            and not any("thickness" in p for p in self.paths)
        ):
            high = bodies.total_thickness(body)
        return Range(
            kind.low if unknown.min is None else unknown.min, high if unknown.max is None else unknown.max, kind
        )

    def flatten(self, arrays: list[Array]) -> Array:
        return np.concatenate([array[item.valid] for array, item in zip(arrays, self.experiment.fitted, strict=True)])

    def reweigh(self, values: Constants | None) -> None:
        """Take relative noise from the readings at first, and later from a fit."""
        observations = self.experiment.fitted
        fitted = [None] * len(observations) if values is None else self.experiment.predict(values)
        # Where the noise is to be found from the residuals of a few readings, they weigh alike.
        unmeasured = 0.01 * self.experiment.largest_rise
        floors = [
            self.floor if item.source.noise or len(item.times) >= 12 or item.noise.absolute else unmeasured
            for item in observations
        ]
        sds = [
            item.sd(guess, max(floor, self.floor))
            for item, guess, floor in zip(observations, fitted, floors, strict=True)
        ]
        self.weights = 1 / self.flatten(sds)

    def predict(self, values: Constants) -> Array:
        return self.flatten(self.experiment.predict(values))

    def scale(self, path: str, value: float) -> float:
        """The size of a change that matters, even where the value itself is near zero."""
        kind = self.ranges[path].kind
        if kind.absolute_temperature:
            return max(
                abs(value - float(np.mean(self.experiment.fitted[0].initial))), self.experiment.largest_rise, 1.0
            )
        least = {"m": 1e-5, "W/m2": 1.0, "W/m3": 1e3, "rad": 0.1}.get(kind.unit, 1e-3 * kind.typical)
        return max(abs(value), least if kind.closed else 0.0)

    def jacobian(self, values: Constants) -> Array:
        """∂readings/∂values by central differences, one-sided at a bound."""
        columns = []
        for path, value in values.items():
            # A new size means a new mesh, whose own small error a short step would magnify.
            meshed = self.ranges[path].kind.unit in ("m", "rad") and not isinstance(
                self.experiment.problem.body, bodies.Wall
            )
            step = (2e-2 if meshed else 2e-3) * self.scale(path, value)
            low, high = max(value - step, self.ranges[path].low), min(value + step, self.ranges[path].high)
            columns.append((self.predict({**values, path: high}) - self.predict({**values, path: low})) / (high - low))
        return np.column_stack(columns)


def covariance_of(weighted: Array) -> Array:
    """(JᵀJ)⁻¹; a direction that the readings do not see gets a huge variance, never none."""
    sizes = np.maximum(np.linalg.norm(weighted, axis=0), 1e-100)
    _, strengths, directions = np.linalg.svd(weighted / sizes, full_matrices=False)
    return (directions.T / np.maximum(strengths, 1e-12) ** 2) @ directions / np.outer(sizes, sizes)


def finish(fit: ConstantProblem, values: Constants, iterations: int, converged: bool, history: list[float]) -> Solution:
    """The solution at these values, with standard deviations from the noise, the misfit and the mesh."""
    experiment = fit.experiment
    solution = Solution(dict(values), {}, converged, iterations, details={"residual_history": history})
    if experiment.earlier is not None:
        return solution
    fitted = experiment.predict(values)
    weighted = fit.jacobian(values) * fit.weights[:, None]
    unit = covariance_of(weighted)
    covariance = unit * _inflation(fit, fitted, solution)
    shift = unit @ (weighted.T @ (fit.weights * _mesh_error(fit, values, fitted)))
    covariance += np.outer(shift, shift)
    sds = np.sqrt(np.diag(covariance))
    solution.sd = dict(zip(values, sds.tolist(), strict=True))
    correlation = unit / np.sqrt(np.outer(np.diag(unit), np.diag(unit)))
    solution.details["correlation"] = {"paths": list(values), "matrix": correlation.tolist()}
    solution.warnings += identifiability_warnings(fit, values, sds, correlation)
    for path, value in values.items():
        for bound in (fit.ranges[path].low, fit.ranges[path].high):
            if abs(value - bound) < 1e-4 * fit.scale(path, value):
                solution.warnings.append(
                    f"{path} stopped at its bound, {bound:g}: the readings ask for a value beyond it."
                )
    return solution


def _inflation(fit: ConstantProblem, fitted: list[Array], solution: Solution) -> float:
    """The factor on the covariance: the residuals decide it, unless they agree with the stated noise."""
    observations = fit.experiment.fitted
    residuals, freedom = fit.measured - fit.flatten(fitted), len(fit.measured) - len(fit.paths)
    if not freedom:
        solution.warnings.append("There are only as many readings as unknowns, so nothing checks the fit or its noise.")
        return 1.0
    misfit = float(np.sum((residuals * fit.weights) ** 2) / freedom)
    if all(item.source.noise for item in observations):
        factor = misfit if misfit > 1 + 3 * math.sqrt(2 / freedom) else 1.0
    else:
        factor = max(misfit, float(np.mean((fit.floor * fit.weights) ** 2)))
        for item, guess in zip(observations, fitted, strict=True):
            if not item.source.noise and not item.noise.absolute:
                solution.noise[item.path] = NoiseModel(
                    math.sqrt(np.nanmean((item.values - guess) ** 2) * len(residuals) / freedom)
                )
    pairs = zip(observations, fitted, strict=True)
    alike = max(neighbour_correlation(item.values - guess, item.layout.points) for item, guess in pairs)
    if alike > 3 / math.sqrt(len(residuals)):
        # Patterned residuals do not average out as independent ones would.
        factor = max(factor, misfit * min((1 + alike) / max(1 - alike, 1e-9), freedom / 2))
    return factor


def _mesh_error(fit: ConstantProblem, values: Constants, fitted: list[Array]) -> Array:
    """How the readings move on another mesh and step: finer, or in 3D coarser."""
    experiment = fit.experiment
    model = experiment.model(experiment.known(values))
    if not isinstance(model, ElementModel):
        return np.zeros_like(fit.measured)
    resolution = experiment.sizing.resolution
    other = replace(resolution, refinement=resolution.refinement * (0.7 if model.space.mesh.dimension == 3 else 1.6))
    check = Experiment(experiment.problem, replace(experiment.sizing, resolution=other), experiment.layouts)
    check.work = experiment.work
    return fit.flatten(check.predict(values)) - fit.flatten(fitted)


def identifiability_warnings(fit: ConstantProblem, values: Constants, sds: Array, correlation: Array) -> list[str]:
    paths = list(values)
    shares = [sd / fit.scale(path, values[path]) for path, sd in zip(paths, sds, strict=True)]
    alike = [
        (first, second)
        for first, second in zip(*np.triu_indices(len(paths), 1), strict=True)
        if max(shares[first], shares[second]) > (0.01 if abs(correlation[first, second]) > _TOO_ALIKE else 0.1)
        and abs(correlation[first, second]) > 0.98
    ]
    found = [
        f"{paths[first]} and {paths[second]} can hardly be told apart (correlation {correlation[first, second]:.4f}). "
        "Give one of them, lengthen the record, or add a sensor."
        for first, second in alike
    ]
    for path, share in zip(paths, shares, strict=True):
        if share > 0.5:
            found.append(f"The readings hardly determine {path}: its standard deviation is over half of its size.")
    return found


def rms(residuals: Array) -> float:
    return float(np.sqrt(np.mean(residuals**2)))
