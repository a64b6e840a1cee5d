"""What a column of a table holds, and how one file writes it.

This is only a description, which needs no Arrow. What each kind does is in `kinds`. A design knows
three forms of column: a category, a sparse vector, and dense numbers, which all other kinds become.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from wgc_mpi.schema import Column


@dataclass(frozen=True)
class Kind:
    """The kind of one column, with all that is needed to convert its cells."""

    name: str = "number"  # a key of `kinds.KINDS`
    length: int | None = None  # of a vector
    unit: str = ""  # a currency or %
    convention: str | None = None  # a number's decimal mark, or the order of a date's parts
    is_assumed: bool = False  # whether no cell showed the decimal mark
    grouped: bool = False  # whether the other mark in 1,234 is known to group thousands
    is_plain: bool = True  # whether the first cells parse as they are
    may_be_code: bool = False  # so that a leading zero far down is not passed over
    has_flags: bool = False  # whether its first cells are true or false, which stand for 1 and 0
    # Why it is a category: for its words, codes or bands, or because the file or the user says.
    # The values of absorbed columns and of key columns are IDs, however many there are.
    basis: Literal["words", "codes", "bands", "file", "user", "ids"] = "words"
    has_dotted_gaps: bool = False  # whether . and .a mark gaps among its words
    pattern: str | None = None  # of a date, where the file declares one in Java's letters

    @property
    def is_category(self) -> bool:
        """Whether its values are words, which are levels or class labels."""
        return self.name == "category"

    @property
    def is_dense(self) -> bool:
        """Whether its values are among a block's `numbers`."""
        return self.name not in ("category", "sparse vector")

    @property
    def keeps_marks(self) -> bool:
        """Whether NA is a level like any other."""
        return self.basis in ("file", "user")

    def column(self, name: str) -> Column:
        """Describe a column of this kind for a design, which stores no assumed or usual mark."""
        is_usual = self.is_assumed or (self.convention == "." and not self.unit)
        kind = None if self.name == "number" else self.name
        convention = None if is_usual else self.convention
        return Column(name, None, None, kind, self.length, self.unit, convention)

    @classmethod
    def of(cls, column: Column) -> Kind:
        """Return the kind of a design's column."""
        if column.categories is not None:
            return cls("category", basis="user")
        return cls(column.kind or "number", column.length, column.unit, column.convention)


NUMBER, WORDS, IDS = Kind(), Kind("category"), Kind("category", basis="ids")
