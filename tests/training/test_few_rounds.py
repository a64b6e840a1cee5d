"""Every shape of problem is solved in few rounds, by whichever Hessian its cost picks."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.sparse
from sklearn.preprocessing import OneHotEncoder

from mpi_jobs import TRAIN, run_job
from reference import Case, distance, draw_targets, table_of
from support import relative_error, theta_of
from transports import train_on
from wgc_mpi import Settings, fit_arrays, load_model, prepare_arrays
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.solvers import cost_model
from wgc_mpi.solvers.curvature import choice


def correlated(loss, rows, width, classes=1, used=1.0, **penalty):
    rng = np.random.default_rng(0)
    X = scipy.signal.lfilter([0.3], [1, -0.95], rng.standard_normal((rows, width)))
    z = X @ (rng.standard_normal((width, classes)) * (rng.random((width, 1)) < used))
    z = z / z.std() * (1 if loss == "poisson" else 2) - 0.8 * np.arange(classes)
    return Case(X, draw_targets(rng, loss, z), loss, **penalty)


def assert_solved(case, most_rounds, model=None):
    """With a ridge, the gradient bounds the distance, and no dense Hessian is needed."""
    model = model or case.fit()
    found = table_of(model)
    assert model.summary["converged"] and model.summary["rounds"] <= most_rounds
    bound = np.linalg.norm(case.gradient(found)) / (case.l2 or 1e-300) / np.linalg.norm(model.coef)
    assert (bound <= 1e-4 and not case.l1) or distance(found, case.optimum(found)) <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "penalty", "most_rounds"),
    [
        (("squared", 500, 40), {}, 3),
        (("squared", 60_000, 60), {}, 8),
        (("logistic", 60_000, 60), {}, 8),
        (("softmax", 8000, 12, 8), {}, 15),
        (("softmax", 20_000, 60, 12), {"l2": 1e-5}, 25),
        (("logistic", 2000, 3100), {"l2": 1e-2}, 30),
        (("squared", 80, 12_000), {"l2": 1e-2}, 6),
        (("poisson", 80, 1100), {"l2": 1e-2}, 30),
        (("squared", 40, 300, 1, 0.03), {"l1": 1e-4}, 6),
        (("squared", 150, 12_000, 1, 0.001), {"l1": 3e-3}, 25),
        (("logistic", 400, 12_000, 1, 0.001), {"l1": 1e-2}, 25),
        (("softmax", 500, 2500, 3, 0.01), {"l1": 2e-2, "l2": 1e-4}, 25),
    ],
    ids=str,
)
def test_correlated_features(arguments, penalty, most_rounds):
    case = correlated(*arguments, **penalty)
    if case.l1:  # the reference is dense, so it gets the features that could matter
        model = case.fit()
        pulls = np.abs(case.gradient(found := table_of(model)))[:, :-1].max(axis=0)
        near = pulls > 0.9 * case.l1
        assert not model.coef[..., ~near].any()
        best = case.but(X=case.X[:, near]).optimum(found[:, [*near, True]])
        assert distance(found[:, [*near, True]], best) <= 1e-4
        assert model.summary["converged"] and model.summary["rounds"] <= most_rounds
    else:
        assert_solved(case, most_rounds)


@pytest.mark.parametrize(
    ("arguments", "penalty", "most_rounds"),
    [
        (("softmax", 4000, 30, 6), {"l2": 1e-4}, 30),
        (("logistic", 3000, 400), {"l2": 1e-3}, 60),
        (("logistic", 3000, 60), {"l1": 1e-3}, 200),
    ],
    ids=["by class", "low rank", "orthant"],
)
def test_without_room_for_the_whole_hessian(arguments, penalty, most_rounds, monkeypatch):
    monkeypatch.setattr(choice, "WIDEST", 100)
    monkeypatch.setattr(choice, "_WIDEST_WORKING_SET", 20)
    assert_solved(correlated(*arguments, **penalty), most_rounds)


@pytest.mark.parametrize(("seed", "rate"), [(8, 1e7), (7, 1e6)])
def test_l1_on_four_classes_does_not_drift_between_equal_optima(seed, rate, monkeypatch):
    """A costly Hessian is kept for many steps, whose corrections could feed on a flat move."""
    monkeypatch.setattr(cost_model, "_DOUBLE_RATE", rate)
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((1500, 12))
    case = Case(X, draw_targets(rng, "softmax", X @ rng.normal(0, 1, (12, 4))), "softmax", l1=0.01)
    model = case.fit(tol=1e-9)
    coef, slopes = model.coef, case.gradient(table_of(model))[:, :-1]
    assert np.abs(slopes + 0.01 * np.sign(coef))[coef != 0].max() < 1e-9
    assert np.abs(slopes).max() < 0.01 + 1e-9 and model.summary["converged"]


@pytest.mark.parametrize("l1", [0, 1e-3])
def test_lbfgs_takes_few_rounds_on_correlated_classes(l1):
    case = correlated("softmax", 4000, 12, 4, l2=1e-4, l1=l1)
    assert_solved(case, 30, case.fit(optimizer="lbfgs"))


def test_heavy_tailed_counts_with_fixed_effects():
    rng = np.random.default_rng(0)
    X = np.hstack([np.eye(30)[rng.integers(30, size=4000), 1:] for _ in range(2)])
    y = rng.poisson(np.exp(2 + X @ rng.normal(0, 3, 58) + rng.standard_normal(4000)))
    case = Case(X, y * 1.0, "poisson")
    assert_solved(case, 25)
    assert_solved(case, 25, case.fit(scipy.sparse.csr_array))


@pytest.mark.parametrize("is_nested", [False, True])
def test_text_columns_with_many_levels(wgc, tmp_path, is_nested):
    rng, rows = np.random.default_rng(0), 30_000
    street = (2000 * rng.random(rows) ** 2).astype(int)
    town = street // 100 if is_nested else rng.integers(20, size=rows)
    y = rng.poisson(np.exp(rng.normal(0, 0.3, 2000)[street] + rng.normal(0, 0.3, 20)[town]))
    table = pd.DataFrame({"street": street, "town": town}).map("level {:04}".format)
    table.assign(y=y).to_parquet(tmp_path / "table.parquet")
    flags = ("--loss", "poisson", "--l2", 1e-5, "--out", tmp_path / "run")
    assert wgc("train", tmp_path / "table.parquet", *flags).status == 0
    words = table.select_dtypes(exclude="number")
    parts = [table.drop(columns=list(words)).to_numpy(), OneHotEncoder().fit_transform(words)]
    X = scipy.sparse.csr_array(scipy.sparse.hstack(parts))
    case, model = Case(X, y * 1.0, "poisson", l2=1e-5), load_model(tmp_path / "run")
    found = table_of(model)
    hessian = (A := scipy.sparse.hstack([X, np.ones((rows, 1))])).T @ A.multiply(
        model.predict(X)[:, None]
    )
    hessian = hessian.toarray() / rows + 1e-5 * np.diag(np.arange(found.size) < X.shape[1])
    assert distance(found, found - np.linalg.solve(hessian, case.gradient(found)[0])) <= 1e-4
    assert model.summary["converged"] and model.summary["rounds"] <= 25


@pytest.mark.parametrize("sparse", [False, True])
def test_hessians_outlast_sleepers_among_many_workers(tmp_path, sparse):
    case = correlated("logistic", 1500, 150, l2=1e-3)
    case.X[np.abs(case.X) < 2 * sparse] = 0
    X = scipy.sparse.csr_array(case.X) if sparse else case.X
    dataset = prepare_arrays(X, case.y, tmp_path / "set")
    slow = {"stragglers": 3, "slow_workers": 3, "slow_seconds": 1000}
    model = train_on(SimulatedTransport(20), dataset, tmp_path / "run", l2=1e-3, **slow)
    assert_solved(case, 12, model)
    assert model.summary["hessian"] == "exact" and model.summary["train_seconds"] < 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "penalty"),
    [
        (("logistic", 40_000, 40), {}),
        (("softmax", 20_000, 60, 12), {"l2": 1e-5}),
        (("logistic", 200, 4000, 1, 0.01), {"l1": 5e-3}),
    ],
    ids=["sketched", "with an opening", "working set"],
)
def test_a_resumed_fit_retraces_the_steps(tmp_path, arguments, penalty):
    case = correlated(*arguments)
    dataset = prepare_arrays(case.X, case.y, tmp_path / "set")

    def run(name, max_iter):
        given = {"loss": case.loss, "max_iter": max_iter, "tol": 0, **penalty}
        return theta_of(train_on(SimulatedTransport(2), dataset, tmp_path / name, True, **given))

    whole, half = run("a", 4), run("b", 2)
    assert relative_error(half, whole) > 1e-7 and relative_error(run("b", 4), whole) < 1e-11


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("code", ["reed-solomon", "staggered"])
def test_hessians_outlast_a_sleeper(tmp_path, code):
    case = correlated("softmax", 6000, 40, 5, l2=1e-4)
    dataset = prepare_arrays(case.X, case.y, tmp_path / "set")
    flags = ("--loss", "softmax", "--l2", 1e-4, "--code", code, "--out", tmp_path / "run")
    slow = ("--stragglers", 1, "--slow-workers", 1, "--slow-seconds", 600)
    run_job(5, *TRAIN, dataset, *flags, *slow, check=True)
    assert_solved(case, 15, load_model(tmp_path / "run"))


def test_rare_levels_without_an_event_in_the_sample_cost_no_rounds():
    rng, shares = np.random.default_rng(0), np.append(np.full(8, 0.004), 0.968)
    level = rng.choice(len(shares), 150_000, p=shares)
    y = rng.poisson(0.04, len(level))
    model = fit_arrays(np.eye(len(shares))[level, :-1], y, Settings(loss="poisson"))
    means = np.bincount(level, y) / np.bincount(level)
    assert np.allclose(model.predict(np.eye(len(shares))[:, :-1]), means, rtol=1e-4)
    assert model.summary["rounds"] <= 8
