"""Standard errors where a fit is saturated, separated, bounded or large, and what they spare."""

import json
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import softmax

from mpi_jobs import TRAIN, run_job
from reference import draw_targets
from support import each_pair
from wgc_mpi import Settings, fit_arrays, load_model
from wgc_mpi.estimators import CodedClassifier, CodedRegressor

COVARIANCES = {"classical": "nonrobust", "robust": "HC0"}
FAMILIES = {
    "logistic": (sm.families.Binomial(), {}),
    "poisson": (sm.families.Poisson(), {}),
    "tweedie": (sm.families.Tweedie(var_power=1.5), {}),
    "negative-binomial": (sm.families.NegativeBinomial(alpha=0.8), {"dispersion": 0.8}),
}


def shops(loss, rows=240):
    rng = np.random.default_rng(5)
    table = pd.DataFrame({"size": rng.normal(size=rows), "town": rng.choice(list("bcd"), rows)})
    z = np.outer(table["size"] + (table.town == "c"), [0.5, 0, -0.5])
    return table.assign(y=draw_targets(rng, loss, z))


def with_closed_town(table, name):
    """Add a level whose rows all have the target 0."""
    closed = pd.DataFrame({"size": np.linspace(-1, 1, 6), "town": name, "y": 0.0})
    return pd.concat([closed, table], ignore_index=True)


def terms_of(model):
    return pd.DataFrame(model.coefficient_table()).set_index("feature")


def assert_like(terms, peer, rtol=1e-4):
    names = [n.replace("[T.", "=").strip("]").replace("Int", "int") for n in peer.params.index]
    found = terms.loc[names, ["coef", "std_error"]]
    np.testing.assert_allclose(found, np.c_[peer.params, peer.bse], rtol=rtol)


def files_of(run):
    return {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}


@each_pair(
    loss=["squared", "poisson", "softmax"],
    kind=list(COVARIANCES),
    l2=[0, 0.3],
    intercept=[True, False],
)
def test_errors_change_no_prediction_for_rows_of_a_new_kind(loss, kind, l2, intercept):
    table = shops(loss).assign(twice=lambda t: 2 * t["size"], always=3.0)
    new = table.assign(town=["z", "b"] * 120, twice=1.0, always=-1.0)
    given = {"loss": loss, "l2": l2, "intercept": intercept}
    plain = fit_arrays(table, "y", Settings(**given))
    model = fit_arrays(table, "y", Settings(standard_errors=kind, **given))
    assert terms_of(model).std_error.notna().any()
    np.testing.assert_array_equal(model.decision_function(new), plain.decision_function(new))


def test_errors_that_are_added_to_a_run_change_no_line_of_its_predictions(wgc, tmp_path):
    table = with_closed_town(shops("poisson"), "a")
    table.to_csv(tmp_path / "old.csv", index=False)
    table.assign(town="z").to_csv(tmp_path / "new.csv", index=False)
    train = "train", tmp_path / "old.csv", "--loss", "poisson", "--out", tmp_path / "run"
    for name, flags in {"a": (), "b": ("--resume", "--standard-errors", "robust")}.items():
        assert wgc(*train, *flags).status == 0
        wgc("predict", tmp_path / "run", tmp_path / "new.csv", "--out", tmp_path / f"{name}.csv")
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()
    assert "separated" in wgc("info", tmp_path / "run").output


@pytest.mark.parametrize(
    ("estimator", "loss"), [(CodedRegressor, "squared"), (CodedClassifier, "softmax")]
)
def test_an_estimators_coefficients_are_those_that_predict(estimator, loss):
    table = shops(loss)
    X = pd.get_dummies(table[["size", "town"]]).to_numpy(float)
    plain, fitted = (estimator(standard_errors=k).fit(X, table.y) for k in (None, "robust"))
    np.testing.assert_array_equal(fitted.coef_, plain.coef_)
    new = np.random.default_rng(0).normal(size=(9, 4))
    expected = new @ fitted.coef_.T + fitted.intercept_
    np.testing.assert_allclose(fitted.model_.decision_function(new), expected)


def test_a_wide_ridge_keeps_its_model_and_gets_the_errors_of_the_dense_formula():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(30, 50)), rng.poisson(2, 30)
    model = fit_arrays(X, y, Settings(loss="poisson", l2=0.5, standard_errors="classical"))
    plain = fit_arrays(X, y, Settings(loss="poisson", l2=0.5))
    np.testing.assert_array_equal(model.predict(-X), plain.predict(-X))
    rows = np.c_[X, np.ones(30)]
    information = rows.T * plain.predict(X) @ rows
    bread = np.linalg.inv(information + np.diag([0.5 * 30] * 50 + [0]))
    expected = np.c_[
        np.r_[plain.coef, plain.intercept], np.diag(bread @ information @ bread) ** 0.5
    ]
    np.testing.assert_allclose(terms_of(model)[["coef", "std_error"]], expected, rtol=1e-6)


