import numpy as np
import pytest
from sklearn.linear_model import lars_path

from support import relative_error
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.solvers import lasso
from wgc_mpi.solvers.cholesky import Cholesky, restore
from wgc_mpi.solvers.inverse import Inverse, NeedsDouble, Remeasured


def unit_rows(order):
    rows = np.random.default_rng(0).standard_normal((2 * order, order))
    return rows / np.linalg.norm(rows, axis=0)


@pytest.mark.parametrize("order", [1, 64, 200, 1300])
@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-12), ("float32", 1e-4)])
def test_cholesky_solves_alike_on_any_threads_and_gives_its_matrix_back(order, dtype, error):
    rows = unit_rows(order)
    matrix, vectors = (rows.T @ rows).astype(dtype), rows[:2]
    used = matrix.copy()
    found = Cholesky(used, 3, in_place=True).solve(vectors)
    assert relative_error(found, np.linalg.solve(matrix.astype(float), vectors.T).T) < error
    assert (found == Cholesky(matrix).solve(vectors)).all()
    restore(used)
    assert (used == matrix).all()


@pytest.mark.parametrize("order", [20, 1100])
def test_a_faint_direction_is_told_from_a_flat_one(order):
    rows = unit_rows(order)
    rows[:, 1], rows[:, 3] = rows[:, 0], rows[:, 2] + 1e-8 * rows[:, 3]

    def remeasure(directions):
        moves, count = rows @ directions, directions.shape[1]
        return Remeasured(directions, moves.T @ moves, np.zeros((count, count)), np.zeros(order))

    with pytest.raises(NeedsDouble):
        Inverse((rows.T @ rows).astype("float32"), remeasure)
    inverse, truth = Inverse(rows.T @ rows, remeasure), np.eye(order)[2] - np.eye(order)[3]
    (flat,) = inverse.flat.T
    np.testing.assert_allclose(np.abs(flat), (np.arange(order) < 2) / 2**0.5, atol=1e-6)
    assert relative_error(inverse.solve(rows.T @ (rows @ truth)), truth) < 1e-4


@pytest.mark.parametrize("shape", [(100, 30), (30, 100)])
@pytest.mark.parametrize("l1", [0.3, 1e-4])
@pytest.mark.parametrize("is_built", [True, False])
def test_the_lasso_step_ends_where_lars_does(shape, l1, is_built, monkeypatch):
    if not is_built:
        monkeypatch.setattr(lasso, "compiled", None)
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal(shape).cumsum(axis=1), rng.standard_normal(shape[0])
    matrix, zeros = X.T @ X / len(y) + 1e-12 * np.eye(shape[1]), np.zeros(shape[1])
    found = lasso.solve_lasso(matrix, zeros + l1, zeros, -y @ X / len(y), 1)
    best = lars_path(X, y, alpha_min=l1, method="lasso", max_iter=5000)[2][:, -1]
    assert relative_error(found, best) < 1e-6 and ((found == 0) == (np.abs(best) < 1e-14)).all()


@pytest.mark.parametrize("penalty", [Penalty(0, 1), Penalty(1, 0.3), Penalty(1e-3, 1)])
@pytest.mark.parametrize("outputs", [3, 4])
def test_no_common_move_has_less_penalty_than_the_best(penalty, outputs):
    table = np.random.default_rng(outputs).standard_normal((outputs, 2)) + 1
    best = penalty.best_common_move(table)
    assert np.ptp(best - table, axis=0).max() < 1e-15 and (best[:, -1] == table[:, -1]).all()
    tried = [penalty.value(table + move) for move in np.linspace(-5, 5, 2001)]
    assert penalty.value(best) <= min(tried) + 1e-12
