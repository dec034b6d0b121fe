"""The noise model, and how it is found from a record that also holds a signal."""

import numpy as np
import pytest
from scipy import linalg, signal

from femihcp.instruments.contrasts import contrasts, slow_wander
from femihcp.instruments.hum import find_lines
from femihcp.instruments.identification import identify_noise
from femihcp.instruments.layout import Layout
from femihcp.instruments.noise import Jump, NoiseModel, Wander

TIMES = np.arange(2000) * 0.01
HEAT = 30 * np.sin(np.pi * TIMES / 25) ** 2


def normals(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def found_in(errors, heat=HEAT, **options):
    return identify_noise(TIMES, (heat + errors)[:, None], rise=30.0, **options)


def test_whitening_and_colouring_are_the_cholesky_factor():
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 30))
    noise = NoiseModel(0.1, 0.02, wander=(Wander(0.3, 2.0),), offset=1.5, jumps=(Jump(times[12], 0.7),))
    factor = linalg.cholesky(noise.covariance(times, times), lower=True)
    assert noise.colour(times, np.eye(30), times[:, None]) == pytest.approx(factor)
    assert noise.whiten(times, factor, times) == pytest.approx(np.eye(30), abs=1e-10)


@pytest.mark.parametrize("heat", [HEAT, 10 * np.sqrt(np.maximum(TIMES - 5, 0))], ids=["smooth", "step in flux"])
def test_white_noise_is_not_given_a_colour(heat):
    for seed in range(20):
        noise = found_in(0.05 * normals(2000, seed=seed), heat)
        assert (noise.averaged, noise.wander) == (1.0, ())
        assert noise.white == pytest.approx(0.05, rel=0.1)


SLOW = np.arange(0, 2004, 4)
FILTERS = {
    "moving average": (lambda raw: np.convolve(raw, np.ones(7) / 7, "same"), 1.0),
    "Butterworth": (lambda raw: signal.sosfiltfilt(signal.butter(4, 0.15, output="sos"), raw), 1.0),
    "held": (lambda raw: np.repeat(raw[::4], 4), 2.0),
    "resampled": (lambda raw: np.interp(np.arange(2000), SLOW, raw[: len(SLOW)]), 2.0),
}


@pytest.mark.parametrize(("process", "gain"), FILTERS.values(), ids=FILTERS)
def test_filtered_noise_is_known_by_its_density_at_low_frequencies(process, gain):
    errors = process(0.05 * normals(2000))
    noise = found_in(errors)
    assert noise.white == pytest.approx(0.05 * gain, rel=0.25)
    assert noise.absolute == pytest.approx(errors.std(), rel=0.15)
    assert "smoothed over" in noise.in_words()


def test_wander_is_found_with_its_size_and_time():
    errors = NoiseModel(0.02, wander=(Wander(0.05, 0.1),)).colour(TIMES, normals(2000, 1))[:, 0]
    (wander,) = found_in(errors).wander
    assert wander.sd == pytest.approx(0.05, rel=0.3)
    assert 0.05 <= wander.time <= 0.2


@pytest.mark.parametrize("cycles", [3, 7, 12, 25])
def test_a_flux_that_swings_is_not_colour(cycles):
    swings = 0.4 * np.sin(2 * np.pi * cycles * TIMES / 20) * np.sin(np.pi * TIMES / 20)
    assert found_in(0.02 * normals(2000), HEAT + swings).absolute == pytest.approx(0.02, rel=0.1)


def test_filtered_slow_noise_is_found_under_a_signal_that_falls_steeply():
    errors = np.convolve(signal.lfilter([0.05], [1, -0.7], normals(2000)), np.ones(5) / 5, "same")
    assert found_in(errors, 30 * np.sin(2 * TIMES)).absolute == pytest.approx(errors.std(), rel=0.3)


def test_bursts_of_heat_with_quiet_between_are_not_colour():
    flux = np.where((TIMES > 6) & (np.random.default_rng(1).random(2000) < 0.03), 3.0, 0.0)
    heat = np.convolve(flux, 1 / np.sqrt(1 + np.arange(2000)))[:2000]
    assert found_in(0.05 * normals(2000), heat).white < 0.1
    assert found_in(0.05 * normals(2000), heat, like=NoiseModel(0.05)).white < 0.1


def hum_in(wave, quiet=0, delay=0.0):
    heat = 30 * np.sin(np.pi * np.maximum(TIMES - TIMES[quiet], 0) / 30)
    return find_lines(TIMES, (heat + wave + 0.05 * normals(2000))[:, None], quiet, delay, 30.0)


@pytest.mark.parametrize("frequency", [3.03, 17.0, 46.3])
def test_hum_that_is_in_the_baseline_is_found_with_its_harmonic(frequency):
    wave = 0.2 * np.sin(2 * np.pi * frequency * TIMES + 1) + 0.06 * np.sin(6 * np.pi * frequency * TIMES)
    lines = hum_in(wave, quiet=400)
    assert [line.kind for line in lines] == ["hum", "hum"]
    assert lines[0].frequency == pytest.approx(frequency, abs=0.01)
    assert np.std(sum(line.wave for line in lines)[:, 0] - wave) < 0.015


def test_an_oscillation_is_hum_only_where_heat_could_not_make_it():
    wave = 0.2 * np.sin(2 * np.pi * 5 * TIMES)
    assert not hum_in(0 * wave)
    assert {line.kind for line in hum_in(wave * (TIMES >= 4), quiet=400)} == {"heat"}
    assert {line.kind for line in hum_in(10 * wave)} == {"heat"}
    assert [line.kind for line in hum_in(wave)] == ["either"]
    for frequency in (30.0, 40.0):
        assert [line.kind for line in hum_in(0.1 * np.sin(2 * np.pi * frequency * TIMES))] == ["likely hum"]
    late = HEAT**2 / 30 + wave + 0.05 * normals(2000)
    assert [line.kind for line in find_lines(TIMES, late[:, None], 0, 0.0, 30.0)] == ["hum"]
    assert [line.kind for line in hum_in(wave, delay=1.0)] == ["hum"]


def slow_part(movie):
    layout = Layout((30, 40), np.arange(1200), np.zeros((1200, 3)))
    record = (movie + 0.05 * normals(120, 30, 40)).reshape(120, -1)
    return slow_wander(TIMES[:120], contrasts(layout, record), contrasts(layout, record, 2), NoiseModel(0.05))


def test_pixels_that_drift_are_told_from_a_sharp_edge_and_a_small_spot():
    rows, columns = np.mgrid[:30, :40]
    pattern = 1.0 * (columns > 15 + 0.3 * rows) + np.exp(-((rows - 8) ** 2 + (columns - 8) ** 2) / 3)
    heat = 20 * np.sqrt(TIMES[:120, None, None]) * pattern
    drift = NoiseModel(wander=(Wander(0.1, 1.19),)).colour(TIMES[:120], normals(120, 1200, seed=1))
    assert slow_part(heat) is None
    assert slow_part(heat + drift.reshape(heat.shape)).sd == pytest.approx(0.1, rel=0.35)
