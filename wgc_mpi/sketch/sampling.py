"""Weighted block sampling: draw with replacement until k distinct blocks have come up."""

from dataclasses import dataclass

import numpy as np

from wgc_mpi.rows import Array

_LARGEST_POISSON_MEAN = 1e18  # NumPy's limit; the spread is a billionth of the mean there
# A feature that varies in one block alone adds 1 to that block's leverage.
_OWN_FEATURE = 0.5


@dataclass(frozen=True)
class BlockSample:
    """The distinct blocks that were drawn, from which each one's factor on its loss follows."""

    blocks: Array  # ascending
    counts: Array  # how often each was drawn; 0 if it was taken for certain
    probabilities: Array  # in one draw

    def normalized_factors(self) -> Array:
        """Return count / (m Pi) for m draws. So weighted, the losses estimate the full sum."""
        expected = self.counts.sum() * self.probabilities
        return np.divide(self.counts, expected, np.ones(len(self.blocks)), where=self.counts > 0)

    def paper_factors(self, sketch_rows: float) -> Array:
        """Return count / (r Pi), the square of the paper's row scaling."""
        return self.counts / (sketch_rows * self.probabilities)


def sample_blocks(
    mass: Array,
    distinct: int,
    rng: np.random.Generator,
    *,
    weighted: bool = True,
    is_unbiased: bool = False,
) -> BlockSample:
    """Draw blocks in proportion to their mass. If too few have any, all of those are taken.

    The paper stops at the last new block, which biases the factors. With `is_unbiased`, drawing
    goes on until just before the next new one (Pathak's estimator).

    Drawing one by one could take for ever when a block has nearly all the mass. Instead, let each
    block come up as a Poisson process whose rate is its probability: the same law, in O(K log K).
    """
    probabilities = mass / mass.sum()
    with np.errstate(divide="ignore", over="ignore"):
        first_seen = rng.exponential(size=len(mass)) / probabilities
    order, possible = np.argsort(first_seen), int(np.isfinite(first_seen).sum())
    blocks = np.sort(order[: min(distinct, possible)])
    if not weighted:
        return BlockSample(blocks, np.ones(len(blocks)), probabilities[blocks])
    end = first_seen[order[min(distinct + is_unbiased, possible) - 1]]
    expected = probabilities[blocks] * (end - first_seen[blocks])
    drawn = rng.poisson(np.minimum(expected, _LARGEST_POISSON_MEAN))
    repeats = np.where(expected < _LARGEST_POISSON_MEAN, drawn, expected)
    return BlockSample(blocks, 1 + repeats, probabilities[blocks])


def sample_by_leverage(
    leverage: Array, distinct: int, rng: np.random.Generator, *, weighted: bool = True
) -> BlockSample:
    """Take the heavy blocks for certain, and draw the rest without bias."""
    certain = _heavy_blocks(leverage, distinct)
    rest = leverage.copy()
    rest[certain] = 0
    nothing = np.zeros(len(certain))
    if not rest.any():
        return BlockSample(np.sort(certain), nothing, nothing)
    drawn = sample_blocks(rest, distinct - len(certain), rng, weighted=weighted, is_unbiased=True)
    order = np.argsort(blocks := np.concatenate([certain, drawn.blocks]))
    counts, chances = (np.append(nothing, a)[order] for a in (drawn.counts, drawn.probabilities))
    return BlockSample(blocks[order], counts, chances)


def sample_strata(mass: Array, strata: int, rng: np.random.Generator) -> Array:
    """Draw one block of each stratum by its mass, and return every block's factor, 1 / chance or 0.

    Block b is in stratum b modulo `strata`, so blocks that are sorted by mass give equal strata.
    """
    table = np.append(mass, np.zeros(-len(mass) % strata)).reshape(-1, strata)
    running, columns = table.cumsum(axis=0), np.arange(strata)
    rows = (running > rng.random(strata) * running[-1]).argmax(axis=0)
    factors, drawn = np.zeros(table.shape), table[rows, columns]
    factors[rows, columns] = np.divide(running[-1], drawn, np.zeros(strata), where=drawn > 0)
    return factors.ravel()[: len(mass)]


def _heavy_blocks(leverage: Array, distinct: int) -> Array:
    """Return the blocks that would be drawn at least once on average (Larsen and Kolda).

    Among many features, a rare one makes no block that heavy. So the heaviest is also taken if it
    stands out as one that has a feature to itself.
    """
    order = np.argsort(-leverage, kind="stable")
    falling = leverage[order]
    if (possible := np.count_nonzero(falling)) <= distinct:
        return order[:possible]
    left = falling[::-1].cumsum()[::-1][: distinct - 1]
    is_heavy = (distinct - np.arange(distinct - 1)) * falling[: distinct - 1] >= left
    is_heavy[:1] |= falling[0] - falling[1] >= _OWN_FEATURE
    return order[: np.append(is_heavy, False).argmin()]
