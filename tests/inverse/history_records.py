"""Records with known answers for the estimators of histories, and the measures by which they are judged."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter
from scipy.special import erfc

from femihcp import Boundary, Formula, Layer, Material, Noise, Plate, Problem, Rod, Sensor, Unknown
from femihcp.instruments.noise import NoiseModel
from femihcp.inverse import choice
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.solution import Reuse, Solution
from femihcp.problem.arrays import Array
from femihcp.problem.methods import Method
from femihcp.problem.quantities import Polynomial
from femihcp.studies.jobs import checked, prepared

History = Callable[[Array], Array]
START, CONDUCTIVITY, CAPACITY = 300.0, 20.0, 4e6
STEEL = Material(CONDUCTIVITY, volumetric_heat_capacity=CAPACITY)
TIMES = np.linspace(0, 20, 401)
FLUX, H = "boundaries.front.flux", "boundaries.front.h"


def pulse(times: Array) -> Array:
    return 2e5 * np.exp(-(((times - 8) / 2.5) ** 2))


def swell(times: Array) -> Array:
    return 2e5 * np.sin(np.pi * times / 26) ** 2


def half_space_rise(flux: History, times: Array, depth: float) -> Array:
    """Duhamel's integral of the exact answer to a step in flux, which holds the integral of erfc."""
    edges = np.linspace(0, times[-1], 2001)
    steps = np.diff(flux((edges[1:] + edges[:-1]) / 2), prepend=0.0)
    reach = 2 * np.sqrt(CONDUCTIVITY / CAPACITY * np.maximum(times[:, None] - edges[:-1], 1e-30))
    ratio = depth / reach
    return reach / CONDUCTIVITY * (np.exp(-(ratio**2)) / np.sqrt(np.pi) - ratio * erfc(ratio)) @ steps


def half_space(
    flux: History = pulse, noise: float = 0.1, seed: int = 0, times: Array = TIMES, depth: float = 1e-3
) -> Problem:
    """With analytic readings."""
    errors = noise * np.random.default_rng(seed).standard_normal(len(times))
    readings = START + half_space_rise(flux, times, depth) + errors
    return Problem(
        body=Plate(layers=(Layer(np.inf, "steel"),), initial_temperature=START),
        materials={"steel": STEEL},
        boundaries={"front": Boundary(flux=Unknown("history"))},
        sensors=(Sensor(name="probe", depth=depth, times=times, readings=readings, noise=Noise(noise)),),
        start=0.0,
    )


def ragged(flux: History = pulse) -> Problem:
    """Uneven steps, a tenth of the readings lost at random, and a gap."""
    random = np.random.default_rng(5)
    problem = half_space(flux, times=np.cumsum(random.uniform(0.01, 0.09, 400)))
    (sensor,) = problem.sensors
    lost = (random.random(400) < 0.1) | (np.abs(sensor.times - 11) < 0.4)
    return replace(problem, sensors=(replace(sensor, readings=np.where(lost, np.nan, sensor.readings)),))


BOILING = Formula("2000 * (1 - exp(-t)) + 2e4 * exp(-((t - 6) / 1.2)**2)")


def quenched_rod(side: Boundary | None = None) -> Problem:
    """Virtual, with k(T), c(T) and an unknown h."""
    copper = Material(Polynomial((420.0, -0.1)), volumetric_heat_capacity=Polynomial((3.1e6, 1200.0)))
    front = Boundary(h=Unknown("history", true=BOILING), fluid_temperature=290.0)
    return Problem(
        body=Rod(diameter=0.03, layers=(Layer(0.025, "copper"),), initial_temperature=850.0),
        materials={"copper": copper},
        boundaries={"front": front} | ({"side": side} if side else {}),
        sensors=(Sensor(name="tip", depth=1e-3, times=np.linspace(0, 10, 251), noise=Noise(0.1)),),
    )


