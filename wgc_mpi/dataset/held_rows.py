"""A worker's side of reading in place: the stages that a partition goes through.

`screen_spans` reads the rows and learns their labels and words. Once rank 0 has made a schema of
that, `encode` turns them into numbers, checks them and sums them up. `accept` makes sure that this
copy is the one that was surveyed.
"""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from wgc_mpi.dataset.dataset import Classes
from wgc_mpi.dataset.digest import MODULUS, digest_of, digest_of_terms
from wgc_mpi.dataset.means import Split
from wgc_mpi.dataset.row_sample import luck_of
from wgc_mpi.dataset.shuffle import Shuffle
from wgc_mpi.dataset.spans import Span
from wgc_mpi.errors import RowsChanged
from wgc_mpi.glm.statistics import Partition
from wgc_mpi.readers.blocks import Block
from wgc_mpi.readers.encoding import Encoder
from wgc_mpi.readers.maps import MapWatch
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import Layout
from wgc_mpi.readers.tally import Count, Vocabulary, screen
from wgc_mpi.rows import Array, Batch, join_batches, stored_values
from wgc_mpi.schema import Schema
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.threads import Steps, Task, map_in_order, side_by_side


@dataclass(frozen=True)
class Tally:
    count: Count
    vocabulary: Vocabulary
    kept: dict[tuple[int, int], int]  # the rows of each run, by its file and its start

    @classmethod
    def total(cls, tallies: Sequence["Tally"], layout: Layout, options: ReadOptions) -> "Tally":
        count = Count.total([tally.count for tally in tallies])
        total = cls(count, Vocabulary(layout, options), {})
        for tally in tallies:
            total.vocabulary.update(tally.vocabulary)
            total.kept.update(tally.kept)
        return total


@dataclass
class Screened:
    runs: dict[tuple[int, int], deque[Block]]
    tally: Tally
    watch: MapWatch


def screen_spans(
    spans: Sequence[Span], layout: Layout, options: ReadOptions, _: None, threads: int
) -> Steps[Screened]:
    def screen_run(run: Span) -> Steps[tuple[deque[Block], Tally]]:
        blocks, counts, vocabulary = deque[Block](), [], Vocabulary(layout, options)
        for raw in run.reader.blocks(run.start, run.stop):
            block, count = screen(raw, options, vocabulary)
            blocks.extend([block] if len(block) else [])
            counts.append(count)
            yield
        total = Count.total(counts)
        return blocks, Tally(total, vocabulary, {(run.file, run.start): total.rows})

    watch, runs = MapWatch(), [run for span in spans for run in span.runs()]
    tasks: list[Task[tuple[deque[Block], Tally]]] = [partial(screen_run, run) for run in runs]
    found = yield from side_by_side(tasks, threads)
    tally = Tally.total([tally for _, tally in found], layout, options)
    return Screened(
        dict(zip(tally.kept, (blocks for blocks, _ in found), strict=True)), tally, watch
    )


def tally_of(screened: Screened, threads: int) -> list[Tally]:
    return [screened.tally]


def count_training_rows(
    split: Split, first_rows: Mapping[tuple[int, int], int], screened: Screened, threads: int
) -> list[Count]:
    return [split.count(first_rows[run], blocks) for run, blocks in screened.runs.items()]


class Findings(NamedTuple):
    rows: int  # for training
    moments: Moments
    target_range: tuple[float, float]
    digest: int

    def merge(self, other: "Findings") -> "Findings":
        (low, high), (other_low, other_high) = self.target_range, other.target_range
        return Findings(
            self.rows + other.rows,
            self.moments.merge(other.moments),
            (min(low, other_low), max(high, other_high)),
            (self.digest + other.digest) % MODULUS,
        )


class Piece(NamedTuple):
    first_row: int  # counted over the rows that are kept of all inputs
    batch: Batch
    test_rows: Array
    digest: int

    def training(self) -> Batch:
        return self.batch.without_weight(self.test_rows)


@dataclass(frozen=True)
class Surveyed:
    pieces: list[Piece]
    findings: Findings
    watch: MapWatch


