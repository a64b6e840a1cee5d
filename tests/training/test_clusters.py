"""Clustered standard errors and the covariance matrix, against statsmodels."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import statsmodels.api as sm
import statsmodels.formula.api as smf

from mpi_jobs import TRAIN, run_job
from reference import draw_targets
from training.test_inference import FAMILIES, errors_of, make, with_ones
from transports import train_on
from wgc_mpi import InputError, Settings, fit, fit_arrays, load_model, prepare_arrays
from wgc_mpi.engine.transports.simulated import SimulatedTransport

CLUSTERED = {"standard_errors": "cluster", "tol": 1e-9}
FLAGS = ("--standard-errors", "cluster", "--tol", 1e-9)


def clusters_for(rows):
    """The first lie in runs, so that only some span partitions. The second are scattered."""
    rng = np.random.default_rng(2)
    return np.column_stack([np.sort(rng.integers(90, size=rows)), rng.integers(60, size=rows)])


def reference(model, groups):
    return model.fit(tol=1e-13, cov_type="cluster", cov_kwds={"groups": groups})


def assert_covariance(found, expected):
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(found / scale, expected / scale, atol=1e-6)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    state, year = clusters_for(900).T
    frame = pd.DataFrame({"x": rng.normal(size=900), "kind": rng.choice(list("abc"), 900)})
    frame["y"] = frame.x * (1 + rng.normal(size=90)[state]) + rng.normal(size=900)
    return frame.assign(state=[f"s{number}" for number in state], year=1950 + year)


def expected_of(table, *names):
    groups = np.column_stack([pd.factorize(table[name])[0] for name in names]).squeeze()
    return reference(smf.ols("y ~ x + kind", table), groups)


def assert_matches(model, best):
    errors = dict(zip(*map(model.coefficient_table().get, ("feature", "std_error")), strict=True))
    assert list(errors) == ["x", "kind=a", "kind=b", "kind=c", "intercept"]
    found = [errors[name] for name in ("intercept", "kind=b", "kind=c", "x")]
    np.testing.assert_allclose(found, best.bse, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("ways", [1, 2])
@pytest.mark.parametrize("loss", FAMILIES)
def test_every_family_matches_statsmodels(loss, ways):
    X, y, offset = make(loss, width=5, density=1 if ways == 1 else 0.1)
    (family, options), groups = FAMILIES[loss], clusters_for(len(y))[:, :ways].squeeze()
    weights, rows = 1 + np.arange(len(y)) % 4, X if ways == 1 else scipy.sparse.csr_array(X)
    settings = Settings(loss=loss, partitions=4, **CLUSTERED, **options)
    model = fit_arrays(rows, y, settings, weights, offset, cluster=groups)
    best = reference(sm.GLM(y, with_ones(X), family, offset, var_weights=weights), groups)
    np.testing.assert_allclose(errors_of(model)[0], best.bse, rtol=1e-6)
    assert_covariance(model.covariance(), best.cov_params())


def test_softmax_has_the_covariance_between_its_classes():
    X, y, _ = make("softmax", width=3)
    groups = clusters_for(len(y))[:, 1]
    model = fit_arrays(X, y, Settings(loss="softmax", **CLUSTERED), cluster=groups)
    own = {"disp": False, "cov_type": "cluster", "cov_kwds": {"groups": groups}}
    best = sm.MNLogit(y, with_ones(X)).fit(tol=1e-13, **own)
    assert np.isnan(model.covariance()[:4]).all()
    assert_covariance(model.covariance()[4:, 4:], best.cov_params())


@pytest.mark.parametrize(("kind", "theirs"), [("classical", "nonrobust"), ("robust", "HC0")])
def test_the_other_kinds_keep_their_covariance_too(table, wgc, tmp_path, kind, theirs):
    table[["x", "kind", "y"]].to_csv(path := tmp_path / "t.csv", index=False)
    assert wgc("train", path, "--standard-errors", kind, "--out", tmp_path / "run").status == 0
    found, order = load_model(tmp_path / "run").covariance(), [4, 2, 3, 0]
    best = smf.ols("y ~ x + kind", table).fit(cov_type=theirs)
    assert_covariance(found[np.ix_(order, order)], best.cov_params().to_numpy())
    assert np.isnan(found[1]).all() and np.isnan(found[:, 1]).all()


def test_a_model_without_errors_has_no_covariance():
    with pytest.raises(InputError, match="no covariance"):
        fit_arrays(*make("squared")[:2]).covariance()


@pytest.mark.parametrize("form", ["csv", "parquet", "shards", "in place", "two files"])
def test_files_and_datasets_carry_text_and_numbers(table, wgc, tmp_path, form):
    source = [tmp_path / ("t.parquet" if form == "parquet" else "t.csv")]
    table.to_parquet(source[0]) if form == "parquet" else table.to_csv(source[0], index=False)
    if form == "two files":  # in another order of columns, and with years such as 1950.0
        table[:400].to_csv(source[0], index=False)
        source.append(tmp_path / "u.csv")
        table[400:].astype({"year": float}).iloc[:, ::-1].to_csv(source[1], index=False)
    source += ["--cluster", "state,year"]
    if form in ("shards", "in place"):
        how = ["--in-place"] * (form == "in place")
        assert (
            "state, with 90 values" in wgc("prepare", *source, *how, "--out", tmp_path / "d").output
        )
        source = [tmp_path / "d"]
    job = wgc("train", *source, *FLAGS, "--partitions", 5, "--out", run := tmp_path / "run")
    assert job.status == 0 and "warning" not in job.output, job.output
    assert_matches(load_model(run), expected_of(table, "state", "year"))
    assert "clustered by state (90 clusters) and year (60 clusters)" in wgc("info", run).output
    table[["x", "kind"]].to_csv(new := tmp_path / "new.csv", index=False)
    assert wgc("predict", run, new, "--out", tmp_path / "p.csv").status == 0


def test_python_takes_names_and_values(table, tmp_path):
    best, settings, bare = (
        expected_of(table, "state", "year"),
        Settings(**CLUSTERED),
        table.iloc[:, :3],
    )
    dates = pd.to_datetime(table.year.astype(str), format="%Y")
    for names in ("state,year", ["state", "year"]):
        assert_matches(fit_arrays(table, "y", settings, cluster=names), best)
    for values in ([list(table.state), dates], (both := table[["state", "year"]]), pa.table(both)):
        assert_matches(fit_arrays(bare, "y", settings, cluster=values), best)
    dataset = prepare_arrays(bare, "y", tmp_path, cluster=2**62 + table.year.to_numpy())
    assert_matches(fit(dataset, settings), expected_of(table, "year"))


def test_named_arrays_have_clusters_too(wgc, tmp_path):
    X, y, _ = make("squared", width=2)
    np.savez(path := tmp_path / "a.npz", X=X, y=y, firm=(groups := clusters_for(len(y))[:, 1]))
    assert wgc("prepare", path, "--cluster", "firm", "--out", tmp_path / "d").status == 0
    errors = errors_of(fit(tmp_path / "d", Settings(**CLUSTERED)))[0]
    np.testing.assert_allclose(errors, reference(sm.OLS(y, with_ones(X)), groups).bse, rtol=1e-6)


@pytest.mark.parametrize("code", ["reed-solomon", "staggered"])
def test_many_clusters_take_several_rounds_and_outlast_a_sleeper(
    table, tmp_path, monkeypatch, code
):
    monkeypatch.setattr("wgc_mpi.fitting.inference.clusters._ROUND_VALUES", 100)
    monkeypatch.setattr("wgc_mpi.glm.clusters._TABLE_VALUES", 100)
    dataset = prepare_arrays(table, "y", tmp_path / "d", cluster="state,year")
    slow = {"code": code, "stragglers": 1, "slow_workers": 1, "slow_seconds": 50.0, "partitions": 4}
    model = train_on(
        transport := SimulatedTransport(4), dataset, tmp_path / "r", **slow, **CLUSTERED
    )
    assert_matches(model, expected_of(table, "state", "year"))
    assert transport.now() < 50


@pytest.mark.mpi
def test_clusters_span_real_ranks(table, tmp_path):
    table.to_csv(path := tmp_path / "t.csv", index=False)
    flags = [
        "--cluster",
        "state,year",
        "--stragglers",
        "1",
        "--slow-workers",
        "1",
        "--slow-seconds",
        "600",
    ]
    run_job(4, *TRAIN, path, *flags, *FLAGS, "--out", tmp_path / "run", check=True)
    assert_matches(load_model(tmp_path / "run"), expected_of(table, "state", "year"))


def test_rows_without_weight_and_separated_rows_make_no_cluster():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(60), 10)
    X = np.column_stack([rng.normal(size=600), groups < 3])
    y = draw_targets(rng, "poisson", X[:, :1]) * (groups >= 3)
    settings, kept = Settings(loss="poisson", **CLUSTERED), (groups >= 3) & (groups < 55)
    model = fit_arrays(X, y, settings, groups < 55, cluster=groups)
    best = reference(sm.GLM(y[kept], with_ones(X[kept, :1]), sm.families.Poisson()), groups[kept])
    np.testing.assert_allclose(errors_of(model)[0, ::2], best.bse, rtol=1e-5)
    assert model.summary["standard_errors"]["clusters"] == {"cluster": 52}


def test_few_clusters_and_a_negative_variance_are_warned_of(capsys):
    first, second = np.tile([[0, 0, 1, 1], [0, 1, 0, 1]], 10)
    x = np.random.default_rng(0).normal(size=(40, 1))
    model = fit_arrays(
        x, 5.0 * (first ^ second) + x[:, 0], Settings(**CLUSTERED), cluster=[first, second]
    )
    warnings = capsys.readouterr().err
    assert "only 2 clusters" in warnings and "variance is negative" in warnings
    assert "intercept" in model.summary["standard_errors"]["negative_variance_features"]
    assert np.isnan(errors_of(model)[0, -1])


def test_other_clusters_are_added_to_a_finished_run(table, wgc, tmp_path):
    table.to_csv(path := tmp_path / "t.csv", index=False)
    common = "train", path, "--resume", "--tol", 1e-9, "--out", tmp_path / "run"
    assert wgc(*common, "--drop", "state,year").status == 0
    for name, other in (("state", "year"), ("year", "state")):
        assert wgc(*common, "--drop", other, "--cluster", name, *FLAGS).status == 0
        assert_matches(load_model(tmp_path / "run"), expected_of(table, name))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "need --cluster"),
        ("--cluster nation", "no column 'nation' for --cluster"),
        ("--cluster state,year,kind", "at most 2 columns"),
        ("--cluster state,state", "'state' twice"),
        ("--cluster y", "also the target"),
        ("--cluster gappy", "line 4, column 'gappy': the cluster is missing"),
        ("--cluster world --missing drop", "all rows are in one cluster of 'world'"),
    ],
)
def test_bad_clusters_are_refused(table, wgc, tmp_path, flags, words):
    more = {"gappy": table.state.mask(table.index == 2, "NA")} if "gappy" in flags else {}
    table.assign(world=1, **more).to_csv(path := tmp_path / "t.csv", index=False)
    job = wgc("train", path, *flags.split(), *FLAGS, "--out", tmp_path / "run")
    assert job.status == 2 and words in job.output, job.output
