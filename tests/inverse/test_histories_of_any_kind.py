"""Histories from maps, and of a surface temperature, a source or a contact resistance, on independent solutions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp
from support import DIFFUSIVITY, T0, block, plate, problem, ring, sensor, unknown, warned

import femihcp as f

TIMES = np.linspace(0, 6, 151)
CAPACITY = 7900.0 * 500.0
PULSE = "sin(pi * t / 6)**2"


def pulse(t):
    return np.sin(np.pi * t / 6) ** 2


def by_volumes(depths, flux=0.0, surface=None, source=0.0, joint_source=0.0, resistance=None):
    """Two steel layers of 2 mm, in 200 finite volumes. `source` heats the first. Gives (TIMES, depths)."""
    width = 2e-5
    centres = (np.arange(200) + 0.5) * width

    def rates(t, temperatures):
        flows = np.concatenate([[flux], -16.0 * np.diff(temperatures) / width, [0.0]])
        if surface:
            flows[0] = 32.0 * (surface(t) - temperatures[0]) / width
        if resistance:
            flows[100] *= width / (width + 16.0 * resistance(t))
        made = source * (centres < 2e-3) + joint_source / (2 * width) * (np.abs(centres - 2e-3) < width)
        return (-np.diff(flows) / width + made * pulse(t)) / CAPACITY

    found = solve_ivp(rates, TIMES[[0, -1]], np.full(200, T0), "LSODA", TIMES, rtol=1e-8, lband=1, uband=1).y
    return np.array([np.interp(depths, centres, profile) for profile in found.T])


def smoothed_noise(shape, sd, seed=0):
    """Each reading is the mean of three, as after a logger's filter."""
    white = np.random.default_rng(seed).standard_normal((shape[0] + 2, *shape[1:]))
    return sd * (white[2:] + white[1:-1] + white[:-2]) / np.sqrt(3)


def sensors(depths, sd=0.03, **loads):
    records = by_volumes(depths, **loads) + smoothed_noise((len(TIMES), len(depths)), sd)
    return [
        f.Sensor(name=f"at {z}", depth=z, times=TIMES, readings=own) for z, own in zip(depths, records.T, strict=True)
    ]


def two_layers(**first):
    return plate(f.Layer(2e-3, "steel", **first), f.Layer(2e-3, "steel"))


def assert_recovered(result, name, key, within, level=0.0):
    """The error and the band's width are both `within` this share of the true change."""
    data = result.boundaries[name].sel(time=slice(0.2, 5.8))
    size = float(abs(data[f"{key}_true"] - level).max())
    error, sd = abs(data[key] - data[f"{key}_true"]).values, data[f"{key}_sd"].values
    assert result.verdict == "sound"
    assert np.sqrt(np.mean(error**2)) < within * size
    assert np.sqrt(np.mean(sd**2)) < within * size
    assert np.mean(error <= 1.96 * sd) > 0.85


def test_a_surface_temperature_from_a_buried_sensor():
    law = f.Boundary(temperature=unknown("history", f"300 + 40 * {PULSE}"))
    result = f.estimate(problem(two_layers(), *sensors([1e-3], surface=lambda t: T0 + 40 * pulse(t)), front=law))
    assert_recovered(result, "front", "temperature", 0.003, T0)
    assert result.summary["residual"] < 0.035


@pytest.mark.parametrize(("key", "peak"), [("source", 4e7), ("contact_source", 8e4)])
def test_a_source(key, peak):
    body = two_layers(**{key: unknown("history", f"{peak} * {PULSE}")})
    loads = {"source" if key == "source" else "joint_source": peak}
    assert_recovered(f.estimate(problem(body, *sensors([3e-3], **loads))), "body.layers.0", key, 0.04)


def test_a_contact_resistance_that_opens_tenfold():
    true = "3e-5 + 3e-4 / (1 + exp(6 - 2 * t))"
    readings = sensors([1.5e-3, 2.5e-3], flux=2e5, resistance=lambda t: 3e-5 + 3e-4 / (1 + np.exp(6 - 2 * t)))
    contact = f.Contact(("layer 0", "layer 1"), unknown("history", true))
    result = f.estimate(problem(replace(two_layers(), contacts=(contact,)), *readings, front=f.Boundary(2e5)))
    assert_recovered(result, "body.contacts.0", "resistance", 0.02)


def test_a_known_resistance_may_vary_in_time():
    body = two_layers(contact_resistance=f.Formula("1e-4 * t"))
    result = f.simulate(problem(body, sensor(1e-3, 6.0, 151, name="a"), front=f.Boundary(2e5)))
    exact = by_volumes([1e-3], flux=2e5, resistance=lambda t: 1e-4 * t)[:, 0]
    assert result.sensors["a"]["fitted"].values == pytest.approx(exact, abs=0.03)


