"""Where `auto` ends, and searches in which a fold lacks a class."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from mpi_jobs import TRAIN, run_job
from reference import draw_targets
from wgc_mpi import Settings, fit_arrays
from wgc_mpi.glm.folds import Folds

SEARCHES = [("l1",), ("l2",), ("l1", "l2")]


def losses_of(model):
    return pd.DataFrame(model.summary["path"]).validation_loss


def auto(names, **settings):
    return Settings(**dict.fromkeys(names, "auto"), **settings)


def one_huge_effect(size):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(300, 5))
    return X, X @ [size, 1, -1, 0, 0] + 0.3 * rng.normal(size=300)


def unpenalized_validation_loss(X, y, family):
    deviance = 0.0
    for is_out in Folds(5, 0).of_rows(range(len(y))) == np.arange(5)[:, None]:
        peer = sm.GLM(y[~is_out], sm.add_constant(X[~is_out]), family).fit()
        deviance += family.deviance(y[is_out], peer.predict(sm.add_constant(X[is_out])))
    return deviance / 2 / len(y)


@pytest.mark.parametrize("size", [3e4, 1e8])
@pytest.mark.parametrize("names", SEARCHES, ids="+".join)
def test_auto_goes_on_until_small_effects_beside_a_huge_one_are_free(names, size):
    X, y = one_huge_effect(size)
    model = fit_arrays(X, y, auto(names))
    expected = unpenalized_validation_loss(X, y, sm.families.Gaussian())
    assert losses_of(model).min() == pytest.approx(expected, rel=0.03)
    np.testing.assert_allclose(model.coef, [size, 1, -1, 0, 0], atol=0.07, rtol=0)


@pytest.mark.parametrize("name", ["l1", "l2"])
@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_folds_that_newton_fits_are_exact_enough_for_small_effects(monkeypatch, loss, name):
    monkeypatch.setattr("wgc_mpi.fitting.selection.gram_folds._MOST_ENTRIES", 0)
    (X, y), family = one_huge_effect(3e4), sm.families.Gaussian()
    if loss == "poisson":
        y = np.random.default_rng(0).poisson(np.exp(14 + X @ [1, 1e-3, -1e-3, 0, 0]))
        family = sm.families.Poisson()
    model = fit_arrays(scipy.sparse.csr_array(X), y, auto([name], loss=loss))
    expected = unpenalized_validation_loss(X, y, family)
    assert losses_of(model).min() == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("name", ["l1", "l2"])
def test_auto_goes_past_a_rise_to_the_difference_of_two_alike_features(name):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 100))
    y = 2 * X[:, 0] + rng.normal(size=400)
    X[:, 0] = X[:, 1] + 0.03 * X[:, 0]
    losses = losses_of(fit_arrays(X, y, auto([name])))
    assert losses.min() < 1.1 * unpenalized_validation_loss(X, y, sm.families.Gaussian())


def test_a_loss_that_falls_for_ever_is_cut_off_with_a_warning(monkeypatch, capsys):
    monkeypatch.setattr("wgc_mpi.fitting.selection.search.MOST_VALUES", 35)
    X, _ = one_huge_effect(1)
    model = fit_arrays(X, X[:, 0] - X[:, 1], auto(["l1"]))
    assert len(losses_of(model)) == 35 and "still fell" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "name"), [("logistic", "l2"), ("poisson", "l1")])
def test_auto_ends_soon_after_the_loss_has_turned_on_rare_levels(loss, name):
    rng, rows, sizes = np.random.default_rng(0), 3000, np.array([8, 100, 20_000])
    levels = (rng.zipf(1.2, (rows, 3)) - 1) % sizes + sizes.cumsum() - sizes
    X = scipy.sparse.csr_array((np.ones(levels.size), levels.ravel(), 3 * np.arange(rows + 1)))
    y = draw_targets(rng, loss, X @ rng.normal(0, 0.6, (X.shape[1], 1)))
    losses = losses_of(fit_arrays(X, y, auto([name], loss=loss)))
    assert 3 <= len(losses) - 1 - losses.idxmin() <= 5 and losses.iloc[-1] < 1.1 * losses[0]


def test_a_class_of_one_row_stays_in_every_folds_model(capsys):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 6))
    y = np.append(draw_targets(rng, "softmax", 1.5 * X[:-1, :3]), 3)
    model = fit_arrays(X, y, Settings(l2=(ridges := [1, 0.1, 0.01]), loss="softmax", tol=1e-9))
    assert "the rows of the class 3 are so few" in capsys.readouterr().err
    totals = np.zeros(len(ridges))
    for is_out in (Folds(5, 0).of_rows(range(120)) == np.arange(5)[:, None]) & (y < 3):
        for number, l2 in enumerate(ridges):
            peer = LogisticRegression(C=1 / l2 / (~is_out).sum(), tol=1e-10, max_iter=1000)
            chances = peer.fit(X[~is_out], y[~is_out]).predict_proba(X[is_out])
            totals[number] += log_loss(y[is_out], chances, labels=range(4), normalize=False)
    np.testing.assert_allclose(losses_of(model), totals / 119, rtol=1e-4)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "negative-binomial"])
def test_with_a_single_event_the_strongest_penalty_is_taken(capsys, loss):
    X, y = np.random.default_rng(0).normal(size=(100, 8)), 1.0 * (np.arange(100) == 7)
    model = fit_arrays(X, y, auto(["l2"], loss=loss))
    assert capsys.readouterr().err.count("the strongest is taken") == 1
    assert model.summary["converged"] and np.abs(model.coef).max() < 0.05


@pytest.mark.mpi
def test_a_cluster_with_a_sleeper_goes_beyond_the_grid_too(tmp_path):
    X, y = one_huge_effect(1e6)
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv(tmp_path / "t.csv", index=False)
    flags = "--l1 auto --no-shuffle --stragglers 1 --slow-workers 1 --slow-seconds 600"
    run_job(4, *TRAIN, tmp_path / "t.csv", *flags.split(), "--out", tmp_path / "run", check=True)
    path = json.loads((tmp_path / "run/summary.json").read_text())["path"]
    expected = unpenalized_validation_loss(X, y, sm.families.Gaussian())
    assert min(row["validation_loss"] for row in path) == pytest.approx(expected, rel=0.03)
