"""Memory maps of users' files, which may be cut short or fail while they are in use."""

import mmap
from typing import IO

import numpy as np

from wgc_mpi.errors import PageLost
from wgc_mpi.native import compiled
from wgc_mpi.rows import Array


def map_bytes(file: IO[bytes], offset: int, length: int) -> Array | None:
    """Map bytes of a file, or return None if they must be read. Use them under a `MapWatch`."""
    if not (compiled and length):
        return None
    before = offset % mmap.ALLOCATIONGRANULARITY
    if file.seek(0, 2) < offset + length:
        raise EOFError("it ends early")
    try:
        pages = compiled.map_file(file.fileno(), offset - before, before + length)
    except OSError:  # not every file system can
        return None
    return np.frombuffer(pages, np.uint8, offset=before)


class MapWatch:
    """Notices when a mapped file has failed, after which its pages silently read as zeros."""

    def __init__(self) -> None:
        self._faults = _faults()

    def check(self) -> None:
        """Raise if any map of this process has failed since the watch began."""
        if _faults() != self._faults:
            raise PageLost("a mapped page could not be read")


def _faults() -> int:
    return compiled.map_faults() if compiled else 0
