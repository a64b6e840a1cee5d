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
_CPU_QUOTA, _OWN_CGROUPS = Path("/sys/fs/cgroup/cpu.max"), Path("/proc/self/cgroup")
# A line of that file names no controllers in version 2, and a list of them in version 1.
_CPU_GROUP = r"(?m)^\d+:(?:|(?:\w+,)*cpu(?:,\w+)*):/(.*)"


def own_cores() -> int:
    """Return the least of its bound cores, those that SLURM gave it, and its share of the node."""
    bound, ranks = _cores_of(0), 1
    # Flux may run within a SLURM job, and binds each of its own jobs to a part of that.
    given = None if "FLUX_TASK_RANK" in os.environ else _number("SLURM_CPUS_ON_NODE")
    node = given or len(bound)
    if launch := find_launch():
        ranks = _ranks_on_node() or launch.size or sys.maxsize
        # The launcher's daemon keeps all the job's cores, wherever it binds the ranks.
        node = given or len(bound | _cores_of(os.getppid()))
    share = min(node, _quota()) / ranks
    return max(int(min(len(bound), share, _number("SLURM_CPUS_PER_TASK") or math.inf)), 1)


def _ranks_on_node() -> int | None:
    if count := next(filter(None, map(_number, _LOCAL_SIZE_VARIABLES)), None):
        return count
    if (size := _number("FLUX_JOB_SIZE")) and (nodes := _number("FLUX_JOB_NNODES")):
        return max(math.ceil(size / nodes), (_number("FLUX_TASK_LOCAL_ID") or 0) + 1)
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
    """Return the tightest limit, in cores, of this process's control groups and those above."""
    root, groups = _CPU_QUOTA.parent, {Path()}
    with suppress(OSError):
        groups |= set(map(Path, re.findall(_CPU_GROUP, _OWN_CGROUPS.read_text())))
    # A container may see its own group at the root, under whatever name it has outside.
    groups |= {above for group in groups for above in group.parents}
    limits = [_limit(root / group / _CPU_QUOTA.name) for group in groups]
    for folder in (root / mount / group for mount in ("cpu", "cpu,cpuacct") for group in groups):
        limits.append(_limit(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"))
    return min(limits)


def _limit(*files: Path) -> float:
    """Read a quota from one file of version 2, where "max" is none, or two of version 1."""
    with suppress(OSError, ValueError):
        allowed, period = map(int, " ".join(file.read_text() for file in files).split())
        if allowed > 0:
            return math.ceil(allowed / period)
    return math.inf


def _number(variable: str) -> int | None:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else None
