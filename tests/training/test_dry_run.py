"""`--dry-run`, which prints a job's plan and touches nothing."""

import gzip
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mpi_jobs import TRAIN, read_summary, run_job
from support import assert_one_message, make_problem
from transports import train_on
from wgc_mpi import InputError, Settings, fit, fit_arrays, prepare_arrays
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.estimators import CodedRegressor
from wgc_mpi.sizes import parse_size


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sizes_in(output, start):
    line = next(line for line in output.splitlines() if start in line)
    return [parse_size(size) for size in re.findall(r"[\d.]+ [kMGT]?B\b", line)]


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_nothing_is_written_and_a_run_stays_as_it_is(wgc):
    X, y = make_problem()
    text = pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv(index=False)
    Path("t.csv.gz").write_bytes(gzip.compress(text.encode()))
    assert wgc("train", "t.csv.gz", "--out", "run").status == 0
    before = everything()
    for flags in (
        "t.csv.gz",
        "t.csv.gz --out new --rho 2 --progress none",
        "t.csv.gz --out run --overwrite",
        "t.csv.gz --out run --resume --workers 3",
        "run/dataset --out run",
    ):
        job = wgc("train", *flags.split(), "--dry-run")
        assert job.status == 0 and "600 rows x 8 features" in job.output, job.output
    assert "s = 29" in wgc("train", "--dry-run", "--workers", 50).output
    assert everything() == before


@pytest.mark.parametrize("code", ["reed-solomon", "binary"])
def test_the_plan_is_what_the_job_then_does(wgc, code):
    X, y = make_problem("logistic", rows=2400, width=200)
    dataset = prepare_arrays(X, y, "set")
    flags = "--code", code, "--stragglers", 2, "--l2", 0.1
    plan = wgc("train", dataset, *flags, "--dry-run", "--workers", 6).output
    stored = sum(path.stat().st_size for path in dataset.glob("train-*"))
    assert sizes_in(plan, "reading:") == pytest.approx([3 * stored, stored / 2], rel=0.01)
    assert sizes_in(plan, "a worker takes")[1] == pytest.approx(X.nbytes / 2, rel=0.01)
    assert sizes_in(plan, f"--code {code} --stragglers 0")[1] == pytest.approx(stored, rel=0.01)
    assert "(-67%)" in plan

    def traffic(rounds):
        transport = SimulatedTransport(6)
        descent = {"optimizer": "gd", "tol": 0, "max_iter": rounds}
        train_on(transport, dataset, Path("run"), code=code, stragglers=2, **descent)
        return np.array([transport.received_bytes, transport.sent_bytes])

    assert sizes_in(plan, "a round:")[:2] == pytest.approx((traffic(25) - traffic(5)) / 20, rel=0.1)
    train_on(SimulatedTransport(6), dataset, Path("run"), code=code, stragglers=2, l2=0.1)
    assert f"Hessian: {read_summary(Path('run'))['hessian']}" in plan


def test_a_fixed_sample_takes_less_than_fresh_ones(wgc, regression):
    def read(*flags):
        plan = wgc("train", regression, "--dry-run", "--workers", 4, *flags).output
        return sizes_in(plan, "reading:")[0]

    assert read() == read("--rho", 4, "--resample") == pytest.approx(4 * read("--rho", 4), rel=0.01)


def test_absorbed_levels_need_no_matrix(wgc):
    rng = np.random.default_rng(0)
    firms = [f"f{number}" for number in range(2000)] * 4
    pd.DataFrame({"x": rng.random(8000), "firm": firms, "y": rng.random(8000)}).to_csv(
        "t.csv", index=False
    )
    flags = "t.csv", "--dry-run", "--standard-errors", "robust", "--memory", "200M"
    assert_one_message(wgc("train", *flags), 2, "does not fit")
    job = wgc("train", *flags, "--absorb", "firm")
    assert job.status == 0 and "Hessian: absorbed" in job.output
    assert "1 features and 2000 absorbed levels" in job.output


