"""`--resample`: the workers hold all blocks, and each round weights a fresh sample of them."""

import numpy as np

from wgc_mpi.fitting.setup import Setup
from wgc_mpi.rows import Array
from wgc_mpi.runs.plan import Plan
from wgc_mpi.sketch.sampling import sample_strata

_FULL_ROUND_SHARE = 0.1  # of the work, for the rounds on all rows that test the tolerance


def rounds_between_tests(setup: Setup) -> int:
    """Return how many iterations lie between rounds on all rows, or 0 for no such rounds."""
    return round(setup.settings.rho / _FULL_ROUND_SHARE) if setup.settings.tol else 0


def draw_factors(setup: Setup, plan: Plan, iteration: int) -> Array:
    """Draw each block's factor, from the seed and the iteration alone so that a resume agrees."""
    mass = (plan.factors > 0) * (1.0 if setup.sampling == "uniform" else plan.leverage)
    rng = np.random.default_rng([int(setup.settings.seed), iteration])
    return plan.factors * sample_strata(mass, setup.partitions, rng)


def arrange_blocks(setup: Setup) -> Array:
    """Return each partition's block, in an order that gives all workers as much of a sample."""
    code = setup.first_code(count := setup.block_count)
    workers = code.holders[:, :1] if code.steals_work else np.sort(code.holders)
    blocks = np.empty(count, np.intp)
    blocks[np.lexsort(workers.T)] = np.argsort(np.arange(count) % setup.partitions, kind="stable")
    return blocks
