"""Constants under the noise of real instruments. The readings are textbook series, and the noise is made here."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, signal
from support import CASE_FLUX, T0, block, plate, problem, wall_rise, warned

import femihcp as f
from femihcp.inverse import choice
from femihcp.inverse.constants.problem import ConstantProblem
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.solution import Reuse

FLUX = "boundaries.front.flux"
TIMES = np.arange(-40, 401) / 80
RISE = wall_rise(TIMES.clip(0), 1e-3)
SD = 0.05


def wandering(random, rows):
    kept = np.exp(-1 / rows)
    return signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.standard_normal(len(TIMES) + 200))[200:]


NOISES = {
    "white": lambda random: random.standard_normal(len(TIMES)),
    "averaged": lambda random: np.convolve(random.standard_normal(len(TIMES) + 4), np.ones(5), "valid") / 5**0.5,
    "wandering": lambda random: 0.5 * random.standard_normal(len(TIMES)) + wandering(random, 10),
}


def measured(errors, rise=RISE, depth=1e-3, **keys):
    return f.Sensor(name=f"at {depth}", depth=depth, times=TIMES, readings=T0 + rise + errors, **keys)


def posed(*readings, body=None):
    return problem(body or plate(), *readings, front=f.Boundary(f.Unknown()), settings={"start": 0.0})


def solved(given, method=None, reuse=None):
    return choice.run(Experiment(given, reuse=reuse), choice.choose(given, method))


def assert_honest(solutions, least_covered, widest):
    """The band holds the truth, and is at most `widest` times the rms error."""
    errors = np.array([solution.values[FLUX] - CASE_FLUX for solution in solutions])
    sds = np.array([solution.sd[FLUX] for solution in solutions])
    assert np.mean(np.abs(errors) < 1.96 * sds) >= least_covered
    assert np.median(sds) < widest * np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize(("kind", "tare"), [("white", True), ("averaged", False), ("wandering", True)])
def test_the_band_covers_and_is_no_wider_than_it_need_be(kind, tare):
    """Of 30 honest bands, more than four miss in one trial of 60. The rms of 30 errors is known to 13%."""
    errors = (SD * NOISES[kind](np.random.default_rng(seed)) + 0.7 * tare for seed in range(30))
    solutions = [solved(posed(measured(error, tare=tare))) for error in errors]
    assert_honest(solutions, 26 / 30, 1.6)
    assert sum(bool(solution.warnings) for solution in solutions) <= 1


def test_noise_that_never_returns_widens_the_band():
    """A random walk. The constant takes up most of it, so the residuals look like a brief wander or a filter."""
    randoms = [np.random.default_rng(seed) for seed in range(20)]
    errors = (SD * NOISES["white"](random) + 0.02 * np.cumsum(NOISES["white"](random)) for random in randoms)
    assert_honest([solved(posed(measured(error, tare=True))) for error in errors], 16 / 20, 1.6)


def test_a_drift_that_the_fit_would_take_for_heat_is_in_the_band():
    surface = wall_rise(TIMES.clip(0), 0.0)
    drifts = (0.01 * np.random.default_rng(seed).standard_normal(len(TIMES)) + 0.03 * TIMES for seed in range(5))
    solutions = [solved(posed(measured(errors, surface, 0.0, tare=True))) for errors in drifts]
    assert all("drift" in solution.noise["sensors.0"].in_words() for solution in solutions)
    assert all(abs(part.values[FLUX] - CASE_FLUX) < 1.96 * part.sd[FLUX] < 0.06 * CASE_FLUX for part in solutions)
    assert not any(solution.warnings for solution in solutions)


def test_a_tare_is_an_unknown_offset_fixed_by_the_whole_record():
    """Against the textbook's regression on the response and a constant. One reading is a poor baseline."""
    errors = 3.0 + SD * np.random.default_rng(0).standard_normal(len(TIMES))
    kept = slice(40, None)
    short = replace(
        measured(errors, tare=True, noise=f.Noise(SD)), times=TIMES[kept], readings=(T0 + RISE + errors)[kept]
    )
    design = np.column_stack([RISE[kept] / CASE_FLUX, np.ones(401)])
    for method in (f.ClosedForm(), f.LeastSquares()):
        solution = solved(posed(short), method)
        assert solution.values[FLUX] == pytest.approx(np.linalg.lstsq(design, (RISE + errors)[kept])[0][0], abs=0.5)
        assert solution.sd[FLUX] == pytest.approx(SD * np.sqrt(np.linalg.inv(design.T @ design)[0, 0]), rel=1e-3)


def test_the_baseline_fixes_an_unknown_initial_temperature():
    errors = SD * np.random.default_rng(0).standard_normal(len(TIMES))
    solution = solved(posed(measured(errors, noise=f.Noise(SD)), body=plate(initial=f.Unknown())))
    design = np.column_stack([np.ones(len(TIMES)), RISE])
    expected = SD * np.sqrt(np.linalg.inv(design.T @ design)[0, 0])
    assert solution.sd["body.initial_temperature"] == pytest.approx(expected, rel=1e-3)


def test_a_few_readings_of_unknown_noise_get_students_band():
    times = np.arange(1.0, 5.0)
    records = T0 + wall_rise(times, 0.0) + SD * np.random.default_rng(0).standard_normal((100, 4))
    solutions = [solved(posed(f.Sensor(name="a", depth=0.0, times=times, readings=record))) for record in records]
    assert_honest(solutions, 0.91, 1.8)


