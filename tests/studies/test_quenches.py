"""Quenches: a record that runs until cold, the Leidenfrost point, headline peaks, and maps of rewetting."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import fft

import femihcp as f
from femihcp.report.findings import answers
from femihcp.results.leidenfrost import leidenfrost_time
from femihcp.results.peaks import headline_of
from femihcp.results.rewetting import rewetting_maps
from tests.quenches import HOT, NO_FILM, WITH_FILM, cooled_cylinder, probe
from tests.support import DIFFUSIVITY, block, plate, problem, sensor, warned

BATH, H = 300.0, 3000.0
LONG = np.linspace(0, 90, 301)


def until_cold(stated, depth=1e-3, h=H):
    _, readings, _ = cooled_cylinder(lambda wall, t: h * (wall - BATH), LONG, depth)
    return probe(LONG, readings, depth, f.Boundary(h=f.Unknown("history"), fluid_temperature=stated))


def determined_errors(result, h=H):
    """The errors of h where it is determined, after the first readings, and its standard deviations there."""
    data = result.boundaries["front"]
    data = data.where((data["determined"] > 0) & (data["time"] > 2), drop=True)
    return data["h"].values - h, data["h_sd"].values


@pytest.mark.parametrize(("error", "depth", "h"), [(0.0, 1e-3, H), (1.0, 1e-3, H), (5.0, 4e-3, 2 * H)])
def test_h_is_found_although_the_wall_crosses_the_stated_bath(error, depth, h):
    result = f.estimate(until_cold(BATH + error, depth, h))
    errors, sd = determined_errors(result, h)
    assert result.verdict == ("sound" if error < 5 else "doubtful")
    assert not warned(result, "does not fit")
    assert len(errors) > 30
    assert np.mean(np.abs(errors) < 1.96 * sd) > 0.85
    assert np.median(sd) < (0.01 + 0.015 * error) * h
    assert result.summary["fields"]["boundaries.front.h"]["peak"] == pytest.approx(h, rel=0.07)
    assert result.boundaries["front"]["determined"].values[-1] == 0
    assert warned(result, "crosses the stated fluid_temperature") == bool(error)
    assert result.summary.get("crossing", {"front": {"by": 0.0}})["front"]["by"] == pytest.approx(error, abs=0.2)


def test_a_large_crossing_is_doubted_by_name_and_not_as_a_misfit():
    result = f.estimate(until_cold(BATH + 18.0))
    assert result.verdict == "doubtful"
    assert "crosses the stated fluid_temperature" in result.summary["verdict_reasons"][0]
    assert not warned(result, "does not fit")


def test_h_that_is_nowhere_determined_has_no_peak(tmp_path):
    """The fluid is within the noise of the wall."""
    front = f.Boundary(h=f.Unknown("history", true=3000.0), fluid_temperature=300.15)
    result = f.estimate(problem(plate(initial=300.0), sensor(0.0, noise=0.05), front=front))
    assert result.summary["fields"]["boundaries.front.h"]["peak"] is None
    assert result.verdict != "sound"
    assert warned(result, "nowhere")
    assert answers(result.summary)[0][1] == "undetermined"
    result.save(tmp_path / "out", report=False)


@pytest.mark.slow
@pytest.mark.parametrize("method", [f.Tikhonov(), f.Sequential(), f.Kalman(), f.Direct()])
def test_every_method_takes_a_crossing_with_an_uncertain_bath(method):
    result = f.estimate(replace(until_cold(f.Uncertain(BATH + 1.0, 0.5)), method=method))
    errors, sd = determined_errors(result)
    assert result.converged
    assert np.median(np.abs(errors)) < 0.03 * H
    assert np.mean(np.abs(errors) < 1.96 * sd) > 0.8


def test_a_wall_that_another_load_takes_past_the_fluid_is_fitted_to_the_end():
    front = f.Boundary(h=f.Unknown("history", true=800.0), fluid_temperature=350.0)
    case = problem(plate(initial=400.0), sensor(1e-3, end=30.0, noise=0.05), front=front, back=f.Boundary(flux=-4e4))
    result = f.estimate(case)
    assert "crossing" not in result.summary
    late = result.boundaries["front"].sel(time=slice(24, 28))
    assert (late["wall_temperature"] < 345).all()
    assert late["determined"].any()
    assert late["h"].mean() == pytest.approx(800, rel=0.1)


@pytest.mark.parametrize("step", [0.1, 0.4])
@pytest.mark.parametrize(("curve", "floor"), [(WITH_FILM, 800), (NO_FILM, None)])
def test_the_leidenfrost_point_is_neither_the_carry_nor_ringing(curve, floor, step):
    def removed(wall, t):
        """The tongs touch the probe, which is then carried for long enough to cool by a tenth."""
        return 3e5 if t < 1 else 9e4 * (wall / HOT) ** 4 if t < 20 else np.interp(wall, *curve)

    times = np.arange(0, 60, step)
    _, readings, _ = cooled_cylinder(removed, times, 1e-3, substeps=round(step / 0.025))
    result = f.estimate(probe(times, readings, 1e-3, f.Boundary(f.Unknown("history"))))
    found = result.summary["boiling"]["front"]["leidenfrost"]
    if floor is None:
        assert found is None
    else:
        assert found["wall_temperature"] == pytest.approx(floor, abs=15)
        assert found["flux"] == pytest.approx(2e5, rel=0.1)


def test_one_low_sample_is_not_the_floor_of_the_film():
    times = np.arange(0, 40, 0.2)
    wall, _, removed = cooled_cylinder(lambda wall, t: np.interp(wall, *WITH_FILM), times, 0.0, substeps=4)
    removed[20] = -1e5
    assert np.interp(leidenfrost_time(times, wall, removed), times, wall) == pytest.approx(800, abs=15)


def test_a_headline_passes_over_a_value_that_the_readings_do_not_fix():
    values, sd = np.array([1.0, 9.0, 10.0, 2.0, -40.0]), np.array([0.3, 0.3, 0.8, 0.3, 30.0])
    assert headline_of(values, sd) == (2,)


def wetting_front(times, arrival):
    """The flux removed: a film, a rise that is half done at the `arrival`, and a decay."""
    since = times - arrival
    return 1e5 + 9e5 * np.clip(since / 0.4 + 0.5, 0, 1) * np.exp(-np.clip(since - 0.2, 0, None))


def test_points_that_are_never_wetted_have_no_time_and_plain_cooling_has_no_maps():
    times, arrival = np.linspace(0, 5, 101), np.array([1.0, 2.5, 4.9, 9.0])

    def movie(removed):
        wall = 900 - 1e-5 * np.cumsum(removed, axis=0)
        fields = {"flux": -removed, "net_flux": -removed, "flux_sd": 0 * removed + 1e3, "wall_temperature": wall}
        return xr.Dataset({name: (("time", "point"), part) for name, part in fields.items()}, {"time": times})

    maps = rewetting_maps(movie(wetting_front(times[:, None], arrival)), "flux", 0.0)
    assert maps["rewetting_time"].values == pytest.approx([1.0, 2.5, np.nan, np.nan], abs=0.01, nan_ok=True)
    assert rewetting_maps(movie(5e5 * np.exp(-times[:, None] / arrival)), "flux", 0.0) is None


@pytest.mark.slow
def test_a_movie_of_a_wetting_front_gives_maps_and_a_report(tmp_path):
    """The readings come from the cosine modes of a plate, 32 mm long and 2 mm thick."""
    fine, x = np.linspace(0, 5, 2001), (np.arange(32) + 0.5) * 1e-3
    loads = fft.dct(wetting_front((fine[1:, None] + fine[:-1, None]) / 2, 1 + 60 * x), axis=1)
    across, down = np.pi * np.arange(32)[:, None] / 0.032, np.pi * np.arange(300) / 2e-3
    exponents = (DIFFUSIVITY * (across**2 + down**2) * fine[1]).clip(1e-12)
    decays, gains = np.exp(-exponents), -np.expm1(-exponents) / exponents * fine[1] * (1 + (down > 0)) / 7900
    modes, falls = np.zeros(exponents.shape), [np.zeros(32)]
    for load in loads:
        modes = decays * modes + gains * load[:, None]
        falls.append(fft.idct(modes.sum(axis=1)))
    frames = 1000 - np.array(falls)[::40, None] + 0.2 * np.random.default_rng(0).standard_normal((51, 8, 32))
    camera = f.Map(boundary="front", time=fine[::40], pixel_size=(1e-3, 1e-3), readings=frames)
    body = replace(block(0.032, 0.008), initial_temperature=1000.0)
    result = f.estimate(problem(body, camera, front=f.Boundary(f.Unknown("movie"))))
    maps = result.to_xarray()["rewetting/front"]
    errors = (maps["rewetting_time"] - 1 - 60 * maps["x"]).values
    assert np.abs(errors).max() < 0.04
    assert np.median(maps["rewetting_time_sd"]) < 0.04
    assert maps["critical_flux"].values == pytest.approx(1e6, rel=0.08)
    result.save(tmp_path)
    assert "Time of rewetting" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (tmp_path / "rewetting-front.csv").exists()
