"""One formula on every path from rows to a model: files, datasets, samples and clusters."""

import numpy as np
import pandas as pd
import pytest

from formulas.formula_helpers import (
    TERMS,
    TIGHT,
    assert_predicts_as,
    coefficients,
    fit_terms,
    make_table,
    new_rows,
    reference,
)
from mpi_jobs import TRAIN, run_job, startup_hook
from support import ROOT
from transports import train_on
from wgc_mpi import InputError, Settings, fit, load_model, prepare_arrays
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.runs.model import schema_of

MIXED = "bs(x, df=5) + C(code) * g + log(u):size + cut(u, [1, 2])"
MIXED_THERE = "bs(x, df=5) + C(code) * g + np.log(u):size + C(np.searchsorted([1, 2], u))"
FLAGS = ("--loss", "poisson", "--tol", 1e-11)


@pytest.fixture(scope="module")
def table():
    return make_table()


@pytest.fixture(scope="module")
def file(table, tmp_path_factory):
    table.to_csv(path := tmp_path_factory.mktemp("formula") / "rows.csv", index=False)
    return path


@pytest.fixture(scope="module")
def dataset(table, tmp_path_factory):
    return prepare_arrays(table, "y", tmp_path_factory.mktemp("formula") / "set", exposure="years")


@pytest.mark.parametrize(("number", "terms"), list(enumerate(TERMS)))
def test_one_dataset_serves_every_formula_on_a_cluster(table, dataset, tmp_path, number, terms):
    before = {path: path.stat().st_mtime_ns for path in dataset.iterdir()}
    code = ("reed-solomon", "staggered", "binary")[number % 3]
    given = {"formula": "y ~ " + terms.removesuffix("- years"), "code": code, "stragglers": 1}
    model = train_on(SimulatedTransport(4), dataset, tmp_path, **given, **TIGHT)
    assert_predicts_as(model, reference(TERMS[terms], table))
    assert before == {path: path.stat().st_mtime_ns for path in dataset.iterdir()}
    assert not (tmp_path / "dataset").exists()


@pytest.mark.mpi
@pytest.mark.parametrize("source", ["file", "dataset"])
def test_real_workers_fix_the_same_terms_without_formulaic(table, source, tmp_path, request):
    guard = (
        "import os, sys\nif os.environ.get('PMIX_RANK', '0') != '0': sys.modules['formulaic'] = 0"
    )
    flags = ("--formula", f"y ~ {MIXED} + x:town", *FLAGS, "--out", tmp_path / "run")
    flags += ("--slow-workers", 1, "--slow-seconds", 0.05, "--stragglers", 1)
    flags += ("--exposure", "years") * (source == "file")
    env = startup_hook(tmp_path, guard)
    run_job(4, *TRAIN, request.getfixturevalue(source), *flags, env=env, check=True)
    model, alone = load_model(tmp_path / "run"), fit_terms(f"{MIXED} + x:town", table)
    assert_predicts_as(model, reference(f"{MIXED_THERE} + x:town", table))
    knots = [schema_of(each).formula.terms["variables"][0]["knots"] for each in (model, alone)]
    assert knots[0] == knots[1]


@pytest.mark.mpi
@pytest.mark.slow
def test_frames_on_a_communicator_and_spread_over_it(tmp_path):
    script = f"""
import sys; sys.path.insert(0, {str(ROOT / "tests")!r})
import numpy as np
from mpi4py import MPI
from formulas.formula_helpers import *
comm, table = MPI.COMM_WORLD, make_table()
table["later"] = table.index % 5 == 0
own = table[[0, 700, 701][comm.rank] : [700, 701, 3000][comm.rank]]
for rows, rho in ((table, 1), (own, 1), (own, 2)):
    given, settings = {{"test_column": "later"}}, {{"rho": rho, "partitions": 8, "l2": 1e-4}}
    model = fit_terms({MIXED!r}, rows, given | {{"comm": comm, "local": rows is own}}, **settings)
    alone = fit_terms({MIXED!r}, table, given, **settings)
    np.testing.assert_allclose(model.coef, alone.coef, atol=1e-7)
    found, expected = (list(m.summary["test_metrics"].values()) for m in (model, alone))
    np.testing.assert_allclose(found, expected, rtol=1e-6)
"""
    run_job(3, "-m", "mpi4py", "-c", script, check=True)


@pytest.mark.parametrize("prepared", [False, True])
def test_knots_and_levels_come_from_the_training_rows(table, tmp_path, prepared, small_shards):
    is_test = (table.x > 1.5) | (table.g == "a")
    marked = table.assign(later=is_test)
    if prepared:
        dataset = prepare_arrays(marked, "y", tmp_path, exposure="years", test_column="later")
        model = fit(dataset, Settings(formula=f"y ~ {MIXED}", **TIGHT))
    else:
        model = fit_terms(MIXED, marked, {"test_column": "later"})
    expected = coefficients(fit_terms(MIXED, table[~is_test]))
    assert coefficients(model) == pytest.approx(expected, abs=1e-8)
    assert "g=a" not in expected and expected["g=b"] == 0


