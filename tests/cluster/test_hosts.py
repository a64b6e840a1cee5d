"""One run across hosts over TCP, with a cable pulled in mid-run."""

import pytest
from hosts import can_make_hosts, make_hosts

from benchmarks.jobs import ULFM, Job, read_summary
from support import (
    SLOW_DESCENT,
    TRAIN,
    relative_error,
    skip_without_ulfm,
    stored_theta,
    train_alone,
)

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("ulfm", [False, True])
def test_a_worker_whose_link_is_cut_is_a_straggler(regression, tmp_path, ulfm):
    skip_without_ulfm()
    if not can_make_hosts():
        pytest.skip("network namespaces need root and iproute2")
    steps, run = (regression, *SLOW_DESCENT, "--max-iter", 100), tmp_path / "run"
    with make_hosts(4, tmp_path) as (hosts, cut_link):
        flags = ("--host", ",".join(hosts), "--bind-to", "none", *ULFM * ulfm)
        flags += ("--prtemca", "plm_ssh_agent", tmp_path / "ssh", "--prtemca", "plm", "ssh")
        flags += ("--mca", "pml", "ob1", "--mca", "btl", "tcp,self")
        on_first_host = (tmp_path / "enter", hosts[0])
        arguments = (*TRAIN, *steps, "--delay", "exponential:0.01,0.001", "--out", run)
        with Job(4, *arguments, launcher_flags=flags, prefix=on_first_host) as job:
            job.wait_for_rounds(run, 10, 40)
            cut_link(2)
            assert job.wait(60) == 0, job.read_output()
    print(job.output, job.seconds)
    assert read_summary(run)["lost_workers"] == [2]
    train_alone(*steps, "--out", tmp_path / "alone")
    assert relative_error(stored_theta(run), stored_theta(tmp_path / "alone")) < 1e-8