@dataclass(frozen=True)
class Encoding:
    schema: Schema
    options: ReadOptions
    shuffle: Shuffle

    @cached_property
    def encoder(self) -> Encoder:
        return Encoder(self.schema, may_round=self.options.dtype is not None)

    def __call__(self, first_row: int, block: Block) -> tuple[Piece, Findings]:
        """All passes over a block follow each other, while it is in the cache."""
        batch = digested = self.encoder.encode(block, self.schema.dtype)
        if self.options.missing == "mean" and isinstance(block.numbers, np.ndarray):
            # A mean's last digit depends on the cut into partitions, and the digest must not.
            unfilled = replace(block, numbers=np.nan_to_num(block.numbers))
            digested = self.encoder.encode(unfilled, self.schema.dtype)
        tests = self.shuffle.test_rows_among(first_row, first_row + len(batch))
        piece = Piece(first_row, batch, tests, digest_of(digested, first_row))
        ends = float(batch.targets.min()), float(batch.targets.max())
        rows, moments = len(batch) - len(tests), Moments.of(piece.training())
        digest = piece.digest + digest_of_terms(block.offset_terms, first_row)
        return piece, Findings(rows, moments, ends, digest % MODULUS)


def encode(
    encoding: Encoding, first_rows: Sequence[int], screened: Screened, threads: int
) -> Steps[Surveyed]:
    def blocks() -> Iterator[tuple[int, Block]]:
        for row, run in zip(first_rows, screened.runs.values(), strict=True):
            while run:  # each is let go once it is encoded, which may have copied it
                yield row, (block := run.popleft())
                row += len(block)

    pieces = []
    total = Findings(0, Moments.empty(encoding.schema.width), (math.inf, -math.inf), 0)
    threads = min(threads, sum(map(len, screened.runs.values())))
    for piece, findings in map_in_order(lambda found: encoding(*found), blocks(), threads):
        pieces.append(piece)
        total = total.merge(findings)
        yield
    screened.watch.check()
    return Surveyed(pieces, total, screened.watch)


class Report(NamedTuple):
    """The findings of some partitions together, and what has to be known of each."""

    together: Findings
    rows: list[int]
    weights: list[float]
    digests: list[int]

    def merge(self, other: "Report") -> "Report":
        each = self.rows + other.rows, self.weights + other.weights, self.digests + other.digests
        return Report(self.together.merge(other.together), *each)


def report_of(surveyed: Surveyed, threads: int) -> Report:
    found = surveyed.findings
    return Report(found, [found.rows], [found.moments.weight], [found.digest])


@dataclass(frozen=True, kw_only=True)
class HeldPartition(Partition):
    number: int
    pieces: list[Piece]


def accept(
    number: int, digest: int, classes: Classes, surveyed: Surveyed, threads: int
) -> HeldPartition:
    if surveyed.findings.digest != digest:
        raise RowsChanged("two workers have read different rows for one partition")
    if classes is not None and list(classes) == list(range(len(classes))):
        classes = None
    pieces = surveyed.pieces
    training = [piece for piece in pieces if len(piece.test_rows) < len(piece.batch)]

    def test_batches() -> Iterator[Batch]:
        for piece in pieces:
            if len(piece.test_rows):
                yield piece.batch[piece.test_rows].with_class_numbers(classes)

    return HeldPartition(
        [piece.training().with_class_numbers(classes) for piece in training],
        test_batches,
        [len(piece.batch) - len(piece.test_rows) for piece in training],
        surveyed.watch.check,
        lambda: [range(piece.first_row, piece.first_row + len(piece.batch)) for piece in training],
        number=number,
        pieces=pieces,
    )


def draw(
    factors: Array,
    rate: float,
    seed: int,
    spread: Moments | None,
    partition: HeldPartition,
    threads: int,
) -> Steps[list[Batch]]:
    """A row's chance follows its weight and, given the `spread`, its distance from the mean."""

    def draw_from(piece: Piece) -> Batch:
        weights = factors[partition.number] * piece.training().weights_or_ones()
        chances = rate * weights
        if spread:
            chances *= (1 + spread.squared_distances(piece.batch.rows)) / 2
        chosen = np.flatnonzero(luck_of(piece.first_row, len(weights), seed) < chances)
        batch, chances = piece.batch[chosen], chances[chosen].clip(max=1)
        return batch.with_sides(weights=weights[chosen] / chances, chances=chances)

    parts = []
    for part in map_in_order(draw_from, partition.pieces, threads if spread else 1):
        parts.append(part)
        yield
    return [join_batches(parts)] if parts else []


def check_digests(partition: HeldPartition, threads: int) -> Steps[None]:
    """A program that writes through a map of its own need not leave a trace on the file's times."""

    def is_intact(piece: Piece) -> bool:
        return digest_of(piece.batch, piece.first_row) == piece.digest

    mapped = [p for p in partition.pieces if not stored_values(p.batch.rows).flags.writeable]
    for intact in map_in_order(is_intact, mapped, threads):
        if not intact:
            raise RowsChanged("a worker's rows have changed")
        yield
