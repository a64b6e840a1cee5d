"""The variables that give levels: text columns, `C` of numbers, `cut` and `hash`."""

from __future__ import annotations

import zlib
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from wgc_mpi.design.formula.expressions import spelled, to_float32
from wgc_mpi.design.formula.raw_columns import RawColumns
from wgc_mpi.design.formula.variable import Factor
from wgc_mpi.glm.histogram import float_keys, floats_of
from wgc_mpi.readers.spelling import MISSING_WORDS, is_number, label_key
from wgc_mpi.rows import Array
from wgc_mpi.schema import RULES

if TYPE_CHECKING:
    from wgc_mpi.design.level_index import LevelIndex


@dataclass(frozen=True, eq=False)
class OfWords(Factor):
    """A factor whose key follows from how a row's value is spelled."""

    @abstractmethod
    def keys_of(self, words: Any) -> Array:
        """Return the key of each word of a list or an Arrow array, and last that of a gap."""

    def keys(self, columns: RawColumns) -> Array:
        return columns.look_up(self)


@dataclass(frozen=True, eq=False)
class TextLevels(OfWords):
    """A text column. A key is a place among its `words`, and the next one stands for a gap."""

    kind = "text"

    words: Sequence[str] = ()
    has_pool: bool = False  # whether the last word stands for all that are not listed
    order: Sequence[str] = ()  # that the file declares
    rules: int = RULES

    def keys_of(self, words: Any) -> Array:
        if isinstance(words, list) and words == self.words:
            return np.arange(len(words) + 1, dtype=np.int32)
        from wgc_mpi.readers.cells import as_arrow, as_strings  # which import Arrow

        cells = as_strings(words) if isinstance(words, list) else words
        keys = np.append(self._word_index.find(cells), np.int32(len(self.words)))
        if (is_new := keys[:-1] < 0).any():  # New rows are read with marks such as NA as words.
            are_gaps = [
                word in MISSING_WORDS for word in cells.filter(as_arrow(is_new)).to_pylist()
            ]
            keys[:-1][is_new] = np.where(are_gaps, len(self.words), -1)
        return keys

    def keys(self, columns: RawColumns) -> Array:
        keys = columns.look_up(self)
        return np.where(keys < 0, len(self.words) - 1, keys) if self.has_pool else keys

    @property
    def pool(self) -> str | None:
        return self.words[-1] if self.has_pool else None

    def label(self, key: int) -> str:
        if key < len(self.words):
            return self.words[key]
        label = "(missing)"
        while label in self.words:
            label = f"({label})"
        return label

    def in_order(self, keys: list[int]) -> list[int]:
        """Sort as the file declares, or else numbers by their values. A pool and gaps come last."""
        own = [key for key in keys if key < len(self.words) - self.has_pool]
        if all(is_number(self.words[key]) for key in own):
            own.sort(key=lambda key: float(self.words[key]))
        if places := {word: place for place, word in enumerate(self.order)}:
            own.sort(key=lambda key: places.get(self.words[key], len(places)))
        return own + keys[len(own) :]

    def unseen(self, columns: RawColumns) -> Array:
        return (self.codes(columns) < 0) | (columns.look_up(self) < 0)

    def spell(self, columns: RawColumns, rows: Array) -> list[str]:
        gap = self.label(len(self.words))
        return [gap if word is None else word for word in columns.spell(self, rows)]

    @cached_property
    def _word_index(self) -> LevelIndex:
        from wgc_mpi.design.level_index import LevelIndex  # which imports Arrow

        return LevelIndex(self.words, self.rules)


@dataclass(frozen=True, eq=False)
class Hashed(OfWords):
    """`hash`: the CRC-32 of a value's lower-case spelling, modulo the number of buckets."""

    kind = "hash"

    buckets: int = 1

    def keys_of(self, words: Any) -> Array:
        spellings = (*(words if isinstance(words, list) else words.to_pylist()), "")
        keys = (b"" if w in MISSING_WORDS else label_key(w).encode() for w in spellings)
        return (np.fromiter(map(zlib.crc32, keys), np.int64) % self.buckets).astype(np.int32)

    def label(self, key: int) -> str:
        return str(key)

    def unseen(self, columns: RawColumns) -> Array:
        return np.zeros(len(columns), bool)  # New values are what hashing is for.


@dataclass(frozen=True, eq=False)
class OfNumbers(Factor):
    """A factor whose key follows from a number, and may change with that number's last digit.

    If training held its columns in float32, new rows are rounded alike to get the same levels.
    """

    in_float32: bool = False


@dataclass(frozen=True, eq=False)
class NumberLevels(OfNumbers):
    """`C` of numbers, which gives each value a level."""

    kind = "levels"

    def keys(self, columns: RawColumns) -> Array:
        return float_keys(columns.evaluate(self, in_float32=self.in_float32))

    def label(self, key: int) -> str:
        return self._spelled(floats_of([key]).item())

    @property
    def labels(self) -> list[str]:
        return list(map(self._spelled, floats_of(self.levels or []).tolist()))

    def _spelled(self, number: float) -> str:
        """Write a float32 as it was typed, so as 2.2 and not as 2.200000047683716."""
        is_rounded = self.in_float32 and number % 1 and to_float32(number).item() == number
        return spelled(float(str(np.float32(number))) if is_rounded else number)


@dataclass(frozen=True, eq=False)
class Bins(OfNumbers):
    """`cut`: the bins (a, b] between the edges, with an open one beyond each end."""

    kind = "bins"

    edges: Sequence[float] = ()

    def keys(self, columns: RawColumns) -> Array:
        """A value beyond the bins that training saw joins the nearest of them."""
        both = self.edges, columns.evaluate(self, in_float32=self.in_float32)
        edges, values = map(to_float32 if self.in_float32 else np.asarray, both)
        keys = np.searchsorted(edges, values)
        return keys.clip(self.levels[0], self.levels[-1]) if self.levels else keys

    def label(self, key: int) -> str:
        low, high = ["-inf", *map(spelled, self.edges), "inf"][key : key + 2]
        return f"({low}, {high}{')' if high == 'inf' else ']'}"
