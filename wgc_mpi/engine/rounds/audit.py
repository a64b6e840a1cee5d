"""The one way to find wrong workers: collect several holders' fingerprints, and compare them."""

import math
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.assigner import LONGEST_HEARTBEAT_SECONDS, Assigner
from wgc_mpi.engine.fingerprints import Fingerprints
from wgc_mpi.engine.protocol import LOADING, SUBJECT, Query, make_order
from wgc_mpi.engine.roster import ReplyBatch, Roster
from wgc_mpi.engine.rounds.collect import CollectRound
from wgc_mpi.rows import Array

_CLEAN_GRACE_SECONDS = 0.05  # the wait for further answers, once all agree with a second one
_NEAR_OVERFLOW = 1e200  # of the sum's tolerance; an honest worker's own sum may then overflow


class AuditPlan(NamedTuple):
    """How closely an audit looks. Its waits come on top of three times the round's length."""

    answers: float  # for each partition; infinite for those of all its holders
    wait_seconds: float = 0.5  # for a missing answer
    dispute_seconds: float = 0.0  # more, for one that could settle a dispute


ROUTINE = AuditPlan(2, _CLEAN_GRACE_SECONDS)  # in the middle of a run, which must not be held up


class Audit(NamedTuple):
    """What the comparison has found."""

    culprits: list[int]  # workers that were outvoted, or not finite where another holder was
    suspects: list[int]  # in disputes that no majority settles, those in most of them first
    is_complete: bool  # whether two workers agree on each partition
    is_finite: bool  # whether each partition has a finite result, and their sum cannot overflow
    total: Array  # the weighted sum of the partitions' fingerprints

    @property
    def has_dispute(self) -> bool:
        """Whether any holders contradict each other."""
        return bool(self.culprits or self.suspects)

    def fits(self, expected: Array) -> bool:
        """Return whether the partitions add up to a sum with this fingerprint."""
        (values, tolerances), (wanted, leeway) = np.split(self.total, 2), np.split(expected, 2)
        with np.errstate(invalid="ignore"):
            return not (np.abs(values - wanted) > tolerances + leeway).any()