@pytest.mark.parametrize("source", ["file", "shards", "pointer", "own dataset"])
def test_predict_needs_only_the_raw_columns(table, file, dataset, tmp_path, wgc, source):
    run, out, reading = tmp_path / "run", tmp_path / "out.csv", ("--exposure", "years")
    wgc("train", file, "--formula", f"y ~ {MIXED}", *reading, *FLAGS, "--out", run)
    if source == "pointer":
        wgc("prepare", file, *reading, "--in-place", "--out", tmp_path / "set")
        wgc("train", tmp_path / "set", "--formula", f"y ~ {MIXED}", *FLAGS, "--out", run / "b")
        run /= "b"
    rows = {"file": file, "shards": dataset, "pointer": tmp_path / "set"}.get(
        source, run / "dataset"
    )
    assert wgc("predict", run, rows, "--out", out).status == 0
    expected = reference(MIXED_THERE, table).fittedvalues
    np.testing.assert_allclose(pd.read_csv(out).prediction, expected, rtol=1e-6)


def test_drop_needs_no_new_dataset(table, dataset, tmp_path, wgc):
    flags = ("--drop", "t*,code", "--drop", "u", "--l2", 0.01, "--out", tmp_path)
    assert wgc("train", dataset, *flags, *FLAGS).status == 0
    model = load_model(tmp_path)
    expected = fit_terms("x + g + size", table, l2=0.01)
    assert coefficients(model) == pytest.approx(coefficients(expected))
    np.testing.assert_allclose(model.predict(new_rows()), expected.predict(new_rows()))
    dotted = fit(dataset, Settings(formula="~ .", drop=["town", "code", "u"], l2=0.01, **TIGHT))
    assert coefficients(dotted) == pytest.approx(coefficients(expected))
    result = wgc("train", dataset, "--drop", "u", "--l2", 0.01, "--resume", "--out", tmp_path)
    assert result.status == 2 and "--drop was" in result.output
    for drop, words in ((["y"], "no feature of the dataset"), (["*"], "leaves no feature")):
        with pytest.raises(InputError, match=words):
            fit(dataset, Settings(drop=drop))


def test_a_sample_says_whose_leverage_it_uses(table, file, tmp_path, wgc):
    flags = ("--formula", f"y ~ {MIXED}", "--exposure", "years", "--rho", 2, "--out", tmp_path)
    result = wgc("train", file, *flags, *FLAGS)
    assert "the leverage is that of the dataset's own columns" in result.output
    model, whole = load_model(tmp_path), fit_terms(MIXED, table)
    assert 0 < model.summary["sample_check"]["excess_share"] < 0.05
    assert np.corrcoef(model.predict(table), whole.predict(table))[0, 1] > 0.97
    assert model.summary["log_likelihood"] == pytest.approx(whole.summary["log_likelihood"], 0.03)


def test_a_resume_keeps_the_formula(table, file, tmp_path, wgc):
    flags = ("--exposure", "years", *FLAGS, "--out", tmp_path)
    wgc("train", file, "--formula", f"y ~ {MIXED}", *flags, "--max-iter", 1)
    other = wgc("train", file, "--formula", f"y ~ {MIXED.replace('5', '6')}", *flags, "--resume")
    assert other.status == 2 and "--formula was bs(x, df=5)" in other.output
    result = wgc("train", file, "--formula", f"y~{MIXED}", *flags, "--resume")
    assert "resuming after iteration 1" in result.output
    assert_predicts_as(load_model(tmp_path), reference(MIXED_THERE, table))


def test_a_search_on_terms_is_that_on_their_features(table):
    built = table.assign(a=np.log(table.u), b=table.x * table.u)
    found, expected = (
        fit_terms(terms, built, l1=[0.1, 0.01, 0.001]).summary["path"]
        for terms in ("log(u) + x:u", "a + b")
    )
    losses = [[point["validation_loss"] for point in path] for path in (found, expected)]
    np.testing.assert_allclose(*losses, rtol=1e-9)


@pytest.mark.parametrize("source", ["file", "dataset"])
def test_a_dry_run_checks_the_names(tmp_path, wgc, source, request):
    flags = (request.getfixturevalue(source), "--dry-run", "--out", tmp_path, "--formula")
    assert "before --formula or --drop is applied" in wgc("train", *flags, "y ~ x + g").output
    assert "did you mean 'size'" in wgc("train", *flags, "y ~ sise").output
