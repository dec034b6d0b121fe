"""Maps and movies from a few buried thermocouples. The readings come from a series or from finite volumes."""

from dataclasses import replace
from functools import cache

import meshio
import numpy as np
import pytest
from buried_sensors import (
    CONDUCTIVITY,
    ROOM,
    THICKNESS,
    UNEVEN,
    WIDTH,
    block_with,
    figures,
    finite_volumes,
    jet,
    sensors_at,
    series,
)
from scipy import signal
from support import problem, ring, unknown, warned

import femihcp as f
from femihcp.inverse.arrays.expected import ArrayVariance
from femihcp.inverse.arrays.linearised import ArrayPrior, KrigedFields, LinearisedArray, SpatialPrior
from femihcp.inverse.arrays.problem import ArrayProblem, SensorArray
from femihcp.inverse.experiment import Experiment

MOVIE, MAP = f.Boundary(flux=f.Unknown("movie")), f.Boundary(flux=f.Unknown("map"))
ROW = [(x, 1e-3) for x in UNEVEN]
FOUR = [(x, 1e-3) for x in (0.034, 0.004, 0.013, 0.025)]
TIMES = np.linspace(0, 6, 41)


def wave(x):
    return 2e5 + 1e5 * np.cos(np.pi * x / WIDTH)


def pulse(t):
    return np.sin(np.pi * np.clip(t, 0, 5) / 5) ** 2


def steady_row(positions=ROW, shape=jet, **keys):
    return sensors_at(positions, TIMES, ROOM + series(shape, np.ones_like, positions, TIMES), **keys)


def pulsed_four(**keys):
    return sensors_at(FOUR, TIMES, ROOM + series(wave, pulse, FOUR, TIMES), **keys)


def as_table(sensors):
    readings = np.column_stack([sensor.readings for sensor in sensors])
    points = [sensor.position[0] for sensor in sensors]
    return f.Map(boundary="front", time=TIMES, readings=readings, points=points, coordinates=("x",), depth=1e-3)


def group(result, name):
    return result.to_xarray()[name].to_dataset(inherit=False)


def holds(data, key, truth, rms, width, coverage=0.85):
    found = figures(data, key, truth)
    return found[0] < rms and found[1] < width and found[2] >= coverage


def in_time(data, shape, course):
    return shape(data["x"].values) * course(data["time"].values[:, None])


@cache
def movie_of_four():
    return f.estimate(block_with(MOVIE, pulsed_four()))


def test_a_movie_is_given_above_the_sensors_on_the_surface_and_in_total():
    result = movie_of_four()
    assert (result.summary["method"], result.verdict) == ("kriging", "sound")
    front, surface = result.boundaries["front"], group(result, "surfaces/front")
    assert np.allclose(front["x"], [x for x, _ in FOUR]) and np.allclose(front["depth"], 0)
    assert holds(front, "flux", in_time(front, wave, pulse), 0.006, 0.015)
    assert holds(surface, "flux", in_time(surface, wave, pulse), 0.01, 0.03)
    assert float(group(result, "totals/front")["energy"][-1]) == pytest.approx(2e5 * WIDTH * 2.5, rel=0.01)
    assert result.summary["energy"]["imbalance"] < 1e-3


def test_two_sensors_give_a_smooth_movie_with_a_wide_band():
    surface = group(f.estimate(block_with(MOVIE, pulsed_four()[:2])), "surfaces/front")
    assert holds(surface, "flux", in_time(surface, wave, pulse), 0.1, 0.15)


def test_the_same_row_as_a_table_gives_the_same_movie():
    table = block_with(MOVIE, maps=(as_table(pulsed_four()),))
    own, other = movie_of_four().boundaries["front"], f.estimate(table).boundaries["front"]
    assert np.sqrt(np.mean(((own["flux"] - other["flux"]) / own["flux_sd"]).values ** 2)) < 0.3
    named = f.estimate(table, f.Conduction())
    assert np.abs((named.boundaries["front"]["flux"] - other["flux"]) / other["flux_sd"]).max() < 0.3
    assert any("kriging was used instead" in warning for warning in named.warnings)
    classical = f.estimate(table, f.OneDimensional()).boundaries["front"]
    assert figures(classical, "flux", in_time(classical, wave, pulse))[0] < 0.05


