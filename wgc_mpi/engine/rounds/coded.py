"""The paper's round: each worker sends one coded sum, and the first f replies are decoded."""

import math
import time

import numpy as np

from wgc_mpi.coding.code import Decoding
from wgc_mpi.engine import protocol
from wgc_mpi.engine.assigner import Assigner
from wgc_mpi.engine.protocol import OWN, SECONDS, make_order
from wgc_mpi.engine.relay.plan import Addends
from wgc_mpi.engine.roster import ReplyBatch, Roster
from wgc_mpi.engine.rounds.round import PlacedRound, Timings
from wgc_mpi.rows import Array


class CodedRound(PlacedRound):
    """Decodes a sum. It ends without a total or addends if the replies cannot be decoded safely.

    With `earliest`, an exact code tries to decode at each arrival, and not only from the fth on.
    """

    def __init__(self, round_id: int, roster: Roster, assigner: Assigner, earliest: bool) -> None:
        super().__init__(round_id, roster, assigner)
        self._order = make_order(protocol.SUM, round_id)
        self._arrivals: list[ReplyBatch] = []
        self._asked = self._have = self._tried = 0
        self._least = 1 if earliest and self._code.exact else self._code.needed
        self._gives_up_at = math.inf

    def _employ(self, workers: Array) -> None:
        self._assigner.give(workers, self._order)
        self._asked += len(workers)

    def _accept(self, replies: ReplyBatch) -> None:
        self._arrivals.append(replies)
        self._have += len(replies.workers)

    def _advance(self, now: float) -> bool:
        have, needed = self._have, self._code.needed
        self._wake_at = self._gives_up_at
        is_due = have > self._tried and (have >= needed or self._misses_only_hosts(now))
        if is_due or have >= max(self._least, self._tried + 1):
            started = time.perf_counter()
            is_decoded = (self._tried < needed < have and self._try(needed)) or self._try(have)
            self.record.decode_seconds += time.perf_counter() - started
            if is_decoded:
                return True
            self._tried = have
            if self._gives_up_at == math.inf and is_due:
                # One more reply usually mends bad conditioning, but all the others may be asleep.
                self._wake_at = self._gives_up_at = now + (now - self._started)
        return now >= self._gives_up_at

    def _misses_only_hosts(self, now: float) -> bool:
        """Return whether the round waits for s hosts at most, whose partitions all have copies.

        That counts only once the round drags, so until then the deadline is set to that moment.
        """
        code = self._code
        if not code.spans_hosts:
            return False
        drags_at = self._drags_at(self._arrivals[-1].arrived_at, 0)
        if self._have < self._asked and now < drags_at:
            self._wake_at = drags_at
            return False
        replied = self._lineup.row_of[_joined(self._arrivals).workers]
        hosts = np.unique(np.delete(code.hosts, replied))
        return len(hosts) <= code.stragglers and code.covers(replied)

    def _try(self, count: int) -> bool:
        lineup, replies = self._lineup, _joined(self._arrivals)
        rows = lineup.row_of[replies.workers[:count]]
        if (decoding := self._code.decode(rows)) is None:
            return False
        used, loads = replies.where(slice(count)), self._code.loads[rows]
        self._combine(used, decoding, loads)

        record = self.record
        record.residual, record.error_bound = decoding.residual, decoding.error_bound
        seconds = self._roster.heard_at - self._roster.ordered_at
        record.replied = Timings(
            used.workers, seconds[used.workers], used.headers[:, SECONDS], loads / lineup.share
        )
        if len(spare := replies.workers[count:]):
            record.late.update(zip(spare.tolist(), seconds[spare].tolist(), strict=True))
        return True

    def _combine(self, replies: ReplyBatch, decoding: Decoding, loads: Array) -> None:
        """Add up the real part of a_i * reply_i. A worker that holds nothing has nothing to add."""
        multipliers = decoding.multipliers
        if len(counted := (multipliers * loads).nonzero()[0]) < len(loads):
            replies, multipliers = replies.where(counted), multipliers[counted]
        if is_complex := np.iscomplexobj(self._code.coefficients):
            factors = multipliers.astype(np.complex128).conj().view(np.float64).reshape(-1, 2)
        else:
            factors = np.ascontiguousarray(multipliers.real)
        shape, workers = replies.shape(1 + is_complex), replies.workers
        if replies.are_kept:
            notes = np.array([self._roster.payload(worker) for worker in workers.tolist()])
            factors = factors if is_complex else np.column_stack([factors, 0 * factors])
            keys, runs = np.full(len(workers), OWN), np.arange(len(workers))
            self.addends = Addends(workers, keys, runs, factors, notes, shape)
            return
        total = np.zeros(math.prod(shape))
        self._roster.add_payloads(workers, factors, total)
        self.total = total.reshape(shape)


def _joined(arrivals: list[ReplyBatch]) -> ReplyBatch:
    """Join these batches into one, which then stands for them in the list."""
    if len(arrivals) > 1:
        workers, headers, times, attachments = zip(*arrivals, strict=True)
        merged = {worker: shape for some in attachments for worker, shape in some.items()}
        joined = np.concatenate(workers), np.concatenate(headers), times[-1], merged
        arrivals[:] = [ReplyBatch(*joined)]
    return arrivals[0]
