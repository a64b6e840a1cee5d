"""Split the logged reply times into computing, which a code changes, and delay, which it does not.

Every task is logged when it ends, even if its round is long over. So a worker's tasks are a fair
sample of its delays, however few of its replies were used. Only its last task may be cut short.
"""

from dataclasses import dataclass, replace

import numpy as np

from wgc_mpi.coding.code import GradientCode
from wgc_mpi.reporting.history import History, Replies
from wgc_mpi.reporting.runs import Run
from wgc_mpi.rows import Array


@dataclass(frozen=True)
class Tasks:
    """The workers' tasks, with an entry for each, whether its reply was used or late."""

    rounds: Array
    workers: Array
    delays: Array
    paces: Array  # seconds to compute a share; NaN where the task does not tell
    usual_paces: Array  # for each round


@dataclass(frozen=True)
class Timing:
    """A model of a run's times, from which rounds can be drawn and played under another code."""

    share_seconds: float  # to compute an nth of the rows, as a rule
    server_seconds: float  # of each round, to hand out the tasks and decode
    # A sample for each worker:
    delays: list[Array]  # infinite for one that is lost or never answered
    slowness: list[Array]  # of its computing, against the usual pace of the round

    @property
    def silent_workers(self) -> int:
        """The number of workers that were lost or never answered."""
        return sum(bool(np.isinf(sample[0])) for sample in self.delays)

    def draw(self, rounds: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw delays and paces, each of the shape (rounds, workers).

        They are dealt like cards, without replacement, so that rare ones come up.
        """

        def deal(samples: list[Array]) -> Array:
            decks = (rng.choice(d, min(rounds, len(d)), replace=False) for d in samples)
            return np.stack([rng.permutation(np.resize(deck, rounds)) for deck in decks], axis=1)

        return deal(self.delays), np.maximum(self.share_seconds * deal(self.slowness), 1e-9)


def shares_of(code: GradientCode) -> Array:
    """Return how many shares, or nths of the rows, each worker computes if nobody is late."""
    return code.loads * code.workers / code.partitions


def split_tasks(history: History, shares: Array) -> Tasks:
    """Split each task's time into a delay and a pace. `shares` has each worker's usual load."""
    used, late = history.used, history.late
    if np.isnan(used.shares).any():
        used = _with_guessed_computing(history, used, shares)
    paces = np.full(len(used.shares), np.nan)
    np.divide(used.compute_seconds, used.shares, paces, where=used.shares > 0)
    by_round = np.split(paces, np.searchsorted(used.rounds, np.arange(1, len(history))))
    usual = np.array([np.median(p[p >= 0]) if (p >= 0).any() else 0.0 for p in by_round])
    # A task that outlived its round by more than a share was cancelled before it began.
    longest = np.median(history.round_seconds) + usual[late.rounds]
    work = np.where(late.seconds > longest, 0, usual[late.rounds] * shares[late.workers])
    return Tasks(
        np.append(used.rounds, late.rounds),
        np.append(used.workers, late.workers),
        np.append(used.seconds - used.compute_seconds, late.seconds - work).clip(min=0),
        np.append(paces, np.full(len(work), np.nan)),
        usual,
    )


def measure_timing(run: Run, code: GradientCode) -> Timing:
    """Gather each worker's delays and paces from a run's typical rounds."""
    history, asked = run.history, run.asked
    tasks = split_tasks(history, shares_of(code))
    is_kept = history.is_typical[tasks.rounds]
    workers, usual = tasks.workers[is_kept], tasks.usual_paces[tasks.rounds[is_kept]]
    order, ends = workers.argsort(kind="stable"), np.bincount(workers, None, code.workers).cumsum()
    all_delays, all_slowness = tasks.delays[is_kept], tasks.paces[is_kept] / (usual + 1e-9)
    delays, slowness = (np.split(a[order], ends[:-1]) for a in (all_delays, all_slowness))

    usual_round = np.median(history.round_seconds[history.is_typical])
    for worker, (is_lost, silence) in enumerate(zip(run.lost, run.silences, strict=True)):
        if is_lost or (asked[worker] and not len(delays[worker])):
            delays[worker] = np.array([np.inf])
        elif not asked[worker]:
            delays[worker] = all_delays  # untried, so taken to be like the others
        else:
            delays[worker] = _with_open_task(delays[worker], silence - usual_round)
    slowness = [own[own > 0] if (own > 0).any() else np.ones(1) for own in slowness]
    share_seconds = float(tasks.usual_paces[history.is_typical].mean())
    return Timing(share_seconds, _server_seconds(history), delays, slowness)


def _server_seconds(history: History) -> float:
    slowest = np.zeros(len(history), history.used.seconds.dtype)
    np.maximum.at(slowest, history.used.rounds, history.used.seconds)
    return max(float(np.median((history.round_seconds - slowest)[history.is_typical])), 0.0)


def _with_guessed_computing(history: History, used: Replies, shares: Array) -> Replies:
    """Fill in the computing times that older logs lack.

    The pace is the lesser of two upper bounds: the busiest worker's, and that of prompt replies.
    """
    own = shares[used.workers]
    pace = np.quantile(history.compute_seconds, 0.1) / shares.max()
    if len(each := used.seconds[own > 0] / own[own > 0]):
        pace = min(pace, np.quantile(each, 0.1))
    return replace(used, shares=own, compute_seconds=pace * own)


def _with_open_task(delays: Array, seconds_so_far: float) -> Array:
    """Add a task still open at the end, as the mean of the longer delays or else as it stands."""
    if seconds_so_far <= 0:
        return delays
    longer = delays[delays > seconds_so_far]
    return np.append(delays, longer.mean() if len(longer) else seconds_so_far)
