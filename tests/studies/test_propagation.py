"""The error budget of instruments and of movies, against exact answers."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import hadamard
from support import DIFFUSIVITY, STEEL, T0, plate, problem

import femihcp as f
from femihcp.instruments.noise import NoiseModel, Wander
from femihcp.inverse.solution import Reuse
from femihcp.problem.verdict import Doubt
from femihcp.studies.jobs import prepared
from femihcp.studies.propagation import Linear, MonteCarlo, RunningRegression, Sample
from femihcp.studies.repeats import Repeat

FLUX = "boundaries.front.flux"
LAYERS = (f.Layer(math.inf, "steel"),)
UNSURE = {"steel": replace(STEEL, conductivity=f.Uncertain(16.0, 0.64))}
#: The surface of a steel half-space under a flux of t^n rises by Γ(n + 1)/Γ(n + 3/2) t^(n + ½) times this.
RESPONSE = math.sqrt(DIFFUSIVITY) / 16


def rise(times, power=0):
    return 1e5 * RESPONSE * math.gamma(power + 1) / math.gamma(power + 1.5) * times.clip(0) ** (power + 0.5)


def on_half_space(extent, first=-1.0, power=0, **keys):
    times = np.arange(first, 2.01, 0.025).round(3)
    readings = T0 + rise(times, power) + 0.005 * np.random.default_rng(0).standard_normal(len(times))
    probe = f.Sensor(name="a", depth=0.0, times=times, readings=readings, noise=f.Noise(0.005), **keys)
    return problem(plate(*LAYERS), probe, front=f.Boundary(f.Unknown(extent)), settings={"start": 0.0})


def effects(summary, path=FLUX):
    return {row["input"]: row["sd"] for row in summary["budget"][path]}


@pytest.mark.parametrize("tare", [False, True])
def test_the_flux_goes_as_the_scale_where_a_baseline_shows_the_level(tare):
    found = effects(f.estimate(on_half_space("constant", scale=f.Uncertain(1.0, 0.02), tare=tare)).summary)
    assert found["sensors.0.scale"] == pytest.approx(2000, rel=0.01)


def test_an_offset_counts_in_full_without_a_baseline_and_hardly_with_one():
    late, early = (on_half_space("constant", first, offset=f.Uncertain(0.0, 0.5)) for first in (0.1, -1.0))
    shape = rise(late.sensors[0].times) / 1e5
    exact = 0.5 * shape.sum() / (shape @ shape)
    assert effects(f.estimate(late).summary)["sensors.0.offset"] == pytest.approx(exact, rel=0.01)
    assert effects(f.estimate(early).summary)["sensors.0.offset"] < 0.005 * exact


def test_the_initial_temperature_counts_in_full_without_a_baseline_and_hardly_with_one():
    body = plate(*LAYERS, initial=f.Uncertain(T0, 0.5))
    late, early = (replace(on_half_space("constant", first), body=body) for first in (0.1, -1.0))
    shape = rise(late.sensors[0].times) / 1e5
    exact = 0.5 * shape.sum() / (shape @ shape)
    assert effects(f.estimate(late).summary)["body.initial_temperature"] == pytest.approx(exact, rel=0.01)
    assert effects(f.estimate(early).summary)["body.initial_temperature"] < 0.005 * exact


@pytest.mark.parametrize("keys", [{"time_offset": f.Uncertain(0.0, 0.04)}, {"time_constant": f.Uncertain(0.0, 0.04)}])
def test_a_doubtful_clock_or_lag_moves_a_ramp_of_flux_by_its_slope(keys):
    parts = f.estimate(on_half_space("history", power=1, **keys)).to_xarray()["budget/front"]["flux"]
    moved = parts.sel(input=f"sensors.0.{next(iter(keys))}", time=slice(0.5, 1.8))
    assert moved.values == pytest.approx(1e5 * 0.04, rel=0.05)


@pytest.mark.parametrize("tare", [False, True])
def test_heat_in_the_baseline_of_a_late_clock_is_no_drift_or_offset(tare):
    times = np.arange(-1, 2.01, 0.01).round(3)
    readings = T0 + rise(times + 0.05) + 0.02 * np.random.default_rng(0).standard_normal(len(times))
    probe = f.Sensor(name="a", depth=0.0, times=times, readings=readings, time_offset=f.Uncertain(0, 0.04), tare=tare)
    result = f.estimate(problem(plate(*LAYERS), probe, front=f.Boundary(f.Unknown("history")), settings={"start": 0.0}))
    data = result.boundaries["front"].sel(time=1.0)
    assert abs(data["flux"] - 1e5) < 2 * data["flux_sd"] < 8000


def test_monte_carlo_draws_the_noise_that_wanders_as_it_is():
    given = on_half_space("constant")
    noise = NoiseModel(0.005, wander=(Wander(0.02, 0.3),))
    repeat = Repeat.of(
        prepared(replace(given, uncertainty=f.Uncertainty(draws=400))), Reuse(noise={"sensors.0": noise})
    )
    with f.workers(1):
        drawn = MonteCarlo(repeat, lambda again: Sample({"mean": again.fitted[0].record.mean(axis=0)}, True))
    exact = np.sqrt(noise.covariance(given.sensors[0].times).mean())
    assert drawn.spreads["mean"] == pytest.approx(exact, rel=0.1)


def test_the_band_holds_the_truth_when_the_inputs_are_as_wrong_as_their_sds_say():
    random = np.random.default_rng(1)
    times = np.arange(-1, 2.01, 0.05).round(3)
    stated = {"scale": f.Uncertain(1.0, 0.01), "offset": f.Uncertain(0.0, 0.5), "time_offset": f.Uncertain(0.0, 0.02)}
    scores = []
    # The columns of a Hadamard matrix have exactly unit variance and no correlation, so eight tests stand for many.
    for errors in hadamard(8)[:, [1, 2, 4, 7]]:
        true = T0 + rise(times + 0.02 * errors[0], 1) / math.sqrt(1 + 0.04 * errors[1])
        readings = (true - 0.5 * errors[2]) / (1 + 0.01 * errors[3]) + 0.005 * random.standard_normal(len(times))
        probe = f.Sensor(name="a", depth=0.0, times=times, readings=readings, **stated)
        law = f.Boundary(f.Unknown("history"))
        with f.workers(1):
            result = f.estimate(problem(plate(*LAYERS), probe, materials=UNSURE, front=law, settings={"start": 0.0}))
        data = result.boundaries["front"].sel(time=slice(0.3, 1.8))
        scores.append((data["flux"] - 1e5 * data["time"]) / data["flux_sd"])
    assert np.mean(np.abs(scores) < 1.96) > 0.95
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.15)


def filmed(law, materials=UNSURE, power=1, **settings):
    times = np.linspace(0, 2, 41)
    frames = T0 + rise(times, power)[:, None] + 0.01 * np.random.default_rng(0).standard_normal((41, 12))
    film = f.Map(boundary="front", time=times, pixel_size=1e-3, readings=frames, noise=f.Noise(0.01))
    body = f.Block(size=(0.012,), layers=LAYERS, initial_temperature=T0)
    return problem(body, film, materials=materials, front=law, settings=settings)


def budgeted(given):
    with f.workers(1):
        result = f.estimate(given)
    groups = {node.path[1:]: node for node in result.to_xarray().subtree}
    return result.boundaries["front"].sel(time=slice(0.5, 1.8)), groups, result.summary


@pytest.mark.parametrize(
    "settings",
    [{}, {"output": f.Output(fields=("flux",))}, {"mesh": f.Resolution(analytic=False)}],
    ids=["cosine modes", "flux alone", "mesh"],
)
def test_a_movies_flux_goes_as_the_root_of_the_conductivity(settings):
    data, groups, summary = budgeted(filmed(f.Boundary(f.Unknown("movie")), **settings))
    assert (data["flux_sd"] / data["flux"]).values == pytest.approx(0.021, abs=0.0015)
    exact = 0.02 * 1e5 * np.sqrt(np.mean(np.linspace(0, 2, 41) ** 2))
    assert effects(summary)["materials.steel.conductivity"] == pytest.approx(exact, rel=0.02)
    assert groups["budget/front"]["flux"].sel(input="materials.steel.conductivity").values == pytest.approx(
        exact, rel=0.02
    )
    if "surfaces/front" in groups:
        assert groups["surfaces/front"]["flux_sd"].values[20] == pytest.approx(2100, abs=200)


def test_the_budget_of_a_movie_is_saved_and_reported(tmp_path):
    with f.workers(1):
        f.estimate(filmed(f.Boundary(f.Unknown("movie")))).save(tmp_path)
    shares = f.load_result(tmp_path).to_xarray()["budget/front"]["flux"]
    assert list(shares["input"].values) == ["readings", "materials.steel.conductivity"]
    assert "materials.steel.conductivity" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_monte_carlo_for_a_movie_of_h_finds_the_effect_of_the_fluids_temperature():
    law = f.Boundary(h=f.Unknown("movie"), fluid_temperature=f.Uncertain(500.0, 2.0))
    data, _, summary = budgeted(filmed(law, {"steel": STEEL}, uncertainty=f.Uncertainty("monte_carlo", 20)))
    exact = data["h"] * 2 / (500 - data["wall_temperature"])
    assert (data["h_sd"] / exact).values == pytest.approx(1, abs=0.03)
    total = math.hypot(*effects(summary, "boundaries.front.h").values())
    assert summary["monte_carlo_sd"]["boundaries.front.h"] == pytest.approx(total, rel=0.02)


@pytest.mark.parametrize("uncertainty", [f.Uncertainty(), f.Uncertainty("monte_carlo", 8)], ids=["linear", "drawn"])
def test_a_map_from_a_movie_goes_as_the_root_of_the_conductivity(uncertainty):
    with f.workers(1):
        result = f.estimate(filmed(f.Boundary(f.Unknown("map")), power=0, uncertainty=uncertainty))
    assert effects(result.summary)["materials.steel.conductivity"] == pytest.approx(2000, rel=0.04)
    assert result.boundaries["front"]["flux_sd"].values == pytest.approx(2000, rel=0.06)


def test_the_running_regression_is_the_least_squares_fit():
    random = np.random.default_rng(0)
    design = np.column_stack([np.ones(30), random.standard_normal((30, 2))])
    values = 1e6 + design @ random.standard_normal((3, 8)) + 1e-3 * random.standard_normal((30, 8))
    regression = RunningRegression(3)
    for row, draw in zip(design, values, strict=True):
        regression.add(row, {"q": draw.reshape(2, 4)})
    coefficients, squares = np.linalg.lstsq(design, values)[:2]
    assert regression.coefficients(2)["q"].ravel() == pytest.approx(coefficients[2])
    assert regression.residual_sds()["q"].ravel() == pytest.approx(np.sqrt(squares / 27), rel=1e-5)


@pytest.mark.parametrize("kind", [Linear, MonteCarlo])
@pytest.mark.parametrize("converged", [False, True])
def test_a_repeat_that_did_not_converge_is_a_doubt(kind, converged):
    given = replace(on_half_space("constant"), materials=UNSURE, uncertainty=f.Uncertainty(draws=8))
    propagation = kind(Repeat.of(prepared(given), Reuse()), lambda _: Sample({FLUX: np.ones(1)}, converged))
    list(propagation.effects())
    assert [isinstance(warning, Doubt) for warning in propagation.warnings] == ([] if converged else [True])


def test_a_repeat_that_cannot_be_solved_names_the_input():
    def fail(_):
        raise f.ComputationError("the wall has melted.")

    repeat = Repeat.of(prepared(replace(on_half_space("constant"), materials=UNSURE)), Reuse())
    with pytest.raises(f.ComputationError, match=r"materials.steel.conductivity moved by its sd: the wall has melted"):
        list(Linear(repeat, fail).effects())


def test_one_lost_draw_in_a_hundred_is_told_but_is_no_doubt():
    repeat = Repeat.of(prepared(replace(on_half_space("constant"), uncertainty=f.Uncertainty(draws=100))), Reuse())
    numbers = iter(range(100))
    with f.workers(1):
        (warning,) = MonteCarlo(repeat, lambda _: Sample({FLUX: np.ones(1)}, next(numbers) > 0)).warnings
    assert "1 of 100" in warning and not isinstance(warning, Doubt)
