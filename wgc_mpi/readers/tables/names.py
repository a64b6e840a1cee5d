"""Finding a table's columns by what users type: names, numbers, ranges and patterns."""

from __future__ import annotations

import re
from collections.abc import Collection
from fnmatch import fnmatchcase
from pathlib import Path

from wgc_mpi.errors import Problems
from wgc_mpi.readers.reader import listing
from wgc_mpi.readers.spelling import evenly_spaced, tidy


class Names:
    """Finds the positions of a table's columns, and words the errors about their names."""

    def __init__(self, path: Path, names: list[str], *, may_choose: bool) -> None:
        self._may_choose = may_choose  # among columns of one name, for the command that is offered
        self._path, self.all = path, names
        self.set_aside: set[int] = set()  # these yield to another column of their name
        self._folded: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self._folded.setdefault(_fold(name), []).append(position)

    def named(self, name: str, excluded: frozenset[int] = frozenset()) -> int | None:
        """Find a column by its exact name, or else in any letter case. Refuse several matches."""
        alike = [p for p in self._folded.get(_fold(name), []) if p not in excluded]
        matches = [position for position in alike if self.all[position] == tidy(name)] or alike
        matches = [position for position in matches if position not in self.set_aside] or matches
        if len(matches) > 1:
            raise self.repeated(matches)
        return matches[0] if matches else None

    def find(self, typed: str) -> int | None:
        """Find a column by its name, or else by its number from 1."""
        position = self.named(typed)
        is_number = typed.isdecimal() and 1 <= int(typed) <= len(self.all)
        return int(typed) - 1 if position is None and is_number else position

    def require(self, typed: str, flag: str) -> int:
        """Find the column that a flag names, or refuse the flag."""
        if (position := self.find(typed)) is None:
            raise self.absent(typed, flag)
        return position

    def several(self, typed: str) -> list[int]:
        """Find the columns of a range such as 3-7 or a:b, or of a pattern such as id_*."""
        for dash in re.finditer(r":|-|\.\.", typed):
            first, last = self.find(typed[: dash.start()]), self.find(typed[dash.end() :])
            if first is not None and last is not None and first <= last:
                return list(range(first, last + 1))
        return [p for p, name in enumerate(self.all) if fnmatchcase(_fold(name), _fold(typed))]

    def namesakes(self, name: str) -> list[int]:
        """Return the positions of all columns that have exactly this name."""
        return [p for p in self._folded.get(_fold(name), []) if self.all[p] == name]

    def absent(self, typed: str, flag: str) -> Problems:
        """Make the error for a flag that names no column."""
        return Problems(f"{self._path}: no column {typed!r} for {flag}; found {listing(self.all)}")

    def repeated(self, positions: list[int], needed: Collection[int | None] = ()) -> Problems:
        """Refuse columns of one name. The remedy keeps the one that is needed, or the first."""
        kept = next((position for position in positions if position in needed), positions[0])
        return Problems(
            f"{self._path}: columns {listing(p + 1 for p in positions)} are all named "
            f"{self.all[kept]!r}; rename them, or --drop by number",
            remedy={"drop": tuple(str(p + 1) for p in positions if p != kept)},
            offers_remedy=self._may_choose,
        )


def _fold(name: str) -> str:
    return evenly_spaced(name).casefold()
