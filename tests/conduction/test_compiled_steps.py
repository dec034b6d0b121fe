"""The compiled steps of a wall, against the interpreted ones that every other body takes."""

import numpy as np
import pytest

import femihcp as f
from femihcp.conduction.banded import compiled_march
from femihcp.conduction.stepping import Stepper
from femihcp.inverse.experiment import Experiment
from tests.support import GLUE, T0, plate, problem, sensor

TIMES = np.linspace(0, 5, 21)
VARYING = {"steel": f.Material(f.Table([250, 500], [12, 22]), 7900.0, f.Polynomial((400, 0.3))), "glue": GLUE}
RAMP = f.Series([0, 1.1, 5], [0, 1, 0.4])
BOILING = f.Table([300, 330, 380], [500, 6000, 900])
JOINED = (f.Layer(1e-3, "steel", contact_resistance=1e-4, source=f.Formula("2e7*t")), f.Layer(1e-3, "glue"))
ROD = f.Rod(layers=(f.Layer(8e-3, "steel"),), diameter=2e-3, initial_temperature=T0)
WALLS = {
    "properties": problem(plate(), materials=VARYING, front=f.Boundary(f.Formula("where(t < 2, 4e5, 0)"))),
    "boiling": problem(plate(initial=420.0), front=f.Boundary(h=f.Modulated(BOILING, RAMP), fluid_temperature=290.0)),
    "radiation": problem(
        plate(*JOINED),
        front=f.Boundary(emissivity=f.Formula("0.4 + T/2000"), surroundings=1400.0, surface_resistance=2e-4),
        back=f.Boundary(f.Formula("-20*(T - 300)"), coating=(f.Coating(1e-4, "steel"),)),
    ),
    "imposed": problem(
        ROD,
        front=f.Boundary(temperature=f.Series(RAMP.times, T0 + 50 * RAMP.values)),
        side=f.Boundary(h=f.Formula("200 + 1e4*depth"), fluid_temperature=290.0),
    ),
}


def steppers(known):
    experiment = Experiment(f.Problem(**{**vars(known), "sensors": (sensor(5e-4, count=len(TIMES)),)}))
    model = experiment.elements(experiment.nominal)
    return [Stepper(model.loads(known.boundaries), 0.0, model.resolution, model.work, 30.0) for _ in range(2)]


@pytest.mark.parametrize("name", WALLS)
def test_they_agree(name):
    compiled, interpreted = steppers(WALLS[name])
    fields, reactions = compiled_march(compiled, TIMES)
    states = list(interpreted.march(TIMES))
    expected = np.array([state.temperature for state in states])
    assert np.ptp(expected) > 20
    assert np.abs(fields - expected).max() < 1e-5 * np.ptp(expected)
    assert np.allclose([compiled.lowest, compiled.highest], [interpreted.lowest, interpreted.highest], atol=2e-3)
    assert np.allclose(reactions, [state.reaction[interpreted.loads.fixed] for state in states], rtol=1e-5)


def test_a_law_of_two_variables_is_left_to_the_interpreter():
    assert compiled_march(steppers(problem(plate(), front=f.Boundary(f.Formula("10*t*T"))))[0], TIMES) is None
