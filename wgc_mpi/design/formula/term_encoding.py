"""Turning rows of one design into the features of a formula's terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from wgc_mpi.design.formula.raw_columns import RawColumns
from wgc_mpi.design.formula.term import Term
from wgc_mpi.design.formula.terms import Terms
from wgc_mpi.design.unseen import MOST_NAMED, Unseen
from wgc_mpi.errors import InputError, RowError
from wgc_mpi.native.one_hot import one_hot
from wgc_mpi.packing import PackedOnce
from wgc_mpi.readers.blocks import Categories
from wgc_mpi.rows import Array, Batch, Rows, SparseRows, TableRows, run_starts
from wgc_mpi.schema import Schema

_SPELLED_ROWS = 1000  # of a block's unseen ones, among which the first few names are sought
_CACHED_ROWS = 2048  # that stay in the cache while their columns are written one by one


class TermEncoder(PackedOnce):
    """Applies terms to rows of the `source` design, and gives rows of the design `schema`."""

    def __init__(self, terms: Terms, source: Schema, schema: Schema) -> None:
        self._terms, self._source = terms, terms.places_in(source)
        columns = schema.columns or []
        self._firsts = run_starts([column.width for column in columns]).tolist()
        self._is_sparse = [column.kind == "sparse vector" for column in columns]
        self._places = np.array(schema.numeric_features(), np.int32)
        self._dtype, self._form = schema.dtype, (schema.width, schema.sparse)
        self._keeps_codes = schema.keeps_codes

    def __call__(self, batch: Batch) -> Batch:
        """Return a dataset's batch with the features of the terms."""
        return batch.with_rows(self.encode(self.columns_of(batch), self._dtype))

    def columns_of(
        self,
        batch: Batch,
        refuse: Callable[[int, str], Exception] | None = None,
        words: Mapping[str, Categories] | None = None,
    ) -> RawColumns:
        """Return a batch's columns by name, with any text columns as they were parsed."""
        refuse = refuse or partial(row_error, batch.sides.get("input_rows"))
        return RawColumns(self._source, [batch.rows], refuse, words or {})

    def encode(self, columns: RawColumns, dtype: str = "float64") -> Rows:
        """Return the features. Terms of factors alone are codes, as text columns are."""
        dense, codes, scattered = list[Array](), list[Array](), list[SparseRows]()
        each = zip(self._terms.terms, self._firsts, self._firsts[1:], self._is_sparse, strict=False)
        for term, first, end, is_sparse in each:
            if not term.numerics:
                cells = term.set_cells(columns)
                codes.append(np.where(cells < 0, cells, cells + np.int32(first)))
            elif is_sparse:
                own = _sparse_features(term, columns, end - first)
                scattered.append(SparseRows(own.indptr, own.indices + first, own.data, end))
            else:
                dense += _dense_features(term, columns, end - first)
        numbers = np.empty((len(columns), len(self._places)), dtype)
        for start in range(0, len(numbers) if dense else 0, _CACHED_ROWS):
            tile = slice(start, start + _CACHED_ROWS)
            np.concatenate([part[tile] for part in dense], 1, numbers[tile], casting="unsafe")
        if not (codes or scattered):
            return numbers
        stacked = np.column_stack(codes or [np.empty((len(columns), 0), np.int32)])
        table = TableRows(numbers, stacked, self._places, *self._form)
        if self._keeps_codes:
            return table
        rows = one_hot(table)
        return _side_by_side([rows, *scattered]) if isinstance(rows, SparseRows) else rows

    def unseen(self, columns: RawColumns) -> dict[str, Unseen]:
        """Find the levels, and the cells of known levels, that training never saw."""
        found = {}
        for term in self._terms.terms:
            marks = [([factor], factor.unseen(columns)) for factor in term.factors]
            if term.cells is not None and not any(f.kind == "hash" for f in term.factors):
                is_known = np.min([factor.codes(columns) for factor in term.factors], axis=0) >= 0
                marks.append((term.factors, is_known & (term.cell_of_rows(columns) < 0)))
            for factors, is_unseen in marks:
                if len(rows := np.flatnonzero(is_unseen)):
                    spelled = (factor.spell(columns, rows[:_SPELLED_ROWS]) for factor in factors)
                    names = sorted(set(map(":".join, zip(*spelled, strict=True))))
                    pool = None if factors[1:] else factors[0].pool
                    name = ":".join(factor.name for factor in factors)
                    found[name] = Unseen(names[: MOST_NAMED + 1], len(rows), pool)
        return found


def row_error(input_rows: Array | None, row: int, problem: str) -> InputError:
    """Make the error for one of a dataset's rows, given their numbers in the input if known."""
    if input_rows is None:
        return InputError(f"in a row of the dataset, {problem}")
    return RowError.of(int(input_rows[row]), problem)


def _dense_features(term: Term, columns: RawColumns, width: int) -> list[Array]:
    """Return the features of each of the term's cells."""
    products = term.products(columns)
    if not term.factors:
        return [products]
    cells = term.set_cells(columns)[:, None]
    return [np.where(cells == cell, products, 0) for cell in range(width // products.shape[1])]


def _sparse_features(term: Term, columns: RawColumns, width: int) -> SparseRows:
    if not term.factors:
        return columns.sparse_vectors(str(term.variables[0].expression))
    products, cells = term.products(columns), term.set_cells(columns)[:, None]
    is_stored = (products != 0) & (cells >= 0)
    features = cells * products.shape[1] + np.arange(products.shape[1], dtype=np.int32)
    indptr = run_starts(is_stored.sum(axis=1))
    return SparseRows(indptr, features[is_stored], products[is_stored], width)


def _side_by_side(parts: list[SparseRows]) -> SparseRows:
    """Join the same rows' entries for distinct features, in the first part's width and type."""
    if len(parts) == 1:
        return parts[0]
    width, indices = parts[0].width, np.concatenate([part.indices for part in parts])
    owners = np.concatenate([part.owners() for part in parts])
    order = np.argsort(owners * width + indices, kind="stable")
    data = np.concatenate([part.data for part in parts]).astype(parts[0].dtype, copy=False)
    indptr = np.sum([part.indptr for part in parts], axis=0)
    return SparseRows(indptr, indices[order].astype(np.int32), data[order], width)
