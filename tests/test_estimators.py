"""The estimators, as scikit-learn's tools use them."""

import pickle
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
import scipy
import sklearn
import statsmodels.api as sm
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import mean_poisson_deviance, r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from formulas.formula_helpers import make_table, new_rows, reference
from mpi_jobs import run_job
from support import make_problem
from wgc_mpi import InputError, Settings, fit_arrays
from wgc_mpi.estimators import CodedClassifier, CodedRegressor


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [CodedRegressor(), CodedClassifier()], ids=repr)
def test_every_check_of_scikit_learn(estimator, monkeypatch):
    if np.lib.NumpyVersion(scipy.__version__) >= "1.14.0":  # one check needs both
        monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 50
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


@pytest.mark.parametrize("loss", ["poisson", "gamma", "tweedie"])
def test_whole_weights_and_zeros_act_as_repeated_and_removed_rows(loss):
    # With more features than rows there are many optima, and the start decides among them.
    rng = np.random.default_rng(0)
    X, y, counts = rng.random((15, 30)), rng.integers(1, 4, 15), np.arange(15) % 4
    weighted = CodedRegressor(loss=loss, tol=1e-9).fit(X, y, counts)
    repeated = CodedRegressor(loss=loss, tol=1e-9).fit(X.repeat(counts, 0), y.repeat(counts))
    assert_close(weighted.predict(X), repeated.predict(X))


def test_the_parameters_are_the_settings():
    assert CodedRegressor().get_params() == asdict(Settings()) | {"comm": None}


