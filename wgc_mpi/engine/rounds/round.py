"""The loop that plays a round, and the record that a round leaves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.assigner import Assigner
from wgc_mpi.engine.placement import TICK_SECONDS
from wgc_mpi.engine.protocol import KIND, ROUND, SECONDS
from wgc_mpi.engine.relay.plan import Addends
from wgc_mpi.engine.roster import ReplyBatch, Roster
from wgc_mpi.rows import Array

# Given the time and the doubted workers, this says whether a round has to start anew.
IsStuck: TypeAlias = Callable[[float, Array | None], bool]

_NOBODY = np.empty(0, np.int64)


class Timings(NamedTuple):
    """How long some workers took in a round, and how much they did."""

    workers: Array = _NOBODY
    seconds: Array = _NOBODY  # from a worker's orders to its answers
    compute_seconds: Array = _NOBODY
    shares: Array = _NOBODY  # that it computed, where a share is an nth of the partitions


@dataclass
class RoundRecord:
    """What `rounds.csv` says of a round."""

    seconds: float = 0.0
    decode_seconds: float = 0.0
    residual: float = 0.0
    error_bound: float = 0.0
    bytes_in: int = 0  # through rank 0's link
    bytes_out: int = 0
    replied: Timings = Timings()  # noqa: RUF009
    # By worker, the seconds from a task to its answer, for those that came in and were dropped.
    late: dict[int, float] = field(default_factory=dict)

    @property
    def compute_seconds(self) -> float:
        """The computing time of the busiest worker whose reply was used."""
        return max(self.replied.compute_seconds.tolist(), default=0.0)


class Round(ABC):
    """One exchange with the workers. A subclass gives the orders, and `play` brings the replies."""

    def __init__(self, round_id: int, roster: Roster) -> None:
        self._id, self._roster, self._started = round_id, roster, roster.now()
        self._answered_at = self._started  # when the last answer came
        self._wake_at = math.inf  # for the next `_advance`, should nothing come in
        self._is_doubted: Array | None = None  # for each worker: of no more use in this round
        self.record = RoundRecord()

    def play(self, check_signals: Callable[[], None], is_stuck: IsStuck | None = None) -> bool:
        """Play the round, and return whether it came to its end. If not, ask it again."""
        roster = self._roster
        try:
            self._offer(roster.free())
            while not self._advance(now := roster.now()):
                if is_stuck and is_stuck(now, self._is_doubted):
                    return False
                check_signals()
                if replies := self._listen(min(self._wake_at - now, TICK_SECONDS)):
                    self._sort_out(replies)
        finally:
            roster.cancel_tasks()
        return True

    @abstractmethod
    def _offer(self, workers: Array) -> None:
        """Take on workers that are idle and have not answered in this round."""

    @abstractmethod
    def _accept(self, replies: ReplyBatch) -> None:
        """Take the final answers to this round's orders."""

    @abstractmethod
    def _advance(self, now: float) -> bool:
        """Act on what has come in and on the time, and return whether the round is over."""

    def _note_progress(self, replies: ReplyBatch) -> None:  # noqa: B027
        """Take the notes of workers that go on with this round's orders."""

    def _listen(self, timeout: float) -> ReplyBatch | None:
        return self._roster.listen(timeout)

    def _sort_out(self, replies: ReplyBatch) -> None:
        """Accept this round's answers, drop late ones, and give their senders new work."""
        kinds = replies.headers[:, KIND]
        if kinds.tolist().count(protocol.RESULT) < len(kinds):
            replies = self._sort_out_notes(replies)
        rounds = replies.headers[:, ROUND]
        if (current := rounds.tolist().count(self._id)) < len(rounds):
            late = replies.workers[is_late := rounds != self._id]
            slow = late[~self._roster.is_relaying[late]]
            seconds = replies.arrived_at - self._roster.ordered_at[slow]
            self.record.late.update(zip(slow.tolist(), seconds.tolist(), strict=True))
            self._offer(late)
            replies = replies.where(~is_late) if current else replies
        if current:
            self._answered_at = replies.arrived_at
            self._accept(replies)

    def _sort_out_notes(self, replies: ReplyBatch) -> ReplyBatch:
        """Act on failures, notes and ends of loading, and return the replies that end tasks."""
        kinds, rounds = replies.headers[:, KIND], replies.headers[:, ROUND]
        is_current = rounds == self._id
        for worker in replies.workers[(kinds == protocol.FAILED) & (is_current | (rounds == 0))]:
            raise replies.attachments[worker].error
        self._note_progress(replies.where(is_current & (kinds == protocol.ALIVE)))
        if len(ready := replies.workers[kinds == protocol.READY]):
            self._offer(ready)
        return replies.where(kinds > protocol.READY)


class PlacedRound(Round):
    """A round over partitions that the workers hold. It starts anew if the code is rebuilt."""

    total: Any = None  # the round's result, once it has one
    addends: Addends | None = None  # in its place, the large sums that workers have kept
    # Workers that get no order until the others have been silent for so many seconds, and a lull.
    held_back: tuple[Array, float] | None = None

    def __init__(self, round_id: int, roster: Roster, assigner: Assigner) -> None:
        super().__init__(round_id, roster)
        self._assigner, self._lineup = assigner, assigner.lineup
        self._code = self._lineup.code
        self._seconds, self._compute_seconds, self._finished = np.zeros((3, roster.count))

    @abstractmethod
    def _employ(self, workers: Array) -> None:
        """Take on idle workers that hold their partitions."""

    def _offer(self, workers: Array) -> None:
        workers = self._assigner.assign_or_pass(workers)
        if self.held_back:
            workers = workers[~self.held_back[0][workers]]
        if len(workers):
            self._employ(workers)

    def _listen(self, timeout: float) -> ReplyBatch | None:
        if not self.held_back:
            return self._roster.listen(timeout)
        is_held, seconds = self.held_back
        due_at = self._started + lull_end(self._answered_at - self._started, False) + seconds
        if (left := due_at - self._roster.now()) > 0:
            return self._roster.listen(min(timeout, left))
        self.held_back, free = None, self._roster.free()
        self._offer(free[is_held[free]])
        return None

    def _drags_at(self, last_arrival: float, missing: int) -> float:
        """Return when the round counts as held up, if no more than these replies come in."""
        are_few = missing <= self._code.stragglers
        return self._started + lull_end(last_arrival - self._started, are_few)

    def _book(self, replies: ReplyBatch, partitions: Any) -> None:
        """Add these answers, of so many partitions each, to their workers' timings."""
        workers = replies.workers
        self._seconds[workers] += replies.arrived_at - self._roster.ordered_at[workers]
        self._compute_seconds[workers] += replies.headers[:, SECONDS]
        self._finished[workers] += partitions

    def _booked_timings(self) -> Timings:
        workers = self._finished.nonzero()[0]
        shares = self._finished[workers] / self._lineup.share
        return Timings(workers, self._seconds[workers], self._compute_seconds[workers], shares)


def lull_end(last_arrival: Any, are_few: bool) -> Any:
    """Return when a silence shows stragglers, in seconds since the round began.

    If more than s replies are missing, the work may just be long, so the wait is longer.
    """
    return 1.3 * last_arrival + 1e-3 if are_few else 2 * last_arrival + 1e-2
