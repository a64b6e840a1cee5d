"""What every variable of a formula provides, and the two sorts that there are."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from wgc_mpi.design.formula.calls import formula_error
from wgc_mpi.design.formula.expressions import Expression
from wgc_mpi.design.formula.raw_columns import RawColumns
from wgc_mpi.glm.histogram import Histogram
from wgc_mpi.readers.reader import listing
from wgc_mpi.rows import Array
from wgc_mpi.schema import RULES


@dataclass(frozen=True, eq=False)
class Variable(ABC):
    """A function of a row's columns. Its fields are stored with a model, so JSON must take them.

    A variable is *open* while it lacks something from the training rows, such as its levels. Each
    pass then adds up its `tally` of all those rows, and hands the result to `settled`.
    """

    kind: ClassVar[str]  # its key in `VARIABLES`

    text: str  # as the formula has it
    name: str  # in the names of features
    expression: Expression

    @property
    def is_open(self) -> bool:
        """Whether it needs another pass over the training rows."""
        return False

    def tally(self, columns: RawColumns) -> list[Histogram]:
        """Count what it needs to know of some training rows."""
        return []

    def settled(self, tallies: Sequence[Histogram]) -> Self:
        """Return the variable with what a pass has found."""
        return self


@dataclass(frozen=True, eq=False)
class Numeric(Variable):
    """A variable that gives each row one number, or one for each of its `entries`."""

    @property
    @abstractmethod
    def entries(self) -> list[str] | None:
        """The names of its numbers, or None if it has only one."""

    @abstractmethod
    def values(self, columns: RawColumns) -> Array:
        """Return its numbers, in the shape (rows, entries)."""


@dataclass(frozen=True, eq=False)
class Factor(Variable):
    """A variable that gives each row a level. Its levels are the keys that training rows have."""

    ref: str | None = None  # the level that the formula names as the reference
    levels: list[int] | None = None  # their keys, in the order of the features

    @abstractmethod
    def keys(self, columns: RawColumns) -> Array:
        """Return a whole number for each row, which is the same for rows of one level."""

    @abstractmethod
    def label(self, key: int) -> str:
        """Name the level that has this key."""

    @property
    def is_open(self) -> bool:
        return self.levels is None

    def tally(self, columns: RawColumns) -> list[Histogram]:
        return [Histogram.of(self.keys(columns))]

    def settled(self, tallies: Sequence[Histogram]) -> Self:
        return replace(self, levels=self.in_order(tallies[0].cells.tolist()))

    def in_order(self, keys: list[int]) -> list[int]:
        """Put these ascending keys in the order in which their levels are shown."""
        return keys

    @property
    def pool(self) -> str | None:
        """The level that values which training never saw count as, if there is one."""
        return None

    @property
    def labels(self) -> list[str]:
        """The names of the levels."""
        return list(map(self.label, self.levels or ()))

    def codes(self, columns: RawColumns) -> Array:
        """Return each row's place among the levels, or -1 for one that training never saw."""
        return columns.once("codes", self, lambda: self._index.find(self.keys(columns)))

    def unseen(self, columns: RawColumns) -> Array:
        """Mark the rows that a prediction should warn of."""
        return self.codes(columns) < 0

    def spell(self, columns: RawColumns, rows: Array) -> list[str]:
        """Name the level of each of these rows, even if training never saw it."""
        return list(map(self.label, self.keys(columns)[rows].tolist()))

    def reference(self) -> int:
        """Return the place of the level that `ref` names, or else 0."""
        if self.ref is None:
            return 0
        from wgc_mpi.design.level_index import LevelIndex  # which imports Arrow
        from wgc_mpi.readers.cells import as_strings

        (place,) = LevelIndex(self.labels, RULES).find(as_strings([self.ref]))
        if place < 0:
            problem = f"no training row has the level {self.ref!r}"
            raise formula_error(f"{problem}; they have {listing(self.labels)}", self.text)
        return int(place)

    @cached_property
    def _index(self) -> KeyIndex:
        return KeyIndex(self.levels or [])


class KeyIndex:
    """Finds whole numbers in a list of distinct ones, by a table if they are small."""

    def __init__(self, known: Sequence[int]) -> None:
        keys, self._table = np.array(known, np.int64), None
        self._order: Any = keys.argsort().astype(np.int32)
        self._sorted = keys[self._order]
        if keys.min() >= 0 and keys.max() < 8 * len(keys) + (1 << 16):
            self._table = np.full(keys.max() + 3, -1, np.int32)  # whose ends take all others
            self._table[keys + 1] = np.arange(len(keys))

    def find(self, keys: Array) -> Array:
        """Return each key's place in the list, or -1."""
        if self._table is not None:
            return self._table.take(keys + 1, mode="clip")
        places = np.searchsorted(self._sorted, keys).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[places] == keys, self._order[places], np.int32(-1))
