"""Which blocks of rows a run trains on, and the factor on each block's loss."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from wgc_mpi.cluster.protocol import Holding
from wgc_mpi.dataset.store import Block, Dataset, Order
from wgc_mpi.errors import InputError
from wgc_mpi.rows import Array, even_bounds
from wgc_mpi.run.setup import Setup
from wgc_mpi.sketch.sampling import BlockSample, sample_blocks


@dataclass(frozen=True)
class Plan:
    """The data term is the sum over the partitions j of factors[j] times the summed loss of j."""

    bounds: Array  # of all K blocks, in the order of `row_order`
    leverage: Array  # each block's share of the total
    blocks: Array  # the block that each partition is
    counts: Array  # how often it was drawn
    factors: Array

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Plan":
        return cls(**{field.name: arrays[field.name] for field in fields(cls)})

    @property
    def rows(self) -> int:
        return int(np.diff(self.bounds)[self.blocks].sum())

    def holdings(self, order: Order) -> list[Holding]:
        return [
            Holding(j, Block(order, int(self.bounds[b]), int(self.bounds[b + 1])), float(factor))
            for j, (b, factor) in enumerate(zip(self.blocks, self.factors, strict=True))
        ]

    def row_factors(self, places: Array) -> Array:
        """The factor on the rows at these places; zero outside the sample."""
        by_block = np.zeros(len(self.leverage))
        by_block[self.blocks] = self.factors
        return by_block[_block_of(self.bounds, places)]


def row_order(setup: Setup) -> Order:
    if setup.is_sampled:
        return "sorted" if setup.blocks == "sorted" else "shuffled"
    # The plain sum of all partitions is the same however the rows are cut.
    is_plain_sum = setup.block_weights is None and setup.given.code != "ignore"
    return "stored" if is_plain_sum else "shuffled"


def make_plan(dataset: Dataset, setup: Setup) -> Plan:
    given, count, rows = setup.given, setup.block_count, dataset.manifest.rows
    bounds = even_bounds(rows, count)
    leverage, row_weight = np.zeros((2, count))
    for places, scores, weights in dataset.row_table(row_order(setup)):
        blocks = _block_of(bounds, places)
        leverage += np.bincount(blocks, scores, count)
        row_weight += np.bincount(blocks, weights, count)
    own_weights = np.ones(count) if setup.block_weights is None else setup.block_weights
    if not own_weights @ row_weight:
        raise InputError("--partition-weights leaves no row with any weight")

    if setup.is_sampled:
        mass = (leverage if given.sampling == "leverage" else 1.0) * (own_weights > 0)
        rng = np.random.default_rng(given.seed)
        sample = sample_blocks(mass, setup.partitions, rng, weighted=not given.unweighted)
    else:
        sample = BlockSample(np.arange(count), np.ones(count), np.full(count, 1 / count))

    if given.scaling == "normalized":
        factors = sample.normalized_factors() / (own_weights @ row_weight)
    else:
        factors = sample.paper_factors(rows / given.rho) if setup.is_sampled else np.ones(count)
        if setup.loss.name == "squared":
            factors = 2 * factors  # the paper's loss has no 1/2
    factors = factors * own_weights[sample.blocks]
    return Plan(bounds, leverage / leverage.sum(), sample.blocks, sample.counts, factors)


def _block_of(bounds: Array, places: Array) -> Array:
    return np.searchsorted(bounds, places, "right") - 1
