"""A global shuffle in bounded memory: rows are dealt to files, one for each future shard."""

import math
from collections.abc import Iterator
from io import BufferedReader
from itertools import pairwise
from pathlib import Path

import numpy as np

from wgc_mpi.dataset.schema import Schema
from wgc_mpi.dataset.shards import batch_arrays
from wgc_mpi.errors import WgcError
from wgc_mpi.files import explain_write_errors
from wgc_mpi.rows import Array, Batch, Rows, SparseRows, join_batches, stored_values


def shuffled_places(rows: Array, count: int, seed: int) -> Array:
    """Where a seeded permutation of `count` rows puts these ones.

    A Feistel network needs no table, so each rank can place any row on its own. It permutes a
    square grid; the few results that land beyond `count` go round again.
    """
    side = np.uint64(math.isqrt(count - 1) + 1)
    keys = np.random.SeedSequence(seed).generate_state(8, np.uint64)
    places = rows.astype(np.uint64)
    pending = np.arange(len(rows))
    while len(pending):
        left, right = np.divmod(places[pending], side)
        for key in keys:
            left, right = right, (left + (_mix(right + key) >> np.uint64(1))) % side
        places[pending] = left * side + right
        pending = pending[places[pending] >= count]
    return places.astype(np.int64)


def _mix(bits: Array) -> Array:
    """The finaliser of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


class Piles:
    """Pile i takes the rows whose places lie between `bounds[i]` and `bounds[i + 1]`.

    Each rank appends to files of its own, so none needs a lock.
    """

    def __init__(self, folder: Path, bounds: Array, schema: Schema, weighted: bool, ranks: int):
        self._folder, self._bounds, self._ranks = folder, bounds, ranks
        self._schema, self._weighted = schema, weighted

    def deal(self, batch: Batch, places: Array, rank: int) -> None:
        order = np.argsort(places)
        places = places[order]
        for pile, (start, stop) in enumerate(pairwise(np.searchsorted(places, self._bounds))):
            if start == stop:
                continue
            part, path = batch[order[start:stop]], self._path(pile, rank)
            sizes = np.array([len(part), stored_values(part.rows).size], np.int64)
            with explain_write_errors(path), path.open("ab") as file:
                for array in (sizes, places[start:stop], *batch_arrays(part).values()):
                    file.write(array.data)

    def collect(self, pile: int) -> Batch:
        """The rows of a pile, in the order of their places."""
        records = self._records(pile)
        start, stop = self._bounds[pile : pile + 2]
        if self._schema.sparse:
            places, parts = zip(*records, strict=True)
            batch = join_batches(parts)
            del parts
            self._check_count(len(batch), stop - start)
            return batch[np.argsort(np.concatenate(places))]
        rows = np.empty((stop - start, self._schema.width), self._schema.dtype)
        targets, weights = np.empty((2, len(rows)))
        count = 0
        for where, part in records:
            rows[where - start], targets[where - start] = part.rows, part.targets
            weights[where - start] = part.weights_or_ones()
            count += len(part)
        self._check_count(count, len(rows))
        return Batch(rows, targets, weights if self._weighted else None)

    def discard(self, pile: int) -> None:
        for path in self._paths(pile):
            path.unlink(missing_ok=True)

    def _check_count(self, found: int, dealt: int) -> None:
        if found != dealt:
            raise WgcError(f"rows are missing from {self._folder}: do all ranks share that folder?")

    def _path(self, pile: int, rank: int) -> Path:
        return self._folder / f"pile-{pile}-from-{rank}"

    def _paths(self, pile: int) -> list[Path]:
        return [self._path(pile, rank) for rank in range(self._ranks)]

    def _records(self, pile: int) -> Iterator[tuple[Array, Batch]]:
        for path in filter(Path.exists, self._paths(pile)):
            with path.open("rb") as file:
                yield from self._parse(file)

    def _parse(self, file: BufferedReader) -> Iterator[tuple[Array, Batch]]:
        def take(count: int, dtype: str) -> Array:
            return np.frombuffer(file.read(count * np.dtype(dtype).itemsize), dtype, count)

        while file.peek(1):
            count, entries = take(2, "int64")
            places, targets = take(count, "int64"), take(count, "float64")
            weights = take(count, "float64") if self._weighted else None
            rows: Rows
            if self._schema.sparse:
                indptr, indices = take(count + 1, "int64"), take(entries, "int32")
                data = take(entries, self._schema.dtype)
                rows = SparseRows(indptr, indices, data, self._schema.width)
            else:
                rows = take(entries, self._schema.dtype).reshape(count, -1)
            yield places, Batch(rows, targets, weights)
