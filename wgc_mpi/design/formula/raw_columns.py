"""The columns of some rows by name, as the variables of a formula ask for them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple, Protocol

import numpy as np

from wgc_mpi.design.formula.expressions import Expression, evaluate, spelled, to_float32
from wgc_mpi.readers.blocks import Categories
from wgc_mpi.rows import Array, Rows, SparseRows, TableRows, run_starts
from wgc_mpi.schema import Column


class _Variable(Protocol):
    @property
    def text(self) -> str: ...

    @property
    def expression(self) -> Expression: ...


class _OfWords(_Variable, Protocol):
    def keys_of(self, words: Any) -> Array: ...


class _Place(NamedTuple):
    column: Column
    first: int  # of its features
    position: int  # among the numbers, or among the codes, of `TableRows`


class ColumnPlaces:
    """Where each column of a design lies in its rows, and the keys of the text columns' levels."""

    def __init__(self, columns: Sequence[Column], variables: Sequence[_OfWords]) -> None:
        self.places: dict[str, _Place] = {}
        numbers = texts = 0
        firsts = accumulate((column.width for column in columns), initial=0)
        for column, first in zip(columns, firsts, strict=False):
            is_text = column.categories is not None
            self.places[column.name] = _Place(column, first, texts if is_text else numbers)
            texts += is_text
            numbers += column.width * (not is_text and column.kind != "sparse vector")
        levels = {column.name: column.categories for column in columns}
        self.keys = {
            variable.text: variable.keys_of(words)
            for variable in variables
            if (words := levels.get(str(variable.expression)))
        }


@dataclass(eq=False)
class RawColumns:
    """Runs of rows in a design's form, and any text columns that are still as they were parsed.

    `refuse` makes the error for a row, given its place among these rows and the problem.
    """

    design: ColumnPlaces
    runs: Sequence[Rows]
    refuse: Callable[[int, str], Exception]
    words: Mapping[str, Categories] = field(default_factory=dict)
    chosen: Array | None = None  # a mask of the rows of the runs, if not all are meant
    _known: dict[tuple[str, str], Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return sum(map(len, self.runs)) if self.chosen is None else int(self.chosen.sum())

    def evaluate(self, variable: _Variable, *, in_float32: bool = False) -> Array:
        """Return the finite values of an expression, on columns rounded to float32 if so asked."""

        def column(name: str) -> Array:
            return to_float32(self._numbers(name)) if in_float32 else self._numbers(name)

        if isinstance(variable.expression, str):
            return column(variable.expression)
        values = evaluate(variable.expression, lambda name: column(name).astype(np.float64))
        self.require_finite(values, variable.text)
        return values

    def require_finite(self, values: Array, term: str) -> None:
        """Raise an error that names the first row in which a term is not finite."""
        if not (is_finite := np.isfinite(values)).all():
            place = np.unravel_index(is_finite.argmin(), values.shape)
            value = "not a number" if np.isnan(values[place]) else f"{values[place]:g}"
            raise self.refuse(int(place[0]), f"the term {term} is {value}")

    def look_up(self, factor: _OfWords) -> Array:
        """Return the key that the factor gives each row's word."""

        def keys() -> Array:
            codes, words = self._categories(factor)
            table = self.design.keys.get(factor.text)
            return (factor.keys_of(words) if table is None else table).take(codes, mode="wrap")

        return self.once("keys", factor, keys)

    def spell(self, factor: _OfWords, rows: Array) -> list[str | None]:
        """Return the words of these rows, with None for a gap."""
        codes, words = self._categories(factor)
        return [None if code < 0 else str(words[code]) for code in codes[rows].tolist()]

    def sparse_vectors(self, name: str) -> SparseRows:
        """Return a column of sparse vectors."""
        (rows,), (column, first, _) = self.runs, self.design.places[name]
        assert isinstance(rows, SparseRows)
        is_own = (first <= rows.indices) & (rows.indices < first + column.width)
        entries = rows.indices[is_own] - np.int32(first), rows.data[is_own]
        return SparseRows(run_starts(is_own)[rows.indptr], *entries, column.width)

    def once(self, what: str, variable: _Variable, find: Callable[[], Array]) -> Array:
        """Return something of a variable, which is worked out only for the first term that asks."""
        if (what, variable.text) not in self._known:
            self._known[what, variable.text] = find()
        return self._known[what, variable.text]

    def _categories(self, factor: _OfWords) -> tuple[Array, Any]:
        """Return each row's place among some words, or -1, and those words."""
        if isinstance(name := factor.expression, str):
            if name in self.words:
                return self.words[name].codes, self.words[name].levels
            if (place := self.design.places[name]).column.categories is not None:
                return self._joined(_codes, place), place.column.categories
        values, codes = np.unique(self.evaluate(factor), return_inverse=True)
        return codes, list(map(spelled, values.tolist()))

    def _numbers(self, name: str) -> Array:
        values = self._joined(_numbers, place := self.design.places[name])
        return values if place.column.length else values[:, 0]

    def _joined(self, take: Callable[[Rows, _Place], Array], place: _Place) -> Array:
        parts = [take(rows, place) for rows in self.runs]
        values = np.concatenate(parts) if len(parts) > 1 else parts[0]
        return values if self.chosen is None else values[self.chosen]


def _numbers(rows: Rows, place: _Place) -> Array:
    column, first, position = place
    if isinstance(rows, TableRows):
        return rows.numbers[:, position : position + column.width]
    if isinstance(rows, SparseRows):
        return rows.dense_columns(np.arange(first, first + column.width))
    return rows[:, first : first + column.width]


def _codes(rows: Rows, place: _Place) -> Array:
    """Return a text column's codes from 0. Some datasets hold it in one-hot form."""
    column, first, position = place
    if isinstance(rows, TableRows):
        return np.maximum(rows.codes[:, position] - np.int32(first), -1)
    codes = np.full(len(rows), -1, np.int32)
    if isinstance(rows, SparseRows):
        is_own = (first <= rows.indices) & (rows.indices < first + column.width) & (rows.data != 0)
        codes[rows.owners()[is_own]] = rows.indices[is_own] - first
    else:
        owners, levels = np.nonzero(rows[:, first : first + column.width])
        codes[owners] = levels
    return codes
