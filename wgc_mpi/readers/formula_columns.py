"""What a formula asks of a reader, which is far less than the formula itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches


@dataclass(frozen=True)
class FormulaColumns:
    """The columns that a formula names, by their exact names. No other is read, but for a dot."""

    target: str | None
    used: dict[str, str]  # each with the first term that uses it
    as_levels: list[str]  # those that only C and hash take, which are read as text
    hashed: list[str]  # whose rare values --min-count does not pool
    left_out: list[str]  # those that a minus takes out
    has_dot: bool


def no_such_column(name: str, columns: Sequence[str]) -> str:
    """Say that a formula's name is none of these columns, and which one may be meant."""
    by_folded = {column.casefold(): column for column in columns}
    if near := get_close_matches(name.casefold(), by_folded, 1):
        return f"there is no column {name!r}; did you mean {by_folded[near[0]]!r}?"
    shown = ", ".join(map(repr, columns[:20])) + ", ..." * (len(columns) > 20)
    return f"there is no column {name!r}; found {shown}"
