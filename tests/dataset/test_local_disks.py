"""Ranks that find files of their own at one path, as on the disks of their nodes."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mpi_jobs import read_summary, read_theta, run_job
from support import assert_one_message, finish, make_problem, relative_error
from wgc_mpi import InputError, prepare_arrays
from wgc_mpi.dataset import originals
from wgc_mpi.dataset.originals import Originals

# Each rank works in a folder of its own. Rank 0 does tasks only once all workers have answered.
ON_ITS_OWN_DISK = """
import importlib, os, sys
from wgc_mpi.dataset import originals, sharded
from wgc_mpi.engine.launcher import find_launch
from wgc_mpi.engine.rounds.tasks import TaskRound
os.chdir(f"node{find_launch().rank}")
originals._SAMPLE_BYTES = 0
sharded.Shards.__reduce__ = lambda self, reduce=sharded.Shards.__reduce__: (
    sharded.Shards, (self.folder, *reduce(self)[1][1:])
)
TaskRound._take = lambda self, count, is_here, take=TaskRound._take: take(
    self, count * (not is_here or bool(self._failed)), is_here=is_here
)
sys.exit(importlib.import_module(f"wgc_mpi.{sys.argv.pop(1)}").main())
"""
INPUTS = {
    "arrays": ("X.npy", "--labels", "y.npy"),
    "folder": ("parts", "--target", "y"),
    "text": ("table.csv", "--target", "y"),
}
X, Y = make_problem(rows=3000)
BEST = np.linalg.lstsq(np.column_stack([X, np.ones(len(Y))]), Y, rcond=None)[0]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fill(node, X, y):
    """Files with as many rows get the same time, and but for Parquet the same size."""
    (folder := Path(f"node{node}", "parts")).mkdir(parents=True)
    np.save(folder.parent / "X.npy", X)
    np.save(folder.parent / "y.npy", y)
    table = pd.DataFrame(X).add_prefix("x").assign(y=y)
    table.to_csv(folder.parent / "table.csv", index=False, float_format="%+.17e")
    table[:500].to_parquet(folder / "a.parquet")
    table[500:].to_parquet(folder / "b.parquet")
    for path in folder.parent.rglob("*"):
        os.utime(path, (1e9, 1e9))


def one_value_changed(array):
    changed = array.copy()
    changed[len(array) // 2] += 1
    return changed


def run(command, *arguments, out="run"):
    words = "-c", ON_ITS_OWN_DISK, command, *arguments, "--out", Path(out).resolve()
    return run_job(3, *words, timeout=60)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("form", "flags", "name"),
    [
        ("arrays", "train --stragglers 0", "X.npy"),
        ("folder", "train --stragglers 1", "a.parquet"),
        ("text", "prepare", "table.csv"),
    ],
)
def test_nodes_that_each_hold_a_third_of_the_rows_are_refused(form, flags, name):
    for node in range(3):
        fill(node, X[node::3], Y[node::3])
    job = run(*flags.split(), *INPUTS[form])
    assert_one_message(job, 2, f"{name} than rank 0")
    assert not Path("run").exists()


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("form", "flags", "name"),
    [
        ("arrays", "train --stragglers 0", "y.npy"),
        ("arrays", "prepare --in-place", "y.npy"),
        ("text", "train", "table.csv"),
    ],
)
def test_so_are_copies_that_differ_in_one_value_outside_the_sample(form, flags, name):
    fill(0, X, Y)
    for node in 1, 2:
        fill(node, X, one_value_changed(Y))
    job = run(*flags.split(), *INPUTS[form])
    assert_one_message(job, 2, f"{name} than rank 0")
    assert "error: rank " in job.output


@pytest.mark.mpi
def test_one_stale_copy_never_reaches_the_model_of_a_run_with_stragglers():
    for node in range(3):
        fill(node, one_value_changed(X) if node == 1 else X, Y)
    job = run("train", *INPUTS["arrays"], "--stragglers", 1, "--tol", 1e-10)
    if job.status:
        assert_one_message(job, 2, "X.npy than rank 0")
    else:  # the fit has ended before that worker was heard
        assert relative_error(read_theta(Path("run")), BEST) < 1e-8


@pytest.mark.mpi
@pytest.mark.parametrize("form", INPUTS)
def test_identical_copies_with_other_times_are_used(form):
    fill(0, X, Y)
    for node in 1, 2:
        shutil.copytree("node0", f"node{node}", copy_function=shutil.copy)
    job = run("train", *INPUTS[form], "--stragglers", 0, "--tol", 1e-10)
    assert job.status == 0 and "warning" not in job.output, job.output
    assert relative_error(read_theta(Path("run")), BEST) < 1e-8


@pytest.mark.mpi
@pytest.mark.parametrize("other", ["rows", "leverage"])
def test_a_worker_with_other_shards_is_left_out(other):
    prepare_arrays(X, Y, "node0/set", leverage="exact")
    shutil.copytree("node0", "node1", copy_function=shutil.copy)
    if other == "rows":
        prepare_arrays(X, one_value_changed(Y), "node2/set", leverage="exact")
    else:
        prepare_arrays(X, Y, "node2/set", leverage="sketch")
    job = run("train", "set", "--stragglers", 0, "--tol", 1e-10)
    assert job.status == 0 and "finds another dataset" in job.output, job.output
    assert read_summary(Path("run"))["lost_workers"] == [2]
    assert relative_error(read_theta(Path("run")), BEST) < 1e-8


def test_only_a_copy_is_read_whole_and_a_missing_file_is_asked_for_again(monkeypatch):
    monkeypatch.setattr(originals, "_SAMPLE_BYTES", 0)
    np.save(path := Path("X.npy"), X)
    noted = Originals.of([path])
    assert finish(noted.inspect()) == {}
    path.rename("original")
    assert not noted.verify("rank 1", finish(noted.inspect()))
    np.save(path, one_value_changed(X))
    checksums = finish(noted.inspect())
    Path("original").replace(path)
    with pytest.raises(InputError, match=r"rank 1 finds another file at X\.npy"):
        noted.verify("rank 1", checksums)
