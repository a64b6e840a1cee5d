"""The input files as rank 0 first found them, and whether a path still leads to the same content.

Another rank may find another file at a path, as on a node's own disk, and so may rank 0 later on.
"""

import os
import platform
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from wgc_mpi.errors import InputError
from wgc_mpi.readers.files import reading
from wgc_mpi.readers.gathering import files_in
from wgc_mpi.threads import Steps

_SAMPLE_BYTES = 1 << 20  # of all files together
_RUN_BYTES, _MOST_RUNS, _CHUNK_BYTES = 4096, 16, 4 << 20


class _Mark(NamedTuple):
    """What can be learnt of a file without reading all of it."""

    size: int
    sample: int | None  # a checksum of some of its bytes, or None if it may not be read
    inode: int
    modified_ns: int
    changed_ns: int

    def is_of(self, path: Path) -> bool:
        """Say whether the path leads to this very file, untouched, and it may be read."""
        with suppress(OSError):
            now = path.stat()
            is_same = (now.st_size, now.st_ino, now.st_mtime_ns, now.st_ctime_ns) == (
                self.size,
                *self[2:],
            )
            return is_same and os.access(path, os.R_OK)
        return False


_checksums: dict[tuple[Path, _Mark], int] = {}


@dataclass(frozen=True)
class Originals:
    """The input files as rank 0 noted them before reading. This is the engine's `InputCheck`."""

    marks: dict[Path, _Mark]
    sample_bytes: int  # of each file

    @classmethod
    def of(cls, paths: Iterable[Path]) -> "Originals":
        """Note the files at these paths and in these folders. Pipes are left out."""
        files = [file for path in paths for file in _files_at(path)]
        sample_bytes = max(_SAMPLE_BYTES // max(len(files), 1), 2 * _RUN_BYTES)
        marks = {file: _mark(file, sample_bytes) for file in files}
        return cls({file: mark for file, mark in marks.items() if mark}, sample_bytes)

    def is_intact(self, path: Path) -> bool:
        """Say whether a file or folder has at most got other permissions, owners or links."""
        files = [path] if path in self.marks else [f for f in self.marks if path in f.parents]
        return bool(files) and _files_at(path) == files and all(map(self._is_unwritten, files))

    def inspect(self) -> Steps[dict[Path, int | None]]:
        """On a worker, return a checksum for each file that is a copy, or None if unreadable."""
        checksums: dict[Path, int | None] = {}
        for path, original in self.marks.items():
            if original.is_of(path):  # On a shared disk, no worker reads a byte for this.
                continue
            if (mark := _mark(path, self.sample_bytes)) is None or mark.sample is None:
                checksums[path] = None  # it may not be needed, and otherwise reading it fails
            elif mark.size != original.size or original.sample not in (None, mark.sample):
                raise _another_file(f"a worker on {platform.node()}", path)
            elif mark != original:
                checksums[path] = yield from _checksum(path, mark)
            yield
        return checksums

    def verify(self, worker: str, checksums: dict[Path, int | None]) -> bool:
        """On rank 0, raise if a worker's copy differs, or say whether it could read every file."""
        for path, checksum in checksums.items():
            if checksum is not None:
                for _ in _checksum(path, self.marks[path]):
                    pass
                if checksum != _checksums[path, self.marks[path]]:
                    raise _another_file(worker, path)
        return None not in checksums.values()

    def _is_unwritten(self, file: Path) -> bool:
        then, now = self.marks[file], _mark(file, self.sample_bytes)
        if now is None or now.sample not in (None, then.sample):
            return False
        return now._replace(sample=then.sample, changed_ns=then.changed_ns) == then


def _another_file(worker: str, path: Path) -> InputError:
    return InputError(
        f"{worker} finds another file at {path} than rank 0 does. Every rank needs all of the "
        "input: put it on a shared file system, or an identical copy on each node"
    )


def _files_at(path: Path) -> list[Path]:
    found = files_in(path) if os.path.isdir(path) else [path]
    return [file for file in found if str(file) != "-" and os.path.isfile(file)]


def _mark(path: Path, sample_bytes: int) -> _Mark | None:
    with suppress(OSError):
        try:
            # Without blocking, as this node may have a pipe at the path.
            descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        except PermissionError:
            status, sample = path.stat(), None
        else:
            with os.fdopen(descriptor, "rb", buffering=0):
                status = os.fstat(descriptor)
                sample = _sample(descriptor, status.st_size, sample_bytes)
        return _Mark(status.st_size, sample, status.st_ino, status.st_mtime_ns, status.st_ctime_ns)
    return None


def _sample(descriptor: int, size: int, sample_bytes: int) -> int:
    """Return a checksum of a small file, or of a large one's ends and evenly spaced runs."""
    if size <= sample_bytes:
        return zlib.crc32(os.pread(descriptor, size, 0))
    runs, checksum = min(sample_bytes // _RUN_BYTES, _MOST_RUNS), 0
    length = sample_bytes // runs
    for run in range(runs):
        start = (size - length) * run // (runs - 1)
        checksum = zlib.crc32(os.pread(descriptor, length, start), checksum)
    return checksum


def _checksum(path: Path, mark: _Mark) -> Steps[int]:
    from zlib_ng.zlib_ng import crc32  # zlib's own, several times faster

    if (path, mark) not in _checksums:
        checksum = 0
        with reading(path), path.open("rb", buffering=0) as file:
            while chunk := file.read(_CHUNK_BYTES):
                checksum = crc32(chunk, checksum)
                yield
        _checksums[path, mark] = checksum
    return _checksums[path, mark]
