"""Facts about other processes, read from Linux's /proc."""

import os
import zlib
from contextlib import suppress
from pathlib import Path


def process_table_id() -> int:
    """Return a number shared by processes that see each other's ids, or 0 if it is unknown."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        return zlib.crc32(f"{boot} {os.readlink('/proc/self/ns/pid')}".encode())
    return 0


def start_of(pid: int) -> str | None:
    """Return a process's start time, or None once it has ended.

    The time tells the process from a later one with the same id.
    """
    status = _status(pid)
    return status[19] if status and status[0] not in "ZX" else None


def is_running(pid: int, start: str) -> bool:
    """Say whether the process with this id and this `start_of` is still running."""
    return start_of(pid) == start


def parent_of(pid: int) -> int:
    """Return the id of a process's parent, or 0 if it is unknown."""
    return int(status[1]) if (status := _status(pid)) else 0


def command_of(pid: int) -> list[str]:
    """Return a process's command line, or an empty list if it is unknown."""
    with suppress(OSError):
        return os.fsdecode(Path(f"/proc/{pid}/cmdline").read_bytes()).split("\0")[:-1]
    return []


def _status(pid: int) -> list[str]:
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return []
