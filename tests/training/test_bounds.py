"""Bounds and penalty factors, judged by the conditions for an optimum and by SciPy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from reference import Case, draw_targets, table_of
from wgc_mpi import InputError, Settings, fit, fit_arrays, prepare_arrays


def write_tables(folder, lower, upper, factors):
    bounds = (f"{j},{a},{b}\n" for j, (a, b) in enumerate(zip(lower, upper, strict=True), 1))
    text = "".join(bounds).replace("-inf", "").replace("inf", "")
    (folder / "bounds.csv").write_text("feature,lower,upper\n" + text)
    text = "".join(f"{j},{factor}\n" for j, factor in enumerate(factors, 1))
    (folder / "factors.csv").write_text("feature,factor\n" + text)
    return {"bounds": folder / "bounds.csv", "penalty_factors": folder / "factors.csv"}


def make(loss, rows, width, density=1.0):
    rng = np.random.default_rng(width)
    X = rng.standard_normal((rows, width)) + rng.standard_normal((rows, 1)) + 1
    X *= rng.random(X.shape) < density
    z = X @ rng.standard_normal((width, 3)) / (2 * width * density) ** 0.5
    kinds = np.array([[-np.inf, np.inf], [0, np.inf], [-0.03, 0.07], [0.1, 0.3], [-np.inf, -0.02]])
    lower, upper = kinds[np.arange(width) % 5].T
    return X, draw_targets(rng, loss, z - z.mean(axis=0)), lower, upper, np.arange(width) % 3 * 1.5


def assert_is_optimum(model, case, lower, upper, factors, l2, l1, tolerance=1e-7):
    """A proximal step leaves an optimum where it is."""
    coef, gradient = (theta := table_of(model))[:, :-1], case.gradient(theta)
    moved = coef - gradient[:, :-1] - l2 * factors * coef
    moved = (np.sign(moved) * (np.abs(moved) - l1 * factors).clip(0)).clip(lower, upper)
    assert model.summary["converged"] and ((lower <= coef) & (coef <= upper)).all()
    assert max(np.abs(moved - coef).max(), np.abs(gradient[:, -1]).max()) < tolerance
    is_held = (moved == lower) | (moved == upper) | (moved == 0)
    assert is_held.any() and (coef == moved)[is_held].all()


@pytest.mark.parametrize(("l2", "l1"), [(0, 0), (0.05, 0), (0.01, 0.02)])
@pytest.mark.parametrize(
    ("loss", "optimizer"),
    [
        *((loss, "newton") for loss in ("squared", "logistic", "gamma", "softmax")),
        *(("logistic", optimizer) for optimizer in ("lbfgs", "nesterov", "gd")),
    ],
)
def test_every_solver_finds_the_bounded_optimum(tmp_path, loss, optimizer, l2, l1):
    X, y, *tables = make(loss, 600, 11)
    given = {"loss": loss, "l2": l2, "l1": l1, "optimizer": optimizer, "max_iter": 20_000}
    model = fit_arrays(X, y, Settings(**given, tol=1e-8, **write_tables(tmp_path, *tables)))
    assert_is_optimum(model, Case(X, y, loss), *tables, l2, l1)


@pytest.mark.parametrize("rows", [500, 600, 700, 750])
def test_classes_do_not_drift_together_between_their_bounds(tmp_path, rows):
    X, y, *tables = make("softmax", rows, 11)
    bounds = write_tables(tmp_path, *tables)["bounds"]
    model = fit_arrays(X, y, Settings(loss="softmax", tol=1e-8, bounds=bounds))
    assert model.summary["stop_reason"] == "tolerance"
    assert_is_optimum(model, Case(X, y, "softmax"), *tables, 0, 0)


@pytest.mark.parametrize(("widest", "l1"), [(6000, 0.002), (6000, 0), (400, 0)])
def test_wide_sparse_rows_too(tmp_path, monkeypatch, widest, l1):
    monkeypatch.setattr("wgc_mpi.solvers.curvature.choice._WIDEST_WORKING_SET", widest)
    X, y, lower, upper, factors = make("logistic", 1200, 900, 0.01)
    tables = lower / 10, upper * 3, factors + 0.5
    given = Settings(l2=0.003, l1=l1, tol=1e-8, **write_tables(tmp_path, *tables))
    model = fit_arrays(scipy.sparse.csr_array(X), y, given)
    assert_is_optimum(model, Case(X, y, "logistic"), *tables, 0.003, l1)


def test_non_negative_least_squares_is_scipys(tmp_path):
    X, y, *_ = make("squared", 300, 30)
    X *= np.geomspace(1e-3, 1e3, 30)
    bounds = write_tables(tmp_path, np.zeros(30), np.full(30, np.inf), [])["bounds"]
    model = fit_arrays(X, y, Settings(bounds=bounds, intercept=False))
    np.testing.assert_allclose(model.coef, scipy.optimize.nnls(X, y)[0], rtol=1e-8)


@pytest.mark.parametrize("loss", ["squared", "softmax"])
def test_a_ridges_factor_is_a_change_of_the_features_unit(tmp_path, loss):
    X, y, lower, upper, factors = make(loss, 400, 7)
    file = write_tables(tmp_path, lower, upper, factors + 0.1)["penalty_factors"]
    model = fit_arrays(X, y, Settings(loss=loss, l2=0.3, penalty_factors=file, tol=1e-9))
    roots = np.sqrt(np.append(factors + 0.1, 1))
    best = Case(X / roots[:-1], y, loss, l2=0.3).optimum(table_of(model)) / roots
    np.testing.assert_allclose(table_of(model), best, atol=1e-8)


@pytest.mark.parametrize(("upper", "factor", "is_separated"), [(5, 0, False), (np.inf, 0, True)])
def test_only_a_feature_that_nothing_restrains_can_separate(tmp_path, upper, factor, is_separated):
    X, y, *_ = make("logistic", 400, 3)
    X[:, 0] = y * (np.arange(len(y)) % 9 == 0)
    tables = write_tables(tmp_path, [0, -9, -9], [upper, 9, 9], [factor, 1, 1])
    model = fit_arrays(X, y, Settings(l2=0.01, **tables))
    assert model.summary["separating_features"] == (["feature 1"] if is_separated else None)
    assert is_separated or (model.coef[0] == 5 and model.summary["converged"])


def test_a_run_goes_on_only_within_the_same_bounds(tmp_path):
    X, y, *tables = make("logistic", 300, 5)
    dataset, run = prepare_arrays(X, y, tmp_path / "set"), tmp_path / "run"
    fit(dataset, Settings(max_iter=1), out=run)
    with pytest.raises(InputError, match="`bounds` was none"):
        fit(dataset, Settings(**write_tables(tmp_path, *tables)), out=run, resume=True)
