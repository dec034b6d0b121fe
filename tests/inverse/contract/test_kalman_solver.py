"""The Kalman solver and the plate's solver against the dense one: estimate, band and evidence."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from femihcp.conduction.recursion import modal_state_space, respond
from femihcp.conduction.resolvent import Modes
from femihcp.instruments.noise import Jump, NoiseModel, Wander
from femihcp.inverse.solvers.cosine import PlateSolver, smoothing_of
from femihcp.inverse.solvers.dense import DenseSolver
from femihcp.inverse.solvers.kalman import KalmanSolver
from femihcp.inverse.unknowns.blocks import Smoothing
from femihcp.inverse.unknowns.history import HistoryBlock
from femihcp.inverse.unknowns.movie import ModePrior

BASELINE, COUNT = 6, 40
CLOCK = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.2, BASELINE + COUNT))
TIMES = CLOCK[BASELINE:]
NOISES = {
    "white": NoiseModel(0.05),
    "wander": NoiseModel(0.03, wander=(Wander(0.05, 0.4), Wander(0.1, 5.0, "drift"))),
    "offset and jump": NoiseModel(0.05, offset=3.0, jumps=(Jump(TIMES[20], 0.5),)),
}


def plate(inputs, depths):
    """The first cosine modes of a plate of unit thickness and diffusivity, heated on one face or on both."""
    orders = np.arange(8)
    modes = Modes((np.pi * orders) ** 2 + 0.1, np.eye(8), np.ones(8))
    loads = np.column_stack([np.ones(8), (-1.0) ** orders])[:, :inputs]
    return modal_state_space(modes, loads, np.cos(np.pi * np.outer(depths, orders)) * (2 - (orders == 0)), TIMES)


def dense(blocks, system, noises, readings):
    """Each sensor's rows are whitened by the Cholesky factor of its whole covariance."""
    units = np.eye(len(blocks) * COUNT).reshape(-1, len(blocks), COUNT)
    jacobian = np.stack([respond(system, np.ascontiguousarray(unit.T))[0] for unit in units], axis=2)
    jacobian = np.pad(jacobian, ((BASELINE, 0), (0, 0), (0, 0)))
    rows = []
    for index, noise in enumerate(noises):
        read = np.isfinite(readings[:, index])
        factor = linalg.cholesky(noise.covariance(CLOCK[read]), lower=True)
        table = np.column_stack([jacobian[read, index], readings[read, index]])
        rows.append(linalg.solve_triangular(factor, table, lower=True))
    return DenseSolver.from_whitened(blocks, np.vstack(rows)[:, :-1], np.vstack(rows)[:, -1])


def readings_of(system, columns):
    inputs = np.column_stack([np.sin(TIMES), np.cos(2 * TIMES)])[:, : system.before.shape[2]]
    rises = np.pad(respond(system, np.ascontiguousarray(inputs))[0][:, :columns], ((BASELINE, 0), (0, 0)))
    return rises + np.random.default_rng(1).normal(0, 0.05, rises.shape)


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
@pytest.mark.parametrize("inputs", [1, 2])
@pytest.mark.parametrize("order", [1, 2])
def test_kalman_equals_dense(order, inputs, noise):
    system = plate(inputs, [0.2, 0.9])
    noises = [noise, noise.scaled(0.5)]
    readings = readings_of(system, 2)
    readings[[2, 13, 14], 0] = readings[30, 1] = np.nan
    blocks = [HistoryBlock(str(index), TIMES, order) for index in range(inputs)]
    relief = 1 + 20 * np.exp(-((TIMES[1:] - 3) ** 2))
    smoothing = Smoothing(np.array([2.0, 0.5][:inputs]), (relief, None)[:inputs])
    variances = np.tile([own.white**2 for own in noises], (len(CLOCK), 1))
    found = KalmanSolver(blocks, system, CLOCK, noises, readings, variances).posterior(smoothing)
    expected = dense(blocks, system, noises, readings).posterior(smoothing)
    assert found.sd() == pytest.approx(expected.sd(), rel=1e-6)
    assert found.mean() == pytest.approx(expected.mean(), abs=1e-6)
    assert np.array(found.evidence()) == pytest.approx(np.array(expected.evidence()), rel=1e-3)


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
@pytest.mark.parametrize("order", [1, 2])
def test_the_plates_solver_equals_dense(order, noise):
    system = plate(1, [0.6, 0.0])
    record = readings_of(system, 1)
    present = ~np.isin(np.arange(len(CLOCK)), [1, 17, 18])
    prior = ModePrior(order, 0.7, 0.3, 1 + 20 * np.exp(-((TIMES[1:] - 3) ** 2)))
    solver = PlateSolver(system, CLOCK, present, noise)
    read = replace(system, outputs=system.outputs[:1])
    whole = dense([HistoryBlock("", TIMES, order)], read, [noise], np.where(present[:, None], record, np.nan))
    starts = np.zeros((2, COUNT))
    starts[0, 0] = 1
    starts[1, :2] = np.array([-1, 1]) / (TIMES[1] - TIMES[0])
    precisions = prior.start_precisions(solver.span)
    if order == 2:
        # The first step's slope is the free one plus that step's own random change.
        precisions[1] = 1 / (1 / precisions[1] + prior.intensity * whole.blocks[0].spans(prior.relief)[0])
    whole.normal += starts[:order].T * precisions @ starts[:order]
    expected = whole.posterior(smoothing_of(prior))
    flux, fitted, wall = np.empty((3, len(CLOCK), 2))
    solver.posterior(prior).write_means(np.hstack([record, -2 * record]), np.arange(2), flux, (fitted, wall))
    assert solver.posterior(prior).sd() == pytest.approx(expected.sd(), rel=1e-6)
    assert flux[BASELINE:] == pytest.approx(np.outer(expected.mean(), [1, -2]), abs=1e-6)
    temperatures = respond(system, expected.mean()[:, None])[0]
    assert np.column_stack([fitted[BASELINE:, 0], wall[BASELINE:, 0]]) == pytest.approx(temperatures, abs=1e-6)
