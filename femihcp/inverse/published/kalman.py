"""Histories as extra states of a Kalman filter, after Pilipenko:

    dx/dt = F x + G u,      readings = H x + noise,      u a random walk

The walk's drift is the one under which the filter best predicts each next reading. The smoother then adds the later
readings; on a nonlinear model it starts from the extended filter, and is repeated about its own answer.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from femihcp.conduction.model import StateSpace
from femihcp.conduction.recursion import modal_state_space, respond
from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.histories.problem import HistoryProblem
from femihcp.inverse.published.kalman_filter import Filter, Settings, whole_track
from femihcp.inverse.published.kalman_models import loads_of, reader_of
from femihcp.inverse.published.kalman_steps import Track, smoothed
from femihcp.inverse.published.relinearising import Estimate, relinearised, solution_of
from femihcp.inverse.solution import Solution
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError, refuse
from femihcp.problem.history_methods import Kalman
from femihcp.problem.quantities import Series

#: At the start an unknown is uncertain by this many times the steady value that would make the whole rise.
_SPREAD = 10
#: The rise in kelvin that is assumed before there are any readings.
_USUAL_RISE = 30.0
#: The extended filter is run and tuned in turn until the drift moves by less than this many decades.
_SETTLED, _PASSES = 0.15, 4


def kalman(experiment: Experiment, method: Kalman) -> Solution:
    record, earlier = HistoryProblem(experiment), experiment.earlier
    start = record.first()
    if earlier and method.smooth:
        settings, track = replace(earlier.tuning["settings"], initial=_initial(record)), None
    else:
        settings, system, track = run_filter(record, method, record.linear_model(start))
        if method.smooth and not record.linearisation.is_linear:
            start = record.under(smoothed(system, track)[0])

    def smoother(system: StateSpace, unforced: Array) -> Estimate:
        return Estimate(*smoothed(system, whole_track(record, settings, system, unforced)))

    if track is None or (method.smooth and not record.linearisation.is_linear):
        solution = relinearised(record, start, smoother, method.max_iterations)
    else:
        found = smoothed(system, track) if method.smooth else (track.values, track.sd)
        solution = solution_of(record, Estimate(*found), True, 1)
    solution.tuning = {"settings": settings}
    if track is not None:
        _describe(solution, record, method, settings, track)
    return solution


def run_filter(
    record: HistoryProblem, method: Kalman, linear: tuple[StateSpace, Array]
) -> tuple[Settings, StateSpace, Track]:
    """The tuned filter's pass through the record, given the model linearised about the guesses."""
    earlier = record.experiment.earlier
    tuned = method.drift is None and not earlier
    settings = replace(earlier.tuning["settings"], initial=_initial(record)) if earlier else settings_of(record, method)
    if tuned:
        settings = _likeliest(record, settings, *linear, scan=True)
    if record.linearisation.is_linear:
        return settings, linear[0], whole_track(record, settings, *linear)
    for left in range(_PASSES - 1, -1, -1):
        extended = Filter(record, settings)
        for time, readings in zip(record.times[1:], record.readings[1:], strict=True):
            extended.update(float(time), readings)
        linear = extended.linear_model()
        better = _likeliest(record, settings, *linear, scan=False) if tuned and left else settings
        if np.abs(np.log10(better.drift / settings.drift)).max() < _SETTLED:
            break
        settings = better
    return settings, linear[0], extended.track


def settings_of(record: HistoryProblem, method: Kalman) -> Settings:
    """With the drift that the method gives, or else a first guess at it."""
    experiment, count = record.experiment, len(record.paths)
    rise = experiment.largest_rise or _USUAL_RISE
    scales = _scales(record, rise)
    drift = scales / math.sqrt(record.times[-1] - record.times[0]) if method.drift is None else np.ravel(method.drift)
    if len(drift) not in (1, count):
        rule = f"needs one number, or one for each of {', '.join(record.paths)}"
        raise refuse(rule, "Correct it, or leave it out.", key="method.drift", value=list(drift.tolist()))
    noises = [observation.noise for observation in experiment.fitted]
    return Settings(
        guess=np.array([experiment.stand_ins[path] for path in record.paths], dtype=float),
        spread=_SPREAD * scales,
        drift=drift * np.ones(count),
        absolute=np.hypot([noise.absolute for noise in noises], record.model.accuracy * rise),
        relative=np.array([noise.relative for noise in noises], dtype=float),
        initial=_initial(record),
        rise=rise,
    )


