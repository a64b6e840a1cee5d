"""Products with a one-hot matrix D that is given by its codes.

`codes` is int32, with a row for each row of D and a column for each text column, and -1 stands for
no level. All other arrays are float64. Those of two dimensions have a vector in each row.
"""

import numpy as np

from wgc_mpi.native import compiled
from wgc_mpi.rows import Array

MOST_VECTORS = 3


def gather_levels(codes: Array, tables: Array, out: Array) -> None:
    """Add D v to a row of `out`, for each row v of `tables`."""
    if compiled:
        codes, tables = np.ascontiguousarray(codes), np.ascontiguousarray(tables)
        compiled.gather_levels(len(codes), codes, tables, out)
        return
    for column in codes.T:
        out += np.where(column < 0, 0, tables[:, column])


def scatter_levels(codes: Array, values: Array, out: Array) -> None:
    """Add D'u to a row of `out`, for each row u of `values`."""
    if compiled:
        codes, values = np.ascontiguousarray(codes), np.ascontiguousarray(values)
        compiled.scatter_levels(len(codes), codes, values, out)
        return
    for column in codes.T:
        has_level = column >= 0
        for own, table in zip(values, out, strict=True):
            np.add.at(table, column[has_level], own[has_level])


def multiply_levels(codes: Array, weights: Array, scale: float, table: Array, out: Array) -> None:
    """Add scale * D'W D V to `out`, where W is the diagonal matrix of the weights.

    Here the vectors V are the columns of a contiguous `table`, which has at most `MOST_VECTORS`.
    """
    if compiled:
        compiled.multiply_levels(codes, weights, scale, table.shape[1], table, out)
        return
    gather_levels(codes, table.T, values := np.zeros((table.shape[1], len(codes))))
    scatter_levels(codes, values * (scale * weights), out.T)