def test_filtered_noise_is_no_misfit_and_is_named():
    result = f.estimate(posed(measured(SD * NOISES["averaged"](np.random.default_rng(0)))))
    assert (result.summary["verdict"], result.warnings) == ("sound", [])
    assert "smoothed over" in result.summary["readings"]["sensors/at 0.001"]["noise_found"]


@pytest.mark.parametrize("size", [0.0, 0.003, 0.05])
def test_sensors_that_disagree_widen_the_band_to_hold_the_truth(size):
    first, second = size * np.random.default_rng(0).standard_normal((2, len(TIMES)))
    misplaced = measured(second, wall_rise(TIMES.clip(0), 2.5e-3), 3e-3)
    result = f.estimate(posed(measured(first), misplaced))
    found = result.parameters[FLUX]
    assert result.summary["verdict"] == "doubtful"
    assert warned(result, "does not fit")
    assert abs(found.value - CASE_FLUX) < 1.96 * found.sd < 0.15 * CASE_FLUX


def test_a_lag_is_found_beside_the_flux():
    fine = np.arange(2001) / 400
    half = 0.5 / 400 / 0.3
    lagging = np.interp(TIMES, fine, signal.lfilter([half, half], [1 + half, half - 1], wall_rise(fine, 1e-3)))
    errors = 0.01 * np.random.default_rng(0).standard_normal(len(TIMES))
    solution = solved(posed(measured(errors, lagging, time_constant=f.Unknown())))
    for path, true in ((FLUX, CASE_FLUX), ("sensors.0.time_constant", 0.3)):
        assert abs(solution.values[path] - true) < 3 * solution.sd[path] < 0.03 * true


def test_a_repeat_keeps_the_weights_and_spares_the_band():
    given = posed(measured(SD * NOISES["wandering"](np.random.default_rng(1)), tare=True))
    first = solved(given, f.LeastSquares())
    assert first.noise["sensors.0"].white > 2 * SD
    hotter = posed(replace(given.sensors[0], readings=given.sensors[0].readings + 0.5 * RISE))
    again = solved(hotter, f.LeastSquares(), Reuse(first.values, first.tuning, first.noise, band=False))
    assert again.values[FLUX] - first.values[FLUX] == pytest.approx(0.5 * CASE_FLUX, abs=0.1 * first.sd[FLUX])
    assert again.sd == {}


def test_no_step_goes_to_an_impossible_temperature(monkeypatch):
    """A sensor that is said to be far deeper than it is asks for a surface at millions of kelvin."""
    hottest = []
    jacobian = ConstantProblem.jacobian

    def watched(fit, values):
        hottest.append(fit.predict_with_extremes(values)[1][1])
        return jacobian(fit, values)

    monkeypatch.setattr(ConstantProblem, "jacobian", watched)
    deep = posed(measured(0.0, 100 * RISE, 0.03), body=plate(f.Layer(0.05, "steel")))
    result = f.estimate(deep, f.LeastSquares())
    assert result.summary["verdict"] == "failed"
    assert warned(result, "impossible")
    assert max(hottest) < 2e4


FRAMES = np.arange(-6, 41) / 10
SHAPE = (len(FRAMES), 16, 16)
CAMERAS = {
    "flicker": lambda random: 0.5 * random.standard_normal((SHAPE[0], 1, 1)),
    "stripes": lambda random: 0.6 * random.standard_normal((SHAPE[0], 16, 1)),
    "fixed pattern": lambda random: 8 * ndimage.uniform_filter(random.standard_normal(SHAPE[1:]), 2),
}


def filmed(errors, frames=slice(None), **keys):
    readings = T0 + wall_rise(FRAMES.clip(0), 2e-3, thickness=2e-3)[:, None, None] + errors
    seen = f.Map(boundary="back", time=FRAMES[frames], pixel_size=1e-3, readings=readings[frames], **keys)
    return replace(posed(seen, body=block(0.016, 0.016)), mesh=f.Resolution(size=8e-3))


@pytest.mark.parametrize(
    ("kind", "frames", "tare"),
    [
        ("flicker", slice(None), True),
        ("stripes", slice(None), False),
        ("fixed pattern", slice(7, None), False),
    ],
)
def test_the_band_covers_in_a_cameras_noise(kind, frames, tare):
    solutions = []
    for seed in range(12):
        random = np.random.default_rng(seed)
        given = filmed(SD * (random.standard_normal(SHAPE) + CAMERAS[kind](random)), frames, tare=tare)
        solutions.append(solved(given))
    assert_honest(solutions, 10 / 12, 2.0)
    assert not any(solution.warnings for solution in solutions)


def test_offsets_that_shift_are_neither_heat_nor_a_misfit():
    random = np.random.default_rng(0)
    errors = SD * random.standard_normal(SHAPE) + 0.3 * random.standard_normal(SHAPE[1:])
    errors[25:] += 0.3 * (1 + random.standard_normal(SHAPE[1:]))
    errors[random.random(SHAPE) < 0.002] = np.nan
    solution = solved(filmed(errors))
    assert abs(solution.values[FLUX] - CASE_FLUX) < 3 * solution.sd[FLUX] < 0.002 * CASE_FLUX
    assert not solution.warnings


def test_a_flux_that_is_not_uniform_is_a_misfit():
    slope = 0.5 * np.linspace(-1, 1, 16) * np.ones(SHAPE)
    result = solved(filmed(slope + SD * np.random.default_rng(0).standard_normal(SHAPE), -1))
    assert warned(result, "does not fit")
    assert 0.01 < result.sd[FLUX] / CASE_FLUX < 0.05
