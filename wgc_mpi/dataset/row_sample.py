"""Choosing the rows that rank 0 keeps, to precondition with or to choose a step.

Evenly spread numbers in place of random ones keep the sample's size and make-up steady, and take it
from across the whole data however that is sorted.
"""

from dataclasses import dataclass

import numpy as np

from wgc_mpi.dataset.dataset import Blocks, block_of
from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.rows import Array

_GOLDEN = (5**0.5 - 1) / 2


def quasi_random(first: int, count: int, seed: int, run: int = 1) -> Array:
    """Return a number in [0, 1) for each of `count` rows from `first` on.

    They follow the golden-ratio sequence, and each is repeated for `run` rows.
    """
    start = (seed * 2**0.5) % 1
    points = start + _GOLDEN * (np.arange(first + run, first + run + count) // run)
    return points - np.floor(points)


def totals_by_block(bounds: Array, places: Array, leverage: Array, weights: Array) -> Array:
    """Return the blocks' sums of leverage and of weight, as two rows."""
    blocks = block_of(bounds, places)
    return np.stack([np.bincount(blocks, v, len(bounds) - 1) for v in (leverage, weights)])


@dataclass(frozen=True)
class LeverageDraw:
    """A Poisson sample, in which a row's chance follows half its leverage and half its weight."""

    blocks: Blocks
    leverage_rate: float
    weight_rate: float
    seed: int
    run: int

    @classmethod
    def of(
        cls, manifest: Manifest, blocks: Blocks, totals: Array, size: int, seed: int, run: int = 1
    ) -> "LeverageDraw":
        """Set the rates so that about `size` rows are drawn from the chosen blocks."""
        shares = 1 / np.array([manifest.rank, manifest.total_weight], np.float64)
        total = shares @ totals[:, blocks.chosen] @ blocks.factors
        leverage_rate, weight_rate = shares * (size / total if total else 0)
        return cls(blocks, leverage_rate, weight_rate, seed, run)

    def choose(
        self, first: int, places: Array, leverage: Array, weights: Array
    ) -> tuple[Array, Array, Array]:
        """Draw among the rows from `first` on, and return their numbers, weights and chances.

        A drawn row's weight is divided by its chance, so that the sample's loss is unbiased.
        """
        factors = self.blocks.row_factors(places)
        importance = self.leverage_rate * leverage + self.weight_rate * weights
        chances = np.minimum(factors * importance, 1)
        chosen = np.flatnonzero(quasi_random(first, len(places), self.seed, self.run) < chances)
        return chosen, (factors * weights)[chosen] / chances[chosen], chances[chosen]
