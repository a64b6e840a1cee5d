"""Text, packed files and pipes are trained on without shards, with text columns as codes."""

import gzip
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import Ridge

from mpi_jobs import TRAIN, read_summary, read_theta, run_job
from support import ROOT, SLOW_DESCENT, assert_one_message, relative_error
from wgc_mpi import Settings, fit, load_model
from wgc_mpi.readers import limits

ROWS, RUN = 900, Path("run")
FIT = ("--l2", 0.01, "--tol", 1e-10)


@pytest.fixture(autouse=True)
def in_a_folder_with_small_chunks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setattr(limits, "TEXT_CHUNK_BYTES", 9000)


def make_table(levels=4, rows=ROWS):
    """Return a frame, its features as pandas encodes them, and the ridge model of those."""
    rng = np.random.default_rng(0)
    towns = [f"town, no. {n:03}" for n in rng.integers(levels, size=rows)]
    frame = pd.DataFrame({"a": rng.normal(size=rows), "b": rng.normal(size=rows), "town": towns})
    X = pd.get_dummies(frame).to_numpy(float)
    frame["y"] = X @ np.cos(np.arange(X.shape[1])) + rng.normal(size=rows)
    peer = Ridge(0.01 * rows).fit(X, frame["y"])
    return frame, X, np.append(peer.coef_, peer.intercept_)


def write_npz(frame, X):
    with open("data", "wb") as file:
        np.savez_compressed(file, X=X, y=frame["y"])


def write_stream(frame, _):
    with pa.ipc.new_stream("data", (table := pa.table(frame)).schema) as stream:
        stream.write_table(table, max_chunksize=70)


WRITERS = {
    "csv": lambda frame, _: frame.to_csv("data", index=False),
    "gzip": lambda frame, _: frame.to_csv("data", index=False, compression="gzip"),
    "zip": lambda frame, _: frame.to_csv("data", index=False, compression="zip"),
    "utf-16": lambda frame, _: frame.to_csv("data", index=False, sep="\t", encoding="utf-16"),
    "returns": lambda frame, _: frame.to_csv("data", index=False, lineterminator="\r"),
    "feather": lambda frame, _: frame.to_feather("data", chunksize=70),
    "arrow stream": write_stream,
    "libsvm": lambda frame, X: dump_svmlight_file(X, frame["y"], "data"),
    "npz": write_npz,
}


def files_of_run():
    return sorted(str(path.relative_to(RUN)) for path in RUN.rglob("*") if path.is_file())


@pytest.mark.parametrize("form", WRITERS)
def test_an_exact_fit_writes_no_shards_and_its_dataset_serves_again(wgc, form):
    frame, X, expected = make_table()
    WRITERS[form](frame, X)
    job = wgc("train", "data", *FIT, "--partitions", 7, "--out", RUN)
    assert "read in place" in job.output and relative_error(read_theta(RUN), expected) < 1e-8
    assert sum(path.stat().st_size for path in RUN.rglob("*")) < 150_000
    assert not [name for name in files_of_run() if "train-" in name or "spool" in name]
    assert "every checksum matches" in wgc("info", RUN / "dataset", "--verify").output
    assert (
        relative_error(fit(RUN / "dataset", Settings(l2=0.01, tol=1e-10)).coef, expected[:-1])
        < 1e-8
    )


def test_a_pipe_is_kept_as_it_came(wgc):
    frame, _, expected = make_table()
    command = [sys.executable, *TRAIN, "-", *map(str, FIT), "--out", RUN]
    subprocess.run(command, input=(text := frame.to_csv(index=False).encode()), check=True)
    assert (RUN / "dataset" / "input-0").read_bytes() == text
    assert not [name for name in files_of_run() if "train-" in name or "spool" in name]
    RUN.rename("moved")
    assert wgc("train", "moved/dataset", *FIT, "--out", RUN).status == 0
    assert relative_error(read_theta(RUN), expected) < 1e-8
    assert_one_message(wgc("prepare", "-", "--in-place", "--out", "set"), 2, "is a pipe")


