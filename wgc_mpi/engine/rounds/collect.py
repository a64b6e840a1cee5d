"""The round for results that cannot be added: each comes from whichever holder is first."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.assigner import Assigner
from wgc_mpi.engine.protocol import make_order
from wgc_mpi.engine.roster import ReplyBatch, Roster
from wgc_mpi.engine.rounds.deadlines import Deadlines
from wgc_mpi.engine.rounds.in_order import InOrder
from wgc_mpi.engine.rounds.round import PlacedRound
from wgc_mpi.rows import Array

_OVERDUE_FACTOR, _OVERDUE_GRACE_SECONDS = 2, 0.01
_MOST_IN_A_REPLY = 16  # results, which bounds the memory that they take on their way


class CollectRound(PlacedRound):
    """Merges the results of all partitions in their order.

    An idle worker takes up to a share of the partitions that it holds, its own first. It passes
    over those that another has in hand, until that one is overdue.
    """

    def __init__(
        self, round_id: int, roster: Roster, assigner: Assigner, merge: Callable[[Any, Any], Any]
    ) -> None:
        super().__init__(round_id, roster, assigner)
        count = self._code.partitions
        self._merge, self._results = merge, InOrder(self._add)
        self._missing = np.ones(count, int)  # for each partition, the answers still wanted
        self._deadlines = Deadlines(count, roster.count, _OVERDUE_FACTOR, _OVERDUE_GRACE_SECONDS)
        self._most_at_once = min(math.ceil(count / self._code.workers), _MOST_IN_A_REPLY)
        self._idle: list[int] = []  # these have found nothing to do

    def _employ(self, workers: Array) -> None:
        # Owners go first, as a helper may have to load what it takes.
        for worker in [w for w in workers.tolist() if not self._give(w, self._first_choice(w))]:
            open_ones = self._open_to_help(self._wanted_of(worker))
            if not self._give(worker, open_ones[: self._most_at_once]):
                self._idle.append(worker)

    def _wanted_of(self, worker: int) -> Array:
        held = self._unanswered_by(worker)
        return held[self._missing[held] > self._deadlines.pending[held]]

    def _first_choice(self, worker: int) -> Array:
        wanted = self._wanted_of(worker)
        if self._code.steals_work:
            wanted = wanted[self._lineup.holders[wanted, 0] == worker]
        return wanted[: self._most_at_once]

    def _open_to_help(self, partitions: Array) -> Array:
        """Leave out the partitions whose owners are at work, and will come to them in time."""
        return partitions[~self._deadlines.is_in_time[self._lineup.holders[partitions, 0]]]

    def _give(self, worker: int, wanted: Array) -> bool:
        if len(wanted):
            self._deadlines.start(worker, wanted, self._roster.now(), len(wanted))
            self._ask(worker, wanted)
        return len(wanted) > 0

    def _accept(self, replies: ReplyBatch) -> None:
        started, workers = time.perf_counter(), replies.workers.tolist()
        asked = [self._deadlines.end(worker, replies.arrived_at) for worker in workers]
        self._book(replies, list(map(len, asked)))
        for worker, partitions in zip(workers, asked, strict=True):
            self._enter(worker, partitions, replies.attachments.get(worker))
        self.record.decode_seconds += time.perf_counter() - started
        self._employ(replies.workers)

    def _advance(self, now: float) -> bool:
        self._wake_at = math.inf
        if self._is_over(now):
            self.record.replied = self._booked_timings()
            return True
        if self._idle:
            while self._deadlines.expire(now, self._deadlines.usual_seconds(0)):
                self._employ_idle()
            self._wake_at = min(self._wake_at, self._deadlines.next_due)
        return False

    def _employ_idle(self) -> None:
        idle, self._idle = self._idle, []
        self._employ(np.array(idle, int))

    def _unanswered_by(self, worker: int) -> Array:
        return self._lineup.share_of(worker).partitions

    def _ask(self, worker: int, partitions: Array) -> None:
        self._lineup.note_use(worker, partitions.tolist())
        self._assigner.give(np.array([worker]), make_order(protocol.COLLECT, self._id, partitions))

    def _enter(self, worker: int, partitions: Array, results: Any) -> None:
        for partition, result in zip(partitions.tolist(), results, strict=True):
            if self._missing[partition]:
                self._missing[partition] = 0
                self._results.enter(partition, result)

    def _is_over(self, now: float) -> bool:
        return self._results.passed == len(self._missing)

    def _add(self, result: Any) -> None:
        self.total = self._merge(self.total, result) if self._results.passed else result
