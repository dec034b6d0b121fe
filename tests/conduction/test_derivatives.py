"""Dot-product tests of every adjoint, and Taylor tests of every derivative."""

from dataclasses import replace

import numpy as np
import pytest
from support import MATERIALS, T0, plate, problem, ring, sensor

import femihcp as f
from femihcp.conduction.recursion import respond
from femihcp.conduction.transient import TransientSensitivity
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.histories.problem import HistoryProblem
from femihcp.inverse.maps.jacobian import Jacobian
from femihcp.inverse.maps.problem import MapProblem
from femihcp.inverse.movies.balance import states
from femihcp.inverse.movies.problem import SurfaceMovie
from femihcp.studies.virtual import with_readings

RANDOM = np.random.default_rng(0)
WARMING = {"steel": f.Material(f.Polynomial((16.0, 0.02), T0), 7900.0, f.Polynomial((500.0, 0.3), T0))}


@pytest.mark.parametrize(("key", "tolerance"), [("flux", 1e-4), ("h", 0.02)])
def test_snapshot_sensitivity(key, tolerance):
    law = f.Boundary(**{key: f.Unknown("map", true=1e3)}, **({"fluid_temperature": 500.0} if key == "h" else {}))
    maps = [f.Map(boundary=name, time=time, spacing=4e-4) for name, time in (("outer", 1.0), ("inner", 2.0))]
    survey = MapProblem(Experiment(with_readings(problem(ring(), *maps, outer=law))))
    values = np.full(survey.size, 1e3)
    jacobian = Jacobian(survey, values, 14)
    change, weights = (
        np.cos(900 * survey.fields[0].surface.points[:, :1]),
        RANDOM.normal(size=(len(survey.measured), 1)),
    )
    answer = jacobian.apply(change)
    assert np.vdot(answer, weights) == pytest.approx(np.vdot(change, jacobian.transpose(weights)), rel=1e-9)
    difference = (survey.predict(values + change[:, 0]) - survey.predict(values - change[:, 0])) / 2
    assert np.linalg.norm(answer[:, 0] - difference) < tolerance * np.linalg.norm(difference)


@pytest.mark.parametrize(("materials", "tolerance"), [(MATERIALS, 1e-6), (WARMING, 0.05)])
def test_transient_sensitivity(materials, tolerance):
    laws = {"outer": f.Boundary(0.0, surface_resistance=1e-5), "inner": f.Boundary(temperature=T0)}
    known = problem(ring(), materials=materials, settings={"end": 1.0}, **laws)
    model, times = Experiment(known).elements(known), np.cumsum([0, 0.1, 0.1, 0.2, 0.1, 0.3])
    face = model.space.face("outer")
    reader = face.patch.values[::7]

    def readings(flux):
        marched = states(model, {**laws, "outer": replace(laws["outer"], flux=SurfaceMovie(times, flux))}, times, True)
        return np.array([reader @ state.temperature for state, _ in marched])

    level, change = np.full((6, len(face.nodes)), 2e5), 1e4 * RANDOM.normal(size=(6, len(face.nodes)))
    sensitivity = TransientSensitivity(
        model, laws, model.space.initial, times, face.patch.mass()[:, face.nodes], reader
    )
    answer, weights = sensitivity.apply(change), RANDOM.normal(size=(6, reader.shape[0]))
    assert np.vdot(answer, weights) == pytest.approx(np.vdot(change, sensitivity.transpose(weights)), rel=1e-10)
    assert np.linalg.norm(readings(level + change) - readings(level) - answer) < tolerance * np.linalg.norm(answer)


def test_the_linear_model_along_a_nonlinear_history():
    law = f.Boundary(h=f.Unknown("history", true=3e3), fluid_temperature=1200.0, emissivity=0.8, surroundings=T0)
    record = HistoryProblem(
        Experiment(with_readings(problem(plate(), sensor(1e-3, count=301), materials=WARMING, front=law)))
    )
    base, change = record.under(np.full((301, 1), 3e3)), np.sin(3 * record.times)[:, None]
    answer = respond(record.linear_model(base)[0], change)[0]
    above, below = (record.under(base.values + size * change).predicted for size in (50, -50))
    assert np.linalg.norm((above - below) / 100 - answer) < 0.01 * np.linalg.norm(answer)