class AuditRound(CollectRound):
    """Collects so many answers for each partition that has weight, and waits for no sleeper.

    Fingerprints travel as any sum does, so that a fault on that way shows too. One that is not
    finite counts as missing.
    """

    def __init__(
        self,
        round_id: int,
        roster: Roster,
        assigner: Assigner,
        query: Query,
        plan: AuditPlan,
    ) -> None:
        super().__init__(round_id, roster, assigner, np.add)
        self._fingerprints: Fingerprints = query.statistic
        self._weights, self._plan = query.weights, plan
        self._order = make_order(protocol.SUM, round_id)
        # These tables have a row for each partition, and a column for each of its holders.
        self._holders, self._is_needed = self._lineup.holders, query.weights != 0
        self._is_held = (self._code.coefficients != 0) & self._is_needed[:, None]
        self._is_heard, self._is_finite = np.zeros((2, *self._holders.shape), bool)
        self._rows = np.full((*self._holders.shape, self._fingerprints.width), np.nan)
        self._missing = np.minimum(self._is_held.sum(axis=1), plan.answers).astype(int)
        self._most_at_once = math.ceil(self._code.partitions / self._code.workers)
        if plan.answers == math.inf:
            self._most_at_once = self._code.partitions
        self._covered_at, self._has_news = math.inf, True
        self._began_loading = np.full(roster.count, -math.inf)

    def _note_progress(self, replies: ReplyBatch) -> None:
        loading = replies.workers[replies.headers[:, SUBJECT] == LOADING]
        self._began_loading[loading] = replies.arrived_at

    def _unanswered_by(self, worker: int) -> Array:
        held = super()._unanswered_by(worker)
        return held[~self._is_heard[self._places(worker, held)]]

    def _first_choice(self, worker: int) -> Array:
        if not self._code.steals_work:
            return super()._first_choice(worker)
        wanted = self._wanted_of(worker)
        return wanted[np.array([self._lineup.has_loaded(worker, j) for j in wanted.tolist()], bool)]

    def _open_to_help(self, partitions: Array) -> Array:
        return partitions  # An owner was asked for all of its own at once.

    def _ask(self, worker: int, partitions: Array) -> None:
        is_asked = np.isin(self._lineup.share_of(worker).partitions, partitions)
        query = Query(self._fingerprints, is_asked.astype(float))
        self._assigner.give(np.array([worker]), self._order, query)

    def _enter(self, worker: int, partitions: Array, results: Any) -> None:
        places, width = self._places(worker, partitions), self._fingerprints.width
        rows = self._roster.payload(worker)[: len(partitions) * width].reshape(-1, width)
        is_finite: Any = np.isfinite(rows).all(axis=1)
        self._is_heard[places], self._is_finite[places] = True, is_finite
        self._rows[places] = np.where(is_finite[:, None], rows, np.nan)
        self._missing[partitions] -= is_finite
        self._has_news = True
        if not is_finite.all():
            self._is_doubted = np.zeros(self._roster.count, bool)
            self._is_doubted[self._holders[self._is_heard & ~self._is_finite]] = True
            self._employ_idle()

    def _is_over(self, now: float) -> bool:
        roster, code = self._roster, self._code
        is_unheard = self._is_held & ~self._is_heard
        awaited = self._holders[is_unheard & (self._missing > 0)[:, None]]
        has_answer: Any = self._is_heard.any(axis=1)
        is_covered = (has_answer | ~self._is_needed).all()
        if not (is_covered or (not code.exact and len(np.unique(awaited)) <= code.stragglers)):
            return False
        if self._has_news:
            self._covered_at, self._has_news = min(self._covered_at, now), False
            self.total = self._compare()
        is_clean = self.total.is_complete and not self.total.has_dispute
        wait = _CLEAN_GRACE_SECONDS if is_clean else self._plan.wait_seconds
        wait += 3 * (self._covered_at - self._started)
        wait += self._plan.dispute_seconds if self.total.suspects else 0
        lacks_finite = has_answer & ~self._is_finite.any(axis=1)
        if lacks_finite.any():
            # If all holders agree on it, it is true. If the others are lost, a rebuild follows.
            self._wake_at = self._started + wait if is_unheard[lacks_finite].any(1).all() else now
        else:
            able_at = self._able_at()[awaited[~roster.is_lost[awaited]]]
            self._wake_at = able_at.max() + wait if len(able_at) else now
        return now >= self._wake_at

    def _able_at(self) -> Array:
        """Return from when each worker is waited for, which is later while it loads back-ups.

        Loading may take three times as long as usual, provided that the worker gives signs of life.
        """
        roster, each = self._roster, 3 * self._roster.usual_load_seconds()
        loaded_by = self._began_loading + each * self._most_at_once
        silent_at = roster.heard_at + LONGEST_HEARTBEAT_SECONDS + each
        return np.maximum(roster.ordered_at, np.minimum(loaded_by, silent_at))

    def _places(self, worker: int, partitions: Array) -> tuple[Array, Array]:
        return partitions, (self._holders[partitions] == worker).argmax(axis=1)

    def _compare(self) -> Audit:
        needed = self._is_needed
        rows, holders, weights = self._rows[needed], self._holders[needed], self._weights[needed]
        is_heard, is_finite = self._is_heard[needed], self._is_finite[needed]
        answers = is_finite.sum(axis=1)
        # The lower median is an honest worker's, wherever those are the majority.
        middle = np.sort(rows, axis=1)[np.arange(len(rows)), (answers - 1) // 2]
        values, tolerances = np.split(middle, 2, axis=1)
        with np.errstate(all="ignore"):
            misses = np.abs(rows[..., : values.shape[1]] - values[:, None])
            agrees = (misses <= np.abs(tolerances[:, None])).all(axis=2)
            total = np.append(weights @ values, leeway := np.abs(weights) @ np.abs(tolerances))
        votes = agrees.sum(axis=1)
        is_settled = (votes >= 2) & (2 * votes > answers)
        is_wrong = np.where(is_finite, ~agrees & is_settled[:, None], (answers > 0)[:, None])
        disputed = holders[is_finite & ((votes < answers) & ~is_settled)[:, None]]
        suspects, disputes = np.unique(disputed, return_counts=True)
        return Audit(
            np.unique(holders[is_heard & is_wrong]).tolist(),
            suspects[np.argsort(-disputes, kind="stable")].tolist(),
            bool(is_settled.all()),
            bool((leeway < _NEAR_OVERFLOW).all()),
            total,
        )
