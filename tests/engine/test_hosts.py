"""One run across hosts over TCP, with a cable pulled or a host frozen in mid-run."""

from contextlib import contextmanager

import psutil
import pytest

from hosts import can_make_hosts, ip, make_hosts, over_tcp
from mpi_jobs import TRAIN, ULFM, Job, read_summary, read_theta
from support import SLOW_DESCENT, relative_error, skip_without_ulfm, train_alone

pytestmark = pytest.mark.mpi

STEPS = (*SLOW_DESCENT, "--max-iter", 100)


@contextmanager
def job_with_a_cut_link(dataset, folder, brake, *flags):
    """Four ranks on four hosts, of which the third is cut off after ten rounds."""
    skip_without_ulfm()
    if not can_make_hosts():
        pytest.skip("network namespaces need root and iproute2")
    with make_hosts(4, folder) as (hosts, cut_link):
        flags += ("--host", ",".join(hosts), *over_tcp(folder))
        paced = ("--delay", "exponential:0.01,0.001", "--checkpoint-seconds", 0)
        arguments = (*TRAIN, dataset, *STEPS, *paced, "--out", folder / "run")
        enter = (folder / "enter", hosts[0])
        with Job(4, *arguments, launcher_flags=flags, prefix=enter, env=brake.env) as job:
            job.wait_for_rounds(folder / "run", 10)
            cut_link(2)
            yield job


def assert_undisturbed(dataset, folder):
    train_alone(dataset, *STEPS, "--out", folder / "alone")
    assert relative_error(read_theta(folder / "run"), read_theta(folder / "alone")) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("ulfm", [(), ULFM], ids=["plain", "ulfm"])
def test_a_worker_whose_link_is_cut_is_a_straggler(regression, tmp_path, brake, ulfm):
    never_probe = ("--prtemca", "oob_tcp_keepalive_time", 0)
    with job_with_a_cut_link(regression, tmp_path, brake, *ulfm, *never_probe) as job:
        brake.release()
        # mpirun itself goes on waiting for its daemon on the lost host.
        job.wait_until((tmp_path / "run" / "summary.json").exists)
    assert read_summary(tmp_path / "run")["lost_workers"] == [2]
    assert_undisturbed(regression, tmp_path)


@pytest.mark.slow
def test_once_mpirun_misses_a_host_it_ends_the_job_and_resume_goes_on(regression, tmp_path, brake):
    probes = []
    for name in ("time", "intvl", "probes"):
        probes += ["--prtemca", f"oob_tcp_keepalive_{name}", 1]
    with job_with_a_cut_link(regression, tmp_path, brake, *ULFM, *probes) as job:
        job.wait(60)
    # The words in which mpirun reports the loss vary.
    assert "daemon" in job.output and not (tmp_path / "run" / "summary.json").exists(), job.output
    resumed = train_alone(regression, *STEPS, "--out", tmp_path / "run", "--resume")
    assert "resuming after" in resumed.output
    assert_undisturbed(regression, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("code", ["staggered", "binary"])
def test_a_frozen_host_of_several_ranks_costs_no_time_out(regression, tmp_path, brake, code):
    skip_without_ulfm()  # for Open MPI's flags
    if not can_make_hosts():
        pytest.skip("network namespaces need root and iproute2")
    with make_hosts(2, tmp_path) as (hosts, _):
        flags = ("--host", ",".join(f"{host}:4" for host in hosts), *over_tcp(tmp_path))
        scheme = ("--code", code, "--stragglers", 1, "--worker-timeout", 600)
        paced = ("--delay", "exponential:0.01,0.001", "--out", tmp_path / "run")
        arguments, enter = (*TRAIN, regression, *STEPS, *scheme, *paced), tmp_path / "enter"
        with Job(
            8, *arguments, launcher_flags=flags, prefix=(enter, hosts[0]), env=brake.env
        ) as job:
            job.wait_for_rounds(tmp_path / "run", 10)
            for pid in ip("netns", "pids", hosts[1]).split():
                if "OMPI_COMM_WORLD_RANK" in (process := psutil.Process(int(pid))).environ():
                    process.suspend()
            brake.release()
            job.wait_until((tmp_path / "run" / "summary.json").exists, 60)
    assert read_summary(tmp_path / "run")["lost_workers"] == [4, 5, 6, 7]
    assert "rebuilt" not in job.output
    assert_undisturbed(regression, tmp_path)
