"""Absorbed effects, against statsmodels with a dummy for each level and against dense formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import linprog

import wgc_mpi
from mpi_jobs import TRAIN, run_job
from reference import draw_targets
from support import SHARED, needs_shared
from training.test_inference import FAMILIES
from transports import train_on
from wgc_mpi import InputError, Settings, fit, fit_arrays, load_model, prepare_arrays
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.estimators import CodedRegressor
from wgc_mpi.native import levels

EFFECTS, FEATURES = ["worker", "firm", "year"], ["x", "u"]
ABSORB = ("--absorb", "worker,firm,year")
KINDS = {"classical": "nonrobust", "robust": "HC0", "cluster": "cluster"}


def panel(loss="squared", rows=1200, workers=40):
    rng = np.random.default_rng(3)
    worker, year = rng.integers(workers, size=rows), rng.integers(4, size=rows)
    firm = np.where(rng.random(rows) < 0.3, rng.integers(8, size=rows), worker % 8)
    effects = 0.4 * rng.normal(size=workers)[worker] + 0.3 * rng.normal(size=8)[firm] + 0.1 * year
    x, u = rng.normal(size=rows) + effects, 1000 + 50 * rng.normal(size=rows)
    y = draw_targets(rng, loss, (0.4 * x - 0.004 * (u - 1000) + effects)[:, None])
    names = {"worker": worker + 10**12, "firm": [f"f{number}" for number in firm], "year": year}
    return pd.DataFrame({"x": x, **names, "u": u, "y": y})


def dummies(table, features=FEATURES, effects=EFFECTS):
    levels = pd.get_dummies(table[effects].astype(str), drop_first=True)
    return np.column_stack([table[features], np.ones(len(table)), levels]).astype(float)


def absorbing(table, reading=(), **settings):
    return fit_arrays(table, "y", Settings(**settings), **{"absorb": EFFECTS, **dict(reading)})


def errors_of(model):
    return np.array(model.coefficient_table()["std_error"][:-1])


def assert_least_squares(model, table):
    best = sm.OLS(table.y, dummies(table)).fit()
    assert model.feature_names == FEATURES
    np.testing.assert_allclose(model.coef, best.params[:2], rtol=1e-6)
    np.testing.assert_allclose(model.predict(table), best.fittedvalues, atol=1e-4)
    return best


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("loss", FAMILIES)
def test_every_family_matches_a_dummy_for_each_level(loss, kind):
    table, (family, options) = panel(loss), FAMILIES[loss]
    weights, groups = 1 + table.index % 3, table.index % 70
    offset = 0.3 * np.cos(table.index.to_numpy())
    sides = {"weights": weights, "offset": offset, "cluster": groups if kind == "cluster" else None}
    model = absorbing(table, sides, loss=loss, standard_errors=kind, partitions=3, **options)
    own = {"cov_kwds": {"groups": groups}} if kind == "cluster" else {}
    glm = sm.GLM(table.y, dummies(table), family, offset, var_weights=weights)
    best = glm.fit(tol=1e-12, cov_type=KINDS[kind], **own)
    assert model.summary["converged"] and model.summary["iterations"] < 15
    np.testing.assert_allclose(model.coef, best.params[:2], rtol=1e-5)
    np.testing.assert_allclose(errors_of(model), best.bse[:2], rtol=2e-5)
    np.testing.assert_allclose(model.covariance()[0, 1], best.cov_params().iloc[0, 1], rtol=1e-3)
    z = dummies(table) @ best.params + offset
    np.testing.assert_allclose(model.decision_function(table, offset), z, atol=1e-4)
    assert model.summary["deviance"] == pytest.approx(best.deviance, rel=1e-7)


@pytest.mark.parametrize("clusters", [["worker"], ["team"], ["team", "year"]])
def test_nested_levels_and_singletons_do_not_count(clusters):
    table = panel(workers=400).assign(team=lambda table: table.worker % 90)
    reading = {"cluster": clusters, "drop": ["team"] * ("team" not in clusters)}
    model = absorbing(table, reading, standard_errors="cluster", partitions=4)
    kept = table[table.duplicated("worker", keep=False)]
    assert len(kept) < len(table)
    levels = dummies(kept, [])
    within = kept[[*FEATURES, "y"]].to_numpy()
    within = within - levels @ np.linalg.lstsq(levels, within, rcond=None)[0]
    groups = np.column_stack([pd.factorize(kept[name])[0] for name in clusters]).squeeze()
    best = sm.OLS(within[:, 2], within[:, :2]).fit(cov_type="cluster", cov_kwds={"groups": groups})
    counted = 2 + 8 + 3 * ("year" not in clusters)  # the features, the firms and the other years
    factor = ((len(kept) - 2) / (len(kept) - counted)) ** 0.5
    np.testing.assert_allclose(errors_of(model), best.bse * factor, rtol=1e-5)


@needs_shared
def test_trade_agreements_have_their_published_effect(wgc, tmp_path):
    flags = "--target trade --loss poisson --absorb exp_year,imp_year,pair --cluster pair"
    flags += " --standard-errors cluster"
    job = wgc("train", SHARED / "gravity.csv.gz", *flags.split(), "--out", tmp_path)
    model = load_model(tmp_path)
    assert "dropped 7 levels" in job.output and "28482 rows count" in job.output
    assert model.coef == pytest.approx([0.557185], abs=1e-6)
    assert errors_of(model) == pytest.approx([0.1158], abs=5e-5)


@pytest.mark.parametrize("loss", ["poisson", "logistic"])
def test_levels_that_separate_are_dropped_in_turn(loss):
    table = panel(loss)
    first, second = (table.worker == worker for worker in table.worker.unique()[:2])
    # Once the first worker's zeros are gone, the new firm has only ones.
    table.loc[first, "y"], table.loc[second, "y"] = 0, 1
    table.loc[(first | second) & (table.year == 0), "firm"] = "new"
    table.loc[second & (table.year == 1), "y"] = 0
    dropped = first | ((table.firm == "new") & (loss == "logistic"))
    model, kept = absorbing(table, loss=loss, standard_errors="classical"), table[~dropped]
    best = sm.GLM(kept.y, dummies(kept), FAMILIES[loss][0]).fit(tol=1e-12)
    found = model.summary["absorbed"]
    assert found["dropped_levels"] == {"worker": 1, "firm": int(loss == "logistic"), "year": 0}
    assert (found["dropped_rows"], found["rows"]) == (dropped.sum(), len(kept))
    np.testing.assert_allclose(
        [model.coef, errors_of(model)], [best.params[:2], best.bse[:2]], 1e-5
    )
    assert model.summary["deviance"] == pytest.approx(best.deviance)
    np.testing.assert_allclose(model.predict(table[dropped]), table.y[dropped], atol=1e-9)


def test_a_feature_that_separates_leaves_the_others_their_errors():
    table = panel("poisson")
    table["ban"] = 1.0 * ((table.y == 0) & (table.index % 9 == 0))
    model, kept = absorbing(table, loss="poisson", standard_errors="robust"), table[table.ban == 0]
    best = sm.GLM(kept.y, dummies(kept), sm.families.Poisson()).fit(tol=1e-12, cov_type="HC0")
    assert model.summary["standard_errors"]["infinite_features"] == ["ban"]
    np.testing.assert_allclose(errors_of(model), [*best.bse[:2], np.nan], rtol=1e-3)


def test_two_levels_that_separate_together_leave_the_features_alone():
    table = panel("poisson")
    # Raising the new firm and lowering the new worker changes only rows without counts.
    table.loc[:19, "worker"], table.loc[:9, "firm"], table.loc[10:19, "y"] = 1, "new", 0
    model, kept = (
        absorbing(table, loss="poisson", standard_errors="robust"),
        table.drop(range(10, 20)),
    )
    X = dummies(kept.replace({"firm": {"new": "f0"}}))  # as it is the same rows as the new worker
    best = sm.GLM(kept.y, X, sm.families.Poisson()).fit(tol=1e-12, cov_type="HC0")
    assert model.summary["converged"] and model.summary["absorbed"]["dropped_by_pairs"] == 10
    np.testing.assert_allclose(
        [model.coef, errors_of(model)], [best.params[:2], best.bse[:2]], 1e-3
    )


@pytest.mark.parametrize("depth", [1, 30])
@pytest.mark.parametrize("loss", ["poisson", "logistic"])
def test_two_columns_lose_the_rows_that_a_linear_program_separates(monkeypatch, loss, depth):
    monkeypatch.setattr("wgc_mpi.fitting.separating_levels._DEEPEST_SEARCH", depth)
    rng = np.random.default_rng(1)
    worker = rng.integers(80, size=400)
    firm = np.where(rng.random(400) < 0.1, rng.integers(40, size=400), worker % 40)
    y = draw_targets(rng, loss, np.full((400, 1), -0.5))
    table = pd.DataFrame({"worker": worker, "firm": firm, "y": y})
    model = absorbing(table, {"absorb": ["worker", "firm"]}, loss=loss, partitions=3)
    # Find a move of the effects that harms no row, and gives as many as it can a gain of 1.
    gains = dummies(table, [], ["worker", "firm"]) * np.where(y > 0, 1, -1)[:, None]
    may_gain, width = (y == 0) | (loss == "logistic"), gains.shape[1]
    limits = np.block([[-gains, np.eye(400)], [gains[~may_gain], np.zeros((sum(~may_gain), 400))]])
    bounds = [(None, None)] * width + [(0, int(may)) for may in may_gain]
    best = linprog([0] * width + [-1] * 400, limits, np.zeros(len(limits)), bounds=bounds)
    assert model.summary["converged"] and model.summary["absorbed"]["dropped_by_pairs"]
    assert model.summary["absorbed"]["dropped_rows"] == round(-best.fun)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_features_that_the_effects_determine_are_aliased(wgc, tmp_path, loss):
    table = panel(loss)
    born = 1960 + table.worker % 17
    table = table.assign(age=2000 + table.year - born, both=table.x + born, kind=list("abc") * 400)
    table.assign(sex=np.where(born % 2, "f", "m")).to_csv(path := tmp_path / "t.csv", index=False)
    aliases = "aliased, and so shown as 0: age, both, sex=f, sex=m"
    common = "train", path, *ABSORB, "--loss", loss, "--resume", "--out", (run := tmp_path / "run")
    assert aliases in wgc(*common).output
    assert aliases in wgc(*common, "--standard-errors", "classical").output
    table = table.assign(b=table.kind == "b", c=table.kind == "c")
    best = sm.GLM(table.y, dummies(table, [*FEATURES, "b", "c"]), FAMILIES[loss][0]).fit(tol=1e-12)
    found = pd.read_csv(run / "coefficients.csv", index_col="feature")
    estimated = ["x", "u", "kind=b", "kind=c"]
    np.testing.assert_allclose(found.loc[estimated].T[:2], [best.params[:4], best.bse[:4]], 2e-5)
    assert not found.coef.drop([*estimated, "intercept"]).any()
    shown = wgc("info", run).output
    assert "absorbed: worker (40 levels), firm (8 levels), year (4 levels)" in shown
    assert "reference levels: kind=a" in shown and "firm=" not in shown


def test_a_feature_that_the_effects_all_but_determine_is_estimated():
    table = panel()
    table["u"] = table.worker % 7 + 1e-3 * np.sin(table.index) + table.x
    model = absorbing(table, standard_errors="classical")
    best = sm.OLS(table.y, dummies(table)).fit()
    np.testing.assert_allclose(
        [model.coef, errors_of(model)], [best.params[:2], best.bse[:2]], 1e-4
    )


@pytest.mark.parametrize("has_room", [True, False])
@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_penalties_and_bounds_spare_the_effects(tmp_path, monkeypatch, loss, has_room):
    monkeypatch.setattr("wgc_mpi.fitting.absorbed_columns._MOST_FEATURES", 100 * has_room)
    table = panel(loss).assign(noise=np.sin(np.arange(1200)), kind=list("abc") * 400)
    (bounds := tmp_path / "bounds.csv").write_text("feature,lower,upper\nx,,0.2\n")
    model = absorbing(table, loss=loss, l1=0.03, l2=0.1, bounds=bounds, tol=1e-8)
    X = pd.get_dummies(table[[*FEATURES, "noise", "kind"]]).to_numpy(float)
    residuals = (model.predict(table) - table.y).to_numpy()
    slopes, coef = residuals @ X / len(X) + 0.1 * model.coef, model.coef
    assert np.abs(residuals @ dummies(table, [])).max() < 1e-4
    assert coef[0] == 0.2 and slopes[0] < -0.03 and coef[1] and not coef[2]
    in_use = np.flatnonzero(coef[1:]) + 1
    np.testing.assert_allclose(slopes[in_use], -0.03 * np.sign(coef[in_use]), atol=1e-5)
    assert (np.abs(slopes[coef == 0]) <= 0.03).all()


def test_a_ridge_has_the_errors_of_the_shrunken_estimate():
    table = panel()
    model, X = absorbing(table, l2=0.5, standard_errors="robust"), dummies(table)
    bread = np.linalg.inv(X.T @ X + np.diag(0.5 * len(X) * (np.arange(X.shape[1]) < 2)))
    scores = X * (table.y - X @ (coef := bread @ X.T @ table.y)).to_numpy()[:, None]
    np.testing.assert_allclose(model.coef, coef[:2], rtol=1e-6)
    expected = (bread @ scores.T @ scores @ bread)[:2, :2]
    np.testing.assert_allclose(model.covariance()[:2, :2], expected, rtol=1e-4)


@pytest.mark.parametrize("loss", ["squared", "gamma"])
def test_a_search_chooses_the_penalty_of_the_features(loss):
    table = panel(loss)
    model = absorbing(table, loss=loss, l2=[1e-3, 1e3])
    assert model.summary["l2"] == 1e-3
    np.testing.assert_allclose(model.coef, absorbing(table, loss=loss, l2=1e-3).coef, rtol=1e-5)


def test_the_dispersion_and_an_exposure_go_with_effects():
    table = panel("negative-binomial").assign(years=np.linspace(1, 2, 1200))
    model = absorbing(table, {"exposure": "years"}, loss="negative-binomial")
    X = dummies(table.assign(u=table.u / 1000 - 1))
    family = sm.families.NegativeBinomial(alpha=(found := model.summary["dispersion"]))
    start = sm.GLM(table.y, X, family, exposure=table.years).fit().params
    joint = sm.NegativeBinomial(table.y, X, exposure=table.years)
    best = joint.fit(np.append(start, found), "newton", disp=False).params.to_numpy()
    np.testing.assert_allclose([model.coef[0], found], best[[0, -1]], rtol=1e-5)


def test_a_loss_of_ones_own_goes_with_effects():
    class Smooth(wgc_mpi.Loss):
        name = "smooth"

        def value_and_slope(self, z, y):
            return np.hypot(1, z - y) - 1, (z - y) / np.hypot(1, z - y)

    table = panel()
    model = absorbing(table, {"custom_loss": Smooth()}, standard_errors="robust")
    X, residuals = dummies(table), model.decision_function(table) - table.y.to_numpy()
    scores = X * (residuals / np.hypot(1, residuals))[:, None]
    bread = np.linalg.inv(X.T / np.hypot(1, residuals) ** 3 @ X)
    assert np.abs(bread @ scores.sum(axis=0)).max() < 1e-4
    np.testing.assert_allclose(
        errors_of(model), np.diag(bread @ scores.T @ scores @ bread)[:2] ** 0.5, 1e-3
    )


@pytest.mark.parametrize("form", ["csv", "parquet", "shards", "in place", "absorbed later"])
def test_files_and_datasets_give_the_same_model(wgc, tmp_path, form):
    table, source = panel(), [tmp_path / ("t.parquet" if form == "parquet" else "t.csv")]
    table.to_parquet(source[0]) if form == "parquet" else table.to_csv(source[0], index=False)
    source += ["--categorical", "worker,year"] if form == "absorbed later" else ABSORB
    if form not in ("csv", "parquet"):
        how = ["--in-place"] * (form == "in place")
        assert wgc("prepare", *source, *how, "--out", tmp_path / "d").status == 0
        source = [tmp_path / "d", *ABSORB * (form == "absorbed later")]
    job = wgc("train", *source, "--standard-errors", "classical", "--out", run := tmp_path / "run")
    assert job.status == 0 and "warning" not in job.output, job.output
    best = assert_least_squares(model := load_model(run), table)
    np.testing.assert_allclose(errors_of(model), best.bse[:2], rtol=1e-5)
    assert list(pd.read_csv(run / "coefficients.csv").feature) == [*FEATURES, "intercept"]
    assert wgc("predict", run, source[0], "--out", tmp_path / "p.csv").status == 0
    found = pd.read_csv(tmp_path / "p.csv").prediction
    np.testing.assert_allclose(np.sort(found), np.sort(best.fittedvalues), atol=1e-4)


def test_the_report_says_what_was_absorbed(wgc, tmp_path):
    dataset = prepare_arrays(panel(), "y", tmp_path / "d", absorb=EFFECTS, cluster="worker")
    fit(dataset, Settings(standard_errors="cluster"), out=tmp_path / "run")
    page = tmp_path / "r.html"
    assert wgc("report", tmp_path / "run", "--out", page).status == 0
    text = page.read_text()
    assert "Absorbed: worker (40 levels)" in text and "clustered by worker" in text
    assert "firm=" not in text


def test_effects_have_a_mean_of_zero_which_an_unseen_level_gets():
    table = panel()
    model = fit_arrays(table, "y", Settings(absorb="worker,firm,year"))
    effects = pd.DataFrame(
        {n: table[n].astype(str).map(e) for n, e in model.absorbed_effects().items()}
    )
    np.testing.assert_allclose(effects.mean(), 0, atol=1e-12)
    without_firm = table[FEATURES] @ model.coef + model.intercept + effects.worker + effects.year
    np.testing.assert_allclose(model.predict(table.assign(firm="unseen")), without_firm)


def test_test_rows_are_only_scored(wgc, tmp_path):
    table = panel("poisson", workers=200)
    table.to_csv(path := tmp_path / "t.csv", index=False)
    flags = "--loss poisson --test-rows 200 --no-shuffle --divide-by 4 --standard-errors classical"
    assert wgc("train", path, *ABSORB, *flags.split(), "--out", tmp_path / "run").status == 0
    model, kept, test = load_model(tmp_path / "run"), table[:1000], table[1000:]
    kept = kept[kept.groupby("worker").y.transform("any")]
    best = sm.GLM(kept.y, dummies(kept), sm.families.Poisson()).fit(tol=1e-12)
    expected = 4 * np.array([best.params[:2], best.bse[:2]])
    np.testing.assert_allclose([model.coef, errors_of(model)], expected, rtol=2e-5)
    error = np.sqrt(np.mean((model.predict(test) - test.y) ** 2))
    assert model.summary["test_error"] == pytest.approx(error)


def test_a_run_resumes_only_with_the_same_effects(tmp_path):
    dataset = prepare_arrays(panel("poisson"), "y", tmp_path / "d", categorical=EFFECTS)
    given, run = {"loss": "poisson", "absorb": EFFECTS}, {"out": tmp_path / "run", "resume": True}
    assert not fit(dataset, Settings(max_iter=2, **given), **run).summary["converged"]
    with pytest.raises(InputError, match="was worker,firm,year and is now firm"):
        fit(dataset, Settings(loss="poisson", absorb=["firm"]), **run)
    resumed, whole = fit(dataset, Settings(**given), **run), fit(dataset, Settings(**given))
    np.testing.assert_allclose(resumed.coef, whole.coef, rtol=1e-9)


def test_a_chain_of_firms_is_solved():
    """Each worker links two neighbouring firms, which is the worst case for the iteration."""
    rng, worker = np.random.default_rng(0), np.repeat(np.arange(150), 4)
    firm = worker + np.tile([0, 0, 1, 1], 150)
    table = pd.DataFrame({"x": rng.normal(size=600), "u": rng.normal(size=600) + firm})
    table = table.assign(worker=worker, firm=firm, year=0, y=table.x + firm + rng.normal(size=600))
    assert_least_squares(absorbing(table), table)


@pytest.mark.parametrize("code", ["reed-solomon", "staggered"])
def test_all_rounds_outlast_a_sleeper(tmp_path, code):
    table = panel("poisson", workers=200)
    dataset = prepare_arrays(table, "y", tmp_path / "d", absorb=EFFECTS, cluster="firm,worker")
    given = {"loss": "poisson", "standard_errors": "cluster"}
    slow = {"code": code, "stragglers": 1, "slow_workers": 1, "slow_seconds": 50.0, "partitions": 4}
    model = train_on(transport := SimulatedTransport(4), dataset, tmp_path / "r", **slow, **given)
    alone = fit(dataset, Settings(**given))
    assert model.summary["absorbed"] == alone.summary["absorbed"] and transport.now() < 50
    np.testing.assert_allclose([model.coef, errors_of(model)], [alone.coef, errors_of(alone)], 1e-5)


@pytest.mark.mpi
def test_real_ranks_absorb(tmp_path):
    (table := panel()).to_parquet(path := tmp_path / "t.parquet")
    flags = [
        "--standard-errors",
        "robust",
        "--stragglers",
        "1",
        "--slow-workers",
        "1",
        "--slow-seconds",
        "600",
    ]
    run_job(4, *TRAIN, path, *ABSORB, *flags, "--out", tmp_path / "run", check=True)
    best = assert_least_squares(model := load_model(tmp_path / "run"), table)
    np.testing.assert_allclose(errors_of(model), best.HC0_se[:2], rtol=1e-5)


def test_an_install_without_a_compiler_gets_the_same_model(monkeypatch):
    table = panel().assign(kind=list("abc") * 400)
    given = {"reading": {"cluster": "worker"}, "standard_errors": "cluster"}
    native = absorbing(table, **given)
    monkeypatch.setattr(levels, "compiled", None)
    np.testing.assert_allclose(absorbing(table, **given).covariance(), native.covariance(), 1e-4)


def test_effects_alone_are_a_model_and_rows_without_a_level_are_left_out():
    table = panel()[["firm", "y"]]
    model = fit_arrays(
        table.assign(firm=table.firm.mask(table.index < 5)), "y", absorb="firm", missing="mean"
    )
    means = table[5:].groupby("firm").y.transform("mean")
    assert model.coef.size == 0
    np.testing.assert_allclose(model.predict(table[5:]), means, atol=1e-9)


def test_an_exact_fit_gets_no_errors():
    table = panel().assign(y=lambda table: table.x + table.worker % 5 + table.year)
    assert (
        "exactly"
        in absorbing(table, standard_errors="robust").summary["standard_errors"]["refused"]
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--absorb nation", "no column 'nation' for --absorb"),
        ("--absorb y --target y", "also the target"),
        ("--absorb year --weights year", "a side column of numbers"),
        ("--absorb year --target firm", "softmax"),
        ("--absorb year --rho 2", "--rho"),
        ("--absorb year --no-intercept", "the effects include one"),
        ("--absorb year --optimizer gd", "needs newton"),
        ("--absorb year --loss poisson --l2 auto", "would separate within the folds"),
        ("--absorb gappy", "line 4, column 'gappy': the absorbed level is missing"),
        ("--absorb twin --loss logistic", "separate all rows"),
    ],
)
def test_what_cannot_be_absorbed_is_refused(wgc, tmp_path, flags, words):
    table = panel("logistic", rows=200)
    more = {"gappy": table.firm.mask(table.index == 2, "NA")} if "gappy" in flags else {}
    table.assign(twin=table.y, **more).to_csv(path := tmp_path / "t.csv", index=False)
    job = wgc("train", path, *flags.split(), "--out", tmp_path / "run")
    assert job.status == 2 and words in job.output, job.output


def test_a_dataset_must_have_the_levels_of_every_row(tmp_path):
    table = panel(rows=200)
    dataset = prepare_arrays(table.assign(firm=table.firm.shift()), "y", tmp_path, missing="zero")
    for name, words in (("year", "no text column 'year'"), ("firm", "has gaps")):
        with pytest.raises(InputError, match=words):
            fit(dataset, Settings(absorb=[name]))


def test_pooled_levels_are_not_absorbed(tmp_path):
    table = panel(rows=200)
    table.loc[:1, "firm"] = ["new", "newer"]
    dataset = prepare_arrays(table, "y", tmp_path, min_count=2)
    with pytest.raises(InputError, match="pooled the rare levels of 'firm'"):
        fit(dataset, Settings(absorb=["firm"]))


def test_matrices_and_estimators_are_told_what_to_use():
    table = panel(rows=200)
    model = absorbing(table)
    with pytest.raises(InputError, match="must be a table"):
        model.predict(np.zeros((2, len(model.feature_names))))
    for settings in ({"absorb": ["year"]}, {"standard_errors": "cluster"}):
        with pytest.raises(InputError, match="use fit_arrays"):
            CodedRegressor(**settings).fit(table[["x", "year"]], table.y)
