"""Rows as a reader found them, before categories are encoded and gaps are filled."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from wgc_mpi.errors import Problems
from wgc_mpi.readers.extent import Span
from wgc_mpi.rows import Array, Matrix, SparseRows


@dataclass(frozen=True)
class Origin:
    """The file and the line or row that each row came from, for messages."""

    file: str
    unit: str  # "line" or "row"
    numbers: Array | range  # counted from 1
    totals: Mapping[int, str] = field(default_factory=dict)  # labels such as Total, by number
    # Of text: the chunk in which the rows lie, and its number of lines.
    chunk: Span | None = None
    lines: int = 0

    @classmethod
    def of_rows(cls, file: object, start: int, stop: int) -> Origin:
        """Return the origin of a file's rows from `start` to `stop`, counted from 0."""
        return cls(str(file), "row", range(start + 1, stop + 1))

    def __getitem__(self, rows: slice | Array) -> Origin:
        numbers = self.numbers[rows] if isinstance(rows, slice) else self.all_numbers()[rows]
        return replace(self, numbers=numbers)

    def shifted(self, lines: int) -> Origin:
        """Return the origin of rows that have turned out to lie so many lines further down."""
        return replace(self, numbers=self.all_numbers() + lines, totals={}) if lines else self

    def all_numbers(self) -> Array:
        """Return the number of each row as an array."""
        numbers = self.numbers
        return np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else numbers

    def error(
        self, row: int | np.integer, column: str | int | None, problem: str, **remedy: Any
    ) -> Problems:
        """Make an error that names a row's place. The keywords are flags that get past it."""
        place = f"{self.file}, {self.unit} {self.numbers[row]}"
        if column is not None:
            place += f", column {column!r}"
        return Problems(f"{place}: {problem}", remedy=remedy)

    def error_in_row(self, row: int, problem: str) -> Problems:
        """Make an error about a row as a whole, which no flag gets past."""
        return self.error(row, None, problem)


@dataclass(frozen=True)
class Numbers:
    """Numeric targets, NaN where missing, and how the file spells them."""

    values: Array
    spellings: Mapping[str, float] = field(default_factory=dict)

    def __getitem__(self, rows: slice | Array) -> Numbers:
        return Numbers(self.values[rows], self.spellings)

    def missing(self) -> Array:
        """Mark the rows that have no target."""
        return np.isnan(self.values)

    @cached_property
    def _first_spellings(self) -> dict[float, str]:
        return {value: text for text, value in reversed(list(self.spellings.items()))}

    def spell(self, value: float) -> str:
        """Return a value as the file first wrote it."""
        return self._first_spellings.get(value) or repr(value + 0.0).removesuffix(".0")

    def among(self, values: Array) -> Numbers:
        """Return other values as targets, and keep only the spellings that belong to them."""
        wanted = set(values.tolist()) if self.spellings else ()
        return Numbers(values, {text: v for text, v in self.spellings.items() if v in wanted})

    def every_spelling(self) -> dict[str, float]:
        """Map each spelling to its value. A value's first spelling comes before its others."""
        return {self.spell(value): value for value in self.values.tolist()} | dict(self.spellings)

    def as_words(self) -> Words:
        """Turn the targets into labels, spelled as in the file."""
        distinct, codes = np.unique(self.values, return_inverse=True)
        texts = [self.spell(value) for value in distinct.tolist()]
        return Words(np.where(self.missing(), -1, codes), texts)


@dataclass(frozen=True)
class Words:
    """Labels that are words, as positions in `texts`; -1 where missing."""

    codes: Array
    texts: Sequence[str]

    def __getitem__(self, rows: slice | Array) -> Words:
        return Words(self.codes[rows], self.texts)

    def missing(self) -> Array:
        """Mark the rows that have no label."""
        return self.codes < 0

    def counts(self) -> Counter[str]:
        """Count the rows of each label."""
        counts = Counter[str]()
        for text, count in zip(self.texts, np.bincount(self.codes + 1)[1:].tolist(), strict=False):
            if count:
                counts[text] = counts.get(text, 0) + count
        return counts

    def look_up(
        self, find: Callable[[str], float | None], *, unknown: float, missing: float
    ) -> Array:
        """Turn each label into the number that `find` gives it, or else into `unknown`."""
        found = (unknown if value is None else value for value in map(find, self.texts))
        return np.array([*found, missing])[self.codes]


