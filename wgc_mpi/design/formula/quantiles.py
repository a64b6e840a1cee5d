"""Exact quantiles of rows that lie on many ranks, in bounded memory.

Each pass makes a histogram of the cells in which the wanted values lay after the last one. Two
passes are nearly always enough, and one is where the values are few.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wgc_mpi.glm.histogram import Histogram, float_keys, floats_of
from wgc_mpi.rows import Array

_CELLS = 1 << 16


class _Window(NamedTuple):
    """The keys among which a wanted value lies, and the number of rows below them."""

    least: int
    greatest: int
    below: int


_EVERYTHING = _Window(-(2**63), 2**63 - 1, 0)


@dataclass(frozen=True)
class QuantileSearch:
    """A search for the quantiles at some shares, which interpolate as `numpy.quantile` does."""

    shares: Sequence[float]
    rows: int = 0  # once they have been counted
    windows: Sequence[_Window] = (_EVERYTHING,)  # then one for each of `_ranks`

    @property
    def is_open(self) -> bool:
        """Whether another pass is needed."""
        return bool(self._open_windows())

    def tally(self, values: Array) -> list[Histogram]:
        """Count some rows for the next pass. The first pass also keeps their extremes."""
        keys = float_keys(values)
        parts = [keys[(w.least <= keys) & (keys <= w.greatest)] for w in self._open_windows()]
        if not self.rows:
            parts.append(np.array([keys.min(), keys.max()]))
        return [Histogram.of(part, most=_CELLS) for part in parts]

    def narrowed(self, tallies: Sequence[Histogram]) -> QuantileSearch:
        """Return the search after a pass whose tallies have been added up."""
        found, search = dict(zip(self._open_windows(), tallies, strict=False)), self
        if not self.rows:
            search = replace(self, rows=int(tallies[0].sums.sum()))
            ends = {0: int(tallies[1].cells[0]), search.rows - 1: int(tallies[1].cells[-1])}
            ends = {} if tallies[1].shift else ends
            known = {rank: _Window(key, key, rank) for rank, key in ends.items()}
            search = replace(search, windows=[known.get(r, _EVERYTHING) for r in search._ranks()])

        def narrow(window: _Window, rank: int) -> _Window:
            if window not in found:
                return window
            below = window.below + np.append(0, found[window].sums[0].cumsum())
            place = int(np.searchsorted(below, rank, "right")) - 1
            return _Window(*found[window].keys_in(place), int(below[place]))

        return replace(search, windows=list(map(narrow, search.windows, search._ranks())))

    def quantiles(self) -> list[float]:
        """Return the results of a search that has ended."""
        lower, upper = floats_of([window.least for window in self.windows]).reshape(2, -1)
        return (lower + self._places() % 1 * (upper - lower)).tolist()

    def _places(self) -> Array:
        return np.multiply(self.shares, self.rows - 1)

    def _ranks(self) -> list[int]:
        """List the rows, counted from the least, just below each quantile and then just above."""
        return np.append(np.floor(self._places()), np.ceil(self._places())).astype(int).tolist()

    def _open_windows(self) -> list[_Window]:
        return [window for window in dict.fromkeys(self.windows) if window.least < window.greatest]
