"""Fits against scikit-learn and dense formulas."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn import datasets
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor, Ridge

from support import each_pair, make_problem, relative_error, theta_of
from wgc_mpi import Loss, Settings, fit, prepare_arrays


@pytest.fixture
def solve(tmp_path):
    def run(X, y, weights=None, divide_by=1, custom_loss=None, **settings):
        folder = tmp_path / "set"
        prepare_arrays(X, y, folder, weights=weights, divide_by=divide_by, overwrite=True)
        model = fit(folder, Settings(**{"tol": 1e-10} | settings), custom_loss=custom_loss)
        assert model.summary["converged"]
        return model

    return run


def reference(loss, X, y, weights, l2, intercept=True):
    total, options = weights.sum(), {"fit_intercept": intercept, "tol": 1e-13}
    if loss == "squared":
        peer = Ridge(l2 * total, solver="cholesky", **options)
    elif loss == "poisson":
        peer = PoissonRegressor(alpha=l2, solver="newton-cholesky", **options)
    else:
        peer = LogisticRegression(C=1 / (l2 * total), solver="newton-cholesky", **options)
    return peer.fit(X, y, sample_weight=weights)


def peer_theta(peer):
    return np.append(peer.coef_, peer.intercept_)


@each_pair(
    optimizer=["newton", "lbfgs", "nesterov", "gd"],
    loss=["squared", "logistic", "poisson", "softmax"],
    variant=["plain", "weighted", "sparse", "no intercept"],
)
def test_fits_match_scikit_learn(solve, optimizer, loss, variant):
    X, y = make_problem(loss)
    X[abs(X) < 0.5] = 0
    weights = np.arange(len(y)) % 4.0 if variant == "weighted" else None
    model = solve(
        scipy.sparse.csr_array(X) if variant == "sparse" else X,
        y,
        weights,
        **{
            "loss": loss,
            "l2": 0.01,
            "optimizer": optimizer,
            "intercept": variant != "no intercept",
        },
    )
    weights = np.ones(len(y)) if weights is None else weights
    peer = reference(loss, X, y, weights, 0.01, variant != "no intercept")
    assert relative_error(theta_of(model), peer_theta(peer)) < 1e-7
    np.testing.assert_allclose(model.predict(X), peer.predict(X), atol=1e-6)
    if loss in ("logistic", "softmax"):
        np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-7)


@pytest.mark.parametrize("optimizer", ["newton", "lbfgs", "nesterov", "gd"])
@pytest.mark.parametrize("l2", [0, 0.05])
def test_lasso_and_elastic_net_have_exact_zeros(solve, optimizer, l2):
    X, y = make_problem(width=30)
    X[:, 1:] += 0.7 * X[:, :-1] + 0.3
    model = solve(X, y, l1=0.1, l2=l2, optimizer=optimizer, max_iter=5000)
    peer = ElasticNet(alpha=0.1 + l2, l1_ratio=0.1 / (0.1 + l2), tol=1e-14).fit(X, y)
    assert 0 < np.count_nonzero(model.coef) < 30
    assert ((model.coef == 0) == (peer.coef_ == 0)).all()
    assert relative_error(theta_of(model), peer_theta(peer)) < 1e-7


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_classifiers_with_both_penalties_match_saga(solve, loss):
    X, y = make_problem(loss)
    model = solve(X, y, loss=loss, l1=0.03, l2=0.01)
    peer = LogisticRegression(
        C=1 / (0.04 * len(y)), l1_ratio=0.75, solver="saga", tol=1e-12, random_state=0
    )
    peer.set_params(max_iter=10000).fit(X, y)
    assert (model.coef == 0).any() and ((model.coef == 0) == (peer.coef_ == 0)).all()
    assert relative_error(theta_of(model), peer_theta(peer)) < 1e-7


@pytest.mark.parametrize("load", [datasets.load_breast_cancer, datasets.load_wine])
def test_real_unscaled_data(solve, load):
    X, y = load(return_X_y=True)
    model = solve(X, y, l2=1e-3, loss="logistic" if y.max() == 1 else "softmax")
    peer = reference("logistic", X, y, np.ones(len(y)), 1e-3)
    assert relative_error(theta_of(model), peer_theta(peer)) < 1e-6
    assert model.summary["rounds"] < 80


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_unscaled_constant_and_duplicated_columns_need_no_care(solve, loss):
    X, y = make_problem(loss, rows=2000, width=4)
    ugly = np.column_stack([X * [1e-7, 1, 1e7, 1] + [0, 1e5, 0, 0], X[:, 3], 0 * y, 0 * y + 0.1])
    model = solve(ugly, y, loss=loss, tol=1e-6)
    peer = reference(loss, X, y, np.ones(len(y)), 1e-14)
    expected = np.append(np.ravel(peer.coef_) * [1e7, 1, 1e-7, 0.5], np.ravel(peer.coef_)[3] / 2)
    np.testing.assert_allclose(model.coef[:5], expected, rtol=1e-4)
    assert model.coef[5:].tolist() == [0, 0] and model.summary["rounds"] < 50


def test_tiny_units_do_not_pass_for_convergence(solve):
    X, y = make_problem()
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(len(y))]), y, rcond=None)[0]
    assert relative_error(solve(1e-9 * X, 1e-9 * y, tol=1e-6).coef, expected[:-1]) < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("l1", [0, 0.002])
def test_a_model_too_wide_to_factor(solve, l1):
    rng = np.random.default_rng(0)
    X = scipy.sparse.csr_array(scipy.sparse.random(500, 4000, 0.01, random_state=rng))
    y = X @ rng.normal(size=4000)
    peer = ElasticNet(alpha=l1 + 0.01, l1_ratio=l1 / (l1 + 0.01), tol=1e-13)
    peer = peer.fit(X.toarray(), y) if l1 else Ridge(5.0).fit(X.toarray(), y)
    assert relative_error(theta_of(solve(X, y, l2=0.01, l1=l1)), peer_theta(peer)) < 1e-6


def test_coefficients_refer_to_the_divided_features(solve):
    X, y = make_problem("logistic")
    pixels = (X * 30 + 128).astype(np.uint8)
    model = solve(pixels, y, divide_by=255, l2=1e-3)
    peer = reference("logistic", pixels / 255, y, np.ones(len(y)), 1e-3)
    assert relative_error(theta_of(model), peer_theta(peer)) < 1e-7
    np.testing.assert_allclose(model.predict_proba(pixels), peer.predict_proba(pixels / 255), 1e-6)


@pytest.mark.parametrize("optimizer", ["newton", "lbfgs", "nesterov"])
def test_large_counts_do_not_overflow_poisson(solve, optimizer):
    X, y = make_problem("poisson")
    model = solve(X, 1e5 * y, loss="poisson", optimizer=optimizer, tol=1e-4)
    assert relative_error(model.coef, reference("poisson", X, y, np.ones(len(y)), 0).coef_) < 1e-7


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_a_handful_of_rows_is_fitted_exactly(solve, rows):
    X, y = make_problem(rows=rows)
    np.testing.assert_allclose(solve(X, y, loss="squared").predict(X), y, atol=1e-8)


class Huber(Loss):
    def value_and_slope(self, z, y):
        slope = np.clip(z - y, -1, 1)
        return slope * (z - y - slope / 2), slope


def test_a_loss_of_ones_own_far_from_the_start(solve):
    X, y = make_problem()
    model = solve(X, y + 1e4, custom_loss=Huber())
    peer = scipy.optimize.least_squares(
        lambda t: X @ t[:-1] + t[-1] - y, np.zeros(9), loss="huber", ftol=1e-15, gtol=1e-15
    )
    np.testing.assert_allclose(theta_of(model), peer.x + np.eye(9)[-1] * 1e4, atol=1e-6)
    assert model.summary["kernel"] == "numpy"


@pytest.mark.parametrize("l1", [0, 1e-30])
@pytest.mark.parametrize("columns", ["times", "times and a copy", "powers of years"])
def test_nearly_collinear_columns_are_told_apart(solve, columns, l1):
    rng = np.random.default_rng(0)
    a, b = rng.uniform(-1, 1, (2, 3000))
    if columns == "powers of years":
        X, plain = np.vander(2005 + 15 * a, 5)[:, :-1], np.vander(a, 5)
    else:
        start, plain = 1.6e9 + 5e7 * a, np.column_stack([a, b, np.ones(len(a))])
        X = np.column_stack([start, start + 30 * b] + [start] * ("copy" in columns))
    y = plain.sum(axis=1) + 0.1 * rng.standard_normal(len(a))
    least = np.linalg.lstsq(plain, y, rcond=None)[1][0] / len(y) / 2
    assert solve(X, y, l1=l1).summary["objective"] == pytest.approx(least, rel=1e-5)
