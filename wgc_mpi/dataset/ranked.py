"""Arrays in memory with leverage scores, for the fits that pick blocks. Nothing is written."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from wgc_mpi.dataset.dataset import Blocks, Classes, Dataset, Merged, Order, Scanning
from wgc_mpi.dataset.description import describe
from wgc_mpi.dataset.encoded_rows import EncodedRows, Encoding
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.leverage_pass import sum_up_for_leverage
from wgc_mpi.dataset.row_sample import LeverageDraw, totals_by_block
from wgc_mpi.dataset.survey import Survey, survey_streamed
from wgc_mpi.design.selection import keep_wanted
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import RowError
from wgc_mpi.glm.partition import Partition
from wgc_mpi.native import kernel_problem
from wgc_mpi.readers.extent import Span
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.readers.splits import count_rows
from wgc_mpi.rows import Array, Batch, join_batches
from wgc_mpi.sketch.leverage import ExactLeverage, by_falling_leverage, is_sketched, make_scorer
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.threads import Steps, finish

T = TypeVar("T")


class RankedArrays(Dataset):
    """Arrays that are cut into blocks as shards are, but by lists of row numbers.

    Rank 0 keeps each row's leverage and weight, and a worker copies the rows of its blocks.
    """

    def __init__(self, inputs: Inputs, layout: Layout, server: Server) -> None:
        surveyed = self._survey(inputs, layout, server)
        described, width = describe(surveyed, layout), surveyed.schema.width
        self._moments, self._row_bytes = described.moments, surveyed.row_bytes()
        self._encoding, self._take = (
            surveyed.encoding,
            partial(take_rows, inputs, surveyed.encoding),
        )
        rng, rows = np.random.default_rng(layout.seed), count_rows(inputs.readers)
        scorer = make_scorer(is_sketched("auto", rows, width), width, self._moments.variance, rng)
        assert scorer is not None
        summary = sum_up_for_leverage(surveyed, scorer, layout.seed)
        whitener, rank = scorer.whitener(summary, rng)
        scored: list[Array] = []
        surveyed.partitioning.each(partial(_score, scorer, whitener), scored.extend)
        self._leverage, self._weights, is_test = np.concatenate(scored, axis=1)
        self._surveyed, self._test_rows = surveyed, np.flatnonzero(is_test)
        self.manifest = replace(described.manifest, leverage=scorer.name, rank=rank)

    @property
    def row_bytes(self) -> float:
        return self._row_bytes

    def moments(self) -> Moments:
        return self._moments

    def block_totals(self, server: Server, order: Order, bounds: Array) -> Array:
        return totals_by_block(bounds, *self._table(self._rows_in(order)))

    def place(self, server: Server, blocks: Blocks, scheme: Scheme, classes: Classes) -> None:
        loads = [partial(_load, self._take, classes, *own) for own in self._rows_of(blocks)]
        server.place(loads, scheme, kernel_problem)

    def scan(self, server: Server, function: Scanning, merge: Callable[[T, T], T]) -> T:
        total = Merged(merge)
        try:
            self._surveyed.partitioning.each(partial(_scan, function), total.add)
        except RowError as error:
            raise self._surveyed.located(error) from None
        return total.result

    def draw(self, server: Server, blocks: Blocks, size: int, seed: int) -> list[Batch]:
        rows = self._rows_in(blocks.order)
        table = self._table(rows)
        totals = totals_by_block(blocks.bounds, *table)
        draw = LeverageDraw.of(self.manifest, blocks, totals, size, seed)
        chosen, weights, chances = draw.choose(0, *table)
        if not len(chosen):
            return []
        order = np.argsort(rows[chosen])
        return self._take_sample(server, rows[chosen][order], weights[order], chances[order])

    def _survey(self, inputs: Inputs, layout: Layout, server: Server) -> Survey:
        return survey_streamed(inputs, layout, server, server.console)

    def _take_sample(
        self, server: Server, rows: Array, weights: Array, chances: Array
    ) -> list[Batch]:
        return [finish(self._take(rows)).with_sides(weights=weights, chances=chances)]

    def _rows_of(self, blocks: Blocks) -> Iterator[tuple[Array, Array]]:
        """Yield each block's rows with a share of the test rows, ascending, and which those are."""
        order, tests = (
            self._rows_in(blocks.order),
            np.array_split(self._test_rows, len(blocks.chosen)),
        )
        for block, own in zip(blocks, tests, strict=True):
            rows = np.sort(np.append(order[block.start : block.stop], own))
            yield rows, rows.searchsorted(own)

    def _rows_in(self, order: Order) -> Array:
        training = np.delete(np.arange(len(self._leverage)), self._test_rows)
        rows = training[self._surveyed.shuffle.rows_at(np.arange(len(training)))]
        return rows[by_falling_leverage(self._leverage[rows])] if order == "sorted" else rows

    def _table(self, rows: Array) -> tuple[Array, Array, Array]:
        return np.arange(len(rows)), self._leverage[rows], self._weights[rows]


def _score(
    scorer: ExactLeverage, whitener: Array, rows: EncodedRows, threads: int
) -> Steps[list[Array]]:
    scored = []
    for _, batch, tests, _ in rows.batches():
        is_test = np.bincount(tests, minlength=len(batch))
        scored.append(np.stack([scorer.scores(batch, whitener), batch.weights_or_ones(), is_test]))
        yield
    return scored


def _scan(function: Scanning, rows: EncodedRows, threads: int) -> Steps[Any]:
    return function(numbered.for_a_scan() for numbered in rows.batches())


def _load(
    take: Callable[[Array], Steps[Batch]],
    classes: Classes,
    rows: Array,
    tests: Array,
    _: None,
    threads: int,
) -> Steps[Partition]:
    return partition_of((yield from take(rows)).with_class_numbers(classes), rows, tests)


def partition_of(batch: Batch, rows: Array, tests: Array) -> Partition:
    """Make the partition of the rows with these numbers, given the places of the test rows."""
    if not len(tests):
        return Partition([batch], tuple, row_numbers=lambda: [rows])
    training = np.delete(np.arange(len(rows)), tests)
    held_out = batch[tests].with_sides(input_rows=1.0 * rows[tests])
    return Partition([batch[training]], lambda: [held_out], row_numbers=lambda: [rows[training]])


def take_rows(inputs: Inputs, encoding: Encoding, rows: Array) -> Steps[Batch]:
    """Return the rows with these ascending numbers."""
    (reader,), parts, start = inputs.readers, [], int(rows[0])
    blocks = reader.blocks(Span(start, int(rows[-1]) + 1))
    if inputs.spec.may_drop_rows(inputs.options):  # which the numbers do not count
        start, parsed = 0, reader.blocks(reader.extent.whole)
        blocks = (keep_wanted(block, inputs.spec, inputs.options) for block in parsed)
    for block in blocks:
        first, end = np.searchsorted(rows, [start, start + len(block)])
        parts.append(encoding.encode(block[rows[first:end] - start]))
        start += len(block)
        yield
    return join_batches(parts)
