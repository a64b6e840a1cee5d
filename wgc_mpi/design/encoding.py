"""Turning parsed rows into the features of a design."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from wgc_mpi.design.selection import MISSING_ADVICE, refuse_infinities
from wgc_mpi.native.one_hot import one_hot
from wgc_mpi.native.rows import are_finite
from wgc_mpi.packing import PackedOnce
from wgc_mpi.readers.blocks import Categories, Numbers, ParsedBlock, Words, first_cell, storage_type
from wgc_mpi.readers.side_columns import batch_sides
from wgc_mpi.readers.spelling import is_number, label_key
from wgc_mpi.rows import (
    Array,
    Batch,
    Matrix,
    Rows,
    SparseRows,
    TableRows,
    run_starts,
    stored_values,
)
from wgc_mpi.schema import FIRST_RULES, Schema

if TYPE_CHECKING:
    from wgc_mpi.design.level_index import LevelIndex

_LARGEST_EXACT_INTEGER = 2**53


class Encoder(PackedOnce):
    """Applies a design: it fills gaps, checks and converts numbers, and looks up levels."""

    def __init__(self, schema: Schema, *, may_round: bool, gap_advice: str | None = None):
        """With `gap_advice`, the rows are for a prediction, and no flag of training applies."""
        self.schema, self._may_round, self._gap_advice = schema, may_round, gap_advice
        columns = schema.columns or []
        firsts = accumulate((column.width for column in columns), initial=0)
        self._firsts = {column.name: first for column, first in zip(columns, firsts, strict=False)}
        self._pools = {c.name: self._firsts[c.name] + c.width - 1 for c in columns if c.has_pool}
        numeric = [c for c in columns if c.categories is None and c.kind != "sparse vector"]
        self._names = [name for column in numeric for name in column.feature_names()]
        self._places = np.array(schema.numeric_features(), np.int32)
        fills = [fill for column in numeric for fill in column.fills()]
        self._fills = np.array(schema.fills or fills, np.float64)  # None becomes NaN

    @cached_property
    def _find_label(self) -> Callable[[str], float | None]:
        """Finds a label by itself, or else by its key if no other label has that too."""
        labels, values = self.schema.labels or [], self.schema.label_values or []
        key = str if self.schema.rules == FIRST_RULES else label_key
        table, shares = dict(zip(labels, values, strict=True)), Counter(map(key, labels))
        by_key = {key(word): value for word, value in table.items() if shares[key(word)] == 1}
        return lambda word: table[word] if word in table else by_key.get(key(word))

    @cached_property
    def levels(self) -> dict[str, LevelIndex]:
        """The index of each text column's levels, by the column's name."""
        from wgc_mpi.design.level_index import LevelIndex  # which imports Arrow

        texts = [c for c in self.schema.columns or [] if c.categories is not None]
        return {column.name: LevelIndex(column.own_levels, self.schema.rules) for column in texts}

    def encode(self, block: ParsedBlock, dtype: str | None = None) -> Batch:
        """Turn parsed rows into features. Without `dtype`, they keep the type that they came in."""
        rows: Rows = self._clean(block, dtype)
        if (block.words or block.vectors) and isinstance(rows, np.ndarray):
            rows = TableRows(rows, self._codes(block), self._places, *self._form)
        if block.vectors:
            rows = self._with_vectors(one_hot(rows), block)
        targets = self.targets_of(block.labels, len(block))
        return Batch(rows, targets, **batch_sides(block.sides))

    @property
    def _form(self) -> tuple[int, bool]:
        return self.schema.width, self.schema.sparse

    def _clean(self, block: ParsedBlock, dtype: str | None) -> Matrix:
        rows = block.numbers
        values = rows.data if isinstance(rows, SparseRows) else rows

        def refuse(marked: Array, problem: str, **remedy: Any) -> None:
            if marked.any():
                now = rows if isinstance(rows, SparseRows) else values
                row, column, value = first_cell(now, marked)
                named = len(self._names) == rows.shape[1]
                base = 1 if self.schema.index_base is None else self.schema.index_base
                name = self._names[column] if named else column + base
                raise block.origin.error(row, name, problem.format(value), **remedy)

        if not are_finite(values):
            refuse_infinities(block, [] if self._gap_advice else self._names)
            refuse(np.isinf(values), "the value is infinite")
            if isinstance(rows, SparseRows):
                refuse(np.isnan(values), "the value is NaN")
            if len(self._fills) == rows.shape[1]:
                values = np.where(np.isnan(values), self._fills, values)
            fill = "zero" if self._gap_advice else "mean"
            refuse(np.isnan(values), self._gap_advice or MISSING_ADVICE, missing=fill)

        dtype = dtype or storage_type(values.dtype)
        if values.dtype.kind in "iu" and values.dtype.itemsize == 8 and not self._may_round:
            inexact = (values > _LARGEST_EXACT_INTEGER) | (values < -_LARGEST_EXACT_INTEGER)
            refuse(inexact, "{} is too large to store exactly; --dtype float64 rounds it")
        with np.errstate(over="ignore", invalid="ignore"):
            stored = np.ascontiguousarray(values, dtype)
        if not np.can_cast(values.dtype, dtype):
            changed = stored != values if dtype == "uint8" else np.isinf(stored)
            refuse(changed, f"{{}} does not fit in {dtype}; choose a wider --dtype")
        return replace(rows, data=stored) if isinstance(rows, SparseRows) else stored

    def _codes(self, block: ParsedBlock) -> Array:
        """A missing level sets no feature. An unknown one sets the pool's, if there is a pool."""
        codes = np.empty((len(block.words), len(block)), np.int32)
        for own, (name, column) in zip(codes, self._in_order(block), strict=True):
            found = self.levels[name].find(column.levels)
            unknown = np.int32(self._pools.get(name, -1))
            features = np.where(found < 0, unknown, found + np.int32(self._firsts[name]))
            np.append(features, np.int32(-1)).take(column.codes, out=own, mode="wrap")
        return np.ascontiguousarray(codes.T)

    def _in_order(self, block: ParsedBlock) -> list[tuple[str, Categories]]:
        return sorted(block.words.items(), key=lambda item: self._firsts[item[0]])

    def _with_vectors(self, rows: Any, block: ParsedBlock) -> SparseRows:
        matrix = rows.to_scipy()
        for name, column in block.vectors.items():
            own, start = column.rows, self._firsts[name]
            data = stored_values(self._clean(replace(block, numbers=own), rows.dtype.name))
            matrix += SparseRows(own.indptr, own.indices + start, data, rows.width).to_scipy()
        return SparseRows.from_scipy(matrix)

    def targets_of(self, labels: Numbers | Words | None, count: int) -> Array:
        """Return the stored targets: NaN without a label, and infinity for an unknown word."""
        if labels is None:
            return np.full(count, np.nan)
        if isinstance(labels, Numbers):
            if not self.schema.labels_are_words:
                return labels.values
            labels = labels.as_words()
        return labels.look_up(self.value_of_label, unknown=np.inf, missing=np.nan)

    def value_of_label(self, label: str) -> float | None:
        """Return the stored target that a label stands for, or None for an unknown one."""
        is_value = is_number(label) and not self.schema.labels_are_words
        return float(label) if is_value else self._find_label(label)


def renumbered(block: ParsedBlock, index_base: int, width: int) -> ParsedBlock:
    """Count the indices of LIBSVM rows from zero, and drop the entries past `width`."""
    rows = block.numbers
    if not isinstance(rows, SparseRows):
        return block
    indptr, indices, data = rows.indptr, rows.indices - np.int32(index_base), rows.data
    if (negative := indices < 0).any():
        problem = "feature index 0, where indices start at 1; see --index-base"
        raise block.origin.error(first_cell(rows, negative)[0], None, problem)
    if not (inside := indices < width).all():
        indptr, indices, data = run_starts(inside)[indptr], indices[inside], data[inside]
    return replace(block, numbers=SparseRows(indptr, indices, data, width))
