"""Rows of features, dense or sparse, in their stored type."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

STORAGE_TYPES = ("uint8", "float32", "float64")
EVERY_ROW = 2**100  # as the size of a sample, it leaves out no row that has weight


@dataclass(frozen=True)
class SparseRows:
    """A CSR matrix that needs no SciPy, which workers would be slow to import."""

    indptr: Array  # int64, starts at 0
    indices: Array  # int32, distinct within a row
    data: Array  # one of STORAGE_TYPES
    width: int

    @classmethod
    def from_scipy(cls, matrix: Any) -> SparseRows:
        """Wrap a SciPy CSR matrix that has no duplicate entries."""
        indptr = matrix.indptr.astype(np.int64, copy=False)
        indices = matrix.indices.astype(np.int32, copy=False)
        return cls(indptr, indices, matrix.data, int(matrix.shape[1]))

    def to_scipy(self) -> Any:
        from scipy.sparse import csr_array

        # SciPy widens both index arrays to the wider one, which would copy `indices`.
        indptr = self.indptr.astype(np.int32) if len(self.data) < 2**31 else self.indptr
        return csr_array((self.data, self.indices, indptr), shape=self.shape)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def nbytes(self) -> int:
        return self.indptr.nbytes + self.indices.nbytes + self.data.nbytes

    @cached_property
    def is_sound(self) -> bool:
        """Whether the index arrays have their types, and point only where they may."""
        return bool(
            (self.indptr.dtype, self.indices.dtype) == (np.int64, np.int32)
            and self.indptr[0] == 0
            and (np.diff(self.indptr) >= 0).all()
            and self.indices.view(np.uint32).max(initial=0) < self.width
        )

    def owners(self) -> Array:
        """The row of each stored entry."""
        return np.repeat(np.arange(len(self)), np.diff(self.indptr))

    def dense_columns(self, columns: Array) -> Array:
        places = np.full(self.width, len(columns))
        places[columns] = np.arange(len(columns))
        dense = np.zeros((len(self), len(columns) + 1), self.dtype)
        dense[self.owners(), places[self.indices]] = self.data
        return dense[:, :-1]

    def __len__(self) -> int:
        return len(self.indptr) - 1

    def __getitem__(self, rows: slice | Array) -> SparseRows:
        """Select rows by a slice of step 1, by their numbers or by a mask."""
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(len(self))
            indptr = self.indptr[start : stop + 1]
            entries: slice | Array = slice(indptr[0], indptr[-1])
            indptr = indptr - indptr[0]
        else:
            starts = self.indptr[:-1][rows]
            lengths = self.indptr[1:][rows] - starts
            indptr = offsets(lengths)
            entries = np.repeat(starts - indptr[:-1], lengths)
            entries += np.arange(indptr[-1])
        return SparseRows(indptr, self.indices[entries], self.data[entries], self.width)


Rows: TypeAlias = Array | SparseRows


@dataclass(frozen=True)
class Batch:
    """Rows with their float64 targets, weights and offsets."""

    rows: Rows
    targets: Array
    weights: Array | None = None
    offsets: Array | None = None  # added to the linear predictions

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: slice | Array) -> Batch:
        optional = (None if c is None else c[rows] for c in (self.weights, self.offsets))
        return Batch(self.rows[rows], self.targets[rows], *optional)

    def weights_or_ones(self) -> Array:
        return np.ones(len(self)) if self.weights is None else self.weights

    def without_weight(self, rows: Array) -> Batch:
        """The batch in which these rows count for nothing, which needs no copy of the others."""
        if not len(rows):
            return self
        weights = self.weights_or_ones().copy()
        weights[rows] = 0
        return replace(self, weights=weights)

    def with_class_numbers(self, label_values: Sequence[float] | None) -> Batch:
        """Each target becomes its place among the labels, or -1. Without labels, it stays."""
        if label_values is None:
            return self
        labels = np.asarray(label_values)
        numbers = np.searchsorted(labels, self.targets).clip(max=len(labels) - 1)
        targets = np.where(labels[numbers] == self.targets, numbers, -1.0)
        return replace(self, targets=targets)


def offsets(lengths: Sequence[int] | Array) -> Array:
    """Where each of consecutive runs starts, followed by where the last one ends."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def even_bounds(count: int, parts: int) -> Array:
    """Offsets that cut `count` items into `parts` runs, equal to within one, longest first."""
    size, longer = divmod(count, parts)
    steps = np.arange(parts + 1, dtype=np.int64)
    return steps * size + np.minimum(steps, longer)


def cut_evenly(bounds: Array, pieces: int) -> Array:
    """The offsets with which each run between `bounds` falls into so many."""
    inner = bounds[:-1, None] + np.diff(bounds)[:, None] * np.arange(pieces) // pieces
    return np.append(inner, bounds[-1])


def as_matrix(rows: Rows) -> Any:
    """The rows in float64, as an array or a SciPy matrix: something that supports `@`."""
    matrix = rows.to_scipy() if isinstance(rows, SparseRows) else rows
    return matrix.astype(np.float64, copy=False)


def to_dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def stored_values(rows: Rows) -> Array:
    return rows.data if isinstance(rows, SparseRows) else rows


def tiles(rows: Rows, entries: int, at_most: int = 1 << 20) -> Iterator[slice]:
    """Cut rows into runs of about so many stored entries, and of at most so many rows."""
    step = min(entries * len(rows) // max(stored_values(rows).size, 1), at_most) + 1
    return (slice(start, start + step) for start in range(0, len(rows), step))


def join_rows(parts: Sequence[Rows]) -> Rows:
    """Stack rows of one kind and width."""
    if len(parts) == 1:
        return parts[0]
    sparse = [part for part in parts if isinstance(part, SparseRows)]
    if not sparse:
        return np.concatenate([part for part in parts if isinstance(part, np.ndarray)])
    return SparseRows(
        offsets(np.concatenate([np.diff(part.indptr) for part in sparse])),
        np.concatenate([part.indices for part in sparse]),
        np.concatenate([part.data for part in sparse]),
        sparse[0].width,
    )


def regroup(batches: Iterable[Batch], rows: int) -> Iterator[Batch]:
    """The same rows in batches of about so many, copying only those that have to be joined."""
    short: list[Batch] = []
    for batch in filter(len, batches):
        for start, stop in pairwise(even_bounds(len(batch), max(len(batch) // rows, 1)).tolist()):
            short.append(batch[start:stop])
            if 2 * sum(map(len, short)) >= rows:
                yield join_batches(short)
                short = []
    if short:
        yield join_batches(short)


def join_batches(parts: Sequence[Batch]) -> Batch:
    if len(parts) == 1:
        return parts[0]
    weights = [part.weights for part in parts if part.weights is not None]
    shifts = [part.offsets for part in parts if part.offsets is not None]
    return Batch(
        join_rows([part.rows for part in parts]),
        np.concatenate([part.targets for part in parts]),
        np.concatenate(weights) if weights else None,
        np.concatenate(shifts) if shifts else None,
    )
