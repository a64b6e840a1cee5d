"""Test rows by column and by group, and the figures by which models are compared."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import Ridge
from sklearn.metrics import auc, log_loss, mean_poisson_deviance, roc_auc_score

from reference import draw_targets
from support import read_all, read_test_rows
from training.test_inference import FAMILIES
from transports import train_on
from wgc_mpi import InputError, Settings, fit, fit_arrays, load_model, prepare_arrays
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.glm import families
from wgc_mpi.glm.folds import Folds
from wgc_mpi.glm.held_out_metrics import MetricSums, describe_metrics

ROWS = 2000


def make_table(loss="poisson"):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=ROWS), "kind": rng.choice(list("pqr"), ROWS)})
    table["years"], table["w"] = rng.uniform(0.2, 2, (2, ROWS))
    table["y"] = draw_targets(rng, loss, (0.6 * table[["a"]] + 0.2).to_numpy())
    return table.assign(customer=rng.integers(300, size=ROWS), later=rng.random(ROWS) < 0.3)


@pytest.mark.parametrize("source", ["csv", "shards", "sample"])
def test_the_marked_rows_are_scored_and_not_trained_on(tmp_path, wgc, source, small_shards):
    table, path, run = make_table(), tmp_path / "rows.csv", tmp_path / "run"
    table.drop(columns="customer").to_csv(path, index=False)
    flags = ("--test-column", "later", "--exposure", "years", "--weights", "w")
    if source != "csv":
        assert (
            "split by a test column" in wgc("prepare", path, *flags, "--out", tmp_path / "d").output
        )
    given = (
        [path, *flags] if source == "csv" else [tmp_path / "d", "--rho", 1 + (source == "sample")]
    )
    trained = wgc("train", *given, "--tol", 1e-10, "--out", run)
    model, test, rest = load_model(run), table[table.later], table[~table.later]
    assert model.feature_names == ["a", "kind=p", "kind=q", "kind=r"]
    alone = fit_arrays(
        rest[["a", "kind"]], rest.y, Settings(tol=1e-10), rest.w, exposure=rest.years
    )
    means = model.predict(test)
    tolerance = 0.3 if source == "sample" else 1e-7
    np.testing.assert_allclose(means, alone.predict(test, exposure=test.years), rtol=tolerance)

    by_rate = test.iloc[np.argsort(means / test.years)]
    lorenz = (np.append(0, (by_rate.w * by_rate[name]).cumsum()) for name in ("years", "y"))
    assert model.summary["test_metrics"] == {
        "deviance": pytest.approx(mean_poisson_deviance(test.y, means, sample_weight=test.w)),
        "gini": pytest.approx(1 - 2 * auc(*(sums / sums[-1] for sums in lorenz))),
        "rmse": pytest.approx(np.average((test.y - means) ** 2, weights=test.w) ** 0.5),
    }
    test.to_csv(tmp_path / "test.csv", index=False)
    predicted = wgc("predict", run, tmp_path / "test.csv", "--out", tmp_path / "out.csv")
    line = f"metrics: {describe_metrics(model.summary['test_metrics'])}\n"
    assert line in trained.output and line in predicted.output
    assert wgc("predict", run, given[0], "--out", tmp_path / "out.csv").status == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").prediction, model.predict(table))


def test_a_test_column_leaves_the_folds_as_they_are_in_place(tmp_path, small_shards):
    table, search = make_table("squared").drop(columns="customer"), {"l2": [1, 0.01], "folds": 3}
    dataset = prepare_arrays(table, "y", tmp_path / "set", test_column=table.later, drop="later")
    models = [
        fit_arrays(table, "y", Settings(**search), test_column="later"),
        train_on(SimulatedTransport(3), dataset, tmp_path / "run", **search),
    ]
    losses = [[point["validation_loss"] for point in each.summary["path"]] for each in models]
    np.testing.assert_allclose(*losses, rtol=1e-9)
    assert len({each.summary["dataset"]["test_fingerprint"] for each in models}) == 1


def test_a_test_column_for_a_sample_of_arrays():
    table, sampled = make_table("squared"), Settings(rho=2)
    X, rest = table[["a", "w"]].to_numpy(), ~table.later
    model = fit_arrays(X, table.y, sampled, test_column=table.later)
    np.testing.assert_allclose(model.coef, fit_arrays(X[rest], table.y[rest], sampled).coef)
    errors = (table.y - model.predict(X))[table.later]
    assert model.summary["test_metrics"]["rmse"] == pytest.approx((errors**2).mean() ** 0.5)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"test_column": "customer"}, "row 1: the mark of a test row is .*true, false, 1 or 0"),
        ({"test_column": np.zeros(ROWS)}, "marks none of the rows"),
        ({"test_column": np.ones(ROWS, bool)}, "marks all of the rows"),
        ({"test_column": "later", "test_rows": 5}, "give only one"),
        ({"groups": np.ones(ROWS), "test_rows": 5}, "all rows are in one"),
    ],
)
def test_refusals(tmp_path, given, words):
    with pytest.raises(InputError, match=words):
        prepare_arrays(make_table(), "y", tmp_path / "set", **given)


def test_a_group_is_on_one_side_in_shards_and_in_place(tmp_path, wgc, small_shards):
    table, path = make_table("squared"), tmp_path / "rows.parquet"
    table.to_parquet(path)
    flags = ("--groups", "customer", "--test-rows", 400)
    assert "of the 296 groups" in wgc("prepare", path, *flags, "--out", tmp_path / "set").output
    tests, others = (
        table.iloc[batch.sides["input_rows"].astype(int)]
        for batch in (read_test_rows(tmp_path / "set"), read_all(tmp_path / "set"))
    )
    assert abs(len(tests) - 400) < 10 and len(tests) + len(others) == ROWS
    assert set(tests.customer).isdisjoint(others.customer)
    wgc("train", path, *flags, "--out", tmp_path / "run")
    in_place, sharded = load_model(tmp_path / "run"), fit(tmp_path / "set")
    assert "customer" not in in_place.feature_names
    error = ((tests.y - in_place.predict(tests)) ** 2).mean() ** 0.5
    assert [m.summary["test_error"] for m in (in_place, sharded)] == pytest.approx([error] * 2)


@pytest.mark.parametrize("width", [3, 700])
def test_a_group_is_in_one_fold(width):
    rng, groups = np.random.default_rng(0), np.arange(240) % 40
    X, y = rng.normal(size=(240, width)), rng.normal(size=40)[groups]
    model = fit_arrays(X, y, Settings(l2=[1.0], folds=4), groups=groups + 100)
    folds, losses = Folds(4, 0).of_rows(groups), []
    for fold in range(4):
        ridge = Ridge(alpha=180).fit(X[folds != fold], y[folds != fold])
        losses.append(((y - ridge.predict(X))[folds == fold] ** 2).mean() / 2)
    assert model.summary["path"][0]["validation_loss"] == pytest.approx(np.mean(losses), rel=1e-3)


@pytest.mark.parametrize("scores", ["normal", "narrow", "heavy", "tied"])
def test_the_auc_of_many_rows_takes_few_cells(scores):
    rng, logistic = np.random.default_rng(0), families.stored_family("logistic", {})
    signal, weights = rng.normal(size=100_000), rng.exponential(size=100_000)
    y = 1.0 * (2 * signal + rng.logistic(size=len(signal)) > 1)
    heavy = np.sinh(8 * signal)
    z = {"normal": signal, "narrow": 1e-9 * signal - 5, "heavy": heavy, "tied": signal.round()}[
        scores
    ]
    parts = np.array_split(np.argsort(y), 5)
    sums = sum((MetricSums.of(logistic, z[p], y[p], weights[p], None) for p in parts), MetricSums())
    found, expected = sums.metrics(logistic), roc_auc_score(y, z, sample_weight=weights)
    assert len(sums.ranks.cells) <= 8192
    assert [found["auc"], found["gini"]] == pytest.approx([expected, 2 * expected - 1], abs=2e-5)


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_the_metrics_of_a_classifier(loss):
    table = make_table("logistic").drop(columns="customer")
    model = fit_arrays(table, "y", Settings(loss=loss), "w", test_column="later")
    test = table[table.later]
    chances, found = model.predict_proba(test)[:, 1], model.summary["test_metrics"]
    assert list(found) == ["deviance", "auc", "gini"]
    assert found["auc"] == pytest.approx(roc_auc_score(test.y, chances, sample_weight=test.w))
    assert found["deviance"] == pytest.approx(2 * log_loss(test.y, chances, sample_weight=test.w))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("loss", FAMILIES)
def test_the_likelihood_and_the_aic_are_those_of_statsmodels(tmp_path, loss, weighted):
    table, (family, options) = make_table(loss), FAMILIES[loss]
    X, weights = table[["a", "kind"]].assign(twice=2 * table.a), table.w if weighted else None
    dataset = prepare_arrays(X, table.y, tmp_path / "set", weights=weights, test_column=table.later)
    given = {"loss": loss, "tol": 1e-10, "stragglers": 1, **options}
    summary = train_on(SimulatedTransport(3), dataset, tmp_path / "run", **given).summary
    rest = table[~table.later]
    features, own = pd.get_dummies(rest[["a", "kind"]], dtype=float), rest.w if weighted else None
    if loss == "squared":
        best = sm.WLS(rest.y, features, 1 if own is None else own).fit()
    else:
        best = sm.GLM(rest.y, features, family, var_weights=own).fit(tol=1e-13)
    assert summary["parameters"] == 4
    assert [summary["log_likelihood"], summary["aic"]] == pytest.approx([best.llf, best.aic], 1e-8)


def test_the_likelihood_of_shares_is_binomial():
    rng = np.random.default_rng(0)
    X, trials = rng.normal(size=(200, 2)), rng.integers(1, 30, 200)
    wins = rng.binomial(trials, 1 / (1 + np.exp(-X[:, 0])))
    model = fit_arrays(X, wins / trials, Settings(loss="logistic", tol=1e-10), trials)
    best = sm.GLM(np.c_[wins, trials - wins], sm.add_constant(X), sm.families.Binomial()).fit()
    assert model.summary["aic"] == pytest.approx(best.aic)


@pytest.mark.parametrize("scale", [1e-4, 0.1, 30])
@pytest.mark.parametrize("power", [1.1, 1.5, 1.95])
def test_tweedies_density_is_that_of_a_poisson_sum_of_gammas(power, scale):
    from scipy.special import logsumexp
    from scipy.stats import gamma, poisson

    y, counts = np.array([0.01, 1, 3]), np.arange(1, 400_000)[:, None]
    rate, size = y ** (2 - power) / (scale * (2 - power)), scale * (power - 1) * y ** (power - 1)
    logs = poisson.logpmf(counts, rate) + gamma.logpdf(
        y, counts * (2 - power) / (power - 1), 0, size
    )
    family = families.stored_family("tweedie", {"power": power})
    found = family.saturated_log_density(y, np.ones(3), scale)
    np.testing.assert_allclose(found, logsumexp(logs, axis=0), atol=1e-6)


def test_least_squares_has_a_test_deviance_with_negative_targets():
    table = make_table("squared")
    model = fit_arrays(table, None, Settings(formula="y ~ a + kind"), "w", test_column="later")
    test = table[table.later]
    assert test.y.min() < 0
    squares = np.average((test.y - model.predict(test)) ** 2, weights=test.w)
    assert model.summary["test_metrics"] == pytest.approx(
        {"deviance": squares, "rmse": squares**0.5}
    )
