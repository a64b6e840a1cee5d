"""A round for results that cannot be added: each comes from whichever holder is first."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.protocol import KIND, SECONDS, SUBJECT, make_order
from wgc_mpi.engine.roster import Replies
from wgc_mpi.engine.rounds.ledger import Ledger
from wgc_mpi.engine.rounds.round import Question, Round, Timings
from wgc_mpi.rows import Array


class CollectedRound(Round):
    def __init__(self, question: Question, merge: Callable[[Any, Any], Any]) -> None:
        super().__init__(question)
        self._ledger, self._row_of = Ledger(question.lineup.code, merge), question.lineup.row_of
        self._idle: list[int] = []
        self._fresh: list[int] = []  # idle too, but yet to look for a back-up
        self._working = 0
        self._timings = np.zeros((3, question.roster.count))
        self._last_arrival = self._next_copy_at = question.asked_at

    def employ(self, workers: Array, now: float) -> None:
        is_owner = np.array([self._ledger.claim_own(row) for row in self._row_of[workers]], bool)
        self._give(workers[is_owner], protocol.OWN)
        self._fresh += workers[~is_owner].tolist()

    def accept(self, replies: Replies) -> None:
        self.note(replies)
        self._working -= len(replies.workers)
        self._fresh += replies.workers.tolist()

    def note(self, replies: Replies) -> None:
        started, (seconds, compute_seconds, partitions) = time.perf_counter(), self._timings
        for worker, header in zip(replies.workers.tolist(), replies.headers.tolist(), strict=True):
            if header[KIND] == protocol.ALIVE:
                continue
            self._last_arrival = replies.arrived_at
            if self._ledger.enter(int(header[SUBJECT]), replies.attachments.get(worker)):
                seconds[worker] = replies.arrived_at - self.question.asked_at
                compute_seconds[worker] += header[SECONDS]
                partitions[worker] += 1
        self.record.decode_seconds += time.perf_counter() - started

    def advance(self, now: float) -> bool:
        if self._ledger.complete:
            self.total, workers = self._ledger.total, self._timings[2].nonzero()[0]
            seconds, compute_seconds, partitions = self._timings[:, workers]
            shares = partitions / self.question.lineup.share
            self.record.replied = Timings(workers, seconds, compute_seconds, shares)
            return True
        if now >= self._drags_at():
            self._ledger.allow_another_copy()
            self._next_copy_at = now + (now - self.question.asked_at) / 2
            self._fresh += self._idle
            self._idle.clear()
        for worker in self._fresh:
            if (partition := self._ledger.claim_backup(self._row_of[worker])) is None:
                self._idle.append(worker)
            else:
                self._give(np.array([worker]), partition)
        self._fresh.clear()
        self.deadline = self._drags_at()
        return False

    def _drags_at(self) -> float:
        if not self._idle:
            return math.inf
        return max(self.drags_at(self._last_arrival, self._working), self._next_copy_at)

    def _give(self, workers: Array, first: int) -> None:
        order = make_order(protocol.COLLECT, self.question.round_id, (), first, first + 1)
        self.question.give(workers, order)
        self._working += len(workers)
