"""What rank 0 does for each worker in each round."""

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


def miss_of_decoding(
    holders: Array, coefficients: Array, workers: int, replied: Array, multipliers: Array
) -> tuple[float, float, float]:
    """Of a @ B - 1, the largest entry and the root mean square; and the largest of |a| @ |B|.

    B is given as in a code, with complex coefficients.
    """
    if compiled:
        a, rows = (
            np.ascontiguousarray(multipliers, complex),
            np.ascontiguousarray(replied, np.int64),
        )
        return compiled.miss_of_decoding(holders, coefficients, holders.shape[1], rows, a, workers)
    everyone = np.zeros(workers, complex)
    everyone[replied] = multipliers
    with np.errstate(all="ignore"):
        terms = everyone[holders] * coefficients
        misses = np.abs(terms.sum(axis=1) - 1)
        return misses.max(), np.sqrt(np.mean(misses**2)), np.abs(terms).sum(axis=1).max()


def join_numbers(values: Array, decimals: int) -> str:
    """With spaces between them. None may be negative."""
    if compiled:
        return compiled.join_numbers(np.ascontiguousarray(values, np.float64), decimals)
    return " ".join(f"{value:.{decimals}f}" for value in values.tolist())
