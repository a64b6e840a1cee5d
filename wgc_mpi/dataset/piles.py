"""Two ways to bring together the rows of each future shard, both in bounded memory."""

import math
import os
import shutil
import threading
import uuid
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from io import BufferedReader
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wgc_mpi.dataset.encoded_rows import NumberedBatch
from wgc_mpi.dataset.row_arrays import RowForm, batch_arrays
from wgc_mpi.dataset.shuffle import Shuffle
from wgc_mpi.dataset.survey import Survey
from wgc_mpi.errors import WgcError
from wgc_mpi.readers.formats.matrices import MatrixReader
from wgc_mpi.rows import (
    Array,
    Batch,
    even_bounds,
    join_batches,
    run_starts,
    stored_values,
)
from wgc_mpi.storage.atomic import explain_write_errors

# Picking goes through all the input once for every few shards, so it must be small and stay cached.
_MOST_PICKED_BYTES = 4 << 30
_BANDS, _ENTRY_BYTES = 8, 24
_PROCESS = uuid.uuid4().hex
_appending = threading.Lock()


class PileRecord(NamedTuple):
    """Where one batch's rows lie in the piles' files."""

    writer: str = ""  # the process, which names its files
    starts: Sequence[int] = ()  # where it starts in each band's file
    arrays: Sequence[tuple[str, str, tuple[int, ...]]] = ()  # each one's name, type and row shape


class Piles:
    """The scratch files of an external shuffle, with a pile of rows for each future shard.

    Pile i takes the places from `bounds[i]` to `bounds[i + 1]`. A file for each pile would be
    opened once for each batch. So a process appends to one file for each of a few bands of piles,
    which is deleted once its shards are written. A batch's record there starts with where each
    pile's rows lie in it. A task may run twice, or stop halfway, so only the records whose results
    rank 0 accepted are read.
    """

    shards_at_once = 1  # that one rank writes

    def __init__(self, folder: Path, bounds: Array, shuffle: Shuffle, form: RowForm) -> None:
        self._folder, self.bounds, self._shuffle = folder, bounds, shuffle
        self._form = form
        self._bands = even_bounds(len(bounds) - 1, min(len(bounds) - 1, _BANDS)).tolist()
        for band in range(len(self._bands) - 1):
            self._path(band).mkdir()

    def deal(self, numbered: NumberedBatch, tests_before: int) -> PileRecord:
        """Append each row of a batch to the pile that its shuffled place lies in."""
        writer, starts, (first_row, batch, tests, _) = f"{_PROCESS}-{os.getpid()}", [], numbered
        if self._shuffle.count == self.bounds[-1]:
            places = self._shuffle.places_of(first_row + np.arange(len(batch)))
        else:  # Only the training rows are shuffled, and the test rows follow them in their order.
            batch = batch.with_sides(input_rows=numbered.input_rows())
            ranks = first_row - tests_before + np.arange(len(batch) - len(tests))
            last = self._shuffle.count + tests_before + np.arange(len(tests))
            places = np.insert(self._shuffle.places_of(ranks), tests - np.arange(len(tests)), last)
        order = np.argsort(places)
        places = places[order]
        cuts = np.searchsorted(places, self.bounds).tolist()
        for band, (first, end) in enumerate(pairwise(self._bands)):
            index, arrays = np.zeros((end - first, 3), np.int64), list[Array]()
            size = index.nbytes
            for entry, (start, stop) in zip(index, pairwise(cuts[first : end + 1]), strict=True):
                if start < stop:
                    part = batch[order[start:stop]]
                    own = [places[start:stop], *batch_arrays(part).values()]
                    entry[:] = size, len(part), stored_values(part.rows).size
                    size += sum(array.nbytes for array in own)
                    arrays += own
            path = self._path(band) / writer
            with explain_write_errors(path), _appending, path.open("ab") as file:
                starts.append(file.tell())
                file.writelines(array.data for array in (index, *arrays) if array.size)
        arrays_of = batch_arrays(batch).items()
        return PileRecord(
            writer, starts, [(name, a.dtype.name, a.shape[1:]) for name, a in arrays_of]
        )

    def collect(self, piles: range, records: Sequence[PileRecord]) -> tuple[Batch, Array]:
        """Return the rows of some piles, and their places counted from the first pile's start."""
        start, stop = self.bounds[[piles.start, piles.stop]]
        try:
            found = [part for pile in piles for part in self._read(pile, records)]
        except (FileNotFoundError, ValueError):
            found = []
        if sum(len(places) for places, _ in found) != stop - start:
            raise WgcError(f"rows are missing from {self._folder}: do all ranks share that folder?")
        places, parts = zip(*found, strict=True)
        return join_batches(parts), np.concatenate(places) - start

    def discard(self, pile: int) -> None:
        """Free the disk space of a pile whose shard is written. Piles go in their order."""
        if pile + 1 in self._bands:
            shutil.rmtree(self._path(self._bands.index(pile + 1) - 1), ignore_errors=True)

    def _path(self, band: int) -> Path:
        return self._folder / f"piles-{band}"

    def _read(self, pile: int, records: Sequence[PileRecord]) -> Iterator[tuple[Array, Batch]]:
        band = bisect_right(self._bands, pile) - 1
        for writer, own in groupby(sorted(records), lambda record: record.writer):
            # The usual buffer is a block of the file system, which may be megabytes.
            with (self._path(band) / writer).open("rb", buffering=4096) as file:
                for record in own:
                    file.seek(record.starts[band] + _ENTRY_BYTES * (pile - self._bands[band]))
                    at, count, entries = np.frombuffer(file.read(_ENTRY_BYTES), np.int64).tolist()
                    if count:
                        file.seek(record.starts[band] + at)
                        yield self._parse(file, record, count, entries)

    def _parse(
        self, file: BufferedReader, record: PileRecord, count: int, entries: int
    ) -> tuple[Array, Batch]:
        lengths, arrays = {"indptr": count + 1, "indices": entries, "data": entries}, {}
        for name, dtype, shape in (("places", "int64", ()), *record.arrays):
            size = math.prod(shape := (lengths.get(name, count), *shape))
            data = file.read(size * np.dtype(dtype).itemsize)
            arrays[name] = np.frombuffer(data, dtype, size).reshape(shape)
        return arrays.pop("places"), self._form.batch_of(arrays)


