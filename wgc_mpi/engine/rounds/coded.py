"""The paper's round: each worker sends one coded sum, and the first f replies are decoded."""

import math
import time

import numpy as np

from wgc_mpi.coding.code import Decoding
from wgc_mpi.engine import protocol
from wgc_mpi.engine.protocol import REPLY_HEADER, SECONDS, make_order
from wgc_mpi.engine.roster import Replies
from wgc_mpi.engine.rounds.round import Question, Round, Timings, shape_of
from wgc_mpi.native.replies import add_replies
from wgc_mpi.rows import Array


class CodedRound(Round):
    heard: Replies  # when it was decoded
    used: Array  # the rows of the code that went into the total

    def __init__(self, question: Question, *, earliest: bool) -> None:
        super().__init__(question)
        self._code = code = question.lineup.code
        self._order = make_order(protocol.SUM, question.round_id, question.argument)
        self._arrivals: list[Replies] = []
        self._asked = self._have = self._tried = 0
        self._least = 1 if earliest and code.exact else code.needed
        self._lost_at = math.inf

    def employ(self, workers: Array, now: float) -> None:
        self.question.give(workers, self._order)
        self._asked += len(workers)

    def accept(self, replies: Replies) -> None:
        self._arrivals.append(replies)
        self._have += len(replies.workers)

    def advance(self, now: float) -> bool:
        have, needed = self._have, self._code.needed
        self.deadline = self._lost_at
        if have <= self._tried:
            self.is_lost = now >= self._lost_at
            return False
        is_due = have >= needed or self._misses_only_hosts(now)
        if is_due or have >= self._least:
            started = time.perf_counter()
            is_decoded = (self._tried < needed < have and self._try(needed)) or self._try(have)
            self.record.decode_seconds += time.perf_counter() - started
            if is_decoded:
                return True
            self._tried = have
            if self._lost_at == math.inf and is_due:
                # One more reply usually mends bad conditioning, but all the others may be asleep.
                self.deadline = self._lost_at = now + (now - self.question.asked_at)
        self.is_lost = now >= self._lost_at
        return False

    def _misses_only_hosts(self, now: float) -> bool:
        """Whether the round waits for s hosts at most, whose partitions all have copies.

        That counts only once the round drags, so until then the deadline is set to that moment.
        """
        code = self._code
        if not code.spans_hosts:
            return False
        drags_at = self.drags_at(self._arrivals[-1].arrived_at, 0)
        if self._have < self._asked and now < drags_at:
            self.deadline = drags_at
            return False
        replied = self.question.lineup.row_of[_joined(self._arrivals).workers]
        hosts = np.unique(np.delete(code.hosts, replied))
        return len(hosts) <= code.stragglers and code.covers(replied)

    def _try(self, count: int) -> bool:
        lineup, replies = self.question.lineup, _joined(self._arrivals)
        rows = lineup.row_of[replies.workers[:count]]
        if (decoding := self._code.decode(rows)) is None:
            return False
        used, loads = replies.where(slice(count)), self._code.loads[rows]
        self._combine(used, decoding, loads)
        self.heard, self.used = replies, rows[decoding.multipliers != 0]

        record = self.record
        record.residual, record.error_bound = decoding.residual, decoding.error_bound
        seconds = self.question.roster.heard_at - self.question.roster.ordered_at
        record.replied = Timings(
            used.workers, seconds[used.workers], used.headers[:, SECONDS], loads / lineup.share
        )
        if len(spare := replies.workers[count:]):
            record.late.update(zip(spare.tolist(), seconds[spare].tolist(), strict=True))
        return True

    def _combine(self, replies: Replies, decoding: Decoding, loads: Array) -> None:
        """The real part of sum_i a_i * reply_i. A worker that holds nothing has nothing to add."""
        multipliers = decoding.multipliers
        if len(counted := (multipliers * loads).nonzero()[0]) < len(loads):
            replies, multipliers = replies.where(counted), multipliers[counted]
        if is_complex := self._code.coefficients.dtype.kind == "c":
            factors = multipliers.astype(np.complex128).conj().view(np.float64).reshape(-1, 2)
        else:
            factors = np.ascontiguousarray(multipliers.real)
        shape = shape_of(replies, 1 + is_complex)
        total, inboxes = np.zeros(math.prod(shape)), self.question.roster.transport.inboxes
        add_replies(inboxes, REPLY_HEADER, replies.workers, factors, total)
        self.total = total.reshape(shape)


def _joined(arrivals: list[Replies]) -> Replies:
    """Into one, which then stands for them in the list."""
    if len(arrivals) > 1:
        workers, headers, times, attachments = zip(*arrivals, strict=True)
        merged = {worker: shape for some in attachments for worker, shape in some.items()}
        arrivals[:] = [Replies(np.concatenate(workers), np.concatenate(headers), times[-1], merged)]
    return arrivals[0]
