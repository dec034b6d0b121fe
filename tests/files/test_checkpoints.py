import copy
import errno
import itertools
import os
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from support import block, problem, shipped_case, unknown

import femihcp as f
from femihcp.files import checkpoints
from femihcp.inverse.movies.passes import Passes
from femihcp.problem import spill
from femihcp.studies.virtual import with_readings


def filmed(boundary):
    return {"boundary": boundary, "spacing": "0.5 mm", "times": {"step": 0.2, "end": 3}, "noise": "0.02 K"}


def fields(result):
    return next(iter(result.boundaries.values()))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("thick_cylinder", {"method.name": "simple", "maps.0.time": "1 s"}),
        ("pulsed_wall", {"uncertainty": {"method": "monte_carlo", "draws": 60}, "sensors.0.times.step": "0.5 s"}),
        ("thick_cylinder", {"boundaries.outer.flux.estimate": "movie", "maps.0": filmed("inner")}),
        ("thick_cylinder", {"boundaries.outer.flux.estimate": "movie", "maps.0": filmed("outer")}),
    ],
    ids=["iteration", "Monte Carlo", "movie from behind", "movie of the heated face"],
)
@pytest.mark.slow
def test_long_work_resumes_from_its_checkpoint(name, changes, tmp_path, monkeypatch):
    given = shipped_case(name, **changes)
    monkeypatch.setattr(checkpoints, "INTERVAL", 0.0)
    with f.workers(1):
        with checkpoints.resumable(given, tmp_path / "whole") as store:
            offered, keep = [], store.keep
            store.keep = lambda *state: offered.append(copy.deepcopy(state))
            whole = f.estimate(given)
        keep(*offered[len(offered) // 2])
        with checkpoints.resumable(given, tmp_path / "whole") as store:
            again = []
            store.keep = lambda *state: again.append(state)
            resumed = f.estimate(given)
    assert store.resumed
    assert len(again) < len(offered)
    xr.testing.assert_allclose(fields(whole), fields(resumed), rtol=1e-5, atol=1e-2)
    with checkpoints.resumable(shipped_case(name, **changes, seed=1), tmp_path / "whole") as other:
        assert not other.restore(offered[-1][0])


@pytest.mark.parametrize("face", ["outer", "inner"])
@pytest.mark.slow
def test_the_repeats_that_give_a_steady_map_its_band_do_not_resume_from_the_first_pass(face, tmp_path, monkeypatch):
    given = shipped_case("thick_cylinder", **{"maps.0": filmed(face)})
    monkeypatch.setattr(checkpoints, "INTERVAL", 0.0)
    monkeypatch.setattr(checkpoints, "_RARER", 0)
    with checkpoints.resumable(given, tmp_path) as store:
        kept = f.estimate(given)
    assert list(tmp_path.rglob("*.npz"))
    xr.testing.assert_allclose(fields(kept), fields(f.estimate(given)), rtol=1e-6)
    assert not store.resumed


@pytest.fixture
def too_large(monkeypatch):
    """A movie with a lost frame and missing pixels, that counts as too large for memory."""
    load = unknown("movie", "2e5 * sin(pi * t / 2)**2 * exp(-((x - 0.004) / 0.003)**2)")
    film = f.Map(boundary="front", time=np.linspace(0, 2, 21), noise=f.Noise(0.02), pixel_size=1e-3)
    given = with_readings(problem(block(0.012), film, front=f.Boundary(load)))
    given.maps[0].readings[7] = given.maps[0].readings[12, 3] = given.maps[0].readings[:, 9] = np.nan
    monkeypatch.setattr(spill, "IN_MEMORY_UP_TO", 0)
    monkeypatch.setattr(spill, "_VALUES_AT_ONCE", 100)
    monkeypatch.setattr(checkpoints, "INTERVAL", 0.0)
    monkeypatch.setattr(checkpoints, "_RARER", 0)
    return given


@pytest.mark.slow
def test_a_movie_on_disk_goes_on_from_wherever_it_is_stopped(too_large, tmp_path, monkeypatch):
    expected, each = fields(f.estimate(too_large)), Passes.each
    assert "flux_1d" in expected
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    names = []

    def stopping(passes, what, work, jobs):
        """Each run finishes one job, and is stopped in the next, after its work but before that is counted."""

        def watched(job):
            if len(names) > most:
                raise KeyboardInterrupt
            work(job)
            names.append(what)
            if len(names) > most:
                raise KeyboardInterrupt

        each(passes, what, watched, jobs)

    monkeypatch.setattr(Passes, "each", stopping)
    for runs in itertools.count(1):
        assert runs < 100
        most = len(names) + 1
        try:
            with checkpoints.resumable(too_large, tmp_path) as store:
                resumed = f.estimate(too_large)
            break
        except KeyboardInterrupt:
            continue
    assert store.resumed
    assert runs > 20
    assert set(names) == {"frames", "smoothing", "wavenumbers", "gaps", "points"}
    xr.testing.assert_identical(fields(resumed), expected)
    with checkpoints.resumable(too_large, tmp_path):
        xr.testing.assert_identical(fields(f.estimate(too_large)), expected)


def test_a_second_run_keeps_out_of_a_checkpoint_in_use_and_a_changed_case_clears_it(too_large, tmp_path):
    with checkpoints.resumable(too_large, tmp_path) as first:
        first.workspace("movie", 64)[:] = 7
        with checkpoints.resumable(too_large, tmp_path) as second:
            assert second.workspace("movie", 64) is None
    with checkpoints.resumable(too_large, tmp_path) as later:
        assert (later.workspace("movie", 64) == 7).all()
    with checkpoints.resumable(replace(too_large, source=replace(too_large.source, document={})), tmp_path) as other:
        assert not other.workspace("movie", 64).any()
    assert len(list(tmp_path.rglob("*.bytes"))) == 1


def test_a_full_disk_costs_only_the_checkpoint_or_else_is_named(too_large, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(checkpoints, "reserve", full)
    with checkpoints.resumable(too_large, tmp_path):
        assert f.estimate(too_large).summary["route"] == "separable"
    assert not list(tmp_path.rglob("*.bytes"))
    monkeypatch.setattr(spill, "reserve", full)
    with pytest.raises(f.ComputationError, match="TMPDIR"):
        f.estimate(too_large)
