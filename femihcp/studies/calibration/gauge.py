"""A calibrated gauge: a table of its response, which reduces records with no model of the body."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike
from scipy import optimize
from scipy.interpolate import CubicSpline

from femihcp.instruments.scatter import noise_in_time
from femihcp.problem.arrays import Array
from femihcp.problem.errors import refuse, suggest

Sought: TypeAlias = Literal["flux", "h"]

UNITS = {"flux": "W/m2", "h": "W/m2/K", "fluid_temperature": "K", "cold_wall_flux": "W/m2"}
_SCANNED = 200
#: A misfit below this share of the rise may be the model's own, and is no cause for alarm.
_NEGLIGIBLE = 1.5e-3


@dataclass(frozen=True)
class Reduction:
    """What one record gave, in SI, by name: flux; or h, cold_wall_flux and, unless it was given, fluid_temperature.

    `sd` is from the record's noise alone, and `residual` is in kelvin rms.
    """

    values: dict[str, float]
    sd: dict[str, float]
    residual: float
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Gauge:
    """Under a steady law the rise is q θ(t, h), where q is the net flux at the initial temperature.

    `response` is θ in K m2/W as (times, h). It is a spline in log t; times (1 + h/h_scale), it is one polynomial in
    log(1 + h/h_scale). `about` says where it came from.
    """

    times: Array
    h: Array
    h_scale: float
    response: Array
    about: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def _span(self) -> float:
        return math.log1p(self.h[-1] / self.h_scale)

    @cached_property
    def _coefficients(self) -> Any:
        """Those of the Chebyshev series, as a function of log t."""
        positions = 2 * np.log1p(self.h / self.h_scale) / self._span - 1
        levelled = self.response * (1 + self.h / self.h_scale)
        return CubicSpline(np.log(self.times), chebyshev.chebfit(positions, levelled.T, len(self.h) - 1).T)

    def _h_at(self, position: Any) -> Any:
        return self.h_scale * np.expm1((position + 1) / 2 * self._span)

    def _terms(self, position: Any) -> Array:
        """(terms, positions): what the coefficients multiply to give θ, at positions from −1 (h = 0) to 1."""
        polynomials = np.cos(np.arange(len(self.h))[:, None] * np.arccos(position))
        return polynomials / (1 + self._h_at(position) / self.h_scale)

    def reduce(
        self,
        times: ArrayLike,
        temperatures: ArrayLike,
        *,
        find: Sought = "h",
        fluid_temperature: float | None = None,
        initial_temperature: float | None = None,
    ) -> Reduction:
        """Fit a steady flux, or a steady h with the fluid temperature unless that is given, to one record.

        `times` are seconds since heating began and `temperatures` kelvin, NaN where missing. The initial temperature
        is by default the mean of the readings up to time zero.
        """
        _check_request(find, fluid_temperature, initial_temperature)
        elapsed, readings = _valid_record(times, temperatures)
        quiet = readings[elapsed <= 0]
        if initial_temperature is None and not quiet.size:
            raise refuse("is needed, as no reading precedes the heating", "Give it.", key="initial_temperature")
        initial = float(quiet.mean()) if initial_temperature is None else initial_temperature
        used = (elapsed >= self.times[0] * (1 - 1e-9)) & (elapsed <= self.times[-1] * (1 + 1e-9))
        covered = f"the gauge's {self.times[0]:.3g} to {self.times[-1]:.3g} s"
        if used.sum() < 4:
            raise refuse(f"fewer than four lie within {covered}", "Check the start and the unit.", key="times")
        rise, excess = readings[used] - initial, None if fluid_temperature is None else fluid_temperature - initial
        if not rise.any() or excess == 0:
            raise refuse("there is no heating to reduce", "Check the column and the temperatures.", key="temperatures")
        basis = self._coefficients(np.log(elapsed[used]))
        position = -1.0 if find == "flux" else self._search(basis, rise, excess)
        baseline = len(quiet) if initial_temperature is None else math.inf
        found = self._described(basis, rise, position, find, excess, initial, baseline)
        if outside := int(((elapsed > 0) & ~used).sum()):
            found.warnings.append(f"{outside} readings lie outside {covered}, and are left out.")
        if found.residual > max(_NEGLIGIBLE * np.abs(rise).max(), 2 * _roughness(elapsed[used], rise)):
            found.warnings.append(
                f"The gauge does not fit the record: the residuals are {found.residual:.3g} K rms, well above its "
                "noise. Check the start time, and that the heating was steady."
            )
        return found

    def _search(self, basis: Array, rise: Array, excess: float | None) -> float:
        """The position of the best h: a scan of the whole range, and Brent's search round its lowest point."""
        # With the record projected on the series' few terms, a trial costs the same for any number of readings.
        triangle = np.asarray(np.linalg.qr(np.column_stack([basis, rise]), mode="r"))

        def misfit(position: Any) -> Array:
            shapes, target = triangle[:, :-1] @ self._terms(position), triangle[:, -1:]
            flux = (shapes * target).sum(0) / (shapes**2).sum(0) if excess is None else self._h_at(position) * excess
            return ((flux * shapes - target) ** 2).sum(0)

        scanned = np.linspace(-1, 1, _SCANNED)
        best = int(misfit(scanned).argmin())
        bounds = scanned[max(best - 1, 0)], scanned[min(best + 1, _SCANNED - 1)]
        return float(optimize.minimize_scalar(lambda at: misfit(at)[0], bounds=bounds, options={"xatol": 1e-9}).x)

    def _described(
        self,
        basis: Array,
        rise: Array,
        position: float,
        find: Sought,
        excess: float | None,
        initial: float,
        quiet: float,
    ) -> Reduction:
        """The values at a position, with deviations from the residuals and from a baseline of `quiet` readings."""
        near = position + (1e-5 if position < 0 else -1e-5)
        h, (shape, shifted) = float(self._h_at(position)), (basis @ self._terms(np.array([position, near]))).T
        flux = float(shape @ rise / (shape @ shape)) if excess is None else h * excess
        by_h = flux * (shifted - shape) / (self._h_at(near) - h)
        # Each answer with its gradient in the fitted parameters, and its slope in the initial temperature.
        answers: dict[str, tuple[float, list[float], float]]
        if find == "flux":
            columns, answers = [shape], {"flux": (flux, [1.0], 0.0)}
        elif excess is not None:
            columns, answers = [by_h + excess * shape], {"h": (h, [1.0], 0.0), "cold_wall_flux": (flux, [excess], -h)}
        else:
            columns, answers = [by_h, shape], {"h": (h, [1.0, 0.0], 0.0), "cold_wall_flux": (flux, [0.0, 1.0], 0.0)}
            answers["fluid_temperature"] = initial + flux / h, [-flux / h**2, 1 / h], 1.0
        sizes = np.linalg.norm(columns, axis=1)
        gains = np.linalg.pinv(np.column_stack(columns) / sizes) / sizes[:, None]
        residual = float(np.linalg.norm(rise - flux * shape)) / math.sqrt(len(rise) - len(columns))
        by_initial = 1 - (0 if excess is None else h) * shape
        sd = {}
        for name, (_, gradient, direct) in answers.items():
            weights = np.array(gradient) @ gains
            sd[name] = residual * math.sqrt(weights @ weights + (direct - weights @ by_initial) ** 2 / quiet)
        warnings = [] if find == "flux" else self._doubts(position, sd["h"] / h, excess is None)
        return Reduction({name: part[0] for name, part in answers.items()}, sd, residual, warnings)

    def _doubts(self, position: float, share: float, both: bool) -> list[str]:
        if abs(position) > 1 - 1e-6:
            return [
                f"h stopped at an end of the gauge's range, 0 to {self.h[-1]:.3g} W/m2/K: this record cannot fix it."
            ]
        if share > 0.1 and both:
            return ["h and the fluid temperature can hardly be told apart. Give the fluid temperature, or heat longer."]
        return ["The record hardly determines h: its standard deviation is over half of its size."] * (share > 0.5)


