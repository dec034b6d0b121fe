"""Constants beside a history, a map or a movie."""

from functools import cache

import numpy as np
import pytest
from scipy.signal import fftconvolve, lfilter

import femihcp as f
from tests.support import GLUE, T0, block, errors, plate, problem, sensor, unknown, wall_rise, warned

K, FLUX = "materials.steel.conductivity", "boundaries.front.flux"
TIMES = np.linspace(-1, 5, 241)
HISTORY = f.Boundary(f.Unknown("history"))
PULSE = f.Boundary(unknown("history", "2e5*exp(-((t - 2)/0.8)**2) + 8e3*t"))
SPOT = "(1 + exp(-((x - 0.008)/0.004)**2))"
GUESSED = f.Unknown(guess=12.0, true=16.0)


def flux_at(times):
    return 2e5 * np.exp(-(((times - 2.2) / 0.7) ** 2)) + 8e3 * times


@cache
def exact(depth):
    """By Duhamel's integral of the textbook series."""
    fine = np.linspace(0, 5, 1001)
    rises = fftconvolve(flux_at(fine[1:] - fine[1] / 2), np.diff(wall_rise(fine, depth, 1.0)))[: len(fine) - 1]
    return T0 + np.interp(TIMES, fine, np.append(0, rises))


def read(depth, noise, **more):
    given = {"name": f"at {depth}", "depth": depth} | more
    return f.Sensor(times=TIMES, readings=exact(depth) + noise, **given)


def white(seed, sd=0.05):
    return sd * np.random.default_rng(seed).standard_normal((2, len(TIMES)))


def wandering(seed):
    """Its slow part is as large as its white part, and lasts for ten readings."""
    slow = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], np.random.default_rng([seed, 1]).standard_normal((2, 400)))
    return white(seed, 0.1) + 0.1 * slow[:, -len(TIMES) :]


def steel(conductivity=16.0, density=7900.0, specific_heat=500.0):
    return {"steel": f.Material(conductivity, density, specific_heat), "glue": GLUE}


def estimated(*sensors, materials=None, body=None, **settings):
    given = {"materials": materials or steel(), "settings": {"start": 0.0} | settings}
    return f.estimate(problem(body or plate(), *sensors, front=HISTORY, **given))


def flux_figures(result):
    """The rms error and the rms sd as shares of the peak, and the share of the truth that is within the band."""
    data = result.boundaries["front"].sel(time=slice(0.2, 4.6))
    error, sd = np.abs(data["flux"].values - flux_at(data["time"].values)), data["flux_sd"].values
    return np.sqrt(np.mean(error**2)) / 2e5, np.sqrt(np.mean(sd**2)) / 2e5, np.mean(error < 1.96 * sd)


def assert_found(result, truths, within):
    assert result.verdict == "sound", result.warnings
    for path, true in truths.items():
        found = result.parameters[path]
        assert abs(found.value - true) < 3.5 * found.sd < 3.5 * within * abs(true), (path, found)


def test_a_conductivity_follows_an_uncertain_density_and_the_flux_follows_both():
    """Two sensors fix the diffusivity alone. So k and the flux are both 1% too high if the density is."""
    noise = white(0)
    result = estimated(read(1e-3, noise[0]), read(3e-3, noise[1]), materials=steel(f.Unknown(), f.Uncertain(7900, 79)))
    assert_found(result, {K: 16.0}, 0.011)
    assert result.summary["budget"][K][0]["input"] == "materials.steel.density"
    peak = result.summary["fields"][FLUX]
    assert 0.01 < peak["sd"] / peak["peak"] < 0.012
    assert result.summary["case"]["materials"]["steel"]["conductivity"] == {"estimate": "constant"}


@pytest.mark.parametrize(
    ("key", "true", "changed"),
    [
        ("offset", 1.5, lambda readings: readings - 1.5),
        ("time_offset", 0.11, lambda readings: np.interp(TIMES + 0.11, TIMES, readings, right=np.nan)),
    ],
)
def test_an_instruments_constant_is_found(key, true, changed):
    noise = white(1)
    far = f.Sensor(name="far", depth=3e-3, times=TIMES, readings=changed(exact(3e-3)) + noise[1], **{key: f.Unknown()})
    result = estimated(read(1e-3, noise[0]), far)
    assert_found(result, {f"sensors.1.{key}": true}, 0.02)
    assert flux_figures(result)[0] < 0.01


@pytest.mark.parametrize("count", [1, 2])
def test_sensors_at_one_depth_cannot_separate_a_conductivity(count):
    sensors = [read(1e-3, noise, name=f"{index}") for index, noise in enumerate(white(2)[:count])]
    result = estimated(*sensors, materials=steel(f.Unknown(guess=13.0)), uncertainty=f.Uncertainty("none"))
    assert result.verdict == "doubtful"
    assert warned(result, f"cannot separate {K} from {FLUX}")
    assert result.parameters[K].sd > 5
    assert flux_figures(result)[2] > 0.85


def test_a_steady_flux_does_not_pass_for_a_second_sensor():
    """Only the smoothing prefers the conductivity under which the history is straight."""
    twins = [sensor(1e-3, noise=0.05, name=name) for name in "ab"]
    case = problem(plate(), *twins, materials=steel(GUESSED), front=f.Boundary(f.Unknown("history", true=1e5)))
    assert warned(f.estimate(case), f"cannot separate {K} from {FLUX}")


