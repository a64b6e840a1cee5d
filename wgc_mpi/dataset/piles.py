"""Two ways to bring together the rows of each future shard, both in bounded memory."""

import os
import shutil
import threading
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from io import BufferedReader
from itertools import pairwise
from pathlib import Path

import numpy as np

from wgc_mpi.dataset.shard import batch_arrays
from wgc_mpi.dataset.shuffle import Shuffle
from wgc_mpi.errors import WgcError
from wgc_mpi.readers.formats.matrices import MatrixReader
from wgc_mpi.readers.source import Piece, Source
from wgc_mpi.rows import Array, Batch, Rows, SparseRows, join_batches, offsets, stored_values
from wgc_mpi.storage.atomic import explain_write_errors

# Picking goes through all the input once for every few shards, so it must be small and stay cached.
_MOST_PICKED_BYTES = 4 << 30
_PROCESS = uuid.uuid4().hex


class Piles:
    """Rows are dealt to files. Pile i takes the places from `bounds[i]` to `bounds[i + 1]`.

    Each thread appends to files of its own, so none needs a lock. A piece may be dealt twice, or
    half, so only the records of the dealer whose result was accepted count.
    """

    most_in_a_rank = 1

    def __init__(self, folder: Path, bounds: Array, shuffle: Shuffle, source: Source) -> None:
        self._folder, self.bounds, self._shuffle = folder, bounds, shuffle
        self._schema, self._weighted = source.schema, source.weighted
        for pile in range(len(bounds) - 1):
            self._path(pile).mkdir()

    def deal(self, piece: Piece, batch: Batch) -> str:
        """Return the dealer's name."""
        dealer = f"{_PROCESS}-{os.getpid()}-{threading.get_ident()}"
        places = self._shuffle.places_of(piece.first_row + np.arange(len(batch)))
        order = np.argsort(places)
        places = places[order]
        for pile, (start, stop) in enumerate(pairwise(np.searchsorted(places, self.bounds))):
            if start == stop:
                continue
            part, path = batch[order[start:stop]], self._path(pile) / dealer
            arrays = [places[start:stop], *batch_arrays(part).values()]
            sizes = len(part), stored_values(part.rows).size, sum(a.nbytes for a in arrays)
            with explain_write_errors(path), path.open("ab") as file:
                for array in (np.array([piece.first_row, *sizes], np.int64), *arrays):
                    file.write(array.data)
        return dealer

    def collect(self, piles: range, dealers: dict[int, str]) -> tuple[Batch, Array]:
        """The rows of some piles, and their places from 0. `dealers` go by a piece's first row."""
        start, stop = self.bounds[[piles.start, piles.stop]]
        records = [record for pile in piles for record in self._records(pile, dealers)]
        if sum(len(places) for places, _ in records) != stop - start:
            raise WgcError(f"rows are missing from {self._folder}: do all ranks share that folder?")
        places, parts = zip(*records, strict=True)
        return join_batches(parts), np.concatenate(places) - start

    def discard(self, pile: int) -> None:
        shutil.rmtree(self._path(pile), ignore_errors=True)

    def _path(self, pile: int) -> Path:
        return self._folder / f"pile-{pile}"

    def _records(self, pile: int, dealers: dict[int, str]) -> Iterator[tuple[Array, Batch]]:
        for dealer in sorted(set(dealers.values())):
            if not (path := self._path(pile) / dealer).exists():
                continue
            with path.open("rb") as file:
                while len(header := file.read(32)) == 32:
                    first_row, count, entries, nbytes = np.frombuffer(header, np.int64).tolist()
                    if count and dealers.get(first_row) == dealer:
                        yield self._parse(file, count, entries)
                    else:
                        file.seek(nbytes, os.SEEK_CUR)

    def _parse(self, file: BufferedReader, count: int, entries: int) -> tuple[Array, Batch]:
        def take(count: int, dtype: str) -> Array:
            return np.frombuffer(file.read(count * np.dtype(dtype).itemsize), dtype, count)

        places, targets = take(count, "int64"), take(count, "float64")
        weights = take(count, "float64") if self._weighted else None
        rows: Rows
        if self._schema.sparse:
            indptr, indices = take(count + 1, "int64"), take(entries, "int32")
            rows = SparseRows(
                indptr, indices, take(entries, self._schema.dtype), self._schema.width
            )
        else:
            rows = take(entries, self._schema.dtype).reshape(count, -1)
        return places, Batch(rows, targets, weights)


@dataclass(frozen=True)
class Picking:
    """In place of piles, each shard's rows are picked straight from the arrays that hold them."""

    readers: Sequence[MatrixReader]
    dtype: str
    bounds: Array
    shuffle: Shuffle
    most_in_a_rank = 5  # shards at once, which then share a walk through the input

    def deal(self, piece: Piece, batch: Batch) -> str:
        return ""

    def collect(self, piles: range, dealers: dict[int, str]) -> tuple[Batch, Array]:
        rows = self.shuffle.rows_at(np.arange(*self.bounds[[piles.start, piles.stop]]))
        # One plain sort of both numbers is several times quicker than argsort.
        keys = np.sort(rows << 31 | np.arange(len(rows)))
        rows, places = keys >> 31, keys & (2**31 - 1)
        starts = offsets([reader.rows for reader in self.readers])
        ends = pairwise(np.searchsorted(rows, starts))
        parts = [
            reader.take(rows[first:end] - start, self.dtype)
            for reader, start, (first, end) in zip(self.readers, starts, ends, strict=False)
        ]
        return join_batches(parts), places

    def discard(self, pile: int) -> None:
        pass


def make_piles(folder: Path, bounds: Array, shuffle: Shuffle, source: Source) -> Piles | Picking:
    inputs, memory = source.inputs, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    readers = [r for r in inputs.readers if isinstance(r, MatrixReader) and r.can_take]
    is_small = max(source.nbytes, sum(inputs.file_bytes)) <= min(_MOST_PICKED_BYTES, memory / 4)
    if len(readers) == len(inputs.readers) and is_small and not inputs.options.may_drop_rows:
        return Picking(readers, source.schema.dtype, bounds, shuffle)
    return Piles(folder, bounds, shuffle, source)
