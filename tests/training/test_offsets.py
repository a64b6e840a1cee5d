"""Offsets and exposures, from every kind of input to a model and its predictions."""

import re

import h5py
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse

from mpi_jobs import TRAIN, read_summary, read_theta, run_job
from support import assert_one_message, read_all, read_test_rows, theta_of
from wgc_mpi import InputError, Settings, fit, fit_arrays, load_model, prepare_arrays
from wgc_mpi.dataset.manifest import Manifest

ROWS = 400
POISSON = Settings(loss="poisson", tol=1e-9)
FLAGS = ("--loss", "poisson", "--tol", 1e-9, "--offset", "shift", "--exposure", "years")

rng = np.random.default_rng(0)
X = rng.standard_normal((ROWS, 3))
SHIFT, YEARS = 0.3 * X[:, 0] + rng.normal(0, 0.3, ROWS), rng.uniform(0.2, 9, ROWS)
TOTAL = SHIFT + np.log(YEARS)
Y = rng.poisson(np.exp(X @ [0.3, -0.2, 0.1] + TOTAL)) * 1.0
TABLE = pd.DataFrame(
    {"a": X[:, 0], "years": YEARS, "b": X[:, 1], "y": Y, "shift": SHIFT, "c": X[:, 2]}
)


def reference(rows=slice(None), y=Y, family=None, **keywords):
    keywords = keywords or {"offset": SHIFT[rows], "exposure": YEARS[rows]}
    design = sm.add_constant(X[rows], prepend=False)
    return sm.GLM(y[rows], design, family or sm.families.Poisson(), **keywords).fit(tol=1e-13)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def save(folder, form):
    path = folder / f"data.{form}"
    if form == "csv":
        TABLE.to_csv(path, index=False, sep=";", decimal=",")
    elif form == "parquet":
        TABLE.to_parquet(path, row_group_size=50)
    elif form == "xlsx":
        TABLE.to_excel(path, index=False)
    elif form == "npz":
        np.savez(path, X=X, y=Y, shift=SHIFT, years=YEARS)
    else:
        with h5py.File(path, "w") as file:
            file.update({"X": X, "y": Y, "shift": SHIFT[None], "years": YEARS})
    return path


@pytest.fixture(scope="module")
def model():
    return fit_arrays(TABLE, "y", POISSON, offset="shift", exposure="years")


@pytest.mark.parametrize("way", ["raw", "shards"])
@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx", "npz", "h5"])
def test_files_are_fitted_and_predicted(wgc, tmp_path, small_shards, form, way):
    path, run, out = save(tmp_path, form), tmp_path / "run", tmp_path / "out.csv"
    if way == "shards":
        assert wgc("prepare", path, *FLAGS[4:], "--out", tmp_path / "set").status == 0
        job = wgc("train", tmp_path / "set", *FLAGS[:4], "--out", run)
    else:
        job = wgc("train", path, *FLAGS, "--out", run)
    assert job.status == 0, job.output
    assert_close(read_theta(run), reference().params)
    assert wgc("predict", run, path, "--out", out).status == 0
    assert_close(pd.read_csv(out)["prediction"], reference().fittedvalues)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_arrays_with_weights(loss, is_sparse):
    families = {"squared": sm.families.Gaussian(), "logistic": sm.families.Binomial()}
    y, weights = Y > 4 if loss == "logistic" else Y, 1 + np.arange(ROWS) % 3
    rows = sparse.csr_array(X) if is_sparse else X
    model = fit_arrays(rows, y, Settings(loss=loss, tol=1e-9), weights, TOTAL)
    known = reference(y=y * 1.0, family=families.get(loss), offset=TOTAL, freq_weights=weights)
    assert_close(theta_of(model), known.params)
    means = (
        model.predict_proba(rows, TOTAL)[:, 1]
        if model.classes is not None
        else model.predict(rows, TOTAL)
    )
    assert_close(means, known.fittedvalues)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_offsets_follow_their_rows_into_shards(tmp_path, small_shards, is_sparse):
    rows = sparse.csr_array(X) if is_sparse else X
    numbers = np.arange(ROWS)
    prepare_arrays(rows, numbers, tmp_path, weights=YEARS, offset=TOTAL, test_rows=70)
    for batch in (read_all(tmp_path), read_test_rows(tmp_path)):
        assert batch.offsets.tolist() == TOTAL[batch.targets.astype(int)].tolist()
        assert batch.weights.tolist() == YEARS[batch.targets.astype(int)].tolist()


