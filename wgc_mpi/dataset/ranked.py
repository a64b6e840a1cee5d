"""Arrays in memory with leverage scores, for the fits that pick blocks. Nothing is written."""

import operator
from dataclasses import replace
from functools import partial

import numpy as np

from wgc_mpi.dataset.dataset import Blocks, Classes, Dataset, Order
from wgc_mpi.dataset.held_rows import Encoding, Surveyed
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.row_sample import LeverageDraw, totals_by_block
from wgc_mpi.dataset.survey import stream, survey
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.glm.statistics import Partition
from wgc_mpi.native import kernel_problem
from wgc_mpi.readers.memory import Arrays
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.readers.selection import keep_wanted
from wgc_mpi.rows import Array, Batch, join_batches
from wgc_mpi.sketch.leverage import ExactLeverage, by_falling_leverage, is_sketched, make_scorer
from wgc_mpi.sketch.moments import Moments


class RankedArrays(Dataset):
    """Rank 0 keeps three numbers for each row, and a worker copies the rows of its blocks."""

    def __init__(self, arrays: Arrays, inputs: Inputs, layout: Layout, server: Server) -> None:
        rounds = stream(inputs, server, arrays.row_bytes)
        found = survey(inputs, layout, rounds, server.console)
        self._arrays, self._survey, width = arrays, found, found.manifest.schema.width
        rng, sketched = np.random.default_rng(layout.seed), is_sketched("auto", arrays.rows, width)
        scorer = make_scorer(sketched, width, found.moments.variance, rng)
        assert scorer is not None
        summary = rounds.collect(partial(_summarize, scorer, layout.seed), scorer.merge)
        whitener, rank = scorer.whitener(summary, rng)
        scored: list[Array] = rounds.collect(partial(_score, scorer, whitener), operator.add)
        self._leverage, self._weights = np.concatenate(scored, axis=1)
        self.manifest = replace(found.manifest, leverage=scorer.name, rank=rank)

    @property
    def row_bytes(self) -> float:
        return self._survey.row_bytes

    def moments(self) -> Moments:
        return self._survey.moments

    def block_totals(self, server: Server, order: Order, bounds: Array) -> Array:
        return totals_by_block(bounds, *self._table(self._rows_in(order)))

    def place(self, server: Server, blocks: Blocks, scheme: Scheme, classes: Classes) -> None:
        rows = self._rows_in(blocks.order)
        load = partial(_load, self._arrays, self._survey.encoding, classes)
        loads = [partial(load, np.sort(rows[block.start : block.stop])) for block in blocks]
        server.place(loads, scheme, kernel_problem)

    def draw(self, server: Server, blocks: Blocks, size: int, seed: int) -> list[Batch]:
        rows = self._rows_in(blocks.order)
        table = self._table(rows)
        totals = totals_by_block(blocks.bounds, *table)
        draw = LeverageDraw.of(self.manifest, blocks, totals, size, seed)
        chosen, weights, chances = draw.choose(0, *table)
        if not len(chosen):
            return []
        order = np.argsort(rows[chosen])
        batch = _take(self._arrays, self._survey.encoding, rows[chosen][order])
        return [batch.with_sides(weights=weights[order], chances=chances[order])]

    def _rows_in(self, order: Order) -> Array:
        rows = self._survey.encoding.shuffle.rows_at(np.arange(self.manifest.rows))
        return rows[by_falling_leverage(self._leverage[rows])] if order == "sorted" else rows

    def _table(self, rows: Array) -> tuple[Array, Array, Array]:
        return np.arange(len(rows)), self._leverage[rows], self._weights[rows]


def _summarize(scorer: ExactLeverage, seed: int, surveyed: Surveyed, threads: int) -> Array:
    batch = join_batches([piece.batch for piece in surveyed.pieces])
    rng = np.random.default_rng([seed, 1 + surveyed.pieces[0].first_row])
    return scorer.add(scorer.start(), batch, rng)


def _score(scorer: ExactLeverage, whitener: Array, surveyed: Surveyed, threads: int) -> list[Array]:
    batches = [piece.batch for piece in surveyed.pieces]
    return [np.stack([scorer.scores(b, whitener), b.weights_or_ones()]) for b in batches]


def _load(
    arrays: Arrays, encoding: Encoding, classes: Classes, rows: Array, _: None, threads: int
) -> Partition:
    batch = _take(arrays, encoding, rows).with_class_numbers(classes)
    return Partition([batch], tuple, row_numbers=lambda: [rows])


def _take(arrays: Arrays, encoding: Encoding, rows: Array) -> Batch:
    """The rows with these ascending numbers."""
    parts, start, options = [], int(rows[0]), encoding.options
    blocks = arrays.blocks(start, int(rows[-1]) + 1)
    if arrays.layout.may_drop_rows(options):  # which the numbers do not count
        start, raw = 0, arrays.blocks(0, arrays.rows)
        blocks = (keep_wanted(block, arrays.layout, options) for block in raw)
    for block in blocks:
        first, end = np.searchsorted(rows, [start, start + len(block)])
        parts.append(encoding.encoder.encode(block[rows[first:end] - start], encoding.schema.dtype))
        start += len(block)
    return join_batches(parts)
