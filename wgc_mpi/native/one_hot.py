"""The one-hot form of a table's rows, for code that needs a column for each feature."""

from typing import Any

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.native import compiled
from wgc_mpi.rows import Array, Batch, Matrix, Rows, SparseRows, TableRows, run_starts


def one_hot(rows: Rows) -> Matrix:
    """Spread each text column over the features of its levels. Other rows stay as they are."""
    if not isinstance(rows, TableRows):
        return rows
    if not rows.is_sound:
        raise InputError("the rows are damaged: the code of a level is out of place")
    return _sparse(rows) if rows.is_sparse else _dense(rows)


def one_hot_batch(batch: Batch) -> Batch:
    """Return the batch with its rows in one-hot form."""
    return batch.with_rows(one_hot(batch.rows)) if isinstance(batch.rows, TableRows) else batch


def as_matrix(rows: Rows) -> Any:
    """Return the rows in float64, as an array or a SciPy matrix: something that supports `@`."""
    matrix = one_hot(rows)
    supported = matrix.to_scipy() if isinstance(matrix, SparseRows) else matrix
    return supported.astype(np.float64, copy=False)


def _parts(rows: TableRows) -> tuple[int, Array, Array, Array]:
    numbers, codes = map(np.ascontiguousarray, (rows.numbers, rows.codes))
    return len(rows), numbers, codes, rows.places


def _dense(rows: TableRows) -> Array:
    dense = np.zeros(rows.shape, rows.dtype)
    if compiled:
        compiled.one_hot(*_parts(rows), dense)
    else:
        dense[:, rows.places] = rows.numbers
        dense[np.nonzero(rows.codes >= 0)[0], rows.codes[rows.codes >= 0]] = 1
    return dense


def _sparse(rows: TableRows) -> SparseRows:
    """Return the one-hot form without its zeros, and with each row's indices ascending."""
    if compiled:
        most, indptr = rows.numbers.size + rows.codes.size, np.zeros(len(rows) + 1, np.int64)
        indices, data = np.empty(most, np.int32), np.empty(most, rows.dtype)
        compiled.one_hot(*_parts(rows), data, indptr, indices)
        return SparseRows(indptr, indices[: indptr[-1]], data[: indptr[-1]], rows.width)
    order = np.argsort([*rows.places, *rows.codes.max(axis=0, initial=-1)], kind="stable")
    indices = np.hstack([np.broadcast_to(rows.places, rows.numbers.shape), rows.codes])[:, order]
    data = np.hstack([rows.numbers, rows.codes >= 0])[:, order]
    stored = data != 0
    return SparseRows(run_starts(stored.sum(axis=1)), indices[stored], data[stored], rows.width)
