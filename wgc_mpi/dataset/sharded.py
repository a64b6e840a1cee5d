"""A dataset of prepared shards, read block by block."""

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from wgc_mpi.dataset.dataset import Block, Blocks, Classes, Dataset, Merged, Order, Scanning
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.manifest import COLUMNS_FILE, Manifest
from wgc_mpi.dataset.row_arrays import RowForm
from wgc_mpi.dataset.row_sample import LeverageDraw, totals_by_block
from wgc_mpi.dataset.shard import ShardReader, open_shard
from wgc_mpi.dataset.shuffle import Shuffle
from wgc_mpi.engine.holdings import Glanceable
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import InputError, PageLost, Unreadable
from wgc_mpi.glm.partition import Partition
from wgc_mpi.native import kernel_problem
from wgc_mpi.readers.maps import MapWatch
from wgc_mpi.rows import Array, Batch, even_bounds, join_batches, run_starts
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.storage.chunked_array import MappedChunk
from wgc_mpi.storage.stamped import chunk_rows, read_hdf5
from wgc_mpi.threads import Steps, Task, finish, map_in_order, side_by_side

# For some shards, the ascending numbers of some of their rows.
Selection: TypeAlias = Sequence[tuple[int, Array]]
# Batches, and the mapped chunks in which their features lie.
_Held: TypeAlias = tuple[list[Batch], list[MappedChunk]]

T = TypeVar("T")

_FEWEST_RUNS = 500  # in a sample
_TEST_BATCH_BYTES = 4 << 20


