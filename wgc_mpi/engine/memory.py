"""How much memory this process can still take, under each limit that applies to it."""

import os
import platform
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# For each version of control groups: where it is mounted, the line that names this process's
# group, the files with its limit and its use, and what starts the names in its `memory.stat`.
_CGROUP_VERSIONS = (
    ("", r"(?m)^0::/(.*)", "memory.max", "memory.current", ""),
    (
        "memory",
        r"(?m)^\d+:(?:\w+,)*memory(?:,\w+)*:/(.*)",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_",
    ),
)


class MemoryLimit(NamedTuple):
    """One limit on a process's memory. Processes that report the same `key` share it."""

    source: str  # for messages
    key: str
    free: float  # bytes
    own_use: float = 0.0  # of this process, where `free` does not allow for it yet
    counts_maps: bool = False  # whether mapped files count in full, as they cannot be evicted


def own_limits() -> list[MemoryLimit]:
    """Return the limits of the host, of control groups, of SLURM and of `ulimit` that are found."""
    host, status = platform.node(), _numbers_in(_PROC / "self/status")
    kernel = _text_of(_PROC / "sys/kernel/random/boot_id").strip() or host
    limits, machine = [], _numbers_in(_PROC / "meminfo")
    if "MemAvailable" in machine:
        free = machine["MemAvailable"] + machine.get("SwapFree", 0)
        limits.append(MemoryLimit("available memory", kernel, free))
    limits += _cgroup_limits(kernel)
    if granted := _slurm_bytes():
        limits.append(MemoryLimit("SLURM's allocation", host, granted, status.get("RssAnon", 0)))
    for flag, kind, use in (
        ("v", resource.RLIMIT_AS, "VmSize"),
        ("d", resource.RLIMIT_DATA, "VmData"),
    ):
        if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free, key = most - status.get(use, 0), f"{kernel} {host} {os.getpid()}"
            limits.append(MemoryLimit(f"ulimit -{flag}", key, free, counts_maps=flag == "v"))
    return limits


def _cgroup_limits(kernel: str) -> Iterator[MemoryLimit]:
    """Yield the limit of each group that holds this process. Its file cache counts as free."""
    for mount, pattern, limit, usage, prefix in _CGROUP_VERSIONS:
        groups = {Path(), *map(Path, re.findall(pattern, _text_of(_PROC / "self/cgroup")))}
        # A container may see its own group at the root, under whatever name it has outside.
        groups |= {above for group in groups for above in group.parents}
        for group in groups:
            folder = _CGROUPS / mount / group
            with suppress(OSError, ValueError):  # "max" stands for no limit
                free = int(_text_of(folder / limit)) - int(_text_of(folder / usage) or 0)
                stat = _numbers_in(folder / "memory.stat")
                free += sum(stat.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
                yield MemoryLimit("its control group", f"{kernel} {folder.stat().st_ino}", free)


def _slurm_bytes() -> int:
    """Return what SLURM has given the job on this node, or 0 if it has set no limit."""

    def number(variable: str) -> int:
        value = os.environ.get(variable, "")
        return int(value) if value.isdecimal() else 0

    by_cores = number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    return (number("SLURM_MEM_PER_NODE") or by_cores) << 20


def _numbers_in(path: Path) -> dict[str, int]:
    """Read lines such as "MemAvailable: 512 kB" and "active_file 4096" as bytes."""
    lines = re.findall(r"(?m)^(\w+):?\s+(\d+)( kB)?$", _text_of(path))
    return {name: int(number) * (1024 if unit else 1) for name, number, unit in lines}


def _text_of(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="replace")
    return ""
