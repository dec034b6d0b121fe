"""The published methods for histories and the live filter, on exact solutions read by imperfect instruments."""

from dataclasses import replace

import numpy as np
import pytest
from inverse.history_records import (
    BOILING,
    FLAWS,
    FLUX,
    START,
    TIMES,
    H,
    flawed,
    half_space,
    half_space_rise,
    pulse,
    quenched_rod,
    score,
    solve,
    swell,
)
from scipy import signal

from femihcp import ComputationError, Noise, Sensor, estimate
from femihcp.api.filtering import KalmanFilter, state_space
from femihcp.inverse.histories.linearised import Tuned
from femihcp.inverse.published import kalman
from femihcp.inverse.unknowns.blocks import Smoothing
from femihcp.problem.history_methods import CauchyPolynomial, Direct, Kalman, Sequential
from femihcp.problem.verdict import Doubt, Failure
from femihcp.studies.virtual import with_readings

#: Each method with a load that suits it, and its limits on the rms error and the rms sd as shares of the peak.
METHODS = {
    "kalman": (Kalman(), pulse, 0.018, 0.04),
    "sequential": (Sequential(), pulse, 0.015, 0.018),
    "direct": (Direct(), pulse, 0.01, 0.013),
    "polynomial": (CauchyPolynomial(), swell, 0.003, 0.004),
    "the paper's polynomial": (CauchyPolynomial(degree=10, rule="published"), swell, 0.004, 0.008),
}


def doubts(solution):
    return [warning for warning in solution.warnings if isinstance(warning, Doubt)]


def with_sensor(problem, **changes):
    return replace(problem, sensors=(replace(problem.sensors[0], **changes),))


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("name", METHODS)
def test_is_right_within_a_narrow_band_with_nothing_stated(name, flaw):
    method, flux, error, width = METHODS[name]
    baseline = 100 if flaw == "wandering" else 3
    solutions = [solve(flawed(flaw, flux, seed, baseline), method) for seed in range(3)]
    rms, sd, coverage = np.mean([list(vars(score(solution, flux)).values()) for solution in solutions], axis=0)
    assert rms < error
    assert coverage > 0.85
    assert sd < width
    assert not any(map(doubts, solutions))


@pytest.mark.parametrize("name", METHODS)
def test_the_error_of_a_short_baseline_is_in_the_band(name):
    """An offset that is wrong by one reading's noise looks like a burst of heat at the start."""
    method, flux, *_ = METHODS[name]
    noise = Noise(0.1)
    short, long = (solve(with_sensor(flawed("tared", flux, 0, count), noise=noise), method) for count in (0, 200))
    ratio = np.mean(short.sd[FLUX].values[:20]) / np.mean(long.sd[FLUX].values[:20])
    assert 1.03 < ratio < 4


def fed(live, sensor):
    steps = [live.update(time, reading) for time, reading in zip(sensor.times, sensor.readings, strict=True)]
    return np.array([(step.values[FLUX], step.sd[FLUX]) for step in steps if step.time >= 0]).T


def relative_noise():
    problem = half_space(noise=0.0)
    rises = (problem.sensors[0].readings - START) * np.random.default_rng(0).normal(1, 0.01, len(TIMES))
    return with_sensor(problem, readings=START + rises, noise=Noise(relative=0.01))


@pytest.mark.parametrize("flaw", ["wandering", "tared", "lagging", "relative"])
def test_the_live_filter_equals_the_batch_one(flaw):
    problem = relative_noise() if flaw == "relative" else flawed(flaw, baseline=100)
    batch = solve(problem, Kalman())
    live = KalmanFilter(problem)
    values, sd = fed(live, problem.sensors[0])
    np.testing.assert_allclose(values, batch.extras[FLUX, "flux_filtered"].values, atol=1)
    np.testing.assert_allclose(sd, batch.extras[FLUX, "flux_filtered_sd"].values, rtol=1e-4)
    np.testing.assert_allclose(live.smooth().values[FLUX], batch.values[FLUX].values, atol=1)
    np.testing.assert_allclose(live.smooth().sd[FLUX], batch.sd[FLUX].values, rtol=1e-4)
    assert score(batch, pulse).rms < 0.018


def test_the_live_filter_tares_a_sensor_that_it_has_never_read():
    shot = flawed("tared", baseline=20)
    live = KalmanFilter(with_sensor(shot, readings=None, noise=Noise(0.1)), Kalman(drift=(2e4,)))
    fed(live, shot.sensors[0])
    errors = live.smooth().values[FLUX] - pulse(TIMES)
    assert np.sqrt(np.mean(errors**2)) < 0.01 * 2e5
    assert np.abs(errors[:10]).max() < 0.04 * 2e5