@pytest.mark.slow
def test_the_report_draws_the_whole_surface_and_each_sensor(tmp_path):
    result = movie_of_four()
    groups = {name: group(result, name) for name in ("boundaries/front", "surfaces/front", "mesh")}
    f.Result(result.summary, groups).save(tmp_path)
    assert {"boundaries-front-flux-profile", "boundaries-front-flux-at-sensors"} <= {
        path.stem for path in (tmp_path / "figures").iterdir()
    }
    assert "Circles mark the sensors" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_map_has_a_band_that_opens_in_a_gap():
    positions = [(x, 1e-3) for x in np.array([2, 6, 10, 14, 30, 34, 38]) * 1e-3]
    surface = group(f.estimate(block_with(MAP, steady_row(positions))), "surfaces/front")
    assert holds(surface, "flux", jet(surface["x"].values), 0.03, 0.04)
    above, between = (float(surface["flux_sd"][abs(surface["x"] - x).argmin("point")]) for x in (0.01, 0.022))
    assert between > 4 * above


def test_one_snapshot_of_a_table_gives_a_map():
    table = as_table(steady_row())
    snapshot = replace(table, time=6.0, readings=table.readings[-1], noise=f.Noise(0.05))
    assert holds(f.estimate(block_with(MAP, maps=(snapshot,))).boundaries["front"], "flux", jet(UNEVEN), 0.005, 0.015)


def cooled_wave(positions):
    """The steady state under `wave`, with the back held at the room's temperature."""
    x, left = np.transpose(positions)[0], THICKNESS - np.transpose(positions)[1]
    k = np.pi / WIDTH
    return ROOM + (2e5 * left + 1e5 * np.cos(k * x) * np.sinh(k * left) / (k * np.cosh(k * THICKNESS))) / CONDUCTIVITY


HELD = {"back": f.Boundary(temperature=ROOM)}


def test_a_steady_test_gives_a_map():
    sensors = sensors_at(ROW, np.zeros(1), cooled_wave(ROW)[None])
    sensors = tuple(replace(sensor, noise=f.Noise(0.05)) for sensor in sensors)
    result = f.estimate(block_with(MAP, sensors, initial=None, others=HELD, steady=True))
    assert result.verdict == "sound"
    assert holds(result.boundaries["front"], "flux", wave(UNEVEN), 0.005, 0.01)
    assert result.summary["power"]["front"]["value"] == pytest.approx(2e5 * WIDTH, rel=0.003)


def test_a_movie_starts_from_a_steady_state():
    times = np.linspace(-0.3, 0.9, 25)
    rises = series(wave, lambda t: t, FOUR, times[6:])
    temperatures = cooled_wave(FOUR) + np.vstack([np.zeros((6, 4)), rises])
    sensors = sensors_at(FOUR, times, temperatures)
    result = f.estimate(block_with(MOVIE, sensors, initial="steady", others=HELD, start=0.0))
    front = result.boundaries["front"]
    assert holds(front, "flux", in_time(front, wave, lambda t: 1 + t.clip(0)), 0.015, 0.025)
    assert result.summary["energy"]["imbalance"] < 0.01


def test_two_faces_are_found_together():
    deep = [(x, THICKNESS - depth) for x, depth in FOUR]
    positions, mirrored = FOUR + deep, deep + FOUR
    rises = series(wave, np.ones_like, positions, TIMES) - series(wave, np.ones_like, mirrored, TIMES) / 4
    result = f.estimate(block_with(MAP, sensors_at(positions, TIMES, ROOM + rises), others={"back": MAP}))
    for name, factor in (("front", 1.0), ("back", -0.25)):
        data = result.boundaries[name]
        assert holds(data, "flux", factor * wave(data["x"].values), 0.01, 0.02)


@pytest.mark.slow
def test_a_picture_of_one_half_mixes_with_sensors_under_the_other():
    pixels = (np.arange(120) + 0.5) * WIDTH / 240
    seen = ROOM + series(jet, np.ones_like, [(x, THICKNESS) for x in pixels], TIMES)[-1]
    seen += 0.01 * np.random.default_rng(0).standard_normal(len(seen))
    picture = f.Map(boundary="back", time=6.0, readings=seen, points=pixels, coordinates=("x",))
    mixed = block_with(MAP, steady_row(ROW[4:]), (picture,))
    assert warned(f.estimate(mixed), "kriging")
    surface = group(f.estimate(mixed, f.Kriging()), "surfaces/front")
    assert holds(surface, "flux", jet(surface["x"].values), 0.03, 0.05)