def test_two_constants_that_rescale_the_flux_together_are_both_named():
    noise = white(3)
    materials = steel(f.Unknown(guess=14.0), specific_heat=f.Unknown(guess=520.0))
    result = estimated(read(1e-3, noise[0]), read(3e-3, noise[1]), materials=materials)
    (doubt,) = [warning for warning in result.warnings if "cannot separate" in warning]
    assert all(path in doubt for path in (K, "materials.steel.specific_heat", FLUX))
    ratio = result.parameters[K].value / result.parameters["materials.steel.specific_heat"].value
    assert ratio == pytest.approx(16 / 500, rel=0.005)


def test_another_method_gives_the_field_and_a_live_filter_refuses():
    sensors = sensor(1e-3, noise=0.05), sensor(3e-3, noise=0.05, time_constant=f.Unknown(true=0.2))
    case = problem(plate(), *sensors, front=PULSE)
    result = f.estimate(case, f.Sequential())
    assert result.summary["method"] == "sequential"
    assert_found(result, {"sensors.1.time_constant": 0.2}, 0.02)
    with pytest.raises(f.InputError, match=r"time_constant: cannot be unknown beside a field"):
        f.KalmanFilter(case)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "far"), [(lambda seed: white(seed, 0.3), 1.2e-3), (wandering, 1.5e-3)])
def test_the_joint_bands_cover_and_are_not_wide(noise, far):
    """The sensors are so close that k is known to a few percent, where one that shrinks the flux would be favoured."""
    misses, fluxes = [], []
    for seed in range(16):
        sensors = map(read, (1e-3, far), noise(seed))
        result = estimated(*sensors, materials=steel(f.Unknown(guess=13.0)))
        assert not warned(result, "cannot separate")
        misses.append((result.parameters[K].value - 16) / result.parameters[K].sd)
        fluxes.append(flux_figures(result))
    error, sd, covered = np.mean(fluxes, axis=0)
    assert abs(np.mean(misses)) < 0.7
    assert 0.55 < np.sqrt(np.mean(np.square(misses))) < 1.35
    assert covered > 0.9
    assert sd < 1.8 * error


@pytest.mark.slow
def test_a_table_is_found_beside_a_history():
    law = f.Unknown("table", 15.0, true=f.Polynomial((14.0, 0.03), T0), at=(T0, 340.0, 380.0, 2000.0, 2100.0))
    heated = f.Boundary(unknown("history", "6e5*exp(-((t - 2)/0.8)**2)"))
    sensors = sensor(5e-4, noise=0.05), sensor(3e-3, noise=0.05)
    result = f.estimate(problem(plate(), *sensors, materials=steel(law), front=heated))
    assert_found(result, {f"{K}.0": 14.0, f"{K}.1": 15.2, f"{K}.2": 16.4}, 0.02)
    assert not result.summary["parameters"][f"{K}.4"]["reached"]
    assert float(result.tables[K]["value_sd"].sel(temperature=320.0)) < 0.1


def camera(boundary="front", time=None, spacing=1e-3):
    time = np.linspace(0, 2, 41) if time is None else time
    return f.Map(boundary=boundary, time=time, spacing=spacing, noise=f.Noise(0.03))


@pytest.mark.slow
def test_a_map_of_h_has_one_fluid_temperature():
    law = f.Boundary(h=unknown("map", f"200*{SPOT}"), fluid_temperature=f.Unknown(true=480.0))
    ceramic = steel(1.46, 2520.0, 790.0)
    result = f.estimate(problem(block(16e-3, thickness=5e-3), camera(), materials=ceramic, front=law), f.Conduction())
    assert_found(result, {"boundaries.front.fluid_temperature": 480.0}, 1e-3)
    rms, _, covered = errors(result.boundaries["front"], "h")
    assert (rms < 0.003, covered > 0.85) == (True, True)
    assert result.summary["budget"]["boundaries.front.h"][0]["input"] == "boundaries.front.fluid_temperature"
    assert result.summary["drift"]["boundaries.front.fluid_temperature"]["shift"] < -1


@pytest.mark.slow
def test_snapshots_of_both_faces_give_a_conductivity():
    pictures = (camera(face, 1.0, 1e-4) for face in ("front", "back"))
    law = f.Boundary(unknown("map", f"1e5*{SPOT}"))
    result = f.estimate(problem(block(16e-3), *pictures, materials=steel(GUESSED), front=law))
    assert_found(result, {K: 16.0}, 0.002)
    assert errors(result.boundaries["front"], "flux")[0] < 0.005


@pytest.mark.slow
def test_a_buried_sensor_gives_the_conductivity_under_a_movie():
    times = np.linspace(0, 2, 21)
    buried = f.Sensor(name="buried", position=(8e-3, 1.5e-3), times=times, noise=f.Noise(0.03))
    law = f.Boundary(unknown("movie", f"1e5*sin(t)*{SPOT}"))
    case = problem(block(16e-3), camera(time=times), buried, materials=steel(GUESSED), front=law)
    result = f.estimate(case, f.Conduction())
    assert_found(result, {K: 16.0}, 0.004)
    assert errors(result.boundaries["front"], "flux")[0] < 0.005
