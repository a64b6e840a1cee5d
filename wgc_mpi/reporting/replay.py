"""How long rounds would take under a code, given every worker's delays and paces."""

import numpy as np

from wgc_mpi.coding.code import GradientCode
from wgc_mpi.engine.rounds.round import lull_end
from wgc_mpi.engine.rounds.stealing import is_long_share
from wgc_mpi.reporting.timing import shares_of
from wgc_mpi.rows import Array

_PIECES_OVER_BALANCE = 1.5  # by which stealing misses a perfect balance, on the simulator


def mean_round_seconds(
    code: GradientCode, delays: Array, paces: Array, server_seconds: float
) -> float:
    """Return the mean time of a round, by playing one for each row of `delays` and `paces`.

    It is infinite if the code has to wait for a silent worker.
    """
    shares, busy_for, total = shares_of(code), np.zeros(code.workers), 0.0
    for delay, pace in zip(delays, paces, strict=True):
        wakes = busy_for + delay
        if code.steals_work:
            seconds = _stealing_round(code, wakes, pace, busy_for > 0)
        else:
            seconds = np.partition(wakes + shares * pace, code.needed - 1)[code.needed - 1]
        if seconds == np.inf:
            return np.inf
        total += seconds + server_seconds
        # Computing is cancelled when the round ends, but a delay runs its course. A worker that
        # was busy throughout got no new task.
        free_at = np.where(busy_for <= seconds, wakes, busy_for)
        busy_for = np.maximum(free_at - seconds - server_seconds, 0)
    return float(total / len(delays))


def _stealing_round(code: GradientCode, wakes: Array, pace: Array, is_busy: Array) -> float:
    """Return the later of two bounds: by each piece's soonest holder, and by all the work."""
    done, piece_seconds = wakes + pace, pace / code.pieces_a_share
    is_absent = is_busy & (wakes > done.min())
    is_long = is_long_share(pace.min(), code.workers)
    help_from = 0.0 if is_long else _drag_time(done[~is_absent], code.stragglers)
    owners, helpers = code.holders[:, 0], code.holders[:, 1:]
    places = 1 + np.arange(code.partitions) % code.pieces_a_share
    by_owner = wakes[owners] + places * piece_seconds[owners]
    starts = np.maximum(done[helpers], np.where(is_absent, 0, help_from)[owners, None])
    by_helper = (starts + piece_seconds[helpers]).min(axis=1)
    balanced = _balanced_time(wakes, pace, 0.0 if is_absent.any() else help_from)
    balanced += _PIECES_OVER_BALANCE * np.median(piece_seconds)
    return max(np.minimum(by_owner, by_helper).max(), min(balanced, done.max()))


def _balanced_time(wakes: Array, pace: Array, help_from: float) -> float:
    """Return when all shares are done, if each worker does its own and then anyone's."""
    moments = np.concatenate([wakes, wakes + pace, np.maximum(wakes + pace, help_from)])
    order = np.argsort(moments)[: np.isfinite(moments).sum()]
    if not len(order):
        return np.inf
    moments, rates = moments[order], np.concatenate([1 / pace, -1 / pace, 1 / pace])[order].cumsum()
    work = np.append(0, (rates[:-1] * np.diff(moments)).cumsum())
    last = np.searchsorted(work, len(wakes) * (1 - 1e-9)) - 1
    return moments[last] + (len(wakes) - work[last]) / max(rates[last], 1e-30)


def _drag_time(arrivals: Array, stragglers: int) -> float:
    """Return when the first long gap between replies makes the server ask for help."""
    times = np.sort(arrivals)
    are_few = np.arange(len(times), 0, -1) - 1 <= stragglers
    ends = np.where(are_few, lull_end(times, True), lull_end(times, False))[:-1]
    return ends[ends < times[1:]].min(initial=np.inf)