def _initial(record: HistoryProblem) -> Array:
    return np.concatenate([observation.initial for observation in record.experiment.fitted])


def _scales(record: HistoryProblem, rise: float) -> Array:
    """For each unknown, the steady value that would make this rise where it acts most."""
    modes, outputs = record.linearisation.modes, reader_of(record)
    times, units = np.linspace(record.times[0], record.times[-1], 9), np.eye(len(record.paths))
    # A fluid may start at the body's own temperature, where h does nothing.
    systems = [modal_state_space(modes, loads_of(record, time), outputs, times[[0, -1]]) for time in times]
    responses = np.array(
        [max(np.abs(respond(system, np.array([unit, unit]))[0]).max() for system in systems) for unit in units]
    )
    if not (responses > 1e-200).all():
        unseen = record.paths[int(responses.argmin())]
        raise ComputationError(f"the readings do not depend on {unseen}. Check the sensors and the fluid temperature.")
    return rise / responses


def _drift_limits(record: HistoryProblem, settings: Settings) -> Array:
    """(unknowns, 2) log10 drifts: from a walk that stays put, to one that jumps by a hundred scales in a step."""
    span, step = record.times[-1] - record.times[0], float(np.median(np.diff(record.times)))
    return np.log10(np.outer(settings.spread / _SPREAD, [1e-4 / math.sqrt(span), 1e2 / math.sqrt(step)]))


def _likeliest(record: HistoryProblem, settings: Settings, system: StateSpace, unforced: Array, scan: bool) -> Settings:
    limits = _drift_limits(record, settings)
    logarithms = np.log10(settings.drift).clip(*limits.T)
    for sweep in range(1 if len(limits) == 1 else 3):
        for index, (low, high) in enumerate(limits):

            def deviance(value: float, index: int = index) -> float:
                drift = 10 ** np.where(np.arange(len(limits)) == index, value, logarithms)
                return whole_track(record, replace(settings, drift=drift), system, unforced).deviance

            if scan and not sweep:
                logarithms[index] = min(np.linspace(low, high, math.ceil(high - low) + 1), key=deviance)
            window = max(low, logarithms[index] - 1), min(high, logarithms[index] + 1)
            logarithms[index] = minimize_scalar(deviance, bounds=window, options={"xatol": 0.02}).x
    return replace(settings, drift=10**logarithms)


def _describe(solution: Solution, record: HistoryProblem, method: Kalman, settings: Settings, track: Track) -> None:
    read = track.precisions > 0
    ratio = float(np.sqrt(np.mean((track.innovations**2 * track.precisions)[read])))
    solution.details["regularisation"] = {
        "rule": "likelihood of the innovations" if method.drift is None else "given",
        "drift": dict(zip(record.paths, settings.drift.tolist(), strict=True)),
    }
    solution.details["filter"] = {
        "states": track.rows.shape[2],
        "extended": not record.linearisation.is_linear,
        "smoothed": method.smooth,
        "innovation_ratio": ratio,
    }
    for path, values, sd in zip(record.paths, track.values.T, track.sd.T, strict=True) if method.smooth else ():
        name = f"{boundary_and_key(path)[1]}_filtered"
        solution.extras |= {(path, name): Series(record.times, values), (path, f"{name}_sd"): Series(record.times, sd)}
    if ratio > 1.3 + 3 / math.sqrt(read.sum()):
        solution.warnings.append(
            f"The filter misses each next reading by {ratio:.3g} times what it expects, so its band is too narrow. "
            "Check the noise, and raise method.drift if it is given."
        )
    if method.drift is None and (np.log10(settings.drift) > _drift_limits(record, settings)[:, 1] - 0.1).any():
        solution.warnings.append("The drift is at the top of its range: the noise is probably larger than was stated.")
