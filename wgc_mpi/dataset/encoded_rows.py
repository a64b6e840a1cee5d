"""A partition once the design is known: its rows as features, and the sums that describe them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from wgc_mpi.dataset.digest import MODULUS, digest_of, digest_of_sides
from wgc_mpi.dataset.holdout import Holdout
from wgc_mpi.dataset.split_rows import SplitPlaces, SplitRows
from wgc_mpi.design.encoding import Encoder, renumbered
from wgc_mpi.design.keys import KeyEncoder
from wgc_mpi.native.one_hot import one_hot_batch
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import ParsedBlock
from wgc_mpi.rows import Array, Batch, join_batches, stored_values
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.threads import map_in_order

T = TypeVar("T")


class NumberedBatch(NamedTuple):
    """Consecutive rows of the input, as features."""

    first_row: int  # counted over the rows that are kept of all inputs
    batch: Batch
    test_rows: Array  # counted from `first_row`
    digest: int = 0  # of its features, targets and weights, where that has been taken

    def training(self) -> Batch:
        """Return the batch, in which the test rows have no weight."""
        return self.batch.without_weight(self.test_rows)

    def input_rows(self) -> Array:
        """Return the rows' numbers as a side column."""
        return np.arange(self.first_row, self.first_row + len(self.batch), dtype=np.float64)

    def for_a_scan(self) -> Batch:
        """Return the batch as `Dataset.scan` gives it."""
        return self.training().with_sides(input_rows=self.input_rows())


class RowSummary(NamedTuple):
    """The sums over some rows that a dataset's manifest needs."""

    rows: int  # for training
    moments: Moments
    target_range: tuple[float, float]
    digest: int = 0

    @classmethod
    def empty(cls, width: int) -> RowSummary:
        """Return the sums over no rows."""
        return cls(0, Moments.empty(width), (math.inf, -math.inf))

    @classmethod
    def of(cls, numbered: NumberedBatch) -> RowSummary:
        """Sum up one batch. Its test rows count only for the range of the targets."""
        _, batch, test_rows, digest = numbered
        ends = float(batch.targets.min()), float(batch.targets.max())
        return cls(len(batch) - len(test_rows), Moments.of(numbered.training()), ends, digest)

    def merge(self, other: RowSummary) -> RowSummary:
        """Return the sums over the rows of both."""
        lows, highs = zip(self.target_range, other.target_range, strict=True)
        moments, digest = self.moments.merge(other.moments), (self.digest + other.digest) % MODULUS
        return RowSummary(self.rows + other.rows, moments, (min(lows), max(highs)), digest)


@dataclass(frozen=True)
class Encoding:
    """All that a rank needs to turn parsed rows into a dataset's."""

    encoder: Encoder
    keys: KeyEncoder
    holdout: Holdout
    fills_means: bool

    def encode(self, block: ParsedBlock) -> Batch:
        """Turn parsed rows into features of the stored type."""
        schema = self.encoder.schema
        if schema.index_base is not None:
            block = renumbered(block, schema.index_base, schema.width)
        batch = self.encoder.encode(block, schema.dtype)
        if block.keys:
            batch = batch.with_sides(**self.keys.encode(block.keys))
        return batch if schema.keeps_codes else one_hot_batch(batch)

    def digest(self, first_row: int, block: ParsedBlock, batch: Batch) -> int:
        """Return the checksum of some rows, given both as they were parsed and as features."""
        if self.fills_means and isinstance(block.numbers, np.ndarray):
            # A mean's last digit depends on the cut into partitions, and the digest must not.
            batch = self.encode(replace(block, numbers=np.nan_to_num(block.numbers)))
        return digest_of(batch, first_row)


@dataclass(frozen=True)
class EncodedRows:
    """A partition that can give its rows as features. If they are held, it can do so once."""

    encoding: Encoding
    places: SplitPlaces
    rows: SplitRows

    @classmethod
    def of(
        cls, encoding: Encoding, places: SplitPlaces, rows: SplitRows, threads: int
    ) -> EncodedRows:
        """Give a partition its design. This is a stage, and reads nothing."""
        return cls(encoding, {s.position: places[s.position] for s in rows.splits}, rows)

    def batches(self) -> Iterator[NumberedBatch]:
        """Yield the rows some tens of megabytes at a time."""
        return self._map(self._joined, limits.PIECE_BYTES // 8, 1)

    def summarized(self, threads: int) -> Iterator[tuple[NumberedBatch, RowSummary]]:
        """Yield the rows in batches that stay in the cache while they are summed up.

        Each batch costs work on every feature, so sparse ones must outweigh the number of features.
        """

        def summarize(run: list[tuple[int, ParsedBlock]]) -> tuple[NumberedBatch, RowSummary]:
            summary = RowSummary.of(numbered := self._joined(run, with_digest=True))
            sides = sum(digest_of_sides(block.sides, first) for first, block in run)
            if (groups := numbered.batch.sides.get("groups")) is not None:  # which decide the folds
                sides += digest_of_sides({"groups": groups}, numbered.first_row)
            return numbered, summary._replace(digest=summary.digest + sides)

        schema = self.encoding.encoder.schema
        return self._map(summarize, 8 * schema.width * schema.sparse, threads)

    def _map(
        self,
        function: Callable[[list[tuple[int, ParsedBlock]]], T],
        least_values: int,
        threads: int,
    ) -> Iterator[T]:
        blocks = self.rows.numbered(self.places, let_go=True)
        is_large = sum(place.rows for place in self.places.values()) > 1024
        yield from map_in_order(function, _runs(blocks, least_values), threads * is_large)
        self.rows.watch.check()

    def _joined(
        self, run: list[tuple[int, ParsedBlock]], with_digest: bool = False
    ) -> NumberedBatch:
        first, batches = run[0][0], [self.encoding.encode(block) for _, block in run]
        digests = map(self.encoding.digest, *zip(*run, strict=True), batches)
        batch = join_batches(batches)
        tests = self.encoding.holdout.test_rows_among(first, len(batch), lambda: batch.sides)
        return NumberedBatch(
            first,
            batch.with_sides(is_test=None),
            tests,
            sum(digests) % MODULUS if with_digest else 0,
        )


def _runs(
    blocks: Iterable[tuple[int, ParsedBlock]], least: int
) -> Iterator[list[tuple[int, ParsedBlock]]]:
    """Group consecutive blocks until they hold so many values."""
    run, values = list[tuple[int, ParsedBlock]](), 0
    for first, block in blocks:
        if run and first != run[-1][0] + len(run[-1][1]):
            yield run
            run, values = [], 0
        run.append((first, block))
        values += stored_values(block.numbers).size + len(block) * (1 + len(block.words))
        values += sum(len(column.rows.data) for column in block.vectors.values())
        if values >= least:
            yield run
            run, values = [], 0
    if run:
        yield run
