"""Rows that are labelled as sums of other rows, as spreadsheets and reports add them.

A label alone proves nothing, since Total may be a level like any other. So such rows are named in a
warning, and no command is offered that would read them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgc_mpi.readers.blocks import Origin
from wgc_mpi.rows import Array

_WORDS = r'[^,;|\t"]{1,40}'
# The pattern suits both Python's and Arrow's engine.
TOTAL_CELL = (
    r"[-*=(]* ?(?:(?i:(?:(?:grand|sub|overall|column)[-_ ]?)?(?:totals?|sums?)"
    rf"|(?:grand |sub-?)totals?[ :]{_WORDS}"
    rf"|totals?:? (?:[(\d]|for |of |all |g[eé]n?[eé]?ral)(?:{_WORDS})?"
    r"|totale|totaal|totalt|(?:gesamt|zwischen)?summe|(?:ins)?gesamt|gesamtergebnis)"
    rf"|{_WORDS} (?:Totals?|TOTALS?|(?i:sub-?total)))[-*=):. ]*"
)
_STEMS = (b"tota", b"sum", b"esamt")


def lines_with_stems(text: bytes) -> Array:
    """Find quickly which lines, counted from 0, are worth a search for `TOTAL_CELL`."""
    data, found = np.frombuffer(text, np.uint8), []
    for stem in _STEMS:
        # One byte is found many times faster than several, and rows of numbers lack these.
        if all(letter in text or letter - 32 in text for letter in stem):
            starts = np.flatnonzero(data[: len(data) - len(stem) + 1] | 32 == stem[0])
            for step, letter in enumerate(stem[1:], 1):
                starts = starts[data[starts + step] | 32 == letter]
            found += [starts] if len(starts) else []
    if not found:
        return np.empty(0, np.intp)
    return np.unique(np.flatnonzero(data == ord("\n")).searchsorted(np.concatenate(found)))


@dataclass(frozen=True)
class Totals:
    """The number of rows that are labelled as totals, and the place and label of the first."""

    rows: int = 0
    first: tuple[str, str, int, str] | None = None

    @classmethod
    def among(cls, origin: Origin) -> Totals:
        """Count those among the rows that a block still has."""
        if not origin.totals:
            return cls()
        kept = np.intersect1d(list(origin.totals), origin.all_numbers()).tolist()
        first = (origin.file, origin.unit, kept[0], origin.totals[kept[0]]) if kept else None
        return cls(len(kept), first)

    def shifted(self, lines: int) -> Totals:
        """Return the count for rows that have turned out to lie so many lines further down."""
        if self.first is None:
            return self
        file, unit, number, label = self.first
        return Totals(self.rows, (file, unit, number + lines, label))

    def __add__(self, other: Totals) -> Totals:
        first = min(filter(None, (self.first, other.first)), default=None)
        return Totals(self.rows + other.rows, first)

    def __str__(self) -> str:
        assert self.first
        place = "{}, {} {}: {!r}".format(*self.first)
        return f"{place} looks like the label of a row of sums" + (
            f" (one of {self.rows})" if self.rows > 1 else ""
        )
