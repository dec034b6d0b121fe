"""Detail that is finer than the mesh: found, with a band that covers, and better than in one dimension."""

from dataclasses import replace

import numpy as np
import pytest
from fine_detail import PIXEL, PLASTIC, SHAPE, STEEL, X, Y, filmed, layer, marched_rises, plate_rises, streaks
from scipy import fft
from support import T0

import femihcp as f
from femihcp.instruments.response import blur_factors
from femihcp.results.stability import is_streaked

MAP = f.Boundary(f.Unknown("map"))
CONVECTION = f.Boundary(h=f.Unknown("map"), fluid_temperature=T0 + 100)
THICK_PLASTIC = [(4e-3, PLASTIC)]
LAMINATE = f.Material((5.0, 1.0, 0.5), volumetric_heat_capacity=1.5e6)
FRAMES = np.linspace(0, 1, 21)


def exact(flux, times, layers, behind=False):
    return plate_rises(flux, times, [layer(*own) for own in layers], behind)


def assert_found(result, key, truth, limit, judged=True, residual=1.3):
    """The error and the band are within the limit, rms, and the error is under half of that in one dimension."""
    data = result.boundaries["front"]
    judged = np.broadcast_to(judged, data[key].shape)

    def rms(values):
        return np.sqrt(np.mean(values[judged] ** 2)) / np.max(truth)

    error, sd = data[key].values - truth, data[f"{key}_sd"].values
    assert result.verdict == "sound", result.warnings
    assert rms(error) < limit
    assert np.mean((np.abs(error) < 1.96 * sd)[judged]) > 0.85
    assert rms(sd) < 2 * limit
    if f"{key}_1d" in data:
        assert rms(error) < rms(data[f"{key}_1d"].values - truth) / 2
    assert result.summary["residual"] < residual * result.summary["noise"]


@pytest.mark.parametrize(
    ("flux", "time", "layers", "seen", "limit"),
    [
        pytest.param(1e4 * streaks(), 1.0, THICK_PLASTIC, "front", 0.003, id="plastic"),
        pytest.param(1e5 * streaks(3e-3), 1.0, [(3e-3, STEEL)], "front", 0.005, id="steel"),
        pytest.param(1e4 * streaks(4e-3), 0.3, [(5e-5, STEEL)], "back", 0.006, id="a foil from behind"),
        pytest.param(1e4 * streaks(), 1.0, [(4e-3, LAMINATE)], "front", 0.006, id="laminate", marks=pytest.mark.slow),
    ],
)
def test_streaks_of_one_or_two_elements(flux, time, layers, seen, limit):
    result = f.estimate(filmed(exact(flux, time, layers, seen == "back"), time, MAP, layers, boundary=seen))
    assert_found(result, "flux", flux, limit)
    assert result.summary["fields"]["boundaries.front.flux"]["peak"] == pytest.approx(flux.max(), rel=0.03)
    assert result.summary["detail"]["boundaries.front.flux"]["shortest_wavelength"] < 2e-3


def test_a_smooth_picture_has_no_detail():
    flux = 1e4 * streaks(depth=0)
    result = f.estimate(filmed(exact(flux, 1.0, [(3e-3, STEEL)]), 1.0, MAP, [(3e-3, STEEL)]))
    assert "detail" not in result.summary


@pytest.mark.slow
def test_streaks_of_h_under_a_stream_that_dies_away():
    h = 500 * streaks(depth=0.5)
    rises = marched_rises(lambda rise, time: h * (1 - 0.6 * time) * (100 - rise), 1.0, *THICK_PLASTIC[0])
    law = replace(CONVECTION, h=f.Unknown("map", time_factor=f.Formula("1 - 0.6 * t")))
    result = f.estimate(filmed(rises, 1.0, law, THICK_PLASTIC))
    assert_found(result, "h", h, 0.004)
    assert result.boundaries["front"]["wall_temperature"].values == pytest.approx(T0 + rises[0], abs=0.1)


