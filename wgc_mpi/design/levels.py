"""The levels of a text column, gathered and compared in Arrow arrays, as they may be millions."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wgc_mpi.readers import spelling
from wgc_mpi.readers.cells import (
    Cells,
    as_arrow,
    as_numpy,
    as_strings,
    dictionary_encoded,
    string_parts,
)
from wgc_mpi.readers.totals import TOTAL_CELL, lines_with_stems
from wgc_mpi.rows import Array
from wgc_mpi.schema import FIRST_RULES, SECOND_RULES

_LEAST_WAITING = 1 << 19  # words, before they are merged with those already known
_SAMPLED_WORDS, _MOST_NAMED = 2000, 10


class WordCounts:
    """The distinct words of a column, and for each the number of rows that have it."""

    def __init__(self) -> None:
        self._words = as_strings([])
        self._counts: Array = np.empty(0)
        self._waiting: list[tuple[Cells, Array]] = []
        self._is_sorted = True

    def add(self, words: Cells, counts: Array) -> None:
        """Count further rows. A word may be listed twice, or with a count of zero."""
        self._waiting.append((words, counts))
        if sum(len(counts) for _, counts in self._waiting) > 2 * len(self._words) + _LEAST_WAITING:
            self.merged()

    @property
    def known(self) -> int:
        """A lower bound on the number of distinct words, which costs no merge."""
        return len(self._words)

    def merged(self) -> tuple[Cells, Array]:
        """Return the distinct words, in no particular order, and their counts."""
        if self._waiting:
            words, counts = zip((self._words, self._counts), *self._waiting, strict=True)
            encoded = dictionary_encoded(pa.concat_arrays(words))
            totals = np.bincount(as_numpy(encoded.indices), np.concatenate(counts))
            self._words, self._counts = encoded.dictionary, totals[totals > 0]
            self._words = self._words if totals.all() else self._words.filter(as_arrow(totals > 0))
            self._waiting, self._is_sorted = [], False
        return self._words, self._counts

    def __len__(self) -> int:
        return len(self.merged()[0])

    def __getstate__(self) -> dict[str, Any]:
        self.merged()
        return vars(self)

    def sorted(self) -> tuple[Cells, Array]:
        """Return the distinct words in order, and their counts."""
        words, counts = self.merged()
        if not self._is_sorted:
            order = pc.sort_indices(words).cast(pa.int64())
            self._words, self._counts = words.take(order), counts[as_numpy(order)]
            self._is_sorted = True
        return self._words, self._counts

    def sample(self) -> list[str]:
        """Return all words, or some thousands of them, evenly spaced in their order."""
        words = self.sorted()[0]
        step = len(words) // _SAMPLED_WORDS + 1
        return list(words.take(as_arrow(np.arange(0, len(words), step))).to_pylist())

    def first_total(self) -> str | None:
        """Return a word that looks like the label of a row of sums, if there is one."""
        words = self.merged()[0]
        if not len(lines_with_stems(string_parts(words)[1].tobytes())):
            return None
        totals = words.filter(pc.match_substring_regex(words, f"^(?:{TOTAL_CELL})$"))
        return min(totals.to_pylist(), default=None)


class Spellings(NamedTuple):
    """Words of which some may stand for the same level."""

    levels: Cells  # the commonest spelling of each level, sorted
    counts: Array  # of the rows that have each level, in any spelling
    merges: list[tuple[str, str]]  # some other spellings, each with the one that it was taken as


def commonest_spellings(words: Cells, counts: Array, keys: Cells) -> Spellings:
    """Merge those of the distinct and sorted words that share a key."""
    if keys is words or len(keys.unique()) == len(keys):
        return Spellings(words, counts, [])
    ranked = np.argsort(-counts, kind="stable")
    groups = as_numpy(keys.take(as_arrow(ranked)).dictionary_encode().indices)
    usual = ranked[np.unique(groups, return_index=True)[1]][groups]
    pairs = np.column_stack([ranked, usual])[ranked != usual][:_MOST_NAMED].tolist()
    merges = [(words[rare].as_py(), words[common].as_py()) for rare, common in pairs]
    kept = np.unique(usual)
    return Spellings(words.take(as_arrow(kept)), np.bincount(usual, counts[ranked])[kept], merges)


def level_keys(levels: Cells, rules: int) -> Callable[[Cells], Cells]:
    """Return a function that gives all spellings of one of these levels the same key.

    Case matters except in flags, because M and m may be two codes. A program that holds whole codes
    as floats writes 1 as 1.0, but other zeros may matter.
    """
    flags = spelling.FLAG_WORDS | spelling.FLAG_LETTERS
    if len(levels) > 200 or not {level.lower() for level in levels.to_pylist()} <= flags:
        flags = spelling.FLAG_WORDS

    def keys_of(words: Cells) -> Cells:
        ends, data = string_parts(words)
        if rules > SECOND_RULES and ((data | 2) == ord(".")).any():  # a point or a comma
            words = pc.replace_substring_regex(words, f"^{spelling.WHOLE_WITH_ZEROS}$", r"\1")
        if rules == FIRST_RULES or np.diff(ends).min(initial=99) > max(map(len, flags)):
            return words
        lower = pc.ascii_lower(words)
        return pc.if_else(pc.is_in(lower, as_strings(list(flags))), lower, words)

    return keys_of


def look_alikes(levels: Cells) -> Iterator[tuple[str, str, str]]:
    """Yield examples of levels that stay apart although they are alike, and say how they are."""
    data = string_parts(levels)[1]
    is_ascii, numbers = data.max(initial=0) < 128, _numbers_among(levels)
    tests: list[tuple[str, Cells, Callable[[Cells], Cells]]] = [
        ("are one number", numbers, _as_floats)
    ]
    if not is_ascii or ((data >= ord("A")) & (data <= ord("Z"))).any():
        tests.insert(0, ("differ only by case", levels, _folded))
    if not is_ascii or (data == ord(".")).any():
        tests.append(("look alike", levels, _plainest))
    for likeness, words, keys_of in tests:
        if merges := commonest_spellings(words, np.ones(len(words)), keys_of(words)).merges:
            yield *merges[0], likeness


def _numbers_among(levels: Cells) -> Cells:
    """Codes in hexadecimal, such as 12e45678, are not meant as numbers."""
    short = r"^[+-]?(?:\d{1,15}\.?\d{0,15}|\.\d{1,15})(?:[eE][+-]?\d\d?)?$"
    numbers = levels.filter(pc.match_substring_regex(levels, short))
    return numbers.filter(as_arrow(np.diff(string_parts(numbers)[0]) < 16))


def _as_floats(numbers: Cells) -> Cells:
    return pc.utf8_ltrim(numbers, "+").cast(pa.float64())


def _folded(levels: Cells) -> Cells:
    return pc.utf8_lower(pc.replace_substring(levels, "ß", "ss"))


def _plainest(levels: Cells) -> Cells:
    is_foreign = pc.invert(pc.string_is_ascii(levels))
    normal = [
        unicodedata.normalize("NFKC", level) for level in levels.filter(is_foreign).to_pylist()
    ]
    levels = pc.replace_with_mask(levels, is_foreign, as_strings(normal)) if normal else levels
    return pc.replace_substring_regex(levels, r"\.$", "")


def as_list(levels: Cells) -> list[str]:
    """Make the Python strings that a design stores, several times quicker than Arrow does."""
    ends, data = string_parts(levels)
    if data.max(initial=0) >= 128:
        return list(levels.to_pylist())
    text, bounds = data.tobytes().decode(), ends.tolist()
    return list(map(text.__getitem__, map(slice, bounds, bounds[1:])))
