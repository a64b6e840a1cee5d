"""A seeded permutation of the rows, of which any rank can work out any part."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wgc_mpi.dataset.layout import Layout
from wgc_mpi.rows import Array


@dataclass(frozen=True)
class Shuffle:
    """A permutation that gives each of `count` rows a place. The test rows have the last places.

    It is a Feistel network on a square grid; the few results beyond `count` go round again.
    """

    count: int
    layout: Layout

    def places_of(self, rows: Array) -> Array:
        """Return the place that each of these rows has after the shuffle."""
        return self._permute(rows, is_forward=True)

    def rows_at(self, places: Array) -> Array:
        """Return the row that the shuffle puts at each of these places."""
        return self._permute(places, is_forward=False)

    def test_rows_among(self, start: int, stop: int) -> Array:
        """Return the test rows from `start` to `stop`, ascending and counted from `start`."""
        training = self.count - self.layout.test_rows
        if self.layout.test_rows > 8 * (stop - start):
            return np.flatnonzero(self.places_of(np.arange(start, stop)) >= training)
        first, end = np.searchsorted(self._test_rows, [start, stop])
        return self._test_rows[first:end] - start

    def __getstate__(self) -> dict[str, object]:
        return {"count": self.count, "layout": self.layout}

    @cached_property
    def _test_rows(self) -> Array:
        return np.sort(self.rows_at(np.arange(self.count - self.layout.test_rows, self.count)))

    @cached_property
    def _shifts(self) -> Array:
        """For each of the network's rounds, how far each value of one half moves the other."""
        side = np.uint64(math.isqrt(self.count - 1) + 1)
        keys = np.random.SeedSequence(self.layout.seed).generate_state(8, np.uint64)
        halves = np.arange(side, dtype=np.uint64)
        return ((_mix(halves + keys[:, None]) >> np.uint64(1)) % side).astype(np.uint32)

    def _permute(self, numbers: Array, *, is_forward: bool) -> Array:
        if not (self.layout.shuffle and len(numbers)):
            return numbers
        side = self._shifts.shape[1]
        wrap, high = np.uint32(side), numbers // side
        left, right = high.astype(np.uint32), (numbers - high * side).astype(np.uint32)
        # Unsigned numbers wrap round, so the smaller of two candidates is the remainder.
        if is_forward:
            for shifts in self._shifts:
                moved = left + shifts.take(right)
                left, right = right, np.minimum(moved, moved - wrap)
        else:
            for shifts in self._shifts[::-1]:
                moved = right - shifts.take(left)
                left, right = np.minimum(moved, moved + wrap), left
        results = left.astype(np.int64) * side + right
        beyond = np.flatnonzero(results >= self.count)
        results[beyond] = self._permute(results[beyond], is_forward=is_forward)
        return results


def _mix(bits: Array) -> Array:
    """Scramble bits with the finaliser of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
