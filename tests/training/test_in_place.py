"""Training on the user's own files, without a copy."""

import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

from mpi_jobs import TRAIN, ULFM, Job, freeze, read_rounds, read_summary, read_theta, run_job
from support import (
    SLOW_DESCENT,
    assert_one_message,
    make_problem,
    relative_error,
    skip_without_ulfm,
    theta_of,
)
from wgc_mpi import Settings, fit
from wgc_mpi.readers import limits

NPY = ("X.npy", "--labels", "y.npy")
RUN = Path("run")


@pytest.fixture(autouse=True)
def in_a_folder_with_small_blocks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(limits, "BLOCK_BYTES", 1000)


def save(X, y):
    np.save("X.npy", X)
    np.save("y.npy", y)
    return X, y


def write_hdf5(name, X, y, weights, **options):
    with h5py.File(name, "w", userblock_size=512) as file:
        file.create_dataset("X", data=X, **options)
        file["y"], file["w"] = y, weights
    return name


def write_parquet(name, X, y, weights, group_rows):
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y, w=weights)
    frame.to_parquet(name, row_group_size=group_rows)
    return name


WRITERS = {
    "hdf5": lambda *data: [write_hdf5("a.h5", *data)],
    "chunked hdf5": lambda *data: [write_hdf5("a.h5", *data, chunks=(70, 3))],
    "big-endian hdf5": lambda *data: [write_hdf5("a.h5", *data, dtype=">f8")],
    "one row group": lambda *data: [write_parquet("a.parquet", *data, 10**6)],
    "row groups": lambda *data: [write_parquet("a.parquet", *data, 47)],
    "several files": lambda *data: [
        write_parquet(f"{n}.parquet", *(array[rows] for array in data), 100)
        for n, rows in enumerate([slice(1), slice(1, 1), slice(1, 350), slice(350, None)])
    ],
}


def stored_files():
    return sorted(path.name for path in (RUN / "dataset").iterdir())


@pytest.mark.parametrize("partitions", [(), ("--partitions", 7)], ids=["usual k", "k = 7"])
@pytest.mark.parametrize("form", WRITERS)
def test_weights_a_divisor_and_test_rows_give_scikit_learns_model(wgc, form, partitions):
    (X, y), weights = make_problem("logistic"), np.arange(600) % 4.0
    files, labels = WRITERS[form](X, 5 * y + 2, weights), 5 * y + 2
    flags = ("--weights", "w", "--divide-by", 4, "--test-rows", 100, "--no-shuffle", *partitions)
    job = wgc("train", *files, *flags, "--l2", 0.01, "--tol", 1e-10, "--out", RUN)
    assert "read in place" in job.output and stored_files() == ["columns.h5", "manifest.json"]
    peer = LogisticRegression(
        C=1 / (0.01 * weights[:500].sum()), solver="newton-cholesky", tol=1e-13
    )
    peer.fit(X[:500] / 4, labels[:500], weights[:500])
    assert relative_error(read_theta(RUN), np.append(peer.coef_, peer.intercept_)) < 1e-7
    summary = read_summary(RUN)
    accuracy = peer.score(X[500:] / 4, labels[500:], weights[500:])
    assert summary["test_error"] == pytest.approx(1 - accuracy)
    assert summary["rows_processed"] == 500 * summary["rounds"]


@pytest.mark.parametrize(
    "flags", ["--test-rows 30", "--test-rows 450 --seed 3", "--classes 0,2 --test-rows 99"]
)
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, lambda X: (9 * X).astype("i2")])
def test_the_test_rows_and_the_model_are_those_of_a_prepared_copy(wgc, flags, form):
    X, y = make_problem("softmax")
    save(form(X), y)
    fitting = ("--loss", "softmax", "--l2", 0.01, "--tol", 1e-10)
    wgc("prepare", *NPY, *flags.split(), "--out", "set")
    wgc("train", "set", *fitting, "--out", "copied")
    assert "in place" in wgc("train", *NPY, *flags.split(), *fitting, "--out", RUN).output
    assert relative_error(read_theta(RUN), read_theta(Path("copied"))) < 1e-8
    assert read_summary(RUN)["test_error"] == read_summary(Path("copied"))["test_error"]


