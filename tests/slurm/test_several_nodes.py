"""The job scripts on a SLURM of four nodes in network namespaces, one of which is lost."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from throwaway import note_cores, noted_cores, throwaway_slurm, wait_for

from hosts import make_hosts
from mpi_jobs import count_rounds, read_summary
from support import SLOW_DESCENT, assert_undisturbed, make_problem

pytestmark = pytest.mark.slurm

PACED = (*SLOW_DESCENT, "--delay", "exponential:0.02,0.001", "--max-iter", 100, "--out", "run")


@pytest.fixture
def slurm():
    with (
        tempfile.TemporaryDirectory() as folder,
        make_hosts(4, Path(folder)) as (hosts, cut_link),
        throwaway_slurm(Path(folder), hosts) as cluster,
    ):
        cluster.cut_link = cut_link
        yield cluster


def test_prepare_then_train_through_the_loss_of_a_node(slurm, submit, tmp_path, brake):
    np.savetxt(tmp_path / "raw.csv", np.column_stack(make_problem()), delimiter=",")
    nodes = ["--nodes=4"]
    job = submit("prepare.sbatch", "raw.csv", "--target", 9, "--out", "set", options=nodes)
    assert slurm.wait(job) == [0]
    site = {"WGC_LINGER_SECONDS": "5", **brake.env}
    job = submit("train_nodes.sbatch", "set", *PACED, options=nodes, **site)
    wait_for(lambda: count_rounds(tmp_path / "run") > 3, "the first rounds")
    slurm.cut_link(2)
    brake.release()
    assert slurm.wait(job) == [0]
    assert read_summary(tmp_path / "run")["lost_workers"] == [2]
    assert_undisturbed(tmp_path / "run", tmp_path / "set", 100)


@pytest.mark.parametrize("launcher", ["srun", "ulfm"])
def test_each_rank_gets_the_whole_of_a_node_whatever_its_size(
    slurm, submit, regression, tmp_path, launcher
):
    (tmp_path / "hook").mkdir()
    site = {"WGC_LAUNCHER": launcher, **note_cores(tmp_path / "hook")}
    job = submit("train_nodes.sbatch", regression, "--out", "run", options=["--nodes=4"], **site)
    assert slurm.wait(job) == [0] and read_summary(tmp_path / "run")["workers"] == 3
    assert noted_cores(tmp_path / "hook") == [4, 4, 4, 1]


def test_a_requeue_goes_on_once_slurm_has_given_up_a_node(
    slurm, submit, regression, tmp_path, brake
):
    flags = (*PACED, "--stragglers", 0, "--checkpoint-seconds", 0)
    job = submit(
        "train_requeue.sbatch", regression, *flags, tasks=3, options=["--nodes=3"], **brake.env
    )
    wait_for(lambda: count_rounds(tmp_path / "run") > 3, "the first rounds")
    slurm.cut_link(2)
    brake.release()
    assert slurm.wait(job) == [0] and slurm.show(job, "Restarts") == ["1"]
    assert "resuming after iteration" in (tmp_path / "log").read_text()
    assert_undisturbed(tmp_path / "run", regression, 100)