@dataclass(frozen=True)
class Categories:
    """A text column as positions among `levels`, an Arrow array of strings; -1 where missing."""

    codes: Array
    levels: Any  # They may repeat, and may include some that no row has.

    def __getitem__(self, rows: slice | Array) -> Categories:
        return Categories(self.codes[rows], self.levels)

    def missing(self) -> Array:
        """Mark the rows that have no level."""
        return self.codes < 0

    def counts(self) -> Array:
        """Count the rows of each level."""
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def as_words(self) -> Words:
        """Make a Python string of each level, which suits the few labels of a target."""
        return Words(self.codes, self.levels.to_pylist())


@dataclass(frozen=True)
class Vectors:
    """A column of sparse vectors."""

    rows: SparseRows
    gaps: Array

    def __getitem__(self, rows: slice | Array) -> Vectors:
        return Vectors(self.rows[rows], self.gaps[rows])

    def missing(self) -> Array:
        """Mark the rows that have no vector."""
        return self.gaps


@dataclass(frozen=True)
class Kept:
    """A column of --keep: an Arrow array of its cells as they were written."""

    cells: Any

    def __getitem__(self, rows: slice | Array) -> Kept:
        if isinstance(rows, slice):
            return Kept(self.cells[rows])
        return Kept(self.cells.take(np.arange(len(self.cells))[rows]))


@dataclass(frozen=True)
class ParsedBlock:
    """Consecutive rows of one file, as they were parsed."""

    origin: Origin
    numbers: Matrix  # the numeric features, NaN where missing
    labels: Numbers | Words | None = None
    sides: Mapping[str, Array] = field(default_factory=dict)  # as read, by `SIDE_COLUMNS`' names
    words: Mapping[str, Categories] = field(default_factory=dict)  # the text features, by name
    vectors: Mapping[str, Vectors] = field(default_factory=dict)
    kept: Mapping[str, Kept] = field(default_factory=dict)  # by name
    keys: Mapping[str, Categories] = field(default_factory=dict)  # side columns such as clusters

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: slice | Array) -> ParsedBlock:
        return ParsedBlock(
            self.origin[rows],
            self.numbers[rows],
            None if self.labels is None else self.labels[rows],
            {side: values[rows] for side, values in self.sides.items()},
            {name: column[rows] for name, column in self.words.items()},
            {name: column[rows] for name, column in self.vectors.items()},
            {name: column[rows] for name, column in self.kept.items()},
            {side: column[rows] for side, column in self.keys.items()},
        )

    def other_gaps(self) -> dict[str, Array]:
        """Mark, by name, the gaps of each feature that is not among the `numbers`."""
        columns: dict[str, Categories | Vectors] = {**self.words, **self.vectors}
        return {name: column.missing() for name, column in columns.items()}


def first_cell(rows: Matrix, marked: Array) -> tuple[int, int, float]:
    """Return the row, column and value of the first stored entry that is marked."""
    entry = int(marked.argmax())
    if isinstance(rows, SparseRows):
        row = int(np.searchsorted(rows.indptr, entry, side="right")) - 1
        return row, int(rows.indices[entry]), rows.data[entry].item()
    row, column = divmod(entry, rows.shape[1])
    return row, column, rows[row, column].item()


def storage_type(dtype: np.dtype) -> str:
    """Name the narrowest stored type that holds the values of `dtype`."""
    return next((name for name in ("uint8", "float32") if np.can_cast(dtype, name)), "float64")
