"""A round in which the holders of each partition vouch for it, and their word is compared.

Its statistic gives a row for each partition that a worker holds: a few values that stand for the
partition's result, and then as many tolerances. They travel as any sum does.
"""

import math
from dataclasses import dataclass

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.protocol import REPLY_HEADER, Query, make_order
from wgc_mpi.engine.roster import Replies
from wgc_mpi.engine.rounds.round import Question, Round
from wgc_mpi.rows import Array

# Beyond three times the round's length: the wait for a second word on a partition, and for a third.
_GRACE_SECONDS, _CLEAN_GRACE_SECONDS = 0.5, 0.05


@dataclass(frozen=True)
class Audit:
    culprits: list[int]  # workers that were outvoted
    suspects: list[int]  # in disputes that no majority settles, those in most of them first
    is_complete: bool  # whether two workers agree on each partition
    fits: bool  # whether their values add up to what was expected
    could_ask_more: bool

    @property
    def is_odd(self) -> bool:
        return bool(self.culprits or self.suspects) or not self.fits


class AuditRound(Round):
    """`expected` is like a row of the statistic, for the weighted sum.

    Where work is stolen, a round computes each partition once. So only two holders are asked,
    unless it `is_thorough`.
    """

    def __init__(
        self,
        question: Question,
        query: Query,
        expected: Array,
        timeout: float,
        is_thorough: bool,
    ) -> None:
        super().__init__(question)
        self._query, self._timeout, self._expected = query, timeout, expected
        roster, code, self._holders = question.roster, question.lineup.code, question.lineup.holders
        # Whoever is still at an earlier task may be asleep, and comes last.
        is_held = (code.coefficients != 0) & ~roster.is_lost[self._holders]
        ranks = (roster.is_busy[self._holders] + 2 * ~is_held).argsort(kind="stable").argsort()
        is_held &= (query.weights != 0)[:, None]
        self._is_asked = is_held & ((ranks < 2) | is_thorough | (not code.steals_work))
        self._could_ask_more = bool((is_held & ~self._is_asked).any())
        self._is_heard = np.zeros_like(self._is_asked)
        self._rows = np.full((*self._holders.shape, len(expected)), np.nan)
        self._quiet_since = np.where(roster.is_busy, roster.ordered_at, question.asked_at)
        self._order = make_order(protocol.SUM, question.round_id, question.argument)
        self._covered_at, self._last_arrival, self._is_news = math.inf, question.asked_at, False
        self._is_awaited = np.zeros(roster.count, bool)
        self._is_awaited[self._holders[self._is_asked]] = True

    def employ(self, workers: Array, now: float) -> None:
        workers, queries = workers[self._is_awaited[workers]], []
        for worker in workers.tolist():
            places = self._places_of(worker)
            queries.append(Query(self._query.statistic, self._is_asked[places].astype(float)))
        self.question.roster.order(workers, self._order, queries)

    def accept(self, replies: Replies) -> None:
        inboxes, width = self.question.roster.transport.inboxes, len(self._expected)
        for worker in replies.workers.tolist():
            places = self._places_of(worker)
            rows = inboxes[worker, REPLY_HEADER:][: width * len(places[0])].reshape(-1, width)
            self._rows[places] = np.where(np.isfinite(rows), rows, np.inf)
            self._is_heard[places] = self._is_asked[places]
        self._is_awaited[replies.workers], self._is_news = False, True
        self._last_arrival = replies.arrived_at

    def advance(self, now: float) -> bool:
        question, is_needed = self.question, self._query.weights != 0
        code = question.lineup.code
        has_most = not code.exact and self._is_awaited.sum() <= code.stragglers
        if self._is_news and (has_most or self._is_heard.any(axis=1)[is_needed].all()):
            self._covered_at, self.total = min(self._covered_at, now), self._judge(is_needed)
        self._is_news = False
        if self._covered_at == math.inf:
            # All that were asked for a partition may be asleep, while others hold it too.
            if self._could_ask_more:
                drags_at = self.drags_at(self._last_arrival, question.roster.count)
                has_word = self._last_arrival > question.asked_at
                self.deadline = drags_at if has_word else question.asked_at + self._timeout
                self.total = Audit([], [], False, True, True)
            return now >= self.deadline
        is_awaited = self._is_awaited & ~question.roster.is_lost
        if not is_awaited.any():
            return True
        is_clean = self.total.is_complete and not self.total.is_odd
        least = _CLEAN_GRACE_SECONDS if is_clean else _GRACE_SECONDS
        grace = 3 * (self._covered_at - question.asked_at) + least
        if self.total.suspects and not self._could_ask_more:
            grace += self._timeout  # a third word is worth any wait
        self.deadline = float(self._quiet_since[is_awaited].max()) + grace
        return now >= self.deadline

    def _places_of(self, worker: int) -> tuple[Array, Array]:
        """Its partitions, in the order in which it holds them, and which copy it has of each."""
        lineup = self.question.lineup
        partitions = lineup.code.shares[lineup.row_of[worker]].partitions
        is_own = (self._holders[partitions] == worker) & (lineup.code.coefficients[partitions] != 0)
        return partitions, is_own.argmax(axis=1)

    def _judge(self, is_needed: Array) -> Audit:
        is_heard, holders = self._is_heard[is_needed], self._holders[is_needed]
        rows, heard = np.where(is_heard[..., None], self._rows[is_needed], np.nan), is_heard.sum(1)
        # The lower median is an honest worker's, wherever those are the majority.
        middle = np.sort(rows, axis=1)[np.arange(len(rows)), (heard - 1) // 2]
        values, tolerances = np.split(middle, 2, axis=1)
        with np.errstate(invalid="ignore"):
            own = rows[..., : values.shape[1]]
            is_near = (np.abs(own - values[:, None]) <= np.abs(tolerances[:, None])).all(axis=2)
            votes, weights = is_near.sum(axis=1), self._query.weights[is_needed]
            expected, leeway = np.split(self._expected, 2)
            fits = not (np.abs(weights @ values - expected) > weights @ tolerances + leeway).any()
        is_settled = (votes >= 2) & (2 * votes > heard)
        culprits = np.unique(holders[is_heard & ~is_near & is_settled[:, None]])
        disputed = holders[is_heard & ((votes < heard) & ~is_settled)[:, None]]
        suspects, disputes = np.unique(disputed, return_counts=True)
        suspects = suspects[np.argsort(-disputes, kind="stable")]
        is_complete = bool(is_settled.all())
        return Audit(culprits.tolist(), suspects.tolist(), is_complete, fits, self._could_ask_more)
