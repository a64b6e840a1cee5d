import csv
import os
import pty
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest

from mpi_jobs import TRAIN, read_rounds, read_summary, read_theta, run_job
from support import assert_one_message, make_problem, read_all, read_test_rows
from wgc_mpi import InputError, load_model, prepare_arrays
from wgc_mpi.dataset.example import paper_regression


def test_without_a_dataset_it_solves_the_papers_example(wgc, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = wgc("train")
    [run] = (tmp_path / "runs").iterdir()
    X, y = paper_regression()
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(1000)]), y, rcond=None)[0]
    np.testing.assert_allclose(read_theta(run), expected, atol=1e-5)
    assert "squared loss, chosen from the target" in job.output and "\r" not in job.output
    summary, rounds = read_summary(run), read_rounds(run)
    assert summary["converged"] and summary["gradient_norm"] <= 1e-6
    assert summary["test_error"] is None and summary["lost_workers"] == []
    assert summary["rows_processed"] == 1000 * summary["rounds"] == 1000 * len(rounds)
    assert float(rounds[-1]["objective"]) == summary["objective"]


def test_the_test_error_is_that_of_the_held_out_rows(wgc, tmp_path):
    dataset = prepare_arrays(*make_problem(), tmp_path / "set", test_rows=100)
    wgc("train", dataset, "--out", tmp_path / "run")
    theta, test = read_theta(tmp_path / "run"), read_test_rows(dataset)
    residuals = test.rows @ theta[:-1] + theta[-1] - test.targets
    assert read_summary(tmp_path / "run")["test_error"] == pytest.approx(
        np.mean(residuals**2) ** 0.5
    )


def test_a_fixed_step_is_plain_gradient_descent(wgc, regression, tmp_path):
    wgc("train", regression, "--out", tmp_path, "--step", 0.1, "--max-iter", 7, "--tol", 0)
    batch, theta = read_all(regression), np.zeros(9)
    A = np.column_stack([batch.rows, np.ones(600)])
    for _ in range(7):
        theta -= 0.1 * A.T @ (A @ theta - batch.targets) / 600
    np.testing.assert_allclose(read_theta(tmp_path), theta, rtol=1e-12)


def test_a_tolerance_of_zero_runs_to_the_last_iteration(wgc, classification, tmp_path):
    wgc("train", classification, "--out", tmp_path, "--tol", 0, "--max-iter", 150)
    summary = read_summary(tmp_path)
    assert summary["iterations"] == 150 and not summary["converged"]
    assert summary["gradient_norm"] < 1e-13 and summary["rounds"] < 600


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--rho 0.5", "--rho must be"),
        ("--rho nan", "--rho must be"),
        ("--rho 1000", "only 600 rows"),
        ("--partitions 601", "only 600 rows"),
        ("--stragglers 1", "below the number of workers"),
        ("--l2 -1", "--l2 must be"),
        ("--optimizer lbfgs --step 1", "--step is for"),
        ("--optimizer lbfgs --code ignore", "exact gradients"),
        ("--slow-workers 1", "go together"),
        ("--slow-workers 2 --slow-seconds 1", "more than the 1 workers"),
        ("--delay gauss:1,2", "pareto:SCALE,SHAPE"),
        ("--loss logistic", "exactly two labels"),
        ("--loss poisson", "at least 0"),
        ("--test-rows 5", "raw files"),
        ("--colour red", "unrecognized"),
    ],
)
def test_impossible_settings(wgc, regression, tmp_path, flags, words):
    job = wgc("train", regression, "--out", tmp_path / "run", *flags.split())
    assert_one_message(job, 2, words)
    assert not (tmp_path / "run").exists()


def test_words_are_no_regression_target(wgc, tmp_path):
    dataset = prepare_arrays(np.eye(3), ["a", "b", "c"], tmp_path / "set")
    assert_one_message(wgc("train", dataset, "--loss", "squared", "--out", tmp_path), 2, "words")


def test_nan_written_into_a_shard_is_found(wgc, tmp_path):
    dataset = prepare_arrays(*make_problem(), tmp_path / "set")
    with h5py.File(dataset / "train-00000.h5", "r+") as file:
        file["X"][300, 1] = np.nan
    assert_one_message(wgc("train", dataset, "--out", tmp_path / "run"), 2, "NaN")


@pytest.mark.parametrize("max_iter", [3, 1000])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_divergence_gives_no_model(wgc, classification, tmp_path, loss, max_iter):
    flags = ("--loss", loss, "--step", 1e4, "--max-iter", max_iter)
    assert_one_message(wgc("train", classification, "--out", tmp_path, *flags), 1, "diverged")
    assert not (tmp_path / "model.h5").exists()


def test_a_finished_run_is_replaced_only_when_asked(wgc, regression, tmp_path):
    wgc("train", regression, "--out", tmp_path)
    assert_one_message(wgc("train", regression, "--out", tmp_path, "--l2", 1), 2, "--overwrite")
    assert wgc("train", regression, "--out", tmp_path, "--overwrite", "--rho", 999).status == 2
    assert read_summary(tmp_path)["settings"]["l2"] == 0
    assert wgc("train", regression, "--out", tmp_path, "--overwrite", "--l2", 1).status == 0
    assert read_summary(tmp_path)["settings"]["l2"] == 1
    assert not list(tmp_path.glob(".*"))


def contents(folder):
    return {path: path.is_dir() or path.read_bytes() for path in folder.rglob("*")}


