"""Memory maps of users' files, which may be cut short or fail while they are in use."""

import mmap
from typing import IO

import numpy as np

from wgc_mpi.errors import PageLost
from wgc_mpi.native import compiled
from wgc_mpi.rows import Array


def map_bytes(file: IO[bytes], offset: int, length: int) -> Array | None:
    """None where they have to be read. Whoever uses the result must keep a `MapWatch`."""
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
    """A map whose file fails it reads as zeros from then on, and only this tells."""

    def __init__(self) -> None:
        self._faults = _faults()

    def check(self) -> None:
        if _faults() != self._faults:
            raise PageLost("a mapped page could not be read")


def _faults() -> int:
    return compiled.map_faults() if compiled else 0
