"""A sensor's lag and a lens's blur, against exact answers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.fft import dctn
from scipy.special import dawsn
from support import DIFFUSIVITY, T0, plate, predicted, problem, sensor

import femihcp as f
from femihcp.conduction.recursion import modal_state_space, respond
from femihcp.conduction.resolvent import Modes
from femihcp.instruments.layout import Layout
from femihcp.instruments.response import Blur, blur_factors, lag, lagged

TIMES = np.cumsum(np.r_[0.0, np.tile([0.1, 0.25], 8)])


def modes_at(times):
    """A still mode, a slow one, one at the rate of a lag of 0.3 s, and one that dies within a step."""
    modes = Modes(np.array([0.0, 0.7, 1 / 0.3, 900.0]), np.eye(4), np.ones(4))
    random = np.random.default_rng(0)
    return modal_state_space(modes, random.random((4, 2)) * [[1], [1], [3], [900]], random.random((3, 4)), times)


def test_a_ramp_is_read_late_by_the_time_constant():
    exact = T0 + TIMES - 0.3 * -np.expm1(-TIMES / 0.3)
    assert lag(TIMES, T0 + TIMES, 0.3) == pytest.approx(exact, abs=1e-12)


def test_lagged_modes_stay_diagonal_and_are_exact_over_long_steps():
    constants, fine = [0.3, 0.0, 0.02], np.linspace(0, TIMES[-1], 28_001)
    inputs = np.random.default_rng(1).standard_normal((len(TIMES), 2))
    plain = respond(modes_at(fine), np.column_stack([np.interp(fine, TIMES, part) for part in inputs.T]))[0]
    exact = [np.interp(TIMES, fine, lag(fine, part, tau)) for part, tau in zip(plain.T, constants, strict=True)]
    system = lagged(modes_at(TIMES), TIMES, constants)
    assert system.transitions.shape[2] == 1
    errors = np.abs(respond(system, inputs)[0] - np.transpose(exact)).max(axis=0)
    # The first lag is detuned by a thousandth from the mode that it meets.
    assert (errors < [5e-4, 1e-8, 2e-5]).all()


def test_a_full_system_lags_as_its_outputs_do():
    diagonal, constants = modes_at(TIMES), [0.3, 0.0, 0.02]
    system = replace(diagonal, transitions=diagonal.transitions * np.eye(4) + 0.02)
    inputs = np.random.default_rng(1).standard_normal((len(TIMES), 2))
    exact = [lag(TIMES, part, tau) for part, tau in zip(respond(system, inputs)[0].T, constants, strict=True)]
    assert respond(lagged(system, TIMES, constants), inputs)[0] == pytest.approx(np.transpose(exact), abs=1e-12)
    assert lagged(system, TIMES, [0, 0, 0]) is system


@pytest.mark.parametrize(("count", "constant"), [(6, 0.3), (6, 0.02), (2001, 0.01)])
def test_a_slow_sensor_on_a_half_space_reads_dawsons_integral_however_coarse_its_record(count, constant):
    probe = sensor(0.0, count=count, time_constant=constant)
    found = predicted(problem(plate(f.Layer(np.inf, "steel")), probe, front=f.Boundary(1e5)))[0][:, 0]
    lagging = np.sqrt(probe.times) - np.sqrt(constant) * dawsn(np.sqrt(probe.times / constant))
    exact = 2e5 / 16 * np.sqrt(DIFFUSIVITY / np.pi) * lagging
    assert np.abs(found - T0 - exact).max() < 1e-4 * exact[-1]


def picture(shape, on_body=None):
    on_body = np.arange(np.prod(shape)) if on_body is None else np.flatnonzero(on_body)
    return Layout(shape, on_body, np.zeros((len(on_body), 3)))


@pytest.mark.parametrize("blur", [0.4, 1.5])
def test_a_gaussian_spot_widens_in_quadrature(blur):
    squares = ((np.indices((41, 51)) - np.array([20.3, 24.0])[:, None, None]) ** 2).sum(axis=0).ravel()
    width = 4 + blur**2
    found = Blur(picture((41, 51)), blur).apply(np.exp(-squares / 8))
    assert found == pytest.approx(4 / width * np.exp(-squares / (2 * width)), abs=1e-7)


def test_blur_is_diagonal_in_the_cosine_modes():
    frames = np.random.default_rng(0).standard_normal((3, 6, 9))
    found = Blur(picture((6, 9)), 0.8).apply(frames.reshape(3, -1)).reshape(frames.shape)
    assert dctn(found, axes=(1, 2)) == pytest.approx(dctn(frames, axes=(1, 2)) * blur_factors((6, 9), 0.8))


def test_blur_round_an_outline_keeps_a_uniform_picture_and_has_its_transpose():
    lens = Blur(picture((12, 15), np.hypot(*(np.indices((12, 15)) - 6)) < 5), 1.2)
    left, right = np.random.default_rng(0).standard_normal((2, len(lens.layout.on_body)))
    assert lens.apply(np.full(len(left), T0)) == pytest.approx(T0)
    assert left @ lens.apply(right) == pytest.approx(lens.transpose(left) @ right, rel=1e-12)
