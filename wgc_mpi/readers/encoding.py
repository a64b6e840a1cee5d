"""Turning a block into the rows that a schema describes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from wgc_mpi.native.rows import are_finite
from wgc_mpi.readers.blocks import Block, Numbers, Words, first_cell, storage_type
from wgc_mpi.readers.offsets import total_offsets
from wgc_mpi.readers.selection import MISSING_ADVICE, refuse_infinities
from wgc_mpi.readers.spelling import is_number, label_key, level_key
from wgc_mpi.rows import Array, Batch, Matrix, SparseRows, offsets, stored_values
from wgc_mpi.schema import FIRST_RULES, Schema

_LARGEST_EXACT_INTEGER = 2**53


class Encoder:
    """Fills gaps, checks and converts numbers, and spreads categories over their own features."""

    def __init__(self, schema: Schema, *, may_round: bool, gap_advice: str | None = None):
        """With `gap_advice`, the rows are for a prediction, and no flag of training applies."""
        self.schema, self._may_round, self._gap_advice = schema, may_round, gap_advice
        self._names: list[str] = []  # of the numeric columns
        self._positions: list[int] = []  # of the same, among the features
        self._level_starts: list[int] = []
        self._vector_starts: dict[str, int] = {}
        self.find_level: dict[str, Callable[[str], float | None]] = {}  # gives its feature
        fills: list[float | None] = []
        position, is_exact = 0, schema.rules == FIRST_RULES
        for column in schema.columns or []:
            if (levels := column.categories) is not None:
                self._level_starts.append(position)
                places = {level: place for place, level in enumerate(levels, position)}
                self.find_level[column.name] = _finder(places, level_key(levels, schema.rules))
            elif column.kind == "sparse vector":
                self._vector_starts[column.name] = position
            else:
                self._names += column.feature_names()
                self._positions += range(position, position + column.width)
                fills += column.fills()
            position += column.width
        self._fills = np.array(schema.fills or fills, np.float64)  # None becomes NaN
        labels = dict(zip(schema.labels or [], schema.label_values or [], strict=True))
        self._find_label = _finder(labels, str if is_exact else label_key)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Encoder, may_round=self._may_round, gap_advice=self._gap_advice), (
            self.schema,
        )

    def encode(self, block: Block, dtype: str | None = None) -> Batch:
        """Without `dtype`, the rows keep the type that they came in."""
        rows = self._clean(block, dtype)
        if (block.words or block.vectors) and isinstance(rows, np.ndarray):
            rows = self._one_hot(rows, block)
        if block.vectors:
            rows = self._with_vectors(rows, block)
        targets = self._targets(block.labels, len(block))
        return Batch(rows, targets, block.weights, total_offsets(block.offset_terms))

    def _clean(self, block: Block, dtype: str | None) -> Matrix:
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

    def _one_hot(self, numbers: Array, block: Block) -> Matrix:
        """A category that is missing or unknown sets none of its column's features."""
        count, width = len(block), self.schema.width
        hot = [
            block.words[name].look_up(find, unknown=-1, missing=-1).astype(np.int32)
            for name, find in self.find_level.items()
        ]
        if not self.schema.sparse:
            rows = np.zeros((count, width), numbers.dtype)
            rows[:, self._positions] = numbers
            for places in hot:
                rows[places >= 0, places[places >= 0]] = 1
            return rows
        fixed = np.broadcast_to(np.array(self._positions, np.int32), numbers.shape)
        column_order = np.argsort([*self._positions, *self._level_starts], kind="stable")
        indices = np.column_stack([fixed, *hot])[:, column_order]
        data = np.column_stack([numbers, *(places >= 0 for places in hot)])[:, column_order]
        stored = data != 0
        return SparseRows(offsets(stored.sum(axis=1)), indices[stored], data[stored], width)

    def _with_vectors(self, rows: Any, block: Block) -> SparseRows:
        matrix = rows.to_scipy()
        for name, start in self._vector_starts.items():
            own = block.vectors[name].rows
            data = stored_values(self._clean(replace(block, numbers=own), rows.dtype.name))
            matrix += SparseRows(own.indptr, own.indices + start, data, rows.width).to_scipy()
        return SparseRows.from_scipy(matrix)

    def _targets(self, labels: Numbers | Words | None, count: int) -> Array:
        if labels is None:
            return np.full(count, np.nan)
        if isinstance(labels, Numbers):
            if not self.schema.labels_are_words:
                return labels.values
            labels = labels.as_words()
        return labels.look_up(self.value_of_label, unknown=np.inf, missing=np.nan)

    def value_of_label(self, label: str) -> float | None:
        is_value = is_number(label) and not self.schema.labels_are_words
        return float(label) if is_value else self._find_label(label)


def _finder(table: Mapping[str, float], key: Callable[[str], str]) -> Callable[[str], float | None]:
    """By the word itself, or else by its key, if no other word has that too."""
    shares = Counter(map(key, table))
    by_key = {key(word): value for word, value in table.items() if shares[key(word)] == 1}
    return lambda word: table[word] if word in table else by_key.get(key(word))


def renumbered(block: Block, index_base: int, width: int) -> Block:
    """LIBSVM rows with indices from zero, less the entries past `width`."""
    rows = block.numbers
    if not isinstance(rows, SparseRows):
        return block
    indptr, indices, data = rows.indptr, rows.indices - np.int32(index_base), rows.data
    if (negative := indices < 0).any():
        problem = "feature index 0, where indices start at 1; see --index-base"
        raise block.origin.error(first_cell(rows, negative)[0], None, problem)
    if not (inside := indices < width).all():
        indptr, indices, data = offsets(inside)[indptr], indices[inside], data[inside]
    return replace(block, numbers=SparseRows(indptr, indices, data, width))
