"""A symmetric matrix as it travels: its upper half, in panels of rows that BLAS can fill."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wgc_mpi.rows import Array


@dataclass(frozen=True)
class Panels:
    order: int

    @cached_property
    def _firsts(self) -> range:
        return range(0, self.order, 256 if self.order > 1024 or self.order <= 256 else 128)

    @cached_property
    def starts(self) -> Array:
        """Entry (a, b) is at `starts[a] + b`, where b >= a."""
        firsts = np.arange(self.order) // self._firsts.step * self._firsts.step
        lengths = self.order - firsts
        return lengths.cumsum() - lengths - firsts

    @property
    def size(self) -> int:
        return int(self.starts[-1]) + self.order

    def __iter__(self) -> Iterator[tuple[slice, slice]]:
        """Each panel's rows, and where it lies. Its columns start with its first row."""
        for first in self._firsts:
            end = min(first + self._firsts.step, self.order)
            start = int(self.starts[first]) + first
            yield slice(first, end), slice(start, start + (end - first) * (self.order - first))

    def select(self, packed: Array, chosen: Array) -> Array:
        """The panels of the smaller matrix that has these ascending variables."""
        places = self.starts[np.minimum.outer(chosen, chosen)] + np.maximum.outer(chosen, chosen)
        cuts = (places[rows, rows.start :].ravel() for rows, _ in Panels(len(chosen)))
        return packed[np.concatenate(list(cuts))]

    def diagonal(self, packed: Array) -> Array:
        return packed[..., self.starts + np.arange(self.order)]

    def last_column(self, packed: Array) -> Array:
        return packed[..., self.starts + self.order - 1]
