"""One run across hosts over TCP, with a cable pulled in mid-run."""

from contextlib import contextmanager

import pytest
from hosts import can_make_hosts, make_hosts

from mpi_jobs import TRAIN, ULFM, Job, read_summary, read_theta
from support import SLOW_DESCENT, relative_error, skip_without_ulfm, train_alone

pytestmark = pytest.mark.mpi

STEPS = (*SLOW_DESCENT, "--max-iter", 100)


@contextmanager
def job_with_a_cut_link(dataset, folder, pace, *flags):
    """Four ranks on four hosts, of which the third is cut off after ten rounds."""
    skip_without_ulfm()
    if not can_make_hosts():
        pytest.skip("network namespaces need root and iproute2")
    with make_hosts(4, folder) as (hosts, cut_link):
        flags += ("--host", ",".join(hosts), "--bind-to", "none")
        flags += ("--prtemca", "plm", "ssh", "--prtemca", "plm_ssh_agent", folder / "remote")
        flags += ("--mca", "pml", "ob1", "--mca", "btl", "tcp,self")
        paced = ("--delay", f"exponential:{pace},0.001", "--checkpoint-seconds", 0)
        arguments = (*TRAIN, dataset, *STEPS, *paced, "--out", folder / "run")
        with Job(4, *arguments, launcher_flags=flags, prefix=(folder / "enter", hosts[0])) as job:
            job.wait_for_rounds(folder / "run", 10)
            cut_link(2)
            yield job


def assert_undisturbed(dataset, folder):
    train_alone(dataset, *STEPS, "--out", folder / "alone")
    assert relative_error(read_theta(folder / "run"), read_theta(folder / "alone")) < 1e-8


@pytest.mark.parametrize("ulfm", [(), ULFM], ids=["plain", "ulfm"])
def test_a_worker_whose_link_is_cut_is_a_straggler(regression, tmp_path, ulfm):
    never_probe = ("--prtemca", "oob_tcp_keepalive_time", 0)
    with job_with_a_cut_link(regression, tmp_path, 0.01, *ulfm, *never_probe) as job:
        # mpirun itself goes on waiting for its daemon on the lost host.
        job.wait_until((tmp_path / "run" / "summary.json").exists)
    assert read_summary(tmp_path / "run")["lost_workers"] == [2]
    assert_undisturbed(regression, tmp_path)


def test_once_mpirun_misses_a_host_it_ends_the_job_and_resume_goes_on(regression, tmp_path):
    probes = []
    for name in ("time", "intvl", "probes"):
        probes += ["--prtemca", f"oob_tcp_keepalive_{name}", 1]
    with job_with_a_cut_link(regression, tmp_path, 0.1, *ULFM, *probes) as job:
        job.wait(60)
    assert "lost communication with a remote daemon" in job.output
    resumed = train_alone(regression, *STEPS, "--out", tmp_path / "run", "--resume")
    assert "resuming after" in resumed.output
    assert_undisturbed(regression, tmp_path)