def test_bounds_are_constraints():
    def patch(x):
        return 2e5 * np.clip(1 - ((x - 0.012) / 0.011) ** 2, 0, None) ** 2

    sensors = steady_row(shape=patch)
    free, held = (
        group(f.estimate(block_with(f.Boundary(flux=f.Unknown("map", min=low)), sensors)), "surfaces/front")
        for low in (None, 0.0)
    )
    assert free["flux"].min() < -300 and held["flux"].min() > -1e-9
    assert holds(held, "flux", patch(held["x"].values), 0.01, 0.02)
    # Clipping alone would leave the rest as it was.
    assert abs(held["flux"] - free["flux"].clip(0)).max() > 300


@pytest.mark.parametrize(("share", "is_named"), [(0.8, True), (1.1, False)])
def test_a_bound_that_the_readings_contradict_is_named(share, is_named):
    highest = wave(np.array(FOUR)[:, 0]).max()
    result = f.estimate(block_with(f.Boundary(flux=f.Unknown("map", max=share * highest)), steady_row(FOUR, wave)))
    assert warned(result, "is cut off at its bounds") == is_named


def test_an_uncertain_input_widens_the_band():
    steel = f.Material(f.Uncertain(CONDUCTIVITY, 0.8), f.Uncertain(7900.0, 395.0), 500.0)
    result = f.estimate(block_with(MAP, steady_row(FOUR, wave), material=steel))
    front = result.boundaries["front"]
    # The flux goes about as √(k ρ c), so 5% of each is about 3.5% of it.
    assert np.allclose(front["flux_sd"] / front["flux"], 0.035, rtol=0.2)
    assert result.summary["budget"]["boundaries.front.flux"][0]["input"] == "materials.steel.density"


def test_a_wrong_property_is_not_taken_as_detail_between_the_sensors():
    result = f.estimate(block_with(MAP, steady_row(FOUR, wave), material=f.Material(15.2, 7900.0, 500.0)))
    surface = group(result, "surfaces/front")
    # The wrong effusivity alone makes 2.5% of the flux.
    assert figures(surface, "flux", wave(surface["x"].values))[0] < 0.025


def test_a_pattern_finer_than_the_row_is_doubted():
    result = f.estimate(block_with(MAP, steady_row(shape=lambda x: 3e5 * np.exp(-(((x - 0.024) / 1.2e-3) ** 2)))))
    assert result.verdict == "doubtful"


def test_a_sensor_at_a_wrong_depth_is_doubted():
    sensors = list(steady_row([*ROW, (0.015, 4e-3)]))
    sensors[-1] = replace(sensors[-1], position=(0.015, 3e-3))
    assert f.estimate(block_with(MAP, tuple(sensors))).verdict == "doubtful"


@pytest.mark.parametrize(
    ("law", "positions", "words"),
    [
        (MOVIE, [(0.01, 1e-3), (0.01, 3e-3)], "under one point"),
        (f.Boundary(h=f.Unknown("map"), fluid_temperature=f.Unknown("map")), FOUR, "only one field"),
    ],
)
def test_what_an_array_cannot_give_is_refused(law, positions, words):
    with pytest.raises(f.InputError, match=words):
        f.estimate(block_with(law, steady_row(positions)))


def test_the_smoother_is_the_dense_posterior():
    times = [np.linspace(-0.5, 3, 15), np.linspace(-0.45, 3, 12)]
    sensors = [
        f.Sensor(name=str(index), position=place, times=times[index % 2], noise=f.Noise(0.1), time_constant=0.1 * index)
        for index, place in enumerate(FOUR[:3])
    ]
    array = SensorArray(Experiment(block_with(MOVIE, tuple(sensors), start=0.0)))
    own = ArrayProblem(array, array.finest[::4])
    linear = LinearisedArray(own, own.at_rest())
    prior = ArrayPrior.stationary([SpatialPrior(1e4, 5e3, 0.015)], 1.5, own.times)
    prior = KrigedFields(linear, replace(prior, envelopes=1 + own.times[:, None])).of_amplitudes
    readings = np.random.default_rng(0).standard_normal(own.channels.variances.shape)
    found = linear.solver(readings, None).amplitudes(prior, with_covariance=True)

    count, size = len(own.times), prior.mixing.shape[1]
    lags = np.sqrt(3) * np.abs(own.times[:, None] - own.times) / 1.5
    covariance = np.kron((1 + lags) * np.exp(-lags) * np.outer(1 + own.times, 1 + own.times), np.eye(size))
    jacobian = linear.readout.respond(prior.mixing @ np.eye(count * size).reshape(count, size, -1))
    jacobian, whitened = (own.channels.whitened(part, None)[0] for part in (jacobian, readings[..., None]))
    gain = covariance @ jacobian.T @ np.linalg.inv(jacobian @ covariance @ jacobian.T + np.eye(len(jacobian)))
    assert np.allclose(found.mean.ravel(), gain @ whitened[:, 0], atol=1e-6)
    variances = np.diag(covariance - gain @ jacobian @ covariance)
    assert np.allclose(np.einsum("tii->ti", found.covariance).ravel(), variances, atol=1e-6)


