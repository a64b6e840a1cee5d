import os
import pty
import shutil
import subprocess
import sys

import numpy as np
import pytest

from bad_nodes import BAD_NODES
from mpi_jobs import (
    ENVIRONMENT,
    TRAIN,
    mpirun,
    read_rounds,
    read_summary,
    read_theta,
    run_job,
)
from support import ROOT, SLOW_DESCENT, assert_one_message, relative_error, theta_of
from wgc_mpi import Settings, fit
from wgc_mpi.dataset.example import paper_regression
from wgc_mpi.engine.delays import Delays

pytestmark = pytest.mark.mpi


@pytest.mark.slow
def test_the_example_on_51_ranks_with_29_asleep(tmp_path):
    sleep = ("--slow-workers", 29, "--slow-seconds", 1000, "--worker-timeout", 1000)
    run_job(51, *TRAIN, "--out", tmp_path, "--tol", 1e-9, *sleep, timeout=240, check=True)
    X, y = paper_regression()
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(1000)]), y, rcond=None)[0]
    assert relative_error(read_theta(tmp_path), expected) < 1e-8
    settings = read_summary(tmp_path)["settings"]
    assert (settings["partitions"], settings["stragglers"]) == (20, 29)
    awake = set(range(1, 51)) - Delays.choose(50, 29, 1, None, 0).slow_ranks
    assert all(set(map(int, row["replied"].split())) == awake for row in read_rounds(tmp_path))


@pytest.mark.parametrize(
    "code",
    ["reed-solomon", "binary", pytest.param("staggered", marks=pytest.mark.library), "uncoded"],
)
def test_each_exact_scheme_under_random_delays(classification, tmp_path, code):
    flags = ("--code", code, "--stragglers", 1, "--decode", "earliest", "--partitions", 10)
    delay = ("--delay", "exponential:0,0.01", "--rho", 2)
    job = run_job(4, *TRAIN, classification, *flags, *delay, "--out", tmp_path, check=True)
    alone = fit(classification, Settings(rho=2, partitions=10))
    assert relative_error(read_theta(tmp_path), theta_of(alone)) < 1e-8
    assert read_summary(tmp_path)["lost_workers"] == []
    assert "\r" not in job.output and job.output.count("converged after") == 1


def test_sleepers_give_up_their_stale_tasks(regression, tmp_path):
    sleep = ("--stragglers", 1, "--slow-workers", 1, "--slow-seconds", 0.01)
    flags = (*SLOW_DESCENT, "--max-iter", 99, "--delay", "exponential:0.01,0.0001", *sleep)
    [sleeper] = Delays.choose(2, 1, 1, None, 0).slow_ranks
    roles = f"0=awaits-loading,{sleeper}=overtaken"
    run_job(3, BAD_NODES, roles, "train", regression, *flags, "--out", tmp_path, check=True)
    assert any(row["late"] for row in read_rounds(tmp_path))
    assert read_summary(tmp_path)["rows_processed"] == 100 * 600


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("--stragglers 3", 2, "at least 5 ranks"),
        ("--rho 0", 2, "--rho"),
        ("--loss logistic", 2, "two labels"),
        ("--step 100", 1, "diverged"),
    ],
)
def test_a_mistake_ends_the_job_with_one_message(regression, tmp_path, flags, status, words):
    job = run_job(3, *TRAIN, regression, "--out", tmp_path, *flags.split(), timeout=30)
    assert_one_message(job, status, words)


@pytest.mark.library
def test_a_shard_that_only_workers_read_is_reported_once(regression, tmp_path):
    shard = shutil.copytree(regression, tmp_path / "set") / "train-00000.h5"
    content = bytearray(shard.read_bytes())
    content[len(content) // 2] ^= 1
    shard.write_bytes(content)
    job = run_job(3, *TRAIN, shard.parent, "--step", 0.1, "--out", tmp_path / "run", timeout=30)
    assert_one_message(job, 2, "checksum")


@pytest.mark.parametrize(
    ("rank", "method"),
    [(0, "roster.Roster.add_payloads"), (2, "worker.Worker._sum"), (2, "worker_end._Link.send")],
)
@pytest.mark.library
def test_an_exception_on_any_rank_ends_the_job(regression, tmp_path, rank, method):
    script = f"""
import sys
from wgc_mpi import train
from wgc_mpi.engine import launcher, roster, worker
from wgc_mpi.engine.transports.mpi import worker_end
if launcher.find_launch().rank == {rank}:
    {method} = lambda *_: 1 / 0
sys.exit(train.main())
"""
    job = run_job(3, "-c", script, regression, "--stragglers", 0, "--out", tmp_path, timeout=30)
    assert job.status == 1 and job.output.count("ZeroDivisionError") == 1, job.output


@pytest.mark.library
def test_the_help_is_printed_once():
    assert run_job(3, *TRAIN, "--help", check=True).output.count("usage:") == 1


@pytest.mark.library
def test_a_terminal_behind_the_launcher_gets_a_bar(regression, tmp_path):
    screen, terminal = pty.openpty()
    command = [mpirun(), "-n", "2", sys.executable, *TRAIN, regression, "--out", tmp_path]
    environment = os.environ | ENVIRONMENT
    subprocess.run(command, stdin=subprocess.DEVNULL, stdout=terminal, env=environment, timeout=60)
    assert b"\rtraining:   0%|" in os.read(screen, 1 << 16)


@pytest.mark.library
def test_fit_on_part_of_the_callers_world(regression, tmp_path):
    script = f"""
import numpy as np, wgc_mpi
from mpi4py import MPI
world = MPI.COMM_WORLD
comm = world.Split(world.rank > 0, -world.rank)
pending = comm.isend("mine", 0, tag=2)
try:
    wgc_mpi.fit({str(regression)!r}, wgc_mpi.Settings(loss="logistic"), comm=comm)
except wgc_mpi.InputError:
    model = wgc_mpi.fit({str(regression)!r}, wgc_mpi.Settings(l2=0.1), comm=comm)
    np.save(f"{{world.rank}}.npy", model.coef)
if comm.rank == 0:
    assert [comm.recv(tag=2) for _ in range(comm.size)] == ["mine"] * comm.size
pending.wait()
"""
    run_job(4, "-c", script, cwd=tmp_path, timeout=60, check=True)
    expected = fit(regression, Settings(l2=0.1)).coef
    for rank in range(4):
        assert relative_error(np.load(tmp_path / f"{rank}.npy"), expected) < 1e-8


def test_the_examples(tmp_path):
    job = run_job(None, ROOT / "examples" / "fit_and_predict.py", check=True)
    assert "features in use: [0 1]" in job.output
    job = run_job(4, ROOT / "examples" / "own_loss.py", cwd=tmp_path, check=True)
    assert "coefficients: [ 1. -2.  3.]" in job.output
