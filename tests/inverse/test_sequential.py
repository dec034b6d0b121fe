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

from femihcp import Boundary, ComputationError, InputError, Layer, Noise, Plate, Sensor, Unknown
from femihcp.problem.history_methods import Sequential


def test_recovers_an_analytic_pulse_within_its_band():
    found = mean_score(Sequential(), pulse, seeds=4)
    assert found.rms < 0.012
    assert found.coverage > 0.93
    assert found.sd < 2 * found.rms


def test_equals_the_textbook_loop_on_the_analytic_kernel():
    problem, future = half_space(), 6
    rises, steps = (
        problem.sensors[0].readings[1:] - START,
        half_space_rise(lambda times: 1 + 0 * times, TIMES, 1e-3)[1:],
    )
    pulses, fluxes = np.diff(steps, prepend=0.0), []
    for index in range(len(rises) - future + 1):
        fluxes.append(steps[:future] @ rises[index : index + future] / (steps[:future] @ steps[:future]))
        rises[index:] -= fluxes[-1] * pulses[: len(rises) - index]
    found = solve(problem, Sequential(future_steps=future)).values[FLUX].values
    np.testing.assert_allclose(found[1 : len(fluxes)], np.convolve(fluxes, [0.5, 0.5], "valid"), atol=2e-3 * 2e5)


@pytest.mark.parametrize(("noise", "depth"), [(0.02, 0.0), (1.0, 1e-3), (0.05, 6e-3)])
def test_the_window_chosen_is_near_the_best(noise, depth):
    problem = half_space(noise=noise, depth=depth)
    chosen = solve(problem, Sequential())
    future = chosen.details["regularisation"]["future_steps"]
    others = [score(solve(problem, Sequential(round(share * future))), pulse).rms for share in (0.6, 0.8, 1.3, 2)]
    assert score(chosen, pulse).rms < 1.3 * min(others)


def test_takes_uneven_steps_and_missing_readings():
    found = score(solve(ragged(), Sequential()), pulse)
    assert found.rms < 0.02
    assert found.coverage > 0.9
    assert found.sd < 0.02


def test_finds_both_faces_from_sensors_on_their_own_clocks():
    problem = both_faces()
    solution = solve(problem, Sequential())
    for name, law in problem.boundaries.items():
        assert score(solution, law.flux.true, f"boundaries.{name}.flux").rms < 0.02


def test_finds_h_through_varying_properties():
    solution = solve(quenched_rod(), Sequential())
    found = score(solution, BOILING, H)
    assert solution.converged
    assert found.rms < 0.005
    assert found.coverage > 0.9
    assert found.sd < 0.006


def test_h_is_held_once_the_wall_reaches_the_fluid_temperature():
    problem = replace(
        half_space(),
        body=Plate(layers=(Layer(2e-3, "steel"),), initial_temperature=600.0),
        boundaries={"front": Boundary(h=Unknown("history", true=8e3), fluid_temperature=START)},
        sensors=(Sensor(name="probe", depth=5e-4, times=TIMES[::2], noise=Noise(0.1)),),
    )
    solution = solve(problem, Sequential())
    h, sd = solution.values[H].values, solution.sd[H].values
    assert solution.converged
    np.testing.assert_allclose(h[5:30], 8e3, rtol=0.02)
    np.testing.assert_allclose(h, 8e3, rtol=0.5)
    assert (sd[-50:] > 4e3).all()


def test_the_band_covers_the_last_window():
    solution = solve(half_space(lambda times: 1e4 * times, noise=0.5), Sequential())
    errors = np.abs(solution.values[FLUX].values - 1e4 * TIMES)
    assert (errors < 2 * solution.sd[FLUX].values)[-10:].all()
    assert solution.sd[FLUX].values[-10:].max() < 2 * errors[-10:].max()


def test_a_repeat_keeps_the_window():
    earlier = pickle.loads(pickle.dumps(solve(half_space(), Sequential())))
    noisier = half_space(noise=1.0)
    given = Sequential(future_steps=earlier.details["regularisation"]["future_steps"])
    same = repeated(noisier, given, replace(earlier, tuning=None))
    assert solve(noisier, Sequential()).tuning.future > 1.5 * earlier.tuning.future
    np.testing.assert_allclose(
        repeated(noisier, Sequential(), earlier).values[FLUX].values, same.values[FLUX].values, atol=1
    )


def test_refuses_windows_that_cannot_work():
    with pytest.raises(InputError, match=r"method\.future_steps = 500: must be at most the 400"):
        solve(half_space(), Sequential(future_steps=500))
    with pytest.raises(ComputationError, match=r"Raise method\.future_steps"):
        solve(half_space(depth=3e-3), Sequential(future_steps=1))
