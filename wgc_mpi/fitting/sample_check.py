"""After a sampled fit: how much worse its model is on all rows than the best one would be.

Rows are drawn from all blocks, so mostly from those that were left out. One Newton step on them
says by how much the objective could fall. The draw's own noise adds to that, and is taken off.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from wgc_mpi.dataset.dataset import Dataset
from wgc_mpi.engine.server import Server
from wgc_mpi.fitting.plan import all_blocks
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.native.one_hot import one_hot_batch
from wgc_mpi.rows import EVERY_ROW, Array, Batch, join_batches
from wgc_mpi.solvers.newton import Newton
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

LARGE_SHARE = 0.03
_LEAST_BYTES, _MOST_BYTES = 32 << 20, 128 << 20
_NOISE_DRAWS = 4


def check_sample(
    dataset: Dataset, setup: Setup, server: Server, fit: Problem, theta: Array
) -> dict[str, Any]:
    """Return the summary's `sample_check` for the solution `theta` of the sampled problem `fit`.

    The excess loss is in the objective's units, and its share is of what the objective has above a
    perfect fit. The constant features vary in the data, but not in the sample.
    """
    everything = all_blocks(dataset, setup, server)
    size = int(checked_bytes(fit.costs.rows * dataset.row_bytes) / dataset.row_bytes) + 1
    size = EVERY_ROW if size >= dataset.manifest.rows else size
    parts = [
        p for p in dataset.draw(server, everything, size, int(setup.settings.seed) + 1) if len(p)
    ]
    drawn = one_hot_batch(join_batches(parts)).with_class_numbers(setup.classes)
    del parts
    moments = dataset.moments().divided(dataset.manifest.divide_by)
    constant = np.flatnonzero((moments.variance > 0) & (fit.moments.variance == 0)).tolist()

    problem = replace(fit, moments=moments).on_rows([drawn])
    excess, share = None, 1.0
    if (point := problem.evaluate(theta)).is_finite:
        least = float(drawn.weights_or_ones() @ fit.family.least_loss(drawn.targets))
        # Rounding is all that is left where the model fits every row.
        rounding = 1e-12 * abs(problem.evaluate(0 * theta).value - least)
        room = max(abs(point.value - least), rounding)
        excess = min(max(_excess(problem, drawn, point), 0), room)
        share = excess / (room or 1)
    return {
        "rows": len(drawn),
        "excess_loss": excess if excess is not None and np.isfinite(excess) else None,
        "excess_share": share,
        "constant_features": setup.feature_names(constant),
    }


def checked_bytes(sample_bytes: float) -> float:
    """Return how many bytes of rows are drawn to check the fit of a sample of this size."""
    return min(max(sample_bytes, _LEAST_BYTES), _MOST_BYTES)


def _excess(problem: Problem, drawn: Batch, point: Point) -> float:
    newton, noise = Newton(problem), 0.0
    newton.follow(point)
    gap = newton.next_step().gap
    # With these weights and random signs, a gradient has the variance that the draw gave to ours.
    spread = drawn.weights_or_ones() * np.sqrt(1 - drawn.sides["chances"])
    for seed in range(_NOISE_DRAWS if spread.any() else 0):
        signed = spread * np.random.default_rng(seed).choice([-1.0, 1.0], len(drawn))
        signed_rows = problem.under(Penalty()).on_rows([drawn.with_sides(weights=signed)])
        noise += newton.gap_of(signed_rows.evaluate(point.theta).gradient)
    return gap - noise / _NOISE_DRAWS