@dataclass(frozen=True)
class Picking:
    """A shuffle without scratch files, which takes each shard's rows from the mapped input."""

    readers: Sequence[MatrixReader]
    dtype: str
    bounds: Array
    shuffle: Shuffle
    shards_at_once = 5  # which then share a walk through the input

    def deal(self, numbered: NumberedBatch, tests_before: int) -> PileRecord:
        """Do nothing, as the rows stay where they are."""
        return PileRecord()

    def collect(self, piles: range, records: Sequence[PileRecord]) -> tuple[Batch, Array]:
        """Return the rows of some shards, and their places counted from the first one's start."""
        rows = self.shuffle.rows_at(np.arange(*self.bounds[[piles.start, piles.stop]]))
        # One plain sort of both numbers is several times quicker than argsort.
        keys = np.sort(rows << 31 | np.arange(len(rows)))
        rows, places = keys >> 31, keys & (2**31 - 1)
        starts = run_starts([reader.rows for reader in self.readers])
        ends = pairwise(np.searchsorted(rows, starts))
        parts = [
            reader.take(rows[first:end] - start, self.dtype)
            for reader, start, (first, end) in zip(self.readers, starts, ends, strict=False)
        ]
        return join_batches(parts), places

    def discard(self, pile: int) -> None:
        """Do nothing, as there are no scratch files."""
        pass


def make_piles(folder: Path, bounds: Array, surveyed: Survey) -> Piles | Picking:
    """Choose picking for small arrays that can be mapped, and piles for all else."""
    inputs, shuffle = surveyed.partitioning.inputs, surveyed.shuffle
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    readers = [r for r in inputs.readers if isinstance(r, MatrixReader) and r.can_take]
    row_bytes = max([surveyed.row_bytes(), *(reader.extent.row_bytes for reader in readers)])
    if (
        len(readers) == len(inputs.readers)
        and row_bytes * surveyed.count.rows <= min(_MOST_PICKED_BYTES, memory / 4)
        and not (inputs.spec.may_drop_rows(inputs.options) or surveyed.encoding.holdout.side)
    ):
        return Picking(readers, surveyed.schema.dtype, bounds, shuffle)
    return Piles(folder, bounds, shuffle, RowForm(surveyed.schema))
