"""The sums that absorbed effects need. D is the one-hot matrix of their levels.

A *combination* is a vector like theta, which gives each row a number as theta gives it z. Its
numeric features count as `x - shift`, and its last entry is a constant.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.partition import Partition
from wgc_mpi.glm.partition_sum import PartitionSum
from wgc_mpi.glm.row_weights import FittedRows, RowWeights
from wgc_mpi.native.levels import MOST_VECTORS, gather_levels, multiply_levels, scatter_levels
from wgc_mpi.rows import Array, Batch, TableRows
from wgc_mpi.threads import Steps, Task, map_in_order, side_by_side

_TILE_VALUES, _STEP_ROWS = 1 << 18, 1 << 22


@dataclass(frozen=True, eq=False)
class AbsorbedRows:
    """Where a table's rows have their absorbed levels."""

    texts: list[int]  # the absorbed columns' places among the text columns
    widest: int  # the place among those of the one with the most levels
    shift: Array  # of each numeric feature
    size: int  # of a combination

    def codes(self, batch: Batch) -> Array:
        """Return each row's absorbed levels, as numbers of features."""
        codes = cast(TableRows, batch.rows).codes
        is_whole = len(self.texts) == codes.shape[1]
        return np.ascontiguousarray(codes if is_whole else codes[:, self.texts])

    def has_none(self, marks: Array, batch: Batch) -> Array:
        """Tell for each row whether all of its absorbed levels have a mark of 0."""
        found = np.ones(len(batch), bool)
        for codes in self.codes(batch).T:
            found &= marks[codes] == 0
        return found

    def combine(self, batch: Batch, combinations: Array) -> Array:
        """Return the rows' values of these combinations, of the shape (combinations, rows)."""
        rows = cast(TableRows, batch.rows)
        values = combinations[:, rows.places] @ (rows.numbers - self.shift).T
        values += combinations[:, -1:]
        gather_levels(rows.codes, combinations, values)
        return values

    def without_levels(self, bits: Array, partition: Partition, _: int) -> Partition:
        """Take the weight from the rows of the levels that packed bits mark. This is a stage."""
        marks, batches = np.unpackbits(bits), partition.batches
        kept = [b.without_weight(np.flatnonzero(~self.has_none(marks, b))) for b in batches]
        return replace(partition, batches=kept)

    def sorted_by_level(self, partition: Partition, _: int) -> Partition:
        """Note the rows' order by the widest column, as a stage. Products are far quicker in it."""
        batches = partition.batches
        if not batches:
            return partition
        codes = np.concatenate([self.codes(batch) for batch in batches])
        order = np.flatnonzero(np.concatenate([batch.weights_or_ones() for batch in batches]))
        bits = len(codes).bit_length()  # A plain sort is many times quicker than an argsort.
        order = (
            np.sort(codes[order, self.widest].astype(np.int64) << bits | order) & (1 << bits) - 1
        )
        return replace(partition, by_level=(order, codes.take(order, axis=0)))


class LevelMoments(NamedTuple):
    """Weighted sums of some combinations U, and of the levels."""

    gram: Array  # U'W U
    by_level: Array  # U'W D, in a row like a combination for each
    diagonal: Array  # of D'W D, likewise, and last the sum of all weights

    @classmethod
    def in_result(cls, result: Array, count: int) -> "LevelMoments":
        """Return views of a flat result for so many combinations."""
        tables = result[count * count :].reshape(count + 1, -1)
        return cls(result[: count * count].reshape(count, count), tables[:-1], tables[-1])


@dataclass(frozen=True, eq=False)
class CombinationSums(PartitionSum):
    """The `LevelMoments` of the combinations in the argument."""

    rows: AbsorbedRows
    weigh: RowWeights

    def size(self, argument: Array) -> int:
        count = len(argument) // self.rows.size
        return count * count + (count + 1) * self.rows.size

    def _add(
        self, scaled: Sequence[tuple[Any, float]], argument: Array, out: Array, threads: int
    ) -> Iterator[None]:
        combinations = argument.reshape(-1, self.rows.size)
        count = len(combinations)

        def of_tile(found: tuple[Batch, float]) -> tuple[Array, Array, Array]:
            tile, scale = found
            values, weighted = (
                self.rows.combine(tile, combinations),
                np.empty((count + 1, len(tile))),
            )
            weighted[-1] = scale * self.weigh(tile)
            np.multiply(values, weighted[-1], out=weighted[:-1])
            return self.rows.codes(tile), weighted, weighted[:-1] @ values.T

        total, tables = LevelMoments.in_result(out, count), out[count * count :]
        for codes, weighted, gram in map_in_order(of_tile, _tiles(scaled, count), threads):
            scatter_levels(codes, weighted, tables.reshape(count + 1, -1))
            total.gram[:] += gram
            total.diagonal[-1] += weighted[-1].sum()
            yield


