"""How long rounds would take under a code, given every worker's delays."""

import numpy as np
from scipy.ndimage import minimum_filter1d

from wgc_mpi.coding.code import Code
from wgc_mpi.reporting.timing import Timing, task_sizes
from wgc_mpi.rows import Array

# The server's rule for back-ups, in short: no reply for this much longer than the last one took.
_DRAG, _JITTER_SECONDS = 1.3, 1e-3


def mean_round_seconds(code: Code, timing: Timing, delays: Array) -> float:
    """Play a round for each row of delays. Infinite if the code has to wait for a silent worker."""
    sizes = task_sizes(code)
    work = sizes * timing.partition_seconds
    # Only `staggered` uses this: the s holders of a worker's back-ups share them out.
    backup_work = np.ceil(sizes / max(code.stragglers, 1)) * timing.partition_seconds
    busy_for, total = np.zeros(code.workers), 0.0
    for delay in delays:
        wakes = busy_for + delay
        if code.itemized:
            seconds = _staggered_round(code.stragglers, busy_for, wakes + work, backup_work, sizes)
        else:
            seconds = np.partition(wakes + work, code.needed - 1)[code.needed - 1]
        if seconds == np.inf:
            return np.inf
        total += seconds + timing.server_seconds
        # Computing is cancelled when the round ends, but a delay runs its course. A worker that
        # was busy throughout got no new task.
        free_at = np.where(busy_for <= seconds, wakes, busy_for)
        busy_for = np.maximum(free_at - seconds - timing.server_seconds, 0)
    return float(total / len(delays))


def _staggered_round(
    stragglers: int, busy_for: Array, done: Array, backup_work: Array, sizes: Array
) -> float:
    owns = sizes > 0
    # For each worker, when the first of the next s on the ring is free to stand in.
    helper_free = minimum_filter1d(
        np.append(done[1:], done[0]), stragglers, mode="wrap", origin=-(stragglers // 2)
    )
    # The share of a worker that is still busy with an older task is handed out at once.
    is_absent = busy_for > helper_free
    drags_at = _drag_time(done[owns & ~is_absent], stragglers)
    backup_done = np.where(is_absent, helper_free, np.maximum(helper_free, drags_at)) + backup_work
    return np.minimum(done, backup_done)[owns].max()


def _drag_time(arrivals: Array, stragglers: int) -> float:
    """The first lull among the last s arrivals."""
    last = np.sort(arrivals)[-stragglers - 1 :]
    deadlines = _DRAG * last + _JITTER_SECONDS
    return deadlines[:-1][deadlines[:-1] < last[1:]].min(initial=np.inf)
