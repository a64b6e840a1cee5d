import os
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest

from mpi_jobs import TRAIN, Job, read_rounds, read_summary, read_theta
from support import SLOW_DESCENT, assert_one_message, make_problem, relative_error, theta_of
from transports import train_on
from wgc_mpi import prepare_arrays
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.runs.checkpoint import Checkpoint


@pytest.mark.parametrize("optimizer", ["gd", "nesterov", "lbfgs"])
@pytest.mark.parametrize(("rho", "l1"), [(1, 0), (3, 0), (1, 0.01)])
def test_resuming_on_other_workers_retraces_the_steps(classification, tmp_path, optimizer, rho, l1):
    common = {"optimizer": optimizer, "rho": rho, "l1": l1, "l2": 1e-3, "tol": 0}
    whole = train_on(SimulatedTransport(7), classification, tmp_path / "a", max_iter=6, **common)
    half = train_on(SimulatedTransport(7), classification, tmp_path / "b", max_iter=4, **common)
    resumed = train_on(
        SimulatedTransport(4), classification, tmp_path / "b", True, max_iter=6, **common
    )
    assert relative_error(theta_of(resumed), theta_of(whole)) < 1e-12
    assert relative_error(theta_of(half), theta_of(whole)) > 1e-6
    numbers = [int(row["round"]) for row in read_rounds(tmp_path / "b")]
    assert numbers == list(range(1, whole.summary["rounds"] + 1))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--l2 0.5", "--l2 was 0.0 and is now 0.5"),
        ("--loss squared", "--loss was logistic and is now squared"),
        ("--rho 3", "--rho was 2.0"),
        ("--seed 1", "--seed was 0"),
        ("--partitions 5", "--partitions was 20"),
        ("--no-intercept", "intercept was True"),
        ("--optimizer gd", "--optimizer was newton"),
    ],
)
def test_another_objective_is_refused_by_name(wgc, classification, tmp_path, flags, words):
    command = ("train", classification, "--out", tmp_path, "--rho", 2, "--resume")
    assert "starting afresh" in wgc(*command).output
    assert_one_message(wgc(*command, *flags.split()), 2, words)
    assert "finished already" in wgc(*command).output


def test_another_dataset_is_refused(wgc, tmp_path):
    X, y = make_problem()
    wgc("train", prepare_arrays(X, y, tmp_path / "a"), "--out", tmp_path / "run")
    X[5, 5] += 1e-9
    job = wgc("train", prepare_arrays(X, y, tmp_path / "b"), "--out", tmp_path / "run", "--resume")
    assert_one_message(job, 2, "dataset was")


@pytest.mark.slow
def test_kills_at_random_moments_and_inside_checkpoints_change_nothing(wgc, regression, tmp_path):
    flags = (regression, *SLOW_DESCENT, "--max-iter", 400, "--rho", 2, "--resume")
    wgc("train", *flags, "--out", tmp_path / "calm")
    run, torn = tmp_path / "run", 0
    for number, rounds in enumerate(np.sort(np.random.default_rng(0).integers(5, 300, 4))):
        with Job(None, *TRAIN, *flags, "--checkpoint-seconds", 0, "--out", run) as job:
            job.wait_for_rounds(run, rounds)
            while number % 2:
                job.process.suspend()
                os.waitpid(job.process.pid, os.WUNTRACED)
                if any(run.glob(".checkpoint*partial")):
                    break
                job.process.resume()
                job.wait_until(lambda: any(run.glob(".checkpoint*partial")))
        torn += any(run.glob(".checkpoint*partial"))
    assert torn >= 2
    assert "resuming after iteration" in wgc("train", *flags, "--out", run).output
    assert read_theta(run).tolist() == read_theta(tmp_path / "calm").tolist()
    assert read_summary(run)["rounds"] == len(read_rounds(run)) and not any(run.glob(".*partial"))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_leaves_a_checkpoint_and_status_3(wgc, regression, tmp_path, number):
    flags = (regression, *SLOW_DESCENT, "--max-iter", 10**9, "--out", tmp_path)
    with Job(None, *TRAIN, *flags) as job:
        job.wait_for_rounds(tmp_path, 20)
        job.process.send_signal(number)
        assert job.wait(20) == 3
    assert Checkpoint.load(tmp_path / "checkpoint.h5").optimizer_state["iteration"] >= 19
    assert_one_message(wgc("train", *flags), 2, "--resume")
    assert "unfinished" in wgc("info", tmp_path).output


def test_two_jobs_never_share_a_folder(wgc, regression, tmp_path, monkeypatch):
    monkeypatch.setattr("wgc_mpi.storage.lease._DYING_SECONDS", 0)
    flags = (regression, *SLOW_DESCENT, "--max-iter", 10**9, "--out", tmp_path, "--resume")
    with Job(None, *TRAIN, *flags) as job:
        job.wait_for_rounds(tmp_path, 1)
        assert_one_message(wgc("train", *flags, "--max-iter", 1), 2, "another job")


def test_a_full_disk_leaves_the_last_checkpoint_whole(wgc, regression, tmp_path):
    flags = [regression, *SLOW_DESCENT, "--out", tmp_path, "--resume"]
    wgc("train", *flags, "--max-iter", 5)
    before = (tmp_path / "checkpoint.h5").read_bytes()
    limit = len(before) - 1  # a quota on each file, which needs no mount
    job = subprocess.run(
        [sys.executable, *TRAIN, *map(str, flags), "--max-iter", "9", "--checkpoint-seconds", "0"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert job.returncode == 1
    assert job.stderr == f"error: cannot write {tmp_path}/checkpoint.h5: File too large\n"
    assert (tmp_path / "checkpoint.h5").read_bytes() == before and not any(tmp_path.glob(".*"))
    assert wgc("train", *flags, "--max-iter", 9).status == 0


def test_a_refused_resume_keeps_the_runs_own_dataset(wgc, tmp_path):
    X, y = make_problem()
    np.savez(tmp_path / "raw.npz", X=X, y=y)
    run = ("--out", tmp_path / "run", "--resume", "--optimizer", "gd")
    assert wgc("train", tmp_path / "raw.npz", *run, "--max-iter", 1).status == 0
    assert_one_message(wgc("train", *run), 2, "dataset was")
    assert "resuming" in wgc("train", tmp_path / "run" / "dataset", *run, "--max-iter", 2).output
    assert "resuming" in wgc("train", tmp_path / "raw.npz", *run).output