def test_a_failed_replacement_leaves_the_earlier_run_whole(wgc, regression, tmp_path):
    wgc("train", regression, "--out", tmp_path)
    earlier = contents(tmp_path)
    job = wgc("train", regression, "--out", tmp_path, "--overwrite", "--step", 1e4)
    assert_one_message(job, 1, "diverged")
    assert contents(tmp_path) == earlier


def test_a_runs_own_dataset_stays_or_goes_with_it(wgc, tmp_path):
    for name, width in (("old", 3), ("new", 5)):
        X, y = make_problem(width=width)
        np.savez(tmp_path / f"{name}.npz", X=X, y=y)
    run = tmp_path / "run"
    wgc("train", tmp_path / "old.npz", "--out", run)
    earlier, replacement = contents(run), ("train", tmp_path / "new.npz", "--out", run)
    assert_one_message(wgc(*replacement, "--overwrite", "--step", 1e4), 1, "diverged")
    assert contents(run) == earlier
    assert wgc(*replacement, "--overwrite").status == 0
    assert "features: 5," in wgc("info", run / "dataset").output
    assert contents(run).keys() == earlier.keys()


def test_the_next_job_restores_a_run_whose_replacement_was_killed(wgc, regression, tmp_path):
    wgc("train", regression, "--out", tmp_path)
    earlier = contents(tmp_path)
    endless = ("--overwrite", "--step", "1e-9", "--tol", "0", "--max-iter", "100000000")
    command = [sys.executable, *TRAIN, regression, "--out", tmp_path, *endless]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as job:
        deadline = time.monotonic() + 60
        while (tmp_path / "model.h5").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        job.kill()
    with pytest.raises(InputError, match=r"set aside is in .*\.earlier-run"):
        load_model(tmp_path)
    assert_one_message(wgc("train", regression, "--out", tmp_path), 2, "holds a finished run")
    assert contents(tmp_path) == earlier


@pytest.mark.parametrize(
    ("noise", "flags", "warns"),
    [(0, "", True), (0, "--optimizer gd", True), (0, "--l2 1e-6", False), (0.1, "", False)],
)
def test_separable_classes_without_a_penalty_get_a_warning(wgc, tmp_path, noise, flags, warns):
    X, _ = make_problem(width=4)
    dataset = prepare_arrays(X[:, :3], X[:, 0] + noise * X[:, 3] > 0, tmp_path / "set")
    job = wgc("train", dataset, "--out", tmp_path / "run", *flags.split())
    assert job.status == 0 and ("are separable" in job.output) == warns


def test_a_raw_table_is_trained_on_and_predicted(wgc, tmp_path):
    rng = np.random.default_rng(0)
    sizes, colours = rng.normal(size=300), rng.choice(["red", "green"], 300)
    labels = np.where(sizes > 0.5, "=big", np.where(colours == "red", "Rosé, dry", "other"))
    for name, columns in {
        "train.csv": {"size": sizes, "colour": colours, "kind": labels},
        "new.csv": {"kind": labels, "id": range(300), "colour": colours, "size": sizes},
    }.items():
        with (tmp_path / name).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
    run, out = tmp_path / "run", tmp_path / "out.csv"
    job = wgc("train", tmp_path / "train.csv", "--target", "KIND", "--l2", 1e-7, "--out", run)
    assert "softmax loss" in job.output
    assert "accuracy 100.00%" in wgc("predict", run, tmp_path / "new.csv", "--out", out).output
    rows = list(csv.DictReader(out.read_text(encoding="utf-8").splitlines()))
    assert [row["prediction"] for row in rows] == [label.replace("=", "'=") for label in labels]
    assert all(
        float(r[f"probability_{label}"]) > 0.5 for r, label in zip(rows, labels, strict=True)
    )
    assert "colour=red" in wgc("info", run / "dataset").output
    assert "converged after" in wgc("info", run).output
    job = wgc("predict", run, tmp_path / "new.csv", "--out", tmp_path / "new.csv")
    assert_one_message(job, 2, "overwrite an input")


def test_predict_divides_and_keeps_the_input_order(wgc, tmp_path):
    X, y = make_problem(rows=25_000)
    np.save(tmp_path / "X.npy", X)
    wgc("train", prepare_arrays(X, y, tmp_path / "set", divide_by=4), "--out", tmp_path / "run")
    job = wgc("predict", tmp_path / "run", tmp_path / "X.npy", "--out", tmp_path / "out.csv")
    theta = read_theta(tmp_path / "run")
    found = np.loadtxt(tmp_path / "out.csv", skiprows=1)
    np.testing.assert_allclose(found, X / 4 @ theta[:-1] + theta[-1], atol=1e-13)
    assert "RMSE" not in job.output


def test_a_terminal_gets_a_bar(regression, tmp_path):
    screen, terminal = pty.openpty()
    command = [sys.executable, *TRAIN, regression, "--out", tmp_path]
    subprocess.run(command, stdout=terminal, timeout=60, check=True)
    assert b"\rtraining:   0%|" in os.read(screen, 1 << 16)


def test_many_worlds_of_one_are_refused(tmp_path):
    step = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "51"}
    assert_one_message(run_job(None, *TRAIN, env=step, cwd=tmp_path), 2, "srun --mpi=pmi")


def test_help_and_workers_import_little():
    script = (
        "import sys, wgc_mpi.train; assert not {'numpy', 'mpi4py'} & set(sys.modules);"
        "import wgc_mpi.engine.worker, wgc_mpi.dataset.sharded, wgc_mpi.dataset.in_place;"
        "import wgc_mpi.readers.formats.matrices, wgc_mpi.api;"
        "assert not {'scipy', 'pyarrow', 'matplotlib', 'tqdm'} & set(sys.modules)"
    )
    assert run_job(None, "-c", script).status == 0