@pytest.mark.parametrize("source", ["memory", "shards"])
def test_a_sample_has_its_offsets(tmp_path, source):
    """The targets fit exactly, so any sample gives the same model."""
    y, settings = X @ [1, 2, 3] + 4 + 9 * TOTAL, Settings(rho=2, partitions=4, tol=1e-9)
    if source == "memory":
        model = fit_arrays(X, y, settings, offset=9 * TOTAL)
    else:
        model = fit(prepare_arrays(X, y, tmp_path / "set", offset=9 * TOTAL), settings)
    assert_close(theta_of(model), [1, 2, 3, 4])
    assert model.summary["sample_check"]["excess_loss"] < 1e-9


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_test_rows_are_scored_with_their_offsets(wgc, tmp_path, form):
    flags = *FLAGS[2:], "--loss", "squared", "--test-rows", 100, "--no-shuffle"
    assert wgc("train", save(tmp_path, form), *flags, "--out", tmp_path / "run").status == 0
    theta = reference(slice(300), family=sm.families.Gaussian(), offset=TOTAL[:300]).params
    errors = (X @ theta[:-1] + theta[-1] + TOTAL - Y)[300:]
    assert_close(read_summary(tmp_path / "run")["test_error"], np.sqrt(np.mean(errors**2)))


def test_rows_without_an_exposure_are_refused_or_dropped():
    table = TABLE.assign(years=np.where(np.arange(ROWS) < 30, np.nan, YEARS))
    with pytest.raises(InputError, match="row 1, column 'years': the exposure is missing"):
        fit_arrays(table, "y", POISSON, offset="shift", exposure="years")
    model = fit_arrays(table, "y", POISSON, offset="shift", exposure="years", missing="mean")
    assert_close(theta_of(model), reference(slice(30, None)).params)


def test_later_files_may_order_their_columns_otherwise(wgc, tmp_path):
    TABLE[:200].to_csv(first := tmp_path / "1.csv", index=False)
    TABLE[200:].iloc[:, ::-1].to_csv(second := tmp_path / "2.csv", index=False)
    flags = *FLAGS[:4], "--offset", 5, "--exposure", 2, "--out", tmp_path / "run"
    assert wgc("train", first, second, *flags).status == 0
    assert_close(read_theta(tmp_path / "run"), reference().params)
    TABLE.drop(columns="years").to_csv(second, index=False)
    assert_one_message(wgc("train", first, second, *flags, "--overwrite"), 2, "no column 'years'")


@pytest.mark.parametrize("in_place", [(), ("--in-place",)])
def test_a_fingerprint_tells_the_roles_apart(wgc, tmp_path, in_place):
    path, prints = save(tmp_path, "h5"), set()
    uses = [(), *((role, "years") for role in ("--weights", "--offset", "--exposure"))]
    for flags in [*uses, ("--offset", "shift")]:
        wgc("prepare", path, *flags, *in_place, "--overwrite", "--out", tmp_path / "set")
        prints.add(Manifest.load(tmp_path / "set").fingerprint)
        assert "every checksum matches" in wgc("info", tmp_path / "set", "--verify").output
    assert len(prints) == 5


def test_ways_to_give_a_prediction_its_offsets(model):
    means, bare = reference().fittedvalues, TABLE[["a", "b", "c"]]
    assert model.feature_names == ["a", "b", "c"]
    assert_close(model.predict(TABLE), means)
    assert_close(model.predict(X, SHIFT, YEARS), means)
    assert_close(model.predict(bare.assign(shift=SHIFT, t=YEARS), exposure="t"), means)
    assert_close(model.predict(TABLE.assign(years=np.nan), exposure=1), means / YEARS)
    assert_close(model.predict(bare, offset=0, exposure=1), means / np.exp(TOTAL))


