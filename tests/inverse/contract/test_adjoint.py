"""The adjoint solver against the dense one, in estimate, band and evidence."""

import numpy as np
import pytest
from scipy import linalg
from support import problem, ring, unknown

import femihcp as f
from femihcp.instruments.noise import Jump, NoiseModel, Wander
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.movies import adjoint
from femihcp.inverse.movies.channels import ChannelNoise
from femihcp.inverse.movies.coverage import surface_named
from femihcp.inverse.movies.problem import MovieProblem
from femihcp.inverse.movies.surface_modes import surface_modes
from femihcp.inverse.movies.window import Window
from femihcp.inverse.solvers.adjoint import AdjointSolver, Family, Surrogate
from femihcp.inverse.solvers.dense import DenseSolver
from femihcp.inverse.unknowns.blocks import Smoothing
from femihcp.inverse.unknowns.increments import Increments
from femihcp.studies.virtual import with_readings

NOISE = NoiseModel(0.03, wander=(Wander(0.02, 0.4),), offset=0.2, jumps=(Jump(0.9, 0.1),))


def dense_posterior(surrogate, whitened, readings, smoothing):
    """`whitened` gives the whitened readings of histories (times, modes)."""
    shape = len(surrogate.increments.times), sum(map(len, surrogate.bands))
    places = surrogate.as_vector(np.arange(shape[0] * shape[1]).reshape(shape))
    units = np.eye(len(places))[places].reshape(-1, *shape)
    jacobian = np.column_stack([whitened(surrogate.increments.synthesis @ unit) for unit in units])
    to_values = (surrogate.increments.synthesis @ units).reshape(len(places), -1).T
    return DenseSolver.from_whitened(surrogate.blocks, jacobian, readings).posterior(smoothing), to_values


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("relieved", [False, True])
def test_where_the_modes_do_not_mix_it_is_the_dense_solver(order, relieved):
    random = np.random.default_rng(order)
    times = np.cumsum(random.uniform(0.05, 0.15, 16))
    lags = np.maximum(times[:, None] - times, 0)
    read = np.delete(np.arange(16), [0, 7])
    responses = [NOISE.whiten(times[read], (lags * np.exp(-rate * lags))[read]) for rate in (0.1, 2.0, 3.0)]
    members = [(0, [0]), (1, [1, 3]), (1, [2])]
    families = [Family(band, np.array(modes), own) for (band, modes), own in zip(members, responses, strict=True)]
    surrogate = Surrogate(Increments(times, order), families)
    matrix = linalg.block_diag(*(responses[index] for index in (0, 1, 2, 1)))
    readings = 3 * random.standard_normal(len(matrix))
    relief = random.uniform(1, 9, 15) if relieved else None
    smoothing = Smoothing(np.array([0.5, 0.1, 4.0, 2.0]), (None, relief) * 2)

    def whitened(histories):
        return matrix @ histories.T.ravel()

    def gathered(residuals):
        return (residuals @ matrix).reshape(4, -1).T

    current = random.standard_normal((16, 4))
    gradient = gathered(readings - whitened(current))
    solver = AdjointSolver(surrogate, lambda change: gathered(whitened(change)), current, gradient, precision=1e-9)
    fast = solver.posterior(smoothing)
    dense, to_values = dense_posterior(surrogate, whitened, readings, smoothing)
    assert fast.converged
    assert fast.mean() == pytest.approx(dense.mean(), abs=1e-7)
    assert fast.surrogate_histories().ravel() == pytest.approx(to_values @ dense.mean(), abs=1e-7)
    assert fast.sd() == pytest.approx(dense.sd(), rel=1e-7)
    assert fast.variances().ravel() == pytest.approx(np.diag(to_values @ dense.covariance @ to_values.T), rel=1e-7)
    assert np.array(fast.evidence()) == pytest.approx(np.array(dense.evidence()), rel=1e-6)


def test_on_a_curved_wall_filmed_from_behind_the_estimate_is_the_dense_one_and_the_band_is_near_it():
    film = f.Map(boundary="inner", time=np.arange(-3, 13) * 0.15, noise=f.Noise(0.03), spacing=5e-4)
    law = f.Boundary(unknown("movie", "5e4 * sin(pi * t / 2)**2 * exp(-(s / 0.004)**2)"))
    settings = {"start": 0.0, "mesh": f.Resolution(size=1.5e-3)}
    given = with_readings(problem(ring(), film, settings=settings, outer=law))
    given.maps[0].readings[9] = given.maps[0].readings[6, 4] = np.nan
    movie = MovieProblem(Experiment(given))
    basis = surface_modes(surface_named(movie, "outer"), 1000.0, 1.35, 20)
    (channel,) = adjoint.channels_of(movie, basis, {})
    # The uniform mode flickers.
    noise = ChannelNoise(np.minimum(basis.bands, 1), (NOISE.scaled(4), NOISE))
    window = Window(movie, basis, [(channel, noise)], slice(0, None))
    rest = window.evaluate(np.zeros((len(movie.times), len(basis.bands))))
    window.linearise(rest.middle)
    groups = adjoint.groups_of(basis, noise)
    surrogate = Surrogate(Increments(movie.times, 2), window.families(groups, window.responses(groups)))
    smoothing = Smoothing.even(np.tile([1e3**-2, 5e4**-2], len(surrogate.bands)))
    roots = [np.linalg.cholesky(noise.models[index].covariance(window.parts[0].times)) for index in noise.classes]

    def standardised(readings):
        return np.concatenate([np.linalg.solve(root, own) for root, own in zip(roots, readings[0].T, strict=True)])

    fast = AdjointSolver(surrogate, window.normal, rest.values, window.gradient(rest.residuals)).posterior(smoothing)
    dense, to_values = dense_posterior(
        surrogate, lambda histories: standardised(window.apply(histories)), standardised(rest.residuals), smoothing
    )
    sd = np.sqrt(np.diag(to_values @ dense.covariance @ to_values.T))
    assert fast.converged
    assert np.abs(fast.histories()).max() > 10 * np.median(sd)
    assert np.abs((fast.histories().ravel() - to_values @ dense.mean()) / sd).max() < 0.1
    assert np.sqrt(fast.variances()).ravel() == pytest.approx(sd, rel=0.1)
    assert fast.evidence().determined.sum() == pytest.approx(dense.evidence().determined.sum(), rel=0.03)
