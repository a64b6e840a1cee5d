"""Weighted sums over the columns of any kind of rows."""

import numpy as np

from wgc_mpi.native import compiled
from wgc_mpi.rows import Array, Rows, SparseRows, TableRows, tiles


def sum_columns(rows: Rows, weights: Array, origin: Array) -> Array:
    """Return two rows: each column's weighted sum of `rows - origin`, and of its square."""
    weights = np.ascontiguousarray(weights)
    if isinstance(rows, SparseRows):
        stored, first, second = _sum_stored(rows, weights, origin)
        # cumsum adds in the same order, so a full column has no zeros' weight at all.
        zeros = weights.cumsum()[-1] - stored
        return np.stack([first - zeros * origin, second + zeros * origin**2])
    if isinstance(rows, TableRows):
        return _sum_table(rows, weights, origin)
    sums = np.zeros((2, len(origin)))
    if compiled:
        compiled.sum_columns(np.ascontiguousarray(rows), weights, origin, sums)
        return sums
    for tile in tiles(rows, 1 << 16):
        offset = rows[tile] - origin
        sums[0] += weights[tile] @ offset
        sums[1] += weights[tile] @ np.square(offset, out=offset)
    return sums


def _sum_table(rows: TableRows, weights: Array, origin: Array) -> Array:
    sums = np.zeros((2, rows.width))
    if compiled and rows.is_sound:
        compiled.sum_levels(np.ascontiguousarray(rows.codes), weights, sums[0])
    else:
        each = np.repeat(weights, rows.codes.shape[1])
        sums[0] = np.bincount(rows.codes.ravel() + 1, each, rows.width + 1)[1:]
    sums[1], moved = sums[0], np.flatnonzero(origin != 0)
    # cumsum adds in the same order, so a level that all rows have leaves no weight at all.
    ones, origin_of = sums[0, moved], origin[moved]
    zeros, rise = weights.cumsum()[-1] - ones, 1 - origin_of
    sums[:, moved] = ones * rise - zeros * origin_of, ones * rise**2 + zeros * origin_of**2
    if len(rows.places):
        sums[:, rows.places] = sum_columns(rows.numbers, weights, origin[rows.places])
    return sums


def _sum_stored(rows: SparseRows, weights: Array, origin: Array) -> Array:
    if compiled and rows.is_sound:
        sums, values = np.zeros((rows.width, 3)), np.ascontiguousarray(rows.data)
        compiled.sum_sparse_columns(values, rows.indptr, rows.indices, weights, origin, sums)
        return sums.T
    entry_weights = np.repeat(weights, np.diff(rows.indptr))
    offset = rows.data - origin[rows.indices]
    terms = entry_weights, entry_weights * offset, entry_weights * offset**2
    return np.stack([np.bincount(rows.indices, term, rows.width) for term in terms])