@each_pair(loss=["squared", "gamma"], kind=list(COVARIANCES), width=[11, 30], l2=[0, 0.1])
def test_a_saturated_fit_is_refused(loss, kind, width, l2):
    rng = np.random.default_rng(0)
    given = Settings(loss=loss, l2=l2, standard_errors=kind)
    model = fit_arrays(rng.normal(size=(12, width)), rng.gamma(5, size=12), given)
    assert "no more rows than coefficients" in model.summary["standard_errors"]["refused"]
    assert "p_value" not in model.coefficient_table()


@each_pair(loss=["squared", "gamma"], kind=list(COVARIANCES), slope=[0, 0.3])
def test_targets_without_noise_are_refused(loss, kind, slope):
    X = np.random.default_rng(0).normal(size=(50, 3))
    z = 1 + slope * X[:, 0]
    y = z if loss == "squared" else np.exp(z)
    model = fit_arrays(X, y, Settings(loss=loss, standard_errors=kind))
    assert "fits every row exactly" in model.summary["standard_errors"]["refused"]


@each_pair(loss=["squared", "gamma"], l2=[0, 1e-3], lone=["a", "z"])
def test_a_level_of_one_row_gets_no_robust_error(capsys, loss, l2, lone):
    table = shops(loss)
    table.loc[0, "town"] = lone
    model = fit_arrays(table, "y", Settings(loss=loss, l2=l2, standard_errors="robust", tol=1e-9))
    # Everything that is measured from a lone reference rests on its row.
    lacking = ["town=z"] if lone == "z" else ["town=b", "town=c", "town=d", "intercept"]
    assert model.summary["standard_errors"]["exactly_fitted_features"] == lacking
    assert f"no robust error is given for {lacking[0]}" in capsys.readouterr().err
    assert terms_of(model).p_value[lacking].isna().all()
    family = sm.families.Gamma(sm.families.links.Log()) if loss == "gamma" else None
    peer = smf.glm("y ~ size + town", table[1:], family=family).fit(cov_type="HC0", tol=1e-13)
    found = terms_of(model).std_error["size"]
    assert found == pytest.approx(peer.bse["size"], rel=0.02 if l2 else 1e-5)


@pytest.mark.parametrize("l2", [0, 1e-9])
def test_a_level_whose_targets_are_all_equal_gets_no_robust_error(l2):
    table = shops("squared").drop(columns="size")
    table.loc[table.town == "d", "y"] = 0.7
    model = fit_arrays(table, "y", Settings(l2=l2, intercept=False, standard_errors="robust"))
    assert model.summary["standard_errors"]["exactly_fitted_features"] == ["town=d"]


@pytest.mark.parametrize("kind", COVARIANCES)
def test_equal_bounds_make_a_constant(tmp_path, kind):
    table = shops("poisson").assign(floor=np.linspace(0, 1, 240))
    (tmp_path / "b.csv").write_text("feature,lower,upper\nfloor,0.4,0.4\ntown=c,0,0\n")
    given = Settings(loss="poisson", bounds=tmp_path / "b.csv", standard_errors=kind, tol=1e-9)
    model = fit_arrays(table, "y", given)
    table["town"] = pd.Categorical(table.town, list("cbd"))
    peer = smf.poisson("y ~ size + town", table, offset=0.4 * table.floor)
    assert_like(terms_of(model), peer.fit(disp=False, cov_type=COVARIANCES[kind]))
    assert model.summary["standard_errors"]["fixed_features"] == ["town=c", "floor"]
    assert terms_of(model).coef["floor"] == 0.4 and np.isnan(terms_of(model).std_error["floor"])


@each_pair(loss=list(FAMILIES), kind=list(COVARIANCES), closed=["a", "z"])
def test_separated_rows_leave_the_errors_to_the_others(loss, kind, closed):
    """The level "a" would be the reference, were it not separated."""
    table, (family, options) = shops(loss), FAMILIES[loss]
    given = Settings(loss=loss, standard_errors=kind, **options)
    model = fit_arrays(with_closed_town(table, closed), "y", given)
    peer = smf.glm("y ~ size + town", table, family=family)
    assert_like(terms_of(model), peer.fit(cov_type=COVARIANCES[kind], tol=1e-13))
    said = model.summary["standard_errors"]
    assert (said["infinite_features"], said["rows"]) == ([f"town={closed}"], len(table))
    assert np.isnan(terms_of(model).p_value[f"town={closed}"])


