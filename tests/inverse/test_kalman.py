import pickle
from dataclasses import replace

import numpy as np
import pytest
from inverse.history_records import (
    BOILING,
    FLUX,
    START,
    TIMES,
    H,
    both_faces,
    half_space,
    half_space_rise,
    mean_score,
    pulse,
    quenched_rod,
    ragged,
    repeated,
    score,
    solve,
)
from scipy import signal

from femihcp import Block, Boundary, InputError, Layer, Noise, Sensor, Unknown, estimate
from femihcp.api.filtering import KalmanFilter, state_space
from femihcp.problem.history_methods import Kalman
from femihcp.studies.virtual import with_readings


def test_recovers_an_analytic_pulse_within_its_band():
    found = mean_score(Kalman(), pulse, seeds=4)
    assert found.rms < 0.01
    assert found.coverage > 0.93
    assert found.sd < 0.02


def test_takes_uneven_steps_and_missing_readings():
    found = score(solve(ragged(), Kalman()), pulse)
    assert found.rms < 0.012
    assert found.coverage > 0.9
    assert found.sd < 0.025


def test_finds_a_flux_that_is_on_from_the_start():
    found = score(solve(half_space(lambda times: 1e5 + 0 * times), Kalman()), lambda times: 1e5 + 0 * times)
    assert found.rms < 0.002


def test_finds_both_faces_from_sensors_on_their_own_clocks():
    problem = both_faces()
    solution = solve(problem, Kalman())
    for name, law in problem.boundaries.items():
        assert score(solution, law.flux.true, f"boundaries.{name}.flux").rms < 0.015


def test_works_through_a_two_dimensional_body():
    problem = half_space()
    body = Block(size=(0.02,), layers=(Layer(0.05, "steel"),), initial_temperature=START)
    sensor = replace(problem.sensors[0], depth=None, position=(0.01, 1e-3))
    assert score(solve(replace(problem, body=body, sensors=(sensor,)), Kalman()), pulse).rms < 0.01


def test_the_filter_alone_uses_no_later_readings_and_is_less_sure():
    problem, method = half_space(), Kalman(drift=(2e4,), smooth=False)
    (sensor,) = problem.sensors
    altered = replace(problem, sensors=(replace(sensor, readings=sensor.readings - 5 * (TIMES > 15)),))
    first, second = (solve(case, method) for case in (problem, altered))
    np.testing.assert_allclose(*(found.values[FLUX].values[TIMES <= 15] for found in (first, second)), atol=1e-3)
    smooth = solve(problem, replace(method, smooth=True))
    assert (smooth.sd[FLUX].values <= first.sd[FLUX].values * (1 + 1e-9)).all()
    assert score(smooth, pulse).rms < score(first, pulse).rms / 2


def test_the_online_filter_equals_the_batch_one():
    problem = ragged()
    batch, online, (sensor,) = solve(problem, Kalman()), KalmanFilter(problem), problem.sensors
    steps = [online.update(time, reading) for time, reading in zip(sensor.times, sensor.readings, strict=True)]
    filtered, sd = (batch.extras[FLUX, name].values[1:] for name in ("flux_filtered", "flux_filtered_sd"))
    np.testing.assert_allclose([step.values[FLUX] for step in steps], filtered, atol=0.1)
    np.testing.assert_allclose([step.sd[FLUX] for step in steps], sd, rtol=1e-5)
    np.testing.assert_allclose(online.smooth().values[FLUX], batch.values[FLUX].values, atol=0.1)
    np.testing.assert_allclose(online.smooth().sd[FLUX], batch.sd[FLUX].values, rtol=1e-4)


def test_the_extended_filter_finds_h_in_batch_and_online():
    problem = with_readings(quenched_rod())
    batch = solve(problem, Kalman())
    found = score(batch, BOILING, H)
    assert batch.converged and batch.details["filter"]["extended"]
    assert found.rms < 0.004
    assert found.coverage > 0.9
    assert found.sd < 0.008
    online = KalmanFilter(problem, Kalman(drift=(batch.details["regularisation"]["drift"][H],)))
    (sensor,) = problem.sensors
    values = [
        online.update(time, {"tip": read}).values[H] for time, read in zip(sensor.times, sensor.readings, strict=True)
    ]
    np.testing.assert_allclose(values, batch.extras[H, "h_filtered"].values, atol=1e-3)
    assert np.sqrt(np.mean((values - BOILING({"t": sensor.times})) ** 2)) < 0.02 * 22e3


