import os

import pytest

from wgc_mpi.engine import cores


def ranks_of_mpirun(here):
    sizes = {"OMPI_COMM_WORLD_SIZE": 64, "OMPI_COMM_WORLD_LOCAL_SIZE": here}
    return sizes | {"OMPI_COMM_WORLD_RANK": 1}


def tasks_of_srun(layout, node=0):
    step = {"SLURM_PROCID": 1, "SLURM_STEP_NUM_TASKS": 9}
    return step | {"SLURM_STEP_TASKS_PER_NODE": layout, "SLURM_NODEID": node}


@pytest.mark.parametrize(
    ("variables", "bound", "quota", "expected"),
    [
        pytest.param({}, 32, "max 100000", 32, id="alone"),
        pytest.param({}, 6, "", 6, id="taskset"),
        pytest.param({}, 32, "250000 100000", 3, id="a container"),
        pytest.param({"SLURM_CPUS_PER_TASK": 4}, 32, "", 4, id="a batch script"),
        pytest.param({"SLURM_CPUS_ON_NODE": 8}, 32, "", 8, id="part of a node"),
        pytest.param(ranks_of_mpirun(4), 32, "", 8, id="unbound ranks"),
        pytest.param(ranks_of_mpirun(2), 16, "", 16, id="a rank on each socket"),
        pytest.param(ranks_of_mpirun(8), 16, "", 4, id="ranks that share a socket"),
        pytest.param(ranks_of_mpirun(2), 1, "", 1, id="bound to a core"),
        pytest.param(ranks_of_mpirun(51), 32, "", 1, id="oversubscribed"),
        pytest.param(ranks_of_mpirun(2) | {"SLURM_CPUS_PER_TASK": 3}, 32, "", 3, id="in a job"),
        pytest.param(tasks_of_srun("4(x2),1", 1), 32, "", 8, id="srun"),
        pytest.param(tasks_of_srun("4(x2),1", 2), 32, "", 32, id="srun's last node"),
        pytest.param(tasks_of_srun("2") | {"SLURM_CPUS_PER_TASK": 5}, 32, "", 5, id="srun -c"),
        pytest.param({"PMIX_RANK": 3}, 32, "", 1, id="an unknown launcher"),
    ],
)
def test_a_ranks_own_cores_on_a_node_of_32(
    monkeypatch, tmp_path, variables, bound, quota, expected
):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(cores, "_CPU_QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr(os, "environ", {name: str(value) for name, value in variables.items()})
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(32 if pid else bound)))
    assert cores.own_cores() == expected
