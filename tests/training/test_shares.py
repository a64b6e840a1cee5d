"""Successes out of trials: the logistic loss on shares, with the trials as weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from mpi_jobs import TRAIN, read_summary, read_theta, run_job
from support import assert_one_message, theta_of
from wgc_mpi import InputError, Settings, fit_arrays, load_model
from wgc_mpi.estimators import CodedRegressor

ROWS = 240
FLAGS = ("--loss", "logistic", "--weights", "trials", "--tol", 1e-10)

rng = np.random.default_rng(0)
X, TRIALS = rng.standard_normal((ROWS, 3)), rng.integers(1, 30, ROWS)
SHARES = rng.binomial(TRIALS, expit(X @ [1, -0.5, 0] - 1)) / TRIALS
TABLE = pd.DataFrame(X, columns=["a", "b", "c"]).assign(trials=TRIALS, y=SHARES)
DESIGN = sm.add_constant(X, prepend=False)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("in.csv", index=False)
    TABLE.to_parquet("in.parquet", row_group_size=50)


def reference(rows=slice(None), y=SHARES, **keywords):
    peer = sm.GLM(y[rows], DESIGN[rows], sm.families.Binomial(), var_weights=TRIALS[rows])
    return peer.fit(tol=1e-13, **keywords)


def mean_deviance(theta, rows):
    means, trials = expit(DESIGN[rows] @ theta), TRIALS[rows]
    return sm.families.Binomial().deviance(SHARES[rows], means, trials) / trials.sum()


@pytest.mark.parametrize(
    ("path", "kind", "their_kind"),
    [("in.csv", "classical", "nonrobust"), ("in.parquet", "robust", "HC0")],
)
def test_a_fit_its_errors_and_its_predictions_are_statsmodels(
    wgc, tmp_path, path, kind, their_kind
):
    job = wgc("train", path, *FLAGS, "--standard-errors", kind, "--out", "run")
    assert "logistic loss on shares" in job.output
    known, table = reference(cov_type=their_kind), pd.read_csv("run/coefficients.csv")
    assert_allclose(table[["coef", "std_error"]].T, [known.params, known.bse], rtol=1e-6)
    explained = read_summary(tmp_path / "run")["deviance_explained"]
    assert explained == pytest.approx(1 - known.deviance / known.null_deviance)
    job = wgc("predict", "run", path, "--out", "out.csv")
    assert f"mean deviance {known.deviance / TRIALS.sum():.6g}" in job.output
    assert_allclose(pd.read_csv("out.csv"), known.fittedvalues[:, None], rtol=1e-6)
    assert load_model("run").classes is None


@pytest.mark.parametrize("kernel", ["native", "numpy"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_penalised_fit_is_that_of_a_row_for_each_trial(monkeypatch, form, kernel):
    if kernel == "numpy":
        monkeypatch.setattr("wgc_mpi.glm.kernel.INSTRUCTION_SETS", ())
    settings = Settings(loss="logistic", l2=0.01, optimizer="lbfgs", tol=1e-9)
    model = fit_arrays(form(X), SHARES, settings, TRIALS)
    assert model.summary["kernel"] == kernel
    successes = np.round(SHARES * TRIALS)
    outcomes = np.concatenate([np.arange(n) < k for n, k in zip(TRIALS, successes, strict=True)])
    peer = LogisticRegression(C=100 / len(outcomes), solver="newton-cholesky", tol=1e-13)
    peer.fit(X.repeat(TRIALS, axis=0), outcomes)
    assert_allclose(theta_of(model), np.append(peer.coef_, peer.intercept_), atol=1e-6)


def test_test_rows_are_scored_by_their_trials_and_drawn(wgc, tmp_path):
    wgc("train", "in.parquet", *FLAGS, "--test-rows", 60, "--no-shuffle", "--out", "run")
    summary, theta = read_summary(tmp_path / "run"), reference(slice(180)).params
    assert summary["test_error"] == pytest.approx(mean_deviance(theta, slice(180, None)))
    bins = pd.DataFrame(summary["calibration"]["bins"])
    assert bins.weight @ bins.observed == pytest.approx(TRIALS[180:] @ SHARES[180:])
    assert bins.weight @ bins.predicted == pytest.approx(TRIALS[180:] @ expit(DESIGN[180:] @ theta))
    assert wgc("report", "run", "--out", "run.html").status == 0
    assert "Calibration" in (tmp_path / "run.html").read_text()


def test_a_search_scores_each_row_that_it_leaves_out_by_its_trials(wgc):
    """With as many folds as rows, the folds are known. The strong ridge leaves the intercept."""
    TABLE[:12].to_csv("few.csv", index=False)
    job = wgc("train", "few.csv", *FLAGS, "--l2", "1e9,1e-10", "--folds", 12, "--out", "run")
    assert job.status == 0, job.output
    rows, losses = np.arange(12), []
    for row in rows:
        others = np.delete(rows, row)
        share = np.average(SHARES[others], weights=TRIALS[others])
        thetas = [0, 0, 0, np.log(share / (1 - share))], reference(others).params
        losses.append([mean_deviance(theta, [row]) / 2 for theta in thetas])
    expected = np.average(losses, axis=0, weights=TRIALS[rows])
    assert_allclose(pd.read_csv("run/path.csv")["validation_loss"], expected, rtol=1e-4)


def test_only_rows_without_a_failure_or_without_a_success_can_be_separated(wgc):
    flag = X[:, 0] > 1
    TABLE.assign(flag=1 * flag, y=np.where(flag, 1, SHARES)).to_csv("in.csv", index=False)
    job = wgc("train", "in.csv", *FLAGS, "--standard-errors", "classical", "--out", "run")
    assert "separable at least in part, by flag" in job.output
    errors = pd.read_csv("run/coefficients.csv")["std_error"]
    assert_allclose(errors, np.insert(reference(~flag).bse, 3, np.nan), rtol=1e-4)
    TABLE.assign(flag=1 * flag, y=np.where(flag, 0.99, SHARES)).to_csv("in.csv", index=False)
    assert "separable" not in wgc("train", "in.csv", *FLAGS, "--out", "other").output


def test_two_values_are_shares_only_if_the_loss_is_named():
    y = np.where(SHARES > 0.3, 0.5, 0)
    model = fit_arrays(X, y, Settings(loss="logistic", tol=1e-10), TRIALS)
    assert_allclose(theta_of(model), reference(y=y).params, rtol=1e-6)
    assert fit_arrays(X, y).classes.tolist() == [0, 0.5]


@pytest.mark.parametrize("y", [SHARES * TRIALS, SHARES - 0.1], ids=["counts", "negative"])
def test_other_targets_are_refused_with_the_way_to_give_shares(wgc, y):
    TABLE.assign(y=y).to_csv("in.csv", index=False)
    assert_one_message(wgc("train", "in.csv", *FLAGS, "--out", "run"), 2, "the share from 0 to 1")


def test_the_regressor_takes_shares_and_leaves_labels_to_the_classifier():
    regressor = CodedRegressor(loss="logistic", tol=1e-10).fit(X, SHARES, TRIALS)
    assert_allclose(regressor.predict(X), reference().fittedvalues, rtol=1e-6)
    with pytest.raises(InputError, match="is for CodedClassifier"):
        regressor.fit(X, SHARES.round())


@pytest.mark.mpi
def test_under_mpirun(tmp_path):
    flags = *FLAGS, "--stragglers", 1, "--out", tmp_path / "run"
    run_job(3, *TRAIN, tmp_path / "in.parquet", *flags, check=True)
    assert_allclose(read_theta(tmp_path / "run"), reference().params, rtol=1e-6)