@pytest.mark.slow
def test_paint_on_steel_through_a_soft_lens_with_stripes_and_a_mask():
    flux, steel = 5e4 * streaks(), [(2e-3, STEEL)]
    rises = exact(flux, 0.2, [(5e-5, PLASTIC), *steel])
    rises = fft.idctn(blur_factors(SHAPE, 0.8) * fft.dctn(rises[0]))[None]
    rises += 0.01 * np.random.default_rng(1).standard_normal(SHAPE[1])
    masked = np.hypot(X - 0.012, Y - 0.008) < 2e-3
    rises[0, masked], rises[0, 10, 60] = np.nan, np.nan
    problem = filmed(rises, 0.2, replace(MAP, coating=(f.Coating(5e-5, "paint"),)), steel, blur=0.8)
    result = f.estimate(replace(problem, materials={**problem.materials, "paint": PLASTIC}))
    assert_found(result, "flux", flux, 0.007, ~masked)
    error, sd = result.boundaries["front"]["flux"].values - flux, result.boundaries["front"]["flux_sd"].values
    assert abs(error[10, 60]) < 0.05 * flux.max()
    assert np.mean((np.abs(error) < 1.96 * sd)[masked]) > 0.85


@pytest.mark.slow
def test_a_table_of_scattered_points_a_profile_and_the_error_budget():
    flux = 1e4 * streaks(3e-3)
    problem = filmed(exact(flux, 1.0, THICK_PLASTIC), 1.0, MAP, THICK_PLASTIC)
    chosen = np.random.default_rng(2).permutation(flux.size)[: flux.size // 2]
    points, readings = np.column_stack([X.ravel(), Y.ravel()])[chosen], problem.maps[0].readings.ravel()[chosen]
    table = f.Map(
        boundary="front", time=1.0, readings=readings, points=points, coordinates=("x", "y"), noise=f.Noise(0.02)
    )
    line = f.Line(name="row", boundary="front", start=(X[30, 0], Y[30, 0], 0), end=(X[30, -1], Y[30, 0], 0), points=80)
    problem = replace(problem, maps=(table,), output=f.Output(profiles=(line,)))
    assert_found(f.estimate(problem), "flux", flux.ravel()[chosen], 0.005)
    result = f.estimate(replace(problem, materials={"m0": replace(PLASTIC, conductivity=f.Uncertain(0.25, 0.025))}))
    assert np.std(result.to_xarray()["profiles/row"]["flux"].values - flux[30]) < 0.2 * np.std(flux[30])
    # A half-space's flux goes as √k, and its fine detail as up to k.
    shares = result.boundaries["front"]["flux_sd"].values / flux.ravel()[chosen]
    assert np.median(shares) == pytest.approx(0.05, rel=0.1)


@pytest.mark.slow
def test_a_movie_of_streaks_and_of_a_small_spot_that_moves():
    def flux(time):
        spot = np.exp(-((X - 0.004 - 0.004 * time) ** 2 + (Y - 0.008) ** 2) / (3 * PIXEL) ** 2)
        return 1e4 * (streaks() * (1 - 0.4 * time) + np.sin(np.pi * time) ** 2 * spot)

    rises = marched_rises(lambda _, time: flux(time), FRAMES, *THICK_PLASTIC[0])
    result = f.estimate(filmed(rises, FRAMES, f.Boundary(f.Unknown("movie")), THICK_PLASTIC))
    assert_found(result, "flux", np.array([flux(time) for time in FRAMES]), 0.004)
    assert float(result.boundaries["front"]["flux"][10, 31, 23]) == pytest.approx(flux(0.5)[31, 23], rel=0.03)


@pytest.mark.slow
def test_a_steady_map_of_h_from_a_movie():
    h = 200 * streaks()
    rises = marched_rises(lambda rise, _: h * (100 - rise), FRAMES, *THICK_PLASTIC[0])
    # The fitted movie lacks the course in time of the mean of δh δT, which is of second order.
    assert_found(f.estimate(filmed(rises, FRAMES, CONVECTION, THICK_PLASTIC)), "h", h, 0.003, residual=2)


def test_streaks_are_told_from_noise_and_from_stripes():
    random = np.random.default_rng(0)
    assert is_streaked(streaks() + 0.02 * random.standard_normal(SHAPE))
    assert not is_streaked(random.standard_normal(SHAPE))
    assert not is_streaked(np.diff(random.standard_normal(SHAPE[1] + 1)) + np.zeros(SHAPE))
