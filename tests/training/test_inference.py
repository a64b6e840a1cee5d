"""Coefficients, standard errors and deviances of every family, against statsmodels."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
import statsmodels.formula.api as smf

import wgc_mpi
from mpi_jobs import TRAIN, run_job
from reference import Case, draw_targets, table_of
from wgc_mpi import InputError, Settings, fit_arrays
from wgc_mpi.runs.model import statistics_of

LOG = sm.families.links.Log()
FAMILIES = {
    "squared": (sm.families.Gaussian(), {}),
    "logistic": (sm.families.Binomial(), {}),
    "poisson": (sm.families.Poisson(), {}),
    "gamma": (sm.families.Gamma(LOG), {}),
    "tweedie": (sm.families.Tweedie(LOG, var_power=1.3), {"power": 1.3}),
    "negative-binomial": (sm.families.NegativeBinomial(alpha=0.7), {"dispersion": 0.7}),
}
COVARIANCES = {"classical": "nonrobust", "robust": "HC0"}


def make(loss, rows=1500, width=12, density=1.0):
    rng = np.random.default_rng(1)
    X = (1 + rng.standard_normal((rows, width))) * (rng.random((rows, width)) < density)
    offset = rng.normal(0, 0.5, rows)
    z = X @ rng.normal(0, 0.2, (width, 3)) + 0.3 + offset[:, None]
    return X * np.geomspace(1e-2, 1e3, width), draw_targets(rng, loss, z), offset


def errors_of(model):
    return statistics_of(model).std_error


def with_ones(X):
    return np.column_stack([X, np.ones(len(X))])


def assert_matches(model, best):
    np.testing.assert_allclose(table_of(model)[0], best.params, rtol=1e-5)
    np.testing.assert_allclose(errors_of(model)[0], best.bse, rtol=1e-5)


@pytest.mark.parametrize("is_plain", [True, False], ids=["dense", "sparse-weights-offset"])
@pytest.mark.parametrize("kind", COVARIANCES)
@pytest.mark.parametrize("loss", FAMILIES)
def test_every_family_matches_statsmodels(loss, kind, is_plain):
    X, y, offset = make(loss, density=1 if is_plain else 0.07)
    weights, offset = (None, None) if is_plain else (1 + np.arange(len(y)) % 4, offset)
    family, options = FAMILIES[loss]
    rows, given = (
        X if is_plain else scipy.sparse.csr_array(X),
        {"loss": loss, "tol": 1e-9, **options},
    )
    model = fit_arrays(rows, y, Settings(standard_errors=kind, **given), weights, offset)
    own = {"family": family, "offset": offset, "var_weights": weights}
    best = sm.GLM(y, with_ones(X), **own).fit(tol=1e-13, cov_type=COVARIANCES[kind])
    assert_matches(model, best)
    assert model.summary["deviance"] == pytest.approx(best.deviance, rel=1e-8)
    null = sm.GLM(y, np.ones((len(y), 1)), **own).fit(tol=1e-13).deviance
    assert model.summary["deviance_explained"] == pytest.approx(1 - best.deviance / null, abs=1e-8)
    plain = fit_arrays(rows, y, Settings(**given), weights, offset)
    assert model.summary["rounds"] == plain.summary["rounds"] + 1


@pytest.mark.parametrize("kind", COVARIANCES)
def test_softmax_is_measured_from_its_first_class(kind):
    X, y, _ = make("softmax", width=4)
    model = fit_arrays(X, y, Settings(loss="softmax", standard_errors=kind, tol=1e-9))
    best = sm.MNLogit(y, with_ones(X)).fit(disp=False, tol=1e-13, cov_type=COVARIANCES[kind])
    assert model.summary["standard_errors"]["reference_class"] == "0"
    assert not table_of(model)[0].any() and np.isnan(errors_of(model)[0]).all()
    np.testing.assert_allclose(table_of(model)[1:], best.params.T, rtol=1e-5)
    np.testing.assert_allclose(errors_of(model)[1:], best.bse.T, rtol=1e-5)
    assert model.summary["deviance_explained"] == pytest.approx(best.prsquared, abs=1e-6)


@pytest.mark.parametrize("dispersion", [4e-4, 0.3, 20])
def test_the_dispersion_is_the_likeliest(dispersion):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 3))
    mean = np.exp(X @ [0.3, -0.2, 0.1]) / dispersion**0.8
    y = rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, len(X)))
    model = fit_arrays(X, y, Settings(loss="negative-binomial"))
    found = np.append(table_of(model), model.summary["dispersion"])
    best = sm.NegativeBinomial(y, with_ones(X)).fit(found * 1.001, "newton", disp=False)
    np.testing.assert_allclose(found, best.params, rtol=1e-5)


def test_counts_without_excess_variance_give_poissons_model(capsys):
    X = np.random.default_rng(0).standard_normal((500, 2))
    y = np.round(np.exp(1 + X @ [0.3, -0.2]))
    model = fit_arrays(X, y, Settings(loss="negative-binomial"))
    best = sm.GLM(y, with_ones(X), sm.families.Poisson()).fit(tol=1e-13)
    np.testing.assert_allclose(table_of(model)[0], best.params, rtol=1e-5)
    assert "no more than Poisson" in capsys.readouterr().err


@pytest.mark.parametrize("loss", ["gamma", "tweedie"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_targets_unit_moves_only_the_intercept(loss, unit):
    X, y, _ = make(loss)
    plain, scaled = (fit_arrays(X, y * u, Settings(loss=loss, tol=1e-8)) for u in (1, unit))
    np.testing.assert_allclose(scaled.coef, plain.coef, rtol=1e-5)
    assert scaled.summary["converged"]
    assert scaled.intercept - plain.intercept == pytest.approx(np.log(unit))


@pytest.fixture
def policies():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"age": rng.uniform(18, 80, 900)})
    table["region"] = rng.choice(["east", "north", "west"], len(table))
    table["fuel"] = rng.choice(["diesel", "petrol"], len(table))
    table["y"] = rng.gamma(3, np.exp(table.age / 50 + 0.4 * (table.region == "west")))
    return table


@pytest.mark.parametrize("intercept", [True, False])
def test_levels_have_a_reference_and_aliases_are_named(policies, intercept):
    table = policies.assign(
        months=12 * policies.age, west=1.0 * (policies.region == "west"), no=0.0
    )
    given = Settings(loss="gamma", standard_errors="classical", intercept=intercept, tol=1e-9)
    model = fit_arrays(table, "y", given)
    formula = "y ~ region + fuel + age" + " - 1" * (not intercept)
    best = smf.glm(formula, policies, family=FAMILIES["gamma"][0]).fit(tol=1e-13)
    said = model.summary["standard_errors"]
    assert said["reference_levels"] == ["region=east"] * intercept + ["fuel=diesel"]
    assert said["aliased_features"] == ["months", "west", "no"]
    found = pd.DataFrame(
        {"coef": table_of(model)[0], "error": errors_of(model)[0]},
        [*model.feature_names, "Intercept"],
    )
    names = [name.replace("[T.", "=").replace("[", "=").strip("]") for name in best.params.index]
    np.testing.assert_allclose(found.loc[names], np.c_[best.params, best.bse], rtol=1e-5)
    assert found.drop(names).error.isna().all() and not found.drop(names).coef.any()
    np.testing.assert_allclose(model.predict(table), best.predict(policies), rtol=1e-6)
    plain = fit_arrays(table, "y", Settings(loss="gamma", intercept=intercept, tol=1e-9))
    assert model.summary["rounds"] <= plain.summary["rounds"] + 2


def test_nearly_collinear_features_keep_their_digits():
    years = np.random.default_rng(0).uniform(1990, 2020, 400)
    X, y = years[:, None] ** [1, 2, 3], np.sin(years / 9) + np.cos(7 * years)
    model = fit_arrays(X, y, Settings(standard_errors="classical"))
    rows = with_ones(X)
    r = np.linalg.qr(rows / (sizes := rows.max(axis=0)), mode="r")
    expected = np.linalg.norm(np.linalg.inv(r), axis=1) / sizes
    expected *= np.linalg.norm(model.predict(X) - y) / (len(y) - 4) ** 0.5
    np.testing.assert_allclose(errors_of(model)[0], expected, rtol=1e-4)


@pytest.mark.parametrize("loss", ["poisson", "softmax"])
def test_a_ridge_gives_the_spread_of_the_shrunken_contrasts(policies, loss):
    table = policies.assign(y=policies.y.round() % 3, age=policies.age / 50)
    model = fit_arrays(table, "y", Settings(loss=loss, l2=0.05, standard_errors="robust", tol=1e-9))
    X = pd.get_dummies(table.drop(columns="y")).to_numpy(float)
    case, rows = Case(X, table.y.to_numpy(), loss, l2=0.05), with_ones(X)
    theta = case.optimum(np.zeros_like(table_of(model)))
    _, slopes, bends = case.terms(rows @ theta.T)
    hessian = np.einsum("iab,ij,ik->ajbk", bends, rows, rows).reshape(theta.size, -1)
    hessian += np.diag(np.tile([0.05 * len(X)] * 6 + [0], len(theta)))
    scores = (slopes[:, :, None] * rows[:, None]).reshape(len(X), -1)
    levels = np.eye(7)
    levels[1:4, 1] -= 1
    levels[4:6, 4] -= 1
    levels[6, [1, 4]] = 1
    contrasts = np.kron(np.eye(len(theta)) - np.eye(1, len(theta)) * (loss == "softmax"), levels)
    expected = np.linalg.norm(contrasts @ np.linalg.pinv(hessian, 1e-12) @ scores.T, axis=1)
    np.testing.assert_allclose(table_of(model).ravel(), contrasts @ theta.ravel(), atol=1e-7)
    np.testing.assert_allclose(np.nan_to_num(errors_of(model)).ravel(), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"l1": 0.1}, "picks the features"),
        ({"l1": "auto"}, "picks the features"),
        ({"rho": 2}, "comes from the sample"),
        ({"code": "expander"}, "those of a sample"),
    ],
)
def test_misleading_errors_are_refused_at_once(settings, reason):
    with pytest.raises(InputError, match=reason):
        Settings(standard_errors="robust", **settings)


def test_an_active_bound_is_refused_and_the_model_kept(policies, wgc, tmp_path):
    policies.to_csv(table := tmp_path / "t.csv", index=False)
    flags = table, "--target", "y", "--standard-errors", "robust", "--bounds", tmp_path / "b.csv"
    (tmp_path / "b.csv").write_text("feature,lower,upper\nage,,0.01\n")
    done = wgc("train", *flags, "--out", tmp_path / "held")
    assert done.status == 2 and "a bound holds age" in done.output
    assert wgc_mpi.load_model(tmp_path / "held").coef[0] == 0.01
    assert (tmp_path / "held/coefficients.csv").read_text().startswith("feature,coef\n")
    (tmp_path / "b.csv").write_text("feature,lower,upper\nage,0,\n")
    assert wgc("train", *flags, "--out", tmp_path / "free").status == 0
    best = smf.ols("y ~ age + region + fuel", policies).fit(cov_type="HC0")
    found = errors_of(wgc_mpi.load_model(tmp_path / "free"))[0, 0]
    assert found == pytest.approx(best.bse["age"], rel=1e-6)


def test_a_reference_never_moves_a_coefficient_past_its_bound(policies, tmp_path):
    (tmp_path / "b.csv").write_text("feature,lower,upper\nregion,-0.25,0.25\n")
    given = Settings(loss="gamma", l2=1e-3, standard_errors="robust", bounds=tmp_path / "b.csv")
    model = fit_arrays(policies, "y", given)
    assert "move region=west out of bounds" in model.summary["standard_errors"]["refused"]
    assert np.abs(model.coef[1:4]).max() < 0.25


def test_the_dispersion_counts_weights_as_rows_and_says_so(capsys):
    (X, y, _), given = make("negative-binomial", 300, 2), Settings(loss="negative-binomial")
    counts = np.arange(len(y)) % 3
    repeated = fit_arrays(X.repeat(counts, 0), y.repeat(counts), given).summary["dispersion"]
    assert not capsys.readouterr().err
    assert fit_arrays(X, y, given, counts).summary["dispersion"] == pytest.approx(repeated, 1e-5)
    assert "for w equal rows" in capsys.readouterr().err


def test_counts_of_only_zero_have_no_deviance_to_explain():
    model = fit_arrays(np.arange(20.0)[:, None], np.zeros(20), Settings(loss="poisson"))
    assert model.summary["deviance_explained"] is None


def test_info_knows_a_run_whose_targets_were_refused(policies, wgc, tmp_path):
    policies.assign(y=policies.y - 50).to_csv(table := tmp_path / "t.csv", index=False)
    assert wgc("train", table, "--loss", "gamma", "--out", tmp_path / "run").status == 2
    assert "unfinished and without a checkpoint" in wgc("info", tmp_path / "run").output


def test_separated_classes_get_no_errors():
    X = np.arange(40.0)[:, None]
    model = fit_arrays(X, X[:, 0] > 20, Settings(standard_errors="classical"))
    assert errors_of(model) is None and "separated" in model.summary["standard_errors"]["refused"]


class LogCosh(wgc_mpi.Loss):
    name, metric_name = "log-cosh", "mean absolute error"

    def value_and_slope(self, z, y):
        return np.logaddexp(z - y, y - z), np.tanh(z - y)

    def prediction_error(self, prediction, y):
        return np.abs(prediction - y)


def test_a_loss_of_ones_own_has_its_metric_and_robust_errors(tmp_path, wgc):
    X, y, _ = make("squared", width=3)
    dataset = wgc_mpi.prepare_arrays(X, y, tmp_path / "set", test_rows=300, shuffle=False)
    given = Settings(standard_errors="robust", tol=1e-9)
    model = wgc_mpi.fit(dataset, given, custom_loss=LogCosh(), out=tmp_path / "run")
    residuals, rows = model.predict(X) - y, with_ones(X)[:-300]
    assert model.summary["test_error"] == pytest.approx(np.abs(residuals[-300:]).mean())
    assert "test mean absolute error" in wgc("info", tmp_path / "run").output
    slopes = np.tanh(residuals[:-300])
    influence = np.linalg.solve(rows.T * (1 - slopes**2) @ rows, rows.T * slopes)
    np.testing.assert_allclose(errors_of(model)[0], np.linalg.norm(influence, axis=1), rtol=1e-4)
    with pytest.raises(InputError, match="need a likelihood"):
        fit_arrays(X, y, Settings(standard_errors="classical"), custom_loss=LogCosh())


@pytest.mark.parametrize(
    ("settings", "least", "words"),
    [
        ({"loss": "gamma"}, 0, "above 0"),
        ({"loss": "tweedie"}, -1, "at least 0"),
        ({"loss": "negative-binomial"}, -1, "at least 0"),
        ({"loss": "tweedie", "power": 2}, 1, "below 2"),
        ({"loss": "gamma", "power": 1.5}, 1, "is for the tweedie loss"),
        ({"dispersion": 1}, 1, "is for the negative-binomial loss"),
    ],
)
def test_what_a_family_cannot_take_is_refused(settings, least, words):
    with pytest.raises(InputError, match=words):
        fit_arrays(np.arange(9.0)[:, None], np.arange(9.0) + least, Settings(**settings))


def test_errors_can_be_added_to_a_finished_run_whose_metric_is_the_deviance(tmp_path):
    X, y, _ = make("tweedie")
    dataset = wgc_mpi.prepare_arrays(X, y, tmp_path / "set", test_rows=300, shuffle=False)
    given, run = {"loss": "tweedie", "power": 1.3, "tol": 1e-9}, tmp_path / "run"
    wgc_mpi.fit(dataset, Settings(**given), out=run)
    wgc_mpi.fit(dataset, Settings(**given, standard_errors="classical"), out=run, resume=True)
    model, family = wgc_mpi.load_model(run), FAMILIES["tweedie"][0]
    assert_matches(model, sm.GLM(y[:-300], with_ones(X[:-300]), family).fit(tol=1e-13))
    deviance = family.deviance(y[-300:], model.predict(X[-300:]))
    assert model.summary["test_error"] == pytest.approx(deviance / 300)
    with pytest.raises(InputError, match=r"was 1\.3 and is now 1\.5"):
        wgc_mpi.fit(dataset, Settings(loss="tweedie"), out=run, resume=True)


@pytest.mark.mpi
def test_errors_and_the_dispersion_do_not_wait_for_a_sleeper(policies, tmp_path):
    table = policies.assign(y=policies.y.round(), years=np.linspace(0.5, 2, len(policies)))
    table.assign(months=12 * table.age).to_parquet(tmp_path / "t.parquet")
    flags = "--target y --exposure years --loss negative-binomial --standard-errors robust"
    flags += " --stragglers 1 --slow-workers 1 --slow-seconds 600"
    run_job(
        4, *TRAIN, tmp_path / "t.parquet", *flags.split(), "--out", tmp_path / "run", check=True
    )
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    formula, exposure = "y ~ age + region + fuel", table.years
    start = smf.negativebinomial(formula, table, exposure=exposure).fit(disp=False)
    joint = start.model.fit(start.params, "newton", disp=False, tol=1e-13)
    assert summary["dispersion"] == pytest.approx(joint.params["alpha"], rel=1e-5)
    assert summary["standard_errors"]["aliased_features"] == ["months"]
    family = sm.families.NegativeBinomial(alpha=summary["dispersion"])
    best = smf.glm(formula, table, family=family, exposure=exposure).fit(cov_type="HC0", tol=1e-13)
    with (tmp_path / "run/coefficients.csv").open() as file:
        row = next(row for row in csv.DictReader(file) if row["feature"] == "fuel=petrol")
    found = [float(row[column]) for column in ("coef", "std_error", "z", "p_value")]
    expected = [c["fuel[T.petrol]"] for c in (best.params, best.bse, best.tvalues, best.pvalues)]
    np.testing.assert_allclose(found, expected, rtol=1e-4)
