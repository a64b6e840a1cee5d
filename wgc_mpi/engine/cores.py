"""How many cores are this process's own. Nothing is asked of other ranks, which may be frozen."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from wgc_mpi.engine.launcher import find_launch

_LOCAL_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def own_cores() -> int:
    """The least of what it is bound to, what SLURM gave it, and its share of the node."""
    bound = _cores_of(0)
    node = min(_number("SLURM_CPUS_ON_NODE") or math.inf, _quota())
    own = min(len(bound), node)
    if launch := find_launch():
        # The launcher's daemon keeps all the job's cores, wherever it binds the ranks.
        node = min(node, len(bound | _cores_of(os.getppid())))
        ranks = _ranks_on_node() or launch.size
        # srun's daemon may itself be confined, and a task's cores are not shared out again.
        is_slurm_task = "SLURM_CPUS_PER_TASK" in os.environ and _is_started_by_srun()
        own = own if is_slurm_task else min(own, node // ranks) if ranks else 1
    if _is_started_by_srun() or not launch:
        own = min(own, _number("SLURM_CPUS_PER_TASK") or math.inf)
    return max(int(own), 1)


def _is_started_by_srun() -> bool:
    by_mpirun = any(name in os.environ for name in _LOCAL_SIZE_VARIABLES)
    return "SLURM_STEP_TASKS_PER_NODE" in os.environ and not by_mpirun


def _ranks_on_node() -> int | None:
    if count := next(filter(None, map(_number, _LOCAL_SIZE_VARIABLES)), None):
        return count
    # SLURM writes "2(x3),1" for three nodes with two tasks and then a node with one.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    node = _number("SLURM_NODEID") or 0
    return counts[node] if node < len(counts) else None


def _cores_of(process: int) -> set[int]:
    with suppress(AttributeError, OSError):
        return os.sched_getaffinity(process)
    return set(range(os.cpu_count() or 1))


def _quota() -> float:
    """A container's limit, in cores."""
    with suppress(OSError, ValueError):
        allowed, period = map(int, _CPU_QUOTA.read_text().split())
        return math.ceil(allowed / period)
    return math.inf


def _number(variable: str) -> int | None:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else None
