"""What Linux tells of other processes."""

import os
import zlib
from contextlib import suppress
from pathlib import Path


def process_table_id() -> int:
    """Equal for processes that see each other's ids; 0 where that cannot be told."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        return zlib.crc32(f"{boot} {os.readlink('/proc/self/ns/pid')}".encode())
    return 0


def start_of(pid: int) -> str | None:
    """It tells a process from a later one with its id. None once it has ended."""
    status = _status(pid)
    return status[19] if status and status[0] not in "ZX" else None


def is_running(pid: int, start: str) -> bool:
    return start_of(pid) == start


def parent_of(pid: int) -> int:
    return int(status[1]) if (status := _status(pid)) else 0


def command_of(pid: int) -> list[str]:
    with suppress(OSError):
        return os.fsdecode(Path(f"/proc/{pid}/cmdline").read_bytes()).split("\0")[:-1]
    return []


def _status(pid: int) -> list[str]:
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return []
