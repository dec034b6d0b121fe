"""Fits of constants on models that need time steps.

Target: three constants of a rod under a measured end temperature in a tenth of the time that interpreted steps take.
A 2D or 3D body still takes those. All times are processor times of the estimate alone.
"""

import time
from unittest import mock

import numpy as np
from common import INITIAL, heading, target

import femihcp as f
from femihcp.studies.virtual import with_readings

SAMPLES = 1738


def rod() -> f.Problem:
    """Ångström's test: one end swings, and four sensors see the wave die away."""
    times = np.linspace(0, 300, SAMPLES)
    end = INITIAL + 10 * (1 - np.cos(2 * np.pi * times / 30)) + 0.04 * np.random.default_rng(0).standard_normal(SAMPLES)
    side = f.Boundary(h=f.Unknown(guess=10.0, true=12.0), fluid_temperature=f.Unknown(guess=INITIAL - 1, true=INITIAL))
    return f.Problem(
        body=f.Rod(layers=(f.Layer(12e-3, "plastic"),), diameter=1e-3, initial_temperature=INITIAL),
        materials={"plastic": f.Material(f.Unknown(guess=0.3, true=0.45), 875.0, 2200.0)},
        boundaries={"front": f.Boundary(temperature=f.Series(times, end)), "side": side},
        sensors=tuple(f.Sensor(name=f"{n}", depth=n * 7e-4, times=times, noise=f.Noise(0.04)) for n in range(1, 5)),
    )


def quench() -> f.Problem:
    at = (373.0, 523.0, 673.0, 873.0, 1123.0)
    law = f.Unknown("table", 2000.0, true=f.Table(np.array(at), np.array([3e3, 7e3, 4.5e3, 700, 500])), at=at)
    return f.Problem(
        body=f.Cylinder(radius=12.5e-3, layers=(f.Layer(12.5e-3, "steel"),), initial_temperature=1123.0),
        materials={"steel": f.Material(16.0, 7900.0, 500.0)},
        boundaries={"front": f.Boundary(h=law, fluid_temperature=313.0)},
        sensors=(f.Sensor(name="probe", depth=1.5e-3, times=np.linspace(0, 70, 701), noise=f.Noise(0.1)),),
    )


def seconds(name: str, problem: f.Problem) -> float:
    began = time.process_time()
    summary = f.estimate(problem).summary
    taken = time.process_time() - began
    print(f"{name}: {taken:.2f} s, {summary['forward_solves']} forward and {summary['linear_solves']:,} linear solves")
    return taken


def main() -> None:
    heading("Constants on models that need time steps")
    seconds("first call, with its imports", table := with_readings(quench()))
    seconds("a table of h at five temperatures", table)
    compiled = seconds("three constants of a rod", three := with_readings(rod()))
    with mock.patch("femihcp.conduction.banded.compiled_march", return_value=None):
        interpreted = seconds("the same with interpreted steps", three)
    target("compiled over interpreted", compiled / interpreted, 0.1)


if __name__ == "__main__":
    main()