@pytest.mark.parametrize("matrix", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("labels", [["Yes", "yes"], ["", " a", "a"], [-1, 2**60, 2**60 + 1]])
def test_the_classifier_agrees_with_scikit_learns(labels, matrix):
    X, numbers = make_problem("logistic" if len(labels) == 2 else "softmax", rows=200)
    y, weights = np.array(labels)[numbers.astype(int)], 1 + np.arange(200) % 3
    ours = CodedClassifier(l2=0.01, tol=1e-9).fit(matrix(X), y, weights)
    theirs = LogisticRegression(C=100 / weights.sum(), tol=1e-12).fit(X, y, weights)
    assert_close(ours.coef_, theirs.coef_)
    assert_close(ours.intercept_, theirs.intercept_)
    assert_close(ours.predict_proba(matrix(X)), theirs.predict_proba(X))
    assert ours.predict(X).tolist() == theirs.predict(X).tolist()
    assert ours.score(X, y) == theirs.score(X, y)


def test_the_model_knows_the_names_and_the_labels():
    X, y = make_problem("logistic", width=2)
    table, labels = pd.DataFrame(X, columns=["id", "y"]), np.where(y, "spam", "ham")
    estimator = CodedClassifier().fit(table, labels)
    model = pickle.loads(pickle.dumps(estimator)).model_
    assert model.coefficient_table()["feature"] == ["id", "y", "intercept"]
    expected = LogisticRegression(C=np.inf, tol=1e-10).fit(X, labels).predict(X)
    assert model.predict(table[["y", "id"]]).tolist() == expected.tolist()


def test_the_regressor_takes_two_values_for_numbers():
    X, y = make_problem("logistic")
    assert_close(CodedRegressor().fit(X, y).coef_, LinearRegression().fit(X, y).coef_)


def test_a_search_over_a_pipeline_in_two_processes():
    X, y = make_problem(rows=90)
    penalties = np.array([0.001, 0.1, 10])
    pipeline = make_pipeline(StandardScaler(), CodedRegressor(threads=1))
    ours = GridSearchCV(pipeline, {"codedregressor__l2": penalties}, cv=3, n_jobs=2).fit(X, y)
    pipeline = make_pipeline(StandardScaler(), Ridge())
    theirs = GridSearchCV(pipeline, {"ridge__alpha": 60 * penalties}, cv=3).fit(X, y)
    assert_close(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"])


def test_exposures_are_routed_through_cross_validation():
    X, y = make_problem("poisson", rows=200, width=3)
    years, design, expected = np.linspace(0.5, 2, 200), sm.add_constant(X), []
    for train, test in KFold(2).split(X):
        known = sm.GLM(y[train], design[train], sm.families.Poisson(), exposure=years[train]).fit()
        expected.append(r2_score(y[test], known.predict(design[test], exposure=years[test])))
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = CodedRegressor(loss="poisson", tol=1e-9).set_fit_request(exposure=True)
        estimator.set_score_request(exposure=True)
        assert_close(cross_val_score(estimator, X, y, cv=2, params={"exposure": years}), expected)
    with pytest.raises(InputError, match="trained with an exposure"):
        estimator.fit(X, y, exposure=years).predict(X)


def test_a_fit_that_stops_short_warns():
    with pytest.warns(ConvergenceWarning, match="reached `max_iter` after 2 iterations"):
        CodedClassifier(optimizer="gd", max_iter=2).fit(*make_problem("logistic"))


def test_a_loss_of_the_other_kind_is_refused():
    with pytest.raises(InputError, match="loss='logistic' is for CodedClassifier"):
        CodedRegressor(loss="logistic").fit(*make_problem("logistic"))


def test_only_the_estimators_need_scikit_learn():
    script = (
        "import sys; sys.modules['sklearn'] = None; import wgc_mpi; "
        "print(wgc_mpi.fit_arrays([[0], [1], [2]], [1, 3, 5]).coef.round(3)); "
        "import wgc_mpi.estimators"
    )
    output = run_job(None, "-c", script).output
    assert "[2.]" in output and "pip install 'wgc_mpi[sklearn]'" in output


ON_RANKS = """
import pickle
import numpy as np
from mpi4py import MPI
from sklearn.model_selection import GridSearchCV
from wgc_mpi.estimators import CodedRegressor

comm = MPI.COMM_WORLD.Dup()
X = np.random.default_rng(0).standard_normal((200, 3))
y = X @ [1, 2, 3]
search = GridSearchCV(CodedRegressor(comm=comm), {"l2": [1, 0]}, cv=2).fit(X, y)
best = search.best_estimator_
assert best.comm is comm
assert len(set(comm.allgather(best.model_.summary["train_seconds"]))) == 1  # one fit for all
copied = pickle.loads(pickle.dumps(best))
assert copied.comm is None and best.comm is comm
assert np.allclose(copied.predict(np.eye(3)), [1, 2, 3])
try:
    best.fit(X * (np.nan if comm.rank == 1 else 1), y)
except ValueError as error:
    problems = comm.gather("NaN" in str(error))
    if comm.rank == 0:
        print("refused on", sum(problems))
"""


@pytest.mark.mpi
def test_on_a_communicator():
    assert "refused on 2" in run_job(2, "-c", ON_RANKS, check=True).output


def test_a_table_with_text_is_read_as_fit_arrays_reads_it():
    table = make_table()
    X, new = table[["x", "g", "size"]], new_rows()[["size", "g", "x"]]
    found = CodedRegressor(loss="poisson", l2=0.01).fit(X, table.y)
    expected = fit_arrays(X, table.y, Settings(loss="poisson", l2=0.01))
    assert found.predict(new).tolist() == expected.predict(new).tolist()
    assert found.feature_names_in_.tolist() == list(X) and len(found.coef_) == 7
    with pytest.raises(ValueError, match="must be a table"):
        found.predict(np.ones((2, 3)))
    classifier = CodedClassifier(formula="g ~ . + log(u)", drop=["town"]).fit(table, table.g)
    assert set(classifier.predict(table.drop(columns="g"))) == set("abc")


def test_a_search_by_deviance_takes_the_exposure_from_the_table():
    table, formulas = make_table(), ["~ x", "~ bs(x, df=5) + g * u"]
    search = GridSearchCV(
        CodedRegressor(loss="poisson"),
        {"formula": formulas},
        scoring="neg_mean_poisson_deviance",
        cv=[(np.arange(2000), np.arange(2000, 3000))],
        error_score="raise",
    ).fit(table.drop(columns="y"), table.y, exposure="years")
    test = table[2000:]
    means = reference("x", table[:2000]).predict(test, exposure=test.years)
    score = search.cv_results_["mean_test_score"][0]
    assert score == pytest.approx(-mean_poisson_deviance(test.y, means))
    assert search.best_params_ == {"formula": formulas[1]}


@pytest.mark.parametrize("class_weight", ["balanced", {"b": 5}])
@pytest.mark.parametrize("labels", ["ab", "abc"])
def test_class_weights_and_log_probabilities_are_scikit_learns(class_weight, labels):
    table = make_table(400)
    X, y = (
        table[["x", "y"]].to_numpy(),
        np.array(list(labels))[table.y.to_numpy() // 3 % len(labels)],
    )
    ours = CodedClassifier(class_weight=class_weight, tol=1e-10).fit(X, y, table.u)
    theirs = LogisticRegression(C=np.inf, class_weight=class_weight, tol=1e-12, solver="newton-cg")
    expected = theirs.fit(X, y, table.u).predict_log_proba(X)
    np.testing.assert_allclose(ours.predict_log_proba(X), expected, atol=1e-5)
    assert np.isfinite(ours.predict_log_proba(1e6 * X)).all()


def test_a_text_column_may_start_with_many_numbers():
    table = pd.DataFrame({"grade": pd.Categorical(["1"] * 1500 + ["a"] * 500)})
    y = np.repeat([2.0, 5.0], [1500, 500])
    np.testing.assert_allclose(CodedRegressor().fit(table, y).predict(table), y)
