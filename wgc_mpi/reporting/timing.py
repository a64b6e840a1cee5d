"""Split the logged reply times into computing, which a code changes, and delay, which it does not.

Every task is logged when it ends, even if its round is long over. So a worker's tasks are a fair
sample of its delays, however few of its replies were used. Only its last task may be cut short.
"""

from dataclasses import dataclass

import numpy as np

from wgc_mpi.coding.code import Code
from wgc_mpi.reporting.history import History, Replies
from wgc_mpi.reporting.runs import Run
from wgc_mpi.rows import Array


@dataclass(frozen=True)
class Timing:
    partition_seconds: float  # to compute one partition
    server_seconds: float  # of each round, to hand out the tasks and decode
    delays: list[Array]  # a sample for each worker; infinite for one that is lost or never answered

    @property
    def silent_workers(self) -> int:
        return sum(bool(np.isinf(sample[0])) for sample in self.delays)

    def draw(self, rounds: int, rng: np.random.Generator) -> Array:
        """Rounds x workers. Samples are dealt like cards, so that a rare long delay comes up."""
        decks = (rng.choice(d, min(rounds, len(d)), replace=False) for d in self.delays)
        return np.stack([rng.permutation(np.resize(deck, rounds)) for deck in decks], axis=1)


def task_sizes(code: Code) -> Array:
    """How many partitions each worker computes in a round without stragglers."""
    computed = code.holders[:, 0] if code.itemized else code.holders.ravel()
    return np.bincount(computed, minlength=code.workers)


def measure_timing(run: Run, code: Code) -> Timing:
    history, sizes, asked = run.history, task_sizes(code), run.asked
    used, late = (r.where(history.is_typical[r.rounds]) for r in (history.used, history.late))
    server_seconds = _server_seconds(history, used)
    used = used.where(asked[used.workers])
    partition_seconds = _partition_seconds(history, used, sizes)
    work = sizes * partition_seconds

    used_delays = used.seconds - work[used.workers]
    if code.itemized:
        used_delays = _without_backups(used_delays, _may_include_backups(run, used, code))
    # A task that outlived its round by more than a partition was cancelled before it began.
    usual_round = np.median(history.round_seconds[history.is_typical])
    never_began = late.seconds > usual_round + partition_seconds
    late_delays = late.seconds - np.where(never_began, 0, work[late.workers])

    delays = np.concatenate([used_delays, late_delays]).clip(min=0)
    workers = np.concatenate([used.workers, late.workers])
    ends = np.bincount(workers, minlength=code.workers).cumsum()
    samples = np.split(delays[workers.argsort(kind="stable")], ends[:-1])
    silences = history.time[-1] - history.time[history.last_heard(code.workers)]
    for worker, is_lost in enumerate(run.lost):
        if is_lost or (asked[worker] and not len(samples[worker])):
            samples[worker] = np.array([np.inf])
        elif not asked[worker]:
            samples[worker] = delays  # untried, so taken to be like the others
        else:
            samples[worker] = _with_open_task(samples[worker], silences[worker] - usual_round)
    return Timing(partition_seconds, server_seconds, samples)


def _server_seconds(history: History, used: Replies) -> float:
    slowest = np.zeros(len(history), used.seconds.dtype)
    np.maximum.at(slowest, used.rounds, used.seconds)
    return max(float(np.median((history.round_seconds - slowest)[history.is_typical])), 0.0)


def _partition_seconds(history: History, used: Replies, sizes: Array) -> float:
    """The lesser of two upper bounds: the busiest worker's computing, and the prompt replies."""
    busiest = np.quantile(history.compute_seconds[history.is_typical], 0.1) / sizes.max()
    working = used.where(sizes[used.workers] > 0)
    each = working.seconds / sizes[working.workers]
    return float(min(busiest, np.quantile(each, 0.1)) if len(each) else busiest)


def _may_include_backups(run: Run, used: Replies, code: Code) -> Array:
    """The replies of those who back up a worker that missed the round or began it busy."""
    late, rounds = run.history.late, len(run.history)
    absent = np.tile(run.asked, (rounds, 1))
    absent[used.rounds, used.workers] = False
    absent[late.rounds, late.workers] = True
    # Each worker backs up the s before it, on a ring.
    ring = np.hstack([absent[:, code.workers - code.stragglers :], absent])
    so_far = np.pad(ring.cumsum(axis=1, dtype=np.int32), ((0, 0), (1, 0)))
    return (
        so_far[used.rounds, used.workers + code.stragglers + 1] > so_far[used.rounds, used.workers]
    )


def _without_backups(delays: Array, is_bound: Array) -> Array:
    """Replace each delay that is only an upper bound with a known one below it."""
    known = np.sort(delays[~is_bound])
    if not len(known):
        known = np.sort(delays)[: len(delays) // 2 + 1]  # at least the prompt half did no back-up
    below = np.searchsorted(known, delays, "right")
    picks = (np.random.default_rng(0).random(len(delays)) * below).astype(int)
    return np.where(is_bound & (below > 0), known[picks], delays)


def _with_open_task(delays: Array, seconds_so_far: float) -> Array:
    """A task still open at the end counts like the worker's longer ones, or else as it stands."""
    if seconds_so_far <= 0:
        return delays
    longer = delays[delays > seconds_so_far]
    return np.append(delays, longer.mean() if len(longer) else seconds_so_far)
