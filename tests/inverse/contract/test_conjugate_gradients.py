"""Conjugate gradients against the dense solver, on the same linearised problem."""

from dataclasses import replace

import numpy as np
import pytest
from pictures import noise, picture, pictured, spot
from scipy import ndimage

import femihcp as f
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.maps import linearised
from femihcp.inverse.maps.problem import MapProblem
from femihcp.inverse.solvers import conjugate_gradients

SHAPE, PIXEL = (30, 40), 2.5e-4
FLUX = spot(SHAPE, 7)
FRONT = picture(FLUX, PIXEL, 1.0)
WHITE = noise("white", SHAPE)
CASES = {
    "white": [{"readings": FRONT + 0.2 * WHITE}],
    "blur": [{"readings": ndimage.gaussian_filter(FRONT, 2.0) + 0.1 * WHITE, "blur": 2.0}],
    "stripes": [{"readings": FRONT + 0.2 * noise("columns", SHAPE)}],
    "masked": [{"readings": np.where(np.arange(SHAPE[1]) < 30, FRONT + 0.2 * WHITE, np.nan)}],
    "behind": [{"readings": picture(FLUX, PIXEL, 1.0, behind=True) + 0.02 * WHITE, "boundary": "back"}],
    "misfit": [{"readings": FRONT + 0.05 * WHITE}, {"readings": picture(1.03 * FLUX, PIXEL, 2.0), "time": 2.0}],
}


@pytest.mark.parametrize("case", CASES)
def test_the_estimate_the_band_and_the_evidence_are_the_dense_ones(case):
    problem = MapProblem(Experiment(pictured(*CASES[case], size=1.5e-3)))
    start = np.zeros(problem.size)
    residuals = problem.measured - problem.predict(start)
    linearisation = linearised.MapLinearisation(problem, start)
    assert linearisation.is_dense
    tuning = linearisation.tuned(start, residuals, problem.sd(None), None)
    dense = linearisation.weighted(tuning.sd, tuning.error)
    assert bool(dense.model.covariance.patterns.shape[1]) == (case in ("stripes", "misfit"))
    sparse = linearised.LinearisedMaps(dense.model, linearisation.spectra, linearised.SaddlePoints(3))
    # A relief that is far from even, whether or not the readings ask for one.
    x = problem.fields[0].surface.points[:, 0]
    smoothing = replace(tuning.smoothing, reliefs=(1 + 4 * np.exp(-(((x - 0.004) / 0.002) ** 2)),))
    exact = dense.posterior(start, residuals, smoothing)

    values = start
    for _ in range(3):
        left = residuals - linearisation.jacobian.apply(values[:, None])[:, 0]
        posterior = sparse.posterior(values, left, smoothing)
        values = posterior.mean()
    ratios = posterior.sd() / exact.sd()

    assert posterior.converged
    assert np.abs((values - exact.mean()) / exact.sd()).max() < 0.2
    assert np.median(ratios) == pytest.approx(1, abs=0.08)
    assert np.quantile(ratios, [0.05, 0.95]) == pytest.approx(1, abs=0.25)
    # The evidence is that of the approximation. MacKay's ratio within 1.6 gives the smoothing length within 12%.
    approximate = sparse.posterior(start, residuals, smoothing).evidence()
    assert 1 / 1.6 < np.divide(*approximate)[0] / np.divide(*exact.evidence())[0] < 1.6


def test_a_solve_that_stops_early_is_a_doubt(monkeypatch):
    monkeypatch.setattr(linearised, "DENSE_UP_TO", 0)
    given = pictured(*CASES["white"], size=1.5e-3)
    assert f.estimate(given).summary["verdict"] == "sound"
    monkeypatch.setattr(conjugate_gradients, "_MOST_STEPS", 1)
    summary = f.estimate(given).summary
    assert summary["verdict"] != "sound"
    assert any("linear solver stopped early" in reason for reason in summary["verdict_reasons"])
