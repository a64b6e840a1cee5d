"""Loops over rows that are several times quicker than NumPy's on data outside the cache."""

import numpy as np

from wgc_mpi.native import compiled
from wgc_mpi.rows import STORAGE_TYPES, Array


def are_finite(values: Array) -> bool:
    """Say whether the array has no NaN and no infinity."""
    if compiled and values.flags.c_contiguous and values.dtype in STORAGE_TYPES:
        return compiled.are_finite(values)
    return values.dtype.kind != "f" or bool(np.isfinite(values).all())


def take_rows(rows: Array, numbers: Array, out: Array | None = None) -> Array:
    """Return `rows[numbers]`, in `out` if that is given. The numbers must be in range."""
    out = np.empty((len(numbers), *rows.shape[1:]), rows.dtype) if out is None else out
    if compiled and out.size and rows.flags.c_contiguous:
        compiled.take_rows(rows, np.ascontiguousarray(numbers, np.int64), out)
        return out
    return rows.take(numbers, 0, out, "clip")
