from dataclasses import replace

import numpy as np
import pytest
from support import T0, plate, problem, sensor, unknown, warned

import femihcp as f
from femihcp.instruments.repeats import stuck
from femihcp.studies.virtual import with_readings

FAULTS = {
    "drops to zero": (slice(80, 90), 273.15),
    "opens for good": (slice(150, None), 1645.15),
    "opens now and then": ([40, 41, 42, 46, 47, 48, 49], 3549.85),
    "freezes": (slice(120, None), None),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_stuck_channel_is_counted_and_does_not_become_heat(fault):
    law = f.Boundary(unknown("history", "1e5 + 0 * t"))
    filled = with_readings(problem(plate(), sensor(0.0, count=201, noise=0.05), front=law))
    (rows, mark), readings = FAULTS[fault], filled.sensors[0].readings
    readings[rows] = mark or readings[rows][0]
    result = f.estimate(filled)
    assert warned(result, f"{len(readings[rows])} readings that stick at one value")
    assert result.boundaries["front"]["flux"].values == pytest.approx(1e5, rel=0.03)
    kept = f.estimate(replace(filled, sensors=(replace(filled.sensors[0], screen=False),)))
    assert np.abs(kept.boundaries["front"]["flux"].values / 1e5 - 1).max() > 0.2


@pytest.mark.parametrize("noise", [0, 0.1, 0.3, 1, 3])
@pytest.mark.parametrize("step", [1e-6, 0.01, 0.25])
def test_sound_records_that_rounding_holds_still_are_kept(noise, step):
    times, random = np.linspace(0, 1, 2000), np.random.default_rng(0)
    for shape in (np.sqrt((times - 0.3).clip(0)), 1 - np.exp(-30 * times), np.minimum(2 * times, 1)):
        assert not stuck(T0 + step * np.round(random.normal(45 * shape / step, noise))).any()


def warming_movie():
    """A half-space of steel under 100 kW/m²."""
    times = np.arange(120) / 50
    rises = 2e5 * np.sqrt(times / (np.pi * 16 * 7900 * 500))
    return times, np.random.default_rng(0).normal(T0 + rises[:, None, None], 0.03, (120, 24, 32))


def reduced(times, readings):
    body = f.Block(size=(0.016, 0.012), layers=(f.Layer(0.05, "steel"),), initial_temperature=T0)
    seen = f.Map(boundary="front", time=times, pixel_size=5e-4, readings=readings)
    return f.estimate(problem(body, seen, front=f.Boundary(f.Unknown("movie"))))


@pytest.mark.parametrize(
    ("where", "value", "said"),
    [
        (50, 273.15, "1 frames that are blank"),
        (slice(50, 58), 273.15, "8 frames that are blank"),
        (slice(50, 58), None, "8 frames that only repeat"),
        ((50, 5, 5), 600.0, "1 readings of pixels that blink"),
    ],
)
def test_faulty_frames_and_blinking_pixels_do_not_become_heat(where, value, said):
    times, readings = warming_movie()
    readings[where] = value or readings[49]
    result = reduced(times, readings)
    assert warned(result, said)
    assert result.boundaries["front"]["flux"].values[3:] == pytest.approx(1e5, rel=0.01)


def test_short_bursts_of_real_heat_are_kept():
    times, readings = warming_movie()
    readings[40:] += 30 / np.sqrt(np.arange(1, 81))[:, None, None]
    readings[90:] += 20 * np.diff(np.sqrt(np.arange(31)))[:, None, None] ** 2
    readings[100:, 3, 3] += 50 * np.diff(np.sqrt(np.arange(21)))
    rows, columns = np.indices(readings.shape[1:])
    for index in range(60, 66):
        readings[index] += 100 * np.exp(-((rows - 12) ** 2 + (columns - 5 * (index - 59)) ** 2) / 4)
    assert not warned(reduced(times, readings), "treated as missing")
