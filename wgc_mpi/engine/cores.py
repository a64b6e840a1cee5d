"""How many cores are this process's own. Nothing is asked of other ranks, which may be frozen."""

import math
import os
import re
import sys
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
    bound, ranks = _cores_of(0), 1
    node = _number("SLURM_CPUS_ON_NODE") or len(bound)
    if launch := find_launch():
        ranks = _ranks_on_node() or launch.size or sys.maxsize
        # The launcher's daemon keeps all the job's cores, wherever it binds the ranks.
        node = _number("SLURM_CPUS_ON_NODE") or len(bound | _cores_of(os.getppid()))
    share = min(node, _quota()) / ranks
    return max(int(min(len(bound), share, _number("SLURM_CPUS_PER_TASK") or math.inf)), 1)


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
