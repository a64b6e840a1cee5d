"""One HDF5 file of rows: `X` (or `indptr`, `indices` and `data`) and `y`.

A table's text columns are in `codes`, and `X` then has only its numbers. Each side column, such as
`weights`, has an array of its name.
A training shard is sorted by `leverage`, highest first, so that a block of similar leverage is one
run of rows. `position` is each row's place in the shard before that sort.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from wgc_mpi.dataset.manifest import ShardEntry
from wgc_mpi.dataset.row_arrays import RowForm, batch_arrays
from wgc_mpi.errors import Unreadable
from wgc_mpi.native.rows import are_finite
from wgc_mpi.rows import Array, Batch, SparseRows
from wgc_mpi.sketch.leverage import by_falling_leverage
from wgc_mpi.storage.blank_chunks import has_odd_blank, lists_blank_chunks
from wgc_mpi.storage.stamped import (
    Reordered,
    blanked,
    chunk_rows,
    explain_read_errors,
    open_hdf5,
    write_hdf5,
)

_CHUNKS_PER_SLAB = 16
# A shard of an earlier release with a blank chunk is checked whole, but only once in a process.
_verified: set[tuple[Path, int]] = set()


def write_shard(path: Path, batch: Batch, order: Array, leverage: Array | None) -> ShardEntry:
    """Of the rows `batch[order]`, which is their shuffled order."""
    checksum, extras = _checksum(batch, order), {}
    if leverage is not None:
        position = by_falling_leverage(leverage[order])
        order = order[position]
        extras = {"leverage": leverage[order], "position": position}
    details = {"checksum": checksum, "width": batch.rows.shape[1]}
    write_hdf5(path, "shard", _in_order(batch, order) | extras, details)
    return ShardEntry(path.name, len(order), path.stat().st_size, checksum)


def _checksum(batch: Batch, order: Array) -> int:
    from zlib_ng.zlib_ng import crc32  # zlib's own, several times faster

    checksum = 0
    for array in _in_order(batch, order).values():
        for slab in array.slabs() if isinstance(array, Reordered) else [array]:
            checksum = crc32(slab.data, checksum) if slab.size else checksum
    return checksum


def _in_order(batch: Batch, order: Array) -> dict[str, Any]:
    if isinstance(batch.rows, SparseRows):
        return batch_arrays(batch[order])
    return {name: Reordered(array, order) for name, array in batch_arrays(batch).items()}


@contextmanager
def open_shard(folder: Path, entry: ShardEntry, form: RowForm) -> Iterator["ShardReader"]:
    path = folder / entry.file
    with open_hdf5(path, "shard") as (file, details):
        if details["checksum"] != entry.checksum or len(file["y"]) != entry.rows:
            raise Unreadable(f"{path} belongs to another dataset, or to another place in this one")
        yield ShardReader(path, file, form, entry)


class ShardReader:
    """Reads chosen rows in small slabs. HDF5 verifies the checksum of every chunk it touches."""

    def __init__(self, path: Path, file: Any, form: RowForm, entry: ShardEntry) -> None:
        self._path, self._form, self._entry = path, form, entry
        self._arrays = dict(file.items())
        self._is_trusted = False
        self._chunk_rows = chunk_rows(entry.file_bytes / entry.rows)

    @property
    def row_arrays(self) -> dict[str, Any]:
        """The stored arrays that make up a batch."""
        return {k: array for k, array in self._arrays.items() if k not in ("leverage", "position")}

    def column(self, name: str) -> Array:
        """One number for each row: `leverage`, `position` or `weights`."""
        if name == "weights" and name not in self._arrays:
            return np.ones(len(self._arrays["y"]))
        return self._slice(name, 0, self._entry.rows)

    def positions(self, chosen: Array) -> Array:
        """Of the rows with these ascending numbers, without reading those around them."""
        return self._slice("position", int(chosen[0]), int(chosen[-1]) + 1)[chosen - chosen[0]]

    def verify(self) -> None:
        """Read all of it, and compare it with the manifest's checksum."""
        self._is_trusted, order, is_sorted = True, np.arange(self._entry.rows), True
        if "position" in self._arrays:
            order, leverage = np.argsort(self.column("position")), self.column("leverage")
            is_sorted = not (np.diff(leverage.astype(np.float32)) > 0).any()
        if _checksum(self._read(0, len(order)), order) != self._entry.checksum or not is_sorted:
            raise blanked(self._path)
        _verified.add(self._identity)

    def count_entries(self, chosen: Array) -> int:
        """Count the values that these rows of a sparse shard store."""
        return int(np.diff(self._indptr)[chosen].sum())

    def slabs(self, chosen: Array) -> Iterator[Batch]:
        """The rows with these ascending numbers. Long gaps between them are not read."""
        if not len(chosen):
            return
        far = np.diff(chosen) > self._chunk_rows
        next_slab = np.diff(chosen // (_CHUNKS_PER_SLAB * self._chunk_rows)) > 0
        for start, stop in pairwise([0, *(np.flatnonzero(far | next_slab) + 1), len(chosen)]):
            run = chosen[start:stop]
            with explain_read_errors(self._path):
                slab = self._read(int(run[0]), int(run[-1]) + 1)
            yield slab if len(slab) == len(run) else slab[run - run[0]]

    @property
    def _identity(self) -> tuple[Path, int]:
        return self._path, self._path.stat().st_ctime_ns

    @cached_property
    def _indptr(self) -> Array:
        return self._slice("indptr", 0, self._entry.rows + 1)

    def _slice(self, name: str, start: int, stop: int) -> Array:
        values = (stored := self._arrays[name])[start:stop]
        if has_odd_blank(stored, values, start):
            if lists_blank_chunks(stored):
                raise blanked(self._path)
            if not (self._is_trusted or self._identity in _verified):
                self.verify()
        return values

    def _read(self, start: int, stop: int) -> Batch:
        ranges = dict.fromkeys(self.row_arrays, (start, stop))
        arrays = {}
        if ranges.pop("indptr", None):
            indptr = self._indptr[start : stop + 1]
            arrays["indptr"] = indptr - indptr[0]
            ranges |= dict.fromkeys(("indices", "data"), (indptr[0], indptr[-1]))
        arrays |= {name: self._slice(name, *ends) for name, ends in ranges.items()}
        if not all(map(are_finite, arrays.values())):
            raise Unreadable(f"{self._path} holds NaN or infinity, in rows {start} to {stop}")
        return self._form.batch_of(arrays)