def test_the_expected_band_is_the_scatter_over_fields_of_that_kind():
    sensors = tuple(replace(sensor, readings=None, noise=f.Noise(0.05)) for sensor in steady_row())
    expected = ArrayVariance(Experiment(block_with(MAP, sensors)), spread=5e4, length=0.012)
    assert expected.rms([0, 1, 2, 3]) > 2 * expected.rms([0, 2, 5, 7]) > 3 * expected.rms()
    # The same by cosine modes, each solved by the series.
    x = (np.arange(80) + 0.5) * WIDTH / 80
    modes = np.cos(np.pi * np.arange(40)[:, None] * x / WIDTH)
    responses = [series(lambda x, n=n: np.cos(np.pi * n * x / WIDTH), np.ones_like, ROW, TIMES, 500) for n in range(40)]
    jacobian = np.reshape(responses, (40, -1)).T @ np.linalg.pinv(modes.T) / 0.05
    lags = np.sqrt(5) * np.abs(x[:, None] - x) / 0.012
    prior = 5e4**2 * (100 + (1 + lags + lags**2 / 3) * np.exp(-lags))
    posterior = np.linalg.solve(np.eye(80) + prior @ jacobian.T @ jacobian, prior)
    assert expected.rms() == pytest.approx(np.sqrt(np.diag(posterior).mean()), rel=0.05)


@pytest.mark.slow
def test_each_sensor_has_its_own_depth_lag_clock_and_noise():
    random, fine, sensors = np.random.default_rng(1), np.linspace(0, 6, 1201), []
    for index, x in enumerate(UNEVEN[::2]):
        place, lag = (x, (0.5e-3, 1e-3, 2e-3)[index % 3]), 0.15 * (index % 2)
        rises = series(wave, pulse, [place], fine)[:, 0]
        if lag:
            kept = np.exp(-fine[1] / lag)
            rises = signal.lfilter([(1 - kept) / 2] * 2, [1, -kept], rises)
        times = np.arange(-1 + 0.013 * index, 6, (0.05, 0.08)[index == 3])
        noise = (0.03, 0.15)[index % 2] * random.standard_normal(len(times))
        noise = signal.lfilter([1], [1, -0.8], noise) if index == 2 else noise
        readings = ROOM + np.interp(times, fine, rises) + noise + 1.5 * (index == 1)
        keys = {"time_offset": -0.1 * index, "time_constant": lag, "tare": index == 1}
        sensors.append(f.Sensor(name=f"T{index}", position=place, times=times + 0.1 * index, readings=readings, **keys))
    result = f.estimate(block_with(MOVIE, tuple(sensors), start=0.0))
    front = result.boundaries["front"]
    assert result.verdict == "sound" and holds(front, "flux", in_time(front, wave, pulse), 0.006, 0.012)


@pytest.mark.slow
def test_a_long_record_gains_knots_at_a_short_pulse():
    def course(t):
        return np.exp(-(((t - 12) / 0.25) ** 2)) + 0.1 * np.sin(t / 5) ** 2

    times, positions = np.linspace(0, 30, 1201), FOUR[:3]
    sensors = sensors_at(positions, times, ROOM + series(wave, course, positions, times, 9600))
    result = f.estimate(block_with(MOVIE, sensors))
    front = result.boundaries["front"]
    assert holds(front, "flux", in_time(front, wave, course), 0.003, 0.005)
    assert result.summary["regularisation"]["knots"] < 400


