"""One file and one line in `FAMILIES` are all that a family needs. This is the file for three."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, log_ndtr, ndtr
from scipy.stats import norm
from sklearn.utils import get_tags

import wgc_mpi
from wgc_mpi.estimators import CodedClassifier, CodedRegressor
from wgc_mpi.fitting.settings import CHOICES
from wgc_mpi.glm.families import FAMILIES
from wgc_mpi.glm.families.log_link import LogLink
from wgc_mpi.glm.families.logistic import Logistic
from wgc_mpi.glm.families.squared import Squared


class Geometric(LogLink):
    name = "geometric"

    def value_and_slope(self, z, y):
        return (y + 1) * np.logaddexp(0, z) - y * z, (y + 1) * expit(z) - y

    def curvature(self, z, y):
        return (y + 1) * expit(z) * expit(-z)

    def least_loss(self, y):
        return (y + 1) * np.log1p(y) - y * np.log(np.where(y > 0, y, 1))


class Probit(Logistic):
    """Its link is not the canonical one, so the expected curvature differs from the observed."""

    name, native = "probit", None

    def value_and_slope(self, z, y):
        return -y * log_ndtr(z) - (1 - y) * log_ndtr(-z), (1 - y) * mills(-z) - y * mills(z)

    def curvature(self, z, y):
        return y * mills(z) * (mills(z) + z) + (1 - y) * mills(-z) * (mills(-z) - z)

    def probabilities(self, z):
        return np.column_stack([ndtr(-z), ndtr(z)])


class LogGaussian(LogLink):
    """Its curvature is negative where a target is above twice its mean."""

    name, has_scale, may_separate = "log-gaussian", True, False

    def value_and_slope(self, z, y):
        return (np.exp(z) - y) ** 2 / 2, (np.exp(z) - y) * np.exp(z)

    def curvature(self, z, y):
        return (2 * np.exp(z) - y) * np.exp(z)


def mills(z):
    return np.exp(norm.logpdf(z) - log_ndtr(z))


rng = np.random.default_rng(0)
X = rng.normal(size=(300, 3))
Z = X @ [0.7, -0.4, 0] + 0.3
TARGETS = {"geometric": rng.geometric(expit(-Z)) - 1, "probit": rng.binomial(1, ndtr(Z))}
TARGETS["log-gaussian"] = rng.gamma(2, np.exp(Z) / 2)
PEERS = {
    "log-gaussian": sm.families.Gaussian(sm.families.links.Log()),
    "geometric": sm.families.NegativeBinomial(alpha=1),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
}


def register(monkeypatch, family):
    """Act as if `FAMILIES` had had the line from the start."""
    monkeypatch.setitem(FAMILIES._entries, family.name, "")
    monkeypatch.setitem(FAMILIES._loaded, family.name, family)
    monkeypatch.setitem(CHOICES, "loss", tuple(FAMILIES))


@pytest.fixture(params=[Geometric, Probit])
def loss(request, monkeypatch):
    register(monkeypatch, request.param)
    return request.param.name


@pytest.fixture
def data(loss, tmp_path):
    path = tmp_path / "data.csv"
    pd.DataFrame(X, columns=list("abc")).assign(y=TARGETS[loss]).to_csv(path, index=False)
    return path


def peer_of(loss):
    return sm.GLM(TARGETS[loss], sm.add_constant(X, prepend=False), PEERS[loss])


def train(wgc, data, loss, *flags):
    run = data.with_name("run")
    job = wgc("train", data, "--target", "y", "--loss", loss, "--out", run, *flags)
    assert job.status == 0, job.output
    assert f"model:   {loss} loss" in job.output
    return run, json.loads((run / "summary.json").read_text())


@pytest.mark.parametrize("kind", ["classical", "robust"])
def test_estimates_errors_and_deviances_are_those_of_statsmodels(wgc, data, loss, kind):
    run, summary = train(wgc, data, loss, "--standard-errors", kind, "--tol", 1e-10)
    options = {"cov_type": "HC0", "method": "newton"} if kind == "robust" else {}
    best, table = peer_of(loss).fit(tol=1e-12, **options), pd.read_csv(run / "coefficients.csv")
    table = table.set_index("feature").loc[["a", "b", "c", "intercept"]]
    assert table["coef"].to_numpy() == pytest.approx(best.params, abs=1e-6)
    assert table["std_error"].to_numpy() == pytest.approx(best.bse, rel=1e-5)
    assert summary["deviance"] == pytest.approx(best.deviance)
    assert summary["null_deviance"] == pytest.approx(best.null_deviance)


def test_a_stored_model_predicts_through_the_link(wgc, data, loss):
    run, _ = train(wgc, data, loss, "--tol", 1e-10)
    out, means = data.with_name("out.csv"), peer_of(loss).fit(tol=1e-12).fittedvalues
    assert wgc("predict", run, data, "--out", out).status == 0
    assert pd.read_csv(out).iloc[:, -1].to_numpy() == pytest.approx(means, rel=1e-5)
    assert wgc_mpi.load_model(run).loss == loss


def test_a_model_is_refused_where_its_family_is_unknown(wgc, data, loss, monkeypatch):
    run, _ = train(wgc, data, loss)
    monkeypatch.delitem(FAMILIES._entries, loss)
    monkeypatch.delitem(FAMILIES._loaded, loss)
    job = wgc("predict", run, data, "--out", data.with_name("out.csv"))
    assert job.status == 2
    assert f"the {loss} loss, which this version of wgc_mpi does not have" in job.output


@pytest.mark.parametrize("loss", [LogGaussian], indirect=True)
def test_a_loss_that_is_not_convex_gets_classical_errors_but_no_robust_ones(wgc, data, loss):
    run, _ = train(wgc, data, loss, "--standard-errors", "classical", "--tol", 1e-10)
    table = pd.read_csv(run / "coefficients.csv")
    assert table["std_error"].to_numpy() == pytest.approx(peer_of(loss).fit().bse, rel=1e-4)
    flags = "--loss", loss, "--standard-errors", "robust", "--out", run, "--overwrite"
    job = wgc("train", data, "--target", "y", *flags)
    assert job.status == 2
    assert "negative curvature on some rows" in job.output


def test_a_search_ends_at_the_optimum_of_its_penalty_and_is_reported(wgc, data, loss):
    run, summary = train(wgc, data, loss, "--l2", "0.01,30", "--folds", 3, "--tol", 1e-10)
    model = wgc_mpi.load_model(run)
    score = peer_of(loss).score(np.append(model.coef, model.intercept)) / len(X)
    assert summary["l2"] == 0.01
    assert score == pytest.approx(np.append(0.01 * model.coef, 0), abs=1e-7)
    assert f"{loss} loss" in wgc("info", run).output
    assert wgc("report", run, "--out", run / "page.html").status == 0
    page = (run / "page.html").read_text()
    assert f"Fitted with the {loss} loss" in page and "Cross-validation" in page


def test_the_estimators_take_the_family(loss):
    estimator = (CodedClassifier if loss == "probit" else CodedRegressor)(loss=loss, tol=1e-10)
    expected = peer_of(loss).fit(tol=1e-12).params[:-1]
    assert estimator.fit(X, TARGETS[loss]).coef_.ravel() == pytest.approx(expected, abs=1e-6)


def test_the_estimators_tags_follow_from_the_family(monkeypatch):
    for family in (Geometric, Probit, type("Normal", (Squared,), {"name": "normal"})):
        register(monkeypatch, family)
    assert get_tags(CodedRegressor(loss="geometric")).target_tags.positive_only
    assert not get_tags(CodedRegressor(loss="normal")).target_tags.positive_only
    assert not get_tags(CodedClassifier(loss="probit")).classifier_tags.multi_class
