"""Which blocks of rows a run trains on, and the factor on each block's loss."""

import numpy as np

from wgc_mpi.dataset.dataset import Blocks, Dataset
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.runs.plan import Plan
from wgc_mpi.sketch.sampling import sample_blocks, sample_by_leverage


def make_plan(dataset: Dataset, setup: Setup, server: Server) -> Plan:
    """Take all blocks, or with a `rho` above 1 draw the sample of them."""
    everything = all_blocks(dataset, setup, server)
    settings, bounds, count = setup.settings, everything.bounds, setup.block_count
    leverage, row_weight = dataset.block_totals(server, setup.row_order, bounds)
    shares = leverage / (leverage.sum() or 1)
    if not setup.is_sampled:
        return Plan(bounds, shares, everything.chosen, np.ones(count), everything.factors)

    mass = (1.0 if setup.sampling == "uniform" else leverage) * (
        everything.factors * row_weight > 0
    )
    draw = sample_by_leverage if setup.sampling == "leverage" else sample_blocks
    rng = np.random.default_rng(settings.seed)
    sample = draw(mass, setup.partitions, rng, weighted=not settings.unweighted)
    if settings.scaling == "normalized":
        factors = sample.normalized_factors()
    else:
        factors = sample.paper_factors(dataset.manifest.rows / settings.rho)
    factors = factors * everything.factors[sample.blocks]
    return Plan(bounds, shares, sample.blocks, sample.counts, factors)


def all_blocks(dataset: Dataset, setup: Setup, server: Server) -> Blocks:
    """Return all blocks, with the factors that they have in the objective of all rows."""
    count, block_weights = setup.block_count, setup.block_weights
    bounds = dataset.bounds(count)
    _, row_weight = dataset.block_totals(server, setup.row_order, bounds)
    own_weights = np.ones(count) if block_weights is None else block_weights
    if not (total := own_weights @ row_weight):
        raise InputError("--partition-weights leaves no row with any weight")
    scale = 1 / total if setup.settings.scaling == "normalized" else setup.family.paper_scale
    return Blocks(setup.row_order, bounds, np.arange(count), scale * own_weights)