def _roughness(elapsed: Array, rise: Array) -> float:
    """The noise of a record; too short a one cannot show it."""
    return noise_in_time(elapsed, rise[:, None]) if len(rise) >= 12 else math.inf


def _check_request(find: str, fluid_temperature: float | None, initial_temperature: float | None) -> None:
    if find not in get_args(Sought):
        raise refuse("is not what a gauge can find", suggest(str(find), get_args(Sought)), key="find", value=find)
    if find == "flux" and fluid_temperature is not None:
        raise refuse("is used only to find h", "Remove it.", key="fluid_temperature", value=fluid_temperature)
    for key, value in (("fluid_temperature", fluid_temperature), ("initial_temperature", initial_temperature)):
        if value is not None and not 0 <= value < math.inf:
            raise refuse("must be finite and not below absolute zero", "Give it in kelvin.", key=key, value=value)


def _valid_record(times: ArrayLike, temperatures: ArrayLike) -> tuple[Array, Array]:
    try:
        elapsed, readings = np.asarray(times, dtype=float), np.asarray(temperatures, dtype=float)
    except (TypeError, ValueError):
        raise refuse("must be arrays of numbers", "Pass seconds and kelvin.", key="times, temperatures") from None
    if elapsed.ndim != 1 or elapsed.shape != readings.shape:
        rule = f"has shape {readings.shape}, but the times have {elapsed.shape}"
        raise refuse(rule, "Give one record, with one reading for each time.", key="temperatures")
    if not (np.isfinite(elapsed).all() and (np.diff(elapsed) > 0).all()):
        raise refuse("must be finite and increase", "Sort the rows and remove repeats.", key="times")
    if (np.isinf(readings) | (readings < 0)).any():
        raise refuse("must be finite and not below absolute zero", "Give kelvin, or NaN.", key="temperatures")
    return elapsed[~np.isnan(readings)], readings[~np.isnan(readings)]
