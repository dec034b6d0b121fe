"""The trial is only as good as its truths and its scoring."""

import math

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from support import wall_rise

from femihcp.api.validation.trial import flaws
from femihcp.api.validation.trial.exact import ExactLayer, ExactWall, movie_rise, record_rise
from femihcp.api.validation.trial.scoring import Score, rows_of, score

STEEL = ExactLayer("steel", 2.5e-3, 16.0, 7900.0 * 500.0)
TIMES = np.arange(1, 501) / 100


@pytest.mark.parametrize("depth", [0.0, 1e-3, 4e-3])
def test_two_like_layers_give_the_textbook_series(depth):
    found = record_rise(ExactWall((STEEL, STEEL)), depth, np.full(500, 2e4), 0.01)
    assert found == pytest.approx(wall_rise(TIMES, depth), abs=1e-4)


def test_a_lagging_reading_obeys_its_equation():
    body, read = (record_rise(ExactWall((STEEL,)), 1e-3, np.full(500, 2e4), 0.01, lag) for lag in (0.0, 0.3))
    assert cumulative_trapezoid(body - read, TIMES, initial=0) / 0.3 == pytest.approx(read, abs=1e-3)


def test_a_wave_of_flux_settles_to_the_steady_solution():
    wave = np.cos(3 * np.pi * (np.arange(20) + 0.5) / 20)
    wavenumber = 3 * np.pi / 0.02
    found = movie_rise(ExactWall((STEEL,)), STEEL.thickness, np.tile(wave, (50, 4, 1)), 1.0, 1e-3)
    assert found[-1, 0] == pytest.approx(wave / (16 * wavenumber * math.sinh(wavenumber * STEEL.thickness)), rel=1e-3)


@pytest.mark.parametrize(("stages", "shape"), [(flaws.RECORD_STAGES, (600,)), (flaws.MOVIE_STAGES, (60, 8, 9))])
def test_every_flaw_spoils_the_readings(stages, shape):
    for flaw in {flaw for _, choices in stages for flaw in choices}:
        random = np.random.default_rng(0)
        rise = np.cumsum(np.ones(shape), axis=0)
        recording = flaws.Recording(rise, random.normal(size=shape), 1.0, 10, random)
        before = recording.readings
        flaw(recording)
        assert np.abs(recording.readings - before).max() > 0.1, flaw.__name__


@pytest.mark.parametrize(
    ("error", "coverage", "wrong"),
    [(0.11, 1.0, True), (0.02, 0.5, True), (math.nan, 0.0, True), (0.09, 0.7, False), (0.009, 0.1, False)],
)
def test_what_is_wrong(error, coverage, wrong):
    assert Score(0, "", "sound", (), 0.0, error, error, coverage).is_wrong == wrong


@pytest.mark.parametrize(
    ("verdict", "error", "sd", "count", "missed"),
    [
        ("doubtful", 0.02, 0.02, 2, []),
        ("sound", 0.2, 0.02, 1, [0]),
        ("doubtful", 0.02, 0.02, 3, [1]),
        ("doubtful", 0.2, 0.02, 3, [3]),
        ("sound", 0.02, math.inf, 20, [4, 5]),
    ],
)
def test_the_trial_cannot_be_passed_by_silence_by_doubting_all_or_by_wide_bands(verdict, error, sd, count, missed):
    scores = [Score(0, "", verdict, (), 0.0, error, sd, 0.95)] * count
    scores += [Score(1, "", "sound", (), 0.0, 0.02, 0.02, 0.95)] * (20 - count)
    assert [index for index, row in enumerate(rows_of(scores)) if not row.holds] == missed


@pytest.mark.parametrize("seed", [3, 4])
def test_a_plain_record_and_a_plain_movie_are_right_and_sound(seed):
    found = score(seed)
    assert (found.verdict, found.error < 0.01, found.coverage > 0.9, found.sd < 0.01) == ("sound", True, True, True)