def test_a_resume_takes_other_partitions_but_not_other_levels(wgc):
    frame = make_table()[0]
    frame.to_csv("a.csv", index=False)
    flags = ("a.csv", *SLOW_DESCENT, "--test-rows", 50, "--resume", "--max-iter")
    wgc("train", *flags, 9, "--out", "whole")
    wgc("train", *flags, 4, "--out", RUN)
    assert "resuming after" in wgc("train", *flags, 9, "--out", RUN, "--partitions", 5).output
    assert relative_error(read_theta(RUN), read_theta(Path("whole"))) < 1e-12
    renamed, moved = frame.replace("town, no. 003", "town, no. 004"), frame.copy()
    moved.loc[0, "town"] = next(town for town in frame["town"] if town != frame["town"][0])
    for changed in (renamed, moved):
        changed.to_csv("a.csv", index=False)
        assert_one_message(wgc("train", *flags, 12, "--out", RUN), 2, "a.csv has changed")


def test_partition_weights_fall_on_exact_runs_of_rows(wgc):
    frame, X, _ = make_table()
    frame.to_csv("a.csv", index=False)
    Path("weights").write_text("4\n0\n0.5\n")
    flags = ("--partition-weights", "weights", "--no-shuffle", "--test-rows", 150, *FIT)
    assert "in place" in wgc("train", "a.csv", *flags, "--out", RUN).output
    peer = Ridge(0.01 * 1125).fit(X[:750], frame["y"][:750], np.repeat([4, 0, 0.5], 250))
    assert relative_error(read_theta(RUN), np.append(peer.coef_, peer.intercept_)) < 1e-8


@pytest.mark.parametrize("columns", [["a", "b", "town"], ["town"]])
@pytest.mark.parametrize("levels", [4, 300])
def test_shards_hold_codes(wgc, small_shards, levels, columns):
    frame = make_table(levels)[0][[*columns, "y"]]
    frame.to_csv("a.csv", index=False)
    wgc("prepare", "a.csv", "--test-rows", 100, "--out", "set")
    with h5py.File("set/train-00000.h5") as shard:
        assert shard["X"].shape[1] == len(columns) - 1 and shard["codes"].shape[1:] == (1,)
    wgc("train", "a.csv", "--test-rows", 100, *FIT, "--out", "in-place")
    assert wgc("train", "set", *FIT, "--out", RUN).status == 0
    assert relative_error(read_theta(RUN), read_theta(Path("in-place"))) < 1e-8
    assert read_summary(RUN)["test_error"] == pytest.approx(
        load_model("in-place").summary["test_error"]
    )
    assert "every checksum matches" in wgc("info", "set", "--verify").output
    assert wgc("train", "set", "--rho", 2, "--l2", 0.1, "--out", "sampled").status == 0


@pytest.mark.mpi
def test_all_ranks_together_read_a_text_file_about_once():
    frame, _, expected = make_table(rows=60_000)
    frame.to_csv("a.csv", index=False)
    script = """
import io, os, pathlib, sys
from wgc_mpi import train
from wgc_mpi.dataset import originals
from wgc_mpi.readers import limits
originals._SAMPLE_BYTES = limits.SAMPLE_BYTES = 1 << 15  # They do not grow with the file.

class Counting(io.FileIO):
    def read(self, size=-1):
        with open("bytes", "a") as log:
            print(len(data := super().read(size)), file=log)
        return data

def open_path(path, *arguments, usual=pathlib.Path.open, **options):
    is_counted = path.name == "a.csv" and options.get("buffering") == 0
    return Counting(path) if is_counted else usual(path, *arguments, **options)

pathlib.Path.open = open_path
sys.exit(train.main())
"""
    run_job(5, "-c", script, "a.csv", *FIT, "--stragglers", 0, "--out", RUN, timeout=60, check=True)
    assert 1 <= np.loadtxt("bytes").sum() / Path("a.csv").stat().st_size < 1.2
    assert relative_error(read_theta(RUN), expected) < 1e-8


@pytest.mark.mpi
def test_a_sleeper_delays_no_packed_table_whose_cuts_fall_within_quotes():
    frame, _, expected = make_table()
    frame["note"] = ["\n1,2,x,3,4" * 3000 * (row % 300 == 299) for row in range(ROWS)]
    Path("a.gz").write_bytes(gzip.compress(frame.to_csv(index=False).encode()))
    sleep = ("--stragglers", 1, "--slow-workers", 1, "--slow-seconds", 600)
    flags = ("--drop", "note", "--delimiter", ",", *FIT, *sleep, "--out", RUN)
    run_job(4, *TRAIN, "a.gz", *flags, timeout=60, check=True)
    assert relative_error(read_theta(RUN), expected) < 1e-8
