"""Finding a table's columns by what users type: names, numbers, ranges and patterns."""

from __future__ import annotations

import re
from fnmatch import fnmatchcase
from pathlib import Path

from wgc_mpi.errors import Problems
from wgc_mpi.readers.reader import listing
from wgc_mpi.readers.spelling import evenly_spaced, tidy


class Names:
    def __init__(self, path: Path, names: list[str]) -> None:
        self._path, self.all = path, names
        self._folded: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self._folded.setdefault(_fold(name), []).append(position)

    def named(self, name: str, excluded: frozenset[int] = frozenset()) -> int | None:
        """By exact name, or else in any letter case."""
        alike = [p for p in self._folded.get(_fold(name), []) if p not in excluded]
        matches = [position for position in alike if self.all[position] == tidy(name)] or alike
        if len(matches) > 1:
            raise self.repeated(name)
        return matches[0] if matches else None

    def find(self, typed: str) -> int | None:
        position = self.named(typed)
        is_number = typed.isdecimal() and 1 <= int(typed) <= len(self.all)
        return int(typed) - 1 if position is None and is_number else position

    def require(self, typed: str, flag: str) -> int:
        if (position := self.find(typed)) is None:
            raise self.absent(typed, flag)
        return position

    def several(self, typed: str) -> list[int]:
        """Those of a range or a pattern."""
        for dash in re.finditer(r":|-|\.\.", typed):
            first, last = self.find(typed[: dash.start()]), self.find(typed[dash.end() :])
            if first is not None and last is not None and first <= last:
                return list(range(first, last + 1))
        return [p for p, name in enumerate(self.all) if fnmatchcase(_fold(name), _fold(typed))]

    def is_unique(self, position: int) -> bool:
        name = self.all[position]
        return [self.all[alike] for alike in self._folded[_fold(name)]].count(name) == 1

    def absent(self, typed: str, flag: str) -> Problems:
        return Problems(f"{self._path}: no column {typed!r} for {flag}; found {listing(self.all)}")

    def repeated(self, name: str) -> Problems:
        numbers = [position + 1 for position in self._folded[_fold(name)]]
        return Problems(
            f"{self._path}: columns {listing(numbers)} are all named {name!r}; rename them, or "
            "--drop by number",
            remedy={"drop": tuple(map(str, numbers[1:]))},
        )


def _fold(name: str) -> str:
    return evenly_spaced(name).casefold()
