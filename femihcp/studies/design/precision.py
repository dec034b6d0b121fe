"""The standard deviations to expect of unknown constants, and how depth and duration would change them.

Designs are compared by the root mean square of the unknowns' relative standard deviations.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from femihcp.instruments.noise import NoiseModel
from femihcp.inverse.constants.fitting import correlation_of, identifiability_warnings
from femihcp.inverse.constants.problem import ConstantProblem, Constants
from femihcp.inverse.constants.tables import unreached_values
from femihcp.inverse.constants.traces import covariance_of
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.solution import Reuse
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError
from femihcp.problem.measurements import Map
from femihcp.problem.paths import substitute, unknowns
from femihcp.problem.problem import Problem, measurements_of, with_measurements
from femihcp.problem.sensor_studies import Design
from femihcp.results.outcome import Outcome
from femihcp.results.tables import table
from femihcp.studies.design.sensitivities import Curves, curves_of, peak_of
from femihcp.studies.nominal import continued
from femihcp.studies.virtual import with_record

#: Longer records are thinned, and each reading that is kept has the noise of the mean of those it stands for.
_MOST_ROWS = 4000
#: Designs within this factor of the best are as good, and the shortest or the present one is preferred.
_AS_GOOD = 1.01


def precision(
    problem: Problem,
    noises: Mapping[str, NoiseModel],
    values: Constants,
    boundary: str,
    settings: Design,
    horizon: float,
) -> Outcome:
    fit = _exact_fit(problem, noises, values)
    start, duration = fit.experiment.start, fit.experiment.end - fit.experiment.start
    paths, scales = fit.paths, fit.scales(values)
    jacobian = fit.jacobian(values) * scales
    fit.weighting = fit.weighting.about(fit.measured, jacobian)
    weighted = fit.weighting.whiten_each(jacobian)
    if unreached := unreached_values(problem, {path: values[path] for path in paths}, np.vstack(weighted) / scales):
        return _without(unreached, problem, noises, values, boundary, settings, horizon)
    covariance = covariance_of(np.vstack(weighted))
    shares = np.sqrt(np.diag(covariance))
    correlation = correlation_of(covariance)
    expected = {
        path: {"value": values[path], "sd": share * scale, "relative": share, "unit": fit.blocks[path].kind.unit}
        for path, share, scale in zip(paths, shares, scales, strict=True)
    }
    summary: dict[str, Any] = {"expected": expected, "correlation": {"paths": paths, "matrix": correlation.tolist()}}
    summary["warnings"] = identifiability_warnings(fit, values, shares * scales, correlation)
    curves, summary["derivatives"] = curves_of(fit, values, boundary, horizon)
    summary["sensitivity"], summary["depth"], groups = {}, {}, {}
    of_maps = [rows for rows, item in zip(weighted, fit.experiment.fitted, strict=True) if isinstance(item.source, Map)]
    maps = _condensed(np.vstack([np.zeros((0, len(paths))), *of_maps]))
    fitted = [item for item in curves if item.fit]
    for item in curves:
        peaks = {path: peak_of(item, index, duration) for index, path in enumerate(paths)}
        for (path, peak), scale in zip(peaks.items(), scales, strict=True):
            peak |= {"peak_time": start + peak["peak_time"], "window": start + peak["window"], "scale": scale}
            later = peak["later_peak_time"]
            peak |= {"unit": expected[path]["unit"], "later_peak_time": later and start + later}
        summary["sensitivity"][item.name] = peaks
        groups[f"sensitivity/{item.name}"] = table(
            {"time": (start + item.elapsed, "s"), "unknown": (paths, "1")},
            {"scaled": (("time", "unknown"), item.scaled[:, 0], "K"), "rise": ("time", item.rise[:, 0], "K")},
        )
        if item.depths.size:
            others = [maps, *(_rows(other, other.readings) for other in fitted if other is not item)]
            summary["depth"][item.name], groups[f"depth/{item.name}"] = _by_depth(item, others, paths)
    if fitted:
        summary["duration"], groups["duration"] = _by_duration(fitted, maps, paths, duration, horizon, settings.target)
    return Outcome(summary, groups)


def _without(
    unreached: list[str],
    problem: Problem,
    noises: Mapping[str, NoiseModel],
    values: Constants,
    boundary: str,
    settings: Design,
    horizon: float,
) -> Outcome:
    """The values of a table that no reading reaches are held. Their huge errors would decide every ranking."""
    held = substitute(problem, {path: values[path] for path in unreached})
    others = {path: value for path, value in values.items() if path not in unreached}
    outcome = precision(held, noises, others, boundary, settings, horizon)
    outcome.summary["warnings"] += [f"No reading reaches {path}, so the design leaves it out." for path in unreached]
    return outcome


def _exact_fit(problem: Problem, noises: Mapping[str, NoiseModel], values: Constants) -> ConstantProblem:
    """The fit that `run` would make, about these values and the readings that they give."""
    guessed = {path: replace(unknown, guess=values[path]) for path, unknown in unknowns(problem).items()}
    problem = substitute(problem, guessed)
    experiment = Experiment(problem)
    experiment.check()
    filled = measurements_of(problem)
    observations = experiment.observations
    for item, exact in zip(observations, experiment.predict_records(values, observations), strict=True):
        record = exact if item.source.readings is None else np.where(np.isfinite(item.record), exact, np.nan)
        filled[item.path] = replace(with_record(filled[item.path], item, record, problem), screen=False)
    ready = Experiment(with_measurements(problem, list(filled.values())), experiment.sizing, reuse=Reuse(noise=noises))
    if not ready.largest_rise > 1e-9:
        raise ComputationError("no heat reaches the sensors. Check their places, the times, and the values studied.")
    return ConstantProblem(ready)


def _condensed(rows: Array) -> Array:
    """A few rows that hold the same information."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows


def _rows(curves: Curves, times: Array, place: int = 0) -> Array:
    return _condensed(curves.whitened(times, place, 1 + len(times) // _MOST_ROWS))


def _shares(parts: Iterable[Array]) -> Array:
    """Relative standard deviations. Rows of zeros keep those of too few readings huge, and not undefined."""
    rows = np.vstack(list(parts))
    return np.sqrt(np.diag(covariance_of(np.vstack([rows, np.zeros((rows.shape[1],) * 2)]))))


def _overall(shares: Array) -> Array:
    return np.sqrt(np.mean(shares**2, axis=-1))


def _by_depth(item: Curves, others: list[Array], paths: list[str]) -> tuple[dict[str, Any], xr.Dataset]:
    """One sensor is moved while the others stay."""
    shares = np.array([_shares([*others, _rows(item, item.readings, place)]) for place in range(item.rise.shape[1])])
    errors, depths = _overall(shares), np.concatenate([[item.depth], item.depths])
    best = 0 if errors[0] <= _AS_GOOD * errors.min() else int(errors.argmin())
    found = {"present": item.depth, "present_error": errors[0], "best": depths[best], "best_error": errors[best]}
    return found, table(
        {"depth": (item.depths, "m"), "unknown": (paths, "1")}, {"relative_sd": (("depth", "unknown"), shares[1:], "1")}
    )


def _first_enough(shares_by: Callable[[float], Array], records: list[Array], target: float) -> float:
    """The time of the first reading by which every unknown meets the target. More readings never do harm."""
    times = np.unique(np.concatenate(records))
    times = times[times > 0]
    return float(times[bisect_left(times[:-1], True, key=lambda end: bool(shares_by(end).max() <= target))])


def _by_duration(
    sensors: list[Curves], maps: Array, paths: list[str], duration: float, horizon: float, target: float
) -> tuple[dict[str, Any], xr.Dataset]:
    """At the same rate a longer test is always better, so the best duration is that for the same number of readings."""
    first = min(float(item.readings[item.readings > 0][0]) for item in sensors)
    shortest = min(first, duration / 20)
    durations = np.union1d(np.geomspace(shortest, horizon, 120), [duration])
    stretched = np.array(
        [_shares([maps, *(_rows(item, item.readings * end / duration) for item in sensors)]) for end in durations]
    )
    longest = [
        continued(item.readings, float(item.readings[-1] + max(horizon - duration, 0)), "design.longest")
        for item in sensors
    ]
    pairs = list(zip(sensors, longest, strict=True))

    def at_same_rate(end: float) -> Array:
        return _shares([maps, *(_rows(item, times[times <= end * (1 + 1e-9)]) for item, times in pairs)])

    same_rate = np.array([at_same_rate(end) for end in durations])
    errors, enough = np.where(durations <= horizon, _overall(stretched), np.inf), same_rate.max(axis=1) <= target
    best = int(errors.argmin())
    found = {
        "present": duration,
        "best": durations[best],
        "best_error": errors[best],
        "longer_is_better": bool(durations[best] >= horizon),
        "target": target,
        "shortest_for_target": _first_enough(at_same_rate, longest, target) if enough.any() else None,
        "longest": horizon,
    }
    along = ("duration", "unknown")
    return found, table(
        {"duration": (durations, "s"), "unknown": (paths, "1")},
        {"same_count": (along, stretched, "1"), "same_rate": (along, same_rate, "1")},
    )
