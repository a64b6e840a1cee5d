"""Sums by cell, which add up to the same histogram however the rows were split.

A row's *key* is an int64, and its cell is the key without its last `shift` bits. The shift is the
least that leaves at most so many cells with rows. Cells nest, so no range has to be known
beforehand, and an outlier takes one cell without widening the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from wgc_mpi.rows import Array

EVERY_KEY = 2**62  # as the most cells, it gives each key its own


def float_keys(values: Array) -> Array:
    """Return keys that sort as these numbers do. Their cells have a fixed relative width."""
    return _flipped((np.asarray(values, np.float64) + 0.0).view(np.int64))


def floats_of(keys: Sequence[int] | Array) -> Array:
    """Undo `float_keys`."""
    return _flipped(np.asarray(keys, np.int64)).view(np.float64)


def _flipped(bits: Array) -> Array:
    return bits ^ ((bits >> 63) & (2**63 - 1))


@dataclass(frozen=True, eq=False)
class Histogram:
    """The cells that have rows, ascending, and a row of `sums` for each thing that is added."""

    most: int = EVERY_KEY
    shift: int = 0
    cells: Array = field(default_factory=lambda: np.empty(0, np.int64))
    sums: Array = field(default_factory=lambda: np.empty((1, 0)))

    @classmethod
    def of(cls, keys: Array, values: Array | None = None, most: int = EVERY_KEY) -> Histogram:
        """Add up each row of `values` by cell, or without any count the rows."""
        keys = keys.astype(np.int64, copy=False)
        if not len(keys):
            return cls(most)
        if values is None:
            return cls._of_sorted(np.sort(keys), np.ones((1, len(keys))), most, 0)
        return cls._of_sorted(keys[order := keys.argsort()], values[:, order], most, 0)

    def __add__(self, other: Histogram) -> Histogram:
        if not (len(self.cells) and len(other.cells)):
            return self if len(self.cells) else other
        shift = max(self.shift, other.shift)
        cells = np.concatenate([each.cells >> (shift - each.shift) for each in (self, other)])
        order, sums = cells.argsort(kind="stable"), np.hstack([self.sums, other.sums])
        return self._of_sorted(cells[order], sums[:, order], self.most, shift)

    def keys_in(self, place: int) -> tuple[int, int]:
        """Return the least and the greatest key that the cell at this place stands for."""
        cell = int(self.cells[place])
        return cell << self.shift, ((cell + 1) << self.shift) - 1

    @classmethod
    def _of_sorted(cls, cells: Array, sums: Array, most: int, shift: int) -> Histogram:
        # Two neighbours share a cell once the highest bit in which they differ is gone.
        differences, more = (cells[1:] ^ cells[:-1]).view(np.uint64), 0
        if np.count_nonzero(differences) >= most:
            more = int(np.partition(differences, -most)[-most]).bit_length()
        starts = np.append(0, 1 + np.flatnonzero(differences >> np.uint64(more)))
        return cls(most, shift + more, cells[starts] >> more, np.add.reduceat(sums, starts, axis=1))