class Shards(Dataset):
    """A folder of shards. Only its path and fingerprint are sent, and each rank reads it itself."""

    folder: Path
    _may_wait = True
    _checked_stamp: tuple[int, int] | None = None  # of the first shard, when its order was checked

    def __init__(
        self, folder: Path, fingerprint: str | None = None, sorting: int | None = None
    ) -> None:
        self.folder, self._fingerprint, self._sorting = folder, fingerprint, sorting
        self._totals: dict[tuple[Order, int], Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Shards, (self.folder.resolve(), self.manifest.fingerprint, self._own_sorting)

    @cached_property
    def manifest(self) -> Manifest:  # type: ignore[override]
        """The folder's manifest, which must be the one that rank 0 found."""
        manifest = Manifest.load(self.folder)
        self._check_same(manifest)
        return manifest

    def _check_same(self, manifest: Manifest) -> None:
        """Raise unless this is rank 0's dataset. It may be prepared anew before a back-up loads."""
        is_same = self._fingerprint in (None, manifest.fingerprint)
        if is_same and self._sorting:
            stamp = _stamp_of(self.folder / manifest.shards[0].file)
            if stamp != self._checked_stamp:
                is_same = _sorting_of(self.folder, manifest) in (None, self._sorting)
                self._checked_stamp = stamp if is_same else None
        if not is_same:
            raise Unreadable(f"a worker finds another dataset at {self.folder} than rank 0")

    @cached_property
    def _own_sorting(self) -> int | None:
        return _sorting_of(self.folder, self.manifest)

    @property
    def row_bytes(self) -> float:
        schema, stored = self.manifest.schema, self.manifest.file_bytes / self.manifest.rows
        return stored + schema.one_hot_bytes()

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
            with open_shard(self.folder, entry, self._form) as shard:
                shard.verify()

    def moments(self) -> Moments:
        arrays, _ = read_hdf5(self.folder / COLUMNS_FILE, "columns")
        return Moments(self.manifest.total_weight, arrays["mean"], arrays["variance"])

    def block_totals(self, server: Server, order: Order, bounds: Array) -> Array:
        if (key := (order, len(bounds))) not in self._totals:
            totals, count = np.zeros((2, len(bounds) - 1)), len(self.manifest.shards)
            tasks = [partial(self._shard_totals, n, order, bounds) for n in range(count)]
            server.run(tasks, totals.__iadd__)
            self._totals[key] = totals
        return self._totals[key]

    def place(self, server: Server, blocks: Blocks, scheme: Scheme, classes: Classes) -> None:
        tests = pairwise(even_bounds(self.manifest.test_rows, len(blocks.chosen)).tolist())
        loads = [
            partial(self._load, block, range(*test), classes)
            for block, test in zip(blocks, tests, strict=True)
        ]
        server.roster.require(None)  # the files that the shards came from are not read again
        stages = [Glanceable(load, partial(load, None, 1, checks=False)) for load in loads]
        server.place(stages, scheme, kernel_problem)
        self._may_wait = scheme.code.exact
        if server.roster.count == 1 and not server.roster.is_remote:
            # Loading first lets the sample come from chunks that have been checked.
            server.collect(_nothing, _nothing)

    def check_held_rows(self, server: Server) -> None:
        if self._may_wait:  # An inexact code promises never to wait for a given partition.
            server.collect(_check_chunks, lambda *_: None)

    def row_table(self, number: int, order: Order) -> tuple[Array, Array, Array]:
        """Return one shard's rows' places in this order, their leverage and their weights."""
        with self._open(number) as shard:
            leverage, weights = shard.column("leverage"), shard.column("weights")
        return self._places(number, order), leverage, weights

    def select(self, block: Block) -> Selection:
        """Return which rows of which shards make up a block."""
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

    def read(self, selection: Selection, classes: Classes = None) -> Steps[Batch]:
        """Return the selected rows as one batch."""
        parts = []
        for number, chosen in [part for part in selection if len(part[1])] or selection[:1]:
            with self._open(number) as shard:
                parts.append((yield from shard.read(chosen)))
        return join_batches(parts).with_class_numbers(classes)

    def test_batches(self, rows: range, classes: Classes = None) -> Iterator[Batch]:
        """Yield these test rows in their stored order and with their `input_rows`, in batches."""
        for entry, start in zip(self.manifest.test_shards, self._test_starts, strict=False):
            chosen = np.arange(max(rows.start - start, 0), min(rows.stop - start, entry.rows))
            if len(chosen):
                count = math.ceil(len(chosen) / entry.rows * entry.file_bytes / _TEST_BATCH_BYTES)
                with open_shard(self.folder, entry, self._form) as shard:
                    for part in np.array_split(chosen, min(count, len(chosen))):
                        batch = finish(shard.read(part)).with_class_numbers(classes)
                        if not self.manifest.test_side:
                            numbers = self._shuffle.rows_at(self.manifest.rows + start + part)
                            batch = batch.with_sides(input_rows=numbers.astype(np.float64))
                        yield batch

    def scan(self, server: Server, function: Scanning, merge: Callable[[T, T], T]) -> T:
        total = Merged(merge)
        runs = pairwise([*self._starts, *self.manifest.rows + self._test_starts[1:]])
        tasks: list[Task[T]] = [partial(self._scan, function, *ends) for ends in runs]
        server.run(tasks, total.add)
        return total.result

    def _scan(self, function: Scanning, start: int, stop: int) -> Steps[Any]:
        if (first := start - self.manifest.rows) >= 0:
            tests = self.test_batches(range(first, first + stop - start))
            return (yield from function(b.with_sides(weights=np.zeros(len(b))) for b in tests))
        batch = yield from self.read(self.select(block := Block("stored", start, stop)))
        return (yield from function([batch.with_sides(input_rows=1.0 * self.input_rows(block))]))

    def draw(self, server: Server, blocks: Blocks, size: int, seed: int) -> list[Batch]:
        """Draw rows in runs, which read quickly.

        Neighbours in a shard have about the same leverage and nothing else in common.
        """
        run = max(
            1, min(chunk_rows(self.manifest.file_bytes / self.manifest.rows), size // _FEWEST_RUNS)
        )
        totals = self.block_totals(server, blocks.order, blocks.bounds)
        draw = LeverageDraw.of(self.manifest, blocks, totals, size, seed, run)
        numbers = range(len(self.manifest.shards))
        return server.map([partial(self._draw_from, number, draw) for number in numbers])

    def _draw_from(self, number: int, draw: LeverageDraw) -> Steps[Batch]:
        table = self.row_table(number, draw.blocks.order)
        chosen, weights, chances = draw.choose(int(self._starts[number]), *table)
        batch = yield from self.read([(number, chosen)])
        return batch.with_sides(weights=weights, chances=chances)

    def _shard_totals(self, number: int, order: Order, bounds: Array) -> Array:
        return totals_by_block(bounds, *self.row_table(number, order))

    def _load(
        self,
        block: Block,
        test: range,
        classes: Classes,
        _: None,
        threads: int,
        checks: bool = True,
    ) -> Steps[Partition]:
        """Take in a block's share of each shard, side by side."""
        self._check_same(self.manifest)
        parts = [part for part in self.select(block) if len(part[1])] or [(0, np.empty(0, int))]
        together, watch = 1, MapWatch()
        if block.order == "sorted":  # It has a few rows of every shard, which are joined.
            together = self.manifest.shards[0].rows // max(1, *(len(rows) for _, rows in parts))
        groups = [parts[first : first + together] for first in range(0, len(parts), together)]
        tasks: list[Task[_Held]] = [partial(self._hold, checks, group) for group in groups]
        held = yield from side_by_side(tasks, threads)
        batches = [batch.with_class_numbers(classes) for own, _ in held for batch in own]
        chunks = [chunk for _, own in held for chunk in own]
        cuts = np.cumsum([len(batch) for batch in batches[:-1]], dtype=np.int64)
        numbers = cache(lambda: np.split(self.input_rows(block), cuts))  # Few fits ask for them.
        return _ShardPartition(
            batches,
            partial(self.test_batches, test, classes),
            check=partial(_check_maps, watch, chunks) if chunks else None,
            row_numbers=numbers,
            chunks=chunks,
        )

    def _hold(self, checks: bool, selection: Selection) -> Steps[_Held]:
        if len(selection) > 1:
            return [(yield from self.read(selection))], []
        with self._open(selection[0][0]) as shard:
            return (yield from shard.map(selection[0][1], checks=checks))

    def input_rows(self, block: Block) -> Array:
        """Return the numbers that a block's rows have in the input, before the shuffle."""
        parts, name = (
            [np.empty(0, np.int64)],
            "input_rows" if self.manifest.test_side else "position",
        )
        for number, chosen in self.select(block):
            if len(chosen):
                with self._open(number) as shard:
                    own = shard.values_at(name, chosen).astype(np.int64)
                is_listed = name == "input_rows"
                parts.append(
                    own if is_listed else self._shuffle.rows_at(self._starts[number] + own)
                )
        return np.concatenate(parts)

    @cached_property
    def _form(self) -> RowForm:
        return RowForm(self.manifest.schema)

    @cached_property
    def _shuffle(self) -> Shuffle:
        manifest = self.manifest
        layout = Layout(shuffle=manifest.shuffled, seed=manifest.seed)
        return Shuffle(manifest.rows + manifest.test_rows, layout)

    @cached_property
    def _test_starts(self) -> Array:
        return run_starts([shard.rows for shard in self.manifest.test_shards])

    @cached_property
    def _starts(self) -> Array:
        return run_starts([shard.rows for shard in self.manifest.shards])

    def _open(self, number: int) -> AbstractContextManager[ShardReader]:
        return open_shard(self.folder, self.manifest.shards[number], self._form)

    def _places(self, number: int, order: Order) -> Array:
        rows = np.arange(self.manifest.shards[number].rows)
        if order == "sorted":
            return rows * len(self.manifest.shards) + number
        if order == "shuffled":
            with self._open(number) as shard:
                rows = shard.column("position")
        return self._starts[number] + rows


@dataclass(frozen=True, kw_only=True)
class _ShardPartition(Partition):
    chunks: list[MappedChunk]  # in which its features lie, unless they were copied


def _nothing(*_: object) -> None:
    pass


def _check_maps(watch: MapWatch, chunks: list[MappedChunk]) -> None:
    """Raise if a page of these chunks has been lost. This is quick while no map has lost any."""
    try:
        watch.check()
    except PageLost:
        for chunk in chunks:
            chunk.check_again()


def _check_chunks(partition: _ShardPartition, threads: int) -> Steps[None]:
    for _ in map_in_order(MappedChunk.check_again, partition.chunks, threads):
        yield


def _stamp_of(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        return (status := path.stat()).st_ino, status.st_ctime_ns
    return None


def _sorting_of(folder: Path, manifest: Manifest) -> int | None:
    """Return a checksum of the first shard's order of rows, or None if that cannot be read.

    The same rows with other leverage scores have the same fingerprint, but lie in another order.
    """
    form = RowForm(manifest.schema)
    with suppress(Unreadable), open_shard(folder, manifest.shards[0], form) as shard:
        return zlib.crc32(shard.column("position").data)
    return None
