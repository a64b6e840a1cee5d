"""Finding words among the levels of a design's text column."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow.compute as pc

from wgc_mpi.design.levels import level_keys
from wgc_mpi.native import compiled
from wgc_mpi.readers.cells import Cells, as_arrow, as_numpy, as_strings, string_parts
from wgc_mpi.rows import Array


class _HashTable:
    """Distinct strings, hashed once. Arrow would hash them again for every look-up."""

    def __init__(self, strings: Cells) -> None:
        self.strings, self._parts = strings, string_parts(strings)
        if compiled:
            self._slots = np.full(4 << len(strings).bit_length(), -1, np.int32)
            compiled.probe_levels(self._slots, *self._parts)

    def find(self, words: Cells) -> Array:
        if not compiled:
            return np.array(as_numpy(pc.index_in(words, self.strings).fill_null(-1)), np.int32)
        found = np.empty(len(words), np.int32)
        compiled.probe_levels(self._slots, *self._parts, *string_parts(words), found)
        return found


class LevelIndex:
    """Finds a word by itself, or else by its key if just one level has that key."""

    def __init__(self, levels: Sequence[str], rules: int) -> None:
        self._levels = _HashTable(as_strings(levels))
        self._keys_of = level_keys(self._levels.strings, rules)

    def find(self, words: Cells) -> Array:
        """Return each word's position among the levels, or -1."""
        found = self._levels.find(words)
        if (is_new := found < 0).any():
            keys, positions = self._by_key
            found[is_new] = positions[keys.find(self._keys_of(words.filter(as_arrow(is_new))))]
        return found

    @cached_property
    def _by_key(self) -> tuple[_HashTable, Array]:
        """The distinct keys, and for each its only level or -1. A last -1 is for unknown keys."""
        levels = self._levels.strings
        if (keys := self._keys_of(levels)) is levels:
            return self._levels, np.append(np.arange(len(levels)), -1)
        encoded = keys.dictionary_encode()
        _, firsts, counts = np.unique(as_numpy(encoded.indices), True, return_counts=True)
        return _HashTable(encoded.dictionary), np.append(np.where(counts == 1, firsts, -1), -1)
