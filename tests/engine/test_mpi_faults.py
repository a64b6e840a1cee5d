"""Real signals, sent to real ranks in mid-run."""

import contextlib
import functools
import signal
import time

import psutil
import pytest

from mpi_jobs import (
    TRAIN,
    ULFM,
    Job,
    freeze,
    open_mpi_version,
    read_rounds,
    read_summary,
    read_theta,
    run_job,
)
from support import make_problem, relative_error, skip_without_ulfm, train_alone
from wgc_mpi import prepare_arrays

pytestmark = [pytest.mark.mpi, pytest.mark.library]

STEPS = ("--optimizer", "nesterov", "--step", 1e-6, "--tol", 0, "--max-iter", 45, "--partitions", 6)
PACE = ("--delay", "exponential:0.01,0.002")


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    """For a protocol of MPI, a dataset whose messages take it, and its undisturbed model."""

    @functools.cache
    def make(protocol):
        folder = tmp_path_factory.mktemp(protocol)
        width = {"eager": 8, "rendezvous": 40_000}[protocol]
        prepare_arrays(*make_problem(rows=12, width=width), folder / "set")
        train_alone(folder / "set", *STEPS, "--out", folder / "run")
        return folder / "set", read_theta(folder / "run")

    return make


def start(ranks, dataset, run, *flags, ulfm=False, env=None):
    if ulfm:
        skip_without_ulfm()
    arguments = (*TRAIN, dataset, *STEPS, *PACE, "--out", run, *flags)
    return Job(ranks, *arguments, launcher_flags=ULFM if ulfm else (), env=env)


def still_running(processes):
    deadline = time.monotonic() + 10
    while True:
        left = []
        for process in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                left += [process] * (process.status() != psutil.STATUS_ZOMBIE)
        if not left or time.monotonic() > deadline:
            return left
        time.sleep(0.05)


@pytest.mark.parametrize(
    ("protocol", "killed", "frozen", "flags"),
    [
        pytest.param("eager", [], [2, 4], "--stragglers 2", id="s frozen"),
        pytest.param("rendezvous", [], [2, 4], "--stragglers 2", id="s frozen, rendezvous"),
        pytest.param(
            "eager", [], [1, 2, 3], "--stragglers 1 --worker-timeout 1", id="all but one frozen"
        ),
        pytest.param("eager", [1, 4], [], "--stragglers 2", id="s killed"),
        pytest.param(
            "rendezvous", [1, 2, 4], [], "--stragglers 1", id="all but one killed, rendezvous"
        ),
        pytest.param(
            "rendezvous",
            [3],
            [4],
            "--stragglers 2 --code staggered",
            id="killed and frozen, rendezvous",
        ),
    ],
)
def test_training_outlives_its_workers(problem, tmp_path, brake, protocol, killed, frozen, flags):
    (dataset, expected), ulfm = problem(protocol), bool(killed)
    with start(5, dataset, tmp_path, *flags.split(), ulfm=ulfm, env=brake.env) as job:
        job.wait_for_rounds(tmp_path, 10)
        ranks = job.ranks()
        for rank in killed + frozen:
            freeze(job, ranks[rank])
        for rank in killed:
            ranks[rank].kill()
        brake.release()
        assert job.wait(60) == 0, job.read_output()
        assert not still_running(ranks.values())
    assert read_summary(tmp_path)["lost_workers"] == sorted(killed + frozen)
    assert relative_error(read_theta(tmp_path), expected) < 1e-8
    assert ("rebuilt the code" in job.output) == (len(killed + frozen) == 3)


def test_a_thawed_worker_is_used_again(regression, tmp_path, brake):
    flags = ("--stragglers", 0, "--worker-timeout", 1, "--max-iter", 80)
    with start(4, regression, tmp_path, *flags, env=brake.env) as job:
        job.wait_for_replies(tmp_path, [1, 2, 3])
        freeze(job, job.ranks()[2])
        job.wait_for_replies(tmp_path, [1, 3])
        job.ranks()[2].resume()
        job.wait_for_replies(tmp_path, [1, 2, 3])
        brake.release()
        assert job.wait(60) == 0
    replied = [sorted(row["replied"].split()) for row in read_rounds(tmp_path)]
    assert ["1", "3"] in replied and replied[-1] == ["1", "2", "3"]
    assert read_summary(tmp_path)["lost_workers"] == []