@pytest.mark.parametrize("loss", ["poisson", "tweedie"])
def test_a_row_that_a_tiny_value_separates_is_left_out_too(loss):
    whole = with_closed_town(table := shops(loss), "b")
    whole["repairs"] = np.pad(np.geomspace(1e-5, 1, 6), (0, len(table)))
    model = fit_arrays(whole, "y", Settings(loss=loss, standard_errors="classical"))
    assert model.summary["standard_errors"]["rows"] == len(table)
    peer = smf.glm("y ~ size + town", table, family=FAMILIES[loss][0])
    assert_like(terms_of(model), peer.fit(tol=1e-13))


@pytest.mark.parametrize("kind", COVARIANCES)
def test_separated_rows_of_softmax_leave_the_errors_to_the_others(kind):
    table = shops("softmax")
    given = Settings(loss="softmax", standard_errors=kind)
    terms = terms_of(fit_arrays(with_closed_town(table, "a"), "y", given))
    rows = np.c_[table["size"], table.town == "c", table.town == "d", np.ones(len(table))]
    peer = sm.MNLogit(table.y.to_numpy(), rows).fit(disp=False, cov_type=COVARIANCES[kind])
    found = terms[terms["class"] != "0"].loc[["size", "town=c", "town=d", "intercept"]]
    expected = np.c_[peer.params.ravel(), peer.bse.ravel()]
    np.testing.assert_allclose(found[["coef", "std_error"]], expected, rtol=1e-4)
    assert terms.std_error["town=a"].isna().all()


def test_a_ridge_that_spares_the_separating_feature_has_the_errors_of_the_other_rows(tmp_path):
    table = shops("poisson")
    (tmp_path / "f.csv").write_text("feature,factor\ntown,0\n")
    given = {"loss": "poisson", "standard_errors": "robust", "penalty_factors": tmp_path / "f.csv"}
    whole = with_closed_town(table, "z")
    terms = terms_of(fit_arrays(whole, "y", Settings(l2=0.2, **given)))
    rest = fit_arrays(table, "y", Settings(l2=0.2 * len(whole) / len(table), tol=1e-9, **given))
    np.testing.assert_allclose(terms.drop("town=z"), terms_of(rest), rtol=1e-3)


def test_least_squares_tests_by_students_t_also_once_it_is_stored(wgc, tmp_path):
    (table := shops("squared", 12)).to_csv(tmp_path / "t.csv", index=False)
    wgc("train", tmp_path / "t.csv", "--standard-errors", "classical", "--out", tmp_path / "run")
    peer = smf.ols("y ~ size + town", table).fit()
    stored = pd.read_csv(tmp_path / "run/coefficients.csv", index_col="feature")
    for terms in stored, terms_of(model := load_model(tmp_path / "run")):
        assert terms.p_value["size"] == pytest.approx(peer.pvalues["size"], rel=1e-8)
    assert model.summary["standard_errors"]["degrees_of_freedom"] == peer.df_resid
    assert f"{peer.pvalues['town[T.d]']:.4f}" in wgc("info", tmp_path / "run").output


def test_a_line_through_the_origin_has_nists_certified_values():
    """The data set NoInt1 of NIST's Statistical Reference Datasets."""
    x = np.arange(60.0, 71)
    given = Settings(loss="squared", intercept=False, standard_errors="classical")
    model = fit_arrays(x[:, None], x + 70, given)
    found = *terms_of(model).iloc[0][["coef", "std_error"]], model.summary["deviance_explained"]
    assert found == pytest.approx((2.07438016528926, 0.165289256198347e-1, 0.999365492298663))


def test_without_an_intercept_the_null_model_has_only_the_offsets():
    table, offset = shops("poisson"), np.linspace(-1, 1, 240)
    given = Settings(loss="poisson", intercept=False)
    model = fit_arrays(table[["size"]].to_numpy(), table.y, given, offset=offset)
    expected = sm.families.Poisson().deviance(table.y, np.exp(offset))
    assert model.summary["null_deviance"] == pytest.approx(expected)


@pytest.mark.parametrize("kind", COVARIANCES)
def test_unused_columns_cost_no_matrix(kind):
    table, width = shops("squared"), 200_000
    places = np.arange(len(table)), np.full(len(table), 777)
    X = scipy.sparse.csr_array((table["size"], places), (len(table), width))
    tracemalloc.start()
    model = fit_arrays(X, table.y, Settings(standard_errors=kind))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * width
    peer = smf.ols("y ~ size", table).fit(cov_type=COVARIANCES[kind])
    errors = terms_of(model).std_error.dropna()
    assert errors.to_dict() == pytest.approx(
        {"778": peer.bse["size"], "intercept": peer.bse.iloc[0]}
    )