@pytest.mark.parametrize(("levels", "missing"), [(3, "mean"), (250, "drop")])
def test_a_table_with_words_and_gaps(wgc, levels, missing):
    X, y = make_problem("logistic", rows=2000, width=2)
    X[::37, 1] = np.nan
    towns = [f"t{number}" for number in np.arange(2000) * levels // 2000]
    frame = pd.DataFrame({"a": X[:, 0], "town": towns, "b": X[:, 1], "y": np.where(y, "u", "v")})
    frame.to_parquet("a.parquet", row_group_size=130)
    frame.to_csv("a.csv", index=False)
    flags = ("--missing", missing, "--test-rows", 50, "--l2", 0.01, "--tol", 1e-10)
    wgc("prepare", "a.csv", *flags[:4], "--out", "set")
    wgc("train", "set", *flags[4:], "--out", "copied")
    assert "in place" in wgc("train", "a.parquet", *flags, "--out", RUN).output
    assert relative_error(read_theta(RUN), read_theta(Path("copied"))) < 1e-8
    again = wgc("train", RUN / "dataset", "--partitions", 3, "--l2", 1, "--out", "again")
    assert again.status == 0, again.output


def test_partition_weights_fall_on_runs_of_the_training_rows(wgc):
    X, y = save(*make_problem())
    Path("weights").write_text("4\n0\n0.5\n")
    flags = ("--partition-weights", "weights", "--no-shuffle", "--test-rows", 150, "--tol", 1e-10)
    assert "in place" in wgc("train", *NPY, *flags, "--out", RUN).output
    peer = Ridge(0).fit(X[:450], y[:450], np.repeat([4, 0, 0.5], 150))
    assert relative_error(read_theta(RUN), np.append(peer.coef_, peer.intercept_)) < 1e-8


@pytest.mark.parametrize("key", ["class", "time"])
def test_sorted_rows_cost_no_extra_rounds(wgc, monkeypatch, key):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 100_000)
    X, y = make_problem("logistic", rows=60_000, width=12)
    X[:, :6] *= np.exp(X[:, 6:7])  # the spread drifts with the time
    rounds = []
    for order in np.arange(len(y)), np.argsort(y if key == "class" else X[:, 6], kind="stable"):
        save(X[order], y[order])
        wgc("train", *NPY, "--l2", 1e-6, "--out", RUN, "--overwrite")
        rounds.append(read_summary(RUN)["rounds"])
    assert rounds[1] <= rounds[0] + 1 <= 16


@pytest.mark.parametrize("kind", ["heavy tails", "rare features"])
def test_rows_that_a_uniform_sample_misses_cost_few_rounds(wgc, monkeypatch, kind):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 100_000)
    rng = np.random.default_rng(0)
    X = rng.standard_t(1.5 if kind == "heavy tails" else 30, (40_000, 20))
    if kind == "rare features":
        X *= rng.random(X.shape) < np.geomspace(1e-4, 1, 20)
    save(X, X.sum(axis=1) + rng.normal(size=len(X)))
    wgc("train", *NPY, "--out", RUN)
    assert read_summary(RUN)["converged"] and read_summary(RUN)["rounds"] <= 10


@pytest.mark.parametrize("form", ["hdf5", "several files"])
@pytest.mark.parametrize(("column", "words"), [(0, "missing"), (1, "target"), (2, "weight")])
def test_the_first_bad_value_is_named_with_its_file_and_row(wgc, form, column, words):
    data = *make_problem(), np.ones(600)
    data[column][[411, 590]] = np.nan
    job = wgc("train", *WRITERS[form](*data), "--weights", "w", "--out", RUN)
    assert_one_message(job, 2, "a.h5, row 412" if form == "hdf5" else "3.parquet, row 62")
    assert words in job.output and not RUN.exists()


def test_the_runs_dataset_serves_train_info_and_report_even_after_a_move(wgc, tmp_path):
    save(*make_problem())
    wgc("train", *NPY, "--test-rows", 50, "--tol", 1e-10, "--out", RUN)
    wgc("train", *NPY, "--test-rows", 50, "--tol", 1e-10, "--rho", 2, "--out", "sampled")
    Path("moved").mkdir()
    for name in ("X.npy", "y.npy", "run"):
        shutil.move(name, "moved")
    dataset = Path("moved/run/dataset")
    assert "moved/X.npy" in wgc("info", dataset).output
    assert "every checksum matches" in wgc("info", dataset, "--verify").output
    for rho, run in (1, dataset.parent), (2, Path("sampled")):
        model = fit(dataset, Settings(rho=rho, tol=1e-10))
        assert relative_error(theta_of(model), read_theta(run)) < 1e-9
    assert wgc("report", dataset.parent, "--out", "page.html").status == 0
    assert "without leverage scores" in Path("page.html").read_text()


