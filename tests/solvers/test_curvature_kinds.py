"""Every kind of curvature keeps the same contract, against a dense Hessian."""

import numpy as np
import pytest
from scipy.special import softmax

from support import relative_error
from wgc_mpi.glm.families.softmax import Softmax
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Batch
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.solvers.cost_model import CostModel
from wgc_mpi.solvers.curvature.base import Precision
from wgc_mpi.solvers.curvature.blocks import BlockEstimator
from wgc_mpi.solvers.curvature.diagonal import DiagonalEstimator
from wgc_mpi.solvers.curvature.full import FullEstimator
from wgc_mpi.solvers.curvature.low_rank import LowRankEstimator, whole_rank
from wgc_mpi.solvers.objective import Objective
from wgc_mpi.solvers.problem import Problem

ROWS, WIDTH, CLASSES, L2, DIVISOR = 30, 8, 3, 0.1, 5.0
KINDS = {
    "full": lambda problem: FullEstimator(problem, np.arange(WIDTH), Precision.DOUBLE),
    "blocks": lambda problem: BlockEstimator(problem, np.arange(WIDTH), Precision.DOUBLE),
    "whole rank": lambda problem: LowRankEstimator(problem, whole_rank(problem)),
    "low rank": lambda problem: LowRankEstimator(problem, 5),
    "diagonal": DiagonalEstimator,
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
