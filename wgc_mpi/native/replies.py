"""Adding up the workers' replies on rank 0."""

import numpy as np

from wgc_mpi.native import compiled
from wgc_mpi.rows import Array


def add_replies(table: Array, offset: int, rows: Array, factors: Array, out: Array) -> None:
    """For one row after the other, add its factors times the arrays that follow its `offset`."""
    if compiled:
        compiled.add_replies(table, table.shape[1], offset, rows, factors, out)
        return
    with np.errstate(over="ignore", invalid="ignore"):
        for row, own in zip(rows, factors, strict=True):
            for part, factor in enumerate(np.atleast_1d(own)):
                out += factor * table[row, offset + part * len(out) :][: len(out)]
