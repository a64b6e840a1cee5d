import gzip
import signal
import struct

import numpy as np
import pytest

from mpi_jobs import Job, read_summary, read_theta, run_job
from support import ROOT, assert_one_message, make_problem, read_all, row_tables
from wgc_mpi.dataset.build import build_shards
from wgc_mpi.dataset.destination import Draft
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.sharded import Shards
from wgc_mpi.design.diagnosis import opened_inputs
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.transports.local import LocalTransport
from wgc_mpi.readers.options import ReadOptions

PREPARE = ("-m", "wgc_mpi.prepare")
# The same command with tiny shards, so that a small file is work for several ranks.
PREPARE_SMALL = (
    "-c",
    "import sys, wgc_mpi.dataset.build as b, wgc_mpi.prepare as p;"
    "b.SHARD_BYTES = 8000; sys.exit(p.main())",
)


@pytest.fixture
def arrays(tmp_path):
    X, y = make_problem()
    np.savez(tmp_path / "data.npz", X=X, y=y)
    return tmp_path / "data.npz"


def write_tables(folder, count=4):
    X, y = make_problem()
    paths = [folder / f"part{number}.csv" for number in range(count)]
    for path, part in zip(paths, np.array_split(np.column_stack([X, y]), count), strict=True):
        np.savetxt(path, part, delimiter=",", header="a,b,c,d,e,f,g,h,y", comments="")
    return paths


def test_a_dataset_is_replaced_only_when_asked(arrays, tmp_path, wgc):
    out = tmp_path / "set"
    assert wgc("prepare", arrays, "--out", out).status == 0
    assert_one_message(wgc("prepare", arrays, "--out", out, "--test-rows", 5), 2, "--overwrite")
    assert wgc("prepare", arrays, "--out", out, "--test-rows", 5, "--overwrite").status == 0
    assert Shards(out).manifest.test_rows == 5
    (out / "notes.txt").write_text("mine")
    assert_one_message(wgc("prepare", arrays, "--out", out, "--overwrite"), 2, "notes.txt")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.npz", "set"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--test-rows", 600], "none of the 600 rows"),
        (["--divide-by", 0], "--divide-by"),
        (["--seed", -1], "--seed"),
    ],
)
def test_impossible_layouts_leave_nothing_behind(arrays, tmp_path, wgc, flags, words):
    assert_one_message(wgc("prepare", arrays, "--out", tmp_path / "set", *flags), 2, words)
    assert list(tmp_path.iterdir()) == [arrays]


@pytest.mark.parametrize(("value", "words"), [(np.nan, "row 8"), (1e200, "feature 3")])
def test_values_that_cannot_be_trained_on(tmp_path, wgc, value, words):
    X, y = make_problem()
    X[7, 2] = value
    np.savez(tmp_path / "bad.npz", X=X, y=y)
    assert_one_message(wgc("prepare", tmp_path / "bad.npz", "--out", tmp_path / "set"), 2, words)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_prepare_leaves_no_dataset(tmp_path, number):
    X, y = make_problem(rows=100_000)
    np.savez(tmp_path / "data.npz", X=X, y=y)
    with Job(None, *PREPARE_SMALL, tmp_path / "data.npz", "--out", tmp_path / "set") as job:
        job.wait_until(lambda: any(tmp_path.glob(".set*/dataset/train-00003.h5")))
        job.process.send_signal(number)
        assert job.wait() != 0
    assert not (tmp_path / "set").exists() and not any(tmp_path.rglob("manifest.json"))
    assert number == signal.SIGKILL or len(list(tmp_path.iterdir())) == 1


def test_signals_during_the_last_shard_wait_for_its_writer(tmp_path):
    script = """
import os, signal, sys, time
from wgc_mpi import prepare
from wgc_mpi.dataset import build

def write_while_signalled(*arguments, write=build.write_shard):
    for _ in range(3):
        time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(0.1)
    entry = write(*arguments)
    print("the writer has ended", flush=True)
    return entry

build.write_shard = write_while_signalled
sys.exit(prepare.main())
"""
    X, y = make_problem()
    np.savez(tmp_path / "data.npz", X=X, y=y)
    job = run_job(None, "-c", script, tmp_path / "data.npz", "--out", tmp_path / "set", timeout=60)
    assert job.status == 1 and job.output.endswith("the writer has ended\nerror: interrupted\n")
    assert [path.name for path in tmp_path.iterdir()] == ["data.npz"]


@pytest.mark.mpi
@pytest.mark.library
def test_ranks_share_the_work_and_write_the_same_dataset(tmp_path):
    tables = write_tables(tmp_path)
    for ranks, name in [(None, "alone"), (3, "shared")]:
        flags = ("--out", tmp_path / name, "--test-rows", 50)
        job = run_job(ranks, *PREPARE_SMALL, *tables, *flags, check=True)
        assert job.output.count("550 for training") == 1
    alone, shared = Shards(tmp_path / "alone"), Shards(tmp_path / "shared")
    assert alone.manifest.fingerprint == shared.manifest.fingerprint
    for one, other in zip(
        *(row_tables(each.folder, "shuffled") for each in (alone, shared)), strict=True
    ):
        np.testing.assert_allclose(one, other, rtol=1e-10)


