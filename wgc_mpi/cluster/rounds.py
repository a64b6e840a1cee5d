"""One exchange with the workers: whom to ask for what, and when the answer is complete."""

import math
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from wgc_mpi.cluster import protocol
from wgc_mpi.cluster.crew import Peer, Reply
from wgc_mpi.cluster.protocol import make_order
from wgc_mpi.coding.code import Code
from wgc_mpi.coding.staggered import Ledger
from wgc_mpi.rows import Array

_DRAG = 1.3  # a round drags once it has lasted this many times as long as its last arrival took
_JITTER_SECONDS = 1e-3
_GATHER_ENTRIES = 1 << 20


@dataclass
class RoundRecord:
    seconds: float = 0.0
    compute_seconds: float = 0.0  # of the busiest worker whose reply was used
    decode_seconds: float = 0.0
    residual: float = 0.0
    # By rank, the seconds from a task to its answer: for the replies that were used, and for the
    # dropped ones that came in during this round.
    replied: dict[int, float] = field(default_factory=dict)
    late: dict[int, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Question:
    round_id: int
    theta: Array
    code: Code
    asked_at: float


class Round(ABC):
    def __init__(self, question: Question, payloads: Array) -> None:
        self.question, self._payloads = question, payloads
        self.record = RoundRecord()
        self.deadline = math.inf

    @abstractmethod
    def task_for(self, peer: Peer, seat: int, now: float) -> memoryview | None:
        """The next order for an idle worker, if there is anything left for it to do."""

    @abstractmethod
    def accept(self, reply: Reply, seat: int) -> None: ...

    @abstractmethod
    def result(self, now: float) -> Array | None: ...

    @abstractmethod
    def escalate(self, now: float) -> bool:
        """React to the deadline. True: idle workers may have work. False: the round is lost."""


class SummedRound(Round):
    """Each worker sends one coded sum, which stays in its inbox until the decoding."""

    def __init__(self, question: Question, payloads: Array, *, earliest: bool) -> None:
        super().__init__(question, payloads)
        self._order = make_order(protocol.SUM, question.round_id, 0, question.theta)
        self._replies: dict[int, Reply] = {}  # by seat, in order of arrival
        self._earliest = earliest
        self._tried = 0

    def task_for(self, peer: Peer, seat: int, now: float) -> memoryview | None:
        return None if seat in self._replies else self._order

    def accept(self, reply: Reply, seat: int) -> None:
        self._replies[seat] = reply

    def result(self, now: float) -> Array | None:
        needed, have = self.question.code.needed, len(self._replies)
        if have == self._tried or (have < needed and not self._earliest):
            return None
        started, total = time.perf_counter(), None
        if self._tried < needed < have:
            total = self._decode(needed)
        if total is None:
            total = self._decode(have)
        self._tried = have
        self.record.decode_seconds += time.perf_counter() - started
        if have >= needed and self.question.code.exact and self.deadline == math.inf:
            # One more reply usually mends bad conditioning, but all the others may be asleep.
            self.deadline = now + (now - self.question.asked_at)
        return total

    def escalate(self, now: float) -> bool:
        return False

    def _decode(self, count: int) -> Array | None:
        code, size = self.question.code, len(self.question.theta) + 1
        decoding = code.decode(np.fromiter(self._replies, np.intp, count))
        if decoding is None:
            return None
        replies = list(self._replies.values())
        record, used = self.record, replies[:count]
        record.residual = decoding.residual
        record.compute_seconds = max(reply.compute_seconds for reply in used)
        record.replied = {reply.peer.rank: _latency(reply) for reply in used}
        record.late |= {reply.peer.rank: _latency(reply) for reply in replies[count:]}

        counted = np.flatnonzero(decoding.multipliers)
        multipliers, rows = (
            decoding.multipliers[counted],
            np.array(list(record.replied))[counted] - 1,
        )
        total, step = np.zeros(size), _GATHER_ENTRIES // size + 1
        for first in range(0, len(rows), step):
            a, some = multipliers[first : first + step], rows[first : first + step]
            total += a.real @ self._payloads[some, :size]
            if np.iscomplexobj(code.coefficients):
                total -= a.imag @ self._payloads[some, size : 2 * size]
        return total


class ItemizedRound(Round):
    """Workers report partition by partition, and back-ups are handed out as they are needed."""

    def __init__(self, question: Question, payloads: Array, idle_seats: list[int]) -> None:
        super().__init__(question, payloads)
        self._size = len(question.theta) + 1
        self._ledger = Ledger(question.code, self._size)
        self._own_order = self._make_order(protocol.OWN_PARTITIONS)
        # Owners claim first, so that only the partitions of absent workers go to others at once.
        self._claimed = {seat for seat in idle_seats if self._ledger.claim_own(seat)}
        self._working: set[int] = set()
        self._compute: dict[int, float] = {}
        self._partition_seconds = 0.0
        self._drags_at = 0.0
        self._dragging = False

    def task_for(self, peer: Peer, seat: int, now: float) -> memoryview | None:
        if seat in self._claimed or self._ledger.claim_own(seat):
            self._claimed.discard(seat)
            order = self._own_order
        elif (partition := self._ledger.claim_backup(seat)) is not None:
            order = self._make_order(partition)
        else:
            return None
        self._working.add(seat)
        self._postpone(now + _DRAG * self._partition_seconds)
        return order

    def accept(self, reply: Reply, seat: int) -> None:
        started, rank, asked_at = time.perf_counter(), reply.peer.rank, self.question.asked_at
        if self._ledger.enter(reply.subject, self._payloads[rank - 1, : self._size]):
            self.record.replied[rank] = reply.arrived_at - asked_at
            self._compute[rank] = self._compute.get(rank, 0.0) + reply.compute_seconds
        self.record.decode_seconds += time.perf_counter() - started
        if reply.kind == protocol.RESULT:
            self._working.discard(seat)
        self._partition_seconds = min(self._partition_seconds or math.inf, reply.compute_seconds)
        self._postpone(asked_at + _DRAG * (reply.arrived_at - asked_at))

    def result(self, now: float) -> Array | None:
        if not self._ledger.complete:
            return None
        self.record.compute_seconds = max(self._compute.values())
        return self._ledger.total

    def escalate(self, now: float) -> bool:
        self._dragging = True
        self._ledger.allow_another_copy()
        self._postpone(now + (now - self.question.asked_at) / 2)
        return True

    def _postpone(self, until: float) -> None:
        """While more than s workers are at it, they are not stragglers: the work is just long."""
        self._drags_at = max(self._drags_at, until + _JITTER_SECONDS)
        few_left = len(self._working) <= self.question.code.stragglers
        self.deadline = self._drags_at if few_left or self._dragging else math.inf

    def _make_order(self, subject: int) -> memoryview:
        return make_order(protocol.ITEMIZE, self.question.round_id, subject, self.question.theta)


def _latency(reply: Reply) -> float:
    return reply.arrived_at - reply.peer.ordered_at
