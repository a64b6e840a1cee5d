"""Weighted block sampling: draw with replacement until k distinct blocks have come up."""

from dataclasses import dataclass

import numpy as np

from wgc_mpi.rows import Array

_LARGEST_POISSON_MEAN = 1e18  # NumPy's limit; the spread is a billionth of the mean there


@dataclass(frozen=True)
class BlockSample:
    blocks: Array  # ascending
    counts: Array  # how often each was drawn
    probabilities: Array

    def normalized_factors(self) -> Array:
        """count / (m Pi): with these on the blocks' losses, their sum estimates the full sum."""
        return self.counts / (self.counts.sum() * self.probabilities)

    def paper_factors(self, sketch_rows: float) -> Array:
        """count / (r Pi), the square of the paper's row scaling."""
        return self.counts / (sketch_rows * self.probabilities)


def sample_blocks(
    mass: Array, distinct: int, rng: np.random.Generator, *, weighted: bool = True
) -> BlockSample:
    """Draw blocks in proportion to their mass. If too few have any, all of those are taken.

    Drawing one by one could take for ever when a block has nearly all the mass. Instead, let each
    block come up as a Poisson process whose rate is its probability: the same law, in O(K log K).
    """
    probabilities = mass / mass.sum()
    with np.errstate(divide="ignore", over="ignore"):
        first_seen = rng.exponential(size=len(mass)) / probabilities
    distinct = min(distinct, int(np.isfinite(first_seen).sum()))
    blocks = np.sort(np.argsort(first_seen)[:distinct])
    if not weighted:
        return BlockSample(blocks, np.ones(distinct), probabilities[blocks])
    expected = probabilities[blocks] * (first_seen[blocks].max() - first_seen[blocks])
    drawn = rng.poisson(np.minimum(expected, _LARGEST_POISSON_MEAN))
    repeats = np.where(expected < _LARGEST_POISSON_MEAN, drawn, expected)
    return BlockSample(blocks, 1 + repeats, probabilities[blocks])
