"""Rows of features in their stored type, and the side columns that travel with them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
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
        """Return a SciPy CSR array that shares the values and the indices."""
        from scipy.sparse import csr_array

        # SciPy widens both index arrays to the wider one, which would copy `indices`.
        indptr = self.indptr.astype(np.int32) if len(self.data) < 2**31 else self.indptr
        return csr_array((self.data, self.indices, indptr), shape=self.shape)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of features."""
        return len(self), self.width

    @property
    def dtype(self) -> np.dtype:
        """The type of the stored values."""
        return self.data.dtype

    @property
    def nbytes(self) -> int:
        """The bytes of the values and of both index arrays."""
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
        """Return the row of each stored entry."""
        return np.repeat(np.arange(len(self)), np.diff(self.indptr))

    def dense_columns(self, columns: Array) -> Array:
        """Return these distinct columns as a dense array."""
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
            indptr = run_starts(lengths)
            entries = np.repeat(starts - indptr[:-1], lengths)
            entries += np.arange(indptr[-1])
        return SparseRows(indptr, self.indices[entries], self.data[entries], self.width)


@dataclass(frozen=True)
class TableRows:
    """A table's rows, in which a text column is one integer code and not a feature for each level.

    The gradient's kernel reads them as they are. Other code asks for `one_hot` of a few at a time.
    """

    numbers: Array  # of the shape (rows, numeric columns), and one of STORAGE_TYPES
    codes: Array  # int32, of the shape (rows, text columns): the feature that is 1, or -1 for none
    places: Array  # int32 and ascending: the feature that each numeric column is
    width: int
    is_sparse: bool  # whether the one-hot form is sparse

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of features, as in the one-hot form."""
        return len(self), self.width

    @property
    def dtype(self) -> np.dtype:
        """The type of the numeric columns."""
        return self.numbers.dtype

    @property
    def nbytes(self) -> int:
        """The bytes of the numbers and of the codes."""
        return self.numbers.nbytes + self.codes.nbytes

    @cached_property
    def is_sound(self) -> bool:
        """Whether the codes and places have their type, and name only features that exist."""
        return (
            self.codes.dtype == self.places.dtype == np.int32
            and self.codes.max(initial=0) < self.width
            and self.places.view(np.uint32).max(initial=0) < self.width
        )

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice | Array) -> TableRows:
        return replace(self, numbers=self.numbers[rows], codes=self.codes[rows])


Matrix: TypeAlias = Array | SparseRows  # rows with a column for each feature
Rows: TypeAlias = Matrix | TableRows


class Batch:
    """Rows with their targets and their side columns, which have a float64 for each row.

    A side column goes by its name, and follows its rows through every cut, join and file. The loss
    reads two: `weights`, and `offsets`, which are added to the linear predictions.
    """

    def __init__(
        self,
        rows: Rows,
        targets: Array,
        weights: Array | None = None,
        offsets: Array | None = None,
        **sides: Array | None,
    ) -> None:
        self.rows, self.targets, self.weights, self.offsets = rows, targets, weights, offsets
        named = {"weights": weights, "offsets": offsets, **sides}.items()
        self.sides: Mapping[str, Array] = {k: column for k, column in named if column is not None}

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: slice | Array) -> Batch:
        sides = {name: column[rows] for name, column in self.sides.items()}
        return Batch(self.rows[rows], self.targets[rows], **sides)

    def with_sides(self, **sides: Array | None) -> Batch:
        """Return the batch with these side columns added or replaced. None removes one."""
        return Batch(self.rows, self.targets, **{**self.sides, **sides})

    def with_rows(self, rows: Rows) -> Batch:
        """Return the batch with its features in another form."""
        return Batch(rows, self.targets, **self.sides)

    def weights_or_ones(self) -> Array:
        """Return a weight for each row, whether or not the batch has that side column."""
        return np.ones(len(self)) if self.weights is None else self.weights

    def without_weight(self, rows: Array) -> Batch:
        """Return the batch in which these rows count for nothing. It copies no features."""
        if not len(rows):
            return self
        weights = self.weights_or_ones().copy()
        weights[rows] = 0
        return self.with_sides(weights=weights)

    def with_class_numbers(self, label_values: Sequence[float] | None) -> Batch:
        """Replace each target by its place among the labels, or by -1. Without labels, it stays."""
        if label_values is None:
            return self
        labels = np.asarray(label_values)
        numbers = np.searchsorted(labels, self.targets).clip(max=len(labels) - 1)
        targets = np.where(labels[numbers] == self.targets, numbers, -1.0)
        return Batch(self.rows, targets, **self.sides)


def run_starts(lengths: Sequence[int] | Array) -> Array:
    """Return where consecutive runs of these lengths start, and then where the last one ends."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def even_bounds(count: int, parts: int) -> Array:
    """Return the bounds of `parts` runs of `count` items, equal to within one, longest first."""
    size, longer = divmod(count, parts)
    steps = np.arange(parts + 1, dtype=np.int64)
    return steps * size + np.minimum(steps, longer)


def cut_evenly(bounds: Array, pieces: int) -> Array:
    """Return finer bounds, which cut each run between `bounds` into nearly equal pieces."""
    inner = bounds[:-1, None] + np.diff(bounds)[:, None] * np.arange(pieces) // pieces
    return np.append(inner, bounds[-1])


def to_dense(matrix: Any) -> Array:
    """Turn a SciPy matrix into an array, and leave an array as it is."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def stored_values(rows: Rows) -> Array:
    """Return the array that holds the rows' numbers, without any indices or codes."""
    if isinstance(rows, TableRows):
        return rows.numbers
    return rows.data if isinstance(rows, SparseRows) else rows


def count_entries(rows: Rows) -> int:
    """Count the values that the rows store, or for a table those of its one-hot form."""
    if not isinstance(rows, TableRows):
        return stored_values(rows).size
    return rows.numbers.size + rows.codes.size if rows.is_sparse else len(rows) * rows.width


def tiles(rows: Rows, entries: int, at_most: int = 1 << 20) -> Iterator[slice]:
    """Cut rows into runs of about so many entries, and of at most so many rows."""
    step = min(entries * len(rows) // max(count_entries(rows), 1), at_most) + 1
    return (slice(start, start + step) for start in range(0, len(rows), step))


def join_rows(parts: Sequence[Any]) -> Any:
    """Stack rows of one kind and width."""
    first = parts[0]
    if len(parts) == 1:
        return first
    if isinstance(first, TableRows):
        numbers = np.concatenate([part.numbers for part in parts])
        return replace(first, numbers=numbers, codes=np.concatenate([p.codes for p in parts]))
    if isinstance(first, SparseRows):
        return SparseRows(
            run_starts(np.concatenate([np.diff(part.indptr) for part in parts])),
            np.concatenate([part.indices for part in parts]),
            np.concatenate([part.data for part in parts]),
            first.width,
        )
    return np.concatenate(parts)


def regroup(batches: Iterable[Batch], rows: int) -> Iterator[Batch]:
    """Yield the same rows in batches of about so many. Only those that are joined are copied."""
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
    """Stack batches that have the same side columns."""
    if len(parts) == 1:
        return parts[0]
    sides = {name: np.concatenate([part.sides[name] for part in parts]) for name in parts[0].sides}
    targets = np.concatenate([part.targets for part in parts])
    return Batch(join_rows([part.rows for part in parts]), targets, **sides)
