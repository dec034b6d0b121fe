"""A flux history from a saved gauge, on exact readings."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from scipy.ndimage import uniform_filter1d
from typer.testing import CliRunner

import femihcp as f
from femihcp.cli.main import app
from femihcp.instruments.noise import NoiseModel
from tests.studies.test_gauge import SAMPLE
from tests.support import plate, problem, sensor, wall_rise

FINE = np.linspace(0, 2, 4001)
TIMES = np.concatenate([-0.01 * np.arange(30, 0, -1), FINE[::20]])


def pulse(t):
    return 5e4 * np.exp(-(((t - 0.8) / 0.25) ** 2))


def record(step, flux=pulse, noise=0.05, smoothed=1, seed=0):
    """From the `step` response at the fine times, with a baseline."""
    rise = signal.fftconvolve(flux((FINE[1:] + FINE[:-1]) / 2), np.diff(step))[19 : len(FINE) - 1 : 20]
    errors = uniform_filter1d(np.random.default_rng(seed).standard_normal(len(TIMES)), smoothed) * np.sqrt(smoothed)
    return 300 + np.append(np.zeros(31), rise) + noise * errors


HALF_SPACE = 2 * np.sqrt(FINE / np.pi) / 900


def assert_right(found, flux, within):
    errors, peak = found.history.flux - flux(found.history.times), np.abs(flux(FINE)).max()
    assert found.verdict == "sound"
    assert np.sqrt(np.mean(errors**2)) < within * peak
    assert np.mean(np.abs(errors) < 1.96 * found.history.sd) > 0.85
    assert np.median(found.history.sd) < 2 * within * peak


@pytest.mark.parametrize(("smoothed", "initial"), [(1, None), (1, 300.0), (4, None)])
def test_a_gauge_of_the_first_format_gives_a_history(smoothed, initial):
    readings = record(HALF_SPACE, smoothed=smoothed)
    readings[100:104] = np.nan
    # So short a record cannot always show that it was smoothed, so that noise is given, by its spectral density.
    noise = NoiseModel(0.1, averaged=4.0) if smoothed > 1 else None
    found = f.load_gauge(SAMPLE).reduce(TIMES, readings, find="history", initial_temperature=initial, noise=noise)
    assert_right(found, pulse, 0.006)
    assert found.values["peak_flux"] == pytest.approx(5e4, rel=0.02)


@pytest.mark.slow
def test_a_buried_sensor_that_lags_is_calibrated_and_then_reduced():
    probe = replace(sensor(1e-3, 2.0, 201, 0.02), time_constant=0.05)
    case = problem(plate(), probe, front=f.Boundary(h=500.0, fluid_temperature=400.0))
    gauge = f.calibrate(case).gauge
    step = signal.lsim(([1], [0.05, 1]), wall_rise(FINE, 1e-3, 1.0), FINE)[1]
    found = gauge.reduce(TIMES, record(step, lambda t: 4 * pulse(t), 0.02), find="history")
    assert_right(found, lambda t: 4 * pulse(t), 0.02)


def test_a_spike_is_doubted_and_bad_requests_are_named():
    gauge, readings = f.load_gauge(SAMPLE), record(HALF_SPACE)
    readings[180] += 8
    assert gauge.reduce(TIMES, readings, find="history").verdict == "doubtful"
    with pytest.raises(f.InputError, match="known only from"):
        gauge.reduce(TIMES / 10, readings, find="history")
    with pytest.raises(f.InputError, match="fluid_temperature"):
        gauge.reduce(TIMES, readings, find="history", fluid_temperature=400.0)


def test_the_command_writes_each_history(tmp_path):
    table = np.column_stack([TIMES, record(HALF_SPACE)])
    np.savetxt(tmp_path / "run.csv", table, delimiter=",", header="time [s],T [K]", comments="")
    words = ["reduce", str(SAMPLE), str(tmp_path / "run.csv"), "--history", "--start", "0 s", "--out", str(tmp_path)]
    assert CliRunner().invoke(app, words).exit_code == 0
    (row,) = csv.DictReader((tmp_path / "reduced.csv").read_text().splitlines())
    times, flux, _ = np.loadtxt(tmp_path / row["history"], delimiter=",", skiprows=1).T
    assert flux[5:-5] == pytest.approx(pulse(times[5:-5]), abs=1e3)
