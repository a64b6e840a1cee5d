"""A prepared dataset, read block by block."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from wgc_mpi.dataset.manifest import COLUMNS_FILE, Manifest
from wgc_mpi.dataset.shards import ShardReader, open_shard
from wgc_mpi.errors import InputError
from wgc_mpi.files import read_hdf5
from wgc_mpi.rows import Array, Batch, SparseRows, offsets
from wgc_mpi.sketch.moments import Moments

# Blocks are runs of rows in one of three orders:
#   stored    as in the files: the quickest to read, for when any split will do
#   shuffled  as after the shuffle (or as in the input, without one): the paper's blocks
#   sorted    by falling leverage: the first row of every shard, then the second, and so on
Order: TypeAlias = Literal["stored", "shuffled", "sorted"]
# For some shards, the ascending numbers of some of their rows.
Selection: TypeAlias = Sequence[tuple[int, Array]]


@dataclass(frozen=True)
class Block:
    order: Order
    start: int
    stop: int


class Dataset:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.manifest = Manifest.load(folder)
        self.schema = self.manifest.schema
        self._starts = offsets([shard.rows for shard in self.manifest.shards])

    def check_files(self) -> None:
        """Find missing and truncated shards without reading any."""
        for shard in self.manifest.shards + self.manifest.test_shards:
            path = self.folder / shard.file
            if not path.exists():
                raise InputError(f"the shard {path} is missing")
            if (size := path.stat().st_size) != shard.file_bytes:
                raise InputError(
                    f"the shard {path} is truncated or altered: it has {size} bytes, "
                    f"not {shard.file_bytes}"
                )

    def verify(self) -> None:
        """Read everything, which checks every checksum."""
        self.moments()
        for entry in self.manifest.shards + self.manifest.test_shards:
            with open_shard(self.folder, entry) as shard:
                shard.verify()

    def moments(self) -> Moments:
        """Of the features that a model sees, so after `divide_by`."""
        arrays, _ = read_hdf5(self.folder / COLUMNS_FILE, "columns")
        divisor = self.manifest.divide_by
        mean, variance = arrays["mean"] / divisor, arrays["variance"] / divisor**2
        return Moments(self.manifest.total_weight, mean, variance)

    def row_table(self, order: Order) -> Iterator[tuple[Array, Array, Array]]:
        """For each shard: its rows' places in this order, their leverage and their weights."""
        for number in range(len(self.manifest.shards)):
            with self._open(number) as shard:
                leverage, weights = shard.column("leverage"), shard.column("weights")
            yield self._places(number, order), leverage, weights

    def select(self, block: Block) -> Selection:
        numbers = range(len(self.manifest.shards))
        if block.order != "sorted":
            first, last = np.searchsorted(self._starts, [block.start, block.stop - 1], "right") - 1
            numbers = range(first, last + 1)
        selection = []
        for number in numbers:
            places = self._places(number, block.order)
            inside = (places >= block.start) & (places < block.stop)
            selection.append((number, np.flatnonzero(inside).astype(np.int32)))
        return selection

    def read(self, selection: Selection, *, classes: bool) -> Batch:
        """With `classes`, the targets are class numbers instead of the stored values."""
        batch = self.allocate(selection)
        for _ in self.fill(batch, selection, classes=classes):
            pass
        return batch

    def allocate(self, selection: Selection) -> Batch:
        count, schema = sum(len(chosen) for _, chosen in selection), self.schema
        targets, weights = np.empty(count), np.empty(count) if self.manifest.weighted else None
        if not schema.sparse:
            return Batch(np.empty((count, schema.width), schema.dtype), targets, weights)
        entries = sum(shard.count_entries(chosen) for shard, chosen in self._visit(selection))
        indices, data = np.empty(entries, np.int32), np.empty(entries, schema.dtype)
        rows = SparseRows(np.zeros(count + 1, np.int64), indices, data, schema.width)
        return Batch(rows, targets, weights)

    def fill(self, batch: Batch, selection: Selection, *, classes: bool) -> Iterator[None]:
        """Read into an allocated batch, with a pause after each slab and no second copy."""
        done = 0
        for shard, chosen in self._visit(selection):
            for slab in shard.slabs(chosen):
                _copy_into(batch, done, self._number_classes(slab) if classes else slab)
                done += len(slab)
                yield

    def test_batches(self, *, classes: bool) -> Iterator[Batch]:
        for entry in self.manifest.test_shards:
            with open_shard(self.folder, entry) as shard:
                for slab in shard.slabs(np.arange(entry.rows)):
                    yield self._number_classes(slab) if classes else slab

    def _open(self, number: int) -> AbstractContextManager[ShardReader]:
        return open_shard(self.folder, self.manifest.shards[number])

    def _places(self, number: int, order: Order) -> Array:
        rows = np.arange(self.manifest.shards[number].rows)
        if order == "sorted":
            return rows * len(self.manifest.shards) + number
        if order == "shuffled":
            with self._open(number) as shard:
                rows = shard.column("position")
        return self._starts[number] + rows

    def _number_classes(self, batch: Batch) -> Batch:
        return replace(batch, targets=class_numbers(self.schema.label_values or [], batch.targets))

    def _visit(self, selection: Selection) -> Iterator[tuple[ShardReader, Array]]:
        for number, chosen in selection:
            if len(chosen):
                with self._open(number) as shard:
                    yield shard, chosen


def class_numbers(label_values: Sequence[float], targets: Array) -> Array:
    """The class of each stored target, or -1 for one that is none of the labels."""
    numbers = np.searchsorted(label_values, targets).clip(max=len(label_values) - 1)
    return np.where(np.asarray(label_values)[numbers] == targets, numbers, -1.0)


def _copy_into(batch: Batch, start: int, slab: Batch) -> None:
    stop = start + len(slab)
    batch.targets[start:stop] = slab.targets
    if batch.weights is not None:
        batch.weights[start:stop] = slab.weights
    if isinstance(batch.rows, np.ndarray):
        batch.rows[start:stop] = slab.rows
    elif isinstance(slab.rows, SparseRows):
        indptr = batch.rows.indptr
        indptr[start : stop + 1] = indptr[start] + slab.rows.indptr
        batch.rows.indices[indptr[start] : indptr[stop]] = slab.rows.indices
        batch.rows.data[indptr[start] : indptr[stop]] = slab.rows.data
