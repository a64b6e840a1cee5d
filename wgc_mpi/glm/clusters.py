"""The workers' side of clustered errors: the sum over clusters of s s'.

A cluster's score s is the sum of its rows' gradients. A cluster that lies within one partition is
squared there. The scores of those that span partitions have to be added up first.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from wgc_mpi.glm.partition import Partition
from wgc_mpi.glm.partition_sum import PartitionSum
from wgc_mpi.glm.row_weights import FittedRows
from wgc_mpi.native.levels import scatter_levels
from wgc_mpi.native.one_hot import one_hot
from wgc_mpi.rows import Array, Batch, SparseRows, TableRows, run_starts

_TILE_VALUES, _TABLE_VALUES = 1 << 18, 1 << 22


class Scores(Protocol):
    """Each row's gradient by some variables, of which `len` gives the number."""

    def __len__(self) -> int: ...

    def add(self, tile: Batch, slots: Array, scale: float, out: Array) -> None:
        """Add each row's gradient, times the scale, to its slot's column of `out`."""


@dataclass(frozen=True, eq=False)
class FeatureScores:
    """The gradients by some features and the intercept, for each of the last `classes` outputs."""

    model: FittedRows
    features: Array
    shift: Array  # of those features, and zero if the rows are sparse
    classes: int

    def __len__(self) -> int:
        return self.classes * (len(self.features) + 1)

    def add(self, tile: Batch, slots: Array, scale: float, out: Array) -> None:
        """Add each row's gradient, times the scale, to its slot's column of `out`."""
        rows, slopes = one_hot(tile.rows), scale * self.model.slopes(tile)[-self.classes :]
        tables = out.reshape(self.classes, len(self.features) + 1, -1)
        for own, table in zip(slopes, tables, strict=True):
            scatter_levels(slots[:, None], own[None], table[-1:])
            if isinstance(rows, SparseRows):
                places = np.searchsorted(self.features, rows.indices)
                is_used, owners = (
                    np.append(self.features, -1)[places] == rows.indices,
                    rows.owners(),
                )
                cells = places * table.shape[1] + slots[owners]
                np.add.at(table.reshape(-1), cells[is_used], (rows.data * own[owners])[is_used])
            else:
                scatter_levels(
                    slots[:, None], (rows[:, self.features] - self.shift).T * own, table[:-1]
                )


@dataclass(frozen=True, eq=False)
class Clustering:
    """The clusters of one key column, or the intersections of those of two."""

    sizes: dict[str, int]  # each side column's number of values
    counts: Callable[[Batch], Array] | None = None  # marks the rows that count, if not all do

    def keys(self, partition: Partition) -> Array:
        """Return each row's cluster as a number, or -1 for a row that does not count."""
        found = [np.empty(0, np.int64)]
        for batch in partition.batches:
            keys = np.zeros(len(batch), np.int64)
            for side, size in self.sizes.items():
                keys *= size
                keys += batch.sides[side].astype(np.int64)
            keys[batch.weights_or_ones() == 0] = -1
            found.append(np.where(self.counts(batch), keys, -1) if self.counts else keys)
        return np.concatenate(found)

    def distinct_keys(self, partition: Partition, threads: int) -> list[Array]:
        """Return the partition's clusters, in a list of one array, for a `collect`."""
        keys = np.sort(self.keys(partition))
        return [keys[np.diff(keys, prepend=-1) > 0]]


@dataclass(frozen=True, eq=False)
class ClusterPresence(PartitionSum):
    """For each value of one key column, the number of partitions that have it."""

    clustering: Clustering

    def size(self, argument: Array) -> int:
        (size,) = self.clustering.sizes.values()
        return size

    def _add(
        self, scaled: Sequence[tuple[Any, float]], argument: Array, out: Array, threads: int
    ) -> Iterator[None]:
        for partition, scale in scaled:
            keys = self.clustering.keys(partition)
            out[keys[keys >= 0]] += scale  # once for each key, however often it is listed
            yield


@dataclass(frozen=True, eq=False)
class ClusterScores(PartitionSum):
    """The sum of s s' over the clusters within one partition, and then the s of spanning ones.

    The argument is the start and the stop of the spanning clusters that this round is for. Only the
    round that starts at 0 has the matrix, which is zero in the others.
    """

    clustering: Clustering
    scores: Scores
    spanning: Array  # the keys of the clusters that several partitions have, ascending

    def size(self, argument: Array) -> int:
        return len(self.scores) * (len(self.scores) + int(argument[1] - argument[0]))

    def _prepared(self, partition: Partition) -> tuple[Partition, Array]:
        """Number the rows' clusters: spanning ones from 0, then the others, and -1 for none."""
        keys, of_row = np.unique(self.clustering.keys(partition), return_inverse=True)
        slots = np.searchsorted(self.spanning, keys)
        is_own = np.searchsorted(self.spanning, keys, "right") == slots
        slots[is_own] = len(self.spanning) + np.arange(np.count_nonzero(is_own))
        return partition, np.where(keys < 0, -1, slots)[of_row]

    def _add(
        self, scaled: Sequence[tuple[Any, float]], argument: Array, out: Array, threads: int
    ) -> Iterator[None]:
        order, start = len(self.scores), int(argument[0])
        squares, spanning = (part.reshape(order, -1) for part in np.split(out, [order * order]))
        step = max(_TABLE_VALUES // order, order)
        for (partition, slots), scale in scaled:
            yield from self._add_rows(partition, slots - start, scale, spanning)
            end = 0 if start else int(slots.max(initial=-1)) + 1
            for first in range(len(self.spanning), end, step):
                own = np.zeros((order, min(step, end - first)))
                yield from self._add_rows(partition, slots - first, 1.0, own)
                squares += scale * (own @ own.T)

    def _add_rows(
        self, partition: Partition, slots: Array, scale: float, out: Array
    ) -> Iterator[None]:
        """Add the scores of the rows whose slots are columns of `out`."""
        starts = run_starts([len(batch) for batch in partition.batches])
        for batch, first in zip(partition.batches, starts.tolist(), strict=False):
            own, rows = slots[first : first + len(batch)], batch.rows
            chosen = np.flatnonzero((own >= 0) & (own < out.shape[1]))
            is_sparse = (
                rows.is_sparse if isinstance(rows, TableRows) else isinstance(rows, SparseRows)
            )
            step = max(_TILE_VALUES // (16 if is_sparse else rows.shape[1]), 64)
            for start in range(0, len(chosen), step):
                cut = slice(start, start + step)
                taken = cut if len(chosen) == len(batch) else chosen[cut]
                self.scores.add(batch[taken], own[taken].astype(np.int32), scale, out)
                yield