def change_one_value(name):
    """The size and the time of modification stay as they were."""
    before, array = os.stat(name), np.load(name)
    array.flat[77] = np.nextafter(array.flat[77], 9)
    np.save(name, array)
    os.utime(name, ns=(before.st_atime_ns, before.st_mtime_ns))


CHANGES = {
    "one bit": change_one_value,
    "two rows swapped": lambda name: np.save(name, np.load(name)[[1, 0, *range(2, 600)]]),
    "fewer rows": lambda name: np.save(name, np.load(name)[:-1]),
    "cut short": lambda name: os.truncate(name, 1000),
    "removed": os.remove,
}


@pytest.mark.parametrize("name", ["X.npy", "y.npy"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_source_that_has_changed_is_named(wgc, change, name):
    save(*make_problem())
    assert wgc("prepare", *NPY, "--in-place", "--out", "set").status == 0
    assert wgc("train", *NPY, *SLOW_DESCENT, "--max-iter", 2, "--out", RUN).status == 0
    CHANGES[change](name)
    for command in (
        ("info", "set"),
        ("train", "set", "--out", "other"),
        ("train", "set", "--rho", 2, "--out", "other"),
        ("train", *NPY, *SLOW_DESCENT, "--out", RUN, "--resume"),
    ):
        assert_one_message(wgc(*command), 2, name)


def test_a_source_that_was_only_touched_resumes_with_other_partitions(wgc):
    X, y = save(*make_problem())
    flags = (*NPY, *SLOW_DESCENT, "--test-rows", 50, "--resume", "--max-iter")
    wgc("train", *flags, 9, "--out", "whole")
    wgc("train", *flags, 4, "--out", RUN)
    save(X, y)
    assert "resuming after" in wgc("train", *flags, 9, "--out", RUN, "--partitions", 7).output
    assert relative_error(read_theta(RUN), read_theta(Path("whole"))) < 1e-12


@pytest.mark.parametrize("ranks", [None, pytest.param(3, marks=pytest.mark.mpi)])
@pytest.mark.parametrize("change", ["one bit", "cut short", "through an open map"])
def test_a_change_in_mid_run_gives_a_message_and_no_model(brake, ranks, change):
    save(*make_problem())
    mapped = np.load("X.npy", mmap_mode="r+")
    mapped[5, 5] = 1  # from now on, writing to this page need not touch the file's times
    paced = (*SLOW_DESCENT, "--max-iter", 60, "--delay", "exponential:0.01,0.001")
    with Job(ranks, *TRAIN, *NPY, *paced, "--out", RUN, env=brake.env) as job:
        job.wait_for_rounds(RUN, 2)
        CHANGES.get(change, lambda _: mapped.__setitem__((5, 5), 2))("X.npy")
        brake.release()
        job.wait(60)
    assert_one_message(job, 2, "X.npy")
    assert "has changed" in job.output and not (RUN / "model.h5").exists()


@pytest.mark.parametrize("flags", ["X.npy --labels y.txt", "a.csv"])
def test_what_needs_a_copy_gets_one_and_a_resume_keeps_it(wgc, flags):
    X, y = save(*make_problem(width=1))
    np.savetxt("y.txt", y)
    np.savetxt("a.csv", np.column_stack([X, y]), delimiter=",", header="x,y", comments="")
    sampled = ("--rho", 2, *SLOW_DESCENT)
    command = ("train", *flags.split(), *sampled, "--out", RUN, "--resume", "--max-iter")
    assert "by leverage" in wgc(*command, 2).output and "train-00000.h5" in stored_files()
    shard = (RUN / "dataset" / "train-00000.h5").stat()
    job = wgc(*command, 4)
    assert "resuming after" in job.output and "preparing" not in job.output
    assert (RUN / "dataset" / "train-00000.h5").stat().st_mtime_ns == shard.st_mtime_ns
    np.savetxt("y.txt", y + 1)
    np.savetxt("a.csv", np.column_stack([X, y + 1]), delimiter=",", header="x,y", comments="")
    assert_one_message(wgc(*command, 6), 2, f"{flags.split()[-1]} has changed")


def test_an_inexact_code_resumes_on_the_dataset_that_the_run_began_with(wgc):
    save(*make_problem())
    wgc("prepare", *NPY, "--in-place", "--out", "set")
    for run, first in ("copied", "ignore"), ("in-place", "uncoded"):
        command = ("train", "set", *SLOW_DESCENT, "--out", run, "--resume", "--max-iter")
        wgc(*command, 2, "--code", first)
        job = wgc(*command, 4, "--code", "ignore")
        assert "resuming after" in job.output
        assert ("not shuffled" in job.output) == (run == "in-place")


def test_a_change_behind_a_virtual_dataset_is_seen(wgc):
    X, y = make_problem()
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    layout[:] = h5py.VirtualSource(write_hdf5("part.h5", X, y, y), "X", X.shape)
    with h5py.File("whole.h5", "w") as file:
        file.create_virtual_dataset("X", layout)
        file["y"] = y
    command = ("train", "whole.h5", *SLOW_DESCENT, "--out", RUN, "--resume", "--max-iter")
    assert "other files" in wgc(*command, 2).output and wgc(*command, 3).status == 0
    write_hdf5("part.h5", 2 * X, y, y)
    assert_one_message(wgc(*command, 4), 2, "dataset was")


def test_renamed_columns_are_a_change(wgc):
    frame = pd.DataFrame(make_problem(width=3)[0], columns=["a", "b", "y"])
    frame.to_parquet("a.parquet")
    wgc("prepare", "a.parquet", "--in-place", "--out", "set")
    frame.set_axis(["b", "a", "y"], axis=1).to_parquet("a.parquet")
    assert_one_message(wgc("train", "set", "--out", RUN), 2, "a.parquet has changed")


def test_neither_a_dataset_nor_an_input_is_written_over(wgc):
    save(*make_problem())
    wgc("train", *NPY, "--out", RUN)
    dataset = RUN / "dataset"
    assert_one_message(wgc("train", dataset, "--rho", 2, "--out", dataset), 2, "is the dataset")
    shutil.move("X.npy", dataset)
    job = wgc("train", dataset / "X.npy", *NPY[1:], "--rho", 2, "--out", RUN, "--overwrite")
    assert_one_message(job, 2, "holds X.npy")
    assert stored_files() == ["X.npy", "columns.h5", "manifest.json"]


@pytest.mark.mpi
def test_sleepers_delay_neither_the_checks_nor_the_test_and_rank_0_reads_no_rows():
    X, y = save(*make_problem())
    script = """
import sys
from wgc_mpi import train
from wgc_mpi.engine.launcher import find_launch
from wgc_mpi.readers.arrays import FileArray
if find_launch().rank == 0:
    FileArray.mapped = FileArray.__getitem__ = None
sys.exit(train.main())
"""
    sleep = ("--stragglers", 2, "--slow-workers", 2, "--slow-seconds", 600, "--worker-timeout", 600)
    flags = ("--test-rows", 100, "--no-shuffle", "--tol", 1e-10, "--threads", 2, "--out", RUN)
    run_job(6, "-c", script, *NPY, *sleep, *flags, timeout=60, check=True)
    peer = Ridge(0).fit(X[:500], y[:500])
    assert relative_error(read_theta(RUN), np.append(peer.coef_, peer.intercept_)) < 1e-8
    error = np.mean((peer.predict(X[500:]) - y[500:]) ** 2) ** 0.5
    assert read_summary(RUN)["test_error"] == pytest.approx(error)


@pytest.mark.mpi
def test_survivors_read_the_rows_of_the_dead(wgc, brake):
    skip_without_ulfm()
    files = WRITERS["several files"](*make_problem(), np.arange(600) % 4.0)
    flags = (*files, "--weights", "w", "--test-rows", 50, *SLOW_DESCENT, "--max-iter", 60)
    wgc("train", *flags, "--out", "calm")
    paced = ("--delay", "exponential:0.02,0.001", "--stragglers", 1, "--out", RUN)
    with Job(5, *TRAIN, *flags, *paced, launcher_flags=ULFM, env=brake.env) as job:
        job.wait_for_rounds(RUN, 5)
        ranks = job.ranks()
        for rank in (1, 2, 4):
            freeze(job, ranks[rank])
            ranks[rank].kill()
        brake.release()
        assert job.wait(60) == 0, job.read_output()
    assert "rebuilt the code" in job.output and read_rounds(RUN)[-1]["replied"] == "3"
    assert relative_error(read_theta(RUN), read_theta(Path("calm"))) < 1e-9
    assert read_summary(RUN)["test_error"] == pytest.approx(
        read_summary(Path("calm"))["test_error"]
    )