def test_the_matrices_hold_the_lag():
    problem = flawed("lagging", baseline=0)
    model = state_space(with_sensor(problem, readings=None))
    rises = signal.lsim((model.F, model.G, model.H, 0.0), pulse(TIMES), TIMES)[1]
    exact = signal.lsim(([1.0], [0.7, 1.0]), half_space_rise(pulse, TIMES, 1e-3), TIMES)[1]
    np.testing.assert_allclose(rises, exact, atol=1e-3 * exact.max())


@pytest.mark.parametrize("method", [Kalman(), Sequential(), Direct()], ids=lambda method: method.name)
def test_a_lag_acts_on_a_nonlinear_model(method):
    problem = with_readings(with_sensor(quenched_rod(), time_constant=0.2, times=np.linspace(0, 10, 126)))
    solution = solve(problem, method)
    found = score(solution, BOILING, H)
    assert solution.converged
    assert found.rms < 0.008
    assert found.coverage > 0.85
    assert found.sd < 0.015
    if method.name == "kalman":
        # Without the lag the filter would trail by 0.2 s more, which alone is an error of 5%.
        errors = solution.extras[H, "h_filtered"].values - BOILING({"t": problem.sensors[0].times})
        assert np.sqrt(np.mean(errors**2)) < 0.03 * 22e3


@pytest.mark.parametrize("method", [Kalman(), Sequential()], ids=lambda method: method.name)
def test_smooths_to_the_misfit_of_a_misplaced_sensor_and_says_so(method):
    problem = half_space(noise=0.02)
    deeper = half_space(noise=0.02, depth=3.3e-3, seed=1).sensors[0]
    solution = solve(replace(problem, sensors=(*problem.sensors, replace(deeper, name="deep", depth=3e-3))), method)
    assert score(solution, pulse).rms < 0.04
    assert "does not fit" in doubts(solution)[0]
    assert solution.noise["sensors.1"].wander[-1].cause == "misfit"


def test_an_iteration_that_is_cut_short_has_failed():
    assert estimate(quenched_rod(), Sequential(max_iterations=1)).summary["verdict"] == "failed"


@pytest.mark.parametrize("method", [Direct(piece=0.1, cells=4), CauchyPolynomial(degree=60)], ids=["pieces", "degree"])
def test_a_continuation_to_an_impossible_temperature_has_failed(method):
    solution = solve(half_space(depth=8e-3), method)
    assert not solution.converged
    assert isinstance(solution.warnings[0], Failure)


def test_the_extended_filter_stops_before_an_impossible_temperature():
    sensor = Sensor(name="tip", depth=1e-3, times=np.linspace(0, 10, 251), noise=Noise(0.1))
    live = KalmanFilter(replace(quenched_rod(), sensors=(sensor,)), Kalman(drift=(1e4,)))
    live.update(0.04, 1e5)
    with pytest.raises(ComputationError, match=r"lost track at 0\.08 s"):
        live.update(0.08, 850.0)


def test_the_band_of_a_polynomial_holds_a_kink():
    def triangle(times):
        return 2e5 * np.clip(1 - np.abs(times - 9) / 6, 0, 1)

    scores = [score(solve(half_space(triangle, seed=seed), CauchyPolynomial()), triangle) for seed in range(4)]
    assert np.mean([found.coverage for found in scores]) > 0.85
    assert np.mean([found.sd / found.rms for found in scores]) < 2


@pytest.mark.parametrize("disturbance", [lambda t: 0.4 * np.sin(2 * np.pi * 2.3 * t), lambda t: 0.1 * t])
def test_the_live_band_holds_a_hum_or_a_drift_that_it_cannot_take_off(disturbance):
    problem = flawed("tared", baseline=100)
    (sensor,) = problem.sensors
    problem = with_sensor(problem, readings=sensor.readings + disturbance(sensor.times))
    live = KalmanFilter(problem)
    values, sd = fed(live, problem.sensors[0])
    smooth = live.smooth()
    assert np.mean(np.abs(values - pulse(TIMES)) < 1.96 * sd) > 0.9
    assert np.mean(np.abs(smooth.values[FLUX] - pulse(TIMES)) < 1.96 * smooth.sd[FLUX]) > 0.9
    assert np.sqrt(np.mean(smooth.sd[FLUX] ** 2)) < 0.06 * 2e5


def test_the_smoothing_of_becks_window_is_not_taken_for_a_misfit():
    assert estimate(flawed("tared"), Sequential()).summary["verdict"] == "sound"


def test_a_first_drift_that_throws_the_extended_filter_off_is_lowered(monkeypatch):
    problem = with_readings(with_sensor(quenched_rod(), depth=0.015, times=np.linspace(0, 10, 61)))
    with pytest.raises(ComputationError, match="lost track"):
        solve(problem, Kalman(drift=(1e7,)))
    tuned = kalman._tuned
    wild = Tuned(Smoothing.even(np.array([1e-14])))
    monkeypatch.setattr(kalman, "_tuned", lambda *given: wild if given[-1] is None else tuned(*given))
    solution = solve(problem, Kalman())
    assert solution.converged
    assert score(solution, BOILING, H).rms < 0.03