@pytest.mark.parametrize(
    ("rows", "terms", "words"),
    [
        (X, {}, "trained with the offset 'shift', which is not here; pass `offset`"),
        (X, {"offset": 0}, "such as exposure=1"),
        (TABLE.drop(columns="years"), {}, "the exposure 'years', which is not here"),
        (TABLE.assign(years=-1), {}, "row 1: the exposure is -1; it must be positive"),
        (TABLE.assign(shift=np.nan), {}, "row 1: the offset is missing"),
        (TABLE, {"offset": SHIFT[1:]}, "400 rows, but offset has 399 values"),
        (TABLE, {"offset": np.inf}, "the offset is inf"),
        (TABLE, {"offset": "a"}, "'a', which is a feature"),
        (TABLE, {"offset": [None] * ROWS}, "must be numbers"),
        (X, {"offset": "shift", "exposure": 1}, "a matrix and not a table"),
    ],
)
def test_predictions_that_are_refused(model, rows, terms, words):
    with pytest.raises(InputError, match=re.escape(words)):
        model.predict(rows, **terms)


def test_predicting_files_that_differ_from_training(wgc, tmp_path):
    run, new, out = tmp_path / "run", tmp_path / "new.csv", tmp_path / "out.csv"

    def predict(table, *flags, header=True):
        table.to_csv(new, index=False, header=header)
        job = wgc("predict", run, new, *flags, "--out", out)
        if job.status == 0:
            assert_close(pd.read_csv(out)["prediction"], reference().fittedvalues)
        return job

    wgc("train", save(tmp_path, "csv"), *FLAGS, "--out", run)
    renamed = TABLE.rename(columns={"years": "t"})
    assert_one_message(predict(renamed), 2, "the exposure 'years', which is not here")
    assert predict(renamed, "--exposure", "t").status == 0
    assert predict(TABLE.drop(columns="y"), header=False).status == 0
    assert predict(TABLE.iloc[:, [1, 0, 2, 4, 5]], "--exposure", 1, header=False).status == 0
    assert_one_message(predict(TABLE[["a", "b", "c"]], header=False), 2, "trained with the offset")
    np.save(tmp_path / "X.npy", X)
    assert_one_message(wgc("predict", run, tmp_path / "X.npy", "--out", out), 2, "not here")

    wgc("train", save(tmp_path, "npz"), *FLAGS, "--overwrite", "--out", run)
    assert predict(TABLE).status == 0
    assert_close(load_model(run).predict(TABLE.drop(columns="y")), reference().fittedvalues)
    dataset = prepare_arrays(X, Y, tmp_path / "set", offset=SHIFT, exposure=YEARS)
    fit(dataset, POISSON, out=run, overwrite=True)
    assert_one_message(predict(TABLE[["a", "b", "c"]]), 2, "trained with an offset")
    assert predict(TABLE, *FLAGS[4:]).status == 0


@pytest.mark.parametrize(
    ("form", "flags", "words"),
    [
        ("csv", "--exposure shift", "; it must be positive and finite"),
        ("npz", "--exposure shift", "; it must be positive and finite"),
        ("csv", "--offset nothing", "no column 'nothing' for --offset"),
        ("npz", "--offset nothing", "has no array 'nothing'"),
        ("csv", "--offset y", "the target 'y' is also in --offset"),
        ("npz", "--offset y", "the target 'y' is also in --offset"),
        ("csv", "--offset shift --drop shift", "the offset 'shift' is also in --drop"),
    ],
)
def test_training_that_is_refused(wgc, tmp_path, form, flags, words):
    job = wgc("train", save(tmp_path, form), *flags.split(), "--out", tmp_path / "run")
    assert_one_message(job, 2, words)


def test_info_names_the_roles(wgc, tmp_path):
    shown = wgc("info", save(tmp_path, "csv"), *FLAGS[4:], "--drop", "a:b").output
    assert re.search(r"years +number.*, exposure", shown) and re.search("shift.*, offset", shown)
    assert "the exposure is 'years'" in wgc("info", save(tmp_path, "npz"), *FLAGS[4:]).output


@pytest.mark.mpi
def test_under_mpirun(tmp_path):
    flags = *FLAGS, "--stragglers", 1, "--out", tmp_path / "run"
    run_job(3, *TRAIN, save(tmp_path, "parquet"), *flags, check=True)
    assert_close(read_theta(tmp_path / "run"), reference().params)
