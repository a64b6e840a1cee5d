"""A dataset whose features are worked out from another's, as its rows are loaded."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from wgc_mpi.dataset.dataset import Blocks, Classes, Dataset, Order, Scanning
from wgc_mpi.dataset.placed_moments import placed_moments
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.glm.partition import Partition
from wgc_mpi.rows import Array, Batch
from wgc_mpi.schema import Schema
from wgc_mpi.sketch.moments import Moments, moments_of
from wgc_mpi.threads import Steps, map_in_order

T = TypeVar("T")
Encode = Callable[[Batch], Batch]


class Features(NamedTuple):
    """New features for a dataset's rows: their design, and the function that makes them."""

    schema: Schema
    encode: Encode

    def row_bytes(self, source: Dataset) -> float:
        """Return the mean size of a row in one-hot form, with its target and a side column."""
        schema, item = self.schema, np.dtype(self.schema.dtype).itemsize
        if not schema.sparse:
            return 16 + schema.width * item
        columns = schema.columns or []
        entries = sum(column.width if column.kind == "vector" else 1 for column in columns)
        has_vectors = any(c.kind == "sparse vector" and not c.entries for c in columns)
        return 24 + entries * (4 + item) + source.row_bytes * has_vectors


class Derived(Dataset):
    """The rows, blocks and leverage scores of shards or of ranked arrays, with new features."""

    def __init__(self, source: Dataset, server: Server, features: Features) -> None:
        self._source, self._server, self._features = source, server, features
        self.manifest = replace(source.manifest, schema=features.schema, shards=[], recipe=None)
        self.folder, self._placed = source.folder, 0  # partitions, if they have all rows

    @property
    def source(self) -> Dataset:
        return self._source

    @property
    def row_bytes(self) -> float:
        return self._features.row_bytes(self._source)

    def moments(self) -> Moments:
        width = self.manifest.schema.width
        if self._placed:
            moments = placed_moments(self._server, moments_of, self._placed, width)
        else:
            moments = self.scan(self._server, partial(_moments, width), Moments.merge)
        moments.check()
        return moments

    def scan(self, server: Server, function: Scanning, merge: Callable[[T, T], T]) -> T:
        return self._source.scan(server, partial(_scan, function, self._features.encode), merge)

    def block_totals(self, server: Server, order: Order, bounds: Array) -> Array:
        return self._source.block_totals(server, order, bounds)

    def place(self, server: Server, blocks: Blocks, scheme: Scheme, classes: Classes) -> None:
        self._source.place(server, blocks, scheme, classes)
        server.refine([partial(_with_features, self._features.encode)] * (k := len(blocks.chosen)))
        self._placed = k * (k == len(blocks.bounds) - 1)

    def draw(self, server: Server, blocks: Blocks, size: int, seed: int) -> list[Batch]:
        drawn = filter(len, self._source.draw(server, blocks, size, seed))
        return list(map(self._features.encode, drawn))

    def watching(self) -> AbstractContextManager[None]:
        return self._source.watching()

    def check_held_rows(self, server: Server) -> None:
        self._source.check_held_rows(server)


def _with_features(encode: Encode, partition: Partition, threads: int) -> Steps[Partition]:
    batches = []
    for batch in map_in_order(encode, partition.batches, threads):
        batches.append(batch)
        yield
    if partition.check:
        partition.check()
    tests = partition.test_batches
    return replace(partition, batches=batches, test_batches=lambda: map(encode, tests()))


def _scan(function: Scanning, encode: Encode, batches: Iterable[Batch]) -> Steps:
    return function(map(encode, batches))


def _moments(width: int, batches: Iterable[Batch]) -> Steps[Moments]:
    total = Moments.empty(width)
    for batch in batches:
        total = total.merge(Moments.of(batch))
        yield
    return total