@pytest.mark.mpi
def test_a_bad_cell_on_one_rank_ends_all_with_one_message(tmp_path):
    tables = write_tables(tmp_path)
    with tables[2].open("a") as file:
        file.write("1,2,3,oops,5,6,7,8,9\n")
    job = run_job(3, *PREPARE, *tables, "--out", tmp_path / "set", timeout=40)
    assert_one_message(job, 2, "oops")
    assert sorted(tmp_path.iterdir()) == tables


def test_the_mnist_script_keeps_fours_and_nines(tmp_path):
    labels = np.arange(200, dtype=np.uint8) % 10
    images = np.random.default_rng(0).integers(256, size=(200, 28, 28), dtype=np.uint8)
    images[:, 0, 0] = labels
    header = struct.pack(">4I", 2051, *images.shape)
    (tmp_path / "images.gz").write_bytes(gzip.compress(header + images.tobytes()))
    (tmp_path / "labels").write_bytes(struct.pack(">2I", 2049, 200) + labels.tobytes())
    script = ROOT / "data" / "mnist49.py"
    run_job(None, script, "images.gz", "labels", "--test-rows", 10, cwd=tmp_path, check=True)
    batch = read_all(tmp_path / "mnist49")
    assert batch.rows.shape == (30, 784) and batch.rows.dtype == np.uint8
    assert set(batch.targets) == {4, 9} and (batch.rows[:, 0] == batch.targets).all()


def test_the_regression_script_follows_the_paper(tmp_path):
    run_job(None, ROOT / "data" / "paper_regression.py", cwd=tmp_path, check=True)
    X, y = (np.load(tmp_path / "paper_regression.npz")[name] for name in "Xy")
    assert X.shape == (1000, 20) and (X % 1 == 0).all() and abs(X).max() == 300
    assert np.count_nonzero(abs(X).max(axis=1) <= 15) == 50
    assert np.linalg.lstsq(X, y, rcond=None)[1][0] / 980 == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("flags", ["", "--test-rows 77 --seed 2", "--no-shuffle --dtype float32"])
def test_picking_and_dealing_write_the_same_shards(wgc, tmp_path, small_shards, monkeypatch, flags):
    X, y = make_problem()
    files = []
    for name, rows in ("a", slice(250)), ("b", slice(250, None)):
        np.savez(tmp_path / name, X=X[rows], y=y[rows], w=abs(y[rows]))
        files.append(tmp_path / f"{name}.npz")
    for name, limit in ("picked", 1 << 30), ("dealt", 0):
        monkeypatch.setattr("wgc_mpi.dataset.piles._MOST_PICKED_BYTES", limit)
        wgc("prepare", *files, "--weights", "w", *flags.split(), "--out", tmp_path / name)
    picked, dealt = (Shards(tmp_path / name).manifest for name in ("picked", "dealt"))
    assert picked == dealt and len(picked.shards) > 3


def test_the_fingerprint_is_that_of_the_first_release(tmp_path):
    """A run that it began on a raw file can resume only if the same rows give the same shards."""
    stored, server = ROOT / "tests" / "stored" / "v1", Server(LocalTransport())
    then, options = (
        Shards(stored / "table-set").manifest,
        ReadOptions.of(target="sold", weights="count"),
    )
    with (
        Draft(tmp_path / "set", overwrite=False) as draft,
        opened_inputs(
            [stored / "table.csv"], options, draft.scratch, server, then.schema
        ) as inputs,
    ):
        now, _ = build_shards(inputs, Layout(test_rows=5), draft, server)
    assert now.fingerprint == then.fingerprint


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("place", ["split_rows.screen", "piles.Piles.deal", "build.write_shard"])
def test_train_shares_its_preparing_and_outlives_a_rank_that_hangs_in_it(tmp_path, place):
    script = f"""
import functools, glob, os, pathlib, sys, time
from wgc_mpi import train
from wgc_mpi.dataset import build, piles, split_rows
from wgc_mpi.engine.launcher import find_launch
from wgc_mpi.readers import limits
build.SHARD_BYTES, limits.PIECE_BYTES, limits.TEXT_CHUNK_BYTES = 8000, 4000, 16000
rank = find_launch().rank

@functools.wraps({place})
def noted(*arguments, work={place}):
    result = work(*arguments)
    pathlib.Path(f"helped-{{rank}}").touch()
    time.sleep(1000 * (rank == 1))
    # Quick ranks must leave tasks for those that are still starting.
    while not (os.path.exists("helped-1") and len(glob.glob("helped-*")) >= 3):
        time.sleep(0.01)
    return result

{place} = noted
sys.exit(train.main())
"""
    (tmp_path / "weights").write_text("1\n" * 6)  # which refer to prepared rows
    flags = (*write_tables(tmp_path), "--stragglers", 1, "--tol", 1e-10, "--out", "run")
    flags += ("--partition-weights", "weights")
    run_job(4, "-c", script, *flags, "--threads", 1, cwd=tmp_path, timeout=60, check=True)
    assert len(list(tmp_path.glob("helped-*"))) >= 3
    X, y = make_problem()
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(len(y))]), y, rcond=None)[0]
    np.testing.assert_allclose(read_theta(tmp_path / "run"), expected, atol=1e-8)
    assert read_summary(tmp_path / "run")["lost_workers"] == [1]
    assert not list((tmp_path / "run").glob("*candidate*"))
