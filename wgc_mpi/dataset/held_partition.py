"""A worker's side of a fit in place: the last stages of a partition, and what it is asked later."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.dataset.dataset import Classes, Scanning
from wgc_mpi.dataset.digest import digest_of
from wgc_mpi.dataset.encoded_rows import EncodedRows, NumberedBatch, RowSummary
from wgc_mpi.dataset.row_sample import quasi_random
from wgc_mpi.errors import RowsChanged
from wgc_mpi.glm.partition import Partition
from wgc_mpi.readers.maps import MapWatch
from wgc_mpi.rows import Array, Batch, join_batches, tiles
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.threads import Steps, map_in_order


class HeldBatches(NamedTuple):
    """A partition's features and their sums."""

    batches: list[NumberedBatch]
    summary: RowSummary
    watch: MapWatch


def hold_batches(rows: EncodedRows, threads: int) -> Steps[HeldBatches]:
    """Replace a partition's parsed rows by their features."""
    batches, total = [], RowSummary.empty(rows.encoding.encoder.schema.width)
    for numbered, summary in rows.summarized(threads):
        batches.append(numbered)
        total = total.merge(summary)
        yield
    if arrow := sys.modules.get("pyarrow"):  # The memory of the parsed rows can now serve again.
        arrow.system_memory_pool().release_unused()
    return HeldBatches(batches, total, rows.rows.watch)


def scan(function: Scanning, held: HeldBatches, threads: int) -> Steps[Any]:
    """Give a partition's rows to the function of `Dataset.scan`."""
    return function(map(NumberedBatch.for_a_scan, held.batches))


def with_features(
    encode: Callable[[Batch], Batch], width: int, held: HeldBatches, threads: int
) -> Steps[HeldBatches]:
    """Replace a partition's features by `width` others, batch by batch, and take their moments."""

    def encoded(own: NumberedBatch) -> tuple[NumberedBatch, Moments]:
        own = own._replace(batch=encode(own.batch))
        return own, Moments.of(own.training())

    batches, total = [], Moments.empty(width)
    taken = (held.batches.pop(0) for _ in range(len(held.batches)))
    for own, moments in map_in_order(encoded, taken, threads):
        batches.append(own)
        total = total.merge(moments)
        yield
    held.watch.check()
    return HeldBatches(batches, held.summary._replace(moments=total), held.watch)


def summary_of(held: HeldBatches, threads: int) -> RowSummary:
    """Return the sums that were taken as the rows were encoded, but for those of each feature."""
    weight = held.summary.moments.weight
    return held.summary._replace(moments=replace(Moments.empty(0), weight=weight))


def moments_of(held: HeldBatches, threads: int) -> Moments:
    """Return the moments that were taken as the rows were encoded."""
    return held.summary.moments


@dataclass(frozen=True, kw_only=True)
class HeldPartition(Partition):
    """A partition that also knows its test rows' places, and its own number."""

    number: int
    numbered: list[NumberedBatch]


def accept(
    number: int, digest: int, classes: Classes, held: HeldBatches, threads: int
) -> HeldPartition:
    """Make sure that this copy of a partition is the one that was described, and put it to use."""
    if held.summary.digest != digest:
        raise RowsChanged("two workers have read different rows for one partition")
    if classes is not None and list(classes) == list(range(len(classes))):
        classes = None
    numbered = held.batches
    training = [own for own in numbered if len(own.test_rows) < len(own.batch)]

    def test_batches() -> Iterator[Batch]:
        for own in numbered:
            if len(own.test_rows):
                tests = own.batch[own.test_rows].with_class_numbers(classes)
                yield tests.with_sides(input_rows=1.0 * own.first_row + own.test_rows)

    return HeldPartition(
        [own.training().with_class_numbers(classes) for own in training],
        test_batches,
        [len(own.batch) - len(own.test_rows) for own in training],
        held.watch.check,
        lambda: [range(own.first_row, own.first_row + len(own.batch)) for own in training],
        number=number,
        numbered=numbered,
    )


def draw(
    factors: Array,
    rate: float,
    seed: int,
    spread: Moments | None,
    partition: HeldPartition,
    threads: int,
) -> Steps[list[Batch]]:
    """Draw rows by their weight and, given the `spread`, by their distance from the mean."""

    def draw_from(own: NumberedBatch) -> Batch:
        weights, rows = factors[partition.number] * own.training().weights_or_ones(), own.batch.rows
        chances = rate * weights
        for tile in tiles(rows, max(1 << 19, 8 * rows.shape[1])) if spread else ():
            assert spread
            chances[tile] *= (1 + spread.squared_distances(rows[tile])) / 2
        chosen = np.flatnonzero(quasi_random(own.first_row, len(weights), seed) < chances)
        chances = chances[chosen].clip(max=1)
        return own.batch[chosen].with_sides(weights=weights[chosen] / chances, chances=chances)

    parts = []
    for part in map_in_order(draw_from, partition.numbered, threads if spread else 1):
        parts.append(part)
        yield
    return [join_batches(parts)] if parts else []


def check_digests(partition: HeldPartition, threads: int) -> Steps[None]:
    """Check mapped rows again, as a program that writes through a map leaves no other trace."""

    def is_intact(own: NumberedBatch) -> bool:
        is_mapped = isinstance(rows := own.batch.rows, np.ndarray) and not rows.flags.writeable
        return not is_mapped or digest_of(own.batch, own.first_row) == own.digest

    for intact in map_in_order(is_intact, partition.numbered, threads):
        if not intact:
            raise RowsChanged("a worker's rows have changed")
        yield