@pytest.mark.slow
def test_a_flux_and_a_resistance_together_in_a_wall_whose_properties_vary(tmp_path):
    steel = f.Material(f.Polynomial((16.0, 0.03), T0), 7900.0, 500.0)
    body = two_layers(contact_resistance=unknown("history", "2e-4 + 1e-4 * sin(t)"))
    readings = (sensor(depth, 6.0, 151, 0.02) for depth in (5e-4, 1.8e-3, 2.3e-3))
    front = f.Boundary(unknown("history", f"1e5 + 2e5 * {PULSE}"))
    result = f.estimate(problem(body, *readings, materials={"steel": steel}, front=front))
    assert_recovered(result, "front", "flux", 0.005)
    assert_recovered(result, "body.layers.0", "contact_resistance", 0.02)
    result.save(tmp_path / "out")
    assert "Contact resistance of the first layer" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "contact_resistance_sd" in f.load_result(tmp_path / "out").boundaries["body.layers.0"]


def test_the_budget_of_a_source():
    steel = f.Material(16.0, f.Uncertain(7900.0, 79.0), 500.0)
    body = plate(f.Layer(2e-3, "steel", source=unknown("history", f"4e7 * {PULSE}")))
    result = f.estimate(problem(body, sensor(1e-3, 6.0, 61, 0.003), materials={"steel": steel}))
    assert result.summary["fields"]["body.layers.0.source"]["sd"] == pytest.approx(4e5, rel=0.05)


def back_of_plate():
    """Of 2 mm of steel under the flux 1e5 × pulse, by its modes."""
    orders = np.arange(300)
    rates = DIFFUSIVITY * (np.pi * orders[1:] / 2e-3) ** 2
    t, w = TIMES[:, None], np.pi / 3
    modes = (1 - np.exp(-rates * t)) / rates - (
        rates * np.cos(w * t) + w * np.sin(w * t) - rates * np.exp(-rates * t)
    ) / (rates**2 + w**2)
    return 1e5 / (CAPACITY * 2e-3) * ((TIMES - np.sin(w * TIMES) / w) / 2 + modes @ (-1.0) ** orders[1:])


@pytest.mark.parametrize("flicker", [0.0, 0.05])
def test_a_flux_from_a_movie_of_the_back_under_a_cameras_noise(flicker):
    random = np.random.default_rng(1)
    frames = (
        T0 + back_of_plate()[:, None] + 0.1 * random.standard_normal((151, 200)) + 0.3 * random.standard_normal(200)
    )
    frames += flicker * signal.lfilter([0.8], [1, -0.6], random.standard_normal(151))[:, None]
    frames[60:80, :60], frames[100], frames[:, 7] = np.nan, np.nan, np.nan
    movie = f.Map(boundary="back", time=TIMES, readings=frames, pixel_size=1e-4)
    result = f.estimate(problem(block(0.02), movie, front=f.Boundary(unknown("history", f"1e5 * {PULSE}"))))
    assert result.boundaries["front"]["flux"].dims == ("time",)
    assert_recovered(result, "front", "flux", 0.015 if flicker else 0.004)


@pytest.mark.slow
def test_two_histories_from_one_picture_and_a_sensor():
    movie = f.Map(boundary="back", time=TIMES[::3], pixel_size=2e-4, noise=f.Noise(0.05))
    probe = f.Sensor(name="a", position=(3e-3, 1e-3), times=TIMES[::3], noise=f.Noise(0.05))
    front = f.Boundary(h=unknown("history", f"300 + 500 * {PULSE}"), fluid_temperature=500.0)
    sides = f.Boundary(unknown("history", "-6e4 * sin(t)**2"))
    coarse = {"mesh": f.Resolution(refinement=0.5)}
    result = f.estimate(problem(block(0.01), movie, probe, settings=coarse, front=front, sides=sides))
    assert_recovered(result, "front", "h", 0.005)
    assert_recovered(result, "sides", "flux", 0.015)


def test_a_table_of_points_in_time():
    points = np.array([[4e-3, 0.0], [0.0, 4.5e-3], [-4e-3, 0.0]]) * 5e-3 / np.array([[4e-3], [4.5e-3], [4e-3]])
    table = f.Map(
        boundary="outer", time=TIMES[::2], points=points, coordinates=("x", "y"), depth=5e-4, noise=f.Noise(0.05)
    )
    result = f.estimate(problem(ring(), table, outer=f.Boundary(unknown("history", f"1e5 * {PULSE}"))))
    assert_recovered(result, "outer", "flux", 0.006)


def test_heating_that_is_not_uniform_is_no_history():
    movie = f.Map(boundary="front", time=TIMES[::5], pixel_size=5e-4, noise=f.Noise(0.05))
    result = f.estimate(problem(block(0.02), movie, front=f.Boundary(unknown("history", "1e5 * t * (1 + 10 * x)"))))
    assert result.verdict == "doubtful"
    assert warned(result, "does not fit")


@pytest.mark.parametrize(
    ("changes", "method", "words"),
    [
        ({"source": unknown("history", "1e6 * t")}, f.Sequential(), "body.layers.0.source is unknown"),
        ({"source": unknown("history", "1e6 * depth")}, None, "can vary only with t"),
        ({"contact_resistance": unknown("history", "1e-4 * (1 - t)")}, None, "zero or positive throughout"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(changes, method, words):
    with pytest.raises(f.InputError, match=words):
        f.estimate(problem(two_layers(**changes), sensor(1e-3)), method)