@dataclass(frozen=True, eq=False)
class LevelProducts(PartitionSum):
    """D'W D v for each vector v in the argument. The weights are worked out once for all rounds."""

    rows: AbsorbedRows
    weigh: RowWeights

    def size(self, argument: Array) -> int:
        return len(argument)

    def _prepared(self, partition: Partition) -> tuple[Array, Array]:
        if partition.by_level is None:  # as it has no training rows
            return np.empty((0, 1), np.int32), np.empty(0)
        order, codes = partition.by_level
        return codes, np.concatenate([self.weigh(batch) for batch in partition.batches])[order]

    def _add(
        self, scaled: Sequence[tuple[Any, float]], argument: Array, out: Array, threads: int
    ) -> Iterator[None]:
        vectors, products = argument.reshape(-1, self.rows.size), out.reshape(-1, self.rows.size)

        def multiply(group: slice) -> Steps[None]:
            table = np.ascontiguousarray(vectors[group].T)
            sums, rows = np.zeros(table.shape), 0
            for (codes, weights), scale in scaled:
                for start in range(0, len(codes), _STEP_ROWS):
                    run = slice(start, start + _STEP_ROWS)
                    multiply_levels(codes[run], weights[run], scale, table, sums)
                    if (rows := rows + len(codes[run])) >= _STEP_ROWS:
                        rows = 0
                        yield
            products[group] += sums.T

        # Each thread takes whole vectors, so no sums have to be merged.
        groups = [slice(j, j + MOST_VECTORS) for j in range(0, len(vectors), MOST_VECTORS)]
        is_large = sum(len(codes) for (codes, _), _ in scaled) > _TILE_VALUES
        tasks: list[Task[None]] = [partial(multiply, group) for group in groups]
        yield from side_by_side(tasks, threads * is_large)


@dataclass(frozen=True, eq=False)
class LevelCounts(PartitionSum):
    """The number of rows of each level, without those that have a level that the argument marks.

    With a family, two more rows count those that a fall of z harms, and those that a rise harms.
    """

    rows: AbsorbedRows
    family: Family | None = None

    def size(self, argument: Array) -> int:
        return self.rows.size * (3 if self.family else 1)

    def _add(
        self, scaled: Sequence[tuple[Any, float]], argument: Array, out: Array, threads: int
    ) -> Iterator[None]:
        for tile, scale in _tiles(scaled, 3):
            kept = self.rows.has_none(argument, tile) & (tile.weights_or_ones() > 0)
            counts = [kept, *(harms_of(self.family, tile) & kept if self.family else ())]
            tables = out.reshape(len(counts), -1)
            scatter_levels(self.rows.codes(tile), scale * np.array(counts), tables)
            tables[0, -1] += scale * np.count_nonzero(kept)
            yield


@dataclass(frozen=True, eq=False)
class LevelKeys(PartitionSum):
    """For each level, the sum over its rows of a key column's distance from the argument's entry.

    From zeros, this gives the mean key. From that mean it gives 0 if all rows have the same key.
    """

    rows: AbsorbedRows
    side: str

    def size(self, argument: Array) -> int:
        return self.rows.size

    def _add(
        self, scaled: Sequence[tuple[Any, float]], argument: Array, out: Array, threads: int
    ) -> Iterator[None]:
        for tile, scale in _tiles(scaled, 1):
            keys, factors = tile.sides[self.side], scale * (tile.weights_or_ones() > 0)
            for codes in self.rows.codes(tile).T:
                distances = np.abs(keys - argument[codes]) * factors
                scatter_levels(codes[:, None], distances[None], out[None])
            yield


@dataclass(frozen=True, eq=False)
class CombinationScores:
    """The scores of some combinations, for clustered errors: each row's slope times its values."""

    rows: AbsorbedRows
    model: FittedRows
    combinations: Array

    def __len__(self) -> int:
        return len(self.combinations)

    def add(self, tile: Batch, slots: Array, scale: float, out: Array) -> None:
        """Add each row's scores, times the scale, to its slot's column of `out`."""
        scores = self.rows.combine(tile, self.combinations)
        scores *= scale * self.model.slopes(tile)
        scatter_levels(slots[:, None], scores, out)


def harms_of(family: Family, batch: Batch) -> Array:
    """Mark the rows with weight that an endless fall of z harms, and below them a rise."""
    harms = [
        family.gain_and_harm(np.full(len(batch), move), batch.targets)[1] for move in (-1.0, 1.0)
    ]
    return (np.array(harms) > 0) & (batch.weights_or_ones() > 0)


def _tiles(scaled: Sequence[tuple[Partition, float]], count: int) -> list[tuple[Batch, float]]:
    step = max(_TILE_VALUES // (count + 1), 256)
    return [
        (batch[start : start + step], scale)
        for partition, scale in scaled
        for batch in partition.batches
        for start in range(0, len(batch), step)
    ]
