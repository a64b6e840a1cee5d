"""Searches on few rows and many features, against scikit-learn and against Newton's rounds."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.sparse
from sklearn.linear_model import ElasticNetCV, LogisticRegression, Ridge
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import PredefinedSplit

from mpi_jobs import TRAIN, run_job
from reference import draw_targets
from transports import train_on
from wgc_mpi import Settings, StoppedEarly, fit, fit_arrays, load_model, prepare_arrays
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.fitting.recorder import Recorder
from wgc_mpi.fitting.selection import screened_folds, search
from wgc_mpi.glm.folds import Folds

ROWS, WIDTH = 90, 700
FOLDS = PredefinedSplit(Folds(5, 0).of_rows(range(ROWS)))


@pytest.fixture(autouse=True)
def screen_few(monkeypatch):
    """So few features are held that the rounds have to find the others."""
    monkeypatch.setattr(screened_folds, "_FEWEST_SCREENED", 3)
    monkeypatch.setattr(screened_folds, "_SCREENED_FOR_EACH_IN_USE", 1)


def make(loss="squared", sparse=False):
    rng = np.random.default_rng(0)
    X = scipy.signal.lfilter([0.6], [1, -0.8], rng.standard_normal((ROWS, WIDTH))) + 0.5
    X *= (rng.random(X.shape) < (0.1 if sparse else 1)) * rng.uniform(0.5, 2, WIDTH)
    X[:, 5], z = 2, X[:, 10:400:100] @ rng.normal(0, 1, (4, 1))
    return X, draw_targets(rng, loss, z / z.std())


def path_of(model):
    return pd.DataFrame(model.summary["path"])


@pytest.mark.parametrize("sparse", [False, True])
def test_the_screened_lasso_path_is_scikit_learns(sparse):
    X, y = make(sparse=sparse)
    model = fit_arrays(scipy.sparse.csr_array(X) if sparse else X, y, Settings(l1="auto", tol=1e-9))
    path, options = path_of(model), {"tol": 1e-11, "max_iter": 100_000}
    peer = ElasticNetCV(l1_ratio=1, alphas=path.l1.to_numpy(), cv=FOLDS, **options).fit(X, y)
    np.testing.assert_allclose(path.validation_loss, peer.mse_path_.mean(axis=1) / 2, rtol=1e-5)
    assert model.summary["l1"] == peer.alpha_ and model.summary["rounds"] < 5 * len(path)
    np.testing.assert_allclose(model.coef, peer.coef_, atol=1e-6)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_the_dual_ridge_path_is_scikit_learns(loss, sparse):
    (X, y), ridges = make(loss, sparse), [10, 1, 0.1, 0.01]

    def fitted(l2, rows):
        if loss == "squared":
            return Ridge(l2 * len(rows)).fit(X[rows], y[rows])
        return LogisticRegression(C=1 / l2 / len(rows), tol=1e-10, max_iter=999).fit(
            X[rows], y[rows]
        )

    def held_out_loss(l2, train, test):
        if loss == "squared":
            return mean_squared_error(y[test], fitted(l2, train).predict(X[test])) / 2
        return log_loss(y[test], fitted(l2, train).predict_proba(X[test]))

    settings = Settings(loss=loss, l2=ridges, tol=1e-9)
    model = fit_arrays(scipy.sparse.csr_array(X) if sparse else X, y, settings)
    losses = [np.mean([held_out_loss(l2, *rows) for rows in FOLDS.split()]) for l2 in ridges]
    np.testing.assert_allclose(path_of(model).validation_loss, losses, rtol=1e-5)
    best = ridges[np.argmin(losses)]
    assert model.summary["l2"] == best
    np.testing.assert_allclose(model.coef, fitted(best, np.arange(ROWS)).coef_.ravel(), atol=1e-5)
    assert model.summary["rounds"] < 25


@pytest.mark.parametrize(
    "penalty",
    [
        {"l2": [3, 0.3]},
        {"l1": [0.2, 0.05], "l2": 0.01},
        pytest.param({"l1": [0.1, 1e-4, 0], "l2": [1, 0.5]}, marks=pytest.mark.slow),
    ],
    ids=["ridge", "lasso", "too dense"],
)
@pytest.mark.parametrize(
    ("loss", "intercept"),
    [("squared", True), ("squared", False), ("poisson", True), ("gamma", False)],
)
def test_weights_offsets_and_factors_count_as_in_newtons_rounds(
    wgc, tmp_path, monkeypatch, loss, intercept, penalty
):
    (X, y), rng = make(loss), np.random.default_rng(1)
    table = pd.DataFrame(7 * X[:, :250]).add_prefix("x")
    sides = {"w": np.arange(ROWS) % 4, "o": rng.normal(0, 0.3, ROWS)}
    table.assign(y=y, kind=rng.choice(["a", "b", "c"], ROWS), **sides).to_parquet(
        tmp_path / "t.parquet"
    )
    (tmp_path / "f.csv").write_text(f"feature,factor\nx10,{0 if 'l1' in penalty else 0.1}\nx7,3\n")
    flags = [
        "--target",
        "y",
        "--weights",
        "w",
        "--offset",
        "o",
        "--test-rows",
        10,
        "--divide-by",
        7,
    ]
    flags += ["--loss", loss, "--penalty-factors", tmp_path / "f.csv", "--folds", 3, "--tol", 1e-8]
    flags += [f"--{k}={','.join(map(str, np.ravel(v)))}" for k, v in penalty.items()]
    flags += ["--no-intercept"] * (not intercept)
    monkeypatch.setattr(search.GramFolds, "suits", lambda *_: False)
    paths = []
    for run in "thin", "newton":
        result = wgc("train", tmp_path / "t.parquet", *flags, "--out", tmp_path / run)
        assert result.status == 0, result.output
        paths.append(
            path_of(model := load_model(tmp_path / run)).assign(rounds=model.summary["rounds"])
        )
        monkeypatch.setattr(search, "is_thin", lambda _: False)
    np.testing.assert_allclose(*(path.validation_loss for path in paths), rtol=2e-4)
    assert paths[0].rounds[0] != paths[1].rounds[0]


def test_a_feature_in_huge_units_does_not_drown_the_others():
    X, y = make()
    X[:, 0] *= 1e8
    model, losses = fit_arrays(X, y, Settings(l2=[1.0], tol=1e-9)), []
    for train, test in FOLDS.split():
        peer = Ridge(len(train), solver="svd").fit(X[train], y[train])
        losses.append(mean_squared_error(y[test], peer.predict(X[test])) / 2)
    assert path_of(model).validation_loss[0] == pytest.approx(np.mean(losses), rel=1e-3)


@pytest.mark.parametrize("kind", ["l1", "l2"])
def test_sleepers_and_a_resume_leave_the_path_as_it_is(tmp_path, monkeypatch, kind):
    dataset, given = prepare_arrays(*make("logistic"), tmp_path / "set"), {kind: [0.3, 0.1, 0.03]}
    expected, calls, save = path_of(fit(dataset, Settings(**given))), [], Recorder.save_if_due

    def stop_once(recorder):
        calls.append(save(recorder))
        if len(calls) == 2:
            raise StoppedEarly("stopped")

    monkeypatch.setattr(Recorder, "save_if_due", stop_once)
    given |= {"code": "reed-solomon", "stragglers": 2, "slow_workers": 2, "slow_seconds": 1000}
    with pytest.raises(StoppedEarly):
        train_on(SimulatedTransport(6), dataset, tmp_path / "run", **given)
    model = train_on(SimulatedTransport(6), dataset, tmp_path / "run", resume=True, **given)
    np.testing.assert_allclose(path_of(model), expected, rtol=1e-3)
    assert model.summary["train_seconds"] < 500


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["l1", "l2"])
def test_real_workers_send_their_rows(tmp_path, kind):
    X, y = make(sparse=True)
    dataset = prepare_arrays(scipy.sparse.csr_array(X), y, tmp_path / "set")
    run_job(4, *TRAIN, dataset, f"--{kind}", "0.3,0.03", "--out", tmp_path / "run", check=True)
    expected = path_of(fit(dataset, Settings(**{kind: [0.3, 0.03]})))
    np.testing.assert_allclose(path_of(load_model(tmp_path / "run")), expected, rtol=1e-6)
