"""Ranks that cannot read, cannot start or return wrong numbers, under a real launcher."""

import platform
import shutil
from pathlib import Path

import numpy as np
import pytest

from bad_nodes import BAD_NODES
from mpi_jobs import TRAIN, ULFM, Job, freeze, read_summary, read_theta, run_job
from support import (
    ROOT,
    SLOW_DESCENT,
    assert_one_message,
    make_problem,
    relative_error,
    skip_without_ulfm,
)
from wgc_mpi import prepare_arrays
from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.runs.checkpoint import Checkpoint

pytestmark = pytest.mark.mpi

X, Y = make_problem()
BEST = np.linalg.lstsq(np.column_stack([X, np.ones(len(Y))]), Y, rcond=None)[0]
HOST = platform.node()
PREPARE_TABLE = ("prepare", "t.csv", "--target", 9, "--out", "set")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("faults", "flags", "cause"),
    [
        ("1=unmounted,2=io-error,3=no-memory", "--stragglers 0", "Input/output error"),
        ("2=io-error", "X.npy --labels y.npy --code staggered", "Input/output error"),
        pytest.param(
            "2=biased", "--stragglers 2", "returns other numbers", marks=pytest.mark.library
        ),
        ("2=nan", "--code staggered", "not finite"),
    ],
)
def test_a_bad_worker_is_named_and_left_out(regression, faults, flags, cause):
    np.save("X.npy", X)
    np.save("y.npy", Y)
    arguments = *[regression] * ("npy" not in flags), *flags.split(), "--tol", 1e-10, "--out", "run"
    job = run_job(5, BAD_NODES, f"0=hears-2-first,{faults}", "train", *arguments, check=True)
    lost = [int(fault[0]) for fault in faults.split(",")]
    assert read_summary(Path("run"))["lost_workers"] == lost
    assert relative_error(read_theta(Path("run")), BEST) < 1e-8
    assert any(f"rank 2 on {HOST}" in line and cause in line for line in job.output.splitlines())


def test_a_loss_that_is_biased_on_one_rank_stops_a_fit_on_all():
    script = """
import numpy as np, wgc_mpi
from mpi4py import MPI
from bad_nodes import hear_everyone
if MPI.COMM_WORLD.rank == 0:
    hear_everyone()
class Squared(wgc_mpi.Loss):
    def value_and_slope(self, z, y):
        y = y + (MPI.COMM_WORLD.rank == 2)
        return (z - y) ** 2 / 2, z - y
X = np.random.default_rng(0).normal(size=(400, 3))
try:
    wgc_mpi.fit_arrays(X, X[:, 0], comm=MPI.COMM_WORLD, custom_loss=Squared())
except wgc_mpi.StoppedEarly as stop:
    print(stop, flush=True)
"""
    output = run_job(5, "-c", script, cwd=ROOT / "tests", check=True).output
    assert output.count("suspects are") == output.count(f"rank 2 on {HOST}") == 5


def test_a_shard_that_no_worker_can_read_is_named_and_the_steps_are_kept(small_shards):
    dataset = prepare_arrays(X, Y, "set")
    flags = "--stragglers", 0, "--worker-timeout", 1, "--delay", "exponential:0.01,0.001"
    with Job(4, *TRAIN, dataset, *SLOW_DESCENT, "--max-iter", 10**6, *flags, "--out", "run") as job:
        job.wait_for_rounds(Path("run"), 10)
        job.wait_for_replies(Path("run"), [1, 2, 3])
        shutil.move(shard := dataset / "train-00004.h5", "away")
        freeze(job, job.ranks()[2])
        job.wait(60)
    assert_one_message(job, 2, f"{shard.name} is missing; go on with --resume")
    assert Checkpoint.load(Path("run/checkpoint.h5")).optimizer_state["iteration"] >= 9


@pytest.mark.parametrize(("faults", "ulfm"), [("2", False), ("2", True), ("0,1,2", False)])
@pytest.mark.library
def test_a_rank_without_mpi_ends_the_job_with_one_message(regression, faults, ulfm):
    if ulfm:
        skip_without_ulfm()
    broken = ",".join(f"{rank}=no-mpi" for rank in faults.split(","))
    arguments = BAD_NODES, broken, "train", regression, "--out", "run"
    job = run_job(3, *arguments, launcher_flags=ULFM * ulfm, timeout=40)
    assert job.status != 0 and job.output.count("cannot load an MPI library") == 1, job.output
    assert f"error: rank {faults[0]} on {HOST}" in job.output


@pytest.fixture(scope="module")
def prepared_alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    np.savetxt(folder / "t.csv", np.column_stack([X, Y]), delimiter=",")
    run_job(None, BAD_NODES, "", *PREPARE_TABLE, cwd=folder, check=True)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["io-error", "freezes-preparing", "dies-preparing"])
def test_prepare_hands_a_bad_ranks_tasks_to_others(prepared_alone, fault):
    if ulfm := fault.startswith("dies"):
        skip_without_ulfm()
    shutil.copy2(prepared_alone / "t.csv", ".")
    run_job(3, BAD_NODES, f"1={fault}", *PREPARE_TABLE, launcher_flags=ULFM * ulfm, check=True)
    assert Manifest.load(Path("set")) == Manifest.load(prepared_alone / "set")
    assert sorted(path.name for path in Path().iterdir()) == ["set", "t.csv"]


@pytest.mark.library
def test_the_thread_level_is_the_lowest_that_allows_threads():
    script = """
import sys
from wgc_mpi import train
def show(*_):
    from mpi4py import MPI
    print("funneled:", MPI.Query_thread() == MPI.THREAD_FUNNELED)
train._train = show
sys.exit(train.main())
"""
    assert "funneled: True" in run_job(2, "-c", script, check=True).output


def test_open_mpis_launcher_with_mpichs_library_gets_our_message():
    skip_without_ulfm()
    if not (python := ROOT / ".venv-mpich" / "bin" / "python").exists():
        pytest.skip("`make test-mpich` installs the other library")
    job = run_job(3, *TRAIN, "--out", "run", python=python, timeout=40)
    assert_one_message(job, 2, "does not match the library that mpi4py loaded, MPICH")


@pytest.mark.parametrize("flags", ["--stragglers 0", "X.npy --labels y.npy --code staggered"])
def test_workers_that_all_lack_memory_end_the_job_with_advice(regression, flags):
    np.save("X.npy", X)
    np.save("y.npy", Y)
    arguments = *[regression] * ("npy" not in flags), *flags.split(), "--out", "run"
    job = run_job(4, BAD_NODES, "1=no-memory,2=no-memory,3=no-memory", "train", *arguments)
    assert job.status == 1 and "Traceback" not in job.output, job.output
    assert "the workers ran out of memory" in job.output and "more workers" in job.output
