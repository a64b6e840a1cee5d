"""A run's timings as a trace, for `--delay trace:FILE`."""

import numpy as np

from wgc_mpi.reporting.runs import Run
from wgc_mpi.reporting.timing import shares_of, split_tasks
from wgc_mpi.runs.round_log import join_numbers


def trace_of(run: Run) -> str:
    """Return CSV text with the seconds that a share took each worker, delay included.

    It has a line for each round that brought only a gradient. A task that was cancelled counts for
    as long as it lasted. In a round that a worker missed, its next task stands in, or else its
    silence until the end.
    """
    history, shares = run.history, np.ones(run.workers)
    if run.outcome:
        shares[: run.outcome.code.workers] = shares_of(run.outcome.code)
    tasks = split_tasks(history, shares)
    paces = np.where(np.isnan(tasks.paces), tasks.usual_paces[tasks.rounds], tasks.paces)
    table = np.full((len(history) + 1, run.workers), np.nan)
    np.fmax.at(table, (tasks.rounds, tasks.workers), tasks.delays + paces)
    usual = np.median(tasks.usual_paces)
    table[-1] = np.maximum(np.where(run.asked, run.silences, 0), usual)
    for row in reversed(range(len(history))):
        table[row] = np.where(np.isnan(table[row]), table[row + 1], table[row])
    is_kept = history.curvature == history.curvature.min()
    return "".join(join_numbers(row, 6).replace(" ", ",") + "\n" for row in table[:-1][is_kept])
