"""Every kind of curvature keeps the same contract, against a dense Hessian."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

from support import random_sparse, relative_error
from wgc_mpi.glm.families.poisson import Poisson
from wgc_mpi.glm.families.softmax import Softmax
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Batch, SparseRows
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.solvers.cost_model import CostModel
from wgc_mpi.solvers.curvature.base import Precision
from wgc_mpi.solvers.curvature.blocks import BlockEstimator
from wgc_mpi.solvers.curvature.full import FullEstimator
from wgc_mpi.solvers.curvature.gram_estimator import centred_matrix, exact_gram
from wgc_mpi.solvers.curvature.low_rank import LowRankEstimator, whole_rank
from wgc_mpi.solvers.objective import Objective
from wgc_mpi.solvers.problem import Problem

ROWS, WIDTH, CLASSES, L2, DIVISOR = 30, 8, 3, 0.1, 5.0
KINDS = {
    "full": lambda problem: FullEstimator(problem, np.arange(WIDTH), Precision.DOUBLE),
    "blocks": lambda problem: BlockEstimator(problem, np.arange(WIDTH), Precision.DOUBLE, WIDTH),
    "whole rank": lambda problem: LowRankEstimator(problem, whole_rank(problem)),
    "low rank": lambda problem: LowRankEstimator(problem, 5),
    "small blocks": lambda problem: BlockEstimator(problem, np.arange(WIDTH), Precision.DOUBLE, 3),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_curvature_multiplies_exactly_and_solves_within_its_margin(kind):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((ROWS, WIDTH)) + 3
    rows = Batch(DIVISOR * X, np.arange(ROWS) % CLASSES * 1.0)
    costs = CostModel(ROWS, 8 * WIDTH, X.dtype, WIDTH, CLASSES, is_sparse=False)
    objective, moments = Objective(None, Penalty(L2), divide_by=DIVISOR), Moments.of(rows)
    facts = Softmax(), CLASSES, moments.divided(DIVISOR), costs
    problem = Problem(objective, None, None, None, None, *facts).on_rows([rows])
    theta = rng.normal(0, 0.1, (CLASSES, WIDTH + 1))
    curvature = KINDS[kind](problem).measure(theta)[1]

    chances = softmax(X @ theta[:, :-1].T + theta[:, -1], axis=1)
    centred = np.column_stack([X - X.mean(axis=0), np.ones(ROWS)])
    by_row = zip(chances, centred, strict=True)
    hessian = sum(np.kron(np.diag(p) - np.outer(p, p), np.outer(x, x)) for p, x in by_row)
    moves = rng.standard_normal((theta.size, 2))
    assert relative_error(curvature.multiply(moves), hessian @ moves) < 1e-12

    move = rng.standard_normal(theta.shape)
    move -= move.mean(axis=0)
    gradient = (hessian @ move.ravel()).reshape(theta.shape) + L2 * move * (np.arange(9) < WIDTH)
    found = curvature.solve(gradient, None)
    assert np.vdot(found, gradient) > 0
    assert curvature.is_rough == (kind not in ("full", "whole rank"))
    assert relative_error(found, move) < (1 if curvature.is_rough else 1e-2)


def sparse_problem(rows=4000, width=60):
    rng = np.random.default_rng(0)
    X = random_sparse(rng, rows, width, 0.05)
    batch = Batch(SparseRows.from_scipy(X), rng.poisson(1, rows) * 1.0, rng.random(rows) / rows)
    costs = CostModel(rows, 16 + 12 * X.nnz / rows, X.dtype, width, 1, is_sparse=True)
    facts = Poisson(), 1, Moments.of(batch), costs
    problem = Problem(Objective(None, Penalty(1e-4, 1e-4)), None, None, None, None, *facts)
    return X.toarray(), batch.weights, problem.on_rows([batch])


@pytest.mark.parametrize("is_damped", [False, True])
def test_a_block_solves_for_any_free_coefficients(is_damped):
    X, weights, problem = sparse_problem()
    rng, inside = np.random.default_rng(1), np.append(np.arange(0, 60, 2), 60)
    theta, gradient = rng.normal(0, 0.1, (2, 1, 61))
    estimator = BlockEstimator(problem, inside[:-1], Precision.DOUBLE, 30, probes=True)
    curvature, ridge = estimator.measure(theta)[1], is_damped * 1e-4 * rng.random((1, 61))
    curvature = curvature.with_ridge(ridge) if is_damped else curvature
    centred = np.column_stack([X - problem.moments.mean, np.ones(len(X))])
    hessian = centred.T * (weights * np.exp(X @ theta[0, :-1] + theta[0, -1])) @ centred
    hessian += np.diag(problem.ridge + ridge[0] * np.isin(np.arange(61), inside))
    # The second set leaves out some of the first, and the third has others.
    for free in np.arange(61) >= np.array([[10], [25], [0]]):
        expected, block = gradient[0] / hessian.diagonal(), inside[free[inside]]
        expected[block] = np.linalg.solve(hessian[np.ix_(block, block)], gradient[0, block])
        found = curvature.solve(gradient * free, free[None])[0]
        assert relative_error(found[block], expected[block]) < 1e-7
        assert relative_error(found, expected * free) < 1e-7


def test_a_sample_of_sparse_rows_estimates_their_hessian():
    X, weights, problem = sparse_problem(rows=100_000, width=40)
    theta = np.random.default_rng(1).normal(0, 0.5, (1, 41))
    bends = weights * np.exp(X @ theta[0, :-1] + theta[0, -1])
    gram = exact_gram(problem, np.arange(40))
    gram = replace(gram, thresholds=np.array([bends.sum() / 20_000]), most_merged=20)
    found = centred_matrix(problem, gram, problem.measure(gram, theta)[1])
    centred = np.column_stack([(X - X.T @ weights / weights.sum()) * gram.scale, np.ones(len(X))])
    assert 1e-3 < relative_error(found, centred.T * bends @ centred) < 0.08
