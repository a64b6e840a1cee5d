"""The parameter server: the exact weighted sum of any statistic, whoever is slow or dead."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from wgc_mpi.console import Console, Progress
from wgc_mpi.engine import protocol
from wgc_mpi.engine.late_checks import LateChecks
from wgc_mpi.engine.placement import TICK_SECONDS, Lineup, Placement
from wgc_mpi.engine.protocol import (
    KIND,
    ROUND,
    Assignment,
    Query,
    Stage,
    Transport,
    make_order,
)
from wgc_mpi.engine.roster import Fault, Replies, Roster
from wgc_mpi.engine.rounds.audited import Audit, AuditRound
from wgc_mpi.engine.rounds.coded import CodedRound
from wgc_mpi.engine.rounds.collected import CollectedRound
from wgc_mpi.engine.rounds.forecast import Paces
from wgc_mpi.engine.rounds.probe import can_anyone_read
from wgc_mpi.engine.rounds.round import Question, Round, RoundRecord
from wgc_mpi.engine.rounds.sound import SoundRound
from wgc_mpi.engine.rounds.stealing import StealingRound, progress_seconds
from wgc_mpi.engine.rounds.tasks import MOST_AT_ONCE, TaskRound
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.statistic import Statistic
from wgc_mpi.rows import Array
from wgc_mpi.threads import Task

T = TypeVar("T")

# A cancellation costs a message, so it is sent only for a task that is long or long overdue.
_LONG_TASK_SECONDS = 1e-3
_OVERDUE_SECONDS = 0.02
_LONGEST_HEARTBEAT_SECONDS = 1.0
_UNDECODABLE_STREAK = 3


class Server:
    """Rank 0's handle on the workers. `check_signals` may raise to abandon a round.

    A stage, and a function to `collect`, takes a partition's data and a number of threads. Like a
    task, it may be a generator that pauses now and then.
    """

    def __init__(
        self,
        transport: Transport,
        threads: int = 1,
        console: Console | None = None,
        check_signals: Callable[[], None] = lambda: None,
    ) -> None:
        self.roster, self.threads, self.now = Roster(transport), threads, transport.now
        self.console, self._check_signals = console or Console(), check_signals
        self.last_round = RoundRecord()
        self._sum_ids, self._other_ids = itertools.count(1), itertools.count(-1, -1)
        self._serials = itertools.count()
        self._query = Query(None, np.empty(0))
        # For each worker: whether it was sent its partitions as they are now, and the query.
        self._is_assigned, self._has_query = np.zeros((2, transport.workers), bool)
        self._paces = Paces(transport.workers)
        self._undecodable = 0  # rounds in a row
        self._has_summed = False
        self.late_checks = LateChecks(transport)
        self._collecting: list[Callable[[Any, int], Any]] = []

    @property
    def task_slots(self) -> int:
        """About how many tasks can run at once."""
        ranks = 1 + self.roster.count * self.roster.is_remote
        return ranks * min(self.threads, MOST_AT_ONCE)

    def place(
        self,
        loads: Sequence[Callable[[None, int], Any]],
        scheme: Scheme,
        introduce: Callable[[], object] | None = None,
    ) -> None:
        """Have the workers load the partitions that they hold, given a first stage for each."""
        self._scheme, self._introduce = scheme, introduce
        self._placement = Placement(
            self.roster, scheme, len(loads), self.console.warn, self._can_be_read
        )
        self._stages: list[list[Stage]] = [[] for _ in loads]
        self.refine(loads)

    def refine(self, stages: Sequence[Callable[[Any, int], Any]]) -> None:
        """Take each partition through one more stage, now and wherever it is loaded later."""
        self._stages = [
            [*chain, Stage(next(self._serials), stage)]
            for chain, stage in zip(self._stages, stages, strict=True)
        ]
        self._line_up()
        self._assign(self.roster.free(self._lineup.members))

    def sum(self, statistic: Statistic, argument: Array, weights: Array) -> Array:
        """sum_j weights[j] * statistic(partition j, argument), from the first f replies."""
        query = self._query
        if statistic is not query.statistic or weights.tobytes() != query.weights.tobytes():
            self._change_query(statistic, weights.copy())
        started, is_uncoded = self.now(), self._undecodable >= _UNDECODABLE_STREAK
        while True:
            question = self._ask(next(self._sum_ids), argument)
            round_: Round
            if is_uncoded or question.lineup.code.steals_work:
                round_ = StealingRound(question, self._paces)
            else:
                round_ = CodedRound(question, earliest=self._scheme.earliest)
            if self._play(round_, started):
                break
            if round_.is_lost:
                # The holders of each partition can still be asked for it, which is exact.
                is_uncoded = True
                self._note_undecodable()
        if not is_uncoded:
            self._undecodable = 0
        if question.lineup.code.stragglers and not np.isfinite(round_.total).all():
            return self._sum_soundly(argument, round_.total, started)
        self._has_summed = True
        if isinstance(round_, CodedRound):
            self.late_checks.watch(round_)
        return round_.total

    def audit(
        self, statistic: Any, argument: Array, weights: Array, expected: Array, *, is_thorough: bool
    ) -> Audit:
        """Have several holders of each partition vouch for it: see `AuditRound`."""
        self._change_query(None, weights)
        query, timeout = Query(statistic, weights), self._scheme.worker_timeout
        started = self.now()
        while True:
            question = self._ask(next(self._other_ids), argument)
            if self._play(
                round_ := AuditRound(question, query, expected, timeout, is_thorough), started
            ):
                return round_.total

    def bar(self, worker: int, cause: str) -> None:
        self.roster.bar(worker, Fault(cause))
        self.roster.announce_faults(self.console.warn, but_for_loading=True)

    def collect(self, function: Callable[[Any, int], Any], merge: Callable[[T, T], T]) -> T:
        """Merge each partition's result in their order, taking it from whichever holder is first.

        This is for what cannot be coded, such as a set of labels or the place of an error.
        """
        self._change_query(function, np.ones(len(self._stages)))
        self._collecting = [function]
        started = self.now()
        while True:
            round_ = CollectedRound(self._ask(next(self._other_ids), np.empty(0)), merge)
            if self._play(round_, started):
                return round_.total

    def run(
        self,
        tasks: Sequence[Task[T]],
        consume: Callable[[T], object],
        progress: Progress | None = None,
    ) -> None:
        """Share out tasks that any rank can do, even twice, and pass their results on in order."""
        round_id, done = next(self._other_ids), itertools.count(1)

        def pass_on(result: T) -> None:
            consume(result)
            if progress:
                progress.show(next(done))

        TaskRound(self.roster, round_id, tasks, pass_on).play(self.threads, self._check_signals)
        self.roster.announce_faults(self.console.warn, but_for_loading=True)

    def map(self, tasks: Sequence[Task[T]]) -> list[T]:
        results: list[T] = []
        self.run(tasks, results.append)
        return results

    def _sum_soundly(self, argument: Array, first_total: Array, started: float) -> Array:
        while True:
            # After a finite sum, an overflow is likelier, and a solver steps back from that.
            question = self._ask(next(self._other_ids), argument)
            round_ = SoundRound(question, self._paces, is_patient=not self._has_summed)
            if self._play(round_, started):
                for worker in round_.culprits():
                    self.bar(worker, "returns numbers that are not finite, where others' are")
                return round_.total
            if round_.is_lost:
                return first_total

    def _can_be_read(self, partition: int) -> bool:
        stages = [*(stage.run for stage in self._stages[partition]), *self._collecting]
        asking = next(self._other_ids), self._scheme.worker_timeout, self._check_signals
        return can_anyone_read(stages, self.roster, *asking)

    def _change_query(self, statistic: Any, weights: Array) -> None:
        self._query, self._collecting = Query(statistic, weights), []
        self._has_query[:] = False

    def _line_up(self) -> None:
        self._lineup: Lineup = self._placement.lineup
        self._is_assigned[:] = False

    def _ask(self, round_id: int, argument: Array) -> Question:
        self._placement.readmit()
        if self._lineup is not self._placement.lineup:
            self._line_up()
        return Question(round_id, argument, self._lineup, self.roster, self._give, self.now())

    def _play(self, round_: Round, started: float) -> bool:
        """Whether the round came to its end. If not, it has to be asked again."""
        roster, is_complete = self.roster, False
        try:
            self._employ(roster.free(self._lineup.members), round_)
            while not (is_complete := round_.advance(now := self.now())):
                if round_.is_lost or self._placement.rebuild_if_stuck(now, round_.doubted):
                    return False
                self._check_signals()
                if replies := roster.listen(min(round_.deadline - now, TICK_SECONDS)):
                    self._sort_out(replies, round_)
        finally:
            now = self.now()
            is_short = is_complete and (
                now - started <= _LONG_TASK_SECONDS
                or round_.record.compute_seconds <= _LONG_TASK_SECONDS
            )
            roster.cancel_tasks(now - _OVERDUE_SECONDS if is_short else math.inf)
        roster.announce_faults(self.console.warn)
        self.last_round = round_.record
        self.last_round.seconds = now - started
        return True

    def _sort_out(self, replies: Replies, round_: Round) -> None:
        """Pass this round's replies to it, drop late ones, and give their senders new work."""
        kinds, rounds = replies.headers[:, KIND], replies.headers[:, ROUND]
        if kinds.tolist().count(protocol.RESULT) < len(kinds):
            replies = self._sort_out_notes(replies, round_)
            rounds = replies.headers[:, ROUND]
        current = rounds.tolist().count(round_id := round_.question.round_id)
        if current < len(rounds):
            late = replies.workers[is_late := rounds != round_id]
            seconds = replies.arrived_at - self.roster.ordered_at[late]
            round_.record.late.update(zip(late.tolist(), seconds.tolist(), strict=True))
            self.late_checks.hear(replies, is_late)
            self._employ(late, round_)
            replies = replies.where(~is_late) if current else replies
        if current:
            round_.accept(replies)

    def _sort_out_notes(self, replies: Replies, round_: Round) -> Replies:
        """Act on failures, notes and ends of loading, and return the replies that end tasks."""
        kinds, rounds = replies.headers[:, KIND], replies.headers[:, ROUND]
        is_current = rounds == round_.question.round_id
        for worker in replies.workers[(kinds == protocol.FAILED) & (is_current | (rounds == 0))]:
            raise replies.attachments[worker].error
        if len((notes := replies.where(is_current & (kinds < protocol.FIRST_FINAL_KIND))).workers):
            round_.note(notes)
        if len(ready := replies.workers[kinds == protocol.READY]):
            self._employ(ready, round_)
        return replies.where(kinds > protocol.READY)

    def _employ(self, workers: Array, round_: Round) -> None:
        if False in (is_assigned := self._is_assigned[workers]).tolist():
            self._assign(workers[~is_assigned & (self._lineup.row_of[workers] >= 0)])
            workers = workers[is_assigned]
        if len(workers):
            round_.employ(workers, self.now())

    def _give(self, workers: Array, order: memoryview) -> None:
        if False not in (has_query := self._has_query[workers].tolist()):
            self.roster.order(workers, order)
            return
        query, shares = self._query, self._lineup.code.shares
        queries = [
            None if is_known else query._replace(weights=query.weights[shares[row].partitions])
            for row, is_known in zip(self._lineup.row_of[workers], has_query, strict=True)
        ]
        self.roster.order(workers, order, queries)
        self._has_query[workers] = True

    def _assign(self, workers: Array) -> None:
        assignments = [self._assignment(worker) for worker in workers.tolist()]
        self.roster.order(workers, make_order(protocol.ASSIGN), assignments)
        self._is_assigned[workers], self._has_query[workers] = True, False

    def _assignment(self, worker: int) -> Assignment:
        lineup, scheme = self._lineup, self._scheme
        share, run = lineup.code.shares[lineup.row_of[worker]], lineup.first_run_of[worker]
        return Assignment(
            {j: self._stages[j] for j in share.partitions.tolist()},
            share.coefficients,
            share.owned,
            range(*lineup.code.run_bounds[run : run + 2]) if run >= 0 else range(0),
            lineup.share,
            scheme.delays.of_rank(worker + 1),
            min(scheme.worker_timeout / 4, _LONGEST_HEARTBEAT_SECONDS),
            progress_seconds(self.roster.count),
            self._introduce,
            self.roster.witness_for(worker),
        )

    def _note_undecodable(self) -> None:
        self._undecodable += 1
        if self._undecodable == _UNDECODABLE_STREAK:
            code = self._lineup.code
            self.console.warn(
                f"the code is too ill-conditioned at n = {code.workers}, s = {code.stragglers}, or "
                "cannot decode; going on with uncoded partitions, which is exact. "
                "--code staggered or binary suits this size better"
            )