def test_a_worker_that_never_finishes_loading_is_a_straggler(regression, tmp_path):
    script = """
import sys, time
from wgc_mpi import train
from wgc_mpi.dataset.sharded import Shards
from wgc_mpi.engine import launcher
if launcher.find_launch().rank == 2:
    Shards.select = lambda *_: time.sleep(1000)
sys.exit(train.main())
"""
    run_job(
        4, "-c", script, regression, "--stragglers", 1, "--out", tmp_path, timeout=40, check=True
    )
    assert read_summary(tmp_path)["converged"] and read_summary(tmp_path)["lost_workers"] == [2]


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "ulfm"), [("eager", False), ("rendezvous", True)])
def test_no_worker_outlives_rank_0_and_resume_goes_on(problem, tmp_path, brake, protocol, ulfm):
    dataset, expected = problem(protocol)
    with start(5, dataset, tmp_path, "--checkpoint-seconds", 0, ulfm=ulfm, env=brake.env) as job:
        job.wait_for_rounds(tmp_path, 10)
        ranks = job.ranks()
        if ulfm:
            ranks[2].kill()
            ranks[3].suspend()
        ranks[0].kill()
        assert job.wait(30) != 0
        assert not still_running(ranks.values())
    with start(3, dataset, tmp_path, "--resume") as job:
        assert job.wait(60) == 0
    assert "resuming after" in job.output
    assert relative_error(read_theta(tmp_path), expected) < 1e-8


@pytest.mark.parametrize(
    ("target", "number"), [("launcher", signal.SIGUSR1), ("all ranks", signal.SIGTERM)]
)
def test_a_signal_stops_the_job_even_while_a_round_is_stuck(regression, tmp_path, target, number):
    with start(3, regression, tmp_path, "--stragglers", 0, "--max-iter", 10**6) as job:
        job.wait_for_rounds(tmp_path, 10)
        freeze(job, job.ranks()[1])
        for process in [job.process] if target == "launcher" else job.ranks().values():
            process.send_signal(number)
        assert job.wait(30) == 3, job.read_output()
    assert (tmp_path / "checkpoint.h5").exists() and f"stopped by {number.name}" in job.output


def test_with_every_worker_dead_the_status_is_3(regression, tmp_path):
    with start(3, regression, tmp_path, "--max-iter", 10**6, ulfm=True) as job:
        job.wait_for_rounds(tmp_path, 10)
        ranks = job.ranks()
        ranks[1].kill()
        ranks[2].kill()
        assert job.wait(30) == 3
    assert "every worker has died" in job.output and (tmp_path / "checkpoint.h5").exists()


@pytest.mark.slow
def test_a_wedged_library_ends_the_job(regression, tmp_path):
    script = """
import sys, time
from wgc_mpi import train
from wgc_mpi.engine.transports.mpi.server_end import MpiTransport
MpiTransport._completions = lambda _: time.sleep(600)
sys.exit(train.main())
"""
    job = run_job(3, "-c", script, regression, "--worker-timeout", 1, "--out", tmp_path, timeout=60)
    assert job.status != 0 and "stuck in the MPI library" in job.output, job.output


def test_open_mpi_starts_with_private_queues_unless_the_user_says_otherwise(regression, tmp_path):
    if not open_mpi_version():
        pytest.skip("MPICH has no such setting")
    script = """
import ctypes, sys
from wgc_mpi import train

def read_settings(*_):
    from mpi4py import MPI
    mpi = ctypes.CDLL(MPI.__file__)
    number, handle = ctypes.c_int(), ctypes.c_void_p()
    mpi.MPI_T_init_thread(0, ctypes.byref(number))
    prefix = "btl_sm_" if MPI.get_vendor()[1] >= (5,) else "btl_vader_"
    for name in ("fbox_threshold", "fbox_max"):
        assert not mpi.MPI_T_cvar_get_index((prefix + name).encode(), ctypes.byref(number))
        mpi.MPI_T_cvar_handle_alloc(number, None, ctypes.byref(handle), ctypes.byref(number))
        mpi.MPI_T_cvar_read(handle, ctypes.byref(number))
        print(f"{name}={number.value};")
    mpi.MPI_T_finalize()

train._train = read_settings
sys.exit(train.main())
"""
    own = {"OMPI_MCA_btl_sm_fbox_max": "7"}
    job = run_job(2, "-c", script, regression, "--out", tmp_path, env=own, check=True)
    assert "fbox_threshold=1;" in job.output and "fbox_max=7;" in job.output


def test_a_death_does_not_bring_earlier_replies_back():
    skip_without_ulfm()
    script = """
import os, time
import numpy as np
from mpi4py import MPI
from wgc_mpi.engine.transports.mpi.server_end import REPLY, MpiTransport

world = MPI.COMM_WORLD
if world.rank:
    world.Send(np.zeros(1), 0, REPLY)
    world.Barrier()
    world.recv(source=0, tag=99)
    os.kill(os.getpid(), 9) if world.rank == 1 else os._exit(0)
transport = MpiTransport(world)
world.Barrier()
transport.expect(range(3))
heard = []
while len(heard) < 3:
    heard += transport.poll(20).workers
transport.expect(range(3))
world.send(None, 1, tag=99)
print("after the death:", tuple(transport.poll(20)), flush=True)
for rank in (2, 3):
    world.send(None, rank, tag=99)
time.sleep(0.2)
os._exit(0)
"""
    job = run_job(4, "-c", script, launcher_flags=ULFM, timeout=60)
    assert "after the death: ([], {}, [0])" in job.output, job.output