def planned(noise=Noise(0.1)):  # noqa: B008
    return replace(half_space(), sensors=(Sensor(name="probe", depth=1e-3, times=TIMES, noise=noise),))


def test_runs_online_with_no_earlier_readings():
    drift = KalmanFilter(half_space(seed=9)).drift[FLUX]
    online = KalmanFilter(planned(), Kalman(drift=(drift,)))
    for time, reading in zip(TIMES, half_space().sensors[0].readings, strict=True):
        online.update(time, [reading])
    assert np.sqrt(np.mean((online.smooth().values[FLUX] - pulse(TIMES)) ** 2)) < 0.01 * 2e5


def test_the_matrices_give_the_analytic_response():
    model = state_space(planned())
    assert (model.inputs, model.sensors) == ((FLUX,), ("probe",))
    _, rises, states = signal.lsim((model.F, model.G, model.H, 0.0), pulse(TIMES), TIMES)
    exact = half_space_rise(pulse, TIMES, 1e-3)
    np.testing.assert_allclose(rises, exact, atol=1e-3 * exact.max())
    surface = states @ model.shapes[model.points[:, 0].argmin()]
    np.testing.assert_allclose(surface, half_space_rise(pulse, TIMES, 0.0), atol=3e-3 * exact.max())


def test_a_repeat_keeps_the_tuning():
    earlier = pickle.loads(pickle.dumps(solve(half_space(), Kalman())))
    # The model's own error goes with the largest rise, so that is kept the same.
    (sensor,) = half_space(noise=1.0).sensors
    noisier = replace(sensor, readings=sensor.readings.clip(max=half_space().sensors[0].readings.max()), screen=False)
    again = repeated(replace(half_space(), sensors=(noisier,)), Kalman(), earlier)
    np.testing.assert_allclose(again.sd[FLUX].values, earlier.sd[FLUX].values, rtol=1e-6)


def test_warns_of_too_small_a_drift_and_of_bounds():
    assert "misses each next reading" in solve(half_space(), Kalman(drift=(100.0,))).warnings[0]
    bounded = replace(half_space(), boundaries={"front": Boundary(flux=Unknown("history", min=0.0))})
    solution = solve(bounded, Kalman())
    assert solution.values[FLUX].values.min() == 0
    assert "cut off" in solution.warnings[0]


def test_the_result_holds_the_filtered_history_with_its_unit():
    result = estimate(half_space(), Kalman())
    assert result.boundaries["front"]["flux_filtered"].attrs["units"] == "W/m2"


@pytest.mark.parametrize(
    ("problem", "method", "words"),
    [
        (planned(), Kalman(), "method.drift: cannot be tuned"),
        (planned(None), Kalman(drift=(1e4,)), "sensors.0.noise"),
        (planned(), Kalman(drift=(1.0, 2.0)), "one for each"),
        (planned(), Kalman(drift=(-1.0,)), "positive"),
        (replace(planned(), boundaries={"front": Boundary(flux=Unknown())}), Kalman(), "does not apply"),
    ],
)
def test_refuses_a_filter_that_cannot_run(problem, method, words):
    with pytest.raises(InputError, match=words):
        KalmanFilter(problem, method)


def test_refuses_bad_updates_and_carries_on():
    online = KalmanFilter(planned(), Kalman(drift=(1e4,)), remember=False)
    online.update(1.0, START)
    for time, readings, words in [
        (0.5, START, "must be after 1 s"),
        (np.nan, START, "must be after"),
        (21.0, START, "the end of the test"),
        (2.0, [START, START], "one number for each"),
        (2.0, {"prob": START}, 'Did you mean "probe"'),
        (2.0, -5.0, "absolute zero"),
    ]:
        with pytest.raises(InputError, match=words):
            online.update(time, readings)
    assert online.update(2.0, START).values[FLUX] == pytest.approx(0, abs=1e-3)
    with pytest.raises(InputError, match="not kept"):
        online.smooth()
