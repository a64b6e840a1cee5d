import os

import pytest

from wgc_mpi.engine import cores


def ranks_of_mpirun(here):
    sizes = {"OMPI_COMM_WORLD_SIZE": 64, "OMPI_COMM_WORLD_LOCAL_SIZE": here}
    return sizes | {"OMPI_COMM_WORLD_RANK": 1}


def tasks_of_flux(size, nodes, local=0):
    job = {"FLUX_JOB_SIZE": size, "FLUX_JOB_NNODES": nodes, "PMI_SIZE": size, "PMI_RANK": 1}
    return job | {"FLUX_TASK_RANK": 1, "FLUX_TASK_LOCAL_ID": local}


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
        pytest.param(tasks_of_flux(16, 16), 32, "", 32, id="Flux, a rank on each node"),
        pytest.param(tasks_of_flux(31, 8), 32, "", 8, id="Flux, up to four"),
        pytest.param(tasks_of_flux(16, 8, local=7), 32, "", 4, id="Flux, a crowded node"),
        pytest.param(
            tasks_of_flux(8, 2) | tasks_of_srun("1(x2)") | {"SLURM_CPUS_ON_NODE": 128},
            *(32, "", 8),
            id="Flux within SLURM",
        ),
        pytest.param(
            {"PMI_PORT": "host:1", "PMI_ID": 5, "MPI_LOCALNRANKS": 4}, 32, "", 8, id="-pmi-port"
        ),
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


@pytest.mark.parametrize(
    ("groups", "quotas", "expected"),
    [
        pytest.param("3:cpu,cpuacct:/docker/1f", {"cpu,cpuacct": 250_000}, 3, id="a container"),
        pytest.param("3:cpu:/", {"cpu": -1}, 32, id="no limit"),
        pytest.param("3:cpuacct,cpu:/a/b", {"cpu": -1, "cpu/a/b": 400_000}, 4, id="its own group"),
        pytest.param("3:cpu:/a/b", {"cpu/a": 200_000, "cpu/a/b": 400_000}, 2, id="a group above"),
        pytest.param("4:cpuset:/a\n3:cpu:/b", {"cpu/a": 100_000}, 32, id="another's group"),
        pytest.param("0::/a/b", {"a": "500000 100000", "a/b": "max 100000"}, 5, id="version 2"),
    ],
)
def test_the_quotas_of_control_groups(monkeypatch, tmp_path, groups, quotas, expected):
    (tmp_path / "cgroup").write_text(f"9:memory:/other\n{groups}\n")
    for group, quota in quotas.items():
        (folder := tmp_path / group).mkdir(parents=True)
        (folder / ("cpu.max" if groups[0] == "0" else "cpu.cfs_quota_us")).write_text(f"{quota}\n")
        (folder / "cpu.cfs_period_us").write_text("100000\n")
    monkeypatch.setattr(cores, "_CPU_QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr(cores, "_OWN_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(32)))
    assert cores.own_cores() == expected
