"""Maps from pictures with a lens's blur, a camera's noise, and faults of the model. Readings are the exact series."""

from dataclasses import replace

import numpy as np
import pytest
from pictures import judged, noise, picture, pictured, spot
from scipy import ndimage
from support import warned

import femihcp as f
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.maps import linearised
from femihcp.inverse.maps.jacobian import Jacobian
from femihcp.inverse.maps.problem import MapProblem

PIXEL = 2.5e-4
LINE = spot((120,), 10)


def line(time=1.0, factor=1.0, offset=0.0, seed=0):
    return {
        "time": time,
        "readings": picture(factor * LINE, PIXEL, time) + offset + 0.02 * noise("white", (120,), seed),
    }


@pytest.mark.parametrize("method", [f.Accelerated(), f.Simple()], ids=lambda method: method.name)
def test_the_blur_of_a_lens_is_undone(method):
    flux = spot((120,), 4)
    readings = ndimage.gaussian_filter(picture(flux, PIXEL, 0.05), 2.0) + 0.002 * noise("white", (120,))
    readings[50] = np.nan
    known, ignored = (
        f.estimate(pictured({"readings": readings, "time": 0.05, "blur": blur}), method) for blur in (2.0, None)
    )
    assert float(known.boundaries["front"]["flux"].max()) == pytest.approx(flux.max(), rel=0.02)
    assert float(ignored.boundaries["front"]["flux"].max()) < 0.93 * flux.max()
    assert known.summary["verdict"] == "sound"


def test_the_jacobian_through_a_blur_has_its_transpose_and_is_the_derivative():
    blurred = line() | {"blur": 1.5}
    blurred["readings"][:7] = np.nan
    problem = MapProblem(Experiment(pictured(blurred, line(2.0), size=1e-3)))
    random = np.random.default_rng(0)
    change = random.normal(0, 1e3, problem.size)
    weights = random.normal(size=(len(problem.measured), 1))
    jacobian = Jacobian(problem, 0 * change, 14)
    answer = jacobian.apply(change[:, None])
    assert np.vdot(answer, weights) == pytest.approx(np.vdot(change, jacobian.transpose(weights)), rel=1e-9)
    assert answer[:, 0] == pytest.approx(problem.predict(change) - problem.initial, abs=1e-8)


@pytest.mark.parametrize(
    ("kind", "words", "most"),
    [
        ("neighbours", "correlated", 0.012),
        ("blurred", "correlated", 0.02),
        ("interpolated", "correlated", 0.018),
        ("rows", "row stripes", 0.01),
    ],
)
def test_noise_that_pixels_share_is_found_and_is_in_the_band(kind, words, most, monkeypatch):
    monkeypatch.setattr(linearised, "DENSE_UP_TO", 0)
    flux = spot((48, 64), 7)
    result = f.estimate(pictured({"readings": picture(flux, PIXEL, 1.0) + 0.1 * noise(kind, flux.shape)}, size=1.3e-3))
    error, width, covered = judged(result, flux)
    assert words in result.summary["readings"]["maps/0"]["noise_found"]
    assert result.summary["verdict"] == "sound"
    assert error < most
    assert covered > 0.9
    assert width < 2 * most


@pytest.mark.parametrize(
    ("second", "most"),
    [(line(2.0, factor=1.03, seed=1), 0.015), (line(2.0, offset=0.2, seed=1), 0.01), (line(2.2) | {"time": 2.0}, 0.03)],
    ids=["scale", "offset", "time"],
)
def test_maps_that_disagree_are_smoothed_to_their_misfit_and_doubted(second, most):
    result = f.estimate(pictured(line(), second))
    error, width, covered = judged(result, LINE)
    assert result.summary["verdict"] == "doubtful"
    assert warned(result, "does not fit its maps")
    assert "misfit" in result.summary["readings"]["maps/1"]["noise_found"]
    assert max(error, width) < most
    assert covered > 0.85


def test_maps_that_agree_are_not_doubted():
    result = f.estimate(pictured(line(), line(2.0, seed=1)))
    error, width, covered = judged(result, LINE)
    assert result.summary["verdict"] == "sound"
    assert max(error, width) < 0.005
    assert covered > 0.9


def test_the_band_of_exact_readings_follows_the_error_of_the_mesh():
    flux = spot((120,), 4)
    given = pictured({"readings": picture(flux, PIXEL, 1.0), "noise": f.Noise(0.0)})
    # On the first mesh the spot is detail, which is found at the pixels. The others carry it on their nodes.
    sizes = 1.2e-3, 6e-4, 3e-4
    detailed, coarse, fine = (judged(f.estimate(replace(given, mesh=f.Resolution(size=size))), flux) for size in sizes)
    for error, width, covered in (detailed, coarse, fine):
        assert covered > 0.9
        assert width < 5 * error
    assert fine[1] < coarse[1] / 4


def test_a_map_that_needs_an_impossible_temperature_fails():
    behind = {"boundary": "back", "time": 0.04, "readings": 300 - 5e-5 * LINE + 0.01 * noise("white", (120,))}
    result = f.estimate(pictured(behind))
    assert result.summary["verdict"] == "failed"
    assert float(result.boundaries["front"]["wall_temperature"].min()) > 0
