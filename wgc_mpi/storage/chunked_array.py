"""Reading runs of rows from an HDF5 array whose chunks carry Fletcher-32 checksums.

HDF5 copies each chunk twice, sums it one word at a time, and holds one lock for all threads. So it
is only asked where the chunks lie, and they are checked in a memory map of the file. Whatever
fails there is read again through HDF5, which also names the damage.
"""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from wgc_mpi.errors import Unreadable
from wgc_mpi.native import compiled
from wgc_mpi.native.rows import are_finite, take_rows
from wgc_mpi.rows import Array
from wgc_mpi.storage.blank_chunks import blanked, has_unlisted_blank, lists_blank_chunks
from wgc_mpi.threads import Steps

_BLANK_CHECKSUMS = (0, 2**32 - 1)  # which a chunk passes even if it was blanked by accident


class _FileMap:
    """A file's bytes, and the addresses of the chunks among them that have been found sound."""

    def __init__(self, pages: Array) -> None:
        self.pages, self.sound = pages, set[int]()


_maps: WeakValueDictionary[tuple[int, ...], _FileMap] = WeakValueDictionary()


class MappedChunk(NamedTuple):
    """A chunk that was sound when it was mapped. A map follows any later change of its file."""

    path: Path
    first_row: int
    rows: Array
    checksum: int
    file_map: _FileMap  # which others may share for as long as this chunk is held

    def check_again(self) -> None:
        """Raise unless the chunk still has the checksum that it had."""
        if compiled.fletcher32(self.rows) != self.checksum:
            raise Unreadable(f"{self.path} has changed or failed while it was in use")


class ChunkedArray:
    """An array of finite numbers in an open HDF5 file.

    Files of the first release do not list their blank chunks. When one turns up in such a file,
    `verify_file` is called, and must raise if the file is damaged.
    """

    def __init__(self, path: Path, stored: Any, verify_file: Callable[[], None]) -> None:
        self._path, self._stored, self._verify_file = path, stored, verify_file
        self._shape, self._dtype = stored.shape, stored.dtype
        self._chunk_rows = (stored.chunks or stored.shape)[0] or 1
        self.chunk_bytes = self._chunk_rows * self._dtype.itemsize * math.prod(self._shape[1:])

    def read_runs(self, starts: Array, stops: Array) -> Steps[Array]:
        """Return a copy of the rows from each start to its stop. The runs ascend."""
        ends, step = np.column_stack([starts, stops]).ravel(), self._chunk_rows
        if (np.diff(ends, prepend=0, append=self._shape[0]) < 0).any():
            raise Unreadable(f"{self._path} is damaged: {self._name} lacks some of its rows")
        out, done = np.empty((int((stops - starts).sum()), *self._shape[1:]), self._dtype), 0
        if not out.size:
            return out
        firsts = np.arange(starts[0] // step * step, stops[-1], step)
        lows, highs = stops.searchsorted(firsts, "right"), starts.searchsorted(firsts + step)
        touched, faults = np.column_stack([firsts, lows, highs])[lows < highs], _count_faults()
        for first, low, high in touched.tolist():
            chunk = self._map_chunk(first)
            rows = self._read_chunk(first) if chunk is None else chunk.rows
            if high == low + 1:
                part = rows[max(starts[low] - first, 0) : stops[low] - first]
                out[done : (done := done + len(part))] = part
            else:
                numbers = _numbers_in(
                    *(e[low:high].clip(first, first + step) for e in (starts, stops))
                )
                take_rows(rows, numbers - first, out[done : (done := done + len(numbers))])
            yield
        if _count_faults() != faults:
            raise Unreadable(f"{self._path} has changed or failed while it was being read")
        return out

    def map_run(
        self, start: int, stop: int, *, checks: bool = True
    ) -> Steps[list[MappedChunk] | None]:
        """Return the chunks that hold these rows, or None if they have to be copied.

        Without `checks`, no byte of them is looked at, and nothing may be trained on them.
        """
        chunks = []
        for first in range(start - start % self._chunk_rows, stop, self._chunk_rows):
            if (chunk := self._map_chunk(first, checks)) is None or not chunk.rows.flags.aligned:
                return None
            chunks.append(chunk)
            yield
        return chunks

    @property
    def _name(self) -> str:
        return f"the array {self._stored.name[1:]}"

    def _map_chunk(self, first: int, checks: bool = True) -> MappedChunk | None:
        """Return the chunk that starts at this row, if it can be mapped and passes any checks."""
        file_map, addresses = self._map
        pages, address = file_map.pages, addresses.get(first)
        if address is None or (end := address + self.chunk_bytes) + 4 > len(pages):
            return None
        rows = pages[address:end].view(self._dtype).reshape(-1, *self._shape[1:])
        checksum = int.from_bytes(pages[end : end + 4].tobytes(), "little")
        if checksum in _BLANK_CHECKSUMS:
            return None
        if checks and address not in file_map.sound:
            if checksum != compiled.fletcher32(rows) or not are_finite(rows):
                return None
            file_map.sound.add(address)
        return MappedChunk(self._path, first, rows, checksum, file_map)

    @cached_property
    def _map(self) -> tuple[_FileMap, dict[int, int]]:
        """The file's bytes, and by its first row the address of each chunk that can be mapped."""
        stored, file, chunks = self._stored, self._stored.file, list[Any]()
        if (
            compiled
            and file.driver == "sec2"
            and hasattr(stored.id, "chunk_iter")  # since HDF5 1.10.10
            and stored.fletcher32
            and stored.id.get_create_plist().get_nfilters() == 1
            and stored.chunks[1:] == stored.shape[1:]
        ):
            stored.id.chunk_iter(chunks.append)
            addresses = {chunk.chunk_offset[0]: chunk.byte_offset for chunk in chunks}
            with suppress(OSError):  # Not every file system can map.
                return _map_file(file.id.get_vfd_handle()), addresses
        return _FileMap(np.empty(0, np.uint8)), {}

    def _read_chunk(self, first: int) -> Array:
        """Read the chunk that starts at this row through HDF5, and raise if it is damaged."""
        rows = self._stored[first : first + self._chunk_rows]
        if has_unlisted_blank(self._stored, rows, first):
            if lists_blank_chunks(self._stored):
                raise blanked(self._path)
            self._verify_file()
        if not are_finite(rows):
            where = f"in rows {first} to {first + len(rows)} of {self._name}"
            raise Unreadable(f"{self._path} holds NaN or infinity, {where}")
        return rows


def _map_file(descriptor: int) -> _FileMap:
    """Map a file. While it stays unchanged, its users share one map and check each chunk once."""
    status = os.fstat(descriptor)
    key = status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns, _count_faults()
    if (file_map := _maps.get(key)) is None:
        pages = np.frombuffer(compiled.map_file(descriptor, 0, status.st_size), np.uint8)
        file_map = _maps[key] = _FileMap(pages)
    return file_map


def _numbers_in(starts: Array, stops: Array) -> Array:
    ends = (lengths := stops - starts).cumsum()
    return np.repeat(stops - ends, lengths) + np.arange(ends[-1])


def _count_faults() -> int:
    """Count the mapped pages that could not be read. Their maps hold zeros from then on."""
    return compiled.map_faults() if compiled else 0
