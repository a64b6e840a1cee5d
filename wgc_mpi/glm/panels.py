"""The packed form in which a symmetric matrix is sent."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wgc_mpi.rows import Array


@dataclass(frozen=True)
class Panels:
    """The layout of a symmetric matrix's upper half, in panels of rows that BLAS can fill."""

    order: int

    @cached_property
    def _firsts(self) -> range:
        return range(0, self.order, 256 if self.order > 1024 or self.order <= 256 else 128)

    @cached_property
    def starts(self) -> Array:
        """The array for which entry (a, b), with b >= a, lies at `starts[a] + b`."""
        firsts = np.arange(self.order) // self._firsts.step * self._firsts.step
        lengths = self.order - firsts
        return lengths.cumsum() - lengths - firsts

    @property
    def size(self) -> int:
        """The length of the packed matrix."""
        return int(self.starts[-1]) + self.order

    def __iter__(self) -> Iterator[tuple[slice, slice]]:
        """Yield each panel's rows and its place. Its columns start with its first row."""
        for first in self._firsts:
            end = min(first + self._firsts.step, self.order)
            start = int(self.starts[first]) + first
            yield slice(first, end), slice(start, start + (end - first) * (self.order - first))

    def select(self, packed: Array, chosen: Array) -> Array:
        """Return the packed form of the smaller matrix that has these ascending variables."""
        places = self.starts[np.minimum.outer(chosen, chosen)] + np.maximum.outer(chosen, chosen)
        cuts = (places[rows, rows.start :].ravel() for rows, _ in Panels(len(chosen)))
        return packed[np.concatenate(list(cuts))]

    def diagonal(self, packed: Array) -> Array:
        """Return the diagonal of each matrix that is packed along the last axis."""
        return packed[..., self.starts + np.arange(self.order)]

    def last_column(self, packed: Array) -> Array:
        """Return the last column of each matrix that is packed along the last axis."""
        return packed[..., self.starts + self.order - 1]
