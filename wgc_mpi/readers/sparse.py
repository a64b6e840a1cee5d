"""CSR matrices that are read a run of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from wgc_mpi.readers import limits
from wgc_mpi.readers.arrays import Sliceable, spill
from wgc_mpi.readers.blocks import storage_type
from wgc_mpi.rows import SparseRows


@dataclass(frozen=True)
class CsrArrays:
    """A CSR matrix as three arrays. Reading raises `ValueError` if they contradict each other."""

    indptr: Sliceable
    indices: Sliceable
    data: Sliceable
    shape: tuple[int, int]

    @classmethod
    def from_scipy(cls, matrix: Any, scratch: Path | None = None) -> CsrArrays:
        """Wrap a SciPy matrix; with `scratch`, move it to disk."""
        if matrix.ndim != 2:
            raise ValueError("a sparse matrix needs two axes")
        if hasattr(matrix, "check_format") and matrix.format != "csr":
            matrix.check_format()  # the conversion trusts the indices
        csr = matrix.tocsr()
        arrays = [csr.indptr, csr.indices, csr.data]
        indptr, indices, data = [spill(a, scratch) for a in arrays] if scratch else arrays
        return cls(indptr, indices, data, csr.shape)

    @property
    def dtype(self) -> np.dtype:
        """The type of the stored values."""
        return self.data.dtype

    def transposed(self, scratch: Path) -> CsrArrays:
        """Transpose the matrix in memory, and move the result to `scratch`."""
        return CsrArrays.from_scipy(self[:].to_scipy().T, scratch)

    def runs(self, start: int, stop: int) -> Iterator[slice]:
        """Cut these rows into runs of some tens of megabytes."""
        if self.indptr.shape != (self.shape[0] + 1,):
            raise ValueError("the row pointers do not match the shape")
        budget = limits.PIECE_BYTES // 12
        while start < stop:
            ends = self.indptr[start : min(start + budget // 4 + 1, stop) + 1].astype(np.int64)
            count = max(1, int(np.searchsorted(ends, ends[0] + budget, side="right")) - 1)
            yield slice(start, start + count)
            start += count

    def __getitem__(self, rows: slice) -> SparseRows:
        start, stop, _ = rows.indices(self.shape[0])
        indptr = self.indptr[start : stop + 1].astype(np.int64)
        stored = min(self.data.shape[0], self.indices.shape[0])
        if indptr[0] < 0 or indptr[-1] > stored or (np.diff(indptr) < 0).any():
            raise ValueError("the row pointers do not match the entries")
        entries = slice(int(indptr[0]), int(indptr[-1]))
        indices, data = self.indices[entries], self.data[entries]
        if len(indices) and not 0 <= indices.min() <= indices.max() < self.shape[1]:
            raise ValueError("a column index is out of range")
        part = SparseRows(indptr - indptr[0], indices.astype(np.int32), data, self.shape[1])
        return part if is_ascending(part) else _with_duplicates_summed(part)


StoredMatrix: TypeAlias = Sliceable | CsrArrays


def is_ascending(rows: SparseRows) -> bool:
    """Tell whether the indices rise strictly within every row."""
    drops = np.flatnonzero(rows.indices[1:] <= rows.indices[:-1]) + 1
    return bool(np.isin(drops, rows.indptr).all())


def _with_duplicates_summed(rows: SparseRows) -> SparseRows:
    wide_enough = np.float64 if rows.dtype.kind in "iu" else storage_type(rows.dtype)
    copy = SparseRows(rows.indptr, rows.indices, rows.data.astype(wide_enough), rows.width)
    matrix = copy.to_scipy()
    matrix.sum_duplicates()
    return SparseRows.from_scipy(matrix)