@pytest.mark.slow
@pytest.mark.parametrize("extent", ["map", "movie"])
def test_h_on_a_quenched_disc_whose_conductivity_varies(extent, tmp_path):
    def h(r, t):
        return (1500 + 7000 * np.exp(-((r / 0.02) ** 2))) * (1 if extent == "map" else 0.6 + 0.4 * pulse(t))

    positions = [(r, 1e-3) for r in (0.002, 0.011, 0.019, 0.028, 0.037)]
    found = finite_volumes(h, ROOM, 1100.0, lambda T: 14 + 0.012 * (T - 273.15), positions, TIMES, is_round=True)
    steel = f.Material(f.Polynomial((14.0, 0.012), 273.15), 7900.0, 500.0)
    law = f.Boundary(h=f.Unknown(extent), fluid_temperature=ROOM)
    result = f.estimate(_disc(tmp_path / "disc.vtu", law, positions, found, steel))
    top = result.boundaries["top"]
    truth = h(top["r"].values, top["time"].values[:, None])
    assert result.verdict == "sound" and holds(top, "h", truth, 0.008, 0.015)


def _disc(path, law, positions, temperatures, steel):
    """As the user's own axisymmetric mesh."""
    r, z = np.meshgrid(np.linspace(0, 40, 21), np.linspace(0, 10, 9), indexing="ij")
    numbers = np.arange(r.size).reshape(r.shape)
    corners = numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]
    quads = np.column_stack([corner.ravel() for corner in corners])
    meshio.write(path, meshio.Mesh(np.column_stack([r.ravel(), z.ravel(), 0 * r.ravel()]), [("quad", quads)]))
    groups = {"top": f.Group(faces=((20.0, 0.0),))}
    body = f.MeshBody(
        file=path,
        length_unit=1e-3,
        regions={"body": "steel"},
        axisymmetric=True,
        groups=groups,
        initial_temperature=1100.0,
    )
    return problem(body, *sensors_at(positions, TIMES, temperatures, 0.3), materials={"steel": steel}, top=law)


@pytest.mark.slow
def test_a_grid_under_a_jet_in_three_dimensions():
    def spot(x, y):
        return 3e4 + 2e5 * np.exp(-((x - 0.016) ** 2 + (y - 0.021) ** 2) / 0.013**2)

    positions = [(x, y, 1e-3) for x in (0.005, 0.015, 0.025, 0.035) for y in (0.005, 0.015, 0.025, 0.035)]
    sensors = sensors_at(positions, TIMES, ROOM + series(spot, pulse, positions, TIMES))
    result = f.estimate(block_with(MOVIE, sensors, dimension=2))
    assert result.verdict == "sound"
    for data, rms in ((result.boundaries["front"], 0.008), (group(result, "surfaces/front"), 0.02)):
        truth = spot(data["x"].values, data["y"].values) * pulse(data["time"].values[:, None])
        assert holds(data, "flux", truth, rms, 2 * rms)


@pytest.mark.slow
def test_a_map_on_a_drawn_shape():
    angles = np.radians([5, 30, 60, 90, 120, 150, 175])
    places = 4.5e-3 * np.column_stack([-np.cos(angles), np.sin(angles)])
    keys = {"times": TIMES / 6, "noise": f.Noise(0.05)}
    sensors = [f.Sensor(name=f"T{index}", position=tuple(place), **keys) for index, place in enumerate(places.tolist())]
    result = f.estimate(problem(ring(), *sensors, outer=f.Boundary(flux=unknown("map", "1e5 * (1.2 - x / 0.005)"))))
    surface = group(result, "surfaces/outer")
    assert result.verdict == "sound" and holds(surface, "flux", surface["flux_true"].values, 0.005, 0.015)


@pytest.mark.slow
def test_the_bands_of_maps_cover_over_many_shapes_and_noises():
    inside, widths = [], []
    for seed in range(8):
        random = np.random.default_rng(seed)
        middle, width = random.uniform(0.005, 0.035), random.uniform(0.006, 0.015)

        def shape(x, middle=middle, width=width):
            return 3e4 + 2e5 * np.exp(-(((x - middle) / width) ** 2))

        positions = [(x + random.uniform(-1.5e-3, 1.5e-3), 1e-3) for x in np.linspace(0.003, 0.037, 7)]
        sensors = steady_row(positions, shape, seed=seed, noise=random.choice([0.05, 0.3]))
        result = f.estimate(block_with(MAP, sensors))
        surface = group(result, "surfaces/front")
        _, sd, share = figures(surface, "flux", shape(surface["x"].values))
        assert result.verdict == "sound"
        inside.append(share)
        widths.append(sd)
    assert np.mean(inside) > 0.9 and np.median(widths) < 0.015