@pytest.mark.parametrize("kind", COVARIANCES)
def test_many_classes_take_one_round_and_match_the_dense_formula(kind):
    rng, classes = np.random.default_rng(0), 30
    X = rng.normal(size=(1500, 2))
    y = draw_targets(rng, "softmax", X @ rng.normal(0, 0.3, (2, classes)))
    model = fit_arrays(X, y, Settings(loss="softmax", standard_errors=kind))
    plain = fit_arrays(X, y, Settings(loss="softmax"))
    assert model.summary["rounds"] == plain.summary["rounds"] + 1
    rows, chances = np.c_[X, np.ones(len(y))], softmax(plain.decision_function(X), axis=1)[:, 1:]
    spread = (chances[:, :, None] * rows[:, None]).reshape(len(y), -1)
    blocks = scipy.linalg.block_diag(*(rows.T * own @ rows for own in chances.T))
    covariance = np.linalg.inv(blocks - spread.T @ spread)
    if kind == "robust":
        slopes = chances - (y[:, None] == np.arange(1, classes))
        influence = (slopes[:, :, None] * rows[:, None]).reshape(len(y), -1) @ covariance
        covariance = influence.T @ influence
    np.testing.assert_allclose(terms_of(model).std_error[3:], covariance.diagonal() ** 0.5, 1e-6)


@each_pair(kind=list(COVARIANCES), convert=[np.asarray, scipy.sparse.csr_array], l2=[0, "auto"])
def test_features_of_only_zero_leave_the_error_of_the_mean(kind, convert, l2):
    X, y = convert(np.zeros((240, 2))), shops("squared").y
    model = fit_arrays(X, y, Settings(l2=l2, standard_errors=kind))
    expected = [np.nan, np.nan, scipy.stats.sem(y, ddof=int(kind == "classical"))]
    np.testing.assert_allclose(terms_of(model).std_error, expected)
    model = fit_arrays(X, y, Settings(l2=l2, intercept=False, standard_errors=kind))
    assert model.summary["standard_errors"]["refused"] == "no coefficient is estimated"


@pytest.mark.parametrize(
    ("widest", "flag", "words"),
    [
        (5, "--resume", "at most 5 coefficients"),
        (5, "--overwrite", "at most 5 coefficients"),
        (50, "--resume", "no more rows than coefficients"),
    ],
)
def test_a_refusal_leaves_a_finished_run_as_it_was(wgc, tmp_path, monkeypatch, widest, flag, words):
    monkeypatch.setattr("wgc_mpi.fitting.inference.information.WIDEST", widest)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 12))).add_prefix("x")
    table.to_csv(tmp_path / "t.csv", index=False)
    train = "train", tmp_path / "t.csv", "--target", "x0", "--l2", 1, "--out", tmp_path / "run"
    assert wgc(*train).status == 0
    before, done = files_of(tmp_path / "run"), wgc(*train, flag, "--standard-errors", "robust")
    assert done.status == 2 and words in done.output
    assert files_of(tmp_path / "run") == before


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_a_regressions_model_holds_no_targets(wgc, tmp_path, loss):
    shops("logistic").eval("y = 73519 + 4 * y").to_csv(tmp_path / "t.csv", index=False)
    assert wgc("train", tmp_path / "t.csv", "--loss", loss, "--out", tmp_path / "run").status == 0
    with h5py.File(tmp_path / "run/model.h5") as file:
        assert "town" in file.attrs["details"] and "73519" not in file.attrs["details"]
        assert set(file) == {"coef", "intercept", "spread"}


@pytest.mark.mpi
def test_a_cluster_with_a_sleeper_finds_the_separated_and_the_lone_level(tmp_path):
    table = shops("negative-binomial")
    table.loc[0, ["town", "y"]] = "z", 3.0
    with_closed_town(table, "a").to_csv(tmp_path / "t.csv", index=False)
    flags = "--loss negative-binomial --standard-errors robust"
    flags += " --stragglers 1 --slow-workers 1 --slow-seconds 600"
    run_job(4, *TRAIN, tmp_path / "t.csv", *flags.split(), "--out", tmp_path / "run", check=True)
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    said = summary["standard_errors"]
    assert (said["infinite_features"], said["exactly_fitted_features"]) == (["town=a"], ["town=z"])
    family = sm.families.NegativeBinomial(alpha=summary["dispersion"])
    peer = smf.glm("y ~ size + town", table[1:], family=family).fit(cov_type="HC0", tol=1e-13)
    assert_like(pd.read_csv(tmp_path / "run/coefficients.csv", index_col="feature"), peer)
