"""The pass that sums up the training rows for their leverage scores."""

from functools import partial

import numpy as np

from wgc_mpi.dataset.encoded_rows import EncodedRows, NumberedBatch
from wgc_mpi.dataset.survey import Survey
from wgc_mpi.native.one_hot import one_hot_batch
from wgc_mpi.readers import limits
from wgc_mpi.rows import Array, tiles
from wgc_mpi.sketch.leverage import ExactLeverage
from wgc_mpi.threads import Steps


def sum_up_for_leverage(surveyed: Survey, scorer: ExactLeverage, seed: int) -> Array:
    """Return the scorer's summary of all training rows."""
    total = scorer.start()

    def merge(summary: Array) -> None:
        nonlocal total
        total = scorer.merge(total, summary)

    surveyed.partitioning.each(partial(_sum_up, scorer, seed), merge)
    return total


def add_batch(scorer: ExactLeverage, seed: int, summary: Array, numbered: NumberedBatch) -> Array:
    """Add a batch's training rows to a scorer's summary."""
    batch, rng = numbered.training(), np.random.default_rng([seed, 2 + numbered.first_row])
    for tile in tiles(batch.rows, limits.PIECE_BYTES // 4, len(batch)):
        summary = scorer.add(summary, one_hot_batch(batch[tile]), rng)
    return summary


def _sum_up(scorer: ExactLeverage, seed: int, rows: EncodedRows, threads: int) -> Steps[Array]:
    summary = scorer.start()
    for numbered in rows.batches():
        summary = add_batch(scorer, seed, summary, numbered)
        yield
    return summary
