"""Turning a block into the rows that a schema describes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from wgc_mpi.native.rows import are_finite
from wgc_mpi.readers.blocks import Block, Numbers, Words, first_cell, storage_type
from wgc_mpi.readers.selection import MISSING_ADVICE
from wgc_mpi.readers.spelling import is_number
from wgc_mpi.rows import Array, Batch, Rows, SparseRows, offsets
from wgc_mpi.schema import Schema

_LARGEST_EXACT_INTEGER = 2**53


class Encoder:
    """Fills gaps, checks and converts numbers, and spreads categories over their own features."""

    def __init__(self, schema: Schema, *, may_round: bool, gap_advice: str = MISSING_ADVICE):
        self.schema, self._may_round, self._gap_advice = schema, may_round, gap_advice
        self._label_values = dict(zip(schema.labels or [], schema.label_values or [], strict=True))
        self._names: list[str] = []  # of the numeric columns
        self._positions: list[int] = []  # of the same, among the features
        self.category_positions: dict[str, dict[str, int]] = {}
        fills, position = [], 0
        for column in schema.columns or []:
            if column.categories is None:
                self._names.append(column.name)
                self._positions.append(position)
                fills.append(column.fill)
                position += 1
            else:
                places = enumerate(column.categories, position)
                self.category_positions[column.name] = {name: place for place, name in places}
                position += len(column.categories)
        self._fills = np.array(schema.fills or fills, np.float64)  # None becomes NaN

    def encode(self, block: Block, dtype: str | None = None) -> Batch:
        """Without `dtype`, the rows keep the type that they came in."""
        rows = self._clean(block, dtype)
        if block.words and isinstance(rows, np.ndarray):
            rows = self._one_hot(rows, block)
        return Batch(rows, self._targets(block.labels, len(block)), block.weights)

    def _clean(self, block: Block, dtype: str | None) -> Rows:
        rows = block.numbers
        values = rows.data if isinstance(rows, SparseRows) else rows

        def refuse(marked: Array, problem: str) -> None:
            if marked.any():
                now = rows if isinstance(rows, SparseRows) else values
                row, column, value = first_cell(now, marked)
                named = len(self._names) == rows.shape[1]
                base = 1 if self.schema.index_base is None else self.schema.index_base
                name = self._names[column] if named else column + base
                raise block.origin.error(row, name, problem.format(value))

        if not are_finite(values):
            refuse(np.isinf(values), "the value is infinite")
            if isinstance(rows, SparseRows):
                refuse(np.isnan(values), "the value is NaN")
            if len(self._fills) == rows.shape[1]:
                values = np.where(np.isnan(values), self._fills, values)
            refuse(np.isnan(values), self._gap_advice)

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

    def _one_hot(self, numbers: Array, block: Block) -> Rows:
        """A category that is missing or unknown sets none of its column's features."""
        count, width = len(block), self.schema.width
        hot = [
            block.words[name].look_up(positions, unknown=-1, missing=-1).astype(np.int32)
            for name, positions in self.category_positions.items()
        ]
        if not self.schema.sparse:
            rows = np.zeros((count, width), numbers.dtype)
            rows[:, self._positions] = numbers
            for places in hot:
                rows[places >= 0, places[places >= 0]] = 1
            return rows
        fixed = np.broadcast_to(np.array(self._positions, np.int32), numbers.shape)
        is_text = [column.categories is not None for column in self.schema.columns or []]
        column_order = np.argsort(np.argsort(is_text, kind="stable"))
        indices = np.column_stack([fixed, *hot])[:, column_order]
        data = np.column_stack([numbers, *(places >= 0 for places in hot)])[:, column_order]
        stored = data != 0
        return SparseRows(offsets(stored.sum(axis=1)), indices[stored], data[stored], width)

    def _targets(self, labels: Numbers | Words | None, count: int) -> Array:
        if labels is None:
            return np.full(count, np.nan)
        table = self._label_values
        if isinstance(labels, Numbers):
            if not self.schema.labels_are_words:
                return labels.values
            labels = labels.as_words()
        elif not self.schema.labels_are_words:
            table = {**table, **{text: float(text) for text in labels.texts if is_number(text)}}
        return labels.look_up(table, unknown=np.inf, missing=np.nan)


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
