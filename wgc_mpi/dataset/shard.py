"""One HDF5 file of rows: `X` (or `indptr`, `indices` and `data`) and `y`.

A table's text columns are in `codes`, and `X` then has only its numbers. Each side column, such as
`weights`, has an array of its name.
A training shard is sorted by `leverage`, highest first, so that a block of similar leverage is one
run of rows. `position` is each row's place in the shard before that sort.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from wgc_mpi.dataset.manifest import ShardEntry
from wgc_mpi.dataset.row_arrays import RowForm, batch_arrays
from wgc_mpi.errors import Unreadable
from wgc_mpi.rows import Array, Batch, SparseRows, run_starts
from wgc_mpi.sketch.leverage import by_falling_leverage
from wgc_mpi.storage import stamped
from wgc_mpi.storage.blank_chunks import blanked
from wgc_mpi.storage.chunked_array import ChunkedArray, MappedChunk
from wgc_mpi.storage.stamped import Reordered, open_hdf5, write_hdf5
from wgc_mpi.threads import Steps, finish

# A shard of an earlier release with a blank chunk is checked whole, but only once in a process.
_verified: set[tuple[Path, int]] = set()


def write_shard(path: Path, batch: Batch, order: Array, leverage: Array | None) -> ShardEntry:
    """Write the rows `batch[order]`, whose shuffled order that is, and describe the file."""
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
    sizes = {"X": stamped.BATCH_CHUNK_BYTES}
    return {k: Reordered(array, order, sizes.get(k)) for k, array in batch_arrays(batch).items()}


@contextmanager
def open_shard(folder: Path, entry: ShardEntry, form: RowForm) -> Iterator["ShardReader"]:
    """Open the shard that a manifest's entry names, and make sure that it is that one."""
    path = folder / entry.file
    with open_hdf5(path, "shard") as (file, details):
        if details["checksum"] != entry.checksum or len(file["y"]) != entry.rows:
            raise Unreadable(f"{path} belongs to another dataset, or to another place in this one")
        yield ShardReader(path, file, form, entry)


class ShardReader:
    """An open shard. Every chunk that a read touches is compared with its checksum."""

    def __init__(self, path: Path, file: Any, form: RowForm, entry: ShardEntry) -> None:
        self._path, self._file, self._form, self._entry = path, file, form, entry
        self._arrays: dict[str, ChunkedArray] = {}
        self._is_verifying = False

    def column(self, name: str) -> Array:
        """Return `leverage`, `position` or `weights`, which have one number for each row."""
        if name == "weights" and name not in self._file:
            return np.ones(self._entry.rows)
        return finish(self._read(name, np.array([0]), np.array([self._entry.rows])))

    def values_at(self, name: str, chosen: Array) -> Array:
        """Return `position` or a side column for the rows with these ascending numbers."""
        return finish(self._read(name, *_runs_of(chosen)))

    def read(self, chosen: Array) -> Steps[Batch]:
        """Return the rows with these ascending numbers. Chunks without any are not read."""
        return self._form.batch_of((yield from self._read_arrays(chosen)))

    def map(
        self, chosen: Array, *, checks: bool = True
    ) -> Steps[tuple[list[Batch], list[MappedChunk]]]:
        """Return these rows as batches, and the chunks in which their features lie uncopied.

        Only one run of dense rows in large chunks can be mapped. Other rows are copied.
        Without `checks`, mapped features are not compared with their checksums.
        """
        chunks = None
        is_run = len(chosen) and chosen[-1] - chosen[0] < len(chosen)
        if (
            is_run
            and "X" in self._file
            and self._array("X").chunk_bytes > stamped.BATCH_CHUNK_BYTES // 4
        ):
            start, stop = int(chosen[0]), int(chosen[-1]) + 1
            chunks = yield from self._array("X").map_run(start, stop, checks=checks)
        if not chunks:
            return [(yield from self.read(chosen))], []
        others, batches = (yield from self._read_arrays(chosen, "X")), []
        for chunk in chunks:
            features = chunk.rows[max(start - chunk.first_row, 0) : stop - chunk.first_row]
            first = max(chunk.first_row - start, 0)
            own = {name: array[first : first + len(features)] for name, array in others.items()}
            batches.append(self._form.batch_of(own | {"X": features}))
        return batches, chunks

    def _read_arrays(self, chosen: Array, *left_out: str) -> Steps[dict[str, Array]]:
        rows, arrays = _runs_of(chosen), {}
        runs = {k: rows for k in self._file if k not in ("leverage", "position", *left_out)}
        if runs.pop("indptr", None):
            first, end = (int(chosen[0]), int(chosen[-1]) + 2) if len(chosen) else (0, 1)
            indptr = yield from self._read("indptr", np.array([first]), np.array([end]))
            arrays["indptr"] = run_starts(np.diff(indptr)[chosen - first])
            runs["indices"] = runs["data"] = indptr[rows[0] - first], indptr[rows[1] - first]
        for name, ends in runs.items():
            arrays[name] = yield from self._read(name, *ends)
        return arrays

    def verify(self) -> None:
        """Read the whole shard, and compare it with the manifest's checksum."""
        self._is_verifying, order, is_sorted = True, np.arange(self._entry.rows), True
        batch = finish(self.read(order))
        if "position" in self._file:
            order, leverage = np.argsort(self.column("position")), self.column("leverage")
            is_sorted = not (np.diff(leverage.astype(np.float32)) > 0).any()
        if _checksum(batch, order) != self._entry.checksum or not is_sorted:
            raise blanked(self._path)
        _verified.add(self._identity)

    def _verify_once(self) -> None:
        if not (self._is_verifying or self._identity in _verified):
            self.verify()

    @property
    def _identity(self) -> tuple[Path, int]:
        return self._path, self._path.stat().st_ctime_ns

    def _read(self, name: str, starts: Array, stops: Array) -> Steps[Array]:
        return self._array(name).read_runs(starts, stops)

    def _array(self, name: str) -> ChunkedArray:
        if name not in self._arrays:
            self._arrays[name] = ChunkedArray(self._path, self._file[name], self._verify_once)
        return self._arrays[name]


def _runs_of(numbers: Array) -> tuple[Array, Array]:
    """Return the starts and stops of the runs that these ascending numbers form."""
    ends = np.flatnonzero(np.diff(numbers) != 1)
    starts, lasts = (
        np.append(numbers[:1], numbers[ends + 1]),
        np.append(numbers[ends], numbers[-1:]),
    )
    return starts.astype(np.int64), lasts.astype(np.int64) + 1
