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


@pytest.mark.parametrize("inputs", [1, 2])
def test_kalman_equals_dense_where_a_history_may_jump(inputs):
    """Densely, the jumps a are further unknowns: u = smooth + Σ a."""
    system = plate(inputs, [0.2, 0.9])
    noises = [NOISES["wander"]] * 2
    readings = readings_of(system, 2)
    smooth = [HistoryBlock(str(index), TIMES, 2) for index in range(inputs)]
    jumps = np.where(np.abs(np.arange(COUNT - 1) - 20) < 2, 0.3, 0.0)
    blocks = [replace(smooth[0], jumps=jumps), *smooth[1:]]
    smoothing = Smoothing.even(np.full(inputs, 2.0))
    variances = np.full(readings.shape, noises[0].white ** 2)
    solver = KalmanSolver(blocks, system, CLOCK, noises, readings, variances)
    plain = dense(smooth, system, noises, readings)
    steps = np.pad(np.tri(COUNT, COUNT - 1, -1), ((0, (inputs - 1) * COUNT), (0, 0)))
    both = np.hstack([np.eye(inputs * COUNT), steps[:, jumps > 0]])
    priors = [2.0 * (block.roughness(None).T @ block.roughness(None)).toarray() for block in smooth]
    covariance = np.linalg.inv(both.T @ plain.normal @ both + linalg.block_diag(*priors, np.eye(3) / 0.3))
    gradient = (plain.normal + linalg.block_diag(*priors)) @ plain.posterior(smoothing).mean()
    parts = covariance @ both.T @ gradient
    found = solver.posterior(smoothing)
    assert found.sd() == pytest.approx(np.sqrt(np.diag(both @ covariance @ both.T)), rel=1e-6)
    assert found.mean() == pytest.approx(both @ parts, abs=1e-6)
    assert blocks[0].split(found.mean()[:COUNT], 2.0, None)[0] == pytest.approx(parts[:COUNT], abs=1e-5)

    # One more jump of variance v changes the deviance by  log(1 + v S) − s²/(S + 1/v).
    score, precision = (part[7, 0] for part in solver.jump_scores(smoothing))
    before = solver.deviance(smoothing).total
    solver.blocks = [replace(smooth[0], jumps=jumps + (np.arange(COUNT - 1) == 7)), *smooth[1:]]
    change = np.log1p(precision) - score**2 / (precision + 1)
    assert solver.deviance(smoothing).total - before == pytest.approx(change, rel=1e-6)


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