def both_faces() -> Problem:
    """Virtual, with an unknown flux on each face and two sensors on their own clocks."""
    front, back = Formula("2e5 * exp(-((t - 8) / 2.5)**2)"), Formula("-1e5 * sin(t / 5)**2")
    return Problem(
        body=Plate(layers=(Layer(0.012, "steel"),), initial_temperature=START),
        materials={"steel": STEEL},
        boundaries={
            "front": Boundary(flux=Unknown("history", true=front)),
            "back": Boundary(flux=Unknown("history", true=back)),
        },
        sensors=(
            Sensor(name="near", depth=0.001, times=np.linspace(0, 20, 201), noise=Noise(0.05)),
            Sensor(name="far", depth=0.011, times=np.linspace(0, 20, 171), noise=Noise(0.05)),
        ),
    )


def solve(problem: Problem, method: Method) -> Solution:
    """The estimator's own answer, without the forward run that a result adds."""
    with checked(problem := replace(problem, method=method)):
        return choice.run(prepared(problem), choice.choose(problem))


def repeated(problem: Problem, method: Method, earlier: Solution) -> Solution:
    """As the error budget repeats an estimate, keeping the noise of `half_space`."""
    noise = {"sensors.0": NoiseModel(0.1)}
    return choice.run(Experiment(problem, reuse=Reuse(earlier.values, earlier.tuning, noise, band=False)), method)


@dataclass(frozen=True)
class Score:
    """Shares of the true peak, but for `coverage`: the share of times at which the 95% band holds the truth."""

    rms: float
    sd: float
    coverage: float


def score(solution: Solution, truth: History | Formula, path: str = FLUX) -> Score:
    """The last twentieth of the record is left out: heat that enters then has hardly reached a sensor."""
    found, sd = solution.values[path], solution.sd[path].values
    true = truth({"t": found.times}) if isinstance(truth, Formula) else truth(found.times)
    judged, peak = found.times <= 0.95 * found.times[-1], np.abs(true).max()
    errors, sd = np.abs(found.values - true)[judged], sd[judged]
    return Score(np.sqrt(np.mean(errors**2)) / peak, np.sqrt(np.mean(sd**2)) / peak, np.mean(errors <= 1.96 * sd))


def mean_score(method: Method, flux: History, seeds: int = 8) -> Score:
    scores = [vars(score(solve(half_space(flux, seed=seed), method), flux)).values() for seed in range(seeds)]
    return Score(*np.mean([list(values) for values in scores], axis=0))


def _filtered(random: np.random.Generator, count: int) -> Array:
    return np.convolve(random.normal(0, 0.1 * np.sqrt(5), count + 4), np.full(5, 0.2), "valid")


def _resampled(random: np.random.Generator, count: int) -> Array:
    return np.interp(np.arange(count) / 4, np.arange(count), random.normal(0, 0.12, count))


def _wandering(random: np.random.Generator, count: int) -> Array:
    return lfilter([0.1 * np.sqrt(1 - 0.85**2)], [1, -0.85], random.standard_normal(count + 50))[50:]


def _white(random: np.random.Generator, count: int) -> Array:
    return random.normal(0, 0.1, count)


#: Noise of about 0.1 K, and what the sensor is said to be.
FLAWS = {
    "filtered": (_filtered, {}),
    "resampled": (_resampled, {}),
    "wandering": (_wandering, {}),
    "tared": (lambda random, count: 3.0 + _white(random, count), {"tare": True}),
    "lagging": (_white, {"time_constant": 0.7}),
}


def flawed(flaw: str, flux: History = pulse, seed: int = 0, baseline: int = 3) -> Problem:
    """The half-space with its noise not stated, and with so many readings before the start.

    A lag and the wall are both linear, so the lag may act on the flux: as the convolution with exp(−t/τ)/τ.
    """
    noise, options = FLAWS[flaw]
    times = np.arange(-baseline, len(TIMES)) * TIMES[1]

    def lagging(times: Array) -> Array:
        ago = options["time_constant"] * -np.log((np.arange(400) + 0.5) / 400)
        return np.where(times[:, None] > ago, flux(times[:, None] - ago), 0.0).mean(axis=1)

    rise = half_space_rise(lagging if "time_constant" in options else flux, times, 1e-3)
    readings = START + rise + noise(np.random.default_rng(seed), len(times))
    return replace(half_space(), sensors=(Sensor(name="probe", depth=1e-3, times=times, readings=readings, **options),))
