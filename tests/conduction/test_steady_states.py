"""Steady states against closed forms, and their derivatives against differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, sparse
from support import problem

import femihcp as f
from femihcp.conduction.loads import SurfaceField
from femihcp.conduction.model import Work
from femihcp.conduction.solvers import Shifted, factorize_unsymmetric
from femihcp.conduction.steady_sensitivity import sensitivity_at
from femihcp.inverse.experiment import Experiment
from femihcp.problem.boundaries import STEFAN_BOLTZMANN

STEADY = {"steady": True}
VARYING = {"steel": f.Material(f.Polynomial((10.0, 0.02)), 7900.0, 500.0), "glue": f.Material(0.2, 1200.0, 1500.0)}


def read(body, places, materials=None, **laws):
    sensors = (f.Sensor(name=str(place), position=np.atleast_1d(place).tolist()) for place in places)
    known = problem(body, *sensors, materials=materials or {"steel": f.Material(16.0)}, settings=STEADY, **laws)
    return np.hstack(Experiment(known).predict({}))[0]


def test_a_radiating_wall_of_two_materials_with_a_contact_and_a_coating():
    body = f.Plate(layers=(f.Layer(0.01, "steel", contact_resistance=1e-3), f.Layer(1e-3, "glue")))
    back = f.Boundary(emissivity=0.8, surroundings=0.0, coating=(f.Coating(2e-4, "glue"),))
    found = read(body, [0.0, 0.005], VARYING, front=f.Boundary(flux=2e4), back=back)
    behind = (2e4 / 0.8 / STEFAN_BOLTZMANN) ** 0.25 + 2e4 * (1.2e-3 / 0.2 + 1e-3)

    def kirchhoff(temperature, width):
        return 10 * (temperature - behind) + 0.01 * (temperature**2 - behind**2) - 2e4 * width

    assert found == pytest.approx([optimize.brentq(kirchhoff, 0, 3e3, (width,)) for width in (0.01, 0.005)], abs=2e-3)


def test_a_long_fin():
    body = f.Rod(layers=(f.Layer(0.2, "steel"),), diameter=2e-3)
    places, rate = np.array([0.003, 0.01, 0.04]), np.sqrt(4 * 100 / (16 * 2e-3))
    found = read(body, places, front=f.Boundary(temperature=400.0), side=f.Boundary(h=100.0, fluid_temperature=300.0))
    assert found == pytest.approx(300 + 100 * np.cosh(rate * (0.2 - places)) / np.cosh(rate * 0.2), abs=0.02)


def test_a_ring_under_a_flux_that_varies_round_it():
    body = f.ThickCylinder(radius=5e-3, wall=2e-3, material="steel")
    laws = {"outer": f.Boundary(flux=f.Formula("2e5 + 1e5 * x / 0.005")), "inner": f.Boundary(temperature=300.0)}
    found = read(body, [(4e-3, 0.0), (-4e-3, 0.0)], **laws)
    mean, wave = 2e5 * 5e-3 / 16 * np.log(4 / 3), 1e5 / 16 * (4e-3 - 9e-6 / 4e-3) / (1 + 9 / 25)
    assert found == pytest.approx([300 + mean + wave, 300 + mean - wave], abs=0.02)


def test_a_boiling_law_that_is_flat_where_the_search_begins():
    boiling = f.Boundary(flux=f.Table([373, 378, 393, 403, 500], [0, -1e4, -6e5, -1e6, -1e5]))
    found = read(f.Plate(layers=(f.Layer(1e-3, "steel"),)), [1e-3], front=f.Boundary(flux=3.05e5), back=boiling)
    assert found == pytest.approx(385.5)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (f.Boundary(flux=f.Formula("100 * T"), h=50.0, fluid_temperature=300.0), "no stable steady state"),
        (f.Boundary(flux=-1e4, emissivity=1.0, surroundings=300.0), "no stable steady state"),
        (f.Boundary(flux=1e3, h=f.Formula("0 * depth"), fluid_temperature=300.0), "nothing ties the body"),
    ],
)
def test_laws_without_a_steady_state_say_so(law, words):
    with pytest.raises(f.ComputationError, match=words):
        read(f.Plate(layers=(f.Layer(1e-3, "steel"),)), [0.0], front=law)


@pytest.mark.parametrize("fluid", [500.0, f.Formula("500 + 100 * t")])
def test_the_sensitivity_of_a_snapshot_holds_the_change_of_the_steady_state(fluid):
    body = f.Block(size=(0.02,), layers=(f.Layer(1e-3, "steel"), f.Layer(1e-4, "glue")), initial_temperature="steady")
    laws = {"front": f.Boundary(h=800.0, fluid_temperature=fluid), "back": f.Boundary(temperature=300.0)}
    known = problem(body, f.Map(boundary="front", time=1.0), materials=VARYING, **laws)
    experiment = Experiment(replace(known, mesh=f.Resolution(size=4e-3, time_step=0.1)))
    model = experiment.elements(experiment.nominal)
    change = 1 + np.cos(300 * model.space.points[model.space.face("front").nodes, :1])
    sensitivity = sensitivity_at(model, laws, [("front", "h")], 1.0)
    low, high = (
        model.snapshot(laws | {"front": replace(laws["front"], h=SurfaceField(800 + step * change[:, 0]))}, 1.0).final
        for step in (-1, 1)
    )
    found = sensitivity.apply(change, 12)
    assert np.abs(found[:, 0] - (high - low) / 2).max() < (1e-5 if fluid == 500.0 else 0.03) * found.max()
    weights = np.random.default_rng(0).standard_normal(found.shape)
    assert np.vdot(sensitivity.transpose(weights, 12), change) == pytest.approx(np.vdot(weights, found), rel=1e-8)


@pytest.mark.parametrize("size", [50, 2000])
@pytest.mark.parametrize("solver", ["", "superlu"])
def test_unsymmetric_and_shifted_factorisations(size, solver, monkeypatch):
    monkeypatch.setenv("FEMIHCP_SOLVER", solver)
    right, scales = np.random.default_rng(0).uniform(1, 2, (2, size))
    matrix = sparse.csr_array(sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(size, size)))
    skew = matrix @ sparse.diags_array(scales)
    solve, transposed = factorize_unsymmetric(skew, Work())
    assert skew.T @ transposed(right) == pytest.approx(right)
    assert skew @ solve(right) == pytest.approx(right)
    shifted = Shifted(matrix, Work())
    for diagonal in (scales, 0 * scales):
        assert (matrix + sparse.diags_array(diagonal)) @ shifted.plus(diagonal)(right) == pytest.approx(right)
