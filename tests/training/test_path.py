"""Cross-validation, against a dense fit of each fold and against scikit-learn."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso, LassoCV
from sklearn.model_selection import PredefinedSplit

from mpi_jobs import TRAIN, run_job
from reference import Case, distance, draw_targets, table_of
from wgc_mpi import InputError, Settings, StoppedEarly, fit, fit_arrays, prepare_arrays
from wgc_mpi.fitting.recorder import Recorder
from wgc_mpi.glm.folds import Folds
from wgc_mpi.glm.panels import Panels

RIDGES = [1.0, 0.1, 0.01, 0.001]


def make(loss, rows=400, width=25, density=1.0):
    rng = np.random.default_rng(3)
    X = (rng.standard_normal((rows, width)) + 0.5) * (rng.random((rows, width)) < density)
    return X, draw_targets(rng, loss, X[:, :4] @ rng.normal(0, 0.5, (4, 3)))


def path_of(model):
    return pd.DataFrame(model.summary["path"])


def folds_of(rows, count=5):
    return Folds(count, 0).of_rows(range(rows))


def dense_validation(case, outputs, count):
    """The mean loss on the rows that were left out, and its standard error over the folds."""
    losses, shares = [], []
    for is_out in folds_of(len(case.y), count) == np.arange(count)[:, None]:
        rest = case.but(weights=case.shares * ~is_out)
        theta = rest.optimum(np.zeros((outputs, case.X.shape[1] + 1)))
        losses.append(case.but(weights=case.shares * is_out, l2=0).objective(theta))
        shares.append(case.shares[is_out].sum())
    mean = np.average(losses, weights=shares)
    return mean, (np.average((losses - mean) ** 2, weights=shares) / (count - 1)) ** 0.5


@pytest.mark.parametrize("is_plain", [True, False], ids=["dense", "sparse-weights"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "softmax"])
def test_each_fold_is_fitted_and_the_best_ridge_refitted(loss, is_plain):
    X, y = make(loss, width=12, density=1 if is_plain else 0.08)
    weights, rows = (None, X) if is_plain else (np.arange(len(y)) % 4, scipy.sparse.csr_array(X))
    model = fit_arrays(rows, y, Settings(loss=loss, l2=RIDGES[::-1], folds=3, tol=1e-9), weights)
    case, path = Case(X, y, loss, weights), path_of(model)
    expected = np.array(
        [dense_validation(case.but(l2=l2), len(table_of(model)), 3) for l2 in RIDGES]
    )
    assert list(path.l2) == RIDGES
    np.testing.assert_allclose(path[["validation_loss", "validation_se"]], expected, rtol=1e-3)
    assert model.summary["l2"] == (best := RIDGES[expected[:, 0].argmin()])
    assert distance(table_of(model), case.but(l2=best).optimum(table_of(model))) < 1e-7


def test_the_validation_loss_is_half_the_deviance():
    X, y = make("gamma", width=4)
    path = path_of(fit_arrays(X, y, Settings(loss="gamma", l2=[0.1], tol=1e-9)))
    expected = dense_validation(Case(X, y, "gamma", l2=0.1), 1, 5)[0] - np.mean(1 + np.log(y))
    assert path.validation_loss[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("has_gram", [True, False])
def test_the_lasso_path_is_scikit_learns(monkeypatch, has_gram):
    if not has_gram:
        monkeypatch.setattr("wgc_mpi.fitting.selection.gram_folds._MOST_ENTRIES", 0)
    X, y = make("squared", 200, 60)
    model = fit_arrays(X, y, Settings(l1="auto", tol=1e-9))
    path = path_of(model)
    peer = LassoCV(alphas=path.l1.to_numpy(), cv=PredefinedSplit(folds_of(200)), tol=1e-10).fit(
        X, y
    )
    np.testing.assert_allclose(path.validation_loss, peer.mse_path_.mean(axis=1) / 2, rtol=1e-5)
    assert model.summary["l1"] == peer.alpha_
    np.testing.assert_allclose(model.coef, peer.coef_, atol=1e-7)
    coefs = peer.path(X - X.mean(axis=0), y - y.mean(), alphas=path.l1.to_numpy(), tol=1e-10)[1]
    assert list(path.nonzeros) == list(np.count_nonzero(coefs, axis=0))
    assert path.nonzeros[0] == 0 and 0 < path.validation_loss.idxmin() < len(path) - 1


def test_the_last_fit_of_a_lasso_takes_its_hessian_from_the_folds(tmp_path, monkeypatch):
    monkeypatch.setattr("wgc_mpi.solvers.curvature.choice._CHEAP_ROUNDS", 0)  # for a working set
    X, y = make("squared", 700, 400)
    model = fit(
        prepare_arrays(X, y, tmp_path / "set"), Settings(l1=[0.1, 0.05]), out=tmp_path / "r"
    )
    assert pd.read_csv(tmp_path / "r/rounds.csv").curvature.sum() == 1
    peer = Lasso(model.summary["l1"], tol=1e-12).fit(X, y)
    np.testing.assert_allclose(model.coef, peer.coef_, atol=1e-8)


def test_panels_of_some_variables_are_those_of_the_smaller_matrix():
    def packed(matrix):
        return np.concatenate([matrix[r, r.start :].ravel() for r, _ in Panels(len(matrix))])

    half, chosen = np.random.default_rng(0).random((500, 500)), np.flatnonzero(np.arange(500) % 3)
    matrix = half + half.T
    found = Panels(500).select(packed(matrix), chosen)
    np.testing.assert_array_equal(found, packed(matrix[np.ix_(chosen, chosen)]))


def test_auto_reaches_features_of_any_unit():
    X, y = make("logistic", 2000, 8)
    X[:, 5] *= 1e6
    for name in ("l1", "l2"):
        model = fit_arrays(X, y, Settings(**{name: "auto"}))
        free = fit_arrays(X, y)
        assert model.summary["deviance_explained"] > 0.98 * free.summary["deviance_explained"]


@pytest.mark.parametrize("name", ["l1", "l2"])
def test_auto_goes_on_while_noise_in_large_units_overfits(name):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 80))
    y = 3 * X[:, 0] + rng.standard_normal(300)
    X[:, 1:] *= 1e5
    assert fit_arrays(X, y, Settings(**{name: "auto"})).coef[0] == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("name", ["l1", "l2"])
def test_auto_finds_the_difference_of_two_features_that_are_alike(name):
    rng = np.random.default_rng(0)
    X, effect = rng.standard_normal((300, 40)), rng.standard_normal(300)
    X[:, 1] = X[:, 0] + 0.1 * effect
    model = fit_arrays(X, effect + rng.standard_normal(300), Settings(**{name: "auto"}))
    assert model.summary["deviance_explained"] > 0.4


def test_auto_ends_early_on_wide_data_and_misses_nothing():
    X, y = make("squared", 100, 150)
    early = fit_arrays(X, y, Settings(l1="auto"))
    grid = path_of(early).l1.to_numpy()
    whole = fit_arrays(X, y, Settings(l1=np.append(grid, grid[-1] / np.array([2, 10, 100]))))
    assert grid[-1] > 1e-3 * grid[0] and early.summary["l1"] == whole.summary["l1"]


def test_an_extreme_row_that_decides_the_search_is_reported(capsys):
    X, y = make("poisson", 500, 4)
    X[7, 0], y[7] = 99999 * np.sign(fit_arrays(X, y, Settings(loss="poisson")).coef[0]), 0
    fit_arrays(X, y, Settings(loss="poisson", l2=[1e9, 1e-3]))
    assert "may be far too strong" in capsys.readouterr().err
    with pytest.raises(InputError, match="no penalty has a finite validation loss"):
        fit_arrays(X, y, Settings(loss="poisson", l2=[1e-2, 1e-3]))


def test_a_ridge_is_exact_after_the_zeros_of_softmax():
    X, y = make("softmax", width=5)
    model = fit_arrays(X, y, Settings(loss="softmax", l1=[0.05, 0], l2=0.01, folds=3))
    assert model.summary["l1"] == 0
    direct = fit_arrays(X, y, Settings(loss="softmax", l2=0.01))
    assert distance(table_of(model), table_of(direct)) < 1e-4


def test_resampling_from_the_searchs_end_is_no_divergence():
    X, y = make("logistic", 1200, 4)
    model = fit_arrays(X, y, Settings(l2=[0.01, 0.001], rho=3, resample=True, max_iter=60))
    direct = fit_arrays(X, y, Settings(l2=model.summary["l2"]))
    assert model.summary["objective"] == pytest.approx(direct.summary["objective"], rel=1e-2)


@pytest.mark.parametrize("has_outlier", [False, True])
def test_folds_share_a_hessian_only_if_they_are_alike(monkeypatch, has_outlier):
    X, y = make("logistic", 3000, 10)
    if has_outlier:
        X[7, 5] = 1e4
    else:
        monkeypatch.setattr("wgc_mpi.fitting.selection.newton_folds.Together", None)
    path = path_of(fit_arrays(X, y, Settings(l2=RIDGES, tol=1e-8)))
    expected = [dense_validation(Case(X, y, "logistic", l2=l2), 1, 5)[0] for l2 in RIDGES]
    np.testing.assert_allclose(path.validation_loss, expected, rtol=1e-3 if has_outlier else 1e-5)


def test_two_lists_are_crossed_under_bounds_and_an_estimated_dispersion(tmp_path):
    X, y = make("negative-binomial", width=6)
    (tmp_path / "b.csv").write_text("feature,lower,upper\n1,0.9,\n")
    given = {"loss": "negative-binomial", "bounds": tmp_path / "b.csv", "tol": 1e-8}
    model = fit_arrays(X, y, Settings(l1=[0, 0.02, 0.3], l2=[0, 1], **given))
    path, chosen = path_of(model), {name: model.summary[name] for name in ("l1", "l2")}
    assert list(path.l1) == [0.3, 0.02, 0] * 2 and list(path.l2) == [1, 1, 1, 0, 0, 0]
    assert chosen == path.loc[path.validation_loss.idxmin(), ["l1", "l2"]].to_dict()
    direct = fit_arrays(X, y, Settings(**chosen, **given))
    assert distance(table_of(model), table_of(direct)) < 1e-6 and model.coef[0] == 0.9


def test_folds_share_their_rounds():
    X, y = make("logistic", 3000, 10)
    few, many = (fit_arrays(X, y, Settings(l2=RIDGES, folds=k)).summary["rounds"] for k in (2, 20))
    assert many < 1.5 * few


def test_folds_are_even_however_the_rows_repeat():
    folds = folds_of(5000)
    assert (np.sort(folds.reshape(-1, 5)) == np.arange(5)).all()
    assert np.bincount(folds[::5]).min() > 160


@pytest.mark.parametrize("loss", ["logistic", "negative-binomial"])
def test_a_search_goes_on_from_where_it_was_stopped(tmp_path, monkeypatch, loss):
    dataset = prepare_arrays(*make(loss), tmp_path / "set")
    given = Settings(loss=loss, l1=np.geomspace(0.1, 0.001, 8), partitions=2)
    whole, log = fit(dataset, given), Recorder.log_round
    rounds = whole.summary["rounds"]

    def log_and_stop(self, *entry):
        log(self, *entry)
        if self._rounds >= 0.6 * rounds:
            raise StoppedEarly("stopped")

    monkeypatch.setattr(Recorder, "log_round", log_and_stop)
    with pytest.raises(StoppedEarly, match=r"stopped after \d+ penalties"):
        fit(dataset, given, out=tmp_path / "run")
    with pytest.raises(InputError, match="`folds` was 5"):
        fit(dataset, replace(given, folds=4), out=tmp_path / "run", resume=True)
    resumed = fit(dataset, given, out=tmp_path / "run", resume=True)  # too few rounds to be stopped
    np.testing.assert_allclose(
        path_of(resumed).validation_loss, path_of(whole).validation_loss, 1e-3
    )
    assert distance(table_of(resumed), table_of(whole)) < 1e-5


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"l1": []}, "at least one"),
        ({"l2": [0.1, -1]}, "at least 0, not -1"),
        ({"l2": "best"}, "or 'auto'"),
        ({"l2": "auto", "folds": 1}, "at least 2"),
        ({"l2": "auto", "folds": 50}, "more than the 30 rows"),
        ({"l2": "auto", "code": "expander"}, "exact sums"),
    ],
)
def test_a_search_that_cannot_be_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        fit_arrays(*make("squared", 30, 4), Settings(**settings))


@pytest.mark.mpi
@pytest.mark.parametrize(("loss", "code"), [("logistic", "reed-solomon"), ("squared", "staggered")])
def test_a_cluster_with_a_sleeper_finds_the_same_path(tmp_path, loss, code):
    X, y = make(loss)
    np.save(tmp_path / "X.npy", X)
    np.save(tmp_path / "y.npy", y)
    flags = f"--l2 1,0.1,0.01,0.001 --tol 1e-9 --code {code} --stragglers 1"
    flags += " --slow-workers 1 --slow-seconds 600"
    inputs = tmp_path / "X.npy", "--labels", tmp_path / "y.npy"
    run_job(4, *TRAIN, *inputs, *flags.split(), "--out", tmp_path / "run", check=True)
    path = pd.read_csv(tmp_path / "run/path.csv")
    expected = [dense_validation(Case(X, y, loss, l2=l2), 1, 5)[0] for l2 in RIDGES]
    np.testing.assert_allclose(path.validation_loss, expected, rtol=1e-4)
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["l1"], summary["l2"]) == (0, RIDGES[np.argmin(expected)])
