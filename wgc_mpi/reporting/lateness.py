"""Who was late in which round, on a grid coarse enough to draw."""

from dataclasses import dataclass

import numpy as np

from wgc_mpi.reporting.runs import Run
from wgc_mpi.rows import Array, even_bounds

STATES = ("on time", "slow, waited for", "late, left out", "lost")
_MOST_COLUMNS, _MOST_ROWS = 300, 200


@dataclass(frozen=True)
class Lateness:
    """The share of rounds that the workers spent in each of `STATES`."""

    cells: Array  # workers x rounds x STATES: the share of each state, with neighbours merged
    by_worker: Array  # workers x STATES


def measure_lateness(run: Run) -> Lateness:
    """Give each worker one of `STATES` in each round, and merge neighbouring cells."""
    history, workers, used = run.history, run.workers, run.history.used
    bounds = even_bounds(len(history), min(len(history), _MOST_COLUMNS))
    widths = np.diff(bounds)
    cell = used.workers.astype(np.int64) * len(widths)
    cell += np.repeat(np.arange(len(widths)), widths)[used.rounds]

    def count(cells: Array) -> Array:
        return np.bincount(cells, minlength=workers * len(widths)).reshape(workers, -1)

    usual = np.median(used.seconds) if len(used.seconds) else 0.0
    slow = count(cell[used.seconds > 2 * usual + 1e-3])
    lost_from = np.where(run.lost, history.last_heard(workers) + 1, len(history))
    lost = np.clip(bounds[1:] - lost_from[:, None], 0, widths)
    left_out = (widths - count(cell) - lost) * run.asked[:, None]
    counts = np.stack([widths - slow - left_out - lost, slow, left_out, lost], axis=-1)

    merged = np.add.reduceat(counts, even_bounds(workers, min(workers, _MOST_ROWS))[:-1])
    return Lateness(merged / merged.sum(axis=-1, keepdims=True), counts.sum(axis=1) / len(history))