@pytest.mark.parametrize(("products", "hessian"), [(20, "absorbed"), (510, "exact")])
def test_the_plan_absorbs_only_where_the_fit_does(capsys, products, hessian):
    rng, rows = np.random.default_rng(0), np.arange(4 * 510)
    table = pd.DataFrame({"shop": rows // 100, "product": [f"p{j}" for j in rows % products]})
    y = rng.random(len(rows))
    fit_arrays(table, y, Settings(l2=0.1, dry_run=True), absorb="shop")
    assert f"Hessian: {hessian}" in capsys.readouterr().out
    assert fit_arrays(table, y, Settings(l2=0.1), absorb="shop").summary["hessian"] == hessian


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--standard-errors cluster", "need --cluster"),
        ("--absorb shop --rho 2", "--rho"),
        ("--absorb shop --optimizer gd", "needs newton"),
        ("--absorb shop --loss poisson --l2 auto", "within the folds"),
        ("--absorb shop --cluster shop --standard-errors cluster", None),
    ],
)
def test_settings_that_the_job_refuses_are_refused(wgc, flags, words):
    rows = np.arange(200)
    pd.DataFrame({"x": rows % 7, "shop": rows % 60, "y": rows % 11}).to_csv("t.csv", index=False)
    for more in ("--dry-run", "--out run"):
        job = wgc("train", "t.csv", *flags.split(), *more.split())
        assert job.status == (2 if words else 0) and (words or "") in job.output, job.output


def test_a_job_that_would_be_refused_has_a_plan_and_status_2(wgc, regression):
    job = wgc("train", regression, "--dry-run", "--workers", 4, "--memory", "1M")
    assert_one_message(job, 2, "does not fit in memory")
    assert "traffic:" in job.output


def test_a_fault_in_the_first_rows_is_told(wgc):
    Path("t.csv").write_text("a,y\n1,2\n,3\n2,5\n")
    assert_one_message(wgc("train", "t.csv", "--dry-run"), 2, "line 3")


def test_workers_are_only_for_a_plan(wgc, regression):
    assert_one_message(wgc("train", regression, "--workers", 4), 2, "needs --dry-run")
    job = wgc("train", regression, "--dry-run", "--workers", 4, "--stragglers", 4)
    assert_one_message(job, 2, "below the number of workers")
    with pytest.raises(InputError, match="needs dry_run=True"):
        Settings(workers=4)


def test_python_prints_the_plan_and_returns_no_model(regression, capsys):
    settings = Settings(dry_run=True, workers=30, memory="1G")
    assert fit(regression, settings, out="run") is None
    assert fit_arrays(*make_problem(), settings) is None
    assert capsys.readouterr().out.count("n = 30, s = 3") == 2 and not everything()
    with pytest.raises(InputError, match="gives no model"):
        CodedRegressor(dry_run=True).fit(*make_problem())


@pytest.mark.mpi
def test_rows_that_are_spread_over_the_ranks_are_planned_too():
    script = """
import numpy as np, wgc_mpi
from mpi4py import MPI
X = np.random.default_rng(MPI.COMM_WORLD.rank).normal(size=(20_000, 20))
def fit(**settings):
    settings = wgc_mpi.Settings(memory=72e6, **settings)
    return wgc_mpi.fit_arrays(X, X[:, 0], settings, comm=MPI.COMM_WORLD, local=True)
assert fit(dry_run=True) is None
assert fit().summary["settings"]["stragglers"] == 0
"""
    output = run_job(4, "-m", "mpi4py", "-c", script, check=True).output
    assert "80000 rows x 20 features" in output and output.count("lowered s from 1 to 0") == 2


@pytest.mark.mpi
def test_under_a_launcher_the_ranks_are_asked(regression):
    job = run_job(4, *TRAIN, regression, "--dry-run", check=True)
    assert job.output.count("n = 3, s = 1") == 1 and "rank 0 and 3 more" in job.output
    assert not everything()
    assert_one_message(
        run_job(2, *TRAIN, regression, "--dry-run", "--workers", 9), 2, "one process"
    )
