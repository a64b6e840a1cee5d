"""The rows that rank 0 reads for itself, to precondition with or to choose a step."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wgc_mpi.dataset.store import Dataset
from wgc_mpi.files import chunk_rows
from wgc_mpi.rows import Array, Batch
from wgc_mpi.run.plan import Plan, row_order
from wgc_mpi.run.setup import Setup
from wgc_mpi.sketch.preconditioner import sample_size

_GOLDEN = (5**0.5 - 1) / 2
_FEWEST_RUNS = 500


def draw_row_sample(dataset: Dataset, setup: Setup, plan: Plan) -> Batch:
    """Rows of the plan, weighted so that their summed loss estimates its data term.

    A row's chance follows half its leverage and half its weight. Neighbours in a shard have about
    the same leverage and nothing else in common, so they are drawn in runs, which read quickly.
    """
    manifest = dataset.manifest
    row_bytes = manifest.file_bytes / manifest.rows
    size = sample_size(plan.rows, manifest.schema.width, row_bytes)
    run = max(1, min(chunk_rows(row_bytes), size // _FEWEST_RUNS))

    def importances() -> Iterator[tuple[Array, Array, Array]]:
        for places, leverage, weights in dataset.row_table(row_order(setup)):
            factors = plan.row_factors(places)
            importance = leverage / manifest.rank + weights / manifest.total_weight
            yield factors * importance, factors, weights

    total = sum(importance.sum() for importance, _, _ in importances())
    # Evenly spread numbers in place of random ones keep the sample's size and make-up steady.
    position = np.random.default_rng(setup.given.seed).random()
    selection, sample_weights = [], []
    for shard, (importance, factors, weights) in enumerate(importances()):
        chances = np.minimum(size * importance / total, 1) if total else np.zeros(len(weights))
        luck = (position + _GOLDEN * (1 + np.arange(len(chances)) // run)) % 1
        chosen, position = np.flatnonzero(luck < chances), luck[-1]
        selection.append((shard, chosen))
        sample_weights.append((factors * weights)[chosen] / chances[chosen])
    if not any(len(chosen) for _, chosen in selection):  # bad luck among very few rows
        selection, sample_weights = [(0, np.zeros(1, np.intp))], [np.ones(1)]
    batch = dataset.read(selection, classes=setup.classifies)
    return replace(batch, weights=np.concatenate(sample_weights))
