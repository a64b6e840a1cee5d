"""Which blocks of rows a run trains on, and the factor on each block's loss."""

import numpy as np

from wgc_mpi.dataset.dataset import Dataset
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.runs.plan import Plan
from wgc_mpi.sketch.sampling import BlockSample, sample_blocks


def make_plan(dataset: Dataset, setup: Setup, server: Server) -> Plan:
    given, count, block_weights = setup.given, setup.block_count, setup.cluster.block_weights
    bounds = dataset.bounds(count)
    leverage, row_weight = dataset.block_totals(server, setup.row_order, bounds)
    own_weights = np.ones(count) if block_weights is None else block_weights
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
        sketch_rows = dataset.manifest.rows / given.rho
        factors = sample.paper_factors(sketch_rows) if setup.is_sampled else np.ones(count)
        factors = setup.family.paper_scale * factors
    factors = factors * own_weights[sample.blocks]
    return Plan(bounds, leverage / (leverage.sum() or 1), sample.blocks, sample.counts, factors)
