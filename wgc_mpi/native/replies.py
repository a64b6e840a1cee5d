"""Adding up the workers' replies on rank 0."""

import numpy as np

from wgc_mpi.native import compiled
from wgc_mpi.rows import Array


def add_replies(table: Array, start: int, rows: Array, factors: Array, out: Array) -> None:
    """Add some rows of a table to `out`, one after the other.

    From column `start` on, a row holds one array as long as `out` for each of its factors.
    """
    if compiled:
        compiled.add_replies(table, table.shape[1], start, rows, factors, out)
        return
    with np.errstate(over="ignore", invalid="ignore"):
        for row, own in zip(rows, factors, strict=True):
            for part, factor in enumerate(np.atleast_1d(own)):
                out += factor * table[row, start + part * len(out) :][: len(out)]
