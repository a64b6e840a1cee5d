"""The values of new rows that training never saw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from wgc_mpi.console import Console
from wgc_mpi.readers.reader import listing

MOST_NAMED = 5


class Unseen(NamedTuple):
    """The values of a text column that have no feature of their own."""

    levels: Sequence[str] = ()  # the first few, in sorted order
    rows: int = 0
    pool: str | None = None  # the level that they count as

    def plus(self, other: Unseen) -> Unseen:
        """Return the values and the rows of both."""
        levels = sorted({*self.levels, *other.levels})[: MOST_NAMED + 1]
        return Unseen(levels, self.rows + other.rows, other.pool)

    def tell(self, path: object, name: str, console: Console) -> None:
        """Print a warning, or only a notice if the model has a pool for such values."""
        start = f"{path}: in {self.rows} row{'s' * (self.rows != 1)}, column {name!r} has values"
        named = listing(self.levels, MOST_NAMED)
        if self.pool is None:
            console.warn(
                f"{start} that training never saw, which set none of its features: {named}"
            )
        else:
            console.say(
                f"{start} that training saw seldom or never, taken as {self.pool!r}: {named}"
            )
