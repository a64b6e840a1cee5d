"""One exchange with the workers: whom to ask for what, and when the answer is complete."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wgc_mpi.coding.code import Code
from wgc_mpi.engine import protocol
from wgc_mpi.engine.ledger import Ledger
from wgc_mpi.engine.protocol import make_order
from wgc_mpi.engine.roster import Reply
from wgc_mpi.engine.statistic import unequal_shapes
from wgc_mpi.rows import Array

_DRAG = 1.3  # a round drags once it has lasted this many times as long as its last arrival took
_JITTER_SECONDS = 1e-3
_GATHER_ENTRIES, _CACHED_ENTRIES = 1 << 20, 1 << 15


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
    argument: Array
    code: Code
    asked_at: float


class Round(ABC):
    """Workers go by their index in the code."""

    total: Any  # once `is_complete`

    def __init__(self, question: Question) -> None:
        self.question, self.record, self.deadline = question, RoundRecord(), math.inf

    @abstractmethod
    def task_for(self, worker: int, now: float) -> memoryview | None:
        """The next order for an idle worker, if there is anything left for it to do."""

    @abstractmethod
    def accept(self, reply: Reply, worker: int) -> None: ...

    @abstractmethod
    def is_complete(self, now: float) -> bool: ...

    @abstractmethod
    def escalate(self, now: float) -> bool:
        """React to the deadline. True: idle workers may have work. False: the round is lost."""


class SummedRound(Round):
    """Each worker sends one coded sum, which stays in its inbox until the decoding."""

    def __init__(self, question: Question, *, earliest: bool) -> None:
        super().__init__(question)
        self._order = make_order(protocol.SUM, question.round_id, 0, question.argument)
        self._replies: dict[int, Reply] = {}  # in order of arrival
        self._earliest = earliest
        self._tried = 0

    def task_for(self, worker: int, now: float) -> memoryview | None:
        return None if worker in self._replies else self._order

    def accept(self, reply: Reply, worker: int) -> None:
        self._replies[worker] = reply

    def is_complete(self, now: float) -> bool:
        needed, have = self.question.code.needed, len(self._replies)
        if have == self._tried or (have < needed and not self._earliest):
            return False
        started = time.perf_counter()
        is_decoded = (self._tried < needed < have and self._decode(needed)) or self._decode(have)
        self._tried = have
        self.record.decode_seconds += time.perf_counter() - started
        if have >= needed and self.question.code.exact and self.deadline == math.inf:
            # One more reply usually mends bad conditioning, but all the others may be asleep.
            self.deadline = now + (now - self.question.asked_at)
        return is_decoded

    def escalate(self, now: float) -> bool:
        return False

    def _decode(self, count: int) -> bool:
        code = self.question.code
        decoding = code.decode(replied := np.fromiter(self._replies, np.intp, count))
        if decoding is None:
            return False
        replies = list(self._replies.values())
        record, used = self.record, replies[:count]
        record.residual = decoding.residual
        record.compute_seconds = max(reply.compute_seconds for reply in used)
        record.replied = {reply.worker.rank: _latency(reply) for reply in used}
        record.late |= {reply.worker.rank: _latency(reply) for reply in replies[count:]}

        # A worker that holds no partition has nothing to add.
        counted = np.flatnonzero(decoding.multipliers * code.holds_any[replied])
        terms = [used[i] for i in counted.tolist()]
        self.total = _combine(decoding.multipliers[counted], terms, code.coefficients.dtype)
        return True


class ItemizedRound(Round):
    """Workers report partition by partition, and back-ups are handed out as they are needed.

    With `merge`, their results are any objects, and otherwise arrays to add.
    """

    def __init__(
        self, question: Question, idle: list[int], merge: Callable[[Any, Any], Any] | None = None
    ) -> None:
        super().__init__(question)
        self._kind = protocol.ITEMIZE if merge is None else protocol.COLLECT
        self._ledger = Ledger(question.code, merge or _add)
        self._own_order = self._make_order(protocol.OWN_PARTITIONS)
        # Owners claim first, so that only the partitions of absent workers go to others at once.
        self._claimed = {worker for worker in idle if self._ledger.claim_own(worker)}
        self._working: set[int] = set()
        self._compute: dict[int, float] = {}
        self._partition_seconds = 0.0
        self._drags_at = 0.0
        self._dragging = False

    def task_for(self, worker: int, now: float) -> memoryview | None:
        if worker in self._claimed or self._ledger.claim_own(worker):
            self._claimed.discard(worker)
            order = self._own_order
        elif (partition := self._ledger.claim_backup(worker)) is not None:
            order = self._make_order(partition)
        else:
            return None
        self._working.add(worker)
        self._postpone(now + _DRAG * self._partition_seconds)
        return order

    def accept(self, reply: Reply, worker: int) -> None:
        started, rank, asked_at = time.perf_counter(), reply.worker.rank, self.question.asked_at
        result = reply.attachment
        if self._kind == protocol.ITEMIZE:
            result = np.array(reply.payload).reshape(_shape(reply, 1))
        if self._ledger.enter(reply.subject, result):
            self.record.replied[rank] = reply.arrived_at - asked_at
            self._compute[rank] = self._compute.get(rank, 0.0) + reply.compute_seconds
        self.record.decode_seconds += time.perf_counter() - started
        if reply.kind == protocol.RESULT:
            self._working.discard(worker)
        self._partition_seconds = min(self._partition_seconds or math.inf, reply.compute_seconds)
        self._postpone(asked_at + _DRAG * (reply.arrived_at - asked_at))

    def is_complete(self, now: float) -> bool:
        if self._ledger.complete:
            self.total, self.record.compute_seconds = (
                self._ledger.total,
                max(self._compute.values()),
            )
        return self._ledger.complete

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
        return make_order(self._kind, self.question.round_id, subject, self.question.argument)


def _combine(multipliers: Array, replies: list[Reply], dtype: np.dtype) -> Array:
    """The real part of sum_i a_i * reply_i."""
    parts = 2 if dtype.kind == "c" else 1
    if len({(len(reply.payload), reply.attachment) for reply in replies}) > 1:
        raise unequal_shapes([_shape(reply, parts) for reply in replies])
    size = len(replies[0].payload) // parts
    factors = np.column_stack([multipliers.real, -multipliers.imag]) if parts == 2 else multipliers
    total, step = np.zeros(size), _GATHER_ENTRIES // max(size, 1)
    if step > 1:  # short replies are copied together, to save calls
        for first in range(0, len(replies), step):
            payloads = np.frombuffer(b"".join([r.payload for r in replies[first : first + step]]))
            some = factors[first : first + step].real.ravel()
            total += some @ payloads.reshape(len(some), size)
    else:
        for reply, own in zip(replies, factors.real.reshape(len(replies), parts), strict=True):
            payload = np.asarray(reply.payload).reshape(parts, size)
            for start in range(0, size, _CACHED_ENTRIES):
                stretch = slice(start, start + _CACHED_ENTRIES)
                total[stretch] += np.dot(own, payload[:, stretch])
    return total.reshape(_shape(replies[0], parts))


def _shape(reply: Reply, parts: int) -> tuple[int, ...]:
    return (len(reply.payload) // parts,) if reply.attachment is None else reply.attachment


def _add(total: Array, term: Array) -> Array:
    if total.shape != term.shape:
        raise unequal_shapes([total.shape, term.shape])
    total += term
    return total


def _latency(reply: Reply) -> float:
    return reply.arrived_at - reply.worker.ordered_at
